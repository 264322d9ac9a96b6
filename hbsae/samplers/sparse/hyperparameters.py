"""The hyperparameters as one vector, in coordinates where their posterior is not far from normal.

An sd that may be zero would have a long tail in its log, so its coordinate is its root. An sd whose
prior keeps it from zero has its log. Any other coordinate is standard normal a priori.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.covariance_prior import SdDensity, lkj_from
from hbsae.components.effects.effect import Effect
from hbsae.draws import Draws
from hbsae.linalg.expressions import TABLE_POINTS, Expression, Tape
from hbsae.samplers.sparse.kernels.algebra import replay

_LARGEST_SCORE = 6.0  # beyond this, a correlation rounds to ±1
_SMALLEST_ROOT, _LARGEST_LOG, _FAR = 1e-6, 30.0, 1e6


class _Coordinate(NamedTuple):
    low: float
    high: float
    start: float = 0.0
    is_sd: bool = False


class Hyperparameters:
    """The `values` of some effects' hyperparameters, as expressions in the coordinates."""

    def __init__(self, effects: tuple[Effect, ...]) -> None:
        self.tape, self.values = Tape(), Draws()
        self.log_prior: Any = 0.0
        self.first_coordinate: dict[str, int] = {}  # of each that is not an effect's sd
        self._coordinates: list[_Coordinate] = []
        for effect in effects:
            for prior in effect.priors:
                self.values |= prior.values(self)
            for name, each in effect.hyperparameters.items():
                if name in self.values:
                    continue
                self.first_coordinate[name] = len(self)
                if each.quantile is None:
                    self.values[name] = lkj_from(self, each.lkj_size)
                elif each.dims:
                    own = [self.with_quantile(each.quantile) for _ in effect.prior.scale]
                    self.values[name] = np.array(own)
                else:
                    self.values[name] = self.with_quantile(each.quantile)
        every = np.concatenate([np.ravel(each) for each in self.values.values()])
        self.slots: Ints = self.tape.slots(every)
        self.low, self.high, self.start, is_sd = np.transpose(self._coordinates).copy()
        self.is_sd: Mask = is_sd > 0
        self.positive: Mask = self.low > 0

    def __len__(self) -> int:
        return len(self._coordinates)

    def _new(self, coordinate: _Coordinate) -> Expression:
        self._coordinates.append(coordinate)
        return self.tape.coordinate(len(self) - 1)

    def sd(self, density: SdDensity) -> Any:
        if density.inverse:
            x = self._new(_Coordinate(-_LARGEST_LOG, _LARGEST_LOG, 0.0, True))
            sd, log_jacobian = x.exp(), x
        else:
            x = self._new(_Coordinate(_SMALLEST_ROOT, min(density.ceiling, _FAR) ** 0.5, 0.5, True))
            sd, log_jacobian = x**2, x.log()
        self.log_prior += density.log_below_ceiling(sd) + log_jacobian
        return sd

    def normal(self, largest: float = _FAR) -> Any:
        x = self._new(_Coordinate(-largest, largest))
        self.log_prior -= x**2 / 2
        return x

    def with_quantile(self, quantile: Callable[[Floats], Floats]) -> Any:
        scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, TABLE_POINTS)
        return self.tape.look_up(self.normal(_LARGEST_SCORE), scores, quantile(ndtr(scores)))

    def slots_at(self, position: Floats) -> Floats:
        """Return the values of all that is on the tape."""
        program = self.tape.program()
        values = np.empty(len(program.operations))
        replay.py_func(program, position, values)  # type: ignore[attr-defined]
        return values

    def named(self, kept: Floats) -> Draws:
        """Return the hyperparameters by name, from draws (draw, slot) of the `slots`."""
        ends = np.cumsum([np.size(each) for each in self.values.values()])
        pieces = zip(self.values.items(), np.split(kept, ends, axis=1), strict=False)
        return {name: own.reshape(len(kept), *np.shape(each)) for (name, each), own in pieces}
