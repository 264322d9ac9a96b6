"""The verdict on a result, and the estimates that its doubts keep from being published."""

import textwrap
from collections.abc import Sequence
from typing import Self

import numpy as np

from hbsae.arrays import Mask, sums
from hbsae.doubts import Doubt
from hbsae.errors import counted
from hbsae.tables.estimates.direct_table import DirectTable

PASSED, CARE, UNUSABLE = "passed", "care", "unusable"
HEADLINES = {
    PASSED: "The checks passed",
    CARE: "Use these estimates with care",
    UNUSABLE: "Do not use these estimates",
}
FEW_RECORDS = 3
_ENOUGH_TO_CHECK = 8  # areas with data in a period, unless fewer are half of all

# A saved fit keeps the flags that it had, so this doubt concerns no area.
UNCHECKED = Doubt(
    "This result was saved by a release that did not check for bias or for intervals that are too "
    "narrow, so its flags rest on the CVs alone. Run the analysis again to have it checked.",
    "unchecked",
    areas=(),
)


class Verdict(str):
    """The text "passed", "care" or "unusable". `doubts` has the reasons for the last two."""

    doubts: tuple[Doubt, ...]

    def __new__(cls, word: str, doubts: Sequence[Doubt] = ()) -> Self:
        verdict = super().__new__(cls, word)
        verdict.doubts = tuple(doubts)
        return verdict

    def __repr__(self) -> str:
        wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
        items = map(wrapper.fill, self.doubts)
        return "\n".join([f"Verdict: {self}. {HEADLINES[self]}.", *items])


def in_doubt(doubts: Sequence[Doubt], direct: DirectTable) -> Mask:
    """Mark the estimates in doubt. One that is known exactly is so only if its area is named."""
    labels = direct.areas.labels.astype(str)
    found = np.zeros(direct.values.shape, bool)
    for doubt in doubts:
        rows = ~direct.known if doubt.areas is None else np.isin(labels, doubt.areas)[:, None]
        found |= rows & np.isin(direct.indicators, doubt.indicators or direct.indicators)
    return found


def without_sd(direct: DirectTable, blank: Mask) -> list[Doubt]:
    """Doubt the estimates that `blank` marks as having no measure of uncertainty."""
    if not blank.any():
        return []
    areas = direct.areas.labels[blank.any(axis=1)]
    advice = (
        "Leave out bootstrap = 0 or replicates = 0."
        if blank.all()
        else "Use larger areas, or a model, which gives every area an sd."
    )
    text = f"There is no measure of uncertainty for the estimates of {counted(areas)}. {advice}"
    return [Doubt(text, "no sd", np.array(direct.indicators)[blank.any(axis=0)], areas)]


def of_few_records(direct: DirectTable) -> list[Doubt]:
    """Doubt the direct estimates from few records, whose sd is often far too small by chance."""
    few = (direct.sample_sizes <= FEW_RECORDS) & (direct.sd > 0)
    if not few.any():
        return []
    areas = direct.areas.labels[few.any(axis=1)]
    text = (
        f"The sample is two or three households in {counted(areas)}. Their sds are rough, and "
        "their 95% intervals cover at most about 80%. Use larger areas, or an area-level model "
        "with smooth = true."
    )
    return [Doubt(text, "few records", np.array(direct.indicators)[few.any(axis=0)], areas)]


def unchecked_periods(direct: DirectTable, in_sample: Mask) -> list[Doubt]:
    """Doubt the areas without data in periods where too few have any to check the model."""
    if direct.areas.time is None:
        return []
    periods, sampled = direct.areas.periods, np.asarray(in_sample.any(axis=1))
    with_data, rows = sums(periods.codes, sampled), np.bincount(periods.codes)
    unchecked = with_data < np.minimum(_ENOUGH_TO_CHECK, rows / 2)
    if not unchecked.any():
        return []
    text = (
        f"In {counted(periods.labels[unchecked], 'period')}, too few areas have data to check the "
        "model. The estimates of the other areas there assume that earlier and later changes are a "
        "guide, so present them as projections, or add data for those periods."
    )
    areas = direct.areas.labels[unchecked[periods.codes] & ~sampled]
    return [Doubt(text, "period without data", areas=areas)]
