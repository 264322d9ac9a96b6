"""The one reader: from a path or a data frame to a Table, whole or in batches."""

import copy
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hbsae.arrays import Floats
from hbsae.errors import DataError, listing
from hbsae.tables.formats.blanking import Blanking
from hbsae.tables.formats.delimited import Delimited, text_table
from hbsae.tables.formats.file import File, with_spec_key
from hbsae.tables.formats.missing_codes import (
    declared_codes,
    with_category_na,
    without_codes,
    without_texts,
)
from hbsae.tables.formats.numbers import (
    as_labels,
    as_numbers,
    evident_decimal,
    has_marks,
    is_ambiguous,
    may_be_marked_numbers,
    reads_as_labels,
    without_flags,
    without_signs,
)
from hbsae.tables.formats.packages import PACKAGES, read_package
from hbsae.tables.formats.parquet import Parquet, Share, is_parquet
from hbsae.tables.formats.table import FileRows, Table, folded, repeated_name
from hbsae.tables.formats.value_labels import ValueLabels
from hbsae.tables.formats.workbooks import WORKBOOKS, read_sheet
from hbsae.tables.ids.rounded_ids import rounded_id_doubts
from hbsae.tables.ids.spellings import other_spellings, respelt

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]  # or a Polars frame
BATCH_ROWS = 500_000
_EVIDENCE_ROWS = 5000


class _Derived(NamedTuple):
    """Columns that a file lacks. `compute` gives some of them by name, from its `sources`."""

    names: list[str]
    sources: Sequence[str]
    compute: Callable[[Table, list[str]], dict[str, Any]]


def read_table(source: Source, role: str, ids: Collection[str] = ()) -> Table:
    return Scan(source, role, ids).whole()


class Scan:
    """A table that is read when it is needed. The columns `ids` are kept as they were written.

    `role` names a data frame in messages, where a file is named by its path. Parquet and text
    files are streamed; the other kinds are held in memory.
    """

    def __init__(self, source: Source, role: str, ids: Collection[str] = ()) -> None:
        self._ids, self._role = ids, role
        self._notes: list[str] = []
        self._flagged: set[str] = set()
        self._texts_are_numbers = False
        self._frame: pd.DataFrame | None = None
        self._text: Delimited | None = None
        self._parquet: Parquet | None = None
        self._share: Share | None = None
        self._sheet: Any = None
        self._as_written: set[str] = set()
        self._marks: list[set[str]] = []  # the `_evidence`, once this scan or a copy has found it
        self._spellings: dict[str, dict[str, str]] = {}
        self._derived: _Derived | None = None
        labels: dict[str, ValueLabels] = {}
        missing = None
        if type(source).__module__.startswith("polars"):
            source = source.lazy().collect().to_pandas()  # type: ignore[union-attr]
        if isinstance(source, pd.DataFrame):
            self.name = f"the {role} table"
            self._frame = _with_index_as_columns(source, ids)
            header = list(self._frame.columns)
        elif isinstance(source, str | os.PathLike):
            self.name = f"'{os.fspath(source)}'"
            if not os.path.exists(source):
                raise DataError(f"There is no file {self.name}. Check the path.")
            file = source if isinstance(source, File) else File(source)
            self._file = replace(file, path=os.path.abspath(file))
            with self._reading():
                header = self._open(labels)
            missing = file.missing
            # A file with types of its own is taken at its word, unless a decimal mark is named.
            self._texts_are_numbers = bool(file.decimal) and not (self._text or self._sheet)
            if not header:
                raise DataError(
                    f"There are no rows in {self.name}. Check that it is the right table."
                )
        else:
            raise DataError(
                f"The {role} table must be a data frame or a path, not {type(source).__name__}."
            )
        self._positions = _positions(header, ids)
        columns = pd.DataFrame(columns=list(self._positions))
        self.heading = Table(
            columns, self.name, value_labels=labels, blanking=Blanking(role, missing)
        )
        self._codes = declared_codes(missing, self.heading, ids)
        self._na_is_category = missing in ([], ())

    def _open(self, labels: dict[str, ValueLabels]) -> list[Any]:
        """Open the file and return its header. Its value labels are added to `labels`."""
        suffix = Path(self._file).suffix.lower()
        if os.path.isdir(self._file) or is_parquet(self._file):
            self._parquet = Parquet(self._file, self.name)
            return self._parquet.header
        if suffix in PACKAGES:
            self._frame, found = read_package(self._file, suffix, self.name, self._ids, self._notes)
            labels |= {column: ValueLabels(self.name, each) for column, each in found.items()}
            return list(self._frame.columns)
        with open(self._file, "rb") as file:
            start = file.read(4)
        if suffix in WORKBOOKS and start in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
            header, rows = read_sheet(self._file, self.name, self._ids, self._notes)
            self._sheet = text_table(rows, range(len(header)))
            return header
        self._text = Delimited(self._file, self.name, self._ids, self._notes)
        return self._text.header

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            raise DataError(with_spec_key(str(error), self._role)) from None
        except (pa.ArrowException, OSError, UnicodeError) as error:
            reason = "".join(c for c in str(error)[:200] if c.isprintable()).rstrip(".")
            raise DataError(
                f"Cannot read {self.name}: {reason}. Check that the file is complete, or save it "
                "again."
            ) from None

    @property
    def notes(self) -> list[str]:
        """What reading has assumed or left out so far."""
        notes = list(dict.fromkeys(with_spec_key(note, self._role) for note in self._notes))
        if self._flagged:
            notes.append(
                f"In {self.name}, flags beside the numbers in {listing(sorted(self._flagged))} "
                "were passed over, so that '12.3 p' is 12.3."
            )
        return notes

    def whole(self) -> Table:
        (table,) = self.batches(self.heading.frame, None)
        self.unify_spellings(table, [name for name in self._positions if name in self._ids])
        return replace(self._cleaned(table), notes=tuple(self.notes))

    def retyped(self, table: Table) -> Table:
        """Parse the text columns again, once the rows that kept them from parsing are gone."""
        if self._text is None and self._sheet is None:
            return table
        before = self.notes
        typed = self._with_marked_numbers(table)
        return replace(typed, notes=(*table.notes, *(n for n in self.notes if n not in before)))

    def _with_marked_numbers(self, table: Table) -> Table:
        """Parse the text columns of marked numbers. Labels and plain numbers stay as they are."""
        texts = {
            name: pa.chunked_array([pa.array(column.fillna("").tolist(), pa.string())])
            for name, column in table.frame.items()
            if name not in self._ids and pd.api.types.infer_dtype(column) == "string"
        }
        texts = {name: text for name, text in texts.items() if has_marks(text)}
        if not texts:
            return table
        typed = self._typed(pa.table(texts), list(texts))
        numbers = typed.frame.select_dtypes("number").set_axis(table.frame.index)
        percent = table.percent | typed.percent
        return replace(table, frame=table.frame.assign(**numbers), percent=percent)

    def unify_spellings(
        self, table: Table, columns: Iterable[str], rows: Floats | None = None
    ) -> bool:
        """From now on, give each id one spelling, and return whether `table` had several.

        `rows` counts the file's rows behind each of the table's.
        """
        found = {name: other_spellings(table, name, rows, self._notes) for name in columns}
        self._notes += [doubt for name in found for doubt in rounded_id_doubts(table, name)]
        self._spellings |= {name: each for name, each in found.items() if each}
        return any(found.values())

    def keeping(self, columns: Iterable[str]) -> Self:
        """Return a scan that keeps these columns as written too.

        One batch need not show that 4.10 is a label.
        """
        scan = copy.copy(self)
        scan._as_written = self._as_written | set(map(folded, columns))
        return scan

    def deriving(
        self,
        names: Sequence[str],
        sources: Sequence[str],
        compute: Callable[[Table, list[str]], dict[str, Any]],
    ) -> Self:
        """Return a scan with these further columns, which take the place of any of its own."""
        scan, heading = copy.copy(self), self.heading
        spelt = {folded(name): name for name in reversed(names)}  # the first of two spellings
        scan._derived = _Derived(list(spelt.values()), sources, compute)
        own = [name for name in heading.frame if folded(name) not in spelt]
        scan.heading = replace(heading, frame=pd.DataFrame(columns=[*own, *spelt.values()]))
        return scan

    def has_own(self, column: str) -> bool:
        """Return whether the file itself has a column, which is then not a derived one."""
        derived = () if self._derived is None else self._derived.names
        return column in self.heading and self.heading.spelling(column) not in derived

    def called(self, name: str) -> Self:
        """Return a scan whose messages name another source, from which its rows were made."""
        scan = copy.copy(self)
        scan.name, scan.heading = name, replace(self.heading, name=name)
        return scan

    @property
    def is_parquet(self) -> bool:
        return self._parquet is not None

    def shares(self) -> list[Share]:
        """Return the shares that several workers can read at once. Only Parquet has any."""
        with self._reading():
            return self._parquet.shares(BATCH_ROWS) if self._parquet else []

    def only(self, share: Share) -> Self:
        """Return a scan of one share's rows, which keep their numbers. It starts without notes."""
        scan = copy.copy(self)
        scan._share = share
        scan._notes, scan._flagged = [], set()
        return scan

    def sees(self, share: Share) -> bool:
        return self._parquet is not None and self._parquet.sees(share)

    @property
    def findings(self) -> tuple[list[str], set[str]]:
        """What the scan of a share hands back, for the `notes` of the whole."""
        return self._notes, self._flagged

    def include(self, notes: list[str], flagged: set[str]) -> None:
        self._notes += [note for note in notes if note not in self._notes]
        self._flagged |= flagged

    @property
    def files(self) -> FileRows | None:
        return self._parquet.file_rows if self._parquet else None

    def _cleaned(self, table: Table) -> Table:
        changed: dict[str, pd.Series] = {}
        for name, column in table.frame.items():
            cleaned = without_codes(column, self._codes.get(name, ()), self.heading.labels_of(name))
            cleaned = respelt(cleaned, self._spellings.get(name, {}))
            if self._na_is_category:
                cleaned = with_category_na(cleaned)
            if cleaned is not column:
                changed[name] = cleaned
        frame = table.frame.assign(**changed) if changed else table.frame
        labels, blanking = self.heading.value_labels, self.heading.blanking
        return replace(table, frame=frame, value_labels=labels, blanking=blanking)

    def batches(self, columns: Iterable[str], rows: int | None = 0) -> Iterator[Table]:
        """Yield tables of these columns, whose index counts on through the file.

        With `rows` None, there is only one table.
        """
        names = list(dict.fromkeys(map(self.heading.spelling, columns)))
        derived = self._derived
        if derived is None or not (wanted := [name for name in names if name in derived.names]):
            yield from self._read(names, rows)
            return
        own = [name for name in names if name not in wanted]
        sources = map(self.heading.spelling, derived.sources)
        for table in self._read(list(dict.fromkeys([*own, *sources])), rows):
            frame = table.frame.assign(**derived.compute(table, wanted))[names]
            yield self._cleaned(replace(table, frame=frame))

    def _read(self, names: list[str], rows: int | None) -> Iterator[Table]:
        positions = [self._positions[name] for name in names]
        start = self._share.start if self._share else 0
        rows = BATCH_ROWS if rows == 0 else rows
        files = self.files if rows else None  # a whole table's rows may be numbered anew
        with self._reading():
            for table in self._tables(names, positions, rows) if names else ():
                if self._texts_are_numbers:
                    table = self._with_marked_numbers(table)
                table.frame.index = pd.RangeIndex(start, start := start + len(table))
                if len(table):
                    yield replace(self._cleaned(table), files=files)
        if start == 0:
            raise DataError(f"There are no rows in {self.name}. Check that it is the right table.")

    def _tables(self, names: list[str], positions: list[int], rows: int | None) -> Iterator[Table]:
        if self._frame is not None:
            step = rows or len(self._frame) + 1
            for start in range(0, len(self._frame), step):
                chunk = self._frame.iloc[start : start + step, positions]
                yield Table(chunk.set_axis(names, axis=1), self.name)
        elif self._text is not None:
            for text in _gathered(self._text.chunks(positions), rows):
                yield self._typed(text, names)
        elif self._sheet is not None:
            yield self._typed(self._sheet.select(positions), names)
        elif self._parquet is not None:
            for table in _gathered(self._parquet.chunks(positions, self._share), rows):
                yield Table(self._parquet.frame(table).set_axis(names, axis=1), self.name)

    def _evidence(self) -> set[str]:
        """Return the decimal marks that the first rows of all columns prove to be in use."""
        positions = [j for name, j in self._positions.items() if name not in self._ids]
        head = (
            self._sheet.select(positions)
            if self._text is None
            else next(self._text.chunks(positions))
        )
        return evident_decimal(head[:_EVIDENCE_ROWS].columns) if positions else set()

    def _typed(self, text: Any, names: list[str]) -> Table:
        columns, in_percent = {}, {}
        for name, written in zip(names, text.columns, strict=True):
            column = without_texts(written, self._codes.get(name, ()))
            if name in self._ids or folded(name) in self._as_written:
                columns[name] = as_labels(column)
            elif reads_as_labels(column):
                columns[name] = column
            else:
                columns[name], in_percent[name] = self._numbers(name, column)
        percent = frozenset(name for name in in_percent if in_percent[name])
        if percent:
            self._notes.append(
                f"In {self.name}, percent signs in {listing(sorted(percent))} were read so that 5% "
                "is 0.05, or 5 where a CV or unit = 'percent' calls for percentages."
            )
        frame = pa.table(columns).to_pandas()
        return Table(frame, self.name, percent=percent, percent_formats=self._sheet is not None)

    def _numbers(self, name: str, text: Any) -> tuple[Any, bool]:
        """Return the column as numbers if it clearly is that, and whether it was in percent."""
        numbers, in_percent = self._parsed(text)
        if numbers.type != text.type or not may_be_marked_numbers(text):
            return numbers, in_percent
        unflagged = without_flags(text)
        bare, english = without_signs(text if unflagged is None else unflagged)
        numbers, in_percent = self._parsed(bare, english)
        if numbers.type == text.type:
            return (bare if is_ambiguous(bare) else text), False
        if unflagged is not None:
            self._flagged.add(name)
        return numbers, in_percent

    def _parsed(self, text: Any, english: bool = False) -> tuple[Any, bool]:
        """Return a column parsed by the file's decimal mark, and whether it was in percent.

        In `english` money, such as $65,625, a comma marks thousands.
        """
        given = self._file.decimal
        if not (given or self._marks):
            self._marks.append(self._evidence())
        marks = {given} if given else self._marks[0]
        # With no proof, a point is a decimal one unless semicolons suggest otherwise.
        unsuspicious = not marks and (self._text is None or self._text.delimiter != ";")
        if unsuspicious and (english or not pc.any(pc.match_substring(text, ",")).as_py()):
            marks = {"."}
        return as_numbers(text, marks or ".,", certain=bool(given))


def _gathered(chunks: Iterable[Any], rows: int | None) -> Iterator[Any]:
    held, count = [], 0
    for chunk in chunks:
        held.append(chunk)
        count += len(chunk)
        if rows is not None and count >= rows:
            yield pa.concat_tables(held, promote_options="permissive")
            held, count = [], 0
    if held:
        yield pa.concat_tables(held, promote_options="permissive")


def _positions(header: Sequence[Any], ids: Collection[str]) -> dict[str, int]:
    """Return the position of each named column.

    Ids take the user's spelling, where the file differs only in case.
    """
    names = [unicodedata.normalize("NFC", str(each)).strip(" \t\r\n\xa0\ufeff") for each in header]
    folds = list(map(folded, names))
    for wanted in sorted(ids):
        if wanted not in names and folds.count(folded(wanted)) == 1:
            position = folds.index(folded(wanted))
            names[position] = names[position] if names[position] in ids else wanted
    counts = Counter(names)
    return {
        each if counts[each] == 1 else repeated_name(each, names[: j + 1].count(each)): j
        for j, each in enumerate(names)
        if each
    }


def _with_index_as_columns(frame: pd.DataFrame, ids: Collection[str]) -> pd.DataFrame:
    levels = [name for name in frame.index.names if name in ids and name not in frame.columns]
    return (frame.reset_index(level=levels) if levels else frame).reset_index(drop=True)
