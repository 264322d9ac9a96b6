"""The units to generate: a whole census, a subsample of it, or a resample of the survey."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.indicators.distribution import Groups

BLOCK_ROWS = 50_000  # about what fits in a processor's cache
_PSEUDO_POPULATION = 5000  # units in an area, when the survey must stand in for the census


@dataclass(frozen=True, eq=False)
class Cells:
    """Units with equal covariates and the same effect share a cell, and the work done for it."""

    design: Floats  # (cell, term)
    variance_design: Floats  # (cell, term of ELL's variance model)
    effect: Ints  # which area's or cluster's effect applies
    stratum: Ints  # which of ELL's models applies
    spread: Floats  # 1; or 1/√N where one unit stands for the mean of N

    def take(self, rows: Ints | slice) -> "Cells":
        return Cells(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Units:
    """Sorted by area and cell. The first grouping is the areas."""

    cells: Cells
    cell: Ints
    weights: Floats
    kept: Ints  # the row of the survey whose value this unit keeps, or −1 if it is generated
    groupings: tuple[Groups, ...]

    @cached_property
    def keeping(self) -> Ints:
        return np.flatnonzero(self.kept >= 0)

    @cached_property
    def blocks(self) -> list["Units"]:
        """Runs of whole areas, each with its own numbering of them and no other grouping."""
        areas = self.groupings[0]
        wanted = np.searchsorted(areas.bounds, np.arange(0, len(self.cell), BLOCK_ROWS))
        blocks = []
        for first, end in pairwise(np.unique([*wanted, areas.count])):
            rows = slice(areas.bounds[first], areas.bounds[end])
            cell = self.cell[rows]
            blocks.append(
                Units(
                    self.cells.take(slice(cell[0], cell[-1] + 1)),
                    cell - cell[0],
                    self.weights[rows],
                    self.kept[rows],
                    (Groups(areas.codes[rows] - first, end - first),),
                )
            )
        return blocks

    def take(self, rows: Ints, weights: Floats) -> "Units":
        groupings = tuple(Groups(groups.codes[rows], groups.count) for groups in self.groupings)
        cells = self.cells.take(self.cell[rows])
        return Units(cells, np.arange(len(rows)), weights, self.kept[rows], groupings)


@dataclass(frozen=True, eq=False)
class Census:
    """Every unit is generated in every draw."""

    units: Units

    def generated(self, rng: np.random.Generator) -> Units:
        """The units from which one draw's indicators are computed."""
        return self.units

    def population(self, rng: np.random.Generator) -> Units:
        """The units that define the truth in a bootstrap replicate."""
        return self.units

    def replicate(self, rng: np.random.Generator) -> "Census":
        """What is known of the units in a bootstrap replicate."""
        return self


@dataclass(frozen=True, eq=False)
class Subsample(Census):
    """Fast EB: each draw generates a fresh simple random sample of `sizes` units in each area."""

    sizes: Ints

    def generated(self, rng: np.random.Generator) -> Units:
        areas = self.units.groupings[0]
        sizes = np.minimum(self.sizes, areas.sizes)
        picks = zip(areas.sizes.tolist(), sizes.tolist(), strict=True)
        within = [rng.choice(total, size, replace=False, shuffle=False) for total, size in picks]
        rows = np.concatenate(within) + np.repeat(areas.bounds[:-1], sizes)
        return self.units.take(
            rows, self.units.weights[rows] * np.repeat(areas.sizes / sizes, sizes)
        )


@dataclass(frozen=True, eq=False)
class Resample(Census):
    """Fast EB without a census: the units are the survey's, drawn in proportion to its weights."""

    sizes: Ints

    def _draw(self, sizes: Ints, rng: np.random.Generator) -> Units:
        areas, running = self.units.groupings[0], np.r_[0, self.units.weights.cumsum()]
        area, totals = np.repeat(np.arange(areas.count), sizes), np.diff(running[areas.bounds])
        points = running[areas.bounds[area]] + rng.uniform(size=len(area)) * totals[area]
        rows = np.searchsorted(running, points, side="right") - 1
        return self.units.take(np.minimum(rows, areas.bounds[area + 1] - 1), (totals / sizes)[area])

    def generated(self, rng: np.random.Generator) -> Units:
        return self._draw(self.sizes, rng)

    def population(self, rng: np.random.Generator) -> Units:
        areas = self.units.groupings[0]
        totals = areas.total(self.units.weights)
        # Weights that sum to about the sample size say nothing of the population's.
        known = totals.sum() > 2 * len(self.units.cell)
        sizes = np.clip(np.rint(totals if known else np.inf * totals), 1, _PSEUDO_POPULATION)
        return self._draw(sizes.astype(int), rng)

    def replicate(self, rng: np.random.Generator) -> "Resample":
        """The covariates come from a sample too, and that error belongs in the MSE."""
        return replace(self, units=self._draw(self.units.groupings[0].sizes, rng))
