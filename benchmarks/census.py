"""Census EB against svy-sae. usage: python census.py PYTHON_WITH_SVY_SAE"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import HERE, LINE, census_spec, run_spec, show, timed, write_census

MEANS = ["mean", "headcount", "poverty-gap"]
# Census rows, areas and sampled rows; indicators; draws; bootstrap replicates.
CASES = {
    "mean, headcount, gap": ((1_000_000, 300, 15_000), MEANS, 200, 0),
    "with Gini": ((1_000_000, 300, 15_000), [*MEANS, "gini"], 200, 0),
    "bootstrap MSE": ((20_000, 80, 4000), MEANS, 50, 200),
}


def measure(folder: Path, peer: str, name: str) -> dict[str, object]:
    sizes, kinds, draws, replicates = CASES[name]
    write_census(folder, *sizes)
    spec = census_spec(folder, kinds, method="eb", simulations=draws, bootstrap=replicates)
    script = peer, HERE / "peers" / "svy_census.py", folder, LINE, draws, replicates, *kinds
    ours = min(run_spec(spec, folder / "out")[0].seconds for _ in range(2))
    theirs = min(timed(*script).seconds for _ in range(2))  # the first warms its caches
    both = pd.read_csv(folder / "out" / "estimates.csv").merge(pd.read_csv(folder / "peer.csv"))
    return {
        "work": name,
        "hbsae": ours,
        "svy-sae": theirs,
        "ratio": theirs / ours,
        "mean difference, %": 100 * (both["estimate"] / both["peer"] - 1).abs().mean(),
        "MSE ratio": (both["sd"] ** 2 / both["mse"]).median() if replicates else None,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rows = [measure(Path(scratch), sys.argv[1], name) for name in CASES]
    show("Seconds for the whole process", rows)
