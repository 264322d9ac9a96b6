"""`build()` is the textbook model: its density, without compiling, against SciPy."""

import numpy as np
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import hbsae
from tests.support import generated_census, nested_error, nested_rates


@pytest.fixture(autouse=True)
def _uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def at_a_point(built, *names):
    """The log density of y at a random point, and some variables there."""
    rng = np.random.default_rng(1)
    point = {name: rng.normal(0, 0.3, each.shape) for name, each in built.initial_point().items()}
    outputs = built.replace_rvs_by_values([built[name] for name in names])
    values = built.compile_fn(outputs, inputs=built.value_vars, on_unused_input="ignore")(point)
    return built.compile_logp(vars=[built["y"]])(point), *values


def test_normal_normal():
    table = nested_rates()
    table.loc[1, "low"] = table.loc[2, "low"] = table.loc[2, "high"] = np.nan
    built = hbsae.NormalNormal(
        "low + high ~ x + (1 | group)", table, area="id", effect_scale="z"
    ).build()
    assert built.named_vars_to_dims["theta"] == ("area", "indicator")
    assert built.coords["area"] == tuple(table["id"])
    density, beta, u, v, theta = at_a_point(built, "beta", "u", "u_group", "theta")
    assert_allclose(theta, beta[0] + np.outer(table["x"], beta[1]) + u + v[table["group"]])
    expected = 0
    for row in table.drop(index=2).itertuples():
        y, known = np.array([row.low, row.high]), ~np.isnan([row.low, row.high])
        psi = np.array([[row.var_low, row.cov_low_high], [row.cov_low_high, row.var_high]])
        sampling = stats.multivariate_normal(theta[row.Index, known], psi[known][:, known])
        expected += sampling.logpdf(y[known])
    assert density == pytest.approx(expected)


def test_logistic_normal():
    table = nested_rates()
    options = {"area": "id", "n_effective": "n", "sampling": "multinomial"}
    built = hbsae.LogisticNormal("low + high ~ x", table, **options).build()
    density, zeta, theta = at_a_point(built, "zeta", "theta")
    shares = np.diff(theta, prepend=0, append=1)
    assert_allclose(zeta, np.log(shares[:, :2] / shares[:, 2:]))
    counts = np.rint(np.diff(table[["low", "high"]], prepend=0, append=1) * table[["n"]].to_numpy())
    assert density == pytest.approx(stats.multinomial(table["n"], shares).logpmf(counts).sum())


def test_nested_error():
    census, sample = generated_census()
    built = nested_error(sample, "y ~ x").build(hbsae.Population(census, area="area"))
    assert built.coords["area"] == tuple(range(30))
    density, beta, u, sd = at_a_point(built, "beta", "u", "unit_sd")
    mean = beta[0] + beta[1] * sample["x"].to_numpy() + u[sample["area"], 0]
    assert u.shape == (30, 1)
    assert density == pytest.approx(stats.norm(mean, sd).logpdf(np.log(sample["y"])).sum())


def test_logistic_mixed():
    sample = generated_census()[1].assign(rich=lambda rows: rows["y"] > 22)
    built = hbsae.LogisticMixed("rich ~ x", hbsae.Survey(sample, area="area")).build()
    density, beta, u = at_a_point(built, "beta", "u")
    p = expit(beta[0] + beta[1] * sample["x"].to_numpy() + u[sample["area"], 0])
    assert density == pytest.approx(stats.bernoulli(p).logpmf(sample["rich"] * 1).sum())
