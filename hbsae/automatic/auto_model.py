"""`auto`: the model that the inputs support."""

import inspect
from collections.abc import Sequence
from typing import Any

from hbsae.automatic.choices import FIELD_REASON, Choice
from hbsae.automatic.for_areas import for_areas
from hbsae.automatic.for_units import for_units
from hbsae.census.reading.population import Population
from hbsae.errors import SpecError, listing, quietly, suggestion
from hbsae.indicators.catalogue import Requests
from hbsae.models.kinds import KINDS
from hbsae.survey.direct import DirectEstimates
from hbsae.survey.survey import Survey
from hbsae.tables.formats.read import Source
from hbsae.tables.formulas.formula import parse_formulas


def auto(
    formula: str | Sequence[str],
    data: Source | Survey | DirectEstimates,
    *,
    population: Population | None = None,
    indicators: Requests | None = None,
    seed: int | None = None,
    **options: Any,
) -> Any:
    """Build the model that the inputs support, and print what was chosen and why.

    It picks the family and the scale, and switches on the parts that real data need. A part that
    is not needed shrinks away. The choices may improve in later releases: to repeat a run, build
    the model with the settings that were printed. Its results keep them in `summary()["auto"]`.

    Parameters
    ----------
    formula
        As for the models: "rate ~ gdp" for areas, or "income ~ age + C(education)" for a census.
    data
        A table with a row for each area, a `Survey`, or a survey's direct estimates.
    population
        With a `Survey`: the census, for a unit-level model. Give it to `predict` as well.
    indicators, seed
        With a `Survey` and no census: as for `Survey.direct`. By default the indicators are the
        means of the columns on the formula's left side.
    options
        Any keyword of the models, such as `area`, `se`, `n`, `neighbours` or `time`. What you set
        is kept.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.auto("estimate ~ C(major_area)", "data/milk.csv", **milk)
    The model was chosen automatically.
    - kind = "normal-normal": estimate is not a proportion.
    - common_error = true: a small bias of the model adds up in larger areas.
    """
    known = {name for kind in KINDS.values() for name in inspect.signature(kind).parameters}
    if unknown := sorted(options.keys() - (known - {"survey"})):
        raise SpecError(f"auto has no option '{unknown[0]}'. {suggestion(unknown[0], known)}")
    if population is not None and not isinstance(population, Population):
        raise SpecError("population must be made by hbsae.Population(table, area=...).")
    if isinstance(data, Survey) and population is None:
        data = data.direct(indicators or indicators_of(formula, data), seed=seed)
    elif indicators is not None:
        where = "Give them to `predict`." if population else "A table's are in the formula."
        raise SpecError(f"indicators are for a survey without a census. {where}")
    given = {"formula": formula} | {name: v for name, v in options.items() if v is not None}
    choice = choose(data, population, given)
    keywords = choice.keywords
    if choice.decided.contextual is True:
        keywords["contextual"] = population
    model = KINDS[choice.kind](keywords.pop("formula"), data, **keywords)
    model.chosen = choice.record
    print(choice, flush=True)  # noqa: T201
    return model


def indicators_of(formula: str | Sequence[str], survey: Survey) -> Requests | None:
    """Return the means of the formula's left side, if those are columns of the survey."""
    names = [name for each in parse_formulas(formula) for name in each.responses]
    if not all(name in survey.table for name in names):
        return None
    return {name: {"kind": "mean", "of": name} for name in names}


def choose(
    data: Any,
    population: Population | None,
    given: dict[str, Any],
    boundaries: tuple[Any, Any] | None = None,
) -> Choice:
    """Choose a model, keeping the user's own options, which include the formula."""
    if population is not None and not isinstance(data, Survey):
        raise SpecError(
            "A population needs the survey's records. For a table of estimates, give what you know "
            "of the areas in `covariates`."
        )
    with quietly():  # the model gives them
        if population is None:
            choice = for_areas(data, given, boundaries)
        else:
            choice = for_units(data, population, given)
    if given.get("coordinates") is not None:
        choice.reasons.append(f"A spatial field over the coordinates: {FIELD_REASON}")
    accepted = inspect.signature(KINDS[choice.kind]).parameters
    if "common_error" in accepted:
        choice.set("common_error", True, "a small bias of the model adds up in larger areas.")
    if foreign := [name for name in given if name not in accepted]:
        raise SpecError(
            f"These inputs call for a {choice.kind} model, which has no {listing(foreign)}. Leave "
            "that out, or name the kind of model yourself."
        )
    return choice
