"""The directions in which a predictor moves.

When a coefficient changes, the effects of the areas and then of the clusters change with it, by as
much as their conditional means do under the working likelihood. Clusters follow their area's
effects likewise. Each move then has about the freedom that it would have with the smaller effects
integrated out, however many records there are.
"""

import math

import numpy as np

from hbsae.arrays import Floats
from hbsae.estimators.gibbs.stacks import compiled
from hbsae.estimators.unit_gibbs.likelihoods import unit_sd_prior
from hbsae.estimators.unit_gibbs.unit_arrays import FIRST, SCALE, Context, State


@compiled
def precision_of(sd: float) -> float:
    """0 for an effect that the model lacks."""
    return 1 / sd**2 if sd > 0 else 0.0


@compiled
def cluster_variances(context: Context, state: State) -> Floats:
    """Of each cluster's effect, given all else."""
    precision, variance = context.working.cluster_precision, state.sds[0] ** 2
    out = np.empty(len(precision))
    for c in range(len(out)):
        out[c] = variance / (1 + variance * precision[c])
    return out


@compiled
def effect_gradients(context: Context, state: State, score: Floats) -> tuple[Floats, Floats]:
    """Of the log posterior, in each cluster's effect and along each area effect's direction."""
    predictor, sums = context.predictor, context.working.cluster_sums
    of_cluster, of_area = np.empty(len(state.cluster)), np.empty(state.area.shape)
    variances, prior = cluster_variances(context, state), precision_of(state.sds[0])
    for c in range(len(of_cluster)):
        of_cluster[c] = -prior * state.cluster[c]
    for j in range(len(score)):
        of_cluster[predictor.cluster[j]] += score[j]
    for k in range(len(of_area)):
        for d in range(of_area.shape[1]):
            of_area[k, d] = -state.area[k, d] / state.sds[1 + k] ** 2
        for j in range(len(score)):
            of_area[k, predictor.area[j]] += score[j] * predictor.covariates[k, j]
        for c in range(len(of_cluster)):
            of_area[k, predictor.cluster_area[c]] -= variances[c] * sums[c, k] * of_cluster[c]
    return of_cluster, of_area


@compiled
def coefficient_directions(context: Context, state: State) -> tuple[Floats, Floats]:
    """By how much each area effect falls as each coefficient rises, (area, kind, coefficient); and
    the coefficients' precision along those directions, without their own prior's.
    """
    working, kinds, size = context.working, len(state.area), len(state.theta)
    by_area, precision = working.area_products.copy(), working.products.copy()
    variances = cluster_variances(context, state)
    for c in range(len(variances) if state.sds[0] > 0 else 0):
        sums, d = working.cluster_sums[c], context.predictor.cluster_area[c]
        for k in range(kinds):
            for i in range(kinds + size):
                by_area[d, k, i] -= variances[c] * sums[k] * sums[i]
        own = sums[kinds:]
        for i in range(size):
            weight, row = variances[c] * own[i], precision[i]
            for m in range(i + 1):
                row[m] -= weight * own[m]
    falls = np.empty((len(by_area), kinds, size))
    for d in range(len(by_area)):
        system = by_area[d]
        for k in range(kinds):  # Gaussian elimination
            pivot = system[k, k] = system[k, k] + 1 / state.sds[1 + k] ** 2
            for later in range(k + 1, kinds):
                factor = system[later, k] / pivot
                for i in range(kinds + size):
                    system[later, i] -= factor * system[k, i]
            own = system[k, kinds:]
            for i in range(size):
                weight, row = own[i] / pivot, precision[i]
                for m in range(i + 1):
                    row[m] -= weight * own[m]
        for k in range(kinds - 1, -1, -1):
            for i in range(size):
                rest = system[k, kinds + i]
                for later in range(k + 1, kinds):
                    rest -= system[k, later] * falls[d, later, i]
                falls[d, k, i] = rest / system[k, k]
    return falls, precision


@compiled
def prior_precisions(context: Context, state: State) -> Floats:
    """Of the coefficients."""
    predictor, out = context.predictor, np.empty(len(state.theta))
    for i in range(predictor.blocks[0]):
        out[i] = predictor.fixed_precision[i]
    for b in range(len(predictor.blocks) - 1):
        for i in range(predictor.blocks[b], predictor.blocks[b + 1]):
            out[i] = 1 / state.sds[1 + len(state.area) + b] ** 2
    return out


@compiled
def coefficient_gradient(
    context: Context, state: State, score: Floats, falls: Floats, first: int, end: int
) -> Floats:
    """Along the directions of the coefficients from `first` to `end`, without their own prior."""
    of_cluster, of_area = effect_gradients(context, state, score)
    variances, kinds = cluster_variances(context, state), len(of_area)
    out = np.empty(end - first)
    for i in range(first, end):
        column, total = context.predictor.design[i], 0.0
        for j in range(len(score)):
            total += column[j] * score[j]
        out[i - first] = total
    for c in range(len(variances)):
        sums, weight = (
            context.working.cluster_sums[c, kinds + first :],
            variances[c] * of_cluster[c],
        )
        for i in range(len(out)):
            out[i] -= weight * sums[i]
    for d in range(len(falls)):
        for k in range(kinds):
            for i in range(len(out)):
                out[i] -= of_area[k, d] * falls[d, k, first + i]
    return out


@compiled
def with_effects_moved(context: Context, state: State, index: int, change: Floats) -> State:
    """`index` is that of the effects' sd. Clusters follow a change in their area's effect."""
    predictor, area, cluster = context.predictor, state.area.copy(), state.cluster.copy()
    eta = state.eta.copy()
    if index > 0:
        k, of_clusters = index - 1, cluster_variances(context, state)
        for d in range(len(change)):
            area[k, d] += change[d]
        for c in range(len(cluster)):
            of_clusters[c] *= (
                -context.working.cluster_sums[c, k] * change[predictor.cluster_area[c]]
            )
        for j in range(len(eta)):
            eta[j] += change[predictor.area[j]] * predictor.covariates[k, j]
        change = of_clusters
    if state.sds[0] > 0:
        for c in range(len(cluster)):
            cluster[c] += change[c]
        for j in range(len(eta)):
            eta[j] += change[predictor.cluster[j]]
    return State(state.theta, area, cluster, state.sds.copy(), eta)


@compiled
def with_coefficients_moved(
    context: Context, state: State, falls: Floats, first: int, change: Floats
) -> State:
    """`change` is of the coefficients from `first` on."""
    kinds, of_clusters = len(state.area), cluster_variances(context, state)
    for c in range(len(of_clusters)):
        sums, total = context.working.cluster_sums[c, kinds + first :], 0.0
        for i in range(len(change)):
            total += sums[i] * change[i]
        of_clusters[c] *= -total
    moved = with_effects_moved(context, state, FIRST, of_clusters)
    for k in range(kinds):
        of_areas = np.zeros(len(falls))
        for d in range(len(falls)):
            for i in range(len(change)):
                of_areas[d] -= falls[d, k, first + i] * change[i]
        moved = with_effects_moved(context, moved, 1 + k, of_areas)
    theta, eta = state.theta.copy(), moved.eta
    for i in range(len(change)):
        theta[first + i] += change[i]
        column, step = context.predictor.design[first + i], change[i]
        for j in range(len(eta)):
            eta[j] += step * column[j]
    return State(theta, moved.area, moved.cluster, moved.sds, eta)


@compiled
def _normal(values: Floats, sd: float) -> float:
    squares = 0.0
    for value in values:
        squares += value * value
    return -squares / (2 * sd**2) - len(values) * math.log(sd) if sd > 0 else 0.0


@compiled
def log_prior(context: Context, state: State) -> float:
    """Of the coefficients and effects, given their sds."""
    predictor, kinds = context.predictor, len(state.area)
    total = _normal(state.cluster, state.sds[0])
    for k in range(kinds):
        total += _normal(state.area[k], state.sds[1 + k])
    for b in range(len(predictor.blocks) - 1):
        block = state.theta[predictor.blocks[b] : predictor.blocks[b + 1]]
        total += _normal(block, state.sds[1 + kinds + b])
    for i in range(predictor.blocks[0]):
        total -= predictor.fixed_precision[i] * state.theta[i] ** 2 / 2
    if predictor.kind == SCALE:
        total += unit_sd_prior(state.theta[0], context.likelihood.unit_scale)
    return total


@compiled
def cholesky(matrix: Floats, diagonal: Floats) -> Floats:
    """The lower triangular root of a matrix's lower triangle, with a `diagonal` added."""
    root = np.zeros((len(diagonal), len(diagonal)))
    for i in range(len(root)):
        for m in range(i + 1):
            rest = matrix[i, m]
            for k in range(m):
                rest -= root[i, k] * root[m, k]
            if m < i:
                root[i, m] = rest / root[m, m]
            else:  # rounding must not use up a direction that only the prior holds
                root[i, i] = math.sqrt(max(rest + diagonal[i], 1e-12 * abs(matrix[i, i]) + 1e-300))
    return root


@compiled
def solve_lower(root: Floats, values: Floats) -> Floats:
    out = values.copy()
    for i in range(len(out)):
        for k in range(i):
            out[i] -= root[i, k] * out[k]
        out[i] /= root[i, i]
    return out


@compiled
def solve_upper(root: Floats, values: Floats) -> Floats:
    """With the transpose of the lower triangular `root`."""
    out = values.copy()
    for i in range(len(out) - 1, -1, -1):
        out[i] /= root[i, i]
        for k in range(i):
            out[k] -= root[i, k] * out[i]
    return out
