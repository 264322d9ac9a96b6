"""HB on a national census, as whole processes. usage: python national.py [ROWS]"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from common import LINE, run_spec, show

AREAS, DRAWS = 300, 200
CLUSTER_ROWS = 100  # on average
SAMPLED_CLUSTERS, SAMPLED_ROWS = 1500, 10
BATCH_ROWS = 250_000

PARTS = """
cluster_effects = true
errors = "mixture"
area_scales = true
contextual = true
variance_formula = "x1 + x2"
"""
# The model's parts, and the indicators.
CASES = {
    "parts; mean, headcount, Gini": (
        PARTS,
        f'mean = "mean"\nheadcount = {{ kind = "headcount", line = {LINE} }}\ngini = "gini"',
    ),
    "relative line, fuzzy index": ("", 'headcount = "headcount"\nfuzzy = "fuzzy-monetary"'),
}


def write_clustered_census(folder: Path, rows: int) -> None:
    """Generated: census.parquet in random row order, and survey.parquet with skewed errors."""
    rng, clusters = np.random.default_rng(1), rows // CLUSTER_ROWS
    level = rng.normal(0, 0.3, clusters)  # of x1 in each cluster

    def households(cluster: np.ndarray) -> pd.DataFrame:
        area, count = cluster % AREAS, len(cluster)
        x1, x2 = rng.normal(area / AREAS + level[cluster], 1), rng.normal(size=count)
        return pd.DataFrame({"area": area, "cluster": cluster, "x1": x1, "x2": x2})

    schema = pa.Table.from_pandas(households(np.arange(1))).schema
    with pq.ParquetWriter(folder / "census.parquet", schema) as writer:
        for start in range(0, rows, BATCH_ROWS):
            cluster = rng.integers(clusters, size=min(BATCH_ROWS, rows - start))
            writer.write_table(pa.Table.from_pandas(households(cluster)))
    survey = households(np.arange(SAMPLED_CLUSTERS).repeat(SAMPLED_ROWS))
    area, cluster = survey["area"], survey["cluster"]
    effects = rng.normal(0, 0.15, AREAS)[area] + rng.normal(0, 0.15, SAMPLED_CLUSTERS)[cluster]
    sd = 0.4 * np.exp(rng.normal(0, 0.1, AREAS)[area] + 0.1 * survey["x2"])
    errors = rng.standard_t(7, len(survey))
    errors *= sd * np.where(errors < 0, 1.2, 1)
    income = np.exp(3 + 0.1 * survey["x1"] - 0.2 * survey["x2"] + effects + errors)
    survey.assign(y=income).to_parquet(folder / "survey.parquet")


def national_spec(folder: Path, parts: str, indicators: str) -> Path:
    cluster = 'cluster = "cluster"' if parts else ""
    (folder / "spec.toml").write_text(
        f"""seed = 1
[survey]
file = "survey.parquet"
area = "area"
{cluster}
[population]
file = "census.parquet"
area = "area"
{cluster}
[indicators]
{indicators}
[model]
kind = "nested-error"
formula = "y ~ x1 + x2"
transform = "log"
simulations = {DRAWS}
{parts}
"""
    )
    return folder / "spec.toml"


def measure(folder: Path, name: str) -> dict[str, object]:
    run, summary = run_spec(national_spec(folder, *CASES[name]), folder / "out")
    return {
        "work": name,
        "s": run.seconds,
        "MB": run.megabytes,
        "sampling CPU s": summary["sampling_cpu_seconds"],
    }


if __name__ == "__main__":
    size = int(sys.argv[1]) if sys.argv[1:] else 40_000_000
    with tempfile.TemporaryDirectory() as scratch:
        write_clustered_census(Path(scratch), size)
        results = [measure(Path(scratch), name) for name in CASES]
    show(f"{size:,} rows, {AREAS} areas, {DRAWS} draws, the whole process", results)
