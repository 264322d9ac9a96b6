"""The error that all of a model's areas have in common.

A model's small bias b does not average out over areas, while their sds do. The survey measures it:
the weighted mean of the direct estimates less what the model expects of them is g ~ N(b, v). With
the prior b ~ N(0, τ²), each draw of the areas' values gains a draw of

    b ~ N(w g, w v),    w = τ² ÷ (τ² + v).

τ is half a typical area's sd, the most that leaves an area's own interval about right. The nation
thus has nearly the survey's own figure and interval, unless the survey says too little of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from hbsae.arrays import Floats, ratio, well_conditioned
from hbsae.doubts import LARGE_SHIFT

_STEP = 1e-4  # of a shift, for its slope


class Gap(NamedTuple):
    """The survey's measure g of a model's bias, by indicator. It is NaN where there is none."""

    value: Floats
    variance: Floats
    correlation: Floats  # of its errors


@dataclass(frozen=True, eq=False)
class CommonError:
    """The posterior of what the model's values lack, by indicator and in their own units."""

    mean: Floats
    sd: Floats
    correlation: Floats

    @classmethod
    def of(cls, gap: Gap, typical_sd: Floats) -> Self:
        prior = (LARGE_SHIFT * typical_sd) ** 2
        weight = ratio(prior, prior + gap.variance)
        mean, variance = np.nan_to_num([weight * gap.value, weight * gap.variance])
        correlation = np.where(np.eye(len(mean)), 1, np.nan_to_num(gap.correlation))
        return cls(mean, np.sqrt(variance), well_conditioned(correlation))

    def shifts(
        self, count: int, average: Callable[[Floats], Floats], rng: np.random.Generator
    ) -> Floats:
        """Draw the error as shifts (draw, 1, indicator), on a scale that keeps values in range.

        `average` gives the estimates' weighted mean over areas, after one such shift.
        """
        normals = rng.standard_normal((count, len(self.mean)))
        normals -= normals.mean(axis=0)  # so that the estimates gain no Monte Carlo error
        errors = self.mean + self.sd * (normals @ np.linalg.cholesky(self.correlation).T)
        steps = _STEP * np.eye(len(self.mean))
        slopes = np.nan_to_num([average(step) - average(-step) for step in steps]) / (2 * _STEP)
        # Indicators may differ in their units by more than the digits of a float.
        scale = np.abs(slopes).max(axis=0)
        scale[scale == 0] = 1
        return ((errors / scale) @ np.linalg.pinv(slopes / scale))[:, None]

    def record(self, indicators: tuple[str, ...]) -> dict[str, Any]:
        pairs = zip(indicators, self.mean.tolist(), self.sd.tolist(), strict=False)
        return {name: {"estimate": mean, "sd": sd} for name, mean, sd in pairs}


def common_error_lines(record: dict[str, Any]) -> list[str]:
    return [
        f"Common error of {name}: {each['estimate']:+.3g} (sd {each['sd']:.2g}) is added on average"
        for name, each in record.items()
    ]
