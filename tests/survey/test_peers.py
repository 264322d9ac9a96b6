"""Against R's laeken, survey and sae, on their own data, which the project may not contain."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import OUTSIDE, needs_outside

pytestmark = needs_outside
EUSILC = OUTSIDE / "data" / "peers" / "eusilc.csv.gz"
DESIGN = {"area": "db040", "welfare": "eqIncome", "weights": "rb050", "strata": "db040"}


def reference(name, **options):
    return pd.read_csv(OUTSIDE / "reference" / f"{name}.csv", **options)


def test_indicators_equal_laeken(example_run):
    out, laeken = example_run("eusilc_direct"), reference("eusilc_indicators", index_col="region")
    ours = pd.read_csv(out / "estimates.csv").pivot(index="area", columns="indicator")["estimate"]
    national = json.loads((out / "summary.json").read_text())["national"]
    ours.loc["Austria"] = {name: values["estimate"] for name, values in national.items()}
    ours[["arpr", "arpr_own", "gini", "rmpg"]] *= 100
    assert ours.shape == (10, 7)
    assert_allclose(ours.loc[laeken.index], laeken[ours.columns], rtol=1e-10)


def test_raking_equals_survey():
    expected, table = reference("eusilc_raking"), pd.read_csv(EUSILC)
    margins = {
        column: expected.groupby(column)[total].first().to_dict()
        for column, total in [("db040", "region_margin"), ("rb090", "sex_margin")]
    }
    weights = hbsae.Survey(table, margins=margins, **DESIGN).weights
    factor = table.merge(expected, on=["db040", "rb090"], how="left")["factor"]
    assert_allclose(weights, table["rb050"] * factor, rtol=1e-6)


def test_bootstrap_errors_are_near_the_linearised_ones():
    expected = reference("eusilc_svyby", index_col="region")
    line, names = expected["line_100"].iloc[0], ["rate_080", "rate_100", "rate_120"]
    rates = {name: {"kind": "headcount", "line": int(name[-3:]) / 100 * line} for name in names}
    survey = hbsae.Survey(EUSILC, psu="db030", household="db030", replicates=2000, **DESIGN)
    direct = survey.direct({"mean": "mean", **rates}, seed=1)
    ours, regions = direct.covariances().set_index("db040"), expected.drop("Austria")
    assert list(ours.loc[regions.index, "n"]) == list(regions["n_households"])
    for name in ["mean", *names]:
        assert_allclose(
            np.sqrt(ours.loc[regions.index, f"var_{name}"]), regions[f"{name}_se"], rtol=0.1
        )
    assert_allclose(
        ours.loc[regions.index, "cov_rate_080_rate_100"], regions["cov_080_100"], rtol=0.2
    )
    national = expected.loc["Austria", ["mean_se", *(f"{name}_se" for name in names)]]
    assert_allclose(direct.national()["sd"], national, rtol=0.1)


def test_equivalised_income_and_the_solved_alpha():
    table = pd.read_csv(EUSILC).assign(total=lambda t: t["eqIncome"] * t["eqSS"])
    options = DESIGN | {"household": "db030", "replicates": 0}
    indicators = {"mean": "mean", "fm": {"kind": "fuzzy-monetary", "alpha": "solve"}}
    given = hbsae.Survey(table, **options).direct(indicators)
    options |= {"welfare": "total", "equivalise": {"age": "age"}}
    derived = hbsae.Survey(table, **options).direct().estimates()
    assert_allclose(derived["estimate"], given.estimates()["estimate"][::2])
    assert given.summary()["alpha"]["fm"]["income"] == pytest.approx(6.5, abs=0.2)


@pytest.mark.parametrize("kind", ["ht", "hajek"])
def test_horvitz_thompson_and_hajek_equal_sae(kind):
    expected = reference("income_direct")
    sizes = expected.rename(columns={"Nd": "size"}).iloc[::-1] if kind == "ht" else None
    survey = hbsae.Survey(
        OUTSIDE / "data" / "peers" / "incomedata.csv.gz",
        area="prov",
        welfare="income",
        weights="weight",
        domain_sizes=sizes,
        replicates=0,
    )
    line = {"line": 6557.143}
    indicators = {
        "incidence": {"kind": "headcount", **line},
        "gap": {"kind": "poverty-gap", **line},
    }
    ours = survey.direct(indicators | {"mean": "mean"}).covariances()
    for name in ["incidence", "gap", "mean"]:
        assert_allclose(ours[name], expected[f"{name}_{kind}"], rtol=1e-10)


def test_rates_converge_with_domains_of_one_household(example_run):
    out = example_run("eusilc_rates")
    table = pd.read_csv(out / "estimates.csv")
    assert (out / "exit").read_text() == "0"
    assert list(table.columns[-2:]) == ["db040", "hsize"]
    single = table.query("n == 1")
    assert len(single) > 0
    assert single["direct_sd"].isna().all()
    assert single["in_sample"].all()
    assert single["estimate"].between(0.01, 0.5).all()
