"""What the unit-level models share: how their parts are put together, and `fit`."""

import inspect
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hbsae.arrays import Mask
from hbsae.census.matching.context import CensusMeans
from hbsae.census.matching.lines import with_lines
from hbsae.census.matching.requests import checked_request
from hbsae.census.reading.population import Population
from hbsae.checks.records.misfits import Misfit, fit_misfits
from hbsae.components.data.area_sums import NestedDesign
from hbsae.components.data.record_warnings import (
    informative_weights_notes,
    tied_area_notes,
    zero_notes,
)
from hbsae.components.data.records import Response, prepare
from hbsae.components.effects.covariates import varies
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.from_structure import Panel
from hbsae.components.effects.rows import AREA, CLUSTER, PLACE, Axis, Rows
from hbsae.components.equations import Equation, build_equations, equation_coords
from hbsae.components.likelihoods.pointwise import Pointwise
from hbsae.components.prior_review import review_priors
from hbsae.components.priors import Priors, ScaledPriors
from hbsae.components.unit_structure import EquationBuilder, part_names
from hbsae.errors import SpecError, warn
from hbsae.estimators.findings import Findings
from hbsae.estimators.nested_error.reml import power_warnings, with_power
from hbsae.fits.bayesian import alarm
from hbsae.fits.fitter import Fitter
from hbsae.fits.foreign_unit_fit import OTHER_DENSITY, ForeignFitter, ForeignUnitFit
from hbsae.fits.prior_predictive import PriorPredictive, PriorPredictor
from hbsae.fits.spatial_pattern import moran_table, record_pattern_warnings
from hbsae.fits.unit_fit import METHOD_NAMES, UnitFit
from hbsae.fits.unit_posterior import PriorFit
from hbsae.indicators.catalogue import Requests, parse_indicators
from hbsae.indicators.distribution import Groups
from hbsae.models import support
from hbsae.models.model import Model, PriorRequest, link_of_subclass
from hbsae.models.options import UnitOptions
from hbsae.parallel import Workers
from hbsae.results.base import Origin, json_ready
from hbsae.samplers.compat import PymcModel, quiet_pytensor
from hbsae.samplers.forms.foreign import points_near_centre
from hbsae.samplers.forms.foreign_records import ForeignUnitTarget, for_equations, with_levels
from hbsae.samplers.forms.prior import draw_prior, potential_notes
from hbsae.samplers.runner import run_chains
from hbsae.samplers.settings import Settings
from hbsae.samplers.table import unit_target
from hbsae.tables.ids.categories import combine
from hbsae.validation.cross_validation import Splits
from hbsae.validation.folds import survey_splits

_NOT_RECORDED = ("survey", "priors")
_VALIDATION_SIMULATIONS = 150  # their noise adds under 1% to a squared error
_OTHER_RECORDS = (
    "Your PyMC model does not give the records the built-in model's density. The units were "
    "generated from the built-in model at your variables, without any other errors or added term."
)
_OF_PREDICTION = ("simulations", "bootstrap", "common_error")


class UnitModel(Model[UnitFit]):
    """A model of survey records. A subclass names its likelihood, and has `build`."""

    options: UnitOptions
    _kind: ClassVar[str]
    _title: ClassVar[str]
    _plain_family: ClassVar[type[Pointwise]]  # the likelihood that the other methods assume
    _likelihood: ClassVar[type[Pointwise] | None] = None  # a subclass's own, for all options
    _variances: ClassVar[int]
    _binary: ClassVar[bool] = False

    def _assemble(self) -> None:
        if link_of_subclass(type(self)) is not None:
            raise SpecError(
                f"{type(self).__name__} sets _link, which is for area-level models. At unit level, "
                "set `link` in a subclass of the likelihood, and name that as _likelihood."
            )
        options, binary = self.options, self._binary
        survey, census, parts = options.survey, options.census, options.parts
        data, notes = prepare(
            options.formula,
            survey,
            scale=options.scale,
            joins=options.joins,
            parts=parts,
            binary=binary,
            time=options.structure.time,
        )
        self._demands = support.Demands(
            model=self._kind,
            formulas=[data.design.formula],
            structure=options.structure,
            priors=options.priors,
            estimator=options.estimation.estimator,
            parts=parts,
            estimation=options.estimation,
            effort=options.effort,
            variance_has_covariates=bool(varies(data.variance_design.matrix).any()),
            common_error=options.common_error,
            coordinates=options.joins.coordinates is not None,
        )
        support.check_model(self._demands)
        self._census_means: CensusMeans | None = None
        if census is not None:
            self._census_means, on_means = CensusMeans.of(data, census)
            notes += on_means
            if not (parts.cluster_effects or CLUSTER in self._census_means.labels):
                data = replace(data, levels={k: v for k, v in data.levels.items() if k != CLUSTER})
        responses = [_with_power(each, data.layout) for each in data.responses]
        notes += [note for each in responses for note in power_warnings(each)]
        self.data = data = replace(data, responses=responses)
        self._panel, on_panel = Panel.of(
            options.structure, data.areas, np.ones(len(data.areas), bool), whole_graph=True
        )
        self._assemble_equations()
        # A survey's doubts are of its direct estimates, but for those of weights that a fit uses.
        inherited = [
            note if parts.weighted and getattr(note, "check", "") == "weights" else str(note)
            for note in survey.notes
        ]
        self._notes = [*inherited, *notes, *on_panel]
        warn(*notes, *on_panel)

    def _assemble_equations(self) -> None:
        data, options = self.data, self.options
        everyone = np.ones(data.transformed.shape, bool)
        centre, spread = self._plain_family.centre_and_spread(data.transformed)
        self.priors = ScaledPriors.of(
            self._usable_priors(),
            data.regression,
            everyone,
            data.coords["indicator"],
            centre,
            spread,
        )
        family = self._likelihood or self._family()
        builder = EquationBuilder(
            data=data,
            family=family,
            parts=options.parts,
            panel=self._panel,
            priors=self.priors,
            census_means=self._census_means.in_survey if self._census_means else None,
        )
        plain = builder.plain(self._plain_family)
        equations, self._only_hb = [], self._likelihood is not None
        for each in builder.equations():
            further = self._further_effects(each.rows)
            self._only_hb |= bool(further)
            equations.append(replace(each, effects=(*each.effects, *further)))
        if all(each.plain for each in equations) and family is self._plain_family:
            equations = [plain]
        self.equations = equations
        self.target = unit_target(data, equations)
        self.fitter = Fitter(
            data=data,
            panel=self._panel,
            equations=equations,
            census_means=self._census_means,
            parts=options.parts,
            estimation=options.estimation,
        )
        # A fit from before hierarchical Bayes had parts ignored the options that now ask for them.
        self.plain_fitter = replace(self.fitter, equations=[plain], census_means=None)

    def _usable_priors(self) -> Priors:
        """Return the user's priors, with any that these data need besides."""
        return self.options.priors

    def _family(self) -> type[Pointwise]:
        """Return the likelihood under hierarchical Bayes."""
        return self._plain_family

    def _further_effects(self, rows: Rows) -> Sequence[Effect]:
        """Return any effects of a subclass's own, for an equation with these `rows`."""
        return ()

    def _built_equations(self, population: Population | None) -> list[Equation]:
        """Return them in the file's order, with any areas that only the `population` has."""
        data, more = self.data, {}
        if population is not None:
            new = population.areas.labels[data.areas.match(population.areas)[0] < 0]
            more[AREA] = Axis(AREA, new.tolist(), AREA)
            if not self.equations[0].area_effects.by_area:
                places = population.areas.timed_as(self._panel.areas).places[1]
                new = places.labels[self._panel.places.match(places)[0] < 0]
                more[PLACE] = Axis(PLACE, list(map(str, new)), PLACE)
        # In that order, a user can set the model's data from their own.
        return [
            e.reordered(np.argsort(data.rows[e.records])).extended(more) for e in self.equations
        ]

    def build(self, population: Population | None = None) -> PymcModel:
        """Return the PyMC model of the records, with y on the scale of any transform.

        With a `population`, `u` also has the areas that the survey lacks. A model with parts has
        further equations for any zeros and any score, as "nonzero::beta" and "score::beta".
        """
        return build_equations(self.data, self._built_equations(population))

    def coords(self, population: Population | None) -> dict[str, Any]:
        """Return PyMC's coordinates, with any areas that only the `population` has at the end."""
        return equation_coords(self.data, self._built_equations(population))

    def __repr__(self) -> str:
        data, response = self.data, self.data.responses[0]
        name = response.transform.name
        variable = response.name if name == "none" else f"{name}({response.name})"
        return (
            f"{self._title} of {variable}, on {len(data.rows):,} rows in {len(data.areas):,} areas"
        )

    @property
    def observed(self) -> str:
        """A digest of the data. Densities of amounts and chances of answers do not compare,
        and nor do a density at zero and the chance of a zero.
        """
        zeros = ", zeros apart" if self.data.responses[0].two_part else ""
        return f"{self._title}{zeros}: {self.data.fingerprint}"

    @cached_property
    def _record(self) -> dict[str, Any]:
        """The options as a result records them. Those of place and time appear only if they are
        set, so that a fit saved without them still matches its model.
        """
        structure = self.options.structure
        omitted = {*_NOT_RECORDED, *vars(self.options.joins), *vars(structure)}
        record = {name: value for name, value in self.arguments.items() if name not in omitted}
        record["contextual"] = self.options.parts.contextual
        if structure.neighbours is not None:
            record["neighbours"] = True
        if structure.time is not None:
            record["time"] = structure.time
        record |= structure.resolved | self.options.joins.recorded
        return record

    @cached_property
    def signature(self) -> dict[str, Any]:
        """The facts that must agree for a saved fit to belong to this model."""
        options = {
            name: value for name, value in self._record.items() if name not in _OF_PREDICTION
        }
        described = {"observed": self.observed, "options": options, "terms": self.priors.terms}
        context = self._census_means.in_survey.values() if self._census_means else ()
        moments = [*self.data.moments(), *(np.nansum(each**2) for each in context)]
        moments += [each.moment(self.data.transformed[:, 0]) for each in self.data.levels.values()]
        if self.data.points is not None:
            moments.append(np.linalg.norm(self.data.points * self.data.transformed[:, :1]))
        if self._panel.edges is not None:
            moments.append(np.linalg.norm(self._panel.edges + 1.0, axis=0).prod())
        return json_ready(described | {"moments": moments})

    def to_pymc(self) -> PymcModel:
        """Return the model as NUTS samples it, on sums of the records. To read it, use `build`."""
        with quiet_pytensor():
            return self.target.graph().model

    def splits(
        self,
        population: Population | None,
        indicators: Requests | None,
        folds: int,
        seed: int,
        workers: Workers,
    ) -> Splits:
        if population is None:
            raise SpecError(
                "A unit-level model is validated on its predictions: give a population."
            )
        data = self.data
        checked = checked_request(data, "hb", population, parse_indicators(indicators))
        sample = with_lines(data, checked).sample

        def fit(rows: Mask, settings: dict[str, Any]) -> Any:
            arguments: dict[str, Any] = {"survey": data.survey.part(rows, replicates=0)}
            fit = type(self)(**self.arguments | arguments).fit(**settings)
            return fit.predict(
                population,
                indicators,
                workers=workers,
                progress=False,
                simulations=_VALIDATION_SIMULATIONS,
                bootstrap=0,
            )

        samples = dict.fromkeys(checked, sample)
        return survey_splits(data.survey, samples, checked, fit, folds, seed)

    def _maximum_likelihood(self) -> tuple[float, int, int]:
        support.check_method(self._demands, "eb")
        checks = self.fitter.fitted("eb", 0, None).describe().checks
        value = next(each["value"] for each in checks if each["check"] == "log likelihood")
        variances = self._variances + (1 if self.options.parts.cluster_effects else 0)
        return value, len(self.priors.terms) + variances, len(self.data.rows)

    def _fit(self, method: str, settings: Settings) -> UnitFit:
        support.check_method(self._demands, method)
        data = self.data
        posterior = draws = None
        options = self._record | {"seed": settings.seed}
        notes = self._method_notes(method)
        if method == "hb":
            posterior = run_chains(self.target, settings)
            draws = posterior.draws
            main = self.equations[0]
            effects, used = main.area_effects.effects, np.ones(main.y.shape, bool)
            priors, on_priors = review_priors(main.priors, effects, main.rows, used, draws)
            if main.y.shape[1] < len(data.responses):  # the score has a scale of its own
                priors["scale"] = self.priors.asked.scale
            options |= {"priors": priors, "sampler": posterior.settings}
            notes += [*posterior.notes, *on_priors]
        fitted = self.fitter.fitted(method, settings.seed, draws)
        findings = fitted.describe()
        notes += findings.notes
        robust = bool(self.options.estimation.robust)
        misfits = fit_misfits(data, findings, self.options.parts, method, robust=robust)
        facts = self._facts(method, misfits)
        tables = {
            "parameters": pd.DataFrame(findings.parameters),
            "checks": pd.DataFrame(findings.checks),
            "areas": pd.concat(findings.areas, ignore_index=True),
        }
        if self._panel.edges is not None:
            facts["moran"], on_pattern = _pattern(self._panel, tables["areas"])
            notes += on_pattern
        title = f"{'Robust ' if robust else ''}{METHOD_NAMES[method]}: {self!r}"
        origin = Origin.now(title, options, alarm(posterior) + self._notes + notes)
        fit = UnitFit(origin, json_ready(facts), tables, posterior, (self.fitter, fitted))
        warn(*notes)
        fit.warn_unless_converged()
        return fit

    def _fit_pymc(self, model: PymcModel, settings: Settings) -> UnitFit:
        support.check_method(self._demands, "hb")
        target = ForeignUnitTarget.of(model, self.data, self.equations)
        target.check_continuous()
        posterior, points = target.split(run_chains(target, settings))
        same_density = target.observes(points)
        fitter = ForeignFitter.of(self.fitter, target.further)
        fitted = fitter.fitted("hb", settings.seed, posterior.draws)
        notes = [*self._method_notes("hb"), *posterior.notes]
        if same_density:
            findings = fitted.describe()
            misfits = fit_misfits(self.data, findings, self.options.parts, "hb", robust=False)
            notes += findings.notes
        else:
            findings, misfits = Findings(), []
            notes.append(OTHER_DENSITY)
        own = {"same_sampling": same_density, "variables": list(model.named_vars)}
        options = self._record | {"seed": settings.seed, "pymc": own, "sampler": posterior.settings}
        title = f"HB: {self!r}, as your own PyMC model"
        origin = Origin.now(title, options, alarm(posterior) + self._notes + notes)
        facts = json_ready(self._facts("hb", misfits) | {"further_levels": target.further})
        tables = {"checks": pd.DataFrame(findings.checks)}
        fit = ForeignUnitFit(origin, facts, tables, posterior, (fitter, fitted))
        warn(*notes)
        fit.warn_unless_converged()
        return fit

    def _prior_predictive(self, request: PriorRequest) -> PriorPredictive:
        data, population = self.data, request.population
        parsed = parse_indicators(request.indicators)
        # Like fast EB, this can do without a population.
        checked = checked_request(
            data, "fast-eb" if population is None else "hb", population, parsed
        )
        if population is not None and population.of_means:
            self.fitter.check_linear("hb")
        model = self._built_for(population) if request.pymc is None else request.pymc
        target = ForeignUnitTarget.of(model, data, self.equations)
        equations = with_levels(self.equations, target.further)
        fitted = PriorFit(
            data=data,
            panel=self._panel,
            equations=equations,
            census_means=self._census_means,
            draws=for_equations(equations, draw_prior(target, request.draws, request.seed)),
            seed=request.seed,
            foreign=request.foreign,
            of_survey=population is None,
        )
        direct, draws, notes = PriorPredictor(
            data=with_lines(data, checked),
            fitted=fitted,
            method="hb",
            seed=request.seed,
            simulations=request.draws,
            bootstrap=0,
            subsample=None,
            robust=True,  # under which no sampled values are put back into areas' means
            population=population,
            indicators=checked,
            workers=request.workers,
            progress=request.progress,
        ).draws()
        notes += potential_notes(target)
        if request.foreign and not target.observes(points_near_centre(model)):
            notes.append(_OTHER_RECORDS)
        asked = {name: each.options for name, each in parsed.items()}
        options = request.options | {"indicators": asked}
        over = "its own records" if population is None else population.name
        result = PriorPredictive.of(f"{self!r}, over {over}", options, direct, draws, notes)
        result.names = None if population is None else population.names
        return result

    def _built_for(self, population: Population | None) -> PymcModel:
        """Return `build(population)`, unless a subclass's own `build` takes no population."""
        with quiet_pytensor():
            takes_population = inspect.signature(self.build).parameters
            return self.build(population) if takes_population else self.build()

    def _facts(self, method: str, misfits: list[Misfit]) -> dict[str, Any]:
        """Return what a fit records of this model, beside its options."""
        data = self.data
        facts: dict[str, Any] = {
            "method": method,
            "signature": self.signature,
            "transform": asdict(data.responses[0].transform),
            "factor": data.factor and data.factor.summary(),
            "misfits": list(map(asdict, misfits)),
        }
        if method == "hb" and self.equations != self.plain_fitter.equations:
            facts["parts"] = part_names(self.equations)
            facts["net_context"] = True  # which earlier fits lack: see `Context`
        return facts

    def _method_notes(self, method: str) -> list[str]:
        notes = support.unused_notes(self._demands, method)
        if not self.options.parts.weighted and method != "ell":  # which has a test of its own
            notes += informative_weights_notes(self.data)
        if self._likelihood is None:  # a subclass's own may describe zeros well
            notes += zero_notes(self.data)
        notes += [note for each in self.equations for note in tied_area_notes(self.data, each)]
        if self.data.factor and not method.endswith("eb"):
            notes.append(
                "These intervals take the factor's loadings, centre and scale as known, so they "
                "are somewhat too narrow. method = 'eb' includes the error of estimating them."
            )
        return notes


def _pattern(panel: Panel, residuals: pd.DataFrame) -> tuple[list[dict[str, Any]], list[str]]:
    """Return Moran's I of the areas' residuals over the model's own neighbours, and warnings."""
    assert panel.edges is not None
    sampled = (panel.edges < len(panel.areas.places[1])).all(axis=1)
    table = moran_table(residuals, panel.areas, panel.edges[sampled])
    advice = "Add covariates that follow it, or C(region) for larger regions."
    return table.to_dict("records"), record_pattern_warnings(table, residuals, advice)


def _with_power(response: Response, layout: NestedDesign) -> Response:
    """Estimate any Box-Cox power of a response, without the zeros of a two-part model."""
    if response.two_part:
        used = response.values != 0
        area = combine(layout.groups.codes[used])
        layout = NestedDesign(layout.design[used], Groups(area, int(area.max()) + 1))
        return replace(with_power(response, response.values[used], layout), values=response.values)
    return with_power(response, response.values, layout)
