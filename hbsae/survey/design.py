"""A sampling design as the bootstrap sees it: units that are resampled, within strata."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hbsae.arrays import Floats, Ints, Mask, sums
from hbsae.errors import DataError, SpecError, counted
from hbsae.tables.areas import id_key
from hbsae.tables.categories import combine, first_rows, group_rows, label_codes, marked_missing
from hbsae.tables.table import Columns, Table, column_names

TREATMENTS = {
    "collapse": "pool them with each other or with the next stratum, which overstates the variance",
    "households": "resample their households, as in a self-representing stratum",
    "certainty": "let them add no variance",
}


@dataclass(frozen=True, eq=False)
class Design:
    household: Ints  # of each row
    unit: Ints  # of each row: its primary unit, or its household where those are resampled
    stratum: Ints  # of each unit, ascending

    @cached_property
    def _sizes(self) -> Ints:
        return np.bincount(self.stratum)

    @cached_property
    def random(self) -> Mask:
        """Rows that add variance: all but those of a lone unit taken with certainty."""
        return self._sizes[self.stratum][self.unit] > 1

    @cached_property
    def _slots(self) -> tuple[Ints, Ints]:
        """For each of the n_h − 1 draws in each stratum: its first unit, and n_h."""
        sizes = self._sizes
        return np.repeat(sizes.cumsum() - sizes, sizes - 1), np.repeat(sizes, sizes - 1)

    def multipliers(self, rng: np.random.Generator) -> Floats:
        """One replicate of Rao and Wu: draw n_h − 1 units, and rescale by n_h / (n_h − 1)."""
        first, size = self._slots
        times = np.bincount(first + rng.integers(size), minlength=len(self.stratum))
        n = self._sizes[self.stratum]
        return np.where(n > 1, times * n / np.maximum(n - 1, 1), 1)[self.unit]

    def covariance_of_totals(self, scores: Floats, rows: Ints) -> Floats:
        """The with-replacement covariance of the column sums of `scores`, given for some rows."""
        totals = np.column_stack([sums(self.unit[rows], c, len(self.stratum)) for c in scores.T])
        means = np.column_stack([sums(self.stratum, c) / self._sizes for c in totals.T])
        deviations, n = totals - means[self.stratum], self._sizes[self.stratum]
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
) -> tuple[Design, list[str]]:
    """Labels are nested: primary units in strata, and households in primary units.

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
    resampled = combine(stratum, take_all.astype(np.intp))

    def units() -> tuple[Ints, Mask]:
        unit = combine(resampled, np.where(take_all, home, cluster))
        return unit, np.bincount(resampled[first_rows(unit)])[resampled] == 1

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
            cluster, take_all = unit, np.zeros_like(take_all)
            resampled = combine(_collapsed(resampled, lone))
        unit, lone = units()
        if lone.any() and single_psu != "certainty":
            raise DataError(
                f'single_psu = "{single_psu}" still leaves a single unit in {where} of '
                f"{table.name}. Choose another treatment."
            )
    return Design(home, unit, resampled[first_rows(unit)]), notes


def _collapsed(stratum: Ints, lone: Mask) -> Ints:
    lonely = np.unique(stratum[lone])
    neighbour = lonely[0] + 1 if lonely[0] < stratum.max() else max(lonely[0] - 1, 0)
    return np.where(lone, lonely[0] if len(lonely) > 1 else neighbour, stratum)


def _self_representing(
    table: Table, given: str | Sequence[object] | None, names: Ints, stratum: Ints
) -> Mask:
    """From a true/false column, or a list of strata."""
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
