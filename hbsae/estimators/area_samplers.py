"""The fast samplers of area-level models, and exactly which models they know."""

from functools import partial

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.covariance_prior import LKJ_SHAPE, CovariancePrior
from hbsae.components.effects import AreaEffects
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.links import Identity, LogRatio
from hbsae.components.multinomial_sampling import MultinomialSampling
from hbsae.components.normal_sampling import NormalSampling
from hbsae.components.priors import ScaledPriors
from hbsae.components.regression import Regression
from hbsae.estimators.approximation import Approximation
from hbsae.estimators.eblup import as_arrays
from hbsae.estimators.gibbs.arguments import ModelArrays, SigmaPrior, SparseDesign, Tuning
from hbsae.estimators.grid import OneVariance, independently
from hbsae.mcmc.target import Draws, Sampler

_KNOWN = {(Identity, NormalSampling), (LogRatio, NormalSampling), (LogRatio, MultinomialSampling)}
_ILL_CONDITIONED = 1e3


def area_sampler(hierarchy: Hierarchy, priors: ScaledPriors) -> Sampler | None:
    """For the areas with data. A subclass of a part is another model, and gets None."""
    known = (type(hierarchy.link), type(hierarchy.sampling)) in _KNOWN
    if not known or list(map(type, hierarchy.effects)) != [AreaEffects]:
        return None
    if hierarchy.gaussian and len(priors.indicators) == 1 and not hierarchy.regression.noise.size:
        return partial(independently, partial(_fay_herriot, hierarchy, priors))
    return _gibbs(hierarchy, priors)


def _fay_herriot(
    hierarchy: Hierarchy, priors: ScaledPriors, count: int, rng: np.random.Generator
) -> Draws:
    (y, x, psi, z, _), (mean, root) = as_arrays(hierarchy), priors.of_indicator(0)
    prior = hierarchy.area_effects.prior(priors)
    ceiling = float(_sigma_prior(prior, prior.scale).ceiling[0])
    model = OneVariance(x @ root, y - x @ mean, psi, z, partial(prior.log_density, k=0), ceiling)
    standard, sd = model.draw(count, rng)
    return {"beta": (mean + standard @ root.T)[..., None], "area_sd": sd[:, None]}


def _gibbs(hierarchy: Hierarchy, priors: ScaledPriors) -> Sampler:
    from hbsae.estimators.gibbs.chains import Gibbs, as_stacks  # imports Numba

    rough, effects = Approximation.of(hierarchy, priors), hierarchy.area_effects
    axes, owner = _coefficient_axes(hierarchy.regression)
    included = hierarchy.regression.included
    to_beta = axes[included]
    prior_whitener = np.linalg.solve(priors.beta_root[included], to_beta)
    model = ModelArrays(
        _sparse_design(hierarchy.regression, axes.sum(axis=1), owner),
        prior_mean := np.linalg.solve(to_beta, priors.beta_mean[included]),
        precision := prior_whitener.T @ prior_whitener,
        precision @ prior_mean,
        _sigma_prior(effects.prior(priors), rough.sd),
        1.0 / effects.multiplier**2,
        *(np.array(each, float, order="C") for each in _classes_and_counts(hierarchy)),
    )
    working = as_stacks(rough.values, rough.information)
    if hierarchy.gaussian:
        values = hierarchy.sampling.values
        working = as_stacks(values, hierarchy.sampling.curvature(values)[1])
    spread, mean, _ = rough.coefficient_axes(hierarchy, priors)
    spread, size = spread[included.ravel()], len(priors.indicators)
    typical = np.linalg.solve(to_beta, priors.beta_mean[included] - spread @ mean)
    centre = np.r_[np.ones(size), np.zeros(size * (size - 1) // 2 * effects.correlated)]
    tuning = Tuning(
        **working, coefficients=typical, phi_centre=centre, phi_factor=np.diag(2 + centre)
    )
    score = None if hierarchy.gaussian else lambda latent: hierarchy.curvature(latent)[0]
    return Gibbs(model, tuning, np.linalg.solve(to_beta, spread) / 2, axes, score)


def _classes_and_counts(hierarchy: Hierarchy) -> tuple[Floats, Floats]:
    """The likelihood as `ModelArrays` holds it."""
    sampling, whole = hierarchy.sampling, hierarchy.link.whole
    if hierarchy.gaussian:
        return np.empty((0, 0, 0)), np.empty((0, 0))
    accumulate = whole[:, None] * np.tri(len(whole), len(whole) + 1)  # from class shares to θ
    if isinstance(sampling, NormalSampling):
        return sampling.whitener @ (sampling.values[..., None] - accumulate), np.empty((0, 0))
    assert isinstance(sampling, MultinomialSampling)
    differences, rest = sampling.classes
    return np.rint(differences @ accumulate + rest[..., None]), sampling.counts


def _sigma_prior(prior: CovariancePrior, guess: Floats) -> SigmaPrior:
    scale, zero, unbounded = prior.scale.copy(), np.zeros(len(guess)), np.full(len(guess), np.inf)
    if prior.family == "wishart":
        size = len(guess) if prior.correlated else 1
        return SigmaPrior(
            np.maximum(guess, scale / 10), -1.0 - size, zero, unbounded, 0.5 - size, scale
        )
    decay, ceiling = (zero, scale) if prior.family == "uniform" else (1 / scale, unbounded)
    return SigmaPrior(np.minimum(guess, scale), 0.0, decay, ceiling, LKJ_SHAPE, zero)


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
    i, j, k = (each.astype(np.uint32) for each in (area, column, owner[column]))
    return SparseDesign(i, j, k, values[area, column], noise[area, :, column].T.copy())
