"""Time and memory of whole runs, with many effects or many rows.

usage: python scale.py [groups] [levels] [periods] [parts] [census]
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, census_spec, run_spec, show, warm_run, write_census, write_spec


def with_groups(folder: Path) -> None:
    """Two examples with group effects and the default priors."""
    formulas = {
        "tuscany": "hcr_direct ~ (1 | province)",
        "thresholds_ln": "pr80 + pr + pr120 ~ gdp + (1 | region) + (1 | household_type)",
    }
    rows = []
    for name, formula in formulas.items():
        spec = (ROOT / "models" / f"{name}.toml").read_text().replace("..", ROOT.as_posix())
        spec = re.sub(r"formula = .*", f'formula = "{formula}"', spec).partition("[priors]")[0]
        (folder / "groups.toml").write_text(spec)
        rows.append({"example": name} | warm_run(folder / "groups.toml"))
    show("Group effects, default settings, the whole process", rows)


def with_levels(folder: Path) -> None:
    """Generated: 20,000 records of a census of 60,000 in 100 areas, which the levels cross."""
    rows = []
    for term, levels in (("(1 | level)", 3000), ("C(level)", 450)):
        rng, size = np.random.default_rng(1), 60_000
        area, level, x = (
            rng.integers(100, size=size),
            np.arange(size) % levels,
            rng.normal(size=size),
        )
        effects = rng.normal(0, 0.15, 100)[area] + rng.normal(0, 0.2, levels)[level]
        census = pd.DataFrame({"area": area, "level": level, "x": x})
        survey = census.assign(y=np.exp(rng.normal(3 + 0.2 * x + effects, 0.5))).head(20_000)
        census.to_parquet(folder / "census.parquet")
        survey.to_parquet(folder / "survey.parquet")
        spec = census_spec(folder, ["mean", "headcount"])
        spec.write_text(spec.read_text().replace("x1 + x2", f"x + {term}"))
        rows.append({"term": term, "levels": levels} | warm_run(spec))
    show("Many levels in 20,000 records, default settings, the whole process", rows)


def with_periods(folder: Path) -> None:
    """Generated: so small a table that its time is nearly all overhead."""
    rng, (place, year) = np.random.default_rng(1), np.divmod(np.arange(48), 2)
    x, variance = rng.normal(size=48), rng.uniform(0.5, 2, 48)
    y = rng.normal(x + rng.normal(size=24)[place], np.sqrt(variance + 0.2))
    table = pd.DataFrame({"place": place, "year": 2020 + year, "x": x, "y": y, "v": variance})
    spec = write_spec(
        folder,
        {"table.csv": table},
        data={"file": "table.csv", "area": ["place", "year"], "variance": "v"},
        model={"kind": "normal-normal", "formula": "y ~ x", "time": "year"},
    )
    show("24 places × 2 periods, default settings, the whole process", [warm_run(spec)])


def with_parts(folder: Path) -> None:
    """Generated: clusters of 16 with skewed errors, of which the survey has 8 in every other."""
    rows = []
    for records, areas in ((3000, 130), (3000, 130), (100_000, 300)):  # the first may compile
        rng, cluster = np.random.default_rng(1), np.arange(4 * records) // 16
        area = rng.integers(areas, size=cluster.max() + 1)[cluster]
        x = rng.normal(size=(len(area), 15)) + rng.normal(0, 0.3, (cluster.max() + 1, 15))[cluster]
        errors = 0.4 * rng.standard_t(5, len(area)) * np.exp(rng.normal(0, 0.1, areas))[area]
        effects = rng.normal(0, 0.15, areas)[area] + rng.normal(0, 0.15, cluster.max() + 1)[cluster]
        y = np.exp(3 + 0.1 * x.sum(axis=1) + effects + np.where(errors < 0, 1.2, 1) * errors)
        census = pd.DataFrame(x).add_prefix("x").assign(area=area, zone=area % 10, cluster=cluster)
        census.to_parquet(folder / "census.parquet")
        survey = census.assign(y=y, w=rng.uniform(2, 6, len(y)))[np.arange(len(y)) % 32 < 8]
        survey.to_parquet(folder / "survey.parquet")
        switches = dict.fromkeys(["cluster_effects", "area_scales", "contextual", "weighted"], True)
        spec = census_spec(folder, ["mean", "headcount", "gini"], errors="mixture", **switches)
        terms = " + ".join(["s(x0)", *(f"x{i}" for i in range(1, 15)), "(1 | zone)"])
        text = spec.read_text().replace("x1 + x2", terms)
        text = text.replace('area = "area"', 'area = "area"\ncluster = "cluster"')
        spec.write_text(text.replace("[population]", 'weights = "w"\n[population]'))
        run, summary = run_spec(spec, folder / "out")
        checks = {key: summary[key] for key in ("sampling_cpu_seconds", "min_ess", "max_rhat")}
        rows.append({"records": records, "s": run.seconds, "MB": run.megabytes} | checks)
    show("Every unit-level part, default settings, the whole process", rows[1:])


def by_rows(folder: Path) -> None:
    work = {
        "HB headcount, gap, Gini": (["headcount", "poverty-gap", "gini"], "hb"),
        "fast EB fuzzy, with its MSE": (["fuzzy-monetary"], "fast-eb"),
    }
    rows = []
    for size in (4_000_000, 40_000_000):
        write_census(folder, size, 300, 15_000)
        for name, (kinds, method) in work.items():
            run, _ = run_spec(
                census_spec(folder, kinds, method=method, simulations=200), folder / "out"
            )
            rows.append({"work": name, "rows": size, "s": run.seconds, "MB": run.megabytes})
    show("300 areas, 200 draws, the whole process", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        runs = {
            "groups": with_groups,
            "levels": with_levels,
            "periods": with_periods,
            "parts": with_parts,
            "census": by_rows,
        }
        for name in sys.argv[1:] or runs:
            runs[name](Path(scratch))
