"""Unequal weights make a sample worth less, in You and Rao's pseudo-EB. The data are generated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import generated_census, nested_error

AREAS, ROWS = 30, 12
CENSUS, SAMPLE = generated_census(areas=AREAS, sampled=AREAS, n=ROWS)
W = np.random.default_rng(1).lognormal(2, 1, len(SAMPLE))
X, Y = np.column_stack([np.ones(len(SAMPLE)), SAMPLE["x"]]), np.log(SAMPLE["y"].to_numpy())
MEMBER = np.repeat(np.eye(AREAS), ROWS, axis=0)  # (row, area)
SHARES = MEMBER.T * W / (W @ MEMBER)[:, None]  # (area, row): each row's part in its area's mean


@pytest.fixture(scope="module")
def fit():
    model = nested_error(SAMPLE.assign(w=W, y=Y), "y ~ x", transform="none", weighted=True)
    return model.fit(method="eb", seed=1)


def dense(fit):
    """γ, the matrix that turns y into β̂, and the covariance of y, at the fit's variances."""
    between, within = fit.parameters()["estimate"].to_numpy()[-2:] ** 2
    gamma = between / (between + within * (SHARES**2).sum(axis=1))
    instruments = W[:, None] * (X - MEMBER @ (gamma[:, None] * SHARES @ X))
    to_beta = np.linalg.solve(instruments.T @ X, instruments.T)
    return gamma, to_beta, between * MEMBER @ MEMBER.T + within * np.eye(len(Y))


def test_shrinkage_follows_the_effective_sample_size(fit):
    gamma, to_beta, _ = dense(fit)
    beta, x_means = to_beta @ Y, CENSUS.groupby("area")["x"].mean()
    expected = beta[0] + beta[1] * x_means + gamma * (SHARES @ (Y - X @ beta))

    result = fit.predict(hbsae.Population(CENSUS, area="area"), bootstrap=0, workers=1)
    assert_allclose(fit.residuals()["direct_weight"], gamma)
    assert_allclose(result.estimates()["estimate"], expected)


def test_the_coefficients_errors_allow_for_weights_and_areas(fit):
    _, to_beta, covariance = dense(fit)
    sandwich = to_beta @ covariance @ to_beta.T
    assert_allclose(fit.parameters()["sd"][:2], np.sqrt(np.diag(sandwich)))
