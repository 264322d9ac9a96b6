"""The chains of the sparse sampler, tuned together in the burn-in."""

import math
from dataclasses import replace

import numpy as np

from hbsae.arrays import Floats
from hbsae.draws import Draws
from hbsae.samplers.burn_in import repeats, slowness
from hbsae.samplers.settings import Settings
from hbsae.samplers.sparse.chain import Chain, Tuning, Window, retuned
from hbsae.samplers.sparse.kernels.state import ADAPTATIONS
from hbsae.samplers.target import MarkovChains
from hbsae.seeds import stream

_MOST_MOVES = 6  # between two renewals of z, unless the hyperparameters are more
_MANY_HYPERPARAMETERS = 12  # from here on, it pays to move them one at a time as well
_SWEEPS = 3
_MARGIN = 1.25  # more moves cost less than a run that must be continued
_ENOUGH_TO_MOVE = 50  # iterations, after which a layout's frequencies follow the hyperparameters


class SparseChains(MarkovChains):
    """The chains of one model, from its `first_tuning`. `name` keeps their random numbers apart."""

    def __init__(self, tuning: Tuning, settings: Settings, name: str = "") -> None:
        self._model = model = tuning.layout.model
        count = len(model.space)
        sweeps = _SWEEPS if model.levels or count >= _MANY_HYPERPARAMETERS else 0
        self._tuning = replace(tuning, moves=1 + count // 4, sweeps=sweeps)
        self._lengths = self.windows(settings.burned)
        self._chains: list[Chain] = []
        for number in range(settings.chains):
            rng = stream(settings.seed, f"sparse {name}", number)
            chain = Chain(self._tuning, rng, model.own_move(rng))
            position = tuning.proposal.dispersed(model.space, rng)
            chain.settle(position, rng.standard_normal(tuning.layout.size))
            chain.tune_own_move()
            self._chains.append(chain)
        self._open_windows()

    def _open_windows(self) -> None:
        length = self._lengths.pop(0) if self._lengths else 0
        self._windows = [Window(length, self._model.means) for _ in self._chains]

    def burn(self, chain: int, iterations: int) -> None:
        self._chains[chain].burn(self._windows[chain], iterations)

    def tune(self, last: bool) -> None:
        tuning, windows = self._tuning, self._windows
        if min(len(window.positions) for window in windows) >= 10:
            path = np.array([window.positions for window in windows])
            tuning = _with_proposal(tuning, path)
            lays_out = path.shape[1] >= _ENOUGH_TO_MOVE and not last
            tuning = retuned(tuning, windows, np.median(path, axis=(0, 1)), lays_out)
        steps = np.exp(np.mean([np.log(chain.state.tuning[:2]) for chain in self._chains], axis=0))
        for chain in self._chains:
            chain.retune(tuning)
            chain.tune_own_move()
            chain.state.tuning[:2], chain.state.tuning[ADAPTATIONS] = steps, 10 * len(windows)
        self._tuning = tuning
        self._open_windows()

    def draw(self, chain: int, count: int, thin: int) -> Draws:
        model, (path, own) = self._model, self._chains[chain].run(count, thin)
        b, kept = np.split(path, model.starts[-1:], axis=1)
        return model.variables(b, model.space.named(kept), own)


def _with_proposal(tuning: Tuning, path: Floats) -> Tuning:
    """Learn from positions (chain, iteration, coordinate), and suit the moves to their pace."""
    points, proposal, space = np.vstack(list(path)), tuning.proposal, tuning.layout.model.space
    # Only a large table over time has a narrow ridge. In a small one, the bend would be noise.
    if tuning.layout.approximate and space.positive[0] and path.shape[1] >= _ENOUGH_TO_MOVE:
        proposal = proposal.bent(points, tuning.layout.model.held)
    proposal = proposal.learnt(points, len(points) / (3 * repeats(path)))
    if path.shape[1] < 100:
        return replace(tuning, proposal=proposal)
    wanted = math.ceil(_MARGIN * tuning.moves * slowness(path[..., space.is_sd]))
    moves = min(wanted, max(_MOST_MOVES, len(space)))
    return replace(tuning, proposal=proposal, moves=moves)
