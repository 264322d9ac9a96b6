"""The hyperparameters as one vector, in coordinates where their posterior is not far from normal.

Most coordinates are normal scores: standard normal a priori. An sd that may be zero would have a
long tail in those, so its coordinate x has the density 2x exp(−x²), and near zero is its root.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from hbsae.arrays import Floats, Ints
from hbsae.components.covariance_prior import as_probability, lkj_from
from hbsae.components.effects.effect import Effect
from hbsae.draws import Draws
from hbsae.linalg.expressions import TABLE_POINTS, Tabulated, Tape

_SCORES = -6.0, 6.0  # beyond these, a correlation rounds to ±1
_ROOTS = 1e-4, 25.0  # beyond these, the quantile functions vanish or overflow
_FIRST_ROOT = 0.5


class Hyperparameters:
    """The `values` of some effects' hyperparameters, as expressions in the coordinates."""

    def __init__(self, effects: tuple[Effect, ...]) -> None:
        self.tape, self.values = Tape(), Draws()
        self.log_prior: Any = 0.0
        self.first_coordinate: dict[str, int] = {}  # of each that is no sd or correlation
        self._is_sd: list[bool] = []
        for effect in effects:
            for prior in effect.priors:
                self.values |= prior.values(self._variable)
            for name, each in effect.hyperparameters.items():
                if name in self.values:
                    continue
                self.first_coordinate[name] = len(self)
                if each.quantile is None:
                    self.values[name] = lkj_from(self._variable, each.lkj_size)
                elif each.dims:
                    count = len(effect.prior.scale)
                    self.values[name] = np.array([self._of(each.quantile) for _ in range(count)])
                else:
                    self.values[name] = self._of(each.quantile)
        every = np.concatenate([np.ravel(each) for each in self.values.values()])
        self.slots: Ints = np.array(list(map(self.tape.slot, every)), np.uint32)

    def __len__(self) -> int:
        return len(self._is_sd)

    def _of(self, quantile: Callable[[Floats], Floats]) -> Any:
        return self._variable(lambda scores: quantile(as_probability(scores)), False)

    def _variable(self, quantile: Callable[[Floats], Floats], is_sd: bool) -> Any:
        x = self.tape.coordinate(len(self))
        self._is_sd.append(is_sd)
        if not is_sd:
            self.log_prior -= x**2 / 2
            scores = np.linspace(*_SCORES, TABLE_POINTS)
            return self.tape.look_up(x, scores, quantile(scores))
        self.log_prior += x.log() - x**2
        logs = np.linspace(np.log(_ROOTS[0]), np.log(_ROOTS[1]), TABLE_POINTS)
        sds = quantile(-ndtri_exp(-np.exp(2 * logs)))
        return self.tape.look_up(x.log(), logs, np.log(sds)).exp()

    @property
    def is_sd(self) -> Any:
        return np.array(self._is_sd)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        low, high = np.where(self.is_sd[:, None], _ROOTS, _SCORES).T.copy()
        return low, high

    @property
    def start(self) -> Floats:
        return self.is_sd * _FIRST_ROOT

    def typical(self, position: Floats) -> Draws:
        """Return the hyperparameters that are single numbers, at a position."""
        return {
            name: np.interp(position[self.first_coordinate[name]], each.points, each.values)
            for name, each in self.values.items()
            if isinstance(each, Tabulated)
        }

    def named(self, kept: Floats) -> Draws:
        """Return the hyperparameters by name, from draws (draw, slot) of the `slots`."""
        ends = np.cumsum([np.size(each) for each in self.values.values()])
        pieces = zip(self.values.items(), np.split(kept, ends, axis=1), strict=False)
        return {name: own.reshape(len(kept), *np.shape(each)) for (name, each), own in pieces}
