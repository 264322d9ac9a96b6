"""A generated table with a row for each town and year, for the tests of `time`."""

import numpy as np
import pandas as pd

import hbsae

YEARS = [2015, 2016, 2019, 2020]  # the last is blank


def panel(towns=12, seed=1):
    """In no order. Every fourth town makes up a zone."""
    rng, (town, t) = np.random.default_rng(seed), np.indices((towns, len(YEARS))).reshape(2, -1)
    x = rng.normal(size=len(t))
    level = 20 + rng.normal(0, 1.5, towns)[town] + x + t
    table = pd.DataFrame(
        {
            "town": [f"t{i:02}" for i in town],
            "year": np.array(YEARS)[t],
            "zone": town % 4,
            "people": rng.integers(100, 900, len(t)),
            "x": x,
            "y": level + rng.normal(size=len(t)),
            "z": 60 - level + rng.normal(0, 2, len(t)),
            "var_y": 1.0,
            "var_z": 1.0,
            "cov_y_z": 0.0,
        }
    )
    table.loc[table["year"] == YEARS[-1], ["y", "z"]] = np.nan
    return table.sample(frac=1, random_state=seed, ignore_index=True)


def panel_model(table=None, formula="y ~ x", **options):
    options = {"area": ["town", "year"], "time": "year"} | options
    return hbsae.NormalNormal(formula, panel() if table is None else table, **options)
