"""The options that decide a model's data and components, in groups that check themselves.

Each field is named after the constructors' keyword, and the models' docstrings explain it.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from hbsae.components import area_transforms, transforms
from hbsae.errors import SpecError, check_between, check_choice, check_flag
from hbsae.tables.estimates.rates import RELATIONS
from hbsae.tables.formats.read import Source
from hbsae.tables.formats.table import Columns
from hbsae.tables.geography.neighbours import Neighbours
from hbsae.tables.geography.points import Coordinates

Group = TypeVar("Group")
Rasters: TypeAlias = Mapping[str, str | os.PathLike[str]]

SPATIAL, TEMPORAL = ("bym2", "sar"), ("ar1", "random-walk")
_ERRORS = ("normal", "t", "empirical", "mixture")
_NEIGHBOURS = "a table of pairs of neighbours, or boundaries"


def from_keywords(group: type[Group], keywords: Mapping[str, Any], **overrides: Any) -> Group:
    """Build a `group` of options from those of the `keywords` that name its fields."""
    names = {each.name for each in fields(group)}  # type: ignore[arg-type]
    return group(**{name: value for name, value in keywords.items() if name in names} | overrides)


@dataclass(frozen=True, eq=False)
class Structure:
    """How the area effects depend on each other in space and time, and the shape of their tails."""

    neighbours: Neighbours | None = None
    neighbour_area: Columns | None = None
    spatial: str | None = None
    time: str | None = None
    temporal: str | None = None
    effects: str = "normal"

    def __post_init__(self) -> None:
        check_choice("effects", self.effects, ("normal", "heavy-tailed"))
        if self.spatial is not None:
            check_choice("spatial", self.spatial, SPATIAL)
        if self.temporal is not None:
            check_choice("temporal", self.temporal, TEMPORAL)
        if self.neighbours is None and self.spatial is not None:
            raise _lacking("spatial", "neighbours", _NEIGHBOURS)
        if self.neighbours is None and self.neighbour_area is not None:
            raise _lacking("neighbour_area", "neighbours", _NEIGHBOURS)
        if self.time is None and self.temporal is not None:
            raise _lacking(
                "temporal", "time", "the one of the `area` columns that holds the period"
            )

    @property
    def resolved(self) -> dict[str, str]:
        """The kinds of effect that are switched on, with their defaults filled in."""
        kinds = {}
        if self.neighbours is not None:
            kinds["spatial"] = self.spatial or "bym2"
        if self.time is not None:
            kinds["temporal"] = self.temporal or "ar1"
        if self.effects != "normal":
            kinds["effects"] = self.effects
        return kinds


def _lacking(option: str, needed: str, what: str) -> SpecError:
    return SpecError(f"{option} is set, but not `{needed}`. Give {what} in `{needed}`.")


@dataclass(frozen=True)
class Parts:
    """What a unit-level model has beside its formula and its area effects."""

    cluster_effects: bool = False
    area_scales: bool = False
    contextual: bool = False
    weighted: bool = False
    errors: str = "normal"
    variance_formula: str | None = None

    def __post_init__(self) -> None:
        check_choice("errors", self.errors, _ERRORS)
        check_flag("area_scales", self.area_scales)
        check_flag("weighted", self.weighted)
        check_flag("cluster_effects", self.cluster_effects)


@dataclass(frozen=True)
class ResponseScale:
    """The transforms under which a unit-level model takes its variable and any score."""

    transform: str = "none"
    shift: float = 0
    power: float | None = None
    score_transform: str = "cloglog"

    def __post_init__(self) -> None:
        check_choice("transform", self.transform, transforms.TRANSFORMS)
        check_choice("score_transform", self.score_transform, transforms.TRANSFORMS)
        check_between("shift", self.shift, -1e300)
        if self.shift and self.transform not in ("log", "box-cox"):
            raise SpecError("shift needs transform = 'log' or 'box-cox'.")
        if self.power is not None:
            check_between("power", self.power, -5, 5)
            if self.transform != "box-cox":
                raise SpecError("power needs transform = 'box-cox'.")


@dataclass(frozen=True, eq=False)
class Joins:
    """What is joined to a model's rows: tables by area and by cluster, and rasters by place."""

    covariates: Source | None = None
    covariate_area: Columns | None = None
    cluster_means: pd.DataFrame | None = None
    coordinates: Columns | None = None  # which also turn on a spatial field
    crs: str | int | None = None
    rasters: Rasters | None = None

    def __post_init__(self) -> None:
        Coordinates.of(self.coordinates, self.crs)

    def located_by(self, own: Coordinates | None = None) -> Coordinates | None:
        """Return the rows' coordinates. What the model omits comes from the table's `own`."""
        given = Coordinates.of(self.coordinates, self.crs)
        if given is None or (own is not None and given.columns == own.columns and self.crs is None):
            return own
        return given

    @property
    def recorded(self) -> dict[str, Any]:
        """What a result records of the place."""
        found = {"coordinates": self.coordinates and list(self.coordinates), "crs": self.crs}
        return {
            name: value if isinstance(value, list | int) else str(value)
            for name, value in found.items()
            if value is not None
        }


@dataclass(frozen=True)
class SamplingOptions:
    """An area-level model's sampling model: how the direct estimates vary around the truth."""

    sampling: str = "normal"
    smooth: bool = False
    transform: str = "none"
    rates: str | None = None
    finite_population: bool | None = None

    def __post_init__(self) -> None:
        if self.finite_population is not None:
            check_flag("finite_population", self.finite_population)
        check_choice("transform", self.transform, ["none", *area_transforms.TRANSFORMS])
        if self.rates is not None:
            check_choice("rates", self.rates, RELATIONS)
        check_flag("smooth", self.smooth)
        if self.smooth and self.transform == "arcsine":
            raise SpecError("On the arcsine scale every variance is 1 ÷ 4n*, so drop `smooth`.")
        if self.smooth and self.sampling != "normal":
            raise SpecError(
                f"The {self.sampling} sampling model uses no covariances to smooth. Drop one."
            )


@dataclass(frozen=True)
class LinkingOptions:
    """An area-level model's linking model: how the true values vary around the regression."""

    correlated: bool = True
    covariate_variance: Mapping[str, str] | None = None
    effect_scale: str | None = None

    def __post_init__(self) -> None:
        check_flag("correlated", self.correlated)
        if not isinstance(self.covariate_variance, Mapping | None):
            raise SpecError("covariate_variance must map each covariate to a column of variances.")
