"""A result taken apart into what a file holds. `netcdf.py` writes and reads it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbsae.errors import DataError
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.ids.areas import Areas

Class = TypeVar("Class")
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
        """Store the attributes of `source` that are named in `dims`, unless they are None."""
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

    def nest(self, name: str, other: "Stored") -> None:
        """Hold another result, whose dimensions may have other labels, in groups of its own."""
        self.meta[name] = other.meta
        self.groups |= {f"{name}_{group}": other.labelled(group) for group in other.groups}

    def nested(self, name: str) -> "Stored":
        own = {k: v for k, v in self.groups.items() if k.startswith(f"{name}_")}
        return Stored(self.meta[name], {k.removeprefix(f"{name}_"): v for k, v in own.items()})

    def labelled(self, group: str) -> Group:
        """Return a group's arrays, after the labels of their dimensions."""
        arrays = self.groups[group]
        dims = {dim for dims, _ in arrays.values() for dim in dims if dim in self.coords}
        return {dim: ((dim,), np.asarray(self.coords[dim])) for dim in sorted(dims)} | arrays

    def datasets(self) -> dict[str, Any]:
        import xarray as xr

        def copied(values: NDArray[Any]) -> NDArray[Any]:
            """Copy in double precision, without which a mean of many draws would be inaccurate."""
            return np.array(values, float if values.dtype == np.float32 else None)

        return {
            group: xr.Dataset(
                {k: (dims, copied(v)) for k, (dims, v) in self.labelled(group).items()}
            )
            for group in self.groups
        }


def saved_class(classes: Mapping[str, Class], kind: str, what: str) -> Class:
    """Return the class that a file names as `kind`. Defining a class adds it to `classes`."""
    if kind not in classes:
        raise DataError(
            f"The saved fit has {what} of the kind '{kind}', which hbsae itself lacks. Import the "
            "class that defines it, and load the file again."
        )
    return classes[kind]


def plain(value: object) -> object:
    """Return NumPy's scalars as Python's, and anything else as text, for json.dumps."""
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
    "weight_sums": "sample_or_replicate area indicator_or_all",
    "replicates": "replicate area indicator",
    "replicate_scale": "indicator",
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
    frame, id_names = pd.DataFrame(meta["areas"]), tuple(meta["id_names"])
    return Areas(frame, id_names, time=meta.get("time"), orders=meta.get("id_orders", {}))


def put_direct(stored: Stored, direct: DirectTable) -> None:
    put_areas(stored, direct.areas, direct.indicators, direct.units)
    stored.put_fields("observed_data", direct, _DIRECT_ARRAYS, "direct_")


def get_direct(stored: Stored) -> DirectTable:
    indicators, units = tuple(stored.meta["indicators"]), tuple(stored.meta["units"])
    arrays = stored.get_fields("observed_data", _DIRECT_ARRAYS, "direct_")
    return DirectTable(get_areas(stored), indicators, units, **arrays)
