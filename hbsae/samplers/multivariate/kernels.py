"""One sweep of the Gibbs sampler for area-level models: the coefficients, the areas, then Σ.

Where a full conditional is normal, it is drawn from. Elsewhere the step is a slice move.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.caches import cached_kernel
from hbsae.samplers import compiling, elementary
from hbsae.samplers.compiling import IN_PLACE, inlined
from hbsae.samplers.multivariate import coefficients, ellipses
from hbsae.samplers.multivariate.arguments import GibbsTuning, ModelArrays, RateLikelihood
from hbsae.samplers.multivariate.density import (
    set_areas,
    set_covariances,
    set_means,
    set_standardised,
)
from hbsae.samplers.multivariate.overrelaxation import overrelaxed
from hbsae.samplers.multivariate.stacks import copy, span
from hbsae.samplers.multivariate.state import GibbsState

SOURCES = [*Path(__file__).parent.glob("*.py"), Path(compiling.__file__), Path(elementary.__file__)]
_FREEDOM = 6.0  # tails this heavy keep a chain from sticking where the approximation is too thin
_AREAS_AT_ONCE = 64


@partial(cached_kernel, sources=SOURCES, **IN_PLACE)
def advance(
    model: ModelArrays,
    likelihood: RateLikelihood | None,
    tuning: GibbsTuning,
    state: GibbsState,
    rng: np.random.Generator,
    path: Floats,
    latent: Floats,
    order: Ints,
) -> None:
    """Sweep once for each row of `path`, which receives the coefficients and φ.

    `latent` (draw, area, indicator) receives ζ at even intervals, with area i in place order[i].
    Any further areas are padding.
    """
    beta, phi, e, means, covariances, at = state[:6]
    design, working, everyone = model.design, tuning.working, span(0, e.shape[1])
    for_sigma = covariances, model.sigma, model.effect_weight, working.information, means.loadings
    noisy, thin = len(design.noise) > 0, len(path) // len(latent)
    exact = likelihood is None and not noisy
    set_means(means, design, working, beta, at.spare)
    of_sigma = set_covariances(*for_sigma, phi)
    set_areas(at, likelihood, working, means, covariances, e, everyone)
    for sweep in range(len(path)):
        # The areas given the coefficients and Σ.
        if likelihood is None:
            for k in range(len(e)):
                for i in everyone:
                    e[k, i] = overrelaxed(e[k, i], rng)
        else:
            _move_areas(likelihood, tuning, state, rng)
        # The coefficients given Σ, with the effects integrated out. Where this is only a proposal,
        # it must not depend on their current value.
        if noisy:
            set_means(means, design, working, tuning.coefficients, at.spare)
            set_covariances(*for_sigma, phi)
        coefficients.set_marginal_weight(state.weight, working.information, covariances, at.spare)
        coefficients.regress(state.given_data, model, working.values, state.weight, at.spare)
        if noisy:
            set_means(means, design, working, beta, at.spare)
            set_covariances(*for_sigma, phi)
        elif likelihood is None:
            coefficients.redraw(beta, state.given_data, rng)
            set_means(means, design, working, beta, at.spare)
        else:  # the coefficients given ζ, which is best where the data are strong
            given_latent, weight = state.given_latent, covariances.prior_precision
            coefficients.regress(given_latent, model, at.latent, weight, at.spare)
            coefficients.redraw(beta, given_latent, rng)
            set_means(means, design, working, beta, at.spare)
            set_standardised(e, means, covariances.factor, at)
        of_areas = set_areas(at, likelihood, working, means, covariances, e, everyone)
        # Slice moves at a fixed e: of any coefficients that were not drawn exactly, then of Σ.
        for move in range(0 if exact else -tuning.beta_moves, tuning.phi_moves):
            of_sigma, of_areas = _move(
                model, likelihood, tuning, state, move >= 0, of_sigma, of_areas, rng
            )
        for k in range(path.shape[1]):
            path[sweep, k] = beta[k] if k < len(beta) else phi[k - len(beta)]
        if (sweep + 1) % thin == 0:
            kept = latent[sweep // thin]
            for k in range(len(e)):
                for i in span(0, len(order)):
                    kept[order[i], k] = at.latent[k, i]


@inlined
def _move(
    model: ModelArrays,
    likelihood: RateLikelihood | None,
    tuning: GibbsTuning,
    state: GibbsState,
    of_phi: bool,
    of_sigma: float,
    of_areas: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Make one slice move of φ or of the coefficients, at a fixed e.

    It takes and returns the log density's two summands: of `set_covariances`, and of `set_areas`.
    """
    beta, phi, e, means, covariances, at = state[:6]
    working, everyone = tuning.working, span(0, e.shape[1])
    for_sigma = covariances, model.sigma, model.effect_weight, working.information, means.loadings
    moving, ellipse = (phi, state.phi_ellipse) if of_phi else (beta, state.beta_ellipse)
    normal = tuning.phi if of_phi else state.given_data
    only: Any = np.uint64(0)  # typed as the areas' numbers are, or all would be compiled twice
    freedom = _FREEDOM + len(moving) * (1 if of_phi else 4)
    prior = 0.0 if of_phi else coefficients.log_prior(model, beta)
    coefficients.standardise(moving, normal)
    for k in range(len(moving)):
        ellipse.point[k, only] = moving[k]
    ellipses.begin(ellipse, only, prior + of_sigma + of_areas, freedom, rng)
    while True:
        ellipses.propose(ellipse, only, rng)
        for k in range(len(moving)):
            moving[k] = ellipse.point[k, only]
        coefficients.unstandardise(moving, normal)
        if not of_phi:
            prior = coefficients.log_prior(model, beta)
            set_means(means, model.design, working, beta, at.spare)
        if of_phi or len(model.design.noise):
            of_sigma = set_covariances(*for_sigma, phi)
        if of_sigma > -np.inf:
            of_areas = set_areas(at, likelihood, working, means, covariances, e, everyone)
        if ellipses.accepts(ellipse, only, prior + of_sigma + of_areas, freedom):
            return of_sigma, of_areas


@inlined
def _move_areas(
    likelihood: RateLikelihood, tuning: GibbsTuning, state: GibbsState, rng: np.random.Generator
) -> None:
    """Make a slice move of each area's e_i, given the coefficients and Σ.

    Areas go in groups, so that the densities of a group's proposals are found together.
    """
    _, _, e, means, covariances, at = state[:6]
    stack, pending, count = state.area_ellipses, state.pending, e.shape[1]
    copy(stack.point, e, span(0, count))
    for first in range(0, count, _AREAS_AT_ONCE):
        start, stop = first, min(first + _AREAS_AT_ONCE, count)
        for i in span(start, stop):
            pending[i] = True
            ellipses.begin(stack, i, -at.deviances[i] / 2, _FREEDOM, rng)
        while start < stop:
            group = span(start, stop)
            for i in group:
                if pending[i]:
                    ellipses.propose(stack, i, rng)
            set_areas(at, likelihood, tuning.working, means, covariances, stack.point, group)
            for i in group:
                if pending[i]:
                    pending[i] = not ellipses.accepts(stack, i, -at.deviances[i] / 2, _FREEDOM)
            while start < stop and not pending[start]:
                start += 1
            while start < stop and not pending[stop - 1]:
                stop -= 1
    copy(e, stack.point, span(0, count))
