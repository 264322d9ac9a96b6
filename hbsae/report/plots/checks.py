"""Plots that check the chains and the model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.errors import NotAvailable, SpecError, check_choice, check_count, listing, suggestion
from hbsae.estimators.nested_error.residuals import normal_quantiles
from hbsae.fits.area_result import AreaResult
from hbsae.fits.prediction import Prediction
from hbsae.fits.unit_fit import UnitFit
from hbsae.report.plots import style
from hbsae.report.plots.style import BLUE, GREY, Axes
from hbsae.results.base import BaseResult
from hbsae.results.result import Derived, Result
from hbsae.samplers.statistics import autocovariance
from hbsae.tables.ids.areas import id_key

_MOST_POINTS = 1000
# Other quantities, such as those of a user's own model, keep their names.
_QUANTITIES = {
    "theta": "True value",
    "beta": "Coefficient",
    "effect": "Area effect",
    "area_sd": "Standard deviation between areas",
    "unit_sd": "Standard deviation within areas",
}
_ENDINGS = {"sd": "standard deviation", "corr": "correlation"}


def fitted(result: BaseResult, *, chains: bool = False) -> Any:
    """Return the model's own fit, behind any prediction or adjustment."""
    while isinstance(result, Derived):
        result = result.source
    fit = result.fit if isinstance(result, Prediction) else result
    if not isinstance(fit, AreaResult | UnitFit) or (chains and fit.method != "hb"):
        method = ", by method hb" if chains else ""
        raise NotAvailable(f"This plot needs a fitted model{method}.")
    return fit


def _area_titles(result: BaseResult, ids: Iterable[object]) -> list[str]:
    """Return what to call some of the fit's areas.

    A prediction may know names that its fit does not, and an aggregate has other areas.
    """
    while isinstance(result, Derived):
        result = result.source
    titles = {}
    if isinstance(result, Result):
        keys = map(id_key, result.direct.areas.labels)
        titles = dict(zip(keys, style.area_titles(result), strict=True))
    return [titles.get(id_key(each), str(each)) for each in ids]


def _in_words(result: BaseResult, row: pd.Series) -> str:
    """Name in words the quantity in a row of the table of diagnostics."""
    owner, _, ending = (quantity := row["quantity"]).rpartition("_")
    if owner and ending in _ENDINGS:
        quantity = f"{owner.replace('_', ' ').capitalize()} {_ENDINGS[ending]}"
    areas = _area_titles(result, row[["area"]].dropna())
    which = listing([*areas, *map(style.label_of, row[["term", "indicator"]].dropna())])
    quantity = _QUANTITIES.get(row["quantity"], quantity)
    return f"{quantity}: {which}" if which else str(quantity)


def _chain(result: BaseResult, **wanted: object) -> tuple[Floats, str, pd.Series]:
    """Return the draws, name and diagnostics of the matching quantity with the smallest ESS."""
    fit = fitted(result, chains=True)
    table = fit.diagnostics.table
    for column, value in wanted.items():
        if value is not None:
            known = table[column].dropna().map(id_key)
            if not (known == id_key(value)).any():
                hint = suggestion(str(value), known.unique().tolist()) if len(known) else ""
                raise SpecError(f"There are no draws for the {column} '{value}'. {hint}".strip())
            table = table.loc[known.index[known == id_key(value)]]
    position = table["ess_bulk"].fillna(0).idxmin()
    row = table.loc[position]
    return fit.posterior.trace(position), _in_words(result, row), row


def trace(
    result: BaseResult,
    quantity: str | None = None,
    *,
    area: object = None,
    indicator: str | None = None,
    term: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the chains of the row of `diagnostics.table` that mixes worst, of those that match.

    Parameters
    ----------
    result
        A fit, or a result that comes from one.
    quantity, area, indicator, term
        Labels in `diagnostics.table` that a row must match.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(seed=1)
    >>> ax = hbsae.plot.trace(fit, "area_sd")
    """
    draws, name, row = _chain(result, quantity=quantity, area=area, indicator=indicator, term=term)
    ax = style.axes(ax)
    step = -(-draws.shape[1] // (2 * _MOST_POINTS))
    for c, chain in enumerate(draws):
        colour = style.COLOURS[c % len(style.COLOURS)]
        kept = np.arange(0, len(chain), step)
        look = {"color": colour, "lw": 0.5, "alpha": 0.7, "rasterized": True}
        ax.plot(kept, chain[kept], label=f"chain {c + 1}", **look)
    if row["quantity"] == "theta" and isinstance(fit := fitted(result), AreaResult):
        style.percent_ticks(fit, fit.direct.indicators.index(row["indicator"]), ax.yaxis)
    style.legend(ax)
    title = f"Trace: R-hat {row['rhat']:.3f}, effective sample size {row['ess_bulk']:,.0f}"
    return style.label(ax, style.titled(result, title), "Draw", name)


def autocorrelation(
    result: BaseResult,
    quantity: str | None = None,
    *,
    area: object = None,
    indicator: str | None = None,
    term: str | None = None,
    lags: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """Plot the autocorrelation of the same draws as `trace`, averaged over the chains.

    Parameters
    ----------
    result
        A fit, or a result that comes from one.
    quantity, area, indicator, term
        Labels in `diagnostics.table` that a row must match.
    lags
        How many to show.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(seed=1)
    >>> ax = hbsae.plot.autocorrelation(fit, "theta", area=7)
    """
    check_count("lags", lags, 1)
    draws, name, _ = _chain(result, quantity=quantity, area=area, indicator=indicator, term=term)
    ax = style.axes(ax)
    covariance = autocovariance((draws - draws.mean(axis=1, keepdims=True))[None], lags + 1)[0]
    ax.bar(np.arange(len(covariance)), covariance / (covariance[0] or 1), color=BLUE, width=0.7)
    ax.axhline(0, color=GREY, lw=0.8)
    return style.label(ax, style.titled(result, name), "Lag", "Autocorrelation")


def predictive_check(result: BaseResult, *, ax: Axes | None = None) -> Axes:
    """Plot each draw's discrepancy for the data and a replicate. p is the share above the line.

    Parameters
    ----------
    result
        A fit, or a result that comes from one.
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(seed=1)
    >>> ax = hbsae.plot.predictive_check(fit)
    """
    fit = fitted(result, chains=True)
    ax = style.axes(ax)
    pairs = fit.require_criteria("A predictive check").discrepancies
    observed, replicated = pairs[:, :: -(-pairs.shape[1] // _MOST_POINTS)]
    ax.scatter(observed, replicated, c=BLUE, **style.marks(len(observed)))
    ends = [pairs.min(), pairs.max()]
    ax.plot(ends, ends, color=GREY, lw=1)
    title = style.titled(result, f"Posterior predictive check: p = {fit.ppp().overall:.2f}")
    return style.label(ax, title, "Discrepancy of the data", "Discrepancy of a replicate")


def residuals(
    result: BaseResult, indicator: str | None = None, *, level: str = "area", ax: Axes | None = None
) -> Axes:
    """Draw a normal Q-Q plot of standardised residuals, by "area" or, at unit level, by "unit".

    Parameters
    ----------
    result
        A fit, or a result that comes from one.
    indicator
        The first by default.
    level
        "area" or "unit".
    ax
        The matplotlib axes to draw on, which are returned. By default new ones.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(method="eb")
    >>> ax = hbsae.plot.residuals(fit)
    """
    check_choice("level", level, ("area", "unit"))
    fit = fitted(result)
    if level == "unit" and not isinstance(fit, UnitFit):
        raise NotAvailable("Only a unit-level model has unit residuals.")
    table = fit.residuals() if level == "area" else fit.residuals("unit")
    names = table["indicator"].unique().tolist()
    check_choice("indicator", name := names[0] if indicator is None else indicator, names)
    table = table[table["indicator"] == name].dropna(subset="residual")
    if table.empty:
        raise NotAvailable("This fit has no such residuals.")
    ax = style.axes(ax)
    y = table["residual"].to_numpy(float)
    x = normal_quantiles(y)
    # Of a large survey, points that would fall on each other are drawn once.
    distinct = np.unique(np.round(x, 3), return_index=True)[1] if len(y) > 5000 else slice(None)
    ax.scatter(x[distinct], y[distinct], c=BLUE, **style.marks(len(y)))
    ax.plot([x.min(), x.max()], [x.min(), x.max()], color=GREY, lw=1)
    if level == "area":
        far = [i for i in np.argsort(-np.abs(y))[:4] if abs(y[i]) > 2]
        style.name_points(ax, x[far], y[far], _area_titles(result, table["area"].iloc[far]))
    title = style.titled(result, f"{style.label_of(name)}: {level} residuals")
    return style.label(ax, title, "Normal quantile", "Standardised residual")
