"""In a table of area means, a factor's shares can have plain names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import generated_census, nested_error

pytestmark = pytest.mark.usefixtures("brief_checks")

CENSUS, SAMPLE = (
    each.assign(
        wired=np.where(each["x"] > 0.3, "yes", "no"),
        piped=np.where(each["people"] > 2, "yes", "no"),
        owner=each["village"] == 0,
    )
    for each in generated_census()
)
FACTORS = pd.get_dummies(CENSUS[["kind", "wired", "piped", "village"]].astype(str), dtype=float)
ALL = CENSUS[["area", "x", "zone", "owner"]].join(FACTORS).groupby("area").mean().assign(N=80)
MEANS = ALL[["x", "zone", "N", "kind_a", "kind_b", "kind_c"]].iloc[::-1].reset_index()


def predicted(table, formula="y ~ x + kind", **options):
    fit = nested_error(SAMPLE, formula, transform="none").fit(method="eb", seed=1)
    population = hbsae.Population(table, area="area", **options or {"size": "N"})
    return fit.predict(population, bootstrap=0)


def assert_as_the_census(table, formula="y ~ x + kind"):
    expected = predicted(CENSUS.drop(SAMPLE.index), formula, excludes_sample=True)
    assert_allclose(*(r.estimates()["estimate"] for r in (predicted(table, formula), expected)))


@pytest.mark.parametrize(
    "names",
    [
        {},
        {"kind_a": "a", "kind_b": "B", "kind_c": "c"},
        {"kind_a": "other"},
        {"kind_c": "other"},
        {"kind_a": "other", "kind_b": "kind[T.b]"},
    ],
)
def test_shares_give_the_censuss_means_under_any_name(names):
    assert_as_the_census(MEANS.rename(columns=names))


@pytest.mark.parametrize(
    "formula",
    ["y ~ 0 + kind", "y ~ kind * zone + x", "y ~ C(village) + kind", "y ~ wired + piped + owner"],
)
def test_other_codings_and_products_with_an_areas_own_covariates(formula):
    assert_as_the_census(ALL.reset_index(), formula)


def test_a_category_that_fills_whole_areas_comes_from_its_share_too():
    census = CENSUS.assign(kind=CENSUS["kind"].mask(CENSUS["area"] % 4 == 1, "d"))
    shares = pd.crosstab(census["area"], census["kind"], normalize="index").assign(N=80)
    model = nested_error(SAMPLE.assign(kind=census["kind"]), "y ~ kind", transform="none")
    fit = model.fit(method="eb", seed=1)
    means = hbsae.Population(shares.reset_index(), area="area", size="N")
    units = hbsae.Population(census.drop(SAMPLE.index), area="area", excludes_sample=True)
    assert_allclose(*(fit.predict(p, bootstrap=0).estimates()["estimate"] for p in (means, units)))


def test_a_yes_or_no_column_holds_the_share_of_yes():
    assert_as_the_census(ALL[["N"]].assign(wired=ALL["wired_yes"]).reset_index(), "y ~ wired")


def test_a_name_that_could_mean_two_things_is_not_guessed():
    table = ALL[["N"]].assign(yes=ALL["wired_yes"]).reset_index()
    with pytest.raises(hbsae.DataError, match="such as 'wired_yes', 'piped_yes'"):
        predicted(table, "y ~ wired + piped")


def test_a_product_with_a_units_covariate_still_needs_its_own_mean():
    with pytest.raises(hbsae.DataError, match=r"area mean of x:kind\[T.b\], x:kind\[T.c\] does"):
        predicted(MEANS, "y ~ x * kind")


def test_rounded_shares_and_percent_signs_are_read(tmp_path):
    signed = MEANS.assign(**{c: MEANS[c].map("{:.0%}".format) for c in MEANS.columns[-3:]})
    signed.to_csv(tmp_path / "means.csv", index=False)
    ours, exact = (predicted(each).estimates() for each in (tmp_path / "means.csv", MEANS))
    assert_allclose(ours["estimate"], exact["estimate"], rtol=0.005)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (MEANS.assign(kind_b=100 * MEANS["kind_b"]), "'kind_b' .* divide percentages by 100"),
        (MEANS.assign(**{"kind[T.b]": 30, "kind[T.c]": 40}), "divide percentages by 100"),
        (MEANS.assign(kind_a=MEANS["kind_a"] - 0.05 * (MEANS["area"] == 7)), r"1 area \(7\).*0.95"),
        (MEANS.drop(columns="kind_a").assign(kind_b=0.6, kind_c=0.6), "do not add up to 1"),
        (MEANS.drop(columns=["kind_a", "kind_c"]), "none for a, c"),
        (MEANS.rename(columns={"kind_a": "kind_d"}), "kind_d .* would count as 'a'"),
        (MEANS.assign(kind_b=MEANS["kind_b"].mask(MEANS["area"] == 7)), r"'kind_b' .*\(7\)"),
    ],
)
def test_what_cannot_be_shares_is_refused(table, message):
    with pytest.raises(hbsae.DataError, match=message):
        predicted(table)


def test_shares_are_checked_against_the_survey():
    columns = ["covariate", "category", "survey_mean", "survey_se", "census_mean", "p_value"]
    sizes = CENSUS.assign(N=80 + 10 * CENSUS["area"])
    ours = predicted(MEANS.assign(N=80 + 10 * MEANS["area"])).covariate_check()
    pd.testing.assert_frame_equal(
        ours[columns], predicted(sizes, counts="N").covariate_check()[columns]
    )
    with pytest.warns(hbsae.HbsaeWarning, match="disagree on kind"):
        predicted(MEANS.assign(kind_a=0.7, kind_b=0.2, kind_c=0.1))
