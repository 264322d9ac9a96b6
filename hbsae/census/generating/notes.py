"""What a user must know of generated values that were altered, and of undefined indicators."""

import numpy as np

from hbsae.census.generating.simulation import Simulated
from hbsae.census.matching.frames import Frame
from hbsae.errors import listing

_FEW_CAPPED, _FEW_NEGATIVE = 0.001, 0.01  # below these shares, only the summary records them


def generation_notes(
    simulated: Simulated, transform: str, frame: Frame
) -> tuple[dict[str, float], list[str]]:
    """Return figures for the summary on the generated values, and warnings."""
    figures, notes = {}, []
    altered = simulated.altered
    share = altered.without_inverse / simulated.generated
    if transform == "box-cox":
        figures["share_without_inverse"] = share
    if share:
        notes.append(
            f"{altered.without_inverse:,} generated values ({100 * share:.2g}%) had no Box-Cox "
            "inverse. They were set to the lower limit, or under a negative power to the survey's "
            "largest value."
        )
    if altered.capped:
        figures["share_capped"] = altered.capped / simulated.generated
    if altered.negative:
        figures["share_raised_to_zero"] = altered.negative / simulated.generated
    if altered.capped > _FEW_CAPPED * simulated.generated:
        notes.append(
            f"{altered.capped / simulated.generated:.2%} of the generated values were capped at "
            "twice the survey's largest plausible one, which lowers means and inequality. Check "
            "that the survey covers the population's richest units."
        )
    if altered.negative > _FEW_NEGATIVE * simulated.generated:
        notes.append(
            f"{altered.negative / simulated.generated:.1%} of the generated values were negative "
            "and were raised to zero, which raises means. Use transform = 'log' with no shift."
        )
    if (undefined := np.isnan(simulated.values).any(axis=(0, 2))).any():
        labels = np.concatenate(
            [each.areas.labels.astype(object) for each in frame.reporting.values()]
        )
        notes.append(
            "An indicator is undefined in some generated populations in "
            f"{listing(labels[undefined])}, as the median gap is when no one is poor, or any is "
            "for a group that fast EB's subsample misses. Their estimates use the other "
            "populations."
        )
    return figures, notes
