"""Generalised covariance functions: smooth, positive definite stand-ins for noisy covariances.

They are evaluated at synthetic values, never at the direct estimate. A variance that follows its
own estimate gives low estimates too much weight, and so biases the model downward.
"""

from dataclasses import replace

import numpy as np
from scipy.special import digamma, expit

from hbsae.arrays import Floats, Mask, diagonal, outer, well_conditioned
from hbsae.errors import DataError, SpecError, counted
from hbsae.survey.error_structure import ErrorStructure
from hbsae.tables.estimates.covariance import is_positive, usable
from hbsae.tables.estimates.design_effect import (
    design_effect_sums,
    effective_sizes,
    effective_sizes_by_rate,
    log_variances,
)
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.rates import unit_covariance


def smooth_covariances(
    direct: DirectTable,
    designs: list[Floats],
    relation: str | None = None,
    structure: ErrorStructure | None = None,
) -> tuple[Floats, str]:
    """Return smoothed (area, k, k) matrices, and the name of the function that gave them.

    `designs` has a design matrix for each indicator.
    """
    size = direct.n if np.isnan(direct.n_effective).all() else direct.n_effective
    if not (size > 0).any():
        raise SpecError("Smoothing needs sample sizes. Name their column in `n` or `n_effective`.")
    if (unknown := direct.present.any(axis=1) & np.isnan(size)).any():
        raise DataError(
            f"Smoothing needs the sample size, which is missing in "
            f"{counted(direct.areas.labels[unknown])}. Fill it in, or blank the estimate."
        )
    known = direct.proportions and all(direct.proportions)
    if known is not False and relation != "separate":
        by_data = None if known or relation else size
        if relation == "shares" or _behave_as_nested_rates(direct, by_data):
            return _multinomial(direct, designs, relation), "multinomial"
    binomial = direct.proportions or (~np.isnan(direct.whole) & (relation == "separate")).tolist()
    variances = []
    for k, design in enumerate(designs):
        one = direct.only([k])
        own = structure and structure.only([k])
        if binomial[k]:
            variances.append(_binomial(one, design))
        elif own and (own.unit_variance > 0).any():
            variances.append(_by_design(one, design, own))
        else:
            variances.append(_log_variance(one, design, own.size[:, 0] if own else size))
    if (correlation := pooled_correlation(direct)) is None:
        raise DataError(
            "Smoothing needs areas with a whole covariance matrix, to pool their correlations. "
            "Supply the cov_<a>_<b> columns, or list independent variances in `variance`."
        )
    name = "binomial" if all(binomial) else "log-variance"
    return outer(np.sqrt(np.column_stack(variances))) * correlation, name


def _behave_as_nested_rates(direct: DirectTable, size: Floats | None) -> bool:
    """Return whether rates are in order everywhere and, given their `size`, vary as if nested.

    A poverty gap is below its headcount too, but varies far less than a proportion does.
    """
    rates = direct.values / direct.whole
    if np.isnan(direct.whole).any() or (np.diff(rates) < -1e-12).any():
        return False
    if size is None:
        return True
    variance, binomial = design_effect_sums(direct, size)
    if not (binomial > 0).all():
        return True
    effects = variance / binomial
    return bool(effects.min() > max(0.5, effects.max() / 1.5)) and _correlate_as_nested(direct)


def _correlate_as_nested(direct: DirectTable) -> bool:
    known = direct.present.all(axis=1) & ~np.isnan(direct.covariance).any(axis=(1, 2))
    # Covariances that are zero everywhere were assumed, not estimated.
    if not np.triu(direct.covariance[known], 1).any():
        return True
    matrices = unit_covariance(direct.values / direct.whole, None), direct.covariance
    pooled = (matrix[known].mean(axis=0) for matrix in matrices)
    expected, found = (matrix / outer(np.sqrt(np.diag(matrix))) for matrix in pooled)
    return bool(np.abs(expected - found).max() < 0.15)


def _positive(size: Floats) -> Floats:
    return np.where(size > 0, size, np.nan)


def _multinomial(direct: DirectTable, designs: list[Floats], relation: str | None) -> Floats:
    """Return the multinomial covariance at synthetic rates, over n*."""
    size = _positive(effective_sizes(direct))
    rates: Floats = direct.values / direct.whole
    if relation == "shares":
        nested = synthetic_rates(np.minimum(rates.cumsum(axis=1), 1), size, designs)
        rates = np.diff(nested, prepend=0)
    else:
        rates = synthetic_rates(rates, size, designs)
    return unit_covariance(rates, relation) / size[:, None, None] * outer(direct.whole)


def _binomial(direct: DirectTable, design: Floats) -> Floats:
    """Return the binomial variance of one rate among other indicators, at its own n*."""
    own = replace(direct, n_effective=effective_sizes_by_rate(direct)[:, 0])
    return _multinomial(own, [design], None)[:, 0, 0]


def synthetic_rates(rates: Floats, size: Floats, designs: list[Floats]) -> Floats:
    """Return regression estimates of nested rates, strictly ordered inside (0, 1).

    Each rate is a share of the next higher one, and each share has its own logistic regression.
    """
    counts = np.column_stack([rates, np.ones(len(rates))]) * size[:, None]
    shares = [
        _logistic_fit(design, counts[:, k], counts[:, k + 1]) for k, design in enumerate(designs)
    ]
    return np.cumprod(np.column_stack(shares)[:, ::-1], axis=1)[:, ::-1]


def _logistic_fit(design: Floats, successes: Floats, trials: Floats) -> Floats:
    """Return the fitted shares of a logistic regression.

    A tenth of a trial at the pooled share, in every area, keeps fitted shares off 0 and 1.
    """
    known = ~np.isnan(successes + trials)
    successes, trials = np.where(known, successes, 0), np.where(known, trials, 0)
    pooled = (successes.sum() + 0.5) / (trials.sum() + 1)
    successes, trials = successes + 0.1 * pooled, trials + 0.1
    basis = _basis(design)
    logit = np.full(len(basis), np.log(pooled / (1 - pooled)))
    for _ in range(200):
        share = expit(logit)
        information = basis.T @ (basis * (trials * share * (1 - share))[:, None])
        step = basis @ np.linalg.lstsq(information, basis.T @ (successes - trials * share))[0]
        logit += step / max(1, np.abs(step).max() / 2)
        if np.abs(step).max() < 1e-10:
            break
    return 1e-4 * pooled + (1 - 1e-4) * expit(logit)


def _basis(design: Floats) -> Floats:
    """Return orthonormal columns that span the design and a constant."""
    columns = np.column_stack([np.ones(len(design)), design])
    vectors, lengths, _ = np.linalg.svd(
        columns / np.linalg.norm(columns, axis=0), full_matrices=False
    )
    return vectors[:, lengths > 1e-9]


def _log_variance(direct: DirectTable, design: Floats, size: Floats) -> Floats:
    """Return one indicator's variances, fitted as log v = a + b log n + c log(synthetic value)."""
    variance = direct.variance[:, 0]
    rows = (direct.present & is_positive(direct.variance))[:, 0] & (size > 0)
    predictors = np.column_stack([np.log(_positive(size)), _log_level(direct, design, rows)])
    shape = _shape(variance, predictors, rows * 1.0)
    # The mean of the logs would understate the variances, so the level matches their mean ratio.
    return shape * np.mean(variance[rows] / shape[rows])


def _by_design(direct: DirectTable, design: Floats, structure: ErrorStructure) -> Floats:
    """Return one indicator's variances σ² ÷ n*, fitting log σ² = a + c log(synthetic value).

    The level is that of a typical area, allowing for the bias of a log variance. Under skewed
    incomes a few areas would dominate a mean, and the model would take all the differences between
    the others for sampling error.
    """
    unit_variance, freedom = structure.unit_variance[:, 0], structure.freedom[:, 0]
    rows = direct.present[:, 0] & (unit_variance > 0) & (freedom > 0)
    shape = _shape(unit_variance, _log_level(direct, design, rows), np.where(rows, freedom, 0))
    half = freedom[rows] / 2
    logs = np.log(unit_variance[rows] / shape[rows]) - (digamma(half) - np.log(half))
    noise, between = log_variances(logs, freedom[rows])
    level = np.exp(np.average(logs, weights=1 / (between + noise)))
    return level * shape / _positive(structure.size[:, 0])


def _log_level(direct: DirectTable, design: Floats, rows: Mask) -> Floats:
    """Return a column of log synthetic values, or none. `rows` have a usable variance."""
    if rows.sum() < 4:
        raise DataError(
            f"Smoothing needs a usable variance of '{direct.indicators[0]}' in at least 4 "
            f"areas, and there are {rows.sum()}. Supply more, or do not smooth."
        )
    basis, sampled = _basis(design), direct.present[:, 0]
    synthetic = basis @ np.linalg.lstsq(basis[sampled], direct.values[sampled])[0]
    # The level needs enough areas, and an area's own estimate must have little say in it.
    if (synthetic > 0).all() and rows.sum() >= max(15, 5 * basis.shape[1]):
        return np.log(synthetic)
    return synthetic[:, :0]


def _shape(variance: Floats, predictors: Floats, weights: Floats) -> Floats:
    """Return the variances up to a factor, by weighted least squares of their logs."""
    rows = weights > 0
    predictors = predictors - np.average(predictors[rows], axis=0, weights=weights[rows])
    predictors = predictors[:, predictors[rows].std(axis=0) > 1e-8]
    root = np.sqrt(weights[rows])
    slopes = np.linalg.lstsq(predictors[rows] * root[:, None], np.log(variance[rows]) * root)[0]
    return np.exp(predictors @ slopes)


def pooled_correlation(direct: DirectTable) -> Floats | None:
    """Return the sampling errors' mean correlation, or None if no area has a whole matrix."""
    count = len(direct.indicators)
    if count == 1:
        return np.eye(1)
    known = (direct.present & is_positive(direct.variance)).all(axis=1)
    known &= ~np.isnan(direct.covariance).any(axis=(1, 2))
    if not known.any():
        return None
    matrices = direct.covariance[known]
    # Singular matrices come from a few clusters, whose correlations are ±1 by construction.
    regular = usable(matrices, np.ones((len(matrices), count), bool)).all(axis=1)
    matrices = matrices[regular] if regular.any() else matrices
    return well_conditioned((matrices / outer(np.sqrt(diagonal(matrices)))).mean(axis=0))
