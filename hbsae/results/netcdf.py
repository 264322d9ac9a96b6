"""The saved file: NetCDF groups as ArviZ expects them, and one attribute of JSON.

docs/outputs.md describes the format. Files of every released version must keep opening: when the
layout changes, raise FORMAT_VERSION and migrate older files in `read`.
"""

import io
import itertools
import json
import os
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbsae.errors import DataError
from hbsae.results.staging import staging
from hbsae.results.storage import Group, Stored, plain

FORMAT_VERSION = 6  # 1 to 5 list effects differently, and lack some parts: see docs/outputs.md

_LEAST_COMPRESSED = 1_000_000  # values in an array
_CHUNK = 250_000  # values that are compressed together
_HELD_AS = "held_as"  # an attribute: the type that the array had, which holds it exactly
# NetCDF's marks of a dimension without labels, and of another array that has a dimension's name.
_UNLABELLED = "This is a netCDF dimension but not a netCDF variable."
_NOT_LABELS = "_nc4_non_coord_"


class _PatientFile(io.FileIO):
    """Reports a full disk only when it is closed. HDF5 would crash the process."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self._failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = error
            return size or 0

    def __exit__(self, *raised: Any) -> None:
        self.close()
        if self._failure is not None:
            raise self._failure


def write(stored: Stored, path: str | os.PathLike[str]) -> None:
    """Write the file as xarray would. That and h5netcdf would take longer than many fits."""
    import h5py

    with (
        staging(Path(path).parent) as scratch,
        _PatientFile(scratch / Path(path).name, "w+") as raw,
        h5py.File(raw, "w", track_order=True) as file,
    ):
        file.attrs["hbsae_format"] = [FORMAT_VERSION]
        file.attrs["hbsae"] = json.dumps(stored.meta, default=plain)
        file.attrs["_NCProperties"] = np.bytes_(f"version=2,hdf5={h5py.version.hdf5_version}")
        numbers = itertools.count()
        for name in stored.groups:
            _write_group(file.create_group(name, track_order=True), stored.labelled(name), numbers)


def _write_group(group: Any, arrays: Group, numbers: Iterator[int]) -> None:
    """Write the arrays, and their dimensions as NetCDF 4 has them: numbered scales of HDF5."""
    sizes = {
        dim: size
        for dims, values in arrays.values()
        for dim, size in zip(dims, values.shape, strict=True)
    }
    scales, number = {}, dict(zip(sizes, numbers, strict=False))
    for dim, size in sizes.items():
        if dim in arrays and arrays[dim][0] == (dim,):
            scales[dim] = _write_array(group, dim, *arrays[dim])
            scales[dim].make_scale(dim)
        else:
            scales[dim] = group.create_dataset(dim, (size,), ">f4", track_order=True)
            scales[dim].make_scale(f"{_UNLABELLED}{size:10}")
        scales[dim].attrs["_Netcdf4Dimid"] = np.int32(number[dim])
    for name, (dims, values) in arrays.items():
        if dims != (name,):
            key = _NOT_LABELS + name if name in sizes else name
            variable = _write_array(group, key, dims, values)
            for axis, dim in zip(variable.dims, dims, strict=True):
                axis.attach_scale(scales[dim])


def _write_array(group: Any, name: str, dims: tuple[str, ...], values: NDArray[Any]) -> Any:
    import h5py

    create = partial(group.create_dataset, name, values.shape, track_order=True)
    if values.dtype.kind in "OU":
        texts = np.array([str(value).replace("\0", " ") for value in values], dtype=object)
        return create(h5py.string_dtype(), texts)
    if values.dtype.kind == "b":
        variable = create(data=values.astype(np.int8))
        variable.attrs["dtype"] = "bool"
        return variable
    if dims[:2] == ("chain", "draw") and _large_and_rounded(values):
        return _write_compressed(create, values)
    return create(data=values)


def _large_and_rounded(values: NDArray[Any]) -> bool:
    """Other numbers take long to compress, and hardly shrink."""
    if values.dtype.kind != "f" or values.ndim < 3 or values.size < _LEAST_COMPRESSED:
        return False
    last_bytes = values[0, 0].astype(float).view(np.uint64) % 256
    return bool((last_bytes == 0).mean() > 0.5)


def _write_compressed(create: Callable[..., Any], values: NDArray[Any]) -> Any:
    """Write draws (chain, draw, area, ...), in double precision for the sake of other readers.

    HDF5's own filter would search the noise for repeated strings. Looking only for runs of a byte
    is much quicker, and any reader inflates the result alike.
    """
    areas = _areas_in_chunk(values)
    shape = (*values.shape[:2], areas, *values.shape[3:])
    variable = create(float, chunks=shape, shuffle=True, compression="gzip", compression_opts=1)
    variable.attrs[_HELD_AS] = values.dtype.name
    for start in range(0, values.shape[2], areas):
        own, chunk = values[:, :, start : start + areas], np.zeros(shape)
        chunk[:, :, : own.shape[2]] = own
        shuffled = chunk.view(np.uint8).reshape(-1, chunk.itemsize).T.copy()
        deflate = zlib.compressobj(1, strategy=zlib.Z_RLE)
        corner = (0, 0, start) + (0,) * (values.ndim - 3)
        variable.id.write_direct_chunk(corner, deflate.compress(shuffled.data) + deflate.flush())
    return variable


def _areas_in_chunk(values: NDArray[Any]) -> int:
    return int(np.clip(_CHUNK // values[:, :, 0].size, 1, values.shape[2]))


def _read_array(variable: Any) -> NDArray[Any]:
    """Read an array in the precision that the saved result had, with no copy in another."""
    if variable.attrs.get(_HELD_AS) != "float32":
        return np.asarray(variable.to_numpy())
    values = np.empty(variable.shape, np.float32)
    areas = _areas_in_chunk(values)
    for start in range(0, values.shape[2], areas):
        values[:, :, start : start + areas] = variable[:, :, start : start + areas].to_numpy()
    return values


def read(path: str | os.PathLike[str]) -> Stored:
    import xarray as xr

    if not os.path.isfile(path):
        raise DataError(f"There is no file '{path}'. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            version = int(tree.attrs["hbsae_format"])
            if version <= FORMAT_VERSION:
                groups = {
                    name: {key: (a.dims, _read_array(a)) for key, a in node.variables.items()}
                    for name, node in tree.children.items()
                }
                return Stored(json.loads(tree.attrs["hbsae"]), groups)
    except (OSError, KeyError, ValueError):
        raise damaged(path) from None
    raise DataError(
        f"'{path}' was saved by a newer hbsae (format {version}; this one reads up to "
        f"{FORMAT_VERSION}). Upgrade hbsae to open it."
    )


def damaged(path: str | os.PathLike[str]) -> DataError:
    return DataError(
        f"'{path}' is not a saved hbsae result, or is damaged. Run the analysis again."
    )
