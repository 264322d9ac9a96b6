"""One outcome of a survey as arrays, with the design that it was measured under."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Ints, Mask, ratio, sums
from hbsae.indicators.catalogue import Indicator, People
from hbsae.indicators.distribution import Distribution, Groups, Order
from hbsae.survey.design import Design
from hbsae.survey.factor import FactorFit
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import combine, first_rows


@dataclass(frozen=True, eq=False)
class Sample:
    """One outcome's values, weights and design.

    A row that is left out, or is outside the subpopulation, has weight 0.
    """

    areas: Areas
    groups: Groups
    design: Design
    income: Floats  # or any other outcome
    score: Floats | None
    weights: Floats
    national_weights: Floats  # with the rows outside the subpopulation, for lines and ranks
    known_sizes: Floats | None
    replicates: Callable[[int, int], tuple[Floats, bool]]  # from the seed and a number
    replicate_count: int
    replicate_scale: float | None
    supplied: bool  # whether the replicates are the survey's own
    notes: list[str]
    options: dict[str, Any]
    unit: str  # of `income`
    factor: FactorFit | None  # if `income` holds its scores
    columns: Mapping[str, Floats] = field(default_factory=dict)  # lines and denominators
    inclusion: Floats | None = None  # each row's chance of it, where only the weights give that
    left_out: int = 0  # rows of the subpopulation that lack a weight or the outcome

    @cached_property
    def kept(self) -> Mask:
        return self.weights > 0

    @cached_property
    def _nation(self) -> Mask | None:
        """The rows that set relative lines, if they are more than the kept ones."""
        rows = self.national_weights > 0
        return rows if (rows != self.kept).any() else None

    @cached_property
    def _orders(self) -> list[Order]:
        return [Order(v, self.groups) for v in (self.income, self.score) if v is not None]

    def people(self, weights: Floats | None = None) -> People:
        """Return the weighted outcome under a replicate's `weights`, or else the sample's own."""
        weights = self.national_weights if weights is None else weights
        own = weights * self.kept

        def distribution(order: Order) -> Distribution:
            nation = self._nation
            wider = None if nation is None else Distribution(order.pooled, weights * nation)
            return Distribution(order, own, self.known_sizes, wider=wider)

        income, *score = map(distribution, self._orders)
        return People(income, score[0] if score else None, self.columns)

    def populations(self, weights: Floats) -> Floats:
        return (
            self.groups.total(weights * self.kept) if self.known_sizes is None else self.known_sizes
        )

    def units(self, indicators: Mapping[str, Indicator]) -> dict[str, str]:
        own = ("mean", "quantile", "ratio")
        return {
            name: self.unit if each.kind in own else each.unit for name, each in indicators.items()
        }

    def _totals(self, unit: Ints, weights: Floats) -> tuple[Groups, Floats]:
        """Return the area and the weight of each `unit`, split where it spans several areas."""
        unit_in_area = combine(self.groups.codes, unit)
        groups = Groups(self.groups.codes[first_rows(unit_in_area)], self.groups.count)
        return groups, sums(unit_in_area, weights)

    @cached_property
    def _homes(self) -> tuple[Groups, Floats]:
        return self._totals(self.design.household, self.weights)

    @cached_property
    def households(self) -> Floats:
        """The number of sampled households in each area."""
        homes, weight = self._homes
        return homes.total((weight > 0) * 1.0)

    @property
    def kish(self) -> Floats:
        """Kish's effective size of each area, (Σw)² ÷ Σw² over households."""
        return _kish(*self._homes)

    @cached_property
    def _varying(self) -> tuple[Groups, Floats]:
        random = self.design.random | self.supplied
        return self._totals(self.design.varying_unit, self.weights * random)

    @cached_property
    def resampled(self) -> Floats:
        """The number of units in each area whose weights vary between replicates."""
        units, weight = self._varying
        return units.total((weight > 0) * 1.0)

    @property
    def effective_resampled(self) -> Floats:
        return _kish(*self._varying)

    @cached_property
    def enumerated(self) -> Mask:
        """Whether all of each area's records were taken with certainty."""
        by_chance = self.kept & (self.design.overall_fraction < 1)
        return (self.households > 0) & (self.groups.total(by_chance * 1.0) == 0)


def _kish(units: Groups, weight: Floats) -> Floats:
    return np.nan_to_num(ratio(units.total(weight) ** 2, units.total(weight**2)))
