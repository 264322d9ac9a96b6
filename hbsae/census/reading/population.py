"""A census of units or of cells, or a table of area means."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints
from hbsae.census.reading.chunks import Records, chunk_of_area, store_for
from hbsae.census.reading.clusters import VALUE, Clusters, chunk_totals, cluster_keys
from hbsae.census.reading.counts import count_notes, occupied, read_counts, whole_units
from hbsae.census.reading.partitioning import Partitioner, changed
from hbsae.census.reading.passes import summarise
from hbsae.census.reading.placed import CENTRE, PEOPLE, PixelTable, check_grid_options, placed_table
from hbsae.census.reading.selection import RowSelection
from hbsae.census.units import FEW, POINTS
from hbsae.components.data.records import CLUSTER_MEAN
from hbsae.errors import SpecError, check_choice, check_flag
from hbsae.indicators.distribution import Groups
from hbsae.parallel import Workers, check_workers, is_cluster, while_open
from hbsae.survey.domains import rows_of
from hbsae.tables.formats.condition import Condition
from hbsae.tables.formats.read import Scan, Source
from hbsae.tables.formats.table import Columns, Table, column_names, is_missing
from hbsae.tables.geography.placing import NO_COORDINATES, AreaShapes, MapSource
from hbsae.tables.geography.points import PLANE, Coordinates
from hbsae.tables.geography.rasters import Grid, Raster, is_raster
from hbsae.tables.ids.area_names import Names, names_by_id
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import (
    codes_in,
    first_rows,
    group_rows,
    label_codes,
    with_group_columns,
)
from hbsae.tables.ids.false_areas import (
    missing_group_warnings,
    missing_id_warnings,
    nesting_warnings,
    total_warnings,
)


class Population:
    """The units to predict for, with the covariates of the model's formula.

    Parameters
    ----------
    data
        A data frame or a path, with a row for each unit. A file, or a folder of Parquet files, is
        read in batches, here and again when predicting, and only its needed columns. Or a raster
        whose pixels count people, with `boundaries`.
    area
        The column, or columns, of area ids. Results are for these areas, sampled or not.
    weights
        The column of household sizes, so that indicators count people.
    counts
        Says that each row is a cell of like units, and names the column of their number. It may be
        0, or a fraction. `weights` is then the number of people in each of those units.
    size
        Says that each row holds an area's covariate means, and names the column of its size.
    excludes_sample
        Whether the sampled units are missing from it. They then keep their observed values.
    cluster
        The column of enumeration areas, nested in the areas, for cluster effects and means.
    groups
        Other groupings to report from the same generated populations. Each is a column, or a list
        of columns to cross.
    where
        A condition such as "age < 18". Only the rows that meet it count. Give the survey the same.
    nation
        Where relative lines and fuzzy indices get the national median and ranks: from the generated
        "population", or from the "survey". "auto" takes the survey if the population leaves out
        over 1% of the nation's people.
    scratch
        Where a census of over two million rows is kept while it is sorted and predicted; by default
        the system's temporary folder. On a cluster, every machine must see it under this path.
    names
        A column of the areas' names, to show beside their ids.
    workers
        Who reads Parquet here, and for cluster and contextual means: a number of cores, by default
        all, or a `dask.distributed.Client`. `predict` takes its own. Results do not depend on it.
    boundaries
        A map's file or a GeoDataFrame, in which to place each row or pixel. `area`, `groups` and
        `names` may then be its columns. A pixel that a border cuts is shared by area.
    coordinates, crs
        A table's two columns, x then y, and their coordinate reference system. `boundaries` needs
        them, and a model reads them in place of its own.

    Examples
    --------
    >>> import hbsae
    >>> census = "data/mapping_generated_census.csv.gz"  # generated; from `hbsae example mapping`
    >>> hbsae.Population(census, area="district", weights="members", groups="province")
    Population of 59,568 in 60 areas
    """

    def __init__(
        self,
        data: Source,
        *,
        area: Columns,
        weights: str | None = None,
        counts: str | None = None,
        size: str | None = None,
        excludes_sample: bool = False,
        cluster: Columns | None = None,
        groups: str | Sequence[Columns] = (),
        where: str | None = None,
        nation: str = "auto",
        scratch: str | os.PathLike[str] | None = None,
        names: str | None = None,
        workers: Workers = None,
        boundaries: MapSource | None = None,
        coordinates: Columns | None = None,
        crs: str | int | None = None,
    ) -> None:
        check_workers(workers)
        check_flag("excludes_sample", excludes_sample)
        check_choice("nation", nation, ("auto", "population", "survey"))
        if size is not None and (weights is not None or cluster is not None):
            raise SpecError("With `size`, rows are area means, which take no weights or cluster.")
        if size is not None and counts is not None:
            raise SpecError(
                "Give `counts` if rows are cells of like units, or `size` if they are area means, "
                "but not both."
            )
        ids = column_names("area", area)
        clusters = () if cluster is None else column_names("cluster", cluster)
        listed: Sequence[Any] = groups if isinstance(groups, list | tuple) else [groups]
        self.grouping_ids = {"/".join(c): c for c in (column_names("groups", g) for g in listed)}
        self.cluster_ids = tuple(dict.fromkeys([*ids, *clusters]))
        keys = list(dict.fromkeys([*ids, *(c for cs in self.grouping_ids.values() for c in cs)]))
        self.workers = workers
        self._clusters: Clusters | None = None  # until a model needs them
        self.scratch = None if scratch is None else os.fspath(scratch)
        self.grid: Grid | None = None
        shapes = None if boundaries is None else AreaShapes.of(boundaries, ids)
        self.mapped_ids = None if shapes is None else shapes.ids
        if is_raster(data):
            of_tables = {"weights": weights, "counts": counts, "size": size, "cluster": cluster}
            check_grid_options(
                **of_tables, coordinates=coordinates, excludes_sample=excludes_sample
            )
            on_places, counts = self._open_raster(data, shapes, crs), PEOPLE
        else:
            self.scan = Scan(data, "population", {*self.cluster_ids, *keys})
            self.coordinates = Coordinates.of(coordinates, crs)
            on_places = self._place_rows(shapes)
        self.name = self.scan.name
        self.weights_name, self.size_name, self.nation = weights, size, nation
        self.of_means = size is not None
        self.excludes_sample = excludes_sample
        for column in self.cluster_ids:
            self.scan.heading.column(column)
        self.counts_name = None if counts is None else self.scan.heading.spelling(counts)
        if weights is not None and self.scan.heading.spelling(weights) == self.counts_name:
            raise SpecError(
                f"'{counts}' is both `counts` and `weights`, so it would count twice. `weights` is "
                "for the number of people in each unit: leave it out if the units are people."
            )
        self.count_notes = on_places
        if counts is not None and self.grid is None:
            self.count_notes += count_notes(self.scan, counts, ids, workers)
        self.where = None if where is None else Condition(where)
        self._select(ids)
        if self.of_means:
            table = _selected(self.scan.whole(), self.where)
            labels = Areas.one_per_row(table, ids).labels
            self.means = replace(table, frame=table.frame.reset_index(drop=True), labels=labels)
            row_weights(self, self.means)
        # The distinct combinations of area and groups are all that is kept of the rows.
        weight = [name for name in (weights, size) if name is not None]
        self.combinations, sums = self._totals(keys, weight, self._amounts, workers)
        spelt = list(map(self.combinations.spelling, keys))
        if self.scan.unify_spellings(self.combinations, spelt, sums[:, 0]):
            self._select(ids)
            self.combinations, sums = self._totals(keys, weight, self._amounts, workers)
        codes, areas = group_rows(self.combinations, ids)
        self.areas = with_group_columns(areas, self.combinations, codes)
        # By area. `sizes` are whole units, and `points` the values that stand for them in bins.
        by_area = map(Groups(codes, len(areas)).total, sums.T)
        self.rows, self.counts, self.sizes, self.points, self.people = by_area
        self.total_notes = total_warnings(areas, self.name, refuse=self.of_means)
        self.total_notes += missing_id_warnings(areas, self.name)
        self.total_notes += missing_group_warnings(self.combinations, keys[len(ids) :])
        self.total_notes += nesting_warnings(areas, self.name, self.people)
        self.names = None if names is None else self._read_names(ids, names)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the client, the many clusters, and the folder that only we remove."""
        return vars(self) | {"workers": None, "_clusters": None, "_pixels": None}

    def _open_raster(self, data: Source, shapes: AreaShapes | None, crs: object) -> list[str]:
        if shapes is None:
            raise SpecError("A raster has no areas of its own. Give their map in `boundaries`.")
        if crs not in (None, PLANE):
            raise SpecError(f'A raster has its own CRS. Leave out `crs`, unless it is "{PLANE}".')
        raster = Raster.of(data, on_plane=crs == PLANE)
        self._pixels = PixelTable.of(raster, shapes, self.scratch, self.workers)
        self.scan, self.grid = self._pixels.scan, raster.grid
        self.coordinates = Coordinates(CENTRE, raster.grid.crs)
        return self._pixels.notes

    def _place_rows(self, shapes: AreaShapes | None) -> list[str]:
        if shapes is None:
            return []
        if self.coordinates is None:
            raise SpecError(NO_COORDINATES)
        self.scan, notes = placed_table(self.scan, self.coordinates, shapes, self.workers)
        return notes

    def _read_names(self, ids: tuple[str, ...], column: str) -> Names:
        def of_batches(scan: Scan) -> Iterator[pd.DataFrame]:
            for table in selected_batches(self, scan, [*ids, column], [column]):
                yield table.frame.drop_duplicates()

        def combined(*frames: pd.DataFrame) -> pd.DataFrame:
            return pd.concat(frames, ignore_index=True).drop_duplicates()

        distinct = summarise(self.scan, of_batches, combined, self.workers)
        names, notes = names_by_id(self.areas, self.scan.heading.with_frame(distinct), ids, column)
        self.total_notes += notes
        return names

    def _select(self, ids: tuple[str, ...]) -> None:
        self.selection = RowSelection()
        if self.where:
            self.selection = RowSelection.of(
                self.scan, self.where, ids, self.counts_name, self.workers
            )

    def _amounts(self, table: Table) -> list[Floats]:
        counts = read_counts(table, self.counts_name)
        sizes = whole_units(counts)
        people = counts * row_weights(self, table)
        return [counts, sizes, np.where(sizes > FEW, POINTS, sizes), people]

    def _totals(
        self,
        keys: Sequence[str],
        columns: Sequence[str],
        values: Callable[[Table], list[Floats]],
        workers: Workers,
        as_written: Iterable[str] = (),
    ) -> tuple[Table, Floats]:
        """Return the distinct `keys`, and for each its number of rows and its sums of `values`."""

        def collapsed(table: Table, sums: Iterable[Floats]) -> tuple[Table, Floats]:
            codes = label_codes(table, tuple(keys))
            frame = table.frame[list(keys)].iloc[first_rows(codes)].reset_index(drop=True)
            return table.with_frame(frame), np.column_stack([np.bincount(codes, s) for s in sums])

        def of_batches(scan: Scan) -> Iterator[tuple[Table, Floats]]:
            for table in selected_batches(self, scan, [*keys, *columns], as_written):
                yield collapsed(table, [np.ones(len(table)), *values(table)])

        def combined(*found: tuple[Table, Floats]) -> tuple[Table, Floats]:
            tables, sums = zip(*found, strict=True)
            frame = pd.concat([table.frame for table in tables], ignore_index=True)
            return collapsed(tables[-1].with_frame(frame), np.vstack(sums).T)

        return summarise(self.scan, of_batches, combined, workers)

    def _by_cluster(
        self, columns: Sequence[str], values: Callable[[Table], Records], workers: Workers
    ) -> tuple[Clusters, Records]:
        """Return the clusters, and their sums of `values`.

        Rows are partitioned into chunks first, since in any order nearly each row of a batch has a
        cluster of its own, and the sums of the batches would be as large as the census.
        """
        own = self.cluster_ids[len(self.areas.id_names) :]

        def tables(scan: Scan) -> Iterator[Table]:
            return selected_batches(self, scan, [*self.cluster_ids, *columns])

        def code(table: Table, _: list[str]) -> Records:
            area = known_codes(self.areas, table)
            return {"group0": area} | cluster_keys(table, own) | values(table)

        with partitioner_for(self, workers) as partitioner:
            batches = partitioner.partition(tables, code, workers)
            with partitioner.collected(batches, lambda _, r: chunk_totals(r), workers) as chunks:
                return Clusters.of(self.areas, own, chunks, self.name)

    def __repr__(self) -> str:
        return f"Population of {self.people.sum():,.0f} in {len(self.areas):,} areas"

    def cluster_means(self, columns: Columns) -> pd.DataFrame:
        """Return the means of `columns` over each cluster's units, as <column>_cluster_mean.

        Pass it to `NestedError` as `cluster_means`, to explain some of the location effects. Only
        the rows that `where` selects count.
        """
        names = column_names("cluster_means", columns)

        def values(table: Table) -> Records:
            for name in names:
                table.refuse(is_missing(table.column(name)), name, "is missing", "Fill it in.")
            counts = read_counts(table, self.counts_name)
            return {VALUE: counts} | {VALUE + name: counts * table.numbers(name) for name in names}

        self._clusters, sums = self._by_cluster(names, values, while_open(self.workers))
        means = {name + CLUSTER_MEAN: sums[VALUE + name] / sums[VALUE] for name in names}
        return self._clusters.labels.frame.assign(**means)


def clusters_of(population: Population, workers: Workers) -> Clusters:
    """Return the population's clusters, which are read when first needed."""
    if population._clusters is None:
        population._clusters = population._by_cluster([], lambda table: {}, workers)[0]
    return population._clusters


def distinct_rows(
    population: Population, columns: Sequence[str], as_written: Iterable[str], workers: Workers
) -> Table:
    """Return the combinations of these columns among the rows that count."""
    return population._totals(columns, [], lambda table: [], workers, as_written)[0]


@contextmanager
def partitioner_for(population: Population, workers: Workers) -> Iterator[Partitioner]:
    """Provide a partitioner for a pass that needs each area's rows together, and keeps none."""
    rows = population.rows.astype(np.int64)
    with store_for(int(rows.sum()), population.scratch, shared=is_cluster(workers)) as store:
        yield Partitioner(population.scan, rows, chunk_of_area(rows), store)


def known_codes(groups: Areas, table: Table) -> Ints:
    """Return each row's position among `groups`, which were found in an earlier pass."""
    codes = codes_in(groups, table)
    if (codes < 0).any():
        raise changed(table.name)
    return codes.astype(np.int32)


def row_weights(population: Population, table: Table) -> Floats:
    """Return how many people each unit of a batch stands for, or each row of area means."""
    column = population.size_name or population.weights_name
    if column is None:
        return np.ones(len(table))
    values = table.numbers(column)
    table.refuse(~(values > 0), column, "is missing or not positive", "Correct it.")
    return values


def selected_batches(
    population: Population, scan: Scan, columns: Sequence[str], as_written: Iterable[str] = ()
) -> Iterator[Table]:
    """Yield these columns of the rows that count, in the population's `scan` or a share of it.

    Rows keep their numbers in the file. Any column of counts comes too. Those `as_written` are not
    read as numbers.
    """
    deciding = population.where.columns if population.where else ()
    counts = population.counts_name
    columns = [*columns, *filter(None, [counts])]
    for batch in occupied(scan.keeping(as_written), [*columns, *deciding], counts):
        if len(table := _selected(batch, population.where)):
            names = list(dict.fromkeys(map(table.spelling, columns)))
            yield replace(table, frame=table.frame[names]) if deciding else table


def _selected(table: Table, where: Condition | None) -> Table:
    return rows_of(table, where.evaluate(table)[0]) if where else table
