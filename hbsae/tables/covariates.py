"""Joining a separate covariate table to the areas that have direct estimates."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hbsae.arrays import Mask
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.tables.areas import Areas, id_columns, id_key, integers_or_text, total_warnings
from hbsae.tables.categories import group_rows
from hbsae.tables.table import Table, folded, is_missing


def join_covariates(
    areas: Areas, name: str, covariates: Table, on: tuple[str, ...], needed: Collection[object]
) -> tuple[Areas, list[str]]:
    """Add the columns of `covariates`, whose ids are in the columns `on`, to `areas`.

    Its rows are matched to the columns `on` of the areas' own table if it has them, and else to the
    area ids. Rows in excess are appended as unsampled areas, unless `on` names groups of areas.
    Also returns warnings.
    """
    others = Areas.one_per_row(covariates, on)
    own = on if all(column in areas.frame for column in on) else areas.id_names
    if len(own) != len(on):
        raise SpecError(
            f"Areas are identified by {listing(areas.id_names)} in {name} but by {listing(on)} in "
            f"{covariates.name}. Give as many columns on both sides, in the same order."
        )
    codes, ours = group_rows(areas.table(name), own)
    grouped = len(ours) < len(areas) or len(on) != len(areas.id_names)
    position, notes = others.match_all(ours, covariates.name)
    rows = position[codes]
    extra = np.setdiff1d(np.arange(len(others)), rows)
    notes = [
        *covariates.notes,
        *notes,
        *total_warnings(others, covariates.name, refuse=not grouped),
    ]
    frame = areas.frame.copy()
    if not grouped and len(extra):
        if all(column in covariates for column in areas.id_names) and own == on:
            ids = id_columns(covariates, areas.id_names)
        else:
            ids = others.ids.set_axis(list(areas.id_names), axis=1)
        frame = pd.concat([frame, ids.iloc[extra]], ignore_index=True)
        for column in areas.id_names:
            frame[column] = integers_or_text(frame[column])
            if _is_factor(areas.frame[column]):
                frame[column] = frame[column].astype("category")
        rows = np.concatenate([rows, extra])
    joined = others.frame.iloc[rows].reset_index(drop=True)
    spelt = {folded(column): column for column in frame if column not in joined}
    joined = joined.rename(columns=lambda column: spelt.pop(folded(column), column))
    for column in joined.columns.difference(list(areas.id_names), sort=False):
        if column not in frame:
            frame[column] = joined[column]
            continue
        clash = _disagree(frame[column], joined[column])
        if not clash.any():
            known = ~is_missing(joined[column])
            filled = joined[column].astype(object).where(known, frame[column].astype(object))
            factor = any(_is_factor(table[column]) for table in (areas.frame, joined))
            frame[column] = filled.astype("category") if factor else filled.infer_objects()
        elif folded(column) in {folded(str(each)) for each in needed}:
            raise DataError(
                f"Column '{column}' is in both {name} and {covariates.name}, and they disagree in "
                f"{counted(areas.labels[clash[: len(areas)]])}. Remove or rename one of the two."
            )
    return Areas.one_per_row(Table(frame, f"{name} and {covariates.name}"), areas.id_names), notes


def _is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _disagree(ours: pd.Series, theirs: pd.Series) -> Mask:
    differ = ours.astype(object).map(id_key) != theirs.astype(object).map(id_key)
    return differ.to_numpy(bool) & ~is_missing(ours) & ~is_missing(theirs)
