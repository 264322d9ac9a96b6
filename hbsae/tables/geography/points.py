"""Rows that have coordinates, and the plane on which the distances between them are measured."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.errors import DataError, SpecError, import_extra
from hbsae.tables.formats.table import Columns, Table, column_names
from hbsae.tables.geography.longitudes import FULL_CIRCLE

PLANE = "plane"  # the `crs` of coordinates that are nowhere on the Earth
DEGREES = "EPSG:4326"
EARTH_RADIUS = 6371.0  # km
_LONGITUDE = re.compile(r"(.*[_ .])?(lon|lng|long|longitude|longnum)([_ .].*)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(.*[_ .])?(lat|latitude|latnum)([_ .].*)?", re.IGNORECASE)
_SET_DEGREES = f'For longitude and latitude, set crs = "{DEGREES}"'
_IN_KM = "+datum=WGS84 +units=km +type=crs"
_MOST_STRETCH = 0.1  # of a distance, by the projection


def _pyproj() -> Any:
    return import_extra("pyproj", "maps", "A `crs`")


@cache
def is_geographic(crs: str) -> bool:
    """Return whether a coordinate reference system is in degrees."""
    pyproj = _pyproj()
    try:
        return bool(pyproj.CRS.from_user_input(crs).is_geographic)
    except pyproj.exceptions.CRSError:
        raise SpecError(
            f"crs cannot be '{crs}'. Give a code such as \"{DEGREES}\", which is longitude and "
            f'latitude, or "{PLANE}".'
        ) from None


def central_longitude(crs: str) -> float:
    """Return the meridian, in degrees, about which a projection is made."""
    system = _pyproj().CRS.from_user_input(crs)
    operation = (system.source_crs if system.is_bound else system).coordinate_operation
    found = (each for each in getattr(operation, "params", ()) if each.name.startswith("Longitude"))
    return next((np.degrees(each.value * each.unit_conversion_factor) for each in found), 0.0)


@cache
def _transformer(source: str, target: str) -> Any:
    return _pyproj().Transformer.from_crs(source, target, always_xy=True)


def transformed(points: Floats, source: str | None, target: str | None) -> Floats:
    """Return points (row, x or y) in another CRS. Without both, they stay as they are."""
    if source is None or target is None or source == target:
        return points
    return np.column_stack(_transformer(source, target).transform(*points.T))


def transformed_near(
    points: Floats, source: str | None, target: str | None, longitude: float | None
) -> Floats:
    """Return finite points in the CRS of a map. Any that it cannot show lie far outside.

    On a map in degrees, they come within half a turn of its middle `longitude`.
    """
    points = np.nan_to_num(transformed(points, source, target), posinf=1e30, neginf=-1e30)
    if longitude is not None:
        points[:, 0] -= FULL_CIRCLE * np.round((points[:, 0] - longitude) / FULL_CIRCLE)
    return points


def could_be_degrees(points: Floats) -> Mask:
    return np.asarray((np.abs(points) <= [FULL_CIRCLE, 90]).all(axis=1))


@dataclass(frozen=True)
class Coordinates:
    """A table's two columns, x then y. Without a `crs` they are on a plane."""

    columns: tuple[str, ...]
    crs: str | None
    declared: bool = True  # whether the user has said which of the two it is

    @classmethod
    def of(cls, columns: Columns | None, crs: object) -> Self | None:
        """Check the options `coordinates` and `crs`."""
        if columns is None:
            if crs is not None:
                raise SpecError("crs is set, but not `coordinates`. Name the two columns.")
            return None
        names = column_names("coordinates", columns)
        if len(names) != 2 or names[0] == names[1]:
            raise SpecError(
                "coordinates must name two columns: x or longitude, then y or latitude."
            )
        if _LATITUDE.fullmatch(names[0]) and _LONGITUDE.fullmatch(names[1]):
            raise SpecError(
                f"coordinates has longitude and latitude swapped. Write {list(names[::-1])}."
            )
        if crs is None or crs == PLANE:
            return cls(names, None, declared=crs is not None)
        is_geographic(text := f"EPSG:{crs}" if isinstance(crs, int) else str(crs))
        return cls(names, text)

    @property
    def in_degrees(self) -> bool:
        return self.crs is not None and is_geographic(self.crs)

    @property
    def named(self) -> str:
        return "'{}' and '{}'".format(*self.columns)

    def as_written(self, table: Table) -> Floats:
        return np.column_stack([table.numbers(name) for name in self.columns])

    def lacking(self, table: Table) -> Mask:
        """Mark the rows without a place. On the Earth, surveys write (0, 0) for that."""
        points = self.as_written(table)
        at_zero = (points == 0).all(axis=1) & (self.crs is not None)
        return np.asarray(np.isnan(points).any(axis=1) | at_zero)

    def read(self, table: Table, advice: str = "Fill them in.") -> Floats:
        """Return the points (row, x or y). `advice` is for the rows that have none."""
        if (lacking := self.lacking(table)).any():
            raise self.missing_in(table.name, table.where(lacking), advice)
        points = self.as_written(table)
        self._check_kind(points, table)
        return points

    def missing_in(self, source: str, rows: str, advice: str) -> DataError:
        what = "missing" if self.crs is None else "missing, or (0, 0) which stands for that,"
        return DataError(f"The coordinates {self.named} of {source} are {what} in {rows}. {advice}")

    def _check_kind(self, points: Floats, table: Table) -> None:
        """Refuse degrees that are not declared as such, and others that are."""
        subject, degrees = f"The coordinates {self.named} of {table.name}", could_be_degrees(points)
        if self.in_degrees:
            if not degrees.all():
                swapped = could_be_degrees(points[~degrees, ::-1]).all()
                advice = "Give the longitude first." if swapped else "Set `crs` to their own."
                raise DataError(
                    f"{subject} {'seem swapped, as they ' if swapped else ''}are no longitude and "
                    f"latitude in {table.where(~degrees)}. {advice}"
                )
        elif degrees.all() and self.crs is not None:
            raise DataError(
                f"{subject} look like degrees in all {len(points):,} rows, but their crs is a "
                f"projected one. {_SET_DEGREES}."
            )
        elif degrees.all() and not self.declared and _LONGITUDE.fullmatch(self.columns[0]):
            raise DataError(
                f"{subject} look like degrees in all {len(points):,} rows, but there is no `crs`, "
                f'so distances would be wrong. {_SET_DEGREES}; otherwise crs = "{PLANE}".'
            )

    def warnings(self, points: Floats, name: str) -> list[str]:
        if self.declared or not could_be_degrees(points).all():
            return []
        return [
            f"The coordinates {self.named} of {name} are taken to lie on a plane, though all "
            f'{len(points):,} rows could be degrees. {_SET_DEGREES}; otherwise crs = "{PLANE}".'
        ]

    def check_comparable(self, crs: str | None, name: str) -> None:
        """Refuse to guess how these points lie on a raster or a map that has its own `crs`."""
        if not self.declared and crs is not None:
            raise SpecError(
                f"The coordinates {self.named} have no `crs`, and {name} has one. {_SET_DEGREES}; "
                "or give the code of their projection."
            )


@dataclass(frozen=True)
class Plane:
    """A stereographic projection about the middle of some points, in kilometres.

    It keeps angles, so that a circle stays a circle, and it has no seam at the antimeridian. Points
    without a CRS are on a plane already, and keep their units.
    """

    source: str | None
    target: str | None

    @classmethod
    def around(cls, points: Floats, crs: str | None) -> Self:
        if crs is None:
            return cls(None, None)
        east, north = np.radians(transformed(np.unique(points, axis=0), crs, DEGREES)).T
        x, y = np.mean(np.cos(north) * [np.cos(east), np.sin(east)], axis=1)
        longitude, latitude = np.degrees(np.arctan2([y, np.sin(north).mean()], [x, np.hypot(x, y)]))
        return cls(crs, f"+proj=stere +lon_0={longitude:.9f} +lat_0={latitude:.9f} {_IN_KM}")

    def __call__(self, points: Floats) -> Floats:
        return transformed(points, self.source, self.target)

    def warnings(self, projected: Floats, table: Table) -> list[str]:
        stretch = (projected**2).sum(axis=1) / (2 * EARTH_RADIUS) ** 2
        if self.source is None or not (far := stretch > _MOST_STRETCH).any():
            return []
        return [
            f"In {table.name}, the points of {table.where(far)} lie over 4,000 km from the middle "
            f"of all, where the field takes distances as up to {stretch.max():.0%} too long. Check "
            "their coordinates, or fit each region apart."
        ]
