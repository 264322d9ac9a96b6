"""Each record's log likelihood and scores, with the mixture's labels summed out."""

import math

import numpy as np

from hbsae.arrays import Floats
from hbsae.estimators.gibbs.stacks import compiled
from hbsae.estimators.unit_gibbs.unit_arrays import (
    INVERSE_SD,
    LOCATION,
    LOG_LIKELIHOOD,
    LOGISTIC,
    MIXTURE,
    SCALE,
    Components,
    Density,
    Likelihood,
)

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@compiled
def mixture_weights(components: Components, steps: Floats) -> tuple[Floats, float, float]:
    """With the mean and the sd that they give."""
    weights, total = np.empty(len(components.means)), 0.0
    for k in range(len(weights)):
        logit = 0.0
        for i in range(len(steps)):
            logit += components.paths[k, i] * steps[i]
        weights[k] = math.exp(logit)
        total += weights[k]
    mean = square = 0.0
    for k in range(len(weights)):
        weights[k] /= total
        mean += weights[k] * components.means[k]
        square += weights[k] * (components.means[k] ** 2 + components.sds[k] ** 2)
    return weights, mean, math.sqrt(square - mean**2)


@compiled
def density_of(components: Components, steps: Floats) -> Density:
    weights, mean, sd = mixture_weights(components, steps)
    table = np.empty((len(components.densities), 2))
    for g in range(len(table)):
        value = slope = 0.0
        for k in range(len(weights)):
            value += weights[k] * components.densities[g, k]
            slope += weights[k] * components.slopes[g, k]
        table[g, 0], table[g, 1] = math.log(value), slope / value
    return Density(steps, weights, mean, sd, table)


@compiled
def far_tail(components: Components, weights: Floats, error: float) -> tuple[float, float]:
    """The log density and its slope beyond the grid, where only the outermost component counts."""
    k = len(weights) - 1 if error > 0 else 0
    sd = components.sds[k]
    z = (error - components.means[k]) / sd
    return math.log(weights[k] / sd) - z * z / 2 - _LOG_ROOT_2PI, -z / sd


@compiled
def _mixture_rows(components: Components, density: Density, fit: Floats) -> None:
    """Turn the standardised errors in a fit's first row into log densities and their slopes.

    Cubic Hermite interpolation on the grid is exact to about 1e-7, and ten times as fast.
    """
    table, spacing, last = density.table, components.spacing, len(density.table) - 1
    scale, log_scale = density.sd / spacing, math.log(density.sd)
    origin = (density.mean + components.reach) / spacing
    for j in range(fit.shape[1]):
        position = fit[LOCATION, j] * scale + origin
        if 0 <= position < last:
            g = int(position)
            t, start, end = position - g, table[g, 1] * spacing, table[g + 1, 1] * spacing
            rise = table[g + 1, 0] - table[g, 0]
            square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
            value = table[g, 0] + t * (start + t * (square + t * cube))
            slope = (start + t * (2 * square + 3 * t * cube)) * scale
        else:
            error = position * spacing - components.reach
            value, slope = far_tail(components, density.weights, error)
            slope *= density.sd
        fit[LOG_LIKELIHOOD, j], fit[SCALE, j] = value + log_scale, slope


@compiled
def evaluate(
    likelihood: Likelihood,
    components: Components,
    density: Density,
    location: Floats,
    log_sd: Floats,
    inverse_sd: Floats,
) -> Floats:
    """A fit. `inverse_sd` is exp(−log_sd), which most moves leave as it is."""
    y, weights = likelihood.y, likelihood.weights
    fit = np.empty((4, len(y)))
    if likelihood.family == LOGISTIC:
        for j in range(len(y)):
            odds = math.exp(-abs(location[j]))
            chance = (1.0 if location[j] > 0 else odds) / (1 + odds)
            value = y[j] * location[j] - max(location[j], 0.0) - math.log(1 + odds)
            fit[LOG_LIKELIHOOD, j] = weights[j] * value
            fit[LOCATION, j], fit[SCALE, j], fit[INVERSE_SD, j] = weights[j] * (y[j] - chance), 0, 1
        return fit
    for j in range(len(y)):
        fit[LOCATION, j] = (y[j] - location[j]) * inverse_sd[j]
    if likelihood.family == MIXTURE:
        _mixture_rows(components, density, fit)
    else:
        for j in range(len(y)):
            fit[LOG_LIKELIHOOD, j] = -(fit[LOCATION, j] ** 2) / 2 - _LOG_ROOT_2PI
            fit[SCALE, j] = -fit[LOCATION, j]
    for j in range(len(y)):
        error, slope = fit[LOCATION, j], fit[SCALE, j]
        fit[LOG_LIKELIHOOD, j] = weights[j] * (fit[LOG_LIKELIHOOD, j] - log_sd[j])
        fit[LOCATION, j] = -weights[j] * slope * inverse_sd[j]
        fit[SCALE, j] = -weights[j] * (slope * error + 1)
        fit[INVERSE_SD, j] = inverse_sd[j]
    return fit


@compiled
def inverse_exp(values: Floats) -> Floats:
    out = np.empty(len(values))
    for j in range(len(values)):
        # Neighbouring records often share their sd.
        out[j] = out[j - 1] if j and values[j] == values[j - 1] else math.exp(-values[j])
    return out


@compiled
def gain(fit: Floats, proposed: Floats) -> float:
    """In the log likelihood."""
    total = 0.0
    for j in range(fit.shape[1]):
        total += proposed[LOG_LIKELIHOOD, j] - fit[LOG_LIKELIHOOD, j]
    return total


@compiled
def unit_sd_prior(log_sd: float, scale: float) -> float:
    """The log density of log σe, where σe is half-normal."""
    return log_sd - (math.exp(log_sd) / scale) ** 2 / 2
