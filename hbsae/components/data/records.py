"""A survey, checked and arranged for a nested-error model."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, Mask, side_by_side, sums
from hbsae.components.data.area_sums import NestedDesign
from hbsae.components.data.classifications import (
    Levels,
    checked_clusters,
    cluster_columns,
    formula_groups,
    survey_clusters,
)
from hbsae.components.effects.rows import CLUSTER
from hbsae.components.options import (
    Joins,
    Parts,
    ResponseScale,
)
from hbsae.components.regression import Regression
from hbsae.components.transforms import Transform
from hbsae.doubts import LARGE_FACTOR, Doubt
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.indicators.distribution import Groups
from hbsae.survey.domains import content_order
from hbsae.survey.factor import FactorFit
from hbsae.survey.places import UNPLACED_ADVICE, with_attributes
from hbsae.survey.sample import Sample
from hbsae.survey.survey import Survey
from hbsae.tables.formats.read import read_table
from hbsae.tables.formats.table import Table, column_names
from hbsae.tables.formulas.covariate_checks import covariate_warnings
from hbsae.tables.formulas.design_matrix import DesignMatrix, check_estimable, design_matrix
from hbsae.tables.formulas.formula import Formula, SlopeTerm, parse_formula, parse_formulas
from hbsae.tables.formulas.transfer import attach, is_factor
from hbsae.tables.geography.located import Locator
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import combine, first_rows, group_rows, label_codes

CLUSTER_MEAN = "_cluster_mean"


@dataclass(frozen=True, eq=False)
class Response:
    name: str
    values: Floats
    transform: Transform
    free_power: bool = False
    two_part: bool = False  # whether its zeros have a model of their own, and so need no transform

    @cached_property
    def transformed(self) -> Floats:
        return self.transform.forward(self.values)

    @property
    def modelled(self) -> Floats:
        """The values that the transform is for."""
        return self.values[self.values != 0] if self.two_part else self.values


@dataclass(frozen=True, eq=False)
class JoinedTables:
    """Covariates by area, by cluster and by place, to add to both the survey and the census."""

    on: tuple[str, ...]
    by_area: Table | None
    by_cluster: Table | None
    locator: Locator | None = None

    def __contains__(self, column: str) -> bool:
        tables = self.by_area, self.by_cluster, self.locator.rasters if self.locator else None
        return any(table is not None and column in table for table in tables)

    def apply(
        self, table: Table, area: tuple[str, ...], cluster: tuple[str, ...], notes: list[str]
    ) -> Table:
        table = self.by_id(table, area, cluster, notes)
        return table if self.locator is None else self.locator.with_rasters(table)

    def by_id(
        self, table: Table, area: tuple[str, ...], cluster: tuple[str, ...], notes: list[str]
    ) -> Table:
        if self.by_area is not None:
            ids = self.on if all(column in table for column in self.on) else area
            table = attach(table, ids, self.by_area, self.on, notes)
        if self.by_cluster is not None:
            on = tuple(name for name in self.by_cluster.frame if not name.endswith(CLUSTER_MEAN))
            table = attach(table, cluster, self.by_cluster, on, notes)
        return table


@dataclass(frozen=True, eq=False)
class UnitData:
    """A unit-level model's checked data.

    Arrays cover the survey's usable rows, in the order of their content. `rows` are their
    positions in the survey, and `areas` are those that have any.
    """

    survey: Survey
    sample: Sample
    rows: Ints
    table: Table
    joins: JoinedTables
    areas: Areas
    design: DesignMatrix
    variance_design: DesignMatrix
    slope_designs: dict[SlopeTerm, DesignMatrix]
    layout: NestedDesign
    responses: list[Response]  # the formula's left side, then the score if there is another
    levels: dict[str, Levels]  # the clusters and the formula's groups, as far as they are used

    @property
    def weights(self) -> Floats:
        """Sampling weights of the rows themselves, not of their members."""
        return (self.sample.weights / np.maximum(self.survey.members, 1e-300))[self.rows]

    @property
    def binary(self) -> bool:
        return self.sample.unit == "fraction"

    @property
    def factor(self) -> FactorFit | None:
        return self.sample.factor

    @property
    def area(self) -> Ints:
        """The index of each record's area."""
        return self.layout.groups.codes

    @property
    def transformed(self) -> Floats:
        """The responses on the scale of their transforms, with the shape (record, variable)."""
        return np.column_stack([each.transformed for each in self.responses])

    @property
    def regression(self) -> Regression:
        return Regression.shared(self.design, len(self.responses))

    @property
    def covariate_designs(self) -> list[DesignMatrix]:
        """Return the designs of any variance formula and slopes, or else the regression's."""
        own = [] if self.variance_design is self.design else [self.variance_design]
        return [*own, *self.slope_designs.values()] or [self.design]

    @cached_property
    def covariates(self) -> Floats:
        """The columns of the `covariate_designs`, side by side."""
        return side_by_side([design.matrix for design in self.covariate_designs])

    @cached_property
    def points(self) -> Floats | None:
        """The records' points on the plane of the model's field, if it has one."""
        locator = self.joins.locator
        return None if locator is None or locator.plane is None else locator.on_plane(self.table)

    @property
    def label_columns(self) -> list[str]:
        """The factors and groups that the survey has as text, which a census must keep so too."""
        names = [name for group in self.design.formula.classifications for name in group]
        for design in (self.design, *self.covariate_designs):
            names += [design.formula.column(v) for v in design.variables if is_factor(design, v)]
        return [name for name in names if pd.api.types.is_string_dtype(self.table.column(name))]

    @property
    def coords(self) -> dict[str, Any]:
        names = tuple(each.name for each in self.responses)
        return {"area": self.areas.labels, "term": self.design.terms, "indicator": names}

    def moments(self) -> Floats:
        """Return a few sums that any change to the data would move, but not the rows' order."""
        columns = [*self.layout.design.T, *self.variance_design.matrix.T, self.weights]
        columns += [column for each in self.slope_designs.values() for column in each.matrix.T]
        values = np.column_stack([*columns, self.transformed])
        clusters = label_codes(self.table, self.survey.cluster_ids)
        by_cluster = [np.linalg.norm(sums(clusters, column)) for column in values.T]
        return np.append(by_cluster, np.linalg.norm(values * values[:, -1:], axis=0))

    @cached_property
    def fingerprint(self) -> str:
        """A digest that is equal for the same values in the same areas, in any order."""
        values, codes = self.responses[0].values, self.area
        digest = hashlib.sha256()
        ordered = np.split(values[np.lexsort((values, codes))], self.layout.groups.bounds[1:-1])
        for key, own in sorted(zip(self.areas.keys, ordered, strict=True), key=lambda p: p[0]):
            digest.update(repr(key).encode() + (own + 0.0).astype("<f4").tobytes())
        return digest.hexdigest()


def prepare(
    formula: str,
    survey: Survey,
    *,
    scale: ResponseScale,
    joins: Joins,
    parts: Parts,
    binary: bool,
    time: str | None = None,
) -> tuple[UnitData, list[str]]:
    """Return a unit-level model's data, and the warnings that the survey has not given."""
    parsed, *others = parse_formulas(formula)
    if others or len(parsed.responses) != 1:
        raise SpecError("A unit-level model has one formula, with one variable on its left.")
    (name,) = parsed.responses
    is_score = not binary and (name == survey.score or (name == "score" and bool(survey.items)))
    of_factor = survey.factor is not None and name in (
        survey.factor.factor.name,
        *survey.factor.factor.items,
    )
    if not (is_score or binary or of_factor) and survey.welfare not in (None, name):
        raise SpecError(f"The formula models '{name}', but welfare is '{survey.welfare}'. Use one.")
    has_score = bool(survey.score or survey.items) and not (binary or of_factor)
    sample = survey.sample(name, need_income=not is_score, need_score=has_score, binary=binary)
    notes = sample.notes[len(survey.notes) :]
    if is_score:
        assert sample.score is not None
        sample = replace(sample, income=sample.score)
    rows = np.flatnonzero(sample.kept)
    table = survey.table.with_frame(survey.table.frame.iloc[rows])
    of_variance = _variance_formula(parts.variance_formula)
    formulas = [parsed, of_variance or parsed]
    tables, table = _joined(survey, table, joins, notes)
    needed = [name for each in formulas for name in each.covariates + each.factors]
    table = with_attributes(table, survey.shapes, needed)
    order = _record_order(survey, sample, rows, table, formulas, tables.locator)
    rows, table = rows[order], table.with_frame(table.frame.iloc[order])
    codes, areas = group_rows(table, survey.areas.id_names)
    if time is not None:
        areas = areas.over_time(time, table.name)
    design = design_matrix(parsed, table)
    variance_design = design if of_variance is None else design_matrix(of_variance, table)
    slope_designs = {term: design_matrix(term.formula, table) for term in parsed.slopes}
    notes += covariate_warnings([design, variance_design, *slope_designs.values()], table)
    layout = NestedDesign(design.matrix, Groups(codes, len(areas)))
    _check_enough_data(design, layout, table)
    levels = _levels(survey, table, design, codes, areas, parts)

    wanted = [(name, sample.income, scale)]
    if sample.score is not None and not is_score:
        wanted.append((survey.score or "score", sample.score, ResponseScale(scale.score_transform)))
    is_income = not (is_score or sample.factor) and survey.welfare in (None, name)
    median = float(sample.people().income.nation.quantile(0.5)[0])
    medians = {name: median} if is_income else {}  # only the income is ever bottom coded
    responses = []
    for variable, values, own in wanted:
        y = values[rows]
        median = medians.get(variable, 0)
        # A score that goes with an income keeps its zeros, so that the two can be drawn together.
        two_part = parts.errors == "mixture" and variable == name and has_many_zeros(y)
        used = y != 0 if two_part else np.ones(len(y), bool)
        _check_transformable(variable, y, used, own, median, table)
        responses.append(_response(variable, y, two_part, own, layout, notes))
    if (single := layout.groups.sizes == 1).any():
        notes.append(
            f"The survey has one record only in {counted(areas.labels[single], most=50)}. The "
            "model uses it, but there is no direct standard error to compare with."
        )
    homes = combine(sample.design.household[rows])
    y = responses[0].values
    if homes.max() + 1 < len(rows) and (y == y[first_rows(homes)][homes]).all():
        text = (
            f"Members of a household share one value of '{name}', but the model takes rows as "
            "independent, so its intervals will be too narrow. Supply a row for each household, "
            "with its size in `members`."
        )
        repeats = len(rows) / (homes.max() + 1)
        notes.append(Doubt(text, "households") if repeats > LARGE_FACTOR**2 else text)
    data = UnitData(
        survey=survey,
        sample=sample,
        rows=rows,
        table=table,
        joins=tables,
        areas=areas,
        design=design,
        variance_design=variance_design,
        slope_designs=slope_designs,
        layout=layout,
        responses=responses,
        levels=levels,
    )
    return data, notes


def _variance_formula(text: str | None) -> Formula | None:
    if text is None:
        return None
    formula = parse_formula(f"variance ~ {str(text).rpartition('~')[2]}")
    if formula.groups or formula.smooths:
        raise SpecError("variance_formula takes no s(x) or (1 | group). See area_scales.")
    return formula


def _record_order(
    survey: Survey,
    sample: Sample,
    rows: Ints,
    table: Table,
    formulas: list[Formula],
    locator: Locator | None,
) -> Ints:
    """Order the records by their content, because they take their random numbers in turn."""
    names = [*survey.cluster_ids, *survey.strata_columns, *survey.psu_columns]
    names += cluster_columns(survey)
    names += [name for each in formulas for name in each.covariates + each.factors]
    names += locator.coordinates.columns if locator else ()
    used = table.frame[list(dict.fromkeys(map(table.spelling, names)))]
    score = np.zeros(len(sample.income)) if sample.score is None else sample.score
    # A factor's scores for equal items may differ by rounding, which depends on their rows.
    outcome = sample.income if sample.factor is None else sample.income.round(9)
    measured = [outcome, score, sample.weights, survey.members]
    rank = combine(
        sample.groups.codes[rows], *(pd.factorize(v[rows], sort=True)[0] for v in measured)
    )
    homes = sample.design.household[rows]
    return np.argsort(content_order(table.with_frame(used), rank, homes))


def _levels(
    survey: Survey, table: Table, design: DesignMatrix, area: Ints, areas: Areas, parts: Parts
) -> dict[str, Levels]:
    clusters, place = None, None if areas.time is None else areas.places[0][area]
    if parts.cluster_effects:
        clusters = checked_clusters(survey, table, area)
    elif parts.contextual:
        clusters = survey_clusters(survey, table)
    return ({CLUSTER: clusters} if clusters else {}) | formula_groups(design, table, area, place)


def _joined(
    survey: Survey, table: Table, joins: Joins, notes: list[str]
) -> tuple[JoinedTables, Table]:
    """Read what is to be joined, and return it with the survey's `table` after the join."""
    by_area, ids, by_cluster = joins.covariates, joins.covariate_area, joins.cluster_means
    area = survey.areas.id_names
    on = area if ids is None else column_names("area", ids)
    tables = JoinedTables(
        on,
        None if by_area is None else read_table(by_area, "covariates", on),
        None if by_cluster is None else read_table(by_cluster, "cluster_means"),
    )
    clusters = survey.cluster_ids
    if tables.by_cluster is not None and not survey.cluster_columns:
        own = [name for name in tables.by_cluster.frame if not name.endswith(CLUSTER_MEAN)]
        # Primary units may be numbered as the census's clusters are, and yet be others.
        if own[len(area) :] and tuple(own[len(area) :]) != survey.psu_columns:
            raise SpecError(
                f"The cluster means are by {listing(own)}. Name the survey's column of the same "
                "clusters in its `cluster`."
            )
        clusters += tuple(own[len(area) :])
    table = tables.apply(table, area, clusters, notes)
    locator, on_points = Locator.of(
        joins.located_by(survey.coordinates),
        joins.rasters,
        table,
        with_field=joins.coordinates is not None,
        advice=UNPLACED_ADVICE,
    )
    notes += [note for note in on_points if note not in survey.notes]
    return replace(tables, locator=locator), locator.with_rasters(table) if locator else table


def _check_enough_data(design: DesignMatrix, layout: NestedDesign, table: Table) -> None:
    rows, terms = layout.design.shape
    areas = layout.groups.count
    if rows > terms:
        check_estimable(design, np.ones(rows, bool), f"rows of {table.name}")
    varying = len(layout.within[1])
    if areas < terms - varying + 2 or rows < terms + 3:
        raise DataError(
            f"Too few areas: {table.name} has {rows} rows in {areas} area(s), for a model with "
            f"{terms} coefficient(s), of which {terms - varying} are constant within areas. Add "
            "data, or simplify the model."
        )
    if rows < areas + varying + 2:
        raise DataError(
            f"Nearly every area in {table.name} has one record, so area effects cannot be told "
            "from unit errors. Check `area`, use larger areas, or use an area-level model."
        )


def has_many_zeros(y: Floats) -> bool:
    """Return whether zero is a value apart: the least value, or one in a hundred of all."""
    zeros = y == 0
    return bool(y.min() == 0 or zeros.mean() >= 0.01) and len(np.unique(y)) > 2


def _check_transformable(
    name: str, y: Floats, used: Mask, scale: ResponseScale, median: float, table: Table
) -> None:
    kind, shift = scale.transform, scale.shift
    if kind == "cloglog":
        advice = "cloglog is for scores: rescale it, or set another transform or score_transform."
        table.refuse((y < 0) | (y > 1), name, "is outside [0, 1]", advice)
    elif kind != "none":
        # Had the survey's bottom_code reached this floor already, no value would be refused.
        helps = median > 0 and 0.15 * median + shift > 0
        table.refuse(
            used & (y + shift <= 0),
            name,
            f"is at or below {0 - shift:g}, where the {kind} transform is undefined,",
            f"Its smallest value is {y.min():,.6g}: set shift above {0 - y.min():,.6g} (such as "
            f"{suggested_shift(y):g})"
            + (", or set the survey's bottom_code = 0.15." if helps else ".")
            + (" Or set errors = 'mixture', which models zeros apart." if y.min() == 0 else ""),
        )


def _response(
    name: str,
    y: Floats,
    two_part: bool,
    scale: ResponseScale,
    layout: NestedDesign,
    notes: list[str],
) -> Response:
    kind, power = scale.transform, scale.power
    modelled = y[y != 0] if two_part else y
    transform = Transform.for_values(modelled, kind, scale.shift, power or 0)
    if layout.explains(transform.forward(y)):
        raise DataError(
            f"'{name}' does not vary within areas once the covariates are known (for a binary "
            "outcome, complete separation), so there is nothing to model at unit level. Check "
            "the formula, or use an area-level model."
        )
    if kind == "cloglog" and (ends := int(((modelled == 0) | (modelled == 1)).sum())):
        notes.append(
            f"{ends:,} values of '{name}' ({ends / len(y):.0%}) are exactly 0 or 1, and are fitted "
            f"as {transform.low:.4g} and {transform.high:.4g}. Generated scores have no such "
            "ties, so if that share is large, fuzzy indices will exceed their direct estimates."
        )
    return Response(name, y, transform, kind == "box-cox" and power is None, two_part)


def suggested_shift(y: Floats) -> float:
    """Return a shift that lifts the smallest value to Eurostat's floor, 15% of the median."""
    return _round_up(float(0.15 * abs(np.median(y)) - y.min()))


def _round_up(value: float) -> float:
    """Round a value up to two significant digits."""
    step = 10 ** (np.floor(np.log10(value)) - 1) if value > 0 else 1
    return float((np.floor(value / step) + 1) * step)
