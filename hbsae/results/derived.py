"""Results made from other results, draw by draw: aggregated, or benchmarked."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from hbsae.arrays import Floats, Mask, ratio, sums
from hbsae.errors import DataError, SpecError, check_choice, counted, listing, warn
from hbsae.results import benchmarking
from hbsae.results.base import BaseResult, Origin
from hbsae.results.grouping import Grouping
from hbsae.results.layout import Estimates
from hbsae.results.replicates import filled
from hbsae.results.result import Result
from hbsae.results.storage import Stored, get_direct, put_direct
from hbsae.seeds import stream
from hbsae.tables.direct_table import DirectTable
from hbsae.tables.targets import Targets

_NOT_A_MEAN = (
    "for a larger area is not the mean of its parts' values. Estimate it there directly, or from a "
    "census with the population's `groups`."
)


class Derived(Result):
    """Aggregated or benchmarked estimates. `source` is the result that they were made from."""

    kind = "derived"

    def __init__(
        self,
        origin: Origin,
        source: Result,
        direct: DirectTable,
        estimate: Floats,
        draws: Floats,
        in_sample: Mask,
    ) -> None:
        super().__init__(origin)
        self.source, self.method = source, source.method
        self._direct, self._estimate, self._draws = direct, estimate, draws
        self._in_sample = in_sample
        constant = np.ptp(draws, axis=0) <= 1e-11 * np.abs(estimate)  # but for rounding
        draws[:, constant] = estimate[constant]

    @property
    def converged(self) -> bool:
        return self.source.converged

    def _remind(self) -> None:
        self.source._remind()

    @property
    def _benchmarked(self) -> bool:
        return self._origin.options["derived"] == "benchmark"

    @property
    def _nested(self) -> list[list[int]]:
        theirs, ours = self.source._direct.indicators, self._direct.indicators
        families = ([theirs[k] for k in family] for family in self.source._nested)
        return [[ours.index(name) for name in family if name in ours] for family in families]

    def _values(self, level: float) -> Estimates:
        values = Estimates.around(self._estimate, self._draws, level)
        if "benchmark" in self._origin.options:
            # A target without error can fix a value, which is then precise and not undefined.
            fixed = (values.sd == 0) & (self._estimate != 0)
            values.sd[fixed] = np.spacing(np.abs(values.estimate[fixed]))
        return values

    def _more_columns(self) -> dict[str, Floats]:
        if not self._benchmarked:
            return {}
        before = self.source._values(0.95)
        return {"unbenchmarked": before.estimate, "unbenchmarked_sd": before.sd}

    def _own_figures(self) -> dict[str, Any]:
        return self.source._own_figures()

    def _own_checks(self) -> list[str]:
        return self.source._own_checks()

    def _store(self, stored: Stored) -> None:
        stored.nest("source", self.source._stored())
        put_direct(stored, self._direct)
        stored.put("predictions", "estimate", "area indicator", self._estimate)
        stored.put("constant_data", "in_sample", "area indicator", self._in_sample)
        chains = self._origin.options.get("sampler", {}).get("chains", 1)
        stored.put_draws(self._draws, chains)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        source = BaseResult._from_stored(stored.nested("source"))
        estimate = stored.get("predictions", "estimate")
        in_sample = stored.get("constant_data", "in_sample").astype(bool)
        return cls(origin, source, get_direct(stored), estimate, stored.get_draws(), in_sample)


def _origin(
    source: Result, step: str, title: str, options: dict[str, Any], notes: list[str]
) -> Origin:
    warn(*notes)
    options = source._origin.options | {"derived": step, step: options}
    return Origin.now(f"{source._origin.title}, {title}", options, [*source.warnings, *notes])


def aggregated(source: Result, grouping: Grouping, chosen: list[int] | None) -> Derived:
    names, notes = np.array(source._direct.indicators), []
    k = np.flatnonzero(source._additive).tolist() if chosen is None else chosen
    if refused := [j for j in k or range(len(names)) if not source._additive[j]]:
        raise SpecError(f"The value of {listing(names[refused])} {_NOT_A_MEAN}")
    if chosen is None and len(k) < len(names):
        left = listing(np.delete(names, k))
        notes.append(f"The aggregates leave out {left}, whose value {_NOT_A_MEAN}")
    estimate = grouping.mean(source._values(0.95).estimate[:, k])
    if (blank := np.isnan(estimate).any(axis=1)).any():
        notes.append(
            f"The aggregate is blank for {counted(grouping.groups.labels[blank], 'group')}, where "
            "some area has no estimate."
        )
    in_sample = np.column_stack([sums(grouping.codes, source._in_sample[:, j]) > 0 for j in k])
    by = list(grouping.groups.id_names)
    title = f"aggregated to {counted(grouping.groups.labels, most=3)}"
    direct, draws = grouping.direct(source._direct.only(k)), grouping.mean(source._draws[..., k])
    if source.method == "direct" and "benchmark" not in source._origin.options:
        if grouping.replicated is not None and direct.bootstrap is not None:
            draws = filled(direct.bootstrap)
        else:
            notes.append(
                "The sds of these aggregates take the areas' populations as known. If they are the "
                "survey's own estimates, make the larger areas its `area` instead."
            )
    origin = _origin(source, "aggregate", title, {"by": by}, notes)
    return Derived(origin, source, direct, estimate, draws, in_sample)


def check_targets(
    direct: DirectTable,
    additive: Mask,
    nested: list[list[int]],
    grouping: Grouping,
    targets: Targets,
    method: str,
) -> None:
    """What can be refused without the estimates."""
    check_choice("The benchmarking method", method, benchmarking.METHODS)
    names, labels = direct.indicators, grouping.groups.labels
    for k in targets.given:
        if not additive[k]:
            raise SpecError(f"Remove the target for '{names[k]}'. Its value {_NOT_A_MEAN}")
        if method == "ratio" and (direct.signed[k] or not (targets.values[:, k] > 0).all()):
            raise SpecError(
                f"A ratio needs positive values and targets, which '{names[k]}' lacks. Use method "
                "= 'difference'."
            )
    for chain in ([k for k in family if k in targets.given] for family in nested):
        if (wrong := (np.diff((targets.values / direct.whole)[:, chain]) < 0).any(axis=1)).any():
            raise DataError(
                f"The targets for the nested rates {listing(names[k] for k in chain)} are out of "
                f"order in {counted(labels[wrong], 'group')}. Correct them."
            )


def benchmarked(source: Result, grouping: Grouping, targets: Targets, method: str) -> Derived:
    direct, nested = source._direct, source._nested
    check_targets(direct, source._additive, nested, grouping, targets, method)
    estimate = source._values(0.95).estimate
    if (blank := np.isnan(estimate[:, targets.given]).any(axis=1)).any():
        raise DataError(
            f"There is no estimate for {counted(direct.areas.labels[blank])}, so the others cannot "
            "be made to add up. Use a model, which predicts them."
        )
    # The estimates go first, and then each draw. An area without draws keeps its estimate in them.
    unknown = np.isnan(source._draws) | (
        (source._values(0.95).sd == 0) & ~np.isnan(targets.values[0])
    )
    values = np.concatenate([estimate[None], np.where(unknown, estimate, source._draws)])
    rng, held = stream(source._seed, "targets"), np.zeros(estimate.shape, bool)
    for g, rows in enumerate(grouping.members()):
        error = rng.standard_normal((len(values), len(direct.indicators)))
        error[0] = 0
        for family in nested:  # which err together
            error[:, family] = error[:, family[:1]]
        drawn = targets.values[g] + targets.se[g] * error
        values[:, rows], at_bound = benchmarking.benchmark(
            values[:, rows], grouping.shares[rows], drawn, method, direct.whole, nested
        )
        held[rows] = at_bound[0] | (at_bound.mean(axis=0) > 0.025)
    values[1:][unknown] = np.nan
    notes = [*targets.notes, *_warnings(source, grouping, targets, held)]
    options = {
        "method": method,
        "groups": grouping.groups.labels,
        "targets": {direct.indicators[k]: targets.values[:, k] for k in targets.given},
    }
    origin = _origin(source, "benchmark", f"benchmarked by {method}", options, notes)
    direct = replace(direct, people=grouping.people, people_replicates=None)
    return Derived(origin, source, direct, values[0], values[1:], source._in_sample)


def _warnings(source: Result, grouping: Grouping, targets: Targets, held: Mask) -> list[str]:
    names, labels, notes = source._direct.indicators, grouping.groups.labels, []
    if others := [name for k, name in enumerate(names) if k not in targets.given]:
        notes.append(f"Not benchmarked, for lack of a target: {listing(others)}.")
    if held.any():
        notes.append(
            "Benchmarking would take rates out of their range or order in "
            f"{counted(source._direct.areas.labels[held.any(axis=1)])}. The estimate or part of "
            "its interval is held at the bound there, and the other areas make up the difference."
        )
    estimate = grouping.mean(source._values(0.95).estimate)
    before = Estimates.around(estimate, grouping.mean(source._draws), 0.95)
    far = np.abs(ratio(targets.values - estimate, np.hypot(before.sd, targets.se))) > 3
    if far.any():
        notes.append(
            f"The target is over three sds from what the estimates add up to in "
            f"{counted(labels[far.any(axis=1)], 'group')}. Check the model, and that the targets "
            "have the same definition and units."
        )
    lone = (np.bincount(grouping.codes) == 1) & (targets.se[:, targets.given] == 0).any(axis=1)
    if lone.any():
        notes.append(
            f"One area makes up each of {counted(labels[lone], 'group')}, so it gets the target, "
            "with no uncertainty. If the target is an estimate, give its error as <indicator>_se."
        )
    return notes
