"""Direct estimates as checked arrays, and how they are read from a user's table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Mask, diagonal
from hbsae.doubts import Doubt
from hbsae.errors import DataError, SpecError, check_choice, listing, nearest, suggestion
from hbsae.tables.estimates.covariance import invalid
from hbsae.tables.estimates.error_columns import DirectColumns
from hbsae.tables.estimates.events import per_exposure, with_rates
from hbsae.tables.formats.missing_codes import code_doubts, column_doubts
from hbsae.tables.formats.table import Columns, Table, column_names
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.false_areas import missing_id_warnings, nesting_warnings, total_warnings

# The value that stands for "everyone" in each unit.
WHOLE = {"fraction": 1.0, "percent": 100.0, "amount": np.nan, "signed": np.nan}


@dataclass(frozen=True, eq=False)
class DirectTable:
    """Direct estimates in the user's units. NaN stands for what is missing or unknown."""

    areas: Areas
    indicators: tuple[str, ...]
    units: tuple[str, ...]
    values: Floats  # (area, indicator)
    covariance: Floats  # (area, indicator, indicator)
    n: Floats  # (area,)
    n_effective: Floats  # (area,)
    bootstrap: Floats | None = None  # (replicate, area, indicator), for percentile intervals
    proportions: tuple[bool, ...] | None = None  # which indicators are, if their kinds are known
    people: Floats | None = None  # (area,), from a census or the survey's weights
    people_replicates: Floats | None = None  # (replicate, area), beside `bootstrap`
    # (1 + replicate, area, indicator or 1): the areas' weights in the survey's own figures for
    # larger areas, where those are not `people` and `people_replicates`.
    weight_sums: Floats | None = None
    # (replicate, area, indicator), from replicate weights that are no bootstrap. The variance is
    # `replicate_scale` (indicator,) times their sum of squares.
    replicates: Floats | None = None
    replicate_scale: Floats | None = None
    # (1 + replicate, area, indicator): what direct means divide by, where that is not `people`.
    bases: Floats | None = None
    n_by_indicator: Floats | None = None  # (area, indicator), where missing values differ
    n_effective_by_indicator: Floats | None = None  # for a model's own use; never saved
    exact: Mask | None = None  # (area, indicator): known from a full enumeration
    exposure: Floats | None = None  # (area, indicator), where the values are counts per unit of it

    @classmethod
    def without_errors(cls, areas: Areas, units: dict[str, str], values: Floats) -> "DirectTable":
        covariance = np.full((*values.shape, len(units)), np.nan)
        n = np.full(len(areas), np.nan)
        return cls(areas, tuple(units), tuple(units.values()), values, covariance, n, n)

    def positions(self, names: Columns | None) -> list[int]:
        """Return the positions of the named indicators, or of all."""
        names = self.indicators if names is None else column_names("indicators", names)
        for name in names:
            if name not in self.indicators:
                hint = suggestion(name, self.indicators)
                raise SpecError(f"There is no indicator '{name}'. {hint}")
        return [self.indicators.index(name) for name in dict.fromkeys(names)]

    def only(self, k: list[int]) -> "DirectTable":
        arrays = (
            "values",
            "bootstrap",
            "bases",
            "replicates",
            "replicate_scale",
            "exact",
            "exposure",
            "n_by_indicator",
            "n_effective_by_indicator",
        )
        chosen = {name: getattr(self, name) for name in arrays}
        if self.weight_sums is not None and self.weight_sums.shape[-1] > 1:
            chosen["weight_sums"] = self.weight_sums
        return replace(
            self,
            indicators=tuple(self.indicators[j] for j in k),
            units=tuple(self.units[j] for j in k),
            proportions=self.proportions and tuple(self.proportions[j] for j in k),
            covariance=self.covariance[:, k][..., k],
            **{name: each[..., k] for name, each in chosen.items() if each is not None},
        )

    @property
    def sample_sizes(self) -> Floats:
        """The sample size behind each estimate, shape (area, indicator)."""
        n = self.n[:, None] if self.n_by_indicator is None else self.n_by_indicator
        return np.broadcast_to(n, self.values.shape)

    @property
    def known(self) -> Mask:
        """The estimates that have no sampling error."""
        return np.zeros(self.values.shape, bool) if self.exact is None else self.exact

    @property
    def present(self) -> Mask:
        return ~np.isnan(self.values)

    @property
    def variance(self) -> Floats:
        return diagonal(self.covariance)

    @property
    def sd(self) -> Floats:
        return np.where(self.present, np.sqrt(self.variance), np.nan)

    @property
    def whole(self) -> Floats:
        """Each indicator's largest value: 1 for fractions, 100 for percentages, NaN for amounts."""
        return np.array([WHOLE[unit] for unit in self.units])

    @property
    def signed(self) -> Mask:
        """Indicators that take negative values, for which a CV means nothing."""
        return (self.values < 0).any(axis=0) | (np.array(self.units) == "signed")

    def for_population(self, people: Floats) -> "DirectTable":
        """Return a survey's table with a census's `people` in place of its sums of weights."""
        return replace(self, people=people, people_replicates=None, weight_sums=self.survey_weights)

    @property
    def survey_weights(self) -> Floats | None:
        """The areas' weights in the survey's figures for larger areas, shaped as `weight_sums`."""
        if self.weight_sums is not None or self.people is None:
            return self.weight_sums
        if self.people_replicates is None:
            return self.people[None, :, None]
        return np.vstack([self.people, self.people_replicates])[..., None]

    def extended_to(self, areas: Areas) -> "DirectTable":
        """Return the table for `areas`, which are its own followed by unsampled ones."""

        def pad(name: str, axis: int = 0, fill: float = np.nan) -> Any:
            if (array := getattr(self, name)) is None:
                return None
            widths = [(0, 0)] * array.ndim
            widths[axis] = (0, len(areas) - len(self.areas))
            return np.pad(array, widths, constant_values=fill)

        arrays = {name: pad(name) for name in ("values", "covariance", "n_effective", "people")}
        by_replicate = "bootstrap", "people_replicates", "weight_sums", "replicates"
        arrays |= {name: pad(name, axis=1) for name in by_replicate}
        arrays |= {name: pad(name, fill=0) for name in ("n", "n_by_indicator", "exact", "exposure")}
        return replace(self, areas=areas, **arrays)


def read_direct(
    table: Table,
    area: Columns,
    indicators: tuple[str, ...],
    unit: str | Sequence[str],
    columns: DirectColumns,
    needs: str,
    time: str | None = None,
) -> tuple[DirectTable, list[str]]:
    """Read and check a table with a row for each area. Also returns warnings.

    A model `needs` the "covariances", or "any" that there are, or at most the "variances".
    """
    areas, table = _labelled(table, area, time)
    units = _units(unit, len(indicators))
    table = _in_declared_units(table, indicators, units, columns)
    if columns.events is not None:
        whole = np.array([WHOLE[each] for each in units])
        table = with_rates(table, indicators, columns.events, columns.n, whole)
        if not columns.has_errors(table, indicators):  # as in a simple random sample
            columns = replace(columns, n_effective=columns.n_effective or columns.n)
            needs = "any"
    values = np.column_stack([table.numbers(name) for name in indicators])
    on_codes = _code_doubts(table, indicators, values)
    check_ranges(table, indicators, units, values)
    covariance, notes = _covariance(table, indicators, units, values, columns, needs)
    n, n_effective = (
        np.full(len(table), np.nan) if name is None else table.non_negative(name, "sample sizes")
        for name in (columns.n, columns.n_effective)
    )
    if columns.n_effective is not None and np.isnan(n_effective).all():
        raise DataError(f"Column '{columns.n_effective}' of {table.name} is empty. Fill it in.")
    on_codes += column_doubts(table, columns.error_columns, "size")
    on_codes += column_doubts(table.without_blanks(), [columns.n, columns.n_effective], "size")
    on_rows = _row_warnings(areas, table.name, n, np.sqrt(covariance[:, 0, 0]))
    notes = [*table.notes, *on_rows, *on_codes, *notes]
    return DirectTable(areas, indicators, units, values, covariance, n, n_effective), notes


def read_counts(
    table: Table, area: Columns, indicators: tuple[str, ...], exposure: Columns, time: str | None
) -> tuple[DirectTable, list[str]]:
    """Read a table of counts, and return it with warnings.

    The direct estimates are counts per unit of exposure, with the Poisson variance.
    """
    areas, table = _labelled(table, area, time)
    values, sizes = per_exposure(table, indicators, exposure)
    direct = DirectTable.without_errors(areas, dict.fromkeys(indicators, "amount"), values)
    covariance = (values / np.where(sizes > 0, sizes, np.nan))[..., None] * np.eye(len(indicators))
    counts = np.column_stack([table.numbers(name) for name in indicators])
    on_codes = _code_doubts(table, indicators, counts)
    on_codes += column_doubts(table.without_blanks(), column_names("exposure", exposure), "size")
    notes = [*table.notes, *_row_warnings(areas, table.name, sizes[:, 0], None), *on_codes]
    return replace(direct, covariance=covariance, exposure=sizes), notes


def _row_warnings(areas: Areas, name: str, sizes: Floats, sd: Floats | None) -> list[str]:
    on_totals = total_warnings(areas, name, sizes) + nesting_warnings(areas, name, sizes, sd)
    return on_totals + missing_id_warnings(areas, name)


def _code_doubts(table: Table, indicators: tuple[str, ...], values: Floats) -> list[str]:
    columns = zip(indicators, values.T, strict=True)
    return [note for name, y in columns for note in code_doubts(table, name, y, "estimate")]


def _labelled(table: Table, area: Columns, time: str | None) -> tuple[Areas, Table]:
    areas = Areas.one_per_row(table, column_names("area", area), time)
    total_warnings(areas, table.name, refuse=True)  # before its numbers draw other complaints
    return areas, table.labelled(areas.labels)


def _in_declared_units(
    table: Table, indicators: tuple[str, ...], units: tuple[str, ...], columns: DirectColumns
) -> Table:
    """Undo the reading of a percent sign as ÷ 100, where percentages are expected."""
    if not table.percent:
        return table
    expected = list(column_names("cv_pct", columns.cv_pct) if columns.cv_pct else ())
    for k, (name, unit) in enumerate(zip(indicators, units, strict=True)):
        pair = [name, *columns.in_own_unit(k)]
        if unit == "percent":
            expected += pair
        signs = [table.has_percent_signs(column) for column in pair]
        if unit == "percent" and signs[0] and len(pair) == 2 and not signs[1]:
            table = replace(table, notes=(*table.notes, *_on_unmarked_errors(table, *pair)))
        if not np.isnan(WHOLE[unit]):
            continue
        if (
            any(signs[1:])
            and not signs[0]
            and np.nanmax(np.abs(table.numbers(name)), initial=0) > 1
        ):
            raise DataError(
                f"Column '{pair[-1]}' of {table.name} has percent signs, and '{name}' has none. "
                "Set unit = 'percent' if both are percentages. Relative standard errors go in "
                "`cv_pct`."
            )
        unmarked = signs[0] and not any(signs[1:]) and not columns.cv_pct
        if unmarked and not (table.percent_formats and _errors_are_fractions(table, pair)):
            raise DataError(
                f"Column '{name}' of {table.name} has percent signs, and its sampling errors have "
                "none. Set unit = 'percent' if those are in percentage points, or unit = "
                "'fraction' if they are of a fraction."
            )
    undone = {
        table.spelling(n): 100 * table.column(n) for n in expected if table.has_percent_signs(n)
    }
    return replace(table, frame=table.frame.assign(**undone))


def _on_unmarked_errors(table: Table, name: str, errors: str) -> list[str]:
    """Warn if the errors of a column with percent signs look like those of a fraction.

    As percentage points, errors below half of the fraction would be CVs under 0.5%.
    """
    small = table.numbers(errors) < table.numbers(name) / 2
    known = ~np.isnan(table.numbers(errors) + table.numbers(name))
    if small.sum() <= known.sum() / 2:
        return []
    text = (
        f"Column '{name}' of {table.name} has percent signs, and '{errors}' has none. It is taken "
        "to be in percentage points, but is so small that it looks like the errors of a fraction. "
        "If it is, set unit = 'fraction'."
    )
    return [Doubt(text, "units", [name])]


def _errors_are_fractions(table: Table, pair: list[str]) -> bool:
    """Return whether errors suit the value that a workbook holds, 0.15, not the 15% it shows."""
    estimates, *errors = (np.nanmedian(np.abs(table.numbers(name))) for name in pair)
    return all(each < 2 * estimates for each in errors)


def _units(unit: str | Sequence[str], count: int) -> tuple[str, ...]:
    units = tuple(unit) if isinstance(unit, list | tuple) else (unit,) * count
    if len(units) != count:
        raise SpecError(f"unit lists {len(units)} units for {count} indicators. Give one for each.")
    for each in units:
        check_choice("unit", each, WHOLE)
    return tuple(map(str, units))


def check_ranges(
    table: Table, indicators: tuple[str, ...], units: tuple[str, ...], values: Floats
) -> None:
    for name, unit, column in zip(indicators, units, values.T, strict=True):
        if not np.isnan(WHOLE[unit]):
            outside = (column < 0) | (column > WHOLE[unit])
            hint = ""
            codes = np.unique(column[outside])
            if len(codes) == 1 and outside.mean() < 0.5 and codes[0] % 1 == 0:
                blanking = table.blanking.advice(name, [int(codes[0])])
                hint = f" If {codes[0]:.0f} means no value, {blanking}."
            if unit == "fraction" and np.nanmax(column, initial=0) > 2:
                hint += ' For percentages, set unit = "percent".'
            table.refuse(
                outside,
                name,
                f"is outside [0, {WHOLE[unit]:g}]",
                f"Correct these rates.{hint}",
            )


def _covariance(
    table: Table,
    indicators: tuple[str, ...],
    units: tuple[str, ...],
    values: Floats,
    columns: DirectColumns,
    needs: str,
) -> tuple[Floats, list[str]]:
    count, given = len(indicators), columns.options
    whole = np.array([WHOLE[unit] for unit in units])
    covariance = np.full((len(table), count, count), 0.0 if given else np.nan)
    k = np.arange(count)
    if given:
        covariance[:, k, k], notes = columns.variances(table, values, whole)
        if count > 1 and needs == "covariances":
            notes.append(
                f"The sampling errors of {listing(indicators)} are taken as independent, because "
                f"{given[0]} is set. Estimates from one survey seldom are: to use their "
                f"covariances, leave {given[0]} out and supply the columns var_<a> and cov_<a>_<b>."
            )
        return covariance, notes
    names = [f"var_{name}" for name in indicators]
    absent = [name for name in names if name not in table]
    if absent == names and needs != "covariances":
        return covariance, []
    if absent:
        raise DataError(
            f"There is no column '{absent[0]}' in {table.name}. {_did_you_mean(absent[0], table)}"
            "Supply var_<indicator>, or name the sampling errors' column in variance, se or "
            "cv_pct, in moe, or in lower and upper."
        )
    covariance[:, k, k] = DirectColumns(variance=names).variances(table, values, whole)[0]
    offered = any(f"cov_{a}_{b}" in table for a in indicators for b in indicators)
    if needs == "covariances" or (needs == "any" and offered):
        _fill_covariances(table, indicators, ~np.isnan(values), covariance)
    return covariance, []


def _fill_covariances(
    table: Table, indicators: tuple[str, ...], present: Mask, covariance: Floats
) -> None:
    positive = present & (diagonal(covariance) > 0)
    for (j, a), (k, b) in combinations(enumerate(indicators), 2):
        name = f"cov_{b}_{a}" if f"cov_{a}_{b}" not in table else f"cov_{a}_{b}"
        if name not in table:
            raise DataError(
                f"There is no column 'cov_{a}_{b}' in {table.name}. "
                f"{_did_you_mean(f'cov_{a}_{b}', table)}Supply it, or take the sampling errors as "
                "independent by listing the variance columns in `variance`."
            )
        column = table.numbers(name)
        unknown = np.isnan(column) & positive[:, j] & positive[:, k]
        table.refuse(unknown, name, "is missing", "Fill it in, or blank one of the two estimates.")
        covariance[:, j, k] = covariance[:, k, j] = column
    bad = invalid(covariance, present)
    if bad.any():
        raise DataError(
            f"The var_ and cov_ columns of {table.name} do not form a covariance matrix in "
            f"{table.where(bad)}: they imply impossible correlations. Check for swapped columns, "
            "mixed units, too few decimals, or correlations where covariances belong."
        )


def _did_you_mean(name: str, table: Table) -> str:
    close = nearest(name, table.frame.columns)
    return f"The nearest is '{close}'. " if close else ""
