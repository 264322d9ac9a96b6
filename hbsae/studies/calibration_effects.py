"""Small data sets from the priors of slopes, walks and fields, and of unit-level space and time.

The draws are written from the models' equations, and use none of the package's effects. A field
takes only its lattice from the package.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from hbsae.arrays import Floats
from hbsae.components.effects.lattice import Lattice
from hbsae.components.priors import Priors
from hbsae.models.logistic_mixed import LogisticMixed
from hbsae.models.nested_error import NestedError
from hbsae.models.normal_normal import NormalNormal
from hbsae.studies.calibration_parts import mixture_errors
from hbsae.studies.calibration_space_time import (
    COEFFICIENT_SD,
    PAIRS,
    PLACES,
    SCALE,
    TAILS,
    Values,
    field_root,
    place_effects,
    walk_root,
)
from hbsae.survey.survey import Survey

_SLOPE, _CORRELATED, _WALK = "(0 + x | group)", "(1 + x | group)", "rw(age)"
_GROUPS, _AGES, _YEARS = 5, np.array([20, 25, 35, 40, 60]), np.array([0, 1, 2, 4])
_TYPICAL_SD = 0.4 * SCALE / 2.5  # at unit level, the mean of an sd's exponential prior
_UNIT_SCALE, _SAMPLING_SD = 1.0, 0.3
_SITES = 23  # that rows lie at
_UNSAMPLED_PLACE = 2  # which has two neighbours


@dataclass(frozen=True)
class EffectsCase:
    """A model of "areas", or of records that are "binary" or have "normal" or "mixture" errors."""

    rows: str
    terms: tuple[str, ...] = ()
    structure: dict[str, str] = field(default_factory=dict)  # keywords of the model
    located: bool = False  # whether it has a spatial field


EFFECTS = {
    "slope-walk": EffectsCase("areas", (_SLOPE, _WALK)),
    "correlated-slopes": EffectsCase("areas", (_CORRELATED,)),
    "unit-slope-walk": EffectsCase("normal", (_SLOPE, _WALK)),
    "logistic-slope-walk": EffectsCase("binary", (_SLOPE, _WALK)),
    "unit-correlated-slopes": EffectsCase("normal", (_CORRELATED,)),
    "field": EffectsCase("areas", located=True),
    "unit-field": EffectsCase("normal", located=True),
    "logistic-field": EffectsCase("binary", located=True),
    "unit-space-time": EffectsCase("normal", (), {"spatial": "bym2", "temporal": "ar1", **TAILS}),
    "logistic-space-time": EffectsCase(
        "binary", (_CORRELATED,), {"spatial": "sar", "temporal": "random-walk", **TAILS}
    ),
    "mixture-space-time": EffectsCase(
        "mixture", (), {"spatial": "bym2", "temporal": "random-walk", **TAILS}
    ),
}


def _table(case: EffectsCase) -> pd.DataFrame:
    """Return the rows, in the order of their areas. With time, one place and one area lack any."""
    if case.structure:
        place, period, _ = np.indices((PLACES, len(_YEARS), 3)).reshape(3, -1)
        table = pd.DataFrame({"place": place, "period": period, "year": _YEARS[period]})
        table = table[(place != _UNSAMPLED_PLACE) & ((place != 4) | (period != 1))]
    else:
        place = np.arange(30) if case.rows == "areas" else np.arange(10 * PLACES) // 10
        table = pd.DataFrame({"place": place, "period": 0})
    row = np.arange(len(table))
    band = row // 3 % len(_AGES)
    x = 1 + 2 * np.sin(7.0 * row)  # neither centred nor standardised, as the priors depend on both
    site = row % _SITES
    table = table.assign(east=np.cos(2.0 * site) * site, north=np.sin(2.0 * site) * site)
    return table.assign(x=x, group=row % _GROUPS, band=band, age=_AGES[band])


def _own_effects(case: EffectsCase, places: int, truth: Values, rng: np.random.Generator) -> Floats:
    """Draw the areas' own effects, as (place, period)."""
    if not case.structure:
        truth["area_sd"] = np.abs(rng.normal(0, SCALE, 1))
        return rng.normal(0, truth["area_sd"], (places, 1))
    in_space = field_root(case.structure["spatial"], truth, rng)
    over_time = walk_root(_YEARS.astype(float), slice(None))
    if case.structure["temporal"] == "ar1":
        truth["temporal_rho"] = rho = rng.uniform()
        over_time = np.linalg.cholesky(rho ** np.abs(_YEARS[:, None] - _YEARS))
    lasting = place_effects("area", case.structure, in_space, (1, 1), truth, rng)
    steps = place_effects("deviation", case.structure, in_space, (len(_YEARS), 1), truth, rng)
    return (lasting + over_time @ steps)[..., 0]


def _shared_effects(
    case: EffectsCase, table: pd.DataFrame, truth: Values, rng: np.random.Generator
) -> dict[str, Floats]:
    """Draw the effects that areas share. Return each one's design, by its coefficients' name."""

    def sd(name: str, size: float = 1.0) -> Floats:
        drawn = abs(rng.normal(0, SCALE)) if case.rows == "areas" else rng.exponential(_TYPICAL_SD)
        truth[f"{name}_sd"] = np.array([drawn / size])
        return np.asarray(truth[f"{name}_sd"])

    x, groups = table["x"].to_numpy(), np.eye(_GROUPS)[table["group"]]
    designs = {}
    if _SLOPE in case.terms:
        truth["u_group_x"] = rng.normal(0, sd("group_x", np.sqrt(np.mean(x**2))), _GROUPS)
        designs["u_group_x"] = groups * x[:, None]
    if _CORRELATED in case.terms:
        truth["group_slopes_corr"] = correlation = np.where(np.eye(2), 1, 2 * rng.beta(2, 2) - 1)
        standard = rng.standard_normal((_GROUPS, 2)) @ np.linalg.cholesky(correlation).T
        truth["u_group_slopes"] = standard * np.append(sd("group"), sd("group_x", x.std()))
        terms = np.column_stack([np.ones(len(x)), x - x.mean()])
        designs["u_group_slopes"] = (groups[:, :, None] * terms[:, None]).reshape(len(x), -1)
    walks = [("rw_age", _AGES, "band")] if _WALK in case.terms else []
    if case.structure:
        walks.append(("trend", _YEARS, "period"))
    for name, positions, column in walks:
        steps = rng.normal(0, sd(name), len(positions))
        truth[f"u_{name}"] = walk_root(positions.astype(float), slice(None)) @ steps
        designs[f"u_{name}"] = np.eye(len(positions))[table[column]]
    return designs


def _field(table: pd.DataFrame, truth: Values, rng: np.random.Generator) -> Floats:
    """Draw a field at its lattice's nodes, by solving (κ²C + G) w = noise. Return its design."""
    points = table[["east", "north"]].to_numpy()
    lattice, reach = Lattice.around(points), 0.0
    while not 1.5 * lattice.spacing < reach < 2 * lattice.extent:
        reach = np.log(2) * 0.2 * lattice.extent / rng.exponential()
    sd, (mass, stiffness) = rng.exponential(_TYPICAL_SD, 1), lattice.elements
    squared = 8 * (lattice.spacing / reach) ** 2
    noise = rng.normal(0, sd * np.sqrt(4 * np.pi * squared * mass))
    truth["u_spatial_field"] = np.linalg.solve(np.diag(squared * mass) + stiffness, noise)
    truth |= {"spatial_field_sd": sd, "spatial_field_range": np.array(reach)}
    return lattice.interpolation(points).toarray()


def with_effects(
    name: str, rng: np.random.Generator
) -> tuple[Any, Values, Callable[[Values], Values]]:
    """Draw a case. Its quantities are each variable's first and last value, and the misfit."""
    case = EFFECTS[name]
    table = _table(case)
    truth: Values = {"beta": rng.normal(0, COEFFICIENT_SD, (2, 1))}
    cells, area = np.unique(table[["place", "period"]].to_numpy(), axis=0, return_inverse=True)
    own = _own_effects(case, table["place"].max() + 1, truth, rng)[tuple(cells.T)]
    designs = _shared_effects(case, table, truth, rng)
    if case.located:
        designs["u_spatial_field"] = _field(table, truth, rng)
    designs |= {"beta": np.column_stack([np.ones(len(table)), table["x"]])}
    truth["effect"], designs["effect"] = own, np.eye(len(cells))[area.ravel()]

    def means(draws: Values) -> Floats:
        if "theta" in draws:
            return np.asarray(draws["theta"][..., 0])
        linear: Any = sum(draws[key].reshape(-1, z.shape[1]) @ z.T for key, z in designs.items())
        return expit(linear) if case.rows == "binary" else linear

    mean = means(truth)[0]
    y: Any
    if case.rows == "areas":
        del truth["effect"]
        truth["theta"], y = mean[:, None], rng.normal(mean, _SAMPLING_SD)
    elif case.rows == "binary":
        y = rng.binomial(1, mean)
    else:
        truth["unit_sd"] = np.abs(rng.normal(0, _UNIT_SCALE, 1))
        if case.rows == "mixture":
            y = mean + truth["unit_sd"] * mixture_errors(len(mean), truth, rng)
        else:
            y = rng.normal(mean, truth["unit_sd"])

    def quantities(draws: Values) -> Values:
        found = {"misfit": ((y - means(draws)) ** 2).sum(axis=1)}
        for key in truth:
            flat = draws[key].reshape(len(draws[key]), -1)
            chosen = {1} if key.endswith("_corr") else {0, flat.shape[1] - 1}
            found |= {f"{key}[{j}]": flat[:, j] for j in chosen}
        return found

    return _model(case, table.assign(y=y)), truth, quantities


def _model(case: EffectsCase, table: pd.DataFrame) -> Any:
    formula = " + ".join(["y ~ x", *case.terms])
    unit_scale = _UNIT_SCALE if case.rows in ("normal", "mixture") else None
    priors = Priors(scale=SCALE, coefficient_sd=COEFFICIENT_SD, unit_scale=unit_scale)
    options: Values = {"priors": priors, **case.structure}
    if case.located:
        options |= {"coordinates": ["east", "north"], "crs": "plane"}
    if case.rows == "areas":
        table = table.assign(se=_SAMPLING_SD)
        return NormalNormal(formula, table, area="place", se="se", **options)
    if case.rows == "mixture":
        options["errors"] = "mixture"
    if case.structure:
        neighbours = pd.DataFrame(PAIRS, columns=["place", "neighbour"])
        options |= {"neighbours": neighbours, "time": "year"}
    survey = Survey(table, area=["place", "year"] if case.structure else "place", replicates=0)
    return (LogisticMixed if case.rows == "binary" else NestedError)(formula, survey, **options)
