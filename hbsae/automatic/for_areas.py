"""Choosing an area-level model: its family, its scale and its parts."""

import os
from typing import Any

import numpy as np
from scipy.special import logit

from hbsae.arrays import Floats, Mask
from hbsae.automatic.choices import Choice
from hbsae.automatic.rate_or_amount import decide_units, is_proportion, relation
from hbsae.automatic.shapes import (
    MOST_SPLINES,
    LinearisedData,
    add_factors,
    add_splines,
    area_precisions,
    prefers_log,
)
from hbsae.components.data.areas import AreaData, read_area_data
from hbsae.components.effects.from_structure import edges_of
from hbsae.components.options import Joins, LinkingOptions, SamplingOptions, from_keywords
from hbsae.errors import HbsaeError, SpecError, listing
from hbsae.tables.estimates.error_columns import DirectColumns
from hbsae.tables.estimates.layout import Layout, TableColumns

_FEW = 30  # records or areas, below which a variance or a curve is too rough to estimate
# Areas. Fewer hold too few outliers to learn a tail from, and with more the choice is untried.
_LEAST_HEAVY, _MOST_HEAVY = 100, 5000
_SMALL_FRACTION = 0.05  # sampled, below which samplers by convention ignore a finite population


def for_areas(data: Any, given: dict[str, Any], boundaries: tuple[Any, Any] | None) -> Choice:
    """Choose an area-level model. `boundaries`, a map's file and ids, can give the neighbours."""
    choice = Choice(given)
    own = _read(data, choice)
    if len(own.formulas) == 1:
        add_factors(choice, own.designs[0])
        own = _read(data, choice) if choice.options else own
    if choice.decided.exposure is not None:
        choice.set_kind("poisson", "the data are counts, with an exposure.")
    else:
        if own.survey is None:
            decide_units(choice, own)
            own = _read(data, choice)
        _family(choice, own)
    _structure(choice, own, boundaries)
    _thin_survey(choice, own)
    if len(own.direct.indicators) == 1:
        _effects(choice, own)
        _splines(choice, own)
    return choice


def _read(data: Any, choice: Choice) -> AreaData:
    """Read the data as leniently as any model would."""
    keywords, decided = choice.keywords, choice.decided
    counts = decided.exposure is not None
    # Smoothing asks least of the sampling errors. Counts and the arcsine scale ask for none.
    sampling = from_keywords(
        SamplingOptions,
        keywords,
        sampling="poisson" if counts else "normal",
        smooth=not counts and decided.transform != "arcsine",
    )
    columns = from_keywords(
        TableColumns,
        keywords,
        direct=from_keywords(DirectColumns, keywords),
        layout=from_keywords(Layout, keywords),
    )
    return read_area_data(
        decided.formula,
        data,
        columns=columns,
        joins=from_keywords(Joins, keywords),
        sampling=sampling,
        linking=from_keywords(LinkingOptions, keywords),
        time=decided.time,
        default_unit="amount",
    )


def _family(choice: Choice, data: AreaData) -> None:
    direct = data.direct
    names = listing(data.direct.indicators)
    asks_normal = choice.decided.transform not in (None, "none")
    proportions = all(is_proportion(direct, k) for k in range(len(direct.indicators)))
    if choice.decided.sampling in ("multinomial", "beta") or (proportions and not asks_normal):
        choice.set_kind("logistic-normal", f"{names} must stay within the range of a rate.")
        if data.survey is None and len(direct.indicators) > 1:
            relation(choice, data)
        if _has_sizes(data) and not choice.decided.smooth:
            reason = "it needs no estimated variances, and can use a rate of zero."
            choice.set("sampling", "multinomial", reason)
        return
    if np.isnan(direct.variance).all():
        raise SpecError(
            f"There are no sampling errors for {names} in {data.name}. Name their "
            "column in `variance`, `se`, `cv_pct` or `moe`; or, for complete counts, the column of "
            "populations in `exposure`."
        )
    reason = "a transform is asked for." if proportions else f"{names} is not a proportion."
    choice.set_kind("normal-normal", reason)
    if choice.decided.transform != "arcsine" and (why := _why_smooth(data)):
        choice.set("smooth", True, why)
    if _suits_logs(data, smooth=bool(choice.decided.smooth)):
        choice.set("transform", "log", "the estimates are positive, and nearer normal as logs.")


def _has_sizes(data: AreaData) -> bool:
    return bool((data.direct.n > 0).any() or (data.direct.n_effective > 0).any())


def _why_smooth(data: AreaData) -> str | None:
    direct = data.direct
    if (direct.variance > 0).sum(axis=0).min() < 4:
        return None
    if data.survey is not None:
        return "an area's own variance is noisy, and follows its estimate."
    size = direct.n if np.isnan(direct.n_effective).all() else direct.n_effective
    size = size[direct.present.any(axis=1)]
    if np.isnan(size).any() or np.quantile(size, 0.1) >= _FEW:
        return None
    return f"over a tenth of the variances rest on fewer than {_FEW} records."


def _suits_logs(data: AreaData, *, smooth: bool) -> bool:
    direct = data.direct
    rough = (direct.sd > direct.values).any() and not smooth
    if direct.signed.any() or (direct.values <= 0).any() or rough:
        return False
    columns = zip(direct.values.T, direct.present.T, data.designs, strict=False)
    return all(prefers_log(y[rows], design.matrix[rows]) for y, rows, design in columns)


def _structure(choice: Choice, data: AreaData, boundaries: tuple[Any, Any] | None) -> None:
    if boundaries is not None and choice.decided.neighbours is None:
        try:
            edges_of(boundaries[0], data.direct.areas.places[1], boundaries[1])
        except HbsaeError as error:
            choice.reasons.append(f"The map gives no neighbours. {error}")
        else:
            choice.set("neighbours", os.fspath(boundaries[0]), "the map says which areas touch.")
            if boundaries[1]:
                choice.options |= {"neighbour_area": boundaries[1]}
    if choice.decided.neighbours is not None:
        choice.set("spatial", "bym2", "areas borrow from neighbours, as far as these are alike.")
    if choice.decided.time is not None:
        choice.set("temporal", "ar1", "areas borrow from other periods, and most from near ones.")


def _thin_survey(choice: Choice, data: AreaData) -> None:
    """Keep a survey's areas from looking all alike, by their finite populations or by a prior."""
    if data.structure is None:
        return
    fraction = data.structure.fraction[data.structure.size > 0]
    finite = choice.decided.finite_population is not False
    if finite and fraction.size and fraction.mean() >= _SMALL_FRACTION:
        reason = (
            f"the survey holds about {fraction.mean():.0%} of an area, so small ones vary more."
        )
        choice.set("finite_population", True, reason)
    elif choice.given.get("priors") is None:
        reason = "among the priors, so that a thin survey cannot take the areas' sd for zero."
        choice.set_prior("area_effects", "gamma", reason)


def _effects(choice: Choice, data: AreaData) -> None:
    """Choose heavy tails where they are useful, and the choice has been tried on real data.

    Under smoothed variances an outlier is as likely a sampling error, and best shrunk.
    """
    direct = data.direct
    # Time and SAR take heavy tails too, but no study shows that they gain by them.
    tried = (
        len(direct.areas) <= _MOST_HEAVY
        and choice.decided.time is None
        and choice.decided.spatial != "sar"
    )
    useful = direct.present.sum() >= _LEAST_HEAVY and not choice.decided.smooth
    if tried and useful:
        reason = "a few areas may lie far from the regression. If none does, it costs little."
        choice.set("effects", "heavy-tailed", reason)


def _splines(choice: Choice, data: AreaData) -> None:
    """Add splines where the data curve.

    The test for a curve takes the areas as independent. Neighbours are not, so they get at most one
    spline, and a place's periods are even less so, and get none. The verdict shows a curve.
    """
    (design,) = data.designs
    y, variance = _working_values(choice, data)
    rows: Mask = np.isfinite(y) & (variance > 0)
    if rows.sum() > _FEW and choice.decided.time is None:
        precisions = area_precisions(y[rows], variance[rows], design.matrix[rows])
        working = LinearisedData(rows, y[rows], precisions, np.arange(rows.sum()))
        add_splines(
            choice, design, working, MOST_SPLINES if choice.decided.neighbours is None else 1
        )


def _working_values(choice: Choice, data: AreaData) -> tuple[Floats, Floats]:
    """Return the direct estimates and their variances, roughly, on the scale of the regression."""
    direct = data.direct
    y, variance = direct.values[:, 0], direct.variance[:, 0]
    if direct.exposure is not None:
        count, exposure = y * direct.exposure[:, 0] + 0.5, direct.exposure[:, 0]
        return np.log(count / np.where(exposure > 0, exposure, np.nan)), 1 / count
    if choice.kind == "logistic-normal":
        rate, n = y / direct.whole[0], np.fmin(direct.n_effective, direct.n)
        if np.isnan(n).all():
            n = rate * (1 - rate) / np.where(variance > 0, variance / direct.whole[0] ** 2, np.nan)
        rate = (rate * n + 0.5) / (n + 1)
        return logit(rate), 1 / ((n + 1) * rate * (1 - rate))
    if choice.decided.transform == "log" and not (y <= 0).any():
        y, variance = np.log(y), variance / y**2
    if choice.decided.smooth and (direct.n > 0).any():
        variance = np.nanmedian(variance * direct.n) / np.where(direct.n > 0, direct.n, np.nan)
    return y, variance
