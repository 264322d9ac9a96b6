"""The moves with the effects held: of the hyperparameters, and of the labels of outliers.

They need no factor, and so are cheap. Labels are summed out while the hyperparameters move, and
drawn twice: given the effects, and given the effects in units of their own sds. The first mixes
where the data are strong and the second where they are weak, so the two are interwoven.
"""

import math

import numpy as np

from hbsae.arrays import Floats
from hbsae.samplers.compiling import compiled, in_place, inlined
from hbsae.samplers.elementary import exp, log
from hbsae.samplers.sparse.kernels.algebra import add, add_kronecker, clear, copy, dot, replay
from hbsae.samplers.sparse.kernels.arguments import (
    OutlierArrays,
    PriorArrays,
)
from hbsae.samplers.sparse.kernels.context import Context
from hbsae.samplers.sparse.kernels.whitening import FROM_COORDINATES, YES, evaluate, within_bounds

_SHARE_STEPS = 6


@in_place
def _with_labels_summed(share: float, log_odds: Floats) -> float:
    """Return Σ log(1 − π + π exp(x)), where x is each level's evidence of being an outlier."""
    total = 0.0
    for i in range(len(log_odds)):
        top = max(log_odds[i], 0.0)
        weight = share if log_odds[i] > 0 else 1 - share
        total += top + log(weight + (1 - weight) * exp(-abs(log_odds[i])))
    return total


@compiled
def _log_prior(
    prior: PriorArrays,
    outliers: OutlierArrays,
    b: Floats,
    squares: Floats,
    position: Floats,
    slots: Floats,
    evidence: Floats,
) -> float:
    """Return the joint log prior of a position and b, and fill the slots and the `evidence`.

    `squares` holds what each slot multiplies in b′Qb.
    """
    replay(prior.program, position, slots)
    total = slots[prior.log_density] - dot(squares, slots) / 2
    if not len(evidence):
        return total
    at, slot, value, level = outliers.entries
    rows, columns = prior.entry_rows, prior.precision.columns
    ratio = slots[outliers.ratio]
    widening, excess = outliers.width * math.log(ratio), (1 - 1 / (ratio * ratio)) / 2
    for i in range(len(evidence)):
        evidence[i] = -widening
    for entry in range(len(at)):
        product = b[rows[at[entry]]] * b[columns[at[entry]]]
        evidence[level[entry]] += excess * value[entry] * slots[slot[entry]] * product
    return total + _with_labels_summed(slots[outliers.share], evidence)


@compiled
def _random_step(scale: float, rng: np.random.Generator) -> float:
    """Return a step of a length that needs no tuning: from a twentieth of `scale` to thrice it."""
    return 3 * scale * math.exp(-4 * rng.random()) * rng.standard_normal()


@compiled
def _is_outlier(share: float, evidence: float, rng: np.random.Generator) -> float:
    return 1.0 if rng.random() * (share + (1 - share) * math.exp(-evidence)) < share else 0.0


@inlined
def move_given_effects(context: Context) -> None:
    """Move each hyperparameter in turn, and then draw the labels."""
    prior, outliers, proposal, rng = context.prior, context.outliers, context.proposal, context.rng
    b, position, squares = (
        context.point.coefficients,
        context.factor.position,
        context.scratch.slots,
    )
    slots, evidence, (at, slot, value, _) = (
        context.factor.slots,
        context.scratch.levels,
        prior.entries,
    )
    rows, columns = prior.entry_rows, prior.precision.columns
    clear(squares)
    for entry in range(len(at)):
        product = b[rows[at[entry]]] * b[columns[at[entry]]]
        squares[slot[entry]] += value[entry] * product
    add_kronecker(prior.kronecker, slots, b, squares, context.scratch.cells, YES)
    before = _log_prior(prior, outliers, b, squares, position, slots, evidence)
    for _ in range(proposal.sweeps):
        for j in range(len(position)):
            old, after = position[j], -math.inf
            position[j] += _random_step(proposal.scale[j], rng)
            if within_bounds(prior.low, prior.high, position):
                after = _log_prior(prior, outliers, b, squares, position, slots, evidence)
            if math.log(rng.random()) < after - before:
                before = after
            else:
                position[j] = old
    _log_prior(prior, outliers, b, squares, position, slots, evidence)
    for i in range(len(evidence)):
        context.labels[i] = _is_outlier(slots[outliers.share], evidence[i], rng)


@inlined
def move_given_innovations(context: Context) -> None:
    """Move π and draw the labels, where a level's effect grows or shrinks with its label."""
    prior, outliers, rng = context.prior, context.outliers, context.rng
    point, flipped, labels, factor = (
        context.point,
        context.new_point,
        context.labels,
        context.factor,
    )
    ratio, evidence = factor.slots[outliers.ratio], context.scratch.levels
    copy(point.coordinates, flipped.coordinates)
    for i in range(len(labels)):
        for j in outliers.coordinates[i]:
            flipped.coordinates[j] *= 1 / ratio if labels[i] else ratio
    evaluate(context, factor, flipped, FROM_COORDINATES)
    clear(evidence)
    add(-1.0, point.by_row, flipped.by_row)
    row_level, gains = outliers.row_level, flipped.by_row
    for row in range(len(gains)):
        level, gain = row_level[row], gains[row]
        gain = gain if gain > -1e300 else -1e300
        evidence[level] += -gain if labels[level] else gain
    j, position = outliers.share_coordinate, factor.position
    before, old = -math.inf, position[j]
    for step in range(_SHARE_STEPS + 1):
        after, position[j] = -math.inf, old + (_random_step(2.0, rng) if step else 0.0)
        if within_bounds(prior.low, prior.high, position):
            replay(prior.program, position, factor.slots)
            after = factor.slots[prior.log_density]
            after += _with_labels_summed(factor.slots[outliers.share], evidence)
        if math.log(rng.random()) < after - before:
            before, old = after, position[j]
    position[j] = old
    replay(prior.program, position, factor.slots)
    for i in range(len(labels)):
        if _is_outlier(factor.slots[outliers.share], evidence[i], rng) != labels[i]:
            labels[i] = 1 - labels[i]
            for k in outliers.coordinates[i]:
                point.coordinates[k] = flipped.coordinates[k]
