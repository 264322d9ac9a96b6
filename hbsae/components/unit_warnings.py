"""Signs in a survey that a unit-level model needs one of its parts."""

import numpy as np

from hbsae.components.area_sums import area_means
from hbsae.components.unit_data import UnitData

_CLEAR = 3.3  # standard errors, which chance exceeds once in a thousand
_LARGE = 0.05  # of the residuals' sd, which moves a headcount near a quarter by 6% of itself
_MANY_ZEROS = 0.05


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
