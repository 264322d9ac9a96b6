"""Surveys and censuses that do not line up."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import cli, generated_census, nested_error

CENSUS, SAMPLE = generated_census()


def predict(census=CENSUS, sample=SAMPLE, formula="y ~ x + kind", population=None, **options):
    fit = nested_error(sample, formula, bootstrap=0, **options).fit(method="eb", seed=1)
    return fit.predict(hbsae.Population(census, area="area", **population or {}))


def estimates(*arguments, **options):
    return predict(*arguments, **options).estimates()["estimate"].to_numpy()


def test_a_survey_area_absent_from_the_census_informs_the_fit_and_is_not_reported():
    with pytest.warns(hbsae.HbsaeWarning, match=r"1 area \(3\) not in the population"):
        assert_allclose(estimates(CENSUS.query("area != 3")), np.delete(estimates(), 3))
    with pytest.raises(hbsae.DataError, match="No area of the survey"):
        predict(CENSUS.assign(area=CENSUS["area"] + 100))


@pytest.mark.parametrize("spell", [float, str, " {} ".format, "{:03}".format])
def test_ids_that_differ_in_type_or_padding(spell):
    result = predict(CENSUS.assign(area=CENSUS["area"].map(spell)))
    table = result.estimates().assign(area=lambda t: t["area"].astype(int)).sort_values("area")
    assert_allclose(table["estimate"], estimates())
    assert any("'7' as '007'" in w or "'0' as '000'" in w for w in result.warnings) == (
        spell(7) == "007"
    )


def test_categories_are_matched_by_label_never_by_code():
    codes = {"a": 3, "b": 1, "c": 2}
    sample, census = (t.assign(kind=t["kind"].map(codes)) for t in (SAMPLE, CENSUS))
    for kind in (
        census["kind"].astype(str),
        census["kind"] * 1.0,
        pd.Categorical(census["kind"], [2, 9, 1, 3]),
    ):
        assert_allclose(
            estimates(census.assign(kind=kind), sample, "y ~ x + C(kind)"), estimates(), rtol=1e-6
        )


def test_a_category_in_one_file_only():
    with pytest.raises(hbsae.DataError, match=r"categories c of 'kind' occur in the population"):
        predict(sample=SAMPLE.query("kind != 'c'"))
    census = CENSUS.assign(kind=CENSUS["kind"].replace("a", "b"))
    with pytest.warns(hbsae.HbsaeWarning, match="categories a of 'kind' occur in the survey"):
        assert (estimates(census) > estimates()).all()


def test_transforms_in_the_formula_keep_the_surveys_scaling():
    assert_allclose(estimates(formula="y ~ scale(x) + kind"), estimates(), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"census": CENSUS.rename(columns={"x": "xs"})}, "no column 'x' in the population.*'xs'"),
        (
            {"census": CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 9))},
            r"'x'.* missing in 1 row \(10\)",
        ),
        (
            {"sample": SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE.index == 2, -40))},
            r"1 row \(3\).*shift above 40.*bottom_code",
        ),
        ({"sample": SAMPLE.groupby("area").head(1)}, "one record"),
        ({"sample": SAMPLE.query("area == 1")}, "Too few areas"),
        ({"sample": SAMPLE.assign(y=SAMPLE["area"] + 1.0)}, "does not vary within areas"),
        ({"formula": "y ~ x + I(2 * x)"}, "collinear"),
        ({"formula": "y + score ~ x"}, "one variable"),
        ({"transform": "cloglog"}, r"outside \[0, 1\]"),
        ({"transform": "none", "shift": 3}, "shift needs"),
        ({"survey": {"welfare": "score"}}, "welfare is 'score'"),
        ({"population": {"weights": "village"}}, "not positive"),
        (
            {"census": CENSUS.groupby("area").head(1), "population": {"size": "people"}},
            "untransformed",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        predict(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"sample": SAMPLE.assign(y=SAMPLE["y"] - 50)},
        {"sample": SAMPLE.assign(y=SAMPLE["y"] - 50), "survey": {"bottom_code": 0.15}},
        {"shift": -10, "survey": {"bottom_code": 0.15}},
        {
            "formula": "score ~ x",
            "sample": SAMPLE.assign(score=SAMPLE["village"]),
            "survey": {"score": "score"},
        },
    ],
)
def test_bottom_coding_is_not_offered_where_it_cannot_help(options):
    with pytest.raises(hbsae.DataError, match="set shift above") as caught:
        predict(**options)
    assert "bottom_code" not in str(caught.value)


def test_the_offered_remedies_for_a_negative_income_work():
    sample = SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE.index == 2, -5))
    for remedy in ({"shift": 9}, {"survey": {"bottom_code": 0.15}}):
        assert_allclose(estimates(sample=sample, **remedy)[1:], estimates()[1:], rtol=0.1)


def test_what_is_handled_is_reported():
    with pytest.warns(hbsae.HbsaeWarning, match=r"one record only in 1 area \(0\)"):
        row = predict(sample=SAMPLE.iloc[11:]).estimates().iloc[0]
    assert (row["n"], row["in_sample"], np.isnan(row["direct_sd"])) == (1, True, True)
    level = SAMPLE.assign(
        y=SAMPLE["y"] / np.exp(np.log(SAMPLE["y"]).groupby(SAMPLE["area"]).transform("mean"))
    )
    with pytest.warns(hbsae.HbsaeWarning, match="estimated at zero"):
        assert np.ptp(estimates(sample=level, formula="y ~ 1")) < 1e-12
    with pytest.warns(hbsae.HbsaeWarning, match="power is negative"):
        nested_error(SAMPLE, transform="box-cox", power=-0.5)
    with pytest.warns(hbsae.HbsaeWarning, match="had no Box-Cox inverse"):
        assert (
            predict(transform="box-cox", power=1, simulations=5).summary()["share_without_inverse"]
            > 0.01
        )
    with pytest.warns(hbsae.HbsaeWarning, match="does not use errors"):
        predict(errors="t")


def test_area_means_equal_the_census_and_need_the_means_of_nonlinear_terms():
    options = {"formula": "y ~ scale(x) + I(x**2) + kind + log(zone + 1)", "transform": "none"}
    terms = {
        "I(x ** 2)": CENSUS["x"] ** 2,
        "kind[T.b]": CENSUS["kind"] == "b",
        "kind[T.c]": CENSUS["kind"] == "c",
    }
    means = (
        CENSUS[["area", "x", "zone"]].assign(**terms).groupby("area").mean().assign(N=80).iloc[::-1]
    )
    expected = estimates(CENSUS.drop(SAMPLE.index), population={"excludes_sample": True}, **options)
    assert_allclose(estimates(means, population={"size": "N"}, **options), expected)
    with pytest.raises(hbsae.DataError, match=r"area mean of I\(x \*\* 2\) does not follow"):
        predict(means.drop(columns="I(x ** 2)"), population={"size": "N"}, **options)
    with pytest.raises(hbsae.DataError, match="below the sample size"):
        predict(means.assign(N=5), population={"size": "N"}, **options)


def test_the_covariate_check():
    table = predict().covariate_check().set_index("covariate")
    x, kind, sampled = table.loc["x"], table.loc["kind"], CENSUS.query("area < 24")
    assert (x["survey_mean"], x["survey_se"]) == pytest.approx(
        (SAMPLE["x"].mean(), SAMPLE["x"].sem())
    )
    assert (x["census_mean"], x["census_p50"]) == pytest.approx(
        (sampled["x"].mean(), sampled["x"].quantile(0.5, "higher"))
    )
    assert_allclose(kind["census_mean"], sampled["kind"].value_counts(normalize=True).sort_index())
    assert (table["p_value"] > 0.01).all()
    recoded = CENSUS.assign(x=CENSUS["x"] + 1, kind=CENSUS["kind"].mask(CENSUS["village"] < 2, "a"))
    with pytest.warns(hbsae.HbsaeWarning, match="disagree on x, kind"):
        predict(recoded)


SPEC = """
seed = 1
survey = { file = "sample.csv", area = "area", weights = "w", replicates = 20, cluster = "village" }
population = { file = "census.csv", area = "area", cluster = "village", groups = ["zone"] }
[model]
kind = "nested-error"
formula = "y ~ x + x_cluster_mean"
cluster_means = ["x"]
transform = "log"
method = "ell"
simulations = 5
"""


@pytest.mark.usefixtures("no_pictures")
def test_a_spec_is_the_python_interface(tmp_path):
    SAMPLE.to_csv(tmp_path / "sample.csv", index=False)
    CENSUS.to_csv(tmp_path / "census.csv", index=False)
    spec, out = tmp_path / "spec.toml", tmp_path / "out"
    spec.write_text(SPEC)
    assert cli("run", spec, "--out", out).exit_code == 0
    population = hbsae.Population(CENSUS, area="area", cluster="village", groups="zone")
    options = {"cluster_means": population.cluster_means("x"), "simulations": 5}
    model = nested_error(SAMPLE, "y ~ x + x_cluster_mean", {"cluster": "village"}, **options)
    expected = model.fit(method="ell", seed=1).predict(population)
    assert_allclose(pd.read_csv(out / "estimates.csv")["sd"], expected.estimates()["sd"])
    assert_allclose(pd.read_csv(out / "groups.csv")["sd"], expected.by("zone").estimates()["sd"])
    assert json.loads((out / "summary.json").read_text())["spec"]["model"]["errors"] == "normal"
    assert hbsae.load(out / "fit.nc").method == "ell"
    for text, message in [
        (SPEC + "smooth = true", "has no smooth"),
        (SPEC.replace("population =", "#"), "[population] is missing"),
    ]:
        spec.write_text(text)
        assert message in cli("run", spec, "--out", out).stderr


def test_an_unseen_level_of_a_computed_factor_is_refused():
    with pytest.raises(hbsae.DataError, match=r"categories .*6.* that the survey lacks"):
        predict(sample=SAMPLE.query("people < 5"), formula="y ~ C(people + 1)")


def test_covariates_far_beyond_the_survey_are_named():
    def with_code(code):
        return CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 2399, code))

    with pytest.warns(hbsae.HbsaeWarning, match=r"1 area \(29\).*x reaches 99\."):
        predict(with_code(99))
    with pytest.raises(hbsae.DataError, match="x reaches 9,999"):
        predict(with_code(9999))
    extended = estimates(formula="y ~ bs(x, df=4, extrapolation='clip') + kind")
    assert_allclose(extended, estimates(), rtol=0.05)


def test_a_survey_of_people_is_warned_of():
    people = SAMPLE.assign(home=SAMPLE.index).loc[SAMPLE.index.repeat(SAMPLE["people"])]
    with pytest.warns(hbsae.HbsaeWarning, match="intervals will be too narrow.*`members`"):
        nested_error(people, survey={"household": "home"})


def test_requests_that_would_mix_things_up():
    population = hbsae.Population(
        CENSUS.rename(columns={"area": "id", "zone": "area"}), area="id", groups="area"
    )
    score = nested_error(
        SAMPLE, "score ~ x", {"score": "score"}, transform="cloglog", bootstrap=0
    ).fit(method="eb")
    assert (
        len(
            score.predict(population, {"fs": "fuzzy-supplementary"}, simulations=2)
            .by("area")
            .estimates()
        )
        == 3
    )
    with pytest.raises(hbsae.SpecError, match="m needs incomes"):
        score.predict(population, {"m": "manifest-deprivation"})
    with pytest.raises(hbsae.SpecError, match="`cluster` in both"):
        nested_error(SAMPLE, survey={"cluster": "village"}).fit(method="ell").predict(population)
