"""What a model expects of each area without its own data, and how far those data move it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, log_softmax, logsumexp, ndtr, ndtri, ndtri_exp

from hbsae.arrays import Floats, diagonal, matvec
from hbsae.checks.areas.left_out import LeftOut, averaged, left_out
from hbsae.components.conditional import Conditional
from hbsae.components.hierarchy import Hierarchy
from hbsae.draws import Draws

# Beyond so many importance weights each has few nodes, since an error of a few percent is harmless.
_MANY_WEIGHTS, _ROUGH_NODES = 50_000, 5
# A weight that needs a mode has fewer draws. Many areas fix it, so that it errs by about 0.01.
_WEIGHT_CELLS, _LEAST_WEIGHT_DRAWS = 25_000, 50
_LEAST_LOG = -600.0


class LeftOutPredictions(NamedTuple):
    """Averages (area, indicator) over some pooled draws of a posterior."""

    synthetic: Floats
    weight: Floats  # of the direct estimates
    residual: Floats  # their normal scores


def left_out_predictions(
    hierarchy: Hierarchy, draws: Draws, repeats: int, rng: np.random.Generator
) -> LeftOutPredictions:
    """Judge each area without its own data, in one pass over the draws.

    Where a residual has no closed form, each draw gives so many `repeats` of the area's value.
    """
    priors: Iterable[tuple[slice, LeftOut]] = left_out(hierarchy, draws)
    used = hierarchy.sampling.used
    synthetic = np.zeros(used.shape)
    log_weights: Floats = np.zeros(draws["theta"].shape[:2])
    if hierarchy.dependent:
        # An area's own data have moved its neighbours' effects. The weights undo that.
        priors, sampled = list(priors), hierarchy.sampled
        nodes = _ROUGH_NODES if log_weights.size > _MANY_WEIGHTS else None
        for part, prior in priors:
            log_weights[part, sampled] = -prior.only(sampled).log_marginal(nodes)
    log_weights = truncated_weights(log_weights)
    tails = np.full((2, *used.shape), -np.inf)
    for part, prior in priors:
        block = {name: values[part] for name, values in draws.items()}
        shared = hierarchy.shared_error(block)
        for mean, log_share in zip(prior.means, prior.log_shares, strict=True):
            regression = hierarchy.reported(hierarchy.link.values(mean - shared))
            shares = np.exp(log_weights[part] + log_share)[..., None]
            synthetic += (shares * regression).sum(axis=0)
        tails = np.logaddexp(tails, _log_tails(prior, log_weights[part], repeats, rng))
    if hierarchy.dependent:
        # The other effects are uncertain too, so the area's own data count for more.
        weight = _data_weights(averaged([prior for _, prior in priors], np.exp(log_weights)))[0]
    else:
        weight = _mean_data_weights(hierarchy, draws)
    return LeftOutPredictions(synthetic, weight * used, normal_scores(*tails))


def _log_tails(
    prior: LeftOut, log_weights: Floats, repeats: int, rng: np.random.Generator
) -> Floats:
    """Return what these draws add to the chances of a lower and of a higher direct estimate."""
    by_component = np.array(
        [_standardised(prior.hierarchy, *each, repeats, rng) for each in prior.components]
    )
    log_shares = (prior.log_shares + log_weights)[:, None, ..., None]
    log_shares = np.broadcast_to(log_shares - np.log(by_component.shape[1]), by_component.shape)
    shape = -1, *by_component.shape[-2:]
    return log_tails(by_component.reshape(shape), log_shares.reshape(shape))


def log_tails(z: Floats, log_weights: Floats) -> Floats:
    """Return the logs of Σ weight Φ(z) and of Σ weight Φ(−z), along the first axis."""
    weights, smaller = np.exp(log_weights), ndtr(-np.abs(z))
    below = (weights * np.where(z > 0, 1 - smaller, smaller)).sum(axis=0)
    above = (weights * np.where(z > 0, smaller, 1 - smaller)).sum(axis=0)
    with np.errstate(divide="ignore"):
        found = np.log([below, above])
    # Logs are slow, and are needed only where a sum underflows.
    for side, own in zip((1, -1), found, strict=True):
        if (far := own < _LEAST_LOG).any():
            own[far] = logsumexp(log_ndtr(side * z[:, far]) + log_weights[:, far], axis=0)
    return found


def normal_scores(below: Floats, above: Floats) -> Floats:
    """Return normal scores from the logs of their two tails, each from the smaller."""
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def _mean_data_weights(hierarchy: Hierarchy, draws: Draws) -> Floats:
    """Return the weights (area, indicator) of independent effects, averaged over the draws."""
    if not hierarchy.gaussian:
        wanted = max(_WEIGHT_CELLS // hierarchy.sampling.used.size, _LEAST_WEIGHT_DRAWS)
        step = max(1, len(draws["theta"]) // wanted)
        draws = {name: values[::step] for name, values in draws.items()}
    totals = [_data_weights(prior).sum(axis=0) for _, prior in left_out(hierarchy, draws)]
    return np.sum(totals, axis=0) / len(draws["theta"])


def _data_weights(prior: LeftOut) -> Floats:
    """Return the weights (draw, area, indicator), averaged over the components of any mixture."""
    return np.sum([share * _data_weight(each) for share, each in prior.given_data()], axis=0)


def _data_weight(conditional: Conditional) -> Floats:
    """Return the weight of each indicator's own direct estimate, on the scale of θ."""
    if conditional.mean.shape[-1] == 1:
        return conditional.data_weight()[..., 0]
    jacobian = conditional.hierarchy.link.jacobian(conditional.latent())
    return diagonal(jacobian @ conditional.data_weight() @ np.linalg.pinv(jacobian))


def _standardised(
    hierarchy: Hierarchy, mean: Floats, root: Floats, repeats: int, rng: np.random.Generator
) -> Floats:
    """Standardise the direct estimates around what the rest of the model expects of them.

    The array is (repeat, draw, area, indicator). A draw's repeats have evenly spaced ranks.
    """
    sampling = hierarchy.sampling
    if hierarchy.gaussian:
        variance = (root**2).sum(axis=-1) + sampling.variance(mean)
        return ((sampling.values - mean) / np.sqrt(variance))[None]
    first, found = rng.standard_normal(mean.shape), []
    for repeat in range(repeats):
        standard = ndtri((ndtr(first) + repeat / repeats) % 1) if repeat else first
        latent = matvec(root, standard) + mean
        found.append(sampling.scores(hierarchy.link.values(latent)))
    return np.array(found)


def truncated_weights(log_weights: Floats) -> Floats:
    """Normalise log weights over draws, with none above √draws times the mean (Ionides 2008)."""
    ceiling = logsumexp(log_weights, axis=0) - np.log(len(log_weights)) / 2
    return log_softmax(np.minimum(log_weights, ceiling), axis=0)
