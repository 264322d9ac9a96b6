"""One pass over a census's rows. Workers read their own shares of Parquet, and send back little."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any, Self, TypeVar

import numpy as np

from hbsae.arrays import Floats, Ints, Mask
from hbsae.errors import counted
from hbsae.parallel import Workers, is_cluster, on_tables
from hbsae.progress import tracked
from hbsae.tables.formats.parquet import Share
from hbsae.tables.formats.read import BATCH_ROWS, Scan
from hbsae.tables.formats.table import LISTED_ROWS, Table, named_rows

Summary = TypeVar("Summary")


@dataclass(frozen=True, eq=False)
class SomeRows:
    """The rows that a pass has marked: their number, and the first few with their points."""

    count: int
    first: Ints
    points: Floats
    people: float
    areas: frozenset[str]  # only of a raster's pixels, whose numbers would say nothing

    @classmethod
    def of(
        cls,
        table: Table,
        marked: Mask,
        points: Floats,
        people: Floats | None = None,
        ids: Sequence[str] = (),
    ) -> Self:
        first = np.flatnonzero(marked)[:LISTED_ROWS]
        areas = table.frame.loc[
            marked & bool(ids), list(map(table.spelling, ids))
        ].drop_duplicates()
        return cls(
            count=int(marked.sum()),
            first=table.frame.index.to_numpy()[first],
            points=points[first],
            people=0.0 if people is None else float(people[marked].sum()),
            areas=frozenset("/".join(map(str, each)) for each in areas.itertuples(index=False)),
        )

    @staticmethod
    def added(
        earlier: "tuple[SomeRows, ...]", later: "tuple[SomeRows, ...]"
    ) -> "tuple[SomeRows, ...]":
        """Combine the marks of two batches, each with its like."""
        return tuple(
            SomeRows(
                count=a.count + b.count,
                first=np.append(a.first, b.first)[:LISTED_ROWS],
                points=np.vstack([a.points, b.points])[:LISTED_ROWS],
                people=a.people + b.people,
                areas=a.areas | b.areas,
            )
            for a, b in zip(earlier, later, strict=True)
        )

    def named(self, scan: Scan) -> str:
        if not self.areas:
            return named_rows(self.first, self.count, scan.files)
        areas = counted(sorted(self.areas))
        return f"{self.count:,} pixels with {self.people:,.0f} people in {areas}"


def summarise(
    scan: Scan,
    of_batches: Callable[[Scan], Iterable[Summary]],
    combine: Callable[[Summary, Summary], Summary],
    workers: Workers,
    *,
    progress: bool = False,
    rows: int = 0,
) -> Summary:
    """Combine the summaries of the batches in the order of the file, whoever read them.

    So neither a sum nor the first error depends on the workers. `of_batches` may run twice, if a
    worker dies, and on another machine. About so many `rows` are expected, for the progress bar.
    """
    shares = scan.shares()
    if len(shares) < 2:
        return reduce(combine, tracked(of_batches(scan), rows // BATCH_ROWS, "Reading", progress))
    read = partial(_of_share, scan, of_batches, combine)
    work = partial(_if_seen, scan, read) if is_cluster(workers) else read

    def summaries(answers: Iterator[Any]) -> Iterator[Summary]:
        for share, answer in zip(shares, answers, strict=True):
            if answer is None:
                _say_unseen(scan.name)
            found, findings = answer or read(share)
            scan.include(*findings)
            yield from found

    with on_tables(work, shares, workers, "Reading", progress) as answers:
        return reduce(combine, summaries(answers))


def _of_share(
    scan: Scan,
    of_batches: Callable[[Scan], Iterable[Summary]],
    combine: Callable[[Summary, Summary], Summary],
    share: Share,
) -> tuple[list[Summary], Any]:
    """Return a share's summary, or none if no row counts, and the reader's findings about it."""
    own = scan.only(share)
    found: list[Summary] = []
    for summary in of_batches(own):
        found = [reduce(combine, [*found, summary])]
    return found, own.findings


def _if_seen(scan: Scan, read: Callable[[Share], Any], share: Share) -> Any:
    return read(share) if scan.sees(share) else None


@cache
def _say_unseen(name: str) -> None:
    """Log that a worker cannot see the census, which bears on the time and not on the results."""
    logging.getLogger("hbsae").warning(
        f"A worker cannot see {name}, so this machine reads it, which is slower. Keep it in a "
        "folder that every machine shares, under the same path."
    )
