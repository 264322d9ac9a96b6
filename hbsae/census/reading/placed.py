"""A population whose areas come from boundaries: a table of points, or a raster of people."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, sums
from hbsae.census.reading.chunks import scratch_errors
from hbsae.census.reading.passes import SomeRows, summarise
from hbsae.doubts import Doubt
from hbsae.errors import DataError, SpecError, counted
from hbsae.parallel import Workers, is_cluster, on_tables
from hbsae.tables.formats.read import BATCH_ROWS, Scan
from hbsae.tables.formats.table import Table
from hbsae.tables.geography.placing import SHAPE, AreaShapes, ShapesOnGrid
from hbsae.tables.geography.points import Coordinates
from hbsae.tables.geography.rasters import Raster, Window

PIXEL, PEOPLE = "(pixel)", "(people)"
CENTRE = "(x)", "(y)"
_ROUNDING = 1e-6  # of a pixel
_BEYOND = 0.01  # of a shape, which may lie outside the raster without a doubt


def placed_table(
    scan: Scan, coordinates: Coordinates, shapes: AreaShapes, workers: Workers
) -> tuple[Scan, list[str]]:
    """Return a scan whose rows have the columns of the shapes that they lie in, and warnings."""
    coordinates.check_comparable(shapes.crs, shapes.table.name)

    def of_batches(share: Scan) -> Iterator[tuple[SomeRows, ...]]:
        for table in share.batches(coordinates.columns):
            points, lacking = coordinates.as_written(table), coordinates.lacking(table)
            shape, nearest = shapes.placed(np.nan_to_num(points), coordinates.crs)
            if not lacking.any():
                coordinates.read(table)
            marks = lacking, (shape < 0) & ~lacking, nearest
            yield tuple(SomeRows.of(table, each, points) for each in marks)

    lacking, outside, nearest = summarise(scan, of_batches, SomeRows.added, workers)
    if lacking.count:
        raise coordinates.missing_in(scan.name, lacking.named(scan), "Fill them in.")
    if outside.count:
        subject, advice = f"{outside.named(scan)} of {scan.name}", "Correct or remove them."
        raise DataError(shapes.outside(outside.points, coordinates, subject, advice))
    notes = shapes.warnings(coordinates.crs, scan.name)
    if nearest.count:
        notes.append(shapes.nearest_note(f"{nearest.named(scan)} of {scan.name}"))
    names = [n for n in shapes.table.frame if n not in scan.heading]
    derive = partial(_of_points, coordinates, shapes)
    return scan.deriving([*shapes.ids, *names], coordinates.columns, derive), notes


def _of_points(
    coordinates: Coordinates, shapes: AreaShapes, table: Table, names: list[str]
) -> dict[str, Any]:
    shape = shapes.placed(coordinates.as_written(table), coordinates.crs).shape
    return {name: shapes.column(name, shape) for name in names}


@dataclass(eq=False)
class PixelTable:
    """A raster's pixels that have people, with a row for each area that has a part of one.

    The rows of a large raster are in Parquet files, in a `folder` that lasts as long as this does.
    """

    scan: Scan
    notes: list[str]
    folder: Any = field(repr=False)

    @classmethod
    def of(
        cls, raster: Raster, shapes: AreaShapes, scratch: str | None, workers: Workers
    ) -> "PixelTable":
        grid, folder, held, tallies = raster.grid, None, [], []
        on_grid = shapes.on_grid(grid)
        cut = partial(_cut, raster, on_grid, len(shapes.shapes))
        here = None if is_cluster(workers) else workers
        with scratch_errors(scratch), on_tables(cut, grid.windows(), here, "", False) as pieces:
            if grid.height * grid.width > BATCH_ROWS:
                folder = tempfile.TemporaryDirectory(prefix="hbsae-", dir=scratch)
            for number, (frame, tally) in enumerate(pieces):
                tallies.append(tally)
                if folder is None:
                    held.append(frame)
                elif len(frame):
                    frame.to_parquet(Path(folder.name, f"{number:08d}.parquet"), index=False)
        totals = (np.sum(each, axis=0) for each in zip(*tallies, strict=True))
        notes = _Tally(*totals).warnings(raster, shapes)
        notes += _beyond_doubts(on_grid.beyond(grid, len(shapes.shapes)), shapes, raster)
        scan = Scan(pd.concat(held) if folder is None else folder.name, "population")
        names = [*CENTRE, *shapes.table.frame]
        derive = partial(_of_pixels, raster, shapes)
        return cls(scan.deriving(names, (PIXEL, SHAPE), derive).called(raster.name), notes, folder)


class _Tally(NamedTuple):
    """What was found in some of a raster's windows."""

    people: Floats  # by shape
    blank: Floats  # pixels without data, by shape
    outside: Floats  # pixels that lie wholly outside, and all the people outside
    shared: Floats  # pixels where shapes overlap, and the people in the overlap
    negative: Floats  # pixels, and the sum of their values

    def warnings(self, raster: Raster, shapes: AreaShapes) -> list[str]:
        name, map_name = raster.name, shapes.table.name
        if count := int(self.negative[0]):
            raise DataError(
                f"The raster {name} is negative in {count:,} pixels, but must count people. If "
                f'that marks no data, declare it: {{ path = "...", missing = '
                f"{self.negative[1] / count:.9g} }}."
            )
        if not self.people.any():
            raise DataError(
                f"No pixel of {name} with people lies in an area of {map_name}. Check that both "
                "cover the same place, and that each has the right CRS."
            )
        notes = shapes.warnings(raster.grid.crs, name)
        pixels, outside = self.outside
        if pixels or outside >= 0.5:
            notes.append(
                f"{outside:,.0f} people of {name} ({outside / (outside + self.people.sum()):.1%}) "
                f"lie outside every area of {map_name}, in {pixels:,.0f} whole pixels and in parts "
                "of those on its border. They are in no estimate."
            )
        if self.shared[1] >= 0.5:
            notes.append(
                f"Areas of {map_name} overlap in {self.shared[0]:,.0f} pixels of {name}, whose "
                "people are shared between them and counted once."
            )
        if self.blank.any():
            notes.append(
                f"The raster {name} has no data in {self.blank.sum():,.0f} pixels of "
                f"{counted(shapes.labels(self.blank > 0))}. They are taken to have no people."
            )
        peopled = shapes.labels(self.people > 0)
        if empty := [each for each in shapes.labels(self.people == 0) if each not in peopled]:
            notes.append(f"There is no one in {counted(empty)} by {name}, and so no estimate.")
        return notes


def _beyond_doubts(beyond: Floats, shapes: AreaShapes, raster: Raster) -> list[str]:
    """Doubt the areas that lie partly outside the raster, by these shares of their shapes."""
    if not (partly := (beyond > _BEYOND) & (beyond < 1)).any():
        return []
    areas = shapes.labels(partly)
    text = (
        f"The raster {raster.name} ends within {counted(areas)}, and leaves out up to "
        f"{beyond[partly].max():.0%} of a shape. The estimates are for the rest. Use a raster that "
        "covers the whole map."
    )
    return [Doubt(text, "census", areas=areas)]


def _cut(
    raster: Raster, shapes: ShapesOnGrid, count: int, window: Window
) -> tuple[pd.DataFrame, _Tally]:
    """Share a window's people among so many shapes, by the parts of each pixel that they cover."""
    values = raster.read(window)
    pixel, shape, share = shapes.shares(window, values != 0)
    values = values.ravel()
    covered = sums(pixel, share, len(values))
    people = values[pixel] * share / np.maximum(covered[pixel], 1)
    blank, kept, peopled = np.isnan(people), people > 0, values > 0
    beyond, twice = (peopled & (gap > _ROUNDING) for gap in (1 - covered, covered - 1))
    tally = _Tally(
        people=sums(shape[kept], people[kept], count),
        blank=sums(shape[blank], 1.0 * (share[blank] > 0.5), count),
        outside=np.array(
            [np.sum(peopled & (covered == 0)), values[beyond] @ (1 - covered[beyond])]
        ),
        shared=np.array([twice.sum(), values[twice] @ (covered[twice] - 1)]),
        negative=np.array([np.sum(values < 0), values[values < 0].sum()]),
    )
    row, column = np.divmod(pixel[kept], window.width)
    number: Ints = (row + window.row) * raster.grid.width + column + window.column
    return pd.DataFrame({PIXEL: number, SHAPE: shape[kept], PEOPLE: people[kept]}), tally


def _of_pixels(
    raster: Raster, shapes: AreaShapes, table: Table, names: list[str]
) -> dict[str, Any]:
    shape = table.frame[SHAPE].to_numpy()
    columns = {name: shapes.column(name, shape) for name in names if name not in CENTRE}
    if set(CENTRE) & set(names):
        centres = raster.grid.centres(table.frame[PIXEL].to_numpy())
        columns |= dict(zip(CENTRE, centres.T, strict=True))
    return columns


def check_grid_options(**options: object) -> None:
    """Refuse the options of a table, for a population that is a raster."""
    if given := [name for name, value in options.items() if value]:
        raise SpecError(
            f"A raster's pixels hold the counts and have their own place, so it takes no "
            f"`{given[0]}`. Leave that out."
        )
