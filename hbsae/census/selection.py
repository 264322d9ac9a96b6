"""What a population's `where` does to it, found in one pass over its rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hbsae.census.counts import occupied, read_counts
from hbsae.errors import DataError, counted, listing
from hbsae.tables.areas import keys_of
from hbsae.tables.condition import Condition
from hbsae.tables.read import Scan
from hbsae.tables.table import Table, is_missing

_EXAMPLES = 1000  # distinct values of a column in a batch, from which to suggest a spelling


@dataclass(frozen=True)
class Selection:
    """The default is that of a population without `where`."""

    share_left_out: float = 0.0  # of the units
    splits_areas: bool = False  # whether some area has rows on both sides
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, scan: Scan, where: Condition, ids: tuple[str, ...], counts: str | None) -> Self:
        """Refuses a condition that selects nobody, or that is undecided for anyone."""
        inside, outside, lacking = set[tuple[str, ...]](), set[tuple[str, ...]](), set[str]()
        undecided, examples, units, chosen = [], [], 0.0, 0.0
        for table in occupied(scan, [*ids, *where.columns], counts):
            selected, unknown = where.evaluate(table)
            sizes = read_counts(table, counts)
            units, chosen = units + float(sizes.sum()), chosen + float(sizes[selected].sum())
            undecided.append(table.frame.index.to_numpy()[unknown])
            lacking |= {c for c in where.columns if is_missing(table.column(c)[unknown]).any()}
            areas = table.frame[list(map(table.spelling, ids))]
            inside.update(keys_of(areas[selected].drop_duplicates()))
            outside.update(keys_of(areas[~selected].dropna().drop_duplicates()))
            if not chosen:
                examples.append(_distinct_values(table, where))
        if len(numbers := np.concatenate(undecided) + 1):
            cause = listing(f"'{name}'" for name in sorted(lacking)) or "its value"
            raise DataError(
                f'where = "{where.text}" is undecided in {counted(numbers, "row")} of {scan.name}, '
                f"as {cause} is missing. Fill it in, or remove those rows."
            )
        if not chosen:
            raise where.selects_nobody(Table(pd.concat(examples, ignore_index=True), scan.name))
        found = cls(1 - chosen / units, bool(inside & outside))
        # A condition that picks whole areas is meant to lose the others.
        if found.splits_areas and (empty := sorted(map("/".join, outside - inside))):
            note = (
                f"`where` selects no one in {counted(empty)} of {scan.name}, so there is no "
                "estimate there."
            )
            return replace(found, notes=(note,))
        return found


def _distinct_values(table: Table, where: Condition) -> pd.DataFrame:
    columns = {name: table.column(name).drop_duplicates().head(_EXAMPLES) for name in where.columns}
    return pd.DataFrame({name: each.reset_index(drop=True) for name, each in columns.items()})
