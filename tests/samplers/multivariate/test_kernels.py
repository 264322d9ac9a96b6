"""The shortcuts of the area-level Gibbs kernels, against NumPy's plain arithmetic."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hbsae
from hbsae.samplers import elementary
from hbsae.samplers.multivariate.alignment import as_stack
from hbsae.samplers.multivariate.coefficients import regress
from tests.support import nested_rates, raw_draws


@numba.njit
def exp_and_log(x):
    return [(elementary.exp(each), elementary.log(each)) for each in x]


def test_exp_and_log_are_exact_to_the_last_digits():
    rng = np.random.default_rng(1)
    x = np.r_[rng.uniform(-600, 600, 5000), rng.normal(size=5000), 0, 600, -600]
    assert_allclose(np.array(exp_and_log(x))[:, 0], np.exp(x), rtol=5e-16)
    positive = np.r_[np.exp(x), 1 + 1e-9 * x, 1e-300, 1e308]
    assert_allclose(np.array(exp_and_log(positive))[:, 1], np.log(positive), rtol=1e-15)
    (of_inf, of_nan) = exp_and_log(np.array([np.inf, np.nan]))
    assert of_inf == (pytest.approx(np.exp(600)), np.inf)
    assert np.isnan(of_nan).all()


@numba.njit
def regressed(normal, model, values, weight, spare):
    regress(normal, model, values, weight, spare)


@pytest.mark.parametrize(
    ("terms", "apart"), [("0 + C(group) + C(group):x", True), ("C(group) + C(other) + x", False)]
)
def test_the_regression_skips_only_zeros(terms, apart):
    rng = np.random.default_rng(1)
    table = nested_rates(45).assign(other=rng.integers(4, size=45))
    priors = hbsae.Priors(coefficient_sd=3)
    model = hbsae.NormalNormal(f"low + high ~ {terms}", table, area="id", priors=priors)
    sampler = model.target.fast_sampler()
    assert (len(set(sampler.model.block_ends)) > 1) == apart
    values, roots = rng.normal(size=(45, 2)), rng.normal(size=(45, 2, 2))
    weight, state = roots @ roots.swapaxes(1, 2), sampler.start(rng).state
    stacks = (as_stack(each[sampler.order]) for each in (values, weight))
    regressed(state.given_data, sampler.model, *stacks, state.areas.spare)

    x = np.tensordot(model.target.hierarchy.regression.design, sampler.beta_axes, 1)
    precision = sampler.model.prior_precision + np.einsum("ija,ijk,ikb->ab", x, weight, x)
    score = sampler.model.prior_pull + np.einsum("ija,ijk,ik->a", x, weight, values)
    upper = np.triu(state.given_data.upper)
    assert_allclose(upper.T @ upper, precision, atol=1e-10)
    assert_allclose(state.given_data.centre, np.linalg.solve(precision, score), atol=1e-9)


def test_overrelaxed_draws_lower_the_error_of_a_mean():
    model = hbsae.NormalNormal("low + high ~ x", nested_rates(60), area="id")
    draws = raw_draws(model, seed=1, engine="gibbs")["zeta"]
    gaps = draws - draws.mean(axis=(0, 1))
    correlation = (gaps[:, 1:] * gaps[:, :-1]).mean(axis=(0, 1)) / gaps.var(axis=(0, 1))
    assert -0.31 < np.median(correlation) < -0.15
