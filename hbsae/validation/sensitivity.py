"""How much the estimates depend on the priors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import ratio
from hbsae.checks.skipping import unchecked
from hbsae.components.priors import Priors
from hbsae.errors import SpecError, about, listing, warn
from hbsae.progress import tracked

OWN, RESEEDED = "own", "own, another seed"
_STRETCH = 4.0
_FAMILIES = ("half-normal", "uniform", "wishart")  # the default, and those of the papers


def alternatives(own: Priors, scale: list[float] | None) -> dict[str, Priors]:
    """Return the model's own family at other scales, and other families at their defaults."""
    others = {
        f: replace(own, area_effects=f, scale=None) for f in _FAMILIES if f != own.area_effects
    }
    if scale is None:
        return others
    factors = {f"scale ÷ {_STRETCH:g}": 1 / _STRETCH, f"scale × {_STRETCH:g}": _STRETCH}
    return {n: replace(own, scale=[f * s for s in scale]) for n, f in factors.items()} | others


def sensitivity(
    own: Priors,
    priors: Mapping[str, Priors] | None,
    run: Callable[[Priors, int], Any],
    seed: int,
    progress: bool,
) -> pd.DataFrame:
    """Return how far each prior moves the estimates. `run` fits under a prior and a seed."""
    named = isinstance(priors, Mapping) and all(isinstance(p, Priors) for p in priors.values())
    if priors is not None and not (named and priors and not {OWN, RESEEDED} & set(priors)):
        raise SpecError("priors must name some alternatives: {'wide': hbsae.Priors(scale=10)}.")
    with unchecked():  # a fit of the model gives them
        base = run(own, seed)
        priors = priors or alternatives(own, base.origin.options.get("priors", {}).get("scale"))
        runs = [(RESEEDED, own, seed + 1), *((name, p, seed) for name, p in priors.items())]
        rows = _rows(OWN, base, base)
        for name, prior, its_seed in tracked(runs, len(runs), "Priors", progress):
            with about(name):
                rows += _rows(name, run(prior, its_seed), base)
    table = pd.DataFrame(rows)
    if not table["converged"].all():
        failed = table.loc[~table["converged"], "prior"].unique()
        warn(f"In the sensitivity table, the chains did not converge under: {listing(failed)}.")
    return table


def _rows(name: str, result: Any, base: Any) -> list[dict[str, Any]]:
    ours, theirs = result.summarised(0.95), base.summarised(0.95)
    shift = pd.DataFrame(np.abs(ratio(ours.estimate - theirs.estimate, theirs.sd)))
    widening = pd.DataFrame(ratio(ours.sd, theirs.sd))
    ranks = [pd.DataFrame(each.estimate).rank() for each in (ours, theirs)]
    return [
        {
            "prior": name,
            "indicator": indicator,
            "largest_shift": shift[k].max(),
            "mean_shift": shift[k].mean(),
            "sd_ratio": widening[k].mean(),
            "rank_correlation": ranks[0][k].corr(ranks[1][k]),
            "dic": result.dic().dic,
            "p_d": result.dic().p_d,
            "converged": result.converged,
        }
        for k, indicator in enumerate(base.direct.indicators)
    ]
