"""The distribution of a unit's value, once the parameters and all effects have been drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, ndtr

from hbsae.arrays import Floats
from hbsae.census.units import Units
from hbsae.components.transforms import Transform

Shape = Callable[[Floats], Floats]  # from standard normal values to standardised errors

POSITIVE = Transform("threshold")


def logistic(normal: Floats) -> Floats:
    """The shape of the errors under which y is 1 with chance expit(location)."""
    return logit(ndtr(normal))


@dataclass(frozen=True)
class Altered:
    """How many generated values were not the model's own, and why."""

    without_inverse: int = 0
    capped: int = 0
    negative: int = 0

    def __add__(self, other: "Altered") -> "Altered":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Altered(*(ours + theirs for ours, theirs in pairs))


@dataclass(frozen=True, eq=False)
class Conditional:
    """T(y) = location + scale × error + cluster_sd × a normal, independently for each unit.

    A two-part model's y is that where `nonzero` gives 1, and otherwise 0.
    """

    transform: Transform
    location: Floats  # by cell
    scale: Floats  # by cell, or one for all
    shape: Shape = np.asarray
    cluster_sd: float = 0.0  # where the clusters are unknown, and each unit draws its own effect
    nonzero: "Conditional | None" = None
    ceiling: float = np.inf  # of y
    non_negative: bool = False

    def values(
        self, units: Units, normals: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Altered]:
        """One for each unit, rising with its standard normal value. Those may be overwritten."""
        scale, t = self.scale.astype(normals.dtype), self.shape(normals)
        t *= units.by_unit(scale) if scale.ndim else scale
        t += units.by_unit(self.location.astype(normals.dtype))
        if self.cluster_sd:
            t += rng.normal(0, self.cluster_sd, len(t))
        y, without_inverse = self.transform.inverse(t)
        if self.nonzero is not None:
            y *= self.nonzero.values(units, rng.standard_normal(len(y)), rng)[0]
        capped = negative = 0
        if self.ceiling < np.inf:
            capped, y = int((y > self.ceiling).sum()), np.minimum(y, self.ceiling)
        if self.non_negative:
            negative, y = int((y < 0).sum()), np.maximum(y, 0)
        return y, Altered(without_inverse, capped, negative)
