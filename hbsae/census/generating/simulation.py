"""The simulation loop of HB, EB, fast EB and ELL: generate units, compute indicators, repeat.

The methods differ only in their `ParameterSource` of parameters and in their `Census` of units.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, product

import numpy as np

from hbsae.arrays import Floats
from hbsae.census.generating.generation import Draw, ParameterSource, WorksAhead
from hbsae.census.generating.nation import Nation
from hbsae.census.generating.unit_distribution import Altered
from hbsae.census.subsampling import Census
from hbsae.census.units import Piece, Units, assembled
from hbsae.indicators.catalogue import Indicator, People, evaluate
from hbsae.parallel import Workers, run_tasks
from hbsae.seeds import stream

_TASK_VALUES = 10_000_000  # a fraction of a second's work
_VALUES_A_DRAW = 30_000  # take as long to generate as a draw's own overhead
_VALUES_AN_EFFECT = 10  # to generate, beside which drawing the effects costs little
_TOGETHER = 1_200_000  # values, in the sections that a task holds at once
_THREADS_FROM = 100_000  # values a section; with fewer, threads mostly wait for the interpreter


@dataclass(frozen=True, eq=False)
class Simulated:
    values: Floats  # (draw, row, indicator): the rows are the groups of each grouping in turn
    altered: Altered
    generated: int


@dataclass(frozen=True, eq=False)
class Simulator:
    census: Census
    indicators: Mapping[str, Indicator]
    observed: Floats  # (variable, survey row)
    nations: Sequence[Nation] = ()  # for the draws in turn, unless the census is the nation

    def nation(self, index: int) -> Nation | None:
        """Return the survey's nation for a draw, if any. It is known before anyone is generated."""
        return self.nations[index % len(self.nations)] if self.nations else None

    def compared_with(self, index: int) -> Nation | None:
        """Return a draw's nation, or None if the units that are generated together are it."""
        return self.nation(index)

    def people(
        self,
        units: Units,
        draw: Draw,
        effects: list[list[Floats]],
        rng: np.random.Generator,
        index: int,
    ) -> tuple[Units, People, Altered]:
        """Generate these units in the population of draw `index`.

        Return the unit that each value belongs to, the values, and how many were altered.
        """
        nation = self.nation(index)
        fixed = [nation.fixed(each) if nation else each for each in self.indicators.values()]
        units, values, altered = draw.population(units, effects, self.observed, fixed, rng)
        income, score = units.distribution(values[0]), units.distribution(values[-1])
        return units, People(income, score, units.lines), altered

    def _measured(self, units: Units, people: People, index: int) -> Floats:
        """Compute the indicators, with shape (row, indicator)."""
        nation = self.compared_with(index)
        measure = nation.evaluate if nation else evaluate
        everyone = [people, *map(people.regrouped, units.groupings[1:])]
        return np.concatenate([measure(self.indicators, each) for each in everyone])

    def truth(
        self, draw: Draw, effects: list[list[Floats]], rng: np.random.Generator, index: int
    ) -> Floats:
        """Compute the indicators (row, indicator) of a bootstrap replicate's population."""

        def piece(units: Units) -> Piece:
            owners, people, _ = self.people(units, draw, effects, rng, index)
            return units.piece(self._measured(owners, people, index))

        return assembled(map(piece, self.census.population(rng)), self.census.rows)

    def runs_of_draws(self, count: int, most: int) -> list[range]:
        """Split the draws into runs of at most `most`, for each of which a section loads once."""
        work = max(self.census.sections) + _VALUES_A_DRAW
        return _runs(count, min(most, _TASK_VALUES // work))

    def runs_of_sections(self, source: ParameterSource, seed: int) -> list[range]:
        """Split the sections into runs that load together, so that effects are drawn once a run.

        That matters where there are as many effects as the census has clusters.
        """
        sections = self.census.sections
        if len(sections) == 1:
            return [range(1)]
        income = source(0, stream(seed, "population")).predictives[0]
        wanted = _VALUES_AN_EFFECT * income.effect_count
        return _runs(len(sections), min(wanted, _TOGETHER) // max(sections))

    def useful(self, workers: Workers) -> Workers:
        """Return the workers to generate on. By default a small census gets only one core."""
        return 1 if workers is None and max(self.census.sections) < _THREADS_FROM else workers

    def each_draw(
        self, source: ParameterSource, seed: int, draws: range, sections: range
    ) -> Iterator[tuple[int, Draw, list[list[Floats]], list[tuple[Units, np.random.Generator]]]]:
        """Yield each draw's index, parameters and effects, and its sections' units and streams.

        A section of a draw has its own random stream, so it is the same wherever it is made.
        """
        if isinstance(source, WorksAhead):
            source = source.for_one_task()
        by_section = []
        for section in sections:
            rngs = [stream(seed, f"units of section {section}", index) for index in draws]
            by_section.append(zip(self.census.generated(section, rngs), rngs, strict=True))
        for index, *own in zip(draws, *by_section, strict=True):
            shared = stream(seed, "population", index)
            draw = source(index, shared)
            yield index, draw, draw.effects(shared), own

    def _run(
        self, source: ParameterSource, seed: int, task: tuple[range, range]
    ) -> tuple[list[Piece], Altered, int]:
        draws, run = task
        results = []
        altered, generated = Altered(), 0
        for index, draw, effects, sections in self.each_draw(source, seed, draws, run):
            for units, rng in sections:
                owners, people, changed = self.people(units, draw, effects, rng, index)
                results.append(self._measured(owners, people, index))
                altered += changed
                generated += units.number
        rows = self.census.rows
        if len(self.census.sections) == 1:  # all rows: the groups that a subsample has vary by draw
            return [Piece(np.arange(rows), np.ones(rows), np.array(results))], altered, generated
        pieces = [
            units.piece(np.array(results[k :: len(sections)]))
            for k, (units, _) in enumerate(sections)
        ]
        return pieces, altered, generated

    def run(
        self, source: ParameterSource, seed: int, count: int, workers: Workers, show: bool
    ) -> Simulated:
        tasks = list(product(self.runs_of_draws(count, count), self.runs_of_sections(source, seed)))
        work, workers = partial(self._run, source, seed), self.useful(workers)
        answers = run_tasks(work, tasks, workers, "Generating populations", show, threads=True)
        values = np.empty((count, self.census.rows, len(self.indicators)))
        altered, generated = Altered(), 0
        for draws, same in groupby(zip(answers, tasks, strict=True), lambda pair: pair[1][0]):
            pieces, changes, counts = zip(*(answer for answer, _ in same), strict=True)
            values[draws.start : draws.stop] = assembled(chain(*pieces), self.census.rows)
            altered = sum(changes, altered)
            generated += sum(counts)
        return Simulated(values, altered, generated)


def _runs(count: int, length: int) -> list[range]:
    step = max(1, length)
    return [range(start, min(start + step, count)) for start in range(0, count, step)]
