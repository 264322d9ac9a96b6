"""One sweep of the Gibbs sampler for area-here models: the coefficients, the areas, then Σ.

Where a full conditional is normal, it is drawn from. Elsewhere the step is generalised elliptical
slice sampling (Nishihara, Murray and Adams 2014), which needs no step size. It writes the
conditional π as a t approximation T times a residual likelihood L = π / T, draws the t's scale s,
and makes one move of the elliptical slice sampler of Murray, Adams and MacKay (2010):

    1. Choose the ellipse, through the current point x and an auxiliary ν ~ N(0, s I).
    2. Set the log likelihood threshold, log L(x) + log u for a uniform u.
    3. Draw an angle in the bracket, and propose x cos(angle) + ν sin(angle).
    4. Accept a proposal above the threshold. Otherwise shrink the bracket, and go to 3.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hbsae.arrays import Floats
from hbsae.caches import cached_kernel
from hbsae.estimators.gibbs import coefficients
from hbsae.estimators.gibbs.arguments import ModelArrays, Tuning
from hbsae.estimators.gibbs.coefficients import Normal, standardise, unstandardise
from hbsae.estimators.gibbs.density import (
    Covariances,
    Means,
    area_deviances,
    covariances_of,
    log_density,
    means_of,
    standardised,
)
from hbsae.estimators.gibbs.stacks import OPTIONS, compiled, normals, square

_FREEDOM = 6.0  # tails this heavy keep a chain from sticking where the approximation is too thin
_BETA_MOVES = 2
_SHRINKS = 60  # by then the ellipse has closed in on the current point, which is kept


class State(NamedTuple):
    beta: Floats
    phi: Floats
    means: Means
    covariances: Covariances
    phi_prior: float
    log_density: float
    latent: Floats


@partial(cached_kernel, sources=Path(__file__).parent.glob("*.py"), **OPTIONS)
def advance(
    model: ModelArrays,
    tuning: Tuning,
    beta: Floats,
    phi: Floats,
    e: Floats,
    rng: np.random.Generator,
    path: Floats,
    latent: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Sweep once for each row of `path`, which receives the coefficients and φ.

    `latent` (draw, area, indicator) receives ζ at even intervals.
    """
    gaussian, noisy = len(model.classes) == 0, len(model.design.noise) > 0
    typical = means_of(model, tuning, tuning.coefficients).loadings
    means, thin = means_of(model, tuning, beta), len(path) // len(latent)
    covariances, prior = covariances_of(model, tuning, means.loadings, phi)
    for sweep in range(len(path)):
        # The coefficients given Σ, with the effects integrated out. Where this is only a proposal,
        # it must not depend on their current value.
        weighed = covariances_of(model, tuning, typical, phi)[0] if noisy else covariances
        given_data = coefficients.given_data(model, tuning, weighed)
        if gaussian and not noisy:
            beta = coefficients.draw(given_data, rng)
            means = means_of(model, tuning, beta)
        # The areas given the coefficients and Σ.
        e = _move_areas(model, tuning, means, covariances, e, rng)
        here, zeta = log_density(model, tuning, means, covariances, e)
        if not gaussian and not noisy:  # the coefficients given ζ: best where the data are strong
            given_zeta = coefficients.given_values(model, zeta, covariances.prior_precision)
            beta = coefficients.draw(given_zeta, rng)
            means = means_of(model, tuning, beta)
            e = standardised(means, covariances, zeta)
            here, zeta = log_density(model, tuning, means, covariances, e)
        state = State(beta, phi, means, covariances, prior, here, zeta)
        # Slice moves at a fixed e: of any coefficients that were not drawn exactly, then of Σ.
        for move in range(0 if gaussian and not noisy else -_BETA_MOVES, tuning.phi_moves):
            normal = given_data if move < 0 else Normal(tuning.phi_centre, tuning.phi_factor)
            state = _move(model, tuning, state, move >= 0, normal, e, rng)
        beta, phi, means, covariances, prior, here, zeta = state
        for k in range(path.shape[1]):
            path[sweep, k] = beta[k] if k < len(beta) else phi[k - len(beta)]
        if (sweep + 1) % thin == 0:
            for i in range(e.shape[1]):
                for k in range(len(e)):
                    latent[sweep // thin, i, k] = zeta[k, i]
    return beta, phi, e


@compiled
def _move(
    model: ModelArrays,
    tuning: Tuning,
    state: State,
    of_phi: bool,
    normal: Normal,
    e: Floats,
    rng: np.random.Generator,
) -> State:
    """One slice step of φ or of the coefficients, at a fixed e."""
    beta, phi, means, covariances, phi_prior, here, _ = state
    x = standardise(normal, phi if of_phi else beta)
    freedom = _FREEDOM + len(x) * (1 if of_phi else 4)
    here += phi_prior if of_phi else coefficients.log_prior(model, beta)
    threshold = here - (_log_t(x, 0, freedom) + rng.standard_exponential())  # step 2
    nu = _choose_ellipses(x, freedom, rng)  # step 1
    moved, brackets = x.copy(), np.zeros((1, 2))
    for _ in range(_SHRINKS):
        _propose(moved, x, nu, 0, brackets, rng)  # step 3
        point = unstandardise(normal, moved.ravel())
        if of_phi:
            phi = point
        else:
            beta, means = point, means_of(model, tuning, point)
        if of_phi or len(means.loadings):
            covariances, phi_prior = covariances_of(model, tuning, means.loadings, phi)
        there, latent = log_density(model, tuning, means, covariances, e)
        prior = phi_prior if of_phi else coefficients.log_prior(model, beta)
        if there + prior - _log_t(moved, 0, freedom) > threshold:  # step 4
            return State(beta, phi, means, covariances, phi_prior, there, latent)
    return state


@compiled
def _move_areas(
    model: ModelArrays,
    tuning: Tuning,
    means: Means,
    covariances: Covariances,
    e: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Each area's e_i, given the coefficients and Σ."""
    size, count = e.shape
    if len(model.classes) == 0:
        return normals(size, count, rng)
    pending, brackets = np.ones(count, np.bool_), np.zeros((count, 2))
    nu, moved, left = _choose_ellipses(e, _FREEDOM, rng), e.copy(), count  # step 1
    thresholds = area_deviances(model, tuning, means, covariances, e, pending)[0]
    for i in range(count):  # step 2
        thresholds[i] = -thresholds[i] / 2 - _log_t(e, i, _FREEDOM) - rng.standard_exponential()
    for _ in range(_SHRINKS):
        for i in range(count):
            if pending[i]:
                _propose(moved, e, nu, i, brackets, rng)  # step 3
        deviances = area_deviances(model, tuning, means, covariances, moved, pending)[0]
        for i in range(count):  # step 4
            if pending[i] and -deviances[i] / 2 - _log_t(moved, i, _FREEDOM) > thresholds[i]:
                pending[i], left = False, left - 1
        if left == 0:
            return moved
    return e


@compiled
def _choose_ellipses(x: Floats, freedom: float, rng: np.random.Generator) -> Floats:
    """For each vector of a stack: the t's scale s given it, and then ν ~ N(0, s I)."""
    nu = normals(len(x), x.shape[1], rng)
    for i in range(x.shape[1]):
        chi_square = 2 * rng.standard_gamma((freedom + len(x)) / 2)
        scale = np.sqrt((freedom + square(x, i)) / chi_square)
        for k in range(len(x)):
            nu[k, i] *= scale
    return nu


@compiled
def _log_t(x: Floats, i: int, freedom: float) -> float:
    return -(freedom + len(x)) / 2 * np.log(freedom + square(x, i))


@compiled
def _propose(
    out: Floats, x: Floats, nu: Floats, i: int, brackets: Floats, rng: np.random.Generator
) -> None:
    """Put a random point of ellipse i in `out`, and shrink its bracket in case of rejection."""
    low, high = brackets[i, 0], brackets[i, 1]
    angle = 2 * np.pi * rng.random() if low == high else low + (high - low) * rng.random()
    if low == high:
        brackets[i, 0] = angle - 2 * np.pi
    brackets[i, int(angle > 0)] = angle
    cos, sin = np.cos(angle), np.sin(angle)
    for k in range(len(x)):
        out[k, i] = cos * x[k, i] + sin * nu[k, i]
