"""Known population totals, matched to the rows of a survey."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbsae.arrays import Floats, Ints
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.tables.areas import Areas
from hbsae.tables.categories import group_rows
from hbsae.tables.read import Source, read_table
from hbsae.tables.table import Table

Margins: TypeAlias = Mapping[str, Mapping[Any, float]] | Source | Sequence[Source]


@dataclass(frozen=True, eq=False)
class Totals:
    """A table with a total for each category of one or several columns."""

    source: str
    categories: Areas
    totals: Floats


@dataclass(frozen=True, eq=False)
class Margin:
    name: str
    labels: NDArray[Any]
    totals: Floats
    codes: Ints  # the category of each row of the survey


def read_totals(margins: Margins) -> list[Totals]:
    """From {column: {category: total}}, or from tables with category columns and `total`.

    One table can hold several margins: in each row, the columns that do not apply are blank.
    """
    if isinstance(margins, Mapping):
        if not all(isinstance(each, Mapping | pd.Series) for each in margins.values()):
            raise SpecError(
                "margins must give each column's totals, as in {'sex': {'f': 510, ...}}."
            )
        sources: Sequence[Any] = [
            pd.DataFrame(list(totals.items()), columns=[column, "total"])
            for column, totals in margins.items()
        ]
    else:
        sources = margins if isinstance(margins, list | tuple) else [margins]
    if not sources:
        raise SpecError("margins is empty. List the totals, or leave it out.")
    return [totals for source in sources for totals in _split(source)]


def _split(source: Source) -> Iterator[Totals]:
    columns = [name for name in read_table(source, "margins").frame if name != "total"]
    table = read_table(source, "margins", columns)
    totals = table.non_negative("total", "population totals")
    table.refuse(np.isnan(totals), "total", "is missing", "Fill it in.")
    frame = table.frame[columns]
    filled = (
        frame.notna() & (frame.astype(str).map(str.strip, na_action="ignore") != "")
    ).to_numpy()
    if not filled.any(axis=1).all():
        raise DataError(
            f"There is no category in {table.where(~filled.any(axis=1))} of {table.name}."
        )
    for pattern in np.unique(filled, axis=0)[::-1]:
        rows, names = (filled == pattern).all(axis=1), tuple(np.array(columns)[pattern].tolist())
        part = Table(frame.loc[rows, list(names)].reset_index(drop=True), table.name)
        yield Totals(table.name, Areas.one_per_row(part, names), totals[rows])


def match_margin(known: Totals, survey: Table, weights: Floats) -> Margin:
    columns = known.categories.id_names
    codes, sampled = group_rows(survey, columns)
    name, position = " × ".join(columns), known.categories.find(sampled.keys)
    totals, weighted = np.append(known.totals, 0)[position], np.bincount(codes, weights) > 0
    if (uncovered := weighted & (totals == 0)).any():
        raise DataError(
            f"The margin {name} in {known.source} has no positive total for "
            f"{listing(sampled.labels[uncovered])}, which occur in {survey.name}. Add the totals, "
            "or make the labels agree."
        )
    empty = (known.totals > 0) & ~np.isin(np.arange(len(known.totals)), position[weighted])
    if empty.any():
        raise DataError(
            f"The margin {name} has a total for {counted(known.categories.labels[empty], 'cell')} "
            f"with no one in {survey.name}, so no weights can reach it. Merge each with a similar "
            "category, in both tables."
        )
    return Margin(name, sampled.labels, totals, codes)
