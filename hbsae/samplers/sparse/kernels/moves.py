"""The moves in the coordinates z: joint moves of the hyperparameters and effects, and split HMC.

With z held, new hyperparameters bring effects that suit them, so that the move is nearly one on
their marginal posterior (Knorr-Held and Rue 2002). z itself is nearly standard normal, and split
HMC, which is exact for that distribution (Shahbaba and others 2014), renews it in a few steps.
"""

import math

import numpy as np

from hbsae.arrays import Floats
from hbsae.samplers.compiling import compiled, in_place, inlined
from hbsae.samplers.sparse.kernels.algebra import add, copy, dot
from hbsae.samplers.sparse.kernels.arguments import (
    ProposalArrays,
)
from hbsae.samplers.sparse.kernels.context import Context
from hbsae.samplers.sparse.kernels.state import HMC_STEP, MOVE_STEP
from hbsae.samplers.sparse.kernels.whitening import (
    FROM_Z,
    evaluate,
    factorise,
    gradient,
    within_bounds,
)

QUARTER_TURN = math.pi / 2  # after which a standard normal z is independent of where it began
_LOCAL_SHARE, _LOCAL_STEP = 0.1, 0.2


@in_place
def _chance(log_ratio: float) -> float:
    return 1.0 if log_ratio > 0 else math.exp(log_ratio) if log_ratio > -math.inf else 0.0


@compiled
def _standardise(proposal: ProposalArrays, position: Floats, room: Floats) -> float:
    """Put a position's whitened form into `room[0]`, and return the proposal's log density."""
    standard, y, total = room[0], room[1], 0.0
    for j in range(len(position)):
        straight = position[j] - proposal.bend[j] * position[0] ** 4
        x = (straight - proposal.location[j]) / proposal.scale[j]
        own = math.sinh(math.asinh(x) - proposal.skewness[j])
        total += math.log((1 + own * own) / (1 + x * x)) / 2
        y[j] = own - proposal.centre[j]
    for j in range(len(position)):
        standard[j] = dot(proposal.whitener[j], y)
    freedom = proposal.freedom
    return total - (freedom + len(y)) / 2 * math.log1p(dot(standard, standard) / freedom)


@inlined
def _propose(
    proposal: ProposalArrays,
    standard: Floats,
    angle: float,
    position: Floats,
    rng: np.random.Generator,
) -> None:
    """Propose by the mixed Crank-Nicolson of Kamatani (2017), which keeps the t distribution.

    At a small `angle` this is a random walk, and at a quarter turn the direction is forgotten.
    Beyond that it tends to the far side, which makes up for the moves that are refused.
    """
    chi_square = 0.0
    for _ in range(proposal.freedom + len(standard)):
        chi_square += rng.standard_normal() ** 2
    sd = math.sin(angle) * math.sqrt((proposal.freedom + dot(standard, standard)) / chi_square)
    for j in range(proposal.held, len(standard)):
        standard[j] = math.cos(angle) * standard[j] + sd * rng.standard_normal()
    for j in range(len(standard)):
        y = proposal.centre[j] + dot(proposal.root[j], standard)
        x = math.sinh(math.asinh(y) + proposal.skewness[j])
        position[j] = proposal.location[j] + proposal.scale[j] * x
    for j in range(1, len(standard)):
        position[j] += proposal.bend[j] * position[0] ** 4


@inlined
def move_hyperparameters(context: Context) -> float:
    """Move the hyperparameters with z held, and return the chance of acceptance.

    Where the posterior outweighs the proposal, every long step is refused. So some steps are short,
    and a chain that is there can walk back.
    """
    proposal, prior, rng = context.proposal, context.prior, context.rng
    factor, point, scratch = context.new_factor, context.new_point, context.scratch
    angle = context.tuning[MOVE_STEP] * (_LOCAL_STEP if rng.random() < _LOCAL_SHARE else 1.0)
    log_ratio = _standardise(proposal, context.factor.position, scratch.standard)
    _propose(proposal, scratch.standard[0], angle, factor.position, rng)
    if not within_bounds(prior.low, prior.high, factor.position):
        return 0.0
    log_ratio -= _standardise(proposal, factor.position, scratch.standard)
    factorise(context, factor)
    copy(context.point.z, point.z)
    after = evaluate(context, factor, point, FROM_Z)
    chance = _chance(log_ratio + after - context.point.log_density[0])
    if rng.random() < chance:
        copy(factor.whole, context.factor.whole)
        copy(point.whole, context.point.whole)
    return chance


@inlined
def split_hmc(context: Context) -> float:
    """Move z, and return the chance of acceptance.

    z and its momentum turn exactly as under a standard normal. Between turns, the rest of the
    gradient corrects the momentum.
    """
    factor, point, scratch, rng = context.factor, context.new_point, context.scratch, context.rng
    z, momentum, steps = (
        point.z,
        scratch.momentum,
        math.ceil(QUARTER_TURN / context.tuning[HMC_STEP]),
    )
    angle = QUARTER_TURN / steps * (0.95 + 0.2 * rng.random())
    copy(context.point.z, z)
    for i in range(len(z)):
        momentum[i] = rng.standard_normal()
    before, after = context.point.log_density[0] - dot(momentum, momentum) / 2, 0.0
    for step in range(steps + 1):
        turn = angle if 0 < step < steps else angle / 2
        cos, sin = math.cos(turn), math.sin(turn)
        for i in range(len(z)):
            z[i], momentum[i] = cos * z[i] + sin * momentum[i], cos * momentum[i] - sin * z[i]
        after = evaluate(context, factor, point, FROM_Z)
        if after == -math.inf:
            break
        if step < steps:
            gradient(context, point)
            add(angle, scratch.slope, momentum)
            add(angle, z, momentum)
    chance = _chance(after - dot(momentum, momentum) / 2 - before)
    if rng.random() < chance:
        copy(point.whole, context.point.whole)
    return chance
