"""Ranks, exceedance probabilities and differences, from draws (draw, area, indicator).

An area whose draws do not vary has an unknown uncertainty, not none, unless it was fully
enumerated. Its statements are blank.
"""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import scipy

from hbsae.arrays import Floats, Mask, blocks
from hbsae.errors import DataError, SpecError, check_between, counted
from hbsae.results.layout import Estimates, long_table, tails
from hbsae.results.rank_intervals import from_differences
from hbsae.tables.areas import Areas
from hbsae.tables.direct_table import DirectTable

MAX_DIFFERENCES = 200_000


def uncertain(direct: DirectTable, values: Estimates) -> Mask:
    """Where the draws say how uncertain a value is."""
    return (values.sd > 0) | direct.known


def ranks(
    direct: DirectTable,
    values: Estimates,
    draws: Floats,
    level: float,
    ascending: bool,
    *,
    shrunk: bool,
) -> pd.DataFrame:
    """The ranks of draws give an interval only around estimates that a model has `shrunk`.

    Direct estimates are already more spread out than the true values, and their replicates more so.
    """
    columns = np.full((4, *values.estimate.shape), np.nan)
    sign = 1 if ascending else -1
    for k, estimate in enumerate(values.estimate.T):
        rows = np.flatnonzero(~np.isnan(estimate))
        ranked = np.empty((len(draws), len(rows)), np.float32)
        for part in blocks(len(draws), len(rows)):
            drawn = draws[part, rows, k]
            drawn = np.where(np.isnan(drawn), estimate[rows], drawn)
            ranked[part] = scipy.stats.rankdata(sign * drawn, axis=1)
        if shrunk:
            lower, upper = np.quantile(ranked, tails(level), axis=0)
        else:
            known = uncertain(direct, values)[rows, k]
            lower, upper = from_differences(
                sign * estimate[rows], sign * draws[:, rows, k], known, level
            )
        own = scipy.stats.rankdata(sign * estimate[rows], method="min")
        columns[:, rows, k] = own, ranked.mean(axis=0, dtype=float), np.floor(lower), np.ceil(upper)
    columns[1:, ~uncertain(direct, values)] = np.nan
    named = dict(zip(("rank", "mean_rank", "lower", "upper"), columns, strict=True))
    table = long_table(direct.areas, direct.indicators, estimate=values.estimate, **named)
    return table.astype(dict.fromkeys(("rank", "lower", "upper"), "Int64"))


def thresholds(direct: DirectTable, value: float | Mapping[str, float]) -> dict[int, float]:
    """By position of the indicator."""
    given = dict.fromkeys(direct.indicators, value) if isinstance(value, numbers.Real) else value
    if not isinstance(given, Mapping) or not given:
        raise SpecError("The value to exceed must be a number, or one for each of some indicators.")
    found = dict(zip(direct.positions(list(given)), given.values(), strict=True))
    for k, number in found.items():
        name, whole = direct.indicators[k], direct.whole[k]
        bounds = (-1e300, np.inf) if np.isnan(whole) else (0, whole)
        check_between(f"The value for '{name}' to exceed", number, *bounds)
    return {k: float(number) for k, number in found.items()}  # type: ignore[arg-type]


def exceedance(
    direct: DirectTable, values: Estimates, draws: Floats, value: float | Mapping[str, float]
) -> pd.DataFrame:
    limits = thresholds(direct, value)
    k, limit = list(limits), np.array(list(limits.values()))
    probability = np.where(uncertain(direct, values)[:, k], _above(draws[..., k] - limit), np.nan)
    columns = {"estimate": values.estimate[:, k], "value": limit, "probability": probability}
    return long_table(direct.areas, direct.only(k).indicators, **columns)


def _above(draws: Floats) -> Floats:
    return (draws > 0).mean(axis=0)


def chosen_areas(direct: DirectTable, areas: Sequence[object] | None) -> list[int]:
    rows = list(range(len(direct.areas)))
    if areas is not None:
        if isinstance(areas, str) or not np.iterable(areas) or len(areas) < 2:
            raise SpecError("areas must list at least two areas.")
        ours, asked = (Areas.named(list(map(str, ids))) for ids in (direct.areas.labels, areas))
        position = ours.find(asked.keys)
        if (position < 0).any():
            raise DataError(
                f"The result lacks {counted(asked.labels[position < 0])}."
                + ours.mismatch(asked, position, "the result")
            )
        rows = list(dict.fromkeys(position.tolist()))
    count = len(rows) * (len(rows) - 1) // 2 * len(direct.indicators)
    if not 0 < count <= MAX_DIFFERENCES:
        raise SpecError(
            f"That makes {count:,} differences, and there must be between 1 and "
            f"{MAX_DIFFERENCES:,}. List the areas to compare in `areas`."
        )
    return rows


def differences(
    direct: DirectTable, values: Estimates, draws: Floats, rows: list[int], level: float
) -> pd.DataFrame:
    first, second = (np.array(rows)[side] for side in np.triu_indices(len(rows), 1))
    estimate = values.estimate[first] - values.estimate[second]
    columns = np.empty((4, *estimate.shape))
    for part in blocks(len(first), draws[:, 0].size):
        gap = draws[:, first[part]] - draws[:, second[part]]
        each = Estimates.around(estimate[part], gap, level)
        columns[:, part] = each.sd, each.lower, each.upper, _above(gap)
    columns[:, ~(uncertain(direct, values)[first] & uncertain(direct, values)[second])] = np.nan
    labels, count = direct.areas.labels, len(direct.indicators)
    named = zip(("sd", "lower", "upper", "probability"), columns, strict=True)
    return pd.DataFrame(
        {
            "area": np.repeat(labels[first], count),
            "other": np.repeat(labels[second], count),
            "indicator": list(direct.indicators) * len(first),
            "difference": estimate.ravel(),
            **{name: column.ravel() for name, column in named},
        }
    )
