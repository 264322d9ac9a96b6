"""Does a population cover the nation?"""

import numpy as np

from hbsae.arrays import Floats
from hbsae.census.population import Population
from hbsae.components.unit_data import UnitData
from hbsae.errors import listing

# Leaving out 1% of people moves the median by at most half a percentile, which is about the
# standard error of the median of 10,000 records.
TRIVIAL_SHARE = 0.01


def why_partial(data: UnitData, population: Population | None) -> str | None:
    """The reason to take the nation's median and ranks from the survey, if there is one."""
    if population is not None and population.nation != "auto":
        return "You set nation = 'survey'" if population.nation == "survey" else None
    sample, everyone = data.sample, data.survey.weights.sum()
    # A model of a subpopulation can generate no one else, whatever the census holds.
    if (share := everyone_else(data).sum() / everyone) > TRIVIAL_SHARE:
        return f"The survey's `where` leaves out {share:.1%} of its people"
    if population is None:
        return None
    absent = population.areas.match(sample.areas)[0] < 0
    if (
        share := sample.weights[absent[sample.groups.codes]].sum() / sample.weights.sum()
    ) > TRIVIAL_SHARE:
        return f"{share:.1%} of the survey's people are in areas that {population.name} lacks"
    return None


def everyone_else(data: UnitData) -> Floats:
    """The weights of the survey's rows that its `where` does not select, and 0 for the others."""
    survey = data.survey
    if survey.where is None:
        return np.zeros(len(survey.table))
    return survey.weights * ~survey.where.evaluate(survey.table)[0]


def unmeasured_notes(data: UnitData) -> list[str]:
    """The fit did not need the rows outside its subpopulation, but the nation does."""
    table, lost = data.survey.table, (everyone_else(data) > 0) & (data.sample.national_weights == 0)
    if not lost.any():
        return []
    return [
        f"Outside the subpopulation, {table.name} lacks an income or a score in "
        f"{table.where(lost)}. The national median and ranks leave them out; fill them in, or "
        "give an absolute `line`."
    ]


def nation_note(reason: str, names: list[str], median: float) -> str:
    return (
        f"{reason}, so the national median and ranks behind {listing(names)} come from the survey "
        f"(its median is {median:,.6g}), and the uncertainty includes their sampling error. To "
        "choose otherwise, give an absolute `line`, or set the population's nation = 'population' "
        "to compare its people only with each other."
    )
