"""Paths, small generated tables, and helpers that the tests share."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hbsae
from hbsae.cli.main import app
from hbsae.samplers.segments import Segments
from hbsae.samplers.settings import Settings

ROOT = Path(__file__).parents[1]
DATA, REFERENCE = ROOT / "data", ROOT / "tests" / "reference"
# Material that the project may not contain, or does not need. Tests that read it skip without it.
OUTSIDE = ROOT.parent / "shared"
needs_outside = pytest.mark.skipif(not OUTSIDE.is_dir(), reason="the outside material is absent")


def cli(*arguments):
    return CliRunner().invoke(app, [str(a) for a in arguments], catch_exceptions=False)


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def milk():
    return pd.read_csv(DATA / "milk.csv")


def tuscany():
    return pd.read_csv(DATA / "tuscany_municipalities.csv")


def nested_rates(areas=14, seed=5):
    """Generated: two nested rates with their covariances, a noisy covariate and multipliers."""
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=areas), rng.integers(25, 70, areas)
    odds = np.exp(np.array([-1.2, -0.8]) + np.outer(x, [0.5, 0]) + rng.normal(0, 0.4, (areas, 2)))
    shares = np.column_stack([odds, np.ones(areas)]) / (1 + odds.sum(axis=1, keepdims=True))
    true, sample = shares.cumsum(axis=1), (rng.multinomial(n, shares) / n[:, None]).cumsum(axis=1)
    return pd.DataFrame(
        {
            "id": [f"a{i:02}" for i in range(areas)],
            "group": np.arange(areas) % 2,
            "x": x,
            "var_x": rng.uniform(0.05, 0.5, areas),
            "z": rng.uniform(0.5, 1.5, areas),
            "n": n,
            "low": sample[:, 0],
            "high": sample[:, 1],
            "var_low": true[:, 0] * (1 - true[:, 0]) / n,
            "var_high": true[:, 1] * (1 - true[:, 1]) / n,
            "cov_low_high": true[:, 0] * (1 - true[:, 1]) / n,
        }
    )


def theta_of(fit):
    """(draw, area, indicator)."""
    theta = fit.idata["posterior"]["theta"].to_numpy()
    return theta.reshape(-1, *theta.shape[2:])


def with_mcse(fit):
    """The estimates, indexed by area and indicator, with their Monte Carlo standard errors."""
    table = fit.diagnostics.table.query("quantity == 'theta'")
    return fit.estimates().assign(mcse=table["mcse"].to_numpy()).set_index(["area", "indicator"])


def households(seed=1):
    """Generated: 4 strata × 6 towns × 10 households of one to three people, in 8 areas."""
    rng, town = np.random.default_rng(seed), np.repeat(np.arange(24), 10)
    return pd.DataFrame(
        {
            "home": np.arange(240),
            "stratum": np.array(list("nsew"))[town // 6],
            "town": town % 6,
            "area": rng.integers(0, 8, 240),
            "sex": rng.choice(["f", "m"], 240),
            "size": rng.integers(1, 4, 240),
            "w": rng.uniform(50, 150, 240),
            "y": np.exp(rng.normal(3, 0.4, 24)[town] + rng.normal(0, 0.4, 240)),
        }
    )


def survey(table=None, **options):
    design = {"area": "area", "welfare": "y", "weights": "w", "strata": "stratum", "psu": "town"}
    return hbsae.Survey(households() if table is None else table, **design | options)


def replicate_weights(design, seed):
    return [design._replicate_weights(seed, number) for number in range(design._replicates)]


def generated_census(areas=30, size=80, sampled=24, n=12, seed=1, area_sd=0.2):
    """Generated: a log-normal nested-error population with a correlated score, and its sample."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(areas), size)
    x, kind = rng.normal(area / areas, 1), rng.choice(["a", "b", "c"], len(area))
    noise = area_sd * rng.normal(size=(areas, 2))[area] + 0.5 * rng.normal(size=(len(area), 2))
    noise[:, 1] = 0.6 * noise[:, 0] + 0.8 * noise[:, 1]
    census = pd.DataFrame(
        {
            "area": area,
            "zone": area // 10,
            "village": np.arange(len(area)) % 4,
            "x": x,
            "kind": kind,
            "people": rng.integers(1, 6, len(area)),
            "y": np.exp(3 + 0.2 * x + 0.3 * (kind == "b") + noise[:, 0]),
            "score": 1 - np.exp(-np.exp(0.1 * x - 0.5 + noise[:, 1])),
        }
    )
    sample = census[(area < sampled) & (np.arange(len(area)) % size < n)]
    return census, sample.assign(w=size / n)


def clustered_census(areas=16, clusters=8, size=10, sampled=(13, 4, 6), seed=1, zeros=False):
    """Generated, with every part at work; and a sample of so many areas, clusters and units."""
    rng, unit = np.random.default_rng(seed), np.arange(areas * clusters * size)
    cluster, area = unit // size, unit // (size * clusters)

    def effect(codes, sd):
        return rng.normal(0, sd, codes.max() + 1)[codes]

    x, z = rng.normal(effect(cluster, 0.5)), rng.integers(0, 2, len(unit))
    errors = (rng.gamma(4, size=len(unit)) - 4) / 2 * np.exp(effect(area, 0.2) + 0.3 * z)
    level = 3 + 0.4 * np.sin(x) + effect(area // 4, 0.2) + effect(area, 0.15) + effect(cluster, 0.2)
    y = np.exp(level + 0.3 * errors) * (rng.logistic(1 + x + effect(area, 0.5)) > 0 if zeros else 1)
    columns = {"area": area, "zone": area // 4, "ea": cluster, "x": x, "z": z, "y": y}
    census = pd.DataFrame(columns).assign(rich=y > 22)
    taken = (area < sampled[0]) & (cluster % clusters < sampled[1]) & (unit % size < sampled[2])
    weights = np.exp(effect(cluster, 0.3) + rng.normal(0, 0.2, len(unit)))
    return census, census.assign(w=4 * weights)[taken]


def with_parts(sample, census, formula="y ~ s(x) + (1 | zone)", **options):
    """The nested-error model with every part, unless `options` switch some off."""
    parts = {"cluster_effects": True, "area_scales": True, "errors": "mixture", "weighted": True}
    parts |= {"variance_formula": "z", "contextual": census}
    return nested_error(sample, formula, {"cluster": "ea", "psu": "ea"}, **parts | options)


def nested_error(sample, formula="y ~ x + kind", survey=None, **options):
    design = {"area": "area", "weights": "w", "replicates": 20} | (survey or {})
    return hbsae.NestedError(
        formula, hbsae.Survey(sample, **design), **{"transform": "log"} | options
    )


def true_values(census, indicators, area="area", **options):
    everyone = hbsae.Survey(census, area=area, welfare="y", score="score", replicates=0, **options)
    return everyone.direct(indicators).estimates()["estimate"].to_numpy()


ODD_NAMES = ["<b>A&B</b>", "=1+1", "$x$", "Forlì", "$\\nothing{$", "<r>a</r>", "http://a.b", "東京"]


def milk_eblup(table=None, formula="estimate ~ C(major_area)", **options):
    table = milk() if table is None else table
    model = hbsae.FayHerriot(formula, table, area="area", se="se", n="n", **options)
    return model.fit(method="eb")


def oddly_named():
    """The milk table, with area names that a page, a workbook or a plot could take for code."""
    table = milk()
    return table.assign(
        area=[*ODD_NAMES, *(f"area {i}" for i in range(len(ODD_NAMES), len(table)))]
    )


def grid_of(ids, column="area"):
    """A GeoJSON square for each id."""

    def square(i):
        x, y = divmod(i, 7)
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        return {"type": "Polygon", "coordinates": [ring]}

    features = [
        {"type": "Feature", "properties": {column: name}, "geometry": square(i)}
        for i, name in enumerate(ids)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def crossed(seed=1, regions=6, types=4, towns=8, take=5, rho=0.2):
    """Generated: each region's towns hold every type of household. Also returns the true levels.

    `z` is standard normal around the level of its region and type, and the other outcomes cut it.
    """
    rng = np.random.default_rng(seed)
    region, town, kind = (v.ravel().repeat(take) for v in np.indices((regions, towns, types)))
    level = 0.3 * rng.normal(size=(regions, 1)) + 0.2 * rng.normal(size=(regions, types))
    of_town = rng.normal(size=(regions, towns))[region, town]
    z = level[region, kind] + rho**0.5 * of_town + (1 - rho) ** 0.5 * rng.normal(size=len(kind))
    table = pd.DataFrame({"region": region, "town": town, "type": kind, "z": z, "w": 20})
    table["band"] = np.array(["low", "middle", "high"])[np.digitize(z, [-0.6, 0.4])]
    table["ill"], table["tired"] = z < -0.6, z + rng.normal(size=len(z)) < 0
    return table, level.ravel()


def crossed_direct(table, indicators, **options):
    design = {"area": ["region", "type"], "strata": "region", "psu": "town", "weights": "w"}
    found = hbsae.Survey(table, **design | {"welfare": "z", "replicates": 100} | options)
    return found.direct(indicators, seed=1)


NESTED = {name: {"kind": "headcount", "line": z} for name, z in {"a": -0.6, "b": 0.4}.items()}
SEPARATE = {"a": {"kind": "proportion", "of": "ill"}, "b": {"kind": "mean", "of": "tired"}}
SHARES = {
    name: {"kind": "proportion", "of": "band", "category": band}
    for name, band in {"a": "middle", "b": "low", "c": "high"}.items()
}


def covered(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def raw_draws(model, **settings):
    """Return the compiled sampler's own variables from one run."""
    settings = Settings(**settings)
    found = model.target.fast_sampler()(settings)
    return found.draws if hasattr(found, "draws") else Segments(found, settings).start(settings)[0]
