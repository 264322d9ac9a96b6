"""Under default priors, the order of rows and the choice of units change nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import nested_rates, tuscany, with_mcse


def assert_same_posterior(one, other, factor):
    a, b = with_mcse(one), with_mcse(other).loc[with_mcse(one).index]
    factor = a.index.get_level_values("indicator").map(factor).to_numpy()
    error = np.hypot(a["mcse"], b["mcse"] / factor)
    assert (np.abs(a["estimate"] - b["estimate"] / factor) < 4 * error).all()
    assert (np.abs(a["constrained"] - b["constrained"] / factor) < 0.2 * a["sd"]).all()
    assert_allclose(b["sd"] / factor, a["sd"], rtol=0.08)
    assert other.ppp().overall == pytest.approx(one.ppp().overall, abs=0.05)
    assert other.dic().p_d == pytest.approx(one.dic().p_d, abs=1)


def test_normal_normal():
    table = nested_rates(areas=25)
    changed = table.sample(frac=1, random_state=1).assign(
        low=lambda t: 1e6 * t["low"],
        var_low=lambda t: 1e12 * t["var_low"],
        cov_low_high=lambda t: 1e6 * t["cov_low_high"],
        x=lambda t: 1e9 * t["x"] + 3e10,
        group=lambda t: 1 - t["group"],
    )
    one, other = (
        hbsae.NormalNormal("low + high ~ x + C(group)", data, area="id").fit(seed=seed)
        for seed, data in enumerate([table, changed])
    )
    assert_same_posterior(one, other, {"low": 1e6, "high": 1})


def test_logistic_normal(example_fit):
    table = tuscany().sample(frac=1, random_state=1)
    table["hcr_direct"] *= 100
    before = table.copy()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    percent = hbsae.LogisticNormal(
        "hcr_direct ~ 1",
        table,
        area="municipality",
        cv_pct="hcr_direct_cv_pct",
        n="n",
        unit="percent",
        sampling="multinomial",
    ).fit(seed=2)
    assert_same_posterior(example_fit("tuscany"), percent, {"hcr_direct": 100})
    assert percent.dic().dic == pytest.approx(example_fit("tuscany").dic().dic, abs=1.5)
    assert table.equals(before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
