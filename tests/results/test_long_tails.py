"""Means and sds that a few draws would decide. All data are generated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from hbsae.census.generating.posterior import plausible_largest
from hbsae.results.long_tails import LongTails
from tests.support import generated_census, milk_eblup, nested_error


def test_only_long_tails_get_stand_ins():
    direct = milk_eblup().direct
    z = np.random.default_rng(1).standard_normal((40_000, 43, 1))
    draws = 100 + z
    draws[:, 0] = np.exp(0.5 * z[:, 0])
    draws[:10, 1] += 200  # which leaves the mean nearly as it was
    draws[:, 2] = np.exp(3 * z[:, 2])
    tails = LongTails.of(direct, draws)
    assert np.flatnonzero(np.isfinite(tails.sd)).tolist() == [1, 2]
    assert np.flatnonzero(tails.without_mean).tolist() == [2]
    assert_allclose(tails.sd[1:3, 0], [1, np.sinh(3 * 1.96) / 1.96], rtol=0.1)
    assert tails.median[2, 0] == pytest.approx(1, rel=0.05)
    doubt, note = tails.warnings(direct)
    assert doubt.areas == (str(direct.areas.labels[2]),)
    assert f"({direct.areas.labels[1]})" in note


def test_a_forecast_of_counts_lies_within_its_interval():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": np.repeat(range(24), 3), "year": [1, 2, 3] * 24, "e": 20.0})
    table["cases"] = np.where(
        table["year"] < 3, rng.poisson(20 * rng.lognormal(0, 0.4, 72)), np.nan
    )
    options = {"area": ["id", "year"], "time": "year", "exposure": "e"}
    fit = hbsae.Poisson("cases ~ 1", table, **options).fit(seed=1)
    rows = fit.estimates()
    assert fit.draws.mean(axis=0).max() > 3 * rows["estimate"].max()
    assert rows["estimate"].between(rows["lower"], rows["upper"]).all()
    assert (rows["constrained"].isna() == (table["year"] == 3)).all()
    assert (fit.aggregate(weights="e").estimates().eval("sd < upper - lower")).all()


def test_negative_constrained_counts_are_named():
    x = np.random.default_rng(1).normal(size=30)
    table = pd.DataFrame({"id": range(30), "x": x, "e": 15.0, "cases": [1, 1] + [0] * 28})
    fit = hbsae.Poisson("cases ~ x", table, area="id", exposure="e").fit(seed=1)
    negative = (fit.estimates()["constrained"] < 0).sum()
    assert any(
        f"are negative, which no count can be, in {negative} areas" in w for w in fit.warnings
    )


def test_the_largest_plausible_value_follows_the_next_largest():
    assert plausible_largest(np.array([1.0, 8, 9, 7, 6, 10])) == 10
    assert plausible_largest(np.array([1.0, 8, 9, 7, 6, 1000])) == 18


def test_one_wild_income_leaves_the_other_areas_sds():
    census, sample = generated_census()
    wild = sample.assign(y=sample["y"].mask(sample["y"] == sample["y"].max(), 500 * sample["y"]))
    model = nested_error(wild, errors="mixture", area_scales=True)
    table = model.fit(seed=1).predict(hbsae.Population(census, area="area"), workers=1).estimates()
    assert (3.92 * table["sd"] / (table["upper"] - table["lower"])).median() < 1.15
    assert (table["flag"] == "suppress").mean() < 0.3
