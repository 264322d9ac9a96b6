"""Signs in a survey that a unit-level model needs one of its parts."""

import numpy as np

from hbsae.components.area_sums import area_means
from hbsae.components.equations import Equation
from hbsae.components.unit_data import UnitData
from hbsae.components.unit_levels import AREA
from hbsae.errors import counted

_CLEAR = 3.3  # standard errors, which chance exceeds once in a thousand
_LARGE = 0.05  # of the residuals' sd, which moves a headcount near a quarter by 6% of itself
_MANY_ZEROS = 0.05
_MANY_TIES = 5  # records; fewer can be equal by rounding, and hardly move the other areas


def informative_weights_notes(data: UnitData) -> list[str]:
    """Within areas, do the weights go with what the covariates leave unexplained?"""
    layout, response, weights = data.layout, data.responses[0], data.weights
    sums, area = layout.sums(response.transformed), data.area
    residuals = response.transformed - sums.means[area] - layout.within[0] @ sums.projection
    scores = (weights - area_means(weights, layout.groups)[area]) * residuals / weights.sum()
    variance = data.sample.design.covariance_of_totals(scores[:, None], data.rows)[0, 0]
    gap = scores.sum() / residuals.std()
    if abs(scores.sum()) <= _CLEAR * np.sqrt(variance) or abs(gap) < _LARGE:
        return []
    return [
        f"The survey's weights are informative: beyond what the covariates explain, the sample's "
        f"'{response.name}' is {abs(gap):.2f} sds {'below' if gap > 0 else 'above'} the "
        "population's, and that biases every estimate. Set weighted = true."
    ]


def zero_notes(data: UnitData) -> list[str]:
    response = data.responses[0]
    share, amounts = np.mean(response.values == 0), data.sample.unit == "amount"
    if response.two_part or response.transform.name == "cloglog" or not amounts:
        return []
    note = (
        f"{share:.0%} of the values of '{response.name}' are exactly zero, which normal errors "
        "cannot describe, and estimates may be negative. Under method = 'hb', errors = 'mixture' "
        "models zeros apart."
    )
    return [note] * bool(share >= _MANY_ZEROS)


def tied_area_notes(data: UnitData, equation: Equation) -> list[str]:
    """An area without any spread pulls its own sd to zero, and so spreads out all the others'."""
    if not any(each.level == AREA for each in equation.spread):
        return []
    distinct = np.unique(np.column_stack([equation.area, equation.y]), axis=0)[:, 0].astype(int)
    tied = (np.bincount(distinct) == 1) & (np.bincount(equation.area) >= _MANY_TIES)
    note = (
        f"'{equation.priors.indicators[0]}' has one value throughout "
        f"{counted(data.areas.labels[np.flatnonzero(tied)])}. Under area_scales that can inflate "
        "the estimates and intervals of all other areas. Check those records, which may be "
        "imputed, or leave out area_scales."
    )
    return [note] * bool(tied.any())
