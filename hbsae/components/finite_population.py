"""An area's own value, where a survey has sampled a known share of its finite population.

The model is of μ_i, the mean of the process that made area i. The area's own value θ_i is a mean
over a limited number of clusters and households, so small areas vary more than large ones. Let the
direct estimate have the variance D_i around μ_i, of which the sampling fraction f_i is θ_i's own.
Then

    θ_i | μ_i, y_i  has the mean  f_i y_i + (1 − f_i) μ_i  and the variance  f_i (1 − f_i) D_i.

One variance for all the θ_i would be learnt from the large areas, which alone have precise
estimates, and would be too small for all the others.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from hbsae.arrays import Floats, Ints, Mask, ratio, sums
from hbsae.components.links import Identity, Link, Logit, LogRatio, Shares
from hbsae.survey.smoothing import pooled_correlation
from hbsae.tables.estimates.direct_table import DirectTable

LINKS = Identity, Logit, LogRatio, Shares  # those whose ranges the draws know
_SMALLEST = 0.2  # the share of the sampled areas that stand in for the unsampled ones
_LEAST_CONCENTRATION = 0.5  # of a Beta distribution, for a remainder of hardly more than one unit


def without_correction(direct: DirectTable, removed: Floats) -> DirectTable:
    """Return the table with the errors around μ, which have no finite population correction."""
    kept, by_indicator = 1 - removed, direct.n_effective_by_indicator
    return replace(
        direct,
        covariance=direct.covariance / kept[:, None, None],
        n_effective=direct.n_effective * kept,
        n_effective_by_indicator=None if by_indicator is None else by_indicator * kept[:, None],
    )


@dataclass(frozen=True, eq=False)
class FinitePopulation:
    """The step from μ to θ, on the scale of any transform."""

    dims: ClassVar[dict[str, str]] = {
        "fraction": "area indicator",
        "removed": "area",
        "variance": "area indicator",
        "correlation": "indicator other_indicator",
    }

    fraction: Floats  # f, and 0 where the model lacks the direct estimate
    removed: Floats  # the share of D that the survey's own variances lack, which is f or 0
    variance: Floats  # of θ given μ and y. Under a link for rates, it is over μ (1 − μ).
    correlation: Floats

    @classmethod
    def of(
        cls, direct: DirectTable, used: Mask, fraction: Floats, removed: Floats, link: Link
    ) -> Self:
        """Build it from a `direct` table that is `without_correction`."""
        variance = direct.variance
        if type(link) is not Identity:
            assert direct.n_effective_by_indicator is not None
            of_indices = ratio(variance, direct.values * (direct.whole - direct.values))
            of_proportions = ratio(np.ones(1), direct.n_effective_by_indicator)
            variance = np.where(direct.proportions or False, of_proportions, of_indices)
        variance = np.where(used & ~direct.known, fraction[:, None] * variance, np.nan)
        size, place = direct.n_effective, direct.areas.places[0]
        variance = np.column_stack([_filled(column, size, place) for column in variance.T])
        if type(link) in (LogRatio, Shares):  # whose rates are drawn together
            used = np.broadcast_to(used.all(axis=1, keepdims=True), used.shape)
        own = fraction[:, None] * used
        correlation = pooled_correlation(direct)
        if correlation is None:
            correlation = np.eye(used.shape[1])
        return cls(own, removed, (1 - own) * variance, correlation)

    def only(self, areas: slice) -> Self:
        return replace(
            self,
            fraction=self.fraction[areas],
            removed=self.removed[areas],
            variance=self.variance[areas],
        )

    def mean(self, mu: Floats, y: Floats) -> Floats:
        """Return θ's mean, for μ ([draw,] area, indicator) and the direct estimates."""
        return mu + self.fraction * np.where(self.fraction > 0, y - mu, 0)

    def drawn(self, mu: Floats, y: Floats, link: Link, rng: np.random.Generator) -> Floats:
        """Draw θ (draw, area, indicator). Rates stay in their range, and nested ones in order."""
        if type(link) is Identity:
            normals = rng.standard_normal(mu.shape) @ np.linalg.cholesky(self.correlation).T
            return self.mean(mu, y) + np.sqrt(self.variance) * normals
        # The units outside the sample have their own rates, around μ.
        size = ratio((1 - self.fraction) ** 2, self.variance)
        concentration = np.maximum(np.nan_to_num(size, nan=1e12) - 1, _LEAST_CONCENTRATION)
        rates = mu / link.whole
        if type(link) is Logit:
            rest = rng.beta(concentration * rates, concentration * (1 - rates))
        else:
            classes = np.diff(rates, prepend=0) if link.ordered else rates
            classes = np.concatenate([classes, 1 - classes.sum(axis=-1, keepdims=True)], axis=-1)
            amounts = rng.standard_gamma(concentration.mean(axis=1)[:, None] * classes.clip(0))
            rest = (amounts / amounts.sum(axis=-1, keepdims=True))[..., :-1]
            rest = rest.cumsum(axis=-1) if link.ordered else rest
        return self.mean(rest * link.whole, y)


def _filled(variance: Floats, size: Floats, place: Ints) -> Floats:
    """Give a row without a variance its place's in other periods, or else that of small areas.

    Places without any data are seldom large.
    """
    known = np.isfinite(variance)
    if not known.any():
        return np.zeros(len(variance))
    of_place = ratio(sums(place, np.where(known, variance, 0)), sums(place, known))[place]
    smallest = known & (size <= np.quantile(size[known], _SMALLEST))
    return np.select(
        [known, np.isfinite(of_place)], [variance, of_place], np.median(variance[smallest])
    )
