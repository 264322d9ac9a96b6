import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import hbsae
from hbsae.results.rank_intervals import from_differences


def covered(ranks, truth):
    """In all areas, and in the four at each end."""
    inside = pd.Series(stats.rankdata(-truth)).between(ranks["lower"], ranks["upper"])
    return inside.mean(), inside[~ranks["rank"].between(5, len(truth) - 4)].mean()


@pytest.mark.parametrize(("gap", "expected"), [(1.8, [[1, 1], [2, 2]]), (2.15, [[1, 2], [1, 2]])])
def test_two_areas_are_told_apart_as_by_a_z_test(gap, expected):
    estimate, normal = np.array([0, gap]), stats.norm.ppf((np.arange(500) + 0.5) / 500)
    draws = estimate + np.outer(normal, [3, 4])  # a shared error, which leaves 1 in the difference
    assert_array_equal(from_differences(estimate, draws, np.ones(2, bool), 0.95), expected)


def test_row_order_units_and_unknown_errors():
    rng, known = np.random.default_rng(1), np.ones(30, bool)
    estimate = rng.normal(0, 8, 30)
    draws = rng.normal(estimate, rng.uniform(0.5, 2, 30), (200, 30))
    bounds = from_differences(estimate, draws, known, 0.9)
    other = from_differences(1e30 * estimate[::-1], 1e30 * draws[:, ::-1], known, 0.9)
    assert_array_equal(other[:, ::-1], bounds)
    # One more area, of unknown error, could lie above or below any other.
    more = np.append(estimate, 0), np.pad(draws, [(0, 0), (0, 1)]), np.append(known, False)
    assert_array_equal(from_differences(*more, 0.9)[:, :30], bounds + np.array([[0], [1]]))


@pytest.mark.parametrize("spread", [0.5, 10])
def test_direct_ranks_cover_at_both_ends(spread):
    rng, area, found = np.random.default_rng(1), np.repeat(np.arange(30), 25), []
    for seed in range(8):
        truth = rng.normal(50, spread, 30)
        table = pd.DataFrame({"area": area, "y": rng.normal(truth[area], 5)})
        survey = hbsae.Survey(table, area="area", welfare="y", replicates=100)
        direct = survey.direct(seed=seed, workers=1)
        found.append(covered(ranks := direct.ranks(), truth))
    assert np.mean(found, axis=0).min() >= 0.95
    assert (ranks["upper"] - ranks["lower"]).mean() < 12 or spread < 1
    assert_array_equal(direct.ranks(ascending=True)["lower"], 31 - ranks["upper"])
    assert_array_equal(direct.aggregate("area").ranks()["lower"], ranks["lower"])


def test_the_eblups_ranks_cover_at_both_ends():
    rng, found = np.random.default_rng(1), []
    for _ in range(20):
        truth = rng.normal(10, 1.5, 40)
        table = pd.DataFrame({"area": range(40), "v": 1.0, "y": rng.normal(truth)})
        fit = hbsae.FayHerriot("y ~ 1", table, area="area", variance="v").fit(method="eb")
        found.append(covered(fit.ranks(), truth))
    assert np.mean(found, axis=0).min() >= 0.93
