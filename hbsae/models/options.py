"""All the options of a model, as its constructor hands them on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import pandas as pd

from hbsae.census.generating.options import Effort
from hbsae.census.reading.population import Population
from hbsae.components.options import (
    Joins,
    LinkingOptions,
    Parts,
    ResponseScale,
    SamplingOptions,
    Structure,
)
from hbsae.components.priors import Priors
from hbsae.errors import SpecError, check_choice, check_flag
from hbsae.estimators.eblup.fay_herriot import ESTIMATORS
from hbsae.estimators.options import Estimation
from hbsae.survey.direct import DirectEstimates
from hbsae.survey.survey import Survey
from hbsae.tables.estimates.error_columns import DirectColumns
from hbsae.tables.estimates.layout import Layout, TableColumns
from hbsae.tables.formats.read import Source
from hbsae.tables.formats.table import Columns

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaOptions:
    """The options of an area-level model."""

    formula: str | Sequence[str]
    data: Source | DirectEstimates
    columns: TableColumns
    joins: Joins
    sampling: SamplingOptions
    linking: LinkingOptions
    structure: Structure
    priors: Priors
    estimator: str = "reml"
    names: Columns | None = None
    common_error: bool = False

    def __post_init__(self) -> None:
        check_flag("common_error", self.common_error)
        check_choice("estimator", self.estimator, ESTIMATORS)
        if self.joins.covariates is None and self.joins.covariate_area is not None:
            raise SpecError("covariate_area is set, but there is no covariates table.")
        if self.priors.area_effects == "flat-ratio" or self.priors.unit_scale is not None:
            raise SpecError(
                "The flat-ratio prior and unit_scale are for unit-level models. For a nearly flat "
                "prior here, use area_effects = 'uniform'."
            )

    def keywords(self) -> dict[str, Any]:
        """Return the options by the names of the constructors' keywords."""
        return _flattened(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitOptions:
    """The options of a unit-level model. `census` gives the means for `parts.contextual`."""

    formula: str
    survey: Survey
    scale: ResponseScale = field(default_factory=ResponseScale)
    joins: Joins
    parts: Parts
    census: Population | None
    structure: Structure
    priors: Priors
    estimation: Estimation
    effort: Effort
    common_error: bool = False

    def __post_init__(self) -> None:
        check_flag("common_error", self.common_error)
        if not isinstance(self.survey, Survey):
            raise SpecError("survey must be made by hbsae.Survey(table, area=...).")
        if self.parts.weighted and not self.survey.has_weights:
            raise SpecError("weighted = true needs the survey's `weights`.")

    def keywords(self) -> dict[str, Any]:
        """Return the options by the names of the constructors' keywords."""
        return _flattened(self) | {"contextual": False if self.census is None else self.census}


_GROUPS = (
    AreaOptions,
    DirectColumns,
    Effort,
    Estimation,
    Joins,
    Layout,
    LinkingOptions,
    Parts,
    ResponseScale,
    SamplingOptions,
    Structure,
    TableColumns,
    UnitOptions,
)


def checked_priors(priors: object) -> Priors:
    """Return the `priors` that a constructor was given, or the default ones."""
    if not isinstance(priors, Priors | None):
        raise SpecError("priors must be made by hbsae.Priors(...).")
    return priors or Priors()


def contextual_census(contextual: object) -> Population | None:
    """Return the census that a constructor was given as `contextual`, if any."""
    if contextual is False:
        return None
    if isinstance(contextual, Population):
        return contextual
    raise SpecError(
        "contextual adds means from the census, so in Python give it that: "
        "contextual=hbsae.Population(...). In a spec, set contextual = true and give [population]."
    )


def snapshot(options: Value) -> Value:
    """Copy the data frames, lists and dicts in the options, which their owner may change later."""
    given: Any = options
    if isinstance(options, _GROUPS):
        given = replace(given, **{name: snapshot(value) for name, value in _items(given)})
    elif isinstance(options, pd.DataFrame | list | dict):
        given = given.copy()
    return given


def _items(group: Any) -> list[tuple[str, Any]]:
    return [(each.name, getattr(group, each.name)) for each in fields(group)]


def _flattened(group: Any) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    for name, value in _items(group):
        keywords |= _flattened(value) if isinstance(value, _GROUPS) else {name: value}
    return keywords
