import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from hbsae.results.triple_goal import ensemble, expected_ranks, triple_goal
from tests.support import DATA, cli, generated_census, milk_eblup, nested_error


def posterior(rng, sampled=20, areas=100, draws=1000):
    """Exact draws, and the truth, when both it and the sampling errors are standard normal."""
    truth, weight = rng.normal(size=areas), np.where(np.arange(areas) < sampled, 0.5, 0)
    return rng.normal(weight * rng.normal(truth), np.sqrt(1 - weight), (draws, areas)), truth


def test_three_like_areas_get_the_normal_order_statistics():
    theta = np.random.default_rng(1).normal(size=(40_000, 3))
    assert_allclose(ensemble(theta), np.array([-1.5, 0, 1.5]) / np.sqrt(np.pi), atol=0.015)


def test_the_range_and_quartiles_are_the_true_ones_with_few_areas_sampled():
    rng, spreads = np.random.default_rng(1), []
    for _ in range(60):
        theta, truth = posterior(rng, draws=200)
        spreads.append([[np.ptp(v), stats.iqr(v)] for v in (triple_goal(theta)[0], truth)])
    assert_allclose(*np.mean(spreads, axis=0), rtol=0.05)


def test_order_and_rmse_by_brute_force():
    theta, _ = posterior(np.random.default_rng(1), sampled=30, areas=30)
    values, rmse = triple_goal(theta)[:2]
    below = (theta[:, :, None] > theta[:, None, :]).sum(axis=(0, 2))
    assert (np.diff(below[np.argsort(values)]) >= 0).all()
    assert_allclose(rmse**2, ((theta - values) ** 2).mean(axis=0))


def test_row_order_and_units_change_nothing():
    theta, _ = posterior(np.random.default_rng(1))
    units = np.array([[100], [100], [1], [100], [100]])
    assert_allclose(triple_goal(100 * theta[:, ::-1])[:, ::-1], units * triple_goal(theta))


def test_areas_with_one_posterior_are_marked_as_tied():
    _, _, tied, lower, upper = triple_goal(posterior(np.random.default_rng(1))[0])
    assert np.median(tied[20:]) >= 79
    assert (upper - lower)[20:].min() > 1
    assert np.median(tied[:20]) <= 3


def test_every_model_result_has_them(result):
    if result.method == "direct":
        with pytest.raises(hbsae.SpecError, match="need a model"):
            result.triple_goal()
        return
    table = result.triple_goal()
    assert table.eval("tied_lower <= triple_goal <= tied_upper").all()
    by_indicator = table.groupby("indicator")[["triple_goal", "estimate"]]
    assert_allclose(*by_indicator.mean().to_numpy().T, atol=0.01)
    assert by_indicator.std().eval("triple_goal > estimate").all()


def test_they_are_blank_without_draws():
    census, sample = generated_census(areas=8, size=20, sampled=8)
    fit = nested_error(sample).fit(method="eb", seed=1)
    bare = fit.predict(hbsae.Population(census, area="area"), bootstrap=0)
    with pytest.warns(hbsae.HbsaeWarning, match="need draws"):
        assert bare.triple_goal()["triple_goal"].isna().all()


def test_an_order_by_chance_is_warned_of():
    table = pd.read_csv(DATA / "milk.csv")
    fit = milk_eblup(table.assign(estimate=table["estimate"][::2]), "estimate ~ 1")
    with pytest.warns(hbsae.HbsaeWarning, match="by chance"):
        fit.triple_goal()


def test_a_spec_writes_them(tmp_path):
    (tmp_path / "spec.toml").write_text(
        f"data = {{ file = '{DATA / 'milk.csv'}', area = 'area', se = 'se', n = 'n' }}\n"
        "model = { kind = 'fay-herriot', formula = 'estimate ~ 1', method = 'eb' }\n"
        "[triple_goal]\n"
    )
    assert cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out").exit_code == 0
    written = pd.read_csv(tmp_path / "out" / "triple_goal.csv")
    expected = hbsae.load(tmp_path / "out" / "fit.nc").triple_goal()
    assert_frame_equal(written, expected, check_dtype=False)


def test_ties_are_those_of_all_pairs(monkeypatch):
    rng = np.random.default_rng(1)
    theta = rng.normal(rng.normal(size=150), rng.uniform(0.01, 2, 150), (100, 150))
    monkeypatch.setattr("hbsae.arrays._BLOCK_CELLS", 1000)
    values, _, others, lower, upper = triple_goal(theta)
    rank, error = expected_ranks(theta)
    tied = np.abs(rank[:, None] - rank) <= 3 * np.hypot(error[:, None], error)
    assert others.tolist() == (tied.sum(axis=1) - 1).tolist()
    assert lower.tolist() == [values[row].min() for row in tied]
    assert upper.tolist() == [values[row].max() for row in tied]
