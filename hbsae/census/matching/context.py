"""A census's means of the covariates by area and by cluster, for contextual effects."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hbsae.arrays import Floats, Ints, sums
from hbsae.census.matching.arranging import Coder, census_levels
from hbsae.census.matching.frames import Frame
from hbsae.census.matching.linking import Matching, has_clusters, link_clusters
from hbsae.census.matching.locating import location_notes
from hbsae.census.reading.chunks import Records
from hbsae.census.reading.population import Population, partitioner_for
from hbsae.components.data.records import UnitData
from hbsae.components.effects.rows import AREA, CLUSTER
from hbsae.errors import DataError, SpecError, counted
from hbsae.limits import check_memory
from hbsae.parallel import Workers, while_open
from hbsae.tables.formulas.design_matrix import refuse_undefined
from hbsae.tables.ids.areas import Areas


@dataclass(frozen=True, eq=False)
class CensusMeans:
    """A census's means (level, term) of the design, over the units of each area and cluster.

    Clusters have means only if the survey's are among the census's. A last column has the centred
    log number of units.
    """

    name: str
    labels: dict[str, Areas]
    means: dict[str, Floats]
    in_survey: dict[str, Floats]  # for the survey's own areas and clusters

    @classmethod
    def of(cls, data: UnitData, population: Population) -> tuple["CensusMeans", list[str]]:
        if population.of_means:
            raise SpecError("contextual needs a population of units or cells, not of area means.")
        areas = population.areas
        links = {}
        notes = []
        workers = while_open(population.workers)
        location_notes(data, population, workers)  # for its errors: a prediction gives the warnings
        labels = {AREA: areas}
        position = {AREA: areas.match(data.areas)[0]}
        if CLUSTER in data.levels and has_clusters(population):
            link = link_clusters(data, data.levels[CLUSTER], population, workers)[0]
            assert link.labels is not None
            if (found := link.place < len(link.labels)).any():
                links[CLUSTER], labels[CLUSTER] = link, link.labels
                position[CLUSTER] = np.where(found, link.place, -1)
            else:
                notes.append(
                    f"The survey's clusters are not among those of {population.name}, so the "
                    "contextual means are by area only."
                )
        means = _design_means(data, population, links, labels, workers)
        in_survey = {by: _at(means[by], position[by]) for by in means}
        if (lacking := position[AREA] < 0).any():
            in_survey[AREA][lacking, :-1] = data.layout.means[lacking]
            notes.append(
                f"The survey has {counted(data.areas.labels[lacking])} not in {population.name}. "
                "Their contextual means are the survey's own."
            )
        return cls(population.name, labels, means, in_survey), notes

    def for_frame(self, frame: Frame) -> dict[str, Floats]:
        """Return the means for the areas and clusters of the population that is being predicted."""
        wanted = {AREA: frame.areas} | {by: link.labels for by, link in frame.links.items()}
        found = {}
        for by, labels in self.labels.items():
            if (theirs := wanted[by]) is None:
                raise SpecError(
                    "The fit uses the census's cluster means, so the population needs `cluster`."
                )
            if theirs is labels:
                found[by] = self.means[by]
                continue
            position = replace(labels).match(replace(theirs))[0]  # copies, which keep no index
            if (position < 0).any():
                raise DataError(
                    f"The population has {counted(theirs.labels[position < 0], by)} not in "
                    f"{self.name}, which gave the contextual means. Fit with contextual set to a "
                    "population that has them all."
                )
            found[by] = self.means[by][position]
        return found


def _at(means: Floats, position: Ints) -> Floats:
    return np.where(position[:, None] < 0, np.nan, means[position])


def _design_means(
    data: UnitData,
    population: Population,
    links: dict[str, Matching],
    labels: dict[str, Areas],
    workers: Workers,
) -> dict[str, Floats]:
    coder = Coder(
        data,
        population,
        groupings=[population.areas],
        indicators={},
        ell=False,
        strata=None,
        variances=False,
        levels=census_levels(population, links, workers),
    )
    width = len(data.design.terms) + 1
    count = sum(map(len, labels.values()))
    advice = "Use fewer covariates, or leave out the population's `cluster`."
    check_memory(8.0 * count * width, f"Contextual means of {count:,} areas and clusters", advice)
    totals: dict[str, Floats] = {by: np.zeros((len(each), width)) for by, each in labels.items()}
    with partitioner_for(population, workers) as partitioner:
        batches = partitioner.partition(coder.tables, coder.coded, workers)
        finish = partial(_chunk_totals, coder)
        memory = coder.checked_memory()
        with partitioner.collected(batches, finish, workers, memory=memory) as chunks:
            for chunk in chunks:
                for by, (first, own) in chunk.items():
                    totals[by][first : first + len(own)] = own
    for total in totals.values():
        size = total[:, -1].copy()
        total[:, :-1] /= size[:, None]
        total[:, -1] = np.log(size) - np.average(np.log(size), weights=size)
    return totals


def _chunk_totals(coder: Coder, _: int, records: Records) -> dict[str, tuple[int, Floats]]:
    """Return a chunk's first area and cluster, and each one's sums of the design and the units."""
    design = coder.data.design
    records = coder.with_clusters(records)
    matrix = coder.matrix(design, records, slice(None))
    refuse_undefined(design.terms, matrix, coder.rows(records))
    counts = records.get("count", np.ones(len(matrix)))
    columns = [*(column * counts for column in matrix.T), counts]
    codes = {AREA: records["group0"]} | {by: records[f"level {by}"] for by in coder.levels}
    totals = {}
    for by, each in codes.items():
        first = int(each.min())
        within = (each - first).astype(np.intp)
        totals[by] = first, np.column_stack([sums(within, column) for column in columns])
    return totals
