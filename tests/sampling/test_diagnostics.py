import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from hbsae.sampling.diagnostics import Diagnostics

LABELS = pd.DataFrame({"primary": [True, False]})


def noise(chains=3, draws=1000):
    return np.random.default_rng(1).normal(size=(chains, draws, 2))


def failed(draws, divergences=0):
    diagnostics = Diagnostics.of(LABELS, draws, divergences)
    names = [check.name for check in diagnostics.checks if not check.passed]
    assert diagnostics.converged == (not names)
    return names


def test_ess_and_mcse_match_an_autoregression():
    draws = lfilter([1], [1, -0.5], noise(draws=20_000), axis=1)
    row = Diagnostics.of(LABELS, draws, 0).table.iloc[0]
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
