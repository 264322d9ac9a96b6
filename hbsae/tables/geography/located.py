"""What a row's coordinates add to it: the values of rasters, and its point on a field's plane."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.errors import DataError, SpecError
from hbsae.tables.formats.table import Table
from hbsae.tables.geography.points import Coordinates, Plane, transformed
from hbsae.tables.geography.rasters import REACH, Raster

_FILL_IN = "Fill them in."


@dataclass(frozen=True, eq=False)
class Locator:
    """A model's coordinates and rasters. It has a `plane` if the model has a spatial field."""

    coordinates: Coordinates
    rasters: Mapping[str, Raster] = field(default_factory=dict)
    plane: Plane | None = None

    @classmethod
    def of(
        cls,
        coordinates: Coordinates | None,
        rasters: Mapping[str, object] | None,
        table: Table,
        *,
        with_field: bool,
        advice: str = _FILL_IN,
    ) -> tuple[Self | None, list[str]]:
        """Check the rows that a model is fitted to, and return warnings too.

        `advice` is for rows that have no place.
        """
        if not isinstance(rasters, Mapping | None):
            raise SpecError(
                'rasters must map each covariate to a file, as in {"rain": "rain.tif"}.'
            )
        if coordinates is None:
            if rasters:
                raise SpecError("rasters are read at the rows' `coordinates`. Name those columns.")
            return None, []
        if not (rasters or with_field):
            return None, []
        points = coordinates.read(table, advice)
        opened = {name: Raster.under(each, coordinates) for name, each in (rasters or {}).items()}
        locator = cls(coordinates, opened)
        notes = coordinates.warnings(points, table.name)
        for name, raster in opened.items():
            if name in table:
                notes.append(own_column_note(name, table, raster))
                continue
            values, borrowed = raster.at(points, coordinates.crs)
            if (blank := np.isnan(values)).any():
                raise locator.no_values(raster, table.name, table.where(blank), points[blank])
            if borrowed.any():
                notes.append(borrowed_note(raster, table.name, table.where(borrowed)))
        if with_field:
            plane = Plane.around(points, coordinates.crs)
            notes += plane.warnings(plane(points), table)
            locator = replace(locator, plane=plane)
        return locator, notes

    def points(self, table: Table) -> Floats:
        return self.coordinates.as_written(table)

    def on_plane(self, table: Table) -> Floats:
        """Return the rows' points for the field, or no columns if there is none."""
        if self.plane is None:
            return np.empty((len(table), 0))
        return self.plane(self.points(table))

    def with_own_coordinates(self, table: Table, theirs: Coordinates | None) -> Table:
        """Give a table that has coordinates of its own the model's columns, in the model's CRS."""
        if theirs is None or theirs == self.coordinates:
            return table
        points = transformed(theirs.as_written(table), theirs.crs, self.coordinates.crs)
        names = [table.spelling(n) if n in table else n for n in self.coordinates.columns]
        return replace(table, frame=table.frame.assign(**dict(zip(names, points.T, strict=True))))

    def with_rasters(self, table: Table) -> Table:
        """Add a column for each raster, unless the table has its own."""
        columns = {}
        for name, raster in self.rasters.items():
            if name not in table:
                values = raster.at(self.points(table), self.coordinates.crs)[0]
                whole = raster.whole_numbers and not np.isnan(values).any()
                columns[name] = values.astype(np.int64) if whole else values
        return replace(table, frame=table.frame.assign(**columns)) if columns else table

    def no_values(self, raster: Raster, source: str, rows: str, points: Floats) -> DataError:
        """Return the error for some `rows`, of which these are `points`, that a raster misses."""
        swapped: Mask = ~np.isnan(raster.at(points[:, ::-1], self.coordinates.crs)[0])
        advice = "Correct their coordinates, or fill the raster's gaps."
        if swapped.mean() > 0.5:
            advice = f"They would lie on it if {self.coordinates.named} were swapped."
        return DataError(
            f"The raster {raster.name} has no data at or within {REACH} pixels of {rows} of "
            f"{source}, or ends before them. {advice}"
        )


def borrowed_note(raster: Raster, source: str, rows: str) -> str:
    return (
        f"The raster {raster.name} has no data at {rows} of {source}. They take the value of the "
        f"nearest pixel that has one, at most {REACH} pixels away."
    )


def own_column_note(name: str, table: Table, raster: Raster) -> str:
    return f"'{name}' is a column of {table.name}, which keeps it and does not read {raster.name}."
