"""Linear algebra on stacks of small matrices, (row, column, area), for the Gibbs kernels.

Areas come last, so the innermost loop is long, and the processor takes several areas at a time.
Stacks of vectors are (row, area). Each function works on a range of `areas`, in place.
"""

import numpy as np

from hbsae.arrays import Floats
from hbsae.samplers.compiling import in_place, small
from hbsae.samplers.elementary import log


@small
def span(start: int, stop: int) -> range:
    """Return a range of unsigned indices, which spare a loop the test of their sign."""
    return range(np.uint64(start), np.uint64(stop))


@in_place
def times(out: Floats, a: Floats, x: Floats, areas: range) -> None:
    """Put Ax in `out`."""
    for j in range(len(a)):
        for i in areas:
            out[j, i] = a[j, 0, i] * x[0, i]
        for k in range(1, len(a)):
            for i in areas:
                out[j, i] += a[j, k, i] * x[k, i]


@in_place
def add_quadratic(out: Floats, a: Floats, x: Floats, areas: range) -> None:
    """Add x′Ax, for a symmetric A."""
    for j in range(len(a)):
        for k in range(j + 1):
            twice = 1.0 + (j != k)
            for i in areas:
                out[i] += twice * a[j, k, i] * x[j, i] * x[k, i]


@in_place
def plus(out: Floats, a: Floats, factor: float, b: Floats, areas: range) -> None:
    """Put a + factor × b in `out`, which is neither of them."""
    for j in range(len(a)):
        for i in areas:
            out[j, i] = a[j, i] + factor * b[j, i]


@in_place
def add(out: Floats, factor: float, b: Floats, areas: range) -> None:
    for j in range(len(b)):
        for i in areas:
            out[j, i] += factor * b[j, i]


@in_place
def copy(out: Floats, x: Floats, areas: range) -> None:
    for j in range(len(x)):
        for i in areas:
            out[j, i] = x[j, i]


@in_place
def cholesky(a: Floats, areas: range) -> float:
    """Put the L with LL′ = A in A's lower triangle, with its diagonal inverted.

    Returns Σ_i ½ log |A_i|.
    """
    log_determinant = 0.0
    for k in range(len(a)):
        for i in areas:
            log_determinant += log(a[k, k, i]) if a[k, k, i] > 0 else np.nan
            a[k, k, i] = 1 / np.sqrt(a[k, k, i])
        for j in range(k + 1, len(a)):
            for i in areas:
                a[j, k, i] *= a[k, k, i]
            for s in range(k + 1, j + 1):
                for i in areas:
                    a[j, s, i] -= a[j, k, i] * a[s, k, i]
    return log_determinant / 2


@in_place
def forward(factor: Floats, x: Floats, areas: range) -> None:
    """Replace x by L⁻¹x, for the result of `cholesky`."""
    for j in range(len(factor)):
        for s in range(j):
            for i in areas:
                x[j, i] -= factor[j, s, i] * x[s, i]
        for i in areas:
            x[j, i] *= factor[j, j, i]


@in_place
def backward(factor: Floats, x: Floats, areas: range) -> None:
    """Replace x by L′⁻¹x."""
    for j in range(len(factor) - 1, -1, -1):
        for i in areas:
            x[j, i] *= factor[j, j, i]
        for s in range(j):
            for i in areas:
                x[s, i] -= factor[j, s, i] * x[j, i]


@small
def square(x: Floats, i: int) -> float:
    """Return the squared length of area i's vector."""
    total = 0.0
    for k in range(len(x)):
        total += x[k, i] ** 2
    return total
