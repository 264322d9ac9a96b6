"""Independent draws from the posterior of a linear model with one or two variances.

With the coefficients integrated out, the posterior of the variances is known up to a constant. It
is tabulated on a grid that zooms in on its mass, and given them the coefficients are normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock

import numpy as np
from scipy.special import logsumexp, softmax

from hbsae.arrays import Floats, matvec, solve
from hbsae.draws import Draws
from hbsae.samplers.settings import Settings
from hbsae.samplers.target import MarkovChains
from hbsae.seeds import stream

_NEGLIGIBLE = 18.0  # in log density, below the peak
_COARSE, _FINE, _ZOOMS = 33, 160, 3


class IndependentDraws(MarkovChains):
    """Independent draws, which need no burn-in or thinning, dealt out among the chains.

    `make` tabulates the posterior anew at each call, so it is asked for a whole run at a time.
    """

    def __init__(
        self, make: Callable[[int, np.random.Generator], Draws], settings: Settings
    ) -> None:
        self._make, self._rng = make, stream(settings.seed, "gibbs")
        self._batch, self._lock = settings.kept, Lock()
        self._unused = [Draws() for _ in range(settings.chains)]

    def windows(self, burn_in: int) -> list[int]:
        return []

    def burn(self, chain: int, iterations: int) -> None:
        pass

    def tune(self, last: bool) -> None:
        pass

    def draw(self, chain: int, count: int, thin: int) -> Draws:
        with self._lock:
            while len(next(iter(self._unused[chain].values()), ())) < count:
                self._deal()
            own = self._unused[chain]
            self._unused[chain] = {name: values[count:] for name, values in own.items()}
        return {name: values[:count] for name, values in own.items()}

    def _deal(self) -> None:
        chains = len(self._unused)
        for name, values in self._make(chains * self._batch, self._rng).items():
            for own, share in zip(self._unused, np.split(values, chains), strict=True):
                own[name] = np.concatenate([own[name], share]) if name in own else share


@dataclass(frozen=True, eq=False)
class OneVariance:
    """The model y_i ~ N(x_i′h, ψ_i + z_i² σ²), with h ~ N(0, I)."""

    x: Floats
    y: Floats
    psi: Floats
    z: Floats
    log_prior: Callable[[Floats], Floats]  # the density of σ
    ceiling: float

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return independent draws of h and σ."""
        least, most = np.sqrt(self.psi / self.z**2).min(), np.hypot(self.y, self.psi**0.5) / self.z
        top = min(np.log(most.max()) + 15, np.log(self.ceiling))
        ends = np.array([min(np.log(least), top) - 30, top])
        for _ in range(_ZOOMS):
            log_sd = np.linspace(ends[0], ends[1], _COARSE)
            ends = _occupied(log_sd, self._table(np.exp(log_sd) * (1 - 1e-12))[0])
        edges = np.linspace(ends[0], ends[1], 3 * _FINE)
        sd = np.exp((edges[1:] + edges[:-1]) / 2)
        log_mass, triangle = self._table(sd)
        cell = rng.choice(len(sd), count, p=softmax(log_mass))
        h = rng.normal(size=(count, self.x.shape[1]))
        for i in np.unique(cell):
            h[cell == i] = solve(triangle[i, :-1, :-1], triangle[i, :-1, -1] + h[cell == i])
        return h, sd[cell]

    def _table(self, sd: Floats) -> tuple[Floats, Floats]:
        """Return the log density of log σ, and the QR triangle of [X y] with the prior's rows
        below.
        """
        both, terms = np.column_stack([self.x, self.y]), self.x.shape[1]
        triangles, log_density = [], self.log_prior(sd) + np.log(sd)
        for i, value in enumerate(sd):
            total = np.sqrt(self.psi + (self.z * value) ** 2)
            rows = np.vstack([both / total[:, None], np.eye(terms, terms + 1)])
            triangles.append(triangle := np.asarray(np.linalg.qr(rows, mode="r")))
            log_density[i] -= np.log(total).sum() + triangle[-1, -1] ** 2 / 2
            log_density[i] -= np.log(np.abs(np.diag(triangle)[:-1])).sum()
        return log_density, np.array(triangles)


@dataclass(frozen=True, eq=False)
class TwoVariances:
    """The nested-error model, on a grid of λ = σu²/σe² and σe.

    β = mean + root h, with h ~ N(0, I) or, if `flat`, with a flat prior.
    """

    whitened: Callable[[float], Floats]  # [X y] at a value of λ, with errors of variance σe²
    rest: float  # the sum of squares that no β changes
    sizes: Floats  # of the areas
    mean: Floats
    root: Floats
    flat: bool
    log_prior: Callable[[Floats, Floats], Floats]  # the density of (log λ, log σe), at σu and σe

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Return independent draws of β, σu and σe."""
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
        standard = rng.normal(size=singular.shape)
        h = singular * table.target[i] / precision + sd / np.sqrt(precision) * standard
        beta = self.mean + matvec(table.axes[i], h) @ self.root.T
        return beta, np.exp(table.log_ratio[i] / 2) * unit_sd, unit_sd


class _Slices:
    """For each log λ, a grid on log σe of its own, and the log posterior mass at each point."""

    def __init__(self, model: TwoVariances, log_ratio: Floats) -> None:
        self._model, self.log_ratio = model, log_ratio
        triangle = np.array([np.linalg.qr(model.whitened(np.exp(x)), mode="r") for x in log_ratio])
        x, y = triangle[:, :-1, :-1], triangle[:, :-1, -1]
        left, self.singular, right = np.linalg.svd(x @ model.root)
        # Rounding decides a singular vector's sign, and with it the draws that a seed gives.
        largest = np.take_along_axis(right, np.abs(right).argmax(axis=2)[..., None], axis=2)
        left, right = left * np.sign(largest).swapaxes(1, 2), right * np.sign(largest)
        self.axes = right.swapaxes(1, 2)
        self.target = matvec(left.swapaxes(1, 2), y - x @ model.mean)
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
    """Return the ends of the range that holds the mass, with one step to spare, along the last
    axis.
    """
    heavy = log_density >= log_density.max(axis=-1, keepdims=True) - _NEGLIGIBLE
    last = heavy.shape[-1] - 1
    ends = np.stack(
        [heavy.argmax(axis=-1) - 1, last + 1 - heavy[..., ::-1].argmax(axis=-1)], axis=-1
    )
    return np.take_along_axis(grid, np.clip(ends, 0, last), axis=-1)
