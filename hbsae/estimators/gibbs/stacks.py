"""Linear algebra on stacks of small matrices, (row, column, area), for the Gibbs kernels.

Areas come last, so the innermost loop is long, and the processor takes several areas at a time.
Stacks of vectors are (row, area).
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from hbsae.arrays import Floats

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, but infinities and NaN keep their meaning.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def compiled(function: F) -> F:
    """For functions that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


@compiled
def times(a: Floats, x: Floats) -> Floats:
    """Ax."""
    out = np.zeros(x.shape)
    for j in range(len(x)):
        for k in range(len(x)):
            for i in range(x.shape[1]):
                out[j, i] += a[j, k, i] * x[k, i]
    return out


@compiled
def add_quadratic(out: Floats, a: Floats, x: Floats) -> None:
    """Add x′Ax, for a symmetric A."""
    for j in range(len(x)):
        for k in range(j + 1):
            twice = 1.0 + (j != k)
            for i in range(len(out)):
                out[i] += twice * a[j, k, i] * x[j, i] * x[k, i]


@compiled
def plus(a: Floats, b: Floats, factor: float) -> Floats:
    """a + factor × b, for arrays of one shape."""
    out = np.empty(a.shape)
    flat, first, second = out.ravel(), a.ravel(), b.ravel()
    for n in range(len(flat)):
        flat[n] = first[n] + factor * second[n]
    return out


@compiled
def cholesky(a: Floats) -> None:
    """Put the L with LL′ = A in A's lower triangle, with its diagonal inverted."""
    size, _, areas = a.shape
    for k in range(size):
        for i in range(areas):
            a[k, k, i] = 1 / np.sqrt(a[k, k, i])
        for j in range(k + 1, size):
            for i in range(areas):
                a[j, k, i] *= a[k, k, i]
            for s in range(k + 1, j + 1):
                for i in range(areas):
                    a[j, s, i] -= a[j, k, i] * a[s, k, i]


@compiled
def forward(factor: Floats, x: Floats) -> None:
    """Replace x by L⁻¹x, for the result of `cholesky`."""
    for j in range(len(x)):
        for s in range(j):
            for i in range(x.shape[1]):
                x[j, i] -= factor[j, s, i] * x[s, i]
        for i in range(x.shape[1]):
            x[j, i] *= factor[j, j, i]


@compiled
def backward(factor: Floats, x: Floats) -> None:
    """Replace x by L′⁻¹x."""
    for j in range(len(x) - 1, -1, -1):
        for s in range(j + 1, len(x)):
            for i in range(x.shape[1]):
                x[j, i] -= factor[s, j, i] * x[s, i]
        for i in range(x.shape[1]):
            x[j, i] *= factor[j, j, i]


@compiled
def inverse(factor: Floats) -> Floats:
    """A⁻¹, from the result of `cholesky`."""
    out = np.zeros(factor.shape)
    for k in range(len(out)):
        for i in range(factor.shape[2]):
            out[k, k, i] = 1.0
        forward(factor, out[k])
        backward(factor, out[k])
    return out


@compiled
def half_log_determinant(factor: Floats) -> float:
    """Σ_i ½ log |A_i|, from the result of `cholesky`. Logs are slow, so it takes few."""
    total, product = 0.0, 1.0
    for k in range(len(factor)):
        for i in range(factor.shape[2]):
            product *= factor[k, k, i]
            if not 1e-100 < product < 1e100:
                total, product = total + np.log(product), 1.0
    return -total - np.log(product)


@compiled
def square(x: Floats, i: int) -> float:
    """The squared length of area i's vector."""
    total = 0.0
    for k in range(len(x)):
        total += x[k, i] ** 2
    return total


@compiled
def normals(size: int, areas: int, rng: np.random.Generator) -> Floats:
    out = np.empty((size, areas))
    for k in range(size):
        for i in range(areas):
            out[k, i] = rng.standard_normal()
    return out
