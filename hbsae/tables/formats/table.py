"""A user's table, with access to its columns that fails helpfully."""

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbsae.arrays import Floats, Ints, Mask
from hbsae.errors import DataError, SpecError, counted, listing, suggestion
from hbsae.tables.formats.blanking import Blanking
from hbsae.tables.formats.file import how_to_set, with_spec_key
from hbsae.tables.formats.numbers import AMBIGUOUS, ERROR_CELL, MISSING_MARKS, NO_VALUE
from hbsae.tables.formats.value_labels import ValueLabels

_TRUTH = {"true": 1, "1": 1, "yes": 1, "false": 0, "0": 0, "no": 0}

# A number with separators, or with a unit, a sign or a flag of any kind.
MARKED_NUMBER = r"([A-Z]{2,3} ?[$ ]|R\$|[^\w]{0,4})\d[\d.,' ]*\D{0,8}"

LISTED_ROWS = 10  # in a message

Columns = str | Sequence[str]


def column_names(option: str, columns: Columns) -> tuple[str, ...]:
    """Return an option that takes a column or a list of them as a tuple."""
    names = tuple(columns) if isinstance(columns, list | tuple | pd.Index) else (columns,)
    if not names or not all(isinstance(name, str) for name in names):
        raise SpecError(f"{option} must be the name of a column, or a list of names.")
    return tuple(map(str, names))


def folded(name: str) -> str:
    """Return the form in which column names are compared, if none is spelt exactly as asked."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def repeated_name(name: str, copy: int) -> str:
    """Return the name of one of several columns with one heading. The heading itself is refused."""
    return f"{name} [{copy}]"


def is_missing(column: pd.Series) -> Mask:
    if pd.api.types.is_numeric_dtype(column):
        return column.isna().to_numpy(bool)
    codes, labels = factorized(column)
    return np.append(labels.astype(str).str.strip().isin(MISSING_MARKS), True)[codes]


def factorized(column: pd.Series) -> tuple[Ints, pd.Series]:
    """Return each row's position among the distinct values (−1 if blank), and those values."""
    try:
        codes, labels = pd.factorize(column)
    except TypeError:  # lists and the like
        codes, labels = pd.factorize(column.astype(str))
    return codes, pd.Series(labels)


def _ambiguous(column: pd.Series) -> pd.Series:
    """Return texts such as 1,234 or 1.234, if no other number in the column tells their meaning."""
    if pd.api.types.is_numeric_dtype(column):
        return column[:0]
    texts = pd.Series(
        [v.strip() for v in factorized(column)[1] if isinstance(v, str)], dtype=object
    )
    marked = texts[texts.str.contains(r"\d[.,]\d")]
    return marked if marked.str.match(AMBIGUOUS).all() else marked[:0]


class FileRows(NamedTuple):
    """Where each file of a folder starts, among the rows of them all."""

    starts: list[int]
    names: list[str]

    def place(self, row: int) -> str:
        file = bisect_right(self.starts, row) - 1
        return f"row {row - self.starts[file] + 1} of '{self.names[file]}'"


def named_rows(first: Ints, count: int, files: FileRows | None) -> str:
    """Return a phrase such as '2 rows (5, 7)'.

    `first` holds the positions of at least the first `LISTED_ROWS` of the `count` rows.
    """
    shown = first[:LISTED_ROWS]
    text = listing(shown + 1)
    if count > len(shown):
        text += f" and {count - len(shown):,} more"
    if files is not None and count:
        text += f"; {'that' if count == 1 else 'the first'} is {files.place(shown[0])}"
    return f"{count:,} {'row' if count == 1 else 'rows'} ({text})"


@dataclass(frozen=True, eq=False)
class Table:
    """A data frame, with what is known of how it was read.

    `name` and `labels` (the area of each row, if rows are areas) are for messages.
    """

    frame: pd.DataFrame
    name: str
    labels: NDArray[Any] | None = None
    notes: tuple[str, ...] = ()  # what reading it assumed or left out
    percent: frozenset[str] = frozenset()  # columns with percent signs, now divided by 100
    percent_formats: bool = False  # whether those signs were only a workbook's way to show them
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)  # by column
    blanking: Blanking = field(default_factory=Blanking)
    files: FileRows | None = None  # if its index counts the rows of a folder

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns or len(self._like(column)) == 1 or self._repeats(column)

    def _repeats(self, name: str) -> bool:
        return not self._like(name) and bool(self._like(repeated_name(name, 2)))

    def _like(self, name: str) -> list[str]:
        return [each for each in self.frame.columns if folded(each) == folded(str(name))]

    def labelled(self, labels: NDArray[Any]) -> "Table":
        return replace(self, labels=labels)

    def where(self, rows: Mask) -> str:
        """Name the rows as '2 areas (Lari, Massa)', or by number from the first row of data."""
        if self.labels is not None:
            return counted(self.labels[rows])
        # A row of several trials is there several times.
        numbers = np.unique(self.frame.index[rows])
        return named_rows(numbers, len(numbers), self.files)

    def refuse(self, rows: Mask, column: str, problem: str, advice: str) -> None:
        """Raise a `DataError` about `column` if any of the `rows` is true."""
        if rows.any():
            raise DataError(
                f"Column '{column}' of {self.name} {problem} in {self.where(rows)}. {advice}"
            )

    def spelling(self, name: str) -> str:
        """Return the name as the table has it."""
        if not isinstance(name, str):
            raise SpecError(f"Expected the name of one column of {self.name}, not {name!r}.")
        if name not in self:
            hint = suggestion(name, list(self.frame.columns))
            raise DataError(f"There is no column '{name}' in {self.name}. {hint}")
        if name in self.frame.columns:
            return name
        if self._repeats(name):
            raise DataError(
                f"In {self.name}, several columns are called {name}. Rename them, or ask for the "
                f"first as '{repeated_name(name, 1)}' or the second as '{repeated_name(name, 2)}'."
            )
        return self._like(name)[0]

    def column(self, name: str) -> pd.Series:
        return self.frame[self.spelling(name)]

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        """Return a table of other rows or columns of the same file."""
        return Table(frame, self.name, value_labels=self.value_labels, blanking=self.blanking)

    def without_blanks(self) -> "Table":
        """Return the table for reading columns that cannot be blank, such as covariates."""
        return replace(self, blanking=Blanking("covariates"))

    def labels_of(self, name: str) -> ValueLabels | None:
        found = (
            each for column, each in self.value_labels.items() if folded(column) == folded(name)
        )
        return next(found, None)

    def refuse_error_cells(self, name: str) -> None:
        """Refuse a spreadsheet's errors in a column, since they are neither values nor blanks."""
        column = self.column(name)
        if pd.api.types.is_numeric_dtype(column):
            return
        codes, labels = factorized(column)
        texts = labels.astype(str)
        if (broken := texts.str.fullmatch(ERROR_CELL).to_numpy(bool)).any():
            found = texts[broken].tolist()
            advice = (
                f"Mend those cells. If they mean no value, {self.blanking.advice(name, found)}."
            )
            problem = f"holds the error {listing(found)}"
            if NO_VALUE in found:
                problem = "holds formulas whose values were not saved"
                advice = "Open it in a spreadsheet program, recalculate it, and save it again."
            self.refuse(np.append(broken, False)[codes], name, problem, advice)

    def has_percent_signs(self, name: str) -> bool:
        return self.spelling(name) in self.percent

    def numbers(self, name: str, advice: str = "") -> Floats:
        """Return a numeric column, with NaN where a value is missing."""
        column = self.column(name)
        missing = is_missing(column)
        parsed = column
        if len(marked := _ambiguous(column)):
            own, other = (",", ".") if "," in marked.iloc[0] else (".", ",")
            setting = with_spec_key(how_to_set("decimal", other), self.blanking.role)
            raise DataError(
                f"Column '{name}' of {self.name} is ambiguous: in '{marked.iloc[0]}', the mark may "
                "separate decimals or thousands. If that number is in the thousands, "
                f'{setting}. If it is a decimal fraction, give "{own}" '
                "instead. In a data frame, convert the column to numbers."
            )
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(str).str.strip(), errors="coerce")
        values = parsed.to_numpy(float, na_value=np.nan, copy=True)
        bad = ~np.isfinite(values) & ~missing
        if bad.any():
            self.refuse_error_cells(name)
            self._refuse_texts(name, bad, advice)
        return values

    def _refuse_texts(self, name: str, rows: Mask, advice: str) -> None:
        """Refuse the cells that are no numbers.

        One word keeps a whole column of 1,234,567 from being read, so words are named first.
        """
        texts = self.column(name).astype(str).str.strip()
        words = rows & ~texts.str.fullmatch(MARKED_NUMBER).to_numpy(bool, na_value=False)
        odd = words if words.any() else rows
        found = texts[odd].unique().tolist()
        remedy = f"It holds {listing(map(repr, found), 3)}. Write numbers as 1234.5."
        if words.any() and len(found) <= 5:
            remedy += f" If they mean no value, {self.blanking.advice(name, found)}."
        self.refuse(odd, name, "is not a finite number", remedy + advice)

    def non_negative(self, name: str, meaning: str) -> Floats:
        values = self.numbers(name)
        advice = f"It must hold {meaning}; is it the right column?"
        if 0 < len(codes := np.unique(values[values < 0])) <= 5 and not (codes % 1).any():
            blanking = self.blanking.advice(name, map(int, codes))
            advice += f" If those are codes for no value, {blanking}."
        self.refuse(values < 0, name, "is negative", advice)
        return values

    def binary(self, name: str) -> Floats:
        """Return a column of 0 and 1, or of true and false, with NaN where a value is missing."""
        column = self.column(name)
        codes, labels = pd.factorize(column.mask(is_missing(column)))
        values = [
            _TRUTH.get(re.sub(r"^0+(?=\d)|\.0+$", "", str(label).strip().lower()))
            for label in labels
        ]
        if None in values:
            raise DataError(
                f"Column '{name}' of {self.name} is not binary: it holds {listing(labels, 5)}. "
                "Recode it as 0 and 1, or as true and false."
            )
        return np.array([*values, np.nan], dtype=float)[codes]
