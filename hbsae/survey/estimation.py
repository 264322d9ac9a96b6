"""Computing indicators on a sample and on each of its replicates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Ints, Mask, ratio, sums
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.indicators.catalogue import Indicator, People, evaluate
from hbsae.indicators.distribution import Distribution, Groups, Order
from hbsae.limits import check_stored
from hbsae.parallel import Workers, batches, run_tasks
from hbsae.results.base import Origin
from hbsae.survey.design import Design
from hbsae.survey.direct import DirectEstimates, Replicated
from hbsae.survey.factor import FactorFit
from hbsae.tables.areas import Areas
from hbsae.tables.categories import combine, first_rows

_THREADS_FROM = 30_000  # rows; with fewer, the interpreter does most of the work


@dataclass(frozen=True, eq=False)
class Sample:
    """A survey's rows as arrays. A row that is left out has weight 0."""

    areas: Areas
    groups: Groups
    design: Design
    income: Floats
    score: Floats | None
    weights: Floats
    known_sizes: Floats | None
    replicates: Callable[[int, int], tuple[Floats, bool]]  # from the seed and a number
    replicate_count: int
    replicate_scale: float | None
    random: Mask  # rows that vary between replicates
    notes: list[str]
    options: dict[str, Any]
    unit: str  # of `income`
    factor: FactorFit | None  # if `income` holds its scores

    @cached_property
    def kept(self) -> Mask:
        return self.weights > 0

    @cached_property
    def _orders(self) -> list[Order]:
        return [Order(v, self.groups) for v in (self.income, self.score) if v is not None]

    def people(self, weights: Floats) -> People:
        weights = weights * self.kept
        return People(*(Distribution(order, weights, self.known_sizes) for order in self._orders))

    def populations(self, weights: Floats) -> Floats:
        return (
            self.groups.total(weights * self.kept) if self.known_sizes is None else self.known_sizes
        )

    def units(self, indicators: Mapping[str, Indicator]) -> dict[str, str]:
        own = ("mean", "quantile")
        return {
            name: self.unit if each.kind in own else each.unit for name, each in indicators.items()
        }

    def _totals(self, unit: Ints, weights: Floats) -> tuple[Groups, Floats]:
        """The area and the weight of each unit's part in an area."""
        part = combine(self.groups.codes, unit)
        groups = Groups(self.groups.codes[first_rows(part)], self.groups.count)
        return groups, sums(part, weights)

    def sizes(self) -> tuple[Floats, Floats, Floats]:
        """By area: households, Kish's (Σw)² / Σw² over households, and resampled units."""
        homes, weight = self._totals(self.design.household, self.weights)
        units, varying = self._totals(self.design.unit, self.weights * self.random)
        kish = np.nan_to_num(ratio(homes.total(weight) ** 2, homes.total(weight**2)))
        return homes.total((weight > 0) * 1.0), kish, units.total((varying > 0) * 1.0)


def estimate_directly(
    sample: Sample, indicators: Mapping[str, Indicator], seed: int, workers: Workers, progress: bool
) -> DirectEstimates:
    """Each replicate re-estimates its own medians, lines and ranks. The last row is the nation."""
    if sample.factor and (
        odd := [n for n, i in indicators.items() if i.kind not in ("mean", "quantile", "function")]
    ):
        raise SpecError(
            f"A factor score has no zero and no unit, so {listing(odd)} means nothing for it."
        )
    relative = [name for name, each in indicators.items() if each.median_share is not None]
    if relative and not sample.people(sample.weights).income.pooled.quantile(0.5)[0] > 0:
        raise DataError(
            f"The national median is not positive, so it sets no line for {listing(relative)}. "
            "Check `welfare`, or give an absolute line."
        )
    notes, alphas = list(sample.notes), _alphas(sample, indicators)
    estimate = _values(sample, indicators, sample.weights)
    check_stored(sample.replicate_count, estimate.size, "Lower `replicates`.")
    replicates, missed = np.empty((sample.replicate_count, *estimate.shape)), 0
    work, tasks = partial(_replicates, sample, indicators, seed), batches(len(replicates))
    threads = len(sample.weights) >= _THREADS_FROM
    answers = run_tasks(work, tasks, workers, "Bootstrap", progress, threads=threads)
    people = [sample.populations(sample.weights)]
    for (values, sizes, uncalibrated), task in zip(answers, tasks, strict=True):
        people += sizes
        replicates[task.start : task.stop], missed = values, missed + uncalibrated
    if missed:
        notes.append(
            f"Raking could not meet the margins exactly in {missed} of {len(replicates)} "
            "replicates, which keep their nearest weights. Merge small categories."
        )
    households, kish, units = sample.sizes()
    estimate[:-1][households == 0] = np.nan
    usable = np.append(units > 1, units.any())[:, None] & ~np.isnan(estimate)
    replicated = Replicated(estimate, np.where(usable, replicates, np.nan), sample.replicate_scale)
    notes += _warnings(sample, indicators, replicated, units)
    options = {
        "indicators": {name: each.options for name, each in indicators.items()},
        "survey": sample.options,
        "seed": seed,
        **({"factor": sample.factor.summary()} if sample.factor else {}),
    }
    title = f"Direct estimates in {len(sample.areas):,} areas, with {len(replicates):,} replicates"
    return DirectEstimates(
        Origin.now(title, options, notes),
        sample.areas,
        sample.units(indicators),
        replicated,
        households,
        kish,
        np.array(people),
        alphas,
    )


def _values(sample: Sample, indicators: Mapping[str, Indicator], weights: Floats) -> Floats:
    people = sample.people(weights)
    return np.vstack([evaluate(indicators, people), evaluate(indicators, people.pooled)])


def _replicates(
    sample: Sample, indicators: Mapping[str, Indicator], seed: int, numbers: range
) -> tuple[list[Floats], list[Floats], int]:
    """Their values, the areas' populations, and how many missed the margins."""
    values, people, missed = [], [], 0
    for number in numbers:
        weights, calibrated = sample.replicates(seed, number)
        values.append(_values(sample, indicators, weights))
        people.append(sample.populations(weights))
        missed += not calibrated
    return values, people, missed


def _alphas(sample: Sample, indicators: Mapping[str, Indicator]) -> dict[str, dict[str, float]]:
    people = sample.people(sample.weights)
    alphas = {n: each.alphas(people) for n, each in indicators.items() if each.alpha is not None}
    for name, solved in alphas.items():
        if np.isnan(list(solved.values())).any():
            raise DataError(
                f"No alpha makes the national mean of '{name}' equal the headcount. Check the "
                "poverty line, or fix alpha at a number such as 2."
            )
    return alphas


def _warnings(
    sample: Sample, indicators: Mapping[str, Indicator], replicated: Replicated, units: Floats
) -> list[str]:
    labels, notes = sample.areas.labels, []
    sampled = sample.groups.total(sample.weights) > 0
    if len(replicated.replicates) and (lone := sampled & (units < 2)).any():
        notes.append(
            f"There is no usable variance in {counted(labels[lone], most=50)}, where the sample "
            "is one record or one cluster. Their sd and interval are blank."
        )
    variance = np.diagonal(replicated.covariance(), axis1=1, axis2=2)
    for k, name in enumerate(indicators):
        if (undefined := sampled & np.isnan(replicated.estimate[:-1, k])).any():
            notes.append(f"'{name}' is undefined in {counted(labels[undefined], most=50)}.")
        if (constant := variance[:-1, k] == 0).any():
            notes.append(
                f"'{name}' is the same in every replicate in {counted(labels[constant], most=50)}. "
                "That sd of zero comes from a small sample, and does not mean certainty."
            )
        if (
            indicators[name].kind == "headcount"
            and (over := replicated.estimate[:-1, k] > 1 + 1e-9).any()
        ):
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
