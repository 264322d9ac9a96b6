"""Runs the area-level examples, and prints their time and their distance from the references."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"


def reference(name: str) -> pd.DataFrame | None:
    if name == "milk":
        names = {"hb_flat_sd_mean": "mean", "hb_flat_sd_sd": "sd"}
        table = pd.read_csv(REFERENCE / "milk_fh.csv").rename(columns=names)
        return table.assign(indicator="estimate")
    return pd.read_csv(REFERENCE / f"jags_{name}.csv") if name != "tuscany" else None


def measure(name: str, out: Path) -> dict[str, object]:
    began = time.perf_counter()
    command = [sys.executable, "-m", "hbsae", "run", f"models/{name}.toml", "--out", str(out)]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    row: dict[str, object] = {"example": name, "seconds": time.perf_counter() - began}
    summary = json.loads((out / "summary.json").read_text())
    row |= {key: summary[key] for key in ("max_rhat", "min_ess", "divergences", "dic", "ppp")}
    if (expected := reference(name)) is not None:
        both = pd.read_csv(out / "estimates.csv").merge(expected, on=["area", "indicator"])
        row["mean_error_in_sd"] = ((both["estimate"] - both["mean"]) / both["sd_y"]).abs().max()
        row["sd_error_pct"] = 100 * (both["sd_x"] / both["sd_y"] - 1).abs().max()
    return row


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        names = ["tuscany", "milk", "regions_nn", "thresholds_nn", "thresholds_ln"]
        print(pd.DataFrame([measure(name, Path(scratch)) for name in names]).round(3).to_string())
