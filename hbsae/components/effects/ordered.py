"""Effects along ordered levels, such as periods or age bands. The levels need not be sorted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.effects.effect import RIDGE, Basis, Effect, Hyperparameter, Term, summed
from hbsae.components.effects.rows import Design, Rows, indexed
from hbsae.draws import Draws
from hbsae.linalg.expressions import log

RHO = "temporal_rho"


@dataclass(frozen=True, eq=False, kw_only=True)
class _Ordered(Effect):
    def design(self, rows: Rows) -> Design:
        return indexed(rows.level[str(self.by)], self.size)

    @property
    def positions(self) -> Floats:
        assert self.axes[0].positions is not None
        return self.axes[0].positions

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.positions)

    @cached_property
    def _gaps(self) -> Floats:
        return np.diff(self.positions[self._order])

    @cached_property
    def _later(self) -> Any:
        """The sparse matrix (step, level) that picks the level at which each step ends."""
        return indexed(self._order[1:], self.size)

    @cached_property
    def _earlier(self) -> Any:
        return indexed(self._order[:-1], self.size)


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomWalk(_Ordered):
    """u_k − u_(k−1) is normal, with a variance in proportion to the gap between the two levels.

    Over the levels with data, the walk has mean 0 and on average the variance σ². So σ does not
    depend on the levels' unit or number, and levels without data change nothing.
    """

    kind = "random-walk"

    sampled: Mask  # of the first levels, which the model was fitted with

    @cached_property
    def _with_data(self) -> Mask:
        return np.pad(self.sampled, (0, self.size - len(self.sampled)))

    @cached_property
    def _centred_root(self) -> Floats:
        """A root of the covariance, if a step's variance were its gap."""
        root = np.empty((self.size, self.size - 1))
        root[self._order] = np.tri(self.size, self.size - 1, -1) * np.sqrt(self._gaps)
        return root - root[self._with_data].mean(axis=0)

    @cached_property
    def _mean_variance(self) -> float:
        return float((self._centred_root[self._with_data] ** 2).sum(axis=1).mean())

    @cached_property
    def root(self) -> Floats:
        return self._centred_root / np.sqrt(self._mean_variance)

    def precision(self, hyper: Draws) -> Any:
        scales = scipy.sparse.diags_array(np.sqrt(self._mean_variance / self._gaps))
        steps = scales @ (self._later - self._earlier)
        return (steps.T @ steps + RIDGE * scipy.sparse.eye_array(self.size)).tocsc()

    @property
    def constraints(self) -> Any:
        return scipy.sparse.csr_array(self._with_data[None].astype(float))

    def sampling_basis(self, typical: Draws | None = None) -> Basis:
        """Return the contrasts of successive levels with data, and each level without."""
        with_data = self._order[self._with_data[self._order]]
        contrasts = indexed(with_data[1:], self.size) - indexed(with_data[:-1], self.size)
        others = indexed(np.flatnonzero(~self._with_data), self.size)
        return Basis.of(scipy.sparse.vstack([contrasts, others]).T)


@dataclass(frozen=True, eq=False, kw_only=True)
class Autoregression(_Ordered):
    """Two levels have the correlation ρ^|Δt|, with ρ ~ U(0, 1).

    Time is counted in the `usual_gap` between the periods with data, so that ρ depends neither on
    the time column's unit, nor on how many periods are forecast.
    """

    kind = "ar1"

    usual_gap: float

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        return {RHO: Hyperparameter(_uniform, lambda p: p)}

    def precision(self, hyper: Draws) -> Any:
        return summed(self.precision_terms(hyper))

    def precision_terms(self, hyper: Draws) -> list[Term]:
        """Each step adds (u_k − r u_(k−1))² ÷ (1 − r²), where r is the correlation across it."""
        first = indexed(self._order[:1], self.size)
        terms = [Term(1.0, first.T @ first)]
        for steps, carried in self._by_gap(hyper):
            later, earlier, scale = self._later[steps], self._earlier[steps], 1 / (1 - carried**2)
            terms += [
                Term(scale, later.T @ later),
                Term(-carried * scale, later.T @ earlier + earlier.T @ later),
                Term(carried**2 * scale, earlier.T @ earlier),
            ]
        return terms

    def log_determinant(self, hyper: Draws) -> Any:
        return -sum(len(steps) * log(1 - carried**2) for steps, carried in self._by_gap(hyper))

    def _by_gap(self, hyper: Draws) -> list[tuple[Ints, Any]]:
        """Return the steps of each distinct length, with the correlation across one."""
        gaps = self._gaps / self.usual_gap
        return [(np.flatnonzero(gaps == gap), hyper[RHO] ** float(gap)) for gap in np.unique(gaps)]

    def covariance(self, hyper: Draws) -> Any:
        lags = np.abs(self.positions[:, None] - self.positions) / self.usual_gap
        return np.array([[hyper[RHO] ** float(lag) for lag in row] for row in lags])

    def _cholesky(self, rho: Any) -> Any:
        """Return the factor of ρ^|Δt|, for an array (..., 1, 1) or a PyTensor scalar."""
        times, rank = self.positions / self.usual_gap, np.argsort(self._order)
        since_last = np.append(1, self._gaps / self.usual_gap)[rank]
        carried = rho ** (2 * since_last) * (rank > 0)
        lags = np.abs(times[:, None] - times)
        return rho**lags * (1 - carried) ** 0.5 * (rank[:, None] >= rank)

    def root_at(self, draws: Draws) -> Floats:
        return np.asarray(self._cholesky(draws[RHO][:, None, None]))

    def correlate(self, standard: Any) -> Any:
        import pymc as pm

        return self._cholesky(pm.modelcontext(None)[RHO]) @ standard


def _uniform(name: str) -> Any:
    import pymc as pm

    return pm.Uniform(name, 0, 1)
