"""Indicators that compare units in different chunks of a census, with one in memory at a time.

Each population is generated twice from the same random streams. The first pass adds up histograms,
of the nation and of the groups that span chunks. The second measures each chunk against that
nation.
"""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import groupby
from operator import add
from typing import Any, TypeVar

import numpy as np

from hbsae.arrays import Floats, Ints, ratio
from hbsae.census.generating.generation import Draw, ParameterSource
from hbsae.census.generating.histogram import HISTOGRAM_BYTES, Bins, Histogram
from hbsae.census.generating.nation import Nation, from_histograms
from hbsae.census.generating.simulation import Simulated, Simulator
from hbsae.census.reading.chunks import Chunk
from hbsae.census.units import Units
from hbsae.indicators.catalogue import Indicator, People
from hbsae.indicators.measures import shortfall
from hbsae.limits import check_memory
from hbsae.parallel import Workers, cores, run_tasks

Key = TypeVar("Key")

_HELD_BYTES = 100_000_000  # of histograms, for the draws that are being added up
# A task that adds up several runs of sections leaves a cluster less to send back, so it takes up to
# so many, where that still leaves enough tasks to share out.
_RUNS_A_TASK, _ENOUGH_TASKS = 8, 32


def fits_histograms(indicator: Indicator) -> bool:
    """Say whether a group's value can be computed from histograms, without the units themselves."""
    own_lines = indicator.kind == "median-gap" and isinstance(indicator.line, str)
    return indicator.function is None and not own_lines


def spanning_rows(chunks: Sequence[Chunk], workers: Workers) -> Ints:
    """Return the rows of the results whose units lie in more than one chunk."""
    rows = run_tasks(_rows_of, chunks, workers, "Finding groups", False, threads=True)
    spanning = np.flatnonzero(np.bincount(np.concatenate(list(rows))) > 1)
    check_memory(
        3.0 * HISTOGRAM_BYTES * len(spanning) * (cores(workers) + 1),
        f"Inequality within {len(spanning):,} groups that span several areas",
        "Ask for fewer `groups`, or only for means, headcounts and gaps.",
    )
    return spanning


def _rows_of(chunk: Chunk) -> Ints:
    return np.flatnonzero(chunk.load().totals)


@dataclass(frozen=True, eq=False)
class _Sums:
    """What the first pass finds in some chunks of one population."""

    nation: dict[str, Histogram]  # of "income" and "score"
    poor: dict[float | str, float]  # the weight below each absolute line at which an α is solved
    groups: dict[int, Histogram]  # of income, by row of the results

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            nation=_added(self.nation, other.nation),
            poor=_added(self.poor, other.poor),
            groups=_added(self.groups, other.groups),
        )


def _added(ours: dict[Key, Any], theirs: dict[Key, Any]) -> dict[Key, Any]:
    return ours | {key: ours[key] + each if key in ours else each for key, each in theirs.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoPasses(Simulator):
    bins: Mapping[str, Bins]  # of "income", and of any "score"
    spanning: Ints  # the rows of the results whose inequality comes from histograms
    of_first_pass: Mapping[int, Nation | None] = field(default_factory=dict)  # nations, by draw

    def compared_with(self, index: int) -> Nation | None:
        return self.of_first_pass[index]

    def run(
        self, source: ParameterSource, seed: int, count: int, workers: Workers, show: bool
    ) -> Simulated:
        most = max(1, _HELD_BYTES // (HISTOGRAM_BYTES * (len(self.spanning) + len(self.bins))))
        runs = self.runs_of_sections(source, seed)
        step = min(_RUNS_A_TASK, max(1, len(runs) // _ENOUGH_TASKS))
        tasks = [
            (draws, runs[start : start + step])
            for draws in self.runs_of_draws(count, most)
            for start in range(0, len(runs), step)
        ]
        work, workers = partial(self._first_pass, source, seed), self.useful(workers)
        answers = run_tasks(work, tasks, workers, "Ranking populations", show, threads=True)
        nations, of_groups = {}, []
        for draws, same in groupby(zip(answers, tasks, strict=True), lambda pair: pair[1][0]):
            for index, sums in zip(draws, _by_draw(answer for answer, _ in same), strict=True):
                nations[index] = self._nation_from(sums, index)
                of_groups.append(self._of_groups(sums, nations[index]))
        second = replace(self._extended, of_first_pass=nations)
        simulated = Simulator.run(second, source, seed, count, workers, show)
        return replace(simulated, values=self._finished(simulated.values, of_groups))

    def truth(
        self, draw: Draw, effects: list[list[Floats]], rng: np.random.Generator, index: int
    ) -> Floats:
        twin = deepcopy(rng)  # so that the second pass generates the same values
        chunks = self.census.population(twin)
        sums = reduce(add, (self._sums(units, draw, effects, twin, index) for units in chunks))
        nation = self._nation_from(sums, index)
        second = replace(self._extended, of_first_pass={index: nation})
        values = Simulator.truth(second, draw, effects, rng, index)
        return self._finished(values[None], [self._of_groups(sums, nation)])[0]

    def _first_pass(
        self, source: ParameterSource, seed: int, task: tuple[range, list[range]]
    ) -> list[_Sums]:
        draws, runs = task
        return _by_draw(
            [
                reduce(add, (self._sums(units, draw, effects, rng, index) for units, rng in own))
                for index, draw, effects, own in self.each_draw(source, seed, draws, sections)
            ]
            for sections in runs
        )

    @property
    def _generates_nation(self) -> bool:
        return not self.nations and any(each.national for each in self.indicators.values())

    def _sums(
        self,
        units: Units,
        draw: Draw,
        effects: list[list[Floats]],
        rng: np.random.Generator,
        index: int,
    ) -> _Sums:
        units, people, _ = self.people(units, draw, effects, rng, index)
        income = people.income
        sums = _Sums(nation={}, poor={}, groups={})
        if self._generates_nation:
            for variable, bins in self.bins.items():
                sums.nation[variable] = Histogram.of(bins, getattr(people, variable))
            for each in self.indicators.values():
                if each.alpha == "solve" and (line := each.line) is not None:
                    level = people.columns[line] if isinstance(line, str) else np.array(line)
                    sums.poor[line] = float(income.total(shortfall(income.values, level, 0)).sum())
        first_row = units.groupings[0].count  # an area is never split
        for groups in units.groupings[1:]:
            wanted = groups.present[np.isin(first_row + groups.present, self.spanning)]
            if len(wanted):
                found = Histogram.by_group(self.bins["income"], income.regrouped(groups), wanted)
                sums.groups.update(zip((first_row + wanted).tolist(), found, strict=True))
            first_row += groups.count
        return sums

    def _nation_from(self, sums: _Sums, index: int) -> Nation | None:
        """Return the generated nation if an indicator needs it, and else the survey's or None."""
        if not sums.nation:
            return self.nation(index)
        return from_histograms(sums.nation, sums.poor, self.indicators)

    @property
    def _ratios(self) -> dict[int, Indicator]:
        """The indicators that are ratios of manifest to latent deprivation, by column."""
        columns = enumerate(self.indicators.values())
        return {k: each for k, each in columns if each.kind == "manifest-latent-ratio"}

    @property
    def _extended(self) -> "TwoPasses":
        """A simulator that also computes each ratio's two means, which add up over chunks."""
        kinds = "manifest-deprivation", "latent-deprivation"
        means = [replace(each, kind=kind) for each in self._ratios.values() for kind in kinds]
        prefix = max(self.indicators, key=len)  # so that no name is taken
        further = {f"{prefix} {k}": each for k, each in enumerate(means)}
        return replace(self, indicators={**self.indicators, **further})

    def _of_groups(self, sums: _Sums, nation: Nation | None) -> dict[int, Floats]:
        """Return, by column, the `spanning` rows' values of the indicators that rank units."""
        histograms = [sums.groups[row] for row in self.spanning.tolist()]
        return {
            k: np.array([_measured(nation.fixed(each) if nation else each, h) for h in histograms])
            for k, each in enumerate(self.indicators.values())
            if not each.additive and k not in self._ratios
        }

    def _finished(self, values: Floats, of_groups: list[dict[int, Floats]]) -> Floats:
        """Turn the values (draw, row, indicator) of `_extended` into the indicators asked for.

        They arrive as means over the chunks.
        """
        values, means = np.split(values, [len(self.indicators)], axis=-1)
        values[..., list(self._ratios)] = ratio(means[..., 0::2], means[..., 1::2])
        for of_draw, columns in zip(values, of_groups, strict=True):
            for k, column in columns.items():
                of_draw[self.spanning, k] = column
        return values


def _by_draw(by_chunk: Iterable[list[_Sums]]) -> list[_Sums]:
    """Add up each draw's sums in the chunks' order, so that workers cannot change the rounding."""
    return reduce(lambda ours, theirs: list(map(add, ours, theirs)), by_chunk)


def _measured(indicator: Indicator, histogram: Histogram) -> float:
    if indicator.kind == "quintile-share":
        return histogram.quintile_share()
    return float(indicator(People(histogram.distribution))[0])
