"""Whether a fit's residuals are alike in neighbouring areas."""

import numpy as np
import pandas as pd

from hbsae.arrays import Ints
from hbsae.estimators.moran import morans_i
from hbsae.tables.areas import Areas

_CLEAR = 0.01
_COLUMNS = ("morans_i", "expected", "sd", "p_value")


def moran_table(residuals: pd.DataFrame, areas: Areas, edges: Ints) -> pd.DataFrame:
    """A row for each indicator, from a table with `area`, `indicator` and `residual`."""
    (place, places), periods, rows = areas.places, areas.periods, []
    for name, own in residuals.groupby("indicator", sort=False):
        position = pd.Index(areas.labels).astype(str).get_indexer(own["area"].astype(str))
        found, grid = position >= 0, np.full((len(periods), len(places)), np.nan)
        grid[periods.codes[position[found]], place[position[found]]] = own["residual"][found]
        rows.append({"indicator": name, **dict(zip(_COLUMNS, morans_i(grid, edges), strict=True))})
    return pd.DataFrame(rows)


def moran_lines(table: pd.DataFrame) -> list[str]:
    return [
        f"Moran's I of the residuals of {row.indicator} {row.morans_i:.2f} "
        f"(p {'< 0.01' if row.p_value < _CLEAR else f'= {row.p_value:.2f}'})"
        for row in table.dropna().itertuples()
    ]


def moran_warnings(table: pd.DataFrame, advice: str) -> list[str]:
    """By Bonferroni's bound, since the smallest of many p-values is small by chance."""
    return [
        f"The residuals of {row.indicator} are alike in neighbouring areas (Moran's I "
        f"{row.morans_i:.2f}, p < {_CLEAR}), so the model misses a spatial pattern. {advice}"
        for row in table[table["p_value"] * len(table) < _CLEAR].itertuples()
    ]
