"""A survey's records reduced to per-area sums, which are all that the nested-error model needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hbsae.arrays import Floats, sums
from hbsae.indicators.distribution import Groups
from hbsae.tables.formulas.wide_designs import svd


def area_means(values: Floats, groups: Groups, weights: Floats | None = None) -> Floats:
    """Average values (row, ...) within each area, to the shape (area, ...)."""
    weights = np.ones(len(values)) if weights is None else weights
    columns = values.reshape(len(values), -1).T
    totals = np.column_stack([sums(groups.codes, weights * c, groups.count) for c in columns])
    return (totals / groups.total(weights)[:, None]).reshape(groups.count, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class NestedDesign:
    """All that depends on the covariates alone, and so serves every response and every refit."""

    design: Floats
    groups: Groups

    @cached_property
    def means(self) -> Floats:
        return area_means(self.design, self.groups)

    @cached_property
    def within(self) -> tuple[Floats, Floats]:
        """U with orthonormal columns and R, such that UR is the design less its area means."""
        scale = np.linalg.norm(self.design, axis=0)
        centred = (self.design - self.means[self.groups.codes]) / scale
        left, lengths, right = svd(centred, 1e-11)
        return left, lengths[:, None] * right * scale

    def sums(self, y: Floats) -> "Sums":
        means = area_means(y, self.groups)
        centred, basis = y - means[self.groups.codes], self.within[0]
        projection = basis.T @ centred
        return Sums(self, means, projection, float(np.sum((centred - basis @ projection) ** 2)))

    def explains(self, y: Floats) -> bool:
        """Return whether the groups and the covariates leave nothing of y but rounding."""
        return bool(self.sums(y).rest <= 1e-20 * (y @ y))


@dataclass(frozen=True, eq=False)
class Sums:
    """A response's sums by area. Its squared residuals within areas add up to
    |projection − Rβ|² + rest.
    """

    layout: NestedDesign
    means: Floats
    projection: Floats
    rest: float

    def whitened(self, ratio: float | Floats) -> Floats:
        """Return [X y] reduced to a row for each term and area, with errors of variance σe²."""
        layout, n = self.layout, self.layout.groups.sizes
        weight = np.sqrt(n / (1 + n * np.asarray(ratio)[..., None]))[..., None]
        within = np.column_stack([layout.within[1], self.projection])
        within = np.broadcast_to(within, (*np.shape(ratio), *within.shape))
        return np.concatenate([within, np.column_stack([layout.means, self.means]) * weight], -2)
