"""Does a population cover the nation?"""

from hbsae.census.population import Population
from hbsae.components.unit_data import UnitData
from hbsae.errors import listing

# Leaving out 1% of people moves the median by at most half a percentile, which is about the
# standard error of the median of 10,000 records.
TRIVIAL_SHARE = 0.01


def why_partial(data: UnitData, population: Population | None) -> str | None:
    """The reason to take the nation's median and ranks from the survey, if there is one."""
    if population is None or population.nation == "population":
        return None
    if population.nation == "survey":
        return "You set nation = 'survey'"
    sample = data.sample
    absent = population.areas.match(sample.areas)[0] < 0
    share = sample.weights[absent[sample.groups.codes]].sum() / sample.weights.sum()
    if share > TRIVIAL_SHARE:
        return f"{share:.1%} of the survey's people are in areas that {population.name} lacks"
    return None


def nation_note(reason: str, names: list[str], median: float) -> str:
    return (
        f"{reason}, so the national median and ranks behind {listing(names)} come from the survey "
        f"(its median is {median:,.6g}), and the uncertainty includes their sampling error. To "
        "choose otherwise, give an absolute `line`, or set the population's nation = 'population' "
        "to compare its people only with each other."
    )
