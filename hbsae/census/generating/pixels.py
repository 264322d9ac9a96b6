"""The indicators of each pixel of a gridded population, from the same posterior as its areas'."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from hbsae.arrays import Floats, Ints, sums
from hbsae.census.generating.expectations import expectations
from hbsae.census.generating.generation import ParameterSource, WorksAhead
from hbsae.census.reading.chunks import Chunk
from hbsae.indicators.catalogue import FGT_POWERS, Indicator
from hbsae.parallel import Workers, run_tasks
from hbsae.results.pixel_map import PixelMap
from hbsae.seeds import stream
from hbsae.tables.geography.rasters import Grid

_MEANS = "mean", "proportion"
_DRAWS = 300  # which leave a pixel's estimate a Monte Carlo error of 6% of its sd, and its sd of 4%


def by_pixel(indicator: Indicator) -> bool:
    """Return whether an indicator is a mean of what each unit contributes by itself."""
    return (indicator.kind in FGT_POWERS and indicator.line is not None) or indicator.kind in _MEANS


def pixel_map(
    grid: Grid,
    chunks: list[Chunk],
    indicators: Mapping[str, Indicator],
    source: ParameterSource,
    draws: int,
    seed: int,
    workers: Workers,
    progress: bool,
) -> PixelMap | None:
    """Summarise what each pixel's people are expected to have, over some of so many `draws`.

    A pixel that a border cuts takes the means of its parts' estimates and sds, weighted by people.
    """
    wanted = {name: each for name, each in indicators.items() if by_pixel(each)}
    if not wanted:
        return None
    some = np.unique(np.arange(_DRAWS) * draws // _DRAWS)
    work = partial(_of_chunk, list(wanted.values()), source, some, seed)
    tasks = list(enumerate(chunks))
    parts = run_tasks(work, tasks, workers, "Mapping pixels", progress, threads=True)
    pixel, people, summaries = map(np.concatenate, zip(*parts, strict=True))
    pixels, position = np.unique(pixel, return_inverse=True)
    share = people / sums(position, people)[position]
    columns = summaries.reshape(len(pixel), -1).T
    means = np.array([sums(position, share * each) for each in columns], np.float32)
    estimate, sd = means.reshape(2, len(wanted), -1)
    return PixelMap(grid, tuple(wanted), pixels, estimate, sd)


def _of_chunk(
    indicators: list[Indicator],
    source: ParameterSource,
    draws: Ints,
    seed: int,
    task: tuple[int, Chunk],
) -> tuple[Ints, Floats, Floats]:
    """Return the rows' pixels, their people, and summaries (row, estimate or sd, indicator)."""
    number, chunk = task
    units = chunk.load()
    rows = np.flatnonzero(units.kept < 0)
    if isinstance(source, WorksAhead):
        source = source.for_one_task()
    first, total, squares = None, np.zeros(()), np.zeros(())
    for index in draws.tolist():
        predictive = source(index, stream(seed, "population", index)).predictives[0]
        conditional = predictive.given(units.cells, [], stream(seed, f"pixels {number}", index))
        values = expectations(conditional, units, indicators)
        first = values if first is None else first  # about which the squares stay accurate
        gaps = values - first
        total, squares = total + gaps, squares + gaps * gaps
    assert first is not None
    mean = total / len(draws)
    sd = np.sqrt(np.maximum(squares - total * mean, 0) / (len(draws) - 1))
    summaries = np.moveaxis(np.array([first + mean, sd]), -1, 0)
    pixel = units.cells.pixel[units.cell]
    return pixel[rows], units.weights[rows], summaries[rows].astype(np.float32)
