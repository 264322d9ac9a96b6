"""An area-level posterior, translated for the samplers that need no PyMC."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.normal_sampling import NormalSampling
from hbsae.components.regression import Regression
from hbsae.estimators.approximation import Approximation
from hbsae.estimators.gibbs.arguments import ModelArrays, SparseDesign, Tuning
from hbsae.estimators.grid import OneVariance, independently
from hbsae.mcmc.target import Draws, Sampler

if TYPE_CHECKING:
    from hbsae.estimators.area_hb import AreaPosterior

_ILL_CONDITIONED = 1e3


def area_sampler(posterior: "AreaPosterior") -> Sampler:
    hierarchy = posterior.hierarchy.only(posterior.hierarchy.sampled)
    if hierarchy.gaussian and len(posterior.spread) == 1 and not hierarchy.regression.noise.size:
        return partial(independently, partial(_fay_herriot, posterior, hierarchy))
    return _gibbs(posterior, hierarchy)


def _fay_herriot(
    posterior: "AreaPosterior", hierarchy: Hierarchy, count: int, rng: np.random.Generator
) -> Draws:
    sampling, design, effects = hierarchy.sampling, hierarchy.regression.design, posterior.effects
    assert isinstance(sampling, NormalSampling)
    model = OneVariance(
        design @ posterior.beta_root,
        sampling.values[:, 0] - design @ posterior.beta_mean,
        sampling.covariance[:, 0, 0],
        hierarchy.effect_scale,
        partial(effects.log_density, k=0),
        float(effects.kernel_prior(effects.scale).ceiling[0]),
    )
    standard, sd = model.draw(count, rng)
    beta = posterior.beta_mean + standard @ posterior.beta_root.T
    return {"beta": beta[..., None], "area_sd": sd[:, None]}


def _gibbs(posterior: "AreaPosterior", hierarchy: Hierarchy) -> Sampler:
    from hbsae.estimators.gibbs.chains import Gibbs, as_stacks  # imports Numba

    sampling, size = hierarchy.sampling, len(posterior.spread)
    approximation = Approximation.of(hierarchy, posterior.centre, posterior.spread)
    axes, owner = _coefficient_axes(hierarchy.regression)
    included = hierarchy.regression.included.ravel()
    to_beta = axes.reshape(len(included), -1)[included]
    prior_whitener = np.linalg.solve(posterior.beta_root[included], to_beta)
    classes: Floats
    counts: Floats
    if hierarchy.gaussian:
        assert isinstance(sampling, NormalSampling)
        working = as_stacks(sampling.values, sampling.precision)
        classes, counts = np.empty((0, 0, 0)), np.empty((0, 0))
    else:
        working = as_stacks(approximation.values, approximation.information)
        classes, counts = sampling.in_shares(hierarchy.link.whole[:, None] * np.tri(size, size + 1))
    model = ModelArrays(
        _sparse_design(hierarchy.regression, axes.sum(axis=1), owner),
        prior_mean := np.linalg.solve(to_beta, posterior.beta_mean[included]),
        precision := prior_whitener.T @ prior_whitener,
        precision @ prior_mean,
        posterior.effects.kernel_prior(approximation.sd),
        1.0 / hierarchy.effect_scale**2,
        np.array(classes, float, order="C"),
        np.array(counts, float, order="C"),
    )
    spread, mean, _ = approximation.coefficient_axes(
        hierarchy, posterior.beta_mean, posterior.beta_root
    )
    typical = np.linalg.solve(to_beta, (posterior.beta_mean - spread @ mean)[included])
    partials = size * (size - 1) // 2 * posterior.effects.correlated
    centre = np.r_[np.ones(size), np.zeros(partials)]
    tuning = Tuning(
        **working, coefficients=typical, phi_centre=centre, phi_factor=np.diag(2 + centre)
    )
    spread = np.linalg.solve(to_beta, spread[included]) / 2

    def score(latent: Floats) -> Floats:
        return hierarchy.curvature(latent)[0]

    return Gibbs(model, tuning, spread, axes, None if hierarchy.gaussian else score)


def _coefficient_axes(regression: Regression) -> tuple[Floats, np.ndarray]:
    """B as (term, indicator, coefficient) times the kernels' coefficients, and their indicators.

    Scaling the columns keeps a factor's zeros. Nearly collinear ones are made orthogonal instead,
    because normal equations would lose twice as many digits.
    """
    owner = np.nonzero(regression.included.T)[0]
    axes = np.zeros((*regression.included.shape, len(owner)))
    for k, terms in enumerate(regression.included.T):
        norms = np.linalg.norm(regression.design[:, terms], axis=0)
        triangle = np.asarray(np.linalg.qr(regression.design[:, terms] / norms, mode="r"))
        if np.linalg.cond(triangle) < _ILL_CONDITIONED:
            triangle = np.eye(len(norms))
        axes[:, k][np.ix_(terms, owner == k)] = np.linalg.inv(triangle) / norms[:, None]
    return axes, owner


def _sparse_design(regression: Regression, axes: Floats, owner: np.ndarray) -> SparseDesign:
    values, noise = regression.design @ axes, regression.noise @ axes
    area, column = np.nonzero((values != 0) | (noise != 0).any(axis=1))
    # Unsigned indices spare the kernels a check for negative ones.
    indices = (each.astype(np.uint32) for each in (area, column, owner[column]))
    return SparseDesign(
        next(indices),
        next(indices),
        next(indices),
        values[area, column],
        noise[area, :, column].T.copy(),
    )
