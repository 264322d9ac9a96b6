"""Larger areas: which areas make them up, and with what weights."""

from dataclasses import dataclass, replace

import numpy as np

from hbsae.arrays import Floats, Ints, diagonal, ratio, sums
from hbsae.errors import DataError, SpecError, counted, warn
from hbsae.results.blockwise import by_draws
from hbsae.results.replicates import filled, replicate_covariance
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.formats.missing_codes import column_doubts
from hbsae.tables.formats.read import Source, read_table
from hbsae.tables.formats.table import Columns, Table, column_names, folded
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import group_rows, with_group_columns
from hbsae.tables.ids.false_areas import missing_group_warnings

EVERYONE = "all"


@dataclass(frozen=True, eq=False)
class Grouping:
    groups: Areas
    codes: Ints  # each area's group
    people: Floats  # each area's weight
    column: str | None  # of those weights, unless they are the result's own populations
    by: tuple[str, ...] = ()  # the columns that tell the groups apart
    replicated: Floats | None = None  # the weights in each replicate of a survey's bootstrap

    @classmethod
    def of(
        cls,
        areas: Areas,
        people: Floats | None,
        by: Columns | None,
        weights: str | None,
        lookup: Source | None,
    ) -> "Grouping":
        """Group the areas by the columns `by`, with the `weights` of another column.

        Without `by`, all areas are one group. Without `weights`, they are the known `people`.
        With `time`, each period has groups of its own.
        """
        names = () if by is None else column_names("by", by)
        if areas.time is not None:
            names = (*(name for name in names if folded(name) != folded(areas.time)), areas.time)
        table = _columns(areas, [*names, *([] if weights is None else [weights])], names, lookup)
        if weights is not None:
            people = _sizes(table, weights)
        elif people is None or np.isnan(people).any():
            raise SpecError(
                "The areas' populations are not all known. Name a column of them in `weights`."
            )
        codes: Ints = np.zeros(len(areas), np.intp)
        groups = Areas.named([EVERYONE])
        if names:
            codes, groups = _groups(areas, table, names)
        if weights is not None and (column := table.spelling(weights)) not in groups.id_names:
            groups = replace(groups, frame=groups.frame.assign(**{column: sums(codes, people)}))
        if (empty := sums(codes, people) == 0).any():
            raise DataError(
                f"The weights are all zero in {counted(groups.labels[empty], 'group')}."
            )
        return cls(groups, codes, people, weights, names)

    @property
    def named(self) -> Areas | None:
        """The groups as a table of targets names them, which it need not if there is only one."""
        return replace(self.groups, id_names=self.by) if self.by else None

    @property
    def totals(self) -> Floats:
        return sums(self.codes, self.people)

    @property
    def shares(self) -> Floats:
        return self.people / self.totals[self.codes]

    def members(self) -> list[Ints]:
        return np.split(
            np.argsort(self.codes, kind="stable"), np.bincount(self.codes).cumsum()[:-1]
        )

    def total(self, values: Floats, weights: Floats) -> Floats:
        """Sum ([draw,] area, indicator) by group. An area without weight may be NaN."""

        def total_of(rows: Ints) -> Floats:
            if values.ndim < 3 or not len(values):
                return weights[rows] @ values[..., rows, :]
            return np.concatenate([weights[rows] @ block for block in by_draws(values, rows)])

        return np.stack([total_of(rows[weights[rows] > 0]) for rows in self.members()], axis=-2)

    def _sums(self, values: Floats) -> Floats:
        return self.total(values, np.ones(len(self.codes)))

    def _pooled(self, values: Floats, bases: Floats) -> Floats:
        """Return the groups' means under weights that differ by indicator or by replicate."""
        return ratio(self._sums(np.where(bases != 0, values * bases, 0)), self._sums(bases))

    def mean(self, values: Floats) -> Floats:
        return self.total(values, self.shares)

    def direct(self, direct: DirectTable) -> DirectTable:
        """Return the groups' direct estimates, which are blank for a group with an unsampled area.

        Without replicates, the areas are taken to be independent.
        """
        count, bootstrap = len(direct.indicators), direct.bootstrap
        covariance = self.total(direct.covariance.reshape(-1, count**2), self.shares**2)
        covariance = covariance.reshape(-1, count, count)
        sizes = None
        bases = None if self.column else direct.bases
        if bootstrap is not None and self.replicated is not None:
            # An area of one cluster has the same value in every replicate that holds it.
            values = np.where(np.isnan(bootstrap), direct.values, bootstrap)
            people = self.replicated[..., None]
            sizes = self._sums(people)[..., 0]
            lone = (np.bincount(self.codes)[:, None] == 1) & np.isnan(diagonal(covariance))
            bootstrap = np.where(
                lone, np.nan, self._pooled(values, people if bases is None else bases[1:])
            )
        elif bootstrap is not None:
            bootstrap = self.mean(filled(bootstrap))
        means = self.mean(direct.values) if bases is None else self._pooled(direct.values, bases[0])
        if bootstrap is not None:
            covariance = replicate_covariance(means, filled(bootstrap), None, np.array(True))
        return replace(
            direct,
            areas=self.groups,
            values=means,
            covariance=covariance,
            n=sums(self.codes, direct.n),
            n_effective=np.full(len(self.groups), np.nan),
            bootstrap=bootstrap,
            people=self.totals,
            people_replicates=sizes,
            weight_sums=None,
            replicates=None,
            replicate_scale=None,
            bases=None if bases is None else self._sums(bases),
            n_by_indicator=None
            if direct.n_by_indicator is None
            else self._sums(direct.sample_sizes),
            exact=None if direct.exact is None else self._sums((~direct.exact).astype(float)) == 0,
        )


def _groups(areas: Areas, table: Table, names: tuple[str, ...]) -> tuple[Ints, Areas]:
    if names == (areas.time,):  # the nation is then the one place
        place = areas.places[1].id_names[0]
        table = replace(table, frame=table.frame.assign(**{place: EVERYONE}))
        names = (place, *names)
    codes, groups = group_rows(table, names)
    warn(*missing_group_warnings(table, names))
    groups = with_group_columns(groups, table, codes)
    if areas.time is None:
        return codes, groups
    return codes, replace(groups, time=areas.time, orders=areas.orders)


def column_of_sizes(areas: Areas, name: str, lookup: Source | None) -> Floats:
    return _sizes(_columns(areas, [name], (), lookup), name)


def _sizes(table: Table, name: str) -> Floats:
    people = table.non_negative(name, "population sizes")
    table.refuse(np.isnan(people), name, "is missing", "Every area needs a weight.")
    warn(*column_doubts(table, [name], "size"))
    return people


def _columns(areas: Areas, needed: list[str], ids: tuple[str, ...], lookup: Source | None) -> Table:
    """Return the areas' own table, with those `needed` columns that `lookup` has."""
    own = areas.table("the result's table of areas")
    if lookup is None:
        if lacking := [name for name in needed if isinstance(name, str) and name not in own]:
            try:
                own.column(lacking[0])
            except DataError as error:
                raise DataError(
                    f"{error} If another table has it, give that as `lookup`."
                ) from None
        return own
    other = read_table(lookup, "lookup", {*areas.id_names, *ids})
    by_place = areas.time is not None and areas.time not in other
    codes, keyed = areas.places if by_place else (np.arange(len(areas)), areas)
    position, notes = Areas.one_per_row(other, keyed.id_names).match_all(keyed, other.name)
    warn(*other.notes, *notes)
    taken = [name for name in needed if (name in other or name not in own) and name != areas.time]
    columns = {name: other.column(name).iloc[position[codes]].to_numpy() for name in taken}
    return replace(
        own,
        frame=own.frame.assign(**columns),
        name=other.name,
        value_labels=other.value_labels,
        blanking=other.blanking,
    )
