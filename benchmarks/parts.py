"""What each part of the unit-level model mends, and what all of them cost when none is needed.

    python benchmarks/parts.py [SURVEYS]

All data are generated. Log incomes are 2.8 + 0.4 x + an area effect with sd 0.15 + an error with sd
0.5, and each design breaks that model in one way. The table in docs/validation.md is this script's
output.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import hbsae

AREAS, CLUSTERS, SIZE, LINE = 40, 40, 12, 13
INDICATORS = {"headcount": {"kind": "headcount", "line": LINE}, "mean": "mean", "gini": "gini"}
EVERYTHING = {
    "formula": "y ~ x + s(age) + (1 | zone)",
    "cluster_effects": True,
    "errors": "mixture",
    "area_scales": True,
    "variance_formula": "x",
    "contextual": True,
    "weighted": True,
}
DESIGNS = {
    "clusters": {"cluster_effects": True},
    "left skew": {"errors": "mixture"},
    "right skew": {"errors": "mixture"},
    "heavy tails": {"errors": "mixture"},
    "sd by area": {"area_scales": True},
    "sd by covariate": {"variance_formula": "x"},
    "informative weights": {"weighted": True},
    "none": EVERYTHING,
}


def population(design, rng):
    """With the sample's weights, which are zero outside it."""
    cluster = np.arange(AREAS * CLUSTERS * SIZE) // SIZE
    area, count = cluster // CLUSTERS, len(cluster)
    x, skewed = (
        rng.binomial(1, 0.2 + 0.6 * area / AREAS),
        (rng.gamma(11, size=count) - 11) / 11**0.5,
    )
    shapes = {
        "left skew": -skewed,
        "right skew": skewed,
        "heavy tails": rng.standard_t(9, count) * (7 / 9) ** 0.5,
    }
    sds = {
        "sd by area": 0.5 * np.exp(rng.normal(0, 0.12, AREAS))[area],
        "sd by covariate": 0.4 + 0.2 * x,
    }
    error = sds.get(design, 0.5) * shapes.get(design, rng.normal(size=count))
    level = 2.8 + 0.4 * x + rng.normal(0, 0.15, AREAS)[area]
    level += rng.normal(0, 0.2 * (design == "clusters"), AREAS * CLUSTERS)[cluster]
    weight = np.where(cluster % CLUSTERS < 3, CLUSTERS / 3, 0)
    if design == "informative weights":
        chance = np.exp(-0.4 * error + rng.normal(0, 0.3, count))
        chance *= 3 / CLUSTERS / chance.mean()
        weight = (rng.random(count) < chance) / chance
    columns = {"area": area, "zone": area // 5, "cluster": cluster, "x": x, "weight": weight}
    return pd.DataFrame(columns).assign(age=rng.uniform(20, 80, count), y=np.exp(level + error))


def truth(incomes):
    y, n = np.sort(incomes), len(incomes)
    return [np.mean(y < LINE), y.mean(), (2 * np.arange(n) + 1 - n) @ y / (n * y.sum())]


def one_survey(design, seed):
    units = population(design, np.random.default_rng(seed))
    true = np.ravel([truth(incomes) for _, incomes in units.groupby("area")["y"]])
    ids = {"area": "area", "cluster": "cluster"}
    survey = hbsae.Survey(units[units["weight"] > 0], weights="weight", replicates=0, **ids)
    census = hbsae.Population(units.drop(columns="y"), **ids)
    for name, options in {"plain": {}, "parts": DESIGNS[design]}.items():
        formula = "y ~ x + age" if design == "none" else "y ~ x"
        options = (
            {"formula": formula} | options | {"contextual": "contextual" in options and census}
        )
        model = hbsae.NestedError(survey=survey, transform="log", simulations=300, **options)
        fit = model.fit(seed=seed, chains=1, draws=300, burn_in=200, progress=False)
        table = fit.predict(census, INDICATORS, workers=1, progress=False).estimates()
        covered, error = (
            (table["lower"] <= true) & (true <= table["upper"]),
            table["estimate"] - true,
        )
        yield table[["indicator"]].assign(
            design=design, model=name, coverage=covered, error=error, truth=true
        )


def scores(rows):
    return pd.Series(
        {
            "coverage": 100 * rows["coverage"].mean(),
            "bias": 100 * rows["error"].mean() / rows["truth"].mean(),
            "rmse": np.sqrt(np.mean(rows["error"] ** 2)),
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    for design in DESIGNS:
        rows = pd.concat(each for seed in range(count) for each in one_survey(design, seed))
        found = rows.groupby(["indicator", "model"], sort=False).apply(scores).unstack()
        ratio = found["rmse", "parts"] / found["rmse", "plain"]
        table = found[["coverage", "bias"]].round(1).assign(rmse_ratio=ratio.round(3))
        print(design, table.to_string(), sep="\n", flush=True)
