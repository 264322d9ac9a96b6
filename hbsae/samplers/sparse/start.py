"""The first tuning, from Laplace's approximation at the mode of the hyperparameters."""

from dataclasses import replace

import numpy as np

from hbsae.arrays import Floats
from hbsae.errors import DataError
from hbsae.samplers.sparse.chain import Chain, Tuning, Window, retuned
from hbsae.samplers.sparse.layout import Layout
from hbsae.samplers.sparse.model import SparseModel
from hbsae.samplers.sparse.proposal import LogDensity, Proposal, climbed

_NEWTON_STEPS, _HALVINGS = 25, 20
_ENOUGH = 0.005  # a gain in the log density for each coordinate, below which Newton's method stops
_ROUNDS, _PILOT = 2, 16  # of fitting the working likelihood to so many iterations


def first_tuning(model: SparseModel) -> Tuning:
    """Alternate between the hyperparameters' mode, and the working likelihood there."""
    space, position = model.space, model.space.start
    rng, tuning = np.random.default_rng(0), _at_effects_mode(model, position)
    position = climbed(_marginal(tuning), position, space)
    pilot = Chain(tuning, rng, model.own_move(rng))
    pilot.settle(position, rng.standard_normal(tuning.layout.size))
    for turn in range(_ROUNDS):
        pilot.tune_own_move()
        pilot.burn(window := Window(_PILOT, model.means), _PILOT)
        tuning = retuned(tuning, [window], position, lays_out=turn == 0)
        position = climbed(_marginal(tuning), position, space)
        pilot.retune(tuning)
        pilot.settle(position, pilot.state.point.z)
    return replace(tuning, proposal=Proposal.at_mode(_marginal(tuning), position, space))


def _marginal(tuning: Tuning) -> LogDensity:
    """Return the log posterior of the hyperparameters, were the working likelihood true."""
    model, probe = tuning.layout.model, Chain(tuning, np.random.default_rng(0))
    share = model.outlier_arrays(tuning.layout.number).share

    def log_density(position: Floats) -> float:
        a = probe.settle(position)
        point, factor = probe.state.point, probe.state.factor
        of_prior = factor.log_weight[0] - point.coefficients @ point.prior_slope / 2
        if model.levels:  # the probe has no outliers, which must not count against their share
            of_prior -= model.levels * np.log1p(-factor.slots[share])
        return float(of_prior + tuning.expansion.log_likelihood(a))

    return log_density


def _at_effects_mode(model: SparseModel, position: Floats) -> Tuning:
    """Climb by Fisher scoring. A log sd stays as it is, since its joint mode may be far too low."""
    none = np.zeros((model.observed, len(model.offset)))
    scores, information = model.working(np.zeros((1, model.starts[-1])), none, None)
    layout = Layout.of(model, position, information)
    flat = layout.expansion(np.zeros(layout.size), scores, information)
    proposal = Proposal.symmetric(position, np.eye(len(position)))
    tuning = Tuning(flat, layout.system(flat), proposal)
    probe = Chain(tuning, np.random.default_rng(0))
    probe.settle(position)
    probe.settle(None, -probe.state.factor.shift)
    point = probe.state.point
    for _ in range(_NEWTON_STEPS):
        scores = point.scores.reshape(len(model.offset), -1).T.copy()
        scores[:, model.means :] = 0
        working = model.working(point.coefficients[None], scores, None)
        tuning = tuning.expanded(layout.expansion(point.coordinates.copy(), *working), position)
        probe.retune(tuning)
        before, start = point.log_density[0], -probe.state.factor.shift
        if not np.isfinite(before):
            raise DataError(
                "The sampler could not start. Check the data for extreme values, and that the "
                "priors' scales suit the data's units."
            )
        for halving in range(_HALVINGS):
            probe.settle(None, start * (1 - 0.5**halving))
            if point.log_density[0] >= before:
                break
        if not point.log_density[0] - before > _ENOUGH * layout.size:
            break
    return tuning
