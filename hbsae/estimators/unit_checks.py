"""DIC, leave-one-area-out and predictive checks of the nested-error model's main variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from hbsae.arrays import Floats, blocks
from hbsae.components.unit_data import UnitData
from hbsae.estimators.mixed import Mixed
from hbsae.mcmc import criteria

_SHAPE_DRAWS = 300  # each needs every residual


@dataclass(frozen=True, eq=False)
class Criteria:
    dic: criteria.DIC
    loo: criteria.LOO | None
    ppp: criteria.UnitPPP
    discrepancies: Floats  # behind the overall p-value: of the data, and of a replicate, by draw


def _within_squares(data: UnitData, beta: Floats) -> Floats:
    """(draw, area) sums of squared residuals around their area's mean."""
    layout, y = data.layout, data.responses[0].transformed
    groups, centre = layout.groups, beta.mean(axis=0)
    # Working around the posterior mean avoids cancellation between large sums.
    columns = np.column_stack([y - layout.design @ centre, layout.design])
    offsets = np.column_stack([np.ones(len(beta)), centre - beta])
    squares = np.empty((len(beta), groups.count))
    for d, rows in enumerate(np.split(groups.rows, groups.bounds[1:-1])):
        triangle = np.asarray(np.linalg.qr(columns[rows] - columns[rows].mean(axis=0), mode="r"))
        squares[:, d] = ((offsets @ triangle.T) ** 2).sum(axis=1)
    return squares


def assess(data: UnitData, part: Mixed, effect: Floats, rng: np.random.Generator) -> Criteria:
    """All three are densities of y itself, with T's Jacobian, so that transforms compare."""
    response, layout, n = data.responses[0], data.layout, part.size
    groups, unit_variance = layout.groups, part.unit_sd[:, None] ** 2
    by_area = np.split(response.values[groups.rows], groups.bounds[1:-1])
    jacobian = np.array([response.transform.log_jacobian(y) for y in by_area])
    within, gap = _within_squares(data, part.beta), part.y_means - part.beta @ part.x_means.T

    def deviance(squares: Any, variance: Any) -> Any:
        return n.sum() * np.log(2 * np.pi * variance) + squares / variance - 2 * jacobian.sum()

    between = (n * (gap - effect) ** 2).sum(axis=1)
    mean_deviance = float(deviance(within.sum(axis=1) + between, part.unit_sd**2).mean())
    fitted = layout.design @ part.beta.mean(axis=0) + effect.mean(axis=0)[groups.codes]
    at_mean = deviance(np.sum((response.transformed - fitted) ** 2), part.unit_sd.mean() ** 2)
    p_d = mean_deviance - float(at_mean)

    total = unit_variance + n * part.area_sd[:, None] ** 2
    marginal = n * np.log(2 * np.pi * unit_variance) + np.log(total / unit_variance)
    marginal = jacobian - (marginal + within / unit_variance + n * gap**2 / total) / 2
    overall = float(chdtrc(len(n), between / part.unit_sd**2).mean())
    return Criteria(
        criteria.DIC(mean_deviance + p_d, p_d, mean_deviance),
        criteria.loo_if_possible(marginal, data.areas.labels),
        criteria.UnitPPP(overall, *_shape_p_values(data, part, effect, rng)),
        np.array([between / part.unit_sd**2, rng.chisquare(len(n), len(between))]),
    )


def _shape_p_values(
    data: UnitData, part: Mixed, effect: Floats, rng: np.random.Generator
) -> tuple[float, float]:
    layout, y = data.layout, data.responses[0].transformed
    chosen = np.arange(0, len(effect), max(1, len(effect) // _SHAPE_DRAWS))
    exceeds = []
    for block in blocks(len(chosen), len(y)):
        draws = chosen[block]
        residuals = y - part.beta[draws] @ layout.design.T - effect[draws][:, layout.groups.codes]
        exceeds.append(shape(rng.standard_normal(residuals.shape)) >= shape(residuals))
    skewness, kurtosis = np.concatenate(exceeds, axis=1).mean(axis=1).tolist()
    return skewness, kurtosis


def shape(values: Floats) -> Floats:
    """Skewness and excess kurtosis along the last axis."""
    centred = values - values.mean(axis=-1, keepdims=True)
    squares = centred * centred
    variance = squares.mean(axis=-1)
    third, fourth = (squares * centred).mean(axis=-1), (squares * squares).mean(axis=-1)
    return np.array([third / variance**1.5, fourth / variance**2 - 3])


def normality(values: Floats) -> tuple[float, float]:
    """Shapiro and Francia's W′ with Royston's (1993) p-value; beyond his range, Jarque and Bera's.

    Importing scipy.stats for this would take a seventh of a whole census run.
    """
    n = len(values)
    if n < 5 or np.ptp(values) == 0:
        return np.nan, np.nan
    if n > 5000:
        statistic = float(n * shape(values) ** 2 @ [1 / 6, 1 / 24])
        return statistic, float(chdtrc(2, statistic))
    w = np.corrcoef(np.sort(values), ndtri((np.arange(n) + 5 / 8) / (n + 1 / 4)))[0, 1] ** 2
    u, v = np.log(n), np.log(np.log(n))
    mean, sd = -1.2725 + 1.0521 * (v - u), 1.0308 - 0.26758 * (v + 2 / u)
    return float(w), float(ndtr((mean - np.log(max(1 - w, 1e-16))) / sd))
