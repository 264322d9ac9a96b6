"""A census of part of the nation is measured against the whole nation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.census.generating.nation import from_survey
from hbsae.indicators.catalogue import evaluate, parse_indicators
from tests.support import generated_census, nested_error, true_values

pytestmark = pytest.mark.usefixtures("brief_checks")

CENSUS, SAMPLE = generated_census(areas=40, size=200, sampled=40, n=40)
# The first ten areas are much the poorest.
CENSUS, SAMPLE = (t.assign(x=t["x"] - 3 * (t["area"] < 10)) for t in (CENSUS, SAMPLE))
CENSUS, SAMPLE = (t.assign(y=t["y"] * np.exp(-0.6 * (t["area"] < 10))) for t in (CENSUS, SAMPLE))
PART = CENSUS[CENSUS["area"] < 10]
POOR = {"poor": "headcount"}
METHODS = ["hb", "eb", "fast-eb", "ell"]


def predicted(method, table, indicators=POOR, sample=SAMPLE, **options):
    model = nested_error(sample, simulations=60, bootstrap=30, survey={"replicates": 100})
    fit = model.fit(method=method, seed=1, draws=400)
    return fit.predict(hbsae.Population(table, area="area", **options), indicators, workers=1)


def from_the_survey(result):
    return any("come from the survey" in each for each in result.warnings)


@pytest.mark.parametrize("method", METHODS)
def test_lines_and_ranks_are_the_nations(method):
    indicators = POOR | {"fuzzy": "fuzzy-monetary"}
    with pytest.warns(hbsae.HbsaeWarning, match=r"75.0% of the survey's .* poor, fuzzy come from"):
        values = predicted(method, PART, indicators).estimates()["estimate"].to_numpy()
    truth = true_values(CENSUS, indicators).reshape(-1, 2)[:10].mean(axis=0)
    assert truth[0] > 0.5  # which no line below the part's own median could give
    assert_allclose(values.reshape(-1, 2).mean(axis=0), truth, atol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_the_line_has_the_standard_error_of_the_surveys_median(method):
    line = {"line": "poverty-line"}
    survey = hbsae.Survey(SAMPLE, area="area", welfare="y", replicates=500)
    expected = survey.direct(line, seed=1).national().iloc[0]
    table = predicted(method, PART, line).estimates()
    assert_allclose(table["estimate"], expected["estimate"], rtol=0.005)
    assert_allclose(table["sd"], expected["sd"], rtol=0.35)


def test_eb_at_the_surveys_line_is_eb_at_that_absolute_line_with_a_larger_mse():
    relative = predicted("eb", PART, groups="zone")
    line = 0.6 * relative.summary()["national_median"]["estimate"]
    absolute = predicted("eb", PART, {"poor": {"kind": "headcount", "line": line}}, groups="zone")
    assert_allclose(relative.estimates()["estimate"], absolute.estimates()["estimate"])
    assert not from_the_survey(absolute)
    assert (relative.by("zone").estimates()["sd"] > absolute.by("zone").estimates()["sd"]).all()


def test_a_survey_of_a_subpopulation_keeps_the_line_of_everyone():
    sample = SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE.index == SAMPLE.index[-1]))
    fit = nested_error(sample, survey={"where": "x < -1"}, bootstrap=0).fit(method="fast-eb")
    with pytest.warns(hbsae.HbsaeWarning, match=r"lacks an income or a score in 1 row \(1600\)"):
        result = fit.predict(None, {"line": "poverty-line"}, simulations=2)
    assert_allclose(result.estimates()["estimate"], 0.6 * sample["y"].median())


def test_a_trivial_omission_and_the_users_choice():
    slight = SAMPLE[(SAMPLE["area"] < 39) | (np.arange(len(SAMPLE)) % 40 < 10)]
    assert not from_the_survey(predicted("hb", CENSUS[CENSUS["area"] < 39], sample=slight))
    assert from_the_survey(predicted("hb", CENSUS[CENSUS["area"] < 39]))
    assert from_the_survey(predicted("hb", CENSUS, nation="survey"))
    half = {"half": {"kind": "headcount", "median_share": 1}}
    own = predicted("hb", PART, half, nation="population")
    assert own.estimates()["estimate"].mean() == pytest.approx(0.5)
    whole = (predicted("hb", CENSUS, nation=each).estimates() for each in ("auto", "population"))
    assert_frame_equal(*whole, check_exact=True)


def test_the_surveys_own_people_get_their_direct_fuzzy_indices():
    kinds = ["fuzzy-supplementary", "manifest-deprivation", "latent-deprivation"]
    requests = {kind: kind for kind in [*kinds, "manifest-latent-ratio", "median-gap"]}
    indicators = parse_indicators(requests | {"a": {"kind": "fuzzy-monetary", "alpha": "solve"}})
    survey = hbsae.Survey(SAMPLE, area="area", members="people", score="score", replicates=5)
    sample = survey.sample("y", need_income=True, need_score=True)
    people, nation = sample.people(sample.weights), from_survey(sample, indicators, 1)[0]
    assert_allclose(nation.evaluate(indicators, people), evaluate(indicators, people), atol=0.002)


@pytest.mark.parametrize("design", ["jackknife", "none"])
def test_any_replicates_give_the_medians_large_sample_variance(design):
    n, groups = 4000, 100
    table = SAMPLE.sample(n, replace=True, random_state=1)[["area"]].assign(w=1.0)
    table["y"] = np.random.default_rng(1).uniform(size=n)
    options = {"replicates": 0}
    if design == "jackknife":
        kept = np.arange(n)[:, None] % groups != np.arange(groups)
        weights = pd.DataFrame(kept * groups / (groups - 1)).add_prefix("rw")
        table = table.reset_index(drop=True).join(weights)
        options = {"replicate_weights": "rw*", "replicate_method": "jackknife"}
    survey = hbsae.Survey(table, area="area", weights="w", **options)
    sample = survey.sample("y", need_income=True, need_score=False)
    others = from_survey(sample, parse_indicators(POOR), 1)[1]
    assert np.std([each.median for each in others]) == pytest.approx(0.5 / np.sqrt(n), rel=0.25)
