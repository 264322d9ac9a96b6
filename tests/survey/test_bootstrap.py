import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import households, replicate_weights, survey

RATES = {"low": {"kind": "headcount", "line": 15}, "high": {"kind": "headcount", "line": 22}}
MARGINS = {"sex": {"f": 13_000, "m": 11_000}, "stratum": dict.fromkeys("nsew", 6000)}


def total_variance(table, strata, unit):
    """The with-replacement variance of an estimated total, which Rao and Wu's bootstrap matches."""
    totals = (table["w"] * table["y"]).groupby([table[strata], unit]).sum().groupby(level=0)
    return (totals.count() * totals.var()).sum()


def total_sd(table, **options):
    design = {"area": "all", "domain_sizes": "all", "household": "home", "replicates": 3000}
    direct = survey(table.assign(all=24_000), **design | options).direct(seed=1)
    return 24_000 * direct.estimates()["sd"][0]


def test_variance_of_a_total_matches_the_closed_form():
    table = households()
    assert total_sd(table) ** 2 == pytest.approx(
        total_variance(table, "stratum", table["town"]), rel=0.08
    )


@pytest.mark.parametrize("how", [["n", "s"], "city"])
def test_households_are_resampled_in_self_representing_strata(how):
    table = households().assign(city=lambda t: t["stratum"].isin(["n", "s"]))
    expected = total_variance(table, "stratum", table["home"].where(table["city"], table["town"]))
    assert total_sd(table, self_representing=how) ** 2 == pytest.approx(expected, rel=0.08)


def test_a_stratum_of_one_primary_unit():
    table = households()
    lone = table["stratum"].isin(["n", "s"])
    table.loc[lone, "town"] = 0
    with pytest.raises(
        hbsae.DataError, match=r"2 strata \(n, s\).*collapse.*households.*certainty"
    ):
        survey(table)
    table["merged"] = table["stratum"].mask(lone, "ns")
    expected = {
        "certainty": total_variance(table, "stratum", table["town"]),
        "households": total_variance(table, "stratum", table["home"].where(lone, table["town"])),
        "collapse": total_variance(table, "merged", table["stratum"] + table["town"].astype(str)),
    }
    for treatment, variance in expected.items():
        with pytest.warns(hbsae.HbsaeWarning, match="One primary unit only"):
            assert total_sd(table, single_psu=treatment) ** 2 == pytest.approx(variance, rel=0.08)


def test_covariances_and_intervals_match_replicates_recomputed_from_scratch():
    table = households()
    table.loc[table["area"] == 7, "area"] = 6
    table.loc[[0, 1, 10, 11, 60], "area"] = 7  # in three towns, so some replicates lack it
    indicators = {"rate": {"kind": "headcount", "median_share": 0.9}, "fm": "fuzzy-monetary"}
    design = survey(table, margins=MARGINS, replicates=40)
    direct, values = design.direct(indicators, seed=3), []
    for weights, _ in replicate_weights(design, 3):
        assert_allclose(pd.Series(weights).groupby(table["sex"]).sum(), [13_000, 11_000])
        kept = table.assign(w=weights).query("w > 0")
        values.append(survey(kept, replicates=0).direct(indicators).covariances())
    replicates = pd.concat(values).groupby("area")[["rate", "fm"]]
    assert replicates.size().min() < 40 == replicates.size().max()
    ours, expected = direct.covariances(), replicates.cov().to_numpy().reshape(8, 4)
    assert_allclose(ours[["var_rate", "cov_rate_fm", "var_fm"]], expected[:, [0, 1, 3]])
    assert_allclose(direct.estimates(0.8)["upper"], replicates.quantile(0.9).to_numpy().ravel())


def test_row_order_and_units_change_nothing():
    indicators = {"rate": "headcount", "gini": "gini", "fm": "fuzzy-monetary"}
    changed = households().sample(frac=1, random_state=1).assign(y=lambda t: 1e6 * t["y"])
    for options in ({"margins": MARGINS}, {"psu": None}):
        one, other, reseeded = (
            survey(t, replicates=30, **options).direct(indicators, seed=seed).covariances()
            for t, seed in [(households(), 1), (changed, 1), (changed, 2)]
        )
        assert_frame_equal(one, other, rtol=1e-7)
        assert not np.allclose(reseeded["var_gini"], one["var_gini"])


def test_person_rows_and_household_rows_agree_and_sizes_count_households():
    homes = households()
    persons = homes.loc[homes.index.repeat(homes["size"])]
    one = survey(homes, household="home", members="size").direct(RATES, seed=1).covariances()
    assert_frame_equal(one, survey(persons, household="home").direct(RATES, seed=1).covariances())
    weight = (homes["w"] * homes["size"]).groupby(homes["area"])
    kish = weight.sum() ** 2 / weight.apply(lambda w: w @ w)
    assert list(one["n"]) == list(weight.size())
    assert_allclose(survey(persons, household="home").direct().covariances()["n_effective"], kish)


def test_a_domain_of_one_cluster_has_no_variance_and_says_so():
    table = households()
    table.loc[[0, 1, 2], "area"], table.loc[100, "area"] = 8, 9
    with pytest.warns(hbsae.HbsaeWarning, match=r"no usable variance in 2 areas \(8, 9\)"):
        result = survey(table).direct({"rate": "headcount", "mean": "mean"}, seed=1).estimates()
    lone = result.query("area >= 8")
    assert lone["estimate"].notna().all()
    assert lone[["sd", "lower", "upper"]].isna().all(axis=None)
    assert set(lone["flag"]) == {"suppress"}


def jackknife(table):
    n = len(table)
    return table.join(
        pd.DataFrame((1 - np.eye(n)) * n / (n - 1)).add_prefix("r").mul(table["w"], axis=0)
    )


def test_supplied_replicate_weights():
    table = jackknife(households().iloc[:40].assign(w=5.0, area=1))
    options = {"replicate_weights": "r*", "strata": None, "psu": None}
    for method in ["jackknife", 39 / 40]:
        result = survey(table, replicate_method=method, **options).direct().estimates()
        assert result["sd"][0] == pytest.approx(table["y"].sem())
        assert (result["upper"] - result["estimate"])[0] == pytest.approx(
            1.959964 * table["y"].sem()
        )
    with pytest.warns(hbsae.HbsaeWarning, match="probably wrong"):
        survey(table, **options)
    with pytest.raises(hbsae.DataError, match="not multipliers"):
        survey(table.assign(w=500.0), **options)


def test_supplied_bootstrap_weights_are_raked_like_our_own():
    drawn = [weights for weights, _ in replicate_weights(survey(replicates=30), 1)]
    columns = pd.DataFrame(np.transpose(drawn)).add_prefix("b")
    theirs = survey(households().join(columns), replicate_weights=list(columns), margins=MARGINS)
    ours = survey(replicates=30, margins=MARGINS)
    assert_frame_equal(theirs.direct(RATES).estimates(), ours.direct(RATES, seed=1).estimates())
