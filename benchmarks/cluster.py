"""Who reads a folder of Parquet files. usage: python cluster.py [ROWS]

A starting process opens a census, fits by HB and predicts, by itself or with a Dask cluster on this
machine. It generates only two populations, so that nearly all of the work is reading and sorting.
"""

import hashlib
import json
import logging
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from common import LINE, show, timed
from distributed import Client, LocalCluster

import hbsae

AREAS, FILE_ROWS, CLUSTER_ROWS = 300, 500_000, 16
MODELS = ("plain", "clusters and context")


def write_tables(folder: Path, rows: int) -> None:
    """Generated: a census in random row order, a small one, and a survey of 1,500 clusters."""
    rng, clusters = np.random.default_rng(1), rows // CLUSTER_ROWS

    def households(cluster: np.ndarray) -> pd.DataFrame:
        area, count = cluster % AREAS, len(cluster)
        x1, x2 = rng.normal(area / AREAS, 1), rng.binomial(1, 0.3, count) * 1.0
        return pd.DataFrame({"area": area, "cluster": cluster, "x1": x1, "x2": x2})

    for name in ("census", "scratch"):
        (folder / name).mkdir()
    for start in range(0, rows, FILE_ROWS):
        table = households(rng.integers(clusters, size=min(FILE_ROWS, rows - start)))
        table.to_parquet(folder / "census" / f"part-{start // FILE_ROWS:05}.parquet")
    households(np.arange(12_000) // 8).to_parquet(folder / "small")
    survey = households(np.arange(6000) // 4)
    effects = rng.normal(0, 0.15, AREAS)[survey["area"]] + rng.normal(0, 0.15, 1500).repeat(4)
    mean = 3 + 0.1 * survey["x1"] - 0.2 * survey["x2"] + effects
    survey.assign(y=np.exp(rng.normal(mean, 0.5))).to_parquet(folder / "survey.parquet")


def usage() -> np.ndarray:
    """Of this process so far: the megabytes that it has read from files, and its CPU seconds."""
    return np.array([psutil.Process().io_counters().read_chars / 1e6, time.process_time()])


def analyse(census: Path, model: str, workers: object) -> pd.DataFrame:
    ids = {"area": "area"} | ({} if model == "plain" else {"cluster": "cluster"})
    survey = hbsae.Survey(census.with_name("survey.parquet"), replicates=0, **ids)
    population = hbsae.Population(
        census, scratch=census.with_name("scratch"), workers=workers, **ids
    )
    parts = {} if model == "plain" else {"cluster_effects": True, "contextual": population}
    fit = hbsae.NestedError("y ~ x1 + x2", survey, transform="log", **parts).fit(
        seed=1, draws=10, burn_in=10
    )
    asked = {"poor": {"kind": "headcount", "line": LINE}}
    return fit.predict(population, asked, simulations=2, workers=workers).estimates()


def start(folder: Path, model: str, address: str) -> None:
    """The starting process. All but its peak memory is measured after a run on a small census."""
    warnings.simplefilter("ignore")  # so few draws do not converge
    with Client(address) if address else nullcontext() as client:

        def everyone() -> np.ndarray:
            return np.array([usage(), sum(client.run(usage).values()) if client else np.zeros(2)])

        analyse(folder / "small", model, client)  # imports and compiles
        before, began = everyone(), time.perf_counter()
        estimates = analyse(folder / "census", model, client)
        seconds = time.perf_counter() - began
        own, of_workers = everyone() - before
    figures = {"s": seconds, "MB read": own[0], "CPU s": own[1]}
    figures |= {"workers' MB read": of_workers[0], "workers' CPU s": of_workers[1]}
    digest = hashlib.sha256(estimates[["estimate", "sd"]].to_numpy().tobytes()).hexdigest()
    print(json.dumps(figures | {"digest": digest}))


def kill_while_reading(process: int, scratch: Path) -> None:
    while not any(name.endswith(".rows") for *_, names in os.walk(scratch) for name in names):
        time.sleep(0.01)
    os.kill(process, signal.SIGKILL)


def measure(folder: Path, model: str, address: str) -> dict:
    # Dask sets this for its workers, and a starting process would inherit it and run at half speed.
    os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)
    run = timed(sys.executable, __file__, "start", folder, model, address)
    return json.loads(run.output.splitlines()[-1]) | {"peak MB": run.megabytes}


def compare(folder: Path, client: Client) -> list[dict]:
    rows, address = [], client.scheduler.address
    for model in MODELS:
        runs = {
            "one machine": measure(folder, model, ""),
            "cluster": measure(folder, model, address),
        }
        if model == MODELS[-1]:
            victim = min(client.run(os.getpid).values())
            threading.Thread(target=kill_while_reading, args=(victim, folder / "scratch")).start()
            killed = measure(folder, model, address)
            if psutil.pid_exists(victim):
                raise RuntimeError("No worker was killed.")
            # The dead worker's figures are lost with it.
            runs["a worker killed"] = {k: v for k, v in killed.items() if "workers" not in k}
        expected = runs["one machine"]["digest"]
        for name, run in runs.items():
            rows.append({"model": model, "run": name, "same": run.pop("digest") == expected} | run)
    return rows


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_tables(folder := Path(scratch), rows)
        options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": scratch}
        options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        options |= {"silence_logs": logging.CRITICAL}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            table = compare(folder, client)
        size = sum(path.stat().st_size for path in (folder / "census").iterdir())
    show(f"The starting process, for {rows:,} rows in {size / 1e6:.0f} MB of Parquet", table)
    if not all(row["same"] for row in table):
        sys.exit("The results depend on the workers.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["start"]:
        start(Path(sys.argv[2]), *sys.argv[3:])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 4_000_000)
