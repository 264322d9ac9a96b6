"""Timing whole processes, and generated censuses to run them on."""

import importlib
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hbsae.samplers.statistics import chain_statistics

HERE = Path(__file__).parent
ROOT = HERE.parent
OUTSIDE = Path(os.environ.get("HBSAE_OUTSIDE", ROOT.parent / "shared"))
LINE = 12.0
SHORT_CHAINS = {"burn_in": 50, "draws": 50}


@dataclass(frozen=True)
class Timed:
    seconds: float
    cpu_seconds: float
    megabytes: float
    output: str


def timed(*command: object, environment: dict[str, str] | None = None) -> Timed:
    began = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | (environment or {}),
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed:\n{output[-2000:]}")
    cpu_seconds = usage.ru_utime + usage.ru_stime
    return Timed(time.perf_counter() - began, cpu_seconds, usage.ru_maxrss / 1024, output)


def run_spec(spec: Path, out: Path, **environment: str) -> tuple[Timed, dict]:
    command = [sys.executable, "-m", "hbsae", "run", spec, "--out", out, "--no-report"]
    return timed(*command, environment=environment), json.loads((out / "summary.json").read_text())


def warm_run(spec: Path) -> dict[str, object]:
    """Measure the whole process, after a run of short chains that compiles what it needs."""
    short = spec.with_name("short.toml")
    short.write_text(f"{spec.read_text()}\n[sampler]\n{_keys(SHORT_CHAINS)}")
    command = [sys.executable, "-m", "hbsae", "run", short, "--out", spec.parent / "out"]
    subprocess.run([*command, "--no-report"], capture_output=True, check=False)
    run, summary = run_spec(spec, spec.parent / "out")
    return {
        "s": run.seconds,
        "CPU s": run.cpu_seconds,
        "sampling CPU s": summary["sampling_cpu_seconds"],
        "MB": run.megabytes,
        "ESS": summary["min_ess"],
        "R-hat": summary["max_rhat"],
    }


def write_spec(folder: Path, files: dict[str, pd.DataFrame], **tables: dict) -> Path:
    for name, table in files.items():
        table.to_csv(folder / name, index=False)
    (folder / "spec.toml").write_text(_keys({"seed": 1} | tables))
    return folder / "spec.toml"


def _keys(table: dict, prefix: str = "") -> str:
    """Return the `table` as TOML, with dotted keys for the tables inside it."""
    return "".join(
        _keys(value, f"{prefix}{key}.")
        if isinstance(value, dict)
        else f"{prefix}{key} = {json.dumps(value)}\n"
        for key, value in table.items()
    )


def is_outside(run: str, folder: str, files: list[str]) -> bool:
    """Say whether the `files` that a `run` needs are there, and print which are not."""
    if lacking := [each for each in files if not (OUTSIDE / folder / each).is_file()]:
        print(
            f"Skipped '{run}': {OUTSIDE / folder} lacks {', '.join(lacking)}. These data are "
            "not shipped with hbsae; HBSAE_OUTSIDE names the folder that holds them."
        )
    return not lacking


def of_populations(module: str) -> ModuleType:
    """Import one of the scripts that are kept with the real populations."""
    sys.path.append(str(OUTSIDE / "populations"))
    return importlib.import_module(module)


def least_ess(draws: np.ndarray) -> float:
    return chain_statistics(draws.reshape(*draws.shape[:2], -1))["ess_bulk"].min()


def write_census(folder: Path, rows: int, areas: int, sampled: int) -> None:
    """Generated: census.parquet in random row order, and survey.parquet. Income is log-normal."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(1)
    effects = rng.normal(0, 0.15, areas)

    def covariates(area: np.ndarray) -> pd.DataFrame:
        x1 = rng.normal(area / areas, 1)
        return pd.DataFrame({"area": area, "x1": x1, "x2": rng.binomial(1, 0.3, len(area)) * 1.0})

    schema = pa.Table.from_pandas(covariates(np.arange(1))).schema
    with pq.ParquetWriter(folder / "census.parquet", schema) as writer:
        for start in range(0, rows, 250_000):
            area = rng.integers(areas, size=min(250_000, rows - start))
            writer.write_table(pa.Table.from_pandas(covariates(area)))
    survey = covariates(np.arange(sampled) % areas)
    mean = 3 + 0.1 * survey["x1"] - 0.2 * survey["x2"] + effects[survey["area"]]
    survey.assign(y=np.exp(rng.normal(mean, 0.5))).to_parquet(folder / "survey.parquet")


def census_spec(folder: Path, kinds: list[str], **model: object) -> Path:
    lines = {"headcount": f", line = {LINE}", "poverty-gap": f", line = {LINE}"}
    indicators = "\n".join(f'{kind} = {{ kind = "{kind}"{lines.get(kind, "")} }}' for kind in kinds)
    options = "\n".join(f"{key} = {json.dumps(value)}" for key, value in model.items())
    (folder / "spec.toml").write_text(
        f"""seed = 1
[survey]
file = "survey.parquet"
area = "area"
replicates = 0  # standard errors of the direct estimates, which the peer does not compute
[population]
file = "census.parquet"
area = "area"
[indicators]
{indicators}
[model]
kind = "nested-error"
formula = "y ~ x1 + x2"
transform = "log"
{options}
"""
    )
    return folder / "spec.toml"


def show(title: str, rows: list[dict]) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format="%.4g", na_rep="")
    print(f"\n{title}\n{table}", flush=True)
