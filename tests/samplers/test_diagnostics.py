import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from hbsae.samplers.compat import import_arviz
from hbsae.samplers.diagnostics import Diagnostics
from hbsae.samplers.statistics import chain_statistics

LABELS = pd.DataFrame({"primary": [True, False]})


def noise(chains=3, draws=1000):
    return np.random.default_rng(1).normal(size=(chains, draws, 2))


def failed(draws, divergences=0):
    diagnostics = Diagnostics.of(LABELS, [draws], divergences)
    names = [check.name for check in diagnostics.checks if not check.passed]
    assert diagnostics.converged == (not names)
    return names


def test_ess_and_mcse_match_an_autoregression():
    draws = lfilter([1], [1, -0.5], noise(draws=20_000), axis=1)
    row = Diagnostics.of(LABELS, [draws], 0).table.iloc[0]
    assert row["ess_bulk"] == pytest.approx(60_000 / 3, rel=0.1)
    assert row["mcse"] == pytest.approx(2 / np.sqrt(60_000), rel=0.1)


def test_each_check_can_fail():
    assert failed(noise()) == []
    assert failed(noise(), divergences=1) == ["divergences"]
    assert "smallest bulk ESS" in failed(noise(draws=250))
    assert "smallest tail ESS" in failed(noise(draws=100))
    stray = noise()
    stray[0, :, 1] += 1
    assert failed(stray) == ["largest R-hat", "smallest ESS of a parameter"]


def test_an_undefined_rhat_is_a_failure():
    stuck = noise()
    stuck[..., 1] = 1
    assert "largest R-hat" in failed(stuck)
    assert "largest R-hat" in failed(noise(chains=1, draws=4000))


@pytest.mark.parametrize(("draws", "rho"), [(1000, 0.9), (501, -0.6), (300, 0.0), (20, 0.99)])
def test_the_statistics_equal_arvizs(draws, rho):
    values = lfilter([1], [1, -rho], noise(draws=draws), axis=1)
    values[..., 1] = np.exp(values[..., 1].round(1))  # skewed, with ties
    arviz, data = import_arviz(), xr.Dataset({"x": (("chain", "draw", "k"), values)})
    expected = {
        "rhat": arviz.rhat(data),
        "ess_bulk": arviz.ess(data),
        "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        "mcse": arviz.mcse(data),
    }
    for name, ours in chain_statistics(values).items():
        assert ours == pytest.approx(expected[name]["x"].to_numpy(), rel=1e-4), name


@pytest.mark.parametrize("chains", [1, 3])
def test_only_a_single_chain_is_advised_to_run_more(chains):
    stray = noise(chains)
    stray[0] += 1
    verdict = Diagnostics.of(LABELS, [stray], 0).verdict
    assert "longer burn_in" in verdict
    assert ("at least two chains" in verdict) == (chains == 1)


def test_the_statistics_do_not_depend_on_a_large_offset():
    values = lfilter([1], [1, -0.5], noise(), axis=1)
    moved = chain_statistics(values + 1e11)
    for name, plain in chain_statistics(values).items():
        assert moved[name] == pytest.approx(plain, rel=1e-3), name
