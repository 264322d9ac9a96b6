"""The errors of direct estimates, and of what is derived from them. All data are generated."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import hbsae

REPLICATES = 1000
# The relative Monte Carlo error of the sd of that many normal replicates.
SD_ERROR = np.sqrt(1 / (2 * REPLICATES))


def test_successive_difference_replicates_match_their_formula():
    """Fay and Train's (1995) replicate factors, for which the two agree exactly."""
    rng, rows, weight = np.random.default_rng(1), 32, 50
    y = rng.lognormal(size=rows)
    signs = linalg.hadamard(rows) * rng.choice([-1, 1], (rows, 1))
    factors = 1 + 2**-1.5 * (signs - np.roll(signs, 1, axis=0))
    table = pd.DataFrame(weight * factors).add_prefix("rw")
    survey = hbsae.Survey(
        table.assign(area="all", y=y, w=weight, people=rows * weight),
        area="area",
        welfare="y",
        weights="w",
        domain_sizes="people",
        replicate_weights="rw*",
        replicate_method="sdr",
    )
    expected = np.sum((y - np.roll(y, 1)) ** 2) / (2 * rows**2)
    assert survey.direct(workers=1).estimates()["sd"][0] ** 2 == pytest.approx(expected)


def simple_random_sample(area_gap):
    rng = np.random.default_rng(1)
    area = rng.integers(0, 4, 400)
    return pd.DataFrame({"area": area, "y": 20 + area_gap * area + rng.normal(size=len(area))})


def direct(table, indicators=None):
    survey = hbsae.Survey(table, area="area", welfare="y", replicates=REPLICATES)
    return survey.direct(indicators, seed=1, workers=1)


def test_an_aggregate_carries_the_error_of_the_areas_shares():
    """With the areas' shares taken as known, its sd would be under a third as large."""
    table = simple_random_sample(area_gap=3)
    nation = direct(table).aggregate().estimates()
    assert nation["sd"][0] == pytest.approx(stats.sem(table["y"]), rel=4 * SD_ERROR)


def test_close_targets_of_nested_rates_keep_their_own_errors():
    """Drawn independently they would often cross, and the higher one would be pushed up."""
    lines = {"low": {"kind": "headcount", "line": 19.5}, "high": {"kind": "headcount", "line": 20}}
    targets = {"low": 0.39, "low_se": 0.04, "high": 0.4, "high_se": 0.04}
    nation = direct(simple_random_sample(area_gap=0), lines).benchmark(targets).aggregate()
    above = nation.exceedance({"high": targets["high"]})["probability"][0]
    assert above == pytest.approx(0.5, abs=4 * np.sqrt(0.25 / REPLICATES))
    assert nation.estimates()["sd"].to_numpy() == pytest.approx(0.04, rel=4 * SD_ERROR)
