"""From a plain area-level model to the arrays of the grid, or of the multivariate Gibbs sampler."""

from functools import partial

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.components.covariance_prior import FAMILIES, LKJ_SHAPE, CovariancePrior
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.likelihoods.binomial import BinomialSampling
from hbsae.components.likelihoods.multinomial import MultinomialSampling
from hbsae.components.likelihoods.normal import NormalSampling
from hbsae.components.links import LogRatio
from hbsae.components.priors import ScaledPriors
from hbsae.components.regression import Regression
from hbsae.draws import Draws
from hbsae.estimators.eblup.fay_herriot import as_arrays
from hbsae.samplers.approximation import Approximation
from hbsae.samplers.errors_as_terms import ErrorsApart, with_error_terms
from hbsae.samplers.forms.areas import AreaTarget
from hbsae.samplers.grid import IndependentDraws, OneVariance
from hbsae.samplers.multivariate.alignment import as_stack
from hbsae.samplers.multivariate.arguments import (
    FactoredNormal,
    GibbsTuning,
    ModelArrays,
    RateLikelihood,
    SigmaPrior,
)
from hbsae.samplers.target import Sampler

_ILL_CONDITIONED = 1e3


def grid_sampler(target: AreaTarget) -> Sampler:
    """Return the sampler of the Fay-Herriot model, for the areas with data."""
    sampled = target.hierarchy.only(target.hierarchy.sampled)
    hierarchy, priors, added = _without_errors(sampled, target.priors)
    sampler = partial(IndependentDraws, partial(_fay_herriot, hierarchy, priors))
    return partial(ErrorsApart, sampler, added) if added else sampler


def multivariate_sampler(target: AreaTarget) -> Sampler:
    """Return the Gibbs sampler of several indicators or of rates, for the areas with data."""
    sampled = target.hierarchy.only(target.hierarchy.sampled)
    hierarchy, priors, added = _without_errors(sampled, target.priors)
    sampler = _gibbs(hierarchy, priors, Approximation.of(sampled, target.priors), added)
    return partial(ErrorsApart, sampler, added) if added else sampler


def _without_errors(
    hierarchy: Hierarchy, priors: ScaledPriors
) -> tuple[Hierarchy, ScaledPriors, int]:
    """Turn any shared errors into terms of the regression, and count those terms."""
    if hierarchy.errors is None:
        return hierarchy, priors, 0
    return *with_error_terms(hierarchy, priors), hierarchy.errors.centre.size


def _fay_herriot(
    hierarchy: Hierarchy, priors: ScaledPriors, count: int, rng: np.random.Generator
) -> Draws:
    (y, x, psi, z, _), (mean, root) = as_arrays(hierarchy), priors.of_indicator(0)
    prior = hierarchy.area_effects.prior
    ceiling = float(_sigma_prior(prior, prior.scale).ceiling[0])
    model = OneVariance(x @ root, y - x @ mean, psi, z, partial(prior.log_density, k=0), ceiling)
    standard, sd = model.draw(count, rng)
    return {"beta": (mean + standard @ root.T)[..., None], "area_sd": sd[:, None]}


def _gibbs(hierarchy: Hierarchy, priors: ScaledPriors, rough: Approximation, added: int) -> Sampler:
    """Set up the multivariate sampler. The first `added` terms stand for shared errors."""
    from hbsae.samplers.multivariate.chains import Gibbs, as_working  # imports Numba

    model, axes, order = _model_arrays(hierarchy, priors, rough.sd, added)
    if hierarchy.gaussian:
        direct, likelihood = hierarchy.sampling.values, None
        working = as_working(direct, hierarchy.sampling.curvature(direct)[1], order)
    else:
        likelihood = RateLikelihood(*(as_stack(each[order]) for each in _likelihood(hierarchy)))
        working = as_working(rough.values, rough.information, order)
    included, size = hierarchy.regression.included, len(priors.indicators)
    spread, mean, _ = rough.coefficient_axes(hierarchy, priors)
    spread, to_beta = spread[included.ravel()], axes[included]
    typical = np.linalg.solve(to_beta, priors.beta_mean[included] - spread @ mean)
    correlations = size * (size - 1) // 2 if hierarchy.area_effects.prior.correlated else 0
    centre = np.r_[np.ones(size), np.zeros(correlations)]
    phi = FactoredNormal.of(centre, np.diag(1 / (2 + centre) ** 2))
    # Where all else is drawn exactly, Σ alone holds the chain back.
    tuning = GibbsTuning(working, typical, phi, phi_moves=2 if hierarchy.gaussian else 1)
    score = None if hierarchy.gaussian else lambda latent: hierarchy.curvature(latent)[0]
    starts = np.linalg.solve(to_beta, spread) / 2
    return Gibbs(model, likelihood, order, tuning, starts, axes, score)


def _model_arrays(
    hierarchy: Hierarchy, priors: ScaledPriors, rough_sd: Floats, added: int
) -> tuple[ModelArrays, Floats, Ints]:
    """Return the kernels' arrays, with the `_coefficient_axes` and the order of their areas."""
    from hbsae.samplers.multivariate.sparse_design import area_order, in_blocks, kernel_design

    effects, regression = hierarchy.area_effects, hierarchy.regression
    (axes, owner), included = _coefficient_axes(regression, added), regression.included
    whitener = np.linalg.solve(priors.beta_root[included], axes[included])
    precision = whitener.T @ whitener
    by_block, block_ends = in_blocks(regression.design @ axes.sum(axis=1), precision)
    axes, precision = axes[..., by_block], np.ascontiguousarray(precision[by_block][:, by_block])
    values, noise = (each @ axes.sum(axis=1) for each in (regression.design, regression.noise))
    order, mean = area_order(values), np.linalg.solve(axes[included], priors.beta_mean[included])
    model = ModelArrays(
        kernel_design(values[order], noise[order], owner[by_block]),
        mean,
        precision,
        precision @ mean,
        block_ends,
        _sigma_prior(effects.prior, rough_sd),
        as_stack(1.0 / effects.multiplier[order] ** 2, padding=1.0),
    )
    return model, axes, order


def _likelihood(hierarchy: Hierarchy) -> tuple[Floats, Floats, Floats]:
    """Return the arrays of a `RateLikelihood`, with the areas first."""
    sampling, link = hierarchy.sampling, hierarchy.link
    none = np.empty((len(sampling.used), 0))
    if isinstance(sampling, BinomialSampling):
        return sampling.whitener, sampling.sizes, sampling.rates
    if not isinstance(link, LogRatio):
        assert isinstance(sampling, NormalSampling)
        return sampling.whitener * link.whole, none, sampling.values / link.whole
    # From the shares of all K + 1 classes to θ.
    accumulate = link.whole[:, None] * np.pad(link.accumulation, [(0, 0), (0, 1)])
    if isinstance(sampling, NormalSampling):
        return sampling.whitener @ (sampling.values[..., None] - accumulate), none, none
    assert isinstance(sampling, MultinomialSampling)
    differences, rest = sampling.classes
    return np.rint(differences @ accumulate + rest[..., None]), sampling.counts, none


def _sigma_prior(prior: CovariancePrior, guess: Floats) -> SigmaPrior:
    density, scale, zero = FAMILIES[prior.family].density, prior.scale, np.zeros(len(guess))
    found = SigmaPrior(
        unit=np.maximum(guess, scale / 10) if density.inverse else np.minimum(guess, scale),
        power=density.power,
        rate=density.rate / scale,
        decay=np.sqrt(density.quadratic) / scale,
        repulsion=np.sqrt(density.inverse) * scale,
        ceiling=density.ceiling * scale,
        lkj=LKJ_SHAPE,
        inverse_scale=zero,
    )
    if prior.family != "wishart":
        return found
    size = len(guess) if prior.correlated else 1
    return found._replace(
        power=-1.0 - size, repulsion=zero, lkj=0.5 - size, inverse_scale=scale.copy()
    )


def _coefficient_axes(regression: Regression, added: int) -> tuple[Floats, np.ndarray]:
    """Return the map (term, indicator, coefficient) to B, and each coefficient's indicator.

    Scaling the columns keeps a factor's zeros. Nearly collinear ones are made orthogonal instead,
    because normal equations would lose twice as many digits. The `added` terms are held by their
    prior, and stay first and as they are, where they cost Cholesky's method least.
    """
    first, included = regression.included[:added], regression.included.copy()
    included[:added] = False
    owner = np.append(np.nonzero(first)[1], np.nonzero(included.T)[0])
    axes, own = np.zeros((*included.shape, len(owner))), np.arange(len(owner)) >= added
    axes[:added, :, :added] = first[:, :, None] * np.eye(added)[:, None, :]
    for k, terms in enumerate(included.T):
        norms = np.linalg.norm(regression.design[:, terms], axis=0)
        triangle = np.asarray(np.linalg.qr(regression.design[:, terms] / norms, mode="r"))
        if np.linalg.cond(triangle) < _ILL_CONDITIONED:
            triangle = np.eye(len(norms))
        axes[:, k][np.ix_(terms, own & (owner == k))] = np.linalg.inv(triangle) / norms[:, None]
    return axes, owner
