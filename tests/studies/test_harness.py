import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.studies.harness import simulate


def run(replicates, workers):
    def draw(seed):
        noise = np.random.default_rng(seed).normal(size=30)
        table = pd.DataFrame({"area": range(30), "y": 10 + noise, "v": 1.0})
        return table, pd.DataFrame({"area": range(30), "indicator": "y", "truth": 10.0})

    def eblup(table, seed):
        # Tiny stated variances leave each estimate at its direct value, with far too narrow limits.
        return hbsae.FayHerriot("y ~ 1", table, area="area", variance="v").fit(method="eb")

    estimators = {
        "direct": lambda table, seed: eblup(table.assign(v=1e-8), seed),
        "doubled": lambda table, seed: eblup(table.assign(v=1e-8, y=2 * table["y"] - 9), seed),
        "broken": lambda table, seed: eblup(table.iloc[:1], seed),
    }
    return simulate(draw, estimators, replicates=replicates, seed=1, workers=workers)


def test_scores_match_their_closed_forms():
    table = run(25, 1).overall().set_index("estimator")
    direct, doubled = table.loc["direct"], table.loc["doubled"]
    assert abs(direct["rmse"] - 1) < 4 * direct["rmse_mcse"]
    assert direct["bias_mcse"] == pytest.approx(1 / np.sqrt(750), rel=0.4)
    assert direct["coverage"] < 0.01
    assert abs(doubled["bias"] - 1) < 4 * doubled["bias_mcse"]
    assert abs(doubled["rmse_ratio"] - np.sqrt(5)) < 4 * doubled["rmse_ratio_mcse"] < 0.3
    assert table["refused"].to_dict() == {"direct": 0, "doubled": 0, "broken": 25}


def test_workers_change_nothing():
    assert_frame_equal(run(3, 2).records, run(3, 1).records)
