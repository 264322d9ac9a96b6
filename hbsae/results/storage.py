"""The saved file: NetCDF groups as ArviZ expects them, and one attribute of JSON.

docs/outputs.md describes the format. Files of every released version must keep opening: when the
layout changes, raise FORMAT_VERSION and migrate older files in `read`.
"""

import io
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbsae.arrays import double
from hbsae.errors import DataError
from hbsae.results.staging import staging
from hbsae.tables.areas import Areas
from hbsae.tables.direct_table import DirectTable

FORMAT_VERSION = 5  # 1 to 4 are the same, but lack some parts: see docs/outputs.md

_LEAST_COMPRESSED = 1_000_000  # values in an array
_CHUNK = 250_000  # values that are compressed together
_HELD_AS = "exact_in"  # an attribute: the narrower type that holds all of an array's values

Group = dict[str, tuple[tuple[str, ...], NDArray[Any]]]  # name: (dimensions, values)


@dataclass
class Stored:
    """A result taken apart into plain values (`meta`) and named arrays."""

    meta: dict[str, Any] = field(default_factory=dict)
    groups: dict[str, Group] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)

    def put(self, group: str, name: str, dims: str | tuple[str, ...], values: NDArray[Any]) -> None:
        dims = tuple(dims.split()) if isinstance(dims, str) else dims
        self.groups.setdefault(group, {})[name] = (dims, values)

    def get(self, group: str, name: str) -> NDArray[Any]:
        return self.groups[group][name][1]

    def put_fields(
        self, group: str, source: object, dims: dict[str, str], prefix: str = ""
    ) -> None:
        """The attributes of `source` that are named in `dims`, unless they are None."""
        for name, own in dims.items():
            if (values := getattr(source, name)) is not None:
                self.put(group, prefix + name, own, values)

    def get_fields(self, group: str, names: Iterable[str], prefix: str = "") -> dict[str, Any]:
        return {n: self.get(group, prefix + n) for n in names if prefix + n in self.groups[group]}

    def put_draws(self, draws: NDArray[Any], chains: int) -> None:
        theta = draws.reshape(chains, -1, *draws.shape[1:])
        self.put("posterior", "theta", "chain draw area indicator", theta)
        self.coords |= {"chain": np.arange(chains), "draw": np.arange(theta.shape[1])}

    def get_draws(self) -> NDArray[Any]:
        theta = self.get("posterior", "theta")
        return theta.reshape(-1, *theta.shape[2:])

    def nest(self, name: str, part: "Stored") -> None:
        """Hold another result, whose dimensions may have other labels, in groups of its own."""
        self.meta[name] = part.meta
        self.groups |= {f"{name}_{group}": part.labelled(group) for group in part.groups}

    def nested(self, name: str) -> "Stored":
        own = {k: v for k, v in self.groups.items() if k.startswith(f"{name}_")}
        return Stored(self.meta[name], {k.removeprefix(f"{name}_"): v for k, v in own.items()})

    def labelled(self, group: str) -> Group:
        """A group's arrays, after the labels of their dimensions."""
        arrays = self.groups[group]
        dims = {dim for dims, _ in arrays.values() for dim in dims if dim in self.coords}
        return {dim: ((dim,), np.asarray(self.coords[dim])) for dim in sorted(dims)} | arrays

    def datasets(self) -> dict[str, Any]:
        import xarray as xr

        def copied(values: NDArray[Any]) -> NDArray[Any]:
            """In single precision, a user's mean of many draws would be inaccurate."""
            return np.array(values, float if values.dtype == np.float32 else None)

        return {
            group: xr.Dataset(
                {k: (dims, copied(v)) for k, (dims, v) in self.labelled(group).items()}
            )
            for group in self.groups
        }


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
    """As xarray would, which with all that it imports takes longer than most fits."""
    import h5netcdf

    with (
        staging(Path(path).parent) as scratch,
        _PatientFile(scratch / Path(path).name, "w+") as raw,
        h5netcdf.File(raw, "w") as file,
    ):
        file.attrs["hbsae_format"] = FORMAT_VERSION
        file.attrs["hbsae"] = json.dumps(stored.meta, default=plain)
        for name in stored.groups:
            group = file.create_group(name)
            for key, (dims, values) in stored.labelled(name).items():
                for dim, size in zip(dims, values.shape, strict=True):
                    if dim not in group.dimensions:
                        group.dimensions[dim] = size
                _write_array(group, key, dims, values)


def _write_array(group: Any, name: str, dims: tuple[str, ...], values: NDArray[Any]) -> None:
    import h5py

    if values.dtype.kind in "OU":
        texts = np.array([str(value).replace("\0", " ") for value in values], dtype=object)
        group.create_variable(name, dims, h5py.string_dtype(), texts)
    elif values.dtype.kind == "b":
        group.create_variable(name, dims, data=values.astype(np.int8)).attrs["dtype"] = "bool"
    elif dims[:2] == ("chain", "draw") and _large_and_rounded(values):
        _write_compressed(group, name, dims, values)
    else:
        group.create_variable(name, dims, data=values)


def _large_and_rounded(values: NDArray[Any]) -> bool:
    """Other numbers take long to compress, and hardly shrink."""
    if values.dtype.kind != "f" or values.ndim < 3 or values.size < _LEAST_COMPRESSED:
        return False
    last_bytes = values[0, 0].astype(float).view(np.uint64) % 256
    return bool((last_bytes == 0).mean() > 0.5)


def _write_compressed(group: Any, name: str, dims: tuple[str, ...], values: NDArray[Any]) -> None:
    """Draws (chain, draw, area, ...), in double precision for the sake of other readers."""
    areas = int(np.clip(_CHUNK // values[:, :, 0].size, 1, values.shape[2]))
    chunk = (*values.shape[:2], areas, *values.shape[3:])
    variable = group.create_variable(
        name, dims, float, chunks=chunk, shuffle=True, compression="gzip", compression_opts=1
    )
    variable.attrs[_HELD_AS] = values.dtype.name
    for start in range(0, values.shape[2], areas):
        variable[:, :, start : start + areas] = double(values[:, :, start : start + areas])


def _read_array(variable: Any) -> NDArray[Any]:
    if variable.attrs.get(_HELD_AS) != "float32":
        return np.asarray(variable.to_numpy())
    values, areas = np.empty(variable.shape, np.float32), variable.encoding["chunksizes"][2]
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


def plain(value: object) -> object:
    """For json.dumps: NumPy's scalars as Python's, and anything else as text."""
    return value.item() if isinstance(value, np.number | np.bool_) else str(value)


def frame_to_json(frame: pd.DataFrame) -> dict[str, list[Any]]:
    return {
        name: column.astype(object).where(column.notna(), None).tolist()
        for name, column in frame.items()
    }


_DIRECT_ARRAYS = {
    "values": "area indicator",
    "covariance": "area indicator other_indicator",
    "n": "area",
    "n_effective": "area",
    "bootstrap": "replicate area indicator",
    "people": "area",
    "people_replicates": "replicate area",
    "bases": "sample_or_replicate area indicator",
    "n_by_indicator": "area indicator",
    "exact": "area indicator",
}


def put_areas(
    stored: Stored, areas: Areas, indicators: tuple[str, ...], units: tuple[str, ...]
) -> None:
    stored.meta |= {
        "areas": frame_to_json(areas.frame),
        "id_names": areas.id_names,
        "indicators": indicators,
        "units": units,
    }
    over_time = {"time": areas.time, "id_orders": areas.orders}
    stored.meta |= {key: value for key, value in over_time.items() if value}
    stored.coords |= {"area": areas.labels}
    stored.coords |= {"indicator": list(indicators), "other_indicator": list(indicators)}


def get_areas(stored: Stored) -> Areas:
    meta = stored.meta
    over_time = meta.get("time"), meta.get("id_orders", {})
    return Areas(pd.DataFrame(meta["areas"]), tuple(meta["id_names"]), *over_time)


def put_direct(stored: Stored, direct: DirectTable) -> None:
    put_areas(stored, direct.areas, direct.indicators, direct.units)
    stored.put_fields("observed_data", direct, _DIRECT_ARRAYS, "direct_")


def get_direct(stored: Stored) -> DirectTable:
    labels = get_areas(stored), tuple(stored.meta["indicators"]), tuple(stored.meta["units"])
    return DirectTable(*labels, **stored.get_fields("observed_data", _DIRECT_ARRAYS, "direct_"))
