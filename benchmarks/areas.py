"""Time, memory and file size as the areas grow. usage: python areas.py [one] [three]"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, run_spec, show

RATES = ["pr80", "pr", "pr120"]


def write_spec(folder: Path, table: pd.DataFrame, model: dict[str, str]) -> Path:
    table.assign(area=np.arange(len(table))).to_csv(folder / "areas.csv", index=False)
    lines = ["seed = 1", "[data]", 'file = "areas.csv"', 'area = "area"', 'n = "n"', "[model]"]
    lines += [f'{key} = "{value}"' for key, value in model.items()]
    (folder / "areas.toml").write_text("\n".join(lines))
    return folder / "areas.toml"


def generated_rates(areas: int) -> pd.DataFrame:
    """Generated: the 180 domains' sample sizes and covariates, repeated with new rates."""
    rng, table = np.random.default_rng(1), pd.read_csv(ROOT / "data" / "thresholds_generated.csv")
    table = table.iloc[np.arange(areas) % len(table)][["n", "household_type", "gdp"]]
    gdp = ((table["gdp"] - table["gdp"].mean()) / table["gdp"].std()).to_numpy()[:, None]
    odds = np.exp(np.array([-2.2, -2.3, -2.1]) - 0.4 * gdp + rng.normal(0, 0.3, (areas, 3)))
    shares = np.column_stack([odds, np.ones(areas)]) / (1 + odds.sum(axis=1, keepdims=True))
    n, true = table["n"].to_numpy(), shares.cumsum(axis=1)
    table[RATES] = (rng.multinomial(n, shares).cumsum(axis=1) / n[:, None])[:, :3]
    for j, k in zip(*np.triu_indices(3), strict=True):
        name = f"var_{RATES[j]}" if j == k else f"cov_{RATES[j]}_{RATES[k]}"
        table[name] = true[:, j] * (1 - true[:, k]) / n
    return table


def measured(folder: Path, areas: int, kind: str, indicators: list[str]) -> dict:
    model = {
        "kind": kind,
        "sampling": "multinomial" if kind == "logistic-normal" else "normal",
        "formula": f"{' + '.join(indicators)} ~ C(household_type) + gdp",
    }
    run, summary = run_spec(write_spec(folder, generated_rates(areas), model), folder / "out")
    return {
        "model": kind,
        "areas": areas,
        "s": run.seconds,
        "MB": run.megabytes,
        "fit.nc MB": (folder / "out" / "fit.nc").stat().st_size / 1e6,
        **{key: summary[key] for key in ("sampling_cpu_seconds", "min_ess", "max_rhat")},
    }


def one_indicator(folder: Path) -> None:
    """The Fay-Herriot model. There are 3,141 US counties."""
    rows = [measured(folder, areas, "normal-normal", ["pr"]) for areas in (3141, 20_000)]
    show("One indicator, default settings, the whole process", rows)


def three_indicators(folder: Path) -> None:
    rows = [
        measured(folder, areas, kind, RATES)
        for kind in ("normal-normal", "logistic-normal")
        for areas in (180, 1800, 3000, 18_000)
    ]
    show("Three indicators, default settings, the whole process", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        runs = {"one": one_indicator, "three": three_indicators}
        for name in sys.argv[1:] or runs:
            runs[name](Path(scratch))
