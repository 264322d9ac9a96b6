"""The survey's own figures for larger areas, and targets that are those figures."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from hbsae.arrays import Floats, Ints, Mask, ratio
from hbsae.errors import DataError, SpecError, counted, listing
from hbsae.results.grouping import Grouping
from hbsae.results.layout import Estimates
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.targets import Targets
from hbsae.tables.formats.table import folded

# Distances are root mean squares over groups, in sds of the survey's figure for the group. An exact
# external figure lies at about 1, and the survey's own at about 0.
_OTHER_WEIGHTS = 0.15  # the distance that slightly different weights cause
_CHANCE = 0.01  # how often an external figure may come closer than the limit, given enough groups
_NEAR = 0.5  # no allowance goes beyond this


class Figures(NamedTuple):
    """A survey's estimates (group, indicator) and their sds. They are NaN without a sample."""

    values: Floats
    sd: Floats


def survey_figures(
    direct: DirectTable, codes: Ints, count: int, weights: Floats, unknown_sd: Floats | float
) -> Figures:
    """Pool the areas that have direct estimates into `count` groups, by their `codes`.

    `weights` are shaped as `weight_sums`. If they have a row for each replicate, those give the
    sds. Otherwise areas are independent, and `unknown_sd` stands in for a missing sd.
    """

    def total(terms: Floats) -> Floats:
        found = np.zeros((count, *terms.shape[1:]))
        np.add.at(found, codes, terms)
        return found

    def pooled(values: Floats, sizes: Floats) -> Floats:
        sizes = np.where(direct.present, np.nan_to_num(sizes), 0)
        return ratio(total(sizes * np.nan_to_num(values)), total(sizes))

    means = pooled(direct.values, weights[0])
    replicates = direct.replicates if direct.bootstrap is None else direct.bootstrap
    if replicates is not None and len(weights) > 1:
        # An area of one cluster has the same value in every replicate that holds it.
        values = np.where(np.isnan(replicates), direct.values, replicates)
        errors = np.array([pooled(*each) for each in zip(values, weights[1:], strict=True)]) - means
        defined = np.isfinite(errors).sum(axis=0).astype(float)
        variance = ratio(np.nansum(errors**2, axis=0), defined)
        if direct.replicate_scale is not None:
            variance = variance * len(errors) * direct.replicate_scale
        return Figures(means, np.sqrt(variance))
    sizes = np.where(direct.present, np.nan_to_num(weights[0]), 0)
    variance = np.nan_to_num(np.where(direct.variance > 0, direct.variance, unknown_sd**2))
    return Figures(means, ratio(np.sqrt(total(sizes**2 * variance)), total(sizes)))


def own_figures(direct: DirectTable, grouping: Grouping, model: Estimates) -> Figures:
    """Return the figures of a result's own survey.

    A survey's weights stand for its unsampled areas too. A table's areas stand only for themselves,
    so those without a direct estimate count with the `model`'s.
    """
    count, weights = len(grouping.groups), direct.survey_weights
    if weights is not None:
        return survey_figures(direct, grouping.codes, count, weights, model.sd)
    weights = grouping.people[None, :, None]
    filled = replace(direct, values=np.where(direct.present, direct.values, model.estimate))
    figures = survey_figures(filled, grouping.codes, count, weights, model.sd)
    sampled = grouping.mean(direct.present * 1.0) > 0
    return Figures(np.where(sampled, figures.values, np.nan), figures.sd)


def other_figures(other: DirectTable, direct: DirectTable, grouping: Grouping) -> Figures:
    """Return any survey's figures, for the groups and the indicators of the `direct` table."""
    if not set(other.indicators) & set(direct.indicators):
        raise SpecError(
            f"The direct estimates of {listing(other.indicators)} are no targets for "
            f"{listing(direct.indicators)}. Give the indicators the same names."
        )
    ids = list(map(folded, other.areas.id_names))
    if grouping.named is None:
        codes: Ints = np.zeros(len(other.areas), np.intp)
    elif ids == list(map(folded, grouping.by)):
        codes = grouping.named.match(other.areas)[0]
    elif ids == list(map(folded, direct.areas.id_names)):
        position = direct.areas.match(other.areas)[0]
        codes = np.where(position < 0, -1, grouping.codes[position])
    else:
        raise SpecError(
            f"The targets are direct estimates by {listing(other.areas.id_names)}. Make them with "
            f"{listing(grouping.by)} as the survey's `area`."
        )
    if (codes < 0).any():
        raise DataError(
            f"The targets have {counted(other.areas.labels[codes < 0])} that the result lacks. "
            "Leave those out of the survey, or correct their ids."
        )
    assert other.survey_weights is not None
    theirs = survey_figures(other, codes, len(grouping.groups), other.survey_weights, 0.0)
    ours = np.full((2, len(grouping.groups), len(direct.indicators)), np.nan)
    for k, name in enumerate(direct.indicators):
        if name in other.indicators:
            j = other.indicators.index(name)
            unit = np.nan_to_num(direct.whole[k] / other.whole[j], nan=1)  # such as percent
            ours[..., k] = unit * np.array(theirs)[..., j]
    return Figures(*ours)


def as_targets(figures: Figures, wanted: Mask, grouping: Grouping) -> Targets:
    """Return the figures of the `wanted` indicators as targets, where a group has any."""
    values = np.where(wanted, figures.values, np.nan)
    given = ~np.isnan(values).all(axis=0)
    notes = []
    if (unsampled := np.isnan(values[:, given]).any(axis=1)).any():
        left = counted(grouping.groups.labels[unsampled], "group")
        notes.append(f"Not benchmarked, for lack of a sample: {left}.")
    return Targets(values, np.where(np.isnan(values), 0, np.nan_to_num(figures.sd)), notes)


class Treatment(NamedTuple):
    same_survey: Mask  # (indicator,)
    agrees: Mask  # (indicator,): whether the targets are seen to be the survey's figures
    se: Floats  # (group, indicator), with which the draws meet the targets
    notes: list[str]


def treatment(
    direct: DirectTable,
    model: Estimates,
    model_sd: Floats,
    grouping: Grouping,
    targets: Targets,
    stated: bool | None,
) -> Treatment:
    """Decide which targets are the survey's own, as `stated` or by their distance from it.

    Those keep the survey's error, unless they state their own. An error from few clusters can be
    tiny by chance, so it is at least the groups' `model_sd`.
    """
    own = own_figures(direct, grouping, model)
    # An office may have weighted by the populations, or under a self-weighting design not at all.
    others = [
        survey_figures(
            direct, grouping.codes, len(grouping.groups), weights[None, :, None], model.sd
        )
        for weights in (grouping.people, direct.n)
    ]
    agrees, near = np.zeros((2, len(direct.indicators)), bool)
    for k in targets.given:
        at = ~np.isnan(targets.values[:, k]), k
        values = targets.values[at]
        for figures in (own, *others):
            distance = _distance(values - figures.values[at], figures.sd[at])
            agrees[k] |= distance <= _limit(rounding_step(values), figures.sd[at])
            near[k] |= distance <= _NEAR
    same = agrees if stated is None else np.full(len(agrees), stated)
    without_se = ~targets.se.any(axis=0)
    se = np.where(same, np.fmax(np.where(without_se, own.sd, targets.se), model_sd), targets.se)
    notes = []
    if stated is None:
        names = np.array(direct.indicators)
        notes = _notes(list(names[same & without_se]), list(names[near & ~same & without_se]))
    return Treatment(same, agrees, np.nan_to_num(se), notes)


def rounding_step(values: Floats) -> float:
    """Return the largest power of ten of which all values are multiples, or 0 beyond six digits."""
    if (largest := np.abs(values).max()) == 0:
        return 0.0
    steps = 10.0 ** (np.floor(np.log10(largest)) - np.arange(6))
    multiples = values[:, None] / steps
    return float(steps[(np.abs(multiples - multiples.round()) < 1e-7).all(axis=0)].max(initial=0))


def _distance(gap: Floats | float, sd: Floats) -> float:
    """Return the root mean square of gap ÷ sd, or NaN if no group has a sample to judge by."""
    scores = (gap / np.where(sd > 0, sd, np.nan))[sd > 0]
    return float(np.sqrt(np.mean(scores**2))) if len(scores) else np.nan


def _limit(step: float, sd: Floats) -> float:
    groups = max(1, int((sd > 0).sum()))
    by_chance = np.sqrt(chdtri(groups, 1 - _CHANCE) / groups)
    return float(np.fmin(_NEAR, np.hypot(max(by_chance, _OTHER_WEIGHTS), _distance(step / 2, sd))))


def _notes(same: list[str], doubtful: list[str]) -> list[str]:
    notes = []
    if same:
        notes.append(
            f"The targets for {listing(same)} are taken to come from the same survey, so they keep "
            "its sampling error. Set same_survey to true to confirm that, or to false if they are "
            "exact."
        )
    if doubtful:
        notes.append(
            f"The targets for {listing(doubtful)} count as exact, but are near the survey's own "
            "figures. If they come from it, the intervals are too narrow: set same_survey to true, "
            "or else to false."
        )
    return notes
