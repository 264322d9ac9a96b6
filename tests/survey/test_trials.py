"""Rows that count yeses give what their records give. The data are generated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import hbsae

SHORT = {"seed": 1, "draws": 60, "burn_in": 40, "progress": False}
DESIGN = {"area": "area", "psu": "cluster", "strata": "town", "weights": "w", "replicates": 30}
RATE = {"ill": {"kind": "proportion", "of": "ill"}}


def clusters(sd=0.8):
    rng, cluster = np.random.default_rng(1), np.arange(60)
    table = pd.DataFrame({"cluster": cluster, "area": cluster // 6, "town": cluster % 2})
    table = table.assign(
        x=rng.normal(size=60), w=rng.uniform(50, 150, 60), n=rng.integers(5, 25, 60)
    )
    return table.assign(ill=rng.binomial(table["n"], expit(rng.normal(-0.5, sd, 60))))


def records(table):
    rows = table.loc[table.index.repeat(table["n"])]
    return rows.assign(ill=(rows.groupby("cluster").cumcount() < rows["ill"]) * 1)


def both(**options):
    table, options = clusters(), DESIGN | options
    shuffled = table.sample(frac=1, random_state=1)
    return hbsae.Survey(shuffled, trials="n", **options), hbsae.Survey(records(table), **options)


@pytest.mark.parametrize(
    "options", [{}, {"where": "x > -1"}, {"margins": {"town": {0: 60_000, 1: 30_000}}}]
)
def test_direct_estimates_and_area_models(options):
    direct = [each.direct(RATE, seed=1) for each in both(**options)]
    assert_frame_equal(*(each.estimates() for each in direct))
    models = (hbsae.LogisticNormal("ill ~ 1", each, sampling="multinomial") for each in direct)
    assert_frame_equal(*(each.fit(**SHORT).estimates() for each in models))


@pytest.mark.parametrize(("method", "options"), [("eb", {}), ("hb", {"cluster_effects": True})])
def test_unit_level_models(method, options):
    census = hbsae.Population(clusters()[["area", "x", "n"]], area="area", counts="n")
    by_area = pd.DataFrame({"area": range(10), "z": np.sin(np.arange(10))})
    found = []
    for survey in both():
        model = hbsae.LogisticMixed("ill ~ x + z", survey, covariates=by_area, **options)
        fit = model.fit(method=method, **SHORT if method == "hb" else {"seed": 1})
        found.append(fit.predict(census, simulations=60, bootstrap=5).estimates())
    assert_frame_equal(*found, rtol=1e-5)


def test_rows_are_the_clusters_unless_others_are_named(capsys):
    table = clusters()
    survey = hbsae.Survey(table, area="area", trials="n", replicates=0)
    model = hbsae.auto("ill ~ x", survey, population=hbsae.Population(table, area="area"))
    assert "cluster_effects = true" in capsys.readouterr().out
    sd = model.fit(**SHORT).parameters().set_index("quantity").loc["cluster_sd"]
    assert abs(sd["estimate"] - 0.8) < 3 * sd["sd"]
    assert sd["lower"] > 0.4


def test_extra_variation_without_a_psu_draws_a_warning():
    def warnings(table):
        survey = hbsae.Survey(table, area="area", trials="n", replicates=10)
        return " ".join(survey.direct(RATE, seed=1).warnings)

    assert "name their ids in `psu`" in warnings(clusters())
    assert "psu" not in warnings(clusters(sd=0))


def test_a_ratio_of_two_counts_and_a_category():
    table = clusters().assign(treated=lambda rows: rows["ill"] // 2)
    asked = {"r": {"kind": "ratio", "of": "treated", "per": "ill"}}
    asked["t"] = {"kind": "proportion", "of": "town", "category": 1}
    found = hbsae.Survey(table, area="area", trials="n", replicates=0).direct(asked).estimates()
    totals = table.eval("in_town = n * town").groupby("area").sum()
    expected = np.column_stack([totals.eval("treated / ill"), totals.eval("in_town / n")])
    assert_allclose(found["estimate"], expected.ravel())


def test_what_counts_cannot_say_draws_a_warning():
    survey = hbsae.Survey(clusters().eval("well = n - ill"), area="area", trials="n", replicates=5)
    with pytest.warns(hbsae.HbsaeWarning, match="do not say which trials"):
        survey.direct(RATE | {"well": {"kind": "proportion", "of": "well"}})
    with pytest.warns(hbsae.HbsaeWarning, match="read as a label"):
        survey.direct({"ill": RATE["ill"] | {"category": 1}})


def test_rows_without_trials_are_named_and_weigh_nothing():
    table = clusters()
    table.loc[[3, 8], ["n", "ill"]] = 0
    with pytest.warns(hbsae.HbsaeWarning, match=r"0 or missing in 2 rows \(4, 9\)"):
        survey = hbsae.Survey(table, trials="n", **DESIGN)
    assert_allclose(survey.weights, table["w"] * table["n"])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("ill", 99, r"more yeses than 'n' in 2 rows \(4, 9\)"),
        ("ill", 0.5, r"not a whole number in 2 rows \(4, 9\)"),
        ("ill", np.nan, r"2 rows \(4, 9\)"),
        ("n", -1, r"negative in 2 rows \(4, 9\)"),
        ("n", np.nan, r"missing in 2 rows \(4, 9\)"),
    ],
)
def test_bad_counts_are_refused(column, value, message):
    table = clusters().astype({column: float})
    table.loc[[3, 8], column] = value
    with pytest.raises(hbsae.DataError, match=message):
        hbsae.Survey(table, trials="n", **DESIGN).direct(RATE)


def test_answers_are_not_taken_for_counts():
    table = clusters()
    for answers in (table["town"] > 0, table["town"].map({0: "no", 1: "yes"})):
        with pytest.raises(hbsae.DataError, match="'ill'"):
            hbsae.Survey(table.assign(ill=answers), trials="n", **DESIGN).direct(RATE)
    with pytest.raises(hbsae.SpecError, match="leave out members"):
        hbsae.Survey(table, trials="n", members="n", **DESIGN)
