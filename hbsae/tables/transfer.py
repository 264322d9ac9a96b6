"""Evaluating a survey's formula on another table, with the survey's coding."""

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, sums
from hbsae.errors import DataError, listing
from hbsae.tables.areas import Areas, integers_or_text
from hbsae.tables.categories import first_rows, group_rows
from hbsae.tables.design_matrix import DesignMatrix, evaluate_on, present_column
from hbsae.tables.table import Table, factorized


def is_factor(design: DesignMatrix, variable: str) -> bool:
    numeric = pd.api.types.is_numeric_dtype(design.variables[variable])
    return not numeric or "factor" in design.formula.uses[variable]


def levels_of(design: DesignMatrix, variable: str) -> pd.Series:
    return design.variables[variable].drop_duplicates().sort_values()


def encoded(
    design: DesignMatrix, variable: str, table: Table, survey: str, notes: list[str]
) -> Floats:
    """A variable of the formula in `table`: its numbers, or positions among the survey's levels."""
    name = design.formula.column(variable)
    column = present_column(table, name)
    if not is_factor(design, variable):
        return table.numbers(name)
    codes, found = factorized(column)
    ours, theirs = (
        Areas(pd.DataFrame({name: integers_or_text(pd.Series(list(labels)))}), (name,))
        for labels in (levels_of(design, variable), found)
    )
    position, loose = ours.match(theirs)
    if (position < 0).any():
        raise DataError(
            f"The categories {listing(theirs.labels[position < 0])} of '{name}' occur in "
            f"{table.name} but not in {survey}, which has {listing(ours.labels)}. Their effect "
            "cannot be estimated: recode them to categories that both have."
        )
    notes += [f"Categories of '{name}': {note}" for note in loose]
    return position[codes].astype(float)


def own_codes(design: DesignMatrix, variable: str) -> Floats:
    """The survey's own values, as `encoded` gives them."""
    values = design.variables[variable]
    if is_factor(design, variable):
        return pd.Index(levels_of(design, variable)).get_indexer(values).astype(float)
    return values.to_numpy(float)


def decoded(design: DesignMatrix, variable: str, codes: Floats) -> pd.Series:
    if not is_factor(design, variable):
        return pd.Series(codes)
    return levels_of(design, variable).iloc[codes.astype(np.intp)].reset_index(drop=True)


def mean_design(design: DesignMatrix, area: Ints, table: Table, survey: str) -> Floats:
    """The area means of the design's columns, from a table of area means.

    The mean of a term is the term of the means only if it is linear, or if its variables are
    constant within areas. The survey shows which terms are; each other needs a column of its name.
    """
    sizes, variables = np.bincount(area), design.variables
    typical = variables.iloc[first_rows(area)].reset_index(drop=True)
    for variable in variables:
        if not is_factor(design, variable):
            typical[variable] = sums(area, variables[variable].to_numpy()) / sizes
    means = np.column_stack([sums(area, column) / sizes for column in design.matrix.T])
    scale = np.abs(design.matrix).max(axis=0)
    linear = (np.abs(evaluate_on(design, typical) - means) <= 1e-9 * scale).all(axis=0)
    if lacking := [
        t for t, ok in zip(design.terms, linear, strict=True) if not ok and t not in table
    ]:
        raise DataError(
            f"The area mean of {listing(lacking)} does not follow from the covariates' means. Add "
            f"it to {table.name} as a column of exactly that name, or use a unit-level population."
        )
    given = variables.iloc[np.zeros(len(table), int)].set_axis(table.frame.index)
    for variable in variables:
        if linear[design.spec.variable_indices[variable]].any():
            given[variable] = decoded(
                design, variable, encoded(design, variable, table, survey, [])
            )
    matrix = evaluate_on(design, given).copy()
    for j in np.flatnonzero(~linear):
        present_column(table, design.terms[j])
        matrix[:, j] = table.numbers(design.terms[j])
    return matrix


def attach(
    table: Table, ids: tuple[str, ...], other: Table, on: tuple[str, ...], notes: list[str]
) -> Table:
    """Add to microdata the columns of `other`, whose rows are the areas or clusters in `ids`."""
    if len(ids) != len(on):
        raise DataError(
            f"Rows are keyed by {listing(ids)} in {table.name} but by {listing(on)} in "
            f"{other.name}. Give as many columns on both sides, in the same order."
        )
    codes, groups = group_rows(table, ids)
    others = Areas.one_per_row(other, on)
    position, loose = others.match(groups)
    notes += [*other.notes, *loose]
    if (position < 0).any():
        raise DataError(
            f"There is no row in {other.name} for {listing(groups.labels[position < 0])} of "
            f"{table.name}.{others.mismatch(groups, position, other.name)} Add the rows, or make "
            "the ids agree; for cluster means, the population must have every sampled cluster."
        )
    added = other.frame.drop(columns=list(on)).iloc[position[codes]].set_axis(table.frame.index)
    if clash := [name for name in added if name in table]:
        raise DataError(
            f"The columns {listing(clash)} are in both {table.name} and {other.name}. Remove or "
            "rename them in one."
        )
    return Table(table.frame.join(added), table.name, table.labels)
