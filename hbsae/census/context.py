"""A census's means of the covariates by area and by cluster, for contextual effects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, sums
from hbsae.census.arranging import Coder
from hbsae.census.frames import Frame
from hbsae.census.linking import Link, has_clusters, link_clusters
from hbsae.census.population import Population
from hbsae.components.unit_data import UnitData
from hbsae.components.unit_levels import AREA, CLUSTER
from hbsae.errors import DataError, SpecError, counted
from hbsae.tables.areas import Areas
from hbsae.tables.design_matrix import refuse_undefined
from hbsae.tables.table import Table


@dataclass(frozen=True, eq=False)
class CensusMeans:
    """Means (level, term) of the design over the units of each area, and of each cluster if the
    survey's clusters are among the census's. A last column has the centred log number of units.
    """

    name: str
    labels: dict[str, Areas]
    means: dict[str, Floats]
    in_survey: dict[str, Floats]  # for the survey's own areas and clusters

    @classmethod
    def of(cls, data: UnitData, population: Population) -> tuple["CensusMeans", list[str]]:
        if population.of_means:
            raise SpecError("contextual needs a population of units or cells, not of area means.")
        areas, links, notes = population.areas, {}, []
        labels, position = {AREA: areas}, {AREA: areas.match(data.areas)[0]}
        if CLUSTER in data.levels and has_clusters(population):
            link = link_clusters(data, data.levels[CLUSTER], population)[0]
            assert link.labels is not None
            if (found := link.place < len(link.labels)).any():
                links[CLUSTER], labels[CLUSTER] = link, link.labels
                position[CLUSTER] = np.where(found, link.place, -1)
            else:
                notes.append(
                    f"The survey's clusters are not among those of {population.name}, so the "
                    "contextual means are by area only."
                )
        means = _design_means(data, population, links, labels)
        in_survey = {by: _at(means[by], position[by]) for by in means}
        if (lacking := position[AREA] < 0).any():
            in_survey[AREA][lacking, :-1] = data.layout.means[lacking]
            notes.append(
                f"The survey has {counted(data.areas.labels[lacking])} not in {population.name}. "
                "Their contextual means are the survey's own."
            )
        return cls(population.name, labels, means, in_survey), notes

    def for_frame(self, frame: Frame) -> dict[str, Floats]:
        """For the areas and clusters of the population that is being predicted."""
        wanted = {AREA: frame.areas} | {by: link.labels for by, link in frame.links.items()}
        found = {}
        for by, labels in self.labels.items():
            if (theirs := wanted[by]) is None:
                raise SpecError(
                    "The fit uses the census's cluster means, so the population needs `cluster`."
                )
            position = labels.match(theirs)[0]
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
    data: UnitData, population: Population, links: dict[str, Link], labels: dict[str, Areas]
) -> dict[str, Floats]:
    coder = Coder(data, population, [population.areas], {}, False, None, False, links)
    totals: dict[str, Floats] = {
        by: np.zeros((len(each), len(data.design.terms) + 1)) for by, each in labels.items()
    }
    for records in coder.batches():
        design = coder.matrix(data.design, records, np.arange(len(records["row"])))
        rows = Table(pd.DataFrame(index=records["row"]), population.name)
        refuse_undefined(data.design.terms, design, rows)
        counted_design = np.vstack([design.T, np.ones(len(design))]) * records.get("count", 1)
        for by, total in totals.items():
            codes = records["group0" if by == AREA else f"level {by}"]
            total += np.column_stack([sums(codes, each, len(total)) for each in counted_design])
    for total in totals.values():
        size = total[:, -1].copy()
        total[:, :-1] /= size[:, None]
        total[:, -1] = np.log(size) - np.average(np.log(size), weights=size)
    return totals
