"""A population's units as arrays, ready to generate."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from threading import Lock
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, cached, ratio, sums
from hbsae.indicators.distribution import Distribution, Groups, Order
from hbsae.tables.ids.categories import combine, first_rows

ONE_BY_ONE = -1  # in place of a row's number of slices
FEW = 40  # units of a cell, which are as quick to generate one by one as in bins
POINTS = 20  # about how many values the bins give a cell, before any slices

Value = TypeVar("Value")
# These are kept apart from the cells, which may be sent to another process.
_MEMOS: "WeakKeyDictionary[Cells, tuple[Lock, dict[str, Any]]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Cells:
    """A population's cells. Units with equal covariates and effects share one, and its work."""

    design: Floats  # (cell, term)
    covariates: Floats  # (cell, column): those of the errors' variance and of slopes
    effect: Ints  # (cell, kind of effect): which area's, cluster's or group's effect applies
    stratum: Ints  # which of ELL's models applies
    spread: Floats  # 1; or 1/√N where one unit stands for the mean of N
    points: Floats  # (cell, x or y) on the plane of a spatial field; without one, no columns
    pixel: Ints  # its number in a gridded population, and otherwise 0

    @cached
    def single(self) -> bool:
        """Whether each unit stands for itself."""
        return bool((self.spread == 1).all())

    def remembered(self, key: str, compute: Callable[[], Value]) -> Value:
        """Return what a model keeps for these cells from one draw to the next.

        Threads that share the cells wait for the first to compute it, so that it is held once.
        """
        lock, kept = _MEMOS.setdefault(self, (Lock(), {}))
        with lock:
            if key not in kept:
                kept[key] = compute()
        return kept[key]

    @cached
    def effect_by_kind(self) -> Ints:
        """The effects' indices with shape (kind of effect, cell), which is quicker to index by."""
        return np.ascontiguousarray(self.effect.T)

    def total(self, by_kind: Sequence[Floats]) -> Floats:
        """Return each cell's sum over the kinds of effect, each of which has its own index."""
        pairs = zip(by_kind, self.effect_by_kind, strict=True)
        return reduce(np.add, (values.take(index, mode="clip") for values, index in pairs))

    def take(self, rows: Ints) -> "Cells":
        return Cells(*(getattr(self, each.name)[rows] for each in fields(self)))


@dataclass(frozen=True, eq=False)
class Units:
    """The units of whole areas, sorted by area and cell. The first grouping is the areas.

    Groups are numbered as in the whole population. Results have a row for each group of each
    grouping in turn.

    In a census of cells, an entry stands for `counts` like units, and has the weight of them all.
    They are generated one by one, or else in bins, which `slices` make finer for ranking.
    """

    cells: Cells
    cell: Ints
    weights: Floats
    kept: Ints  # the row of the survey whose value this unit keeps, or −1 if it is generated
    groupings: tuple[Groups, ...]
    lines: Mapping[str, Floats] = field(default_factory=dict)  # by the column that they came from
    counts: Floats | None = None  # whole numbers
    slices: Ints | None = None

    def __len__(self) -> int:
        return len(self.cell)

    @cached
    def keeping(self) -> Ints:
        return np.flatnonzero(self.kept >= 0)

    @cached
    def number(self) -> int:
        """The number of units that the entries stand for."""
        return len(self) if self.counts is None else int(self.counts.sum())

    @cached
    def several(self) -> Ints:
        """The entries that are generated in bins."""
        return np.flatnonzero([] if self.slices is None else self.slices != ONE_BY_ONE)

    @cached
    def work(self) -> int:
        """About how many values a draw generates."""
        if self.counts is None or self.slices is None:
            return self.number
        points = POINTS + 2 * self.slices
        return int(np.where(self.slices == ONE_BY_ONE, self.counts, points).sum())

    @cached
    def expanded(self) -> "Units":
        """These units with an entry for each that is generated one by one, in the same `cells`."""
        if self.counts is None:
            return self
        copies = self.counts.astype(np.intp)
        copies[self.several] = 1
        rows = np.repeat(np.arange(len(self)), copies)
        units = self.repeated(rows, (self.weights / copies)[rows])
        if self.slices is None or not len(self.several):
            return units
        return replace(units, counts=(self.counts / copies)[rows], slices=self.slices[rows])

    @cached
    def doubled(self) -> "Units":
        """These units with each entry twice, which can hold its zeros and then its ones."""
        return self.repeated(np.arange(2 * len(self)) // 2, self.weights.repeat(2))

    @cached
    def pooled(self) -> "tuple[Units, Any, Any]":
        """A unit for each combination of groups, and two sparse maps (pool, entry).

        They take the entries' means to the pools', and their units' variances to the pools'.
        """
        assert self.counts is not None
        codes = combine(*(groups.codes for groups in self.groupings))
        totals = sums(codes, self.weights)
        share, places = self.weights / totals[codes], (codes, np.arange(len(self)))
        maps = (scipy.sparse.csr_array((each, places)) for each in (share, share**2 / self.counts))
        return self.repeated(first_rows(codes), totals), next(maps), next(maps)

    @cached
    def totals(self) -> Floats:
        """The weight that these units have in each row of the results."""
        return np.concatenate([groups.total(self.weights) for groups in self.groupings])

    @cached
    def _even(self) -> bool:
        return bool(self.weights.min() == self.weights.max())

    def by_unit(self, by_cell: Floats) -> Floats:
        return by_cell if len(by_cell) == len(self) else by_cell.take(self.cell, mode="clip")

    def distribution(self, values: Floats) -> Distribution:
        return Distribution(Order(values, self.groupings[0]), self.weights, even=self._even)

    def piece(self, values: Floats) -> "Piece":
        """Keep the rows of the values (..., row, indicator) in which these units have weight."""
        rows = np.flatnonzero(self.totals)
        return Piece(rows, self.totals[rows], values[..., rows, :])

    def repeated(self, rows: Ints, weights: Floats) -> "Units":
        """Return a unit like each of `rows`, in the same `cells`."""
        groupings = tuple(Groups(groups.codes[rows], groups.count) for groups in self.groupings)
        lines = {name: values[rows] for name, values in self.lines.items()}
        return Units(self.cells, self.cell[rows], weights, self.kept[rows], groupings, lines)

    def take(self, rows: Ints, weights: Floats) -> "Units":
        """Return a unit like each of `rows`, each with a cell of its own."""
        units = self.repeated(rows, weights)
        return replace(units, cells=self.cells.take(units.cell), cell=np.arange(len(rows)))

    @property
    def optional(self) -> dict[str, Any]:
        """The arrays `counts` and `slices` by name, where the units have them."""
        arrays = {"counts": self.counts, "slices": self.slices}
        return {name: array for name, array in arrays.items() if array is not None}


def joined(chunks: Sequence[Units]) -> Units:
    if len(chunks) == 1:
        return chunks[0]
    starts = np.cumsum([0, *(len(chunk.cells.effect) for chunk in chunks)])
    cells = {
        each.name: np.concatenate([getattr(chunk.cells, each.name) for chunk in chunks])
        for each in fields(Cells)
    }
    optional = {
        name: np.concatenate([chunk.optional[name] for chunk in chunks])
        for name in chunks[0].optional
    }
    return Units(
        Cells(**cells),
        np.concatenate([chunk.cell + start for chunk, start in zip(chunks, starts, strict=False)]),
        np.concatenate([chunk.weights for chunk in chunks]),
        np.concatenate([chunk.kept for chunk in chunks]),
        tuple(
            Groups(np.concatenate([groups.codes for groups in same]), same[0].count)
            for same in zip(*(chunk.groupings for chunk in chunks), strict=True)
        ),
        {name: np.concatenate([chunk.lines[name] for chunk in chunks]) for name in chunks[0].lines},
        **optional,
    )


@dataclass(frozen=True, eq=False)
class Piece:
    """The indicators (..., row, indicator) of one chunk's units, in some rows of the results."""

    rows: Ints
    weights: Floats
    values: Floats


def assembled(pieces: Iterable[Piece], rows: int) -> Floats:
    """Combine the chunks' indicators into those of all `rows` of the results.

    The indicators of a group that spans chunks are means, so they are weighted means of the chunks'
    own.
    """
    total = None
    weight = np.zeros((rows, 1))
    for piece in pieces:
        if total is None:
            total = np.zeros((*piece.values.shape[:-2], rows, piece.values.shape[-1]))
        total[..., piece.rows, :] += piece.weights[:, None] * piece.values
        weight[piece.rows, 0] += piece.weights
    assert total is not None
    return ratio(total, weight)
