"""The two-fold nested-error model of Marhuenda and others (2017), for the EB methods.

For unit j in cluster c of area d,

    T(y_dcj) = x_dcj′β + u_d + v_dc + e_dcj,    u ~ N(0, σu²),  v ~ N(0, σv²),  e ~ N(0, σe²).

The likelihood and its maximum come first, then the effects given the sample, and then the fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints
from hbsae.census.generating.generation import Draw, Predictive, RandomEffect
from hbsae.census.generating.plans import Fitted, Plan, on_effects
from hbsae.census.generating.unit_distribution import Altered, UnitDistribution
from hbsae.census.matching.frames import Frame
from hbsae.census.matching.linking import Matching
from hbsae.census.units import Cells, Units
from hbsae.components.data.area_sums import NestedDesign, Sums, area_means
from hbsae.components.data.records import Response, UnitData
from hbsae.components.effects.rows import CLUSTER
from hbsae.components.transforms import Transform
from hbsae.errors import DataError
from hbsae.estimators.findings import Findings
from hbsae.estimators.nested_error.one_fold import (
    Mixed,
    MixedSource,
    add_residuals,
    correlation,
    regenerated,
)
from hbsae.estimators.nested_error.reml import Estimated, profiled, shrinkage
from hbsae.estimators.nested_error.residuals import decorrelated, gls_influence
from hbsae.indicators.distribution import Groups
from hbsae.tables.ids.categories import first_rows

_AVERAGED_OUT = (
    "This method lets the clusters' effects average out over a raster, so small areas' intervals "
    "are too narrow. Under method = 'hb', each pixel has an effect of its own."
)

# The search is over the logs of the two F ratios that a balanced sample would expect. On them the
# deviance is close to a parabola, and a variance of zero is a point like any other.
_STARTS, _LIMIT = (0.0, 0.7, 2.0, 4.0, 8.0), 25.0


@dataclass(frozen=True, eq=False)
class TwoFoldDesign:
    """All that depends on the covariates alone: the design by area, and by cluster."""

    areas: NestedDesign
    clusters: NestedDesign

    @classmethod
    def of(cls, areas: NestedDesign, cluster: Ints) -> "TwoFoldDesign":
        return cls(areas, NestedDesign(areas.design, Groups(cluster, int(cluster.max()) + 1)))

    @cached_property
    def nesting(self) -> Groups:
        """The area of each cluster."""
        areas = self.areas.groups
        return Groups(areas.codes[first_rows(self.clusters.groups.codes)], areas.count)

    @cached_property
    def freedom(self) -> tuple[int, int, int]:
        """The degrees of freedom that are left for the variances of areas, clusters and units."""
        rows, terms = self.areas.design.shape
        spanned = [each.groups.count + len(each.within[1]) for each in (self.areas, self.clusters)]
        return spanned[0] - terms, spanned[1] - spanned[0], rows - spanned[1]

    def effective_sizes(self, cluster_ratio: float) -> Floats:
        """Return each cluster's effective size w = n/(1 + nλ), at λ = σv²/σe²."""
        n = self.clusters.groups.sizes
        return n / (1 + n * cluster_ratio)

    def sums(self, y: Floats) -> "TwoFoldSums":
        return TwoFoldSums(self, self.clusters.sums(y))


@dataclass(frozen=True, eq=False)
class TwoFoldEstimated(Estimated):
    cluster_sd: float


@dataclass(frozen=True, eq=False)
class TwoFoldSums:
    """One variable's sums by cluster, from which its likelihood is computed.

    With λ = σv²/σe², the mean of a cluster of n records is as precise as that of w = n/(1 + nλ)
    independent ones. Given λ, the areas therefore follow the one-fold model, with the sizes Σw and
    with means weighted by w. The methods' `ratios` are σu²/σe² and σv²/σe².
    """

    design: TwoFoldDesign
    clusters: Sums

    @cached_property
    def _means(self) -> Floats:
        return np.column_stack([self.design.clusters.means, self.clusters.means])

    @cached_property
    def _within(self) -> Floats:
        return np.column_stack([self.design.clusters.within[1], self.clusters.projection])

    def _weights(self, ratios: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each cluster's w, and each area's Σw and γ."""
        w = self.design.effective_sizes(ratios[1])
        size = self.design.nesting.total(w)
        return w, size, shrinkage(np.sqrt(ratios[0]), 1.0, size)

    def profile(self, ratios: Floats, restricted: bool) -> tuple[Any, Any, Floats]:
        """Return the deviance, the σe² that minimises it, and the QR triangle of `profiled`."""
        w, size, gamma = self._weights(ratios)
        between = decorrelated(self._means, self.design.nesting, gamma, w)
        whitened = np.vstack([self._within, between * np.sqrt(w)[:, None]])
        by_cluster = np.log1p(self.design.clusters.groups.sizes * ratios[1])
        log_determinant = by_cluster.sum() + np.log1p(size * ratios[0]).sum()
        return profiled(whitened, log_determinant, self.clusters, restricted)

    def slopes(self, ratios: Floats, restricted: bool, variance: float, triangle: Floats) -> Floats:
        """Return the deviance's derivative in each ratio.

        For effects with the indicators Z, and V in units of σe², it is

        tr Z′V⁻¹Z − |Z′V⁻¹(y − Xβ)|²/σe², and for REML also − tr Z′V⁻¹X (X′V⁻¹X)⁻¹ X′V⁻¹Z.
        """
        nesting = self.design.nesting
        w, size, gamma = self._weights(ratios)
        # Times this, X has unit information and y becomes its residual ÷ σe.
        root = triangle.copy()
        root[-1, -1] = np.sqrt(variance)
        means = self._means @ np.linalg.inv(root)[:, slice(None) if restricted else slice(-1, None)]
        centres = area_means(means, nesting, w)
        by_area = (size * (1 - gamma))[:, None] * centres
        by_cluster = w[:, None] * (means - (gamma[:, None] * centres)[nesting.codes])
        traces = size @ (1 - gamma), w @ (1 - w * (gamma / size)[nesting.codes])
        return np.subtract(traces, [np.sum(by_area**2), np.sum(by_cluster**2)])


def maximise_two_fold(sums: TwoFoldSums, estimator: str) -> TwoFoldEstimated:
    """Fit by REML or ML. A grid on the two variance ratios finds the best peak, to be climbed."""
    restricted = estimator == "reml"
    design = sums.design
    sizes = np.array([each.groups.sizes.mean() for each in (design.areas, design.clusters)])

    def ratios_at(point: Floats) -> Floats:
        return np.asarray(np.expm1(point) * [np.exp(point[1]), 1] / sizes)

    def deviance(point: Floats) -> float:
        return float(sums.profile(ratios_at(point), restricted)[0])

    def with_slopes(point: Floats) -> tuple[float, Floats]:
        ratios = ratios_at(point)
        value, variance, triangle = sums.profile(ratios, restricted)
        steps = np.exp([point.sum(), point[1]]) / sizes
        jacobian = [[steps[0], 0], [ratios[0], steps[1]]]
        return value, jacobian @ sums.slopes(ratios, restricted, variance, triangle)

    best = scipy.optimize.minimize(
        with_slopes,
        min(np.array(list(product(_STARTS, repeat=2))), key=deviance),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, _LIMIT)] * 2,
        options={"ftol": 1e-15, "gtol": 1e-6},
    )
    ratios = ratios_at(best.x)
    fit = Estimated.at(ratios[0], *sums.profile(ratios, restricted))
    return TwoFoldEstimated(**vars(fit), cluster_sd=np.sqrt(ratios[1]) * fit.unit_sd)


@dataclass(frozen=True, eq=False)
class TwoFold:
    """One variable's estimates, and the one-fold models of its u and its v*.

    Given the sample, an area's effect u and the effects v of its sampled clusters are correlated.
    But given u, a cluster's is N(γ_c (ȳ_c − x̄_c′β − u), σv² (1 − γ_c)), with γ_c = σv²/(σv² +
    σe²/n_c). So

        u + v = (1 − γ_c) u + v*,    v* ~ N(γ_c (ȳ_c − x̄_c′β), σv² (1 − γ_c)),

    where v* is independent of u. Each of the two then has the one-fold model's distribution.
    """

    fit: TwoFoldEstimated
    areas: Mixed
    clusters: Mixed
    effective_sizes: Floats  # of the clusters, in independent records

    @classmethod
    def of(cls, transform: Transform, sums: TwoFoldSums, fit: TwoFoldEstimated) -> "TwoFold":
        def level(sd: float, size: Floats, x_means: Floats, y_means: Floats) -> Mixed:
            return Mixed(
                transform,
                beta=fit.beta[None],
                area_sd=np.array([sd]),
                unit_sd=np.array([fit.unit_sd]),
                size=size,
                x_means=x_means,
                y_means=y_means,
            )

        nesting, layout = sums.design.nesting, sums.design.clusters
        w = sums.design.effective_sizes((fit.cluster_sd / fit.unit_sd) ** 2)
        x, y = layout.means, sums.clusters.means
        areas = level(
            fit.area_sd, nesting.total(w), area_means(x, nesting, w), area_means(y, nesting, w)
        )
        clusters = level(fit.cluster_sd, layout.groups.sizes.astype(float), x, y)
        return cls(fit, areas, clusters, w)

    @property
    def loading(self) -> Floats:
        """Each sampled cluster's 1 − γ_c."""
        return self.effective_sizes / self.clusters.size


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoFoldPredictive(Predictive):
    """The distribution T(y) = x′β + loading × the area's effect + the cluster's effect + error."""

    loading: Floats  # by cluster

    def _total(self, cells: Cells, of_areas: Floats, of_clusters: Floats, power: int = 1) -> Floats:
        area, cluster = cells.effect.T
        return np.asarray(self.loading[cluster] ** power * of_areas[area] + of_clusters[cluster])

    def marginal(self, cells: Cells) -> tuple[Floats, Floats]:
        areas, clusters = self.effects
        mean = self.regression(cells) + self._total(cells, areas.mean, clusters.mean)
        of_effects = self._total(cells, areas.sd**2, clusters.sd**2, power=2)
        return mean, np.hypot(self.error_sd(cells), np.sqrt(of_effects))

    def given(
        self, cells: Cells, effects: list[Floats], rng: np.random.Generator
    ) -> UnitDistribution:
        location = self.regression(cells) + self._total(cells, effects[0], effects[1])
        return UnitDistribution(self.transform, location, self.error_sd(cells))


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithClusteredSample(Draw):
    """A draw for the bootstrap of a population without clusters, whose sample still has them."""

    sample: Draw

    def values(
        self, units: Units, effects: list[list[Floats]], observed: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Altered]:
        if units.cells.effect[:, 1].any():  # the population's units all point to effect 0
            return self.sample.values(units, effects, observed, rng)
        return super().values(units, effects, observed, rng)


def level_correlations(
    residuals: list[Floats], design: TwoFoldDesign
) -> tuple[float, float, float]:
    """Return the correlations of two variables' area effects, cluster effects and errors.

    They come from the analysis of variance of y − x′β (Henderson's method 1).
    """
    if len(residuals) == 1:
        return 0.0, 0.0, 0.0
    both = np.column_stack(residuals)
    areas, clusters = design.areas.groups, design.clusters.groups
    of_area, of_cluster = (area_means(both, each)[each.codes] for each in (areas, clusters))
    steps = of_area - both.mean(axis=0), of_cluster - of_area, both - of_cluster
    between, among, within = (step.T @ step for step in steps)
    rows = len(both)
    squares = clusters.sizes**2.0
    shared = (design.nesting.total(squares) / areas.sizes).sum()
    unit = within / (rows - clusters.count)
    cluster = (among - (clusters.count - areas.count) * unit) / (rows - shared)
    area = between - (areas.count - 1) * unit - (shared - squares.sum() / rows) * cluster
    return correlation(area), correlation(cluster), correlation(unit)


@dataclass(frozen=True, eq=False)
class TwoFoldSource:
    """The source of a two-fold model's populations.

    `areas` and `clusters` place the survey's among the population's.
    """

    design: TwoFoldDesign
    models: list[TwoFold]
    correlations: tuple[float, float, float]  # as `level_correlations`
    areas: Matching
    clusters: Matching

    def __call__(self, index: int = 0, rng: np.random.Generator | None = None) -> Draw:
        """Return the population's distribution given the sample."""
        link = self.clusters
        loadings = [on_effects(link.place, link.count, model.loading, 1.0) for model in self.models]
        draw = self._joined([level(index) for level in self._levels()], loadings)
        return draw if link.labels is not None else self._without_clusters(draw)

    def unconditional(self) -> Draw:
        """Return the fitted model itself, which a bootstrap generates from."""
        loadings: list[Floats] = [np.ones(self.clusters.count) for _ in self.models]
        draw = self._joined([level.unconditional() for level in self._levels()], loadings)
        if self.clusters.labels is not None:
            return draw
        return _WithClusteredSample(**vars(self._without_clusters(draw)), sample=draw)

    def _levels(self) -> tuple[MixedSource, MixedSource]:
        of_areas, of_clusters, of_errors = self.correlations
        areas, clusters = [m.areas for m in self.models], [m.clusters for m in self.models]
        noise = self._noise_correlation()
        return (
            MixedSource(areas, of_areas, noise, self.areas.place, self.areas.count),
            MixedSource(clusters, of_clusters, of_errors, self.clusters.place, self.clusters.count),
        )

    def _covariance(self, n: Floats | float) -> Floats | float:
        """Return the covariance of the two variables' v + ē, for a cluster of n records."""
        first, last = self.models[0].fit, self.models[-1].fit
        _, of_clusters, of_errors = self.correlations
        of_effects = of_clusters * first.cluster_sd * last.cluster_sd
        return of_effects + of_errors * first.unit_sd * last.unit_sd / n

    def _noise_correlation(self) -> float:
        """Return the mean correlation of the errors with which an area's means measure effects."""
        first, last = self.models[0], self.models[-1]
        by_cluster = (
            first.effective_sizes * last.effective_sizes * self._covariance(first.clusters.size)
        )
        sds = np.sqrt(first.areas.size * last.areas.size) * first.fit.unit_sd * last.fit.unit_sd
        return float(np.mean(self.design.nesting.total(by_cluster) / sds))

    def _joined(self, levels: list[Draw], loadings: list[Floats]) -> Draw:
        predictives: list[Predictive] = [
            TwoFoldPredictive(
                u.transform, u.beta, u.effects + v.effects, u.unit_sd, loading=loading
            )
            for u, v, loading in zip(*(each.predictives for each in levels), loadings, strict=True)
        ]
        return Draw(predictives, self.correlations[2])

    def _without_clusters(self, draw: Draw) -> Draw:
        """Make each unit its own cluster, whose effect then joins its error."""
        sds = [float(np.hypot(model.fit.cluster_sd, model.fit.unit_sd)) for model in self.models]
        predictives = [
            replace(each, effects=[each.effects[0], _first_at_zero(each.effects[1])], unit_sd=sd)
            for each, sd in zip(draw.predictives, sds, strict=True)
        ]
        return Draw(predictives, float(self._covariance(1.0)) / (sds[0] * sds[-1]))


def _first_at_zero(effect: RandomEffect) -> RandomEffect:
    return replace(effect, sd=np.r_[0.0, effect.sd[1:]])


@dataclass(frozen=True, eq=False)
class TwoFoldFit(Fitted):
    data: UnitData
    design: TwoFoldDesign
    estimator: str
    models: list[TwoFold]

    @classmethod
    def estimated(cls, data: UnitData, estimator: str) -> "TwoFoldFit":
        design = TwoFoldDesign.of(data.layout, data.levels[CLUSTER].codes)
        _check_estimable(data, design)
        models = [_estimate(design, response, estimator) for response in data.responses]
        return cls(data, design, estimator, models)

    def plan(self, frame: Frame, variables: int) -> Plan:
        links = Matching(frame.areas, frame.place, frame.effects), frame.links[CLUSTER]
        source = self._source(self.data.responses[:variables], self.models[:variables], links)
        of_areas, _, of_errors = source.correlations
        refit = partial(self.refit, links)
        notes = (_AVERAGED_OUT,) if links[1].by_pixel else ()
        return Plan(source, source.unconditional(), refit, (of_areas, of_errors), notes)

    def refit(self, links: tuple[Matching, Matching], values: Floats) -> tuple[Draw, Floats]:
        """Return the predictive distribution had the sample held other values (variable, row)."""
        responses, values = regenerated(self.data, values)
        models = [_estimate(self.design, response, self.estimator) for response in responses]
        return self._source(responses, models, links)(), values

    def _source(
        self, responses: list[Response], models: list[TwoFold], links: tuple[Matching, Matching]
    ) -> TwoFoldSource:
        x = self.data.layout.design
        pairs = zip(responses, models, strict=True)
        residuals: list[Floats] = [r.transformed - x @ model.fit.beta for r, model in pairs]
        correlations = level_correlations(residuals, self.design)
        areas, clusters = links
        return TwoFoldSource(self.design, models, correlations, areas, clusters)

    def describe(self) -> Findings:
        findings = Findings()
        for response, model in zip(self.data.responses, self.models, strict=True):
            describe_two_fold(findings, self.data, self.design, response, model)
        return findings


def _estimate(design: TwoFoldDesign, response: Response, estimator: str) -> TwoFold:
    sums = design.sums(response.transformed)
    return TwoFold.of(response.transform, sums, maximise_two_fold(sums, estimator))


def _check_estimable(data: UnitData, design: TwoFoldDesign) -> None:
    if design.freedom[1] < 1:
        raise DataError(
            "The covariates account for every difference between the clusters of an area in "
            f"{data.table.name}, so the variance of clusters cannot be estimated. Remove those "
            "that are constant within clusters, or leave out cluster_effects."
        )
    for response in data.responses:
        if design.clusters.explains(response.transformed):
            raise DataError(
                f"'{response.name}' does not vary within clusters once the covariates are known, "
                "so cluster effects cannot be told from unit errors. Check the survey's `cluster`, "
                "or leave out cluster_effects."
            )


def describe_two_fold(
    findings: Findings, data: UnitData, design: TwoFoldDesign, response: Response, model: TwoFold
) -> None:
    """Add one variable's parameters, and its residuals at three levels, to the findings.

    `icc` is the correlation of two units that share only their area, and `cluster icc` that of two
    in one cluster.
    """
    about = {"indicator": response.name}
    y, fit = response.transformed, model.fit
    sds = {"area_sd": fit.area_sd, "cluster_sd": fit.cluster_sd, "unit_sd": fit.unit_sd}
    findings.add_parameters(about, data.design.terms, fit.beta, fit.beta_root, **sds)
    findings.add_check(about, "log likelihood", -fit.deviance / 2)
    findings.note_zero_variance(response.name, fit.area_sd)
    shared = np.cumsum(np.square([*sds.values()]))
    marginal = y - data.layout.design @ fit.beta
    findings.add_check(about, "icc", shared[0] / shared[2])
    findings.add_check(about, "cluster icc", shared[1] / shared[2])
    findings.add_check(about, "r squared", 1 - marginal.var() / y.var())

    effect, _, gamma = model.areas.conditional(0)
    area = design.nesting.codes
    both = model.loading * effect[area] + model.clusters.conditional(0)[0]
    unit = (marginal - both[design.clusters.groups.codes]) / fit.unit_sd
    of_areas, of_clusters = (
        p.y_means - p.x_means @ fit.beta for p in (model.areas, model.clusters)
    )
    residual = of_areas / np.sqrt(fit.area_sd**2 + fit.unit_sd**2 / model.areas.size)
    columns = {"effect": effect, "residual": residual, "direct_weight": gamma}
    add_residuals(findings, data, response.name, unit, columns, _influence(design, y, model, gamma))
    sd = fit.unit_sd * np.sqrt(1 / model.effective_sizes - (gamma / model.areas.size)[area])
    findings.add_normality(about, "cluster", (of_clusters - effect[area]) / sd)


def _influence(
    design: TwoFoldDesign, y: Floats, model: TwoFold, gamma: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the leverages and Cook's distances of `gls_influence` under the two-fold model.

    Whitening takes off the clusters' effects, and then what that leaves of the areas'.
    """
    areas, clusters, unit_sd = design.areas.groups, design.clusters.groups, model.fit.unit_sd
    loading = model.loading[clusters.codes]

    def of_clusters(values: Floats) -> Floats:
        return decorrelated(values, clusters, 1 - model.loading) / unit_sd

    def of_areas(values: Floats) -> Floats:
        left = np.sqrt(loading)  # of its area's effect, in each record
        return (decorrelated((values.T / left).T, areas, gamma, loading).T * left).T

    own = 1 - ((1 - model.loading) / clusters.sizes)[clusters.codes]
    own -= loading**2 * (gamma / model.areas.size)[areas.codes]
    return gls_influence(
        design.areas,
        y,
        lambda values: of_areas(of_clusters(values)),
        lambda values: of_clusters(of_areas(values)),
        own / unit_sd**2,
    )
