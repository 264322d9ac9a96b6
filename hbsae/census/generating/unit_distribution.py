"""The distribution of a unit's value, once the parameters and all effects have been drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import SupportsInt

import numpy as np

from hbsae.arrays import Floats, Ints, Mask
from hbsae.census.units import Units
from hbsae.components.likelihoods.pointwise import Pointwise, Shape
from hbsae.components.transforms import Transform
from hbsae.seeds import single_normals


@dataclass(frozen=True)
class Altered:
    """How many generated values were not the model's own, and why."""

    without_inverse: int = 0
    capped: int = 0
    negative: int = 0

    def __add__(self, other: "Altered") -> "Altered":
        return Altered(
            without_inverse=self.without_inverse + other.without_inverse,
            capped=self.capped + other.capped,
            negative=self.negative + other.negative,
        )


@dataclass(frozen=True, eq=False)
class UnitDistribution:
    """T(y) = location + scale × error + cluster_sd × a normal, independently for each unit.

    A two-part model's y is that where `nonzero` gives 1, and otherwise 0.
    """

    transform: Transform
    location: Floats  # by cell
    scale: Floats  # by cell, or one for all
    shape: Shape = np.asarray
    cluster_sd: float = 0.0  # where the clusters are unknown, and each unit draws its own effect
    nonzero: "BinaryUnits | None" = None
    ceiling: float = np.inf  # of y
    non_negative: bool = False

    def values(
        self, units: Units, normals: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Altered]:
        """Return a value for each unit that rises with its normal. `normals` may be overwritten."""
        scale = self.scale.astype(normals.dtype)
        t = self.shape(normals)
        t *= units.by_unit(scale) if scale.ndim else scale
        t += units.by_unit(self.location.astype(normals.dtype))
        if self.cluster_sd:
            t += rng.normal(0, self.cluster_sd, len(t))
        # In single precision a heavy tail can overflow, and the ceiling then takes its place.
        with np.errstate(over="ignore" if self.ceiling < np.inf else None):
            y, without_inverse = self.transform.inverse(t)
        if self.nonzero is not None:
            y[~self.nonzero.ones(units, rng)] = 0
        return self._limited(y, without_inverse, np.count_nonzero)

    def of_several(self, t: Floats, counts: Ints) -> tuple[Floats, Altered]:
        """Return y from values of T(y) that `counts` units each have, none zeroed by `nonzero`."""
        y, without_inverse = self.transform.inverse(t)
        if without_inverse:
            without_inverse = int(counts[self.transform.power * t <= -1].sum())
        return self._limited(y, without_inverse, lambda which: counts[which].sum())

    def thresholds(self, lines: Sequence[Floats | float]) -> list[Floats]:
        """Return the values of T(y) at which y crosses each line, unless it does only at a kink."""
        if self.transform.name == "threshold":
            return []
        return [self.transform.threshold(np.asarray(line, float)) for line in lines]

    def kinks(self) -> list[Floats | float]:
        """Return the values of T(y) at which y is not smooth."""
        transform = self.transform
        if transform.name == "threshold":
            return [0.0]
        limits = []
        if self.ceiling < np.inf:
            limits.append(self.ceiling)
        if self.non_negative:
            limits.append(0.0)
        ends = [-1 / transform.power] if transform.name == "box-cox" and transform.power else []
        return [*self.thresholds(limits), *ends]

    def _limited(
        self, y: Floats, without_inverse: int, count: Callable[[Mask], SupportsInt]
    ) -> tuple[Floats, Altered]:
        capped = negative = 0
        if self.ceiling < np.inf:
            capped = int(count(y > self.ceiling))
            y = np.minimum(y, self.ceiling) if capped else y
        if self.non_negative:
            negative = int(count(y < 0))
            y = np.maximum(y, 0) if negative else y
        return y, Altered(without_inverse, capped, negative)


class BinaryUnits(UnitDistribution):
    """The errors are logistic and y is 0 or 1, so its chance is known without drawing them."""

    def chance(self) -> Floats:
        """Return each cell's chance of a 1 in single precision, where `cluster_sd` is zero."""
        odds_against = np.negative(self.location, dtype=np.float32)
        with np.errstate(over="ignore"):
            np.exp(odds_against, out=odds_against)
        return 1 / (1 + odds_against)

    def ones(self, units: Units, rng: np.random.Generator) -> Mask:
        """Draw whether each unit's value is 1."""
        eta = units.by_unit(self.location.astype(np.float32))
        if self.cluster_sd:
            eta += self.cluster_sd * single_normals(len(eta), rng)
        with np.errstate(over="ignore"):
            return rng.random(len(eta), np.float32) < 1 / (1 + np.exp(-eta))

    def values(
        self, units: Units, normals: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Altered]:
        return self.ones(units, rng).astype(float), Altered()


@dataclass(frozen=True, eq=False, kw_only=True)
class ReplicatedUnits(UnitDistribution):
    """Each unit's value is a replicate from any `likelihood`, whose predictor is the location."""

    likelihood: Pointwise

    def values(
        self, units: Units, normals: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Altered]:
        eta = units.by_unit(self.location) + self.cluster_sd * normals
        theta = self.likelihood.link(np.ones(1)).values(eta[None, :, None])
        y, without_inverse = self.transform.inverse(self.likelihood.replicate(theta, rng).ravel())
        return y, Altered(without_inverse)
