"""The plots of a page, as images that need no other file."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from hbsae.errors import NotAvailable, cause
from hbsae.report.maps.choropleth import choropleth
from hbsae.report.maps.pixel_plot import pixels
from hbsae.report.plots import checks, components, estimates, style
from hbsae.report.plots.trends import trends
from hbsae.results.flags import Flags
from hbsae.results.result import Result
from hbsae.results.typology import AreaComparison
from hbsae.tables.geography.boundaries import Boundaries

MOST_INDICATORS = 8
_TRENDS = "Of many areas, a low, a middle and a high one are shown. Bands are intervals."
_MARGINS = {"left": 0.135, "right": 0.97, "bottom": 0.21, "top": 0.93}
_LARGE, _MAP = (9.0, 6.0), (6.4, 5.2)
_NO_METADATA = {"Date": None, "Creator": None}


@dataclass(frozen=True)
class Picture:
    source: str | None  # None if drawing it failed, which the caption then says
    caption: str
    tall: bool


def pictures(
    plots: dict[str, Callable[..., Any]], size: tuple[float, float] | None = None
) -> list[Picture]:
    """Draw plots, given by caption. Those that the result lacks are left out, and none raises.

    Plots with a `size` get a computed layout, which takes three times as long as fixed margins.
    """
    import matplotlib.style
    from matplotlib.figure import Figure

    found = []
    # Text stays text, so that the browser finds letters that matplotlib's own font lacks.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "hbsae"}
    with (
        matplotlib.style.context(["default", settings]),
        warnings.catch_warnings(action="ignore"),
    ):  # of missing letters, and the result's own, shown apart
        for caption, plot in plots.items():
            figure = Figure(size or style.SIZE, layout="constrained" if size else None)
            image = io.BytesIO()
            try:
                plot(ax=figure.subplots(gridspec_kw=None if size else _MARGINS))
                figure.savefig(image, format="svg", dpi=150, metadata=_NO_METADATA)
            except NotAvailable:
                continue
            except Exception as error:  # no picture is worth the rest of the page
                found.append(Picture(None, _failure(plot, error), tall=False))
                continue
            source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
            found.append(Picture(source, caption, figure.get_figheight() > 1.5 * style.SIZE[1]))
    return found


def _failure(plot: Callable[..., Any], error: Exception) -> str:
    function = plot.func if isinstance(plot, partial) else plot
    what = "A map" if function in (choropleth, pixels) else f"The plot '{function.__name__}'"
    return f"{what} could not be drawn ({cause(error)}). The estimates are not affected."


def of_estimates(
    result: Result, name: str, level: float, flags: Flags, period: object
) -> list[Picture]:
    ranked = partial(estimates.ranked, result, name, level=level, period=period)
    size = estimates.ranked_size(max(map(len, result.direct.areas.periods.members)))
    over_time = partial(trends, result, name, level=level)
    others: dict[str, Callable[..., Any]] = {
        "Precision against sample size.": partial(estimates.cv, result, name, flags=flags),
        "Interval widths against sample size.": partial(
            estimates.interval_width, result, name, level=level
        ),
        "Look for a bend or an offset. A slope somewhat above 1 comes from shrinkage.": partial(
            estimates.direct_vs_model, result, name
        ),
        "How far the model moved each area.": partial(estimates.shrinkage, result, name),
    }
    caption = "Where intervals overlap widely, the order of the areas is uncertain."
    first = pictures({_TRENDS: over_time}, style.SIZE) if result.direct.areas.time else []
    return first + pictures({caption: ranked}, size) + pictures(others)


def of_maps(
    result: Result, name: str, boundaries: Boundaries, flags: Flags, period: object
) -> tuple[list[Picture], list[Picture]]:
    """Return the estimates' map, which is large, and that of their uncertainty."""
    signed = result.direct.signed[result.direct.indicators.index(name)]
    draw = partial(choropleth, result, boundaries, name, period=period, flags=flags)
    uncertainty = partial(draw, column="sd" if signed else "cv_pct")
    return (
        pictures({"Each colour holds equally many areas.": draw}, _LARGE),
        pictures({"Darker areas are less certain.": uncertainty}, style.SIZE),
    )


def of_pixels(result: Result, name: str, boundaries: Boundaries | None) -> list[Picture]:
    """Return the maps of a raster's pixels, or none if the result has no such thing."""
    draw = partial(pixels, result, boundaries, name)
    plots: dict[str, Callable[..., Any]] = {
        "The model's estimate for each pixel. Those without people are blank.": draw,
        "Darker pixels are less certain. One pixel is far less certain than its area.": partial(
            draw, column="sd"
        ),
    }
    return pictures(plots, _MAP)


def of_checks(result: Result) -> list[Picture]:
    plots: dict[str, Callable[..., Any]] = {
        "The quantity that mixes worst. The chains should overlap.": checks.trace,
        "Its autocorrelation, which should die out.": checks.autocorrelation,
        "Points should lie on both sides of the line.": checks.predictive_check,
        "Area residuals should follow the line.": checks.residuals,
        "So should unit residuals.": partial(checks.residuals, level="unit"),
        "One factor suits items that have one eigenvalue above 1.": components.scree,
    }
    return pictures({caption: partial(plot, result) for caption, plot in plots.items()})


def of_groups(comparison: AreaComparison) -> list[Picture]:
    plots: dict[str, Callable[..., Any]] = {
        "The variance that each component explains.": components.scree,
        "Ward's groups, refined by k-means.": components.clusters,
    }
    return pictures({caption: partial(plot, comparison) for caption, plot in plots.items()})


def of_comparison(table: pd.DataFrame) -> list[Picture]:
    def distances(ax: style.Axes) -> None:
        ranked = table.dropna(subset="elpd_diff").sort_values("elpd_diff")
        if len(ranked) < 2:
            raise NotAvailable
        ax = style.axes(ax)
        rows = range(len(ranked))
        ax.errorbar(
            ranked["elpd_diff"], rows, xerr=2 * ranked["elpd_diff_se"], fmt="o", c=style.BLUE
        )
        ax.axvline(0, color=style.GREY, lw=1)
        ax.set_yticks(rows, list(map(style.shown, ranked["model"])), parse_math=False)
        ax.set_ylim(-0.5, len(ranked) - 0.5)
        style.label(ax, "Leave-one-area-out", "Difference in elpd, with two standard errors")

    size = style.SIZE[0], 1.3 + 0.4 * len(table)
    return pictures({"Further right predicts better.": distances}, size)
