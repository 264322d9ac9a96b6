"""`hbsae run`: from a fit to everything that the spec asks for, and to files."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hbsae
from hbsae.cli import outputs
from hbsae.cli.analysis import Analysis
from hbsae.cli.dashboard import fit_dashboard
from hbsae.errors import HbsaeWarning, about, warn
from hbsae.parallel import Workers
from hbsae.results import decisions, meaning
from hbsae.results.base import json_ready
from hbsae.results.derived import check_targets
from hbsae.results.flags import Flags, flag
from hbsae.results.grouping import Grouping
from hbsae.results.result import Result
from hbsae.results.typology import AreaComparison
from hbsae.tables.boundaries import Boundaries, join_boundaries
from hbsae.tables.targets import read_targets

_PRINTED_ROWS = 200


@dataclass
class Outcome:
    result: Result
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    comparison: AreaComparison | None = None


def run_spec(
    path: Path, out: Path, report: bool, workers: Workers, announce: Callable[[object], None]
) -> tuple[str, bool]:
    """What to print, and whether the chains converged."""
    analysis = Analysis.prepare(path, workers)
    spec, flags = analysis.spec, Flags(**analysis.spec.flags.keywords())
    names = [
        *_table_names(analysis),
        "summary.json",
        "fit.nc",
        *[outputs.REPORT, outputs.WORKBOOK] * report,
    ]
    outputs.check_folder(out, "run", names, analysis.inputs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HbsaeWarning)
        boundaries = _rehearse(analysis, flags, report)
        if analysis.model:
            announce(analysis.model)
        outcome = _outcome(analysis.selected(), flags, workers)
    raised = [str(each.message) for each in caught if issubclass(each.category, HbsaeWarning)]
    warn(*(str(each.message) for each in caught))
    result = outcome.result
    summary = analysis.summary(result) | json_ready(outcome.figures) | {"files": names}
    summary["warnings"] = list(dict.fromkeys([*summary["warnings"], *raised]))
    files: dict[str, outputs.Content] = {**outcome.tables}
    files |= {"summary.json": outputs.as_json(summary), "fit.nc": result.save}
    if report:
        from hbsae.report.page import result_page
        from hbsae.report.workbook import workbook

        summary["sha256"] = checksums(analysis.inputs)
        more = {
            heading: t for name, t in outcome.tables.items() if (heading := outputs.TABLES[name])
        }
        files[outputs.REPORT] = result_page(
            result, summary, spec.level, flags, boundaries, more, outcome.comparison
        )
        files[outputs.WORKBOOK] = workbook(result, summary, spec.level, flags, more)
    written = outputs.write(out, "run", files, analysis.inputs)
    text = "\n\n".join([result.text(spec.level, _PRINTED_ROWS, flags), *outcome.lines, written])
    return f"{spec.title}\n{text}" if spec.title else text, result.converged


def checksums(paths: list[Path]) -> dict[str, str]:
    found = {}
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            name = str(path) if path.name in found else path.name
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _table_names(analysis: Analysis) -> list[str]:
    spec, population = analysis.spec, analysis.population
    asked = {
        "estimates.csv": True,
        "covariances.csv": analysis.direct,
        "groups.csv": population and population._grouping_ids,
        "aggregates.csv": spec.aggregate,
        "ranks.csv": spec.ranks,
        "exceedance.csv": spec.exceedance,
        "differences.csv": spec.differences,
        "indices.csv": spec.compare_areas,
        "area_groups.csv": spec.compare_areas,
        "dashboard.csv": analysis.items,
        "selection.csv": spec.select,
        "sensitivity.csv": spec.sensitivity,
    }
    return [name for name, wanted in asked.items() if wanted]


def _rehearse(analysis: Analysis, flags: Flags, report: bool) -> Boundaries | None:
    """Find the mistakes in what follows the fit, before a fit that may take hours."""
    spec, (direct, requests), boundaries = analysis.spec, analysis.outline(), None
    flag(flags, direct, direct.values, np.ones_like(direct.values))
    if asked := spec.benchmark:
        with about("[benchmark]"):
            given = asked.keywords()
            grouping = Grouping.of(
                direct.areas, direct.people, asked.by, asked.weights, given.get("lookup")
            )
            targets = read_targets(given["targets"], grouping.groups if asked.by else None, direct)
            known = meaning.additive(direct, requests), meaning.nested(direct, requests)
            check_targets(direct, *known, grouping, targets, asked.method or "ratio")
    if spec.aggregate and not spec.benchmark:
        with about("[aggregate]"):
            by, weights, lookup = map(spec.aggregate.keywords().get, ("by", "weights", "lookup"))
            Grouping.of(direct.areas, direct.people, by, weights, lookup)
    if spec.exceedance:
        with about("[exceedance]"):
            decisions.thresholds(direct, spec.exceedance.value)
    if spec.differences:
        with about("[differences]"):
            decisions.chosen_areas(direct, spec.differences.areas)
    if spec.map and report:
        boundaries = join_boundaries(direct.areas, spec.map.file, spec.map.area)
        warn(*boundaries.notes)
    return boundaries


def _outcome(analysis: Analysis, flags: Flags, workers: Workers) -> Outcome:
    spec, level, fit = analysis.spec, analysis.spec.level, analysis.fit(workers)
    result = fit.benchmark(**spec.benchmark.keywords()) if spec.benchmark else fit
    outcome = Outcome(result, {"estimates.csv": result.estimates(level, flags=flags)})
    tables = outcome.tables
    if analysis.direct is not None:
        tables["covariances.csv"] = analysis.direct.covariances()
    if names := getattr(fit, "groupings", ()):
        parts = {name: fit.by(name).estimates(level, flags=flags).loc[:, :"flag"] for name in names}
        tables["groups.csv"] = pd.concat(parts).droplevel(1).rename_axis("grouping").reset_index()
        if spec.benchmark:
            warn("groups.csv is not benchmarked. [aggregate] adds up the benchmarked estimates.")
    if spec.aggregate:
        larger = result.aggregate(**spec.aggregate.keywords())
        tables["aggregates.csv"] = larger.estimates(level, flags=flags)
    if spec.ranks:
        tables["ranks.csv"] = result.ranks(level, **spec.ranks.keywords())
    if spec.exceedance:
        tables["exceedance.csv"] = result.exceedance(spec.exceedance.value)
    if spec.differences:
        tables["differences.csv"] = result.differences(spec.differences.areas, level)
    if spec.compare_areas:
        compared = hbsae.compare_areas(result, level=level, **spec.compare_areas.keywords())
        tables |= {"indices.csv": compared.indices, "area_groups.csv": compared.groups}
        outcome.comparison = compared
        outcome.lines.append(repr(compared))
        outcome.figures["area_comparison"] = {
            "shares": compared.components["share"].tolist(),
            "loadings": compared.loadings.to_dict(),
            "r_squared": compared.r_squared,
        }
    if board := fit_dashboard(analysis, fit, workers):
        tables["dashboard.csv"] = board.table
        outcome.figures["rank_agreement"] = board.agreement.to_dict()
        outcome.lines.append(f"Rank agreement (Spearman)\n{board.agreement.round(3)}")
    if analysis.selection:
        tables["selection.csv"] = analysis.selection.steps
        outcome.lines.append(f"Covariate selection\n{analysis.selection!r}")
    if spec.sensitivity:
        tables["sensitivity.csv"] = table = analysis.sensitivity(workers)
        outcome.lines.append(f"Prior sensitivity\n{table.round(3).to_string(index=False)}")
    return outcome
