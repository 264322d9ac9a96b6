"""Checking, before a population is coded, that its points have rasters and a field under them."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from hbsae.census.reading.counts import read_counts
from hbsae.census.reading.passes import SomeRows, summarise
from hbsae.census.reading.population import Population, selected_batches
from hbsae.components.data.records import UnitData
from hbsae.components.effects.lattice import Lattice
from hbsae.errors import DataError, SpecError
from hbsae.parallel import Workers
from hbsae.survey.domains import rows_of
from hbsae.tables.formats.read import Scan
from hbsae.tables.formats.table import Table
from hbsae.tables.geography.located import Locator, borrowed_note, own_column_note

# A model with contextual means meets the same population again when it predicts.
_CHECKED: "WeakKeyDictionary[Population, tuple[Locator, list[str]]]" = WeakKeyDictionary()


def coordinate_columns(data: UnitData, population: Population) -> tuple[str, ...]:
    """Return the columns from which the population's points are read, if the model needs them."""
    locator = data.joins.locator
    if locator is None:
        return ()
    if population.coordinates is not None:
        return population.coordinates.columns
    heading = population.scan.heading
    return tuple(c for c in locator.coordinates.columns if c in heading or c not in data.joins)


def joined(data: UnitData, population: Population, table: Table, notes: list[str]) -> Table:
    """Return a batch of the population with all that the model joins to its rows."""
    if (locator := data.joins.locator) is not None:
        table = locator.with_own_coordinates(table, population.coordinates)
    return data.joins.apply(table, population.areas.id_names, population.cluster_ids, notes)


def location_notes(data: UnitData, population: Population, workers: Workers) -> list[str]:
    """Refuse rows that lack a place or its covariates, and warn of those that nearly do."""
    locator = data.joins.locator
    if locator is None:
        return []
    if population.of_means:
        raise SpecError(
            "A population of area means has no points for `coordinates` or `rasters`. Give a row "
            "for each unit or pixel, or a raster."
        )
    if _CHECKED.get(population, (None,))[0] is not locator:
        _CHECKED[population] = locator, _checked(data, locator, population, workers)
    return _CHECKED[population][1]


def _checked(
    data: UnitData, locator: Locator, population: Population, workers: Workers
) -> list[str]:
    scan, own, name = population.scan, population.coordinates, population.name
    if own is not None:
        locator.coordinates.check_comparable(own.crs, name)
        if own.crs is None and locator.coordinates.crs is not None:
            raise SpecError(f"The model has a `crs`, and {name} has none. Give it its own.")
    rasters = {n: each for n, each in locator.rasters.items() if not scan.has_own(n)}
    lattice = None if data.points is None else Lattice.around(data.points)
    by_area = [each for each in data.joins.on if each in scan.heading]
    columns = [*population.cluster_ids, *by_area, *coordinate_columns(data, population)]

    def of_batches(share: Scan) -> Iterator[tuple[SomeRows, ...]]:
        for table in selected_batches(population, share, columns):
            yield _marked(
                data.joins.by_id(table, population.areas.id_names, population.cluster_ids, [])
            )

    def _marked(table: Table) -> tuple[SomeRows, ...]:
        lacking = np.zeros(len(table), bool)
        if population.grid is None:
            written = own or locator.coordinates
            lacking = written.lacking(table)
            if not lacking.all():
                written.read(rows_of(table, ~lacking))
        points = np.nan_to_num(locator.points(locator.with_own_coordinates(table, own)))
        covered = np.ones(len(table), bool)
        if lattice is not None and locator.plane is not None:
            covered = lattice.covers(locator.plane(points))
        marks = [lacking, ~covered]
        for raster in rasters.values():
            values, borrowed = raster.at(points, locator.coordinates.crs)
            marks += [np.isnan(values), borrowed]
        people = read_counts(table, population.counts_name)
        areas = population.areas.id_names if population.grid else ()
        return tuple(SomeRows.of(table, each, points, people, areas) for each in marks)

    lacking, beyond, *by_raster = summarise(scan, of_batches, SomeRows.added, workers)
    if lacking.count:
        raise (own or locator.coordinates).missing_in(name, lacking.named(scan), "Fill them in.")
    notes = [
        own_column_note(column, scan.heading, raster)
        for column, raster in locator.rasters.items()
        if column not in rasters
    ]
    pairs = zip(rasters.values(), by_raster[::2], by_raster[1::2], strict=True)
    for raster, blank, borrowed in pairs:
        if blank.count:
            raise locator.no_values(raster, name, blank.named(scan), blank.points)
        if borrowed.count:
            notes.append(borrowed_note(raster, name, borrowed.named(scan)))
    if beyond.count == population.rows.sum():
        raise DataError(
            f"All {beyond.count:,} points of {name} lie far from those of {data.table.name}. Check "
            "that x and y are not swapped in one of them, and that each has the right `crs`."
        )
    if beyond.count:
        notes.append(
            f"The points of {beyond.named(scan)} of {name} lie far from all those of "
            f"{data.table.name}. The spatial field says nothing there, and takes its value at the "
            "edge of what it covers."
        )
    return notes
