"""Raking, incomes, and bad microdata."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import households, replicate_weights, survey

SEX, STRATA = {"f": 13_000, "m": 11_000}, dict.fromkeys("nsew", 6000)


def test_raked_weights_meet_the_margins_with_multiplicative_factors(tmp_path):
    table, raked = households(), survey(margins={"sex": SEX, "stratum": STRATA})
    report = raked.calibration()
    assert_allclose(report["after"], report["total"], rtol=1e-10)
    assert report["before"][0] == pytest.approx(table.query("sex == 'f'")["w"].sum())
    factor = np.log(raked.weights / table["w"]).groupby([table["sex"], table["stratum"]])
    assert factor.std().max() < 1e-12
    assert factor.mean().unstack().diff().iloc[1].std() < 1e-12
    rows = [f"{sex},,{total}" for sex, total in SEX.items()] + [f",{s},6000" for s in STRATA]
    (tmp_path / "margins.csv").write_text("\n".join(["sex,stratum,total", *rows[::-1]]))
    assert_allclose(survey(margins=tmp_path / "margins.csv").weights, raked.weights)


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ({"sex": SEX, "stratum": STRATA | {"n": 7000}}, "conflict.*sex 24,000, stratum 25,000"),
        ({"sex": SEX | {"x": 5}}, r"1 cell \(x\) with no one"),
        ({"sex": {"f": 5}}, "no positive total for m"),
        ({"sex": {"f": 5, "m": -1}}, "negative"),
        ({"sex": SEX, "twin": {"f": 12_000, "m": 12_000}}, "no weights meet them all.*sex = "),
        ({"sx": SEX}, "Did you mean 'sex'"),
    ],
)
def test_margins_that_cannot_be_met(margins, message):
    with pytest.raises(hbsae.DataError, match=message):
        survey(households().assign(twin=lambda t: t["sex"]), margins=margins)


def test_a_category_missing_from_a_replicate_does_not_stretch_the_others():
    table = households().assign(kind=lambda t: np.where(t["home"] < 3, "rare", "usual"))
    design = survey(
        table, margins={"kind": {"rare": 4000, "usual": 20_000}, "sex": SEX}, replicates=20
    )
    sums = np.array([[w[:3].sum(), w[3:].sum(), met] for w, met in replicate_weights(design, 1)])
    assert set(sums[:, 0].round()) == {0, 4000}
    assert_allclose(sums[:, 1:], [[20_000, 1]] * 20, rtol=1e-6)


def test_equivalised_income():
    people = pd.DataFrame(
        {
            "home": [1, 1, 1, 1, 2, 3, 3],
            "age": [40, 38, 14, 13, 70, 12, 10],
            "own": [20, 3, 0, 0, 7, 13, 0],
        }
    ).assign(total=lambda t: t.groupby("home")["own"].transform("sum"))
    homes = pd.DataFrame({"home": [1, 2, 3], "a": [3, 1, 0], "c": [1, 0, 2], "total": [23, 7, 13]})

    def means(table, welfare, **how):
        options = {"area": "home", "household": "home", "replicates": 0, "equivalise": how}
        return hbsae.Survey(table, welfare=welfare, **options).direct().estimates()["estimate"]

    assert_allclose(means(people, "total", age="age"), [10, 7, 10])
    assert_allclose(means(people, "own", age="age", personal=True), [10, 7, 10])
    assert_allclose(means(homes, "total", adults="a", children="c"), [10, 7, 10])
    with pytest.raises(hbsae.DataError, match=r"differs within a household.*personal = true"):
        means(people, "own", age="age")


def test_bottom_coding_is_counted():
    table = pd.DataFrame({"area": 1, "y": [-5, 1, 100, 100, 200]})
    coded = hbsae.Survey(table, area="area", welfare="y", bottom_code=0.15, replicates=0)
    with pytest.warns(hbsae.HbsaeWarning, match=r"raised 2 income\(s\) to 15,"):
        assert coded.direct().estimates()["estimate"][0] == pytest.approx(430 / 5)
    with pytest.warns(hbsae.HbsaeWarning, match="1 income.* negative.*bottom_code"):
        hbsae.Survey(table, area="area", welfare="y", replicates=0).direct({"g": "gini"})


def test_the_score_comes_from_items_or_from_a_column():
    table = households().assign(a=lambda t: t["home"] % 2, b=lambda t: t["size"])
    table["score"] = 1 - (table["a"] + (table["b"] - 1) / 2) / 2
    one, other = (
        survey(table, replicates=5, **how).direct({"fs": "fuzzy-supplementary"}, seed=1).estimates()
        for how in ({"score": "score"}, {"deprivation_items": {"x": ["a"], "y": ["b"]}})
    )
    assert_frame_equal(one, other)
    with pytest.raises(hbsae.SpecError, match="score"):
        survey().direct({"fs": "fuzzy-supplementary"})


def test_unusable_weights_and_incomes_are_counted_and_named():
    table = households()
    table.loc[[0, 1, 2, 3], "w"] = [np.nan, 0, -1, -2]
    message = r"'w' is missing \(1\) or zero \(1\) or negative \(2\) in 4 rows \(1, 2, 3, 4\)"
    with pytest.raises(hbsae.DataError, match=f"{message}.*exclude_missing"):
        survey(table)
    with pytest.warns(hbsae.HbsaeWarning, match=f"{message}.*left out"):
        survey(table, exclude_missing=True)
    with pytest.raises(hbsae.DataError, match=r"'y' is missing in 1 row \(6\), in 1 area"):
        survey(households().assign(y=lambda t: t["y"].mask(t["home"] == 5))).direct()


def test_leaving_rows_out_keeps_the_design():
    table = households()
    gone = (table["stratum"] == "n") & (table["town"] > 0)  # dropping them would leave one town
    left_out = survey(table.assign(y=table["y"].mask(gone)), exclude_missing=True).direct(seed=1)
    set_apart = survey(table.assign(area=table["area"].mask(gone, 99))).direct(seed=1)
    assert_frame_equal(left_out.estimates(), set_apart.estimates().iloc[:8])
    assert "50 rows" in left_out.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"self_representing": ["north"]}, r"\(north\) not among the strata"),
        ({"self_representing": "sex"}, "is not binary"),
        ({"replicates": 1}, "at least 2"),
        ({"replicates": 9, "replicate_weights": "w*"}, "not both"),
        ({"replicate_method": "brr"}, "not given"),
        ({"domain_sizes": "w"}, "varies in an area"),
        ({"domain_sizes": pd.DataFrame({"area": range(7), "size": 9})}, r"1 area \(7\)"),
        ({"domain_sizes": pd.DataFrame({"area": range(8), "size": 9})}, "the same population"),
        ({"domain_sizes": "sizee"}, "Did you mean 'size'"),
        ({"members": "size", "household": "town"}, "several rows for one household"),
        ({"bottom_code": 15}, "between 0 and 1"),
        ({"psu": "twon"}, "Did you mean 'town'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        survey(**options)


def test_labels_that_would_mislead():
    table = households()
    with pytest.raises(hbsae.DataError, match=r"'town'.* missing in 40 rows"):
        survey(table.assign(town=table["town"].astype(str).replace("0", "NA")))
    restarting = table.assign(home=table.groupby("area").cumcount())
    with pytest.warns(hbsae.HbsaeWarning, match="ids restart in each area"):
        survey(restarting, household="home", strata=None, psu=None)


def test_a_mistyped_total_is_questioned():
    totals = pd.DataFrame({"sex": ["f", "m"], "total": [12, 11_000]}).set_index("sex")
    with pytest.warns(hbsae.HbsaeWarning, match="share of sex = f over fivefold"):
        survey(margins=totals)


def test_rows_left_out_never_count_as_zeros():
    table = households().assign(y=lambda t: t["y"].mask(t["home"] == 5), people=3000)
    with pytest.raises(hbsae.DataError, match="count as zeros"):
        survey(table, domain_sizes="people", exclude_missing=True).direct()
