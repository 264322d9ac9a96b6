"""Rasters, which are read a window at a time, and their values at points."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask
from hbsae.errors import DataError, SpecError, import_extra
from hbsae.tables.formats.file import File, listed_codes
from hbsae.tables.geography.points import (
    DEGREES,
    EARTH_RADIUS,
    PLANE,
    Coordinates,
    is_geographic,
    transformed,
    transformed_near,
)

SUFFIXES = {".tif", ".tiff", ".gtiff", ".vrt", ".img", ".bil"}
REACH = 3  # pixels, within which the nearest value stands in for a missing one
_TILE = 512  # pixels along a window's side
_CACHE_BYTES = 2**26  # of GDAL, which would otherwise take a twentieth of the machine's memory
_WIDEST_RADIUS = 500  # pixels
_FILTERS = Lock()  # of warnings, which all threads share


def rasterio() -> Any:
    return import_extra("rasterio", "rasters", "A raster")


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence rasterio's warnings of a missing CRS, in one thread at a time."""
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        yield


def is_raster(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in SUFFIXES


class Window(NamedTuple):
    row: int
    column: int
    height: int
    width: int

    def widened(self, margin: int) -> "Window":
        row, column, height, width = self
        return Window(row - margin, column - margin, height + 2 * margin, width + 2 * margin)


@dataclass(frozen=True)
class Grid:
    """Where a raster's pixels lie: (x, y) = `affine` (column, row, 1), from its first corner."""

    height: int
    width: int
    affine: tuple[float, ...]  # its two rows in turn
    crs: str | None

    @property
    def _matrix(self) -> Floats:
        return np.reshape(self.affine, (2, 3))

    def points(self, positions: Floats) -> Floats:
        """Return the coordinates of some `positions` (..., column or row)."""
        return positions @ self._matrix[:, :2].T + self._matrix[:, 2]

    def centres(self, pixels: Ints) -> Floats:
        """Return those of pixels, which are numbered row by row."""
        return self.points(np.column_stack(np.divmod(pixels, self.width)[::-1]) + 0.5)

    def positions(self, points: Floats) -> Floats:
        """Return the inverse of `points`."""
        return (points - self._matrix[:, 2]) @ np.linalg.inv(self._matrix[:, :2]).T

    @property
    def in_degrees(self) -> bool:
        return self.crs is not None and is_geographic(self.crs)

    def positions_of(self, points: Floats, crs: str | None) -> Floats:
        """Return the `positions` of points in any CRS, on either side of the antimeridian."""
        middle = self.points(np.array([self.width, self.height]) / 2)
        longitude = middle[0] if self.in_degrees else None
        return self.positions(transformed_near(points, crs, self.crs, longitude))

    def windows(self) -> list[Window]:
        return [
            Window(row, column, min(_TILE, self.height - row), min(_TILE, self.width - column))
            for row in range(0, self.height, _TILE)
            for column in range(0, self.width, _TILE)
        ]

    def pixel_size(self, window: Window) -> Floats:
        """Return a pixel's height and width in the middle of a window: in km, if it has a CRS."""
        inside = np.minimum([window.width, window.height], [self.width, self.height])
        middle = [window.column, window.row] + inside / 2
        points = self.points(middle + np.array([[0, 0], [0, 1], [1, 0]]))
        if self.crs is None:
            return np.linalg.norm(points[1:] - points[0], axis=1)
        east, north = np.radians(transformed(points, self.crs, DEGREES)).T
        across = np.sin(east[1:] - east[0]) * np.cos(north[0])
        return EARTH_RADIUS * np.hypot(across, north[1:] - north[0])


@dataclass(frozen=True)
class Raster:
    """One band of a file."""

    file: File  # with an absolute path
    name: str
    grid: Grid
    whole_numbers: bool

    @classmethod
    def of(cls, source: object, *, on_plane: bool) -> Self:
        """Open a raster. Only one that is declared to be `on_plane` may lack a CRS."""
        if not isinstance(source, str | os.PathLike):
            raise SpecError(f"A raster must be the path of a GeoTIFF, not {type(source).__name__}.")
        name, given = f"'{os.fspath(source)}'", source if isinstance(source, File) else File(source)
        if not os.path.isfile(source):
            raise DataError(f"There is no file {name}. Check the path.")
        file = replace(given, path=os.path.abspath(source))
        with _opened(file, name) as dataset:
            band = _band(file, dataset.count, name)
            crs = dataset.crs.to_wkt() if dataset.crs else None
            grid = Grid(dataset.height, dataset.width, tuple(dataset.transform)[:6], crs)
            plain = (dataset.scales[band - 1], dataset.offsets[band - 1]) == (1, 0)
            whole = np.dtype(dataset.dtypes[band - 1]).kind in "iu" and plain and not file.radius
        if crs is None and not on_plane:
            raise DataError(
                f"The raster {name} has no CRS, so its {grid.height * grid.width:,} pixels cannot "
                "be placed. Give it one, as with `rio edit-info --crs EPSG:4326`. If it and the "
                f'coordinates are on one plane, set crs = "{PLANE}".'
            )
        return cls(file, name, grid, whole)

    @classmethod
    def under(cls, source: object, coordinates: Coordinates) -> Self:
        """Open a raster that is to be read at some `coordinates`."""
        raster = cls.of(source, on_plane=coordinates.declared and coordinates.crs is None)
        coordinates.check_comparable(raster.grid.crs, f"the raster {raster.name}")
        return raster

    def read(self, window: Window) -> Floats:
        """Return a window's values, with NaN where there are no data or the raster ends."""
        values = np.full((window.height, window.width), np.nan)
        rows = max(window.row, 0), min(window.row + window.height, self.grid.height)
        columns = max(window.column, 0), min(window.column + window.width, self.grid.width)
        if rows[0] >= rows[1] or columns[0] >= columns[1]:
            return values
        with _opened(self.file, self.name) as dataset:
            band = self.file.band or 1
            stored = dataset.read(band, window=(rows, columns), masked=True)
            scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
        codes = [] if self.file.missing is None else listed_codes(self.file.missing)
        blank = np.ma.getmaskarray(stored) | ~np.isfinite(stored.data)
        for code in codes:
            blank |= stored.data == code
        inside = values[rows[0] - window.row :, columns[0] - window.column :]
        inside[: len(stored), : stored.shape[1]] = np.where(blank, np.nan, stored.data)
        return values * scale + offset

    def at(self, points: Floats, crs: str | None) -> tuple[Floats, Mask]:
        """Return the values at some points, and which of them were taken from a nearby pixel.

        A value is NaN if no pixel within `REACH` has one.
        """
        grid = self.grid
        pixels = np.floor(grid.positions_of(points, crs))[:, ::-1]
        size = np.array([grid.height, grid.width])
        near = np.flatnonzero(((pixels >= -REACH) & (pixels < size + REACH)).all(axis=1))
        values, borrowed = np.full(len(points), np.nan), np.zeros(len(points), bool)
        pixel = pixels[near].astype(np.intp)
        tile = pixel.clip(0, size - 1) // _TILE @ [math.ceil(grid.width / _TILE), 1]
        windows = grid.windows()
        for number in np.flatnonzero(np.bincount(tile)):
            own, window = tile == number, windows[number]
            around = window.widened(2 * REACH)
            found = self._averaged(around, window) if self.file.radius else self.read(around)
            within = pixel[own] - [around.row, around.column]
            values[near[own]], borrowed[near[own]] = _nearest(found, within)
        return values, borrowed

    def _averaged(self, around: Window, window: Window) -> Floats:
        """Return the means, over the pixels that have data, within the radius of each pixel."""
        assert self.file.radius is not None
        size = self.grid.pixel_size(window)
        margin = int(self.file.radius / size.min())
        if margin > _WIDEST_RADIUS:
            raise SpecError(
                f"The radius of {self.name} spans {margin:,} pixels, and the limit is "
                f"{_WIDEST_RADIUS}. It is in kilometres. Lower it, or use a coarser raster."
            )
        steps = np.arange(-margin, margin + 1)
        disc = np.hypot(size[0] * steps[:, None], size[1] * steps) <= self.file.radius
        values = self.read(around.widened(margin))
        total, count = (
            scipy.signal.fftconvolve(each, disc * 1.0, "valid")
            for each in (np.nan_to_num(values), ~np.isnan(values) * 1.0)
        )
        return total / np.where(count > 0.5, np.rint(count), np.nan)


def _nearest(values: Floats, pixels: Ints) -> tuple[Floats, Mask]:
    """Return the values at `pixels` or else the nearest within reach, and which are the nearest."""
    found = values[*pixels.T]
    blank = np.isnan(found)
    if blank.any() and not np.isnan(values).all():
        distance, nearest = scipy.ndimage.distance_transform_edt(
            np.isnan(values), return_indices=True
        )
        own = tuple(pixels[blank].T)
        found[blank] = np.where(distance[own] <= REACH, values[*nearest[:, *own]], np.nan)
    return found, blank & ~np.isnan(found)


def _band(file: File, count: int, name: str) -> int:
    if (file.band is None and count != 1) or (file.band or 1) > count:
        raise DataError(
            f"The raster {name} has {count} band(s). Name the one to read: in a spec, "
            '{ path = "...", band = 1 }, or in Python hbsae.File(path, band=1).'
        )
    return file.band or 1


@contextmanager
def _opened(file: File, name: str) -> Iterator[Any]:
    library = rasterio()
    try:
        with library.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            with without_warnings():
                dataset = library.open(Path(file))
            with dataset:
                yield dataset
    except library.errors.RasterioError as error:
        reason = str(error.__cause__ or error).rstrip(".")
        raise DataError(
            f"Cannot read {name} as a raster: {reason}. Check that the file is complete, or save "
            "it as a GeoTIFF."
        ) from None
