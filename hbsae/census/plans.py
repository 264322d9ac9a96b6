"""What a fitted unit-level model hands to the census predictors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.census.frames import Frame
from hbsae.census.generation import Draw, ParameterSource
from hbsae.tables.areas import Areas


@dataclass(frozen=True, eq=False)
class Plan:
    """The EB methods also give the fitted `model` to bootstrap from, and how to `refit` it."""

    source: ParameterSource
    model: Draw | None = None
    refit: Callable[[Floats], tuple[Draw, Floats]] | None = None
    correlations: tuple[float, float] = (0.0, 0.0)  # of income and score: effects, then errors


class Fitted(Protocol):
    @property
    def by_cluster(self) -> bool:
        """Whether its effects belong to the population's clusters rather than to its areas."""

    @property
    def strata(self) -> Areas | None: ...

    def plan(self, frame: Frame, variables: int) -> Plan:
        """For income alone, or with `variables` = 2 for income and score."""


def on_effects(place: Ints, count: int, sampled: Floats | float, others: Floats | float) -> Floats:
    """Values for all `count` effects, from those of the survey's areas at `place`."""
    values = np.full((count, *np.shape(others)), others, dtype=float)
    values[place] = sampled
    return values
