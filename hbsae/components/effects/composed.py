"""Effects that are made of others: one with heavy tails, and one that changes over time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
from scipy.special import expit

from hbsae.arrays import Floats, Ints
from hbsae.components.effects.effect import (
    Basis,
    Effect,
    Hyperparameter,
    Term,
    summed,
    weighted_product,
)
from hbsae.components.effects.graph import SpatialField
from hbsae.components.effects.level_effect import LevelEffect, Roots
from hbsae.components.effects.rows import Axis, Design, Rows
from hbsae.draws import Draws, auxiliary

OUTLIER_SHARE, OUTLIER_RATIO = "outlier_share", "outlier_ratio"
_OUTLIER_ODDS = 9.0  # against; of π ~ Beta(1, 9)
_LEAST_RATIO = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class _Composed(LevelEffect):
    base: LevelEffect

    @classmethod
    def around(cls, base: LevelEffect, **fields: Any) -> Self:
        """Return the effect that takes the name, the levels and the prior of `base`."""
        own: dict[str, Any] = {
            "name": base.name,
            "axes": base.axes,
            "prior": base.prior,
            "included": base.included,
        }
        return cls(base=base, **own | fields)

    @property
    def by(self) -> str | None:
        return self.base.by

    @property
    def field(self) -> SpatialField | None:
        return self.base.field

    def extended(self, more: Mapping[str, Axis]) -> Self:
        return replace(super().extended(more), base=self.base.extended(more))


@dataclass(frozen=True, eq=False, kw_only=True)
class HeavyTailed(_Composed):
    """The `base` effect, where a share π ~ Beta(1, 9) of the levels are outliers.

    An outlier's own innovation v has κ times the usual sd, and log κ is uniform between the logs of
    2 and of `widest`. `precision` is that of levels that are not outliers.
    """

    kind = "heavy-tailed"

    widest: float

    @property
    def factors(self) -> tuple[Effect, ...]:
        return (self.base,)

    def design(self, rows: Rows) -> Design:
        return self.base.design(rows)

    def precision(self, hyper: Draws) -> Any:
        return self.base.precision(hyper)

    def precision_terms(self, hyper: Draws) -> list[Term]:
        return self.base.precision_terms(hyper)

    def log_determinant(self, hyper: Draws) -> Any:
        return self.base.log_determinant(hyper)

    def innovation_terms(self, hyper: Draws) -> list[Term]:
        return self.base.innovation_terms(hyper)

    def sampling_basis(self, typical: Draws | None = None) -> Basis:
        return self.base.sampling_basis(typical)

    @property
    def constraints(self) -> Any:
        return self.base.constraints

    def weights(self, hyper: Any) -> Any:
        return self.base.weights(hyper)

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        return self.base.hyperparameters | {
            OUTLIER_SHARE: Hyperparameter(_build_share, _share_quantile),
            OUTLIER_RATIO: Hyperparameter(self._build_ratio, self._ratio_quantile),
        }

    def _ratio_quantile(self, probability: Any) -> Any:
        return _LEAST_RATIO * (self.widest / _LEAST_RATIO) ** probability

    def _build_ratio(self, name: str) -> Any:
        import pymc as pm

        return pm.Deterministic(name, self._ratio_quantile(auxiliary(pm.Uniform("outlier_raw"))))

    def correlate(self, standard: Any) -> Any:
        return self.base.correlate(standard)

    def build_innovations(self, name: str) -> Any:
        """Add the mixture v for the levels' own innovations, which come first, and the others."""
        import pymc as pm

        model, levels, count = pm.modelcontext(None), self.axes[-1], len(self.prior.scale)
        v = pm.CustomDist(
            "v",
            np.zeros((len(levels), count)),
            model[OUTLIER_SHARE],
            model[OUTLIER_RATIO],
            logp=_mixture_logp,
            random=_mixture_random,
            support_point=lambda v, size, zero, share, ratio: zero,
            signature="(k),(),()->(k)",
            class_name="NormalMixture",
            dims=(levels.dim, self.prior.dim),
        )
        if others := self.base.innovations - len(levels):
            return pm.math.concatenate([v, auxiliary(pm.Normal(name, shape=(others, count)))])
        return v

    def inflation(self, hyper: Draws, rng: np.random.Generator) -> Floats:
        factor, levels = np.ones(self.size), len(self.axes[-1])
        factor[:levels][rng.random(levels) < hyper[OUTLIER_SHARE]] = hyper[OUTLIER_RATIO]
        return factor.reshape(*self.shape, 1)

    @property
    def has_outliers(self) -> bool:
        return True

    def outlier_share(self, draws: Draws) -> Floats:
        return draws[OUTLIER_SHARE]

    def roots(self, draws: Draws) -> Roots:
        beyond = np.sqrt(draws[OUTLIER_RATIO] ** 2 - 1)[:, None, None]
        return self.base.roots(draws)._replace(outlier=beyond * self._innovation_root(draws))

    def standardised(self, draws: Draws) -> Floats:
        b = draws[self.variable]
        v = weighted_product(self.innovation_terms(draws), b.reshape(len(b), self.size, -1))
        return np.linalg.solve(self._innovation_root(draws), v.swapaxes(1, 2)).swapaxes(1, 2)

    def _innovation_root(self, draws: Draws) -> Floats:
        """Return the root of the covariance that v is given: that of the field, if it has all."""
        roots = self.base.roots(draws)
        return roots.independent if roots.independent.size else roots.spatial

    def excess(self, draws: Draws, rng: np.random.Generator) -> Floats:
        v = draws["v"]
        share, ratio = (draws[name][:, None, None] for name in (OUTLIER_SHARE, OUTLIER_RATIO))
        beyond = 1 - 1 / ratio**2  # the excess's share of an outlier's variance
        log_odds = np.log(share / (1 - share)) - v.shape[-1] * np.log(ratio)
        log_odds = log_odds + beyond * (v**2).sum(axis=-1, keepdims=True) / 2
        excess = rng.normal(beyond * v, np.sqrt(beyond))
        excess *= rng.random(log_odds.shape) < expit(log_odds)  # only outliers have any
        return excess @ self._innovation_root(draws).swapaxes(1, 2)


def _share_quantile(probability: Floats) -> Floats:
    return -np.expm1(np.log1p(-probability) / _OUTLIER_ODDS)


def _build_share(name: str) -> Any:
    import pymc as pm

    return pm.Beta(name, 1, _OUTLIER_ODDS)


def _mixture_logp(v: Any, zero: Any, share: Any, ratio: Any) -> Any:
    """Return the log density of each level's v ~ (1 − π) N(0, I) + π N(0, κ² I)."""
    import pymc as pm

    usual, wide = (pm.logp(pm.Normal.dist(0, sd), v).sum(axis=-1) for sd in (1, ratio[..., None]))
    return pm.math.logaddexp(pm.math.log(1 - share) + usual, pm.math.log(share) + wide)


def _mixture_random(zero: Floats, share: Floats, ratio: Floats, rng: Any, size: Any) -> Floats:
    sd = np.where(rng.random(zero.shape[:-1]) < share, ratio, 1)
    return rng.normal(zero, sd[..., None])


@dataclass(frozen=True, eq=False, kw_only=True)
class OverTime(_Composed):
    """The `base` effect anew in each period, with the correlations of `time` between periods.

    The precision is the Kronecker product of theirs. With an independent base and AR(1), these are
    the deviations of Rao and Yu (1994).
    """

    kind = "over-time"

    time: Effect  # with a coefficient for each period; its own sd is not used

    @classmethod
    def of(cls, base: LevelEffect, time: Effect) -> Self:
        return cls.around(base, time=time, axes=(*base.axes, *time.axes))

    @property
    def factors(self) -> tuple[Effect, ...]:
        return self.base, self.time

    @property
    def dependent(self) -> bool:
        return True

    def cell(self, rows: Rows) -> Ints:
        return self.base.cell(rows) * self.time.size + rows.level[str(self.time.by)]

    def design(self, rows: Rows) -> Design:
        base = self.base.design(rows)
        period = np.repeat(rows.level[str(self.time.by)], np.diff(base.indptr))
        entries = base.data, base.indices * self.time.size + period, base.indptr
        return scipy.sparse.csr_array(entries, shape=(len(rows), self.size))

    def precision(self, hyper: Draws) -> Any:
        return summed(self.precision_terms(hyper))

    def precision_terms(self, hyper: Draws) -> list[Term]:
        return [
            Term(own.weight * time.weight, scipy.sparse.kron(own.matrix, time.matrix, "csr"))
            for own in self.base.precision_terms(hyper)
            for time in self.time.precision_terms(hyper)
        ]

    def log_determinant(self, hyper: Draws) -> Any:
        base, time = self.base, self.time
        return time.rank * base.log_determinant(hyper) + base.rank * time.log_determinant(hyper)

    def within_level(self, hyper: Draws) -> Any:
        over_time = self.time.covariance(hyper)[None]
        return _kronecker(over_time, self.base.within_level(hyper))

    @property
    def rank(self) -> int:
        return self.base.rank * self.time.rank

    def sampling_basis(self, typical: Draws | None = None) -> Basis:
        """A field's frequencies are the principal components of its covariance over time."""
        base, time = self.base.sampling_basis(), self.time.sampling_basis()
        if typical is not None and self.field is not None:
            root = self.time.root_at({name: values[None] for name, values in typical.items()})[0]
            components = np.linalg.svd(root, full_matrices=False)[0]
            time = Basis.of(components)._replace(frequency=np.arange(self.time.rank))
        return Basis(
            scipy.sparse.kron(base.matrix, time.matrix, "csr"),
            scipy.sparse.kron(base.constraints, scipy.sparse.eye_array(self.time.rank), "csr"),
            np.tile(time.frequency, base.matrix.shape[1]),
        )

    @property
    def constraints(self) -> Any:
        kron, eye = scipy.sparse.kron, scipy.sparse.eye_array
        in_each_period = kron(self.base.constraints, eye(self.time.size))
        in_each_place = kron(eye(self.base.size), self.time.constraints)
        return scipy.sparse.vstack([in_each_period, in_each_place], format="csr")

    def weights(self, hyper: Any) -> Any:
        return self.base.weights(hyper)[..., None, :]

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        return self.base.hyperparameters | self.time.hyperparameters

    @property
    def innovations(self) -> int:
        return self.base.innovations * self.time.innovations

    def correlate(self, standard: Any) -> Any:
        size, steps, count = self.base.size, self.time.innovations, len(self.prior.scale)
        in_space = self.base.correlate(standard.reshape((self.base.innovations, steps * count)))
        by_step = in_space.reshape((size, steps, count)).swapaxes(0, 1).reshape((steps, -1))
        by_period = self.time.correlate(by_step).reshape((self.time.size, size, count))
        return by_period.swapaxes(0, 1).reshape((self.size, count))

    def extended(self, more: Mapping[str, Axis]) -> Self:
        return replace(super().extended(more), time=self.time.extended(more))

    def roots(self, draws: Draws) -> Roots:
        over_time = self.time.root_at(draws)
        return Roots(*(_kronecker(over_time, root) for root in self.base.roots(draws)))


def _kronecker(first: Floats, second: Floats) -> Floats:
    """Return the Kronecker products of two stacks of matrices."""
    product = first[:, :, None, :, None] * second[:, None, :, None, :]
    rows, columns = (first.shape[axis] * second.shape[axis] for axis in (1, 2))
    return product.reshape(len(product), rows, columns)
