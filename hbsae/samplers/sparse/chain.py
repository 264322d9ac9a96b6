"""One chain, and the tuning under which it runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hbsae.arrays import Floats
from hbsae.samplers.sparse.kernels.arguments import Arguments, SystemArrays
from hbsae.samplers.sparse.kernels.context import context_of
from hbsae.samplers.sparse.kernels.iteration import FACTOR, POINT, WHITEN, advance
from hbsae.samplers.sparse.kernels.state import ChainState, empty_state
from hbsae.samplers.sparse.layout import Expansion, Layout
from hbsae.samplers.sparse.model import LikelihoodMove
from hbsae.samplers.sparse.proposal import Proposal

_MOST_DRAWS = 32  # of a window, for each indicator, to which the working likelihood is fitted


@dataclass(frozen=True, eq=False)
class Tuning:
    expansion: Expansion
    system: SystemArrays
    proposal: Proposal
    moves: int = 0  # of the hyperparameters with z held, in one iteration
    sweeps: int = 0  # of them with the effects held

    @property
    def layout(self) -> Layout:
        return self.expansion.layout

    @cached_property
    def arguments(self) -> Arguments:
        model = self.layout.model
        return Arguments(
            model.design_arrays,
            model.likelihood,
            model.prior_arrays,
            model.outlier_arrays(self.layout.number),
            self.system,
            self.proposal.arrays(self.moves, self.sweeps, model.held),
        )

    def expanded(self, expansion: Expansion, position: Floats) -> Self:
        """Return it with another working likelihood, to be used near a `position`."""
        layout = expansion.layout
        tuning = replace(self, expansion=expansion, system=layout.system(expansion))
        if layout.eliminates:
            return tuning
        probe = Chain(tuning, np.random.default_rng(0))
        point = probe.state.point
        middle, middle_slope = probe.settle(position).copy(), point.prior_slope.copy()
        steps, slopes = [], []
        for j in range(layout.sparse, layout.size):
            steps.append(probe.settle(None, np.eye(1, layout.size, j)[0]) - middle)
            slopes.append(point.prior_slope - middle_slope)
        system = layout.with_complement(
            tuning.system,
            expansion,
            np.transpose(steps),
            np.transpose(slopes),
            probe.state.factor.slots,
        )
        return replace(tuning, system=system)


class Window:
    """What a chain keeps of a window of the burn-in: every position, and a few whole draws."""

    def __init__(self, length: int, indicators: int) -> None:
        self.skipped, self.done = length // 4, 0
        self.stride = max(1, (length - self.skipped) // (_MOST_DRAWS * indicators))
        self.positions: list[Floats] = []
        self.coefficients: list[Floats] = []
        self.scores: Floats = np.zeros(1)  # summed over those
        self.own: list[Floats] = []


class Chain:
    def __init__(
        self, tuning: Tuning, rng: np.random.Generator, own_move: LikelihoodMove | None = None
    ) -> None:
        self.tuning, self.rng, self.own_move = tuning, rng, own_move
        self.model = model = tuning.layout.model
        self.state = self._empty_state(
            tuning, np.zeros((2, 4)) if own_move is None else own_move.density
        )
        self._width = model.starts[-1] + len(model.space.slots)
        self._context = context_of(tuning.arguments, self.state, rng)

    def _empty_state(self, tuning: Tuning, density: Floats) -> ChainState:
        model = self.model
        return empty_state(
            model.likelihood,
            model.prior_arrays,
            tuning.system,
            predictors=len(model.offset),
            levels=model.levels,
            density=density,
        )

    def _advance(self, stale: int, path: Floats, thin: int = 1, adapts: bool = False) -> None:
        advance(self._context, stale, adapts, thin, self.model.space.slots, path)

    def settle(self, position: Floats | None, z: Floats | float = 0.0) -> Floats:
        """Put the chain at a z and at any new `position`, and return its coordinates a."""
        self.state.point.z[:] = z
        if position is not None:
            self.state.factor.position[:] = position
        self._advance(POINT if position is None else FACTOR | POINT, np.empty((0, self._width)))
        return self.state.point.coordinates

    def retune(self, tuning: Tuning) -> None:
        """Stay at the same values of the model's variables, under another tuning."""
        if tuning.layout is not self.tuning.layout:
            point, earlier = self.state.point, self.state
            self.state = self._empty_state(tuning, earlier.density)
            self.state.point.coordinates[:] = tuning.layout.coordinates(point.coefficients)
            self.state.factor.position[:] = earlier.factor.position
            self.state.labels[:], self.state.tuning[:] = earlier.labels, earlier.tuning
        self.tuning = tuning
        self._context = context_of(tuning.arguments, self.state, self.rng)
        self._advance(FACTOR | WHITEN | POINT, np.empty((0, self._width)))

    def tune_own_move(self) -> None:
        if self.own_move is not None:
            self.own_move.tune(self.state)

    def run(self, count: int, thin: int, adapts: bool = False) -> tuple[Floats, Floats]:
        """Return draws of b beside the hyperparameters, and of the likelihood's own parameters."""
        path = np.empty((count, self._width))
        if self.own_move is None:
            self._advance(0, path, thin, adapts)
            return path, np.empty((count, 0))
        own = np.empty((count, len(self.own_move.values)))
        for draw in range(count):
            for _ in range(thin):
                self.own_move(self._context, self.state, self.tuning.layout.number)
                self._advance(WHITEN | POINT, path[draw : draw + 1], 1, adapts)
            own[draw] = self.own_move.values
        return path, own

    def burn(self, window: Window, iterations: int) -> None:
        state = self.state
        for _ in range(iterations):
            own = self.run(1, 1, adapts=True)[1][0]
            window.done += 1
            if window.done <= window.skipped:
                continue
            window.positions.append(state.factor.position.copy())
            if (window.done - window.skipped - 1) % window.stride == 0:
                window.coefficients.append(state.point.coefficients.copy())
                window.scores = window.scores + state.point.scores
                window.own.append(own)


def retuned(tuning: Tuning, windows: list[Window], position: Floats, lays_out: bool) -> Tuning:
    """Fit the working likelihood to the draws of some windows, for use near a `position`.

    `lays_out` lets any frequencies follow too.
    """
    layout, model = tuning.layout, tuning.layout.model
    draws = np.array([each for window in windows for each in window.coefficients])
    scores = np.sum([window.scores for window in windows], axis=0) / len(draws)
    own = np.mean([each for window in windows for each in window.own], axis=0)
    scores, information = model.working(draws, scores.reshape(len(model.offset), -1).T, own)
    if lays_out and layout.approximate:
        layout = Layout.of(model, position, information)
    centre = layout.coordinates(draws.mean(axis=0))
    return tuning.expanded(layout.expansion(centre, scores, information), position)
