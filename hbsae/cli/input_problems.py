"""Every file, column and id of a spec that is at fault, each judged apart from the others."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hbsae.census.matching.frames import match_areas
from hbsae.census.reading.population import Population, row_weights, selected_batches
from hbsae.cli.analysis import unit_level
from hbsae.cli.problems import UNKNOWN, Problems
from hbsae.cli.spec import Spec
from hbsae.components.data.records import CLUSTER_MEAN
from hbsae.errors import HbsaeError, listing, nearest, suggestion
from hbsae.tables.estimates.error_columns import MEANINGS
from hbsae.tables.formats.file import File
from hbsae.tables.formats.read import Scan
from hbsae.tables.formats.table import Table, is_missing
from hbsae.tables.formulas.design_matrix import DesignMatrix, design_matrix
from hbsae.tables.formulas.formula import Formula, parse_formula, parse_formulas
from hbsae.tables.formulas.transfer import encoded
from hbsae.tables.geography.boundaries import join_boundaries
from hbsae.tables.geography.layers import layers_in
from hbsae.tables.geography.placing import AreaShapes
from hbsae.tables.geography.rasters import is_raster
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import group_rows

_ERRORS = (*MEANINGS, "n", "n_effective", "events")
_DESIGN = ("strata", "psu", "household", "cluster")
_COLUMN_KEYS = {
    "data": ("area", "names", "indicator", "value", *_ERRORS),
    "survey": ("area", "welfare", "weights", "members", "score", "trials", "coordinates", *_DESIGN),
    "population": (
        "area",
        "names",
        "weights",
        "counts",
        "size",
        "cluster",
        "groups",
        "coordinates",
    ),
    "covariates": ("area", "names"),
    "map": ("area", "names"),
}
_NUMERIC_KEYS = {"data": _ERRORS, "survey": ("welfare", "weights", "members", "score")}
_TO_FILL_IN = {
    "area": "the column of area ids",
    "size": "the column of each area's number of units",
    "se": "the column of standard errors, or change the key to variance, cv_pct or moe",
}


def check_inputs(spec: Spec, files: list[Path], problems: Problems) -> None:
    """Find the faulty inputs of a spec that cannot run. `files` are as `read_spec` lists them."""
    _check_files(spec, files, problems)
    inputs = _Inputs(spec, problems)
    inputs.open()
    inputs.check_columns()
    inputs.check_formula()
    inputs.check_ids()
    inputs.check_values()


def _check_files(spec: Spec, files: list[Path], problems: Problems) -> None:
    sizes = spec.survey and spec.survey.domain_sizes  # which may be a column
    for path in dict.fromkeys(files[1:]):
        if path.name in (UNKNOWN, sizes) or os.path.exists(path):
            continue
        close = nearest(path.name, os.listdir(path.parent)) if os.path.isdir(path.parent) else None
        hint = f"Did you mean '{close}'?" if close else "Paths are relative to the spec."
        problems.add(f"There is no file '{path}'. {hint}", str(path))


def _flat(value: Any) -> list[str]:
    """Return the names in a value, however its lists and tables nest."""
    if isinstance(value, dict):
        return _flat(list(value.values()))
    if isinstance(value, list):
        return [name for each in value for name in _flat(each)]
    return [value] if isinstance(value, str) else []


@dataclass
class _Inputs:
    """A spec's tables. `headings` and `scans` hold those that opened, by their place in it."""

    spec: Spec
    problems: Problems
    headings: dict[str, Table] = field(default_factory=dict)
    scans: dict[str, Scan] = field(default_factory=dict)
    formulas: list[Formula] = field(default_factory=list)
    _tables: dict[str, Table | None] = field(default_factory=dict)

    @property
    def main(self) -> str:
        return "survey" if self.spec.data is None else "data"

    def named(self, place: str, key: str) -> list[str]:
        return _flat(getattr(getattr(self.spec, place), key, None))

    def file(self, place: str) -> Any:
        return getattr(self.spec, place).keywords()["file"]

    def ids(self, place: str) -> tuple[str, ...]:
        return tuple(self.named(place, "area") or self.named(self.main, "area"))

    def open(self) -> None:
        self._parse_formulas()
        factors = [name for each in self.formulas for name in each.factors]
        for place in _COLUMN_KEYS:
            if getattr(self.spec, place) is None or not os.path.exists(file := self.file(place)):
                continue
            with self.problems.noting(f"[{place}] file", os.fspath(file)):
                if boundaries := getattr(self.spec, place).keywords().get("boundaries"):
                    self.headings[place] = self._placed_heading(place, boundaries)
                    continue
                if place != "map":
                    self.scans[place] = Scan(file, place, self.ids(place)).keeping(factors)
                    self.headings[place] = self.scans[place].heading
                    continue
                with layers_in(file if isinstance(file, File) else File(file)) as layers:
                    if len(layers) == 1:
                        self.headings[place] = layers[0].read(shapes=False).table

    def _placed_heading(self, place: str, boundaries: Any) -> Table:
        """Return the columns of a table or a raster with those of its map. No rows are checked."""
        file, of_map = self.file(place), AreaShapes.of(boundaries, self.ids(place)).table
        if is_raster(file):
            return replace(of_map, name=f"the map of '{os.fspath(file)}'")
        own = Scan(file, place).heading
        more: dict[str, Any] = {name: [] for name in of_map.frame if name not in own}
        return replace(own, frame=own.frame.assign(**more))

    def _parse_formulas(self) -> None:
        texts = self.named("model", "formula")
        if any(text.split("~")[0].strip() == UNKNOWN for text in texts):
            if texts != [UNKNOWN]:
                self.problems.add("[model] formula: put the column to estimate in place of '?'.")
            self.problems.subjects |= set(texts)
        elif texts:
            with self.problems.noting("[model] formula"):
                self.formulas = parse_formulas(texts)

    def table(self, place: str) -> Table | None:
        """Return all the rows of a table, if they can be read."""
        if place not in self._tables:
            self._tables[place] = None
            if place in self.scans:
                with self.problems.noting(f"[{place}] file"):
                    self._tables[place] = self.scans[place].whole()
        return self._tables[place]

    def check_columns(self) -> None:
        for place, asking, key, name in self._columns():
            if (heading := self.headings.get(place)) is None:
                continue
            if name != UNKNOWN:
                with self.problems.noting(f"[{asking}] {key}", name):
                    heading.spelling(name)
            else:
                self.problems.add(
                    f"[{asking}] {key}: fill in {_TO_FILL_IN.get(key, 'a column')}. The columns of "
                    f"{heading.name} are {listing(heading.frame.columns, 20)}.",
                    name,
                )

    def _columns(self) -> Iterator[tuple[str, str, str, str]]:
        """Yield the table that must have a column, the table and key that name it, and its name."""
        for place, keys in _COLUMN_KEYS.items():
            for key in keys:
                yield from ((place, place, key, name) for name in self.named(place, key))
        for asking, key in (
            ("survey", "deprivation_items"),
            ("factor", "continuous"),
            ("factor", "binary"),
        ):
            yield from (("survey", asking, key, name) for name in self.named(asking, key))
        for name in self.named("model", "exposure"):
            yield "data", "model", "exposure", name
        for name in self.named("model", "cluster_means"):
            yield "population", "model", "cluster_means", name
        for indicator, request in (self.spec.indicators or {}).items():
            options = request if isinstance(request, dict) else {}
            for key in ("of", "per"):
                for name in set(_flat(options.get(key))) - self._derived:
                    yield "survey", "indicators", f"{indicator}.{key}", name

    @property
    def _derived(self) -> set[str]:
        """The survey's variables that are in no file."""
        score = ["score"] if self.named("survey", "deprivation_items") else []
        return {*self.named("factor", "name"), *score}

    @property
    def covariates(self) -> list[str]:
        names = (name for each in self.formulas for name in each.covariates + each.factors)
        rasters = getattr(self.spec.model, "rasters", None) or ()
        from_tables = (name for name in dict.fromkeys(names) if name not in rasters)
        return [name for name in from_tables if not name.endswith(CLUSTER_MEAN)]

    @property
    def _unit_level(self) -> bool:
        try:
            return unit_level(self.spec)
        except KeyError:  # an unknown kind, which has been reported
            return self.spec.population is not None

    def check_formula(self) -> None:
        if self.named("data", "indicator"):  # a long table's variables are in its rows
            return
        if self.spec.data is not None or self._unit_level:
            for name in (name for each in self.formulas for name in each.responses):
                if name not in self._derived:
                    self._require(name, [self.main])
        joined = [] if self.spec.covariates is None else ["covariates"]
        of_units = self.spec.population is not None and self.spec.population.size is None
        for name in self.covariates:
            if self._require(name, [self.main, *joined]) and of_units:
                self._require(name, ["population", *joined])

    def _require(self, name: str, places: list[str]) -> bool:
        """Require a column in one of these tables. Return False if it is known to be in none."""
        tables = [self.headings[place] for place in places if place in self.headings]
        if len(tables) < len(places) or any(name in each for each in tables):
            return True
        hint = suggestion(name, [column for each in tables for column in each.frame.columns])
        where = " or ".join(each.name for each in tables)
        self.problems.add(f"[model] formula: There is no column '{name}' in {where}. {hint}", name)
        return False

    def _has(self, place: str, names: list[str] | tuple[str, ...]) -> bool:
        heading = self.headings.get(place)
        return heading is not None and all(name in heading for name in names)

    @property
    def _all_rows_count(self) -> bool:
        section = getattr(self.spec, self.main)
        return not any(getattr(section, k, None) for k in ("where", "exclude_missing", "indicator"))

    @cached_property
    def _population(self) -> Population | None:
        """The population, with only the keys that decide which rows count."""
        needed = [*self.ids("population"), *self.named("population", "counts")]
        if "population" in self.scans and self._has("population", needed):
            options = {
                key: getattr(self.spec.population, key) for key in ("area", "where", "counts")
            }
            with self.problems.noting("[population]"):
                return Population(self.file("population"), **options)
        return None

    def check_ids(self) -> None:
        ids = tuple(name for name in self.ids(self.main) if name not in self.named("model", "time"))
        if not ids or not self._has(self.main, ids) or (table := self.table(self.main)) is None:
            return
        blank = np.any([is_missing(table.column(name)) for name in ids], axis=0)
        with self.problems.noting(f"[{self.main}] area"):
            table = table if self._all_rows_count else table.with_frame(table.frame[~blank])
            areas = group_rows(table, ids)[1]
            self._match_covariates(table, ids)
            self._match_population(areas)
            with self.problems.noting("[map]"):
                self._match_map(areas)

    def _match_covariates(self, table: Table, ids: tuple[str, ...]) -> None:
        on = tuple(
            name for name in self.ids("covariates") if name not in self.named("model", "time")
        )
        own = on if all(name in table for name in on) else ids
        comparable = self._has("covariates", on) and len(own) == len(on) and self._all_rows_count
        if comparable and (other := self.table("covariates")) is not None:
            with self.problems.noting("[covariates]", os.fspath(self.file("covariates"))):
                group_rows(other, on)[1].match_all(group_rows(table, own)[1], other.name)

    def _match_population(self, areas: Areas) -> None:
        population = self._population
        if population is not None and len(population.areas.id_names) == len(areas.id_names):
            with self.problems.noting("[population]"):
                match_areas(areas, population.areas, population.name)

    def _match_map(self, areas: Areas) -> None:
        section = self.spec.map
        if section is not None and self._has("map", self.named("map", "area")):
            population = self._population
            join_boundaries(
                population.areas if population else areas, self.file("map"), section.area
            )

    def check_values(self) -> None:
        """Find text among numbers, blank covariates, and categories that only the census has."""
        table = self.table(self.main)
        designs = {}
        if table is not None and self._all_rows_count:
            for key in _NUMERIC_KEYS[self.main]:
                for name in filter(table.__contains__, self.named(self.main, key)):
                    with self.problems.noting(f"[{self.main}] {key}", name):
                        table.numbers(name)
            responses = [name for each in self.formulas for name in each.responses]
            for name in filter(table.__contains__, responses if self.main == "data" else []):
                with self.problems.noting("[model] formula", name):
                    table.numbers(name)
        for name in self.covariates:
            place = "covariates" if self._has("covariates", [name]) else self.main
            if self._has(place, [name]) and (table := self.table(place)) is not None:
                if self._all_rows_count and (place == self.main or not self._unit_level):
                    with self.problems.noting("[model] formula", name):
                        self._design(name, table)
                with suppress(HbsaeError):
                    known = table.with_frame(table.frame[~is_missing(table.column(name))])
                    designs[name] = self._design(name, known)
        of_units = self.main in self.headings and not self.named("population", "size")
        if of_units and self._population is not None:
            self._check_census(self._population, designs)

    def _design(self, name: str, table: Table) -> DesignMatrix:
        """Return the design matrix of one covariate alone."""
        is_factor = any(name in each.factors for each in self.formulas)
        term = f"C(`{name}`)" if is_factor else f"(`{name}`)"
        return design_matrix(parse_formula(f"_ ~ {term}"), table)

    def _check_census(self, population: Population, designs: dict[str, DesignMatrix]) -> None:
        names = [name for name in designs if name in population.scan.heading]
        weights = [
            name for name in self.named("population", "weights") if self._has("population", [name])
        ]
        population.weights_name = next(iter(weights), None)
        labels = [name for name in names if designs[name].formula.factors]
        survey = self.headings[self.main].name
        with self.problems.noting("[population]"):
            for batch in selected_batches(
                population, population.scan, [*self.ids("population"), *names, *weights], labels
            ):
                for name in set(weights) - self.problems.subjects:
                    with self.problems.noting("[population] weights", name):
                        row_weights(population, batch)
                for name in list(names):
                    before = len(self.problems.messages)
                    with self.problems.noting("[population]", name):
                        (variable,) = designs[name].variables
                        encoded(designs[name], variable, batch, survey, [])
                    if len(self.problems.messages) > before:
                        names.remove(name)
