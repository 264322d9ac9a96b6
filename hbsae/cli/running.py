"""`hbsae run`: from a fit to everything that the spec asks for, and to files."""

import hashlib
import tempfile
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

import hbsae
from hbsae.cli import outputs
from hbsae.cli.analysis import Analysis
from hbsae.cli.rehearsal import Rehearsal, rehearse
from hbsae.errors import HbsaeWarning, about, quietly, warn
from hbsae.fits.area_result import AreaResult
from hbsae.fits.map_check import check_map
from hbsae.fits.spatial_pattern import moran_lines
from hbsae.parallel import Workers
from hbsae.results.adjustments import benchmarked
from hbsae.results.base import json_ready
from hbsae.results.composites import Dashboard, dashboard
from hbsae.results.flags import Flags
from hbsae.results.result import Derived, Result
from hbsae.results.typology import AreaComparison
from hbsae.tables.geography.boundaries import Boundaries
from hbsae.tables.ids.area_names import first_known

_PRINTED_ROWS = 10


@dataclass
class RunOutput:
    """The result of a run, with the tables, summary figures and printed lines made from it."""

    result: Result
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    comparison: AreaComparison | None = None
    write_pixels: Callable[[Path], None] | None = None


def run_spec(
    path: Path, out: Path, report: bool, workers: Workers, announce: Callable[[object], None]
) -> tuple[str, bool]:
    """Run a spec and write its files. Return what to print, and whether the chains converged."""
    analysis = Analysis.prepare(path, workers)
    spec = analysis.spec
    flags = Flags(**spec.flags.keywords())
    tables = [name for name, table in outputs.TABLES.items() if table.asked(analysis)]
    names = [*tables, "summary.json", "fit.nc"]
    if analysis.choice:
        names.append(outputs.CHOSEN)
    if analysis.has_pixels:
        names.append(outputs.PIXELS)
    if report:
        names += [outputs.REPORT, outputs.WORKBOOK]
        if spec.map:
            names.append(outputs.SHAPES)
    outputs.check_folder(out, "run", names, analysis.inputs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HbsaeWarning)
        rehearsal = rehearse(analysis, flags, report)
        title = f"{spec.title}\n" if spec.title else ""
        if analysis.choice:  # before the wait, so that a wrong choice can be stopped
            print(f"{title}{analysis.choice}\n", flush=True)
            title = ""
        if analysis.model:
            announce(analysis.model)
        findings = _findings(analysis.selected(), rehearsal, flags, workers, report)
    result = findings.result
    given = [each.message for each in caught]
    raised = result.with_names([each.args[0] for each in given if isinstance(each, HbsaeWarning)])
    warn(*raised, *(str(each) for each in given if not isinstance(each, HbsaeWarning)))
    summary = analysis.summary(result) | json_ready(findings.figures) | {"files": names}
    summary["warnings"] = list(dict.fromkeys([*summary["warnings"], *raised]))
    presented, failures = (
        _presented(analysis, findings, summary, flags, rehearsal.boundaries) if report else ({}, [])
    )
    warn(*failures)
    summary["warnings"] += failures
    lost = {outputs.REPORT, outputs.WORKBOOK, outputs.SHAPES} - set(presented)
    summary["files"] = [name for name in names if name not in lost]
    files: dict[str, outputs.Content] = {name: findings.tables[name] for name in tables}
    files |= {"summary.json": outputs.as_json(summary), "fit.nc": result.save}
    if analysis.choice:
        files[outputs.CHOSEN] = outputs.as_toml(summary["spec"])
    if findings.write_pixels is not None:
        files[outputs.PIXELS] = findings.write_pixels
    files |= {name: presented[name] for name in names if name in presented}
    written = outputs.write(out, "run", files, analysis.inputs)
    shown = result.text(spec.level, _PRINTED_ROWS, flags)
    return title + "\n\n".join([shown, *findings.lines, written]), result.converged


def _presented(
    analysis: Analysis,
    findings: RunOutput,
    summary: dict[str, Any],
    flags: Flags,
    boundaries: Boundaries | None,
) -> tuple[dict[str, outputs.Content], list[str]]:
    """Return the workbook, shapes and page as far as they can be made, and what failed."""
    spec, result = analysis.spec, findings.result
    failures: list[str] = []
    files: dict[str, outputs.Content] = {}
    headings = {n: table.heading for n, table in outputs.TABLES.items() if table.asked(analysis)}
    more = {heading: findings.tables[name] for name, heading in headings.items() if heading}
    summary = summary | {"sha256": checksums(analysis.inputs)}
    # The page comes last, so that it can say if another file failed.
    with outputs.dispensable(outputs.WORKBOOK, failures):
        from hbsae.report.documents.workbook import workbook

        files[outputs.WORKBOOK] = workbook(result, summary, spec.level, flags, more)
    if boundaries is not None:
        with outputs.dispensable(outputs.SHAPES, failures), tempfile.TemporaryDirectory() as folder:
            path = Path(folder, outputs.SHAPES)
            with quietly():
                hbsae.write_shapes(result, path, boundaries, level=spec.level, flags=flags)
            files[outputs.SHAPES] = path.read_bytes()
    with outputs.dispensable(outputs.REPORT, failures):
        from hbsae.report.documents.display import Display
        from hbsae.report.documents.page import Extras, result_page

        summary["warnings"] = [*summary["warnings"], *failures]
        extras = Extras(
            boundaries, more, findings.comparison, spec.map.period if spec.map else None
        )
        display = Display.of(result, spec.level, spec.labels)
        files[outputs.REPORT], undrawn = result_page(display, summary, flags, extras)
        failures += undrawn
    return files, failures


def checksums(paths: list[Path]) -> dict[str, str]:
    found: dict[str, str] = {}
    for path in filter(Path.is_file, dict.fromkeys(paths)):
        with suppress(OSError), path.open("rb") as file:  # it may have gone during a long fit
            name = f"{path.name} ({len(found) + 1})" if path.name in found else path.name
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _findings(
    analysis: Analysis, rehearsal: Rehearsal, flags: Flags, workers: Workers, report: bool
) -> RunOutput:
    spec, level = analysis.spec, analysis.spec.level
    fit = analysis.fit(workers)
    fit.names = first_known(fit.names, rehearsal.names)
    benchmark = rehearsal.benchmark
    mapped = spec.map and spec.model and spec.model.neighbours is None
    figures, lines = _spatial_pattern(fit, spec.map, drawn=report) if mapped else ({}, [])
    result = Derived(fit, *benchmarked(fit, benchmark)) if benchmark else fit
    findings = RunOutput(
        result, {"estimates.csv": result.estimates(level, flags=flags)}, figures, lines
    )
    tables = findings.tables
    if analysis.direct is not None:
        tables["covariances.csv"] = analysis.direct.covariances()
    if names := analysis.groupings:
        each = {name: fit.by(name).estimates(level, flags=flags).loc[:, :"flag"] for name in names}
        tables["groups.csv"] = pd.concat(each).droplevel(1).rename_axis("grouping").reset_index()
        if spec.benchmark:
            warn("groups.csv is not benchmarked. [aggregate] adds up the benchmarked estimates.")
    if analysis.has_pixels:
        findings.write_pixels = fit.write_pixels
        if spec.benchmark:
            warn(f"{outputs.PIXELS} is not benchmarked.")
    if spec.aggregate:
        larger = result.aggregate(**spec.aggregate.keywords())
        tables["aggregates.csv"] = larger.estimates(level, flags=flags)
    if spec.totals:
        tables["totals.csv"] = result.totals(level=level, flags=flags, **spec.totals.keywords())
    if spec.ranks:
        tables["ranks.csv"] = result.ranks(level, **spec.ranks.keywords())
    if spec.triple_goal:
        tables["triple_goal.csv"] = result.triple_goal()
    if spec.exceedance:
        tables["exceedance.csv"] = result.exceedance(spec.exceedance.value)
    if spec.differences:
        tables["differences.csv"] = result.differences(level=level, **spec.differences.keywords())
    if spec.change:
        tables["change.csv"] = result.change(level=level, **spec.change.keywords())
    if spec.compare_areas:
        compared = hbsae.compare_areas(result, level=level, **spec.compare_areas.keywords())
        tables |= {"indices.csv": compared.indices, "area_groups.csv": compared.groups}
        findings.comparison = compared
        findings.lines.append(repr(compared))
        findings.figures["area_comparison"] = {
            "shares": compared.components["share"].tolist(),
            "loadings": compared.loadings.to_dict(),
            "r_squared": compared.r_squared,
        }
    if board := _fit_dashboard(analysis, fit, workers):
        tables["dashboard.csv"] = board.table
        findings.figures["rank_agreement"] = board.agreement.to_dict()
        findings.lines.append(f"Rank agreement (Spearman)\n{board.agreement.round(3)}")
    if analysis.selection:
        tables["selection.csv"] = analysis.selection.steps
        findings.lines.append(f"Covariate selection\n{analysis.selection!r}")
    if spec.sensitivity:
        tables["sensitivity.csv"] = table = analysis.sensitivity(workers)
        findings.lines.append(f"Prior sensitivity\n{table.round(3).to_string(index=False)}")
    if spec.validate:
        validation = analysis.validation(workers)
        tables["validation.csv"] = validation.table
        findings.lines.append(repr(validation))
    return findings


def _spatial_pattern(fit: Any, boundaries: Any, drawn: bool) -> tuple[dict[str, Any], list[str]]:
    """Return Moran's I over the map, as summary figures and as lines to print.

    The fit gets any doubt. A fit with neighbours of its own checks itself, and does not come here.
    """
    advice = "Give the map's file as `neighbours` in [model]."
    if fit.method != "hb" and not isinstance(fit, AreaResult):
        advice = "Use method = 'hb', and give the map's file as `neighbours` in [model]."
    try:
        with quietly() if drawn else nullcontext():  # a map has named the ids that do not match
            table, doubts = check_map(fit, boundaries.keywords()["file"], boundaries.area, advice)
    except Exception as error:  # such as shapes that do not touch, which still make a map
        reason = str(error).replace("write neighbours =", "write file =")
        return {}, [f"Moran's I of the residuals was not computed. {reason}"]
    fit.add_warnings(doubts)
    return {"moran": table.to_dict("records")}, ["\n".join(moran_lines(table))]


def _fit_dashboard(analysis: Analysis, factor: Result, workers: Workers) -> Dashboard | None:
    settings = analysis.spec.sampler.keywords()
    items = {}
    for name, model in analysis.items.items():
        with about(name):
            fit = model.fit(method=factor.method, seed=analysis.seed, **settings)
            with quietly():  # as for the factor's prediction
                items[name] = fit.predict(analysis.population, bootstrap=0, workers=workers)
    return dashboard(items, factor=factor) if items else None
