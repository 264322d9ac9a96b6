"""Repeating an analysis on generated samples, and scoring it against the truth."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hbsae.errors import HbsaeError, HbsaeWarning, check_count
from hbsae.executors import run_tasks
from hbsae.results.result import Result
from hbsae.seeds import stream

KEYS = ["area", "indicator"]
Draw = Callable[[int], tuple[Any, pd.DataFrame]]  # seed -> a sample, and its `truth` by KEYS
Estimator = Callable[[Any, int], Result]  # a sample and a seed


@dataclass(frozen=True, eq=False)
class Study:
    """`records` has a row for each replicate, estimator, area and indicator."""

    records: pd.DataFrame

    def by_area(self) -> pd.DataFrame:
        """Bias, RMSE and coverage over replicates, with their Monte Carlo standard errors."""
        return _scores(self.records, ["estimator", "indicator", "area"])

    def overall(self) -> pd.DataFrame:
        """The same over all areas. `rmse_ratio` is against the first estimator."""
        table = _scores(self.records, ["estimator"])
        return table.merge(self._ratios(), on="estimator").merge(self._failures(), on="estimator")

    def _ratios(self) -> pd.DataFrame:
        squares = self.records.assign(square=lambda t: (t["estimate"] - t["truth"]) ** 2)
        wide = squares.pivot(index=["replicate", *KEYS], columns="estimator", values="square")
        first, rows = self.records["estimator"].iloc[0], []
        for name in wide:
            both = wide[name].notna() & wide[first].notna()
            ours, theirs = (wide.loc[both, n].groupby("replicate").mean() for n in (name, first))
            ratio = np.sqrt(ours.mean() / theirs.mean())
            se = ratio / 2 * (ours / ours.mean() - theirs / theirs.mean()).sem()
            rows.append({"estimator": name, "rmse_ratio": ratio, "rmse_ratio_mcse": se})
        return pd.DataFrame(rows)

    def _failures(self) -> pd.DataFrame:
        runs = self.records.groupby(["estimator", "replicate"])[["refused", "converged"]].first()
        counts = runs.assign(not_converged=~runs["converged"]).groupby("estimator").sum()
        return counts[["refused", "not_converged"]].reset_index()


def _scores(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Areas within a replicate are correlated, so errors come from the replicates' own means."""
    error = records["estimate"] - records["truth"]
    covered = (records["lower"] <= records["truth"]) & (records["truth"] <= records["upper"])
    measures = records[[*by, "replicate"]].assign(
        bias=error,
        mse=error**2,
        coverage=covered.astype(float).where(records["lower"].notna()),
        width=records["upper"] - records["lower"],
        sample_unused=1.0 - records["in_sample"],
    )
    grouped = measures.groupby([*by, "replicate"], sort=False).mean().groupby(by, sort=False)
    mean, se = grouped.mean(), grouped.sem()
    rmse = np.sqrt(mean["mse"])
    return pd.DataFrame(
        {
            "bias": mean["bias"],
            "bias_mcse": se["bias"],
            "rmse": rmse,
            "rmse_mcse": se["mse"] / (2 * rmse),
            "coverage": mean["coverage"],
            "coverage_mcse": se["coverage"],
            "width": mean["width"],
            "sample_unused": mean["sample_unused"],
        }
    ).reset_index()


def simulate(
    draw: Draw,
    estimators: Mapping[str, Estimator],
    *,
    replicates: int,
    seed: int,
    workers: int = 1,
    progress: bool = True,
) -> Study:
    check_count("replicates", replicates, 2)
    work = partial(_replicate, draw, estimators, seed)
    tables = run_tasks(work, range(replicates), workers, "Replicates", progress)
    return Study(pd.concat(tables, ignore_index=True))


def _replicate(
    draw: Draw, estimators: Mapping[str, Estimator], seed: int, replicate: int
) -> pd.DataFrame:
    seeds = stream(seed, "study", replicate).integers(2**31, size=2).tolist()
    tables, columns = [], [*KEYS, "estimate", "lower", "upper", "in_sample"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HbsaeWarning)  # what matters in them is counted below
        sample, truth = draw(seeds[0])
        for name, estimator in estimators.items():
            try:
                result = estimator(sample, seeds[1])
            except HbsaeError:
                table = truth.reindex(columns=[*columns, "truth"]).assign(
                    refused=True, converged=True
                )
            else:
                table = truth.merge(result.estimates()[columns], on=KEYS, how="left")
                table = table.assign(refused=False, converged=result.converged)
            used = table["in_sample"].eq(True)
            tables.append(table.assign(estimator=name, replicate=replicate, in_sample=used))
    return pd.concat(tables)
