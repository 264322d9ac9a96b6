"""The Gibbs kernels' regression step, and the dense linear algebra that it needs."""

from typing import NamedTuple

import numpy as np

from hbsae.arrays import Floats
from hbsae.estimators.gibbs.arguments import ModelArrays, Tuning
from hbsae.estimators.gibbs.density import Covariances
from hbsae.estimators.gibbs.stacks import backward, compiled, forward, normals, plus, times


class Normal(NamedTuple):
    centre: Floats
    upper: Floats  # U, with U′U the precision; its lower triangle is ignored


@compiled
def given_values(model: ModelArrays, values: Floats, weight: Floats) -> Normal:
    """Generalised least squares: the coefficients given values_i ~ N(μ_i, weight_i⁻¹)."""
    x, upper, size = model.design, model.prior_precision.copy(), len(model.prior_mean)
    pull, score = times(weight, values), model.prior_pull.copy()
    for a in range(len(x.value)):
        i, k, column, value = x.area[a], x.indicator[a], x.column[a], x.value[a]
        score[column] += value * pull[k, i]
        for b in range(a, len(x.value)):
            if x.area[b] != i:
                break
            upper[column, x.column[b]] += value * x.value[b] * weight[k, x.indicator[b], i]
    for j in range(size):  # Cholesky's method, with the forward solve of the score alongside
        scale = 1 / np.sqrt(upper[j, j])
        score[j] *= scale
        for k in range(j, size):
            upper[j, k] *= scale
        for k in range(j + 1, size):
            if upper[j, k] != 0:  # factors make most entries zero
                score[k] -= upper[j, k] * score[j]
                for s in range(np.uintp(k), np.uintp(size)):
                    upper[k, s] -= upper[j, k] * upper[j, s]
    return Normal(unstandardise(Normal(np.zeros(size), upper), score), upper)


@compiled
def given_data(model: ModelArrays, tuning: Tuning, covariances: Covariances) -> Normal:
    """With the effects integrated out, the working values have the weight Σ⁻¹ (Σ⁻¹ + H)⁻¹ H."""
    weight = tuning.information.copy()
    for k in range(len(weight)):
        forward(covariances.factor, weight[k])
        backward(covariances.factor, weight[k])
        column = times(covariances.prior_precision, weight[k])
        for j in range(len(weight)):
            for i in range(weight.shape[2]):
                weight[k, j, i] = column[j, i]
    return given_values(model, tuning.values, weight)


@compiled
def draw(normal: Normal, rng: np.random.Generator) -> Floats:
    return unstandardise(normal, normals(1, len(normal.centre), rng)[0])


@compiled
def unstandardise(normal: Normal, standard: Floats) -> Floats:
    """centre + U⁻¹ standard."""
    out = standard.copy()
    for j in range(len(out) - 1, -1, -1):
        out[j] = (out[j] - _dot(normal.upper, j, out, j + 1)) / normal.upper[j, j]
    return plus(out, normal.centre, 1.0)


@compiled
def standardise(normal: Normal, point: Floats) -> Floats:
    """U (point − centre), as a stack of one."""
    gap, out = plus(point, normal.centre, -1.0), np.empty((len(point), 1))
    for j in range(len(gap)):
        out[j, 0] = _dot(normal.upper, j, gap, j)
    return out


@compiled
def log_prior(model: ModelArrays, coefficients: Floats) -> float:
    gap, total = plus(coefficients, model.prior_mean, -1.0), 0.0
    for j in range(len(gap)):
        total -= gap[j] * _dot(model.prior_precision, j, gap, 0) / 2
    return total


@compiled
def _dot(matrix: Floats, row: int, vector: Floats, start: int) -> float:
    """From column `start` on. Unsigned indices need no test of their sign, so the loop is fast."""
    total = 0.0
    for k in range(np.uintp(start), np.uintp(len(vector))):
        total += matrix[row, k] * vector[k]
    return total
