"""The survey bootstrap against R's survey package, and at a million rows.

    python benchmarks/bootstrap.py [FILE]

It needs Rscript with the survey package (Debian: r-cran-survey). FILE is laeken's eusilc as CSV;
without it, a generated sample of the same size is used.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import hbsae

SHARES = (0.48, 0.6, 0.72)
RATES = {f"r{share}": {"kind": "headcount", "median_share": share} for share in SHARES}


def generated(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    homes = rows * 2 // 5
    home = np.sort(rng.integers(homes, size=rows))
    return pd.DataFrame(
        {
            "db030": home,
            "db040": rng.integers(9, size=homes)[home],
            "rb090": rng.choice(["female", "male"], rows),
            "rb050": rng.uniform(300, 900, homes)[home],
            "eqIncome": rng.lognormal(9.8, 0.5, homes)[home],
        }
    )


def ours(table: pd.DataFrame) -> tuple[float, float]:
    """CPU seconds, and the first region's standard error of the poverty rate."""
    total = table["rb050"].sum()
    margins = {
        "db040": table.groupby("db040")["rb050"].sum().to_dict(),
        "rb090": {"female": 0.505 * total, "male": 0.495 * total},
    }
    design = {"weights": "rb050", "strata": "db040", "psu": "db030", "household": "db030"}
    survey, began = hbsae.Survey, time.process_time()
    direct = survey(table, area="db040", welfare="eqIncome", margins=margins, **design).direct(
        RATES, seed=1
    )
    variance = direct.covariances()["var_r0.6"][0]
    return time.process_time() - began, variance**0.5


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1]) if sys.argv[1:] else generated(14_827)
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(Path(scratch) / "survey.csv", index=False)
        script = Path(__file__).parent / "peers" / "survey.R"
        command = ["Rscript", str(script), str(Path(scratch) / "survey.csv")]
        r_seconds, r_se = map(float, subprocess.check_output(command, text=True).split())
    seconds, se = ours(table)
    print(f"R survey: {r_seconds:.2f} CPU s (se {r_se:.4f}); hbsae: {seconds:.2f} (se {se:.4f})")
    print(f"{r_seconds / seconds:.0f} times faster")
    seconds, _ = ours(generated(1_000_000))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"A million rows: {seconds:.1f} CPU s, {peak:.0f} MB at the peak")
