"""Rows that count the yeses out of a number of trials. Each trial becomes a record of its own."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hbsae.arrays import Floats, ratio, sums
from hbsae.errors import DataError, listing
from hbsae.limits import check_memory
from hbsae.survey.domains import content_order, rows_of
from hbsae.survey.sample import Sample
from hbsae.tables.formats.table import Table
from hbsae.tables.ids.categories import first_rows

ROW, _TRIAL = "(row)", "(trial)"  # the columns that number a record's row, and the record in it
_RECORD_BYTES, _COLUMN_BYTES = 600.0, 24.0
_RARE = 0.001


def as_records(table: Table, trials: str, exclude_missing: bool) -> tuple[Table, list[str]]:
    """Repeat each row for each of its trials, and return warnings too."""
    counts = _whole(table, trials, "each row's number of trials")
    if not exclude_missing:
        advice = "Fill it in, or set exclude_missing = true."
        table.refuse(np.isnan(counts), trials, "is missing", advice)
    notes = []
    if (empty := ~(counts > 0)).all():
        raise DataError(f"Column '{trials}' of {table.name} has no trials. Is it the right one?")
    if empty.any():
        notes.append(
            f"'{trials}' is 0 or missing in {table.where(empty)} of {table.name}, which therefore "
            "hold no records."
        )
    needed = counts[~empty].sum() * (_RECORD_BYTES + _COLUMN_BYTES * table.frame.shape[1])
    advice = "For complete counts, use an area-level model with `events` and `n`."
    check_memory(needed, f"A survey of {counts[~empty].sum():,.0f} trials", advice)
    table, repeats = rows_of(table, ~empty), counts[~empty].astype(np.intp)
    number = content_order(table, np.zeros(len(table), np.intp))  # whatever the file's order
    row = np.repeat(np.arange(len(table)), repeats)
    trial = np.arange(len(row)) - (repeats.cumsum() - repeats)[row]
    frame = table.frame.iloc[row].assign(**{ROW: number[row] + 1, _TRIAL: trial})
    return replace(table, frame=frame), notes


def yeses(table: Table, column: str, trials: str) -> Floats:
    """Return 1 for as many of a row's records as it counts yeses, and 0 for the others."""
    if pd.api.types.is_bool_dtype(table.column(column)):
        raise DataError(
            f"With `trials`, '{column}' of {table.name} must count yeses, but it is true or false. "
            "If all of a row's trials share it, ask for a proportion with that `category`."
        )
    counts = _whole(table, column, "each row's number of yeses")
    advice = "It must count the yeses among those trials. Are the two columns swapped?"
    table.refuse(counts > table.numbers(trials), column, f"has more yeses than '{trials}'", advice)
    return np.where(np.isnan(counts), np.nan, table.frame[_TRIAL].to_numpy() < counts)


def category_notes(table: Table, column: str, trials: str) -> list[str]:
    """Warn if a `category` is asked of a column that may well count yeses."""
    if not pd.api.types.is_numeric_dtype(table.column(column)):
        return []
    values = table.numbers(column)
    if not np.nanmax(values) > 1 or (values > table.numbers(trials)).any():
        return []
    return [
        f"With a `category`, '{column}' of {table.name} is read as a label that all of a row's "
        "trials share. If it counts their yeses, leave out `category`."
    ]


def joint_notes(columns: list[str], source: str) -> list[str]:
    """Warn that counts of several outcomes do not say who has which of them together."""
    if len(columns) < 2:
        return []
    return [
        f"The counts {listing(columns)} of {source} do not say which trials are yeses in several. "
        "Their covariances take them to overlap as far as they can. Before you model them "
        "together, name the rows' clusters in `psu`, which makes that needless."
    ]


def _whole(table: Table, column: str, meaning: str) -> Floats:
    counts = table.non_negative(column, meaning)
    advice = f"It must hold {meaning}, with no weights or shares."
    table.refuse(np.abs(counts - np.rint(counts)) > 1e-6, column, "is not a whole number", advice)
    return np.rint(counts)


def extra_variation_notes(sample: Sample, table: Table) -> list[str]:
    """Warn if the rows of an area differ by more than independent trials would."""
    row = pd.factorize(table.frame[ROW][sample.kept])[0]
    area = sample.groups.codes[sample.kept][first_rows(row)]
    trials, counts = np.bincount(row), sums(row, sample.income[sample.kept])
    rate = ratio(sums(area, counts), sums(area, trials * 1.0))[area]
    varies = (rate > 0) & (rate < 1)
    statistic = np.sum((counts - trials * rate)[varies] ** 2 / (trials * rate * (1 - rate))[varies])
    freedom = varies.sum() - len(np.unique(area[varies]))
    if not freedom or chdtrc(freedom, statistic) > _RARE:
        return []
    return [
        f"The rows of {table.name} vary {statistic / freedom:.1f} times as much within an area as "
        "independent trials would. If they are clusters, name their ids in `psu`, or the standard "
        "errors are too small. If they are cells of like people, nothing is wrong."
    ]
