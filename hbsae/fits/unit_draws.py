"""Giving a unit-level prediction the error that all its areas have in common."""

from collections.abc import Sequence

import numpy as np

from hbsae.arrays import Floats, outer, ratio
from hbsae.census.generating.predictors import Predicted, Reported
from hbsae.checks.records.gaps import Gaps
from hbsae.results.benchmarking import with_odds_shifted
from hbsae.results.common_error import CommonError, Gap
from hbsae.results.meaning import Outline


def measured_error(gaps: Sequence[Gaps | None], sd: Floats) -> CommonError:
    """Return the common error. `sd` (sampled area, indicator) is that of the estimates."""
    value, variance, typical_sd = np.full((3, len(gaps)), np.nan)
    chance = np.zeros((len(gaps), max(len(each.values) if each else 1 for each in gaps) - 1))
    for k, each in enumerate(gaps):
        if each is not None:
            mean = each.mean(each.shares)
            value[k], variance[k], chance[k] = -mean.value, mean.least_se**2, mean.chance
            typical_sd[k] = np.median(sd[each.kept, k])
    correlation = ratio(chance @ chance.T, outer(np.linalg.norm(chance, axis=1)))
    return CommonError.of(Gap(value, variance, correlation), typical_sd)


def with_error(
    predicted: Predicted, error: CommonError, outline: Outline, rng: np.random.Generator
) -> dict[str, Reported]:
    """Move the draws of the areas, which come first, and of all other groupings alike.

    The error is the model's, so it spares the share of an area whose values were observed.
    """
    reported = predicted.reported
    first, areas = next(iter(reported.items()))
    whole, people = areas.direct.whole, areas.direct.people
    assert areas.draws is not None
    assert people is not None
    positive = ~areas.direct.signed & ~(areas.estimate < 0).any(axis=0)

    def moved(grouping: str, values: Floats, shifts: Floats) -> Floats:
        """Shift the log odds of rates, the logs of positive amounts, and others as they are."""
        if grouping in predicted.observed:
            shifts = shifts * (1 - predicted.observed[grouping][:, None])
        columns = []
        for k, (own, shift) in enumerate(zip(values.T, shifts.T, strict=True)):
            if not np.isnan(whole[k]):
                columns.append(with_odds_shifted(own, shift, whole[k]))
            else:
                columns.append(own * np.exp(shift) if positive[k] else own + shift)
        result = np.transpose(columns)
        for family in outline.nested:
            result[..., family] = np.sort(result[..., family], axis=-1)
        return result

    def average(shift: Floats) -> Floats:
        assert areas.draws is not None
        some = moved(first, areas.draws[:: max(len(areas.draws) // 20, 1)], shift[None, None])
        return np.nansum(people[:, None] * some, axis=(0, 1)) / (len(some) * people.sum())

    shifts = error.shifts(len(areas.draws), average, rng)

    def with_shifts(name: str, each: Reported) -> Reported:
        assert each.draws is not None
        draws = np.where(each.sd == 0, each.draws, moved(name, each.draws, shifts))
        return Reported.of_draws(each.direct, draws)

    return {name: with_shifts(name, each) for name, each in reported.items()}
