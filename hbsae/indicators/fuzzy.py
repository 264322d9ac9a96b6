"""Fuzzy poverty: the Integrated Fuzzy and Relative approach of Betti and colleagues (2006)."""

import numpy as np
import scipy

from hbsae.arrays import Floats, ratio
from hbsae.indicators.distribution import Distribution

_ALPHA_RANGE = 1, 1e4


def _shares_above(whole: Distribution) -> Floats:
    """1 − F and 1 − L: the shares of people, and of the total, with strictly higher values."""
    if "above" not in whole.memo:
        shares = whole.sorted_shares
        above = np.zeros((2, len(shares) + 1))
        for row, terms in zip(above, (shares, shares * whole.order.ascending), strict=True):
            row[:-1] = terms[::-1].cumsum()[::-1]
        np.maximum(above[0], 0, out=above[0])  # a replicate's negative weight can come last
        whole.memo["above"] = ratio(above, above[:, :1]).take(whole.order.first_higher, axis=1)
    return whole.memo["above"]


def _degrees(whole: Distribution, alpha: float) -> Floats:
    people, total = _shares_above(whole)
    return people ** (alpha - 1) * total


def membership(values: Distribution, alpha: float) -> Floats:
    """Each unit's degree of poverty (1 − F)^(α−1) (1 − L), ranked in the whole population."""
    whole = values.nation
    if alpha not in whole.memo:
        whole.memo[alpha] = _degrees(whole, alpha)
    return whole.memo[alpha]


def solve_alpha(values: Distribution, headcount: float) -> float:
    """The α at which the national mean membership equals `headcount`; NaN if there is none."""
    whole = values.nation

    def excess(log_alpha: float) -> float:
        return float(whole.mean(_degrees(whole, np.exp(log_alpha)))[0] - headcount)

    key = ("alpha", headcount)
    if key not in whole.memo:
        low, high = np.log(_ALPHA_RANGE)
        solvable = headcount > 0 and excess(low) > 0 > excess(high)
        whole.memo[key] = np.exp(
            [scipy.optimize.brentq(excess, low, high, xtol=1e-13) if solvable else np.nan]
        )
    return float(whole.memo[key][0])


def deprivation_score(dimensions: list[Floats]) -> Floats:
    """1 for the least deprived, 0 for the most: items are rescaled to [0, 1], then averaged within
    and across dimensions. Each dimension is (unit, item), with higher values more deprived.
    """
    means = []
    for items in dimensions:
        low, high = np.nanmin(items, axis=0), np.nanmax(items, axis=0)
        means.append(((items - low) / (high - low)).mean(axis=1))
    # Equal scores must tie exactly, whichever items they came from.
    return np.round(1 - np.mean(means, axis=0), 12)
