"""The seam between models and samplers.

A model offers a Target. A Sampler of it can then be run with any settings. The checks and all
that follows see only Chains, whichever sampler ran.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.draws import Dims, Draws
from hbsae.limits import UNROUNDED_BYTES
from hbsae.samplers.burn_in import windows
from hbsae.samplers.settings import DEFAULT_DRAWS, Settings

# Chains start up to this far from the centre in each unconstrained coordinate: a factor of 7 in a
# standard deviation, and about four posterior standard deviations in a coefficient.
DISPERSION = 2.0


@dataclass(frozen=True)
class Graph:
    """A PyMC model, and the point around which chains start where that is not PyMC's own."""

    model: Any
    centre: dict[str, Floats] = field(default_factory=dict)
    foreign: bool = False  # a user's own, which may hold anything

    @property
    def kept(self) -> list[Any]:
        unknown = {*self.model.free_RVs, *self.model.deterministics}
        named = self.model.named_vars.values()
        hidden = {each for each in unknown if hasattr(each.tag, "auxiliary")}
        hidden -= {self.model["theta"]} if self.foreign else set()
        return [each for each in named if each in unknown - hidden]

    @property
    def coords(self) -> dict[str, Any]:
        """Labels that are neither numbers nor texts become texts, which a file can hold."""
        given = {dim: each for dim, each in self.model.coords.items() if each is not None}
        return {dim: [x if isinstance(x, Real) else str(x) for x in given[dim]] for dim in given}

    @property
    def dims(self) -> Dims:
        named = self.model.named_vars_to_dims
        return {
            each.name: tuple(
                dim or f"{each.name}_dim_{axis}"
                for axis, dim in enumerate(named.get(each.name, [None] * each.ndim))
            )
            for each in self.kept
        }


@dataclass(frozen=True, eq=False)
class Chains:
    draws: Draws
    # (chain, draw): divergent transitions since the last kept draw, so thinning hides none.
    divergences: Ints
    dims: Dims = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)  # the labels along those dimensions
    cpu_seconds: float = 0.0
    burn_in: int | None = None  # as run, if the sampler may have shortened it to save time


class MarkovChains(ABC):
    """Chains that the runner advances, each on its own thread.

    It cuts the work into segments by the clock, so no number may depend on where a call of `burn`
    or `draw` ends. It may end a window early, after at least one iteration, and may go on drawing
    with another `thin`.
    """

    # These describe the variables that the Target does not list.
    dims: Dims = {}  # noqa: RUF012
    coords: dict[str, Any] = {}  # noqa: RUF012

    def windows(self, burn_in: int) -> list[int]:
        """Return the lengths of the burn-in's adaptation windows."""
        return windows(burn_in)

    @abstractmethod
    def burn(self, chain: int, iterations: int) -> None:
        """Advance a chain within a window. The chain itself keeps what the tuning needs."""

    @abstractmethod
    def tune(self, last: bool) -> None:
        """Learn from the window that has just ended. No chain is running."""

    @abstractmethod
    def draw(self, chain: int, count: int, thin: int) -> Draws:
        """Advance a chain, and return the variables (count, ...) at every `thin`-th iteration."""


# It starts `settings.chains` chains from the seed. One that cannot be continued runs them too.
Sampler = Callable[[Settings], MarkovChains | Chains]


class Target(ABC):
    """A posterior to sample. `dims` and `coords` describe the variables that need no graph."""

    dims: ClassVar[Dims]
    coords: dict[str, Any]
    make_sampler: Callable[[Any], Sampler] | None = None

    @abstractmethod
    def graph(self) -> Graph:
        """Return the posterior, as NUTS samples it."""

    def fast_sampler(self) -> Sampler | None:
        """Return the sampler that needs no PyMC, if `table.py` has one for exactly this model."""
        return None if self.make_sampler is None else self.make_sampler(self)

    @property
    def target_accept(self) -> float | None:
        """The acceptance rate for NUTS, where the usual one would diverge."""
        return None

    @property
    def default_draws(self) -> int:
        return DEFAULT_DRAWS

    @property
    def default_thin(self) -> int:
        """The least thinning that goes with the `default_draws`."""
        return 1

    @property
    def unchecked(self) -> tuple[str, ...]:
        """Variables that are kept for prediction, and are judged only through others."""
        return ()

    @property
    def incidental(self) -> tuple[str, ...]:
        """Parameters of shape. They are diagnosed, but neither prolong a run nor fail it."""
        return ()

    @property
    def narrows_zeta(self) -> bool:
        """Whether `complete` can do with a large ζ in single precision, as the runner stores it."""
        return True

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Add what the samplers integrate out. The array of ζ may be overwritten."""
        return draws

    @property
    def draw_size(self) -> int:
        """About how many numbers one completed draw holds."""
        rows = len(self.coords["area"]) + len(self.coords["term"])
        return rows * len(self.coords["indicator"])

    @property
    def bytes_per_value(self) -> int:
        """The most that a run holds at once, for each number of each draw."""
        return UNROUNDED_BYTES
