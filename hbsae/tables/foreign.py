"""The files of spreadsheets and of statistical packages."""

import re
from collections.abc import Collection

import pandas as pd

from hbsae.errors import DataError, import_extra, listing, suggestion
from hbsae.tables.file import File, how_to_set
from hbsae.tables.numbers import AMBIGUOUS
from hbsae.tables.rows import HEAD_ROWS, Row, header_and_body
from hbsae.tables.table import folded

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
PACKAGES = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


def read_sheet(
    file: File, name: str, ids: Collection[str], notes: list[str]
) -> tuple[Row, list[Row]]:
    """The header and the rows, as text."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with CalamineWorkbook.from_path(file.__fspath__()) as book:
            names = book.sheet_names
            if file.sheet is not None and file.sheet not in names:
                hint = suggestion(str(file.sheet), names)
                raise DataError(f"There is no sheet '{file.sheet}' in {name}. {hint}")
            sheets = {n: book.get_sheet_by_name(n) for n in names if file.sheet in (None, n)}
    except CalamineError as error:
        raise DataError(f"Cannot read {name} as a workbook: {error}. Save it again.") from None
    sheets = {key: sheet for key, sheet in sheets.items() if sheet.height}
    wanted = set(map(folded, ids))
    likely = [
        key
        for key, sheet in sheets.items()
        if wanted & {folded(str(c)) for row in sheet.to_python(nrows=HEAD_ROWS) for c in row}
    ] or list(sheets)
    if len(likely) > 1:
        raise DataError(
            f"Several sheets of {name} could be the table: {listing(likely)}. Name one: "
            f"{how_to_set('sheet', likely[0])}."
        )
    if len(sheets) > 1 and likely:
        notes.append(f"Of the sheets of {name}, '{likely[0]}' was read.")
    cells = sheets[likely[0]].to_python() if likely else []
    point = file.decimal or "."
    header, body = header_and_body(([_text(c, point) for c in r] for r in cells), ids, name, notes)
    return header, list(body)


def _text(cell: object, point: str) -> str:
    """A number is written so that it has one reading."""
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    return (text + "0" * bool(re.match(AMBIGUOUS, text))).replace(".", point)


def read_package(file: File, suffix: str, name: str) -> pd.DataFrame:
    """Labelled values keep their codes, and values declared missing are missing."""
    pyreadstat = import_extra("pyreadstat", "stata", f"Reading {name}")
    try:
        read = getattr(pyreadstat, f"read_{PACKAGES[suffix]}")
        return read(file.__fspath__(), encoding=file.encoding)[0]
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"Cannot read {name}: {error}. Save it again, or if its text is the trouble "
            f"{how_to_set('encoding', 'latin1')}."
        ) from None
