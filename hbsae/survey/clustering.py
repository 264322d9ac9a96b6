"""How weights and clusters set the variance of an area's mean (Gabler, Häder and Lahiri 1999).

Let values have the variance σ², of which the share ρ lies between clusters. With s_j an element's
share of its area's weight, and S_c a cluster's, the area's mean has the variance σ² ÷ n*, where

    1 ÷ n* = (1 − ρ) Σ_j (1 − f_j) s_j² + ρ Σ_c (1 − f_c) S_c²

for sampling fractions f. Without those, it is Kish's effect times 1 + (b − 1) ρ at the area's own
cluster take b. Only ρ is pooled over areas.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hbsae.arrays import Floats, Ints, ratio, sums
from hbsae.indicators.distribution import Groups
from hbsae.survey.sample import Sample
from hbsae.tables.ids.categories import combine, first_rows


@dataclass(frozen=True, eq=False)
class Clustering:
    """The elements of a sample, grouped by area and by cluster.

    Elements are households, or records where a household's members differ in the outcome. A
    subcluster is what one cluster has in one area.
    """

    rows: Ints  # a row of the sample for each element
    areas: Groups  # of the elements
    share: Floats
    fraction: Floats
    subcluster: Ints  # of each element
    subcluster_areas: Groups
    subcluster_unit: Ints
    subcluster_fraction: Floats

    @classmethod
    def of(cls, sample: Sample, values: Floats) -> Self:
        design = sample.design
        kept = np.flatnonzero(sample.kept)
        area, values = sample.groups.codes[kept], values[kept]
        element = combine(area, design.household[kept])
        if (values != values[first_rows(element)][element]).any():
            element = combine(element, np.arange(len(kept)))
        rows = kept[first_rows(element)]
        weight = sums(element, sample.weights[kept])
        areas = Groups(sample.groups.codes[rows], sample.groups.count)
        subcluster = combine(areas.codes, design.unit[rows])
        heads = rows[first_rows(subcluster)]
        return cls(
            rows=rows,
            areas=areas,
            share=weight / areas.total(weight)[areas.codes],
            fraction=design.overall_fraction[rows],
            subcluster=subcluster,
            subcluster_areas=Groups(sample.groups.codes[heads], areas.count),
            subcluster_unit=design.unit[heads],
            subcluster_fraction=design.first_fraction[heads],
        )

    @cached_property
    def subcluster_share(self) -> Floats:
        return sums(self.subcluster, self.share)

    @cached_property
    def _squares(self) -> tuple[Floats, Floats]:
        """Σ s² and Σ S² by area."""
        return self.areas.total(self.share**2), self.subcluster_areas.total(
            self.subcluster_share**2
        )

    @cached_property
    def kish(self) -> Floats:
        """Kish's effective sample size of each area, and 0 without a sample."""
        return np.nan_to_num(ratio(np.ones(1), self._squares[0]))

    @cached_property
    def freedom(self) -> Floats:
        """Satterthwaite's degrees of freedom of each area's mean square, for independent values."""
        squares, cubes = self._squares[0], self.areas.total(self.share**3)
        freedom = np.nan_to_num(ratio((1 - squares) ** 2, squares - 2 * cubes + squares**2))
        return np.where(self.areas.sizes > 1, np.clip(freedom, 1, self.areas.sizes - 1), 0)

    def means(self, values: Floats) -> Floats:
        return self.areas.total(self.share * values)

    def relative_to_level(self, values: Floats) -> Floats:
        """Divide positive amounts by their area's mean, so that rich areas do not decide ρ."""
        return values / self.means(values)[self.areas.codes] if (values > 0).all() else values

    def _scatter(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each area's weighted mean square around its mean, and that between clusters."""
        gap = values - self.means(values)[self.areas.codes]
        between = sums(self.subcluster, self.share * gap) ** 2 / self.subcluster_share
        return self.areas.total(self.share * gap**2), self.subcluster_areas.total(between)

    def correlation(self, values: Floats) -> float:
        """Return ρ of the elements' `values`, by the analysis of variance within areas."""
        total, between = self._scatter(values)
        elements, clusters = self._squares
        # The expected mean square within clusters is σ²(1 − ρ)(1 − spent).
        spent = self.subcluster_areas.total(
            sums(self.subcluster, self.share**2) / self.subcluster_share
        )
        within_freedom, between_freedom = self.kish @ (1 - spent), self.kish @ (1 - clusters)
        if min(within_freedom, between_freedom) < 1e-6 or not total.any():
            return 0.0
        within = float(self.kish @ (total - between) / within_freedom)
        shared = max(
            float(self.kish @ (between - within * (spent - elements)) / between_freedom), 0
        )
        return shared / (shared + within)

    def relative_variance(self, rho: float, *, finite: bool = True) -> Floats:
        """Return 1 ÷ n* by area. Unless `finite`, the sampling fractions are ignored."""
        fraction = self.fraction if finite else 0
        first_fraction = self.subcluster_fraction if finite else 0
        elements = self.areas.total((1 - fraction) * self.share**2)
        clusters = self.subcluster_areas.total((1 - first_fraction) * self.subcluster_share**2)
        return (1 - rho) * elements + rho * clusters

    def finite_correction(self, rho: float) -> Floats:
        """Return the factor by which the sampling fractions reduce each area's variance."""
        return ratio(self.relative_variance(rho), self.relative_variance(rho, finite=False))

    def unit_variance(self, values: Floats, rho: float) -> Floats:
        """Return σ² by each area's own sample, without bias; NaN where it can show no spread."""
        freedom = 1 - self.relative_variance(rho, finite=False)
        informed = (self.areas.sizes > 1) & (freedom > 1e-6)
        return ratio(self._scatter(values)[0], np.where(informed, freedom, 0))
