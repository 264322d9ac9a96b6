"""The lattice on which a spatial field is held: finite elements, with bilinear interpolation.

Its lines are evenly spaced where there are points, and further apart with the distance from them.
So a few lines reach far beyond the points, and an empty sea costs little.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.effects.rows import Design, indexed

FEWEST_POINTS = 5
# A step of the sampler costs about the power 1.5 of the number of nodes.
_NODES_A_POINT, _FEWEST_NODES, _MOST_NODES = 16, 400, 1600
_GROWTH = 0.7  # a gap between lines, as a share of its distance from the nearest point
_MARGIN = 0.5  # of the points' extent, by which the lattice reaches beyond them
_TURNS = np.radians(np.arange(0, 90, 5))
_WORTH_TURNING = 0.8  # of the unturned rectangle's area
_STEPS, _HALVINGS = 4096, 24


class Line(NamedTuple):
    """Linear finite elements along one axis: their lumped masses, and their stiffness matrix."""

    mass: Floats
    stiffness: Any

    @classmethod
    def of(cls, knots: Floats) -> Self:
        gaps, shape = np.diff(knots), (len(knots) - 1, len(knots))
        differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=shape)
        stiffness = differences.T @ scipy.sparse.diags_array(1 / gaps) @ differences
        return cls((np.append(gaps, 0) + np.append(0, gaps)) / 2, stiffness)

    def modes(self) -> tuple[Floats, Floats]:
        """Return λ and U in G U = C U diag(λ), where U′C U = I."""
        values, vectors = scipy.linalg.eigh(self.stiffness.toarray(), np.diag(self.mass))
        return np.maximum(values, 0), vectors * np.where(vectors[0] < 0, -1, 1)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Lines at `first` and `second` along two axes, in units of the usual `spacing`.

    The axes meet at the `origin`, and are turned by an `angle`. Nodes are numbered by `first`, and
    within that by `second`.
    """

    origin: Floats
    angle: float
    spacing: float
    first: Floats
    second: Floats
    extent: float  # the diagonal of the rectangle that holds nearly all the points

    @classmethod
    def around(cls, points: Floats) -> Self:
        """Return the finest lattice that has no more nodes than the points call for."""
        points = np.unique(points, axis=0)
        nodes = int(np.clip(_NODES_A_POINT * len(points), _FEWEST_NODES, _MOST_NODES))
        origin, angle = np.median(points, axis=0), _best_angle(points)
        along = (points - origin) @ _rotation(angle)
        extent = float(np.linalg.norm(np.ptp(np.quantile(along, [0.02, 0.98], axis=0), axis=0)))
        whole = float(np.linalg.norm(np.ptp(along, axis=0)))
        extent = extent or whole
        low, high = extent / nodes, whole
        for _ in range(_HALVINGS):
            spacing = np.sqrt(low * high)
            counts = [len(_knots(each / spacing, _MARGIN * extent / spacing)) for each in along.T]
            low, high = (spacing, high) if np.prod(counts) > nodes else (low, spacing)
        first, second = (_knots(each / high, _MARGIN * extent / high) for each in along.T)
        return cls(origin, angle, float(high), first, second, extent)

    def __len__(self) -> int:
        return len(self.first) * len(self.second)

    def _along(self, points: Floats) -> Floats:
        return (points - self.origin) @ _rotation(self.angle) / self.spacing

    def covers(self, points: Floats) -> Mask:
        along, corners = self._along(points), np.array([self.first[[0, -1]], self.second[[0, -1]]])
        return np.asarray(((along >= corners[:, 0]) & (along <= corners[:, 1])).all(axis=1))

    def interpolation(self, points: Floats) -> Design:
        """Return the weights (point, node). Beyond the lattice, the field is that at its edge."""
        along, count = self._along(points), len(self.second)
        (i, s), (j, t) = _between(self.first, along[:, 0]), _between(self.second, along[:, 1])
        nodes = (i * count + j)[:, None] + np.array([0, 1, count, count + 1])
        weights = np.column_stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t])
        return indexed(nodes, len(self), weights)

    @cached_property
    def lines(self) -> tuple[Line, Line]:
        return Line.of(self.first), Line.of(self.second)

    @cached_property
    def elements(self) -> tuple[Floats, Any]:
        """The nodes' lumped masses C, and their stiffness matrix G."""
        (first, second), diagonal = self.lines, scipy.sparse.diags_array
        across = scipy.sparse.kron(first.stiffness, diagonal(second.mass), "csr")
        along = scipy.sparse.kron(diagonal(first.mass), second.stiffness, "csr")
        return np.kron(first.mass, second.mass), across + along

    @cached_property
    def eigenvalues(self) -> Floats:
        """Those of C⁻¹G, as (mode along the first axis, mode along the second)."""
        first, second = (line.modes()[0] for line in self.lines)
        return first[:, None] + second


def _rotation(angle: float) -> Floats:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _best_angle(points: Floats) -> float:
    """Return the turn of the axes that fits a long and slanting country, or else 0."""
    sides = np.array([np.ptp(points @ _rotation(angle), axis=0) for angle in _TURNS])
    areas = sides.prod(axis=1)
    return float(_TURNS[areas.argmin()]) if areas.min() < _WORTH_TURNING * areas[0] else 0.0


def _knots(positions: Floats, margin: float) -> Floats:
    """Return lines that are about 1 apart near the `positions`, and reach a `margin` beyond."""
    positions, margin = np.sort(positions), max(margin, 1.0)
    fine = np.linspace(positions[0] - margin, positions[-1] + margin, _STEPS)
    fine = np.union1d(fine, [positions - 1, positions + 1])
    middle = (fine[1:] + fine[:-1]) / 2
    after = np.searchsorted(positions, middle).clip(1, len(positions) - 1)
    distance = np.abs(positions[[after - 1, after]] - middle).min(axis=0)
    count = np.append(0, np.cumsum(np.diff(fine) / np.maximum(1, _GROWTH * distance)))
    return np.interp(np.linspace(0, count[-1], int(np.ceil(count[-1])) + 1), count, fine)


def _between(knots: Floats, positions: Floats) -> tuple[Ints, Floats]:
    """Return the line before each position, and the share of the way from it to the next."""
    fraction = np.interp(positions, knots, np.arange(len(knots)))
    before = np.minimum(fraction.astype(np.intp), len(knots) - 2)
    return before, fraction - before
