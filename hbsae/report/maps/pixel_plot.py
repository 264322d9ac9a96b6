"""Maps of a gridded population's pixels."""

import math
from typing import Any

import numpy as np

from hbsae.arrays import Floats, ratio, sums
from hbsae.errors import NotAvailable, check_choice, import_extra
from hbsae.report.maps.choropleth import COLUMNS
from hbsae.report.plots import style
from hbsae.report.plots.style import Axes
from hbsae.results.pixel_map import PixelMap, required
from hbsae.results.result import Derived, Result
from hbsae.tables.formats.table import Columns
from hbsae.tables.geography.boundaries import joined
from hbsae.tables.geography.placing import AreaShapes
from hbsae.tables.geography.rasters import Grid, Window

_MOST_PIXELS = 900  # along a side of the picture; more are averaged in square blocks
_TAIL = 0.01  # of the pixels at each end, which share the scale's last colour
_LARGEST_MAP, _AROUND = np.array([6.5, 5.5]), (1.3, 0.6)  # inches


def pixels(
    result: Result,
    boundaries: Any = None,
    indicator: str | None = None,
    *,
    column: str = "estimate",
    area: Columns | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the estimates of a raster's pixels, or their uncertainty. Empty pixels are blank.

    Parameters
    ----------
    result
        A prediction for a population that is a raster.
    boundaries, area
        Any borders to draw over the pixels, as in `choropleth`.
    indicator
        By default the first that has pixels.
    column
        "estimate" or "sd".
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> # Generated data, which `hbsae example without_census` writes.
    >>> districts = "data/grid_generated_districts.geojson"
    >>> place = {"coordinates": ["lon", "lat"], "crs": "EPSG:4326"}
    >>> survey = hbsae.Survey(
    ...     "data/grid_generated_clusters.csv",
    ...     area="district", psu="cluster", trials="children", boundaries=districts, **place
    ... )
    >>> people = hbsae.Population(
    ...     "data/grid_generated_children.tif", area="district", boundaries=districts
    ... )
    >>> fit = hbsae.LogisticMixed("stunted ~ 1", survey, **place).fit(seed=1)
    >>> ax = hbsae.plot.pixels(fit.predict(people), districts, column="sd")
    """
    check_choice("column", column, ("estimate", "sd"))
    source = result
    while isinstance(source, Derived):
        source = source.source
    found = required(getattr(source, "pixel_map", None))
    name = found.indicators[0] if indicator is None else indicator
    (k,) = source.direct.positions([name])
    if name not in found.indicators:
        raise NotAvailable(f"'{name}' has no pixels: only means and measures with a fixed line do.")
    values = getattr(found, column)[found.indicators.index(name)]
    image, (left, right, bottom, top) = _image(found, values)
    grid = found.grid
    height, width = grid.pixel_size(Window(0, 0, grid.height, grid.width))
    size = np.array([(right - left) * width, (bottom - top) * height])
    ax = style.axes(ax, tuple(np.maximum(size / (size / _LARGEST_MAP).max() + _AROUND, 3.5)))
    meaning, colours = COLUMNS[column]
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    look = {"cmap": colours, "vmin": low, "vmax": high, "interpolation": "nearest"}
    drawn = ax.imshow(image, extent=(left, right, bottom, top), aspect=height / width, **look)
    if boundaries is not None:
        _draw_borders(ax, joined(source.direct.areas, boundaries, area).original, grid)
    north_is_first = grid.affine[4] < 0
    ax.set(xlim=(left, right), ylim=(bottom, top) if north_is_first else (top, bottom))
    ax.set_axis_off()
    bar = ax.get_figure().colorbar(drawn, ax=ax, shrink=0.7, pad=0.02, extend="both")
    style.percent_ticks(source, k, bar.ax.yaxis)
    adjusted = "" if source is result else ", before any adjustment"
    title = f"{style.label_of(name)}: {meaning} by pixel{adjusted}"
    return style.label(ax, style.titled(result, title))


def _image(found: PixelMap, values: Floats) -> tuple[Floats, tuple[int, int, int, int]]:
    """Return the picture, and its left, right, bottom and top edges among the grid's."""
    row, column = np.divmod(found.pixel, found.grid.width)
    top, left = int(row.min()), int(column.min())
    step = math.ceil((max(np.ptp(row), np.ptp(column)) + 1) / _MOST_PIXELS)
    row, column = (row - top) // step, (column - left) // step
    height, width = int(row.max()) + 1, int(column.max()) + 1
    block, count = row * width + column, height * width
    image = ratio(sums(block, values, count), np.bincount(block, minlength=count) * 1.0)
    return image.reshape(height, width), (left, left + step * width, top + step * height, top)


def _draw_borders(ax: Axes, shapes: Any, grid: Grid) -> None:
    from matplotlib.collections import LineCollection

    geopandas, shapely = (import_extra(name, "maps", "A map") for name in ("geopandas", "shapely"))
    frame = geopandas.GeoDataFrame({"area": range(len(shapes))}, geometry=shapes.array)
    on_grid = AreaShapes.of(frame, ["area"]).on_grid(grid).shapes
    lines = map(shapely.get_coordinates, shapely.get_parts(shapely.boundary(on_grid)))
    width = min(0.6, 5 / len(shapes) ** 0.5)
    ax.add_collection(LineCollection(list(lines), colors="#333333", lw=width, rasterized=True))
