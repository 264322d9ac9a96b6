"""From a path or a data frame to a Table."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from hbsae.errors import DataError, listing
from hbsae.tables.table import MISSING_MARKS, Table

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def read_table(source: Source, role: str, ids: Collection[str] = ()) -> Table:
    """Read a table, keeping the columns `ids` as they were written.

    `role` names a data frame in messages, where a file is named by its path.
    """
    if isinstance(source, pd.DataFrame):
        name, frame = f"the {role} table", _with_index_as_columns(source, ids)
    elif isinstance(source, str | os.PathLike):
        name = f"'{os.fspath(source)}'"
        frame = _read_file(Path(source), name, ids)
    else:
        raise DataError(
            f"The {role} table must be a pandas DataFrame or a path, not {type(source).__name__}."
        )
    frame = frame.rename(columns=str)
    if (unnamed := frame.columns == "").any():  # spreadsheets pad rows with empty cells
        frame = frame.loc[:, ~(unnamed & frame.isna().all().to_numpy())]
    repeated = frame.columns[frame.columns.duplicated()].unique()
    if len(repeated):
        raise DataError(f"In {name}, several columns are called {listing(repeated)}. Rename them.")
    if frame.empty:
        raise DataError(f"There are no rows in {name}. Check that it is the right table.")
    return Table(frame, name)


def _with_index_as_columns(frame: pd.DataFrame, ids: Collection[str]) -> pd.DataFrame:
    levels = [name for name in frame.index.names if name in ids and name not in frame.columns]
    return (frame.reset_index(level=levels) if levels else frame).reset_index(drop=True)


def _read_file(path: Path, name: str, ids: Collection[str]) -> pd.DataFrame:
    if not os.path.isfile(path):
        raise DataError(f"There is no file {name}. Check the path.")
    try:
        if path.suffix.lower() == ".parquet":
            return _with_index_as_columns(pd.read_parquet(path), ids)
        return _read_delimited(path, ids)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = "".join(c for c in str(error)[:200] if c.isprintable())
        raise DataError(
            f"Cannot read {name}: {reason}. Save it as Parquet, or as UTF-8 CSV with one header "
            "row and the same number of cells in every row."
        ) from None


def _read_delimited(path: Path, ids: Collection[str]) -> pd.DataFrame:
    with pa.input_stream(path) as file:
        header = file.read(1 << 16).replace(b"\r", b"\n").lstrip().partition(b"\n")[0]
    delimiter = max(",;\t", key=lambda mark: header.count(mark.encode()))
    table = csv.read_csv(
        path,
        parse_options=csv.ParseOptions(delimiter=delimiter),
        convert_options=csv.ConvertOptions(
            column_types=dict.fromkeys(ids, pa.string()), null_values=sorted(MISSING_MARKS)
        ),
    )
    if any(pa.types.is_binary(kind) for kind in table.schema.types):
        raise UnicodeError("its text is not UTF-8")
    columns = [
        _integers_if_lossless(column) if name in ids else column
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    return pa.table(columns, names=table.column_names).to_pandas()


def _integers_if_lossless(text: Any) -> Any:
    """Ids such as 7 become integers, so that they can also be covariates; 007 stays text."""
    try:
        integers = text.cast(pa.int64())
    except pa.ArrowInvalid:
        return text
    return integers if integers.cast(pa.string()).equals(text) else text
