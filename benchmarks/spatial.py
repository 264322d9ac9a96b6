"""Neighbours and time, on real maps. usage: python spatial.py [grapes] [counties] [years]

The data are not ours to ship. They are read from the folder that HBSAE_OUTSIDE names, and a run
whose files are not there is skipped. growth.py measures neighbours and time on generated data.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, OUTSIDE, is_outside, least_ess, show, timed, warm_run, write_spec

import hbsae


def whole_run(title: str, folder: Path, table: pd.DataFrame, data: dict, model: dict) -> None:
    spec = write_spec(folder, {"table.csv": table}, data={"file": "table.csv"} | data, model=model)
    show(f"{title}, the whole process", [warm_run(spec)])


def grapes(folder: Path) -> None:
    """Grape growing in 274 Tuscan municipalities, from R's sae."""
    file, pairs = (OUTSIDE / "data/peers" / name for name in ("grapes.csv", "grapesprox_edges.csv"))
    table = pd.read_csv(file).assign(id=lambda t: t.index + 1)
    model = hbsae.FayHerriot(
        "grapehect ~ area + workdays", table, area="id", variance="var", neighbours=pairs
    )
    fits = [model.fit(seed=seed) for seed in (1, 2, 3)]
    rates = [fit.diagnostics.min_ess / fit.summary()["sampling_cpu_seconds"] for fit in fits]
    ours, found, rows = np.median(rates), fits[0].estimates(), []
    for form in ("plain", "collapsed"):
        script = HERE / "peers" / "plain_bym2.py"
        peer = timed(sys.executable, script, file, pairs, form, 2000, folder / "theta.npy")
        theta = np.load(folder / "theta.npy")
        theirs = least_ess(theta) / float(peer.output.split()[-1])
        gap = np.abs((theta.mean(axis=(0, 1)) - found["estimate"]) / found["sd"]).max()
        rows.append(
            {"PyMC form": form, "hbsae": ours, "PyMC": theirs, "ratio": ours / theirs, "gap": gap}
        )
    show("Grapes: smallest bulk ESS of θ per CPU second, and the means' largest gap in sds", rows)


def counties(folder: Path) -> None:
    """The American Community Survey's poverty rates, with neighbours found from the boundaries."""
    published = OUTSIDE / "data/published"
    table = pd.read_csv(published / "us_county_poverty.csv", dtype={"fips": str})
    data = {"area": "fips", "variance": "variance", "unit": "fraction"}
    model = {
        "kind": "normal-normal",
        "formula": "poverty ~ food_stamps",
        "neighbours": str(published / "us_counties.zip"),
    }
    whole_run(f"Poverty in {len(table):,} counties", folder, table, data, model)


def years(folder: Path) -> None:
    """Generated samples from the counties' real unemployment rates. A tenth are left blank."""
    source, rng = OUTSIDE / "populations/us_unemployment", np.random.default_rng(1)
    table = pd.read_csv(source / "areas.csv").merge(pd.read_csv(source / "covariates.csv"))
    n = np.clip(2 * np.sqrt(table["labour_force"]), 80, 800).round().astype(int)
    rate = rng.binomial(n, table["unemployed"] / table["labour_force"]) / n
    table = table.assign(n=n, rate=rate.mask(rng.random(len(table)) < 0.1))
    data = {"area": ["area", "year"], "n_effective": "n"}
    model = {
        "kind": "logistic-normal",
        "sampling": "multinomial",
        "formula": "rate ~ poverty_pct + bachelors_pct",
        "neighbours": str(source / "edges.csv"),
        "time": "year",
    }
    size = f"{table['area'].nunique():,} counties × {table['year'].nunique()} years"
    whole_run(f"Unemployment in {size}", folder, table, data, model)


RUNS = {  # with the files that each needs
    "grapes": (grapes, "data/peers", ["grapes.csv", "grapesprox_edges.csv"]),
    "counties": (counties, "data/published", ["us_county_poverty.csv", "us_counties.zip"]),
    "years": (years, "populations/us_unemployment", ["areas.csv", "covariates.csv", "edges.csv"]),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", hbsae.HbsaeWarning)
    for name in sys.argv[1:] or RUNS:
        run, folder, files = RUNS[name]
        if is_outside(name, folder, files):
            with tempfile.TemporaryDirectory() as scratch:
                run(Path(scratch))
