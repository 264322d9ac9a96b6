"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018).

If parameters are drawn from the prior and data from the model, the rank of each true value among
independent posterior draws is uniform. A biased, too wide or too narrow sampler breaks that.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hbsae.arrays import Floats, Ints
from hbsae.errors import DataError, SpecError, check_choice, check_count, quietly
from hbsae.parallel import Workers, run_tasks
from hbsae.samplers.runner import sample_once
from hbsae.samplers.settings import Settings
from hbsae.samplers.target import Chains, Target
from hbsae.seeds import stream
from hbsae.studies.calibration_cases import CASES, Case
from hbsae.studies.calibration_effects import EFFECTS
from hbsae.studies.calibration_parts import PARTS
from hbsae.studies.calibration_space_time import AREA_PARTS

Sampling = Callable[[Target, Settings], Chains]
RANKED = 49  # posterior draws, so that there are 50 ranks
LEVEL = 0.001  # for each case and engine, after Bonferroni's correction
_THIN = {"gibbs": 8, "nuts": 6}


def ranks(
    case: Case, engine: str, seed: int, replicate: int, sample: Sampling = sample_once
) -> tuple[dict[str, int], int]:
    """Return the rank of each true value, and the number of divergences."""
    rng = stream(seed, "calibration", replicate)
    with quietly():
        while True:
            try:
                model, truth, quantities = case(rng)
                break
            except DataError:  # a refusal depends on the data alone, so ranks stay uniform
                continue
    settings = Settings(
        seed=int(rng.integers(2**31)),
        chains=1,
        draws=RANKED,
        burn_in=400,
        thin=_THIN[engine],
        engine=engine,
        target_accept=model.target.target_accept if engine == "nuts" else None,
        progress=False,
    )
    chains = sample(model.target, settings)
    drawn = quantities({name: values[0] for name, values in chains.draws.items()})
    true = quantities({name: np.asarray(value)[None] for name, value in truth.items()})
    found = {name: int((drawn[name] < true[name]).sum()) for name in true}
    return found, int(chains.divergences.sum())


def uniformity(ranks: Ints) -> Floats:
    """Return p-values for the columns of (replicate, quantity), by Neyman's smooth test.

    Its four polynomials pick up a shift, a wrong spread, skewness and wrong tails.
    """
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, RANKED + 1), 5, increasing=True))[0][:, 1:]
    components = (RANKED + 1) * basis[ranks].sum(axis=0) ** 2 / len(ranks)
    return chdtrc(4, components.sum(axis=-1))


def check(
    name: str,
    engine: str,
    replicates: int,
    seed: int,
    workers: Workers,
    sample: Sampling = sample_once,
) -> pd.DataFrame:
    """Return a row for each quantity. `coverage` is that of its central 80% interval."""
    work = partial(ranks, CASES[name], engine, seed, sample=sample)
    runs = list(run_tasks(work, range(replicates), workers, f"{name}, {engine}", True))
    table = pd.DataFrame([each for each, _ in runs])
    values = table.to_numpy()
    return pd.DataFrame(
        {
            "case": name,
            "engine": engine,
            "quantity": table.columns,
            "replicates": replicates,
            "mean_rank": values.mean(axis=0) / RANKED,
            "coverage": (np.abs(values - RANKED / 2) < 0.4 * (RANKED + 1)).mean(axis=0),
            "p_value": uniformity(values),
            "divergent_runs": sum(count > 0 for _, count in runs),
        }
    )


def engines(name: str) -> tuple[str, ...]:
    """Return the engines that a case is run on.

    NUTS is too slow on the models with parts. A test holds it to the gibbs engine there.
    """
    has_parts = name in {*PARTS, *AREA_PARTS, *EFFECTS} or name.endswith("-parts")
    return ("gibbs",) if has_parts else ("gibbs", "nuts")


def calibrate(
    names: Sequence[str] | None, engine: str | None, replicates: int, seed: int, workers: Workers
) -> pd.DataFrame:
    check_count("replicates", replicates, 20)
    check_count("seed", seed, 0)
    for name in names or ():
        check_choice("The case", name, CASES)
    if engine is not None:
        check_choice("engine", engine, _THIN)
    pairs = [(n, e) for n in names or CASES for e in engines(n) if engine in (None, e)]
    if not pairs:
        other = "gibbs" if engine == "nuts" else "nuts"
        raise SpecError(f"That case is not run on {engine}. Use engine '{other}'.")
    tables = [check(name, each, replicates, seed, workers) for name, each in pairs]
    return pd.concat(tables, ignore_index=True)


def overview(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each case and engine, with Bonferroni's bound on its smallest p-value."""
    rows = table.groupby(["case", "engine"], sort=False).agg(
        quantities=("quantity", "size"),
        coverage=("coverage", "mean"),
        p_value=("p_value", lambda p: min(1, p.min() * len(p))),
        divergent_runs=("divergent_runs", "first"),
    )
    return rows.assign(passed=rows["p_value"] >= LEVEL).reset_index()
