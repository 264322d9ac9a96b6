"""Each row's log likelihood up to a constant, and its scores, from the predictors η.

Rates are fractions here. The tests hold each function to its class in `components/likelihoods`.
"""

import math

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.likelihoods.mixture import SDS, TABLE_END
from hbsae.samplers.compiling import in_place, inlined, small
from hbsae.samplers.elementary import exp, log
from hbsae.samplers.sparse.kernels.arguments import (
    BETA,
    BINOMIAL,
    COPULA,
    ERRORS,
    IDENTITY,
    LOGIT,
    MULTINOMIAL,
    NESTED,
    POISSON,
    LikelihoodArrays,
)

SPACING = 1 / 16  # of the table of a mixture's log density
_OUTER_CURVATURE = float(SPACING / SDS[-1]) ** 2  # beyond the table, one component decides
_STEP = 1e-5  # on the logit scale, for the Beta's score
_LEAST_DEVIANCE = 1e-12  # below this it is rounding error, and its root has no slope


@in_place
def _binomial(
    successes: Floats, trials: Floats, eta: Floats, by_row: Floats, scores: Floats
) -> None:
    for i in range(len(by_row)):
        odds = exp(-abs(eta[i]))
        chance = (1.0 if eta[i] > 0 else odds) / (1 + odds)
        by_row[i] = successes[i] * eta[i] - trials[i] * (max(eta[i], 0.0) + log(1 + odds))
        scores[i] = successes[i] - trials[i] * chance


@in_place
def _poisson(values: Floats, sizes: Floats, eta: Floats, by_row: Floats, scores: Floats) -> None:
    """The `values` are counts, and the `sizes` exposures."""
    rows = len(by_row)
    for i in range(rows):
        by_row[i] = 0.0
        for k in range(values.shape[1]):
            own = eta[k * rows + i]
            mean = sizes[i, k] * math.exp(own)
            by_row[i] += values[i, k] * own - mean
            scores[k * rows + i] = values[i, k] - mean


@in_place
def _beta_density(y: float, n: float, logit: float) -> float:
    log_p, log_q = -math.log1p(math.exp(-logit)), -math.log1p(math.exp(logit))
    if y == 0 or y == 1:
        return n * (log_p if y else log_q)
    above = -math.exp(log_p) * math.expm1((n - 1) * log_p)
    below = -math.exp(log_q) * math.expm1((n - 1) * log_q)
    a, b = (n - 1) * above / (above + below), (n - 1) * below / (above + below)
    kernel = a * math.log(y) + b * math.log1p(-y)
    return math.log(above + below) + kernel - math.lgamma(a) - math.lgamma(b)


@in_place
def _beta(values: Floats, sizes: Floats, eta: Floats, by_row: Floats, scores: Floats) -> None:
    """The `values` are rates, at the effective `sizes`."""
    for i in range(len(by_row)):
        by_row[i] = _beta_density(values[i, 0], sizes[i, 0], eta[i])
        scores[i] = (_beta_density(values[i, 0], sizes[i, 0], eta[i] + _STEP) - by_row[i]) / _STEP


@in_place
def errors(
    y: Floats, weights: Floats, density: Floats, eta: Floats, by_row: Floats, scores: Floats
) -> None:
    """η holds the means and the log sds of the amounts `y`.

    A mixture's `density` has a cubic for each interval of its table. Its last row holds the
    mixture's own mean and sd. Errors are normal if it has no intervals.
    """
    rows = len(by_row)
    log_sds, of_log_sd = eta[rows:], scores[rows:]
    for i in range(rows):
        scores[i] = exp(-log_sds[i])
    last = len(density) - 2
    stretch, origin = density[-1, 1] / SPACING, (density[-1, 0] + TABLE_END) / SPACING
    for i in range(rows):
        inverse_sd = scores[i]
        error = (y[i, 0] - eta[i]) * inverse_sd
        value, slope = -error * error / 2, -error
        if last > 0:
            position = error * stretch + origin
            if 0 <= position < last:
                g = np.uint32(position)
                t, linear, square, cube = position - g, density[g, 1], density[g, 2], density[g, 3]
            else:
                g = np.uint32(last if position > 0 else 0)
                t, linear, square, cube = position - g, density[g, 1], -_OUTER_CURVATURE / 2, 0.0
            value = density[g, 0] + t * (linear + t * (square + t * cube))
            slope = (linear + t * (2 * square + 3 * t * cube)) * stretch
        by_row[i] = weights[i, 0] * (value - log_sds[i])
        scores[i] = -weights[i, 0] * slope * inverse_sd
        of_log_sd[i] = -weights[i, 0] * (slope * error + 1)


@small
def _normal(values: Floats, matrix: Floats, theta: Floats, slopes: Floats) -> float:
    """The `values` are direct estimates, and the `matrix` their precision."""
    total = 0.0
    for j in range(len(values)):
        slopes[j] = 0.0
        for k in range(len(values)):
            slopes[j] += matrix[j, k] * (values[k] - theta[k])
        total -= slopes[j] * (values[j] - theta[j]) / 2
    return total


@small
def _multinomial(sizes: Floats, matrix: Floats, shares: Floats, slopes: Floats) -> float:
    """The `sizes` are the counts of classes, into which the `matrix` merges the link's shares."""
    total = 0.0
    for k in range(len(shares)):
        slopes[k] = 0.0
    for j in range(len(shares)):
        if sizes[j] > 0:
            merged = 0.0
            for k in range(len(shares)):
                merged += matrix[j, k] * shares[k]
            total += sizes[j] * math.log(merged)
            for k in range(len(shares)):
                slopes[k] += matrix[j, k] * sizes[j] / merged
    return total


@small
def _copula(
    values: Floats,
    sizes: Floats,
    saturated: Floats,
    matrix: Floats,
    p: Floats,
    slopes: Floats,
    roots: Floats,
) -> float:
    """The `values` are rates at the effective `sizes`, and the `matrix` inverts R."""
    count, total = len(values), 0.0
    for k in range(count):
        y, n = values[k], sizes[k]
        kernel = n * (y * math.log(p[k]) + (1 - y) * math.log1p(-p[k]))
        deviance, information = 2 * (saturated[k] - kernel), n / (p[k] * (1 - p[k]))
        roots[k], slopes[k] = 0.0, math.sqrt(information)
        if deviance > _LEAST_DEVIANCE:
            roots[k] = math.copysign(math.sqrt(deviance), y - p[k])
            slopes[k] = information * (y - p[k]) / roots[k]
    for j in range(count):
        pull = 0.0
        for k in range(count):
            pull += matrix[j, k] * roots[k]
        slopes[j] *= pull
        total -= pull * roots[j] / 2
    return total


@in_place
def _joint(
    family: int,
    link: int,
    arrays: tuple[Floats, Floats, Floats, Floats],
    eta: Floats,
    by_row: Floats,
    scores: Floats,
    row: Floats,
) -> None:
    """Apply the link, then the likelihood of a row's estimates together, then the chain rule."""
    values, sizes, saturated, matrices = arrays
    rows, count = len(by_row), values.shape[1]
    shares, theta, slopes = row[0], row[1], row[2]
    for i in range(rows):
        total = shares[count] = 1.0
        for k in range(count):
            own = eta[k * rows + i]
            theta[k] = shares[k] = own if link == IDENTITY else math.exp(own)
            total += shares[k]
        if link == LOGIT:
            for k in range(count):
                theta[k] = shares[k] / (1 + shares[k])
        elif link != IDENTITY:
            for k in range(count + 1):
                shares[k] /= total
                theta[k] = shares[k] + (theta[k - 1] if k and link == NESTED else 0.0)
        slopes[count] = 0.0
        if family == MULTINOMIAL:
            by_row[i] = _multinomial(sizes[i], matrices[i], shares, slopes)
        elif family == COPULA:
            by_row[i] = _copula(
                values[i], sizes[i], saturated[i], matrices[i], theta, slopes, row[3]
            )
        else:
            by_row[i] = _normal(values[i], matrices[i], theta, slopes)
        mean = 0.0
        for k in range(count, -1, -1):
            if k < count and link == NESTED and family != MULTINOMIAL:
                slopes[k] += slopes[k + 1]
            mean += slopes[k] * shares[k]
        for k in range(count):
            if link == LOGIT:
                slopes[k] *= theta[k] * (1 - theta[k])
            elif link != IDENTITY:
                slopes[k] = shares[k] * (slopes[k] - mean)
            scores[k * rows + i] = slopes[k]


@inlined
def log_likelihood(
    data: LikelihoodArrays,
    density: Floats,
    eta: Floats,
    by_row: Floats,
    scores: Floats,
    row: Floats,
) -> float:
    """Fill `by_row` and the `scores`, and return the total. `row` is room for work."""
    if data.family == BINOMIAL:
        _binomial(data.values.reshape(-1), data.sizes.reshape(-1), eta, by_row, scores)
    elif data.family == POISSON:
        _poisson(data.values, data.sizes, eta, by_row, scores)
    elif data.family == BETA:
        _beta(data.values, data.sizes, eta, by_row, scores)
    elif data.family == ERRORS:
        errors(data.values, data.sizes, density, eta, by_row, scores)
    else:
        arrays = data.values, data.sizes, data.saturated, data.matrices
        _joint(data.family, data.link, arrays, eta, by_row, scores, row)
    total = 0.0
    for i in range(len(by_row)):
        total += by_row[i]
    return total
