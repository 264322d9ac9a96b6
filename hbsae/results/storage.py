"""The saved file: NetCDF groups as ArviZ expects them, and one attribute of JSON.

docs/outputs.md describes the format. Files of every released version must keep opening: when the
layout changes, raise FORMAT_VERSION and migrate older files in `read`.
"""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbsae.errors import DataError
from hbsae.results.files import staging
from hbsae.tables.areas import Areas
from hbsae.tables.direct import DirectTable

FORMAT_VERSION = 1

Group = dict[str, tuple[tuple[str, ...], NDArray[Any]]]  # name: (dimensions, values)


@dataclass
class Stored:
    """A result taken apart into plain values (`meta`) and named arrays."""

    meta: dict[str, Any] = field(default_factory=dict)
    groups: dict[str, Group] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)

    def put(self, group: str, name: str, dims: str, values: NDArray[Any]) -> None:
        self.groups.setdefault(group, {})[name] = (tuple(dims.split()), values)

    def get(self, group: str, name: str) -> NDArray[Any]:
        return self.groups[group][name][1]

    def nest(self, name: str, part: "Stored") -> None:
        """Hold another result, whose dimensions may have other labels, in groups of its own."""
        self.meta[name] = part.meta
        for group, arrays in part.groups.items():
            dims = {dim for dims, _ in arrays.values() for dim in dims if dim in part.coords}
            labels: Group = {dim: ((dim,), np.asarray(part.coords[dim])) for dim in sorted(dims)}
            self.groups[f"{name}_{group}"] = arrays | labels

    def nested(self, name: str) -> "Stored":
        groups = {
            k.removeprefix(f"{name}_"): v
            for k, v in self.groups.items()
            if k.startswith(f"{name}_")
        }
        return Stored(self.meta[name], groups)

    def datasets(self) -> dict[str, Any]:
        import xarray as xr

        datasets = {name: xr.Dataset(group) for name, group in self.groups.items()}
        return {
            name: data.assign_coords(
                {d: self.coords[d] for d in data.dims if d in self.coords and d not in data.coords}
            )
            for name, data in datasets.items()
        }


def write(stored: Stored, path: str | os.PathLike[str]) -> None:
    import xarray as xr

    tree = xr.DataTree.from_dict(stored.datasets())
    tree.attrs = {"hbsae_format": FORMAT_VERSION, "hbsae": json.dumps(stored.meta, default=plain)}
    with staging(Path(path).parent) as scratch:
        tree.to_netcdf(scratch / Path(path).name, engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> Stored:
    import xarray as xr

    if not os.path.isfile(path):
        raise DataError(f"There is no file '{path}'. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            version = int(tree.attrs["hbsae_format"])
            if version <= FORMAT_VERSION:
                groups = {
                    name: {key: (array.dims, array.to_numpy()) for key, array in node.items()}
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
    stored.coords |= {"area": areas.labels}
    stored.coords |= {"indicator": list(indicators), "other_indicator": list(indicators)}


def get_areas(stored: Stored) -> Areas:
    return Areas(pd.DataFrame(stored.meta["areas"]), tuple(stored.meta["id_names"]))


def put_direct(stored: Stored, direct: DirectTable) -> None:
    put_areas(stored, direct.areas, direct.indicators, direct.units)
    for name, dims in _DIRECT_ARRAYS.items():
        if getattr(direct, name) is not None:
            stored.put("observed_data", f"direct_{name}", dims, getattr(direct, name))


def get_direct(stored: Stored) -> DirectTable:
    group = stored.groups["observed_data"]
    arrays: dict[str, Any] = {name.removeprefix("direct_"): a for name, (_, a) in group.items()}
    meta = stored.meta
    return DirectTable(
        get_areas(stored),
        tuple(meta["indicators"]),
        tuple(meta["units"]),
        **{name: arrays[name] for name in _DIRECT_ARRAYS if name in arrays},
    )
