"""The two sources of an area-level model's data: a user's table, or a survey's direct estimates."""

from collections.abc import Collection, Sequence

from hbsae.errors import SpecError, listing
from hbsae.survey.direct import DirectEstimates
from hbsae.tables.direct_table import DirectColumns, DirectTable, check_ranges, read_direct
from hbsae.tables.read import Source, read_table
from hbsae.tables.table import Columns, column_names


def direct_from_table(
    data: Source,
    indicators: tuple[str, ...],
    area: Columns | None,
    unit: str | Sequence[str],
    columns: DirectColumns,
    as_written: Collection[str],
    needs: str,
) -> tuple[DirectTable, str, list[str]]:
    """The estimates, their name in messages, and warnings."""
    if area is None:
        raise SpecError("Name the table's column of area ids in `area`.")
    table = read_table(data, "data", {*column_names("area", area), *as_written})
    direct, notes = read_direct(table, area, indicators, unit, columns, needs)
    return direct, table.name, notes


def direct_from_survey(
    data: DirectEstimates, indicators: tuple[str, ...], table_options: dict[str, object]
) -> tuple[DirectTable, str, list[str]]:
    if given := [name for name, value in table_options.items() if value is not None]:
        raise SpecError(
            f"Direct estimates from a survey bring their own {listing(given)}. Remove it."
        )
    direct, name = data.table_of(indicators), "the survey's table of domain-level columns"
    if not (direct.variance > 0).any():
        raise SpecError(
            "These direct estimates have no variances, which a model needs. Give the survey "
            "replicates, and check that its domains hold more than one cluster."
        )
    check_ranges(
        direct.areas.table("the direct estimates"), indicators, direct.units, direct.values
    )
    others = [other for other in data.direct.indicators if other not in indicators]
    note = f"The formula does not name {listing(others)}, so the results leave them out."
    return direct, name, [note] * bool(others)
