"""Effects in a saved file: each as its kind and its fields, so that no code is ever stored."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from hbsae.components.covariance_prior import CovariancePrior

# Importing a kind of effect is what makes it known.
from hbsae.components.effects import (  # noqa: F401
    composed,
    independent,
    matern,
    ordered,
    penalised,
    slopes,
    spatial as spatial,
)
from hbsae.components.effects.covariates import Columns
from hbsae.components.effects.effect import EFFECTS, Effect
from hbsae.components.effects.graph import Icar, SarField
from hbsae.components.effects.lattice import Lattice
from hbsae.components.effects.rows import Axis
from hbsae.components.effects.splines import Spline, SplineBasis
from hbsae.results.base import json_ready
from hbsae.results.storage import Stored, saved_class

# What effects are made of, by the kind that names each in a file.
_PIECES: dict[str, type] = {
    "axis": Axis,
    "columns": Columns,
    "icar field": Icar,
    "lattice": Lattice,
    "prior": CovariancePrior,
    "sar field": SarField,
    "spline": Spline,
    "spline basis": SplineBasis,
}
_GROUP = "effects"


def put_effects(stored: Stored, effects: Sequence[Effect]) -> None:
    """Store a list of objects, in which each refers to earlier ones. Arrays go in a group."""
    kinds = {cls: kind for kind, cls in (EFFECTS | _PIECES).items()}
    objects: list[dict[str, Any]] = []
    seen: dict[int, Any] = {}  # so that two effects on one graph still share it

    def packed(value: Any) -> Any:
        if isinstance(value, tuple):
            return {"tuple": list(map(packed, value))}
        if not (isinstance(value, np.ndarray) or is_dataclass(value)):
            return json_ready(value)
        if id(value) not in seen:
            seen[id(value)] = array(value) if isinstance(value, np.ndarray) else instance(value)
        return seen[id(value)]

    def array(values: Any) -> dict[str, str]:
        name = f"array_{len(stored.groups.get(_GROUP, ()))}"
        stored.put(_GROUP, name, tuple(f"{name}_{axis}" for axis in range(values.ndim)), values)
        return {"array": name}

    def instance(value: Any) -> dict[str, int]:
        own = {each.name: packed(getattr(value, each.name)) for each in fields(value)}
        objects.append({"kind": kinds[type(value)], "fields": own})
        return {"object": len(objects) - 1}

    stored.meta["effects"] = {"list": packed(tuple(effects)), "objects": objects}


def get_effects(stored: Stored) -> tuple[Effect, ...]:
    classes: dict[str, type] = EFFECTS | _PIECES
    objects: list[Any] = []

    def unpacked(value: Any) -> Any:
        match value:
            case {"tuple": items}:
                return tuple(map(unpacked, items))
            case {"array": name}:
                return stored.get(_GROUP, name)
            case {"object": position}:
                return objects[position]
        return value

    for each in stored.meta["effects"]["objects"]:
        own = {name: unpacked(value) for name, value in each["fields"].items()}
        objects.append(saved_class(classes, each["kind"], "an effect")(**own))
    return unpacked(stored.meta["effects"]["list"])
