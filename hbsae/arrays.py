"""Array types, and the few operations on stacks of small matrices that every layer uses."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

_BLOCK_CELLS = 500_000
_LEAST_EIGENVALUE = 0.01  # of a correlation matrix
_JITTER = 1e-11  # of a variance


T = TypeVar("T")


class cached(Generic[T]):
    """A property that is computed once, without a lock.

    Like functools.cached_property, which in Python 3.11 lets only one thread work at a time.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        if value is not instance:  # a cycle would keep its arrays until the next garbage collection
            instance.__dict__[self._compute.__name__] = value
        return value


def blocks(count: int, cells_each: int) -> Iterator[slice]:
    """Cut range(count) into slices whose temporary arrays stay small."""
    step = max(1, _BLOCK_CELLS // max(1, cells_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def double(values: Floats) -> Floats:
    """Return the values in double precision, with no copy if they are already."""
    return values.astype(float, copy=False)


def sums(codes: Ints, values: NDArray[Any], count: int = 0) -> Floats:
    """Return the sum of the values of each code, for at least `count` codes."""
    return np.bincount(codes, values, count).astype(float, copy=False)


def matvec(matrix: Floats, vector: Floats) -> Floats:
    """Multiply matrices (..., j, k) by vectors (..., k)."""
    if matrix.ndim == vector.ndim == 3:  # each area's matrix times all its draws, by BLAS
        return (vector.swapaxes(0, 1) @ matrix.swapaxes(1, 2)).swapaxes(0, 1)
    return np.einsum("...jk,...k->...j", matrix, vector)


def solve(matrix: Floats, vector: Floats) -> Floats:
    """Return the x with matvec(matrix, x) = vector."""
    return np.linalg.solve(matrix, vector[..., None])[..., 0]


def diagonal(matrix: Floats) -> Floats:
    """Return the diagonals (..., k) of matrices (..., k, k)."""
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def outer(vector: NDArray[Any]) -> NDArray[Any]:
    """Return the outer products (..., k, k) of vectors (..., k) with themselves."""
    return vector[..., :, None] * vector[..., None, :]


def side_by_side(matrices: list[Floats]) -> Floats:
    """Join the columns of several matrices. A single one is not copied."""
    return matrices[0] if len(matrices) == 1 else np.hstack(matrices)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Return the elementwise ratio, which is NaN and not infinite where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


def steady_cholesky(covariance: Floats) -> Floats:
    """Return the Cholesky factors of (..., k, k) matrices that rounding may have made singular."""
    return np.linalg.cholesky(covariance * (1 + _JITTER * np.eye(covariance.shape[-1])))


def well_conditioned(correlation: Floats) -> Floats:
    """Return a correlation matrix shrunk toward the identity, if it is nearly singular."""
    lift = max(0, _LEAST_EIGENVALUE - np.linalg.eigvalsh(correlation)[0])
    return (correlation + lift * np.eye(len(correlation))) / (1 + lift)
