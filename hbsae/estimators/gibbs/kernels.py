"""One sweep of the Gibbs sampler for area-level models: the coefficients, the areas, then Σ.

Where a conditional distribution is normal, it is drawn from. Elsewhere the step is elliptical slice
sampling around a t approximation to it (Nishihara, Murray and Adams 2014): draw a partner from the
approximation, and search the ellipse through it and the current point. That needs no step size.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hbsae.arrays import Floats
from hbsae.caches import cached_kernel
from hbsae.estimators.gibbs import coefficients
from hbsae.estimators.gibbs.arguments import Model, Tuning
from hbsae.estimators.gibbs.coefficients import Normal, standardise, unstandardise
from hbsae.estimators.gibbs.density import (
    Regression,
    Spread,
    area_deviances,
    height,
    regression,
    spread_of,
    standardised,
)
from hbsae.estimators.gibbs.stacks import OPTIONS, compiled, normals, square

_FREEDOM = 6.0  # tails this heavy keep a chain from sticking where the approximation is too thin
_BETA_MOVES = 2
_SHRINKS = 60  # by then the ellipse has closed in on the current point, which is kept


class State(NamedTuple):
    beta: Floats
    phi: Floats
    fitted: Regression
    spread: Spread
    phi_prior: float
    height: float
    latent: Floats


@partial(cached_kernel, sources=Path(__file__).parent.glob("*.py"), **OPTIONS)
def advance(
    model: Model,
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
    typical = regression(model, tuning, tuning.coefficients).loadings
    fitted, thin = regression(model, tuning, beta), len(path) // len(latent)
    spread, prior = spread_of(model, tuning, fitted.loadings, phi)
    for sweep in range(len(path)):
        # A proposal for the coefficients must not depend on their current value.
        weighed = spread_of(model, tuning, typical, phi)[0] if noisy else spread
        given_data = coefficients.given_data(model, tuning, weighed)
        if gaussian and not noisy:
            beta = coefficients.draw(given_data, rng)
            fitted = regression(model, tuning, beta)
        e = _move_areas(model, tuning, fitted, spread, e, rng)
        level, zeta = height(model, tuning, fitted, spread, e)
        if not gaussian and not noisy:  # given ζ: this mixes best where an area's data are strong
            given_zeta = coefficients.given_values(model, zeta, spread.prior_precision)
            beta = coefficients.draw(given_zeta, rng)
            fitted = regression(model, tuning, beta)
            e = standardised(fitted, spread, zeta)
            level, zeta = height(model, tuning, fitted, spread, e)
        state = State(beta, phi, fitted, spread, prior, level, zeta)
        for move in range(0 if gaussian and not noisy else -_BETA_MOVES, tuning.phi_moves):
            normal = given_data if move < 0 else Normal(tuning.phi_centre, tuning.phi_factor)
            state = _move(model, tuning, state, move >= 0, normal, e, rng)
        beta, phi, fitted, spread, prior, level, zeta = state
        for k in range(path.shape[1]):
            path[sweep, k] = beta[k] if k < len(beta) else phi[k - len(beta)]
        if (sweep + 1) % thin == 0:
            for i in range(e.shape[1]):
                for k in range(len(e)):
                    latent[sweep // thin, i, k] = zeta[k, i]
    return beta, phi, e


@compiled
def _move(
    model: Model,
    tuning: Tuning,
    state: State,
    of_phi: bool,
    normal: Normal,
    e: Floats,
    rng: np.random.Generator,
) -> State:
    """One slice step of φ or of the coefficients, at a fixed e."""
    beta, phi, fitted, spread, phi_prior, level, _ = state
    x = standardise(normal, phi if of_phi else beta)
    freedom = _FREEDOM + len(x) * (1 if of_phi else 4)
    level += phi_prior if of_phi else coefficients.log_prior(model, beta)
    level -= _log_t(x, 0, freedom) + rng.standard_exponential()
    partner, moved, arcs = _partners(x, freedom, rng), x.copy(), np.zeros((1, 2))
    for _ in range(_SHRINKS):
        _turn(moved, x, partner, 0, arcs, rng)
        point = unstandardise(normal, moved.ravel())
        if of_phi:
            phi = point
        else:
            beta, fitted = point, regression(model, tuning, point)
        if of_phi or len(fitted.loadings):
            spread, phi_prior = spread_of(model, tuning, fitted.loadings, phi)
        there, latent = height(model, tuning, fitted, spread, e)
        prior = phi_prior if of_phi else coefficients.log_prior(model, beta)
        if there + prior - _log_t(moved, 0, freedom) > level:
            return State(beta, phi, fitted, spread, phi_prior, there, latent)
    return state


@compiled
def _move_areas(
    model: Model,
    tuning: Tuning,
    fitted: Regression,
    spread: Spread,
    e: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Each area's e_i, given the coefficients and Σ."""
    size, count = e.shape
    if len(model.classes) == 0:
        return normals(size, count, rng)
    pending, arcs = np.ones(count, np.bool_), np.zeros((count, 2))
    partners, moved, left = _partners(e, _FREEDOM, rng), e.copy(), count
    levels = area_deviances(model, tuning, fitted, spread, e, pending)[0]
    for i in range(count):
        levels[i] = -levels[i] / 2 - _log_t(e, i, _FREEDOM) - rng.standard_exponential()
    for _ in range(_SHRINKS):
        for i in range(count):
            if pending[i]:
                _turn(moved, e, partners, i, arcs, rng)
        deviances = area_deviances(model, tuning, fitted, spread, moved, pending)[0]
        for i in range(count):
            if pending[i] and -deviances[i] / 2 - _log_t(moved, i, _FREEDOM) > levels[i]:
                pending[i], left = False, left - 1
        if left == 0:
            return moved
    return e


@compiled
def _partners(x: Floats, freedom: float, rng: np.random.Generator) -> Floats:
    """For each vector of a stack, a normal one whose scale is drawn given it, as a t implies."""
    partners = normals(len(x), x.shape[1], rng)
    for i in range(x.shape[1]):
        chi_square = 2 * rng.standard_gamma((freedom + len(x)) / 2)
        scale = np.sqrt((freedom + square(x, i)) / chi_square)
        for k in range(len(x)):
            partners[k, i] *= scale
    return partners


@compiled
def _log_t(x: Floats, i: int, freedom: float) -> float:
    return -(freedom + len(x)) / 2 * np.log(freedom + square(x, i))


@compiled
def _turn(
    out: Floats, x: Floats, partner: Floats, i: int, arcs: Floats, rng: np.random.Generator
) -> None:
    """Put a random point of ellipse i in `out`, and shrink its arc in case that is rejected."""
    low, high = arcs[i, 0], arcs[i, 1]
    angle = 2 * np.pi * rng.random() if low == high else low + (high - low) * rng.random()
    if low == high:
        arcs[i, 0] = angle - 2 * np.pi
    arcs[i, int(angle > 0)] = angle
    cos, sin = np.cos(angle), np.sin(angle)
    for k in range(len(x)):
        out[k, i] = cos * x[k, i] + sin * partner[k, i]
