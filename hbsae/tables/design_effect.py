"""The pooled design effect of rates, and the mistakes in units that it reveals."""

import numpy as np

from hbsae.arrays import Floats
from hbsae.errors import DataError, counted
from hbsae.tables.covariance import is_positive
from hbsae.tables.direct_table import DirectTable

_PLAUSIBLE = 0.05, 50
_CHECK_UNITS = (
    "Check that the sampling errors are in the same unit as the rates, that cv_pct is in percent, "
    "and that variances and standard errors are not swapped."
)


def design_effect_sums(direct: DirectTable, size: Floats) -> tuple[Floats, Floats]:
    """Σ v and Σ p(1 − p)/n by indicator, over the areas with a usable variance v of a rate."""
    rates, variance = direct.values / direct.whole, direct.variance / direct.whole**2
    use = is_positive(variance) & ~np.isnan(rates) & (size > 0)[:, None]
    binomial = rates * (1 - rates) / np.where(size > 0, size, np.nan)[:, None]
    return variance.sum(axis=0, where=use), binomial.sum(axis=0, where=use)


def pooled_design_effect(direct: DirectTable, size: Floats) -> float:
    """Σ v ÷ Σ p(1 − p)/n over areas and rates."""
    variance, binomial = (sums.sum() for sums in design_effect_sums(direct, size))
    if not binomial > 0:
        raise DataError(
            "There are no sampling variances from which to estimate the design effect. Supply "
            "them (variance, se, cv_pct or columns var_<indicator>), or name effective sample "
            "sizes in n_effective; for a simple random sample those are n itself."
        )
    return float(variance / binomial)


def effective_sizes(direct: DirectTable) -> Floats:
    """n*: as given, or else n divided by the pooled design effect."""
    if not np.isnan(direct.n_effective).all():
        return direct.n_effective
    effect = pooled_design_effect(direct, direct.n)
    if not _PLAUSIBLE[0] < effect < _PLAUSIBLE[1]:
        raise DataError(
            f"The sampling errors and n imply a design effect of {effect:.3g}, where surveys have "
            f"about 1 to 5. {_CHECK_UNITS} If they are right, give n_effective."
        )
    return direct.n / effect


def unit_warnings(direct: DirectTable) -> list[str]:
    """Sampling errors that no survey could give for a rate."""
    notes = []
    for k, (variance, binomial) in enumerate(
        zip(*design_effect_sums(direct, direct.n), strict=True)
    ):
        name, too_wide = direct.indicators[k], direct.sd[:, k] > direct.whole[k]
        if too_wide.any():
            notes.append(
                f"The standard error of '{name}' exceeds the whole range of a rate in "
                f"{counted(direct.areas.labels[too_wide])}. {_CHECK_UNITS}"
            )
        # Indices such as the Gini coefficient vary far less than a proportion does.
        elif binomial > 0 and not 0.002 < variance / binomial < _PLAUSIBLE[1]:
            notes.append(
                f"The sampling variances of '{name}' are {variance / binomial:.3g} times those of "
                f"a proportion in a simple random sample. {_CHECK_UNITS}"
            )
    return notes
