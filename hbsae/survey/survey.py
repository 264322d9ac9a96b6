"""Survey microdata with their design."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, Mask, ratio, sums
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
from hbsae.indicators.catalogue import Indicator, Requests, parse_indicators
from hbsae.parallel import Workers
from hbsae.seeds import resolve_seed, stream
from hbsae.survey.design import (
    TREATMENTS,
    build_design,
    certainty_warnings,
    dominant_weight_warnings,
    implied_fractions,
    implied_weights,
    one_stage_warnings,
)
from hbsae.survey.direct import DirectEstimates
from hbsae.survey.domains import (
    Exclusions,
    content_order,
    outside_design,
    read_domains,
    rows_of,
)
from hbsae.survey.estimation import estimate_directly
from hbsae.survey.factor import Factor, FactorFit, fit_items, read_items
from hbsae.survey.fpc import Fpc
from hbsae.survey.labels import check_one_row_each, label_warnings, unplaced_warnings
from hbsae.survey.outcomes import Outcome
from hbsae.survey.places import placed_rows, with_attributes
from hbsae.survey.raking import Raking
from hbsae.survey.replicate_weights import supplied_weights
from hbsae.survey.sample import Sample
from hbsae.survey.trials import as_records, joint_notes
from hbsae.survey.variables import Variables
from hbsae.tables.estimates.margins import Margins, known_sizes, match_margin, read_totals
from hbsae.tables.formats.condition import Condition
from hbsae.tables.formats.missing_codes import column_doubts
from hbsae.tables.formats.read import Source, read_table
from hbsae.tables.formats.table import Columns, column_names
from hbsae.tables.geography.placing import NO_COORDINATES, AreaShapes, MapSource
from hbsae.tables.geography.points import Coordinates
from hbsae.tables.ids.categories import combine

DEFAULT_REPLICATES = 500


class Survey:
    """Microdata with their design. Building one checks the design and rakes the weights.

    Parameters
    ----------
    data
        A data frame or a path, with a row for each person or for each household.
    area
        The column, or columns, that define the domains.
    welfare
        The column of incomes or expenditures: the outcome of indicators that name no other.
    weights
        The column of sampling weights. By default they follow from `fpc`, or else are equal.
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
        The column of enumeration areas, nested in the areas, for the unit-level models.
    exclude_missing
        Leave out rows whose weight, area or outcome is unusable, rather than refuse them. A
        missing outcome leaves the row out of that outcome's indicators only.
    where
        A condition that selects a subpopulation, such as "age < 18". The other rows keep their
        place in the design, in raking, and in the national median that sets relative lines.
    fpc
        Sampling fractions, or the population's counts of units: a column or a number. For two
        stages, a list of those for the primary units and for the households within them.
    trials
        Says that each row is a cluster or a cell, and names the column of its number of people.
        An outcome's column then counts their yeses, and `weights` is that of each one.
    boundaries
        A map's file or a GeoDataFrame, in which to place each row. `area` is then its id column.
    coordinates, crs
        The two columns, x then y, that `boundaries` needs, and their coordinate reference system,
        such as "EPSG:4326" for longitude and latitude.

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
        where: str | None = None,
        fpc: Fpc | None = None,
        trials: str | None = None,
        boundaries: MapSource | None = None,
        coordinates: Columns | None = None,
        crs: str | int | None = None,
    ) -> None:
        check_choice("single_psu", single_psu, ("error", *TREATMENTS))
        check_flag("exclude_missing", exclude_missing)
        if bottom_code is not None:
            check_between("bottom_code", bottom_code, 0, 1)
        if score is not None and deprivation_items is not None:
            raise SpecError("Give either score or deprivation_items, not both.")
        if fpc is not None and replicate_weights is not None:
            raise SpecError("A survey's own replicate_weights already allow for any fpc. Drop it.")
        if trials is not None:
            _check_trials(members, equivalise, bottom_code, score, deprivation_items, factor)
        self.trials, self.coordinates = trials, Coordinates.of(coordinates, crs)
        if boundaries is not None and self.coordinates is None:
            raise SpecError(NO_COORDINATES)
        self.where = None if where is None else Condition(where)
        self._replicates = _replicate_count(replicates, replicate_weights, replicate_method)
        self.welfare, self.score, self.items = welfare, score, deprivation_items
        self._equivalise, self._bottom_code = equivalise, bottom_code
        self._exclude_missing = exclude_missing
        self._has_households = household is not None
        self.has_members = members is not None
        self.members_column = members
        self.has_weights = any(each is not None for each in (weights, margins, fpc))
        clusters = () if cluster is None else column_names("cluster", cluster)
        self.cluster_ids = tuple(dict.fromkeys([*column_names("area", area), *clusters]))
        self.cluster_columns = clusters
        self._household_columns = () if household is None else column_names("household", household)
        self.psu_columns = () if psu is None else column_names("psu", psu)
        self.strata_columns = () if strata is None else column_names("strata", strata)

        totals = [] if margins is None else read_totals(margins)
        labels = {"area": self.cluster_ids, "strata": strata, "psu": psu, "household": household}
        as_written = {c for k, v in labels.items() if v is not None for c in column_names(k, v)}
        as_written |= {column for each in totals for column in each.categories.id_names}
        table = read_table(data, "survey", as_written)
        notes = [*table.notes, *dict.fromkeys(note for each in totals for note in each.notes)]
        ids, self._file_rows = column_names("area", area), len(table)
        self.shapes = None if boundaries is None else AreaShapes.of(boundaries, ids)
        if self.coordinates is not None:
            table, on_places = placed_rows(table, self.coordinates, self.shapes, exclude_missing)
            table = with_attributes(table, self.shapes, sorted(as_written))
            notes += on_places
        if exclude_missing:
            unplaced = outside_design(table, weights, sorted(as_written))
            notes += unplaced_warnings(table, unplaced)
            table = rows_of(table, ~unplaced)
        if trials is not None:
            table, on_trials = as_records(table, trials, exclude_missing)
            notes += on_trials
        self.table = table
        self._domains, on_domains = read_domains(table, ids, self.where, exclude_missing)
        self.areas = self._domains.areas
        notes += on_domains

        excluded = Exclusions(
            table, exclude_missing, np.zeros(len(table), bool), notes, self._domains
        )
        base, self.members = (self._positive(column, excluded) for column in (weights, members))
        usable = rows_of(table, ~excluded.rows)
        notes += column_doubts(usable, [weights], "size") + column_doubts(usable, [members])
        notes += column_doubts(usable, factor.continuous if isinstance(factor, Factor) else ())
        design = partial(
            build_design,
            table,
            strata=strata,
            psu=psu,
            household=household,
            self_representing=self_representing,
            fpc=fpc,
        )
        if weights is None and fpc is not None:
            base = implied_weights(design(np.arange(len(table)), single_psu="certainty")[0])
        self._before = np.where(excluded.rows, 0, base * self.members)
        notes += dominant_weight_warnings(self._before, table)
        self._supplied = None
        if replicate_weights is not None:
            main = np.where(excluded.rows, 0, base)
            self._supplied, on_weights = supplied_weights(
                table, replicate_weights, replicate_method, main, weights
            )
            notes += on_weights
        self._raking = None
        self._weights = self._before
        if totals:
            self._raking = Raking([match_margin(each, table, self._before) for each in totals])
            self._weights = self._raking.calibrate(self._before)
            self._raked_cells = self._raking.cells(self._weights)
            notes += self._raking.warnings(self._before, self._weights)
        self.factor = None if factor is None else self._fit_factor(factor, excluded.rows)
        if self.factor:
            notes += self.factor.warnings
        bootstrapped = self._supplied is None and self._replicates > 0
        order = self._row_order(bootstrapped and household is None)
        treatment = single_psu if bootstrapped else "certainty"
        self._design, on_design = design(order, single_psu=treatment)
        if psu is not None:
            on_design += one_stage_warnings(self._design, base)
        row_areas = self.areas.labels[self._domains.groups.codes]
        on_design += certainty_warnings(self._design, base, table, row_areas)
        self._sizes = None if domain_sizes is None else self._known_sizes(domain_sizes, notes)
        if self.has_members:
            check_one_row_each(table, self._design.household)
        others = (*self.strata_columns, *self.psu_columns, *self._household_columns, *clusters)
        on_labels = label_warnings(table, self._domains, self._design.household, others)
        if bootstrapped:
            notes += on_design
        self.notes = notes + on_labels
        warn(*self.notes)

    def _row_order(self, drawn: bool) -> Ints:
        """Return distinct codes for the rows, which stand in for households.

        If they are `drawn`, only their content may order them.
        """
        content = codes = self._domains.groups.codes
        if measured := self._measured:
            content = pd.factorize(self.table.column(measured), sort=True)[0] + 1
        rank = combine(codes, content, pd.factorize(self._before, sort=True)[0])
        return content_order(self.table, rank) if drawn else combine(rank, np.arange(len(rank)))

    def _known_sizes(self, given: Source, notes: list[str]) -> Floats:
        member, codes = self._domains.member, self._domains.groups.codes
        if (empty := np.bincount(codes[member], minlength=len(self.areas)) == 0).any():
            raise DataError(
                f"With domain_sizes, {counted(self.areas.labels[empty])} where no one is selected "
                "would count as zeros. Drop domain_sizes."
            )
        table = rows_of(self.table, member)
        return known_sizes(given, table, self.areas, codes[member], self._weights[member], notes)

    def _positive(self, column: str | None, excluded: Exclusions) -> Floats:
        if column is None:
            return np.ones(len(self.table))
        values = self.table.numbers(column)
        kinds = {"missing": np.isnan(values), "zero": values == 0, "negative": values < 0}
        found = [f"{kind} ({rows.sum():,})" for kind, rows in kinds.items() if rows.any()]
        excluded.add(~(values > 0), f"'{column}' is {' or '.join(found)}")
        return np.where(values > 0, values, 0)

    def _fit_factor(self, factor: Factor, excluded: Mask) -> FactorFit:
        """Fit the factor to the complete rows, and add its scores to the table."""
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
        complete = ~np.isnan(items).any(axis=1) & ~excluded
        scores = np.full(len(table), np.nan)
        fit = fit_items(factor, items[complete], table.name, self._weights[complete])
        scores[complete] = fit.scores()
        self.table = table.with_frame(table.frame.assign(**{factor.name: scores}))
        return fit

    @property
    def _measured(self) -> str | None:
        """The variable that direct estimates describe."""
        return self.welfare or (self.factor.factor.name if self.factor else None)

    def __repr__(self) -> str:
        what = "trials" if self.trials else "rows"
        return (
            f"Survey of {len(self.table):,} {what} in {len(self.areas):,} areas, with "
            f"{len(self._design.stratum):,} units in {self._design.stratum[-1] + 1:,} strata"
        )

    @property
    def weights(self) -> Floats:
        """The people that each row stands for, after any raking, in the order of the rows."""
        return sums(self.table.frame.index.to_numpy(), self._weights, self._file_rows)

    @property
    def record_weights(self) -> Floats:
        """Give the models those of the records that are in the design."""
        return self._weights

    def calibration(self) -> pd.DataFrame:
        """Return each margin's categories, their `total`, and weights' sums before and after."""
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
        """Return direct estimates for every domain, with covariances from the bootstrap.

        `indicators` maps names to a kind ("gini"), to a kind with options ({"kind": "headcount",
        "median_share": 0.6}), or to a function(values, weights). By default it is the mean. The
        option `of` names the outcome, as in {"kind": "proportion", "of": "smokes"}.
        `workers` is a number of cores (all by default) or a Dask `Client`. The same `seed` gives
        the same replicates, and `progress` shows a bar.
        """
        result = self.estimated(parse_indicators(indicators), resolve_seed(seed), workers, progress)
        warn(*(note for note in result.warnings if note not in self.notes))
        return result

    def estimated(
        self,
        indicators: dict[str, Indicator],
        seed: int,
        workers: Workers = 1,
        progress: bool = False,
    ) -> DirectEstimates:
        """Give the models `direct` of parsed `indicators`, with `seed`, `workers`, `progress`."""
        samples = self.samples(indicators)
        result = estimate_directly(samples, indicators, seed, workers, progress, for_models=True)
        result.made_from = self, indicators
        return result

    def samples(self, indicators: dict[str, Indicator]) -> dict[str, Sample]:
        """Give the models the measurements behind each of the parsed `indicators`."""
        samples, variables = dict[str, Sample](), self._variables
        outcomes = dict.fromkeys(map(Outcome.of, indicators.values()))
        if self.trials is not None and not variables.clustered:
            counts = (each.column or self._measured for each in outcomes if each.category is None)
            notes = joint_notes(list(dict.fromkeys(filter(None, counts))), self.table.name)
            unmeasured = replace(variables.unmeasured, notes=self.notes + notes)
            variables = replace(variables, unmeasured=unmeasured)
        for outcome in outcomes:
            own = {name: each for name, each in indicators.items() if Outcome.of(each) == outcome}
            named = replace(outcome, column=outcome.column or self._measured)
            samples |= dict.fromkeys(own, variables.sample_for(named, own))
        return {name: samples[name] for name in indicators}

    def part(self, rows: Mask, *, replicates: int | None = None) -> Self:
        """Return the survey as if only these `rows` of the design had been drawn, to validate.

        The others keep their place with no weight. Means are Hájek's, since known sizes would
        count those as zeros. `replicates` takes the place of the survey's own.
        """
        thinned = copy.copy(self)
        thinned._weights = thinned._before = self._before * rows
        thinned._sizes = None
        thinned._design = self._design.thinned(float(rows.mean()))
        if self._raking is not None:
            thinned._weights = self._raking.calibrate(thinned._before)
            thinned._raked_cells = self._raking.cells(thinned._weights)
        if replicates is not None:
            thinned._replicates = replicates
            thinned._supplied = None
        return thinned

    def sample(
        self, welfare: str | None, *, need_income: bool, need_score: bool, binary: bool = False
    ) -> Sample:
        """Give the models the measurements of `welfare`, as `binary` or as amounts.

        Rows that lack what `need_income` and `need_score` ask for stay in place, with no weight.

        :meta private:
        """
        outcome = Outcome(welfare, binary)
        return self._variables.measure(outcome, need_income, need_score, national=False)

    @property
    def _variables(self) -> Variables:
        supplied = self._supplied
        unmeasured = Sample(
            areas=self.areas,
            groups=self._domains.groups,
            design=self._design,
            income=np.zeros(len(self.table)),
            score=None,
            weights=self._weights * self._domains.member,
            national_weights=self._weights,
            known_sizes=self._sizes,
            replicates=self._replicate_weights,
            replicate_count=self._replicates if supplied is None else len(supplied.columns),
            replicate_scale=None if supplied is None else supplied.scale,
            supplied=supplied is not None,
            notes=self.notes,
            inclusion=implied_fractions(self._design, ratio(self._weights, self.members)),
            unit="amount",
            factor=self.factor,
            options={"replicates": self._replicates} if supplied is None else {},
        )
        return Variables(
            table=self.table,
            domains=self._domains,
            unmeasured=unmeasured,
            welfare=self.welfare,
            equivalise=self._equivalise,
            households=self._design.household if self._has_households else None,
            bottom_code=self._bottom_code,
            score=self.score,
            items=self.items,
            exclude_missing=self._exclude_missing,
            trials=self.trials,
            clustered=bool(self.psu_columns or self._has_households or supplied),
        )

    def _replicate_weights(self, seed: int, number: int) -> tuple[Floats, bool]:
        """Return one replicate's weights, and whether they meet the margins."""
        if self._supplied is None:
            weights = self._before * self._design.multipliers(stream(seed, "bootstrap", number))
        else:
            weights = np.where(self._before > 0, self._supplied[number] * self.members, 0)
        if self._raking is None:
            return weights, True
        return self._raking.recalibrate(weights, self._raked_cells)


def _check_trials(*of_records: object) -> None:
    if any(each is not None for each in of_records):
        raise SpecError(
            "With `trials` every outcome is yes or no, so leave out members, equivalise, "
            "bottom_code, score, deprivation_items and factor."
        )


def _replicate_count(replicates: int | None, supplied: Columns | None, method: str | float) -> int:
    if supplied is not None and replicates is not None:
        raise SpecError("Give either replicates or replicate_weights, not both.")
    if supplied is None and method != "bootstrap":
        raise SpecError("replicate_method describes replicate_weights, which are not given.")
    if replicates is None:
        return DEFAULT_REPLICATES
    check_count("replicates (unless 0)", replicates, 0 if replicates == 0 else 2)
    return int(replicates)
