"""Posterior draws of a model with parts, as the census predictors take them."""

from dataclasses import dataclass, field, replace

import numpy as np

from hbsae.arrays import Floats
from hbsae.census.context import CensusMeans
from hbsae.census.frames import Frame
from hbsae.census.generation import Draw, Predictive, RandomEffect
from hbsae.census.linking import Link
from hbsae.census.plans import Fitted, Plan, on_effects
from hbsae.census.unit_distribution import POSITIVE, Conditional
from hbsae.census.units import Cells
from hbsae.components.equations import NONZERO, SCORE, Equation, Terms
from hbsae.components.mixture import Mixture
from hbsae.components.transforms import Transform
from hbsae.components.unit_data import Response, UnitData
from hbsae.components.unit_effects import ClusterWeight, Context, Rows, UnitEffect
from hbsae.components.unit_levels import AREA, CLUSTER
from hbsae.estimators.findings import Findings
from hbsae.estimators.mixed import correlations
from hbsae.estimators.parts_records import OnRecords, error_shape, mean_draw
from hbsae.indicators.distribution import Groups
from hbsae.mcmc.target import Draws
from hbsae.tables.categories import combine

# Under a log, an error whose sd is itself uncertain has no finite mean, and a rare draw of it would
# decide an area's. Values are therefore capped at this many times the survey's largest.
CEILING = 2.0


@dataclass(frozen=True, eq=False)
class _OnCensus:
    """An equation without its records, and where its effects lie among a population's."""

    name: str
    errors: str
    transform: Transform
    effects: list[UnitEffect]  # all but the clusters'
    spread: list[UnitEffect]
    links: dict[str, Link]  # in the order of the cells' effects, so the areas' comes first
    draws: Draws
    ceiling: float
    non_negative: bool

    def predictive(self, index: int, correlation: float, rng: np.random.Generator) -> "_Drawn":
        """Levels that the survey lacks get new effects; those of clusters, later."""
        draw, areas = {name: each[index] for name, each in self.draws.items()}, self.links[AREA]
        for effect in (*self.effects, *self.spread):
            if effect.level is not None:
                link, name = self.links[effect.level], f"u_{effect.name}"
                values = rng.normal(0, draw[f"{effect.name}_sd"][0], link.count)
                values[link.place], draw[name] = draw[name], values
        mean = on_effects(areas.place, areas.count, draw["effect"][:, 0], 0.0)
        sd = on_effects(areas.place, areas.count, 0.0, draw["area_sd"][0])
        own = [RandomEffect(mean, sd, correlation=correlation)]
        unit_sd, shape = float(draw.get("unit_sd", [1])[0]), error_shape(self.errors, draw)
        return _Drawn(self.transform, draw["beta"].T, own, unit_sd, shape, source=self, draw=draw)

    def terms(self, cells: Cells) -> tuple[Terms, Terms]:
        if self.name not in cells.memo:
            levels = dict(zip(self.links, cells.effect.T, strict=True))
            rows = Rows(cells.design, cells.variance_design, levels)
            cells.memo[self.name] = Terms(self.effects, rows), Terms(self.spread, rows)
        return cells.memo[self.name]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Drawn(Predictive):
    source: _OnCensus
    draw: Draws
    nonzero: "tuple[_Drawn, list[Floats]] | None" = field(default=None)  # with its area effects

    def given(self, cells: Cells, effects: list[Floats], rng: np.random.Generator) -> Conditional:
        source, (of_mean, of_log_sd) = self.source, self.source.terms(cells)
        of_clusters, own_sd = self._cluster_effects(cells, rng)
        location = self.regression(cells) + effects[0][cells.effect[:, 0]]
        location += of_mean(self.draw) + of_clusters
        scale = np.asarray(self.error_sd(cells) * np.exp(of_log_sd(self.draw)))
        if own_sd and source.errors == "normal":
            scale, own_sd = np.hypot(scale, own_sd * cells.spread), 0.0
        nonzero = self.nonzero and self.nonzero[0].given(cells, self.nonzero[1], rng)
        limits = source.ceiling, source.non_negative
        return Conditional(
            self.transform, location, scale, self.error_shape, own_sd, nonzero, *limits
        )

    def _cluster_effects(
        self, cells: Cells, rng: np.random.Generator
    ) -> tuple[Floats | float, float]:
        """By cell; and the sd of what is left for each unit to draw, if clusters are unknown.

        A cluster lies in one part of the census, so each part draws its own.
        """
        draw, links = self.draw, self.source.links
        if "u_cluster" not in draw:
            return 0.0, 0.0
        # The share of the effects that goes with the survey's weights is new in every cluster.
        of_weights = abs(float(draw.get("u_cluster_weight", [0])[0]))
        link, sd = links[CLUSTER], float(np.hypot(draw["cluster_sd"][0], of_weights))
        if link.labels is None:
            return 0.0, sd
        index = cells.effect[:, list(links).index(CLUSTER)]
        first, last = index.min(), index.max()
        normals, here = (
            rng.standard_normal(last - first + 1),
            (link.place >= first) & (link.place <= last),
        )
        values, sampled = sd * normals, link.place[here] - first
        values[sampled] = draw["u_cluster"][here] + of_weights * normals[sampled]
        return values[index - first], 0.0


@dataclass(frozen=True, eq=False)
class _Source:
    variables: list[_OnCensus]
    nonzero: _OnCensus | None
    correlations: tuple[float, float]

    def __call__(self, index: int, rng: np.random.Generator) -> Draw:
        of_effects, of_errors = self.correlations
        main, *score = (each.predictive(index, of_effects, rng) for each in self.variables)
        if self.nonzero is not None:
            chance = self.nonzero.predictive(index, 0.0, rng)
            main = replace(main, nonzero=(chance, Draw([chance]).effects(rng)[0]))
        return Draw([main, *score], of_errors)


@dataclass(frozen=True, eq=False)
class PartsFit(Fitted):
    variances = True

    data: UnitData
    equations: list[Equation]
    census_means: CensusMeans | None
    draws: Draws

    def _response(self, equation: Equation) -> Response:
        return self.data.responses[equation.name == SCORE]

    def plan(self, frame: Frame, variables: int) -> Plan:
        links = {AREA: Link(frame.areas, frame.place, frame.effects)} | frame.links
        means = self.census_means.for_frame(frame) if self.census_means else {}
        by_name = {each.name: self._on_census(each, links, means) for each in self.equations}
        rho = self._correlations() if variables == 2 else (0.0, 0.0)
        wanted = [by_name[name] for name in ("", SCORE)[:variables]]
        return Plan(_Source(wanted, by_name.get(NONZERO), rho), correlations=rho)

    def _on_census(
        self, equation: Equation, links: dict[str, Link], means: dict[str, Floats]
    ) -> _OnCensus:
        response, binary = self._response(equation), equation.errors == "logistic"
        transform, ceiling = POSITIVE if binary else response.transform, np.inf
        if transform.name in ("log", "box-cox") and (
            equation.spread or equation.errors == "mixture"
        ):
            ceiling = CEILING * (transform.high + transform.shift) - transform.shift
        effects = [
            each.with_means(means) if isinstance(each, Context) else each
            for each in equation.effects
            if each.level != CLUSTER and not isinstance(each, ClusterWeight)
        ]
        non_negative = not binary and response.two_part and response.values.min() == 0
        parts = effects, list(equation.spread), links, equation.own(self.draws)
        return _OnCensus(equation.name, equation.errors, transform, *parts, ceiling, non_negative)

    def _correlations(self) -> tuple[float, float]:
        """Of income and score, by moments of their residuals from the regressions."""
        main, score = (each for each in self.equations if each.name != NONZERO)
        design = main.rows.design
        residuals: list[Floats] = []
        for equation, rows in ((main, slice(None)), (score, main.records)):
            beta = equation.own(self.draws)["beta"][..., 0].mean(axis=0)
            residuals.append(equation.y[rows, 0] - design @ beta)
        area = combine(main.area)
        return correlations(residuals, Groups(area, int(area.max()) + 1))

    def describe(self) -> Findings:
        """At the posterior means. Under a mixture, unit residuals are its normal scores."""
        findings = Findings()
        for equation in self.equations:
            response, draws = self._response(equation), equation.own(self.draws)
            name = f"{response.name} is not zero" if equation.name == NONZERO else response.name
            about, draw, y = {"indicator": name}, mean_draw(draws), equation.y[:, 0]
            binary = equation.errors == "logistic"
            variances = {
                k: draws[f"{k}_sd"] ** 2 for k in (AREA, CLUSTER, "unit") if f"{k}_sd" in draws
            }
            total = sum(variances.values()) + binary * np.pi**2 / 3
            findings.add_check(about, "icc", np.mean(variances[AREA] / total))
            if CLUSTER in variances:
                shared = variances[AREA] + variances[CLUSTER]
                findings.add_check(about, "cluster icc", np.mean(shared / total))
            mean, sd = OnRecords(equation).moments(draw)
            residuals: Floats = (y - mean) / sd
            if equation.errors == "mixture":
                residuals = Mixture(draw["mixture_weights"]).normal_scores(residuals)
            if not binary:
                marginal = y - equation.rows.design @ draw["beta"][:, 0]
                findings.add_check(about, "r squared", 1 - marginal.var() / y.var())
                findings.add_normality(
                    about, "unit", residuals, mixture=equation.errors == "mixture"
                )
            effect = draws["effect"][..., 0]
            moments = effect.mean(axis=0), effect.std(axis=0)
            findings.add_effects(self.data, about, draws["area_sd"], *moments)
            by_record = on_effects(equation.records, len(self.data.rows), residuals, np.nan)
            findings.units[name] = {"residual": by_record}
        return findings
