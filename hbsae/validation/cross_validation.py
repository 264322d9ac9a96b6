"""Fitting a model to some of the data, and scoring it on the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hbsae.arrays import Floats, ratio
from hbsae.checks.skipping import unchecked
from hbsae.errors import DataError, listing, warn
from hbsae.fits.validation import LEAST_AREAS, Validation
from hbsae.progress import tracked
from hbsae.results.layout import long_table
from hbsae.tables.estimates.direct_table import DirectTable

DEFAULT_FOLDS = 5
VALIDATION_DRAWS = 300  # enough for a posterior mean, which is all that is scored
_ROUGH_RHAT = 1.1
_MANY_UNUSED = 0.1


class Split(NamedTuple):
    """One split into training and test data. Arrays (area, indicator) are blank if unscored."""

    fit: Callable[[dict[str, Any]], Any]  # from `fit`'s keywords to a result for the training data
    training: Floats  # their direct estimates
    test: Floats  # unbiased for the true values, given the training data
    training_variance: Floats  # an estimate of the squared error of `training`
    weight: Floats


@dataclass(frozen=True, eq=False)
class Splits:
    method: str
    share: float
    direct: DirectTable  # from all the data
    each: list[Split]
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        scored = np.any([np.isfinite(s.test + s.training_variance) for s in self.each], axis=0)
        varied = np.any([s.training_variance > 0 for s in self.each], axis=0)
        if (few := (scored & varied).sum(axis=0) < LEAST_AREAS).any():
            what = "two or more primary units" if self.method == "folds" else "a sampling error"
            names = listing(np.array(self.direct.indicators)[few])
            raise DataError(
                f"The data are too small to validate {names}. That needs {LEAST_AREAS} areas with "
                f"{what}, and there are {(scored & varied).sum(axis=0).min()}. Any figure would be "
                "noise, so rely on the verdict instead."
            )


def cross_validate(splits: Splits, settings: dict[str, Any], progress: bool) -> Validation:
    """Refit the model to each split's training data, and estimate its squared errors.

    Any estimate's squared distance to the test value is its squared error plus the same noise.
    So the model's error is the direct estimate's, plus the difference between their distances.
    """
    direct = splits.direct
    losses, unused = [], []
    rough = 0
    for split in tracked(splits.each, len(splits.each), "Validating", progress):
        result = _refit(split, settings, splits.method)
        rough += _diverged(result)
        estimate = _aligned(result, result.summarised(0.95).estimate, direct)
        unused.append(_aligned(result, ~result.in_sample, direct)[np.isfinite(split.test)])
        gain = (estimate - split.test) ** 2 - (split.training - split.test) ** 2
        losses.append([gain + split.training_variance, split.training_variance])
    weights = np.array([each.weight for each in splits.each])
    weights = np.where(np.isfinite(losses).all(axis=1), weights, 0)
    loss, direct_loss = ratio(
        (np.nan_to_num(losses) * weights[:, None]).sum(axis=0), weights.sum(axis=0)
    )
    columns = {"direct": direct.values, "loss": loss, "direct_loss": direct_loss}
    table = long_table(direct.areas, direct.indicators, **columns).dropna(ignore_index=True)
    notes = list(splits.notes)
    if rough:
        notes.append(
            f"In {rough} of {len(splits.each)} refits the chains diverged or had an R-hat above "
            f"{_ROUGH_RHAT}, so the validation may overstate the model's error. Raise `draws`."
        )
    if (share := np.mean(np.concatenate(unused) == 1)) > _MANY_UNUSED:
        notes.append(
            f"In the refits, {share:.0%} of the scored estimates had no usable variance, so the "
            "model ignored their own data. With smooth = true, or for rates sampling = "
            "'multinomial', it would use them."
        )
    warn(*notes)
    return Validation(splits.method, len(splits.each), splits.share, table, tuple(notes))


def _refit(split: Split, settings: dict[str, Any], method: str) -> Any:
    with unchecked():  # a fit to all the data gives them
        try:
            return split.fit(settings)
        except DataError as error:
            advice = " More `folds` leave each fit more of the survey." if method == "folds" else ""
            raise DataError(
                f"The data are too small to validate this model: a fit to a part of them failed. "
                f"{error}{advice}"
            ) from None


def _diverged(result: Any) -> bool:
    if result.method != "hb":
        return False
    diagnostics = result.diagnostics
    return bool(diagnostics.divergences or not diagnostics.max_rhat <= _ROUGH_RHAT)


def _aligned(result: Any, values: Floats, direct: DirectTable) -> Floats:
    """Rearrange a `result`'s values to the areas and indicators of the `direct` estimates."""
    rows = result.direct.areas.match(direct.areas)[0]
    k = result.direct.positions(direct.indicators)
    return np.where(rows[:, None] >= 0, values[np.ix_(rows, k)], np.nan)
