"""A population that is given as each area's covariate means and size."""

import numpy as np

from hbsae.arrays import Floats, Ints, Mask
from hbsae.census.matching.arranging import Coder
from hbsae.census.matching.comparability import Tally
from hbsae.census.matching.shares import factor_shares
from hbsae.census.reading.chunks import Records
from hbsae.census.reading.population import Population
from hbsae.census.reading.sorting import arranged
from hbsae.census.units import Cells, Units
from hbsae.components.data.area_sums import area_means
from hbsae.components.data.records import UnitData
from hbsae.errors import DataError
from hbsae.tables.formats.missing_codes import column_doubts
from hbsae.tables.formats.table import Table
from hbsae.tables.formulas.design_matrix import refuse_undefined
from hbsae.tables.formulas.transfer import mean_design


def units_of_means(coder: Coder, tally: Tally, kept: Records | None, position: Ints) -> Units:
    """Make a unit for the mean of each area's unsampled units, and one for each sampled unit."""
    data, population = coder.data, coder.population
    ids = population.areas.id_names
    table = data.joins.apply(population.means, ids, ids, coder.notes)
    records = coder.labels(table)
    coder.notes.extend(column_doubts(table, [population.size_name], "size"))
    reserved = [*population.combinations.frame, *filter(None, [population.size_name])]
    shares = factor_shares(data.design, data.layout.groups.codes, table, reserved)
    means = mean_design(data.design, data.area, table, data.table.name, shares, coder.notes)
    refuse_undefined(data.design.terms, means, table)
    tally.add_means(population.means, records, shares)
    design, size = _remainders(data, population, table, records, means, position)
    records |= {
        "weight": size,
        "design": design,
        "spread": 1 / np.sqrt(np.where(size > 0, size, 1)),
    }
    if kept is not None:
        own = kept | {
            "design": data.layout.design[kept["kept"]],
            "spread": np.ones(len(kept["weight"])),
        }
        records = {name: np.concatenate([column, own[name]]) for name, column in records.items()}
    records = arranged(records, ["group0", "kept"])
    x, area = records["design"], records["group0"]
    cells = Cells(
        design=x,
        covariates=x[:, :0],
        effect=coder.effects(area, records),
        stratum=records["stratum"],
        spread=records["spread"],
        points=x[:, :0],
        pixel=np.zeros(len(x), np.intp),
    )
    tally.add_predictions(x, area, records["weight"])
    return coder.with_cells(records, cells, np.arange(len(x)))


def _remainders(
    data: UnitData,
    population: Population,
    table: Table,
    records: Records,
    means: Floats,
    position: Ints,
) -> tuple[Floats, Floats]:
    """Return the design's means over each area's unsampled units, and the number of those units."""
    layout = data.layout
    area, size = records["group0"], records["weight"]
    if not population.excludes_sample:
        inside: Mask = position >= 0
        n, sample_means = np.zeros(len(table)), np.zeros_like(means)
        n[position[inside]] = layout.groups.sizes[inside]
        sample_means[position[inside]] = area_means(layout.design, layout.groups)[inside]
        if (short := size < n[area]).any():
            raise DataError(
                f"The size in {table.name} is below the sample size in {table.where(short)}. It "
                "must count the same units as the survey's rows."
            )
        totals = size[:, None] * means - (n[:, None] * sample_means)[area]
        size = size - n[area]
        means = totals / np.where(size > 0, size, 1)[:, None]
    return means, size
