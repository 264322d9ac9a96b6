"""Borrowing strength for sampling variances."""

import numpy as np

from hbsae.errors import DataError
from hbsae.tables.direct import DirectTable


def pooled_design_effect(direct: DirectTable) -> float:
    """Σ v ÷ Σ p(1 − p)/n, over the areas and rates that have a usable variance v."""
    rates, variance = direct.values / direct.whole, direct.variance / direct.whole**2
    use = (variance > 0) & ~np.isnan(rates) & (direct.n > 0)[:, None]
    binomial = (rates * (1 - rates))[use] / np.broadcast_to(direct.n[:, None], use.shape)[use]
    if not binomial.sum() > 0:
        raise DataError(
            "There are no sampling variances from which to estimate the design effect. Supply "
            "them (variance, se, cv_pct or columns var_<indicator>), or name effective sample "
            "sizes in n_effective; for a simple random sample those are n itself."
        )
    return float(variance[use].sum() / binomial.sum())
