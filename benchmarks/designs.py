"""Coverage of the recommended area-level recipes under clustered and small samples.

    python benchmarks/designs.py [SURVEYS]

All data are generated. Log incomes are normal, with a level for each area, and a share of their
variance is common to a cluster. The table in docs/validation.md is this script's output.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import norm

import hbsae

SD, LINE = 0.6, -0.42  # of log incomes within an area
INDICATORS = {
    "rate": {"kind": "headcount", "line": np.exp(LINE)},
    "mean": "mean",
    "gini": "gini",
    "quintile_share": "quintile-share",
}


@dataclass
class Design:
    """`classes` has the clusters in a region, and the take of each type in a cluster."""

    classes: dict[str, tuple[int, int]]
    regions: int
    types: int
    rho: float
    indicators: tuple[str, ...]


DESIGNS = [
    Design(
        {"12 clusters of 2": (12, 2), "5 clusters of 40": (5, 40)}, 60, 1, 0.15, ("rate", "mean")
    ),
    Design(
        {"2 clusters of 20": (2, 20), "3 clusters of 20": (3, 20)}, 60, 1, 0.15, ("rate", "mean")
    ),
    Design({"6 domains in 10 clusters": (10, 5)}, 15, 6, 0.1, ("rate", "mean")),
    Design(
        {"8 records": (8, 1), "24 records": (24, 1)}, 80, 1, 0, ("mean", "gini", "quintile_share")
    ),
]


def draw(design, rng):
    """The records, and each area's class and true values."""
    names = np.resize(list(design.classes), design.regions)
    shape = design.regions, design.types
    level = 0.15 * rng.normal(size=(design.regions, 1)) + 0.1 * rng.normal(size=shape)
    sd = SD * np.exp(0.08 * rng.normal(size=shape))
    parts = []
    for region, name in enumerate(names):
        clusters, take = design.classes[name]
        cluster, kind = (v.ravel().repeat(take) for v in np.indices((clusters, design.types)))
        shared, own = rng.normal(size=clusters)[cluster], rng.normal(size=len(kind))
        z = design.rho**0.5 * shared + (1 - design.rho) ** 0.5 * own
        income = np.exp(level[region, kind] + sd[region, kind] * z)
        psu = region * 100 + cluster
        parts.append(pd.DataFrame({"region": region, "type": kind, "psu": psu, "income": income}))
    top = norm.ppf(0.8)
    truth = {
        "rate": norm.cdf((LINE - level) / sd),
        "mean": np.exp(level + sd**2 / 2),
        "gini": 2 * norm.cdf(sd / 2**0.5) - 1,
        "quintile_share": norm.cdf(sd - top) / norm.cdf(-sd - top),
    }
    return pd.concat(parts).assign(one=1), names.repeat(design.types), truth


def scores(label, indicator, table, truth):
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    bias = (table["estimate"] - truth).mean() / truth.mean()
    return {"areas": label, "indicator": indicator, "coverage": covered.mean(), "bias": bias}


def one_survey(design, seed):
    records, classes, truth = draw(design, np.random.default_rng(seed))
    survey = hbsae.Survey(
        records, area=["region", "type"], welfare="income", psu="psu", replicates=100
    )
    asked = {name: INDICATORS[name] for name in design.indicators}
    direct = survey.direct(asked, seed=seed, workers=1, progress=False)
    by, right = ("region", "C(region)") if design.types > 1 else (None, "1")
    for name in design.indicators:
        if name == "rate":
            model = hbsae.LogisticNormal(f"{name} ~ {right}", direct, sampling="multinomial")
        else:
            model = hbsae.FayHerriot(f"{name} ~ {right}", direct, smooth=True)
        fit = model.fit(seed=seed, draws=500, progress=False)
        table, values = fit.estimates(), truth[name].ravel()
        for label in design.classes:
            yield scores(label, name, table[classes == label], values[classes == label])
        if name in ("rate", "mean"):
            whole = truth[name].mean(axis=1) if by else values.mean(keepdims=True)
            larger = fit.aggregate(by, weights="one").estimates()
            parts = " and ".join(design.classes)
            yield scores(f"{by or 'nation'} of {parts}", name, larger, whole)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hbsae.HbsaeWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    rows = [row for design in DESIGNS for seed in range(count) for row in one_survey(design, seed)]
    found = pd.DataFrame(rows).groupby(["areas", "indicator"], sort=False)
    print((100 * found.agg({"coverage": ["mean", "sem"], "bias": "mean"})).round(1).to_string())
