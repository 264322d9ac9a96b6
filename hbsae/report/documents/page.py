"""report.html: one file that works offline."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hbsae.errors import HbsaeError, SpecError, cause, quietly, warn
from hbsae.fits.comparison import compare, loo_if_any
from hbsae.fits.map_check import check_map, is_unchecked
from hbsae.fits.spatial_pattern import PATTERN
from hbsae.report.documents import contents, gallery, key_figures, words
from hbsae.report.documents.display import Display
from hbsae.report.documents.html_tables import cells, estimate_cells
from hbsae.report.documents.interactive_map import InteractiveMap, interactive_map
from hbsae.report.documents.methods_text import methods_paragraph
from hbsae.report.documents.references import cited_in
from hbsae.report.documents.verdict import comparison_verdict, verdict
from hbsae.report.plots import style
from hbsae.results.flags import Flags, resolve_flags
from hbsae.results.result import Result
from hbsae.results.staging import staging
from hbsae.results.typology import AreaComparison
from hbsae.tables.formats.table import Columns
from hbsae.tables.geography.boundaries import Boundaries, join_boundaries
from hbsae.tables.ids.area_names import first_known
from hbsae.tables.ids.panel import find_period, period_or_latest

_MOST_TITLED = 3  # indicators that a page's own title names


class Page(NamedTuple):
    html: str
    failures: list[str]  # a warning for each picture that could not be drawn


@dataclass(frozen=True)
class Extras:
    """What a page shows beside its result."""

    boundaries: Boundaries | None = None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # by heading
    comparison: AreaComparison | None = None
    period: object = None


def write_report(
    result: Result | Mapping[str, Any],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    level: float = 0.95,
    flags: Flags | None = None,
    boundaries: Any = None,
    area: Columns | None = None,
    tables: Mapping[str, pd.DataFrame] | None = None,
    area_comparison: AreaComparison | None = None,
    period: object = None,
    names: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> None:
    """Write an HTML page: the findings with a map and a table, then methods, checks and settings.

    A plot or a map that fails is left out, with a warning that the page repeats.

    Parameters
    ----------
    result
        Any result with estimates. Or fits by name, as for `compare`, for a page that ranks them.
    boundaries, area
        For maps, as in `plot.choropleth`. The verdict then also covers Moran's I over them.
    names
        The boundaries' column of area names, for a result that has none of its own.
    labels
        What to call the indicators, as in {"hcr": "Poverty rate"}.
    period
        With `time`: that of the findings, the maps and the ranked plot. By default the last one
        with data.
    tables, area_comparison
        More to show: data frames by heading, and the result of `compare_areas`.
    path
        The file to write.
    title, level, flags
        The page's heading, the level of its intervals, and a `Flags` with other limits.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(method="eb")
    >>> hbsae.write_report(fit, "report.html", title="Milk", tables={"Ranks": fit.ranks()})
    """
    if isinstance(result, Mapping):
        options = flags, boundaries, area, tables, area_comparison, period, names, labels
        if any(each is not None for each in options):
            raise SpecError("The page of a comparison takes only a title.")
        page = comparison_page(compare(result), result, title)
    else:
        contents.check_result(result, tables)
        result.warn_unless_converged()
        if period is not None:  # a plot that cannot be drawn would only be left out
            find_period(result.direct.areas, period)
        if boundaries is not None:
            shapes, result = boundaries, copy.copy(result)
            boundaries = join_boundaries(result.direct.areas, shapes, area, names)
            warn(*boundaries.notes)
            _check_pattern(result, shapes, area)
            result.names = first_known(result.names, boundaries.names)
        elif names is not None:
            raise SpecError(
                "`names` is a column of the boundaries. Give those, or give it to the model."
            )
        summary: dict[str, Any] = result.summary() | {"title": title}
        summary["warnings"] += boundaries.notes if boundaries else []
        extras = Extras(boundaries, tables or {}, area_comparison, period)
        page = result_page(Display.of(result, level, labels), summary, resolve_flags(flags), extras)
    with staging(Path(path).parent) as scratch:
        (scratch / Path(path).name).write_text(page.html, encoding="utf-8")
    warn(*page.failures)


def _check_pattern(result: Result, shapes: Any, area: Columns | None) -> None:
    """Give the result the warnings of Moran's I over the map, unless it has had that check."""
    if not is_unchecked(result) or any(PATTERN in each for each in result.warnings):
        return
    advice = "Give the boundaries to the model as `neighbours`, and fit by method = 'hb'."
    try:
        with quietly():  # the map has named the ids that do not match
            notes = check_map(result, shapes, area, advice)[1]
    except HbsaeError:  # shapes that do not touch still make a map
        return
    result.add_warnings(notes)


def result_page(display: Display, summary: Mapping[str, Any], flags: Flags, extras: Extras) -> Page:
    result, labels = display.result, display.labels
    with quietly(), style.labelled(labels):  # the page lists the warnings
        pictures, failures = _pictures(display, flags, extras)
        interactive = _interactive(display, flags, extras.boundaries, failures)
        warnings = [*summary["warnings"], *failures]
        paragraph = methods_paragraph(display, summary, flags)
        checks = contents.model_tables(result, display.level)
        named = ", ".join(labels.values()) if len(labels) <= _MOST_TITLED else ""
        title = f"Small area estimates: {named}" if named else "Small area estimates"
        html = _render(
            "result.html",
            title=summary.get("title") or title,
            model=result.origin.title,
            verdict=verdict(result, flags, warnings, labels),
            level=f"{100 * display.level:g}%",
            labels=list(labels.values()),
            has_direct=result.method != "direct",
            **_findings(display, summary, flags, extras.period),
            **pictures,
            interactive=interactive,
            tables=_further(display, extras.tables),
            methods=paragraph,
            references=cited_in(paragraph),
            checks={name: cells(table, display) for name, table in checks.items()},
            warnings=warnings,
            settings=cells(contents.settings(summary)),
        )
    return Page(html, failures)


def _findings(
    display: Display, summary: Mapping[str, Any], flags: Flags, period: object
) -> dict[str, Any]:
    """Return the page's findings. A failed fit has no headline figures, lest they be quoted."""
    result, areas = display.result, display.result.direct.areas
    estimates = result.estimates(display.level, flags=flags)
    t = 0 if areas.time is None else period_or_latest(areas, period, result.in_sample)
    stated = range(len(display.labels) if result.converged else 0)
    table = estimate_cells(estimates, display)
    keys = (column.key for column in table.columns)
    return {
        "periods": [] if areas.time is None else list(map(str, areas.periods.labels)),
        "period": t,
        "overall": list(
            filter(None, (key_figures.overall(display, k, t, summary) for k in stated))
        ),
        "extremes": [key_figures.extremes(display, estimates, k, t) for k in stated],
        "estimates": table,
        "meanings": {
            words.heading(key): words.MEANINGS[key] for key in keys if key in words.MEANINGS
        },
        "has_rates": any(each.percent for each in display.formats.values()),
    }


def _pictures(display: Display, flags: Flags, extras: Extras) -> tuple[dict[str, Any], list[str]]:
    """Return the page's pictures, and a warning for each that failed."""
    result = display.result
    maps, pixels, plots = [], [], []
    for name in result.direct.indicators[: gallery.MOST_INDICATORS]:
        plots.append(gallery.of_estimates(result, name, display.level, flags, extras.period))
        pixels += gallery.of_pixels(result, name, extras.boundaries)
        if extras.boundaries:
            large, uncertainty = gallery.of_maps(
                result, name, extras.boundaries, flags, extras.period
            )
            maps += large
            plots[-1] += uncertainty
    groups = gallery.of_groups(extras.comparison) if extras.comparison else []
    checks = gallery.of_checks(result)
    pictures: dict[str, Any] = {"maps": maps, "pixels": pixels, "plots": plots}
    pictures |= {"groups": groups, "check_plots": checks}
    return pictures, _failures(maps, pixels, *plots, groups, checks)


def _interactive(
    display: Display, flags: Flags, boundaries: Boundaries | None, failures: list[str]
) -> InteractiveMap | None:
    try:
        return None if boundaries is None else interactive_map(display, boundaries, flags)
    except Exception as error:  # the static maps then stand in
        failures.append(
            f"The interactive map could not be made ({cause(error)}). The estimates are not "
            "affected."
        )
        return None


def _further(display: Display, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    areas = display.result.direct.areas
    if areas.time is not None:  # so that no year is shown as 2,020
        ids = [*areas.id_names, "period", "start", "end"]
        tables = {k: t.astype({n: object for n in ids if n in t}) for k, t in tables.items()}
    return {name: cells(contents.with_labels(table), display) for name, table in tables.items()}


def comparison_page(
    table: pd.DataFrame,
    fits: Mapping[str, Any],
    title: str | None,
    summaries: Mapping[str, Mapping[str, Any]] | None = None,
) -> Page:
    summaries = summaries or {name: fit.summary() for name, fit in fits.items()}
    with quietly():  # the page lists them
        notes = {
            name: [*fit.warnings, *(loo.warnings if (loo := loo_if_any(fit)) else ())]
            for name, fit in fits.items()
        }
    failures = _failures(plots := gallery.of_comparison(table))
    html = _render(
        "comparison.html",
        title=title or f"Comparison of {len(table)} models",
        verdict=comparison_verdict(table),
        comparison=cells(table.dropna(axis=1, how="all"), places=np.full(len(table), 2)),
        plots=plots,
        warnings=[f"{name}: {note}" for name, own in notes.items() for note in own] + failures,
        settings={name: cells(contents.settings(each)) for name, each in summaries.items()},
    )
    return Page(html, failures)


def _failures(*galleries: list[gallery.Picture]) -> list[str]:
    lost = (each.caption for pictures in galleries for each in pictures if each.source is None)
    return list(dict.fromkeys(lost))


def _render(template: str, **values: Any) -> str:
    import jinja2

    folder = resources.files("hbsae.report.documents") / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8")),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["without_folders"] = words.without_folders
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(template).render(**values)
