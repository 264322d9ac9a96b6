import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import cli, milk


def run(replicates, workers=1):
    truth = pd.DataFrame({"area": range(100), "indicator": "y", "truth": np.linspace(-3, 3, 100)})

    def draw(seed):
        return np.random.default_rng(seed).normal(truth["truth"]), truth

    def table(estimate):
        # In another order and with ids as text, which must not matter.
        columns = {"estimate": estimate, "lower": estimate - 1.645, "upper": estimate + 1.645}
        return truth.assign(area=truth["area"].astype(str), **columns).iloc[::-1]

    estimators = {
        "direct": lambda y, seed: table(y),
        "worse": lambda y, seed: table(2 * y - truth["truth"] + 1),
        "broken": lambda y, seed: hbsae.FayHerriot(
            "estimate ~ 1", milk()[:1], area="area", se="se"
        ),
    }
    return hbsae.simulate(draw, estimators, replicates=replicates, seed=1, workers=workers)


def test_scores_match_their_closed_forms():
    with pytest.warns(hbsae.HbsaeWarning, match="'broken' refused some samples.*Too few areas"):
        study = run(40)
    table = study.overall().set_index("estimator")
    expected = {
        "direct": {"rmse": 1, "bias": 0, "coverage": 0.9},
        "worse": {"bias": 1, "rmse_ratio": np.sqrt(5)},
    }
    for estimator, scores in expected.items():
        for name, value in scores.items():
            assert (
                abs(table.loc[estimator, name] - value)
                < 4 * table.loc[estimator, f"{name}_mcse"]
                < 0.15
            )
    assert table.loc["direct", "bias_mcse"] == pytest.approx(1 / np.sqrt(4000), rel=0.3)
    assert table.loc["direct", "rmse_in_sd"] == pytest.approx(1 / 1.758, rel=0.05)
    direct = study.records.query("estimator == 'direct'")
    spearman = direct.groupby("replicate")[["estimate", "truth"]].corr("spearman")["truth"][::2]
    assert table.loc["direct", "rank_correlation"] == pytest.approx(spearman.mean())
    assert table["refused"].to_dict() == {"direct": 0, "worse": 0, "broken": 40}
    first = study.by_area().iloc[0]
    assert first["rmse"] == pytest.approx(
        np.sqrt(((direct.query("area == 0")["estimate"] + 3) ** 2).mean())
    )
    assert first["true_rank"] == 1 < first["rank"] < 20


def test_workers_change_nothing():
    assert_frame_equal(run(3, workers=2).records, run(3).records)


def small(name, folder, replicates):
    assert cli("study", name, "--replicates", replicates, "--out", folder).exit_code == 0
    return pd.read_csv(folder / "study.csv", index_col=["indicator", "estimator"]).sort_index()


@pytest.mark.parametrize("name", ["fast-eb-model", "fast-eb-design"])
def test_the_fast_eb_experiments(name, tmp_path):
    table = small(name, tmp_path, 5)
    for indicator in ["headcount", "fuzzy"]:
        rmse = table.loc[indicator, "rmse"]
        assert max(rmse["hb"], rmse["eb"], rmse["fast-eb"]) < rmse["direct"] < rmse["ell"]
    assert 1000 * table.loc[("headcount", "eb"), "rmse"] ** 2 == pytest.approx(1.09, rel=0.3)
    assert table[["refused", "not_converged"]].sum(axis=None) == 0


def test_the_wellbeing_experiment(tmp_path):
    table = small("wellbeing", tmp_path, 2)
    assert len(table) == 15
    assert table.loc[("factor, icc 0.1", "eblup"), "rmse_ratio"] < 0.9
    assert (table.xs("eblup", level=1)["rank_correlation"].diff().dropna() > 0).all()
