"""Eurostat's poverty and inequality measures. A `line` has one value, or one for each group."""

import sys

import numpy as np

from hbsae.arrays import Floats, ratio
from hbsae.indicators.distribution import Distribution

_HIGH_HALF = int(sys.byteorder == "little")  # of a double, seen as two singles


def shortfall(values: Floats, line: Floats, power: int) -> Floats:
    """Return ((line − y) / line)^power for those strictly below the line, and 0 for the others."""
    if power == 0:
        return (values < line).astype(values.dtype)
    gap = ratio(np.maximum(line - values, 0), line)
    return gap if power == 1 else gap**power


def median_gap(income: Distribution, line: Floats) -> Floats:
    """Return (line − the median income of the poor) / line, or NaN where no one is poor."""
    poor = ratio(income.total((income.values < income.by_unit(line)).astype(float)), income.size)
    return np.where(poor > 0, ratio(line - income.quantile(np.nan_to_num(poor) / 2), line), np.nan)


def gini(income: Distribution) -> Floats:
    """Return Σ_i Σ_j w_i w_j |y_i − y_j| ÷ (2 Σw Σwy), from one pass over the sorted values."""
    if income.values.dtype == np.float32 and not income.even:
        return _gini_in_single_precision(income)
    spread = income.groups.ordered.total(income.contrasts * income.ascending)
    mean = ratio(income.total(income.values), income.size)
    # Equal incomes give zero up to rounding; make it exact.
    return ratio(np.where(np.abs(spread) < 1e-11 * np.abs(mean), 0, spread), mean)


def _gini_in_single_precision(income: Distribution) -> Floats:
    """Return the same for a census's generated values, without finding their order.

    A value and its weight fill one double between them, which sorts as the value does.
    """
    groups, pairs = income.groups.ordered, np.empty((len(income.values), 2), np.float32)
    pairs[:, _HIGH_HALF], pairs[:, 1 - _HIGH_HALF] = income.values, income.weights
    pairs = income.groups.sorted_within(pairs.view(float)[:, 0])[:, None].view(np.float32)
    weights = pairs[:, 1 - _HIGH_HALF].astype(float)
    amounts, running = weights * pairs[:, _HIGH_HALF], weights.cumsum()
    ends = np.where(groups.bounds > 0, running[groups.bounds - 1], 0)
    total = groups.total(amounts)
    spread = groups.total(amounts * (2 * running - weights)) - (ends[1:] + ends[:-1]) * total
    coefficient = ratio(spread, np.diff(ends) * total)
    return np.where(np.abs(coefficient) < 1e-7, 0, coefficient)


def quintile_share(income: Distribution) -> Floats:
    """Return the total income above the top quintile, over that at or below the bottom one."""
    low, high = (income.by_unit(income.quantile(p)) for p in (0.2, 0.8))
    values = income.values
    return ratio(income.total(values * (values > high)), income.total(values * (values <= low)))
