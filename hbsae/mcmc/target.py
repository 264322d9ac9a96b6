"""The seam between models and engines.

A model offers a Target. An engine is a function from a Target to a Sampler, which can then be run
with any settings. Checks, reruns and all that follows see only Chains, whichever engine ran.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints
from hbsae.mcmc.settings import Settings

# Chains start up to this far from the centre in each unconstrained coordinate: a factor of 7 in a
# standard deviation, and about four posterior standard deviations in a coefficient.
DISPERSION = 2.0

Draws = dict[str, Floats]  # each (chain, draw, ...)


@dataclass(frozen=True)
class Graph:
    """A PyMC model, the point around which chains start, and the variables to keep."""

    model: Any
    centre: dict[str, Floats]
    keep: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Chains:
    draws: Draws
    # (chain, draw): divergent transitions since the last kept draw, so thinning hides none.
    divergences: Ints
    cpu_seconds: float = 0.0


Sampler = Callable[[Settings], Chains]


class Target(Protocol):
    @property
    def draw_size(self) -> int:
        """About how many numbers one completed draw holds."""

    def graph(self) -> Graph:
        """The posterior, as NUTS samples it."""

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Add what the graph integrates out."""

    def monitored(self, draws: Draws) -> tuple[pd.DataFrame, list[Floats]]:
        """What to check: labels with a boolean column `primary`, and their draws in pieces
        (chain, draw, label).

        Primary quantities are those that get published, and must reach the higher ESS.
        """


@runtime_checkable
class Conjugate(Protocol):
    """A target that the gibbs engine can sample as well."""

    def gibbs(self) -> Sampler:
        """A sampler of the variables that its graph keeps, which imports no PyMC."""
