"""In plain words: can these numbers be trusted, and what was gained?"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hbsae.errors import listing
from hbsae.results.flags import Flags, flag
from hbsae.results.result import Result

_POOR_FIT = 0.01


@dataclass(frozen=True)
class Verdict:
    tone: str  # "good", "care" or "bad"
    headline: str
    points: list[str]


def verdict(result: Result, flags: Flags, warnings: Sequence[str]) -> Verdict:
    if not result.converged:
        return Verdict("bad", "Do not use these estimates", [result.warnings[0]])
    summary, table, points, doubts = result.summary(), result.estimates(0.95, flags=flags), [], 0
    if "max_rhat" in summary:
        points.append(
            f"The chains converged: R-hat is at most {summary['max_rhat']:.3f}, and the effective "
            f"sample size at least {summary['min_ess']:,.0f}."
        )
    for test, p in _p_values(result).items():
        doubts += p < _POOR_FIT
        finding = "finds that the model misses the data" if p < _POOR_FIT else "finds no misfit"
        points.append(f"{test} {finding} (p {'< 0.01' if p < _POOR_FIT else f'= {p:.2f}'}).")
    if lacking := summary.get("not_computed"):
        points.append(f"For your own PyMC model, these were not computed: {listing(lacking)}.")
    if blank := int(table["sd"].isna().sum()):
        doubts += 1
        points.append(f"{blank:,} of the {len(table):,} estimates have no measure of uncertainty.")
    flagged = table["flag"][table["flag"] != ""]
    if len(flagged):
        doubts += (flagged == "suppress").mean() > 0.5
        points.append(_precision(result, flagged, flags))
    points += _gains(result)
    if result.method != "direct" and (unsampled := int((~table["in_sample"]).sum())):
        points.append(f"{unsampled:,} of the estimates use no sample of their own area.")
    points += [f"Warning: {textwrap.shorten(note, 220, placeholder=' …')}" for note in warnings[:3]]
    if len(warnings) > 3:
        points.append(f"There are {len(warnings)} warnings in all, listed below.")
    if doubts:
        return Verdict("care", "Use these estimates with care", points)
    if warnings:
        return Verdict("care", "Read the warnings before you use these estimates", points)
    start = "Direct estimates" if result.method == "direct" else "The checks passed"
    return Verdict("good", f"{start}: use each estimate as its flag allows", points)


def _p_values(result: Result) -> dict[str, float]:
    tests = {"The posterior predictive check": result.summary().get("ppp")}
    if result.method != "direct":
        p = result.goodness_of_fit()["p_value"].dropna()
        # Bonferroni's bound, since the smallest of many p-values is small by chance.
        tests["Brown's test against the direct estimates"] = (
            min(1, p.min() * len(p)) if len(p) else None
        )
    pattern = [
        row["p_value"] for row in result.summary().get("moran", ()) if row["p_value"] is not None
    ]
    if pattern:
        tests["Moran's test for a spatial pattern in the residuals"] = min(
            1, min(pattern) * len(pattern)
        )
    return {name: p for name, p in tests.items() if p is not None}


def _precision(result: Result, flagged: pd.Series, flags: Flags) -> str:
    counts = {name: int((flagged == name).sum()) for name in ("publish", "caution", "suppress")}
    text = (
        f"Of {len(flagged):,} estimates, {counts['publish']:,} can be published (CV up to "
        f"{flags.caution:g}%), {counts['caution']:,} need caution (up to {flags.suppress:g}%), and "
        f"{counts['suppress']:,} should be suppressed."
    )
    direct = result.direct
    if result.method == "direct" or not (direct.sd > 0).any():
        return text
    before = flag(flags, direct, direct.values, direct.sd)
    return (
        f"{text} From the survey alone it would be {(before == 'publish').sum():,}, "
        f"{(before == 'caution').sum():,} and {(before == 'suppress').sum():,}."
    )


def _gains(result: Result) -> list[str]:
    def change(gain: float, down: str, up: str) -> str:
        return f"{abs(gain):.0f}% {down if gain >= 0 else up}"

    return [
        f"For {row.indicator}, intervals are {change(row.arwci, 'narrower', 'WIDER')}"
        + ("" if np.isnan(row.acvr) else f" and CVs {change(row.acvr, 'lower', 'HIGHER')}")
        + f" than the direct ones, on average over {row.areas:,} areas."
        for row in (() if result.method == "direct" else result.gains().itertuples())
        if row.areas
    ]


def comparison_verdict(table: pd.DataFrame) -> Verdict:
    failed = table.loc[~table["converged"], "model"].tolist()
    points = [f"The chains of {name} did not converge, so ignore its row." for name in failed]
    ranked = table[table["converged"]].dropna(subset="elpd_loo").sort_values("elpd_loo")[::-1]
    if failed or len(ranked) < 2:
        points.append("Ranking needs two or more hierarchical Bayes fits, all converged.")
        return Verdict("bad" if failed else "care", "These models cannot be ranked", points)
    best, close = ranked["model"].iloc[0], []
    for row in ranked.iloc[1:].itertuples():
        # Below 4, the standard error of a difference in elpd is itself unreliable.
        clear = -row.elpd_diff > max(4, 2 * row.elpd_diff_se)
        close += [row.model] * (not clear)
        points.append(
            f"{row.model} predicts a left-out area {'worse' if clear else 'about as well'}: its "
            f"elpd is lower by {-row.elpd_diff:.1f}, with a standard error of "
            f"{row.elpd_diff_se:.1f}."
        )
    poor = ranked.loc[ranked["ppp"] < _POOR_FIT, "model"].tolist()
    points += [f"{name} misses the data (posterior predictive p < 0.01)." for name in poor]
    if close:
        return Verdict("care", f"{best} predicts best, but not clearly", points)
    return Verdict("care" if best in poor else "good", f"{best} predicts best", points)
