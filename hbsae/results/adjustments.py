"""Aggregating and benchmarking a result, draw by draw."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from hbsae.arrays import Floats, Ints, Mask, blocks, ratio, sums
from hbsae.doubts import CLEAR, LARGE_BIAS, LARGE_SHIFT, Doubt, Labels, for_larger_areas
from hbsae.errors import DataError, SpecError, counted, listing, warn
from hbsae.results import benchmarking
from hbsae.results.base import Origin
from hbsae.results.benchmark_request import NOT_A_MEAN, Benchmark, adjustable, check_targets
from hbsae.results.blockwise import empty_draws, of_indicators
from hbsae.results.grouping import Grouping
from hbsae.results.layout import Estimates
from hbsae.results.meaning import Outline
from hbsae.results.replicates import filled
from hbsae.results.same_survey import Treatment, as_targets, own_figures, treatment
from hbsae.seeds import stream
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.targets import Targets
from hbsae.tables.ids.panel import absent_rows

_OF_BIAS = "bias", "raw variances"  # the checks whose figures a benchmark outdates
_BEFORE = "Before benchmarking: "
_ROUNDING = 0.02  # by which published shares may miss a sum of one


class HasDraws(Protocol):
    direct: DirectTable
    origin: Origin
    method: str
    draws: Floats
    in_sample: Mask

    @property
    def outline(self) -> Outline: ...

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def summarised(self, level: float) -> Estimates: ...


class Adjusted(NamedTuple):
    """What aggregating or benchmarking makes of a result."""

    origin: Origin
    direct: DirectTable
    estimate: Floats
    draws: Floats
    in_sample: Mask


def _origin(
    source: HasDraws,
    step: str,
    title: str,
    own: dict[str, Any],
    earlier: list[str],
    notes: list[str],
) -> Origin:
    warn(*notes)
    options = source.origin.options | {"derived": step, step: own}
    origin = Origin.now(f"{source.origin.title}, {title}", options, [*earlier, *notes])
    return replace(origin, checked=source.origin.checked)


def _incomplete(direct: DirectTable) -> list[str]:
    if not (absent := absent_rows(direct.areas)):
        return []
    return [
        f"The larger areas do not have the same parts in every period, since there is no row for "
        f"{listing(absent, 5)}. Add rows with blank estimates, and the model predicts them."
    ]


def aggregated(source: HasDraws, grouping: Grouping, chosen: list[int] | None) -> Adjusted:
    names = np.array(source.direct.indicators)
    notes = _incomplete(source.direct)
    k = np.flatnonzero(source.outline.additive).tolist() if chosen is None else chosen
    if refused := [j for j in k or range(len(names)) if not source.outline.additive[j]]:
        raise SpecError(f"The value of {listing(names[refused])} {NOT_A_MEAN}")
    if chosen is None and len(k) < len(names):
        left = listing(np.delete(names, k))
        notes.append(f"The aggregates leave out {left}, whose value {NOT_A_MEAN}")
    estimate = grouping.mean(source.summarised(0.95).estimate[:, k])
    in_sample = np.column_stack([sums(grouping.codes, source.in_sample[:, j]) > 0 for j in k])
    by = list(grouping.groups.id_names)
    larger = grouping.groups if grouping.groups.time is None else grouping.groups.places[1]
    title = f"aggregated to {counted(larger.labels, most=3)}"
    direct = grouping.direct(source.direct.only(k))
    draws = grouping.mean(of_indicators(source.draws, k))
    if source.method == "direct" and "benchmark" not in source.origin.options:
        estimate = estimate if direct.bases is None else direct.values
        if grouping.replicated is not None and direct.bootstrap is not None:
            draws = filled(direct.bootstrap)
        else:
            notes.append(
                "The sds of these aggregates take the areas' populations as known. If they are the "
                "survey's own estimates, make the larger areas its `area` instead."
            )
    if (blank := np.isnan(estimate).any(axis=1)).any():
        notes.append(
            f"The aggregate is blank for {counted(grouping.groups.labels[blank], 'group')}, where "
            "some area has no estimate."
        )

    def holding(areas: Labels) -> Labels:
        """Return the groups of which these areas are enough to matter."""
        inside = np.isin(source.direct.areas.labels.astype(str), areas)
        share = sums(grouping.codes, inside * grouping.shares)
        return tuple(grouping.groups.labels[share > LARGE_BIAS])

    earlier = for_larger_areas(source.warnings, holding)
    options = {"by": by, "weights": grouping.column}
    origin = _origin(source, "aggregate", title, options, earlier, notes)
    return Adjusted(origin, direct, estimate, draws, in_sample)


def benchmarked(source: HasDraws, benchmark: Benchmark) -> Adjusted:
    grouping, targets, method, stated = benchmark
    if not grouping.column and source.direct.people is not None:
        # A prediction adds any sampled units to the census's.
        grouping = replace(grouping, people=source.direct.people)
    direct, nested = source.direct, source.outline.nested
    if targets is None:
        wanted = adjustable(source.outline, method)
        targets = as_targets(
            own_figures(direct, grouping, source.summarised(0.95)), wanted, grouping
        )
        check_targets(source.outline, grouping, targets, method)
        targets = replace(targets, se=np.zeros_like(targets.se))  # `treatment` finds them
    before = source.summarised(0.95)
    estimate = before.estimate
    targeted = ~np.isnan(targets.values[grouping.codes])
    if (blank := (np.isnan(estimate) & targeted).any(axis=1)).any():
        raise DataError(
            f"There is no estimate for {counted(direct.areas.labels[blank])}, so the others cannot "
            "be made to add up. Use a model, which predicts them."
        )
    # The estimates go first, and then each draw. An area without draws keeps its estimate in them.
    fixed = _enumerated(direct, targets)
    no_spread = (before.sd == 0) & ~fixed[:, None]
    values = empty_draws(1 + len(source.draws), estimate.shape, "Benchmarking")
    values[0], values[1:] = estimate, source.draws
    unknown = np.isnan(source.draws)
    unknown |= no_spread & targeted
    np.copyto(values[1:], estimate, where=unknown)
    summed = Estimates.around(grouping.mean(estimate), grouping.mean(source.draws), 0.95)
    treated = treatment(direct, before, summed.sd, grouping, targets, stated)
    rng = stream(source.origin.seed, "targets")
    held = np.zeros(estimate.shape, bool)
    meet = partial(benchmarking.benchmark, method=method, whole=direct.whole, nested=nested)
    as_shares, on_shares = _stay_shares(direct, estimate, targets)
    if as_shares:
        meet = partial(benchmarking.benchmark_shares, method=method, whole=direct.whole)
    for g, rows in compress(enumerate(grouping.members()), targets.covered):
        error: Floats = rng.standard_normal((len(values), len(direct.indicators)))
        error[0] = 0
        if as_shares:
            error = benchmarking.errors_of_shares(error, targets.values[g] / direct.whole)
        else:
            for family in nested:  # which err together
                error[:, family] = error[:, family[:1]]
        drawn = targets.values[g] + treated.se[g] * error
        shares = grouping.shares[rows]
        if (known := fixed[rows]).any():  # the others make up the whole difference
            if not (rest := shares[~known].sum()):
                continue
            drawn = (drawn - shares[known] @ np.nan_to_num(estimate[rows[known]])) / rest
            rows, shares = rows[~known], shares[~known] / rest
        held[rows] = _adjust(values, rows, shares, drawn, meet)
    np.copyto(values[1:], np.nan, where=unknown)
    notes = [*targets.notes, *treated.notes, *on_shares]
    if others := listing(np.delete(direct.indicators, targets.given)):
        what = "Moved only so that the shares add up to one" if as_shares else "Not benchmarked"
        notes.append(f"{what}, for lack of a target: {others}.")
    notes += _warnings(source, grouping, targets, treated, held)
    notes += _far_targets(source, grouping, targets, treated, summed)
    options = {
        "method": method,
        "weights": grouping.column,
        "groups": grouping.groups.labels,
        "targets": {direct.indicators[k]: targets.values[:, k] for k in targets.given},
        "target_se": {direct.indicators[k]: treated.se[:, k] for k in targets.given},
        "same_survey": {direct.indicators[k]: treated.same_survey[k] for k in targets.given},
    }
    met = np.array(direct.indicators)[~np.isnan(targets.values).any(axis=0)]
    earlier = [_after_benchmark(note, set(met)) for note in source.origin.warnings]
    origin = _origin(source, "benchmark", f"benchmarked by {method}", options, earlier, notes)
    direct = replace(direct.for_population(grouping.people), bases=None)
    return Adjusted(origin, direct, values[0], values[1:], source.in_sample)


def _adjust(
    values: Floats,
    rows: Ints,
    shares: Floats,
    targets: Floats,
    meet: Callable[[Floats, Floats, Floats], tuple[Floats, Mask]],
) -> Mask:
    """Make one group's `rows` meet their targets, in place: first the estimates, then the draws.

    Returns which values a bound holds.
    """
    values[:1, rows], estimate_held = meet(values[:1, rows], shares, targets[:1])
    times_held = np.zeros(estimate_held.shape[1:])
    draws, drawn = values[1:], targets[1:]
    for block in blocks(len(draws), estimate_held.size):
        draws[block, rows], at_bound = meet(draws[block, rows], shares, drawn[block])
        times_held += at_bound.sum(axis=0)
    return np.asarray(estimate_held[0] | (times_held > 0.025 * len(values)))


def _after_benchmark(note: str, met: set[str]) -> str:
    """Date a doubt about the bias of indicators that `met` targets, and drop one of their level."""
    if not (
        isinstance(note, Doubt) and note.check in _OF_BIAS and met >= set(note.indicators or ())
    ):
        return note
    text = note if note.startswith(_BEFORE) else f"{_BEFORE}{note}"
    return str(text) if note.of_level else note.reworded(text)


def _enumerated(direct: DirectTable, targets: Targets) -> Mask:
    """Mark the areas that are known in every indicator with a target."""
    return np.asarray(direct.known[:, targets.given].all(axis=1))


def _stay_shares(direct: DirectTable, estimate: Floats, targets: Targets) -> tuple[bool, list[str]]:
    """Return whether the indicators are a full set of shares that the targets let stay one."""
    if len(direct.indicators) < 2 or not np.allclose((estimate / direct.whole).sum(axis=1), 1):
        return False, []
    fractions = (targets.values / direct.whole)[targets.covered]
    excess = np.nansum(fractions, axis=1) - 1
    off = np.where(np.isnan(fractions).any(axis=1), excess, np.abs(excess)).max()
    if off > _ROUNDING:
        return False, [
            "The benchmarked shares no longer add up to everyone, because their targets do not. "
            "Correct the targets, or leave one out."
        ]
    if off > 1e-9:
        return True, [f"The shares' targets were rescaled by up to {off:.2%}, to add up to one."]
    return True, []


def _warnings(
    source: HasDraws, grouping: Grouping, targets: Targets, treated: Treatment, held: Mask
) -> list[str]:
    labels = grouping.groups.labels
    notes = _incomplete(source.direct)
    by_chance = ~_enumerated(source.direct, targets)
    if (enumerated := (sums(grouping.codes, by_chance) == 0) & targets.covered).any():
        notes.append(
            f"Every area of {counted(labels[enumerated], 'group')} is fully enumerated, so those "
            "keep their known values and are not benchmarked."
        )
    if held.any():
        notes.append(
            "Benchmarking would take rates out of their range or order in "
            f"{counted(source.direct.areas.labels[held.any(axis=1)])}. The estimate or part of "
            "its interval is held at the bound there, and the other areas make up the difference."
        )
    exact = (treated.se == 0) & targets.covered[:, None]
    lone = (np.bincount(grouping.codes) == 1) & exact[:, targets.given].any(axis=1)
    if lone.any():
        notes.append(
            f"One area makes up each of {counted(labels[lone], 'group')}, so it gets the target, "
            "with no uncertainty. If the target is an estimate, give its error as <indicator>_se."
        )
    return notes


def _far_targets(
    source: HasDraws, grouping: Grouping, targets: Targets, treated: Treatment, summed: Estimates
) -> list[str]:
    """Warn of targets far from what the estimates added up to, unless the survey bears them out."""
    moves = np.abs(targets.values - summed.estimate)
    distance = np.where(treated.agrees, np.nan, ratio(moves, np.hypot(summed.sd, treated.se)))
    if not (far := distance > CLEAR).any():
        return []
    text = (
        f"The target is over three sds from what the estimates add up to in "
        f"{counted(grouping.groups.labels[far.any(axis=1)], 'group')}. Check the model, and that "
        "the targets have the same definition and units."
    )
    large = far[grouping.codes] & (moves[grouping.codes] > LARGE_SHIFT * source.summarised(0.95).sd)
    # Among many groups, one is three sds away by chance.
    significant = distance[far].max() > -ndtri(ndtr(-CLEAR) / np.isfinite(distance).sum())
    if not (significant and large.any()):
        return [text]
    names = np.array(source.direct.indicators)[large.any(axis=0)]
    return [Doubt(text, "benchmark", names, source.direct.areas.labels[large.any(axis=1)])]
