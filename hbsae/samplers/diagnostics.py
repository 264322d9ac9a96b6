"""Convergence checks, as data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.errors import listing
from hbsae.results.internals import HidesInternals
from hbsae.samplers.statistics import chain_statistics

MAX_RHAT = 1.01
MIN_ESS = 1000  # bulk, for what gets published
MIN_ESS_OTHER = 400  # its tails, and the bulk of other parameters
_RHAT = "largest R-hat"


@dataclass(frozen=True)
class Check:
    """One requirement on the chains. `advice` applies when it has not passed."""

    name: str
    passed: bool
    value: float
    requirement: str
    advice: str

    def __str__(self) -> str:
        value = f"{self.value:.4f}" if "R-hat" in self.name else f"{self.value:,.0f}"
        return f"{self.name} {value.replace('nan', 'undefined')} (needs {self.requirement})"


@dataclass(frozen=True, eq=False)
class Diagnostics(HidesInternals):
    """`table` gives `rhat`, `ess_bulk`, `ess_tail` and `mcse` for each area value and parameter.

    The checks leave out the `incidental` quantities, which are parameters of shape.
    """

    table: pd.DataFrame
    divergences: int
    incidental: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        labels: pd.DataFrame,
        draws: list[Floats],
        divergences: int,
        incidental: tuple[str, ...] = (),
    ) -> "Diagnostics":
        return cls(labels.assign(**chain_statistics(*draws)), divergences, incidental)

    @cached_property
    def _judged(self) -> pd.Series:
        if not self.incidental:
            return pd.Series(True, self.table.index)
        return ~self.table["quantity"].isin(self.incidental)

    # NumPy's max and min, unlike pandas', pass NaN on; every comparison with NaN then fails.
    @property
    def max_rhat(self) -> float:
        """The largest R-hat among the quantities that are checked."""
        return float(np.max(self.table.loc[self._judged, "rhat"].to_numpy()))

    @property
    def min_ess(self) -> float:
        """The smallest bulk effective sample size among the published quantities."""
        return self._smallest("ess_bulk", self.table["primary"])

    @property
    def rough(self) -> tuple[str, ...]:
        """The parameters of shape that would fail the checks of other parameters."""
        mixed = (self.table["rhat"] <= MAX_RHAT) & (self.table["ess_bulk"] >= MIN_ESS_OTHER)
        return tuple(n for n in self.incidental if not mixed[self.table["quantity"] == n].all())

    def _smallest(self, statistic: str, rows: pd.Series) -> float:
        return float(np.min(self.table.loc[rows, statistic].to_numpy(), initial=np.inf))

    @property
    def _sizes(self) -> list[tuple[str, float, int]]:
        """The effective sample sizes that are checked, each with its name and its least value."""
        primary = self.table["primary"]
        other = self._judged & ~primary
        return [
            ("smallest bulk ESS", self.min_ess, MIN_ESS),
            ("smallest tail ESS", self._smallest("ess_tail", primary), MIN_ESS_OTHER),
            ("smallest ESS of a parameter", self._smallest("ess_bulk", other), MIN_ESS_OTHER),
        ]

    @property
    def checks(self) -> tuple[Check, ...]:
        return (
            Check(
                _RHAT,
                self.max_rhat <= MAX_RHAT,
                self.max_rhat,
                f"{MAX_RHAT} or less",
                "Run at least two chains, with a longer burn_in and more draws.",
            ),
            *(
                Check(name, ess >= least, ess, f"{least:,} or more", "Ask for more draws.")
                for name, ess, least in self._sizes
                if ess != np.inf
            ),
            Check(
                "divergences",
                self.divergences == 0,
                self.divergences,
                "none",
                "Raise target_accept towards 0.999, or simplify the model or its priors.",
            ),
        )

    @property
    def converged(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def failures(self) -> str:
        return "; ".join(str(check) for check in self.checks if not check.passed)

    @property
    def verdict(self) -> str:
        if self.converged:
            return "The chains converged."
        advice = {check.name: check.advice for check in self.checks if not check.passed}
        # A check's own advice is part of a saved fit's summary, so it is the same for every run.
        several_chains = self.table["rhat"].notna().any()
        if several_chains and _RHAT in advice:
            advice[_RHAT] = "Use a longer burn_in and more draws."
        return (
            f"The chains did NOT converge, so do not use these results: {self.failures}. "
            + " ".join(dict.fromkeys(advice.values()))
        )

    def __repr__(self) -> str:
        lines = [f"  {'ok    ' if check.passed else 'FAILED'} {check}" for check in self.checks]
        return "\n".join([self.verdict, *lines, *shape_notes(self)])


def shape_notes(diagnostics: Diagnostics) -> list[str]:
    """Return what a converged fit says of any parameters of shape that mixed poorly."""
    if not (diagnostics.converged and (rough := diagnostics.rough)):
        return []
    rows = diagnostics.table[diagnostics.table["quantity"].isin(rough)]
    figures = f"R-hat {rows['rhat'].max():.3f}, ESS {rows['ess_bulk'].min():,.0f}"
    whose = "that parameter's own summary is"
    if len(rough) > 1:
        whose = "those parameters' own summaries are"
    return [
        f"The chains of {listing(rough)} mixed slowly ({figures.replace('nan', 'undefined')}). "
        f"Only {whose} rough: everything else converged."
    ]


def shortfall(diagnostics: Diagnostics) -> float:
    """Return about how many times as long the chains must be, to pass their checks.

    An effective sample size grows with the length, and R-hat less 1 falls with it.
    """
    factors = [least / ess for _, ess, least in diagnostics._sizes]
    worst = np.max([(diagnostics.max_rhat - 1) / (MAX_RHAT - 1), *factors])
    return float(np.nan_to_num(worst, nan=np.inf))
