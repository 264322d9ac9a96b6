"""Generalised elliptical slice sampling (Nishihara, Murray and Adams 2014), in standard units.

It needs no step size. It writes the target π as a t approximation T times a residual likelihood
L = π / T, draws the t's scale s, and makes one move of the elliptical slice sampler of Murray,
Adams and MacKay (2010):

    1. Choose the ellipse, through the current point x and an auxiliary ν ~ N(0, s I).
    2. Set the log likelihood threshold, log L(x) + log u for a uniform u.
    3. Draw an angle in the bracket, and propose x cos(angle) + ν sin(angle).
    4. Accept a proposal above the threshold. Otherwise shrink the bracket, and go to 3.

Each function works on ellipse i of a stack.
"""

import numpy as np

from hbsae.samplers.compiling import small
from hbsae.samplers.elementary import log
from hbsae.samplers.multivariate.stacks import square
from hbsae.samplers.multivariate.state import Ellipses

_CLOSED = 1e-17  # in a bracket this narrow, every proposal is the current point


@small
def begin(
    ellipses: Ellipses, i: int, log_density: float, freedom: float, rng: np.random.Generator
) -> None:
    """Do steps 1 and 2, from the ellipse's `point`, where π has this `log_density`."""
    start, auxiliary, point, brackets, thresholds = ellipses
    size, spread = len(point), freedom + square(point, i)
    scale = np.sqrt(spread / (2 * rng.standard_gamma((freedom + size) / 2)))
    for k in range(size):
        start[k, i], auxiliary[k, i] = point[k, i], scale * rng.standard_normal()
    thresholds[i] = log_density - _log_t(spread, size, freedom) - rng.standard_exponential()
    brackets[i, 0] = brackets[i, 1] = 0.0


@small
def propose(ellipses: Ellipses, i: int, rng: np.random.Generator) -> None:
    """Do step 3, the proposal. The bracket shrinks at once, in case of rejection."""
    start, auxiliary, point, brackets, _ = ellipses
    low, high = brackets[i, 0], brackets[i, 1]
    angle = 2 * np.pi * rng.random() if low == high else low + (high - low) * rng.random()
    if low == high:
        brackets[i, 0] = angle - 2 * np.pi
    brackets[i, int(angle > 0)] = angle
    tangent = np.tan(angle / 2)  # which gives both, for half the time
    cos, sin = (1 - tangent**2) / (1 + tangent**2), 2 * tangent / (1 + tangent**2)
    for k in range(len(point)):
        point[k, i] = cos * start[k, i] + sin * auxiliary[k, i]


@small
def accepts(ellipses: Ellipses, i: int, log_density: float, freedom: float) -> bool:
    """Return whether step 4 accepts the proposal, where π has this `log_density`."""
    point, brackets = ellipses.point, ellipses.brackets
    log_t = _log_t(freedom + square(point, i), len(point), freedom)
    return log_density - log_t > ellipses.thresholds[i] or brackets[i, 1] - brackets[i, 0] < _CLOSED


@small
def _log_t(spread: float, size: int, freedom: float) -> float:
    """Return the t's log density. `spread` is the freedom plus the point's squared length."""
    return -(freedom + size) / 2 * log(spread)
