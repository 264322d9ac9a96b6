"""A generated table on a small map, for the tests of `neighbours` and `time`."""

import numpy as np
import pandas as pd

import hbsae

PLACES = [f"p{i}" for i in range(9)]
PAIRS = [(0, 1), (1, 2), (2, 3), (0, 3), (3, 4), (4, 5), (6, 7)]  # two components and an island
NEIGHBOURS = pd.DataFrame([(PLACES[i], PLACES[j]) for i, j in PAIRS], columns=["id", "neighbour"])
YEARS = np.array([2010, 2012, 2014, 2018, 2020])  # the last is blank
SCALE, COEFFICIENT_SD = 1.2, 2.0
PRIORS = hbsae.Priors(area_effects="uniform", scale=SCALE, coefficient_sd=COEFFICIENT_SD)
SHORT = {"seed": 1, "draws": 60, "burn_in": 40}


def mapped(over_time=False, seed=2):
    """Place p4 has no sample and p1 lies far out. Over time, two rows are missing."""
    rng = np.random.default_rng(seed)
    place, period = np.indices((len(PLACES), len(YEARS) if over_time else 1)).reshape(2, -1)
    x, n = rng.normal(size=len(place)), rng.integers(15, 60, len(place))
    level = (
        np.array([0.8, 2.4, 0.9, 0.3, -0.2, -1, -0.6, -0.4, 0.2])[place] + 0.5 * x + 0.2 * period
    )
    variance = rng.uniform(0.3, 0.9, len(place))
    y, w = rng.normal([level, 0.6 * level], np.sqrt(variance))
    odds = np.exp(np.column_stack([0.5 * level - 1.5, 0.2 * level - 1, 0 * level]))
    counts = rng.multinomial(n, odds / odds.sum(axis=1, keepdims=True)).cumsum(axis=1) * 1.0
    table = pd.DataFrame(
        {
            "id": np.array(PLACES)[place],
            "year": YEARS[period],
            "zone": place % 3,
            "x": x,
            "var_x": rng.uniform(0.05, 0.3, len(place)),
            "z": rng.uniform(0.7, 1.3, len(place)),
            "n": n,
            "y": y,
            "w": w,
            "var_y": variance,
            "var_w": variance,
            "cov_y_w": 0.4 * variance,
            "cases": counts[:, 0],
            "more": counts[:, 1],
            "low": counts[:, 0] / n,
            "high": counts[:, 1] / n,
        }
    )
    blank = (place == 4) | (period == len(YEARS) - 1)
    table.loc[blank, ["y", "w", "cases", "more", "low", "high"]] = np.nan
    return table.drop(index=[7, 31] if over_time else []).reset_index(drop=True)


def map_model(formula="y ~ x", table=None, kind=hbsae.NormalNormal, **options):
    """`spatial` brings the neighbours, and `temporal` the years."""
    over_time = "temporal" in options
    own = {"area": ["id", "year"], "time": "year"} if over_time else {"area": "id"}
    own |= {"neighbours": NEIGHBOURS} if "spatial" in options else {}
    return kind(formula, mapped(over_time) if table is None else table, **own | options)
