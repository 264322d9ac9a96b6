"""R-hat, effective sample sizes and Monte Carlo error, as in Vehtari and others (2021).

These equal ArviZ's, which the tests check. They are computed here, for all quantities at once,
because ArviZ takes seconds to import and loops over areas in Python. Arrays are (quantity, chain,
draw).
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from hbsae.arrays import Floats, blocks, ratio
from hbsae.executors import in_threads

STATISTICS = ("rhat", "ess_bulk", "ess_tail", "mcse")


def chain_statistics(*draws: Floats) -> dict[str, Floats]:
    """For arrays (chain, draw, quantity). R-hat is NaN for a single chain, or constant draws."""
    pieces = [
        each[..., part] for each in draws for part in blocks(each.shape[-1], 4 * each[..., 0].size)
    ]
    parts = in_threads(lambda piece: _statistics(piece.transpose(2, 0, 1).copy()), pieces)
    return dict(zip(STATISTICS, np.concatenate(parts, axis=1), strict=True))


def _statistics(draws: Floats) -> Floats:
    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    low, high = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    rhat = np.maximum(_rhat(bulk), _rhat(folded)) + (0 if draws.shape[1] > 1 else np.nan)
    tail = np.minimum(_ess((split <= low) * 1.0), _ess((split <= high) * 1.0))
    return np.array([rhat, _ess(bulk), tail, draws.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(split))])


def _normal_scores(draws: Floats) -> Floats:
    """Normal quantiles of the pooled ranks; tied draws share their average rank."""
    flat = draws.reshape(len(draws), -1)
    count, order = flat.shape[1], flat.argsort(axis=1)
    position, changes = np.arange(count), np.diff(np.take_along_axis(flat, order, axis=1)) != 0
    starts, ends = (
        np.pad(changes, [(0, 0), side], constant_values=True) for side in ((1, 0), (0, 1))
    )
    first = np.maximum.accumulate(position * starts, axis=1)
    last = np.minimum.accumulate(np.where(ends, position, count)[:, ::-1], axis=1)[:, ::-1]
    by_twice_rank = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, by_twice_rank[first + last], axis=1)
    return scores.reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Within chains, and overall."""
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    within = np.where(np.ptp(draws, axis=2).any(axis=1), within, 0)
    return within, within * (1 - 1 / draws.shape[2]) + draws.mean(axis=2).var(axis=1, ddof=1)


def _rhat(draws: Floats) -> Floats:
    within, overall = _variances(draws)
    return np.sqrt(ratio(overall, within))


def autocovariance(draws: Floats) -> Floats:
    """(quantity, lag), averaged over chains."""
    length = draws.shape[2]
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    return fft.irfft(power, size)[:, :length] / length


def _ess(draws: Floats) -> Floats:
    """By Geyer's initial monotone sequence of summed pairs of autocorrelations."""
    _, chains, length = draws.shape
    within, overall = _variances(draws)
    rho = 1 - ratio(within[:, None] - autocovariance(draws), overall[:, None])
    rho[:, 0] = 1
    count = max(1, (length - 1) // 2)
    pairs = rho[:, 0 : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    positive[:, -1] = False
    summed = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=positive)
    next_even = np.take_along_axis(rho, 2 * positive.sum(axis=1, keepdims=True), axis=1)[:, 0]
    total = chains * length
    return total / np.maximum(2 * summed - 1 + np.maximum(next_even, 0), 1 / np.log10(total))
