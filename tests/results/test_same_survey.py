"""Benchmarking to the survey's own figures, on generated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.results.same_survey import rounding_step
from tests.support import DATA

BY = {"by": "g", "weights": "people"}


def generated(seed=1, areas=60):
    rng = np.random.default_rng(seed)
    people, truth = rng.lognormal(0, 0.8, areas), rng.normal(20, 1.3, areas)
    table = pd.DataFrame({"area": range(areas), "people": people, "truth": truth})
    table = table.assign(g=table["area"] // 5, v=1.5 / np.sqrt(people))
    return table.assign(y=rng.normal(truth, np.sqrt(table["v"])))


def eblup(table):
    return hbsae.FayHerriot("y ~ 1", table, area="area", variance="v").fit(method="eb")


def figures(table, column="y"):
    """The groups' means, and the standard errors of the survey's."""
    share = table["people"] / table.groupby("g")["people"].transform("sum")
    terms = pd.DataFrame({"y": share * table[column], "y_se": share**2 * table["v"]})
    return terms.groupby(table["g"]).sum().assign(y_se=lambda t: t["y_se"] ** 0.5).reset_index()


def is_own(result):
    return all(result.summary()["options"]["benchmark"]["same_survey"].values())


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_every_variance_gains_its_squared_adjustment(method):
    fit = eblup(table := generated())
    adjusted = fit.benchmark(figures(table), method=method, **BY)
    for verb, column, rtol in [
        (lambda r: r.estimates(), "estimate", 1e-12),
        (lambda r: r.aggregate(**BY).estimates(), "estimate", 0.04),
        (lambda r: r.aggregate(weights="people").estimates(), "estimate", 0.04),
        (lambda r: r.differences(range(12)), "difference", 0.04),
    ]:
        before, after = verb(fit), verb(adjusted)
        assert_allclose(after["sd"], np.hypot(before["sd"], after[column] - before[column]), rtol)
    assert_allclose(adjusted.aggregate("g").estimates()["estimate"], figures(table)["y"])


def test_intervals_cover_in_the_largest_areas_and_in_groups():
    covered = []
    for seed in range(20):
        table = generated(seed, 150)
        adjusted = eblup(table).benchmark(figures(table)[["g", "y"]], **BY)
        areas, groups = adjusted.estimates(), adjusted.aggregate("g").estimates()
        inside = table["truth"].between(areas["lower"], areas["upper"])
        in_groups = figures(table, "truth")["y"].between(groups["lower"], groups["upper"])
        covered.append([inside[table.groupby("g")["people"].idxmax()].mean(), in_groups.mean()])
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.03)


def test_which_targets_are_taken_as_the_surveys_own():
    fit = eblup(table := generated())
    own, true = figures(table), figures(table, "truth")
    reweighted = table["people"] * np.random.default_rng(2).lognormal(0, 0.15, len(table))
    for targets, expected in [
        (own[["g", "y"]].round(1), True),
        (figures(table.assign(people=reweighted))[["g", "y"]], True),
        (true, True),  # as precise as the survey, so it may be another estimator on the same sample
        (true[["g", "y"]], False),
        (true.assign(y_se=true["y_se"] / 5), False),
        (own.assign(y=own["y"] + 3 * own["y_se"]), False),
    ]:
        adjusted = fit.benchmark(targets, **BY)
        assert is_own(adjusted) == expected
        assert any("the same survey" in note for note in adjusted.warnings) == expected
        assert ("the same survey's" if expected else "independent of") in adjusted.text()
        stated = fit.benchmark(targets, same_survey=not expected, **BY)
        assert is_own(stated) != expected
        assert not any("same_survey" in note for note in stated.warnings)
    with pytest.raises(hbsae.SpecError, match="true or false"):
        fit.benchmark(own, same_survey="yes", **BY)


def test_unsampled_areas_do_not_hide_the_surveys_figures():
    table = generated().assign(y=lambda t: t["y"].where(t["area"] % 5 > 1))
    assert is_own(eblup(table).benchmark(figures(table.dropna())[["g", "y"]], **BY))


def test_a_lone_target_that_could_be_either_is_warned_of():
    table = generated().assign(g=0)
    near = figures(table).eval("y + 0.4 * y_se")[0]
    adjusted = eblup(table).benchmark(near, weights="people")
    assert not is_own(adjusted)
    assert any("near the survey's own" in note for note in adjusted.warnings)


def test_row_order_and_units_change_nothing():
    table = generated()
    other = table.assign(y=1000 * table["y"], v=1e6 * table["v"]).iloc[::-1]
    one, two = (
        eblup(t).benchmark(figures(t)[["g", "y"]], **BY).estimates().set_index("area")
        for t in (table, other)
    )
    assert_allclose(two.loc[one.index, ["estimate", "sd"]], 1000 * one[["estimate", "sd"]], 1e-5)
    assert rounding_step(np.array([0.087, 0.13])) == pytest.approx(0.001)
    assert rounding_step(np.array([8700.0, 13000.0])) == 100
    assert rounding_step(np.array([np.pi])) == 0


def test_the_tuscan_provinces_are_the_surveys_own(example_fit, tmp_path):
    provinces = pd.read_csv(DATA / "tuscany_provinces.csv")
    for targets in (provinces, provinces.drop(columns="hcr_direct_se")):
        adjusted = example_fit("tuscany").benchmark(targets, by="province", weights="population")
        assert is_own(adjusted)
        assert adjusted.estimates().eval("sd >= unbenchmarked_sd").all()
    adjusted.save(tmp_path / "fit.nc")
    assert_frame_equal(hbsae.load(tmp_path / "fit.nc").estimates(), adjusted.estimates())
