"""Finding the table among the rows of a sheet or a text file: its header, its body, its notes."""

import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice

from hbsae.errors import DataError, listing
from hbsae.tables.table import folded

Row = list[str]
HEAD_ROWS = 100  # the header is among the first, and notes are among the last
_PROSE = re.compile(
    r"(?i)^\W*(sources?|notes?|nota|fonte|fuente|quelle|footnote|generated|exported)\b"
    r"|^(\*|#|†|©|\(\w\)\s|\d\)\s)|:\s|(\S+\s+){6}|(\S+\s+){2}.*[a-z]{3}\.$"
)


def filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def find_header(head: list[Row], ids: Collection[str]) -> int:
    """The first row that names an id column, or else the first that is about as full as most."""
    counts = [len(filled(row)) for row in head]
    usual = Counter(count for count in counts if count).most_common(1)
    least = min(2, max(counts, default=0))
    wanted = set(map(folded, ids))
    for i, row in enumerate(head):
        if counts[i] >= least and wanted & set(map(folded, row)):
            return i
    return next((i for i, count in enumerate(counts) if count and count > 0.6 * usual[0][0]), 0)


def header_and_body(
    rows: Iterable[Row], ids: Collection[str], name: str, notes: list[str]
) -> tuple[Row, Iterator[Row]]:
    """Rows of the body are as long as the header. `notes` is told what was left out."""
    rows = iter(rows)
    head = list(islice(rows, HEAD_ROWS))
    start = find_header(head, ids)
    if titles := [" ".join(filled(row)) for row in head[:start] if filled(row)]:
        notes.append(f"In {name}, rows above the header were skipped: {_quoted(titles)}.")
    header = head[start] if head else []
    numbered = enumerate(chain(head[start + 1 :], rows), start + 2)
    return header, _checked(_without_notes(numbered, len(header), name, notes), header, name)


def _quoted(texts: list[str]) -> str:
    return listing((f"'{text[:60]}'" for text in texts), 5)


def _without_notes(
    rows: Iterator[tuple[int, Row]], width: int, name: str, notes: list[str]
) -> Iterator[tuple[int, Row]]:
    tail: deque[tuple[int, Row]] = deque()
    for item in rows:
        if filled(item[1]) or (tail and filled(tail[-1][1])):
            tail.append(item)
        if len(tail) > HEAD_ROWS:
            yield tail.popleft()
    last, end, prose = list(tail), len(tail), False
    for i in reversed(range(len(last))):
        row = last[i][1]
        cells = filled(row)
        if not cells:  # below an empty row, all of a block with some prose in it is a note
            end, prose = (i if prose or end == i + 1 else end), False
        elif len(row) == width and len(cells) > max(1, width // 2):
            break
        elif _PROSE.search(cells[0]) or (
            len(row) == 1 < width and i and not filled(last[i - 1][1])
        ):
            end, prose = (i if end == i + 1 else end), True
    if skipped := [" ".join(filled(row)) for _, row in last[end:] if filled(row)]:
        notes.append(f"In {name}, notes below the table were skipped: {_quoted(skipped)}.")
    yield from last[:end]


def _checked(rows: Iterator[tuple[int, Row]], header: Row, name: str) -> Iterator[Row]:
    width = len(header)
    named = max((i + 1 for i, cell in enumerate(header) if cell.strip()), default=0)
    for number, row in rows:
        if not filled(row):
            continue
        if len(row) < named or filled(row[width:]):
            raise DataError(
                f"Row {number:,} of {name} has {len(row)} cells, and the header has {named}: "
                f"{_quoted([' | '.join(row)])}. Put quotes around any cell that holds the "
                "delimiter, remove any note, and check that the file is complete."
            )
        if row[:named] == header[:named]:
            raise DataError(f"Row {number:,} of {name} repeats the header. Remove it.")
        yield row[:width] + [""] * (width - len(row))
