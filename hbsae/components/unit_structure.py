"""From a unit-level model's data and options to its equations, with all their parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.components.covariance_prior import TYPICAL_SD, CovariancePrior
from hbsae.components.data.records import Response, UnitData
from hbsae.components.effects.area_effects import AreaEffects
from hbsae.components.effects.covariates import (
    ByCluster,
    Context,
    Covariates,
    FittedValue,
    StandardisedColumns,
    Standardiser,
    varies,
)
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.from_formula import FormulaEffects
from hbsae.components.effects.from_structure import TREND, Panel, independent, independent_areas
from hbsae.components.effects.matern import FIELD, Matern
from hbsae.components.effects.penalised import ClusterWeight, Penalised
from hbsae.components.effects.rows import AREA, CLUSTER, PERIOD, PLACE, Axis, Rows
from hbsae.components.effects.slopes import Slope
from hbsae.components.equations import NONZERO, SCORE, Equation
from hbsae.components.likelihoods.bernoulli import Bernoulli
from hbsae.components.likelihoods.errors import Errors, MixtureErrors, NormalErrors
from hbsae.components.likelihoods.pointwise import Pointwise
from hbsae.components.likelihoods.pseudo_likelihood import likelihood_weights, weight_deviations
from hbsae.components.links import Log
from hbsae.components.options import Parts
from hbsae.components.priors import Priors, ScaledPriors
from hbsae.components.regression import Regression
from hbsae.errors import SpecError
from hbsae.tables.formulas.design_matrix import check_estimable

# The means of the exponential priors of two more sds: as a share of the spread of T(y), and in the
# log of the errors' sd.
_TYPICAL_SLOPE, _TYPICAL_LOG_SD = 0.15, 0.2
_TAIL = 0.01  # the share of residuals that is winsorised at each end, for a design effect


@dataclass(frozen=True, eq=False, kw_only=True)
class EquationBuilder:
    """Makes a model's equations. `family` is the likelihood of its variable and of any score."""

    data: UnitData
    family: type[Pointwise]
    parts: Parts
    panel: Panel
    priors: ScaledPriors  # of the plain equation
    census_means: Mapping[str, Floats] | None

    def plain(self, family: type[Pointwise]) -> Equation:
        """Return the regression with independent area effects, for all the variables together."""
        data, labels = self.data, self.data.areas.labels.tolist()
        return Equation(
            name="",
            records=np.arange(len(data.rows)),
            rows=self._rows,
            y=data.transformed,
            family=family,
            priors=self.priors,
            area_effects=independent_areas(_area_prior(self.priors), labels, np.ones(len(labels))),
        )

    def equations(self) -> list[Equation]:
        """Return that of the formula's variable, then any of its being zero, then any score's."""
        data, asked = self.data, self.priors.asked
        (main, *score), everyone = data.responses, np.ones(len(data.rows), bool)
        nonzero = main.values != 0 if main.two_part else everyone
        if main.two_part:
            check_estimable(data.design, nonzero, f"rows of {data.table.name} that are not zero")
        own = _priors_of(asked, 0, len(data.responses))
        bare = [self._bare("", main, main.transformed, nonzero, self.family, own)]
        if main.two_part:
            bare.append(self._bare(NONZERO, main, nonzero * 1.0, everyone, Bernoulli, Priors()))
        for each in score:
            own = _priors_of(asked, 1, 2)
            bare.append(self._bare(SCORE, each, each.transformed, everyone, self.family, own))
        return list(map(self._with_parts, bare))

    @cached_property
    def _rows(self) -> Rows:
        data, areas = self.data, self.panel.areas
        level = {AREA: data.area} | {name: each.codes for name, each in data.levels.items()}
        level |= {PLACE: areas.places[0][data.area], PERIOD: areas.periods.codes[data.area]}
        means = self.census_means or {}
        return Rows(data.design.matrix, data.covariates, level, means, data.points)

    @cached_property
    def _areas(self) -> Axis:
        return Axis(AREA, self.data.areas.labels.tolist(), AREA)

    def _bare(
        self,
        name: str,
        response: Response,
        y: Floats,
        used: Mask,
        family: type[Pointwise],
        asked: Priors,
    ) -> Equation:
        """Return an equation of the records that are `used`, with only the areas' own effects."""
        design, values = self.data.design, y[used, None]
        regression, label = Regression.shared(design, 1), (name or response.name,)
        centre, spread = family.centre_and_spread(values)
        priors = ScaledPriors.of(asked, regression, used[:, None], label, centre, spread)
        if (
            name == NONZERO
        ):  # a few zeros cannot settle many coefficients, so these share their prior
            shrink = min(1, 2 / np.sqrt(len(design.terms)))
            priors = replace(priors, beta_root=shrink * priors.beta_root)
        transformed = issubclass(family, Errors) and response.transform.name in ("log", "box-cox")
        area_effects: AreaEffects = self.panel.area_effects(
            _area_prior(priors),
            np.ones(len(self._areas)),
            under_exp=transformed or family.link is Log,
        )
        return Equation(
            name=name,
            records=np.flatnonzero(used),
            rows=self._rows if used.all() else self._rows.take(used),
            y=values,
            family=family,
            priors=priors,
            area_effects=area_effects,
        )

    def _with_parts(self, equation: Equation) -> Equation:
        parts, fitted = self.parts, FittedValue.of(equation.rows.design, equation.y[:, 0])
        yardstick = float(equation.priors.yardstick[0])
        typical, slight = TYPICAL_SD * yardstick, _TYPICAL_SLOPE * yardstick
        effects: list[Effect] = []
        if parts.cluster_effects:
            labels = list(map(str, self.data.levels[CLUSTER].labels.labels))
            clusters = Axis(f"{CLUSTER}_level", labels, CLUSTER)
            effects.append(independent(_shrinking(CLUSTER, typical), clusters))
        effects += self._of_formula(typical)
        if (included := self.panel.with_trend([self.data.design.formula])).any():
            effects.append(self.panel.trend(_shrinking(TREND, typical), included))
        if (points := self.data.points) is not None:
            effects.append(Matern.of(points, _shrinking(FIELD, typical), self.data.table.name))
        if self.census_means is not None:
            if fitted is None:
                raise SpecError(
                    "contextual averages the regression, so the formula needs a covariate."
                )
            if (context := Context.of(fitted, equation.rows)).labels:
                words = "contextual effects"
                effects.append(_penalised("context", context, context.labels, slight, words))
        spread: list[Effect] = []
        if issubclass(equation.family, Errors):
            spread = self._spread(equation, fitted)
            if parts.area_scales and fitted:
                slope = Slope(
                    name="area_slope",
                    axes=(self._areas,),
                    prior=_shrinking("area_slope", slight),
                    words="slopes by area",
                    covariate=fitted,
                )
                effects.append(slope)
        equation = replace(equation, effects=tuple(effects), spread=tuple(spread))
        return self._weighted(equation, typical) if parts.weighted else equation

    def _of_formula(self, typical_sd: float) -> list[Effect]:
        data = self.data
        return FormulaEffects(
            formulas=[data.design.formula],
            terms=data.design.terms,
            rows=self._rows,
            used=np.ones((len(data.rows), 1), bool),
            levels=data.levels,
            areas=self._areas,
            slope_designs=data.slope_designs,
            prior_of=lambda name, included: _shrinking(name, typical_sd),
            source=data.table.name,
        ).effects()

    def _spread(self, equation: Equation, fitted: FittedValue | None) -> list[Effect]:
        """Without a `variance_formula`, `area_scales` also lets the sd follow m."""
        effects: list[Effect] = []
        words = "an sd that follows covariates"
        if self.parts.area_scales:
            scales = independent(_shrinking("area_scale", _TYPICAL_LOG_SD), self._areas)
            effects.append(replace(scales, words="sds by area"))
        if self.parts.variance_formula is not None:
            terms = self.data.variance_design.terms
            matrix = equation.rows.covariates[:, : len(terms)]
            if len(used := np.flatnonzero(varies(matrix))):
                columns = StandardisedColumns(used, Standardiser.of(matrix[:, used]))
                labels = [terms[j] for j in used]
                effects.append(_penalised("variance", columns, labels, _TYPICAL_LOG_SD, words))
        elif self.parts.area_scales and fitted:
            effects.append(_penalised("variance", fitted, ["fitted value"], _TYPICAL_LOG_SD, words))
        return effects

    def _weighted(self, equation: Equation, typical_sd: float) -> Equation:
        """Let the weights count within the smallest units that have an effect.

        Between clusters, a covariate stands in for them.
        """
        data, rows, y = self.data, equation.rows, equation.y[:, 0]
        weights, basis = data.weights[equation.records], np.linalg.qr(rows.design)[0]
        residuals, effects = y - basis @ (basis.T @ y), equation.effects
        if equation.family is MixtureErrors:  # whose tails absorb outliers, which must not count
            residuals = np.clip(residuals, *np.quantile(residuals, [_TAIL, 1 - _TAIL]))
        group, psu = equation.area, data.sample.design.varying_unit[data.rows][equation.records]
        if self.parts.cluster_effects:
            group, psu = rows.level[CLUSTER], np.arange(len(y))
            deviation = weight_deviations(weights, group, equation.area, len(data.levels[CLUSTER]))
            if deviation is not None:
                of_weights = ClusterWeight(
                    name="cluster_weight",
                    axes=(Axis("cluster_weight_level", ["log weight"]),),
                    prior=_shrinking("cluster_weight", typical_sd),
                    words="survey weights",
                    covariates=ByCluster(deviation),
                )
                effects += (of_weights,)
        scaled = likelihood_weights(weights, residuals, group, psu)
        return replace(equation, weights=scaled, effects=effects)


def _area_prior(priors: ScaledPriors) -> CovariancePrior:
    asked = priors.asked
    return CovariancePrior(AREA, asked.area_effects, asked.area_scale(priors.spread), False)


def _shrinking(name: str, typical_sd: float) -> CovariancePrior:
    return CovariancePrior(name, "exponential", np.array([typical_sd]), False)


def _penalised(
    name: str, covariates: Covariates, labels: list[str], typical_sd: float, words: str
) -> Effect:
    axes, prior = (Axis(f"{name}_level", labels),), _shrinking(name, typical_sd)
    return Penalised(name=name, axes=axes, prior=prior, words=words, covariates=covariates)


def _priors_of(asked: Priors, variable: int, count: int) -> Priors:
    if not isinstance(asked.scale, tuple):
        return asked
    return replace(asked, scale=float(asked.area_scale(np.ones(count))[variable]))


def part_names(equations: list[Equation]) -> list[str]:
    """Say in words what the model has beside its regression and independent area effects."""
    main, own = equations[0], equations[0].area_effects
    names = []
    if own.field is not None:
        names.append("spatial area effects")
    if len(own.periods) > 1:
        names.append("area effects over time")
    if own.has_outliers:
        names.append("heavy-tailed area effects")
    names += [each.words or f"{each.name} effects" for each in (*main.effects, *main.spread)]
    if main.family not in (NormalErrors, Bernoulli):
        names.append(main.family.name.replace("-", " "))
    if any(each.name == NONZERO for each in equations):
        names.append("a model of the zeros")
    if main.weighted:  # which come last, though an effect may stand in for them
        names = [*(name for name in names if name != "survey weights"), "survey weights"]
    return list(dict.fromkeys(names))


def check_linear(equation: Equation) -> None:
    """Refuse a model under which an area's mean does not follow from its covariates' means."""
    others = [each for each in equation.effects if each.by not in (CLUSTER, PERIOD)]
    if others or equation.spread or equation.family is not NormalErrors:
        raise SpecError(
            "A population of area means cannot serve this model, which has effects or errors that "
            "differ among an area's units. Give a row for each unit, or cells with their `counts`."
        )
