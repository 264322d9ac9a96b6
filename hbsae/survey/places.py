"""A survey whose rows have coordinates, which may decide their areas."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hbsae.arrays import Ints
from hbsae.errors import DataError
from hbsae.survey.domains import rows_of
from hbsae.tables.formats.table import Table, is_missing
from hbsae.tables.geography.placing import SHAPE, AreaShapes
from hbsae.tables.geography.points import Coordinates
from hbsae.tables.ids.categories import group_rows

UNPLACED_ADVICE = (
    "Give them a place, such as their area's centre. Or leave them out, by setting the survey's "
    "`coordinates` and exclude_missing = true."
)
_LEAVE_OUT = "Correct their coordinates, or set exclude_missing = true to leave them out."


def placed_rows(
    table: Table, coordinates: Coordinates, shapes: AreaShapes | None, exclude_missing: bool
) -> tuple[Table, list[str]]:
    """Return the rows that have a place, with their areas if there are `shapes`, and warnings."""
    notes = []
    lacking = coordinates.lacking(table)
    if exclude_missing and lacking.any() and not lacking.all():
        notes.append(
            f"The coordinates of {table.name} are missing or (0, 0) in {table.where(lacking)}. "
            "They are left out."
        )
        table = rows_of(table, ~lacking)
    points = coordinates.read(table, _LEAVE_OUT)
    notes += coordinates.warnings(points, table.name)
    if shapes is None:
        return table, notes
    coordinates.check_comparable(shapes.crs, shapes.table.name)
    notes += shapes.warnings(coordinates.crs, table.name)
    shape, nearest = shapes.placed(points, coordinates.crs)
    if nearest.any():
        notes.append(shapes.nearest_note(f"{table.where(nearest)} of {table.name}"))
    if (outside := shape < 0).any():
        left_out = exclude_missing and outside.mean() < 0.5
        advice = "Check the `crs`." if exclude_missing else _LEAVE_OUT
        subject = f"{table.where(outside)} of {table.name}"
        text = shapes.outside(points[outside], coordinates, subject, "" if left_out else advice)
        if not left_out:
            raise DataError(text)
        notes.append(f"{text.strip()} They are left out.")
    table, shape = rows_of(table, ~outside), shape[~outside]
    notes += _disagreements(table, shapes, shape)
    own = table.frame.drop(columns=[table.spelling(name) for name in shapes.ids if name in table])
    return with_attributes(
        replace(table, frame=own.assign(**{SHAPE: shape})), shapes, shapes.ids
    ), notes


def with_attributes(table: Table, shapes: AreaShapes | None, names: Iterable[str]) -> Table:
    """Add those of these columns that the table lacks, and that its rows' shapes have."""
    if shapes is None:
        return table
    shape = table.frame[SHAPE].to_numpy()
    wanted = [name for name in names if name not in table and name in shapes.table]
    added = {name: shapes.table.column(name).array[shape] for name in wanted}
    return replace(table, frame=table.frame.assign(**added))


def _disagreements(table: Table, shapes: AreaShapes, shape: Ints) -> list[str]:
    """Warn where the table names another area than the one that a row's point lies in."""
    if not all(name in table for name in shapes.ids):
        return []
    known = ~np.any([is_missing(table.column(name)) for name in shapes.ids], axis=0)
    if not known.any():
        return []
    table = rows_of(table, known)
    (codes, named), (area, mapped) = (
        group_rows(each, shapes.ids) for each in (table, shapes.table)
    )
    differs = mapped.match(named)[0][codes] != area[shape[known]]
    if not differs.any():
        return []
    return [
        f"In {table.where(differs)} of {table.name}, the point lies in another area of "
        f"{shapes.table.name} than the row names. The point decides. To keep the rows' own areas, "
        "leave out the survey's `boundaries`."
    ]
