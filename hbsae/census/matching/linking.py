"""Finding a survey's clusters and groups among those of a population."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hbsae.arrays import Ints, Mask
from hbsae.census.matching.coverage import selected_records
from hbsae.census.matching.locating import coordinate_columns, joined
from hbsae.census.reading.passes import summarise
from hbsae.census.reading.population import Population, clusters_of, distinct_rows, selected_batches
from hbsae.components.data.classifications import Levels
from hbsae.components.data.records import UnitData
from hbsae.components.effects.rows import CLUSTER
from hbsae.errors import counted, listing
from hbsae.parallel import Workers
from hbsae.tables.formats.read import Scan
from hbsae.tables.formats.table import Table
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import group_rows

_NO_CLUSTERS = (
    "The population names no `cluster`, so its areas are taken to have very many small clusters, "
    "whose effects average out. Where an area has few, its intervals are too narrow: name the "
    "population's `cluster` if it has one."
)


@dataclass(frozen=True, eq=False)
class Matching:
    """The place of a survey's areas, clusters or groups among the effects to generate.

    Effects are numbered by the population's levels, then those that only the survey has.

    A population without clusters has no `labels`. All its units then point to effect 0, which must
    be zero, and each draws a cluster effect of its own; or in a raster, each pixel does.
    """

    labels: Areas | None
    place: Ints  # the effect of each of the survey's levels
    count: int
    by_pixel: bool = False

    @classmethod
    def of(cls, labels: Areas | None, position: Ints) -> "Matching":
        """Number the effects from each survey level's `position` among the labels, or −1."""
        own = 1 if labels is None else len(labels)
        outside = position < 0
        place = np.where(outside, own + outside.cumsum() - 1, position)
        return cls(labels, place, own + int(outside.sum()))


def linked_levels(
    data: UnitData, population: Population, workers: Workers
) -> tuple[dict[str, Matching], list[str]]:
    """Return a matching for each of the survey's classifications, and warnings."""
    links, notes = {}, []
    for name, levels in data.levels.items():
        link = link_clusters if name == CLUSTER else _link_groups
        links[name], found = link(data, levels, population, workers)
        notes += found
    return links, notes


def has_clusters(population: Population) -> bool:
    return len(population.cluster_ids) > len(population.areas.id_names)


def _expected(data: UnitData, levels: Levels, population: Population) -> Mask:
    """Mark the levels that the population should have: those with a record that it would select."""
    inside = population.areas.match(data.areas)[0][data.area] >= 0
    records = levels.codes[inside & selected_records(data, population)]
    return np.bincount(records, minlength=len(levels)) > 0


def link_clusters(
    data: UnitData, clusters: Levels, population: Population, workers: Workers
) -> tuple[Matching, list[str]]:
    unmatched = np.full(len(clusters), -1)
    if population.grid is not None:
        return replace(Matching.of(None, unmatched), by_pixel=True), []
    if not has_clusters(population):
        return Matching.of(None, unmatched), [_NO_CLUSTERS]
    ids, ours = population.cluster_ids, clusters.labels.id_names
    depth = len(population.areas.id_names)
    labels = clusters_of(population, workers).labels
    # Primary units are often numbered 1, 2, … as the census's clusters are, and yet are others.
    comparable = len(ours) == len(ids) and (
        data.survey.cluster_columns or ours[depth:] == ids[depth:]
    )
    position, notes = labels.match_few(clusters.labels) if comparable else (unmatched, [])
    reported = _expected(data, clusters, population)
    lost = reported & (position < 0)
    if lost.sum() > reported.sum() / 2:  # the few that match may well do so by chance
        note = (
            f"The survey's clusters ({listing(ours[depth:])}) cannot be found in {population.name} "
            f"({listing(ids[depth:])}), so all of its clusters get new effects. If they are the "
            "same, give both tables a `cluster` with the same ids, for narrower intervals."
        )
        return Matching.of(labels, unmatched), [note]
    if lost.any():
        notes.append(
            f"The survey has {counted(clusters.labels.labels[lost], 'cluster')} not in "
            f"{population.name}. They inform the model, but no cluster of the population."
        )
    return Matching.of(labels, position), notes


def _link_groups(
    data: UnitData, groups: Levels, population: Population, workers: Workers
) -> tuple[Matching, list[str]]:
    """Match groups, whose columns are the population's own or are joined to it."""
    columns = groups.labels.id_names
    heading, joins = population.scan.heading, data.joins
    own = [each for each in columns if population.scan.has_own(each) or each not in joins]
    own += [each for each in joins.on if each in heading]
    ids, joined_columns = population.areas.id_names, [each for each in columns if each not in own]
    if joins.locator is not None and any(each in joins.locator.rasters for each in joined_columns):
        table = _distinct_by_place(data, population, own, columns, workers)
    else:
        if joins.by_cluster is not None and any(
            each in joins.by_cluster for each in joined_columns
        ):
            ids = population.cluster_ids
        else:
            joins = replace(joins, by_cluster=None)  # since areas are far fewer
        keys = list(dict.fromkeys([*ids, *own]))
        table = distinct_rows(population, keys, data.label_columns, workers)
        table = joins.by_id(table, population.areas.id_names, ids, [])
    labels = group_rows(table, columns)[1]
    position, notes = labels.match(groups.labels)
    if (lost := _expected(data, groups, population) & (position < 0)).any():
        notes.append(
            f"The survey has {counted(groups.labels.labels[lost], 'group')} of "
            f"{listing(columns)} not in {population.name}. Check that both code it alike."
            + labels.mismatch(groups.labels, position, population.name)
        )
    return Matching.of(labels, position), notes


def _distinct_by_place(
    data: UnitData,
    population: Population,
    own: list[str],
    columns: tuple[str, ...],
    workers: Workers,
) -> Table:
    """Return the combinations of `columns`, of which rasters give some and the table its `own`."""
    read = [*population.cluster_ids, *own, *coordinate_columns(data, population)]

    def of_batches(scan: Scan) -> Iterator[pd.DataFrame]:
        for batch in selected_batches(population, scan, read, data.label_columns):
            table = joined(data, population, batch, [])
            yield table.frame[list(map(table.spelling, columns))].drop_duplicates()

    def combined(*frames: pd.DataFrame) -> pd.DataFrame:
        return pd.concat(frames, ignore_index=True).drop_duplicates()

    heading = population.scan.heading
    return heading.with_frame(summarise(population.scan, of_batches, combined, workers))
