"""The area-level examples against JAGS and plain PyMC, and against the stored references."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, ROOT, least_ess, run_spec, show, timed

# The table, JAGS's kept iterations, and the draws with which NUTS reaches an ESS of about 1,000.
EXAMPLES = {
    "regions_nn": ("regions_generated.csv", 20_000, 1000),
    "thresholds_nn": ("thresholds_generated.csv", 4000, 300),
    "thresholds_ln": ("thresholds_generated.csv", 10_000, 1000),
}


def accuracy(name: str, out: Path) -> dict[str, float]:
    expected = pd.read_csv(ROOT / "tests" / "reference" / f"jags_{name}.csv")
    both = pd.read_csv(out / "estimates.csv").merge(expected, on=["area", "indicator"])
    return {
        "mean error, sds": ((both["estimate"] - both["mean"]) / both["sd_y"]).abs().max(),
        "sd error, %": 100 * (both["sd_x"] / both["sd_y"] - 1).abs().max(),
    }


def main(scratch: Path, peers: list[str]) -> None:
    rates, walls, errors, out = [], [], [], scratch / "out"
    for name, (file, iterations, draws) in EXAMPLES.items():
        table = ROOT / "data" / file
        runs = [run_spec(ROOT / "models" / f"{name}.toml", out) for _ in range(5)]
        seconds, summary = np.median([run.seconds for run, _ in runs]), runs[0][1]
        ours = summary["min_ess"] / np.median([each["sampling_cpu_seconds"] for _, each in runs])
        figures = {key: summary[key] for key in ("dic", "ppp", "max_rhat", "min_ess")}
        errors.append({"example": name, **accuracy(name, out), **figures})
        rates.append({"example": name, "hbsae": ours})
        walls.append({"example": name, "hbsae": seconds, "ESS": summary["min_ess"]})
        if "jags" in peers:
            jags = timed(
                "Rscript", HERE / "peers" / "jags.R", table, name, iterations, scratch / "j"
            )
            theta = np.fromfile(scratch / "j").reshape(3, iterations, -1)
            theirs = least_ess(theta) / float(jags.output.split()[-1])
            rates[-1] |= {"JAGS": theirs, "ratio": ours / theirs}
        if "pymc" in peers:
            script = sys.executable, HERE / "peers" / "plain_pymc.py", table, name
            timed(*script, 10, scratch / "p.npy")  # warms its caches
            plain = timed(*script, draws, scratch / "p.npy")
            ess = least_ess(np.load(scratch / "p.npy"))
            walls[-1] |= {"PyMC": plain.seconds, "its ESS": ess, "ratio": plain.seconds / seconds}
            theirs = ess / float(plain.output.split()[-1])
            rates[-1] |= {"nutpie": theirs, "its ratio": ours / theirs}
    show("Distance from the stored JAGS runs", errors)
    show("Smallest bulk ESS of θ per CPU second", rates)
    show("Seconds for the whole process", walls)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), sys.argv[1:] or ["jags", "pymc"])
