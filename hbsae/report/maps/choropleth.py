"""Choropleth maps."""

from functools import partial
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.errors import NotAvailable, check_choice, check_count
from hbsae.report.maps.layout import MapLayout, laid_out
from hbsae.report.maps.polygons import sides
from hbsae.report.plots import style
from hbsae.report.plots.style import Axes
from hbsae.results.flags import Flags
from hbsae.results.result import Result
from hbsae.tables.formats.table import Columns
from hbsae.tables.geography.boundaries import joined

COLUMNS = {
    "estimate": ("estimate", "viridis_r"),
    "direct": ("direct estimate", "viridis_r"),
    "sd": ("standard deviation", "Oranges"),
    "cv_pct": ("coefficient of variation", "Oranges"),
    "lower": ("lower limit", "viridis_r"),
    "upper": ("upper limit", "viridis_r"),
}
_SUPPRESSED = "too uncertain to publish"
_BLANK, _INK = "#dddddd", "#222222"
_LUMINANCE = np.array([0.299, 0.587, 0.114])  # of red, green and blue
_CROWD = 500  # areas, among which one is too small to show a coarse hatching
_WIDE = 1.5  # width over height, from which the colour bar goes below
_LETTERS_BELOW = 60  # as many as fit along a colour bar there
# Widths and heights in inches: of the map, of its title and keys, and of both together.
_LARGEST_MAP, _SMALLEST_FIGURE = np.array([7.5, 6.0]), (5.0, 3.0)
_AROUND_WIDE, _AROUND_TALL = (0.1, 1.1), (1.0, 0.6)


def choropleth(
    result: Result,
    boundaries: Any,
    indicator: str | None = None,
    *,
    column: str = "estimate",
    area: Columns | None = None,
    classes: int = 6,
    period: object = None,
    flags: Flags | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a map of the estimates or of their uncertainty. It needs the `maps` extra.

    It zooms to the areas that have estimates, projects degrees so that areas keep their size, and
    moves far-off polygons into framed insets, each at a scale of its own. Areas with the flag
    "suppress" are hatched. Areas that only the result or only the boundaries have are named in a
    warning.

    Parameters
    ----------
    result
        Any result with estimates.
    boundaries, area
        A GeoJSON file, a shapefile, a GeoPackage, a zip of those or a GeoDataFrame, and its id
        column. A `File` can name a layer or an encoding.
    indicator
        The first by default.
    column
        "estimate", "direct", "sd", "cv_pct", "lower" or "upper".
    classes
        How many colours, each for equally many areas. Direct estimates get the model's colours.
    period
        For a result with `time`: the period to map. By default the last one with data.
    flags
        A `Flags` with other limits.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> records = "data/mapping_generated_survey.csv"  # generated, as are the boundaries
    >>> direct = hbsae.Survey(records, area="district", welfare="income").direct(seed=1)
    >>> ax = hbsae.plot.choropleth(direct, "data/mapping_generated_districts.geojson")
    """
    from matplotlib import rc_context

    check_choice("column", column, COLUMNS)
    check_count("classes", classes, 2)
    table, k = style.rows_of(result, indicator, flags=flags)
    table, when = style.in_period(result, table, k, period)
    boundaries = joined(result.direct.areas, boundaries, area)
    values = np.append(table[column].to_numpy(float), np.nan)[boundaries.rows]
    if np.isnan(values).all():
        raise NotAvailable(f"The column {column} is blank for every area on the map.")
    estimated = np.append(table["estimate"].notna(), False)[boundaries.rows]
    layout = laid_out(boundaries, estimated | ~np.isnan(values))
    seen = layout.shapes.index
    meaning, colours = COLUMNS[column]
    # A model's flag says nothing of the direct estimate.
    flagged = table["flag"].eq("suppress") & (column != "direct" or result.method == "direct")
    suppressed = np.append(flagged, False)[boundaries.rows]
    breaks = class_breaks(values, classes)
    if column == "direct" and estimated.any():  # so that the two maps can be compared
        inner = class_breaks(table["estimate"].to_numpy(float)[boundaries.rows[estimated]], classes)
        breaks = np.array([min(breaks[0], inner[0]), *inner[1:-1], max(breaks[-1], inner[-1])])
    ax = _framed(ax, layout)
    scale = _scale(breaks, colours)
    with rc_context({"hatch.linewidth": 0.5}):  # thin enough to leave the colour readable
        _fill(ax, layout.shapes, values[seen], suppressed[seen], scale)
    _colour_bar(ax, scale, 100 if column == "cv_pct" else style.hundred_percent(result, k))
    name = style.label_of(result.direct.indicators[k])
    style.label(ax, style.titled(result, f"{name}: {meaning}{when}"))
    figure = ax.figure.figure  # the whole, if the axes are in a subfigure
    if engine := figure.get_layout_engine():
        engine.execute(figure)  # with a fixed aspect, one pass cuts off the title
    return ax


def class_breaks(values: Floats, classes: int) -> Floats:
    """Return the edges of at most so many classes, each with equally many known values."""
    breaks = np.unique(np.nanquantile(values, np.linspace(0, 1, classes + 1)))
    return (
        breaks if len(breaks) > 1 else breaks[0] + np.array([-0.01, 0.01]) * (abs(breaks[0]) or 1)
    )


def palette(colours: str, count: int) -> list[str]:
    """Return `count` colours of a matplotlib colour map, as "#rrggbb", without its extremes."""
    from matplotlib import colormaps, colors

    return [colors.to_hex(each) for each in colormaps[colours](np.linspace(0.08, 0.95, count))]


def _scale(breaks: Floats, colours: str) -> Any:
    from matplotlib import cm, colors

    classes = len(breaks) - 1
    norm = colors.BoundaryNorm(breaks, classes, clip=True)
    return cm.ScalarMappable(norm, colors.ListedColormap(palette(colours, classes)))


def _framed(ax: Axes | None, layout: MapLayout) -> Axes:
    """Return axes that show the view and its insets' frames. New ones have the view's shape."""
    from matplotlib.patches import Rectangle

    west, south, east, north = layout.view
    size = sides(layout.view)
    fitted = size / (size / _LARGEST_MAP).max()
    around = _AROUND_WIDE if size[0] > _WIDE * size[1] else _AROUND_TALL
    ax = style.axes(ax, tuple(np.maximum(fitted + around, _SMALLEST_FIGURE)))
    ax.set(xlim=(west, east), ylim=(south, north), aspect=1)
    ax.set_axis_off()
    for box in layout.insets:
        ax.add_patch(Rectangle(box[:2], *sides(box), fill=False, edgecolor=style.GREY, lw=0.6))
    return ax


def _fill(ax: Axes, shapes: Any, values: Floats, suppressed: Mask, scale: Any) -> None:
    from matplotlib.patches import Patch

    known = ~np.isnan(values)
    colours = scale.to_rgba(np.nan_to_num(values))
    keys = []
    outline = min(0.4, 3 / len(values) ** 0.5)
    draw = partial(_draw, ax, shapes, linewidth=outline)
    lines = shapes.geom_type.str.contains("Line").to_numpy(bool)
    draw(known & ~lines, color=colours[known & ~lines], edgecolor="#555555")
    for rows, dashes in ((known & lines & ~suppressed, "-"), (known & lines & suppressed, ":")):
        draw(rows, color=colours[rows], linewidth=2, linestyle=dashes)
    if (marked := suppressed & known).any():
        dark = colours[:, :3] @ _LUMINANCE < 0.5
        hatch = "/" * (6 if len(values) < _CROWD else 10)
        for rows, ink in ((marked & dark, "white"), (marked & ~dark, _INK)):
            draw(rows & ~lines, facecolor="none", edgecolor=ink, hatch=hatch)
        keys.append(Patch(label=_SUPPRESSED, facecolor="white", edgecolor=_INK, hatch=hatch))
    if not known.all():
        draw(~known, color=_BLANK, edgecolor=style.GREY)
        keys.append(Patch(label="no value", facecolor=_BLANK, edgecolor=style.GREY))
    if keys:
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0}
        ax.legend(handles=keys, frameon=False, fontsize="small", ncols=2, **below)


def _draw(ax: Axes, shapes: Any, rows: Mask, **look: Any) -> None:
    if rows.any():
        shapes[rows].plot(ax=ax, aspect=1, rasterized=True, **look)


def _colour_bar(ax: Axes, scale: Any, whole: float) -> None:
    """Add a colour bar where it takes least from the map. `whole` is 100%, or NaN for amounts."""
    breaks = scale.norm.boundaries
    figure = ax.get_figure()
    shown, sign = (breaks, "") if np.isnan(whole) else (100 * breaks / whole, "%")
    decimals = int(np.clip(1 - np.floor(np.log10(np.diff(shown).min() * 3)), 0, 8))
    labels = [f"{each:,.{decimals}f}{sign}" for each in shown]
    wide = np.ptp(ax.get_xlim()) > _WIDE * np.ptp(ax.get_ylim())
    if wide and len(labels) * (max(map(len, labels)) + 1) <= _LETTERS_BELOW:
        # Only a computed layout makes room for the legend by itself.
        pad = 0.02 if figure.get_layout_engine() else 0.1
        bar = figure.colorbar(scale, ax=ax, location="bottom", shrink=0.7, aspect=35, pad=pad)
    else:
        bar = figure.colorbar(scale, ax=ax, shrink=0.7, pad=0.02)
    bar.set_ticks(breaks, labels=labels, fontsize="small")
