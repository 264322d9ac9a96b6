"""The error that all areas share, on generated data with a model that is biased."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.results.common_error import CommonError, Gap
from tests.support import generated_census, nested_error

POOR = {"poor": {"kind": "headcount", "line": 13}, "mean": {"kind": "mean"}}


def areas(unit=1.0):
    """Areas with precise estimates, and fewer, higher ones whose estimates are rough."""
    rng = np.random.default_rng(1)
    rough = np.arange(400) < 100
    table = pd.DataFrame({"area": range(400), "people": 1})
    table["se"] = unit * np.where(rough, 4.0, 1.0)
    return table.assign(y=rng.normal(unit * rng.normal(20 + 1.2 * rough, 1), table["se"]))


def area_fit(table, common_error):
    model = hbsae.FayHerriot("y ~ 1", table, area="area", se="se", common_error=common_error)
    return model.fit(seed=1)


@cache
def prediction(common_error):
    """The poor are sampled a little more often, and the model ignores that."""
    rng = np.random.default_rng(1)
    area = np.repeat(np.arange(200), 150)
    income = rng.lognormal(3 + rng.normal(0, 0.15, 200)[area], 0.5)
    everyone = pd.DataFrame({"area": area, "income": income, "weight": 8 * income**0.15})
    everyone["zone"] = area % 2
    records = everyone[rng.random(len(everyone)) < 1 / everyone["weight"]]
    survey = hbsae.Survey(records, area="area", welfare="income", weights="weight", replicates=100)
    model = hbsae.NestedError("income ~ 1", survey, transform="log", common_error=common_error)
    census = hbsae.Population(everyone, area="area", groups="zone")
    result = model.fit(seed=1).predict(census, POOR, simulations=300, workers=1)
    return result, survey.direct(POOR, seed=1).national().set_index("indicator")


def test_the_errors_posterior_is_that_of_a_normal_mean():
    gap = Gap(np.array([3.0, np.nan]), np.array([1.0, np.nan]), np.full((2, 2), np.nan))
    error = CommonError.of(gap, typical_sd=np.array([4.0, 1.0]))  # so the prior's variance is 4
    assert_allclose([error.mean, error.sd], [[2.4, 0], [np.sqrt(0.8), 0]])
    shifts = error.shifts(20_000, lambda shift: 7 + 2 * shift, np.random.default_rng(1))[:, 0]
    assert_allclose([shifts.mean(axis=0), shifts.std(axis=0)], [[1.2, 0], [0.447, 0]], atol=0.01)


def test_an_area_models_nation_comes_near_the_surveys():
    table = areas()
    fits = [area_fit(table, each) for each in (False, True)]
    plain, own = (fit.aggregate(weights="people").estimates().iloc[0] for fit in fits)
    assert abs(own["estimate"] - own["direct"]) < 0.3 * abs(plain["estimate"] - plain["direct"])
    assert plain["sd"] < 0.6 * own["direct_sd"]
    assert own["sd"] == pytest.approx(own["direct_sd"], rel=0.15)
    assert (fits[1].estimates()["sd"] / fits[0].estimates()["sd"]).max() < 1.06


def test_units_change_nothing_and_the_error_is_saved(tmp_path):
    one, other = area_fit(areas(), True), area_fit(areas(1000), True)
    errors = [fit.summary()["common_errors"]["y"] for fit in (one, other)]
    assert errors[1] == pytest.approx({name: 1000 * x for name, x in errors[0].items()}, rel=0.03)
    one.save(tmp_path / "fit.nc")
    assert_frame_equal(hbsae.load(tmp_path / "fit.nc").estimates(), one.estimates())
    assert "Common error of y" in one.text()


def test_a_predictions_nation_and_groups_move_toward_the_survey():
    (plain, survey), (own, _) = prediction(False), prediction(True)
    before, after = (each.aggregate().estimates().set_index("indicator") for each in (plain, own))
    gaps = [(each["estimate"] - survey["estimate"]).abs() for each in (before, after)]
    assert (gaps[1] < 0.5 * gaps[0]).all()
    assert (after["sd"] > 1.05 * before["sd"]).any()
    zones = own.by("zone").estimates().groupby("indicator")["estimate"].mean()
    assert_allclose(zones[after.index], after["estimate"], rtol=0.01)  # odds are not linear
    assert own.estimates().query("indicator == 'poor'")["lower"].min() >= 0


def test_auto_asks_for_it_and_other_methods_refuse_it():
    options = {"area": "area", "se": "se", "unit": "amount"}
    assert hbsae.auto("y ~ 1", areas(), **options).chosen["common_error"] is True
    with pytest.raises(hbsae.SpecError, match="common_error"):
        hbsae.FayHerriot("y ~ 1", areas(), common_error=True, **options).fit(method="eb")


def test_observed_units_keep_their_values():
    census, sample = generated_census(size=30, n=12)
    sample = pd.concat([sample.query("area != 0"), census.query("area == 0").iloc[1:].assign(w=1)])
    rest = hbsae.Population(census.drop(sample.index), area="area", excludes_sample=True)
    plain, own = (
        nested_error(sample, common_error=each).fit(seed=1).predict(rest, workers=1).estimates()
        for each in (False, True)
    )
    assert own["sd"][0] == pytest.approx(plain["sd"][0], rel=0.02)
