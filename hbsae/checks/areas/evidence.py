"""What the checks of an area-level fit look at, for one indicator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbsae.arrays import Floats, Mask
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.options import (
    from_keywords,
)
from hbsae.doubts import Doubt
from hbsae.results.layout import Estimates
from hbsae.tables.estimates.direct_table import DirectTable

_STEP = 1e-6  # on the scale of a transform, for its slope
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class RecordedOptions:
    """The options of a fit that decide which advice a check gives."""

    smooth: bool = False
    transform: str = "none"
    effects: str = "normal"
    from_survey: bool = False
    clustered: bool = False
    bayesian: bool = False

    @classmethod
    def of(cls, record: dict[str, Any]) -> "RecordedOptions":
        clustered = record.get("direct", {}).get("clustered", False)
        return from_keywords(
            cls,
            record,
            from_survey="direct" in record,
            clustered=clustered,
            bayesian="sampler" in record,
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """One indicator's data and estimates, for the checks of an area-level fit.

    Arrays are over all areas. `table` has the direct estimates, less any bias allowed for.
    """

    k: int
    table: DirectTable
    model: Estimates
    hierarchy: Hierarchy
    record: dict[str, Any]  # the fit's `origin.options`

    @cached_property
    def options(self) -> RecordedOptions:
        return RecordedOptions.of(self.record)

    @property
    def name(self) -> str:
        return self.table.indicators[self.k]

    @property
    def labels(self) -> NDArray[Any]:
        return self.table.areas.labels

    @property
    def direct(self) -> Floats:
        return self.table.values[:, self.k]

    @property
    def estimate(self) -> Floats:
        return self.model.estimate[:, self.k]

    @property
    def sd(self) -> Floats:
        return self.model.sd[:, self.k]

    @cached_property
    def used(self) -> Mask:
        """The areas whose direct estimate enters the model, with an error."""
        return self.hierarchy.sampling.used[:, self.k] & ~self.table.known[:, self.k]

    @property
    def is_rate(self) -> bool:
        return not np.isnan(self.table.whole[self.k])

    @property
    def raw_variances(self) -> bool:
        """Whether the model takes each area's own estimated variance as known."""
        pooled = self.options.smooth or self.options.transform == "arcsine"
        return self.hierarchy.sampling.name == "normal" and not pooled

    @property
    def could_take_logs(self) -> bool:
        plain = self.hierarchy.gaussian and self.hierarchy.transform is None
        return plain and not self.is_rate and not (self.table.values <= 0).any()

    @property
    def under_hb(self) -> str:
        """The words to follow advice that only hierarchical Bayes can take."""
        return "" if self.options.bayesian else " (with method = 'hb')"

    def assumed_variance(self, values: Floats) -> Floats:
        """Return the sampling variance that the model gives to an area with these `values`."""
        hierarchy, transform = self.hierarchy, self.hierarchy.transform
        whole, values = self.table.whole[: hierarchy.count], values[:, : hierarchy.count]
        at_ends = ((values == 0) | (values == whole)) & (hierarchy.sampling.name == "beta")
        theta = np.where(hierarchy.sampling.used & ~at_ends, values, np.nan)
        if transform is None:
            variance = hierarchy.design_variance(theta)
        else:
            zeta = transform.forward(theta)
            slope = (transform.back(zeta + _STEP) - transform.back(zeta - _STEP)) / (2 * _STEP)
            variance = hierarchy.design_variance(zeta) * slope**2
        return np.where(self.used, variance[:, self.k], np.nan)

    @property
    def affected(self) -> list[str]:
        """This indicator, and the last of a full set of shares, which shares its faults."""
        return [self.name, *self.table.indicators[self.hierarchy.count :]]

    def doubt(
        self, check: str, text: str, areas: Mask | None = None, *, of_level: bool = False
    ) -> Doubt:
        labels = None if areas is None else self.labels[areas]
        return Doubt(text, check, self.affected, labels, of_level)


@dataclass(frozen=True, eq=False)
class Residuals:
    """An area-level fit's residuals, for the areas that are `used`.

    Let effects have the variance A, and direct estimates the weight γ. A residual's normal `score`
    is then √γ times its distance in units of √A, and an estimate's sd is about √(A (1 − γ)). The
    checks work in those units, so they need not know the link or the sampling model.
    """

    score: Floats
    weight: Floats
    synthetic: Floats
    synthetic_of_all: Floats  # the areas, used or not

    @classmethod
    def of(cls, used: Mask, score: Floats, weight: Floats, synthetic: Floats) -> "Residuals":
        weight = np.clip(weight[used], _LEAST_WEIGHT, 1 - _LEAST_WEIGHT)
        return cls(score[used], weight, synthetic[used], synthetic)

    def __len__(self) -> int:
        return len(self.score)
