"""Plots of the estimates, and of what a model changed."""

from contextlib import suppress

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints
from hbsae.errors import NotAvailable
from hbsae.fits.area_result import AreaResult
from hbsae.report.plots import style
from hbsae.report.plots.style import BLUE, GREY, ORANGE, Axes
from hbsae.results.flags import Flags, resolve_flags
from hbsae.results.layout import direct_estimates
from hbsae.results.result import Result

_CROWD = 500  # areas, whose lines can no longer be told apart
_LONGEST_NAME = 48  # letters, beyond which names would crowd out the plot
_LONG_TAIL = 100  # the ratio of an interval's ends, beyond which its lower part cannot be read


def ranked_size(areas: int) -> tuple[float, float]:
    """Return a figure size that is tall enough for every name, if the names are shown."""
    if areas > style.MOST_NAMED:
        return style.SIZE
    return style.SIZE[0], max(style.SIZE[1], 1.3 + 0.15 * areas)


def ranked(
    result: Result,
    indicator: str | None = None,
    *,
    level: float = 0.95,
    period: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot every area's estimate and interval, highest at the top. Up to 60 areas are named.

    Draws from a prior are shown with the direct estimates, which their intervals should hold.

    Parameters
    ----------
    result
        Any result with estimates.
    indicator
        The first by default.
    level
        The level of the intervals.
    period
        For a result with `time`: the period to show. By default the last one with data.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(method="eb")
    >>> ax = hbsae.plot.ranked(fit, level=0.9)
    """
    from matplotlib.colors import to_rgb

    table, k = style.rows_of(result, indicator, level)
    name = style.label_of(table["indicator"][0])
    table, when = style.in_period(result, table, k, period)
    table = table.dropna(subset="estimate").sort_values("estimate", ascending=False, kind="stable")
    ax = style.axes(ax, ranked_size(len(table)))
    rank = np.arange(1, len(table) + 1)
    marks = style.marks(len(table))
    lines = {"lw": 1.4 if len(table) <= 200 else 0.5, "rasterized": marks["rasterized"]}
    unsampled = "prior" if result.method == "prior" else "no sample used"
    kinds = ((True, BLUE, "o", "sampled"), (False, ORANGE, "s", unsampled))
    for sampled, colour, marker, meaning in kinds:
        rows = (table["in_sample"] == sampled).to_numpy()
        if rows.any():
            own = table[rows]
            pale = 1 - 0.45 * (1 - np.array(to_rgb(colour)))  # opaque, so that it never adds up
            ax.hlines(rank[rows], own["lower"], own["upper"], [pale], **lines)
            points = marks | {"alpha": 1, "zorder": 3}
            ax.scatter(
                own["estimate"], rank[rows], c=colour, marker=marker, label=meaning, **points
            )
    margin = max(0.8, 0.01 * len(table))
    ax.set_ylim(len(table) + margin, 1 - margin)
    if named := len(table) <= style.MOST_NAMED:
        titles = [style.shown(each, _LONGEST_NAME) for each in table["area"]]
        ax.set_yticks(rank, titles, parse_math=False, fontsize=8)
    else:
        ax.yaxis.set_major_formatter("{x:,.0f}")
    style.percent_ticks(result, k, ax.xaxis)
    if result.method == "prior":
        _against_prior(ax, table, rank, rate=not np.isnan(style.hundred_percent(result, k)))
    ax.grid(axis="x", color="#e6e6e6")
    ax.set_axisbelow(True)
    if not table["in_sample"].all():
        style.legend(ax)
    title = style.titled(result, f"Estimates with {100 * level:g}% intervals{when}")
    return style.label(ax, title, name, "" if named else "Rank of the area")


def _against_prior(ax: Axes, table: pd.DataFrame, rank: Ints, *, rate: bool) -> None:
    """Add the direct estimates, on a log scale if the prior's long tail would hide them."""
    marks = style.marks(len(table)) | {"zorder": 4}
    ax.scatter(table["direct"], rank, c=BLUE, marker="^", label="direct", **marks)
    positive = table[["lower", "direct"]].min(axis=None) > 0
    if positive and not rate and table["upper"].max() > _LONG_TAIL * table["lower"].median():
        ax.set_xscale("log")


def _paired(result: Result, indicator: str | None) -> tuple[pd.DataFrame, int]:
    table, k = style.rows_of(result, indicator)
    table = table.dropna(subset=["direct", "estimate"])
    if result.method == "direct" or table.empty:
        raise NotAvailable("This plot needs both a model's estimates and direct ones.")
    return table, k


def direct_vs_model(
    result: Result, indicator: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot direct against model estimates, with the bias regression. Shrinkage makes it steep.

    Parameters
    ----------
    result
        Any result with estimates.
    indicator
        The first by default.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(method="eb")
    >>> ax = hbsae.plot.direct_vs_model(fit)
    """
    table, k = _paired(result, indicator)
    name = table["indicator"].iloc[0]
    fit = result.goodness_of_fit().set_index("indicator").loc[name]  # which may refuse, so first
    ax = style.axes(ax)
    x, y = table[["estimate", "direct"]].to_numpy().T
    ax.scatter(x, y, c=BLUE, **style.marks(len(x)))
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, ends, color=GREY, lw=1, label="equal")
    if not np.isnan(fit["slope"]):
        line = fit["intercept"] + fit["slope"] * ends
        ax.plot(ends, line, "--", color=ORANGE, label=f"regression, slope {fit['slope']:.2f}")
    furthest = np.argsort(-np.abs(y - x))[:3]
    titles = style.area_titles(result)[table.index[furthest]]
    style.name_points(ax, x[furthest], y[furthest], titles.tolist())
    style.percent_ticks(result, k, ax.xaxis, ax.yaxis)
    style.legend(ax)
    title = style.titled(result, f"{style.label_of(name)}: direct against model")
    return style.label(ax, title, "Model estimate", "Direct estimate")


def shrinkage(result: Result, indicator: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a line for each area, from its direct estimate through the model's to the regression's.

    Parameters
    ----------
    result
        Any result with estimates.
    indicator
        The first by default.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(method="eb")
    >>> ax = hbsae.plot.shrinkage(fit)
    """
    from matplotlib.collections import LineCollection

    table, k = _paired(result, indicator)
    ax = style.axes(ax)
    stages = {"Direct": table["direct"], "Model": table["estimate"]}
    if isinstance(result, AreaResult):
        with suppress(NotAvailable):
            label = "Without own data" if result.hierarchy.dependent else "Regression alone"
            stages[label] = result.synthetic[0][table.index, k]
    heights = np.column_stack(list(stages.values()))
    paths = np.stack(np.broadcast_arrays(np.arange(len(stages)), heights), axis=-1)
    crowd = len(table) / len(result.direct.areas.periods)  # or many periods' lines would vanish
    faint = {"alpha": min(0.8, 12 / crowd**0.75), "rasterized": len(table) > _CROWD}
    ax.add_collection(LineCollection(list(paths), colors=BLUE, linewidths=0.9, **faint))
    ax.scatter(*paths.reshape(-1, 2).T, c=BLUE, **style.marks(len(table)))
    if len(table) > _CROWD:
        _percentiles(ax, heights)
    ax.set_xticks(range(len(stages)), list(stages))
    ax.margins(x=0.12)
    style.percent_ticks(result, k, ax.yaxis)
    name = style.label_of(table["indicator"].iloc[0])
    return style.label(ax, style.titled(result, "Shrinkage"), y=name)


def _percentiles(ax: Axes, heights: Floats) -> None:
    """Draw percentiles of (area, stage), which show the spread narrowing where lines blur."""
    for shares, line, meaning in (
        ([50], "-", "median"),
        ([10, 90], "--", "middle 80% of areas"),
        ([1, 99], ":", "middle 98%"),
    ):
        first, *_ = ax.plot(np.nanpercentile(heights, shares, axis=0).T, line, c="black", lw=1.2)
        first.set_label(meaning)
    style.legend(ax)


def cv(
    result: Result,
    indicator: str | None = None,
    *,
    flags: Flags | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the model's and the direct CVs against sample size, with the flags' limits.

    Parameters
    ----------
    result
        Any result with estimates.
    indicator
        The first by default.
    flags
        A `Flags` with other limits.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(method="eb")
    >>> ax = hbsae.plot.cv(fit)
    """
    table, k = style.rows_of(result, indicator)
    if result.direct.signed[k]:
        raise NotAvailable(f"'{table['indicator'][0]}' can be negative, so it has no CV.")
    direct = direct_estimates(result.direct, 0.95).cv_pct[:, k]
    flags = resolve_flags(flags)
    ax = _against_size(
        result, table, table["cv_pct"], direct, "Coefficient of variation (CV), %", ax
    )
    for limit, line, name in ((flags.caution, ":", "caution"), (flags.suppress, "--", "suppress")):
        ax.axhline(limit, color=GREY, ls=line, lw=1, label=f"{name} above {limit:g}%")
    if ax.dataLim.ymax > 200:  # an estimate near zero would flatten all the rest
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    else:
        ax.set_ylim(bottom=0)
    style.legend(ax, 4)
    return ax


def interval_width(
    result: Result, indicator: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot the widths of the model's and the direct intervals against sample size.

    Parameters
    ----------
    result
        Any result with estimates.
    indicator
        The first by default.
    level
        The level of the intervals.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(method="eb")
    >>> ax = hbsae.plot.interval_width(fit)
    """
    table, k = style.rows_of(result, indicator, level)
    direct = direct_estimates(result.direct, level)
    width = table["upper"] - table["lower"]
    direct_width = (direct.upper - direct.lower)[:, k]
    what = f"Width of the {100 * level:g}% interval"
    ax = _against_size(result, table, width, direct_width, what, ax)
    ax.set_ylim(bottom=0)
    style.percent_ticks(result, k, ax.yaxis)
    style.legend(ax)
    return ax


def _against_size(
    result: Result,
    table: pd.DataFrame,
    model: pd.Series,
    direct: Floats,
    what: str,
    ax: Axes | None,
) -> Axes:
    from matplotlib import ticker

    if model.isna().all():
        raise NotAvailable("These estimates have no uncertainty to plot.")
    ax = style.axes(ax)
    size = table["n"].to_numpy(float, na_value=np.nan)
    meaning = "Sample size"
    if not (size > 0).any():
        size = table["direct_sd"].rank(ascending=False, method="first").fillna(0).to_numpy()
        meaning = "Areas, from the least precise direct estimate"
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        ax.xaxis.set_major_formatter("{x:,.0f}")
    elif np.nanmax(size) > 10 * max(1, np.nanmin(size[size > 0])):
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        steps = (1, 2, 5) if np.nanmax(size) < 300 * np.nanmin(size[size > 0]) else (1,)
        ticks = [0, *(step * 10**power for power in range(9) for step in steps)]
        ax.xaxis.set_major_locator(ticker.FixedLocator(ticks))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    marks = style.marks(len(table))
    ax.scatter(
        size, np.where(direct > 0, direct, np.nan), c=ORANGE, marker="^", label="direct", **marks
    )
    if result.method != "direct":
        ax.scatter(size, model, c=BLUE, label="model", **marks)
    title = style.titled(result, style.label_of(table["indicator"][0]))
    return style.label(ax, title, meaning, what)
