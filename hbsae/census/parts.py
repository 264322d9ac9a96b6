"""A census in parts, each a run of whole areas. A large one is kept on disk, not in memory."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbsae.arrays import Floats, Ints
from hbsae.census.units import Cells, Units
from hbsae.errors import DataError, SpecError
from hbsae.indicators.distribution import Groups

PART_ROWS = 125_000  # a part's values about fit in a processor's cache
HELD_ROWS = 2_000_000  # a larger census goes to disk

Records = dict[str, NDArray[Any]]  # columns of equal length


def people_in(records: Records) -> Floats:
    """The weight of all the units in each record."""
    return records["weight"] * records["count"] if "count" in records else records["weight"]


def part_of_area(sizes: Ints) -> Ints:
    """It depends on the areas' sizes alone, so neither row order nor workers can change it."""
    return np.unique((sizes.cumsum() - sizes) // PART_ROWS, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Part:
    size: int  # about how many values a draw generates
    held: Units | Path
    lines: tuple[str, ...] = ()  # the names of those in the file
    optional: tuple[str, ...] = ()  # the same

    def load(self) -> Units:
        if isinstance(self.held, Units):
            return self.held
        try:
            with self.held.open("rb") as file:
                counts = np.load(file)
                arrays = [_read(file) for _ in range(len(fields(Cells)) + 3 + len(counts))]
                lines = {name: _read(file) for name in self.lines}
                optional = {name: _read(file) for name in self.optional}
        except FileNotFoundError:
            raise DataError(
                f"A worker cannot see '{self.held}'. Set the population's `scratch` to a folder "
                "that every machine shares, under the same path."
            ) from None
        design, variance, effect, stratum, spread, cell, weights, kept, *codes = arrays
        groupings = tuple(map(Groups, codes, counts.tolist()))
        cells = Cells(design, variance, effect, stratum, spread)
        return Units(cells, cell, weights, kept, groupings, lines, **optional)


class Store:
    """Deals rows out to their parts, and then keeps the finished parts."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._held: dict[int, list[NDArray[Any]]] = {}
        self._dtype: np.dtype[Any] | None = None

    def add(self, records: Records, part: Ints) -> None:
        self._dtype = self._dtype or np.dtype([(name, a.dtype) for name, a in records.items()])
        groups = Groups(part.astype(np.min_scalar_type(part.max())), int(part.max()) + 1)
        table = np.empty(len(part), self._dtype)
        for name, column in records.items():
            table[name] = column[groups.rows]
        for index, rows in zip(groups.present.tolist(), groups.slices, strict=True):
            if self._folder is None:
                self._held.setdefault(index, []).append(table[rows])
            else:
                with (self._folder / f"{index}.rows").open("ab") as file:
                    file.write(table[rows].data)

    def pop(self, index: int) -> Records:
        if self._folder is None:
            table = np.concatenate(self._held.pop(index))
        else:
            path = self._folder / f"{index}.rows"
            table = np.fromfile(path, self._dtype)
            path.unlink()
        return {name: table[name].copy() for name in table.dtype.names or ()}

    def keep(self, index: int, units: Units) -> Part:
        if self._folder is None:
            return Part(units.work, units)
        path, codes = self._folder / f"{index}.units", [g.codes for g in units.groupings]
        cells = [getattr(units.cells, field.name) for field in fields(Cells)]
        with path.open("wb") as file:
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
        return Part(units.work, path, tuple(units.lines), tuple(units.optional))


def _write(file: Any, array: NDArray[Any]) -> None:
    """Most of a part's arrays are constant, or hold small integers."""
    np.save(file, array.shape)
    if (array == array[:1]).all():
        array = array[:1]
    np.save(file, array.astype(np.int32) if array.dtype.kind == "i" else array)


def _read(file: Any) -> NDArray[Any]:
    shape, array = tuple(np.load(file)), np.load(file)
    return np.array(np.broadcast_to(array, shape), np.intp if array.dtype.kind == "i" else float)


@contextmanager
def store_for(rows: int, scratch: str | None, *, shared: bool) -> Iterator[Store]:
    """`shared` says that other machines will do the work, and should read their own parts."""
    if rows <= (PART_ROWS if shared else HELD_ROWS):
        yield Store(None)
        return
    try:
        with tempfile.TemporaryDirectory(prefix="hbsae-", dir=scratch) as folder:
            yield Store(Path(folder).absolute())
    except OSError as error:
        if isinstance(error, ConnectionError):
            raise
        raise SpecError(
            f"Cannot keep the census in '{scratch or tempfile.gettempdir()}': "
            f"{error.strerror or error}. Set the population's `scratch` to a folder with free "
            "space."
        ) from None
