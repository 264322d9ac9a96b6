"""Computing indicators on a sample and on each of its replicates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from hbsae.arrays import Floats, diagonal
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.indicators.catalogue import Indicator
from hbsae.limits import check_stored
from hbsae.parallel import Workers, batches, run_tasks
from hbsae.results.base import Origin
from hbsae.results.replicates import Replicated
from hbsae.survey.direct import Counts, DirectEstimates
from hbsae.survey.error_structure import ErrorStructure, structure_of
from hbsae.survey.sample import Sample

_THREADS_FROM = 30_000  # rows; with fewer, the interpreter does most of the work


@dataclass(frozen=True, eq=False)
class _Estimands:
    """Indicators, each with the sample of its own outcome. All samples have one design."""

    indicators: list[Indicator]
    samples: list[Sample]

    @cached_property
    def distinct(self) -> list[Sample]:
        return list(dict.fromkeys(self.samples))

    @cached_property
    def union(self) -> Sample:
        """The sample of the rows that count for any indicator."""
        first, *others = self.distinct
        weights = reduce(np.maximum, (each.weights for each in self.distinct))
        return replace(first, weights=weights) if others else first

    @cached_property
    def own_bases(self) -> bool:
        """Whether some indicator is not a mean over all the rows of the `union`."""
        fewer = any((each.kept != self.union.kept).any() for each in self.distinct)
        return fewer or any(each.per for each in self.indicators)

    def values(self, weights: Floats) -> Floats:
        """Return the estimates (area, indicator), with the nation as the last area."""
        areas = {sample: sample.people(weights) for sample in self.distinct}
        nation = {sample: people.pooled for sample, people in areas.items()}
        pairs = zip(self.indicators, self.samples, strict=True)
        return np.column_stack([np.append(f(areas[own]), f(nation[own])) for f, own in pairs])

    def bases(self, weights: Floats) -> Floats:
        """Return each area's people, then any `own_bases` that the indicators divide by.

        The shape is (area, 1 + indicator).
        """
        columns = [self.union.populations(weights)]
        for each, sample in zip(self.indicators, self.samples, strict=True):
            if each.per:
                denominators = weights * sample.kept * sample.columns[each.per]
                columns.append(sample.groups.total(denominators))
            elif self.own_bases:
                columns.append(sample.populations(weights))
        return np.column_stack(columns)

    def numerators(self, weights: Floats) -> Floats:
        """Return the numerators (area, ratio), which a ratio hides where its denominator is 0."""
        ratios = [s for each, s in zip(self.indicators, self.samples, strict=True) if each.per]
        totals = [each.groups.total(weights * each.kept * each.income) for each in ratios]
        return np.reshape(totals, (len(ratios), len(self.union.areas))).T

    def sums(self, weights: Floats) -> Floats:
        """Return the `bases`, followed by the `numerators`."""
        return np.hstack([self.bases(weights), self.numerators(weights)])

    def replicates(self, seed: int, numbers: range) -> tuple[list[Floats], list[Floats], int]:
        """Return some replicates' values and sums, and how many of them missed the margins."""
        values, sums, missed = [], [], 0
        for number in numbers:
            weights, calibrated = self.union.replicates(seed, number)
            values.append(self.values(weights))
            sums.append(self.sums(weights))
            missed += not calibrated
        return values, sums, missed


def estimate_directly(
    samples: Sample | Mapping[str, Sample],
    indicators: Mapping[str, Indicator],
    seed: int,
    workers: Workers,
    progress: bool,
    *,
    for_models: bool = False,
) -> DirectEstimates:
    """Return direct estimates from one sample, or from one sample for each indicator.

    Each replicate re-estimates its own medians, lines and ranks. `for_models` adds what area-level
    models need to know of the design.
    """
    own = {name: samples if isinstance(samples, Sample) else samples[name] for name in indicators}
    estimands = _Estimands(list(indicators.values()), list(own.values()))
    sample = estimands.union
    alphas: dict[str, dict[str, float]] = {}
    by_sample = {
        each: {name: indicators[name] for name in own if own[name] is each}
        for each in estimands.distinct
    }
    for each, its_indicators in by_sample.items():
        _check(each, its_indicators)
        alphas |= _alphas(each, its_indicators)
    notes = [note for each in by_sample for note in each.notes]
    replicated, sums = _bootstrap(estimands, seed, workers, progress, notes)
    variance = dict(zip(own, diagonal(replicated.covariance())[:-1].T, strict=True))
    estimate = dict(zip(own, replicated.estimate[:-1].T, strict=True))
    for each, its_indicators in by_sample.items():
        notes += _warnings(each, its_indicators, estimate, variance)
    structure = None
    if for_models and sample.replicate_count:
        structures = [
            structure_of(own[name], each, replicated.part(slice(-1), [k]), seed)
            for k, (name, each) in enumerate(indicators.items())
        ]
        structure = ErrorStructure.joined(structures)
    factor = next((each.factor for each in by_sample if each.factor), None)
    options: dict[str, Any] = {
        "indicators": {name: each.options for name, each in indicators.items()},
        "survey": sample.options,
        "seed": seed,
    }
    if sample.supplied or sample.design.clustered:  # replicate weights may hide clusters
        options["clustered"] = True
    if factor:
        options["factor"] = factor.summary()
    if left_out := max(each.left_out for each in by_sample):
        options["left_out"] = left_out
    people, bases, numerators = np.split(sums, [1, 1 + len(own)], axis=-1)
    counts = Counts(
        households=sample.households,
        kish=sample.kish,
        people=people[..., 0],
        households_by_indicator=np.column_stack([each.households for each in own.values()]),
        exact=np.column_stack([own[name].enumerated & (variance[name] == 0) for name in own]),
        bases=bases if bases.size else None,
        numerators=numerators if numerators.size else None,
    )
    count = len(sample.areas)
    title = f"Direct estimates in {count:,} areas, with {sample.replicate_count:,} replicates"
    units = {name: own[name].units(indicators)[name] for name in own}
    origin = Origin.now(title, options, list(dict.fromkeys(notes)))
    return DirectEstimates(origin, sample.areas, units, replicated, counts, alphas, structure)


def _bootstrap(
    estimands: _Estimands, seed: int, workers: Workers, progress: bool, notes: list[str]
) -> tuple[Replicated, Floats]:
    """Return the estimates with their replicates, and the sums by the sample and each replicate."""
    sample = estimands.union
    weights = reduce(np.maximum, (each.national_weights for each in estimands.distinct))
    estimate = estimands.values(weights)
    sums = [estimands.sums(weights)]
    check_stored(sample.replicate_count, estimate.size, "Lower `replicates`.")
    replicates = np.empty((sample.replicate_count, *estimate.shape))
    missed = 0
    work = partial(estimands.replicates, seed)
    tasks = batches(len(replicates))
    threads = len(weights) >= _THREADS_FROM
    answers = run_tasks(work, tasks, workers, "Bootstrap", progress, threads=threads)
    for (values, sizes, uncalibrated), task in zip(answers, tasks, strict=True):
        sums += sizes
        replicates[task.start : task.stop] = values
        missed += uncalibrated
    if missed:
        notes.append(
            f"Raking could not meet the margins exactly in {missed} of {len(replicates)} "
            "replicates, which keep their nearest weights. Merge small categories."
        )
    usable = np.empty(estimate.shape, bool)
    for k, each in enumerate(estimands.samples):
        estimate[:-1, k][each.households == 0] = np.nan
        has_variance = (each.resampled > 1) | each.enumerated
        usable[:, k] = np.append(has_variance, each.resampled.any() or has_variance.any())
    replicates = np.where(usable & ~np.isnan(estimate), replicates, np.nan)
    return Replicated(estimate, replicates, sample.replicate_scale), np.array(sums)


def _check(sample: Sample, indicators: Mapping[str, Indicator]) -> None:
    if sample.factor and (
        odd := [n for n, i in indicators.items() if i.kind not in ("mean", "quantile", "function")]
    ):
        raise SpecError(
            f"A factor score has no zero and no unit, so {listing(odd)} means nothing for it."
        )
    relative = [name for name, each in indicators.items() if each.median_share is not None]
    if relative and not sample.people().income.nation.quantile(0.5)[0] > 0:
        raise DataError(
            f"The national median is not positive, so it sets no line for {listing(relative)}. "
            "Check `welfare`, or give an absolute line."
        )


def _alphas(sample: Sample, indicators: Mapping[str, Indicator]) -> dict[str, dict[str, float]]:
    people = sample.people()
    alphas = {n: each.alphas(people) for n, each in indicators.items() if each.alpha is not None}
    for name, solved in alphas.items():
        if np.isnan(list(solved.values())).any():
            raise DataError(
                f"No alpha makes the national mean of '{name}' equal the headcount. Check the "
                "poverty line, or fix alpha at a number such as 2."
            )
    return alphas


def _warnings(
    sample: Sample,
    indicators: Mapping[str, Indicator],
    estimate: Mapping[str, Floats],
    variance: Mapping[str, Floats],
) -> list[str]:
    labels = sample.areas.labels
    sampled = sample.households > 0
    notes = []
    by_chance = sampled & ~sample.enumerated
    if sample.replicate_count and (lone := by_chance & (sample.resampled < 2)).any():
        notes.append(
            f"There is no usable variance in {counted(labels[lone], most=50)}, where the sample "
            "is one record or one cluster. Their sd and interval are blank."
        )
    for name, each in indicators.items():
        undefined = np.isnan(estimate[name])
        if each.per and undefined.any():
            notes.append(
                f"'{name}' is blank in {counted(labels[undefined], most=50)}, where its "
                f"denominator '{each.per}' adds up to zero."
            )
        elif (undefined := undefined & sampled).any():
            notes.append(f"'{name}' is undefined in {counted(labels[undefined], most=50)}.")
        if (constant := by_chance & (variance[name] == 0)).any():
            notes.append(
                f"'{name}' is the same in every replicate in {counted(labels[constant], most=50)}. "
                "That sd of zero comes from a small sample, and does not mean certainty."
            )
        if each.kind in ("headcount", "proportion") and (over := estimate[name] > 1 + 1e-9).any():
            notes.append(
                f"'{name}' exceeds 1 in {counted(labels[over])}, where the weights add up to more "
                "than the domain's size. Hájek's estimates, without domain_sizes, cannot."
            )
    stepwise = [
        n for n, i in indicators.items() if i.kind in ("quantile", "median-gap", "poverty-line")
    ]
    if stepwise and (sample.replicate_scale or 0) >= 0.5:
        notes.append(
            f"The jackknife is unreliable for quantiles, so distrust the sd of {listing(stepwise)}."
        )
    shares = ("gini", "quintile-share", "poverty-gap", "poverty-severity")
    affected = [n for n, i in indicators.items() if i.kind in shares or (i.alpha and i.uses_income)]
    if affected and (negative := int((sample.income[sample.kept] < 0).sum())):
        notes.append(
            f"{negative:,} income(s) are negative, which can take {', '.join(affected)} out of the "
            "usual range. Eurostat's remedy is bottom_code = 0.15."
        )
    return notes
