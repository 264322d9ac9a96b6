"""Cholesky factors of a spatial field's precision plus a diagonal, where the field sums to zero.

SciPy has no sparse Cholesky factor, and its LU would analyse the same pattern again at every step.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints
from hbsae.components.spatial import Spatial
from hbsae.estimators.latent import factor_kernels as kernels


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the factor is not zero, with the places in an `order` that keeps that rare."""

    order: Ints
    terms: list[Any]  # of the precision, in that order
    starts: Ints
    rows: Ints
    by_row: Ints
    entries: Floats  # (entry, term)
    group: Ints  # over which the field sums to zero, from 1; 0 for a place that is free
    members: Any  # (group, place), without the free ones

    @classmethod
    def of(cls, spatial: Spatial) -> Self:
        links: Any = sum(abs(term) for term in spatial.precision_terms)
        dominant = links + scipy.sparse.diags_array(links.sum(axis=1) + 1)
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        order = np.argsort(scipy.sparse.linalg.splu(dominant.tocsc(), **options).perm_c)
        terms = [term[order][:, order].tocsr() for term in spatial.precision_terms]
        columns = _filled(dominant.tocsr()[order][:, order])
        starts, rows = np.cumsum([0, *map(len, columns)]), np.concatenate(columns)
        column = np.repeat(np.arange(len(order)), np.diff(starts))
        below = np.flatnonzero(rows != column)
        below = below[np.argsort(rows[below], kind="stable")]
        by_row = np.column_stack([below, starts[column[below] + 1]])
        entries = np.column_stack([term[rows, column] for term in terms])
        group = spatial.sums_to_zero[order] + 1
        members = scipy.sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))[1:]
        # Unsigned indices spare the kernels a check for negative ones.
        starts, rows, by_row = (each.astype(np.uint32) for each in (starts, rows, by_row))
        return cls(order, terms, starts, rows, by_row, entries, group, members)


def _filled(matrix: Any) -> list[list[int]]:
    """The rows of each column of the factor. A column hands its rows on to the first of them."""
    columns = [{i for i in rows if i >= j} for j, rows in enumerate(matrix.tolil().rows)]
    for j, rows in enumerate(columns):
        if below := rows - {j}:
            columns[min(below)] |= below
    return [sorted(rows) for rows in columns]


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """LL′ = Q + diag(w), for each chain and each of its fields. Values are (chain, place, field).

    In the coordinates L′s, the sums of s lie along one `direction` for each group, and Π removes
    those. So s = L′⁻¹Πz has the constrained distribution if z is standard normal.
    """

    pattern: Pattern
    factor: Floats  # (entry, chain, field)
    direction: Floats  # (place, chain, field)
    log_jacobian: Floats  # (chain,), of s with respect to Πz

    @classmethod
    def of(cls, pattern: Pattern, weights: Floats, diagonal: Floats) -> Self:
        """Q has the `weights` (chain, term) of the pattern's terms."""
        chains, places, fields = diagonal.shape
        factor = np.repeat(pattern.entries @ weights.T, fields, axis=1)
        factor[pattern.starts[:-1]] += diagonal.swapaxes(0, 1).reshape(places, -1)
        kernels.factorise(pattern.starts, pattern.rows, pattern.by_row, factor)
        direction = np.repeat((pattern.group > 0) * 1.0, chains * fields).reshape(places, -1)
        kernels.forward(pattern.starts, pattern.rows, factor, direction[:, None])
        lengths = np.sqrt(pattern.members @ direction**2)
        direction /= np.vstack([np.ones(chains * fields), lengths])[pattern.group]
        log_jacobian = np.log(factor[pattern.starts[:-1]]).sum(axis=0) - np.log(lengths).sum(axis=0)
        by_chain = (-1, chains, fields)
        total = log_jacobian.reshape(chains, fields).sum(axis=1)
        return cls(pattern, factor.reshape(by_chain), direction.reshape(by_chain), total)

    def adopt(self, other: "SparseFactor", chains: Ints) -> None:
        self.factor[:, chains] = other.factor[:, chains]
        self.direction[:, chains] = other.direction[:, chains]
        self.log_jacobian[chains] = other.log_jacobian[chains]

    def solve(self, columns: Floats) -> Floats:
        """L′⁻¹ΠL⁻¹ times (chain, place, field, column)."""
        return self._apply(columns, "forward", "project", "backward")

    def projected(self, z: Floats) -> Floats:
        """Πz."""
        return self._apply(z[..., None], "project")[..., 0]

    def spread(self, z: Floats) -> Floats:
        """L′⁻¹z."""
        return self._apply(z[..., None], "backward")[..., 0]

    def gathered(self, slope: Floats) -> Floats:
        """ΠL⁻¹ times a gradient in s, which gives the gradient in z."""
        return self._apply(slope[..., None], "forward", "project")[..., 0]

    def _apply(self, columns: Floats, *steps: str) -> Floats:
        pattern, result = self.pattern, columns.transpose(1, 3, 0, 2).copy()
        x = result.reshape(*result.shape[:2], -1)
        for step in steps:
            if step == "project":
                kernels.project(pattern.group, self.direction.reshape(len(x), -1), x)
            else:
                substitute = kernels.forward if step == "forward" else kernels.backward
                substitute(pattern.starts, pattern.rows, self.factor.reshape(-1, x.shape[2]), x)
        return result.transpose(2, 0, 3, 1)
