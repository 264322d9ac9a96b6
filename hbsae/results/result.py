"""The verbs of every result that has estimates for areas, and the results that they derive.

`Result` makes a `Derived`, which is a `Result` again, so two files would import each other.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Mask
from hbsae.doubts import Doubt
from hbsae.errors import SpecError, check_count, check_flag, warn
from hbsae.results import decisions, gains, meaning
from hbsae.results.adjustments import aggregated, benchmarked
from hbsae.results.agreement import goodness_of_fit
from hbsae.results.base import BaseResult, Origin, restore
from hbsae.results.benchmark_request import Benchmark
from hbsae.results.change import change_table, chosen_periods
from hbsae.results.excerpts import Excerpt, estimates_excerpt, first_lines
from hbsae.results.flags import NOT_CONVERGED, Flags, flag, resolve_flags
from hbsae.results.grouping import Grouping
from hbsae.results.layout import Estimates, estimates_table, tails
from hbsae.results.long_tails import LongTails
from hbsae.results.storage import Stored, get_direct, put_direct
from hbsae.results.totals import LEFT_OUT, Totals
from hbsae.results.triple_goal import triple_goal_table
from hbsae.results.verdicts import UNUSABLE, Verdict, in_doubt, of_few_records, without_sd
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.targets import TargetSource
from hbsae.tables.formats.read import Source
from hbsae.tables.formats.table import Columns
from hbsae.tables.ids.area_names import Names, row_titles


class Result(BaseResult):
    """Estimates for areas, and all that follows from their draws."""

    direct: DirectTable
    in_sample: Mask  # (area, indicator)
    # (draw, area, indicator): values that the truth could take, jointly over areas. They are the
    # posterior's, or else the estimates plus the errors of replicates. NaN where that is unknown.
    draws: Floats
    names: Names | None = None  # of the areas, for display

    def estimates(self, level: float = 0.95, *, flags: Flags | None = None) -> pd.DataFrame:
        """Return a row for each area and indicator, with equal-tailed intervals at `level`.

        `flags` is a `Flags`, for other limits on what is fit to publish.
        """
        self.warn_unless_converged()
        return self._table(level, flags)

    def gains(self, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return ACVR, ARWCI and the variance reduction in percent, by indicator.

        `by` names a column of the areas' table, to give them for each of its groups. ARWCI
        compares intervals at `level`.
        """
        self._needs_model("Gains")
        if by is None and level == 0.95:
            return self._gains.copy()
        return self._gains_at(level, by)

    def goodness_of_fit(self) -> pd.DataFrame:
        """Return Brown's test against the direct estimates, and their regression on the model's.

        `p_value` is that of `wald`, and `regression_p_value` that of intercept 0 with slope 1.
        """
        self._needs_model("Tests against the direct estimates")
        return self._goodness.copy()

    def ranks(self, level: float = 0.95, *, ascending: bool = False) -> pd.DataFrame:
        """Return the `rank` of each estimate, and the mean and interval of the true value's rank.

        Rank 1 is the highest value, unless `ascending`. The interval is at `level`. For direct
        estimates it assumes no model and is conservative, and the mean is that of the replicates.
        With `time`, areas are ranked within each period.
        """
        check_flag("ascending", ascending)
        self.warn_unless_converged()
        values = self.summarised(level)
        shrunk = self.method != "direct"
        return decisions.ranks(self.direct, values, self.draws, level, ascending, shrunk=shrunk)

    def triple_goal(self) -> pd.DataFrame:
        """Return estimates whose histogram is that of the true values, with their posterior RMSE.

        Unlike constrained Bayes, this holds with many unsampled areas. An area's value may be
        swapped with those of `tied` others, which run from `tied_lower` to `tied_upper`: the draws
        cannot put these areas in order, so chance did.
        """
        self._needs_model("Triple-goal estimates")
        return triple_goal_table(self.direct, self.summarised(0.95), self.draws)

    def exceedance(self, value: float | Mapping[str, float]) -> pd.DataFrame:
        """Return the probability that each true value exceeds `value`, or {indicator: value}."""
        self.warn_unless_converged()
        return decisions.exceedance(self.direct, self.summarised(0.95), self.draws, value)

    def differences(
        self, areas: Sequence[object] | None = None, level: float = 0.95, *, period: object = None
    ) -> pd.DataFrame:
        """Return `area` minus `other` for each pair of `areas`, and the chance that it is positive.

        Its interval is at `level`. With `time`, `areas` are places, which are compared within each
        period, or only in `period`.
        """
        self.warn_unless_converged()
        pairs = decisions.chosen_pairs(self.direct, areas, period)
        return decisions.differences(self.direct, self.summarised(level), self.draws, pairs, level)

    def change(self, start: object, end: object, level: float = 0.95) -> pd.DataFrame:
        """Return each place's change from the period `start` to `end`, and the chance of a rise.

        Its sd and its interval at `level` come from the joint draws of both periods.
        """
        self.warn_unless_converged()
        periods = chosen_periods(self.direct.areas, start, end)
        return change_table(self.direct, self.summarised(level), self.draws, periods, level)

    def totals(
        self,
        size: str | None = None,
        level: float = 0.95,
        *,
        indicators: Columns | None = None,
        lookup: Source | None = None,
        flags: Flags | None = None,
    ) -> pd.DataFrame:
        """Return each area's count or total, such as the number of poor people, with its interval.

        Parameters
        ----------
        size
            The column of the areas' populations. By default they are the census's, or else the
            survey's sums of weights, whose sampling error is then included.
        indicators
            By default all that are means or proportions. A ratio gives its numerator's total, and
            after a model needs its denominator's as `size`.
        lookup
            A table with the area ids, for a `size` that the result's own tables lack.
        level, flags
            As for `estimates`.
        """
        self.warn_unless_converged()
        request = Totals.of(self.outline, self.method == "direct", size, indicators, lookup)
        values, sizes, notes = self._totals(request, level)
        if size is None and (self._survey_options or {}).get("left_out"):
            notes.append(LEFT_OUT)
        warn(*request.notes, *notes)
        table = request.table(values, sizes, resolve_flags(flags), self.converged, self._doubts())
        return self._suppressed_if_prior(table)

    def _suppressed_if_prior(self, table: pd.DataFrame) -> pd.DataFrame:
        """Flag every row "suppress" if it comes from a prior, which estimates nothing."""
        return table.assign(flag="suppress") if self.method == "prior" else table

    def _totals(self, request: Totals, level: float) -> tuple[Estimates, Floats, list[str]]:
        """Return the totals, the sizes (area, indicator) that were used, and warnings."""
        values = self.summarised(level)
        estimated = self._survey_options is not None
        return request.scaled(values, self.draws, level, self.origin.seed, estimated)

    @property
    def _survey_options(self) -> dict[str, Any] | None:
        """The options of any direct estimates whose weights supply the areas' populations."""
        options = self.origin.options
        if any(options.get(step, {}).get("weights") for step in ("aggregate", "benchmark")):
            return None
        return options if self.method == "direct" else options.get("direct")

    def aggregate(
        self,
        by: Columns | None = None,
        *,
        weights: str | None = None,
        indicators: Columns | None = None,
        lookup: Source | None = None,
    ) -> "Derived":
        """Return a result for larger areas: the weighted means of their areas, draw by draw.

        Parameters
        ----------
        by
            The column, or columns, of the larger areas. By default all areas make one. With
            `time`, each period has its own.
        weights
            The column of the areas' populations. A census or a survey supplies them by itself.
        indicators
            By default all that are means, which a Gini coefficient or a quantile is not.
        lookup
            A table with the area ids, for columns that the result's own tables lack.
        """
        self.warn_unless_converged()
        direct = self.direct
        chosen = None if indicators is None else direct.positions(indicators)
        grouping = Grouping.of(direct.areas, direct.people, by, weights, lookup)
        if weights is None:
            grouping = replace(grouping, replicated=direct.people_replicates)
        return Derived(self, *aggregated(self, grouping, chosen))

    def benchmark(
        self,
        targets: "TargetSource | Result",
        *,
        by: Columns | None = None,
        weights: str | None = None,
        method: str = "ratio",
        lookup: Source | None = None,
        same_survey: bool | None = None,
    ) -> "Derived":
        """Return a result whose estimates add up to known values.

        Parameters
        ----------
        targets
            {indicator: value}; with `by`, {indicator: {group: value}}; or a table with the `by`
            columns and one for each indicator. <indicator>_se gives a target's own standard error.
            With `time`, a table has that column too, and national targets may be {indicator:
            {period: value}}. A period without any target stays as it is. "survey" takes the
            figures of this result's own survey, and any direct estimates give theirs.
        method
            "ratio" multiplies a group's estimates by one factor, "difference" adds one amount, and
            "logit" adds one amount to the log odds of rates. Rates stay in their range, nested ones
            in order, and a full set of shares adds up to one.
        by, weights, lookup
            As for `aggregate`.
        same_survey
            True if the targets come from the survey behind these estimates, whose sampling error
            they then keep. False if they have none but <indicator>_se. By default, targets count
            as the survey's if they equal its figures.
        """
        self.warn_unless_converged()
        if isinstance(targets, Result) and targets.kind != "direct":
            raise SpecError(
                "Only direct estimates can serve as targets. For another result, give its figures "
                "as a table, with their sds as <indicator>_se."
            )
        given = targets.direct if isinstance(targets, Result) else targets
        benchmark = Benchmark.of(self.outline, given, by, weights, method, lookup, same_survey)
        return Derived(self, *benchmarked(self, benchmark))

    @abstractmethod
    def summarised(self, level: float) -> Estimates:
        """Return the estimates, sds and intervals at `level`, as arrays (area, indicator)."""

    def _more_columns(self) -> dict[str, Floats]:
        return {}

    @property
    def outline(self) -> meaning.Outline:
        """The record of which indicators add up, and which must stay in order."""
        return meaning.Outline.of(self.direct, self.origin.requests)

    @property
    def warnings(self) -> tuple[str, ...]:
        """All that the user should know before relying on this result."""
        return tuple(self.with_names(super().warnings))

    def with_names(self, notes: Sequence[str]) -> list[str]:
        """Return the `notes` with the areas' names, where they are doubts."""
        if self.names is None:
            return list(notes)
        areas = self.direct.areas
        titles = dict(zip(areas.labels.astype(str), row_titles(areas, self.names), strict=True))
        return [each.with_names(titles) if isinstance(each, Doubt) else each for each in notes]

    def _doubts(self) -> list[Doubt]:
        names = set(self.direct.indicators)
        doubts = cast(list[Doubt], self.with_names(super()._doubts()))
        return [each for each in doubts if names & set(each.indicators or names)]

    def _own_doubts(self) -> list[Doubt]:
        values = self.summarised(0.95)
        doubts = without_sd(self.direct, np.isnan(values.sd) & ~np.isnan(values.estimate))
        return doubts + (of_few_records(self.direct) if self.method == "direct" else [])

    def _needs_model(self, what: str) -> None:
        if self.method == "direct":
            raise SpecError(f"{what} need a model, and these are direct estimates.")
        self.warn_unless_converged()

    @cached_property
    def _gains(self) -> pd.DataFrame:
        return self._gains_at(0.95, None)

    def _gains_at(self, level: float, by: str | None) -> pd.DataFrame:
        pooled = self.origin.pooled_variances
        return gains.gains(self.direct, self.summarised(level), level, by, pooled=pooled)

    @cached_property
    def _goodness(self) -> pd.DataFrame:
        return goodness_of_fit(self._unbiased, self.summarised(0.95))

    @property
    def _unbiased(self) -> DirectTable:
        """The direct estimates, less any bias that the model allowed for."""
        return self.direct

    def _shared_figures(self) -> dict[str, Any]:
        if self.method == "direct":
            return {}
        tests = self._goodness.set_index("indicator").to_dict("index")
        return gains.gains_summary(self._gains) | {"goodness_of_fit": tests}

    def _checks(self) -> str:
        gained = [] if self.method == "direct" else gains.gains_lines(self._gains)
        return "\n".join([*self.method_checks(), *first_lines(gained, "gains()")])

    def _table(self, level: float, flags: Flags | None = None) -> pd.DataFrame:
        values = self.summarised(level)
        doubted = in_doubt(self._doubts(), self.direct)
        marks = flag(resolve_flags(flags), self.direct, values.estimate, values.sd, doubted)
        marks = marks if self.converged else np.array(NOT_CONVERGED)
        table = estimates_table(self.direct, values, self.in_sample, marks, self._more_columns())
        if self.names is not None:
            heading = "name" if "name" not in table else "area_name"
            table.insert(1, heading, np.repeat(self.names, len(self.direct.indicators)))
        return table

    def stored(self) -> Stored:
        stored = super().stored()
        stored.meta |= {} if self.names is None else {"names": list(self.names)}
        return stored

    def _excerpts(self, level: float, rows: int | None, flags: Flags | None) -> list[Excerpt]:
        if rows is not None:
            check_count("rows", rows, 0)
        own = estimates_excerpt(self._table(level, flags), level, rows)
        return [*super()._excerpts(level, rows, flags), own]


class Derived(Result):
    """Aggregated or benchmarked estimates. `source` is the result that they were made from."""

    kind = "derived"

    def __init__(
        self,
        source: Result,
        origin: Origin,
        direct: DirectTable,
        estimate: Floats,
        draws: Floats,
        in_sample: Mask,
    ) -> None:
        super().__init__(origin)
        self.source, self.method = source, source.method
        self.direct, self.in_sample = direct, in_sample
        self._estimate, self.draws = estimate, draws
        self._summaries: dict[float, Estimates] = {}
        self.names = source.names if origin.options["derived"] == "benchmark" else None
        constant = np.ptp(draws, axis=0) <= 1e-11 * np.abs(estimate)  # but for rounding
        draws[:, constant] = estimate[constant]

    @property
    def converged(self) -> bool:
        return self.source.converged

    def warn_unless_converged(self) -> None:
        self.source.warn_unless_converged()

    def verdict(self) -> Verdict:
        """Say whether to trust this result. It is "unusable" if its source is."""
        own = super().verdict()
        return Verdict(UNUSABLE, own.doubts) if self.source.verdict() == UNUSABLE else own

    def _table(self, level: float, flags: Flags | None = None) -> pd.DataFrame:
        return self._suppressed_if_prior(super()._table(level, flags))

    @property
    def outline(self) -> meaning.Outline:
        theirs, ours = self.source.direct.indicators, self.direct.indicators
        families = ([theirs[k] for k in family] for family in self.source.outline.nested)
        nested = [[ours.index(name) for name in family if name in ours] for family in families]
        return super().outline._replace(nested=nested)

    def summarised(self, level: float) -> Estimates:
        tails(level)  # refuses what could be no key
        if level not in self._summaries:
            self._summaries[level] = self._summarise(level)
        return self._summaries[level]

    def _summarise(self, level: float) -> Estimates:
        values = Estimates.around(self._estimate, self.draws, level)
        if self.method == "hb":
            values = replace(values, sd=LongTails.of(self.direct, self.draws).sds(values.sd))
        if "benchmark" in self.origin.options:
            # A target without error can fix a value, which is then precise and not undefined.
            fixed = (values.sd == 0) & (self._estimate != 0)
            values.sd[fixed] = np.spacing(np.abs(values.estimate[fixed]))
        older = "target_se" not in self.origin.options.get("benchmark", {})
        first = "benchmark" not in self.source.origin.options
        if older and first and any(self._same_survey.values()):
            # Before format 6, each variance gained its squared adjustment.
            before = self.source.summarised(level)
            same = np.array([self._same_survey.get(name, False) for name in self.direct.indicators])
            rmse = np.hypot(before.sd, self._estimate - before.estimate)
            np.copyto(values.sd, rmse, where=same & (before.sd > 0))
        return values

    @property
    def _same_survey(self) -> dict[str, bool]:
        """Whether each indicator's targets were the survey's own. In older files none were."""
        return dict(self.origin.options.get("benchmark", {}).get("same_survey", {}))

    def _more_columns(self) -> dict[str, Floats]:
        if self.origin.options["derived"] != "benchmark":
            return {}
        before = self.source.summarised(0.95)
        return {"unbenchmarked": before.estimate, "unbenchmarked_sd": before.sd}

    def _shown_parameters(self, level: float) -> pd.DataFrame | None:
        return self.source._shown_parameters(level)

    def method_figures(self) -> dict[str, Any]:
        return self.source.method_figures()

    def method_checks(self) -> list[str]:
        own = self._same_survey if self.origin.options["derived"] == "benchmark" else {}
        kinds = {True: "the same survey's", False: "independent of the survey"}
        lines = [f"Targets for {name}: taken as {kinds[same]}" for name, same in own.items()]
        return self.source.method_checks() + lines

    def _store(self, stored: Stored) -> None:
        stored.nest("source", self.source.stored())
        put_direct(stored, self.direct)
        stored.put("predictions", "estimate", "area indicator", self._estimate)
        stored.put("constant_data", "in_sample", "area indicator", self.in_sample)
        chains = self.origin.options.get("sampler", {}).get("chains", 1)
        stored.put_draws(self.draws, chains)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        source = restore(stored.nested("source"))
        estimate = stored.get("predictions", "estimate")
        in_sample = stored.get("constant_data", "in_sample").astype(bool)
        return cls(source, origin, get_direct(stored), estimate, stored.get_draws(), in_sample)
