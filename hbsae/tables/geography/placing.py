"""Placing points and pixels in the areas of a map."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, Mask, ratio, sums
from hbsae.errors import DataError, SpecError, import_extra, listing
from hbsae.tables.formats.file import File, how_to_set
from hbsae.tables.formats.table import Table
from hbsae.tables.geography.layers import Contents, contents_of, layers_in
from hbsae.tables.geography.longitudes import FULL_CIRCLE, in_degrees, unwrapped
from hbsae.tables.geography.points import (
    DEGREES,
    Coordinates,
    central_longitude,
    is_geographic,
    transformed,
    transformed_near,
)
from hbsae.tables.geography.rasters import Grid, Window, rasterio, without_warnings
from hbsae.tables.ids.categories import group_rows

MapSource: TypeAlias = pd.DataFrame | str | os.PathLike[str]  # a GeoDataFrame, or a file

NO_COORDINATES = "`boundaries` places each row by its `coordinates`. Name those two columns."
SHAPE = "(shape)"  # the column of each row's position among the boundaries
NEAR = 0.01  # of the map's diagonal: a point so far outside it is placed in the nearest area
_LONGEST_EDGE = 0.005  # of that diagonal, so that a straight border bends under a projection
_SLIVER = 1e-9  # of a pixel
_SEAM = 1e-7  # degrees


def _shapely() -> Any:
    return import_extra("shapely", "maps", "`boundaries`")


class Placed(NamedTuple):
    shape: Ints  # of each point, or −1
    nearest: Mask  # the points that lie just outside their shape


@dataclass(frozen=True, eq=False)
class AreaShapes:
    """Polygons with their attributes, in the order of their area ids."""

    table: Table
    ids: tuple[str, ...]
    shapes: Any
    crs: str | None
    in_degrees: bool

    @classmethod
    def of(cls, source: Any, area: Sequence[str]) -> Self:
        """Read `boundaries`, which have one or more of the `area` columns."""
        table, shapes, _ = _contents(source, area)
        ids = tuple(name for name in area if name in table) or (table.spelling(area[0]),)
        shapely = _shapely()
        if shapes is None or not (shapely.area(shapes.to_numpy()) > 0).any():
            raise DataError(f"There are no polygons in {table.name}. Is it the right file?")
        degrees = in_degrees(shapes)
        # A GeoJSON file claims degrees by saying nothing.
        unknown = shapes.crs is None or (shapes.crs.is_geographic and not degrees)
        plain = shapes.to_numpy()
        if degrees:
            plain = unwrapped(plain, np.ones(len(plain), bool))
        order = np.argsort(group_rows(table, ids)[0], kind="stable")
        table = table.with_frame(table.frame.iloc[order].reset_index(drop=True))
        valid = shapely.make_valid(plain[order], method="structure", keep_collapsed=False)
        return cls(table, ids, valid, None if unknown else shapes.crs.to_wkt(), degrees)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tree"}

    @cached_property
    def _tree(self) -> Any:
        return _shapely().STRtree(self.shapes)

    @property
    def _bounds(self) -> Floats:
        """The corners (low or high, x or y)."""
        return _shapely().total_bounds(self.shapes).reshape(2, 2)

    @property
    def _diagonal(self) -> float:
        return float(np.linalg.norm(np.diff(self._bounds, axis=0)))

    def labels(self, shapes: Ints | Mask) -> list[Any]:
        """Return the ids of the areas that some shapes belong to."""
        codes, areas = group_rows(self.table, self.ids)
        return areas.labels[np.unique(codes[shapes])].tolist()

    def column(self, name: str, shape: Ints) -> Any:
        """Return an attribute of each row's shape. Texts are held once, as categories."""
        column = self.table.column(name)
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy()[shape]
        return pd.Categorical(column).take(shape)

    def warnings(self, crs: str | None, source: str) -> list[str]:
        if self.crs is not None or crs is None:
            return []
        return [f"There is no usable CRS in {self.table.name}, so that of {source} is taken."]

    def placed(self, points: Floats, crs: str | None) -> Placed:
        """Find each point's shape. One on a border goes to the first of the areas."""
        shapely = _shapely()
        longitude = float(self._bounds[:, 0].mean()) if self.in_degrees else None
        points = transformed_near(points, crs, self.crs, longitude)
        geometries, none = shapely.points(points), len(self.shapes)
        # Shapes as the query are prepared, which is far quicker where they are intricate.
        within, row = shapely.STRtree(geometries).query(self.shapes, predicate="intersects")
        np.minimum.at(shape := np.full(len(points), none), row, within)
        outside = np.flatnonzero(shape == none)
        row, nearest = self._tree.query_nearest(geometries[outside], NEAR * self._diagonal)
        np.minimum.at(shape, outside[row], nearest)
        moved = np.isin(np.arange(len(points)), outside[row])
        return Placed(np.where(shape == none, -1, shape), moved)

    def outside(self, points: Floats, coordinates: Coordinates, subject: str, advice: str) -> str:
        """Say that the `subject`, of which these are `points`, lies outside every area."""
        if (self.placed(points[:, ::-1], coordinates.crs).shape >= 0).mean() > 0.5:
            advice = f"They would lie inside if {coordinates.named} were swapped."
        return f"The points of {subject} lie outside every area of {self.table.name}. {advice}"

    def nearest_note(self, subject: str) -> str:
        return (
            f"The points of {subject} lie just outside the areas of {self.table.name}, by under "
            f"{NEAR:.0%} of the map's diagonal. Each is placed in the nearest."
        )

    def on_grid(self, grid: Grid) -> "ShapesOnGrid":
        shapely, shapes = _shapely(), self.shapes
        if self.crs is not None and grid.crs is not None and self.crs != grid.crs:
            shapes = shapely.segmentize(shapes, _LONGEST_EDGE * self._diagonal)
            shapes = _projected(_in_crs(shapes, self.crs, DEGREES), grid.crs)
        owner = np.flatnonzero(np.isfinite(shapely.bounds(shapes)).all(axis=1))
        shapes, turns = shapes[owner], [0.0]
        if grid.in_degrees:
            shapes = unwrapped(shapes, np.ones(len(shapes), bool))
            turns += [-FULL_CIRCLE, FULL_CIRCLE]
        copies = [
            shapely.transform(shapes, lambda xy, turn=turn: grid.positions(xy + [turn, 0]))  # noqa: RUF005
            for turn in turns
        ]
        valid = shapely.make_valid(np.concatenate(copies), method="structure", keep_collapsed=False)
        return ShapesOnGrid(valid, np.tile(owner, len(turns)), shapely.bounds(valid))


@dataclass(frozen=True, eq=False)
class ShapesOnGrid:
    """Shapes in a grid's own units, which are columns and rows."""

    shapes: Any
    owner: Ints  # which of the `AreaShapes` each is a copy of
    bounds: Floats

    def shares(self, window: Window, wanted: Mask) -> tuple[Ints, Ints, Floats]:
        """Return pairs of a `wanted` pixel and a shape, with the share of it that the shape covers.

        Pixels are numbered row by row within the window.
        """
        found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0)), *self._each(window, wanted)]
        pixel, shape, share = map(np.concatenate, zip(*found, strict=True))
        return pixel, shape, share

    def _each(self, window: Window, wanted: Mask) -> Iterator[tuple[Ints, Ints, Floats]]:
        shapely, corner = _shapely(), np.array([window.column, window.row])
        first = np.maximum(np.floor(self.bounds[:, :2]), corner)
        end = np.minimum(np.ceil(self.bounds[:, 2:]), corner + wanted.shape[::-1])
        for j in np.flatnonzero((first < end).all(axis=1)):
            low, high = first[j].astype(int), end[j].astype(int)
            (left, top), (right, bottom) = low - corner, high - corner
            # The margin keeps the cut itself clear of the window's pixels.
            piece = shapely.intersection(self.shapes[j], shapely.box(*(low - 2), *(high + 2)))
            share = _coverage(piece, low, wanted[top:bottom, left:right])
            rows, columns = np.nonzero(share > _SLIVER)
            pixel = (top + rows) * window.width + left + columns
            yield pixel, np.full(len(pixel), self.owner[j]), share[rows, columns]

    def beyond(self, grid: Grid, count: int) -> Floats:
        """Return the share of each of so many shapes that lies outside the grid."""
        shapely = _shapely()
        inside = shapely.intersection(self.shapes, shapely.box(0, 0, grid.width, grid.height))
        copies = np.bincount(self.owner)[self.owner]
        whole = sums(self.owner, shapely.area(self.shapes) / copies, count)
        return 1 - np.nan_to_num(ratio(sums(self.owner, shapely.area(inside), count), whole))


def _in_crs(shapes: Any, source: str, target: str) -> Any:
    return _shapely().transform(shapes, lambda points: transformed(points, source, target))


def _projected(shapes: Any, crs: str) -> Any:
    """Project shapes from degrees. One that crosses the projection's seam is cut there first."""
    shapely = _shapely()
    if is_geographic(crs):
        return _in_crs(shapes, DEGREES, crs)
    shapes = unwrapped(shapes, np.ones(len(shapes), bool))
    west, _, east, _ = shapely.bounds(shapes).T
    opposite = central_longitude(crs) + FULL_CIRCLE / 2
    seam = opposite + FULL_CIRCLE * np.round(((west + east) / 2 - opposite) / FULL_CIRCLE)
    cut = (west <= seam) & (seam <= east)
    strip = shapely.box(seam[cut] - _SEAM, -91, seam[cut] + _SEAM, 91)
    shapes = shapes.copy()
    shapes[cut] = shapely.difference(shapely.make_valid(shapes[cut]), strip)
    return _in_crs(shapes, DEGREES, crs)


def _coverage(piece: Any, corner: Ints, wanted: Mask) -> Floats:
    """Return the share of each wanted pixel that lies in a shape. Only its border cuts any."""
    from rasterio.features import rasterize

    shapely = _shapely()
    parts = shapely.get_parts(piece)
    polygons = parts[shapely.area(parts) > 0]
    if not (len(polygons) and wanted.any()):
        return np.zeros(wanted.shape)
    piece = shapely.multipolygons(shapely.get_parts(polygons))
    grid = {"out_shape": wanted.shape, "transform": rasterio().Affine.translation(*corner + 0.0)}
    with without_warnings():
        share = rasterize([piece], dtype="uint8", **grid) * 1.0
        on_border = rasterize([piece.boundary], all_touched=True, **grid)
    rows, columns = np.nonzero(on_border * wanted)
    x, y = columns + corner[0], rows + corner[1]
    share[rows, columns] = shapely.area(
        shapely.intersection(shapely.box(x, y, x + 1, y + 1), piece)
    )
    return share * wanted


def _contents(source: Any, area: Sequence[str]) -> Contents:
    geopandas = import_extra("geopandas", "maps", "`boundaries`")
    if isinstance(source, geopandas.GeoDataFrame):
        return contents_of(source, "the boundaries")
    if not isinstance(source, str | os.PathLike):
        raise SpecError(
            "boundaries must be the path of a GeoJSON file, a shapefile or a GeoPackage, or a "
            "GeoDataFrame."
        )
    with layers_in(source if isinstance(source, File) else File(source)) as layers:
        likely = [each for each in layers if each.polygons] or layers
        if len(likely) > 1:
            tables = [each.read(shapes=False).table for each in likely]
            pairs = zip(likely, tables, strict=True)
            likely = [each for each, table in pairs if any(name in table for name in area)]
        if len(likely) != 1:
            raise DataError(
                f"Cannot tell which layer of '{os.fspath(source)}' holds the areas of "
                f"{listing(area)}: it has {listing(each.name for each in layers)}. Name one: "
                f"{how_to_set('layer', layers[0].name).replace('file =', 'boundaries =')}."
            )
        return likely[0].read()
