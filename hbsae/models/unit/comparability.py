"""Do the survey and the census measure the covariates alike? ELL's stage zero, for every method."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from hbsae.arrays import Floats, Mask, ratio
from hbsae.census.population import Population
from hbsae.errors import listing
from hbsae.indicators.distribution import Distribution
from hbsae.models.unit.frames import AREAS, Frame
from hbsae.models.unit.inputs import Inputs
from hbsae.tables.areas import Areas
from hbsae.tables.categories import group_rows
from hbsae.tables.transfer import is_factor

PERCENTILES = (1, 5, 10, 25, 50, 75, 90, 95, 99)
_RARE = 0.03
COLUMNS = ["stratum", "covariate", "category", "survey_mean", "survey_se", "census_mean", "p_value"]


def compare_covariates(
    inputs: Inputs, population: Population, frame: Frame, strata: Areas | None
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each covariate or category, over the areas that both have. Also warnings."""
    survey_area = frame.reporting[AREAS].survey_codes
    assert survey_area is not None
    counts_people = population._weights_name is not None
    weights = inputs.sample.weights[inputs.rows] if counts_people else inputs.weights
    survey_rows, census_rows = survey_area >= 0, np.isin(population._groups.codes, survey_area)
    parts: dict[Any, tuple[Mask, Mask]] = {None: (survey_rows, census_rows)}
    if strata is not None:
        ours, (theirs, found) = (
            group_rows(inputs.table, strata.id_names)[0],
            group_rows(frame.table or population._table, strata.id_names),
        )
        theirs = strata.match(found)[0][theirs]
        labels = enumerate(strata.labels.tolist())
        parts = {
            name: (survey_rows & (ours == h), census_rows & (theirs == h)) for h, name in labels
        }
    rows = []
    for name, survey, census in _covariates(inputs, population, frame):
        for stratum, (in_survey, in_census) in parts.items():
            if in_survey.any() and in_census.any():
                sides = survey, weights * in_survey, census, population._weights * in_census
                found_rows = _compare(inputs, *sides, percentiles=not population._of_means)
                rows += [{"stratum": stratum, "covariate": name} | row for row in found_rows]
    table = pd.DataFrame(rows) if rows else pd.DataFrame(columns=[*COLUMNS, "gap_in_sd", "rare"])
    far = table.query("p_value < 0.001 and abs(gap_in_sd) > 0.25")["covariate"].unique()
    note = (
        f"The survey and the population disagree on {listing(far)}, by more than sampling "
        "explains. Check that both define and code them alike; the covariate check has the figures."
    )
    return table, [note] * bool(len(far))


def _covariates(
    inputs: Inputs, population: Population, frame: Frame
) -> list[tuple[str, pd.Series, pd.Series]]:
    design = inputs.design
    if frame.covariates is None:  # area means: only plain numeric columns can be compared
        plain = [v for v in design.variables if design.formula.column(v) in population._table]
        names = {v: design.formula.column(v) for v in plain if not is_factor(design, v)}
        census = {v: pd.Series(population._table.numbers(name)) for v, name in names.items()}
    else:
        census = dict(frame.covariates.items())

    def coded(variable: str, column: pd.Series) -> pd.Series:
        return column.astype(str) if is_factor(design, variable) else column

    return [
        (design.formula.column(v), coded(v, design.variables[v]), coded(v, column))
        for v, column in census.items()
    ]


def _compare(
    inputs: Inputs,
    survey: pd.Series,
    weights: Floats,
    census: pd.Series,
    census_weights: Floats,
    percentiles: bool,
) -> list[dict[str, Any]]:
    """Design-based Wald tests: of the mean, or for a factor the χ² test of all its shares."""
    numeric = pd.api.types.is_numeric_dtype(survey)
    if numeric:
        levels, values = [None], survey.to_numpy(float)[:, None]
        census_mean = np.array([np.average(census, weights=census_weights)])
    else:
        codes, labels = pd.factorize(survey, sort=True)
        levels, values = list(labels), np.eye(len(labels))[codes]
        totals = np.bincount(labels.get_indexer(census), census_weights, len(levels))
        census_mean = totals / totals.sum()
    mean = weights @ values / weights.sum()
    scores = weights[:, None] * (values - mean) / weights.sum()
    covariance = inputs.sample.design.covariance_of_totals(scores, inputs.rows)
    gap, freedom = mean - census_mean, np.linalg.matrix_rank(covariance, rtol=1e-9, hermitian=True)
    statistic = gap @ np.linalg.pinv(covariance, rtol=1e-9, hermitian=True) @ gap
    dummy = np.isin(values, (0, 1)).all()
    table = pd.DataFrame(
        {
            "category": levels,
            "survey_mean": mean,
            "survey_se": np.sqrt(np.diag(covariance)),
            "census_mean": census_mean,
            "p_value": stats.chi2.sf(statistic, freedom) if freedom else np.nan,
            "gap_in_sd": ratio(gap, np.sqrt(weights @ (values - mean) ** 2 / weights.sum())),
            "rare": dummy & (np.minimum(mean, 1 - mean) < _RARE),
        }
    )
    if percentiles and not dummy:
        for side, column, w in (("survey", survey, weights), ("census", census, census_weights)):
            distribution = Distribution.of(column.to_numpy(float), w)
            for p in PERCENTILES:
                table[f"{side}_p{p}"] = distribution.quantile(p / 100)[0]
    return table.to_dict("records")
