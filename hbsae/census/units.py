"""A population's units as arrays, ready to generate."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import reduce
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Ints, cached, ratio
from hbsae.indicators.distribution import Distribution, Groups, Order


@dataclass(frozen=True, eq=False)
class Cells:
    """Units with equal covariates and the same effects share a cell, and the work done for it."""

    design: Floats  # (cell, term)
    variance_design: Floats  # (cell, term of the variance model)
    effect: Ints  # (cell, kind of effect): which area's, cluster's or group's effect applies
    stratum: Ints  # which of ELL's models applies
    spread: Floats  # 1; or 1/√N where one unit stands for the mean of N

    @cached
    def single(self) -> bool:
        """Whether each unit stands for itself."""
        return bool((self.spread == 1).all())

    @cached
    def memo(self) -> dict[str, Any]:
        """For a model to keep what it has worked out of these cells, from one draw to the next."""
        return {}

    def total(self, by_kind: Sequence[Floats]) -> Floats:
        """Each cell's sum over the kinds of effect, each of which has its own index."""
        pairs = zip(by_kind, self.effect.T, strict=True)
        return reduce(np.add, (values.take(index, mode="clip") for values, index in pairs))

    def take(self, rows: Ints) -> "Cells":
        return Cells(*(getattr(self, each.name)[rows] for each in fields(self)))


@dataclass(frozen=True, eq=False)
class Units:
    """Whole areas, sorted by area and cell. The first grouping is the areas.

    Groups are numbered as in the whole population. Results have a row for each group of each
    grouping in turn.
    """

    cells: Cells
    cell: Ints
    weights: Floats
    kept: Ints  # the row of the survey whose value this unit keeps, or −1 if it is generated
    groupings: tuple[Groups, ...]
    lines: Mapping[str, Floats] = field(default_factory=dict)  # by the column that they came from

    def __len__(self) -> int:
        return len(self.cell)

    @cached
    def keeping(self) -> Ints:
        return np.flatnonzero(self.kept >= 0)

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
        """From (..., row, indicator)."""
        rows = np.flatnonzero(self.totals)
        return Piece(rows, self.totals[rows], values[..., rows, :])

    def take(self, rows: Ints, weights: Floats) -> "Units":
        groupings = tuple(Groups(groups.codes[rows], groups.count) for groups in self.groupings)
        cells = self.cells.take(self.cell[rows])
        lines = {name: values[rows] for name, values in self.lines.items()}
        return Units(cells, np.arange(len(rows)), weights, self.kept[rows], groupings, lines)


def joined(parts: Sequence[Units]) -> Units:
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(len(part.cells.effect) for part in parts)])
    cells = (np.concatenate([getattr(p.cells, f.name) for p in parts]) for f in fields(Cells))
    return Units(
        Cells(*cells),
        np.concatenate([part.cell + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.kept for part in parts]),
        tuple(
            Groups(np.concatenate([groups.codes for groups in same]), same[0].count)
            for same in zip(*(part.groupings for part in parts), strict=True)
        ),
        {name: np.concatenate([part.lines[name] for part in parts]) for name in parts[0].lines},
    )


@dataclass(frozen=True, eq=False)
class Piece:
    """Indicators (..., row, indicator) of the units that one part has in some rows of the
    results.
    """

    rows: Ints
    weights: Floats
    values: Floats


def assembled(pieces: Iterable[Piece], rows: int) -> Floats:
    """Where a group spans parts its indicators are means, and so are weighted means of theirs."""
    total, weight = None, np.zeros((rows, 1))
    for piece in pieces:
        if total is None:
            total = np.zeros((*piece.values.shape[:-2], rows, piece.values.shape[-1]))
        total[..., piece.rows, :] += piece.weights[:, None] * piece.values
        weight[piece.rows, 0] += piece.weights
    assert total is not None
    return ratio(total, weight)
