"""What a unit-level model's misfit does to each published indicator."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from hbsae.arrays import Floats, Mask
from hbsae.checks.records import misfits as causes
from hbsae.checks.records.gaps import Gaps
from hbsae.checks.records.misfits import Misfit
from hbsae.checks.regressions import basis_of, left_by
from hbsae.checks.wording import bias_in_words
from hbsae.components.data.area_sums import area_means
from hbsae.components.data.records import UnitData
from hbsae.doubts import (
    CLEAR,
    LARGE_BIAS,
    LARGE_FACTOR,
    LARGE_SHIFT,
    SUGGESTIVE,
    Doubt,
    coverage,
    covering,
)

_FIFTHS = ("lowest", "second lowest", "middle", "second highest", "highest")
_OF_FIFTHS = 0.5  # more standard errors, since the largest of five is large by chance
_LEAST_AREAS = 5  # to calibrate on, or in each fifth
_RARE, _UNLIKELY = 0.01, 0.25  # p-values of calibration: on its own, and with a cause

_OF_BIAS = causes.WEIGHTS, causes.SIZE, causes.SHAPE, causes.COVARIATE_SPREAD, causes.CURVATURE
_OF_SCATTER = causes.AREA_SPREAD, causes.COVARIATE_SPREAD, causes.CURVATURE, causes.SHAPE
_NO_CAUSE = (
    "No single cause stands out. Try other covariates or another transform, or an area-level "
    "model of this indicator's direct estimates."
)


class _Harm(NamedTuple):
    coverage: float
    check: str
    text: str
    causes: list[Misfit]


@dataclass(frozen=True, eq=False)
class _Comparison:
    """One indicator's direct estimates beside their replicates, over the sampled areas."""

    name: str
    found: Gaps
    added: float  # the common error that the published estimates have gained
    sd: Floats  # of the published estimates
    signed: bool
    misfits: Sequence[Misfit]

    def causes(self, checks: Sequence[str]) -> list[Misfit]:
        return [each for each in self.misfits if each.check in checks]

    def harms(self, fifth: Floats, tests: float) -> list[_Harm]:
        """Return the worst bias, and any poor calibration that does more harm."""
        bias = [*self.bias(np.ones(len(fifth), bool))] or self.bias_by_fifths(fifth)
        harms = sorted(bias, key=lambda harm: harm.coverage)[:1]
        # Calibration has any bias in it, and adds to that only if it is worse.
        least = harms[0].coverage if harms else 1.0
        return harms + [harm for harm in self.calibration(tests) if harm.coverage < least]

    def _mean_gap(self, weights: Floats, misfit: bool, more: float) -> tuple[float, bool]:
        """Return the weighted sum of the gaps, and whether it differs significantly from zero.

        It must do so by `more` standard errors than the usual margin.
        """
        mean = self.found.mean(weights)
        gap = mean.value + self.added * weights.sum()
        suggestive = misfit and abs(gap) > (SUGGESTIVE + more) * mean.least_se
        return float(gap), bool(suggestive or abs(gap) > (CLEAR + more) * mean.se)

    def bias(self, areas: Mask, where: str = "", trend: bool = False) -> Iterator[_Harm]:
        """Yield any harm from the design-weighted mean gap of the `areas`.

        They are all areas, or a fifth that a `trend` may point to.
        """
        share = self.found.people * areas / self.found.people[areas].sum()
        found = self.causes(_OF_BIAS)
        bias, significant = self._mean_gap(share, bool(found), _OF_FIFTHS if where else 0.0)
        level = float(self.found.values[0] @ share)
        sd = float(np.median(self.sd[areas]))
        relative = None if self.signed or level <= 0 else bias / level
        large = abs(bias) > LARGE_SHIFT * sd or (not where and abs(relative or 0) > LARGE_BIAS)
        if (significant or trend) and large:
            words = bias_in_words(self.name, where, bias, relative, sd)
            yield _Harm(coverage(abs(bias) / sd) if sd > 0 else 1.0, "bias", words, found)

    def bias_by_fifths(self, fifth: Floats) -> Iterator[_Harm]:
        people = self.found.people
        slope = people * (fifth - np.average(fifth, weights=people))
        trend = self._mean_gap(slope, bool(self.causes(_OF_BIAS)), 0)[1]
        for j, which in enumerate(_FIFTHS):
            if _LEAST_AREAS <= (areas := fifth == j).sum() < len(areas):
                where = f" in the {which} fifth of areas by the regression"
                yield from self.bias(areas, where, trend and j in (fifth.min(), fifth.max()))

    def calibration(self, tests: float) -> Iterator[_Harm]:
        """Yield any harm shown by where each direct estimate falls among its replicates.

        The p-value is corrected for so many `tests`.
        """
        observed, replicates = self.found.values[0], self.found.values[1:]
        noise, gaps = self.found.noise, self.found.gaps[0] + self.added
        varies = (noise > 0) & (self.sd > 0)
        if varies.sum() < _LEAST_AREAS:
            return
        tied = replicates == observed  # as rates of zero are, whatever was added
        below = ((replicates + self.added < observed) & ~tied).sum(axis=0) + tied.sum(axis=0) / 2
        scores = ndtri((below + 0.5) / (np.isfinite(replicates).sum(axis=0) + 1))[varies]
        found = self.causes(_OF_SCATTER)
        variance = self.sd[varies] ** 2
        noise = noise[varies] / variance
        factor = _factor(gaps[varies] ** 2 / variance, noise)
        by_ranks = _factor(noise * scores**2, noise)
        p = chdtrc(len(scores), scores @ scores) * tests
        if p < (_UNLIKELY if found else _RARE) and factor > LARGE_FACTOR:
            # An outlying record inflates only the direct estimate's error, and ranks resist it.
            factor = max(min(factor, by_ranks), LARGE_FACTOR)
            words = (
                f"The areas' direct estimates of '{self.name}' differ from the model's by more "
                f"than sampling explains. Its sds should be about {factor:.1f} times as large, and "
                f"{covering(factor=factor)}."
            )
            yield _Harm(coverage(factor=factor), "calibration", words, found)


def _factor(squares: Floats, noise: Floats) -> float:
    """Return the true error over the published sd.

    The squared gaps and their sampling variances are in units of the published variances. What the
    gaps have beyond that `noise` is the estimates' error.
    """
    excess = np.average(squares - noise, weights=(1 + noise) ** -2)
    return float(np.sqrt(max(1 + excess, 0)))


def indicator_doubts(
    data: UnitData,
    gaps: Mapping[str, Gaps | None],
    added: Floats,
    sd: Floats,
    misfits: Sequence[Misfit],
) -> list[Doubt]:
    """Return at most one doubt for each indicator.

    The estimates have the sds `sd` (area, indicator), and have had a common error `added`.
    """
    fifth = _fifths(data)
    # Indicators of one variable err together, so three are counted as one test.
    tests = max(len(gaps) / 3, 1)
    doubts = []
    told: set[Misfit] = set()
    for k, (name, own) in enumerate(gaps.items()):
        if own is None:
            continue
        kept = own.kept
        signed = data.sample.unit == "signed" or bool((own.values[0] < 0).any())
        each = _Comparison(name, own, float(added[k]), sd[kept, k], signed, misfits)
        harms = each.harms(fifth[kept], tests)
        if harms:
            found = dict.fromkeys(cause for harm in harms for cause in harm.causes)
            reasons = [cause.mend if cause in told else str(cause) for cause in found]
            text = " ".join([*(harm.text for harm in harms), *(reasons or [_NO_CAUSE])])
            levelled = replace(each, added=-own.mean(own.shares).value)
            of_level = harms[0].check == "bias" and not levelled.harms(fifth[kept], tests)
            doubts.append(Doubt(text, harms[0].check, [name], of_level=of_level))
            told.update(found)
    return doubts


def _fifths(data: UnitData) -> Floats:
    """Return each area's fifth by its covariates. Estimates would sort by their errors too."""
    basis = basis_of(data.layout.design)
    y = data.responses[0].transformed
    fitted = area_means(y - left_by(basis, y), data.layout.groups)
    rounded = np.round((fitted - y.mean()) / y.std(), 9)  # so that equal values stay together
    rank = np.searchsorted(np.sort(rounded), rounded)
    return (rank * len(_FIFTHS) // len(rounded)).astype(float)
