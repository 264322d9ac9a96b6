"""From a population's rows to units: coded batch by batch, and then arranged chunk by chunk."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, side_by_side
from hbsae.census.matching.lines import line_columns, read_line
from hbsae.census.matching.linking import Matching
from hbsae.census.matching.locating import coordinate_columns, joined
from hbsae.census.reading.chunks import Records, people_in
from hbsae.census.reading.clusters import Clusters, cluster_keys
from hbsae.census.reading.counts import read_counts, whole_units
from hbsae.census.reading.partitioning import changed
from hbsae.census.reading.placed import PIXEL
from hbsae.census.reading.population import (
    Population,
    clusters_of,
    known_codes,
    row_weights,
    selected_batches,
)
from hbsae.census.reading.sorting import arranged, runs
from hbsae.census.units import Cells, Units
from hbsae.components.data.records import UnitData
from hbsae.components.effects.rows import CLUSTER
from hbsae.errors import DataError, listing
from hbsae.indicators.catalogue import Indicator
from hbsae.indicators.distribution import Groups
from hbsae.limits import check_memory
from hbsae.parallel import Workers
from hbsae.tables.formats.missing_codes import column_doubts
from hbsae.tables.formats.read import Scan
from hbsae.tables.formats.table import Table
from hbsae.tables.formulas.design_matrix import DesignMatrix, evaluate_on, refuse_undefined
from hbsae.tables.formulas.transfer import decoded, encoded, own_codes
from hbsae.tables.ids.areas import Areas, distinct_ids, key_array, key_texts
from hbsae.tables.ids.categories import group_rows

_POINT = "point x", "point y"

# A population's levels of each further kind of effect. It may name no clusters.
CensusLevels = Mapping[str, Areas | Clusters | None]


def census_levels(
    population: Population, links: Mapping[str, Matching], workers: Workers
) -> CensusLevels:
    levels: dict[str, Areas | Clusters | None] = {name: link.labels for name, link in links.items()}
    if levels.get(CLUSTER) is not None:
        levels[CLUSTER] = clusters_of(population, workers)
    return levels


@dataclass(frozen=True, eq=False)
class Coder:
    """The coding of a population's rows as records, and of a chunk's records as units.

    Records have `row`, `kept`, `weight`, `stratum`, `cluster`, `group<g>` for each grouping, of
    which the first is the areas, `x<d> <variable>` for each variable of each design, `level <name>`
    for each of the `levels`, and `line <column>` for each column of lines. If the population has
    counts, `count` is a row's number of units, and `weight` is still that of one unit. A raster's
    records have their `pixel`, and under a spatial field all have `point x` and `point y`.

    Until they are partitioned into chunks, records have their cluster's keys in place of its level.
    """

    data: UnitData
    population: Population
    groupings: list[Areas]
    indicators: Mapping[str, Indicator]
    ell: bool
    strata: Areas | None
    variances: bool  # whether the cells need their further `covariates`
    levels: CensusLevels
    notes: list[str] = field(default_factory=list)

    @property
    def _designs(self) -> list[DesignMatrix]:
        """The regression's design, and then those of any further covariates."""
        designs = [self.data.design]
        if self.variances:
            designs += self.data.covariate_designs
        return list(dict.fromkeys(designs))

    @property
    def _variables(self) -> dict[str, tuple[DesignMatrix, str]]:
        return {
            f"x{d} {v}": (each, v) for d, each in enumerate(self._designs) for v in each.variables
        }

    @property
    def _lines(self) -> dict[str, str]:
        return {f"line {column}": column for column in line_columns(self.indicators)}

    @property
    def _levels(self) -> CensusLevels:
        return {f"level {name}": levels for name, levels in self.levels.items()}

    @property
    def _clusters(self) -> Clusters | None:
        clusters = self.levels.get(CLUSTER)
        return clusters if isinstance(clusters, Clusters) else None

    @property
    def _place(self) -> list[str]:
        pixel = [] if self.population.grid is None else ["pixel"]
        return pixel if self.data.points is None else [*pixel, *_POINT]

    def checked_memory(self) -> float:
        """Return the bytes that sorting the largest area's chunk takes, which must be free."""
        rows = int(self.population.rows.max())
        needed = rows * (300.0 + 30 * len(self.data.design.terms))
        check_memory(needed, f"An area of {rows:,} rows", "Use smaller areas, and `groups`.")
        return needed

    def tables(self, scan: Scan) -> Iterator[Table]:
        """Read the columns to code in batches, from the population's scan or a share of it."""
        population, joins = self.population, self.data.joins
        heading = population.scan.heading
        named = [c for design in self._designs for c in design.formula.covariates]
        if self.strata:
            named += self.strata.id_names
        named += self._lines.values()
        named += [
            c for each in self.levels.values() if isinstance(each, Areas) for c in each.id_names
        ]
        if population.coordinates is not None and joins.locator is not None:
            named = [each for each in named if each not in joins.locator.coordinates.columns]
        columns = [
            *population.cluster_ids,
            *(column for groups in self.groupings for column in groups.id_names),
            *filter(None, [population.weights_name]),
            *(column for column in named if scan.has_own(column) or column not in joins),
            *(column for column in joins.on if column in heading),
            *coordinate_columns(self.data, population),
            *([] if population.grid is None else [PIXEL]),
        ]
        return selected_batches(population, scan, columns, self.data.label_columns)

    def coded(self, table: Table, notes: list[str]) -> Records:
        population = self.population
        table = joined(self.data, population, table, notes)
        records = self.labels(table)
        if population.grid is not None:
            records["pixel"] = table.frame[PIXEL].to_numpy()
        if (locator := self.data.joins.locator) is not None:
            records |= dict(zip(_POINT, locator.on_plane(table).T, strict=False))
        for name, (design, variable) in self._variables.items():
            records[name] = encoded(design, variable, table, self.data.table.name, notes)
        for name, column in self._lines.items():
            records[name] = read_line(table, column, self.indicators)
        notes += column_doubts(table, [population.weights_name, *self._lines.values()])
        if population.grid is None:
            notes += column_doubts(table, [population.counts_name], "size")
        return records

    def labels(self, table: Table) -> Records:
        count = len(table)
        records: Records = {
            "row": table.frame.index.to_numpy(),
            "kept": np.full(count, -1, np.int32),
            "weight": row_weights(self.population, table),
            "stratum": (_strata(table, self.strata) if self.strata else np.zeros(count)).astype(
                "i2"
            ),
        }
        if self.population.counts_name is not None:
            records["count"] = read_counts(table, self.population.counts_name)
        if self.ell:
            records["cluster"] = _hashed(
                table, self.population.cluster_ids[len(self.groupings[0].id_names) :]
            )
        for g, groups in enumerate(self.groupings):
            records[f"group{g}"] = known_codes(groups, table)
        for name, levels in self._levels.items():
            if isinstance(levels, Clusters):
                records |= cluster_keys(table, levels.columns)
            else:
                records[name] = known_codes(levels, table) if levels else np.zeros(count, np.int32)
        return records

    def kept(self, rows: Ints, weights: Floats, codes: list[Ints]) -> Records:
        """Return records for the survey's `rows`, whose generated values will be overwritten."""
        zero = np.zeros(len(rows), np.int16)
        records = {"row": rows, "kept": rows, "weight": weights, "stratum": zero}
        if self.ell:
            records["cluster"] = zero
        if self.population.counts_name is not None:
            records["count"] = np.ones(len(rows))
        records |= {f"group{g}": each for g, each in enumerate(codes)}
        records |= dict.fromkeys([*self._levels, *self._place], zero)
        if self._clusters:
            records |= self._clusters.blank_keys(len(rows))
        in_survey = self.data.rows[rows]
        records |= {name: self.data.sample.columns[c][in_survey] for name, c in self._lines.items()}
        return records | {name: own_codes(*pair)[rows] for name, pair in self._variables.items()}

    def with_clusters(self, records: Records) -> Records:
        """Return one chunk's records with the level of their cluster."""
        if self._clusters is None:
            return records
        level = self._clusters.numbers(records)
        kept = records["kept"] >= 0
        if (level[~kept] < 0).any():
            raise changed(self.population.name)
        # Any cluster serves a unit that keeps its value, and one of this chunk costs no more draws.
        level[kept] = level[~kept].min()
        return records | {f"level {CLUSTER}": level}

    def rows(self, records: Records) -> Table:
        """Return a table without columns, by which messages can name the records' rows."""
        scan = self.population.scan
        return Table(pd.DataFrame(index=records["row"]), scan.name, files=scan.files)

    def units(self, records: Records) -> tuple[Units, Records]:
        """Return a chunk's units, and its records in their order. ELL's effects count from 0."""
        where = ["group0"]
        if self.ell:
            where += ["stratum", "cluster"]
        where += self._levels
        alike = [*where, *self._place, *self._variables]
        records = arranged(self.with_clusters(records), alike)
        effect = runs(records, where) if self.ell else records["group0"]
        cell = runs(records, alike)
        first = np.flatnonzero(np.diff(cell, prepend=-1))
        rows = self.rows(records)
        matrices = {design: self.matrix(design, records, first) for design in self._designs}
        for design, matrix in matrices.items():
            refuse_undefined(design.terms, matrix, rows, cell)
        covariates: Floats = np.empty((len(first), 0))
        if self.variances:
            covariates = side_by_side([matrices[each] for each in self.data.covariate_designs])
        points = [records[name][first] for name in _POINT if name in records]
        cells = Cells(
            design=matrices[self.data.design],
            covariates=covariates,
            effect=self.effects(effect, records)[first],
            stratum=records["stratum"][first].astype(np.intp),
            spread=np.ones(len(first)),
            points=np.reshape(points, (len(points), len(first))).T.copy(),
            pixel=records["pixel"][first] if "pixel" in records else np.zeros(len(first), np.intp),
        )
        return self.with_cells(records, cells, cell), records

    def matrix(self, design: DesignMatrix, records: Records, rows: Ints | slice) -> Floats:
        """Evaluate the design matrix on some of the records."""
        own = {
            variable: decoded(design, variable, records[name][rows])
            for name, (owner, variable) in self._variables.items()
            if owner is design
        }
        return evaluate_on(design, pd.DataFrame(own, index=range(len(records["row"][rows]))))

    def effects(self, first_kind: Ints, records: Records) -> Ints:
        """Return the index of each record's effects, with shape (record, kind of effect)."""
        columns = [first_kind, *(records[name] for name in self._levels)]
        return np.column_stack(columns).astype(np.intp, copy=False)

    def with_cells(self, records: Records, cells: Cells, cell: Ints) -> Units:
        groupings = tuple(
            Groups(records[f"group{g}"].astype(np.intp), len(groups))
            for g, groups in enumerate(self.groupings)
        )
        lines = {column: records[name] for name, column in self._lines.items()}
        counts = whole_units(records["count"]) if "count" in records else None
        return Units(cells, cell, people_in(records), records["kept"], groupings, lines, counts)


def _hashed(table: Table, columns: tuple[str, ...]) -> np.ndarray:
    """Return codes for clusters that agree between batches, without a list of all clusters.

    Clusters are nested in areas, so two would have to share an area and 64 bits to be confused.
    """
    total = np.zeros(len(table), np.uint64)
    for name in columns:
        codes, labels = distinct_ids(table, name)
        keys = key_texts(key_array(labels)).astype(str).to_numpy(object)
        total = total * np.uint64(1_000_003) + pd.util.hash_array(keys)[codes]
    return total


def _strata(table: Table, strata: Areas) -> Ints:
    codes, found = group_rows(table, strata.id_names)
    position, _ = strata.match(found)
    if (position < 0).any():
        raise DataError(
            f"The strata {listing(found.labels[position < 0])} of {table.name} are not in the "
            "survey, so they have no model. Merge them with sampled strata."
        )
    return position[codes]
