"""Signs in a survey that a unit-level model needs one of its parts."""

import numpy as np

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.data.area_sums import area_means
from hbsae.components.data.records import UnitData
from hbsae.components.effects.rows import AREA
from hbsae.components.equations import Equation
from hbsae.doubts import Doubt
from hbsae.errors import counted

_CLEAR = 3.3  # standard errors, which chance exceeds once in a thousand
_LARGE = 0.05  # of the residuals' sd, which moves a headcount near a quarter by 6% of itself
_MANY_ZEROS = 0.05
_MANY_TIES = 5  # records; fewer can be equal by rounding, and hardly move the other areas


def weighted_residual(data: UnitData, weights: Floats) -> tuple[float, float]:
    """Return how far weighting within areas moves the mean residual, in the residuals' sds and in
    standard errors. That shows whether the weights go with what the covariates leave unexplained.
    """
    layout, response = data.layout, data.responses[0]
    sums, area = layout.sums(response.transformed), data.area
    residuals = response.transformed - sums.means[area] - layout.within[0] @ sums.projection
    scores = (weights - area_means(weights, layout.groups)[area]) * residuals / weights.sum()
    variance = data.sample.design.covariance_of_totals(scores[:, None], data.rows)[0, 0]
    if not variance > 1e-20 * residuals.var():  # the weights are equal within areas
        return 0.0, 0.0
    return float(scores.sum() / residuals.std()), float(scores.sum() / np.sqrt(variance))


def informative_weights_notes(data: UnitData) -> list[str]:
    response = data.responses[0]
    gap, z = weighted_residual(data, data.weights)
    if abs(z) <= _CLEAR or abs(gap) < _LARGE:
        return []
    return [
        f"The survey's weights are informative: beyond what the covariates explain, the sample's "
        f"'{response.name}' is {abs(gap):.2f} sds {'below' if gap > 0 else 'above'} the "
        "population's, and that biases every estimate. Set weighted = true."
    ]


def zero_notes(data: UnitData) -> list[str]:
    response = data.responses[0]
    share = np.mean(response.values == 0)
    amounts = data.sample.unit == "amount"
    if response.two_part or response.transform.name == "cloglog" or not amounts:
        return []
    note = (
        f"{share:.0%} of the values of '{response.name}' are exactly zero, which normal errors "
        "cannot describe, and estimates may be negative. Under method = 'hb', errors = 'mixture' "
        "models zeros apart."
    )
    return [note] if share >= _MANY_ZEROS else []


def tied_areas(area: Ints, y: Floats) -> Mask:
    """Mark the areas whose records all have the same `y` (record, variable)."""
    distinct = np.unique(np.column_stack([area, y]), axis=0)[:, 0].astype(int)
    return (np.bincount(distinct) == 1) & (np.bincount(area) >= _MANY_TIES)


def tied_area_notes(data: UnitData, equation: Equation) -> list[str]:
    """Warn of an area without spread, which pulls its sd to zero and spreads out the others'."""
    if not any(each.by == AREA for each in equation.spread):
        return []
    tied = tied_areas(equation.area, equation.y)
    areas = data.areas.labels[np.flatnonzero(tied)]
    note = (
        f"'{equation.priors.indicators[0]}' has one value throughout "
        f"{counted(areas)}. Under area_scales that can inflate "
        "the estimates and intervals of all other areas. Check those records, which may be "
        "imputed, or leave out area_scales."
    )
    return [Doubt(note, "tied area", listed=areas)] if tied.any() else []
