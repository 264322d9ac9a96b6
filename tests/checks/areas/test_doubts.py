"""Each check of an area-level fit finds its fault, and its advice mends it. Data are generated."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import hbsae
from hbsae.checks.skipping import unchecked
from hbsae.doubts import coverage


def table(areas=120, seed=1):
    rng = np.random.default_rng(seed)
    x, v = rng.normal(size=areas), rng.uniform(0.5, 2, areas)
    truth = 20 + x + rng.normal(size=areas)
    columns = {"area": range(areas), "x": x, "v": v, "n": 30, "truth": truth}
    return pd.DataFrame(columns).assign(y=rng.normal(truth, v**0.5))


def fitted(frame, formula="y ~ x", method="eb", **options):
    model = hbsae.FayHerriot(formula, frame, area="area", variance="v", n="n", **options)
    return model.fit(method=method, seed=1)


def checks(result):
    return {doubt.check: doubt for doubt in result.verdict().doubts}


def figure(doubt, pattern):
    return float(re.search(pattern.replace("#", r"([\d.]+)"), doubt)[1])


def test_coverage_is_that_of_normal_errors():
    errors = np.random.default_rng(1).normal(0.7, 1.3, 400_000)
    assert coverage(0.7, 1.3) == pytest.approx(np.mean(np.abs(errors) < 1.96), abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("areas", [15, 120, 600])
def test_a_right_model_passes_nine_times_in_ten(areas):
    # With few areas the EBLUP's variance is often zero, which is a doubt of its own.
    method = "hb" if areas < 50 else "eb"
    verdicts = [fitted(table(areas, seed), method=method).verdict() for seed in range(20)]
    assert verdicts.count("passed") >= 18


def small_samples(seed=1):
    rng = np.random.default_rng(seed)
    area, x = np.repeat(np.arange(150), rng.integers(5, 20, 150)), rng.normal(size=150)
    level = 3 + 0.15 * x + rng.normal(0, 0.1, 150)
    groups = pd.Series(rng.lognormal(level[area], 0.6)).groupby(area)
    columns = {"y": groups.mean(), "v": groups.var() / groups.size(), "n": groups.size(), "x": x}
    return pd.DataFrame(columns).assign(area=range(150), truth=np.exp(level + 0.18))


def test_variances_that_follow_their_estimates():
    frame = small_samples()
    fit = fitted(frame)
    doubt, true_bias = checks(fit)["raw variances"], fit.estimates()["estimate"] / frame["truth"]
    assert figure(doubt, "#% too low") == pytest.approx(100 * (1 - true_bias.mean()), abs=3)
    assert "Set smooth = true" in doubt
    assert "publish" not in set(fit.estimates()["flag"])
    mended = fitted(frame, smooth=True)
    assert mended.verdict() == "passed"
    assert "publish" in set(mended.estimates()["flag"])


def test_row_order_and_units_change_no_doubt():
    frame = small_samples()
    other = frame.assign(y=1000 * frame["y"], v=1e6 * frame["v"]).iloc[::-1]
    assert checks(fitted(other))["raw variances"] == checks(fitted(frame))["raw variances"]


def test_a_design_effect_that_the_model_ignores():
    rng = np.random.default_rng(1)
    size, truth = rng.integers(20, 80, 100), expit(rng.normal(-1, 0.3, 100))
    y = rng.binomial(size, truth) / size
    frame = pd.DataFrame({"area": range(100), "y": y, "n": 3 * size, "v": y * (1 - y) / size})
    given = {"area": "area", "variance": "v", "n": "n", "sampling": "multinomial"}
    wrong = hbsae.LogisticNormal("y ~ 1", frame, n_effective="n", **given).fit(seed=1)
    doubt, found = checks(wrong)["design effects"], wrong.estimates()
    assert figure(doubt, "are # times") == pytest.approx(3)
    covered = 100 * np.mean((found["lower"] < truth) & (truth < found["upper"]))
    assert figure(doubt, "about #%") == pytest.approx(covered, abs=10)
    assert "Leave out n_effective" in doubt
    assert hbsae.LogisticNormal("y ~ 1", frame, **given).fit(seed=1).verdict() == "passed"


def test_variances_that_are_too_small_or_too_large():
    frame = table(400)
    frame["v"] = np.geomspace(0.05, 20, 400)
    frame["y"] = np.random.default_rng(2).normal(frame["truth"], frame["v"] ** 0.5)
    assert fitted(frame).verdict() == "passed"
    assert "are too small" in checks(fitted(frame.assign(v=frame["v"] / 4)))["calibration"]
    assert "scatter only" in checks(fitted(frame.assign(v=frame["v"] * 100)))["calibration"]


def test_areas_of_two_records():
    frame = table()
    frame.loc[3, ["n", "v"]] = 2, 0.01
    fit = fitted(frame)
    assert checks(fit)["few records"].areas == ("3",)
    assert fit.estimates()["flag"].eq("publish").tolist() == [area != 3 for area in range(120)]
    assert "few records" not in checks(fitted(frame, smooth=True))


def test_a_curve():
    frame = table()
    frame["y"] += 1.2 * frame["x"] ** 2
    assert "Write s(x) for x" in checks(fitted(frame))["curvature"]
    assert fitted(frame, "y ~ s(x)", "hb").verdict() == "passed"


def test_a_slight_curve_in_many_areas_is_clear_but_harmless():
    frame = table(20_000)
    frame["y"] += 0.08 * frame["x"] ** 2
    curved = fitted(frame, "y ~ x + I(x**2)").parameters().iloc[2]
    assert curved["estimate"] > 6 * curved["sd"]
    assert fitted(frame).verdict() == "passed"


def test_unequal_spread():
    rng, frame = np.random.default_rng(3), table(300)
    truth = np.exp(3 + 0.5 * frame["x"] + rng.normal(0, 0.15, 300))
    frame["y"] = truth * np.exp(rng.normal(-0.03, 0.25, 300))
    frame["v"] = (0.25 * frame["y"]) ** 2
    flat = frame.assign(v=frame["v"].median())
    assert "Set transform = 'log'" in checks(fitted(flat))["unequal spread"]
    assert fitted(frame, transform="log").verdict() == "passed"


def test_an_outlying_area():
    frame = table()
    frame.loc[7, "y"] += 12
    doubt = checks(fitted(frame))["outlying area"]
    assert doubt.areas == ("7",)
    assert "effects = 'heavy-tailed'" in doubt
    assert fitted(frame, method="hb", effects="heavy-tailed").verdict() == "passed"


def test_an_area_that_decides_the_regression():
    frame = table()
    frame.loc[5, "x"] = 1000
    fit, without = fitted(frame), fitted(frame.drop(index=5))
    doubt, others = checks(fit)["dominating area"], fit.estimates().drop(index=5)
    assert "Just 1 area (5), where x is 1,000" in doubt
    shift = (others["estimate"].to_numpy() - without.estimates()["estimate"]) / others["sd"].values
    largest = np.sort(shift**2)[-23:]
    assert figure(doubt, "by about #") == pytest.approx(np.sqrt(largest.mean()), rel=0.3)
    assert fitted(frame.assign(odd=frame["area"] == 5), "y ~ x + odd").verdict() == "passed"


def test_an_unsampled_area_far_outside_the_others():
    frame = table()
    frame.loc[5, ["x", "y"]] = 99, np.nan
    fit = fitted(frame)
    assert checks(fit)["extrapolation"].areas == ("5",)
    assert fit.estimates().loc[5, "cv_pct"] < 16.5
    assert fit.estimates().loc[5, "flag"] == "caution"
    assert fit.aggregate(weights="n").estimates()["flag"].tolist() == ["caution"]


def test_select_gives_and_keeps_its_pareto_warning():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"area": range(20), "x": rng.normal(size=20), "v": 0.3})
    frame["capital"] = frame["area"] == 0
    frame["y"] = 10 + frame["x"] + rng.normal(0, 0.8, 20) + 3 * frame["capital"]
    model = hbsae.FayHerriot("y ~ x + capital", frame, area="area", variance="v")
    with pytest.warns(hbsae.HbsaeWarning, match=r"unreliable for .*\b0\b.*, with Pareto k"):
        chosen = model.select(seed=1)
    assert any("Pareto k" in note for note in chosen.model.fit(seed=1).warnings)
    assert model.select(seed=1, criterion="dic").model.fit(seed=1).warnings == ()


def test_a_refit_looks_for_no_doubts_and_has_the_same_estimates():
    frame = table()
    frame.loc[7, "y"] += 12
    with unchecked():
        refit = fitted(frame, method="hb")
    fit = fitted(frame, method="hb")
    assert "outlying area" in checks(fit)
    assert not checks(refit)
    assert (refit.draws == fit.draws).all()
