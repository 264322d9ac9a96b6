"""An area-level model's checked data, from a user's table or from a survey's direct estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.components.options import (
    Joins,
    LinkingOptions,
    SamplingOptions,
)
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.limits import MAX_JOINT_INDICATORS
from hbsae.survey.direct import DirectEstimates
from hbsae.survey.error_structure import ErrorStructure
from hbsae.tables.estimates.covariates import join_covariates
from hbsae.tables.estimates.design_effect import unit_warnings
from hbsae.tables.estimates.direct_table import (
    DirectTable,
    check_ranges,
    read_counts,
    read_direct,
)
from hbsae.tables.estimates.error_columns import DirectColumns
from hbsae.tables.estimates.layout import (
    Layout,
    TableColumns,
    chosen_covariates,
    chosen_rows,
    widened,
)
from hbsae.tables.estimates.rates import (
    check_shares,
    exhaustive,
    in_order,
    relation_of,
    with_binomial_covariance,
)
from hbsae.tables.formats.read import Scan, Source
from hbsae.tables.formats.table import Table, column_names
from hbsae.tables.formulas.covariate_checks import covariate_warnings
from hbsae.tables.formulas.design_matrix import DesignMatrix, check_estimable, design_matrix
from hbsae.tables.formulas.formula import Formula, SlopeTerm, parse_formulas
from hbsae.tables.geography.located import Locator

TABLE_OPTIONS = ("area", "unit", *(each.name for each in (*fields(DirectColumns), *fields(Layout))))
_PERHAPS_SHARES = (
    "The rates {} in {} are in order, so they are modelled as nested. But they also add up to "
    "everyone in every area. If they are one outcome's categories, set rates = 'shares'; if not, "
    "rates = 'nested'."
)
_RAW_BINOMIAL = (
    "Each rate's variance is taken as p(1 − p)/n at its own estimate, which gives low rates too "
    "much weight. For events out of n, prefer the Logistic-Normal model with sampling = "
    "'multinomial', which is the binomial for one rate."
)


@dataclass(frozen=True, eq=False)
class AreaData:
    """An area-level model's direct estimates, with all that is known of their areas."""

    direct: DirectTable  # as reported
    table: Table  # all that is known of the areas
    name: str  # of the direct estimates, in messages
    formulas: list[Formula]
    source: dict[str, Any]  # what a result records of it
    notes: list[str]
    rates: str | None = None  # how they relate, where that is known
    survey: DirectEstimates | None = None
    points: Floats | None = None  # of the areas, on the plane of a spatial field

    @cached_property
    def modelled(self) -> DirectTable:
        """The direct estimates without the last of a full set of shares, which the others fix."""
        if self.rates == "shares" and exhaustive(self.direct):
            return self.direct.only(list(range(len(self.direct.indicators) - 1)))
        return self.direct

    @property
    def structure(self) -> ErrorStructure | None:
        found = None if self.survey is None else self.survey.structure_of(self.direct.indicators)
        if found is None:
            return None
        if all(self.direct.proportions or ()) and self.rates != "separate":  # they have one n*
            common = found.shared.mean(axis=1, keepdims=True)
            found = replace(found, shared=np.broadcast_to(common, found.shared.shape))
        modelled = list(range(len(self.modelled.indicators)))
        return found.only(modelled).extended_to(len(self.direct.areas))

    @property
    def coords(self) -> dict[str, Any]:
        names = self.modelled.indicators
        terms = dict.fromkeys(term for design in self.designs for term in design.terms)
        return {
            "area": self.direct.areas.labels,
            "indicator": names,
            "other_indicator": names,
            "term": tuple(terms),
        }

    @cached_property
    def designs(self) -> list[DesignMatrix]:
        """The design matrix of each modelled indicator."""
        each = [d for f in self.formulas for d in [design_matrix(f, self.table)] * len(f.responses)]
        return each[: len(self.modelled.indicators)]

    @cached_property
    def slope_designs(self) -> dict[SlopeTerm, DesignMatrix]:
        terms = dict.fromkeys(term for design in self.designs for term in design.formula.slopes)
        return {term: design_matrix(term.formula, self.table) for term in terms}

    @property
    def covariate_notes(self) -> list[str]:
        return covariate_warnings([*self.designs, *self.slope_designs.values()], self.table)

    def multipliers(self, column: str | None) -> Floats:
        if column is None:
            return np.ones(len(self.table))
        values = self.table.numbers(column)
        advice = "Every area needs a positive effect_scale."
        self.table.refuse(~(values > 0), column, "is missing or not positive", advice)
        return values

    def check_enough(self, used: Mask, correlated: bool) -> None:
        # Beyond the coefficients, a variance needs two areas and a full Σ as many as it has rows.
        direct = self.modelled
        spare = max(2, len(self.designs) if correlated else 1)
        for k, (name, design) in enumerate(zip(direct.indicators, self.designs, strict=True)):
            rows = used[:, k]
            if rows.sum() < len(design.terms) + spare:
                unused = direct.areas.labels[direct.present[:, k] & ~rows]
                why = f"The sampling errors are unusable in {counted(unused)}. "
                raise DataError(
                    f"Too few areas: {rows.sum()} have a usable direct estimate of '{name}', and a "
                    f"model with {len(design.terms)} coefficient(s) needs at least "
                    f"{len(design.terms) + spare}. "
                    + (why if len(unused) else "")
                    + "Add areas, or simplify the model."
                )
            check_estimable(design, rows, f"areas with a usable direct estimate of '{name}'")


def read_area_data(
    formula: str | Sequence[str],
    data: Source | DirectEstimates,
    *,
    columns: TableColumns,
    joins: Joins,
    sampling: SamplingOptions,
    linking: LinkingOptions,
    time: str | None,
    default_unit: str,
) -> AreaData:
    """Read and check the direct estimates that a formula names, and join any covariates to them."""
    formulas = parse_formulas(formula)
    layout = columns.layout
    indicators = tuple(name for each in formulas for name in each.responses)
    if len(indicators) > MAX_JOINT_INDICATORS:
        raise SpecError(
            f"The formula has {len(indicators):,} indicators, and one model takes at most "
            f"{MAX_JOINT_INDICATORS}. Fit them in groups."
        )
    area, ids = columns.area, joins.covariate_area
    on = () if ids is None else column_names("covariate_area", ids)
    as_written = {*on, *(column for each in formulas for column in each.factors)}
    source: dict[str, Any]
    survey = data if isinstance(data, DirectEstimates) else None
    rates = sampling.rates
    if isinstance(data, DirectEstimates):
        direct, notes = _from_survey(data, indicators, columns, time)
        rates = rates or relation_of(direct, data.origin.requests)
        name = "the survey's table of domain-level columns"
        source = {"direct": data.origin.options}
    elif area is None:
        raise SpecError("Name the table's column of area ids in `area`.")
    else:
        naming = () if layout.indicator is None else column_names("indicator", layout.indicator)
        scan = Scan(data, "data", {*column_names("area", area), *as_written, *naming})
        whole = scan.whole()
        table, own, sizes = whole, columns, None
        if layout.where is not None:
            table = scan.retyped(chosen_rows(whole, layout.where))
        if naming or layout.value is not None:
            covariates = [column for each in formulas for column in each.covariates]
            covariates += joins.coordinates or ()
            table, own, sizes = widened(table, indicators, covariates, columns)
            table = scan.retyped(table)
        table = replace(table, frame=table.frame.reset_index(drop=True))
        direct, notes = _from_table(table, indicators, own, sampling, time, default_unit)
        direct = replace(direct, n_by_indicator=sizes)
        name = table.name
        source = {"unit": direct.units}
        notes = notes + unit_warnings(direct)
        if rates is None and default_unit == "fraction" and exhaustive(direct):
            rates = None if in_order(direct) else "shares"
            if rates is None:
                notes.append(_PERHAPS_SHARES.format(listing(indicators), name))
        if columns.direct.events is not None and np.isnan(direct.variance).all():
            direct = with_binomial_covariance(direct, rates)
            raw = sampling.sampling == "normal" and not sampling.smooth
            if raw and sampling.transform != "arcsine":
                notes.append(_RAW_BINOMIAL)
    if rates == "shares":
        check_shares(direct, name)
    joined = name
    if joins.covariates is not None:
        scan = Scan(joins.covariates, "covariates", {*direct.areas.id_names, *as_written})
        other = scan.whole()
        if layout.where is not None:
            own_ids = direct.areas.id_names
            other = chosen_covariates(other, on or own_ids, whole, own_ids, layout.where)
            other = scan.retyped(replace(other, frame=other.frame.reset_index(drop=True)))
        needed = [column for each in formulas for column in each.covariates + each.factors]
        needed = [column for column in needed if column not in (joins.rasters or ())]
        needed += joins.coordinates or ()
        needed += (linking.covariate_variance or {}).values()
        if linking.effect_scale is not None:
            needed.append(linking.effect_scale)
        areas, more = join_covariates(
            direct.areas, name, other, on or direct.areas.id_names, needed
        )
        direct = direct.extended_to(areas)
        notes += more
        joined = f"{name} joined with {other.name}"
    table, points = direct.areas.table(joined), None
    locator, on_points = Locator.of(joins.located_by(), joins.rasters, table, with_field=True)
    if locator is not None:
        table, points = locator.with_rasters(table), locator.on_plane(table)
    notes += on_points
    return AreaData(direct, table, name, formulas, source, notes, rates, survey, points)


def _from_table(
    table: Table,
    indicators: tuple[str, ...],
    columns: TableColumns,
    sampling: SamplingOptions,
    time: str | None,
    default_unit: str,
) -> tuple[DirectTable, list[str]]:
    assert columns.area is not None
    if sampling.sampling == "poisson":
        assert columns.exposure is not None
        return read_counts(table, columns.area, indicators, columns.exposure, time)
    normal, arcsine = sampling.sampling == "normal", sampling.transform == "arcsine"
    pooled = sampling.smooth or arcsine or (sampling.rates == "separate" and not normal)
    needs = "any" if pooled else "covariances" if normal else "variances"
    if arcsine or columns.direct.events is not None:
        default_unit = "fraction"
    unit = default_unit if columns.unit is None else columns.unit
    return read_direct(table, columns.area, indicators, unit, columns.direct, needs, time)


def _from_survey(
    data: DirectEstimates, indicators: tuple[str, ...], columns: TableColumns, time: str | None
) -> tuple[DirectTable, list[str]]:
    given = (
        {"area": columns.area, "unit": columns.unit} | vars(columns.direct) | vars(columns.layout)
    )
    if extra := [name for name, value in given.items() if value is not None]:
        raise SpecError(
            f"Direct estimates from a survey bring their own {listing(extra)}. Remove it."
        )
    direct = data.table_of(indicators)
    if not ((direct.variance > 0) | direct.known).any():
        raise SpecError(
            "These direct estimates have no variances, which a model needs. Give the survey "
            "replicates, and check that its domains hold more than one cluster."
        )
    check_ranges(
        direct.areas.table("the direct estimates"), indicators, direct.units, direct.values
    )
    if time is not None:
        direct = replace(direct, areas=direct.areas.over_time(time, "the survey"))
    others = [other for other in data.direct.indicators if other not in indicators]
    note = f"The formula does not name {listing(others)}, so the results leave them out."
    return direct, [note] if others else []
