"""What a doubt concerns, what it blames, and whether its advice mends it. Data are generated."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import hbsae
from hbsae.doubts import Doubt
from tests.support import cli, generated_census, nested_error


def checks(result):
    return [doubt.check for doubt in result.verdict().doubts]


def rates(seed):
    rng = np.random.default_rng(seed)
    true = expit(rng.normal(-1, 0.35, 60))
    table = pd.DataFrame({"id": range(60), "rate": rng.binomial(400, true) / 400})
    return table.assign(se=np.sqrt(table["rate"] * (1 - table["rate"]) / 400))


def test_a_right_model_of_equal_samples_passes():
    models = [hbsae.LogisticNormal("rate ~ 1", rates(i), area="id", se="se") for i in range(1, 9)]
    assert not any("calibration" in checks(model.fit(seed=1)) for model in models)


def test_standard_errors_given_as_variances_of_rates():
    fit = hbsae.LogisticNormal("rate ~ 1", rates(1), area="id", variance="se").fit(seed=1)
    assert any("as much as their sampling errors say" in each for each in fit.verdict().doubts)


def thin_survey(psu="psu"):
    rng = np.random.default_rng(3)
    area = np.repeat(np.arange(80), 6)
    records = pd.DataFrame({"area": area, "y": rng.normal(20 + rng.normal(0, 0.3, 80)[area], 4)})
    records["psu"] = records.index // 2
    return hbsae.Survey(records, area="area", welfare="y", psu=psu, replicates=50)


def test_a_collapsed_sd_is_doubted_and_its_advice_mends_it():
    direct = thin_survey().direct({"y": "mean"}, seed=1)
    plain, mended = (
        hbsae.FayHerriot("y ~ 1", direct, smooth=True, priors=priors).fit(seed=1)
        for priors in (None, hbsae.Priors(area_effects="gamma"))
    )
    (doubt,) = plain.verdict().doubts
    assert "area_effects = 'gamma'" in doubt
    assert mended.verdict() == "passed"
    assert (mended.estimates()["sd"] / plain.estimates()["sd"]).median() > 1.05
    unclustered = thin_survey(psu=None).direct({"y": "mean"}, seed=1)
    fit = hbsae.FayHerriot("y ~ 1", unclustered, smooth=True).fit(seed=1)
    assert fit.verdict() == "passed"
    assert any("area_effects = 'gamma'" in note for note in fit.warnings)


def test_auto_chooses_that_prior_unless_priors_are_given(tmp_path):
    survey = thin_survey()
    assert hbsae.auto("y ~ 1", survey).chosen["priors"] == {"area_effects": "gamma"}
    assert "priors" not in hbsae.auto("y ~ 1", survey, priors=hbsae.Priors()).chosen
    survey.table.frame.to_csv(tmp_path / "survey.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'seed = 1\n[survey]\nfile = "survey.csv"\narea = "area"\nwelfare = "y"\nreplicates = 50\n'
        '[indicators]\ny = "mean"\n[model]\nkind = "auto"\nformula = "y ~ 1"\n'
    )
    cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out", "--no-report")
    assert 'area_effects = "gamma"' in (tmp_path / "out/chosen.toml").read_text()


def test_long_tails_in_small_areas_are_not_blamed_on_the_variances():
    rng = np.random.default_rng(1)
    se = rng.lognormal(-0.5, 0.8, 3000)
    far = rng.random(3000) < np.where(se > 1, 0.07, 0.005)
    table = pd.DataFrame({"id": range(3000), "se": se})
    table["y"] = rng.normal(rng.normal(50, np.where(far, 5, 1)), se)
    fit = hbsae.FayHerriot("y ~ 1", table, area="id", se="se").fit(method="eb")
    assert "calibration" in checks(fit)
    assert all("heavy-tailed" in each and "variances" not in each for each in fit.verdict().doubts)
    assert (fit.estimates()["flag"] == "publish").mean() > 0.5


def outlying():
    table = rates(1).assign(name=[f"Town {i}" for i in range(60)], zone=np.arange(60) // 6, size=1)
    return table.assign(rate=table["rate"].mask(table["id"] == 7, 0.95), se=0.08)


def test_doubts_name_areas_and_reach_only_their_own_larger_areas(tmp_path):
    fit = hbsae.FayHerriot("rate ~ 1", outlying(), area="id", se="se", names="name").fit(
        method="eb"
    )
    zones = fit.aggregate("zone", weights="size")
    for result in (fit, zones):
        assert any("1 area (Town 7)" in each for each in result.verdict().doubts)
    assert [each.areas for each in zones.verdict().doubts] == [("1",)]
    outlying().to_csv(tmp_path / "areas.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[data]\nfile = "areas.csv"\narea = "id"\nse = "se"\nnames = "name"\n'
        '[model]\nkind = "normal-normal"\nformula = "rate ~ 1"\nmethod = "eb"\n'
    )
    cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out", "--no-report")
    warnings = json.loads((tmp_path / "out/summary.json").read_text())["warnings"]
    assert ["(Town 7)" in each for each in warnings if "far outside" in each] == [True]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("In '/home/a b/x.csv' and 'data/y.parquet'.", "In 'x.csv' and 'y.parquet'."),
        (r"In 'C:\Users\a\census', it's so.", "In 'census', it's so."),
        ("The survey's 'cases/people' in 1 area (a/2016) of 'x.csv'.", None),
        ("Its 'income/hh.size' in '/home/o'brien/x.csv'.", "Its 'income/hh.size' in 'x.csv'."),
    ],
)
def test_doubts_name_files_without_their_folders(text, shown):
    assert Doubt(text) == (shown or text)


def test_a_period_without_data_is_not_published():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": np.repeat(range(20), 6), "year": [*range(6)] * 20, "se": 1.0})
    table["y"] = rng.normal(rng.normal(100, 2, 20)[table["id"]], 1.5)
    table.loc[(table["year"] == 5) | (table.index == 2), "y"] = np.nan
    fit = hbsae.FayHerriot("y ~ 1", table, area=["id", "year"], time="year", se="se").fit(seed=1)
    assert ((fit.estimates()["flag"] == "caution") == (table["year"] == 5)).all()
    assert fit.aggregate(weights="se").estimates()["flag"].tolist() == [*["publish"] * 5, "caution"]


def predicted(sample, census, formula="y ~ x", **survey):
    fit = nested_error(sample, formula, survey).fit(method="eb", seed=1)
    return fit.predict(hbsae.Population(census, area="area"), bootstrap=20, workers=1)


def test_far_census_rows_count_by_their_harm_to_their_own_areas():
    census, sample = generated_census(size=4000)
    logs = np.log(sample["y"])
    far = (logs.max() + 1.6 * logs.std() - logs.mean()) / np.polyfit(sample["x"], logs, 1)[0]
    x = census["x"].mask(census.index == 0, far + sample["x"].mean())
    harmless = predicted(sample, census.assign(x=x))
    assert "extrapolation" not in checks(harmless)
    assert any("move no area's mean" in note for note in harmless.warnings)
    harmful = predicted(sample, census.assign(x=x.mask(census["area"] == 3, x[0])))
    assert [d.areas for d in harmful.verdict().doubts if d.check == "extrapolation"] == [("3",)]


@pytest.mark.parametrize(
    ("gap", "weights", "doubted"), [(0.45, None, False), (0.45, "w", True), (1.2, None, True)]
)
def test_a_poll_may_differ_from_its_population(gap, weights, doubted):
    census, sample = generated_census()
    moved = census.assign(x=census["x"] + gap * census["x"].std())
    result = predicted(sample.assign(w=500), moved, weights=weights)
    assert ("census" in checks(result)) == doubted
    assert any("corrects for that" in note for note in result.warnings) != doubted


def test_one_huge_weight_is_blamed_and_not_the_covariates():
    census, sample = generated_census()
    sample = sample.assign(w=np.where(sample["x"] == sample["x"].max(), 1e6 + 17, 5))
    result = predicted(sample, census, weights="w")
    assert "census" not in checks(result)
    assert any("of the survey's weight is in 1 row" in note for note in result.warnings)
    assert "weights" in checks(hbsae.Survey(sample, area="area", welfare="y", weights="w").direct())


def test_benchmarking_drops_the_doubt_of_a_bias_that_it_mends():
    rng = np.random.default_rng(1)
    area = np.repeat(np.arange(50), 600)
    income = rng.lognormal(3 + rng.normal(0, 0.15, 50)[area], 0.5)
    everyone = pd.DataFrame({"area": area, "income": income, "weight": 5 * income**0.4})
    records = everyone[rng.random(len(everyone)) < 1 / everyone["weight"]]
    survey = hbsae.Survey(records, area="area", weights="weight")
    asked = {"poor": {"kind": "headcount", "line": 13}, "mean": "mean"}
    fit = hbsae.NestedError("income ~ 1", survey, transform="log").fit(seed=1)
    result = fit.predict(hbsae.Population(everyone, area="area"), asked, workers=1)
    assert [each.indicators for each in result.verdict().doubts] == [("poor",), ("mean",)]
    adjusted = result.benchmark("survey", method="logit")
    assert [each.indicators for each in adjusted.verdict().doubts] == [("mean",)]
    assert adjusted.warnings[-3].startswith("Before benchmarking: The estimates of 'poor'")


def test_a_doubt_of_all_areas_names_the_one_that_causes_it():
    table = outlying().assign(x=lambda t: t["rate"].mask(t["id"] == 7, 40), se=0.04)
    fit = hbsae.FayHerriot("rate ~ x", table, area="id", se="se", names="name").fit(method="eb")
    assert any(each.startswith("Just 1 area (Town 7)") for each in fit.verdict().doubts)
