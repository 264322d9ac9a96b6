"""Writes the saved fits that every later release must open. Run it once on each stack.

Files already here are never rewritten: they stand for what users have stored.
"""

import json
import os
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import hbsae
from hbsae.results.base import json_ready
from hbsae.results.netcdf import FORMAT_VERSION
from tests.maps import map_model
from tests.support import (
    DATA,
    SEPARATE,
    SHARES,
    clustered_census,
    crossed,
    crossed_direct,
    generated_census,
    nested_error,
    nested_rates,
    survey,
    with_parts,
)


def results():
    table = nested_rates(8).assign(id=["007", "Forlì", "NA", *"abcde"])
    table.loc[3, "low"] = np.nan
    short = {"seed": 1, "draws": 40, "burn_in": 200}
    rates = hbsae.LogisticNormal("low + high ~ x", table, area="id", n="n", sampling="multinomial")
    census, sample = generated_census(areas=12, size=20, sampled=8, n=6)
    unit, population = nested_error(sample), hbsae.Population(census, area="area", groups="zone")
    binary = hbsae.LogisticMixed(
        "rich ~ x", hbsae.Survey(sample.assign(rich=sample["y"] > 22), area="area", replicates=10)
    )
    records = crossed(regions=3, types=3, towns=4, take=3, rho=0.5)[0]
    records["f"] = np.where(records["region"] == 0, 1, 0.1)
    records["tired"] = records["tired"].mask(records.index % 7 == 0)
    design = {"fpc": "f", "weights": None, "replicates": 10, "exclude_missing": True}

    def of_outcomes(indicators):
        direct, formula = crossed_direct(records, indicators, **design), " + ".join(indicators)
        return hbsae.LogisticNormal(f"{formula} ~ 1", direct, sampling="multinomial").fit(**short)

    units, sampled = clustered_census(areas=8, clusters=4, size=6, sampled=(7, 3, 5), zeros=True)
    clustered = hbsae.Population(units, area="area", cluster="ea")

    def two_fold():
        model = nested_error(sampled, "y ~ x", {"cluster": "ea"}, shift=1, cluster_effects=True)
        return model.fit(method="eb", seed=1).predict(clustered, bootstrap=5)

    def with_neighbours():
        pairs = {area: [area + 1] for area in range(11)}
        model = nested_error(sample, "y ~ x + rw(village)", neighbours=pairs)
        return model.fit(seed=1, draws=20, burn_in=50).predict(population, simulations=30)

    def on_grid():
        data = Path(os.path.relpath(DATA))  # as the fit's warnings name its files
        areas = {"area": "district", "boundaries": data / "grid_generated_districts.geojson"}
        clusters = pd.read_csv(DATA / "grid_generated_clusters.csv")[::15]
        place = {"coordinates": ["lon", "lat"], "crs": "EPSG:4326"}
        counts = hbsae.Survey(clusters, trials="children", replicates=5, **areas, **place)
        fit = hbsae.LogisticMixed("stunted ~ 1", counts, **place).fit(seed=1, draws=10, burn_in=20)
        people = hbsae.Population(data / "grid_generated_children.tif", **areas)
        return fit.predict(people, simulations=9)

    return {
        "unit-grid": on_grid,
        "field": lambda: hbsae.FayHerriot(
            "high ~ 1", table, area="id", coordinates=["x", "z"], crs="plane"
        ).fit(seed=1, draws=10, burn_in=20),
        "finite": lambda: (
            hbsae.LogisticNormal(
                "tired ~ 1",
                crossed_direct(records, {"tired": {"kind": "proportion", "of": "tired"}}, **design),
                sampling="multinomial",
                common_error=True,
            )
            .fit(**short)
            .benchmark("survey", method="logit")
        ),
        "unit-common-error": lambda: (
            nested_error(sample, common_error=True).fit(**short).predict(population, simulations=30)
        ),
        "unit-neighbours": with_neighbours,
        "slopes": lambda: hbsae.FayHerriot("high ~ x + (1 + x | group)", table, area="id").fit(
            seed=1, draws=20, burn_in=50
        ),
        "unit-parts": lambda: (
            with_parts(sampled, clustered).fit(**short).predict(clustered, simulations=30)
        ),
        "unit-two-fold": two_fold,
        "space-time": lambda: map_model(
            "cases + more ~ s(x)",
            kind=hbsae.Poisson,
            exposure="n",
            spatial="bym2",
            temporal="ar1",
            effects="heavy-tailed",
        ).fit(seed=1, draws=10, burn_in=20),
        "spatial-eblup": lambda: map_model(
            "low ~ x", n_effective="n", spatial="sar", transform="arcsine"
        ).fit(method="eb"),
        "log": lambda: hbsae.FayHerriot("high ~ x", table, area="id", transform="log").fit(**short),
        "beta": lambda: hbsae.LogisticNormal(
            "high ~ x", table, area="id", n="n", sampling="beta"
        ).fit(**short),
        "outcomes": lambda: crossed_direct(records, SEPARATE, **design),
        "separate": lambda: of_outcomes(SEPARATE),
        "shares": lambda: of_outcomes(SHARES),
        "logistic": lambda: binary.fit(method="eb", seed=1).predict(population, bootstrap=5),
        "unit-hb": lambda: unit.fit(**short).predict(population, simulations=30),
        "unit-own-model": lambda: unit.fit(pymc=unit.build(population), **short).predict(
            population, simulations=30
        ),
        "unit-eb": lambda: unit.fit(method="eb", seed=1).predict(population, bootstrap=5),
        "unit-ell": lambda: unit.fit(method="ell", seed=1).predict(population, simulations=10),
        "direct": lambda: survey(replicates=10).direct({"m": "mean", "r": "headcount"}, seed=1),
        "normal": lambda: hbsae.NormalNormal("low + high ~ x", table, area="id").fit(**short),
        "multinomial": lambda: rates.fit(**short),
        "benchmarked": lambda: rates.fit(**short).benchmark({"high": 0.4}, weights="n"),
        "groups": lambda: hbsae.FayHerriot("high ~ (1 | group)", table, area="id").fit(**short),
        "prior": lambda: rates.prior_predictive(draws=100, seed=1),
        "own-model": lambda: rates.fit(pymc=rates.build(), **short),
        "eblup": lambda: hbsae.FayHerriot("high ~ x", table, area=["group", "id"]).fit(method="eb"),
    }


def contents(result):
    return json_ready({"summary": result.summary(), "table": result.estimates().to_dict("list")})


if __name__ == "__main__":
    for name, make in results().items():
        path = Path(__file__).parent / f"format{FORMAT_VERSION}-pymc{version('pymc')[0]}-{name}.nc"
        if not path.exists():
            result = make()
            result.save(path)
            path.with_suffix(".json").write_text(json.dumps(contents(result)) + "\n")
