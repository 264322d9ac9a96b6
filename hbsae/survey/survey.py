"""Survey microdata with their design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Mask
from hbsae.errors import (
    DataError,
    SpecError,
    check_between,
    check_choice,
    check_count,
    check_flag,
    counted,
    warn,
)
from hbsae.indicators.catalogue import Requests, parse_indicators
from hbsae.indicators.distribution import Groups
from hbsae.parallel import Workers
from hbsae.seeds import resolve_seed, stream
from hbsae.survey.design import TREATMENTS, build_design
from hbsae.survey.direct import DirectEstimates
from hbsae.survey.estimation import Sample, estimate_directly
from hbsae.survey.factor import Factor, FactorFit, fit_items, read_items
from hbsae.survey.raking import Raking
from hbsae.survey.replicate_weights import supplied_weights
from hbsae.survey.welfare import bottom_coded, equivalised, score_from_items
from hbsae.tables.areas import total_warnings
from hbsae.tables.categories import (
    combine,
    first_rows,
    group_rows,
    marked_missing,
    with_group_columns,
)
from hbsae.tables.margins import Margins, known_sizes, match_margin, read_totals
from hbsae.tables.read import Source, read_table
from hbsae.tables.table import Columns, Table, column_names

DEFAULT_REPLICATES = 500


@dataclass
class _Exclusions:
    """Rows that cannot be used: an error, unless the user chose to leave them out."""

    survey: "Survey"
    rows: Mask
    notes: list[str]

    def add(self, rows: Mask, what: str) -> None:
        rows, table = rows & ~self.rows, self.survey.table
        if not rows.any():
            return
        areas = self.survey.areas.labels[np.unique(self.survey._groups.codes[rows])]
        problem = f"In {table.name}, {what} in {table.where(rows)}, in {counted(areas)}."
        if not self.survey._exclude_missing:
            raise DataError(
                f"{problem} Correct them, or set exclude_missing = true to leave them out."
            )
        self.rows = self.rows | rows
        self.notes.append(f"{problem} They are left out; their strata and primary units are kept.")
        if self.rows.all():
            raise DataError(f"{problem} No usable row is left.")


class Survey:
    """Microdata with their design. Building one checks the design and rakes the weights.

    Parameters
    ----------
    data
        A data frame or a path, with a row for each person or for each household.
    area
        The column, or columns, that define the domains.
    welfare
        The column of incomes or expenditures.
    weights
        The column of sampling weights; equal weights by default.
    members
        If rows are households: the column of their sizes, so that estimates count people.
    strata, psu, household
        Columns of labels, each nested in the one before. Without `psu`, households are resampled.
    self_representing
        A true/false column, or a list of strata, where households are the units resampled.
    single_psu
        What to do with a stratum of one primary unit: "error", "collapse", "households" or
        "certainty".
    replicates
        How many bootstrap replicates to draw: 500 by default, 0 for no variances.
    replicate_weights, replicate_method
        The survey's own replicate weights (columns, or a pattern such as "rw*"), and how they were
        made: "bootstrap", "jackknife", "brr", "sdr", or the number c in c Σ(θ_r − θ̂)².
    margins
        Known totals to rake to: {column: {category: total}}, or tables with a column `total`.
    domain_sizes
        A column, or a table with the area ids and `size`. Means are then Horvitz-Thompson's.
    equivalise
        Divide household income by the modified OECD scale: {"age": column} if rows are people
        (with "personal": True if `welfare` must first be added up), or {"adults": column,
        "children": column}.
    bottom_code
        Raise incomes to this share of the national median; the papers use 0.15.
    score, deprivation_items
        A column that is higher for the less deprived; or {dimension: [items]}, each higher for the
        more deprived, from which to compute it.
    factor
        A `Factor` to fit to the rows. Its scores can then be named like a column, and `factor` on
        the survey holds the fit.
    cluster
        The column of enumeration areas, nested in the areas, for ELL and cluster means.
    exclude_missing
        Leave out rows whose weight or income is unusable, rather than refuse them.

    Examples
    --------
    >>> import hbsae
    >>> records = "data/mapping_generated_survey.csv"  # generated; from `hbsae example mapping`
    >>> survey = hbsae.Survey(records, area="province", welfare="income", weights="weight")
    >>> direct = survey.direct({"gini": "gini"}, seed=1)
    >>> direct.estimates().head(2)[["area", "estimate", "sd"]].round(2)
      area  estimate    sd
    0    A      0.31  0.01
    1    B      0.33  0.02
    """

    def __init__(
        self,
        data: Source,
        *,
        area: Columns,
        welfare: str | None = None,
        weights: str | None = None,
        members: str | None = None,
        strata: Columns | None = None,
        psu: Columns | None = None,
        household: Columns | None = None,
        self_representing: str | Sequence[object] | None = None,
        single_psu: str = "error",
        replicates: int | None = None,
        replicate_weights: Columns | None = None,
        replicate_method: str | float = "bootstrap",
        margins: Margins | None = None,
        domain_sizes: Source | None = None,
        equivalise: Mapping[str, Any] | None = None,
        bottom_code: float | None = None,
        score: str | None = None,
        deprivation_items: Mapping[str, Sequence[str]] | None = None,
        factor: Factor | None = None,
        cluster: Columns | None = None,
        exclude_missing: bool = False,
    ) -> None:
        check_choice("single_psu", single_psu, ("error", *TREATMENTS))
        check_flag("exclude_missing", exclude_missing)
        if bottom_code is not None:
            check_between("bottom_code", bottom_code, 0, 1)
        if score is not None and deprivation_items is not None:
            raise SpecError("Give either score or deprivation_items, not both.")
        self._replicates = _replicate_count(replicates, replicate_weights, replicate_method)
        self.welfare, self._equivalise, self._bottom_code = welfare, equivalise, bottom_code
        self.score, self.items, self._exclude_missing = score, deprivation_items, exclude_missing
        self._has_households, self.has_members = household is not None, members is not None
        self.has_weights = weights is not None or margins is not None
        clusters = () if cluster is None else column_names("cluster", cluster)
        self.cluster_ids = tuple(dict.fromkeys([*column_names("area", area), *clusters]))

        totals = [] if margins is None else read_totals(margins)
        labels = {"area": self.cluster_ids, "strata": strata, "psu": psu, "household": household}
        as_written = {c for k, v in labels.items() if v is not None for c in column_names(k, v)}
        as_written |= {column for each in totals for column in each.categories.id_names}
        table = self.table = read_table(data, "survey", as_written)
        codes, areas = group_rows(table, column_names("area", area))
        self.areas = with_group_columns(areas, table, codes)
        self._groups = Groups(codes, len(areas))

        excluded = _Exclusions(self, np.zeros(len(table), bool), list(table.notes))
        excluded.notes += dict.fromkeys(note for each in totals for note in each.notes)
        base, self.members = (self._positive(column, excluded) for column in (weights, members))
        self._before = np.where(excluded.rows, 0, base * self.members)
        self._supplied, notes = None, excluded.notes
        if replicate_weights is not None:
            main = np.where(excluded.rows, 0, base)
            self._supplied, notes_on_weights = supplied_weights(
                table, replicate_weights, replicate_method, main, weights
            )
            notes += notes_on_weights
        self.factor = None if factor is None else self._fit_factor(factor, excluded.rows)
        notes += self.factor.warnings if self.factor else []
        # Rows that stand in for households are ranked by content, so their order cannot matter.
        content = codes
        if measured := self._measured:
            content = pd.factorize(self.table.column(measured), sort=True)[0] + 1
        rank = combine(
            codes, content, pd.factorize(self._before, sort=True)[0], np.arange(len(table))
        )
        bootstrapped = self._supplied is None and self._replicates > 0
        self._design, notes_on_design = build_design(
            table,
            rank,
            strata=strata,
            psu=psu,
            household=household,
            self_representing=self_representing,
            single_psu=single_psu if bootstrapped else "certainty",
        )
        self._raking, self._weights = None, self._before
        if totals:
            self._raking = Raking([match_margin(each, table, self._before) for each in totals])
            self._weights = self._raking.calibrate(self._before)
            self._raked_cells = self._raking.cells(self._weights)
            notes += self._raking.warnings(self._before, self._weights)
        self._sizes = None
        if domain_sizes is not None:
            self._sizes = known_sizes(domain_sizes, table, self.areas, codes, self._weights, notes)
        self.notes = notes + notes_on_design * bootstrapped + self._label_warnings()
        warn(*self.notes)

    def _positive(self, column: str | None, excluded: _Exclusions) -> Floats:
        if column is None:
            return np.ones(len(self.table))
        values = self.table.numbers(column)
        kinds = {"missing": np.isnan(values), "zero": values == 0, "negative": values < 0}
        found = [f"{kind} ({rows.sum():,})" for kind, rows in kinds.items() if rows.any()]
        excluded.add(~(values > 0), f"'{column}' is {' or '.join(found)}")
        return np.where(values > 0, values, 0)

    def _fit_factor(self, factor: Factor, excluded: Mask) -> FactorFit:
        """Fit it to the complete rows, and add its scores to the table."""
        table = self.table
        if not isinstance(factor, Factor):
            raise SpecError("factor must be made by hbsae.Factor(name, continuous=...).")
        if factor.name in table:
            raise DataError(
                f"{table.name} has a column '{factor.name}'. Give the factor another name."
            )
        items = read_items(factor, table)
        if not self._exclude_missing:
            for name, column in zip(factor.items, items.T, strict=True):
                advice = "Fill it in, or set exclude_missing = true."
                table.refuse(np.isnan(column), name, "is missing", advice)
        complete, scores = ~np.isnan(items).any(axis=1) & ~excluded, np.full(len(table), np.nan)
        fit = fit_items(factor, items[complete], table.name)
        scores[complete] = fit.scores()
        self.table = Table(table.frame.assign(**{factor.name: scores}), table.name)
        return fit

    @property
    def _measured(self) -> str | None:
        """The variable that direct estimates describe."""
        return self.welfare or (self.factor.factor.name if self.factor else None)

    def _label_warnings(self) -> list[str]:
        table, homes, area, notes = self.table, self._design.household, self._groups.codes, []
        if self.has_members and homes.max() + 1 < len(table):
            raise DataError(
                f"`members` is for a table of households, but {table.name} has several rows for "
                "one household. If its rows are people, leave `members` out."
            )
        if (split := area != area[first_rows(homes)][homes]).any():
            notes.append(
                f"{len(np.unique(homes[split])):,} households have rows in several areas. If that "
                "is because their ids restart in each area, list the area column in `household` "
                "too."
            )
        for column in self.areas.id_names:
            if (marked := marked_missing(table, column)).any():
                notes.append(
                    f"'{column}' is marked as missing in {table.where(marked)}, and that mark is "
                    "taken as an area's id."
                )
        return notes + total_warnings(self.areas, table.name)

    def __repr__(self) -> str:
        return (
            f"Survey of {len(self.table):,} rows in {len(self.areas):,} areas, with "
            f"{len(self._design.stratum):,} units in {self._design.stratum[-1] + 1:,} strata"
        )

    @property
    def weights(self) -> Floats:
        """The people that each row stands for, after any raking, in the order of the rows."""
        return self._weights.copy()

    def calibration(self) -> pd.DataFrame:
        """Each margin's categories, with their `total` and the weights' sums before and after."""
        if self._raking is None:
            raise SpecError("This survey has no margins, so it was not calibrated.")
        return self._raking.report(self._before, self._weights)

    def direct(
        self,
        indicators: Requests | None = None,
        *,
        seed: int | None = None,
        workers: Workers = None,
        progress: bool = True,
    ) -> DirectEstimates:
        """Direct estimates for every domain, with covariances from the bootstrap.

        `indicators` maps names to a kind ("gini"), to a kind with options ({"kind": "headcount",
        "median_share": 0.6}), or to a function(values, weights). By default it is the mean.
        `workers` is a number of cores (all by default) or a Dask `Client`. The same `seed` gives
        the same replicates, and `progress` shows a bar.
        """
        parsed = parse_indicators(indicators)
        sample = self.sample(
            self._measured,
            need_income=any(each.uses_income for each in parsed.values()),
            need_score=any(each.uses_score for each in parsed.values()),
        )
        result = estimate_directly(sample, parsed, resolve_seed(seed), workers, progress)
        warn(*result.warnings[len(self.notes) :])
        return result

    def sample(
        self, welfare: str | None, *, need_income: bool, need_score: bool, binary: bool = False
    ) -> Sample:
        """For the models: the measurements of `welfare`, as `binary` or as amounts.

        Rows that lack what `need_income` and `need_score` ask for stay in place, with no weight.
        """
        table, excluded = self.table, _Exclusions(self, self._weights == 0, list(self.notes))
        income: Floats = np.zeros(len(table))
        factor = self.factor if self.factor and welfare == self.factor.factor.name else None
        score = None
        # Equivalising and bottom coding are for the income, not for other variables of the survey.
        is_income = need_income and not (binary or factor) and self.welfare in (None, welfare)
        if need_income:
            if welfare is None:
                raise SpecError("Name the column of incomes in `welfare`.")
            if self._equivalise is None or not is_income:
                income, what = (table.binary if binary else table.numbers)(welfare), f"'{welfare}'"
            else:
                homes = self._design.household if self._has_households else None
                income = equivalised(table, welfare, homes, self._equivalise)
                what = f"'{welfare}' or the household's composition"
            excluded.add(np.isnan(income), f"{what} is missing")
        if need_score:
            if self.score is not None:
                score, what = table.non_negative(self.score, "scores"), f"'{self.score}'"
            elif self.items is not None:
                score, what = score_from_items(table, self.items), "a deprivation item"
            else:
                raise SpecError("The indicators need the survey's `score` or `deprivation_items`.")
            excluded.add(np.isnan(score), f"{what} is missing")
            score = np.nan_to_num(score)
        if self._sizes is not None and excluded.rows.any():
            raise DataError(
                "With domain_sizes, rows that are left out would count as zeros. Impute them, or "
                "drop domain_sizes."
            )
        income, weights = np.nan_to_num(income), np.where(excluded.rows, 0, self._weights)
        if is_income and self._bottom_code is not None:
            income, notes = bottom_coded(income, weights, self._bottom_code)
            excluded.notes += notes
        supplied = self._supplied
        return Sample(
            areas=self.areas,
            groups=self._groups,
            design=self._design,
            income=income,
            score=score,
            weights=weights,
            known_sizes=self._sizes,
            replicates=self._replicate_weights,
            replicate_count=self._replicates if supplied is None else len(supplied.columns),
            replicate_scale=None if supplied is None else supplied.scale,
            random=self._design.random | (supplied is not None),
            notes=excluded.notes,
            unit="fraction" if binary else "signed" if factor else "amount",
            factor=factor,
            options={"replicates": self._replicates} if supplied is None else {},
        )

    def _replicate_weights(self, seed: int, number: int) -> tuple[Floats, bool]:
        """One replicate's weights, and whether they meet the margins."""
        if self._supplied is None:
            weights = self._before * self._design.multipliers(stream(seed, "bootstrap", number))
        else:
            weights = np.where(self._before > 0, self._supplied[number] * self.members, 0)
        if self._raking is None:
            return weights, True
        return self._raking.recalibrate(weights, self._raked_cells)


def _replicate_count(replicates: int | None, supplied: Columns | None, method: str | float) -> int:
    if supplied is not None and replicates is not None:
        raise SpecError("Give either replicates or replicate_weights, not both.")
    if supplied is None and method != "bootstrap":
        raise SpecError("replicate_method describes replicate_weights, which are not given.")
    if replicates is None:
        return DEFAULT_REPLICATES
    check_count("replicates (unless 0)", replicates, 0 if replicates == 0 else 2)
    return int(replicates)
