"""From a spec to calls of the Python interface."""

import inspect
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hbsae
from hbsae.automatic.auto_model import choose, indicators_of
from hbsae.automatic.choices import Choice
from hbsae.census.generating.pixels import by_pixel
from hbsae.census.matching.frames import with_periods
from hbsae.census.matching.requests import checked_request
from hbsae.census.reading.population import Population
from hbsae.cli.dashboard import item_models
from hbsae.cli.spec import AUTO, Map, Section, Spec, read_spec
from hbsae.errors import SpecError, about, check_between, check_choice, listing, warn
from hbsae.fits.validation import Validation
from hbsae.indicators.catalogue import parse_indicators
from hbsae.models.kinds import KINDS
from hbsae.models.unit_model import UnitModel
from hbsae.parallel import Workers
from hbsae.results.meaning import Outline
from hbsae.results.result import Result
from hbsae.seeds import resolve_seed
from hbsae.survey.direct import DirectEstimates
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.formats.read import read_table
from hbsae.tables.formats.table import column_names
from hbsae.tables.geography.points import PLANE
from hbsae.tables.geography.rasters import is_raster
from hbsae.tables.ids.area_names import Names, names_by_id
from hbsae.tables.ids.areas import Areas
from hbsae.validation.cross_validation import DEFAULT_FOLDS
from hbsae.validation.stepwise import Selection


@dataclass(frozen=True)
class Analysis:
    """A spec whose input has been read and checked, ready to fit."""

    spec: Spec
    inputs: list[Path]
    seed: int
    direct: DirectEstimates | None
    model: Any
    population: Population | None
    items: dict[str, Any]  # a model for each item of a dashboard
    choice: Choice | None  # under kind = "auto", which `spec` then holds explicitly
    selection: Selection | None = None

    @classmethod
    def prepare(cls, path: Path, workers: Workers = None) -> "Analysis":
        spec, inputs = read_spec(path)
        check_tables(spec, path)
        return cls.of(spec, inputs, workers)

    @classmethod
    def of(cls, spec: Spec, inputs: list[Path], workers: Workers = None) -> "Analysis":
        """Read and check the input of a spec that has passed `check_tables`."""
        seed = resolve_seed(spec.seed)
        survey = direct = population = choice = None
        model: Any = None
        if spec.survey is not None:
            factor = hbsae.Factor(**spec.factor.keywords("dashboard")) if spec.factor else None
            survey = hbsae.Survey(factor=factor, **_located(spec, spec.survey))
        if spec.population is not None:
            population = Population(**_located(spec, spec.population), workers=workers)
            spec = _with_map(spec, population)
        automatic = spec.model is not None and spec.model.kind == AUTO
        if survey is not None and not unit_level(spec):
            if automatic and spec.indicators is None:
                own = indicators_of(spec.model.formula, survey)  # type: ignore[union-attr]
                spec = spec.model_copy(update={"indicators": own})
            direct = survey.direct(spec.indicators, seed=seed, workers=workers)
        if automatic:
            choice = _choice(spec, direct or survey, population)
            spec = _explicit(spec, choice)
        keywords = _model_keywords(spec)
        if unit_level(spec):
            parse_indicators(spec.indicators)  # before the fit, not after it
            keywords["survey"] = survey
            if population is not None and "cluster_means" in keywords:
                keywords["cluster_means"] = population.cluster_means(keywords["cluster_means"])
            if population is not None and keywords.get("contextual"):
                keywords["contextual"] = population
        elif direct is not None:
            keywords["data"] = direct
        elif spec.data is not None:
            keywords |= _accepted(spec, "data", with_data(spec.data))
        if spec.covariates is not None and spec.covariates.names and not unit_level(spec):
            keywords["names"] = [*filter(None, [keywords.get("names")]), spec.covariates.names]
        if spec.model is not None:
            model = KINDS[spec.model.kind](**keywords)
            model.chosen = choice and choice.record
        if spec.model is not None and unit_level(spec):
            checked_request(
                model.data, spec.model.method, population, parse_indicators(spec.indicators)
            )
            if population is not None and population.of_means:
                model.fitter.check_linear(spec.model.method)
        items = item_models(spec, keywords)
        return cls(spec, inputs, seed, direct, model, population, items, choice)

    @property
    def groupings(self) -> list[str]:
        return list(self.population.grouping_ids) if self.population else []

    @property
    def has_pixels(self) -> bool:
        if self.population is None or self.population.grid is None or self.spec.model is None:
            return False
        indicators = parse_indicators(self.spec.indicators).values()
        return self.spec.model.method == "hb" and any(map(by_pixel, indicators))

    def fit(self, workers: Workers = None) -> Any:
        spec = self.spec
        if spec.model is None:
            return self.direct
        fit = self.model.fit(method=spec.model.method, seed=self.seed, **spec.sampler.keywords())
        if unit_level(spec):
            return fit.predict(self.population, spec.indicators, workers=workers)
        return fit

    def selected(self) -> "Analysis":
        """Return the analysis with the model that [select] chooses, if there is such a table."""
        if self.spec.select is None:
            return self
        options = self.spec.select.keywords() | self.spec.sampler.keywords()
        selection = self.model.select(seed=self.seed, **options)
        return replace(self, model=selection.model, selection=selection)

    def sensitivity(self, workers: Workers) -> pd.DataFrame:
        spec, options = self.spec, self.spec.sampler.keywords()
        assert spec.sensitivity is not None
        given = spec.sensitivity.priors or {}
        priors = {name: hbsae.Priors(**each.keywords()) for name, each in given.items()} or None
        if unit_level(spec):
            options |= {"population": self.population, "indicators": spec.indicators}
        return self.model.sensitivity(priors, seed=self.seed, workers=workers, **options)

    @property
    def _predicted(self) -> tuple[Population | None, Any]:
        return (self.population, self.spec.indicators) if unit_level(self.spec) else (None, None)

    def check_validation(self) -> None:
        """Refuse too little data before any fit."""
        if (asked := self.spec.validate) is not None:
            folds = DEFAULT_FOLDS if asked.folds is None else asked.folds
            with about("[validate]"):
                population, indicators = self._predicted
                self.model.splits(population, indicators, folds, self.seed, workers=1)

    def validation(self, workers: Workers) -> Validation:
        spec = self.spec
        assert spec.validate is not None
        assert spec.model is not None
        options = spec.validate.keywords() | spec.sampler.keywords() | {"method": spec.model.method}
        population, indicators = self._predicted
        with about("[validate]"):
            return self.model.validate(
                population, indicators, seed=self.seed, workers=workers, **options
            )

    def covariate_names(self, areas: Areas) -> Names | None:
        """Return the names in [covariates] for a unit-level result. Other models read their own."""
        section = self.spec.covariates
        if section is None or section.names is None or not unit_level(self.spec):
            return None
        ids = self.model.data.areas.id_names
        ids = ids if section.area is None else column_names("area", section.area)
        table = read_table(section.keywords()["file"], "covariates", {*ids, section.names})
        if len(ids) != len(areas.id_names):
            raise SpecError("[covariates] names needs a row for each area. Name them elsewhere.")
        names, notes = names_by_id(areas, table, ids, section.names)
        warn(*notes)
        return names

    def outline(self) -> Outline:
        """Return the areas and indicators that the result will have."""
        if not unit_level(self.spec):
            if self.direct is None:
                return Outline.of(self.model.observed[0], {})
            table = self.model.observed[0] if self.model else self.direct.direct
            return Outline.of(table, self.direct.origin.requests)
        indicators = parse_indicators(self.spec.indicators)
        sample = self.model.data.sample
        areas = self.population.areas if self.population else self.model.data.areas
        areas = with_periods(areas, self.model.data.areas)
        people = self.population.people if self.population else np.ones(len(areas))
        blank = np.full((len(areas), len(indicators)), np.nan)
        table = DirectTable.without_errors(areas, sample.units(indicators), blank)
        requests = {name: each.options for name, each in indicators.items()}
        return Outline.of(replace(table, people=people), requests)

    def summary(self, result: Result) -> dict[str, Any]:
        """Return the result's summary, with a spec in which the run's own choices are filled in."""
        summary = result.summary()
        spec = self.spec.model_dump(exclude_none=True)
        spec["seed"] = self.seed
        options = summary.pop("options")
        options |= options.pop("direct", {})
        options.pop("neighbours", None)  # recorded only as true, where the spec names the file
        for table, section in self.spec:
            if table in ("data", "survey", "model", "priors", "sampler") and section is not None:
                chosen = options if table in ("data", "model") else options.get(table, {})
                spec[table] |= {k: v for k, v in chosen.items() if k in type(section).model_fields}
        if "indicators" in options:
            spec["indicators"] = options["indicators"]
        if self.direct is not None:
            summary["national"] = self.direct.summary()["national"]
        asked: dict[str, Any] = {
            table: {} for table in self.spec.model_fields_set if spec[table] == {}
        }
        summary |= {"seed": self.seed, "spec": _without_blanks(spec) | asked}
        return {"title": self.spec.title, **summary}


def with_data(section: Section) -> dict[str, Any]:
    return {"data" if key == "file" else key: value for key, value in section.keywords().items()}


def _located(spec: Spec, section: Any) -> dict[str, Any]:
    """Return the keywords of [survey] or [population], and any place that [model] gives."""
    keywords, model = with_data(section), spec.model
    if model is None or section.coordinates is not None:
        return keywords
    if is_raster(keywords["data"]):
        return keywords | {"crs": PLANE} if model.crs == PLANE else keywords
    # Rows without a place can be left out only by the survey.
    excludes = getattr(section, "exclude_missing", None) and spec.population and not spec.covariates
    if section.boundaries is not None or excludes:
        return {"coordinates": model.coordinates, "crs": model.crs} | keywords
    return keywords


def _with_map(spec: Spec, population: Population) -> Spec:
    """Let the population's boundaries be the map, unless there is another."""
    if spec.map is not None or spec.population is None or population.mapped_ids is None:
        return spec
    own = Map.model_construct(file=spec.population.boundaries, area=list(population.mapped_ids))
    return spec.model_copy(update={"map": own})


def unit_level(spec: Spec) -> bool:
    if spec.model is not None and spec.model.kind == AUTO:
        return spec.population is not None
    return spec.model is not None and issubclass(KINDS[spec.model.kind], UnitModel)


def _choice(spec: Spec, data: Any, population: Population | None) -> Choice:
    """Choose a spec's model. `data` is the survey or its direct estimates, if there is one."""
    given = _model_keywords(spec)
    if not spec.priors.keywords():
        del given["priors"]
    if spec.data is not None:
        given |= with_data(spec.data)
        data = given.pop("data")
    if population is not None and "cluster_means" in given:
        given["cluster_means"] = population.cluster_means(given["cluster_means"])
    return choose(
        data, population, given, spec.map and (spec.map.keywords()["file"], spec.map.area)
    )


def _explicit(spec: Spec, choice: Choice) -> Spec:
    assert spec.model is not None
    own = {"kind": choice.kind, **choice.options}
    tables = {"priors": spec.priors.model_copy(update=choice.priors)}
    if "unit" in own:
        assert spec.data is not None
        tables["data"] = spec.data.model_copy(update={"unit": own.pop("unit")})
    return spec.model_copy(update=tables | {"model": spec.model.model_copy(update=own)})


def check_tables(spec: Spec, path: Path) -> None:
    check_between("level", spec.level, 0, 1)
    if (spec.data is None) == (spec.survey is None):
        raise SpecError(f"The spec '{path}' needs either [data] or [survey], and not both.")
    if spec.data is not None:
        if spec.model is None:
            raise SpecError(f"In the spec '{path}': the table [model] is missing.")
        spec.refuse("indicators", "factor", because="on a table of direct estimates")
    if spec.model is None:
        unused = "covariates", "population", "priors", "sampler", "select", "sensitivity"
        spec.refuse(*unused, "validate", because="without a [model]")
        return
    check_choice("[model] kind", spec.model.kind, [AUTO, *KINDS])
    if spec.model.kind == AUTO and spec.model.method != "hb":
        raise SpecError("kind = 'auto' builds a model for method = 'hb'. Leave out one of them.")
    if spec.model.method != "hb":
        spec.refuse("sensitivity", because="on a method without priors")
    if not unit_level(spec):
        spec.refuse("population", because="on an area-level model")
    elif spec.survey is None:
        raise SpecError("A unit-level model needs microdata: use [survey] in place of [data].")
    elif spec.population is None and (spec.model.method != "fast-eb" or spec.model.cluster_means):
        raise SpecError(
            "The table [population] is missing. Only method = 'fast-eb' can do without."
        )


def _accepted(spec: Spec, table: str, keywords: dict[str, Any]) -> dict[str, Any]:
    assert spec.model is not None
    if spec.model.kind == AUTO:  # which checks them once it has chosen
        return keywords
    accepted = inspect.signature(KINDS[spec.model.kind]).parameters
    if foreign := [key for key in keywords if key not in accepted]:
        raise SpecError(
            f"A {spec.model.kind} model has no {listing(foreign)}. Remove from [{table}]."
        )
    return keywords


def _model_keywords(spec: Spec) -> dict[str, Any]:
    if spec.model is None:
        return {}
    keywords = _accepted(spec, "model", spec.model.keywords("kind", "method"))
    if spec.covariates is not None:
        keywords |= {
            "covariates": spec.covariates.keywords()["file"],
            "covariate_area": spec.covariates.area,
        }
    return keywords | {"priors": hbsae.Priors(**spec.priors.keywords())}


def _without_blanks(spec: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_blanks(value) if isinstance(value, dict) else value
        for key, value in spec.items()
        if value is not None and value != {}
    }
