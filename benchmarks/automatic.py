"""Whole runs of the automatic model on samples of real populations.

usage: python automatic.py [SAMPLES] [TASK...]

The populations and their scoring script are not ours to ship. They are read from the folder that
HBSAE_OUTSIDE names, and the run is skipped if they are not there. HBSAE_OTHER may hold another
hbsae command, such as an earlier release's, which then runs on the same samples.
"""

import json
import os
import shlex
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import SHORT_CHAINS, is_outside, of_populations, show

TASKS = ["pakistan", "wages", "chile", "vote", "unemployment_map", "unemployment_years", "mexico"]
SAMPLES = 5


def measure(command: str, task: str, samples: int, folder: Path) -> tuple[dict, pd.Series]:
    """Return the figures of the runs, and each indicator's interval score."""
    score, case = of_populations("score"), of_populations("tasks").TASKS[task]
    # The scoring script deletes a run's files, so a wrapper keeps the summary for its ESS.
    wrapper, kept = folder / "hbsae", folder / "summary.json"
    keep = f"cp out/summary.json {shlex.quote(str(kept))}"
    wrapper.write_text(f'#!/bin/sh\n{command} "$@"\nstatus=$?\n{keep}\nexit $status\n')
    wrapper.chmod(0o755)

    first = case(1)
    short = replace(first, spec=first.spec | {"sampler": SHORT_CHAINS})
    score.estimate(short, 1, auto=True, hbsae=wrapper)  # compiles what the task needs
    runs, ess = [], []
    for seed in range(1, samples + 1):
        runs.append(score.estimate(case(seed), seed, auto=True, hbsae=wrapper))
        ess.append(json.loads(kept.read_text())["min_ess"])
    cpu = np.array([run["cpu"].iloc[0] for run in runs])
    figures = {
        "task": task,
        "CPU s": cpu.mean(),
        "slowest ÷ median": cpu.max() / np.median(cpu),
        "converged": f"{sum(not run['failed'].any() for run in runs)} of {samples}",
        "least ESS": min(ess),
    }
    return figures, score.scores(pd.concat(runs, ignore_index=True))["interval_score"]


def main(samples: int, tasks: list[str], folder: Path) -> None:
    ours, other = shlex.join([sys.executable, "-m", "hbsae"]), os.environ.get("HBSAE_OTHER")
    rows = []
    for task in tasks:
        row, scores = measure(ours, task, samples, folder)
        if other:
            theirs, their_scores = measure(other, task, samples, folder)
            row |= {
                "other's CPU s": theirs["CPU s"],
                "other's converged": theirs["converged"],
                "ratio": theirs["CPU s"] / row["CPU s"],
                "worst interval score ÷ other's": (scores / their_scores).max(skipna=False),
            }
        rows.append(row)
        print(f"{task}: {row['CPU s']:.1f} CPU s a run", file=sys.stderr, flush=True)
    show(f"The automatic model, the whole process, over {samples} sample(s)", rows)
    if other:
        ratio = np.exp(np.mean(np.log([row["ratio"] for row in rows])))
        print(f"Geometric mean of the ratios: {ratio:.3g}")


if __name__ == "__main__":
    words = sys.argv[1:]
    samples = int(words.pop(0)) if words and words[0].isdigit() else SAMPLES
    if is_outside("automatic", "populations", ["score.py", "tasks.py"]):
        with tempfile.TemporaryDirectory() as scratch:
            main(samples, words or TASKS, Path(scratch))
