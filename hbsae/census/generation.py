"""The simulation loop of HB, EB, fast EB and ELL: generate units, compute indicators, repeat.

The methods differ only in their `Source` of parameters and in their `Census` of units.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hbsae.arrays import Floats
from hbsae.census.transforms import Transform
from hbsae.census.units import Cells, Census, Units
from hbsae.executors import run_tasks
from hbsae.indicators.catalogue import Indicator, People, evaluate
from hbsae.indicators.distribution import Distribution
from hbsae.seeds import stream

Shape = Callable[[Floats], Floats]  # from standard normal values to standardised errors


@dataclass(frozen=True, eq=False)
class Law:
    """T(y) = x′β + effect + error, for one variable and one value of the parameters."""

    transform: Transform
    beta: Floats  # (stratum, term)
    effect_mean: Floats
    effect_sd: Floats
    unit_sd: float | Callable[[Cells], Floats]
    effect_shape: Shape = np.asarray
    error_shape: Shape = np.asarray
    effect_nodes: tuple[Floats, Floats] | None = None  # and weights, where effects are not normal

    def regression(self, cells: Cells) -> Floats:
        if len(self.beta) == 1:
            return cells.design @ self.beta[0]
        return np.einsum("cp,cp->c", cells.design, self.beta[cells.stratum])

    def error_sd(self, cells: Cells) -> Floats:
        return cells.spread * (self.unit_sd(cells) if callable(self.unit_sd) else self.unit_sd)


@dataclass(frozen=True, eq=False)
class Draw:
    """The law of income and, for joint indicators, that of the score with their correlations."""

    laws: list[Law]
    effect_correlation: Floats | float = 0.0
    error_correlation: float = 0.0

    def _normals(self, size: int, rho: Floats | float, rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((len(self.laws), size))
        if len(self.laws) == 2:
            normals[1] = rho * normals[0] + np.sqrt(1 - rho**2) * normals[1]
        return normals

    def effects(self, rng: np.random.Generator) -> list[Floats]:
        normals = self._normals(len(self.laws[0].effect_sd), self.effect_correlation, rng)
        return [
            law.effect_mean + law.effect_sd * law.effect_shape(normal)
            for law, normal in zip(self.laws, normals, strict=True)
        ]

    def values(
        self, units: Units, effects: list[Floats], observed: Floats, rng: np.random.Generator
    ) -> tuple[Floats, int]:
        """(variable, unit) values, and how many had no inverse. `observed` is the survey's."""
        cells, beyond = units.cells, 0
        values = self._normals(len(units.cell), self.error_correlation, rng)
        for v, law in enumerate(self.laws):
            mean = law.regression(cells) + effects[v][cells.effect]
            error = law.error_sd(cells)[units.cell] * law.error_shape(values[v])
            values[v], count = law.transform.inverse(mean[units.cell] + error)
            values[v, units.keeping] = observed[v, units.kept[units.keeping]]
            beyond += count
        return values, beyond


Source = Callable[[int, np.random.Generator], Draw]


@dataclass(frozen=True, eq=False)
class Simulated:
    values: Floats  # (draw, row, indicator): the rows are the groups of each grouping in turn
    without_inverse: int = 0
    generated: int = 0


@dataclass(frozen=True, eq=False)
class Simulator:
    census: Census
    indicators: Mapping[str, Indicator]
    observed: Floats  # (variable, survey row)

    def population(
        self, units: Units, draw: Draw, effects: list[Floats], rng: np.random.Generator
    ) -> tuple[Floats, int]:
        """The indicators (row, indicator) of one generated population.

        Only one block's values exist at a time, unless an indicator or a grouping spans blocks.
        """
        spanning = len(units.groupings) > 1 or any(i.national for i in self.indicators.values())
        parts, beyond = [], 0
        for block in units.blocks:
            values, count = draw.values(block, effects, self.observed, rng)
            parts.append(values if spanning else self._evaluate(block, values))
            beyond += count
        if spanning:
            return self._evaluate(units, np.concatenate(parts, axis=1)), beyond
        return np.concatenate(parts), beyond

    def _evaluate(self, units: Units, values: Floats) -> Floats:
        areas, *others = units.groupings
        incomes = Distribution.of(values[0], units.weights, areas)
        people = People(incomes, Distribution.of(values[-1], units.weights, areas))
        everyone = [people, *map(people.regrouped, others)]
        return np.concatenate([evaluate(self.indicators, each) for each in everyone])

    def run(self, source: Source, seed: int, draws: range) -> Simulated:
        """Each draw has its own random stream, so it is the same wherever it is computed."""
        values, beyond, generated = [], 0, 0
        for index in draws:
            rng = stream(seed, "population", index)
            draw, units = source(index, rng), self.census.generated(rng)
            indicators, count = self.population(units, draw, draw.effects(rng), rng)
            values.append(indicators)
            beyond, generated = beyond + count, generated + len(units.cell)
        return Simulated(np.array(values), beyond, generated)

    def run_all(self, source: Source, seed: int, count: int, workers: int, show: bool) -> Simulated:
        work = partial(self.run, source, seed)
        parts = list(run_tasks(work, batches(count), workers, "Generating populations", show))
        return Simulated(
            np.concatenate([part.values for part in parts]),
            sum(part.without_inverse for part in parts),
            sum(part.generated for part in parts),
        )


def batches(count: int) -> list[range]:
    """Few enough to be cheap to hand out, and enough to share and to show progress."""
    step = -(-count // 24)
    return [range(start, min(start + step, count)) for start in range(0, count, step)]
