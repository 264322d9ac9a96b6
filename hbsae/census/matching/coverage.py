"""Whether a population covers the nation, and the same people as the survey."""

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.census.reading.population import Population
from hbsae.components.data.records import UnitData
from hbsae.errors import DataError, listing

# Leaving out 1% of people moves the median by at most half a percentile, which is about the
# standard error of the median of 10,000 records.
TRIVIAL_SHARE = 0.01


def why_partial(data: UnitData, population: Population | None) -> str | None:
    """Return the reason to take the nation's median and ranks from the survey, if there is one."""
    if population is not None and population.nation != "auto":
        return "You set nation = 'survey'" if population.nation == "survey" else None
    sample, everyone = data.sample, data.survey.record_weights.sum()
    # A model of a subpopulation can generate no one else, whatever the census holds.
    if (share := float(everyone_else(data).sum() / everyone)) > TRIVIAL_SHARE:
        return f"The survey's `where` leaves out {share:.1%} of its people"
    if population is None:
        return None
    if (share := population.selection.share_left_out) > TRIVIAL_SHARE:
        what = "rows" if population.counts_name is None else "units"
        return f"`where` leaves out {share:.1%} of the {what} of {population.name}"
    absent = population.areas.match(sample.areas)[0] < 0
    share = float(np.average(absent[sample.groups.codes], weights=sample.weights))
    if share > TRIVIAL_SHARE:
        return f"{share:.1%} of the survey's people are in areas that {population.name} lacks"
    return None


def everyone_else(data: UnitData) -> Floats:
    """Return the weights of the survey's rows that its `where` leaves out, and 0 for the others."""
    survey = data.survey
    if survey.where is None:
        return np.zeros(len(survey.table))
    return survey.record_weights * ~survey.where.evaluate(survey.table)[0]


def unmeasured_notes(data: UnitData) -> list[str]:
    """Warn of unmeasured rows outside the subpopulation, which the nation needs but no fit does."""
    table = data.survey.table
    lost = (everyone_else(data) > 0) & (data.sample.national_weights == 0)
    if not lost.any():
        return []
    return [
        f"Outside the subpopulation, {table.name} lacks an income or a score in "
        f"{table.where(lost)}. The national median and ranks leave them out; fill them in, or "
        "give an absolute `line`."
    ]


def mismatch_notes(data: UnitData, population: Population) -> list[str]:
    """Warn of a `where` that picks people on one side only. Picking whole areas is harmless."""
    survey, where = data.survey, population.where
    if survey.where and where and survey.where.text == where.text:
        return []
    by_area = survey.areas.table(survey.table.name)
    in_survey = (
        survey.where is not None
        and not all(column in by_area for column in survey.where.columns)
        and everyone_else(data).any()
    )
    if where and population.selection.splits_areas and not in_survey:
        return [
            f'Only the population selects people, by where = "{where.text}". The model is fitted '
            "to everyone in the survey, and the direct estimates describe other people than the "
            "model's do. Give the survey the same `where`, unless it holds only those people."
        ]
    if survey.where and in_survey and not population.selection.splits_areas:
        return [
            f'Only the survey selects people, by where = "{survey.where.text}". Their model is '
            f"applied to everyone in {population.name}, and the direct estimates describe other "
            "people than the model's do. Give the population the same `where`, unless it holds "
            "only those people."
        ]
    return []


def selected_records(data: UnitData, population: Population) -> Mask:
    """Mark the survey's usable rows that the population's `where` selects, as far as is known."""
    where, table = population.where, data.table
    if where is None or not population.selection.splits_areas:
        return np.ones(len(table), bool)
    if lacking := [column for column in where.columns if column not in table]:
        selected = np.ones(len(table), bool)
        unknown = np.full(len(table), not data.survey.where)
    else:
        selected, unknown = where.evaluate(table)
    if population.excludes_sample and unknown.any():
        place = (
            f"it lacks {listing(lacking)}"
            if lacking
            else f"it is undecided in {table.where(unknown)}"
        )
        raise DataError(
            f"Sampled units keep their values, so {table.name} must show which of them meet "
            f'where = "{where.text}", but {place}. Give the survey its own `where`.'
        )
    return selected


def nation_note(reason: str, names: list[str], median: float) -> str:
    return (
        f"{reason}, so the national median and ranks behind {listing(names)} come from the survey "
        f"(its median is {median:,.6g}), and the uncertainty includes their sampling error. To "
        "choose otherwise, give an absolute `line`, or set the population's nation = 'population' "
        "to compare its people only with each other."
    )
