"""Proposals for the hyperparameters, from a skewed t distribution like their posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
import scipy

from hbsae.arrays import Floats
from hbsae.samplers.sparse.hyperparameters import Hyperparameters
from hbsae.samplers.sparse.kernels.arguments import ProposalArrays
from hbsae.samplers.target import DISPERSION

LogDensity = Callable[[Floats], float]

_SLOPE_STEP, _CURVATURE_STEP = 1e-4, 2e-2
_LEAST_CURVATURE = 0.5  # the prior alone gives 1
_FREEDOM = 6  # tails this heavy keep a chain from sticking where the proposal is too thin
_SKEWNESSES = np.linspace(-1, 1, 41)


@dataclass(frozen=True, eq=False)
class Proposal:
    """Each coordinate is made symmetric by a sinh-arcsinh transform. The results
    have a t distribution with this `centre` and `covariance`.

    Before that, `bend` × the first sd's variance is taken from the others. Slowly fading deviations
    can stand in for a lasting effect, and many data then confine the hyperparameters to a ridge
    that is straight in that variance. A chain that strays up a ridge which its proposal does not
    follow is trapped, since every move from there is refused.
    """

    bend: Floats
    location: Floats
    scale: Floats
    skewness: Floats
    centre: Floats
    covariance: Floats

    @classmethod
    def symmetric(cls, location: Floats, covariance: Floats) -> Self:
        scale, none = np.sqrt(np.diag(covariance)), np.zeros(len(location))
        return cls(none, location, scale, none, none, covariance / np.outer(scale, scale))

    @classmethod
    def at_mode(cls, log_density: LogDensity, mode: Floats, space: Hyperparameters) -> Self:
        """Fit Laplace's approximation, by finite differences."""
        steps = _CURVATURE_STEP * np.where(space.positive, mode, 1)
        values, vectors = np.linalg.eigh(_coarse(_curvature(log_density, mode, steps)))
        return cls.symmetric(mode, vectors / np.maximum(values, _LEAST_CURVATURE) @ vectors.T)

    def arrays(self, moves: int, sweeps: int, held: list[int]) -> ProposalArrays:
        """Return it for moves that leave the `held` coordinates as they are."""
        order = np.argsort(~np.isin(np.arange(len(self.centre)), held), kind="stable")
        root = np.empty(self.covariance.shape)
        root[order] = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
        whitener = np.ascontiguousarray(np.linalg.inv(root))
        shape = self.bend, self.location, self.scale, self.skewness, self.centre
        return ProposalArrays(*shape, root, whitener, _FREEDOM, len(held), moves, sweeps)

    def dispersed(self, space: Hyperparameters, rng: np.random.Generator) -> Floats:
        """Return an overdispersed starting point for a chain."""
        jitter = rng.uniform(-DISPERSION, DISPERSION, len(space))
        steps = self.scale * (np.linalg.cholesky(self.covariance) @ jitter)
        factors = np.exp(np.clip(steps / np.where(space.positive, self.location, 1), -0.5, 0.5))
        start = np.where(space.positive, self.location * factors, self.location + steps)
        return np.clip(start, space.low, space.high)

    def bent(self, points: Floats, held: list[int]) -> Self:
        """Fit the bend to posterior draws, by least squares. The `held` coordinates get none."""
        variance = points[:, 0] ** 4
        gaps = variance - variance.mean()
        bend = gaps @ points / np.maximum(gaps @ gaps, np.finfo(float).tiny)
        bend[[0, *held]] = 0
        location = self.location - (bend - self.bend) * self.location[0] ** 4
        return replace(self, bend=bend, location=location)

    def learnt(self, points: Floats, effective: float) -> Self:
        """Move the proposal toward posterior draws, as far as their `effective` number warrants."""
        points = points - self.bend * points[:, :1] ** 4
        trust = effective / (effective + 10)
        location = self.location + trust * (np.median(points, axis=0) - self.location)
        scale = np.sqrt(self.scale**2 + trust * (points.var(axis=0) - self.scale**2))
        angles = np.arcsinh((points - location) / scale)
        asymmetry = [abs(_third_moment(np.sinh(angles - each))) for each in _SKEWNESSES]
        skewness = _SKEWNESSES[np.argmin(asymmetry, axis=0)] * effective / (effective + 50)
        y = np.sinh(angles - skewness)
        trust = effective / (effective + 3 * len(location))
        covariance = trust * np.atleast_2d(np.cov(y.T, ddof=0)) + (1 - trust) * self.covariance
        return type(self)(self.bend, location, scale, skewness, y.mean(axis=0), covariance)


def _third_moment(values: Floats) -> Floats:
    gaps = values - values.mean(axis=0)
    return (gaps * gaps * gaps).mean(axis=0) / np.maximum(gaps.std(axis=0), 1e-9) ** 3


def climbed(log_density: LogDensity, start: Floats, space: Hyperparameters) -> Floats:
    """Return a point near the mode."""
    axes = np.eye(len(start))

    def cost(point: Floats) -> tuple[float, Floats]:
        values = -np.array([log_density(each) for each in [point, *(point + _SLOPE_STEP * axes)]])
        if not np.isfinite(values).all():
            return 1e30, np.zeros(len(point))
        return values[0], (values[1:] - values[0]) / _SLOPE_STEP

    # With bounds, the first step is as long as the gradient.
    level, slope = cost(start)
    scale = max(1.0, 4 * float(np.linalg.norm(slope)))

    def scaled(point: Floats) -> tuple[float, Floats]:
        value, slope = cost(point)
        return (value - level) / scale, slope / scale

    # A margin leaves room for the differences.
    low = np.where(space.positive, 10 * _SLOPE_STEP, 0.9 * space.low)
    bounds = np.column_stack([low, 0.95 * space.high])
    options = {"maxfun": 20 + 2 * len(start), "gtol": 0.05 / scale, "ftol": 1e-2 / scale}
    found = scipy.optimize.minimize(scaled, start, jac=True, bounds=bounds, options=options)
    return _coarse(found.x)


def _coarse(values: Floats) -> Floats:
    """Drop the digits in which differences magnify rounding, so that units change no draw."""
    mantissa, exponent = np.frexp(np.round(values, 3))
    return np.ldexp(np.round(mantissa * 512) / 512, exponent)


def _curvature(log_density: LogDensity, point: Floats, steps: Floats) -> Floats:
    """Return minus the Hessian, from the second differences along each axis and each sum of two."""
    axes, top, along = np.diag(steps), log_density(point), np.zeros((len(point),) * 2)
    for j, k in combinations_with_replacement(range(len(point)), 2):
        step = axes[j] + axes[k]
        along[j, k] = along[k, j] = 2 * top - log_density(point + step) - log_density(point - step)
    own = np.diag(along) / 4
    curvature = (along - own - own[:, None]) / (2 * np.outer(steps, steps))
    return np.nan_to_num(curvature, posinf=0, neginf=0)
