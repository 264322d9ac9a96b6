"""The dense covariance K of spatial effects of unit variance, as a function of their dependence."""

from typing import Any

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints


def _adjacency(edges: Ints, count: int) -> Any:
    upper = scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    return upper + upper.T


class SarCovariance:
    """u = (I − ρW)⁻¹v with v ~ N(0, I). W is standardised by row, and an island's row is empty."""

    grid = (-0.999, -0.8, -0.4, 0.0, 0.4, 0.7, 0.9, 0.999)  # I − ρW can be singular at ±1

    def __init__(self, edges: Ints, count: int) -> None:
        adjacency = _adjacency(edges, count)
        self._w = scipy.sparse.diags_array(1 / np.maximum(adjacency.sum(axis=1), 1)) @ adjacency

    def _solver(self, rho: float) -> Any:
        identity = scipy.sparse.eye_array(self._w.shape[0])
        return scipy.sparse.linalg.splu((identity - rho * self._w).tocsc()).solve

    def at(self, rho: float) -> Floats:
        solve = self._solver(rho)
        return solve(solve(np.eye(self._w.shape[0])).T)

    def derivatives(self, rho: float) -> tuple[Floats, Floats | None]:
        """With M = (I − ρW)⁻¹W, they are MK + KM′ and 2(M²K + MKM′ + KM′²)."""
        solve = self._solver(rho)
        mk = solve(self._w @ self.at(rho))
        half = solve(self._w @ (2 * mk + mk.T))
        return mk + mk.T, half + half.T


class Bym2Covariance:
    """u = √(1 − φ) v + √φ s with v ~ N(0, I) (Riebler and others 2016).

    Within each connected component the intrinsic CAR s sums to zero, and its variances have
    geometric mean 1. On an island it is N(0, 1) (Freni-Sterrantino, Ventrucci and Rue 2018).
    """

    grid = (0.0, 0.2, 0.5, 0.8, 1.0)

    def __init__(self, edges: Ints, count: int) -> None:
        adjacency = _adjacency(edges, count)
        component = scipy.sparse.csgraph.connected_components(adjacency)[1]
        self._slope = np.zeros((count, count))
        for label in np.flatnonzero(np.bincount(component) > 1):
            rows = np.flatnonzero(component == label)
            block = _scaled_icar(adjacency[rows][:, rows].toarray())
            self._slope[np.ix_(rows, rows)] = block - np.eye(len(rows))

    def at(self, phi: float) -> Floats:
        return np.eye(len(self._slope)) + phi * self._slope

    def derivatives(self, phi: float) -> tuple[Floats, Floats | None]:
        """There is no second one: K is linear."""
        return self._slope, None


def _scaled_icar(adjacency: Floats) -> Floats:
    # Adding a constant fills the Laplacian's null space, and so gives its pseudo-inverse.
    constant = 1 / len(adjacency)
    covariance = np.linalg.inv(np.diag(adjacency.sum(axis=1)) - adjacency + constant) - constant
    return covariance / np.exp(np.log(np.diag(covariance)).mean())
