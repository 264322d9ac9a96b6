"""How far one unit or one area moves the coefficients, with the variances held fixed."""

import numpy as np
from scipy.special import ndtri

from hbsae.arrays import Floats, ratio
from hbsae.estimators.reml import Layout, area_means, shrinkage


def normal_quantiles(residuals: Floats) -> Floats:
    """Where each residual would lie if they were normal: the other axis of a Q-Q plot."""
    known, quantiles = ~np.isnan(residuals), np.full(len(residuals), np.nan)
    quantiles[known] = ndtri((residuals[known].argsort().argsort() + 0.5) / known.sum())
    return quantiles


def influence(
    layout: Layout, y: Floats, area_sd: float, unit_sd: float
) -> tuple[Floats, Floats, Floats]:
    """Each unit's leverage and Cook's distance, and each area's Cook's distance.

    Cook's distance is (β − β₋)′ X′V⁻¹X (β − β₋) ÷ p, for the GLS fit β₋ without that unit or area.
    It is NaN where a coefficient cannot be estimated without it.
    """
    groups, terms = layout.groups, layout.design.shape[1]
    gamma = shrinkage(area_sd, unit_sd, groups.sizes * 1.0)

    def times(share: Floats, values: Floats) -> Floats:
        """(I − share J/n) values / σe, within each area."""
        means = area_means(values, groups)
        return (values - (means.T * share).T[groups.codes]) / unit_sd

    half = 1 - np.sqrt(1 - gamma)  # V^−½
    basis = np.linalg.qr(times(half, layout.design))[0]
    residual = times(half, y) - basis @ (basis.T @ times(half, y))
    own = (1 - gamma / groups.sizes)[groups.codes] / unit_sd**2  # the diagonal of V⁻¹
    leverage = (times(half, basis) ** 2).sum(axis=1) / own
    free = np.where(leverage < 1 - 1e-9, 1 - leverage, 0)
    by_unit = ratio(times(half, residual) ** 2 * leverage, terms * own * free**2)
    by_area = np.full(groups.count, np.nan)
    for d, rows in enumerate(np.split(groups.rows, groups.bounds[1:-1])):
        others = np.eye(terms) - basis[rows].T @ basis[rows]
        if np.linalg.eigvalsh(others)[0] > 1e-9:
            by_area[d] = (
                np.sum(np.linalg.solve(others, basis[rows].T @ residual[rows]) ** 2) / terms
            )
    return leverage, by_unit, by_area
