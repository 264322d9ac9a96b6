"""Each check of a unit-level fit finds its fault, and sizes it rightly. Data are generated."""

import re

import numpy as np
import pandas as pd
import pytest

import hbsae
from hbsae.census.generating.refits import refit_warnings
from hbsae.checks.records.misfits import for_area_means
from hbsae.doubts import Doubt

POOR = {"poor": {"kind": "headcount", "line": 13}}
ALL = POOR | {"mean": "mean", "gini": "gini"}


def census_with(errors, areas=50, size=300, seed=1):
    """`errors` makes those of log y from the census so far, and a generator."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(areas), size)
    census = pd.DataFrame({"area": area, "place": np.arange(len(area)) % size})
    census["ea"], census["size"] = census.index // 10, 1 + rng.poisson(2.5, len(area))
    census["x"] = rng.normal(area / areas, 1)
    level = 2.8 + 0.2 * census["x"] + rng.normal(0, 0.15, areas)[area]
    return census.assign(y=np.exp(level + errors(census, rng)))


def normal(census, rng):
    return rng.normal(0, 0.5, len(census))


def predicted(census, sample=None, indicators=ALL, formula="y ~ x", design=None, **options):
    sample, design = census[census["place"] < 60] if sample is None else sample, design or {}
    survey = hbsae.Survey(sample, area="area", replicates=0, **design)
    population = hbsae.Population(census, area="area", weights=design.get("members"))
    method = options.pop("method", "hb")
    model = hbsae.NestedError(formula, survey, transform="log", simulations=60, **options)
    return model.fit(method=method, seed=1).predict(population, indicators, bootstrap=30, workers=1)


def doubt_of(result, indicator):
    (found,) = (each for each in result.verdict().doubts if each.indicators == (indicator,))
    return found


def stated_bias(doubt):
    size, side = re.search(r"about ([\d.]+)% too (high|low)", doubt).groups()
    return float(size) / 100 * (1 if side == "high" else -1)


def flags(result, indicator):
    return set(result.estimates().query("indicator == @indicator")["flag"])


@pytest.mark.slow
def test_a_right_model_passes_nine_times_in_ten():
    results = [predicted(census_with(normal, seed=seed)) for seed in range(10)]
    assert [each.verdict() for each in results].count("passed") >= 9
    assert [each.fit.verdict() for each in results].count("passed") >= 9


def test_informative_weights():
    census, rng = census_with(normal, size=600), np.random.default_rng(2)
    chance = 0.3 * census["y"] ** -0.4
    sample = census.assign(w=1 / chance)[rng.random(len(census)) < chance]
    given = {"sample": sample, "indicators": POOR, "design": {"weights": "w"}, "method": "eb"}
    result = predicted(census, **given)
    doubt = doubt_of(result, "poor")
    true_bias = result.estimates()["estimate"].mean() / (census["y"] < 13).mean() - 1
    assert stated_bias(doubt) == pytest.approx(true_bias, abs=0.06)
    assert "Set weighted = true." in doubt
    assert "publish" not in flags(result, "poor")
    assert "publish" not in set(result.totals()["flag"])
    assert predicted(census, weighted=True, **given).verdict() == "passed"


def test_household_size():
    census = census_with(lambda c, rng: normal(c, rng) - 0.14 * (c["size"] - 3.5))
    result = predicted(census, design={"members": "size"})
    true_rate = np.average(census["y"] < 13, weights=census["size"])
    estimate = result.aggregate(indicators="poor").estimates()["estimate"][0]
    assert stated_bias(doubt_of(result, "poor")) == pytest.approx(
        estimate / true_rate - 1, abs=0.05
    )
    assert "Add size to the formula." in doubt_of(result, "poor")
    assert (
        predicted(census, formula="y ~ x + size", design={"members": "size"}).verdict() == "passed"
    )


def test_clusters():
    census = census_with(lambda c, rng: normal(c, rng) + rng.normal(0, 0.25, 1500)[c["ea"]])
    given = {"indicators": {"mean": "mean"}, "design": {"psu": "ea"}, "method": "eb"}
    (doubt,) = predicted(census, **given).verdict().doubts
    assert float(re.search(r"correlation ([\d.]+)", doubt)[1]) == pytest.approx(0.2, abs=0.05)
    assert "Set cluster_effects = true." in doubt
    assert predicted(census, cluster_effects=True, **given).verdict() == "passed"


def skewed(census, rng):
    return -(rng.gamma(11, size=len(census)) - 11) / 11**0.5 / 2


def test_a_misfit_counts_only_for_the_indicators_that_it_harms():
    census = census_with(skewed)
    result = predicted(census)
    assert "errors = 'mixture'" in doubt_of(result, "gini")
    assert stated_bias(doubt_of(result, "gini")) > 0.03
    assert "publish" not in flags(result, "gini")
    assert flags(result, "mean") == {"publish"}
    assert result.aggregate(indicators="mean").verdict() == "passed"
    assert predicted(census, indicators={"mean": "mean"}).verdict() == "passed"
    assert [doubt.check for doubt in result.fit.verdict().doubts] == ["shape"]


def by_area(census, rng):
    return normal(census, rng) * np.exp(rng.normal(0, 0.15, 50))[census["area"]]


FAULTS = {
    "errors = 'mixture'": (skewed, {"errors": "mixture"}),
    "area_scales = true": (by_area, {"area_scales": True}),
    'variance_formula = "x"': (
        lambda c, rng: normal(c, rng) * np.exp(0.25 * c["x"]),
        {"variance_formula": "x"},
    ),
    "Write s(x) for x": (
        lambda c, rng: 0.8 * normal(c, rng) + 0.3 * c["x"] - 0.2 * c["x"] ** 2 + 0.2,
        {"formula": "y ~ s(x)"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("advice", FAULTS)
def test_the_advice_mends_the_fault(advice):
    errors, options = FAULTS[advice]
    census = census_with(errors, seed=3)
    assert advice in " ".join(predicted(census).verdict().doubts)
    assert predicted(census, **options).verdict() == "passed"


def test_row_order_changes_no_doubt():
    census = census_with(skewed)
    shuffled = census[census["place"] < 60].sample(frac=1, random_state=1)
    first, second = (predicted(census, each, method="eb") for each in (None, shuffled))
    assert stated_bias(doubt_of(first, "gini")) == stated_bias(doubt_of(second, "gini"))


def test_refits_that_failed_or_diverged():
    errors = np.random.default_rng(1).normal(size=(100, 20, 2))
    assert refit_warnings(errors, 100, ["a", "b"]) == []
    assert [isinstance(refit_warnings(errors, n, ["a", "b"])[0], Doubt) for n in (101, 120)] == [
        False,
        True,
    ]
    errors[4, :, 1] *= 100
    assert refit_warnings(errors, 100, ["a", "b"])[0].indicators == ("b",)


def test_advice_on_clusters_that_cross_areas_can_be_followed():
    def clustered(census, rng):
        return rng.normal(0, 0.3, len(census) // 10)[census["ea"]] + normal(census, rng)

    sample = census_with(clustered).query("place < 40").assign(psu=lambda t: t["place"] // 10)
    sample["psu"] += 4 * (sample["area"] // 2)

    def fitted(design, **options):
        survey = hbsae.Survey(sample, area="area", psu="psu", replicates=0, **design)
        return hbsae.NestedError("y ~ x", survey, transform="log", **options).fit(method="eb")

    (doubt,) = (each for each in fitted({}).verdict().doubts if each.check == "clusters")
    assert "once this is mended" in doubt
    assert "['area', 'psu']" in doubt.replace('"', "'")
    mended = fitted({"cluster": ["area", "psu"]}, cluster_effects=True)
    assert "clusters" not in [each.check for each in mended.verdict().doubts]


def test_advice_for_a_population_of_means_asks_for_units():
    census = census_with(normal)
    census["y"] = np.log(census["y"]) + 0.3 * census["x"] ** 2
    sample = census.query("place < 100 and x > 0.3")
    fit = hbsae.NestedError("y ~ x", hbsae.Survey(sample, area="area", replicates=0)).fit(
        method="eb"
    )
    misfits = {each.check: each for each in for_area_means(fit._misfits)}
    assert "s(x)" in misfits["curvature"].mend
    assert misfits["curvature"].mend.endswith("in place of area means.")
