"""A sampling design as the bootstrap sees it: units that are resampled, within strata."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbsae.arrays import Floats, Ints, Mask, sums
from hbsae.doubts import Doubt
from hbsae.errors import DataError, SpecError, counted
from hbsae.survey.fpc import Fpc, fractions, stages_of
from hbsae.tables.formats.table import Columns, Table, column_names
from hbsae.tables.ids.areas import id_key
from hbsae.tables.ids.categories import combine, first_rows, group_rows, label_codes, marked_missing

TREATMENTS = {
    "collapse": "pool them with each other or with the next stratum, which overstates the variance",
    "households": "resample their households, as in a self-representing stratum",
    "certainty": "let them add no variance",
}
_LEAST_EXPANSION = 4  # of a typical weight that counts people
_DOMINANT, _TIMES_USUAL = 0.2, 50  # a record's share of all weight, and its ratio to the median
_TOO_HEAVY = 1.5  # times the weight that the sampling fractions imply


@dataclass(frozen=True, eq=False)
class Stage:
    """Units that were drawn within groups: primary units in strata, or households in those."""

    group: Ints  # of each unit, ascending
    fraction: Floats  # of each unit; 0 for a draw with replacement

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.group)

    @cached_property
    def random(self) -> Mask:
        """Units that add variance: neither certain, nor alone in their group."""
        return (self.sizes[self.group] > 1) & (self.fraction < 1)

    @cached_property
    def _slots(self) -> tuple[Ints, Ints]:
        """The group's first unit and its size n, for each of the n − 1 draws in each group."""
        sizes = self.sizes
        return np.repeat(sizes.cumsum() - sizes, sizes - 1), np.repeat(sizes, sizes - 1)

    @cached_property
    def _spread(self) -> Floats:
        return np.sqrt(1 - self.fraction) * self.random

    def multipliers(self, rng: np.random.Generator) -> Floats:
        """Draw n − 1 units in each group, and return multipliers of variance 1 − f.

        This is the rescaled bootstrap of Rao, Wu and Yue.
        """
        first, size = self._slots
        times = np.bincount(first + rng.integers(size), minlength=len(self.group))
        n = self.sizes[self.group]
        return 1 - self._spread + self._spread * times * n / np.maximum(n - 1, 1)


@dataclass(frozen=True, eq=False)
class Design:
    household: Ints  # of each row
    unit: Ints  # of each row: its primary unit, or its household where those are resampled
    first: Stage
    subunit: Ints  # of each row: its unit at the second stage
    second: Stage | None = None

    @property
    def stratum(self) -> Ints:
        """The stratum of each unit."""
        return self.first.group

    @property
    def clustered(self) -> bool:
        """Whether some primary unit has several households."""
        return bool(len(self.stratum) <= self.household.max())

    @cached_property
    def first_fraction(self) -> Floats:
        """Each row's sampling fraction at the first stage."""
        return self.first.fraction[self.unit]

    @cached_property
    def overall_fraction(self) -> Floats:
        second = 1 if self.second is None else self.second.fraction[self.subunit]
        return self.first_fraction * second

    @cached_property
    def random(self) -> Mask:
        """Whether each row's weight varies between replicates."""
        random = self.first.random[self.unit]
        return random if self.second is None else random | self.second.random[self.subunit]

    @cached_property
    def varying_unit(self) -> Ints:
        """Each row's largest unit that was drawn at random.

        In a primary unit that was taken with certainty, that is the household.
        """
        if self.second is None:
            return self.unit
        return combine(self.unit, np.where(self.first.random[self.unit], 0, self.subunit))

    @cached_property
    def _second_spread(self) -> Floats:
        """The factor on each row's deviations at the second stage.

        The first stage already carries the share 1 − f of the second's variance.
        """
        f = np.where(self.first.random, self.first.fraction, 1)[self.unit]
        return np.sqrt(f / (2 - f))

    def multipliers(self, rng: np.random.Generator) -> Floats:
        """Return each row's multiplier in a bootstrap replicate (Beaumont and Émond 2022)."""
        multipliers = self.first.multipliers(rng)[self.unit]
        if self.second is None:
            return multipliers
        within = self.second.multipliers(rng)[self.subunit]
        return multipliers * (1 + self._second_spread * (within - 1))

    def thinned(self, share: float) -> "Design":
        """Return the design of a survey that drew only this `share` of its units."""
        return replace(self, first=Stage(self.first.group, share * self.first.fraction))

    def covariance_of_totals(self, scores: Floats, rows: Ints) -> Floats:
        """Return the with-replacement covariance of the column sums of some rows' `scores`."""
        totals = np.column_stack([sums(self.unit[rows], c, len(self.stratum)) for c in scores.T])
        means = np.column_stack([sums(self.stratum, c) / self.first.sizes for c in totals.T])
        deviations = totals - means[self.stratum]
        n = self.first.sizes[self.stratum]
        return (deviations.T * n / np.maximum(n - 1, 1)) @ deviations


def build_design(
    table: Table,
    rows: Ints,
    *,
    strata: Columns | None,
    psu: Columns | None,
    household: Columns | None,
    self_representing: str | Sequence[object] | None,
    single_psu: str,
    fpc: Fpc | None,
) -> tuple[Design, list[str]]:
    """Return the design that a table's labels describe, and warnings.

    Labels are nested: primary units in strata, and households in primary units.

    `rows` are distinct codes that stand in for households when there are none.
    """
    for option, columns in {"strata": strata, "psu": psu, "household": household}.items():
        for column in () if columns is None else column_names(option, columns):
            table.refuse(marked_missing(table, column), column, "is missing", "Fill it in.")
    stratum: Ints
    if strata is None:
        stratum, names = np.zeros(len(table), np.intp), np.array(["the whole sample"])
    else:
        stratum, groups = group_rows(table, column_names("strata", strata))
        names = groups.labels
    home = rows if household is None else label_codes(table, column_names("household", household))
    cluster = home if psu is None else label_codes(table, column_names("psu", psu))
    home = combine(stratum, cluster, home)
    take_all = _self_representing(table, self_representing, names, stratum)
    stages = stages_of(fpc, clustered=psu is not None)
    primary = combine(stratum, cluster)
    first: Floats = np.zeros(len(table))
    second = None
    if stages:
        first = fractions(table, stages[0], primary, stratum, "stratum")
    if len(stages) == 2:
        second = fractions(table, stages[1], home, primary, "primary unit")
    # Where households stand in for their primary units, they have a fraction of their own.
    of_homes = first
    if psu is not None:
        of_homes = np.zeros_like(first) if second is None else first * second
    resampled = combine(stratum, take_all.astype(np.intp))

    def units() -> tuple[Ints, Mask]:
        unit = combine(resampled, np.where(take_all, home, cluster))
        alone = np.bincount(resampled[first_rows(unit)])[resampled] == 1
        return unit, alone & (np.where(take_all, of_homes, first) < 1)

    unit, lone = units()
    notes = []
    if lone.any():
        where = counted(names[np.unique(stratum[lone])], "stratum").replace("stratums", "strata")
        if single_psu == "error":
            offers = "; ".join(f'"{name}" to {effect}' for name, effect in TREATMENTS.items())
            raise DataError(
                f"There is only one primary unit in {where} of {table.name}, so no variance can be "
                "estimated there. Unless self_representing can resample several households "
                f"there, set single_psu: {offers}."
            )
        notes.append(f"One primary unit only in {where}. Treatment: {TREATMENTS[single_psu]}.")
        if single_psu == "households":
            take_all = take_all | lone
        elif single_psu == "collapse":
            first = np.where(take_all, of_homes, first)
            second = None if second is None else np.where(take_all, 1, second)
            cluster = unit
            take_all = np.zeros_like(take_all)
            resampled = combine(_collapsed(resampled, lone))
        unit, lone = units()
        if lone.any() and single_psu != "certainty":
            raise DataError(
                f'single_psu = "{single_psu}" still leaves a single unit in {where} of '
                f"{table.name}. Choose another treatment."
            )
    heads = first_rows(unit)
    first_stage = Stage(resampled[heads], np.where(take_all, of_homes, first)[heads])
    if second is None:
        return Design(home, unit, first_stage, home), notes
    subunit = combine(unit, home)
    heads = first_rows(subunit)
    second_stage = Stage(unit[heads], np.where(take_all, 1, second)[heads])
    if alone := int((~second_stage.random & (second_stage.fraction < 1)).sum()):
        notes.append(
            f"{alone:,} primary unit(s) have one sampled household of several, so the variance "
            "within them is unknown and the sds are somewhat too small."
        )
    return Design(home, unit, first_stage, subunit, second_stage), notes


def _collapsed(stratum: Ints, lone: Mask) -> Ints:
    lonely = np.unique(stratum[lone])
    neighbour = lonely[0] + 1 if lonely[0] < stratum.max() else max(lonely[0] - 1, 0)
    return np.where(lone, lonely[0] if len(lonely) > 1 else neighbour, stratum)


def _self_representing(
    table: Table, given: str | Sequence[object] | None, names: Ints, stratum: Ints
) -> Mask:
    """Mark the self-representing rows, from a true/false column or a list of strata."""
    if given is None:
        return np.zeros(len(table), bool)
    if isinstance(given, str):
        flags = table.binary(given)
        table.refuse(np.isnan(flags), given, "is missing", "Fill it in.")
        return flags == 1
    if not isinstance(given, list | tuple):
        raise SpecError("self_representing must be a true/false column, or a list of strata.")
    keys, wanted = [id_key(name) for name in names], [id_key(name) for name in given]
    if unknown := sorted(set(wanted) - set(keys)):
        raise DataError(
            f"self_representing lists {counted(unknown, 'label')} not among the strata of "
            f"{table.name}. Check the spelling, and that `strata` is set."
        )
    return np.isin(keys, wanted)[stratum]


def certainty_warnings(
    design: Design, weights: Floats, table: Table, areas: NDArray[Any]
) -> list[str]:
    """Warn of records that were certain to be observed, but whose weights stand for more.

    `areas` holds the area of each row.
    """
    rows = (design.overall_fraction == 1) & (weights >= _TOO_HEAVY)
    if not rows.any():
        return []
    text = (
        f"fpc says that everyone was observed in {table.where(rows)} of {table.name}, but the "
        "weights there stand for more. An area of such records gets an sd of zero, and models take "
        "it as known. If they are a sample, give their fraction, or both stages' fractions."
    )
    return [Doubt(text, "design effects", areas=dict.fromkeys(areas[rows]))]


def dominant_weights(weights: Floats) -> Mask:
    """Mark the records that are far heavier than others, and hold much of the whole weight."""
    usual = np.median(weights[weights > 0]) if weights.any() else 0
    return (weights > _DOMINANT * weights.sum()) & (weights > _TIMES_USUAL * usual)


def dominant_weight_warnings(weights: Floats, table: Table) -> list[str]:
    if not (rows := dominant_weights(weights)).any():
        return []
    text = (
        f"{weights[rows].sum() / weights.sum():.1%} of the survey's weight is in "
        f"{table.where(rows)} of {table.name}, which thus decides every weighted figure. Correct "
        "that weight, or trim it."
    )
    return [Doubt(text, "weights")]


def one_stage_warnings(design: Design, weights: Floats) -> list[str]:
    """Warn if the weights are well above the 1 ÷ f that a single stage's fraction f implies."""
    f = design.first_fraction
    weighted = weights > 0
    heavy = np.median((weights * f)[weighted]) >= _TOO_HEAVY
    if design.second or not design.clustered or f.mean() < 0.1 or not heavy:
        return []
    text = (
        "fpc has one stage, which takes every household of a sampled primary unit as observed, but "
        "the weights suggest a second. The sds are then too small: give both stages' fractions."
    )
    return [Doubt(text, "design effects")]


def implied_weights(design: Design) -> Floats:
    if not design.overall_fraction.all():
        raise SpecError(
            "fpc gives no weights for self-representing strata. Name them in `weights`."
        )
    return 1 / design.overall_fraction


def implied_fractions(design: Design, weights: Floats) -> Floats | None:
    """Return each row's chance of being sampled as 1 ÷ its weight, if no `fpc` gives it.

    Small weights may be only relative, and then imply nothing. Even if larger ones are, a fraction
    of at most a half leaves a model's intervals too wide, and not too narrow.
    """
    used = weights > 0
    if design.overall_fraction.any() or not used.any():
        return None
    if np.median(weights[used]) < _LEAST_EXPANSION:
        return None
    return 1 / np.fmax(weights, 2)
