"""One iteration of a chain, and the kernel that Python calls."""

import math

from hbsae.arrays import Floats, Ints
from hbsae.samplers.sparse.kernels.algebra import copy
from hbsae.samplers.sparse.kernels.conditional_moves import (
    move_given_effects,
    move_given_innovations,
)
from hbsae.samplers.sparse.kernels.context import Context, kernel
from hbsae.samplers.sparse.kernels.moves import QUARTER_TURN, move_hyperparameters, split_hmc
from hbsae.samplers.sparse.kernels.state import ADAPTATIONS, HMC_STEP, MOVE_STEP
from hbsae.samplers.sparse.kernels.whitening import FROM_Z, evaluate, factorise, whiten

# What a call must first bring up to date, as flags: the factor, z, and the rest of the point.
FACTOR, WHITEN, POINT = 1, 2, 4
_MOST_STEPS = 48
_WIDEST_MOVE = 1.25 * QUARTER_TURN
_MOVE_ACCEPTANCE, _HMC_ACCEPTANCE = 0.25, 0.86


@kernel
def advance(
    context: Context, stale: int, adapts: bool, thin: int, kept_slots: Ints, path: Floats
) -> None:
    """Iterate `thin` times for each row of the `path`, which receives b and the `kept_slots`."""
    factor, point, tuning = context.factor, context.point, context.tuning
    for iteration in range(len(path) * thin + 1):
        if stale & FACTOR:
            factorise(context, factor)
        if stale & WHITEN:
            whiten(context)
        if stale & POINT:
            evaluate(context, factor, point, FROM_Z)
        if iteration and iteration % thin == 0:
            row, slots = path[iteration // thin - 1], factor.slots
            copy(point.coefficients, row)
            for j in range(len(kept_slots)):
                row[len(row) - len(kept_slots) + j] = slots[kept_slots[j]]
        if iteration == len(path) * thin:
            break

        gain = 1.5 / math.sqrt(4 + tuning[ADAPTATIONS]) if adapts else 0.0
        tuning[ADAPTATIONS] += adapts
        for _ in range(context.proposal.moves):
            miss = move_hyperparameters(context) - _MOVE_ACCEPTANCE
            tuning[MOVE_STEP] = min(tuning[MOVE_STEP] * math.exp(gain * miss / 2), _WIDEST_MOVE)
        step = tuning[HMC_STEP] * math.exp(gain * (split_hmc(context) - _HMC_ACCEPTANCE))
        tuning[HMC_STEP] = min(max(step, QUARTER_TURN / _MOST_STEPS), 1.2 * QUARTER_TURN)
        stale = 0
        if context.proposal.sweeps:
            move_given_effects(context)
            if len(context.outliers.row_level):
                move_given_innovations(context)
            stale = FACTOR | WHITEN | POINT
