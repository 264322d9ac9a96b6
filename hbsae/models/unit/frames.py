"""Matching a population to a model's survey, and arranging its rows as units to generate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, Mask
from hbsae.census.population import Population
from hbsae.census.units import Cells, Units
from hbsae.errors import DataError, SpecError, counted, listing, nearest
from hbsae.indicators.distribution import Groups
from hbsae.models.unit.inputs import Inputs
from hbsae.models.unit.sums import area_means
from hbsae.tables.areas import Areas
from hbsae.tables.categories import combine, first_rows, group_rows, label_codes
from hbsae.tables.design import Design, evaluate_on, refuse_undefined
from hbsae.tables.table import Table
from hbsae.tables.transfer import mean_design, variables_like

AREAS = ""  # the key of the areas among the groupings, which no column can have


@dataclass(frozen=True, eq=False)
class Reporting:
    """A grouping to report, and each usable survey row's group: −1 if none, None if unknown."""

    areas: Areas
    survey_codes: Ints | None


@dataclass(frozen=True, eq=False)
class Frame:
    """Effects are numbered by the population's areas, then the areas that only the survey has."""

    units: Units
    reporting: dict[str, Reporting]  # the first is the areas
    place: Ints  # the effect of each of the survey's areas
    effects: int
    effect_stratum: Ints  # for ELL, whose effects are the population's clusters instead
    covariates: pd.DataFrame | None  # the formula's variables, in the population's rows
    notes: list[str]
    table: Table | None = None  # the population, with any covariates joined


def survey_units(inputs: Inputs, place: Ints) -> Units:
    """The sample as units to generate, in its own order."""
    layout, rows = inputs.layout, len(inputs.rows)
    zero, effect = np.zeros(rows, np.intp), place[layout.groups.codes]
    cells = Cells(layout.design, inputs.variance_design.matrix, effect, zero, np.ones(rows))
    weights = inputs.sample.weights[inputs.rows]
    return Units(cells, np.arange(rows), weights, zero - 1, (layout.groups,))


def survey_frame(inputs: Inputs) -> Frame:
    """For fast EB without a census."""
    groups, place = inputs.layout.groups, np.arange(len(inputs.areas))
    units = survey_units(inputs, place)
    order = np.lexsort((*inputs.layout.design.T, units.weights, groups.codes))
    reporting = {AREAS: Reporting(inputs.areas, groups.codes)}
    return Frame(
        units.take(order, units.weights[order]), reporting, place, len(place), place, None, []
    )


def population_frame(
    inputs: Inputs, population: Population, *, ell: bool, strata: Areas | None, finite: bool
) -> Frame:
    """`finite` says whether area means get the finite population correction."""
    areas, area = population._areas, population._groups.codes
    clustered = [
        len(each._cluster_ids) > len(areas.id_names) for each in (inputs.survey, population)
    ]
    position, notes = _match_areas(inputs, areas, population._table.name)
    if ell and clustered[0] != clustered[1]:
        raise SpecError("ELL needs `cluster` in both the survey and the population, or in neither.")
    table = inputs.joins.apply(population._table, areas.id_names, population._cluster_ids, notes)
    outside = position < 0
    place = np.where(outside, len(areas) + outside.cumsum() - 1, position)
    survey_area = position[inputs.layout.groups.codes]
    reporting, codes = {AREAS: Reporting(areas, survey_area)}, [area]
    for name, columns in population._grouping_ids.items():
        group, groups = group_rows(table, columns)
        reporting[name] = Reporting(
            groups, _survey_groups(inputs, groups, group, area, survey_area)
        )
        codes.append(group)

    stratum: Ints = np.zeros_like(area)
    cell: Ints = np.arange(len(table))
    effect = area
    if ell:
        stratum = stratum if strata is None else _strata(table, strata)
        effect = combine(area, stratum, label_codes(table, population._cluster_ids))
    covariates, weights = None, population._weights
    if population._of_means:
        cells, weights = _remainders(
            inputs, population, table, position if finite else position * 0 - 1
        )
    else:
        covariates, more = variables_like(inputs.design, table, inputs.table.name)
        cells, cell = _cells(inputs, table, covariates, effect, stratum, ell)
        notes += more
    kept = np.full(len(table), -1)
    notes += _extrapolation(inputs, cells, areas, area[first_rows(cell)], table.name)
    if population._excludes_sample or (population._of_means and finite):
        if population._excludes_sample and (lost := len(inputs.sample.kept) - len(inputs.rows)):
            notes.append(
                f"The {lost:,} survey rows that were left out are in neither table, so they are "
                "missing from the population. Add them to it to have them predicted."
            )
        rows = np.flatnonzero(survey_area >= 0)
        own = survey_units(inputs, place).cells.take(rows)
        codes = [
            np.r_[c, _kept_groups(name, r, rows)]
            for c, (name, r) in zip(codes, reporting.items(), strict=True)
        ]
        cell = np.r_[cell, len(cells.design) + np.arange(len(rows))]
        weights, kept = np.r_[weights, _kept_weights(inputs, population)[rows]], np.r_[kept, rows]
        cells = _append(cells, own, effect=np.zeros(len(rows), np.intp) if ell else own.effect)
    elif not population._of_means:
        sampled = np.bincount(survey_area[survey_area >= 0], minlength=len(areas))
        if (small := population._groups.sizes < sampled).any():
            notes.append(
                f"There are fewer rows in {table.name} than in the survey in "
                f"{counted(areas.labels[small])}. If its rows are area means, set `size`."
            )
    counts = [len(each.areas) for each in reporting.values()]
    units = _sorted_units(cells, cell, weights, kept, codes, counts)
    effects = len(areas) + int(outside.sum())
    return Frame(
        units, reporting, place, effects, stratum[first_rows(effect)], covariates, notes, table
    )


def _match_areas(inputs: Inputs, areas: Areas, name: str) -> tuple[Ints, list[str]]:
    survey = inputs.areas
    if len(survey.id_names) != len(areas.id_names):
        raise SpecError(
            f"Areas are identified by {listing(survey.id_names)} in the survey but by "
            f"{listing(areas.id_names)} in {name}. Give as many columns on both sides."
        )
    position, notes = areas.match(survey)
    absent = survey.labels[position < 0]
    if len(absent) == len(survey):
        raise DataError(
            f"No area of the survey ({listing(absent, 5)}) is in {name} "
            f"({listing(areas.labels, 5)}). Check that both `area` columns hold the same kind of "
            "id."
        )
    if len(absent):
        unsampled = [str(label) for label in np.delete(areas.labels, position[position >= 0])]
        pairs = [(str(label), nearest(str(label), unsampled)) for label in absent[:50]]
        guesses = [f"'{ours}' is '{theirs}'" for ours, theirs in pairs if theirs]
        notes.append(
            f"The survey has {counted(absent)} not in {name}. They inform the model, and are not "
            "reported." + (f" Check whether {listing(guesses, 5)}." if guesses else "")
        )
    return position, notes


def _extrapolation(inputs: Inputs, cells: Cells, areas: Areas, area: Ints, name: str) -> list[str]:
    """Covariates, such as a missing-value code of 999, that predict far beyond the survey."""
    x, response = inputs.layout.design, inputs.responses[0]
    y, scale = response.transformed, np.linalg.norm(x, axis=0)
    beta = np.linalg.lstsq(x / scale, y)[0] / scale
    predicted = cells.design @ beta
    beyond = np.maximum(predicted - y.max(), y.min() - predicted)
    if beyond.max() < y.std():
        return []
    term = np.abs((cells.design[beyond.argmax()] - x.mean(axis=0)) * beta).argmax()
    where = counted(areas.labels[np.unique(area[beyond >= y.std()])])
    note = (
        f"In {where} of {name}, the covariates predict far beyond the survey's values: "
        f"{inputs.design.terms[term]} reaches {cells.design[beyond.argmax(), term]:,.6g}. Look for "
        "missing-value codes or other units, or cap or transform that covariate."
    )
    if response.transform.name != "none" and beyond.max() > 100 * y.std():
        raise DataError(note)
    return [note]


def _survey_groups(
    inputs: Inputs, groups: Areas, group: Ints, area: Ints, survey_area: Ints
) -> Ints | None:
    """From the area if groups are made of whole areas, else from the survey's own columns."""
    of_area = group[first_rows(area)]
    if (of_area[area] == group).all():
        return np.where(survey_area >= 0, of_area[survey_area], -1)
    if not all(column in inputs.table for column in groups.id_names):
        return None
    codes, found = group_rows(inputs.table, groups.id_names)
    return np.where(survey_area >= 0, groups.match(found)[0][codes], -1)


def _kept_groups(name: str, reporting: Reporting, rows: Ints) -> Ints:
    if reporting.survey_codes is None or (reporting.survey_codes[rows] < 0).any():
        raise DataError(
            f"Sampled units keep their values, so the survey must say which group of '{name}' each "
            "is in. Add that column to it, with the population's categories."
        )
    return reporting.survey_codes[rows]


def _kept_weights(inputs: Inputs, population: Population) -> Floats:
    """A sampled unit counts as a census row does: once, or for each of its members."""
    name = population._weights_name
    homes = inputs.sample.design.household
    if name is None or homes.max() + 1 < len(homes):  # in a survey of people, each has a row
        return np.ones(len(inputs.rows))
    if inputs.survey._has_members:
        return inputs.survey._members[inputs.rows]
    sizes = inputs.table.numbers(name)
    inputs.table.refuse(~(sizes > 0), name, "is missing or not positive", "Correct it.")
    return sizes


def _strata(table: Table, strata: Areas) -> Ints:
    codes, found = group_rows(table, strata.id_names)
    position, _ = strata.match(found)
    if (position < 0).any():
        raise DataError(
            f"The strata {listing(found.labels[position < 0])} of {table.name} are not in the "
            "survey, so they have no model. Merge them with sampled strata."
        )
    return position[codes]


def _cells(
    inputs: Inputs, table: Table, covariates: pd.DataFrame, effect: Ints, stratum: Ints, ell: bool
) -> tuple[Cells, Ints]:
    frames = {inputs.design: covariates}
    if ell and inputs.variance_design is not inputs.design:
        frames[inputs.variance_design] = variables_like(
            inputs.variance_design, table, "the survey"
        )[0]
    columns = [column for frame in frames.values() for _, column in frame.items()]
    cell = combine(effect, *(pd.factorize(column, sort=True)[0] for column in columns))
    first = first_rows(cell)

    def matrix(design: Design) -> Floats:
        values = evaluate_on(design, frames[design].iloc[first])
        refuse_undefined(design.terms, values, table, cell)
        return values

    x = matrix(inputs.design)
    z = x if len(frames) == 1 else matrix(inputs.variance_design)
    return Cells(x, z if ell else x[:, :0], effect[first], stratum[first], np.ones(len(x))), cell


def _remainders(
    inputs: Inputs, population: Population, table: Table, position: Ints
) -> tuple[Cells, Floats]:
    """From area means: one unit for the mean of each area's unsampled part, and its size."""
    layout, area, size = inputs.layout, population._groups.codes, population._weights
    means = mean_design(inputs.design, layout.groups.codes, table, inputs.table.name)
    refuse_undefined(inputs.design.terms, means, table)
    if not population._excludes_sample:
        inside: Mask = position >= 0
        n, sample_means = np.zeros(len(table)), np.zeros_like(means)
        n[position[inside]] = layout.groups.sizes[inside]
        sample_means[position[inside]] = area_means(layout.design, layout.groups)[inside]
        if (short := size < n[area]).any():
            raise DataError(
                f"The size in {table.name} is below the sample size in {table.where(short)}. It "
                "must count the same units as the survey's rows."
            )
        totals, size = size[:, None] * means - (n[:, None] * sample_means)[area], size - n[area]
        means = totals / np.where(size > 0, size, 1)[:, None]
    spread = 1 / np.sqrt(np.where(size > 0, size, 1))
    return Cells(means, means[:, :0], area, np.zeros_like(area), spread), size


def _append(cells: Cells, own: Cells, effect: Ints) -> Cells:
    """Kept units get cells too, whose generated values are then overwritten."""
    width = cells.variance_design.shape[1]
    return Cells(
        np.vstack([cells.design, own.design]),
        np.vstack([cells.variance_design, own.variance_design[:, :width]]),
        np.r_[cells.effect, effect],
        np.r_[cells.stratum, own.stratum],
        np.r_[cells.spread, own.spread],
    )


def _sorted_units(
    cells: Cells, cell: Ints, weights: Floats, kept: Ints, codes: list[Ints], counts: list[int]
) -> Units:
    """Sorting by content makes results independent of the order of the population's rows."""
    renumbered = combine(codes[0], cell)
    order = np.lexsort((*codes[1:], weights, renumbered))
    groupings = tuple(Groups(c[order], count) for c, count in zip(codes, counts, strict=True))
    ordered = cells.take(cell[first_rows(renumbered)])
    return Units(ordered, renumbered[order], weights[order], kept[order], groupings)
