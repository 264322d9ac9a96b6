"""The move of a mixture's weights, together with σe.

A long random walk runs on the binned residuals, where a step's cost hardly depends on their number.
The true likelihood then accepts or rejects where it ends (Christen and Fox 2005). Its coordinates
are the log sd of the middle component, which the data fix better than σe, and the mixture's steps.
"""

import math
from typing import NamedTuple

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.likelihoods.mixture import MEANS, SDS, STEP_MEAN, STEP_SD, TABLE_END
from hbsae.samplers.compiling import in_place, inlined
from hbsae.samplers.elementary import exp, log
from hbsae.samplers.sparse.kernels.algebra import add, clear, copy, dot
from hbsae.samplers.sparse.kernels.arguments import LikelihoodArrays
from hbsae.samplers.sparse.kernels.context import Context, kernel
from hbsae.samplers.sparse.kernels.likelihoods import errors

BINS = 400  # on each side of zero
FINE_SPACING = 1 / 64  # of the table between whose densities the walk interpolates
_LONGEST = 0.2  # step in the log sd
_MIDDLE = len(MEANS) // 2


class MixtureRidge(NamedTuple):
    """The posterior of the mixture's steps, on a grid of log sds of its middle component."""

    first: float
    spacing: float
    centres: Floats  # (point, step)
    axes: Floats  # (point, step, axis)
    bin_width: float  # for the residuals


class MixtureState(NamedTuple):
    """A chain's steps, the components on the grid of the density's table, and room for work."""

    steps: Floats
    components: Floats  # (2, component, point): their densities, and slopes over one interval
    fine: Floats  # (point, component): their densities on a finer grid
    weights: Floats
    points: Floats  # (2, 1 + step)
    bins: Floats  # (3, bin)
    curves: Floats  # (2, point)
    density: Floats


@in_place
def _moments(steps: Floats, weights: Floats) -> tuple[float, float]:
    """Fill the mixture's weights, and return the mean and the sd that they give."""
    weights[_MIDDLE] = 1.0
    for k in range(1, _MIDDLE + 1):
        weights[_MIDDLE + k] = weights[_MIDDLE + k - 1] * math.exp(steps[_MIDDLE + k - 1])
        weights[_MIDDLE - k] = weights[_MIDDLE - k + 1] * math.exp(steps[_MIDDLE - k])
    total = mean = square = 0.0
    for k in range(len(weights)):
        total += weights[k]
    for k in range(len(weights)):
        weights[k] /= total
        mean += weights[k] * MEANS[k]
        square += weights[k] * (MEANS[k] ** 2 + SDS[k] ** 2)
    return mean, math.sqrt(square - mean**2)


@inlined
def _tabulate(own: MixtureState, steps: Floats) -> None:
    """Tabulate the log density. Cubic Hermite interpolation is good to 1e-7, and 10× as fast."""
    table, values, slopes = own.density, own.curves[0], own.curves[1]
    table[-1, 0], table[-1, 1] = _moments(steps, own.weights)
    clear(values)
    clear(slopes)
    for k in range(len(own.weights)):
        add(own.weights[k], own.components[0, k], values)
        add(own.weights[k], own.components[1, k], slopes)
    for g in range(len(values)):
        values[g], slopes[g] = log(values[g] * table[-1, 1]), slopes[g] / values[g]
    for g in range(len(values)):
        table[g, 0], table[g, 1] = values[g], slopes[g]
    for g in range(len(values) - 1):
        rise, start, end = values[g + 1] - values[g], slopes[g], slopes[g + 1]
        table[g, 2], table[g, 3] = 3 * rise - 2 * start - end, start + end - 2 * rise


@inlined
def _bin(data: LikelihoodArrays, eta: Floats, log_sd: float, width: float, bins: Floats) -> int:
    """Fill the mean and the weight of each bin that has residuals, and return their number."""
    means, weights, y, sizes, rows = bins[0], bins[1], data.values, data.sizes, len(data.values)
    clear(means)
    clear(weights)
    for j in range(rows):
        residual = (y[j, 0] - eta[j]) * exp(log_sd - eta[rows + j])
        position = int(min(max(residual / width + BINS + 0.5, 0.0), 2.0 * BINS))
        means[position] += sizes[j, 0] * residual
        weights[position] += sizes[j, 0]
    count = 0
    for position in range(len(means)):
        if weights[position] > 0:
            means[count], weights[count] = means[position] / weights[position], weights[position]
            count += 1
    return count


@in_place
def _approximate(
    point: Floats, bins: Floats, count: int, weights: Floats, table: Floats, sd_to_scale: float
) -> tuple[float, float]:
    """Return the log likelihood of the bins, and the log prior."""
    (mean, sd), scale = _moments(point[1:], weights), math.exp(-point[0])
    means, sizes, density = bins[0, :count], bins[1, :count], bins[2, :count]
    for b in range(count):
        place = (means[b] * scale + mean + TABLE_END) / FINE_SPACING
        place = min(max(place, 0.0), len(table) - 1.001)
        g, total = np.uintp(place), 0.0
        below, above, share = table[g], table[g + np.uintp(1)], place - g
        for k in range(len(MEANS)):
            total += weights[k] * (below[k] + share * (above[k] - below[k]))
        density[b] = total
    for b in range(count):
        density[b] = log(density[b] + 1e-290) - point[0]
    log_sd = point[0] + math.log(sd)
    prior = log_sd - (sd_to_scale * math.exp(log_sd)) ** 2 / 2
    for i in range(len(point) - 1):
        prior -= ((point[1 + i] - STEP_MEAN[i]) / STEP_SD[i]) ** 2 / 2
    return dot(density, sizes), prior


@in_place
def _move_one_step(trial: Floats, weights: Floats, rng: np.random.Generator) -> None:
    """Move one step alone. A far component is held mostly by its prior, so it can move far.

    Nearly normal errors can also come from two or three equal components. Jumps to and from those
    need σe to stay as it is, and the next step outwards to undo some of the change.
    """
    side, depth = 1 if rng.random() < 0.5 else -1, int(_MIDDLE * rng.random() ** 2)
    i, before = _MIDDLE + (side > 0) + side * depth, _moments(trial[1:], weights)[1]
    change = 1.5 * STEP_SD[i - 1] * rng.standard_normal()
    trial[i] += change
    if depth < _MIDDLE - 1:
        trial[i + side] -= change * rng.random()
    if depth == 0:
        trial[0] += math.log(before / _moments(trial[1:], weights)[1])


@in_place
def _on_grid(ridge: MixtureRidge, log_sd: float) -> float:
    """Return the place of a value on the ridge's grid."""
    return min(max((log_sd - ridge.first) / ridge.spacing, 0.0), len(ridge.centres) - 1.001)


@in_place
def _move_along(ridge: MixtureRidge, trial: Floats, least: float, rng: np.random.Generator) -> None:
    """Move along the ridge, with the steps keeping their distance from its centre."""
    for sign in (-1.0, 1.0):
        if sign > 0:
            trial[0] += least * math.pow(_LONGEST / least, rng.random()) * rng.standard_normal()
        place = _on_grid(ridge, trial[0])
        g = int(place)
        add(sign * (g + 1 - place), ridge.centres[g], trial[1:])
        add(sign * (place - g), ridge.centres[g + 1], trial[1:])


@in_place
def _move_across(ridge: MixtureRidge, trial: Floats, rng: np.random.Generator) -> None:
    axes = ridge.axes[int(_on_grid(ridge, trial[0] + ridge.spacing / 2))]
    k, length = int(len(axes) * rng.random()), 2 * math.exp(rng.standard_normal() / 2)
    length *= rng.standard_normal()
    for i in range(len(axes)):
        trial[1 + i] += axes[i, k] * length


@kernel
def move_mixture(context: Context, ridge: MixtureRidge, own: MixtureState, walk: int) -> float:
    """Move the steps and their `density`, and return what the caller must add to log σe."""
    data, density, rng = context.data, context.density, context.rng
    now, new = context.point, context.new_point
    point, trial, rows = own.points[0], own.points[1], len(data.values)
    log_sd = now.coefficients[data.log_sd]
    count = _bin(data, now.predictors, log_sd, ridge.bin_width, own.bins)
    point[0] = log_sd - math.log(density[-1, 1])
    copy(own.steps, point[1:])
    first, prior = _approximate(point, own.bins, count, own.weights, own.fine, data.sd_to_scale)
    value, shortest = first, min(1 / math.sqrt(rows), _LONGEST)
    for _ in range(walk):
        copy(point, trial)
        kind = rng.random()
        if kind < 0.25:
            _move_along(ridge, trial, shortest, rng)
        elif kind < 0.65:
            _move_across(ridge, trial, rng)
        else:
            _move_one_step(trial, own.weights, rng)
        its_value, its_prior = _approximate(
            trial, own.bins, count, own.weights, own.fine, data.sd_to_scale
        )
        if math.log(rng.random()) < its_value + its_prior - value - prior:
            copy(trial, point)
            value, prior = its_value, its_prior
    _tabulate(own, point[1:])
    shift = point[0] + math.log(own.density[-1, 1]) - log_sd
    copy(now.predictors, new.predictors)
    eta, after, before = new.predictors, new.by_row, now.by_row
    for j in range(rows, 2 * rows):
        eta[j] += shift
    errors(data.values, data.sizes, own.density, new.predictors, new.by_row, new.scores)
    gain = 0.0
    for j in range(rows):
        gain += after[j] - before[j]
    if not math.log(rng.random()) < gain - (value - first):
        return 0.0
    copy(point[1:], own.steps)
    copy(own.density.reshape(density.size), density.reshape(density.size))
    return shift
