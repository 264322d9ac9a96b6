"""Splitting a survey into folds of primary units, for design-based cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Ints, Mask, ratio
from hbsae.errors import DataError, check_count
from hbsae.indicators.catalogue import Indicator
from hbsae.seeds import stream
from hbsae.survey.clustering import Clustering
from hbsae.survey.estimation import estimate_directly
from hbsae.survey.sample import Sample
from hbsae.survey.survey import Survey
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.ids.categories import first_rows
from hbsae.validation.cross_validation import Split, Splits

_HEAVY_SAMPLING = 1.5, 20  # mean weights; a smaller one is taken to be normalised
_HIDDEN_CLUSTERS = (
    "The survey has replicate weights but no `psu`, so households were split and not clusters. If "
    "it is clustered, the validation favours models that lean on an area's own sample."
)
_SPLIT_ROWS = (
    "The survey has no `psu`, so the trials of each row were split between folds. If the rows are "
    "clusters, name their ids there, or the validation flatters every model."
)


def fold_of_rows(sample: Sample, folds: int, seed: int) -> Ints:
    """Assign primary units to folds area by area, so that each area's are spread over them."""
    design = sample.design
    unit = design.varying_unit
    heads = first_rows(unit)
    area = np.full(len(heads), sample.groups.count)
    np.minimum.at(area, unit, sample.groups.codes)
    chance = stream(seed, "folds").random(len(heads))
    order = np.lexsort((chance, design.stratum[design.unit[heads]], area))
    return (np.argsort(order) % folds)[unit]


def survey_splits(
    survey: Survey,
    samples: dict[str, Sample],
    indicators: dict[str, Indicator],
    fit: Callable[[Mask, dict[str, Any]], Any],
    folds: int,
    seed: int,
) -> Splits:
    """Return a split of the survey for each fold.

    `fit` takes the training rows and the keywords of a model's `fit`.

    A fold with the share p of an area's weight gets the jackknife's pseudo-value
    (θ̂ − (1 − p) θ̂_training) ÷ p. For a mean that is the fold's own estimate, and for a Gini
    coefficient or a quantile it has less bias than that.
    """
    check_count("folds", folds, 2)
    first = next(iter(samples.values()))
    fold = fold_of_rows(first, folds, seed)
    if len(np.unique(fold[first.kept])) < folds:
        raise DataError(f"The survey is too small to validate: it cannot fill {folds} folds.")
    everyone = np.ones(len(fold), bool)

    def by_area(values: Floats) -> Floats:
        return np.column_stack([s.groups.total(s.weights * values) for s in samples.values()])

    def estimated(rows: Mask) -> DirectTable:
        subsets = {each: _subset(each, rows) for each in samples.values()}
        own = {name: subsets[each] for name, each in samples.items()}
        return estimate_directly(own, indicators, seed, 1, progress=False).direct

    direct = estimated(everyone)
    size = by_area(np.ones(len(fold)))
    each = []
    fraction = np.column_stack([_fraction(samples[name], indicators[name]) for name in samples])
    for f in range(folds):
        p = ratio(by_area((fold == f).astype(float)), size)
        p = np.where((p > 0) & (p < 1 - 1e-9), p, np.nan)
        training = estimated(fold != f).values
        gap = (direct.values - training) / p
        # The training units are a share of the area, which needs no estimate.
        unseen = 1 - (1 - p) * fraction
        each.append(
            Split(
                fit=partial(fit, fold != f),
                training=training,
                test=training + unseen * gap,
                training_variance=unseen * p * gap**2,
                weight=np.nan_to_num(p),
            )
        )
    held = np.array([split.weight for split in each])
    share = float(1 - np.sum(held**2) / held.sum()) if held.any() else np.nan
    return Splits("folds", share, direct, each, _warnings(survey, first))


def _fraction(sample: Sample, indicator: Indicator) -> Floats:
    """Return the share of each area's variance that both stages' sampling fractions remove."""
    if not sample.design.first_fraction.any():
        return np.zeros(sample.groups.count)
    linearised = indicator.linearised(sample.people())
    values = sample.income if linearised is None else linearised
    clustering = Clustering.of(sample, values)
    rho = clustering.correlation(clustering.relative_to_level(values[clustering.rows]))
    finite, infinite = (clustering.relative_variance(rho, finite=f) for f in (True, False))
    return 1 - ratio(finite, infinite)


def _warnings(survey: Survey, sample: Sample) -> tuple[str, ...]:
    notes = []
    if sample.supplied and not survey.psu_columns:
        notes.append(_HIDDEN_CLUSTERS)
    elif survey.trials and not survey.psu_columns:
        notes.append(_SPLIT_ROWS)
    weight = float(np.mean((sample.weights / np.maximum(survey.members, 1e-300))[sample.kept]))
    if _HEAVY_SAMPLING[0] < weight < _HEAVY_SAMPLING[1] and not sample.design.first_fraction.any():
        notes.append(
            f"The weights say that the survey holds {1 / weight:.0%} of the population, but it has "
            "no `fpc`. The validation then understates every model's error. Give the sampling "
            "fractions in `fpc`."
        )
    return tuple(notes)


def _subset(sample: Sample, rows: Mask) -> Sample:
    own, national = sample.weights * rows, sample.national_weights * rows
    return replace(
        sample, weights=own, national_weights=national, known_sizes=None, replicate_count=0
    )
