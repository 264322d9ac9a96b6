"""The clusters and groups of a survey's records, which can each have an effect."""

import re
from dataclasses import dataclass

import numpy as np

from hbsae.arrays import Floats, Ints, sums
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.limits import MAX_SURVEY_CLUSTERS, MAX_TERMS
from hbsae.survey.survey import Survey
from hbsae.survey.trials import ROW
from hbsae.tables.formats.table import Table
from hbsae.tables.formulas.design_matrix import DesignMatrix, present_column
from hbsae.tables.formulas.formula import Formula
from hbsae.tables.formulas.wide_designs import qr
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import combine, first_rows, group_rows, label_codes

# By other variables' names.
_TAKEN = re.compile(
    r"(area|cluster)(_scale|_slope|_weight)?|unit|raw|context|variance|spatial_field|s_.*"
)
_TAKEN_WITH_TIME = "deviation", "trend"
_ENDINGS = "_raw", "_typical"  # with which a name would repeat one of another effect's variables


@dataclass(frozen=True, eq=False)
class Levels:
    """One classification of the records: its levels, and each record's."""

    labels: Areas
    codes: Ints

    def __len__(self) -> int:
        return len(self.labels)

    def parents(self, wider: Ints) -> Ints:
        """Return each level's code in a wider classification that nests this one."""
        return wider[first_rows(self.codes)]

    def moment(self, values: Floats) -> float:
        """Return a sum that moves if records change level, or if the levels change order."""
        return float(sums(self.codes, values) ** 2 @ np.arange(1, len(self) + 1))


def cluster_columns(survey: Survey) -> tuple[str, ...]:
    """Return what names a survey's clusters: its `cluster`, its `psu`, or its rows of `trials`."""
    return survey.cluster_columns or survey.psu_columns or ((ROW,) if survey.trials else ())


def survey_clusters(survey: Survey, table: Table) -> Levels | None:
    """Return the survey's clusters, in the areas' order."""
    if not cluster_columns(survey):
        return None
    codes, labels = group_rows(table, _cluster_ids(survey, table)[0])
    return Levels(labels, codes)


def _cluster_ids(survey: Survey, table: Table) -> tuple[tuple[str, ...], int]:
    """Return the columns that tell the clusters apart, and how many clusters there are."""
    named = cluster_columns(survey)
    choices = [tuple(dict.fromkeys([*survey.areas.id_names, *named]))]
    if named == survey.psu_columns:  # whose labels are nested in the strata
        choices.append(tuple(dict.fromkeys([*choices[0], *survey.strata_columns])))
    counts = {ids: int(label_codes(table, ids).max()) + 1 for ids in choices}
    return max(counts.items(), key=lambda each: each[1])  # of equals, the first


def checked_clusters(survey: Survey, table: Table, area: Ints) -> Levels:
    """Return the clusters, once sure that each can have an effect beside their area's."""
    if not (columns := cluster_columns(survey)):
        raise SpecError("cluster_effects needs the survey's `cluster` or `psu`. Name that column.")
    named = listing(columns)
    ids, count = _cluster_ids(survey, table)
    if count > MAX_SURVEY_CLUSTERS:
        raise DataError(
            f"There are {count:,} clusters by {named} in {table.name}, and cluster_effects takes "
            f"at most {MAX_SURVEY_CLUSTERS:,}. Use larger clusters, or fit each region apart."
        )
    codes, labels = group_rows(table, ids)
    clusters = Levels(labels, codes)
    _check_nested(survey, table, clusters)
    if len(clusters) == area.max() + 1:
        raise DataError(
            f"Every area of {table.name} has one cluster by {named}, so the variances of areas and "
            "of clusters cannot be told apart. Leave out cluster_effects, or use larger areas."
        )
    if len(clusters) > len(area) - 2:
        raise DataError(
            f"Nearly every cluster of {table.name} by {named} has one record, so cluster effects "
            "cannot be told from unit errors. Check that column, or leave out cluster_effects."
        )
    return clusters


def _check_nested(survey: Survey, table: Table, clusters: Levels) -> None:
    """Refuse clusters that cross areas.

    A label in several areas is one cluster that crosses them, unless labels start again in
    each area. Then most are shared; but those of primary units start again only in strata.
    """
    named = cluster_columns(survey)
    primary = named == survey.psu_columns
    own = label_codes(table, (*survey.strata_columns, *named) if primary else named)
    label = combine(clusters.parents(own))
    shared = np.bincount(label)[label] > 1
    if shared.any() and (primary or shared.mean() < 0.5):
        codes, labels = group_rows(table, named)
        crossing = labels.labels[np.unique(clusters.parents(codes)[shared])]
        nested = list(dict.fromkeys([*survey.areas.id_names, *named]))
        raise DataError(
            f"Clusters must be nested in the areas, but in {table.name} the records of "
            f"{counted(crossing, 'cluster')} by {listing(named)} lie in several areas. Correct "
            f"them; or, to make each area's part a cluster of its own, set cluster = {nested}."
        )


def classified(table: Table, columns: tuple[str, ...]) -> Levels:
    """Return the groups that a formula's term makes of a table's rows."""
    for column in columns:
        present_column(table, column)
    codes, labels = group_rows(table, columns)
    return Levels(labels, codes)


def check_beyond_design(term: str, codes: Ints, design: Floats) -> None:
    """Refuse a `term` that gives each group a level which the regression already has."""
    # A group's indicator column lies in the span of the design if it keeps its length there.
    projected = sum(sums(codes, column) ** 2 for column in qr(design)[0].T)
    if np.allclose(projected, np.bincount(codes), rtol=1e-8):
        raise DataError(
            f"The formula's other terms already give each group of {term} its own level, or "
            "only one group has data. Remove the group effect, or those terms."
        )


def formula_groups(
    design: DesignMatrix, table: Table, area: Ints, place: Ints | None
) -> dict[str, Levels]:
    """Return the formula's classifications, each under a name that can be a variable's.

    Slopes by area need none of their own. `place` is each record's, if the model has periods.
    """
    formula, found = design.formula, dict[str, Levels]()
    for columns in formula.classifications:
        levels, terms = classified(table, columns), formula.intercept_terms(columns)
        for term, independent in terms.items():
            if independent and (_same(levels.codes, area) or _same(levels.codes, place)):
                raise SpecError(_already_there(term, formula))
            check_beyond_design(term, levels.codes, design.matrix)
        if not terms and _same(levels.codes, area):
            continue
        # Groups and their slopes are sparse, but a walk's scaling and its PyMC form are dense.
        if len(levels) > MAX_TERMS and len(columns) == 1 and columns[0] in formula.walks:
            raise DataError(
                f"rw({columns[0]}) has {len(levels):,} levels, and the limit is {MAX_TERMS}. Round "
                f"that column, or fit a curve with s({columns[0]})."
            )
        name = re.sub(r"\W", "_", "_".join(columns))
        if name.endswith(_ENDINGS):
            name += "_group"
        taken = [*found] if place is None else [*found, *_TAKEN_WITH_TIME]
        while _TAKEN.fullmatch(name) or name in taken:
            name = f"group_{name}"
        found[name] = levels
    return found


def _same(codes: Ints, other: Ints | None) -> bool:
    return other is not None and codes.max() == other.max() == combine(codes, other).max()


def _already_there(term: str, formula: Formula) -> str:
    text = "The model adds its area effects by itself."
    for slopes in formula.slopes:
        if slopes.text == term:
            without = " + ".join(["0", *map(":".join, slopes.formula.term_factors())])
            return f"{text} For a slope in each area, write ({without} |{term.rpartition('|')[2]}."
    return f"{text} Remove {term}."
