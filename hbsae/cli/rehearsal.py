"""Finding the mistakes in what follows the fit, before a fit that may take hours."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hbsae.cli.analysis import Analysis
from hbsae.errors import about, quietly, warn
from hbsae.results import decisions
from hbsae.results.benchmark_request import Benchmark
from hbsae.results.change import chosen_periods
from hbsae.results.flags import Flags, flag
from hbsae.results.grouping import Grouping
from hbsae.results.totals import Totals
from hbsae.tables.geography.boundaries import Boundaries, join_boundaries
from hbsae.tables.ids.area_names import Names, first_known
from hbsae.tables.ids.panel import find_period


class Rehearsal(NamedTuple):
    """What the rest of the run can use."""

    benchmark: Benchmark | None
    boundaries: Boundaries | None
    names: Names | None  # of the areas, from tables that the model does not read them from


def rehearse(analysis: Analysis, flags: Flags, report: bool) -> Rehearsal:
    benchmark = boundaries = None
    spec = analysis.spec
    outline = analysis.outline()
    direct = outline.direct
    flag(flags, direct, direct.values, np.ones_like(direct.values))
    if analysis.model is None:
        spec.refuse("triple_goal", because="without a [model]")
    analysis.check_validation()
    if spec.benchmark:
        with about("[benchmark]"):
            benchmark = Benchmark.of(outline, **spec.benchmark.keywords())
    if spec.aggregate:
        with about("[aggregate]"):
            by, weights, lookup = map(spec.aggregate.keywords().get, ("by", "weights", "lookup"))
            people = benchmark.grouping.people if benchmark else direct.people
            Grouping.of(direct.areas, people, by, weights, lookup)
    if spec.totals:
        with about("[totals]"):
            own = replace(direct, people=benchmark.grouping.people) if benchmark else direct
            Totals.of(outline._replace(direct=own), not analysis.model, **spec.totals.keywords())
    if spec.exceedance:
        with about("[exceedance]"):
            decisions.thresholds(direct, spec.exceedance.value)
    if spec.differences:
        with about("[differences]"), quietly():  # the step itself warns
            decisions.chosen_pairs(direct, spec.differences.areas, spec.differences.period)
    if spec.change:
        with about("[change]"):
            chosen_periods(direct.areas, **spec.change.keywords())
    for name in ("compare_areas", "map"):
        if (period := getattr(getattr(spec, name), "period", None)) is not None:
            with about(f"[{name}]"):
                find_period(direct.areas, period)
    if spec.map and (report or spec.map.names):
        file = spec.map.keywords()["file"]
        boundaries = join_boundaries(direct.areas, file, spec.map.area, spec.map.names)
        warn(*boundaries.notes)
    with about("[labels]"):
        direct.positions(list(spec.labels or direct.indicators))
    names = first_known(
        analysis.covariate_names(direct.areas), boundaries.names if boundaries else None
    )
    return Rehearsal(benchmark, boundaries, names)
