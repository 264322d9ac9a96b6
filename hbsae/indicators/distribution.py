"""Weighted values in groups, with means and quantiles for all groups at once.

Sorting is the expensive step, so it is kept apart and done at most once for what stays fixed: a
bootstrap keeps its `Order` while the weights change, and a census keeps its `Groups` while the
values change.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from hbsae.arrays import Floats, Ints, ratio, sums

# A cumulative share within this of p counts as equal to p, whatever the rounding of its sum.
_TIE = 1e-11


@dataclass(frozen=True, eq=False)
class Groups:
    """The group of each unit, from 0 to `count` − 1. A group may be empty."""

    codes: Ints
    count: int

    @cached_property
    def rows(self) -> Ints:
        """The units, group by group."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def bounds(self) -> Ints:
        """Group g is rows[bounds[g]:bounds[g + 1]]."""
        return np.concatenate([[0], self.sizes.cumsum()])

    @cached_property
    def everyone(self) -> "Groups":
        return self if self.count == 1 else Groups(np.zeros_like(self.codes), 1)

    def total(self, values: Floats) -> Floats:
        if self.count == 1:
            return np.array([values.sum()], dtype=float)
        return sums(self.codes, values, self.count)


def _argsort(values: Floats) -> Ints:
    """NumPy sorts much faster than it argsorts, so the row numbers ride in the last bits."""
    mask = (1 << len(values).bit_length()) - 1
    tagged = (np.asarray(values, float).view(np.int64) & ~mask) | np.arange(len(values))
    rows = np.sort(tagged) & mask
    ascending = values[rows]
    # Negative values, and those that differ only in the last bits, may be out of order.
    return rows if (ascending[1:] >= ascending[:-1]).all() else values.argsort()


@dataclass(frozen=True, eq=False)
class Order:
    """Values, and their ascending order within each group."""

    values: Floats
    groups: Groups

    @cached_property
    def rows(self) -> Ints:
        if self.groups.count == 1:
            return _argsort(self.values)
        rows = self.groups.rows.copy()
        grouped = self.values[rows]
        for start, end in pairwise(self.groups.bounds.tolist()):
            rows[start:end] = rows[start:end][grouped[start:end].argsort()]
        return rows

    @cached_property
    def ascending(self) -> Floats:
        return self.values[self.rows]

    @cached_property
    def first_higher(self) -> Ints:
        """For one group: each unit's position in `ascending` of the first strictly higher value."""
        ascending, positions = self.ascending, np.empty_like(self.rows)
        if (ascending[1:] > ascending[:-1]).all():  # generated values have no ties
            positions[self.rows] = np.arange(1, len(ascending) + 1)
        else:
            positions[self.rows] = np.searchsorted(ascending, ascending, side="right")
        return positions

    @cached_property
    def pooled(self) -> "Order":
        return self if self.groups.count == 1 else Order(self.values, self.groups.everyone)


@dataclass(frozen=True, eq=False)
class Distribution:
    """Results have one value for each group, and are NaN for a group without weight.

    With `known_sizes`, means are Horvitz-Thompson's; without, they are Hájek's.
    """

    order: Order
    weights: Floats
    known_sizes: Floats | None = None
    parent: "Distribution | None" = None  # the pooled one, if it has been made already
    memo: dict[object, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Floats, weights: Floats, groups: Groups | None = None) -> "Distribution":
        return cls(Order(values, groups or Groups(np.zeros(len(values), np.intp), 1)), weights)

    @property
    def values(self) -> Floats:
        return self.order.values

    @property
    def groups(self) -> Groups:
        return self.order.groups

    @cached_property
    def pooled(self) -> "Distribution":
        """The whole population as one group."""
        if self.groups.count == 1 and self.known_sizes is None:
            return self
        return self.parent or Distribution(self.order.pooled, self.weights)

    def regrouped(self, groups: Groups) -> "Distribution":
        return Distribution(Order(self.values, groups), self.weights, parent=self.pooled)

    @cached_property
    def size(self) -> Floats:
        return self.groups.total(self.weights)

    def total(self, values: Floats) -> Floats:
        return self.groups.total(self.weights * values)

    def mean(self, values: Floats) -> Floats:
        return ratio(
            self.total(values), self.size if self.known_sizes is None else self.known_sizes
        )

    def by_unit(self, by_group: Floats) -> Floats:
        """Spread a value for each group, or a single one, over the units."""
        return by_group if len(by_group) == 1 else by_group[self.groups.codes]

    @cached_property
    def sorted_shares(self) -> Floats:
        """Each unit's share of its group's weight, in ascending order of value."""
        size = np.where(self.size > 0, self.size, 1)
        size = size if len(size) == 1 else np.repeat(size, self.groups.sizes)
        return self.weights[self.order.rows] / size

    @cached_property
    def running_share(self) -> Floats:
        """0, then the running sum of `sorted_shares` through all groups."""
        return np.concatenate([[0], self.sorted_shares.cumsum()])

    def quantile(self, p: float | Floats) -> Floats:
        """The first value whose cumulative weight share strictly exceeds p, as Eurostat has it."""
        bounds, running = self.groups.bounds, self.running_share
        target = running[bounds[:-1]] + p + _TIE * np.sqrt(np.arange(1, len(bounds)))
        position = np.searchsorted(running, target, side="right") - 1
        # For p within rounding of 1, stop at the group's last unit that has weight.
        last = np.searchsorted(running, running[bounds[1:]], side="left") - 1
        return np.where(self.size > 0, self.order.ascending[np.minimum(position, last)], np.nan)
