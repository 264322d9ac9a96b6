"""Reading a census's rows as a prediction would, but before any fit."""

from hbsae.census.arranging import Coder
from hbsae.census.coverage import mismatch_notes
from hbsae.census.frames import match_areas, population_frame
from hbsae.census.lines import with_lines
from hbsae.census.linking import linked_levels
from hbsae.census.parts import HELD_ROWS, Store
from hbsae.census.requests import checked_request
from hbsae.census.resolution import Resolution
from hbsae.cli.analysis import Analysis
from hbsae.errors import warn
from hbsae.indicators.catalogue import parse_indicators
from hbsae.tables.categories import group_rows


def read_census(analysis: Analysis) -> None:
    """Raise and warn as `predict` does about the population."""
    population, asked = analysis.population, analysis.spec.model
    assert population is not None
    assert asked is not None
    parsed = parse_indicators(analysis.spec.indicators)
    indicators = checked_request(analysis.model.data, asked.method, population, parsed)
    data, ell = with_lines(analysis.model.data, indicators), asked.method == "ell"
    strata = group_rows(data.table, (asked.by_stratum,))[1] if ell and asked.by_stratum else None
    variances = asked.method in ("hb", "ell")
    resolution = Resolution.of(population, indicators, False, asked.method == "fast-eb")
    if population.of_means or resolution.work(population).sum() <= HELD_ROWS:
        needs = ell, strata, variances, not asked.robust
        frame = population_frame(
            data, population, indicators, Store(None), resolution, *needs, 1, False
        )
        warn(*frame.notes)
        return
    # Sorting a larger census takes a scratch folder, so each batch is judged by itself.
    links, notes = linked_levels(data, population)
    unmatched = match_areas(data.areas, population.areas, population.name)[1]
    warn(*unmatched, *mismatch_notes(data, population), *notes)
    coder = Coder(data, population, [population.areas], indicators, ell, strata, variances, links)
    for records in coder.batches():
        coder.units(records, 0)
    warn(*population.scan.notes, *population.total_notes, *population.count_notes, *coder.notes)
