"""The distribution of a population at one draw of the parameters, and its generated values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hbsae.arrays import Floats
from hbsae.census.generating.binning import binned, pooled_shares, share_of_zeros
from hbsae.census.generating.unit_distribution import Altered, UnitDistribution
from hbsae.census.units import Cells, Units
from hbsae.components.likelihoods.mixture import Mixture
from hbsae.components.likelihoods.pointwise import Shape
from hbsae.components.transforms import Transform
from hbsae.indicators.catalogue import FGT_POWERS, Indicator
from hbsae.seeds import single_normals

_SINGLE_FROM = 50_000  # units in a chunk, from which single precision is worth its while
_POOLED_FROM, _CELLS_A_POOL = 10_000, 50  # cells in a chunk and in a group, from which to pool them


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """The distribution of one kind of effect, for each area or cluster that has one."""

    mean: Floats
    sd: Floats
    shape: Shape = np.asarray
    correlation: Floats | float = 0.0  # of a score's effect with that of income
    nodes: tuple[Floats, Floats] | None = None  # and weights, where it is not normal


@dataclass(frozen=True, eq=False)
class Predictive:
    """The distribution T(y) = x′β + effects + error, at one value of the parameters."""

    single_sooner: ClassVar[int] = 1  # how many times fewer units make single precision worthwhile

    transform: Transform
    beta: Floats  # (stratum, term)
    effects: list[RandomEffect]
    unit_sd: float | Callable[[Cells], Floats]
    error_shape: Shape = np.asarray

    @property
    def effect_count(self) -> int:
        """How many effects are drawn for a whole population."""
        return sum(len(each.sd) for each in self.effects)

    @property
    def binary(self) -> bool:
        """Whether `given` returns `BinaryUnits`."""
        return False

    def regression(self, cells: Cells) -> Floats:
        if len(self.beta) == 1:
            return cells.design @ self.beta[0]
        return np.einsum("cp,cp->c", cells.design, self.beta[cells.stratum])

    def error_sd(self, cells: Cells) -> Floats:
        """Return the errors' sd in each cell, or one value for all cells."""
        sd = self.unit_sd(cells) if callable(self.unit_sd) else np.array(self.unit_sd)
        return sd if cells.single else sd * cells.spread

    def marginal(self, cells: Cells) -> tuple[Floats, Floats]:
        """Return the mean and sd of T(y) in each cell, with normal effects integrated out."""
        mean = self.regression(cells) + cells.total([each.mean for each in self.effects])
        of_effects = cells.total([each.sd**2 for each in self.effects])
        return mean, np.sqrt(self.error_sd(cells) ** 2 + of_effects)

    def given(
        self, cells: Cells, effects: list[Floats], rng: np.random.Generator
    ) -> UnitDistribution:
        """Return the units' distribution given the `effects`.

        A subclass may draw the effects of its own cells.
        """
        location = self.regression(cells) + cells.total(effects)
        return UnitDistribution(self.transform, location, self.error_sd(cells), self.error_shape)


@dataclass(frozen=True, eq=False)
class Draw:
    """The distribution of income and, for joint indicators, the score's with their correlations."""

    predictives: list[Predictive]
    error_correlation: float = 0.0
    diverged: bool = False  # a refit whose coefficients run to infinity, and stand near that limit

    def _correlated(self, normals: Floats, rho: Floats | float) -> Floats:
        if len(self.predictives) == 2:
            normals[1] = rho * normals[0] + np.sqrt(1 - rho**2) * normals[1]
        return normals

    def effects(self, rng: np.random.Generator) -> list[list[Floats]]:
        """Draw the values of each kind of effect, for each variable."""
        kinds = []
        for same in zip(*(each.effects for each in self.predictives), strict=True):
            normals = rng.standard_normal((len(same), len(same[0].sd)))
            pairs = zip(same, self._correlated(normals, same[-1].correlation), strict=True)
            kinds.append([effect.mean + effect.sd * effect.shape(z) for effect, z in pairs])
        return [[kind[v] for kind in kinds] for v in range(len(self.predictives))]

    def values(
        self, units: Units, effects: list[list[Floats]], observed: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Altered]:
        """Generate values (variable, unit). Kept units take theirs from the survey's `observed`."""
        return self._values(units, effects, observed, rng)[:2]

    def population(
        self,
        units: Units,
        effects: list[list[Floats]],
        observed: Floats,
        indicators: Sequence[Indicator],
        rng: np.random.Generator,
    ) -> tuple[Units, Floats, Altered]:
        """Generate values that may each stand for several units of a cell.

        Return the unit that each value belongs to, the values, and how many were altered.
        """
        if self.predictives[0].binary and units.counts is not None and not len(units.keeping):
            return self._counted(units, effects[0], rng)
        units = units.expanded
        values, altered, conditional = self._values(units, effects, observed, rng)
        if units.counts is None:
            return units, values, altered
        assert len(values) == 1
        lines = dict.fromkeys(
            each.line for each in indicators if each.kind in FGT_POWERS and each.line is not None
        )
        only_headcounts = all(each.kind == "headcount" for each in indicators)
        points, changed = binned(conditional, units, list(lines), only_headcounts, rng)
        single = np.delete(np.arange(len(units)), units.several)
        weights = (units.weights / units.counts)[points.row] * points.count
        units = units.repeated(np.r_[single, points.row], np.r_[units.weights[single], weights])
        return units, np.r_[values[0, single], points.value][None], altered + changed

    def _counted(
        self, units: Units, effects: list[Floats], rng: np.random.Generator
    ) -> tuple[Units, Floats, Altered]:
        """Generate a yes-or-no outcome in a census of cells, as one binomial count for each.

        Where the cells are many, each group's share is drawn at once.
        """
        counts = units.counts
        assert counts is not None
        conditional = self.predictives[0].given(units.cells, effects, rng)
        if len(units) >= _POOLED_FROM and len(units) >= _CELLS_A_POOL * len(units.pooled[0]):
            units, zeros = units.pooled[0], 1 - pooled_shares(conditional, units, rng)
        else:
            chance = share_of_zeros(conditional, units.cell)
            zeros = rng.binomial(counts.astype(np.int64), chance) / counts
        weights = np.column_stack([zeros * units.weights, (1 - zeros) * units.weights]).ravel()
        values = np.tile([0.0, 1.0], (1, len(units)))
        return replace(units.doubled, weights=weights), values, Altered()

    def _suits_single_precision(self, units: Units) -> bool:
        """Say whether the units can be generated in single precision.

        They cannot if sampled units keep their values, which must not be rounded across a line.
        """
        first = self.predictives[0]
        return (
            len(self.predictives) == 1
            and first.transform.suits_single_precision
            and (first.error_shape is np.asarray or isinstance(first.error_shape, Mixture))
            and len(units) * first.single_sooner >= _SINGLE_FROM
            and not len(units.keeping)
        )

    def _values(
        self, units: Units, effects: list[list[Floats]], observed: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Altered, UnitDistribution]:
        """Return the values, how many were altered, and the last variable's distribution."""
        altered = Altered()
        normals: Floats
        if self._suits_single_precision(units):
            normals = single_normals(len(units), rng)[None]
        else:
            normals = rng.standard_normal((len(self.predictives), len(units)))
        values = self._correlated(normals, self.error_correlation)
        for v, predictive in enumerate(self.predictives):
            conditional = predictive.given(units.cells, effects[v], rng)
            values[v], changed = conditional.values(units, values[v], rng)
            values[v, units.keeping] = observed[v, units.kept[units.keeping]]
            altered += changed
        return values, altered, conditional


ParameterSource = Callable[[int, np.random.Generator], Draw]


class WorksAhead(ABC):
    """A `ParameterSource` that is quicker if one task asks it for successive draws."""

    @abstractmethod
    def for_one_task(self) -> ParameterSource:
        """Return the same source, with room of its own for what it computes ahead."""
