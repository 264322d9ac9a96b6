"""The verbs of every result that has estimates for areas."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Mask
from hbsae.errors import SpecError, check_flag
from hbsae.results import decisions, gains, meaning
from hbsae.results.agreement import goodness_of_fit
from hbsae.results.base import BaseResult
from hbsae.results.flags import NOT_CONVERGED, Flags, flag, resolve_flags
from hbsae.results.grouping import Grouping
from hbsae.results.layout import Estimates, decimals, estimates_table
from hbsae.tables.direct_table import DirectTable
from hbsae.tables.read import Source
from hbsae.tables.table import Columns
from hbsae.tables.targets import TargetSource, read_targets

if TYPE_CHECKING:
    from hbsae.results.derived import Derived

_SHOWN = ["area", "indicator", "estimate", "sd", "cv_pct", "lower", "upper", "direct", "n", "flag"]


class Result(BaseResult):
    _direct: DirectTable
    _in_sample: Mask  # (area, indicator)
    # (draw, area, indicator): values that the truth could take, jointly over areas. They are the
    # posterior's, or else the estimates plus the errors of replicates. NaN where that is unknown.
    _draws: Floats

    def estimates(self, level: float = 0.95, *, flags: Flags | None = None) -> pd.DataFrame:
        """A row for each area and indicator, with equal-tailed intervals at `level`."""
        self._remind()
        return self._table(level, flags)

    def gains(self, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """ACVR, ARWCI and the variance reduction in percent, by indicator.

        `by` names a column of the areas' table, to give them for each of its groups.
        """
        self._needs_model("Gains")
        return self._gains(by, level)

    def goodness_of_fit(self) -> pd.DataFrame:
        """Brown's test against the direct estimates, and their regression on the model's.

        `p_value` is that of `wald`, and `regression_p_value` that of intercept 0 with slope 1.
        """
        self._needs_model("Tests against the direct estimates")
        return self._goodness()

    def ranks(self, level: float = 0.95, *, ascending: bool = False) -> pd.DataFrame:
        """The `rank` of each estimate, and the mean and interval of the true value's rank.

        Rank 1 is the highest value, unless `ascending`.
        """
        check_flag("ascending", ascending)
        self._remind()
        return decisions.ranks(self._direct, self._values(level), self._draws, level, ascending)

    def exceedance(self, value: float | Mapping[str, float]) -> pd.DataFrame:
        """The probability that each area's true value exceeds `value`, or {indicator: value}."""
        self._remind()
        return decisions.exceedance(self._direct, self._values(0.95), self._draws, value)

    def differences(
        self, areas: Sequence[object] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`area` minus `other` for every pair of `areas`, with the chance that it is positive."""
        self._remind()
        rows = decisions.chosen_areas(self._direct, areas)
        return decisions.differences(self._direct, self._values(level), self._draws, rows, level)

    def aggregate(
        self,
        by: Columns | None = None,
        *,
        weights: str | None = None,
        indicators: Columns | None = None,
        lookup: Source | None = None,
    ) -> "Derived":
        """A result for larger areas: the weighted means of their parts, draw by draw.

        Parameters
        ----------
        by
            The column, or columns, of the larger areas. By default all areas make one.
        weights
            The column of the areas' populations. A census or a survey supplies them by itself.
        indicators
            By default all that are means, which a Gini coefficient or a quantile is not.
        lookup
            A table with the area ids, for columns that the result's own tables lack.
        """
        from hbsae.results.derived import aggregated

        self._remind()
        direct = self._direct
        chosen = None if indicators is None else direct.positions(indicators)
        grouping = Grouping.of(direct.areas, direct.people, by, weights, lookup)
        if weights is None:
            grouping = replace(grouping, replicated=direct.people_replicates)
        return aggregated(self, grouping, chosen)

    def benchmark(
        self,
        targets: TargetSource,
        *,
        by: Columns | None = None,
        weights: str | None = None,
        method: str = "ratio",
        lookup: Source | None = None,
    ) -> "Derived":
        """A result whose estimates, and each of whose draws, add up to known values.

        Parameters
        ----------
        targets
            {indicator: value}; with `by`, {indicator: {group: value}}; or a table with the `by`
            columns and one for each indicator. <indicator>_se gives a target's own standard error.
        method
            "ratio" multiplies a group's estimates by one factor, and "difference" adds one amount.
            Rates stay in their range, and nested ones in order.

        The other arguments are as for `aggregate`.
        """
        from hbsae.results.derived import benchmarked

        self._remind()
        grouping = Grouping.of(self._direct.areas, self._direct.people, by, weights, lookup)
        known = read_targets(targets, None if by is None else grouping.groups, self._direct)
        return benchmarked(self, grouping, known, method)

    @abstractmethod
    def _values(self, level: float) -> Estimates: ...

    @abstractmethod
    def _own_figures(self) -> dict[str, Any]: ...

    @abstractmethod
    def _own_checks(self) -> list[str]: ...

    def _more_columns(self) -> dict[str, Floats]:
        return {}

    @property
    def _seed(self) -> int:
        options = self._origin.options
        return int(options.get("sampler", options).get("seed", 0))

    @property
    def _requests(self) -> dict[str, dict[str, Any]]:
        """The kind and options of each indicator, unless they came from a user's table."""
        options = self._origin.options
        return dict(options.get("direct", options).get("indicators", {}))

    @property
    def _additive(self) -> Mask:
        return meaning.additive(self._direct, self._requests)

    @property
    def _nested(self) -> list[list[int]]:
        return meaning.nested(self._direct, self._requests)

    def _needs_model(self, what: str) -> None:
        if self.method == "direct":
            raise SpecError(f"{what} need a model, and these are direct estimates.")
        self._remind()

    def _gains(self, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        return gains.gains(self._direct, self._values(level), level, by)

    def _goodness(self) -> pd.DataFrame:
        return goodness_of_fit(self._direct, self._values(0.95))

    def _figures(self) -> dict[str, Any]:
        if self.method == "direct":
            return self._own_figures()
        tests = {"goodness_of_fit": self._goodness().set_index("indicator").to_dict("index")}
        return self._own_figures() | gains.gains_summary(self._gains()) | tests

    def _checks(self) -> list[str]:
        gained = [] if self.method == "direct" else gains.gains_lines(self._gains())
        return [*self._own_checks(), *gained]

    def _table(self, level: float, flags: Flags | None = None) -> pd.DataFrame:
        values = self._values(level)
        marks = flag(resolve_flags(flags), self._direct, values.estimate, values.sd)
        marks = marks if self.converged else np.array(NOT_CONVERGED)
        return estimates_table(self._direct, values, self._in_sample, marks, self._more_columns())

    def _shown(self, level: float, flags: Flags | None) -> pd.DataFrame:
        table = self._table(level, flags)[_SHOWN]
        digits = dict.fromkeys(["estimate", "sd", "lower", "upper", "direct"], decimals(table))
        digits |= {"cv_pct": np.ones(len(table), int), "n": np.zeros(len(table), int)}
        return table.assign(
            **{
                name: [
                    "" if pd.isna(value) else f"{value:.{d}f}"
                    for value, d in zip(table[name], places, strict=True)
                ]
                for name, places in digits.items()
            }
        )
