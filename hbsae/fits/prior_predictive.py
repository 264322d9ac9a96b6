"""What a model's prior alone believes of the areas."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hbsae.arrays import Floats, Mask
from hbsae.census.generating.predictors import Predicted, Predictor
from hbsae.census.matching.frames import AREAS, Frame, sample_frame, survey_units
from hbsae.census.subsampling import held
from hbsae.doubts import Doubt
from hbsae.errors import NotAvailable, listing, warn
from hbsae.fits.unit_posterior import PRIOR_CEILING
from hbsae.results.base import Origin
from hbsae.results.flags import Flags
from hbsae.results.layout import Estimates, interval
from hbsae.results.replicates import filled
from hbsae.results.result import Result
from hbsae.results.storage import Stored, get_direct, put_direct
from hbsae.results.verdicts import UNUSABLE, Verdict
from hbsae.tables.estimates.direct_table import DirectTable

_NOT_A_FIT = Doubt(
    "These are draws from the prior, and not a fit: they show what the model believes before it "
    "sees the data. Check that the intervals hold every plausible value, and then call fit().",
    "prior only",
)
_CAPPED = f"Some values drawn from the prior exceed {PRIOR_CEILING:g}, and were set to that."
_ONE_SD = float(2 * ndtr(1) - 1)  # the share of a normal distribution within one sd of its mean


class PriorPredictive(Result):
    """Draws of the areas' true values from the prior, beside the direct estimates."""

    kind = "prior-predictive"
    method = "prior"

    def __init__(self, origin: Origin, direct: DirectTable, draws: Floats) -> None:
        super().__init__(origin)
        self.direct, self.draws = direct, draws
        self.in_sample = np.zeros(direct.values.shape, bool)

    @classmethod
    def of(
        cls,
        model: str,
        options: dict[str, Any],
        direct: DirectTable,
        draws: Floats,
        notes: list[str],
    ) -> Self:
        """Return a new result for the `model` so described. Give its `notes` and own warnings."""
        if (abs(draws) > PRIOR_CEILING).any():
            notes = [*notes, _CAPPED]
        draws = filled(draws.clip(-PRIOR_CEILING, PRIOR_CEILING))
        if names := np.array(direct.indicators)[_long_tailed(draws)].tolist():
            quoted = listing([f"'{name}'" for name in names])
            long_tail = (
                f"A few huge draws would decide the prior's mean and sd of {quoted}. So "
                "`estimate` is the median, and `sd` is half the width of the middle 68% of the "
                "draws. For a narrower prior, set `coefficients` and `scale` in Priors, and at "
                "unit level `unit_scale` too."
            )
            notes = [*notes, long_tail]
        notes = list(dict.fromkeys(notes))
        warn(*notes)
        options = options | {"draws": len(draws), "medians": names}
        origin = Origin.now(f"PRIOR ONLY, not a fit: {model}", options, [_NOT_A_FIT, *notes])
        return cls(origin, direct, draws)

    def verdict(self) -> Verdict:
        """Say "unusable", since draws from a prior estimate nothing."""
        return Verdict(UNUSABLE, super().verdict().doubts)

    def _needs_model(self, what: str) -> None:
        raise NotAvailable(f"{what} need a fit, and these are draws from the prior.")

    def summarised(self, level: float) -> Estimates:
        values = Estimates.from_draws(self.draws, level)
        medians = np.isin(self.direct.indicators, self.origin.options["medians"])
        if medians.any():
            draws = self.draws[..., medians]
            low, high = interval(draws, _ONE_SD, "linear")
            values.estimate[:, medians] = np.median(draws, axis=0)
            values.sd[:, medians] = (high - low) / 2
        return values

    def _table(self, level: float, flags: Flags | None = None) -> pd.DataFrame:
        return super()._table(level, flags).assign(flag="suppress")

    def _shared_figures(self) -> dict[str, Any]:
        return {}

    def _checks(self) -> str:
        return "\n".join(self.method_checks())

    def method_figures(self) -> dict[str, Any]:
        return {"seed": self.origin.seed}

    def method_checks(self) -> list[str]:
        return [f"{len(self.draws):,} independent draws from the prior (seed {self.origin.seed})"]

    def _store(self, stored: Stored) -> None:
        put_direct(stored, self.direct)
        stored.put("prior", "theta", "draw area indicator", self.draws)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        return cls(origin, get_direct(stored), stored.get("prior", "theta"))


def _long_tailed(draws: Floats) -> Mask:
    """Mark the indicators where a hundredth of some area's draws make up half of its variance."""
    squares = np.sort((draws - draws.mean(axis=0)) ** 2, axis=0)
    largest = squares[-max(len(draws) // 100, 1) :].sum(axis=0)
    capped = (abs(draws) > PRIOR_CEILING / 1e10).any(axis=0)  # a mean dilutes a capped value
    return np.asarray(((largest > squares.sum(axis=0) / 2) | capped).any(axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class PriorPredictor(Predictor):
    """The census prediction from a prior's draws. Without a population, the survey stands in."""

    def draws(self) -> tuple[DirectTable, Floats, list[str]]:
        """Return the direct estimates, the draws (draw, area, indicator), and warnings."""
        # A wide prior overflows. Unlike np.errstate, this filter reaches the workers' threads.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            predicted = self.run()
        # The ordinary note on capped values names a fit's ceiling.
        notes = [note for note in predicted.notes if "values were capped" not in note]
        if "share_capped" in predicted.figures:
            notes.append(_CAPPED)
        if self.population is not None and self.population.excludes_sample:
            notes.append("The sampled units, which the population lacks, keep their own values.")
        reported = predicted.reported[AREAS]
        assert reported.draws is not None
        return reported.direct, reported.draws, notes

    def _predict(self, frame: Frame) -> Predicted:
        if self.population is None:  # whose records are in the survey's own clusters and groups
            frame = sample_frame(self.data)
            units = survey_units(self.data, frame.place, frame.links)
            order = np.lexsort((*self.data.layout.design.T, units.weights, self.data.area))
            units = units.take(order, units.weights[order])
            frame = replace(frame, chunks=held(units), people=units.totals)
        return super()._predict(frame)
