"""What a benchmark asks for: its groups and targets, checked before there are any estimates."""

from typing import NamedTuple

import numpy as np

from hbsae.arrays import Ints, Mask
from hbsae.errors import DataError, SpecError, check_choice, check_flag, counted, listing
from hbsae.results import benchmarking
from hbsae.results.grouping import Grouping
from hbsae.results.meaning import Outline
from hbsae.results.same_survey import as_targets, other_figures
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.targets import Targets, TargetSource, read_targets
from hbsae.tables.formats.read import Source
from hbsae.tables.formats.table import Columns

SURVEY = "survey"  # as targets, the figures of a result's own
NOT_A_MEAN = (
    "for a larger area is not the mean of its parts' values. Estimate it there directly, or from a "
    "census with the population's `groups`."
)


class Benchmark(NamedTuple):
    """Targets that have been read and checked, which needs no estimates."""

    grouping: Grouping
    targets: Targets | None  # None stands for the figures of the result's own survey
    method: str
    same_survey: bool | None  # None leaves it to the data

    @classmethod
    def of(
        cls,
        outline: Outline,
        targets: TargetSource | DirectTable,
        by: Columns | None = None,
        weights: str | None = None,
        method: str = "ratio",
        lookup: Source | None = None,
        same_survey: bool | None = None,
    ) -> "Benchmark":
        if same_survey is not None:
            check_flag("same_survey", same_survey)
        grouping = Grouping.of(outline.direct.areas, outline.direct.people, by, weights, lookup)
        check_choice("The benchmarking method", method, benchmarking.METHODS)
        if isinstance(targets, str) and targets == SURVEY:
            if same_survey is False:
                raise SpecError("targets = 'survey' are the same survey's. Leave out same_survey.")
            _check_indicators(outline, np.flatnonzero(adjustable(outline, method)), method)
            return cls(grouping, None, method, True)
        if isinstance(targets, DirectTable):
            figures = other_figures(targets, outline.direct, grouping)
            known = as_targets(figures, adjustable(outline, method), grouping)
        else:
            known = read_targets(targets, grouping.named, outline.direct)
        check_targets(outline, grouping, known, method)
        return cls(grouping, known, method, same_survey)


def adjustable(outline: Outline, method: str) -> Mask:
    """Mark the indicators that a survey's figures are targets for, or all if it is none."""
    found = outline.additive
    if method == "logit":
        found = found & ~np.isnan(outline.direct.whole)
    return found if found.any() else ~found


def _check_indicators(outline: Outline, given: Ints, method: str) -> None:
    for k in given:
        name = outline.direct.indicators[k]
        if not outline.additive[k]:
            raise SpecError(f"Remove the target for '{name}'. Its value {NOT_A_MEAN}")
        if method == "logit" and np.isnan(outline.direct.whole[k]):
            raise SpecError(
                f"method = 'logit' is for rates, and '{name}' is not one. Use 'ratio', or set unit "
                "= 'fraction' or 'percent'."
            )


def check_targets(outline: Outline, grouping: Grouping, targets: Targets, method: str) -> None:
    direct = outline.direct
    _check_indicators(outline, targets.given, method)
    names, labels = direct.indicators, grouping.groups.labels
    if not len(targets.given):
        raise DataError("The survey has no estimate for any of the groups, so there is no target.")
    for k in targets.given:
        at_end = np.isin(targets.values[:, k], (0, direct.whole[k]))
        if method == "logit" and at_end.any():
            raise DataError(
                f"The target for '{names[k]}' is at an end of its range in "
                f"{counted(labels[at_end], 'group')}, which no shift of the odds can reach. Use "
                "larger groups, or method = 'difference'."
            )
        if method == "ratio" and (direct.signed[k] or (targets.values[:, k] <= 0).any()):
            raise SpecError(
                f"A ratio needs positive values and targets, which '{names[k]}' lacks. Use method "
                "= 'difference'."
            )
    for chain in ([k for k in family if k in targets.given] for family in outline.nested):
        if (wrong := (np.diff((targets.values / direct.whole)[:, chain]) < 0).any(axis=1)).any():
            raise DataError(
                f"The targets for the nested rates {listing(names[k] for k in chain)} are out of "
                f"order in {counted(labels[wrong], 'group')}. Correct them."
            )
