"""A census in chunks, each a run of whole areas. A large one is kept on disk, not in memory."""

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hbsae.arrays import Floats, Ints
from hbsae.census.units import Cells, Units
from hbsae.errors import DataError, SpecError
from hbsae.indicators.distribution import Groups

CHUNK_ROWS = 125_000  # a chunk's values about fit in a processor's cache
HELD_ROWS = 2_000_000  # a larger census goes to disk

Records = dict[str, NDArray[Any]]  # columns of equal length


def people_in(records: Records) -> Floats:
    """Return the weight of all the units in each record."""
    return records["weight"] * records["count"] if "count" in records else records["weight"]


def chunk_of_area(sizes: Ints) -> Ints:
    """Assign areas to chunks by size alone, so that neither row order nor workers can matter."""
    return np.unique((sizes.cumsum() - sizes) // CHUNK_ROWS, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Chunk:
    size: int  # about how many values a draw generates
    held: Units | Path
    lines: tuple[str, ...] = ()  # the names of those in the file
    optional: tuple[str, ...] = ()  # the names of the `Units.optional` arrays in the file
    first_effect: int = 0  # to add to those in the file

    def numbered_from(self, first: int) -> "Chunk":
        """Renumber ELL's effects, which count from 0 until it is known how many come before."""
        if isinstance(self.held, Path):
            return replace(self, first_effect=first)
        self.held.cells.effect[:, 0] += first
        return self

    def load(self) -> Units:
        if isinstance(self.held, Units):
            return self.held
        with opened(self.held) as file:
            counts = np.load(file)
            arrays = [_read(file) for _ in range(len(fields(Cells)) + 3 + len(counts))]
            lines = {name: _read(file) for name in self.lines}
            optional = {name: _read(file) for name in self.optional}
        cells = Cells(*arrays[: len(fields(Cells))])
        cell, weights, kept, *codes = arrays[len(fields(Cells)) :]
        cells.effect[:, 0] += self.first_effect
        groupings = tuple(map(Groups, codes, counts.tolist()))
        return Units(cells, cell, weights, kept, groupings, lines, **optional)


def opened(path: Path, mode: str = "rb", buffering: int = -1) -> IO[bytes]:
    """Open a file of the scratch folder."""
    try:
        return path.open(mode, buffering)
    except FileNotFoundError:
        raise DataError(
            f"A worker cannot see '{path}'. Set the population's `scratch` to a folder that every "
            "machine shares, under the same path."
        ) from None


@dataclass(frozen=True)
class Store:
    """Where a census is kept: in a scratch folder, or without one in memory."""

    folder: Path | None

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """Write a file that appears whole or not at all, so a task can be killed or run twice."""
        assert self.folder is not None
        unfinished = self.folder / f"{name}.{uuid.uuid4().hex}"
        with opened(unfinished, "wb") as file:
            yield file
        unfinished.replace(self.folder / name)

    def keep(self, index: int, units: Units) -> Chunk:
        if self.folder is None:
            return Chunk(units.work, units)
        name = f"{index}.units"
        codes = [groups.codes for groups in units.groupings]
        cells = [getattr(units.cells, field.name) for field in fields(Cells)]
        with self.writing(name) as file:
            np.save(file, [groups.count for groups in units.groupings])
            for array in (
                *cells,
                units.cell,
                units.weights,
                units.kept,
                *codes,
                *units.lines.values(),
                *units.optional.values(),
            ):
                _write(file, array)
        return Chunk(units.work, self.folder / name, tuple(units.lines), tuple(units.optional))


def _write(file: Any, array: NDArray[Any]) -> None:
    """Write an array compactly: most of a chunk's are constant, or hold small integers."""
    np.save(file, array.shape)
    if (array == array[:1]).all():
        array = array[:1]
    small = array.dtype.kind == "i" and array.max(initial=0) < 2**31
    np.save(file, array.astype(np.int32) if small else array)


def _read(file: Any) -> NDArray[Any]:
    shape, array = tuple(np.load(file)), np.load(file)
    return np.array(np.broadcast_to(array, shape), np.intp if array.dtype.kind == "i" else float)


@contextmanager
def store_for(rows: int, scratch: str | None, *, shared: bool) -> Iterator[Store]:
    """Provide a store for a census of so many rows, and remove its folder afterwards.

    `shared` says that other machines will do the work, and should read their own chunks.
    """
    if rows <= (CHUNK_ROWS if shared else HELD_ROWS):
        yield Store(None)
        return
    # After an error, a cluster's other tasks may still be writing, which must not hide it.
    with (
        scratch_errors(scratch),
        tempfile.TemporaryDirectory(
            prefix="hbsae-", dir=scratch, ignore_cleanup_errors=True
        ) as folder,
    ):
        yield Store(Path(folder).absolute())


@contextmanager
def scratch_errors(scratch: str | None) -> Iterator[None]:
    """Explain a failure to write to the scratch folder."""
    try:
        yield
    except OSError as error:
        if isinstance(error, ConnectionError):
            raise
        raise SpecError(
            f"Cannot keep the census in '{scratch or tempfile.gettempdir()}': "
            f"{error.strerror or error}. Set the population's `scratch` to a folder with free "
            "space."
        ) from None
