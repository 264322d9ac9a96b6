"""Maps without a census. usage: python grids.py [speed] [canopy] [no_pattern] [coverage] [error]

`canopy` needs GPBoost, and a real population that is not ours to ship. It is read from the folder
that HBSAE_OUTSIDE names, and skipped if it is not there. The other runs are on generated data.
"""

import json
import sys
import tempfile
import time
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from common import ROOT, is_outside, of_populations, show, timed
from scipy.special import k1

import hbsae
from hbsae.components.covariance_prior import CovariancePrior
from hbsae.components.effects.matern import RANGE, Matern

sys.path.append(str(ROOT / "data"))
import make_grid

PLACE = {"coordinates": ["lon", "lat"], "crs": make_grid.DEGREES}
CLUSTERS, DISTRICTS, SAMPLES, COUNTRIES = 1500, 300, 10, 20


def model_and_map(folder: Path, *, field: bool = True) -> tuple[hbsae.LogisticMixed, dict]:
    areas = {"area": "district", "boundaries": folder / "districts.geojson"}
    design = {"trials": "children", "psu": "cluster", "strata": "urban", "weights": "weight"}
    survey = hbsae.Survey(folder / "clusters.csv", **areas, **design, **PLACE)
    rasters = {"urban": folder / "towns.tif", "rainfall": folder / "rainfall.tif"}
    options = {"cluster_effects": True, "rasters": rasters} | (PLACE if field else {})
    return hbsae.LogisticMixed("stunted ~ urban + rainfall", survey, **options), areas


def one_run(folder: Path, workers: str) -> None:
    """Print the times of a fit and of a prediction, which includes reading the raster."""
    from distributed import Client

    began = time.perf_counter()
    model, areas = model_and_map(folder)
    fit = model.fit(seed=1, progress=False)
    fitted = time.perf_counter() - began
    with Client(n_workers=2, threads_per_worker=1) if workers == "Dask" else nullcontext() as dask:
        began = time.perf_counter()
        people = hbsae.Population(folder / "children.tif", groups="province", workers=dask, **areas)
        result = fit.predict(people, workers=dask, progress=False)
        found = {"fit s": fitted, "ESS": fit.summary()["min_ess"], "converged": fit.converged}
        found |= {"pixels": len(result.pixels()), "predict s": time.perf_counter() - began}
        held = [each.memory_info().rss for each in psutil.Process().children()]
    print(json.dumps(found | {"workers' MB": sum(held) / 2**20}))


def speed(folder: Path) -> None:
    rows = []
    for columns, workers in ((150, ""), (1610, "threads"), (3220, "threads"), (3220, "Dask")):
        if workers != "Dask":
            timed(sys.executable, __file__, "--write", folder, columns)
        run = timed(sys.executable, __file__, "--one", folder, workers)
        if workers:  # the first run only compiles
            line = next(each for each in run.output.splitlines() if each.startswith("{"))
            rows.append({"on": workers} | json.loads(line) | {"peak MB": run.megabytes})
    show(f"{CLUSTERS:,} clusters in {DISTRICTS} districts, and pixels that have people", rows)


def gpboost_means(case: object, **covariance: object) -> pd.Series:
    import gpboost

    def inputs(table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        design = np.column_stack([np.ones(len(table)), table["cover"]])
        return table[["area"]].to_numpy(), table[["east", "north"]].to_numpy(), design

    survey, census = case.files["survey.csv"], case.files["census.csv"]
    areas, points, design = inputs(survey)
    model = gpboost.GPModel(group_data=areas, gp_coords=points, **covariance)
    model.fit(y=survey["height"].to_numpy(), X=design)
    means = []
    for start in range(0, len(census), 8000):
        areas, points, design = inputs(census.iloc[start : start + 8000])
        own = {"group_data_pred": areas, "gp_coords_pred": points, "X_pred": design}
        means.append(model.predict(predict_response=False, **own)["mu"])
    return pd.Series(np.concatenate(means)).groupby(census["area"].astype(str).to_numpy()).mean()


def canopy(folder: Path) -> None:
    if not is_outside("canopy", "populations", ["score.py", "alaska/pixels.csv.gz"]):
        return
    score, task = of_populations("score"), of_populations("tasks").canopy
    ours = score.score(task, SAMPLES, auto=True)
    columns = ["rmse", "coverage", "passed", "not_converged", "cpu"]
    rows = [{"model": f"auto, {name}"} | dict(own[columns]) for name, own in ours.iterrows()]
    for name, shape in (("exponential", 0.5), ("Matérn 1.5", 1.5)):
        errors = []
        for case in map(task, range(1, SAMPLES + 1)):
            truth = case.truth.query("indicator == 'mean'").set_index("area")["truth"]
            errors.append(gpboost_means(case, cov_function="matern", cov_fct_shape=shape) - truth)
        rows.append({"model": f"GPBoost, {name}", "rmse": np.sqrt(np.mean(np.square(errors)))})
    show(f"Canopy height in {SAMPLES} samples of 600 pixels", rows)


def _scores(folder: Path, **sds: float) -> list[dict]:
    """Score the districts of generated countries, with the field and without it."""
    found: dict[bool, list[pd.DataFrame]] = {True: [], False: []}
    for seed in range(1, COUNTRIES + 1):
        land = make_grid.country(seed, **sds)
        make_grid.write(land, make_grid.clusters(land, seed), folder)
        for field, tables in found.items():
            model, areas = model_and_map(folder, field=field)
            fit = model.fit(seed=seed, draws=300, burn_in=150, progress=False)
            result = fit.predict(hbsae.Population(folder / "children.tif", **areas), progress=False)
            tables.append(result.estimates().join(land.truth().rename("truth"), on="area"))
    rows = []
    for field, table in ((field, pd.concat(tables)) for field, tables in found.items()):
        errors = table["estimate"] - table["truth"]
        covered = table["truth"].between(table["lower"], table["upper"]).mean()
        figures = {"RMSE": np.sqrt(np.mean(errors**2)), "bias": errors.mean(), "covered": covered}
        rows.append({"field": field} | figures)
    return rows


def no_pattern(folder: Path) -> None:
    for sd in (0.25, 0.0):
        title = f"{COUNTRIES} generated countries with no field, and districts' effects of sd {sd}"
        show(title, _scores(folder, field_sd=0, district_sd=sd))


def coverage(folder: Path) -> None:
    show(f"{COUNTRIES} generated countries like the example's", _scores(folder))


def error(folder: Path) -> None:
    """Compare the lattice's covariances with the exact ones, among 1,500 points in a square."""
    points = np.random.default_rng(1).random((CLUSTERS, 2))
    field = Matern.of(points, CovariancePrior("field", "exponential", np.ones(1), False), "points")
    weights, spacing = field.lattice.interpolation(points).toarray(), field.lattice.spacing
    distance = np.linalg.norm(points[:, None] - points, axis=-1) + 1e-12
    rows = []
    for reach in (1.5, 3, 5, 10, 20, 40):
        precision = field.precision({RANGE: reach * spacing}).toarray()
        found = weights @ np.linalg.solve(precision, weights.T)
        scaled, sd = np.sqrt(8) * distance / (reach * spacing), np.sqrt(np.diag(found))
        gaps = np.abs(found / np.outer(sd, sd) - scaled * k1(scaled))
        own = {"range in spacings": reach, "in sides": reach * spacing, "mean sd": sd.mean()}
        own |= {"least sd": sd.min(), "largest sd": sd.max()}
        rows.append(own | {"worst correlation": gaps.max()})
    show("The lattice against the exact Matérn covariance, whose sd is 1", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hbsae.HbsaeWarning)
    runs = {each.__name__: each for each in (speed, canopy, no_pattern, coverage, error)}
    if sys.argv[1:2] == ["--one"]:
        one_run(Path(sys.argv[2]), sys.argv[3])
    elif sys.argv[1:2] == ["--write"]:  # apart, so that its memory is not counted
        land = make_grid.country(1, int(sys.argv[3]), DISTRICTS)
        make_grid.write(land, make_grid.clusters(land, 1, CLUSTERS), Path(sys.argv[2]))
    else:
        for name in sys.argv[1:] or runs:
            with tempfile.TemporaryDirectory() as scratch:
                runs[name](Path(scratch))
