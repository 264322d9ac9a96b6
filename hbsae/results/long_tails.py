"""Estimates of amounts whose mean or sd a few extreme draws would decide.

On the log scale, an area of which the data say little can have a posterior with no finite moments.
Its quantiles are still well defined, so they stand in for the moments.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from hbsae.arrays import Floats, Mask
from hbsae.doubts import Doubt
from hbsae.errors import counted, listing
from hbsae.results.blockwise import by_areas
from hbsae.tables.estimates.direct_table import DirectTable

_ONE_IN = 100  # draws count as the extreme ones
_OF_VARIANCE, _OF_MEAN = 0.5, 0.25  # the shares of these that the extreme draws may make up


@dataclass(frozen=True, eq=False)
class LongTails:
    """What stands in for each mean and sd (area, indicator). It is NaN where they can stay."""

    median: Floats
    sd: Floats  # that the 95% interval implies

    @classmethod
    def of(cls, direct: DirectTable, draws: Floats) -> Self:
        found = np.full((*draws.shape[1:], 2), np.nan)
        if len(draws) >= _ONE_IN:
            for k in np.flatnonzero(np.isnan(direct.whole)):
                found[:, k] = by_areas(_stand_ins, draws[..., k])
        return cls(found[..., 0], found[..., 1])

    @property
    def without_mean(self) -> Mask:
        return ~np.isnan(self.median)

    def estimates(self, means: Floats) -> Floats:
        return np.where(self.without_mean, self.median, means)

    def sds(self, sds: Floats) -> Floats:
        return np.where(np.isnan(self.sd), sds, self.sd)

    def warnings(self, direct: DirectTable) -> list[str]:
        labels, names = direct.areas.labels, np.array(direct.indicators)
        notes: list[str] = []
        if (found := self.without_mean).any():
            areas, which = labels[found.any(axis=1)], names[found.any(axis=0)]
            text = (
                f"In {counted(areas)} a few very large draws would decide the mean, so the "
                f"estimate of {listing(which)} is the median, and its sd is the one that the "
                "interval implies. The data say too little of these areas: report only the "
                "interval, or give the priors a smaller `scale`."
            )
            notes.append(Doubt(text, "long tail", which, areas))
        if (found := ~np.isnan(self.sd) & ~self.without_mean).any():
            notes.append(
                f"In {counted(labels[found.any(axis=1)])} a few extreme draws would decide the sd "
                f"of {listing(names[found.any(axis=0)])}, so it is the one that the 95% interval "
                "implies."
            )
        return notes


def _stand_ins(draws: Floats) -> Floats:
    """Return the median and the implied sd (area, 2) of (draw, area), where they are needed."""
    extreme, mean = len(draws) // _ONE_IN, draws.mean(axis=0)

    def largest(values: Floats) -> Floats:
        return np.partition(values, -extreme, axis=0)[-extreme:].sum(axis=0)

    squares = (draws - mean) ** 2
    long = largest(squares) > _OF_VARIANCE * squares.sum(axis=0)
    found = np.full((draws.shape[1], 2), np.nan)
    if long.any():
        draws, mean = draws[:, long], mean[long]
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        decided = (lower >= 0) & (largest(draws) > _OF_MEAN * draws.sum(axis=0)) | (mean > upper)
        sd = (upper - lower) / (2 * ndtri(0.975))
        varies = sd > 0  # or else the value is nearly known, and its sd harms nothing
        found[long, 0] = np.where(varies & decided, median, np.nan)
        found[long, 1] = np.where(varies, sd, np.nan)
    return found
