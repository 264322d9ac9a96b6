"""Generating the N units of a cell in a time that does not depend on N.

The errors' range is cut into bins, and each bin is replaced by the two points of its Gauss rule,
which share its first three moments. The numbers of units at the points are multinomial, so they
vary as those of N units do. Every poverty line is the edge of a bin, so headcounts are exact, and
so is every other kink, so that means and gaps are smooth within bins and nearly exact.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from hbsae.arrays import Floats, Ints, blocks
from hbsae.census.generating.error_table import ErrorTable
from hbsae.census.generating.unit_distribution import Altered, BinaryUnits, UnitDistribution
from hbsae.census.units import Units

# In sds: one apart in the middle, and wider in the tails, which only heavy-tailed errors reach.
_EDGES = 3 * np.sinh(np.arange(-15, 16) / 3)
_TAILS = np.array([1e-4, 1 - 1e-7])  # the upper one matters more, as a log magnifies it
_LEAST_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Points:
    """Generated values that units share: `count` of the units of `row` have `value`."""

    row: Ints
    value: Floats
    count: Ints


def binned(
    conditional: UnitDistribution,
    units: Units,
    lines: Sequence[float | str],
    only_headcounts: bool,
    rng: np.random.Generator,
) -> tuple[Points, Altered]:
    """Generate the values of the rows that hold several units. A line is a number, or a column."""
    assert units.counts is not None
    table = ErrorTable.of(conditional)
    counts = units.counts.astype(np.int64)
    several = units.several
    zeros = np.zeros(len(several), np.int64)
    if conditional.nonzero is not None:
        zeros = rng.binomial(
            counts[several], share_of_zeros(conditional.nonzero, units.cell[several])
        )
        counts[several] -= zeros
    found = []
    for rows, slices in _alike(units):
        levels = [units.lines[line][rows] if isinstance(line, str) else line for line in lines]
        t, shares = points_and_chances(
            conditional, table, units.cell[rows], levels, only_headcounts, slices, rng
        )
        drawn = rng.multinomial(counts[rows], shares)
        used = drawn > 0
        found.append((np.repeat(rows, used.sum(axis=1)), t[used], drawn[used]))
    row, t, count = map(np.concatenate, zip(*found, strict=True))
    y, altered = conditional.of_several(t, count)
    some = zeros > 0
    points = Points(
        row=np.r_[row, several[some]],
        value=np.r_[y, np.zeros(some.sum())],
        count=np.r_[count, zeros[some]],
    )
    return points, altered


def points_and_chances(
    conditional: UnitDistribution,
    table: ErrorTable,
    cells: Ints,
    lines: Sequence[Floats | float],
    only_headcounts: bool,
    slices: int = 0,
    rng: np.random.Generator | None = None,
) -> tuple[Floats, Floats]:
    """Return the values of T(y) that stand for some cells, and their chances: (cell, point)."""
    low, high = table.quantile(_TAILS)
    stepwise = only_headcounts or conditional.transform.name == "threshold"
    shared = np.empty(0) if stepwise else _EDGES[(low < _EDGES) & (high > _EDGES)]
    cuts = [*conditional.kinks(), *conditional.thresholds(lines)]
    edges = _edges(table, cells, cuts, shared, slices, rng)
    errors, shares = gauss_rules(edges, table.below(cells, edges))
    t = table.location[cells, None] + table.sd[cells, None] * errors
    return t, shares / shares.sum(axis=1, keepdims=True)


def pooled_shares(conditional: UnitDistribution, units: Units, rng: np.random.Generator) -> Floats:
    """Draw the share of ones in each of the units' pools, without a count for each of its cells.

    It has a beta distribution with the exact mean and variance.
    """
    if isinstance(conditional, BinaryUnits) and not conditional.cluster_sd:
        chance = units.by_unit(conditional.chance())
    else:
        chance = 1 - share_of_zeros(conditional, units.cell)
    _, to_mean, to_variance = units.pooled
    mean = np.clip(to_mean @ chance, _LEAST_SHARE, 1 - _LEAST_SHARE)
    variance = np.maximum(to_variance @ (chance * (1 - chance)), _LEAST_SHARE**2)
    size = np.maximum(mean * (1 - mean) / variance - 1, _LEAST_SHARE)
    return rng.beta(mean * size, (1 - mean) * size)


def share_of_zeros(nonzero: UnitDistribution, cells: Ints) -> Floats:
    """Return the chance of a 0 in these cells, for a variable that is 0 or 1."""
    if isinstance(nonzero, BinaryUnits) and not nonzero.cluster_sd:
        return expit(-nonzero.location[cells])
    table = ErrorTable.of(nonzero)
    return np.clip(table.below(cells, table.standardised(cells, np.zeros(1)))[0, :, 0], 0, 1)


def _alike(units: Units) -> Iterator[tuple[Ints, int]]:
    """Yield blocks of the rows to bin that have the same number of slices, and that number."""
    assert units.slices is not None
    slices = units.slices[units.several]
    for number in np.unique(slices).tolist():
        rows = units.several[slices == number]
        # Small enough for the processor's cache.
        yield from ((rows[block], number) for block in blocks(len(rows), 40 * (number + 12)))


def _edges(
    table: ErrorTable,
    cells: Ints,
    cuts: Sequence[Floats | float],
    shared: Floats,
    slices: int,
    rng: np.random.Generator | None,
) -> Floats:
    """Return the bins' ascending edges (cell, edge), in sds.

    `cuts` are values of T(y), and `shared` edges are in sds.
    """
    size = len(cells)
    own = np.column_stack([np.broadcast_to(cut, size) for cut in (-np.inf, *cuts, np.inf)])
    edges = [table.standardised(cells, own), np.broadcast_to(shared, (size, len(shared)))]
    if slices and rng is not None:
        # A random start keeps a quantile from erring to the same side in every draw. Squaring makes
        # the lowest slices thin, for the median gap of an area in which few are poor.
        steps = (np.arange(slices) + rng.uniform(size=(size, 1))) / slices
        edges.append(table.quantile(steps**2))
    return np.sort(np.hstack(edges), axis=1)


def gauss_rules(edges: Floats, below: Floats) -> tuple[Floats, Floats]:
    """Return two points in each bin, and their probabilities, both (cell, point).

    `below` (power, cell, edge) has the partial moments of powers 0 to 3 up to the `edges`.
    """
    mass, *moments = np.diff(below)
    mean, square, cube = moments / np.maximum(mass, 1e-30)
    variance = np.maximum(square - mean * mean, 1e-30)
    # The points are the roots of d² − 2 skew d − variance, where d is the distance from the mean.
    skew = (cube - mean * (3 * square - 2 * mean * mean)) / (2 * variance)
    radius = np.sqrt(variance + skew * skew)
    half = np.maximum(mass, 0) / 2
    imbalance = np.clip(skew / radius, -1, 1)
    # In a bin with next to no mass, rounding could put a point on the wrong side of a line.
    margin = 1e-6 * np.diff(edges)
    low, high = edges[:, :-1] + margin, edges[:, 1:] - margin
    points = [np.minimum(np.maximum(mean + skew + side, low), high) for side in (-radius, radius)]
    return np.hstack(points), np.hstack([half * (1 + imbalance), half * (1 - imbalance)])
