"""The move of the mixture's weights, together with σe.

A long random walk runs on the binned residuals, where a step's cost hardly depends on their number.
The true likelihood then accepts or rejects where it ends (Christen and Fox 2005). Its coordinates
are the log sd of the middle component, which the data fix better than σe, and the mixture's steps.
"""

import math

import numpy as np

from hbsae.arrays import Floats
from hbsae.estimators.gibbs.stacks import compiled
from hbsae.estimators.unit_gibbs.likelihoods import (
    density_of,
    evaluate,
    far_tail,
    gain,
    inverse_exp,
    mixture_weights,
    unit_sd_prior,
)
from hbsae.estimators.unit_gibbs.unit_arrays import (
    INVERSE_SD,
    Components,
    Density,
    Likelihood,
    State,
)

_WALK = 120
_RECORDS_A_STEP = 70  # a large survey narrows the ridges, and can afford a longer walk
_BINS = 400  # on each side of zero


@compiled
def _binned(
    likelihood: Likelihood, location: Floats, fit: Floats, sd: float, width: float
) -> Floats:
    """The mean and the weight of each bin that has any, for residuals brought to one sd."""
    totals = np.zeros((2 * _BINS + 1, 2))
    for j in range(len(location)):
        residual = (likelihood.y[j] - location[j]) * fit[INVERSE_SD, j] * sd
        position = int(min(max(residual / width + _BINS + 0.5, 0.0), 2.0 * _BINS))
        totals[position, 0] += likelihood.weights[j] * residual
        totals[position, 1] += likelihood.weights[j]
    count = 0
    for position in range(len(totals)):
        total, weight = totals[position, 0], totals[position, 1]
        if weight > 0:
            totals[count, 0], totals[count, 1] = total / weight, weight
            count += 1
    return totals[:count]


@compiled
def _approximate(
    components: Components, bins: Floats, point: Floats, unit_scale: float
) -> tuple[float, float]:
    """The log likelihood of the bins, and the log prior."""
    weights, mean, sd = mixture_weights(components, point[1:])
    scale, total, densities = math.exp(-point[0]), 0.0, components.densities
    for b in range(len(bins)):
        error = bins[b, 0] * scale + mean
        position = (error + components.reach) / components.spacing
        if 0 <= position < len(densities) - 1:
            g, below, above = int(position), 0.0, 0.0
            for k in range(len(weights)):
                below += weights[k] * densities[g, k]
                above += weights[k] * densities[g + 1, k]
            value = math.log(below + (position - g) * (above - below))
        else:
            value = far_tail(components, weights, error)[0]
        total += bins[b, 1] * (value - point[0])
    prior = unit_sd_prior(point[0] + math.log(sd), unit_scale)
    for i in range(len(point) - 1):
        prior -= ((point[1 + i] - components.step_mean[i]) / components.step_sd[i]) ** 2 / 2
    return total, prior


@compiled
def _with_one_step_moved(components: Components, point: Floats, rng: np.random.Generator) -> Floats:
    """Far components are held mostly by their prior, so they can take long strides alone.

    Nearly normal errors can also come from two or three equal components. Jumps to and from those
    need σe to stay as it is, and the next step outwards to undo some of the change.
    """
    trial, half = point.copy(), (len(point) - 1) // 2
    side, depth = 1 if rng.random() < 0.5 else -1, int(half * rng.random() ** 2)
    i = half + (side > 0) + side * depth
    change = 1.5 * components.step_sd[i - 1] * rng.standard_normal()
    trial[i] += change
    if depth < half - 1:
        trial[i + side] -= change * rng.random()
    if depth == 0:
        before = mixture_weights(components, point[1:])
        after = mixture_weights(components, trial[1:])
        trial[0] += math.log(before[2] / after[2])
    return trial


@compiled
def _along_an_axis(point: Floats, axes: Floats, rng: np.random.Generator) -> Floats:
    """The longest axes, which come first, follow curved ridges, on which only a short stride stays."""
    trial, k = point.copy(), int(len(point) * rng.random() ** 1.5)
    stride = 3 * math.exp(-1.5 * abs(rng.standard_normal())) * rng.standard_normal()
    for i in range(len(point)):
        trial[i] += axes[i, k] * stride
    return trial


@compiled
def move_mixture(
    likelihood: Likelihood,
    components: Components,
    density: Density,
    location: Floats,
    scale: State,
    fit: Floats,
    axes: Floats,
    width: float,
    rng: np.random.Generator,
) -> tuple[Density, Floats]:
    """`axes` are the principal ones of the coordinates' covariance. `scale` changes in place."""
    bins = _binned(likelihood, location, fit, math.exp(scale.theta[0]), width)
    point: Floats = np.empty(len(axes))
    point[0] = scale.theta[0] - math.log(density.sd)
    for i in range(1, len(point)):
        point[i] = density.steps[i - 1]
    first, prior = _approximate(components, bins, point, likelihood.unit_scale)
    value = first
    length = _WALK + len(location) // _RECORDS_A_STEP
    for _ in range(length):
        if rng.random() * length > _WALK / 2:
            trial = _along_an_axis(point, axes, rng)
        else:
            trial = _with_one_step_moved(components, point, rng)
        its_value, its_prior = _approximate(components, bins, trial, likelihood.unit_scale)
        if math.log(rng.random()) < its_value + its_prior - value - prior:
            point, value, prior = trial, its_value, its_prior
    new = density_of(components, point[1:].copy())
    shift, log_sd = point[0] + math.log(new.sd) - scale.theta[0], np.empty(len(location))
    for j in range(len(log_sd)):
        log_sd[j] = scale.eta[j] + shift
    proposed = evaluate(likelihood, components, new, location, log_sd, inverse_exp(log_sd))
    if not math.log(rng.random()) < gain(fit, proposed) - (value - first):
        return density, fit
    scale.theta[0] += shift
    for j in range(len(log_sd)):
        scale.eta[j] = log_sd[j]
    return new, proposed
