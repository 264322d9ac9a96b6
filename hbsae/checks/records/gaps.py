"""How far a unit-level model's expectations lie from the survey's direct estimates."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.checks.records.replicates import ReplicatedSurveys
from hbsae.checks.regressions import basis_of, left_by
from hbsae.doubts import CLEAR

_MOST_UNDEFINED = 0.2  # of an area's replicates


class MeanGap(NamedTuple):
    """A weighted sum of the areas' gaps."""

    value: float
    se: float  # in the surveys that the model generates
    least_se: float  # of what is truly left to chance, since the fit has matched some moments
    chance: Floats  # that, in each generated survey


@dataclass(frozen=True, eq=False)
class Gaps:
    """One indicator's direct estimates beside their replicates, in the areas that are `kept`."""

    kept: Mask  # of the sampled areas
    values: Floats  # (survey, area), the real survey first
    moments: Floats
    people: Floats

    @classmethod
    def of(cls, surveys: ReplicatedSurveys, k: int, published: Mask) -> Self | None:
        """Return those of indicator `k`, unless no `published` area has any."""
        values = surveys.values[..., k]
        defined = np.isfinite(values)
        kept = defined[0] & (1 - defined.mean(axis=0) < _MOST_UNDEFINED) & published
        if not kept.any():
            return None
        values = np.where(defined, values, np.nan)[:, kept]
        return cls(kept, values, surveys.moments, surveys.people[kept])

    @cached_property
    def gaps(self) -> Floats:
        """The model's expectation less the direct estimate (survey, area), or 0 without one."""
        return np.nan_to_num(np.nanmean(self.values[1:], axis=0) - self.values)

    @cached_property
    def noise(self) -> Floats:
        """The variance of each area's gap, by the model."""
        return self.gaps[1:].var(axis=0)

    @property
    def shares(self) -> Floats:
        return self.people / self.people.sum()

    def mean(self, weights: Floats) -> MeanGap:
        """Return the weighted sum of the gaps, with its standard errors.

        A wild record shows no bias of the model, so an outlying area adds its own squared gap.
        """
        sums = self.gaps @ weights
        matched = basis_of(np.column_stack([np.ones(len(sums) - 1), self.moments[1:]]))
        chance = left_by(matched, sums[1:])
        beyond = weights**2 * np.maximum(self.gaps[0] ** 2 - CLEAR**2 * self.noise, 0)
        se, least_se = (np.sqrt(each.var() + beyond.max()) for each in (sums[1:], chance))
        return MeanGap(float(sums[0]), float(se), float(least_se), chance)
