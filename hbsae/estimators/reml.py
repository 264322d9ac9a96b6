"""The nested-error likelihood from per-area sums, and the fits that maximise it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hbsae.arrays import Floats, Mask, blocks, diagonal, sums
from hbsae.components.transforms import Transform
from hbsae.indicators.distribution import Groups

POWER_RANGE = -1.0, 2.0
_LOG_RATIOS = np.linspace(-14, 14, 29)


def area_means(values: Floats, groups: Groups, weights: Floats | None = None) -> Floats:
    """(row, ...) to (area, ...)."""
    weights = np.ones(len(values)) if weights is None else weights
    columns = values.reshape(len(values), -1).T
    totals = np.column_stack([sums(groups.codes, weights * c, groups.count) for c in columns])
    return (totals / groups.total(weights)[:, None]).reshape(groups.count, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Layout:
    """All that depends on the covariates alone, and so serves every response and every refit."""

    design: Floats
    groups: Groups

    @cached_property
    def means(self) -> Floats:
        return area_means(self.design, self.groups)

    @cached_property
    def within(self) -> tuple[Floats, Floats]:
        """U with orthonormal columns and R, such that UR is the design less its area means."""
        scale = np.linalg.norm(self.design, axis=0)
        centred = (self.design - self.means[self.groups.codes]) / scale
        left, lengths, right = np.linalg.svd(centred, full_matrices=False)
        varies: Mask = lengths > 1e-11
        return left[:, varies], lengths[varies, None] * right[varies] * scale

    def sums(self, y: Floats) -> "Sums":
        means = area_means(y, self.groups)
        centred, basis = y - means[self.groups.codes], self.within[0]
        projection = basis.T @ centred
        return Sums(self, means, projection, float(np.sum((centred - basis @ projection) ** 2)))


@dataclass(frozen=True, eq=False)
class Estimated:
    beta: Floats
    beta_root: Floats  # of the covariance of beta
    area_sd: float
    unit_sd: float
    deviance: float  # −2 log likelihood, restricted for REML


@dataclass(frozen=True, eq=False)
class Sums:
    """The within-area sum of squared residuals is |projection − Rβ|² + rest."""

    layout: Layout
    means: Floats
    projection: Floats
    rest: float

    def whitened(self, ratio: float | Floats) -> Floats:
        """[X y] reduced to a row for each term and area, with errors of variance σe²."""
        layout, n = self.layout, self.layout.groups.sizes
        weight = np.sqrt(n / (1 + n * np.asarray(ratio)[..., None]))[..., None]
        within = np.column_stack([layout.within[1], self.projection])
        within = np.broadcast_to(within, (*np.shape(ratio), *within.shape))
        return np.concatenate([within, np.column_stack([layout.means, self.means]) * weight], -2)

    def _profile(self, ratio: float | Floats, restricted: bool) -> tuple[Any, Any, Floats]:
        """The deviance at σu²/σe² = ratio, with the σe² that minimises it, and the QR triangle."""
        rows, terms = self.layout.design.shape
        triangle = np.asarray(np.linalg.qr(self.whitened(ratio), mode="r"))
        freedom = rows - terms * restricted
        variance = (self.rest + triangle[..., terms, terms] ** 2) / freedom
        deviance = freedom * (np.log(2 * np.pi * variance) + 1)
        deviance += np.log1p(self.layout.groups.sizes * np.asarray(ratio)[..., None]).sum(axis=-1)
        deviance += restricted * 2 * np.log(np.abs(diagonal(triangle)[..., :terms])).sum(axis=-1)
        return deviance, variance, triangle

    def fit(self, estimator: str) -> Estimated:
        """REML or ML: a grid on the variance ratio finds the best peak, which is then refined."""

        def deviance(log_ratio: float | Floats) -> Any:
            return self._profile(np.exp(log_ratio), estimator == "reml")[0]

        parts = blocks(len(_LOG_RATIOS), self.layout.means.size)
        start = _LOG_RATIOS[
            np.concatenate([deviance(_LOG_RATIOS[part]) for part in parts]).argmin()
        ]
        best = scipy.optimize.minimize_scalar(
            deviance, bounds=(start - 1, start + 1), options={"xatol": 1e-7}
        )
        ratio = np.exp(best.x) if best.fun < deviance(-np.inf) - 1e-9 else 0.0
        value, variance, triangle = self._profile(ratio, estimator == "reml")
        inverse, sd = np.linalg.inv(triangle[:-1, :-1]), np.sqrt(variance)
        return Estimated(inverse @ triangle[:-1, -1], inverse * sd, np.sqrt(ratio) * sd, sd, value)


def box_cox_power(layout: Layout, y: Floats, transform: Transform) -> float:
    """The power that maximises the REML likelihood of the transform scaled to Jacobian 1."""
    log = np.log(transform.admissible(y) + transform.shift)
    # Dividing y by its geometric mean changes only the intercept, if there is one, and saves
    # digits.
    has_constant = (
        np.abs(layout.design @ np.linalg.lstsq(layout.design, log * 0 + 1)[0] - 1).max() < 1e-8
    )
    log = log - log.mean() * has_constant

    def deviance(power: float) -> float:
        transformed = log if power == 0 else np.expm1(power * log) / power
        return layout.sums(transformed / np.exp((power - 1) * log.mean())).fit("reml").deviance

    return float(
        scipy.optimize.minimize_scalar(deviance, bounds=POWER_RANGE, options={"xatol": 1e-5}).x
    )


def pseudo_eb(
    layout: Layout, y: Floats, weights: Floats, fit: Estimated
) -> tuple[Estimated, Floats, Floats, Floats]:
    """You and Rao's (2002) survey-weighted β, at the unweighted fit's variances.

    Also returns each area's effective size (Σw)²/Σw², and its weighted means of x and y.
    """
    x, groups = layout.design, layout.groups
    size = groups.total(weights) ** 2 / groups.total(weights**2)
    x_means, y_means = area_means(x, groups, weights), area_means(y, groups, weights)
    gamma = shrinkage(fit.area_sd, fit.unit_sd, size)
    instruments = weights[:, None] * (x - (gamma[:, None] * x_means)[groups.codes])
    operator = np.linalg.solve(instruments.T @ x, instruments.T)
    by_area = area_means(operator.T, groups) * groups.sizes[:, None]
    root = np.hstack([fit.unit_sd * operator, fit.area_sd * by_area.T])
    return replace(fit, beta=operator @ y, beta_root=root), size, x_means, y_means


def shrinkage(area_sd: Floats | float, unit_sd: Floats | float, size: Floats) -> Floats:
    """γ = σu² / (σu² + σe²/n)."""
    return area_sd**2 / (area_sd**2 + unit_sd**2 / size)
