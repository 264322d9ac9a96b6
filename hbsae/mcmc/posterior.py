"""A run's part of a saved file."""

import numpy as np
import pandas as pd

from hbsae.mcmc.diagnostics import Diagnostics
from hbsae.mcmc.run import Run
from hbsae.mcmc.statistics import STATISTICS
from hbsae.mcmc.target import Chains
from hbsae.results.storage import Stored, frame_to_json


def put_run(stored: Stored, run: Run, dims: dict[str, str]) -> None:
    """`dims` gives each variable's dimensions after chain and draw."""
    chains, table = run.chains, run.diagnostics.table
    for name, values in chains.draws.items():
        stored.put("posterior", name, f"chain draw {dims[name]}", values)
    stored.put("sample_stats", "diverging", "chain draw", chains.divergences > 0)
    stored.put("sample_stats", "divergences", "chain draw", chains.divergences)
    stored.coords |= dict(
        zip(("chain", "draw"), map(np.arange, chains.divergences.shape), strict=True)
    )
    stored.meta |= {
        "sampler": run.settings,
        "cpu_seconds": chains.cpu_seconds,
        "diagnostics": frame_to_json(table),
    }


def get_run(stored: Stored) -> Run:
    draws = {name: values for name, (_, values) in stored.groups["posterior"].items()}
    chains = Chains(draws, stored.get("sample_stats", "divergences"), stored.meta["cpu_seconds"])
    columns = stored.meta["diagnostics"]
    table = pd.DataFrame(columns, dtype=object).fillna(np.nan)
    table = table.astype(dict.fromkeys(STATISTICS, float) | {"primary": bool})
    return Run(chains, Diagnostics(table, int(chains.divergences.sum())), stored.meta["sampler"])
