"""Cholesky factors of many sparse symmetric matrices over one graph.

SciPy has no sparse Cholesky factor, and its LU would analyse the same pattern again for each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from types import ModuleType
from typing import Any, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints
from hbsae.errors import DataError
from hbsae.limits import MAX_FACTOR_WORK

_AT_A_TIME = 32  # matrices: enough to fill the processor's vectors, and few enough for its cache


def _kernels() -> ModuleType:
    from hbsae.linalg import cholesky_kernels  # Numba is slow to import

    return cholesky_kernels


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where a factor is not zero, with the places in an `order` that keeps that rare.

    Each connected piece of the graph is one run of that order, which all arrays over places have.
    Matrices and their factors are (entry, matrix).
    """

    order: Ints
    starts: Ints  # of each column's entries, the first of which is on the diagonal
    rows: Ints
    by_row: Ints  # the entries below the diagonal, row by row, each with the end of its column

    @classmethod
    def of(cls, links: Any) -> Self:
        """Find the pattern of matrices that are zero off the diagonal wherever `links` ≥ 0 is."""
        dominant = links + scipy.sparse.diags_array(links.sum(axis=1) + 1)
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        # Only the order is wanted, and an incomplete factor gives it without the work.
        incomplete = scipy.sparse.linalg.spilu(dominant.tocsc(), drop_tol=1, **options)
        order = np.argsort(incomplete.perm_c)
        piece = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        order = order[np.argsort(piece[order], kind="stable")]
        columns = _filled(dominant.tocsr()[order][:, order])
        starts, rows = np.cumsum([0, *map(len, columns)]), np.concatenate(columns)
        column = np.repeat(np.arange(len(order)), np.diff(starts))
        below = np.flatnonzero(rows != column)
        below = below[np.argsort(rows[below], kind="stable")]
        by_row = np.column_stack([below, starts[column[below] + 1]])
        # Unsigned indices spare the kernels a check for negative ones.
        starts, rows, by_row = (each.astype(np.uint32) for each in (starts, rows, by_row))
        return cls(order, starts, rows, by_row)

    @property
    def diagonal(self) -> Ints:
        """The entries that lie on the diagonal."""
        return self.starts[:-1]

    @property
    def work(self) -> float:
        """The multiplications that one factor takes."""
        return float((np.diff(self.starts).astype(float) ** 2).sum() / 2)

    @cached_property
    def columns(self) -> Ints:
        """The column of each entry."""
        return np.repeat(np.arange(len(self.order), dtype=np.uint32), np.diff(self.starts))

    @property
    def updates(self) -> Ints:
        """`by_row`, where up to four columns that have the same rows take one line together.

        A line has an entry, the end of its column, and the entries of three more columns, or 0.
        """
        lengths, entry = np.diff(self.starts.astype(np.intp)), self.by_row[:, 0]
        # A column continues the one before if it has all of its rows but the first.
        second = self.rows[self.starts[:-2] + 1]
        continues = (lengths[:-1] == lengths[1:] + 1) & (second == np.arange(1, len(lengths)))
        supernode = np.append(0, np.cumsum(~continues))[self.columns[entry]]
        key = self.rows[entry].astype(np.int64) * len(lengths) + supernode
        first = np.flatnonzero(np.diff(key, prepend=-1))
        place = (np.arange(len(entry)) - first.repeat(np.diff(first, append=len(entry)))) % 4
        lines = np.zeros((np.sum(place == 0), 5), np.uint32)
        lines[:, :2] = self.by_row[place == 0]
        further = place > 0
        lines[np.cumsum(~further)[further] - 1, place[further] + 1] = entry[further]
        return lines

    def ordered(self, matrix: Any) -> Any:
        """Put a matrix from the places' own order into the pattern's."""
        return matrix[self.order][:, self.order].tocsr()

    def entries(self, ordered: Any) -> Floats:
        return np.asarray(ordered[self.rows, self.columns])

    def row_sums(self, weights: Floats) -> Any:
        """Return a sparse (place, entry) map that sums each row, with `weights` on the entries."""
        used = np.flatnonzero(weights)
        mirrored = used[self.rows[used] != self.columns[used]]
        place, entry = np.r_[self.rows[used], self.columns[mirrored]], np.r_[used, mirrored]
        shape = len(self.order), len(weights)
        return scipy.sparse.csr_array((weights[entry], (place, entry)), shape)

    def factorise(self, matrices: Floats) -> None:
        """Replace each matrix by its factor L, with the diagonal inverted."""
        _kernels().factorise(self.starts, self.rows, self.by_row, matrices)

    def forward(self, factors: Floats, x: Floats) -> None:
        """Replace x (place, column, matrix) by L⁻¹x."""
        _kernels().forward(self.starts, self.rows, factors, x)

    def backward(self, factors: Floats, x: Floats) -> None:
        """Replace x (place, column, matrix) by L′⁻¹x."""
        _kernels().backward(self.starts, self.rows, factors, x)

    def solved(self, factors: Floats, values: Floats) -> Floats:
        """Return (LL′)⁻¹ times `values` (place, matrix)."""
        x = np.array(values[:, None], float, order="C")
        self.forward(factors, x)
        self.backward(factors, x)
        return x[:, 0]

    def invert(self, factors: Floats) -> None:
        """Replace each L by the entries that (LL′)⁻¹ has within the pattern."""
        _kernels().invert(self.starts, self.rows, factors)


def batches(count: int) -> Iterator[slice]:
    """Yield slices of so many matrices, each of which is factorised together."""
    return (slice(start, start + _AT_A_TIME) for start in range(0, count, _AT_A_TIME))


def _filled(matrix: Any) -> list[Ints]:
    """Return the rows of each column of the factor. A column hands its rows on to its first."""
    upper = scipy.sparse.triu(matrix, format="csr")
    indices, starts = upper.indices.tolist(), upper.indptr.tolist()
    handed = [set(indices[start:end]) for start, end in pairwise(starts)]
    columns, work = [], 0
    for inherited in handed:
        rows = sorted(inherited)
        inherited.clear()
        columns.append(np.array(rows))
        if len(rows) > 1:
            handed[rows[1]].update(rows[1:])
        work += len(rows) ** 2 // 2
        if work > MAX_FACTOR_WORK:
            raise DataError(
                "The neighbours link too many distant areas: each step of the sampler would take "
                f"over {MAX_FACTOR_WORK:,} multiplications. Keep only the pairs that touch, or "
                "each area's few nearest."
            )
    return columns
