"""Choosing a unit-level model: its family, its transform and its parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hbsae.arrays import Floats
from hbsae.automatic.choices import FIELD_REASON, Choice
from hbsae.automatic.shapes import LinearisedData, add_factors, add_splines, prefers_log
from hbsae.census.reading.population import Population
from hbsae.components.data.classifications import checked_clusters, cluster_columns
from hbsae.components.data.record_warnings import tied_areas, weighted_residual
from hbsae.components.data.records import UnitData, has_many_zeros, prepare, suggested_shift
from hbsae.components.options import (
    Joins,
    Parts,
    ResponseScale,
    from_keywords,
)
from hbsae.doubts import SUGGESTIVE
from hbsae.errors import DataError
from hbsae.survey.outcomes import is_binary
from hbsae.survey.survey import Survey
from hbsae.tables.formats.table import is_missing
from hbsae.tables.formulas.formula import parse_formulas, quoted

_LEAST_GAP = 0.02  # of the residuals' sd; weighting to remove less would only add noise


def for_units(survey: Survey, population: Population, given: dict[str, Any]) -> Choice:
    choice = Choice(given)
    name = parse_formulas(choice.decided.formula)[0].responses[0]
    binary = name in survey.table and (bool(survey.trials) or _has_two_values(survey, name))
    if binary:
        choice.set_kind("logistic-mixed", f"there is a census, and {name} is yes or no.")
    else:
        choice.set_kind("nested-error", f"there is a population to predict {name} for.")

    _field(choice, survey, population)

    records = _Records(survey, choice, binary)
    data = records.prepared(transformed=False)
    if not population.of_means:
        add_factors(choice, data.design)
        data = records.prepared(transformed=False)
        _household_size(choice, data, population)
        if not binary:
            _transform(choice, records.prepared(transformed=False))
            _errors(choice, data)
        data = records.prepared(transformed=not binary)
        if not binary:
            _splines(choice, data)
        if np.ptp(data.design.matrix, axis=0).any():
            reason = (
                "an area's or a cluster's level may follow the census's means of the covariates."
            )
            choice.set("contextual", True, reason)
    _design(choice, data)
    return choice


@dataclass
class _Records:
    """A survey's records, which are prepared again only if a choice has changed them."""

    survey: Survey
    choice: Choice
    binary: bool
    _last: tuple[object, UnitData] | None = None

    def prepared(self, *, transformed: bool) -> UnitData:
        """Return them under the options so far, with or without the variable's transform."""
        keywords, decided = self.choice.keywords, self.choice.decided
        untransformed = {} if transformed else {"transform": "none", "shift": 0, "power": None}
        scale = from_keywords(ResponseScale, keywords, **untransformed)
        joins = from_keywords(Joins, keywords)  # which no choice changes
        parts = from_keywords(Parts, keywords, contextual=bool(decided.contextual))
        options = decided.formula, scale, parts
        if self._last is None or self._last[0] != options:
            data, _ = prepare(
                decided.formula,
                self.survey,
                scale=scale,
                joins=joins,
                parts=parts,
                binary=self.binary,
            )
            self._last = options, data
        return self._last[1]


def _field(choice: Choice, survey: Survey, population: Population) -> None:
    """Add a field where the survey has coordinates of its own, and the population has points."""
    own = survey.coordinates
    if own is None or choice.given.get("coordinates") is not None:
        return
    has_columns = all(name in population.scan.heading for name in own.columns)
    if population.of_means or not (population.coordinates or has_columns):
        choice.reasons.append("No spatial field: the population has no points.")
    else:
        choice.set("coordinates", list(own.columns), FIELD_REASON)


def _has_two_values(survey: Survey, name: str) -> bool:
    column = survey.table.column(name)
    values = column[~is_missing(column)]
    if values.dtype.kind in "fiu":
        return is_binary(values.to_numpy(float))
    return bool(values.nunique() <= 2)


def _household_size(choice: Choice, data: UnitData, population: Population) -> None:
    column, formula = data.survey.members_column, data.design.formula
    if (
        column is None
        or column in formula.fixed_covariates
        or column not in population.scan.heading
    ):
        return
    sizes = data.survey.members[data.rows]
    with_size = np.column_stack([data.design.matrix, sizes])
    if np.linalg.matrix_rank(with_size / np.linalg.norm(with_size, axis=0)) == with_size.shape[1]:
        reason = f"{column} in the formula: large households count for more, and often differ."
        choice.set_formula(formula.rewritten([*formula.term_factors(), (quoted(column),)]), reason)


def _has_zeros_apart(choice: Choice, y: Floats) -> bool:
    return choice.decided.errors in (None, "mixture") and has_many_zeros(y)


def _transform(choice: Choice, data: UnitData) -> None:
    response, survey = data.responses[0], data.survey
    y = response.values
    if data.sample.unit == "signed" or choice.decided.transform is not None:
        return
    is_score = response.name == survey.score or (response.name == "score" and survey.items)
    if is_score and 0 <= y.min() <= y.max() <= 1:
        choice.set("transform", "cloglog", f"{response.name} is a score between 0 and 1.")
        return
    rows = y != 0 if _has_zeros_apart(choice, y) else np.ones(len(y), bool)
    shift = suggested_shift(y) if y[rows].min() <= 0 else 0.0
    if prefers_log(y[rows] + shift, data.design.matrix[rows]):
        choice.set(
            "transform", "log", f"the residuals of {response.name} are nearer normal as logs."
        )
        if shift:
            choice.set("shift", shift, "some values are not positive, and have no log.")


def _errors(choice: Choice, data: UnitData) -> None:
    y = data.responses[0].values
    zeros = ", and zeros get a model of their own" if _has_zeros_apart(choice, y) else ""
    choice.set("errors", "mixture", f"the errors may be skewed or heavy-tailed{zeros}.")
    rows = y != 0 if zeros else np.ones(len(y), bool)
    if tied_areas(data.area[rows], y[rows, None]).any():
        choice.reasons.append("No area_scales: some area has one value throughout.")
    else:
        choice.set("area_scales", True, "the spread may differ by area, and with the covariates.")


def _splines(choice: Choice, data: UnitData) -> None:
    y = data.responses[0]
    rows = y.values != 0 if y.two_part else np.ones(len(y.values), bool)
    working = LinearisedData(rows, y.transformed[rows], np.ones(rows.sum()), data.area[rows])
    add_splines(choice, data.design, working)


def _design(choice: Choice, data: UnitData) -> None:
    survey = data.survey
    if cluster_columns(survey):
        try:
            checked_clusters(survey, data.table, data.area)
        except DataError as error:
            choice.reasons.append(f"No cluster_effects. {error}")
        else:
            choice.set("cluster_effects", True, "the records of a cluster may be alike.")
    gap, z = weighted_residual(data, data.weights)
    if abs(z) > SUGGESTIVE and abs(gap) > _LEAST_GAP:
        choice.set("weighted", True, "the weights go with what the covariates leave unexplained.")
    elif survey.has_weights and choice.decided.weighted is None:
        choice.reasons.append("No weighting: beyond the covariates, the weights tell nothing.")
