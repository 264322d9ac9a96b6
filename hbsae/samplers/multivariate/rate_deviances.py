"""−2 log p(y_i | ζ_i) of the Logistic-Normal models, up to a constant, for the Gibbs kernels."""

import numpy as np

from hbsae.arrays import Floats
from hbsae.samplers.compiling import in_place
from hbsae.samplers.elementary import LARGEST_EXPONENT, exp, log
from hbsae.samplers.multivariate.arguments import RateLikelihood
from hbsae.samplers.multivariate.state import AreaValues

_TINY = 1e-300


@in_place
def add_deviances(likelihood: RateLikelihood, at: AreaValues, areas: range) -> None:
    """Add each area's deviance under either sampling model, overwriting the spare rows."""
    classes, counts, rates = likelihood
    latent, deviances, spare = at
    if len(rates):
        _separate_residuals(spare, rates, counts, latent, areas)
    else:
        _class_shares(spare, latent, areas)
    value, multinomial = spare[-1], len(counts) > 0 and len(rates) == 0
    for j in range(len(classes)):
        for i in areas:
            value[i] = classes[j, 0, i] * spare[0, i]
        for k in range(1, classes.shape[1]):
            for i in areas:
                value[i] += classes[j, k, i] * spare[k, i]
        if multinomial:
            for i in areas:
                deviances[i] -= 2 * counts[j, i] * log(_TINY if value[i] < _TINY else value[i])
        else:
            for i in areas:
                deviances[i] += value[i] ** 2


@in_place
def _class_shares(out: Floats, latent: Floats, areas: range) -> None:
    """Set the shares of the K + 1 classes, from their log-ratios to the last."""
    last = out[len(latent)]
    for i in areas:
        last[i] = 1.0
    for k in range(len(latent)):
        for i in areas:
            out[k, i] = exp(latent[k, i])
            last[i] += out[k, i]
    for i in areas:
        last[i] = 1 / last[i]
    for k in range(len(latent)):
        for i in areas:
            out[k, i] *= last[i]


@in_place
def _separate_residuals(
    out: Floats, rates: Floats, sizes: Floats, latent: Floats, areas: range
) -> None:
    """Set the residuals of rates with their own logits: given `sizes`, signed root deviances."""
    for k in range(len(latent)):
        for i in areas:
            out[k, i] = rates[k, i] - 1 / (1 + exp(-latent[k, i]))
    for k in range(len(sizes)):
        for i in areas:
            y, zeta = rates[k, i], max(min(latent[k, i], LARGEST_EXPONENT), -LARGEST_EXPONENT)
            entropy = -y * log(max(y, _TINY)) - (1 - y) * log(max(1 - y, _TINY))
            deviance = 2 * sizes[k, i] * (log(1 + exp(zeta)) - y * zeta - entropy)
            root = np.sqrt(max(deviance, 0.0))
            out[k, i] = root if out[k, i] > 0 else -root
