"""Joining a separate covariate table to the areas that have direct estimates."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hbsae.arrays import Mask
from hbsae.errors import DataError, SpecError, counted, listing, nearest
from hbsae.tables.areas import Areas, id_columns, id_key, integers_or_text, keys_of
from hbsae.tables.table import Table, is_missing


def join_covariates(
    areas: Areas, name: str, covariates: Table, on: tuple[str, ...], needed: Collection[object]
) -> Areas:
    """Add the columns of `covariates`, whose ids are in the columns `on`, to `areas`.

    Usually its rows are areas, and those it has in excess are appended as unsampled. If `on`
    names columns of the areas' own table that group them (a region, say), its rows are groups.
    """
    others = Areas.one_per_row(covariates, on)
    keys, grouped = areas.keys, False
    if set(on) == set(areas.id_names):
        keys = keys_of(areas.ids[list(on)])
    elif all(column in areas.frame for column in on):
        groups = keys_of(id_columns(areas.table(name), on))
        grouped = len(set(groups)) < len(groups) or len(on) != len(areas.id_names)
        keys = groups if grouped else keys
    elif len(on) != len(areas.id_names):
        raise SpecError(
            f"Areas are identified by {listing(areas.id_names)} in {name} but by {listing(on)} in "
            f"{covariates.name}. Give as many columns on both sides, in the same order."
        )
    rows = others.find(keys)
    extra = np.setdiff1d(np.arange(len(others)), rows)
    if (rows < 0).any():
        lost = list(dict.fromkeys("/".join(keys[i]) for i in np.flatnonzero(rows < 0)))
        close = nearest(lost[0], map(str, others.labels[extra]))
        raise DataError(
            f"There is no row in {covariates.name} for {counted(lost)} of {name}. "
            + (f"Is '{lost[0]}' written '{close}' there? " if close else "")
            + "Add the rows, or make the ids agree."
        )
    frame = areas.frame.copy()
    if not grouped and len(extra):
        own_names = on if set(on) == set(areas.id_names) else areas.id_names
        unsampled = others.ids.iloc[extra].set_axis(list(own_names), axis=1)
        frame = pd.concat([frame, unsampled], ignore_index=True)
        for column in areas.id_names:
            frame[column] = integers_or_text(frame[column])
            if isinstance(areas.frame[column].dtype, pd.CategoricalDtype):
                frame[column] = frame[column].astype("category")
        rows = np.concatenate([rows, extra])
    joined = others.frame.iloc[rows].reset_index(drop=True)
    for column in joined.columns.difference([*on, *areas.id_names], sort=False):
        if column not in frame:
            frame[column] = joined[column]
            continue
        clash = _disagree(frame[column], joined[column])
        if not clash.any():
            known = ~is_missing(joined[column])
            filled = joined[column].astype(object).where(known, frame[column].astype(object))
            frame[column] = joined[column] if known.all() else filled.infer_objects()
        elif column in needed:
            raise DataError(
                f"Column '{column}' is in both {name} and {covariates.name}, and they disagree in "
                f"{counted(areas.labels[clash[: len(areas)]])}. Remove or rename one of the two."
            )
    return Areas(frame, areas.id_names)


def _disagree(ours: pd.Series, theirs: pd.Series) -> Mask:
    differ = ours.astype(object).map(id_key) != theirs.astype(object).map(id_key)
    return differ.to_numpy(bool) & ~is_missing(ours) & ~is_missing(theirs)
