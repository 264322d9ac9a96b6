"""The first tuning, from Laplace's approximation at the mode of the hyperparameters."""

from dataclasses import replace

import numpy as np

from hbsae.arrays import Floats
from hbsae.errors import DataError
from hbsae.samplers.sparse.chain import Chain, Tuning, Window, expansion_from
from hbsae.samplers.sparse.layout import Layout
from hbsae.samplers.sparse.model import SparseModel
from hbsae.samplers.sparse.proposal import LogDensity, Proposal, climbed

_NEWTON_STEPS, _HALVINGS = 25, 20
_ENOUGH = 0.5  # a gain in the log density, below which Newton's method stops
_ROUNDS, _PILOT = 2, 16  # of fitting the working likelihood to so many iterations


def first_tuning(model: SparseModel) -> Tuning:
    """Alternate between the hyperparameters' mode, and the working likelihood there."""
    space, position = model.space, model.space.start
    tuning = _at_effects_mode(Layout.of(model, space.typical(position)), position)
    position = climbed(_marginal(tuning), position, space)
    layout = tuning.layout
    if layout.approximate:  # its frequencies depend on the hyperparameters
        layout = Layout.of(model, space.typical(position))
    tuning = _at_effects_mode(layout, position, tuning if layout is tuning.layout else None)
    rng = np.random.default_rng(0)
    pilot = Chain(tuning, rng, model.own_move(rng))
    pilot.settle(position, rng.standard_normal(layout.size))
    for _ in range(_ROUNDS):
        pilot.tune_own_move()
        pilot.burn(window := Window(_PILOT, len(model.offset)), _PILOT)
        tuning = tuning.expanded(expansion_from(layout, [window]), position)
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


def _at_effects_mode(layout: Layout, position: Floats, earlier: Tuning | None = None) -> Tuning:
    """Climb by Fisher scoring. A log sd stays as it is, since its joint mode may be far too low."""
    model = layout.model
    centre = np.zeros(layout.size) if earlier is None else earlier.expansion.centre
    none = np.zeros((model.observed, len(model.offset)))
    flat = layout.expansion(centre, *model.working((layout.basis @ centre)[None], none, None))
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
        if not point.log_density[0] - before > _ENOUGH:
            break
    return tuning
