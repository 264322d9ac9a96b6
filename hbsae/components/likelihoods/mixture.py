"""Errors from a mixture of normals, which can be skewed and heavy-tailed.

The components are fixed, and only their weights are unknown, so labels cannot switch. Component k,
from −5 to 5, has mean 3 sinh(k/2) and sd cosh(k/2). Neighbours are 1.5 sds apart, which keeps the
density smooth, and each tail has components of its own.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from hbsae.arrays import Floats, Ints

COMPONENTS = np.arange(-5, 6)
MEANS, SDS = 3 * np.sinh(COMPONENTS / 2), np.cosh(COMPONENTS / 2)
# Each step outwards changes the log weight by a normal amount. The first, N(−5, 3²), may leave all
# the weight in the middle, which gives normal errors. The others, N(−3, 1.5²), make a far tail
# heavy only if the nearer one is, or if the data insist.
STEPS = COMPONENTS[COMPONENTS != 0]
STEP_MEAN, STEP_SD = np.where(abs(STEPS) == 1, -5.0, -3.0), np.where(abs(STEPS) == 1, 3.0, 1.5)
# (component, step): the steps that lead from the middle to each component.
PATHS = ((COMPONENTS[:, None] * STEPS > 0) & (abs(COMPONENTS[:, None]) >= abs(STEPS))) * 1.0
_POINTS = 3 * np.sinh(np.linspace(-3.6, 3.6, 361))  # a grid of errors, for quantiles and integrals
_STANDARD = (_POINTS[:, None] - MEANS) / SDS  # (point, component)
_BELOW, _ABOVE = ndtr(_STANDARD), ndtr(-_STANDARD)
_DENSITIES = np.exp(-(_STANDARD**2) / 2) / (SDS * np.sqrt(2 * np.pi))
TABLE_END, _SPACING = 48.0, 1 / 32  # of a table of the densities
_LARGEST_NORMAL, _STEPS_AN_SD = 7, 256  # a grid that holds every normal in single precision
_EVEN_NORMALS = np.linspace(
    -_LARGEST_NORMAL, _LARGEST_NORMAL, 2 * _LARGEST_NORMAL * _STEPS_AN_SD + 1
)


def weights_of(steps: Floats) -> Floats:
    """Turn steps (..., step) into weights (..., component)."""
    # Unlike a matrix product's, a sum's last digits do not depend on the number of draws.
    return softmax((steps[..., None, :] * PATHS).sum(axis=-1), axis=-1)


def moments(weights: Any) -> tuple[Any, Any]:
    """Return the mixture's mean and sd, for weights (..., component) in NumPy or PyTensor."""
    mean = (weights * MEANS).sum(axis=-1)
    return mean, ((weights * (MEANS**2 + SDS**2)).sum(axis=-1) - mean**2) ** 0.5


def shape_measures(weights: Any) -> dict[str, Any]:
    """Return the skewness and excess kurtosis (..., 1), which data fix better than the weights."""
    mean, sd = (each[..., None] for each in moments(weights))
    m, v = (MEANS - mean) / sd, (SDS / sd) ** 2
    third, fourth = m**3 + 3 * m * v, m**4 + 6 * m**2 * v + 3 * v**2
    return {
        "error_skewness": (weights * third).sum(axis=-1, keepdims=True),
        "error_kurtosis": (weights * fourth).sum(axis=-1, keepdims=True) - 3,
    }


def scores(weights: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Return the density and the scores (point, parameter), at `points` on the components' scale.

    The parameters are the errors' mean in units of their sd, their log sd, and each step.
    """
    (mean, sd), z = moments(weights), (points[:, None] - MEANS) / SDS
    joint = weights * np.exp(-(z**2) / 2) / (SDS * np.sqrt(2 * np.pi))
    density = joint.sum(axis=1)
    shares = joint / density[:, None]
    slope = -(shares * z / SDS).sum(axis=1)
    # The mixture is centred, so a change in its weights also moves it.
    of_logits = shares - weights + np.outer(slope, weights * (MEANS - mean))
    return density, np.column_stack([-slope * sd, -slope * (points - mean) - 1, of_logits @ PATHS])


def information(weights: Floats) -> Floats:
    """Return one error's Fisher information (..., 2) about its mean and log sd.

    A normal's is 1 and 2.
    """
    mean, sd = (each[..., None] for each in moments(weights))
    density = weights @ _DENSITIES.T
    slope = -(weights @ (_DENSITIES * _STANDARD / SDS).T) / density
    squares = (slope * sd) ** 2, (slope * (_POINTS - mean) + 1) ** 2
    return np.stack([(density * each) @ np.gradient(_POINTS) for each in squares], axis=-1)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The mixture with these `weights`, moved and scaled to mean 0 and variance 1."""

    weights: Floats

    @cached_property
    def components(self) -> tuple[Floats, Floats]:
        """The means and sds of the components."""
        mean, sd = moments(self.weights)
        return (MEANS - mean) / sd, SDS / sd

    def log_density(self, errors: Floats) -> Floats:
        means, sds = self.components
        exponents = -(((errors[..., None] - means) / sds) ** 2) / 2
        return logsumexp(exponents, b=self.weights / sds, axis=-1) - np.log(2 * np.pi) / 2

    @cached_property
    def _quantiles(self) -> tuple[Floats, Floats]:
        """Values of the errors, and the standard normal values with the same ranks."""
        mean, sd = moments(self.weights)
        below, above = _BELOW @ self.weights, _ABOVE @ self.weights
        return (_POINTS - mean) / sd, np.copysign(ndtri(np.minimum(below, above)), below - above)

    def __call__(self, normals: Floats) -> Floats:
        """Turn standard normal values into errors."""
        errors, standard = self._quantiles
        if normals.dtype != np.float32:
            return np.interp(normals, standard, errors)
        # A census's many values: on an even grid, each finds its place without a search.
        table = np.interp(_EVEN_NORMALS, standard, errors).astype(np.float32)
        position = normals * _STEPS_AN_SD
        position += _LARGEST_NORMAL * _STEPS_AN_SD
        below = np.floor(position)
        position -= below
        index = below.astype(np.intp)
        position *= np.diff(table).take(index, mode="clip")
        position += table.take(index, mode="clip")
        return position

    def normal_scores(self, errors: Floats) -> Floats:
        """Turn errors into standard normal values."""
        return np.interp(errors, *self._quantiles)


@cache
def component_table(spacing: float) -> tuple[Floats, Floats, Floats]:
    """Return the components' densities and two derivatives (point, component), on an even grid."""
    points = np.arange(-TABLE_END, TABLE_END + spacing / 2, spacing)
    z = (points[:, None] - MEANS) / SDS
    densities = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * SDS)
    return densities, -densities * z / SDS, densities * (z**2 - 1) / SDS**2


@dataclass(frozen=True, eq=False)
class Mixtures:
    """A `Mixture` for each draw of the weights, for errors (draw, record, 1).

    Eleven exponentials for every record would take too long. So the log density is tabulated, and
    expanded to second order around the nearest point. Beyond the table it is that of one normal.
    """

    weights: Floats  # (draw, component)

    @cached_property
    def each(self) -> list[Mixture]:
        return list(map(Mixture, self.weights))

    @cached_property
    def information(self) -> Floats:
        """The `information` of each, (draw, 2)."""
        return information(self.weights)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        mean, sd = moments(self.weights)
        return mean[:, None, None], sd[:, None, None]

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        """The log density's Taylor coefficients (draw, point), for distances in grid steps."""
        density, first, second = (self.weights @ each.T for each in component_table(_SPACING))
        slope = first / density * _SPACING
        curvature = second / density * _SPACING**2 - slope**2
        return np.log(density * self._moments[1][..., 0]), slope, curvature / 2

    def _nearest(self, errors: Floats) -> tuple[Ints, Floats]:
        """Return each error's entry in the flattened table, and its steps from that point."""
        (mean, sd), (draws, points) = self._moments, self._table[0].shape
        position = errors * (sd / _SPACING)
        position += (mean + TABLE_END) / _SPACING
        nearest = np.rint(position).clip(0, points - 1)
        position -= nearest
        nearest += points * np.arange(draws)[:, None, None]
        return nearest.astype(np.intp), position

    def log_density(self, errors: Floats) -> Floats:
        (entry, distance), (value, slope, curvature) = self._nearest(errors), self._table
        total = curvature.take(entry, mode="clip")
        for coefficient in (slope, value):
            total *= distance
            total += coefficient.take(entry, mode="clip")
        return total

    def slope(self, errors: Floats) -> Floats:
        """Return the derivative of the log density."""
        entry, distance = self._nearest(errors)
        slope, curvature = (each.take(entry, mode="clip") for each in self._table[1:])
        return (slope + 2 * distance * curvature) * (self._moments[1] / _SPACING)

    def second_derivative(self, errors: Floats) -> Floats:
        """Return that of the log density, at the table's nearest point."""
        curvature = self._table[2].take(self._nearest(errors)[0], mode="clip")
        return 2 * curvature * (self._moments[1] / _SPACING) ** 2
