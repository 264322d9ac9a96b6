"""The rows that an effect acts on, and the maps from them to its coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask

# The classifications that a model brings itself. No group of a formula can have these names.
AREA, CLUSTER, PLACE, PERIOD = "area", "cluster", "(place)", "(period)"

Design: TypeAlias = Any  # (row, coefficient): a sparse csr_array, or for few columns a dense one


@dataclass(frozen=True, eq=False)
class Rows:
    """What effects need to know of areas, of a survey's records, or of a census's cells."""

    design: Floats  # of the regression
    covariates: Floats  # further columns, of the errors' sd and of slopes
    level: Mapping[str, Ints]  # by classification, each row's level
    # By classification, what a census says of each level: see `Context`.
    census_means: Mapping[str, Floats] = field(default_factory=dict)
    points: Floats | None = None  # (row, x or y), on the plane of a spatial field

    def __len__(self) -> int:
        return len(self.design)

    def take(self, rows: Ints | Mask | slice) -> Self:
        level = {name: codes[rows] for name, codes in self.level.items()}
        design, covariates = self.design[rows], self.covariates[rows]
        points = None if self.points is None else self.points[rows]
        return replace(self, design=design, covariates=covariates, level=level, points=points)

    @property
    def columns(self) -> list[Floats]:
        """All that tells two rows of the same levels apart."""
        return [*self.design.T, *self.covariates.T, *(() if self.points is None else self.points.T)]


@dataclass(frozen=True, eq=False)
class Axis:
    """One dimension of an effect's coefficients, such as the levels of a classification."""

    dim: str
    labels: list[Any]
    by: str | None = None  # that classification
    positions: Floats | None = None  # of levels that have an order

    def __len__(self) -> int:
        return len(self.labels)

    def extended(self, more: Mapping[str, "Axis"]) -> Self:
        """Return it with any further levels that `more` has of its classification."""
        if self.by is None or self.by not in more:
            return self
        new, positions = more[self.by], self.positions
        if positions is not None:
            assert new.positions is not None
            positions = np.append(positions, new.positions)
        return replace(self, labels=[*self.labels, *new.labels], positions=positions)


def indexed(index: Ints, size: int, values: Floats | None = None) -> Design:
    """Return a sparse design from each row's coefficients, (row,) or (row, entry).

    The entries are 1, unless there are `values` of the same shape.
    """
    entries = 1 if index.ndim == 1 else index.shape[1]
    data = np.ones(index.size) if values is None else values.ravel()
    starts = np.arange(len(index) + 1) * entries
    return scipy.sparse.csr_array((data, index.ravel(), starts), shape=(len(index), size))


def dense(design: Design) -> Floats:
    return design.toarray() if scipy.sparse.issparse(design) else design


def product(design: Design, coefficients: Floats) -> Floats:
    """Multiply a design by (draw, coefficient, indicator), to give (draw, row, indicator)."""
    draws, size, count = coefficients.shape
    by_coefficient = coefficients.swapaxes(0, 1).reshape(size, -1)
    return np.asarray(design @ by_coefficient).reshape(-1, draws, count).swapaxes(0, 1)


def build_product(name: str, design: Design, coefficients: Any) -> Any:
    """Multiply a design by PyMC's (coefficient, indicator). Its data are named after `name`."""
    import pymc as pm

    if not scipy.sparse.issparse(design):
        return pm.Data(f"{name}_columns", np.ascontiguousarray(design)) @ coefficients
    # PyTensor compiles indexing better than sparse products, so take each row's entries in turn.
    design, total = design.tocsr(), 0
    lengths = np.diff(design.indptr)
    for entry in range(lengths.max()):
        position = np.minimum(design.indptr[:-1] + entry, design.nnz - 1)
        values = np.where(entry < lengths, design.data[position], 0.0)
        suffix = f"_{entry}" if entry else ""
        term = coefficients[pm.Data(f"{name}_index{suffix}", design.indices[position])]
        if (values != 1).any():
            term = term * pm.Data(f"{name}_column{suffix}", values)[:, None]
        total = total + term
    return total
