"""The posterior draws of any unit-level model: what they predict, and what they show of the fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hbsae.arrays import Floats
from hbsae.census.generating.generation import ParameterSource
from hbsae.census.generating.plans import Fitted, Plan, on_effects
from hbsae.census.generating.posterior import OnCensus, PosteriorSource
from hbsae.census.matching.context import CensusMeans
from hbsae.census.matching.frames import Frame, sample_frame, survey_units
from hbsae.census.matching.recoding import Recoding
from hbsae.census.units import Units
from hbsae.checks.records.left_out import Marginal
from hbsae.components.data.records import Response, UnitData
from hbsae.components.effects.from_structure import Panel
from hbsae.components.effects.rows import CLUSTER
from hbsae.components.equations import NONZERO, SCORE, Equation, one_variable_each
from hbsae.components.likelihoods.errors import Errors, MixtureErrors, NormalErrors
from hbsae.draws import Draws, mean_draw
from hbsae.errors import counted
from hbsae.estimators.findings import Findings
from hbsae.estimators.nested_error.one_fold import (
    Mixed,
    MixedSource,
    correlations,
    describe_one_fold,
)
from hbsae.indicators.distribution import Groups
from hbsae.seeds import stream
from hbsae.tables.ids.categories import combine

_RESIDUAL_DRAWS = 300  # each needs every record
PRIOR_CEILING = 1e30  # of a value drawn from a prior, so that sums and squares stay finite


@dataclass(frozen=True, eq=False)
class PosteriorFit(Fitted):
    """Pooled `draws` of all the variables of a model's `equations`."""

    data: UnitData
    panel: Panel
    equations: list[Equation]
    census_means: CensusMeans | None
    draws: Draws
    seed: int

    @property
    def variances(self) -> bool:  # type: ignore[override]
        return self.data.covariate_designs != [self.data.design]

    @property
    def in_bins(self) -> bool:  # type: ignore[override]
        equation, draws = self._each[0]
        return equation.likelihood.given(mean_draw(draws)).latent_errors() is not None

    @cached_property
    def _each(self) -> list[tuple[Equation, Draws]]:
        return one_variable_each(self.equations, self.draws)

    def _response(self, equation: Equation) -> Response:
        return self.data.responses[equation.name == SCORE]

    def plan(self, frame: Frame, variables: int) -> Plan:
        means = self.census_means.for_frame(frame) if self.census_means else None
        return self._plan(frame, variables, means)

    def on_sample(self, data: UnitData, variables: int) -> tuple[ParameterSource, Units]:
        frame = sample_frame(data)
        means = self.census_means.in_survey if self.census_means else None
        source = self._plan(frame, variables, means).source
        return source, survey_units(data, frame.place, frame.links)

    def _plan(self, frame: Frame, variables: int, means: dict[str, Floats] | None) -> Plan:
        main = self.equations[0]
        effects = main.all_effects
        # Where several effects share a classification, an axis with positions serves them all.
        axes = sorted((a for e in effects for a in e.axes), key=lambda a: a.positions is not None)
        recoding = Recoding.of(self.data, self.panel, frame, {axis.by: axis for axis in axes})
        if means is not None:
            recoding = recoding.with_means(means)
        clusters = frame.links.get(CLUSTER)
        by_name = {
            equation.name: OnCensus.of(
                equation, draws, self._response(equation), recoding, clusters
            )
            for equation, draws in (self._each if variables == 1 else self._with_joint_effects)
        }
        rho = self._correlations() if variables == 2 else (0.0, 0.0)
        wanted = [by_name[name] for name in ("", SCORE)[:variables]]
        source = PosteriorSource(wanted, by_name.get(NONZERO), rho)
        return Plan(source, correlations=rho, notes=tuple(self._notes(recoding, variables)))

    def _notes(self, recoding: Recoding, variables: int) -> list[str]:
        """Return the warnings on how a population's effects are drawn."""
        return recoding.notes

    @cached_property
    def _with_joint_effects(self) -> list[tuple[Equation, Draws]]:
        """The equations, where a plain model's income and score draw their area effects together.

        The two are fitted apart, and yet the errors of their predicted effects are correlated.
        """
        data, main = self.data, self.equations[0]
        if not main.plain or main.y.shape[1] == 1:
            return self._each
        both = [Mixed.of(data, each, self.draws, v) for v, each in enumerate(data.responses)]
        source = MixedSource.of(
            data, data.responses, both, np.arange(len(data.areas)), len(data.areas)
        )
        rng, count = stream(self.seed, "joint effects"), len(self.draws["beta"])
        effects = np.array([source(index).effects(rng) for index in range(count)])[:, :, 0]
        return one_variable_each(self.equations, self.draws | {"effect": effects.swapaxes(1, 2)})

    def _correlations(self) -> tuple[float, float]:
        """Estimate those of income and score, by moments of the regressions' residuals."""
        residuals: list[Floats] = []
        (main, _), count = self._each[0], len(self.data.rows)
        for equation, draws in self._each:
            if equation.name != NONZERO:
                own = (equation.y - equation.regression(mean_draw(draws)))[0, :, 0]
                residuals.append(on_effects(equation.records, count, own, np.nan)[main.records])
        area = combine(main.area)
        return correlations(residuals, Groups(area, int(area.max()) + 1))

    def describe(self) -> Findings:
        """Describe the fit at the posterior means. Unit residuals are their normal scores."""
        findings = Findings()
        for equation, draws in self._each:
            response = self._response(equation)
            if equation.plain and equation.family is NormalErrors:  # which has closed forms
                describe_one_fold(
                    findings, self.data, response, Mixed.of(self.data, response, draws)
                )
                continue
            about, theta = self._about(equation), equation.given(mean_draw(draws))[1]
            self._add_correlations(findings, about, equation, draws, theta)
            self._add_units(findings, equation, draws)
            self._add_areas(findings, about, equation, draws)
        return findings

    def _about(self, equation: Equation) -> dict[str, str]:
        name = self._response(equation).name
        return {"indicator": f"{name} is not zero" if equation.name == NONZERO else name}

    def _add_units(self, findings: Findings, equation: Equation, draws: Draws) -> None:
        """Add the records' residuals and their checks, which take the effects as drawn."""
        about, mean = self._about(equation), mean_draw(draws)
        likelihood, theta = equation.given(mean)
        residuals = likelihood.scores(theta)[0, :, 0]
        if isinstance(likelihood, Errors):
            marginal = equation.y - equation.regression(mean)
            findings.add_check(about, "r squared", 1 - marginal.var() / equation.y.var())
            mixture = isinstance(likelihood, MixtureErrors)
            findings.add_normality(about, "unit", residuals, mixture=mixture)
        by_record = on_effects(equation.records, len(self.data.rows), residuals, np.nan)
        findings.units[about["indicator"]] = {"residual": by_record}

    @staticmethod
    def _add_correlations(
        findings: Findings, about: dict[str, str], equation: Equation, draws: Draws, theta: Floats
    ) -> None:
        """Add the intra-class correlations, of an area's units and of a cluster's."""
        of_areas = sum(draws[f"{e.prior.name}_sd"] ** 2 for e in equation.area_effects.effects)
        of_clusters = draws.get(f"{CLUSTER}_sd", 0.0) ** 2
        likelihood = equation.likelihood
        of_units = likelihood.given(draws if isinstance(likelihood, Errors) else mean_draw(draws))
        total = of_areas + of_clusters + of_units.latent_variance(theta)
        findings.add_check(about, "icc", np.mean(of_areas / total))
        if f"{CLUSTER}_sd" in draws:
            findings.add_check(about, "cluster icc", np.mean((of_areas + of_clusters) / total))

    def _add_areas(
        self, findings: Findings, about: dict[str, str], equation: Equation, draws: Draws
    ) -> None:
        effect = draws["effect"][..., 0]
        mean = effect.mean(axis=0)
        if equation.area_effects.by_area:
            findings.add_effects(self.data, about, draws["area_sd"], mean, effect.std(axis=0))
            return
        step = max(1, len(effect) // _RESIDUAL_DRAWS)
        some = {name: each[::step] for name, each in draws.items()}
        score, weight = Marginal(equation, len(self.data.areas)).residuals(some)
        findings.add_normality(about, "area", score)
        findings.add_areas(self.data, about, effect=mean, residual=score, direct_weight=weight)


class ForeignPosteriorFit(PosteriorFit):
    """The draws of a user's own PyMC model, to which nothing that assumes our priors applies."""

    @cached_property
    def _with_joint_effects(self) -> list[tuple[Equation, Draws]]:
        return self._each

    def _notes(self, recoding: Recoding, variables: int) -> list[str]:
        main, notes = self.equations[0], list(recoding.notes)
        own = main.area_effects
        for by, axis in recoding.more.items():
            if not axis.labels:
                continue
            if by == own.lasting.by:
                prior = "N(0, area_sd)" if own.by_area else "the built-in model's prior"
                notes.append(
                    f"Your PyMC model has no `u` for {counted(axis.labels)} of the population, so "
                    f"their effects are drawn from {prior}. If your prior of `u` is another, start "
                    "from build(population), which has those areas, and pass it as `pymc`."
                )
            else:
                notes.append(
                    f"Your PyMC model has no effects for {counted(axis.labels, 'level')} of "
                    f"'{axis.dim}', so they are drawn from the built-in model's prior."
                )
        if any(effect.by == CLUSTER for effect in main.effects):
            notes.append(
                "The effects of clusters that the survey lacks are drawn from N(0, cluster_sd), "
                "whatever their prior in your PyMC model."
            )
        if variables == 2:
            notes.append(
                "Income and score have the area effects that your PyMC model drew, which are "
                "correlated only if it says so."
            )
        return notes

    def describe(self) -> Findings:
        """Describe the records at the posterior means, and leave out the effects."""
        findings = Findings()
        for equation, draws in self._each:
            self._add_units(findings, equation, draws)
        return findings


@dataclass(frozen=True, eq=False)
class PriorFit(ForeignPosteriorFit):
    """Draws from a prior, which the survey's values must neither limit nor correlate."""

    foreign: bool = False  # whether the prior is a user's own
    of_survey: bool = False  # whether the survey's own records stand in for a population

    def plan(self, frame: Frame, variables: int) -> Plan:
        if self.of_survey:
            means = self.census_means.in_survey if self.census_means else None
            plan = self._plan(frame, variables, means)
        else:
            plan = super().plan(frame, variables)
        source = plan.source
        assert isinstance(source, PosteriorSource)
        unlimited = [replace(each, ceiling=PRIOR_CEILING) for each in source.variables]
        return replace(plan, source=replace(source, variables=unlimited))

    def _correlations(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _notes(self, recoding: Recoding, variables: int) -> list[str]:
        return super()._notes(recoding, variables) if self.foreign else recoding.notes
