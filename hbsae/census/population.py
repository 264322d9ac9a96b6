"""A census, or a table of area means."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.errors import SpecError, check_flag
from hbsae.indicators.distribution import Groups
from hbsae.tables.areas import Areas, id_columns, total_warnings
from hbsae.tables.categories import first_rows, group_rows, label_codes, with_group_columns
from hbsae.tables.read import Scan, Source
from hbsae.tables.table import Columns, Table, column_names, is_missing

CLUSTER_MEAN = "_cluster_mean"


class Population:
    """The units to predict for, with the covariates of the model's formula.

    Parameters
    ----------
    data
        A data frame or a path, with a row for each unit. A file is read in batches, here and again
        when predicting, and only its needed columns.
    area
        The column, or columns, of area ids. Results are for these areas, sampled or not.
    weights
        The column of household sizes, so that indicators count people.
    size
        Says that each row holds an area's covariate means, and names the column of its size.
    excludes_sample
        Whether the sampled units are missing from it. They then keep their observed values.
    cluster
        The column of enumeration areas, nested in the areas, for ELL and `cluster_means`.
    groups
        Other groupings to report from the same generated populations. Each is a column, or a list
        of columns to cross.
    scratch
        Where a census of over two million rows is kept while predicting; by default the system's
        temporary folder. On a cluster, every machine must see it under this path.
    """

    def __init__(
        self,
        data: Source,
        *,
        area: Columns,
        weights: str | None = None,
        size: str | None = None,
        excludes_sample: bool = False,
        cluster: Columns | None = None,
        groups: str | Sequence[Columns] = (),
        scratch: str | os.PathLike[str] | None = None,
    ) -> None:
        check_flag("excludes_sample", excludes_sample)
        if size is not None and (weights is not None or cluster is not None):
            raise SpecError("With `size`, rows are area means, which take no weights or cluster.")
        ids = column_names("area", area)
        clusters = () if cluster is None else column_names("cluster", cluster)
        listed: Sequence[Any] = groups if isinstance(groups, list | tuple) else [groups]
        self._grouping_ids = {"/".join(c): c for c in (column_names("groups", g) for g in listed)}
        self._cluster_ids = tuple(dict.fromkeys([*ids, *clusters]))
        keys = list(dict.fromkeys([*ids, *(c for cs in self._grouping_ids.values() for c in cs)]))
        self._scan = Scan(data, "population", {*self._cluster_ids, *keys})
        self._name, self._scratch = self._scan.name, None if scratch is None else os.fspath(scratch)
        self._weights_name, self._size_name = weights, size
        self._of_means, self._excludes_sample = size is not None, excludes_sample
        for column in self._cluster_ids:
            self._scan.heading.column(column)
        if self._of_means:
            table = self._scan.whole()
            self._means = table.labelled(Areas.one_per_row(table, ids).labels)
            self._weights_in(self._means)
        # The distinct combinations of area and groups are all that is kept of the rows.
        weight = [name for name in (weights, size) if name is not None]
        self._combinations, sums = self._totals(keys, weight, lambda t: [self._weights_in(t)])
        codes, areas = group_rows(self._combinations, ids)
        self._areas = with_group_columns(areas, self._combinations, codes)
        self._sizes, self._people = (Groups(codes, len(areas)).total(each) for each in sums.T)
        self._total_notes = total_warnings(areas, self._name, refuse=self._of_means)

    def _weights_in(self, table: Table) -> Floats:
        column = self._size_name or self._weights_name
        if column is None:
            return np.ones(len(table))
        values = table.numbers(column)
        table.refuse(~(values > 0), column, "is missing or not positive", "Correct it.")
        return values

    def _totals(
        self, keys: Sequence[str], columns: Sequence[str], values: Callable[[Table], list[Floats]]
    ) -> tuple[Table, Floats]:
        """The distinct `keys`, and for each its number of rows and its sums of `values`."""

        def collapsed(table: Table, sums: Floats) -> tuple[Table, Floats]:
            codes = label_codes(table, tuple(keys))
            frame = table.frame[list(keys)].iloc[first_rows(codes)].reset_index(drop=True)
            return Table(frame, table.name), np.column_stack(
                [np.bincount(codes, s) for s in sums.T]
            )

        found: list[tuple[Table, Floats]] = []
        for table in self._scan.batches([*keys, *columns]):
            found.append(collapsed(table, np.column_stack([np.ones(len(table)), *values(table)])))
            if len(found) > 1:
                frame = pd.concat([each.frame for each, _ in found], ignore_index=True)
                found = [collapsed(Table(frame, table.name), np.vstack([s for _, s in found]))]
        return found[0]

    def __repr__(self) -> str:
        return f"Population of {self._people.sum():,.0f} in {len(self._areas):,} areas"

    def cluster_means(self, columns: Columns) -> pd.DataFrame:
        """The mean of each column over the rows of each cluster, as <column>_cluster_mean.

        Pass it to `NestedError` as `cluster_means`, to explain part of the location effects.
        """
        names = column_names("cluster_means", columns)

        def values(table: Table) -> list[Floats]:
            for name in names:
                table.refuse(is_missing(table.column(name)), name, "is missing", "Fill it in.")
            return [table.numbers(name) for name in names]

        clusters, sums = self._totals(self._cluster_ids, names, values)
        means = {n + CLUSTER_MEAN: sums[:, k] / sums[:, 0] for k, n in enumerate(names, 1)}
        return id_columns(clusters, self._cluster_ids).assign(**means)
