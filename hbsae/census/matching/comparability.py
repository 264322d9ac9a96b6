"""Whether survey and census measure the covariates alike: ELL's stage zero, for every method."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hbsae.arrays import Floats, Ints, ratio, sums
from hbsae.census.matching.extrapolation import Beyond, SurveyRange
from hbsae.census.reading.chunks import Records, people_in
from hbsae.census.reading.population import Population
from hbsae.census.units import Units
from hbsae.components.data.records import UnitData
from hbsae.doubts import Doubt
from hbsae.errors import listing
from hbsae.indicators.distribution import Distribution
from hbsae.survey.design import dominant_weights
from hbsae.tables.formats.table import Table
from hbsae.tables.formulas.transfer import decoded, is_factor, levels_of
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import first_rows, group_rows

PERCENTILES = (1, 5, 10, 25, 50, 75, 90, 95, 99)
_RARE = 0.03
# Gaps between two means, in the covariate's sds. Who answers a poll can explain a wider one, but
# hardly as much as swapping the codes of a 30% and a 70% category does, which is 0.87.
_FAR, _FAR_IN_A_POLL = 0.25, 0.75
# So many points are kept of each chunk of a large census, and then of each run of chunks. Its
# percentiles are thus within about 0.1 points.
_POINTS = 2000
_CHUNKS_A_RUN = 64
COLUMNS = ["stratum", "covariate", "category", "survey_mean", "survey_se", "census_mean", "p_value"]


@dataclass(eq=False)
class Seen:
    """What the checks need to know of some of a census's chunks."""

    # By variable and stratum: pieces of (values, weights), over the areas that both tables have.
    values: dict[tuple[str, int], list[Floats]] = field(default_factory=lambda: defaultdict(list))
    levels: dict[str, Floats] = field(default_factory=dict)  # each factor's counts
    beyond: Beyond = field(default_factory=Beyond)
    _runs: Counter[tuple[str, int]] = field(default_factory=Counter)  # among the first pieces

    def include(self, other: "Seen") -> None:
        for key, new in other.values.items():
            pieces, runs = self.values[key], self._runs[key]
            pieces += new
            if len(pieces) - runs >= _CHUNKS_A_RUN:
                values, weights = np.concatenate(pieces[runs:], axis=1)
                pieces[runs:] = [_points(values, weights, exactly=False)]
                self._runs[key] += 1
        for variable, counts in other.levels.items():
            self.levels[variable] = self.levels.get(variable, 0.0) + counts
        self.beyond.include(other.beyond)


class Tally:
    """The checks of a census, from what was `seen` of it chunk by chunk."""

    def __init__(
        self, data: UnitData, population: Population, survey_area: Ints, strata: Areas | None
    ) -> None:
        self._data, self._population, self._strata = data, population, strata
        self._survey_rows = survey_area >= 0
        self._sampled = np.isin(np.arange(len(population.areas)), survey_area)
        self._range = SurveyRange(data)
        self.seen = Seen()

    def of_chunk(self, units: Units, records: Records, *, exactly: bool) -> Seen:
        """Summarise a chunk. This leaves the tally as it is, so that any worker can do it."""
        design = self._data.design
        generated = records["kept"] < 0
        area, people = (
            records["group0"][first_rows(units.cell)],
            sums(units.cell, people_in(records)),
        )
        seen = Seen(beyond=self._range.beyond(units.cells.design, area, people))
        for variable in design.variables:
            values = records[f"x0 {variable}"]
            factor = is_factor(design, variable)
            if factor:
                codes = values[generated].astype(np.intp)
                counts = np.bincount(codes, minlength=len(levels_of(design, variable)))
                seen.levels[variable] = counts.astype(float)
            self._add_values(seen, variable, values, records, exactly or factor)
        return seen

    def add_means(self, table: Table, records: Records, shares: Mapping[str, Floats]) -> None:
        """Add a table of area means, of which only plain numbers and `shares` can be compared."""
        design, seen = self._data.design, self.seen
        for variable, each in shares.items():
            row, level = np.indices(each.shape).reshape(2, -1)
            cells = {name: column[row] for name, column in records.items()}
            seen.levels[variable] = each.sum(axis=0)
            cells["count"] = each.ravel()
            self._add_values(seen, variable, level.astype(float), cells, exactly=True)
        for variable in design.variables:
            name = design.formula.column(variable)
            if name in table and not is_factor(design, variable):
                self._add_values(seen, variable, table.numbers(name), records, exactly=True)

    def _add_values(
        self, seen: Seen, variable: str, values: Floats, records: Records, exactly: bool
    ) -> None:
        usable = (records["kept"] < 0) & self._sampled[records["group0"]]
        for stratum in np.flatnonzero(np.bincount(records["stratum"][usable])).tolist():
            rows = usable & (records["stratum"] == stratum)
            points = _points(values[rows], people_in(records)[rows], exactly)
            seen.values[variable, stratum].append(points)

    def add_predictions(self, design: Floats, area: Ints, people: Floats) -> None:
        self.seen.beyond.include(self._range.beyond(design, area, people))

    def findings(self) -> tuple[pd.DataFrame, list[str]]:
        """Compare each covariate or category over the areas that both tables have, and warn."""
        notes = self._absent_levels() + self._range.warnings(self.seen.beyond, self._population)
        rows = self._comparisons()
        table = (
            pd.DataFrame(rows) if rows else pd.DataFrame(columns=[*COLUMNS, "gap_in_sd", "rare"])
        )
        return table, notes + self._disagreement(table)

    def _disagreement(self, table: pd.DataFrame) -> list[str]:
        """Doubt the covariates that differ by more than the survey's own selection explains."""
        if dominant_weights(self._data.weights).any():  # the survey's means are then one record's
            return []
        gap = table["gap_in_sd"].abs().where(table["p_value"] < 0.001, 0)
        limit = _FAR if self._data.survey.has_weights else _FAR_IN_A_POLL
        if len(far := table.loc[gap > limit, "covariate"].unique()):
            text = (
                f"The survey and the population disagree on {listing(far)}, by more than "
                "sampling explains. Check that both define and code them alike; the covariate "
                "check has the figures."
            )
            return [Doubt(text, "census")]
        if len(far := table.loc[gap > _FAR, "covariate"].unique()):
            return [
                f"The survey has no weights, and differs from the population in {listing(far)}. "
                "Predicting over the population corrects for that."
            ]
        return []

    def _absent_levels(self) -> list[str]:
        design, survey = self._data.design, self._data.table.name
        return [
            f"The categories {listing(levels_of(design, variable)[counts == 0])} of "
            f"'{design.formula.column(variable)}' occur in {survey} but not in "
            f"{self._population.name}. Check that both code it alike."
            for variable, counts in self.seen.levels.items()
            if not counts.all()
        ]

    def _comparisons(self) -> list[dict[str, Any]]:
        data, design, strata = self._data, self._data.design, self._strata
        counts_people = self._population.weights_name is not None
        weights = data.sample.weights[data.rows] if counts_people else data.weights
        stratum = group_rows(data.table, strata.id_names)[0] if strata else 0
        rows = []
        for variable in design.variables:
            for h, label in enumerate(strata.labels.tolist() if strata else [None]):
                inside = self._survey_rows & (stratum == h)
                if inside.any() and (pieces := self.seen.values[variable, h]):
                    codes, census_weights = np.concatenate(pieces, axis=1)
                    survey, census = design.variables[variable], decoded(design, variable, codes)
                    if is_factor(design, variable):
                        survey, census = survey.astype(str), census.astype(str)
                    about = {"stratum": label, "covariate": design.formula.column(variable)}
                    found = _compare(
                        data,
                        survey=survey,
                        weights=weights * inside,
                        census=census,
                        census_weights=census_weights,
                        percentiles=not self._population.of_means,
                    )
                    rows += [about | row for row in found]
        return rows


def _points(values: Floats, weights: Floats, exactly: bool) -> Floats:
    """Return distinct values and their weights. Unless `exactly`, many merge into their means."""
    if weights.min() == weights.max():  # they need not follow the values, which sort far quicker
        values = np.sort(values)
    else:
        rows = Distribution.of(values, weights).order.rows
        values, weights = values[rows], weights[rows]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf))
    if exactly or len(starts) <= _POINTS:
        return np.array([values[starts], np.add.reduceat(weights, starts)])
    starts = np.unique(starts[np.searchsorted(starts, np.linspace(0, starts[-1], _POINTS))])
    totals = np.add.reduceat(weights, starts)
    return np.array([np.add.reduceat(weights * values, starts) / totals, totals])


def _compare(
    data: UnitData,
    *,
    survey: pd.Series,
    weights: Floats,
    census: pd.Series,
    census_weights: Floats,
    percentiles: bool,
) -> list[dict[str, Any]]:
    """Make a design-based Wald test of the mean, or for a factor the χ² test of all its shares."""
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
    covariance = data.sample.design.covariance_of_totals(scores, data.rows)
    gap = mean - census_mean
    freedom = np.linalg.matrix_rank(covariance, rtol=1e-9, hermitian=True)
    statistic = gap @ np.linalg.pinv(covariance, rtol=1e-9, hermitian=True) @ gap
    dummy = np.isin(values, (0, 1)).all()
    table = pd.DataFrame(
        {
            "category": levels,
            "survey_mean": mean,
            "survey_se": np.sqrt(np.diag(covariance)),
            "census_mean": census_mean,
            "p_value": chdtrc(freedom, statistic) if freedom else np.nan,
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
