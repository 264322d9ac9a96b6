"""A model of the vote by state, against R. usage: python voters.py [lme4] [rstanarm]

The voters, and the script that polls them, are not ours to ship. They are read from the folder that
HBSAE_OUTSIDE names, and the run is skipped if they are not there. R gets the records collapsed to
cells, which is its quickest form. hbsae gets the records, and also predicts and checks the states.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import (
    HERE,
    Timed,
    is_outside,
    least_ess,
    of_populations,
    show,
    timed,
    warm_run,
    write_spec,
)

EVERYONE, POLL = 43_282, 2500
CHAINS, ITERATIONS = 3, 2000  # of rstanarm, which drops the first half


def hbsae_run(folder: Path, size: int) -> dict:
    """Run hbsae on a poll of this `size`, and leave the same poll as cells in poll.csv for R."""
    case = of_populations("tasks").vote(1, size)
    records = case.files["survey.csv"].merge(case.files["states.csv"], on="area")
    keys = ["area", "region", "romney_2012", "ethnicity", "female", "age", "college"]
    cells = records.groupby(keys)["trump"].agg(yes="sum", voters="size")
    cells.to_csv(folder / "poll.csv")
    return warm_run(write_spec(folder, case.files, **case.spec))


def r_run(folder: Path, *arguments: object) -> tuple[Timed, float]:
    """Return the whole process, and the CPU seconds of its fit alone."""
    run = timed("Rscript", HERE / "peers" / "voters.R", folder / "poll.csv", *arguments)
    return run, float(run.output.split()[-1])


def lme4(folder: Path) -> None:
    ours, (peer, fitting) = hbsae_run(folder, EVERYONE), r_run(folder, "lme4")
    theirs = {
        "R's CPU s": peer.cpu_seconds,
        "times R's": ours["CPU s"] / peer.cpu_seconds,
        "glmer's alone": fitting,
        "times glmer's": ours["CPU s"] / fitting,
    }
    show(f"{EVERYONE:,} voters, the whole process, against lme4", [ours | theirs])


def rstanarm(folder: Path) -> None:
    run = hbsae_run(folder, POLL)
    _, seconds = r_run(folder, "rstanarm", CHAINS, ITERATIONS, folder / "draws")
    ess = least_ess(np.fromfile(folder / "draws").reshape(CHAINS, ITERATIONS // 2, -1))
    ours, theirs = run["ESS"] / run["sampling CPU s"], ess / seconds
    show(
        f"{POLL:,} voters: least bulk ESS of coefficients and states per CPU second of sampling",
        [{"hbsae": ours, "rstanarm": theirs, "its CPU s": seconds, "ratio": ours / theirs}],
    )


if __name__ == "__main__":
    runs = {"lme4": lme4, "rstanarm": rstanarm}
    if is_outside("voters", "populations", ["tasks.py", "us_voters/units.csv.gz"]):
        for name in sys.argv[1:] or runs:
            with tempfile.TemporaryDirectory() as scratch:
                runs[name](Path(scratch))
