"""Benchmarking to the survey's own figures, on generated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.results.same_survey import rounding_step
from tests.support import DATA, cli, generated_census, nested_error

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
def test_larger_areas_get_the_surveys_figures_and_errors(method):
    fit, own = eblup(table := generated()), figures(generated())
    for targets in ("survey", own, own[["g", "y"]]):
        adjusted = fit.benchmark(targets, method=method, **BY)
        groups = adjusted.aggregate("g").estimates()
        assert_allclose(groups["estimate"], own["y"])
        assert_allclose(groups["sd"], own["y_se"], rtol=0.06)
        assert adjusted.verdict() == "passed"
    nation = fit.benchmark("survey", weights="people").aggregate().estimates()
    assert_allclose(nation[["estimate", "sd"]], figures(table.assign(g=0))[["y", "y_se"]], 0.05)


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
        (true, False),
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
    assert_allclose(two.loc[one.index, "estimate"], 1000 * one["estimate"], 1e-5)
    # The sds are those of 1,000 pairs of draws, so two of them differ by 3% by chance.
    assert_allclose(two.loc[one.index, "sd"], 1000 * one["sd"], 0.1)
    assert rounding_step(np.array([0.087, 0.13])) == pytest.approx(0.001)
    assert rounding_step(np.array([8700.0, 13000.0])) == 100
    assert rounding_step(np.array([np.pi])) == 0


def test_the_tuscan_provinces_are_the_surveys_own(example_fit, tmp_path):
    provinces = pd.read_csv(DATA / "tuscany_provinces.csv")
    for targets in (provinces, provinces.drop(columns="hcr_direct_se")):
        adjusted = example_fit("tuscany").benchmark(targets, by="province", weights="population")
        assert is_own(adjusted)
        provincial = adjusted.aggregate("province").estimates().set_index("area")["sd"]
        stated = provinces.set_index("province")["hcr_direct_se"]
        assert (provincial / stated).median() == pytest.approx(1, abs=0.15)
    adjusted.save(tmp_path / "fit.nc")
    assert_frame_equal(hbsae.load(tmp_path / "fit.nc").estimates(), adjusted.estimates())


def test_a_group_without_a_sample_stays_as_it_is():
    fit = eblup(generated().assign(y=lambda t: t["y"].where(t["g"] != 3)))
    adjusted = fit.benchmark("survey", **BY)
    table = adjusted.estimates()
    assert (np.isclose(table["estimate"], table["unbenchmarked"]) == table["direct"].isna()).all()
    assert "Not benchmarked, for lack of a sample: 1 group (3)." in adjusted.warnings
    with pytest.raises(hbsae.SpecError, match="Leave out same_survey"):
        fit.benchmark("survey", same_survey=False, **BY)
    with pytest.raises(hbsae.SpecError, match="Only direct estimates"):
        fit.benchmark(fit, **BY)


def test_a_prediction_meets_its_surveys_weighted_figures(tmp_path):
    census, sample = generated_census()
    sample = sample.assign(weight=np.random.default_rng(1).uniform(200, 900, len(sample)))
    design = {"weights": "weight", "replicates": 400}
    asked = {"m": "mean", "poor": {"kind": "headcount", "line": 15}, "gini": "gini"}
    fit = nested_error(sample, survey=design).fit(seed=1)
    population = hbsae.Population(census, area="area", groups="zone")
    fit.predict(population, asked, workers=1).save(tmp_path / "fit.nc")
    result = hbsae.load(tmp_path / "fit.nc")
    by_area, by_zone = (
        hbsae.Survey(sample, area=area, welfare="y", **design).direct(asked, seed=2)
        for area in ("area", "zone")
    )
    for by, wanted in [(None, by_area.national()), ("zone", by_zone.estimates())]:
        wanted = wanted.query("indicator != 'gini'")
        for targets in ("survey", by_area, by_zone):
            adjusted = result.benchmark(targets, by=by)
            larger = adjusted.aggregate(by, indicators=["m", "poor"]).estimates()
            assert_allclose(larger["estimate"], wanted["estimate"])
            assert (larger["sd"] / wanted["sd"].to_numpy()).median() == pytest.approx(1, abs=0.2)
            assert "Not benchmarked, for lack of a target: gini." in adjusted.warnings


def test_a_spec_can_name_its_own_survey(tmp_path):
    (table := generated()).to_csv(tmp_path / "areas.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[data]\nfile = "areas.csv"\narea = "area"\nvariance = "v"\n'
        '[model]\nkind = "normal-normal"\nformula = "y ~ 1"\nmethod = "eb"\n'
        '[benchmark]\ntargets = "survey"\nby = "g"\nweights = "people"\n[aggregate]\nby = "g"\n'
    )
    assert (
        cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out", "--no-report").exit_code == 0
    )
    assert_allclose(pd.read_csv(tmp_path / "out/aggregates.csv")["estimate"], figures(table)["y"])


def test_a_tables_unsampled_areas_count_with_their_own_estimates():
    table = generated().assign(x=lambda t: t["truth"], y=lambda t: t["y"].where(t["truth"] > 20))
    fit = hbsae.FayHerriot("y ~ x", table, area="area", variance="v").fit(method="eb")
    mixed = table["y"].fillna(fit.estimates()["estimate"])
    nation = fit.benchmark("survey", weights="people").aggregate().estimates()["estimate"]
    assert nation.item() == pytest.approx(np.average(mixed, weights=table["people"]))


@pytest.mark.parametrize("jackknife", [False, True])
def test_the_surveys_figure_allows_for_its_clusters_and_its_missing_values(jackknife, tmp_path):
    rng = np.random.default_rng(1)
    records = pd.DataFrame({"area": np.arange(3000) % 30, "psu": np.arange(3000) // 150, "w": 500})
    records["y"] = rng.normal(10 + records["area"] / 3 + rng.normal(size=20)[records["psu"]])
    records["some"] = records["y"].where(rng.random(3000) > records["area"] / 40)
    design = {"psu": "psu"}
    if jackknife:
        weights = 500 * 20 / 19 * (records["psu"].to_numpy()[:, None] != np.arange(20))
        records = records.join(pd.DataFrame(weights).add_prefix("rw"))
        design = {"replicate_weights": "rw*", "replicate_method": "jackknife"}
    survey = hbsae.Survey(records, area="area", weights="w", exclude_missing=True, **design)
    direct = survey.direct({name: {"kind": "mean", "of": name} for name in ("y", "some")}, seed=1)
    for name, wanted in direct.national().set_index("indicator").iterrows():
        hbsae.FayHerriot(f"{name} ~ 1", direct).fit(method="eb").save(tmp_path / "fit.nc")
        nation = hbsae.load(tmp_path / "fit.nc").benchmark("survey").aggregate().estimates().iloc[0]
        assert nation["estimate"] == pytest.approx(wanted["estimate"])
        assert nation["sd"] == pytest.approx(wanted["sd"], rel=0.08)


def test_direct_estimates_are_targets_in_the_results_own_unit():
    table = generated().assign(y=lambda t: t["y"] + 40)
    fit = hbsae.FayHerriot("y ~ 1", table, area="area", variance="v", unit="percent").fit(
        method="eb"
    )
    records = pd.DataFrame({"area": np.arange(100) % 4, "y": np.arange(100) < 61})
    direct = hbsae.Survey(records, area="area").direct({"y": {"kind": "proportion", "of": "y"}})
    nation = fit.benchmark(direct, weights="people").aggregate().estimates()
    assert nation["estimate"].item() == pytest.approx(61)
