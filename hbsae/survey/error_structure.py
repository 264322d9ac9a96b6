"""What the design says of each direct estimate's error, beyond its own noisy variance."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from hbsae.arrays import Floats, Ints, Mask, ratio
from hbsae.indicators.catalogue import Indicator
from hbsae.results.replicates import Replicated
from hbsae.seeds import stream
from hbsae.survey.clustering import Clustering
from hbsae.survey.overlap import shared_errors
from hbsae.survey.sample import Sample
from hbsae.survey.small_sample_bias import BIASED_KINDS, sampling_moments
from hbsae.tables.estimates.design_effect import shrunk_design_effects

_ENOUGH_UNITS = 5  # with fewer, the bootstrap understates the variance of an area's mean
_PRIOR_FREEDOM = 20  # of the belief that weights and clusters explain the variances, within 30%
_LEAST_EXPECTED = 0.2  # of the true value: a statistic that expects less says nothing of it


@dataclass(frozen=True, eq=False)
class ErrorStructure:
    """The design's account of the estimates' errors.

    Each array is (area, indicator). An estimate's variance is about unit_variance ÷ size.
    """

    size: Floats  # the effective sample size n*, and 0 without a sample
    unit_variance: Floats  # by the area's own sample; NaN where unknown
    freedom: Floats  # the degrees of freedom of that
    correction: Floats  # the factor that removes a small sample's bias; NaN if none can
    block: Ints  # areas of one block share some of their errors
    shared: Floats  # the shared error's share of the variance
    fraction: Floats  # of the area that is sampled
    removed: Floats  # the share of the variance that a finite population correction took away

    dims: ClassVar[dict[str, str]] = dict.fromkeys(
        (
            "size",
            "unit_variance",
            "freedom",
            "correction",
            "block",
            "shared",
            "fraction",
            "removed",
        ),
        "area indicator",
    )

    @classmethod
    def joined(cls, structures: list[Self]) -> Self:
        """Join the structures of single indicators, whose arrays are over areas."""
        names = [each.name for each in fields(cls)]
        return cls(**{n: np.column_stack([getattr(s, n) for s in structures]) for n in names})

    def _mapped(self, change: Any) -> Self:
        return type(self)(*(change(getattr(self, each.name)) for each in fields(self)))

    def only(self, k: list[int]) -> Self:
        return self._mapped(lambda array: array[:, k])

    def extended_to(self, count: int) -> Self:
        """Return the structure with unsampled areas at the end, whose values are all 0."""
        return self._mapped(lambda array: np.pad(array, [(0, count - len(array)), (0, 0)]))

    def common_size(self, indicators: Mask) -> Floats:
        """Return the harmonic mean of the sizes that each area has for these `indicators`."""
        size = self.size[:, indicators]
        inverse = np.nansum(ratio(np.ones(1), size), axis=1)
        return np.nan_to_num(ratio((size > 0).sum(axis=1) * 1.0, inverse))


def structure_of(
    sample: Sample, indicator: Indicator, replicated: Replicated, seed: int
) -> ErrorStructure:
    """Return the error structure of one indicator, whose `replicated` estimates cover the areas."""
    linearised = indicator.linearised(sample.people())
    outcome = sample.income if linearised is None else linearised
    clustering = Clustering.of(sample, outcome)
    values = outcome[clustering.rows]
    estimate = replicated.estimate[:, 0]
    variance = replicated.covariance()[:, 0, 0]
    correction: Floats = np.ones(len(estimate))
    unit_variance: Floats
    own_freedom = clustering.freedom
    if indicator.kind in BIASED_KINDS:
        rng = stream(seed, "small-sample bias")
        expected, relative, rho = sampling_moments(indicator, values, clustering, rng)
        finite = clustering.finite_correction(rho)
        expected = 1 + (expected - 1) * finite
        relative = relative * finite
        correction = ratio(np.ones(1), np.where(expected > _LEAST_EXPECTED, expected, 0))
        unit_variance = (estimate * correction) ** 2 / (1 + relative)
        own_freedom = np.nan_to_num(ratio(np.ones(1), 2 * relative))  # 2 ÷ the square's CV²
        variance = variance * correction**2
    else:
        rho = clustering.correlation(clustering.relative_to_level(values))
        relative = clustering.relative_variance(rho)
        unit_variance = np.full(len(estimate), np.nan)
        if linearised is not None:
            unit_variance = clustering.unit_variance(values, rho)

    freedom = np.maximum(sample.effective_resampled - 1, 0)
    if sample.unit == "fraction" or indicator.kind == "headcount":  # few cases tell little
        freedom = np.fmin(freedom, ratio(unit_variance, relative))
    freedom = np.where(sample.effective_resampled >= _ENOUGH_UNITS, freedom, 0)
    freedom = freedom / (1 + freedom / sample.replicate_count)
    effect = _remaining_effect(variance, unit_variance * relative, freedom)
    if indicator.kind in BIASED_KINDS:
        # Their replicates mislead in small samples, so count only where they may hide clusters.
        effect = np.maximum(effect, 1) if sample.supplied else np.ones(len(effect))
    size = ratio(np.ones(1), relative * effect)
    # In a fully enumerated area, only a national line or raking leaves any error.
    left = ratio(unit_variance, variance)
    size = np.where(sample.enumerated, np.where(left > 0, left, clustering.kish), size)
    size = np.where(np.isnan(estimate * correction), 0, np.nan_to_num(size))
    candidates = sample.areas if sample.supplied else None
    block, shared = shared_errors(clustering, size * ~sample.enumerated, replicated, candidates)
    removed = np.where(sample.enumerated, 0, np.nan_to_num(1 - clustering.finite_correction(rho)))
    fraction = removed
    if sample.inclusion is not None:
        fraction = clustering.means(sample.inclusion[clustering.rows])
    return ErrorStructure(
        size, unit_variance, own_freedom, correction, block, shared, fraction, removed
    )


def _remaining_effect(variance: Floats, explained: Floats, freedom: Floats) -> Floats:
    """Return the replicates' variance over what weights and clusters explain, shrunk over areas.

    It holds the effects of strata, raking and estimated lines, and of clusters that only the
    survey's own replicate weights know.
    """
    usable = (freedom > 0) & (explained > 0) & (variance > 0)
    own = np.where(usable, ratio(variance, explained), 1)
    freedom = np.where(usable, freedom, 0)
    pooled = (freedom @ own + _PRIOR_FREEDOM) / (freedom.sum() + _PRIOR_FREEDOM)
    return shrunk_design_effects(own, float(pooled), freedom)
