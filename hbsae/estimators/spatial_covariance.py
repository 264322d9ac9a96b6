"""The dense covariance K of spatial effects of unit variance, as a function of their dependence."""

from typing import Any

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints
from hbsae.components.spatial import Bym2, Sar


class SarCovariance:
    """u = (I − ρW)⁻¹v with v ~ N(0, I). W is standardised by row, and an island's row is empty."""

    grid = (-0.999, -0.8, -0.4, 0.0, 0.4, 0.7, 0.9, 0.999)  # I − ρW can be singular at ±1

    def __init__(self, edges: Ints, count: int) -> None:
        self._w = Sar(count, edges).weights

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
    """u = √(1 − φ) v + √φ s, with v ~ N(0, I) and the scaled intrinsic CAR s."""

    grid = (0.0, 0.2, 0.5, 0.8, 1.0)

    def __init__(self, edges: Ints, count: int) -> None:
        variance, axes, _ = Bym2(count, edges).spectrum
        self._slope = axes * (variance - 1) @ axes.T

    def at(self, phi: float) -> Floats:
        return np.eye(len(self._slope)) + phi * self._slope

    def derivatives(self, phi: float) -> tuple[Floats, Floats | None]:
        """There is no second one: K is linear."""
        return self._slope, None
