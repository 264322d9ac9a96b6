"""Constrained Bayes estimates (Ghosh and Maiti 1999)."""

import numpy as np

from hbsae.arrays import Floats, blocks, outer


def constrained_bayes(theta: Floats, *, standardize: bool = True) -> tuple[Floats, Floats]:
    """Estimates with the mean and scatter expected of the true values, and their posterior MSE.

    With posterior means θ̂_i of `theta` (draw, area, indicator) and their average c,

        H2 = Σ_i (θ̂_i − c)(θ̂_i − c)′,    H1 = Σ_i Var(θ_i) − m Var(θ̄),
        t_i = c + (H1 + H2)^½ H2^−½ (θ̂_i − c),    PMSE_i = Var(θ_i) + (t_i − θ̂_i)².

    Symmetric roots depend on units, so `standardize` first divides each indicator by the root of
    its diagonal element of H1 + H2. The results are NaN if H2 is singular.
    """
    mean = theta.mean(axis=0)
    centre = mean.mean(axis=0)
    h2 = _scatter(mean[None])
    total = sum(_scatter(theta[part]) for part in blocks(len(theta), mean.size))
    expected = np.asarray(total) / len(theta)  # H1 + H2
    natural = np.sqrt(np.diag(expected))
    if np.linalg.eigvalsh(h2 / outer(natural))[0] < 1e-10:
        return np.full_like(mean, np.nan), np.full_like(mean, np.nan)
    unit = natural if standardize else np.ones_like(natural)
    stretch = _root(expected / outer(unit)) @ np.linalg.inv(_root(h2 / outer(unit)))
    estimates = centre + ((mean - centre) / unit) @ stretch.T * unit
    return estimates, theta.var(axis=0) + (estimates - mean) ** 2


def _scatter(theta: Floats) -> Floats:
    """The scatter matrix of areas around their average, summed over draws."""
    deviations = (theta - theta.mean(axis=1, keepdims=True)).reshape(-1, theta.shape[-1])
    return deviations.T @ deviations


def _root(matrix: Floats) -> Floats:
    """The symmetric square root. Working from the Cholesky factor halves the digits lost."""
    vectors, roots, _ = np.linalg.svd(np.linalg.cholesky(matrix))
    return (vectors * roots) @ vectors.T
