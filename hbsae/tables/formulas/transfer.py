"""Evaluating a survey's formula on another table, with the survey's coding."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, Mask, sums
from hbsae.errors import DataError, listing
from hbsae.tables.formats.missing_codes import code_doubts, suspected_codes
from hbsae.tables.formats.table import Table, factorized
from hbsae.tables.formats.value_labels import ValueLabels
from hbsae.tables.formulas.design_matrix import DesignMatrix, evaluate_on, present_column
from hbsae.tables.ids.areas import Areas, id_key, integers_or_text
from hbsae.tables.ids.categories import first_rows, group_rows

# A table is attached to every batch of a census, and may have a row for millions of clusters.
_KEYED: WeakKeyDictionary[Table, dict[tuple[str, ...], Areas]] = WeakKeyDictionary()


def is_factor(design: DesignMatrix, variable: str) -> bool:
    numeric = pd.api.types.is_numeric_dtype(design.variables[variable])
    return not numeric or "factor" in design.formula.uses[variable]


def levels_of(design: DesignMatrix, variable: str) -> pd.Series:
    return design.variables[variable].drop_duplicates().sort_values()


def encoded(
    design: DesignMatrix, variable: str, table: Table, survey: str, notes: list[str]
) -> Floats:
    """Return a variable in `table` as its numbers, or as positions among the survey's levels."""
    name = design.formula.column(variable)
    factor = is_factor(design, variable)
    has_na = factor and "NA" in levels_of(design, variable).tolist()
    present_column(table, name, na_is_category=has_na)
    table = _in_survey_coding(design, variable, table, notes)
    table = _with_survey_truths(design, variable, table)
    if not factor:
        values = table.numbers(name)
        known = np.isin(suspected_codes(values), design.variables[variable])
        if not known.all():
            notes += code_doubts(table, name, values, "covariate")
        return values
    codes, found = factorized(table.column(name))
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


def _in_survey_coding(design: DesignMatrix, variable: str, table: Table, notes: list[str]) -> Table:
    """Recode a variable as in the survey, by its value labels where either file has them."""
    name = table.spelling(design.formula.column(variable))
    ours, theirs = design.value_labels.get(variable), table.labels_of(name)
    if ours is None and theirs is None:
        return table
    rows, distinct = factorized(table.column(name))
    found, levels = distinct.tolist(), levels_of(design, variable).tolist()
    texts = [theirs.labels.get(each, each) for each in found] if theirs else found
    if all(isinstance(level, str) for level in levels) and theirs:
        if set(map(id_key, found)) <= set(levels):
            return table
        recoded = list(map(id_key, texts))
    elif ours is None or (theirs is None and pd.api.types.is_numeric_dtype(distinct)):
        return table
    elif theirs is None:
        if all(isinstance(level, str) for level in levels):
            return table
        recoded = [text if ours.code_of(text) is None else ours.code_of(text) for text in texts]
    elif conflict := ours.conflict(theirs):
        recoded = [_code_in(ours, theirs, name, code) for code in found]
        notes.append(
            f"The files code '{name}' differently. In {ours.source}, {conflict}. The categories "
            "were matched by their labels."
        )
    else:
        if differing := ours.reworded(theirs, found):
            pairs = (f"{ours.shown(code)} and {theirs.shown(code)}" for code in differing)
            notes.append(
                f"'{name}' has different labels in {ours.source} and in {theirs.source}: "
                f"{listing(pairs, 3)}. They were matched by their codes. Check that they agree."
            )
        return table
    column = pd.Series(recoded).iloc[rows].set_axis(table.frame.index)
    return replace(table, frame=table.frame.assign(**{name: column}))


def _with_survey_truths(design: DesignMatrix, variable: str, table: Table) -> Table:
    """Recode a yes-or-no variable as in the survey, which may have TRUE where this has 1."""
    name = table.spelling(design.formula.column(variable))
    ours = design.variables[variable]
    alike = pd.api.types.is_numeric_dtype(ours) == pd.api.types.is_numeric_dtype(table.column(name))
    if alike or variable in design.value_labels or table.labels_of(name):
        return table
    levels = levels_of(design, variable)
    try:
        meanings, truths = Table(levels.to_frame(name), "").binary(name), table.binary(name)
    except DataError:
        return table
    if sorted(meanings) != [0, 1] or np.isnan(truths).any():
        return table
    recoded = levels.iloc[np.argsort(meanings)[truths.astype(int)]].set_axis(table.frame.index)
    return replace(table, frame=table.frame.assign(**{name: recoded}))


def _code_in(ours: ValueLabels, theirs: ValueLabels, name: str, code: Any) -> Any:
    if code not in theirs.labels and code not in ours.labels:
        return code
    if (found := ours.code_of(theirs.labels.get(code, code))) is None:
        raise DataError(
            f"The files code '{name}' differently, and no label in {ours.source} matches "
            f"{theirs.shown(code)} of {theirs.source}. Give both the same labels or the same codes."
        )
    return found


def own_codes(design: DesignMatrix, variable: str) -> Floats:
    """Return the survey's own values of a variable, as `encoded` gives them."""
    values = design.variables[variable]
    if is_factor(design, variable):
        return pd.Index(levels_of(design, variable)).get_indexer(values).astype(float)
    return values.to_numpy(float)


def decoded(design: DesignMatrix, variable: str, codes: Floats) -> pd.Series:
    if not is_factor(design, variable):
        return pd.Series(codes)
    return levels_of(design, variable).iloc[codes.astype(np.intp)].reset_index(drop=True)


def mean_design(
    design: DesignMatrix,
    area: Ints,
    table: Table,
    survey: str,
    shares: Mapping[str, Floats] | None = None,
    notes: list[str] | None = None,
) -> Floats:
    """Return the area means of the design's columns, from a table of area means.

    The mean of a term is the term of the means only if it is linear, or if its variables are
    constant within areas. If all but one factor are, it is an average over that factor's `shares`
    (row, category). The survey shows which terms are which; each other needs a column of its name.
    """
    notes = [] if notes is None else notes
    shares = shares or {}
    sizes = np.bincount(area)
    variables = design.variables
    typical = variables.iloc[first_rows(area)].reset_index(drop=True)
    for variable in variables:
        if not is_factor(design, variable):
            typical[variable] = sums(area, variables[variable].to_numpy()) / sizes
    means = np.column_stack([sums(area, column) / sizes for column in design.matrix.T])
    tolerance = 1e-9 * np.abs(design.matrix).max(axis=0)
    linear = (np.abs(evaluate_on(design, typical) - means) <= tolerance).all(axis=0)
    terms = np.arange(len(design.terms))
    uses = {each: np.isin(terms, design.spec.variable_indices[each]) for each in variables}
    factors = np.zeros_like(terms)  # how many factors with shares each term has
    for variable in shares:
        factors += uses[variable]
    linear &= factors == 0
    own = ~linear & [term in table for term in design.terms]
    known = linear.copy()
    averaged = {}
    for variable, each in shares.items():
        codes = own_codes(design, variable)
        sampled = np.column_stack([sums(area, codes == k) / sizes for k in range(each.shape[1])])
        agrees = np.abs(_over_levels(design, typical, variable, sampled) - means) <= tolerance
        averaged[variable] = agrees.all(axis=0) & uses[variable] & (factors == 1) & ~own
        known |= averaged[variable]
    if (lacking := ~(known | own)).any():
        raise _no_mean(design, lacking, table.name, shares)
    given = variables.iloc[np.zeros(len(table), int)].set_axis(table.frame.index)
    for variable in variables:
        if variable not in shares and known[uses[variable]].any():
            given[variable] = decoded(
                design, variable, encoded(design, variable, table, survey, notes)
            )
    matrix = evaluate_on(design, given).copy()
    for variable, which in averaged.items():
        matrix[:, which] = _over_levels(design, given, variable, shares[variable])[:, which]
    for j in np.flatnonzero(own):
        present_column(table, design.terms[j])
        matrix[:, j] = table.numbers(design.terms[j])
        notes += code_doubts(table, design.terms[j], matrix[:, j], "covariate")
    return matrix


def _over_levels(design: DesignMatrix, rows: pd.DataFrame, factor: str, shares: Floats) -> Floats:
    """Return the design of `rows`, averaged over a factor's levels by `shares` (row, level)."""
    total = np.zeros((len(rows), len(design.terms)))
    for level, share in enumerate(shares.T):
        values = decoded(design, factor, np.full(len(rows), level)).set_axis(rows.index)
        total += share[:, None] * evaluate_on(design, rows.assign(**{factor: values}))
    return total


def _no_mean(design: DesignMatrix, lacking: Mask, name: str, given: Collection[str]) -> DataError:
    examples = [
        f"'{design.formula.column(each)}_{id_key(levels_of(design, each).iloc[-1])}'"
        for each in design.variables
        if is_factor(design, each)
        and each not in given
        and lacking[design.spec.variable_indices[each]].any()
    ]
    hint = ""
    if examples:
        hint = f" A factor's shares can also be columns such as {listing(examples)}."
    return DataError(
        f"The area mean of {listing(np.array(design.terms)[lacking])} does not follow from the "
        f"covariates' means. Add it to {name} as a column of exactly that name, or use a "
        f"unit-level population.{hint}"
    )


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
    keyed = _KEYED.setdefault(other, {})
    if on not in keyed:
        keyed[on] = Areas.one_per_row(other, on)
    others = keyed[on]
    position, loose = others.match(groups)
    notes += [*other.notes, *loose]
    if (position < 0).any():
        raise DataError(
            f"There is no row in {other.name} for {listing(groups.labels[position < 0])} of "
            f"{table.name}.{others.mismatch(groups, position, other.name)} Add the rows, or make "
            "the ids agree; for cluster means, the population must have every sampled cluster."
        )
    added = other.frame.iloc[position[codes]].drop(columns=list(on)).set_axis(table.frame.index)
    if clash := [name for name in added if name in table]:
        raise DataError(
            f"The columns {listing(clash)} are in both {table.name} and {other.name}. Remove or "
            "rename them in one."
        )
    labels = {**other.value_labels, **table.value_labels}
    joined = table.with_frame(pd.concat([table.frame, added], axis=1))
    return replace(joined, labels=table.labels, value_labels=labels, files=table.files)
