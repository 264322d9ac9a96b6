"""Independent draws from the posterior of a linear model with two variances. It needs no PyMC.

With the coefficients integrated out, the posterior of λ = σu²/σe² and σe is known up to a constant.
It is tabulated on a grid that zooms in on its mass, and given both the coefficients are normal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from hbsae.arrays import Floats, matvec

_NEGLIGIBLE = 18.0  # in log density, below the peak
_COARSE, _FINE, _ZOOMS = 33, 160, 3


@dataclass(frozen=True, eq=False)
class TwoVariances:
    """β = mean + root h, with h ~ N(0, I) or, if `flat`, with a flat prior."""

    whitened: Callable[[float], Floats]  # [X y] at a value of λ, with errors of variance σe²
    rest: float  # the sum of squares that no β changes
    sizes: Floats  # of the areas
    mean: Floats
    root: Floats
    flat: bool
    log_prior: Callable[[Floats, Floats], Floats]  # the density of (log λ, log σe), at σu and σe

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """β, σu and σe."""
        ends = np.array([-32.0, 20.0])
        for _ in range(_ZOOMS):
            log_ratio = np.linspace(ends[0], ends[1], _COARSE)
            ends = _occupied(log_ratio, logsumexp(_Slices(self, log_ratio).log_mass, axis=1))
        table = _Slices(self, np.linspace(ends[0], ends[1], _FINE))
        cell = rng.choice(table.log_mass.size, count, p=softmax(table.log_mass, axis=None).ravel())
        i, j = np.unravel_index(cell, table.log_mass.shape)
        unit_sd = np.exp(table.log_sd[i, j] + table.step[i] * rng.uniform(-0.5, 0.5, count))
        singular, sd = table.singular[i], unit_sd[:, None]
        precision = singular**2 + (not self.flat) * sd**2
        h = singular * table.target[i] / precision + sd / np.sqrt(precision) * rng.normal(
            size=singular.shape
        )
        beta = self.mean + matvec(table.axes[i], h) @ self.root.T
        return beta, np.exp(table.log_ratio[i] / 2) * unit_sd, unit_sd


class _Slices:
    """For each log λ, a grid on log σe of its own, and the log posterior mass at each point."""

    def __init__(self, model: TwoVariances, log_ratio: Floats) -> None:
        self._model, self.log_ratio = model, log_ratio
        triangle = np.array([np.linalg.qr(model.whitened(np.exp(x)), mode="r") for x in log_ratio])
        x, y = triangle[:, :-1, :-1], triangle[:, :-1, -1]
        left, self.singular, right = np.linalg.svd(x @ model.root)
        self.axes, self.target = (
            right.swapaxes(1, 2),
            matvec(left.swapaxes(1, 2), y - x @ model.mean),
        )
        self._squares = model.rest + triangle[:, -1, -1] ** 2
        # The widest range runs from far below the best fit's σe to above that of the prior mean.
        squares = np.column_stack([self._squares, self._squares + (self.target**2).sum(axis=1)])
        ends = np.log(squares / model.sizes.sum()) / 2 + np.array([-10, 6])
        for _ in range(_ZOOMS + 1):
            self.log_sd = np.linspace(ends[:, 0], ends[:, 1], _COARSE, axis=1)
            ends = _occupied(self.log_sd, self._log_density(self.log_sd))
        self.log_sd = np.linspace(ends[:, 0], ends[:, 1], 2 * _COARSE, axis=1)
        self.step = self.log_sd[:, 1] - self.log_sd[:, 0]
        self.log_mass = self._log_density(self.log_sd) + np.log(self.step)[:, None]

    def _log_density(self, log_sd: Floats) -> Floats:
        model, ratio, variance = self._model, np.exp(self.log_ratio)[:, None], np.exp(2 * log_sd)
        ridge = float(not model.flat)
        total = ridge * variance[..., None] + self.singular[:, None] ** 2
        deviance = (model.sizes.sum() - len(model.mean)) * 2 * log_sd
        deviance += np.log1p(model.sizes * ratio).sum(axis=1, keepdims=True)
        deviance += self._squares[:, None] / variance
        deviance += (np.log(total) + ridge * self.target[:, None] ** 2 / total).sum(axis=-1)
        return model.log_prior(np.sqrt(ratio * variance), np.sqrt(variance)) - deviance / 2


def _occupied(grid: Floats, log_density: Floats) -> Floats:
    """The ends of the range that holds the mass, with one step to spare, along the last axis."""
    heavy = log_density >= log_density.max(axis=-1, keepdims=True) - _NEGLIGIBLE
    last = heavy.shape[-1] - 1
    ends = np.stack(
        [heavy.argmax(axis=-1) - 1, last + 1 - heavy[..., ::-1].argmax(axis=-1)], axis=-1
    )
    return np.take_along_axis(grid, np.clip(ends, 0, last), axis=-1)
