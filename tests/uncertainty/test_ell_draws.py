"""ELL draws every parameter of its first stage anew for each population. All data are generated.

Each census is built so that one of those draws makes up most of an indicator's variance.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import hbsae
from tests.support import nested_error

CLUSTERS, ROWS = 12, 10
SIMULATIONS = 800
# The relative Monte Carlo error of a variance of that many normal draws.
VARIANCE_ERROR = np.sqrt(2 / SIMULATIONS)
UNIT_VARIANCE = {"variance": lambda values, weights: values.var(ddof=1)}


def generated_sample():
    rng, village = np.random.default_rng(1), np.repeat(np.arange(CLUSTERS), ROWS)
    x = rng.normal(size=len(village))
    y = 20 + x + rng.normal(size=CLUSTERS)[village] + rng.normal(size=len(x))
    return pd.DataFrame({"area": village // 2, "village": village, "x": x, "y": y, "w": 1})


SAMPLE = generated_sample()
X, Y = np.column_stack([np.ones(len(SAMPLE)), SAMPLE["x"]]), SAMPLE["y"].to_numpy()


def ell(variance_formula):
    design = {"cluster": "village", "replicates": 0}
    model = nested_error(
        SAMPLE, "y ~ x", design, transform="none", variance_formula=variance_formula
    )
    return model.fit(method="ell", seed=1)


def variances(fit):
    """Of the clusters, and of the units."""
    return fit.parameters()["estimate"].to_numpy()[-2:] ** 2


def predicted(fit, xs, villages, indicators=None):
    """For one area at each of `xs`, whose units live in `villages`."""
    areas = [pd.DataFrame({"area": i, "x": x, "village": villages}) for i, x in enumerate(xs)]
    census = hbsae.Population(pd.concat(areas), area="area", cluster="village")
    return fit.predict(census, indicators, simulations=SIMULATIONS, workers=1).estimates()


def test_means_carry_the_error_of_the_coefficients():
    fit, xs, size = ell("1"), [0.0, 10.0], 200
    between, within = variances(fit)
    same_village = np.kron(np.eye(CLUSTERS), np.ones((ROWS, ROWS)))
    covariance = between * same_village + within * np.eye(len(Y))
    beta_covariance = np.linalg.inv(X.T @ np.linalg.solve(covariance, X))
    from_beta = np.array([[1, x] @ beta_covariance @ [1, x] for x in xs])
    from_units = (between + within) / size

    table = predicted(fit, xs, villages=np.arange(size))
    assert_allclose(table["sd"] ** 2, from_beta + from_units, rtol=4 * VARIANCE_ERROR)


def test_inequality_carries_the_error_of_the_cluster_variance():
    fit, size = ell("1"), 1000
    between, within = variances(fit)
    # The variance of the clusters' means is a scaled χ², and that of their noise is another.
    noise = within / ROWS
    from_estimate = 2 * (between + noise) ** 2 / (CLUSTERS - 1)
    from_estimate += 2 * noise**2 / (CLUSTERS * (ROWS - 1))
    from_units = 2 * (between + within) ** 2 / (size - 1)
    # ELL finds that variance from 200 simulations, and a χ² of 11 degrees has kurtosis 4.1.
    error = np.sqrt((4.1 - 1) * (1 / 200 + 1 / SIMULATIONS))

    table = predicted(fit, [0.0], np.arange(size), UNIT_VARIANCE)
    assert table["sd"][0] ** 2 == pytest.approx(from_estimate + from_units, rel=3 * error)


def test_inequality_carries_the_error_of_the_variance_model():
    xs, size = [0.0, 2.0], 1000
    residuals = (Y - X @ np.linalg.lstsq(X, Y)[0]).reshape(CLUSTERS, ROWS)
    squares = (residuals - residuals.mean(axis=1, keepdims=True)).ravel() ** 2 * ROWS / (ROWS - 1)
    ceiling = 1.05 * squares.max()
    alpha, (residual_squares,), *_ = np.linalg.lstsq(X, special.logit(squares / ceiling))
    noise = residual_squares / (len(Y) - 2)
    rng = np.random.default_rng(2)
    alphas = rng.multivariate_normal(alpha, noise * np.linalg.inv(X.T @ X), 100_000)
    b = np.exp(alphas @ [np.ones(2), xs])
    # By the delta method, AB/(1 + B) + Var(r) AB(1 − B)/2(1 + B)³.
    unit_variance = ceiling * b / (1 + b) + noise * ceiling * b * (1 - b) / (2 * (1 + b) ** 3)
    drawn = unit_variance * rng.chisquare(size - 1, b.shape) / (size - 1)
    kurtosis = ((drawn - drawn.mean(axis=0)) ** 4).mean(axis=0) / drawn.var(axis=0) ** 2
    error = np.sqrt((kurtosis.max() - 1) / SIMULATIONS)

    # All live in one village, so its effect does not add to their variance.
    table = predicted(ell("x"), xs, np.zeros(size, int), UNIT_VARIANCE)
    assert_allclose(table["sd"] ** 2, drawn.var(axis=0), rtol=4 * error)
