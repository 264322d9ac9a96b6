"""Compiled Cholesky factors: of many small dense matrices, and of large sparse ones.

The sparse ones share a pattern, in compressed columns with the diagonal first. They are numbered by
the last axis, so that the processor takes several at a time.
"""

from functools import partial
from pathlib import Path

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.caches import cached_kernel
from hbsae.estimators.gibbs.stacks import OPTIONS

_kernel = partial(cached_kernel, sources=[Path(__file__)], **OPTIONS)


@_kernel
def whiteners(matrices: Floats) -> tuple[Floats, Floats]:
    """For each A (matrix, k, k): L⁻¹, where LL′ = I + A, and its log determinant."""
    count, size, _ = matrices.shape
    inverse, log_determinant = np.zeros(matrices.shape), np.zeros(count)
    row = np.empty(size)
    for m in range(count):
        for i in range(size):
            pivot = 1 + matrices[m, i, i]
            for j in range(i):
                total = 0.0
                for k in range(j + 1):
                    total += inverse[m, j, k] * matrices[m, i, k]
                row[j] = total
                pivot -= total**2
            scale = inverse[m, i, i] = 1 / np.sqrt(pivot)
            for j in range(i):
                for k in range(j + 1):
                    inverse[m, i, k] -= scale * row[j] * inverse[m, j, k]
            log_determinant[m] += np.log(scale)
    return inverse, log_determinant


@_kernel
def factorise(starts: Ints, rows: Ints, by_row: Ints, values: Floats) -> None:
    """Replace `values` (entry, matrix) by L, with its diagonal inverted.

    `by_row` lists the entries below the diagonal row by row, each with the end of its column.
    """
    count, size = values.shape[1], len(starts) - 1
    work, left = np.zeros((size, count)), 0
    for j in range(size):
        for entry in range(starts[j], starts[j + 1]):
            for m in range(count):
                work[rows[entry], m] = values[entry, m]
        while left < len(by_row) and rows[by_row[left, 0]] == j:
            first = by_row[left, 0]
            for entry in range(first, by_row[left, 1]):
                i = rows[entry]
                for m in range(count):
                    work[i, m] -= values[entry, m] * values[first, m]
            left += 1
        for m in range(count):
            values[starts[j], m] = 1 / np.sqrt(work[j, m])
        for entry in range(starts[j] + 1, starts[j + 1]):
            for m in range(count):
                values[entry, m] = work[rows[entry], m] * values[starts[j], m]


@_kernel
def forward(starts: Ints, rows: Ints, factor: Floats, x: Floats) -> None:
    """Replace x (row, column, matrix) by L⁻¹x."""
    size, columns, count = x.shape
    for j in range(size):
        for c in range(columns):
            for m in range(count):
                x[j, c, m] *= factor[starts[j], m]
            for entry in range(starts[j] + 1, starts[j + 1]):
                i = rows[entry]
                for m in range(count):
                    x[i, c, m] -= factor[entry, m] * x[j, c, m]


@_kernel
def backward(starts: Ints, rows: Ints, factor: Floats, x: Floats) -> None:
    """Replace x (row, column, matrix) by L′⁻¹x."""
    size, columns, count = x.shape
    for j in range(size - 1, -1, -1):
        for c in range(columns):
            for entry in range(starts[j] + 1, starts[j + 1]):
                i = rows[entry]
                for m in range(count):
                    x[j, c, m] -= factor[entry, m] * x[i, c, m]
            for m in range(count):
                x[j, c, m] *= factor[starts[j], m]


@_kernel
def project(group: Ints, direction: Floats, x: Floats) -> None:
    """Remove from x its part along `direction` (row, matrix), which has length 1 in each group."""
    size, columns, count = x.shape
    along = np.zeros((group.max() + 1, columns, count))
    for i in range(size):
        for c in range(columns):
            for m in range(count):
                along[group[i], c, m] += direction[i, m] * x[i, c, m]
    for i in range(size):
        for c in range(columns):
            for m in range(count):
                x[i, c, m] -= direction[i, m] * along[group[i], c, m]
