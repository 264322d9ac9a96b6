"""What the page and the workbook both show."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.errors import DataError, SpecError
from hbsae.fits.area_fit import AreaFit
from hbsae.report.documents.words import without_folders
from hbsae.report.plots.checks import fitted
from hbsae.results.layout import decimals
from hbsae.results.result import Result
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.order import walk_positions

# Columns in the units of the estimate, which share its number of decimals.
_IN_UNITS = (
    *("sd", "lower", "upper", "direct", "direct_sd"),
    *("constrained", "constrained_rmse", "unbenchmarked", "unbenchmarked_sd"),
    *("start_estimate", "change"),
)


def check_result(result: object, tables: object) -> None:
    if not isinstance(result, Result):
        raise SpecError("This needs a result with estimates: a fit's, or its prediction.")
    if result.method == "prior":
        raise SpecError(
            "Draws from the prior are no estimates, so they get no report or workbook. Use their "
            "estimates() and hbsae.plot, or fit the model."
        )
    frames = isinstance(tables, Mapping) and all(
        isinstance(t, pd.DataFrame) for t in tables.values()
    )
    if tables is not None and not frames:
        raise SpecError("tables must give data frames by name, as in {'Ranks': fit.ranks()}.")


def model_tables(result: Result, level: float) -> dict[str, pd.DataFrame]:
    if result.method == "direct":
        return {"National values": result.national(level)} if hasattr(result, "national") else {}
    fit, summary = fitted(result), result.summary()
    tables = {
        "Convergence": pd.DataFrame(summary.get("checks", [])).drop(
            columns="advice", errors="ignore"
        ),
        "Fit": pd.DataFrame(
            [{key: summary[key] for key in ("dic", "p_d", "ppp") if key in summary}]
        ),
        "Gains over the direct estimates, in percent": result.gains(),
        "Agreement with the direct estimates": result.goodness_of_fit(),
        "Parameters": _with_walks_in_order(fit.parameters(level), fit),
        "Model checks": pd.DataFrame(summary.get("model_checks", [])),
        "Survey against census": pd.DataFrame(summary.get("covariate_check", [])),
        "Loadings": pd.DataFrame(summary.get("loadings", {}).items(), columns=["item", "loading"]),
    }
    return {name: t.dropna(axis=1, how="all") for name, t in tables.items() if not t.empty}


def _with_walks_in_order(parameters: pd.DataFrame, fit: object) -> pd.DataFrame:
    """List the levels of each rw() along the walk. Its draws hold them in the order of texts."""
    order = np.arange(len(parameters))
    for quantity in parameters["quantity"].unique():
        if quantity.rpartition("::")[2].startswith("u_rw_"):
            rows = np.flatnonzero(parameters["quantity"] == quantity)
            codes, levels = pd.factorize(parameters["term"].iloc[rows])
            positions = _level_positions(fit, quantity, list(levels))
            order[rows] = rows[np.argsort(positions[codes], kind="stable")]
    return parameters.iloc[order].reset_index(drop=True)


def _level_positions(fit: object, quantity: str, levels: list[str]) -> Floats:
    """Return where a walk's levels lie. A unit-level fit keeps only their labels to tell that."""
    for effect in fit.hierarchy.effects if isinstance(fit, AreaFit) else ():
        axis = effect.axes[0]
        if effect.variable == quantity and axis.positions is not None and axis.labels == levels:
            return axis.positions
    try:
        return walk_positions(Areas.named(levels), "the fit")
    except DataError:  # the labels of an ordered categorical need not show their order
        return np.arange(len(levels), dtype=float)


def settings(summary: Mapping[str, Any]) -> pd.DataFrame:
    """Return all that is needed to repeat a run, as a flat table."""

    def flat(values: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
        for key, value in values.items():
            if isinstance(value, Mapping) and (value or prefix):
                yield from flat(value, f"{prefix}{key}.")
            elif value is not None:
                yield prefix + key, without_folders(f"'{value}'")[1:-1]

    chosen = summary.get("spec") or summary["options"]
    rest = {key: summary[key] for key in ("method", "seed", "sha256", "versions") if key in summary}
    return pd.DataFrame(dict(flat(chosen | rest, "")).items(), columns=["setting", "value"])


def column_decimals(table: pd.DataFrame, name: Any) -> list[int]:
    """Return for each row the decimals that give the largest number of its kind four digits."""
    if table[name].dtype.kind != "f" or re.search("probability|p_value|ppp", str(name)):
        return [3] * len(table)
    kinds = [
        key
        for key in ("indicator", "quantity", "term", "check", "name", "covariate")
        if key in table
    ]
    kind = table[kinds].astype(str).sum(axis=1) if kinds else 0
    lead = next((key for key in ("index", "estimate", "end_estimate") if key in table), name)
    sizes = table[lead if name in _IN_UNITS and table[lead].dtype.kind == "f" else name]
    finite = sizes.where(np.isfinite(sizes))
    return decimals(pd.DataFrame({"estimate": finite, "indicator": kind})).tolist()


def with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Turn an index that is more than row numbers into a column."""
    numbered = table.index.dtype.kind in "iu" and table.index.name is None
    return table if numbered else table.reset_index(allow_duplicates=True)
