"""Matching a population to a model's survey, and arranging its rows as units to generate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, Mask
from hbsae.census.matching.arranging import Coder, census_levels
from hbsae.census.matching.comparability import Seen, Tally
from hbsae.census.matching.coverage import mismatch_notes, selected_records
from hbsae.census.matching.linking import Matching, linked_levels
from hbsae.census.matching.locating import location_notes
from hbsae.census.matching.means import units_of_means
from hbsae.census.matching.resolution import Resolution
from hbsae.census.reading.chunks import Chunk, Records, Store, chunk_of_area
from hbsae.census.reading.partitioning import Partitioner
from hbsae.census.reading.population import Population
from hbsae.census.subsampling import held
from hbsae.census.units import Cells, Units
from hbsae.components.data.records import UnitData
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.indicators.catalogue import Indicator
from hbsae.parallel import Workers
from hbsae.tables.formats.missing_codes import across_batches
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import first_rows, group_rows

AREAS = ""  # the key of the areas among the groupings, which no column can have


@dataclass(frozen=True, eq=False)
class Reporting:
    """A grouping to report, and each usable survey row's group: −1 if none, None if unknown."""

    areas: Areas
    survey_codes: Ints | None


@dataclass(frozen=True, eq=False)
class Frame:
    """A population that is matched to the survey, and ready to generate.

    Effects are numbered by the population's areas, then the areas that only the survey has.
    """

    chunks: list[Chunk]
    reporting: dict[str, Reporting]  # the first is the areas
    people: Floats  # the weight of each row of the results
    place: Ints  # the effect of each of the survey's areas
    effects: int
    effect_stratum: Ints  # for ELL, whose effects are the population's clusters instead
    covariate_check: pd.DataFrame
    notes: list[str]
    links: dict[str, Matching]  # of the further kinds of effect: clusters and groups
    observed: Floats | None = None  # the part of `people` in sampled units that keep their values

    @property
    def areas(self) -> Areas:
        return self.reporting[AREAS].areas


def survey_units(data: UnitData, place: Ints, links: Mapping[str, Matching]) -> Units:
    """Return the sample as units to generate, in its own order."""
    layout = data.layout
    rows = len(data.rows)
    further = [link.place[data.levels[name].codes] for name, link in links.items()]
    cells = Cells(
        design=layout.design,
        covariates=data.covariates,
        effect=np.column_stack([place[data.area], *further]),
        stratum=np.zeros(rows, np.intp),
        spread=np.ones(rows),
        points=np.empty((rows, 0)) if data.points is None else data.points,
        pixel=np.zeros(rows, np.intp),
    )
    weights = data.sample.weights[data.rows]
    lines = {name: values[data.rows] for name, values in data.sample.columns.items()}
    kept = np.full(rows, -1, np.intp)
    return Units(cells, np.arange(rows), weights, kept, (layout.groups,), lines)


def sample_frame(data: UnitData) -> Frame:
    """Return a frame for generating the survey's records, in its own areas, clusters and groups."""
    place = np.arange(len(data.areas))
    links = {
        name: Matching.of(each.labels, np.arange(len(each))) for name, each in data.levels.items()
    }
    return Frame(
        chunks=[],
        reporting={AREAS: Reporting(data.areas, data.area)},
        people=data.layout.groups.sizes.astype(float),
        place=place,
        effects=len(place),
        effect_stratum=place,
        covariate_check=pd.DataFrame(),
        notes=[],
        links=links,
    )


def survey_frame(data: UnitData) -> Frame:
    """Return a frame in which the survey stands in for the census, for fast EB without one."""
    groups = data.layout.groups
    place = np.arange(len(data.areas))
    # Without a census, the clusters that the survey missed are unknown.
    links = {name: Matching.of(None, np.full(len(each), -1)) for name, each in data.levels.items()}
    units = survey_units(data, place, links)
    units.cells.effect[:, 1:] = 0
    order = np.lexsort((*units.lines.values(), *data.layout.design.T, units.weights, groups.codes))
    units = units.take(order, units.weights[order])
    return Frame(
        chunks=held(units),
        reporting={AREAS: Reporting(data.areas, groups.codes)},
        people=units.totals,
        place=place,
        effects=len(place),
        effect_stratum=place,
        covariate_check=pd.DataFrame(),
        notes=[],
        links=links,
    )


def population_frame(
    data: UnitData,
    population: Population,
    indicators: Mapping[str, Indicator],
    store: Store,
    resolution: Resolution,
    ell: bool,
    strata: Areas | None,
    variances: bool,
    finite: bool,
    workers: Workers,
    progress: bool,
) -> Frame:
    """Match a population to the survey, and arrange its rows as chunks of units.

    `variances` says whether the variance model's covariates are needed, and `finite` whether area
    means get the finite population correction.
    """
    areas, name = population.areas, population.name
    clustered = {len(each.cluster_ids) > len(areas.id_names) for each in (data.survey, population)}
    position, notes = match_areas(data.areas, areas, name)
    if ell and len(clustered) > 1:
        raise SpecError("ELL needs `cluster` in both the survey and the population, or in neither.")
    own = Matching.of(areas, position)
    notes += location_notes(data, population, workers)
    links, link_notes = linked_levels(data, population, workers)
    survey_area = position[data.area]
    reporting = _reporting(data, population, survey_area)
    groupings = [each.areas for each in reporting.values()]
    levels = census_levels(population, links, workers)
    coder = Coder(data, population, groupings, indicators, ell, strata, variances, levels)
    notes += [*population.selection.notes, *mismatch_notes(data, population), *link_notes]
    # Other records still inform the model, but are neither kept nor compared with the population.
    survey_area = np.where(selected_records(data, population), survey_area, -1)
    tally = Tally(data, population, survey_area, strata)

    notes += _sample_notes(data, population, survey_area)
    keeps_sample = population.excludes_sample or (population.of_means and finite)
    kept = _kept_records(coder, reporting, survey_area) if keeps_sample else None
    if population.of_means:
        corrected = position if finite else np.full_like(position, -1)
        units = units_of_means(coder, tally, kept, corrected)
        finished = [_Finished.of(store.keep(0, units), units)]
    else:
        finished = _streamed(coder, tally, kept, store, resolution, workers, progress)
    chunks = []
    people = np.zeros(sum(map(len, groupings)))
    observed = np.zeros(len(people))
    first_effect = 0
    for each in finished:
        chunks.append(each.chunk.numbered_from(first_effect) if ell else each.chunk)
        people[each.rows] += each.people
        observed[each.rows] += each.observed
        first_effect += len(each.effect_stratum)
    check, findings = tally.findings()
    notes += population.count_notes
    if resolution.ranked and any(each.binned for each in finished):
        notes.append(resolution.note)
    notes = [*population.scan.notes, *population.total_notes, *notes, *coder.notes, *findings]
    return Frame(
        chunks=chunks,
        reporting=reporting,
        people=people,
        place=own.place,
        effects=own.count,
        effect_stratum=np.concatenate([each.effect_stratum for each in finished]),
        covariate_check=check,
        notes=list(dict.fromkeys(notes)),
        links=links,
        observed=observed if keeps_sample else None,
    )


@dataclass(frozen=True, eq=False)
class _Finished:
    """A chunk, and all that the frame needs to know of its units."""

    chunk: Chunk
    rows: Ints  # of the results, in which it has `people`
    people: Floats
    observed: Floats  # those of them who keep the survey's values
    effect_stratum: Ints
    binned: bool

    @classmethod
    def of(cls, chunk: Chunk, units: Units) -> "_Finished":
        rows = np.flatnonzero(units.totals)
        cells = units.cells
        effect_stratum = cells.stratum[np.diff(cells.effect[:, 0], prepend=-1) > 0]
        observed = np.zeros(len(units.totals))
        if len(units.keeping):
            weights = units.weights * (units.kept >= 0)
            observed = np.concatenate([groups.total(weights) for groups in units.groupings])
        binned = bool(len(units.several))
        return cls(chunk, rows, units.totals[rows], observed[rows], effect_stratum, binned)


def _sample_notes(data: UnitData, population: Population, survey_area: Ints) -> list[str]:
    """Warn of survey rows that the population lacks."""
    if population.excludes_sample:
        if not (lost := _left_out(data)):
            return []
        return [
            f"The {lost:,} survey rows that were left out are in neither table, so they are "
            "missing from the population. Add them to it to have them predicted."
        ]
    sampled = np.bincount(survey_area[survey_area >= 0], minlength=len(population.areas))
    small = population.counts < sampled
    return [_too_few(population, small)] if small.any() and not population.of_means else []


def _too_few(population: Population, small: Mask) -> str:
    name, areas = population.name, counted(population.areas.labels[small])
    if population.counts_name is None:
        return (
            f"There are fewer rows in {name} than in the survey in {areas}. If its rows are area "
            "means, set `size`; if they are cells, set `counts`."
        )
    return (
        f"The counts of {name} add up to fewer units than the survey has in {areas}. They must be "
        "numbers of the survey's units, not shares or thousands."
    )


def _left_out(data: UnitData) -> int:
    """Count the survey's unusable rows, among those that its `where` may select."""
    survey = data.survey
    lost = ~data.sample.kept
    if survey.where is not None:
        lost &= np.logical_or(*survey.where.evaluate(survey.table))
    return int(lost.sum())


def _streamed(
    coder: Coder,
    tally: Tally,
    kept: Records | None,
    store: Store,
    resolution: Resolution,
    workers: Workers,
    progress: bool,
) -> list[_Finished]:
    population = coder.population
    memory = coder.checked_memory()
    chunk = chunk_of_area(resolution.work(population))
    partitioner = Partitioner(population.scan, population.rows.astype(np.int64), chunk, store)
    batches = partitioner.partition(coder.tables, coder.coded, workers, progress)
    coder.notes.extend(across_batches(note for batch in batches for note in batch.notes))

    def finish(index: int, records: Records) -> tuple[_Finished, Seen]:
        units, records = coder.units(records)
        seen = tally.of_chunk(units, records, exactly=chunk[-1] == 0)
        units = resolution.applied(units)
        return _Finished.of(store.keep(index, units), units), seen

    finished = []
    with partitioner.collected(
        batches, finish, workers, progress, more=kept, memory=memory
    ) as chunks:
        for each, seen in chunks:
            finished.append(each)
            tally.seen.include(seen)
    return finished


def _reporting(data: UnitData, population: Population, survey_area: Ints) -> dict[str, Reporting]:
    reporting = {AREAS: Reporting(population.areas, survey_area)}
    area = group_rows(population.combinations, population.areas.id_names)[0]
    for name, columns in population.grouping_ids.items():
        group, groups = group_rows(population.combinations, columns)
        reporting[name] = Reporting(groups, _survey_groups(data, groups, group, area, survey_area))
    return reporting


def match_areas(survey: Areas, areas: Areas, name: str) -> tuple[Ints, list[str]]:
    """Return each survey area's position among the population's `areas`, or −1, and warnings."""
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
        notes.append(
            f"The survey has {counted(absent)} not in {name}. They inform the model, and are not "
            f"reported.{areas.mismatch(survey, position, name)}"
        )
    return position, notes


def _survey_groups(
    data: UnitData, groups: Areas, group: Ints, area: Ints, survey_area: Ints
) -> Ints | None:
    """Return each survey row's group, or None if the survey does not show it.

    It comes from the area if groups are made of whole areas, and else from the survey's columns.
    """
    of_area = group[first_rows(area)]
    if (of_area[area] == group).all():
        return np.where(survey_area >= 0, of_area[survey_area], -1)
    if not all(column in data.table for column in groups.id_names):
        return None
    codes, found = group_rows(data.table, groups.id_names)
    return np.where(survey_area >= 0, groups.match(found)[0][codes], -1)


def _kept_records(coder: Coder, reporting: dict[str, Reporting], survey_area: Ints) -> Records:
    """Return the records of the sampled units that belong to the population."""
    rows = np.flatnonzero(survey_area >= 0)
    codes = [_kept_groups(name, each, rows) for name, each in reporting.items()]
    return coder.kept(rows, _kept_weights(coder.data, coder.population)[rows], codes)


def _kept_groups(name: str, reporting: Reporting, rows: Ints) -> Ints:
    if reporting.survey_codes is None or (reporting.survey_codes[rows] < 0).any():
        raise DataError(
            f"Sampled units keep their values, so the survey must say which group of '{name}' each "
            "is in. Add that column to it, with the population's categories."
        )
    return reporting.survey_codes[rows]


def _kept_weights(data: UnitData, population: Population) -> Floats:
    """Weight each sampled unit as a census row is weighted: once, or for each of its members."""
    name = population.weights_name
    homes = data.sample.design.household
    if name is None or homes.max() + 1 < len(homes):  # in a survey of people, each has a row
        return np.ones(len(data.rows))
    if data.survey.has_members:
        return data.survey.members[data.rows]
    sizes = data.table.numbers(name)
    data.table.refuse(~(sizes > 0), name, "is missing or not positive", "Correct it.")
    return sizes


def with_periods(areas: Areas, survey: Areas) -> Areas:
    """Return a population's areas over time, if the survey's are and it has several periods."""
    if survey.time is None:
        return areas
    timed = areas.timed_as(survey)
    if survey.time in survey.orders:
        timed = replace(timed, orders={str(timed.time): survey.orders[survey.time]} | areas.orders)
    return timed if len(timed.periods) > 1 else areas
