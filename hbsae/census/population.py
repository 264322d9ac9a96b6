"""A census, or a table of area means."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.errors import SpecError, check_flag
from hbsae.indicators.distribution import Groups
from hbsae.tables.areas import Areas
from hbsae.tables.categories import group_rows, with_group_columns
from hbsae.tables.read import Source, read_table
from hbsae.tables.table import Columns, column_names

CLUSTER_MEAN = "_cluster_mean"


class Population:
    """The units to predict for, with the covariates of the model's formula.

    Parameters
    ----------
    data
        A data frame or a path, with a row for each unit.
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
    ) -> None:
        check_flag("excludes_sample", excludes_sample)
        if size is not None and (weights is not None or cluster is not None):
            raise SpecError("With `size`, rows are area means, which take no weights or cluster.")
        ids = column_names("area", area)
        clusters = () if cluster is None else column_names("cluster", cluster)
        listed: Sequence[Any] = groups if isinstance(groups, list | tuple) else [groups]
        self._grouping_ids = {"/".join(c): c for c in (column_names("groups", g) for g in listed)}
        self._cluster_ids = tuple(dict.fromkeys([*ids, *clusters]))
        labels = {
            *self._cluster_ids,
            *(c for columns in self._grouping_ids.values() for c in columns),
        }
        table = read_table(data, "population", labels)
        if size is not None:
            table = table.labelled(Areas.one_per_row(table, ids).labels)
        for column in labels:
            table.column(column)
        codes, areas = group_rows(table, ids)
        self._table, self._areas = table, with_group_columns(areas, table, codes)
        self._groups = Groups(codes, len(areas))
        self._weights_name, self._of_means, self._excludes_sample = (
            weights,
            bool(size),
            excludes_sample,
        )
        self._weights = self._positive(size or weights)

    def _positive(self, column: str | None) -> Floats:
        if column is None:
            return np.ones(len(self._table))
        values = self._table.numbers(column)
        self._table.refuse(~(values > 0), column, "is missing or not positive", "Correct it.")
        return values

    def __repr__(self) -> str:
        return f"Population of {self._weights.sum():,.0f} in {len(self._areas):,} areas"

    def cluster_means(self, columns: Columns) -> pd.DataFrame:
        """The mean of each column over the rows of each cluster, as <column>_cluster_mean.

        Pass it to `NestedError` as `cluster_means`, to explain part of the location effects.
        """
        codes, clusters = group_rows(self._table, self._cluster_ids)
        groups, table = Groups(codes, len(clusters)), clusters.ids.copy()
        for name in column_names("cluster_means", columns):
            values = self._table.numbers(name)
            self._table.refuse(np.isnan(values), name, "is missing", "Fill it in.")
            table[name + CLUSTER_MEAN] = groups.total(values) / groups.sizes
        return table
