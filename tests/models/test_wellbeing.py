"""Area means of a factor, and the dashboards to set beside them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hbsae
from hbsae.studies.wellbeing import FACTOR, wellbeing_population
from hbsae.survey.factor import FactorFit
from tests.support import ROOT, cli

FORMULA = "wellbeing ~ education + age"


def test_the_spec_runs(example_run):
    out = example_run("wellbeing")
    table, summary = (
        pd.read_csv(out / "estimates.csv"),
        json.loads((out / "summary.json").read_text()),
    )
    assert (len(table), summary["failed_refits"]) == (80, 0)
    assert table["sd"].between(0.1, 0.35).all()
    assert table[["cv_pct", "flag"]].isna().all(axis=None)
    assert summary["acvr"] == {"mean": None}
    assert summary["eigenvalues"] == pytest.approx([2.06, 0.48, 0.46], abs=0.05)
    assert list(summary["loadings"]) == list(FACTOR.items)


def test_row_order_changes_nothing_even_where_scores_tie():
    census = wellbeing_population(0.8, seed=1).query("area <= 16")
    census[list(FACTOR.items)] = (census[list(FACTOR.items)].rank(pct=True) * 4).round()
    means = census.groupby("area").mean().assign(N=census.groupby("area").size())
    population, sample = hbsae.Population(means, area="area", size="N"), census.iloc[::8]

    def estimates(rows):
        survey = hbsae.Survey(rows, area="area", factor=FACTOR, replicates=0)
        fit = hbsae.NestedError(FORMULA, survey).fit(method="eb", seed=1)
        return fit.predict(population, bootstrap=5, workers=1).estimates()[["estimate", "sd"]]

    assert_allclose(estimates(sample.sample(frac=1, random_state=1)), estimates(sample), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("binary", [False, True])
def test_the_mse_includes_the_factor_models_error(binary, monkeypatch):
    """With few large areas that differ widely, that error is much of the whole."""
    census = (
        wellbeing_population(0.8, seed=1)
        .assign(area=lambda t: t["area"].where(t["area"] <= 16))
        .dropna()
    )
    factor = FACTOR
    if binary:
        census["rooms"] = census["rooms"] > census["rooms"].median()
        factor = hbsae.Factor("wellbeing", continuous=FACTOR.items[:2], binary=["rooms"])
    truth = (
        pd.Series(factor.fit(census).scores()).groupby(census["area"].to_numpy()).mean().to_numpy()
    )
    means = census.groupby("area").mean().assign(N=1000 * census.groupby("area").size())
    population = hbsae.Population(means, area="area", size="N")

    def predict(seed, bootstrap):
        sample = census.sample(320, replace=True, random_state=seed)
        model = hbsae.NestedError(
            FORMULA, hbsae.Survey(sample, area="area", factor=factor, replicates=0)
        )
        return (
            model.fit(method="eb", seed=seed)
            .predict(population, bootstrap=bootstrap, workers=1)
            .estimates()
        )

    actual = np.mean([(predict(seed, 0)["estimate"] - truth) ** 2 for seed in range(50)])
    estimated = np.mean([predict(seed, 6)["sd"] ** 2 for seed in range(12)])
    monkeypatch.setattr(FactorFit, "rescore", lambda self, generated: generated)
    naive = np.mean([predict(seed, 6)["sd"] ** 2 for seed in range(12)])
    # Each side has a Monte Carlo error of about 10%. The MSE may err on the safe side.
    assert 0.8 < estimated / actual < 1.5
    assert naive < 0.6 * actual


def test_hb_says_what_its_intervals_leave_out():
    census = wellbeing_population(0.3, seed=1)
    survey = hbsae.Survey(
        census.sample(1000, random_state=1), area="area", factor=FACTOR, replicates=20
    )
    model, population = hbsae.NestedError(FORMULA, survey), hbsae.Population(census, area="area")
    with pytest.warns(hbsae.HbsaeWarning, match="loadings, centre and scale as known"):
        hb = model.fit(seed=1).predict(population, simulations=300).estimates()
    eb = model.fit(method="eb").predict(population, bootstrap=0).estimates()
    assert_allclose(hb["estimate"], eb["estimate"], atol=0.05)
    assert_allclose(hb["direct"], survey.direct().estimates()["estimate"])
    with pytest.raises(hbsae.SpecError, match="no zero and no unit"):
        survey.direct({"g": "gini"})


def result(values, areas=range(5)):
    table = pd.DataFrame({"area": areas, "y": values})
    return hbsae.Survey(table, area="area", welfare="y", replicates=0).direct()


def test_composites_follow_their_definitions():
    a, b = np.array([1.0, 4, 2, 9, 5]), np.array([30.0, 10, 50, 20, 0])
    items = {"a": result(a), "b": result(b[::-1], list("43210"))}
    za, zb = stats.zscore(a, ddof=1), stats.zscore(b, ddof=1)
    assert_allclose(hbsae.dashboard(items).table["simple"], (za + zb) / 2)
    board = hbsae.dashboard(items, factor=result(a**2), loadings={"a": 0.9, "b": -0.3})
    weighted = (0.9 * za - 0.3 * zb) / 1.2
    assert_allclose(board.table[["simple", "weighted"]].T, [(za - zb) / 2, weighted])
    assert_allclose(board.table["factor_scaled"], (a**2 - 1) / 80)
    assert board.agreement.loc["factor", "weighted"] == pytest.approx(
        stats.spearmanr(a, weighted)[0]
    )
    with pytest.raises(hbsae.DataError, match=r"'b' has no estimate for 1 area \(0\)"):
        hbsae.dashboard(items | {"b": result(b[1:], range(1, 5))})


@pytest.mark.usefixtures("no_pictures")
def test_a_dashboard_from_a_spec_with_a_binary_item(tmp_path):
    survey = pd.read_csv(ROOT / "data" / "wellbeing_generated_survey.csv")
    survey.assign(rooms=survey["rooms"] < survey["rooms"].median()).to_csv(
        tmp_path / "s.csv", index=False
    )
    text = (
        (ROOT / "models" / "wellbeing.toml").read_text().replace("bootstrap = 200", "bootstrap = 0")
    )
    text = text.replace("../data/wellbeing_generated_survey.csv", "s.csv").replace(
        "../data", str(ROOT / "data")
    )
    (tmp_path / "spec.toml").write_text(text.replace(', "rooms"]', ']\nbinary = ["rooms"]'))
    assert cli("run", tmp_path / "spec.toml", "--out", tmp_path).exit_code == 0
    summary, board = (
        json.loads((tmp_path / "summary.json").read_text()),
        pd.read_csv(tmp_path / "dashboard.csv"),
    )
    assert summary["loadings"]["rooms"] < -0.5
    assert 0.9 < summary["rank_agreement"]["factor"]["weighted"] < 1
    assert_allclose(board["factor"], pd.read_csv(tmp_path / "estimates.csv")["estimate"])
