"""A user's table, with access to its columns that fails helpfully."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbsae.arrays import Floats, Mask
from hbsae.errors import DataError, SpecError, counted, listing, suggestion

MISSING_MARKS = frozenset({"", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "null", "."})

_TRUTH = {"true": 1, "1": 1, "yes": 1, "false": 0, "0": 0, "no": 0}

Columns = str | Sequence[str]


def column_names(option: str, columns: Columns) -> tuple[str, ...]:
    """An option that takes a column or a list of them, as a tuple."""
    names = tuple(columns) if isinstance(columns, list | tuple | pd.Index) else (columns,)
    if not names or not all(isinstance(name, str) for name in names):
        raise SpecError(f"{option} must be the name of a column, or a list of names.")
    return tuple(map(str, names))


def is_missing(column: pd.Series) -> Mask:
    missing = column.isna()
    if not pd.api.types.is_numeric_dtype(column):
        missing |= column.astype(str).str.strip().isin(MISSING_MARKS)
    return missing.to_numpy(bool)


@dataclass(frozen=True, eq=False)
class Table:
    """`name` and `labels` (the area of each row, if rows are areas) are for messages."""

    frame: pd.DataFrame
    name: str
    labels: NDArray[Any] | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def labelled(self, labels: NDArray[Any]) -> "Table":
        return replace(self, labels=labels)

    def where(self, rows: Mask) -> str:
        """'2 areas (Lari, Massa)', or row numbers counted from the first row of data."""
        if self.labels is None:
            return counted(self.frame.index[rows] + 1, "row")
        return counted(self.labels[rows])

    def refuse(self, rows: Mask, column: str, problem: str, advice: str) -> None:
        """Raise if there are any `rows`."""
        if rows.any():
            raise DataError(
                f"Column '{column}' of {self.name} {problem} in {self.where(rows)}. {advice}"
            )

    def column(self, name: str) -> pd.Series:
        if not isinstance(name, str):
            raise SpecError(f"Expected the name of one column of {self.name}, not {name!r}.")
        if name not in self:
            hint = suggestion(name, list(self.frame.columns))
            raise DataError(f"There is no column '{name}' in {self.name}. {hint}")
        return self.frame[name]

    def numbers(self, name: str, advice: str = "") -> Floats:
        """A numeric column, with NaN where a value is missing."""
        column = self.column(name)
        missing = is_missing(column)
        parsed = column
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(str).str.strip(), errors="coerce")
        values = parsed.to_numpy(float, na_value=np.nan, copy=True)
        bad = ~np.isfinite(values) & ~missing
        if bad.any():
            examples = listing((f"'{value}'" for value in column[bad].unique()), 3)
            self.refuse(
                bad,
                name,
                "is not a finite number",
                f"It holds {examples}. Write numbers as 1234.5, and leave missing ones blank."
                + advice,
            )
        return values

    def non_negative(self, name: str, meaning: str) -> Floats:
        values = self.numbers(name)
        advice = f"It must hold {meaning}; is it the right column?"
        self.refuse(values < 0, name, "is negative", advice)
        return values

    def binary(self, name: str) -> Floats:
        """A column of 0 and 1, or of true and false, with NaN where a value is missing."""
        column = self.column(name)
        codes, labels = pd.factorize(column.mask(is_missing(column)))
        values = [_TRUTH.get(str(label).strip().lower().removesuffix(".0")) for label in labels]
        if None in values:
            raise DataError(
                f"Column '{name}' of {self.name} is not binary: it holds {listing(labels, 5)}. "
                "Recode it as 0 and 1, or as true and false."
            )
        return np.array([*values, np.nan], dtype=float)[codes]
