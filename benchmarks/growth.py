"""Time and memory at the usual size and at ten times it, and how quickly a limit is met.

usage: python growth.py [a word of a case's name] ...

All data are generated. Chains are short and of a fixed length, so the seconds are those of equal
work at both sizes, and not those to convergence. Each case runs in a process of its own, after a
small run that loads the code. Its memory is the peak beyond what that run left.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import psutil
import scipy
from common import show, timed

import hbsae
from hbsae import limits

SHORT = {"seed": 1, "chains": 2, "burn_in": 30, "draws": 30, "progress": False}
POVERTY = {"headcount": {"kind": "headcount", "line": 15}, "gini": "gini"}

# Each of the functions below generates its data, and returns the work to measure.
Work = Callable[[], object]


def table(places: int, periods: int = 1) -> tuple[pd.DataFrame, np.ndarray]:
    """With each place's position on a map, over which its effect varies smoothly."""
    rng, rows = np.random.default_rng(1), places * periods
    where, (place, period) = rng.random((places, 2)), np.divmod(np.arange(rows), periods)
    effect = np.sin(9 * where[:, 0]) * np.cos(7 * where[:, 1]) + rng.normal(0, 0.7, places)
    x, variance = rng.normal(size=rows), rng.uniform(0.5, 2, rows)
    y = rng.normal(x + effect[place], np.sqrt(variance + 0.2))
    return pd.DataFrame({"id": place, "period": period, "x": x, "y": y, "v": variance}), where


def touching(where: np.ndarray) -> pd.DataFrame:
    """About six neighbours each, as on a real map."""
    corners = scipy.spatial.Delaunay(where).simplices
    sides = np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])
    return pd.DataFrame(np.unique(np.sort(sides), axis=0), columns=["id", "neighbour"])


def scattered(where: np.ndarray) -> pd.DataFrame:
    """As many neighbours, but anywhere on the map."""
    ends = np.random.default_rng(1).integers(len(where), size=(3 * len(where), 2))
    return pd.DataFrame(ends, columns=["id", "neighbour"])


def all_pairs(where: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.transpose(np.triu_indices(len(where), 1)), columns=["id", "neighbour"])


def neighbours(places: int, spatial: str = "bym2", method: str = "hb", pairs=touching) -> Work:
    data, where = table(places)
    options = {"area": "id", "variance": "v", "neighbours": pairs(where), "spatial": spatial}
    settings = SHORT if method == "hb" else {"method": method}
    return lambda: hbsae.FayHerriot("y ~ x", data, **options).fit(**settings).summary()


def moran(places: int) -> Work:
    data, where = table(places)
    fit = hbsae.FayHerriot("y ~ x", data, area="id", variance="v").fit(method="eb")
    return partial(fit.moran, touching(where))


def periods(count: int, places: int = 50) -> Work:
    data, options = table(places, count)[0], {"area": ["id", "period"], "time": "period"}
    return lambda: hbsae.FayHerriot("y ~ x", data, variance="v", **options).fit(**SHORT).summary()


def records(clusters: int, each: int = 10) -> pd.DataFrame:
    """An area has ten clusters, and a stratum has fifty."""
    rng, cluster = np.random.default_rng(1), np.arange(clusters).repeat(each)
    x = rng.normal(size=len(cluster))
    effects = rng.normal(0, 0.15, (2, clusters))
    y = np.exp(rng.normal(3 + 0.2 * x + effects[0, cluster] + effects[1, cluster // 10], 0.5))
    design = {"area": cluster // 10, "stratum": cluster // 50, "psu": cluster}
    return pd.DataFrame(design | {"x": x, "y": y, "weight": rng.uniform(50, 150, len(y))})


def survey(data: pd.DataFrame) -> hbsae.Survey:
    design = {"weights": "weight", "strata": "stratum", "psu": "psu", "replicates": 100}
    return hbsae.Survey(data, area="area", welfare="y", **design)


def direct(clusters: int) -> Work:
    data = records(clusters)
    return lambda: survey(data).direct(POVERTY, seed=1, progress=False)


def two_fold(clusters: int, method: str = "hb", each: int = 10) -> Work:
    sample = survey(records(clusters, each))
    options = {"transform": "log", "cluster_effects": True}
    settings = SHORT if method == "hb" else {"method": method}
    return lambda: hbsae.NestedError("y ~ x", sample, **options).fit(**settings).summary()


def cells(count: int) -> Work:
    """Each stands for about twenty people."""
    rng, sample = np.random.default_rng(1), survey(records(200))
    census = pd.DataFrame({"area": np.arange(count) % 20, "x": rng.normal(size=count)})
    census["people"] = rng.integers(1, 40, count)
    fit = hbsae.NestedError("y ~ x", sample, transform="log", simulations=20).fit(**SHORT)

    def work() -> object:
        population = hbsae.Population(census, area="area", counts="people")
        return fit.predict(population, POVERTY, progress=False)

    return work


CASES = {  # with the usual size
    "neighbours: places, HB with BYM2": (neighbours, 3000),
    "neighbours: places, HB with SAR": (partial(neighbours, spatial="sar"), 1000),
    "neighbours: places, spatial EBLUP": (partial(neighbours, method="eb"), 300),
    "neighbours: places, Moran's I": (moran, 3000),
    "periods of 50 places": (periods, 24),
    "survey clusters, direct estimates": (direct, 2000),
    "survey clusters, two-fold EB": (partial(two_fold, method="eb"), 2000),
    "survey clusters, two-fold HB": (two_fold, 1000),
    "census cells": (cells, 10_000),
}
REFUSALS = {  # with a size past the limit
    "neighbours: places": (neighbours, limits.MAX_NEIGHBOURING_PLACES + 1),
    "neighbours: places, EBLUP": (partial(neighbours, method="eb"), limits.MAX_DENSE_PLACES + 1),
    "neighbours: places, all paired": (partial(neighbours, pairs=all_pairs), 2001),
    "neighbours: places, paired at random": (partial(neighbours, pairs=scattered), 10_000),
    "periods of 50 places": (periods, limits.MAX_CELLS_OF_PLACE + 1),
    "survey clusters": (partial(two_fold, each=2), limits.MAX_SURVEY_CLUSTERS + 50),
}


def measure(name: str, size: int) -> dict:
    prepare, usual = CASES[name]
    prepare(usual // 5)()
    work = prepare(size)
    before, began = psutil.Process().memory_info().rss, time.process_time()
    work()
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"CPU s": time.process_time() - began, "MB": (peak - before) / 1e6}


def growth(name: str) -> dict:
    usual = CASES[name][1]
    runs = (timed(sys.executable, __file__, "--case", name, size) for size in (usual, 10 * usual))
    small, large = (json.loads(run.output.splitlines()[-1]) for run in runs)
    tenfold = {f"{key} at 10×": value for key, value in large.items()}
    return {"case": name, "size": usual, **small, **tenfold}


def refusal(name: str) -> dict:
    prepare, size = REFUSALS[name]
    work, began = prepare(size), time.process_time()
    try:
        work()
    except hbsae.HbsaeError as error:
        seconds = time.process_time() - began
        return {"case": name, "size": size, "CPU s": seconds, "error": f"{str(error)[:70]}..."}
    raise RuntimeError(f"{name} was not refused at {size:,}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hbsae.HbsaeWarning)
    words = sys.argv[1:] or [""]
    if words[0] == "--case":
        print(json.dumps(measure(words[1], int(words[2]))))
        sys.exit()
    for title, run, cases in (("Growth", growth, CASES), ("Refusals", refusal, REFUSALS)):
        show(title, [run(name) for name in cases if any(word in name for word in words)])
