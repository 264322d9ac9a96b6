"""R-hat, effective sample sizes and Monte Carlo error, as in Vehtari and others (2021).

These equal ArviZ's, which the tests check. They are computed here, for all quantities at once,
because ArviZ takes seconds to import and loops over areas in Python. Arrays are (quantity, chain,
draw), and those on a standard scale are in single precision.
"""

from functools import lru_cache

import numpy as np
import scipy
from scipy.special import ndtri

from hbsae.arrays import Floats, Ints, blocks, ratio
from hbsae.parallel import in_threads

STATISTICS = ("rhat", "ess_bulk", "ess_tail", "mcse")

_FIRST_LAGS = 32  # within which the autocorrelations of most quantities die out


def chain_statistics(*draws: Floats) -> dict[str, Floats]:
    """Return the statistics of draws (chain, draw, quantity)

    R-hat is NaN for a single chain, or constant draws.
    """
    pieces = [
        each[..., block]
        for each in draws
        for block in blocks(each.shape[-1], 4 * each[..., :1].size)
    ]
    results = in_threads(
        lambda piece: _statistics(piece.transpose(2, 0, 1).astype(float, order="C")), pieces
    )
    return dict(zip(STATISTICS, np.concatenate(results, axis=1), strict=True))


def _statistics(draws: Floats) -> Floats:
    half, every = draws.shape[-1] // 2, draws.reshape(len(draws), -1)
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    # Ranking ignores the last digits, which are all that differ in a large amount with a tiny sd.
    order, bulk = _ranked(split - np.median(every[:, :15], axis=1)[:, None, None])
    ascending = split.take(order)
    deviations = split - _quantile(ascending, 0.5)
    folded = _ranked(np.abs(deviations))[1]
    rhat = np.maximum(_rhat(bulk), _rhat(folded)) + (0 if draws.shape[1] > 1 else np.nan)
    if draws.shape[-1] % 2:  # the halves lack the middle draws
        ascending = np.sort(every)
    below = (split <= _quantile(ascending, p) for p in (0.05, 0.95))
    tail = np.minimum(*(_ess(each.astype(np.float32)) for each in below))
    sd = every.std(axis=1, ddof=1)
    standard = ratio(deviations, sd[:, None, None]).astype(np.float32)
    return np.array([rhat, _ess(bulk), tail, sd / np.sqrt(_ess(standard))], float)


def _quantile(ascending: Floats, p: float) -> Floats:
    """Return the quantiles (quantity, 1, 1) of sorted rows."""
    before, fraction = divmod(p * (ascending.shape[1] - 1), 1)
    low, high = ascending[:, int(before) : int(before) + 2].T
    return np.asarray(low + fraction * (high - low))[:, None, None]


def _ranked(draws: Floats) -> tuple[Ints, Floats]:
    """Return the flat indices that sort each quantity, and the normal quantiles of the ranks.

    Tied draws share their average rank. NumPy sorts much faster than it argsorts, so the draws'
    positions ride in their last bits.
    """
    bits = draws.reshape(len(draws), -1).view(np.int64)
    count = bits.shape[1]
    position, mask = np.arange(count), (1 << count.bit_length()) - 1
    keys = bits ^ ((bits >> 63) & np.iinfo(np.int64).max)  # integers in the order of the draws
    keys &= ~mask
    keys |= position
    keys.sort()
    order = (keys & mask) + count * np.arange(len(keys))[:, None]
    changes = (keys[:, 1:] ^ keys[:, :-1]).view(np.uint64) > mask
    by_twice_rank, scores = _scores_by_twice_rank(count), np.empty(draws.size, np.float32)
    scores[order] = by_twice_rank[::2]
    for row in np.flatnonzero(~changes.all(axis=1)):
        starts = np.flatnonzero(np.r_[True, changes[row], True])
        tied = by_twice_rank[starts[:-1] + starts[1:] - 1]
        scores[order[row]] = tied.repeat(np.diff(starts))
    return order, scores.reshape(draws.shape)


@lru_cache(maxsize=1)
def _scores_by_twice_rank(count: int) -> Floats:
    return ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4)).astype(np.float32)


def _centred(draws: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the draws less their chains' means, the variance within chains, and overall."""
    means, length = draws.mean(axis=2), draws.shape[2]
    centred = draws - means[..., None]
    within = np.vecdot(centred, centred).mean(axis=1) / (length - 1)
    within = np.where((draws != draws[..., :1]).any(axis=(1, 2)), within, 0)
    return centred, within, within * (1 - 1 / length) + means.var(axis=1, ddof=1)


def _rhat(draws: Floats) -> Floats:
    _, within, overall = _centred(draws)
    return np.sqrt(ratio(overall, within), dtype=float)


def autocovariance(centred: Floats, lags: int) -> Floats:
    """Return the first autocovariances (quantity, lag) of centred chains, averaged over them."""
    length = centred.shape[2]
    if (lags := min(lags, length)) <= _FIRST_LAGS:
        sums = [np.vecdot(centred[..., lag:], centred[..., : length - lag]) for lag in range(lags)]
        return np.mean(sums, axis=2).T / length
    size = scipy.fft.next_fast_len(length + lags, real=True)
    spectrum = scipy.fft.rfft(centred, size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    return scipy.fft.irfft(power, size)[:, :lags] / length


def _ess(draws: Floats, lags: int = _FIRST_LAGS) -> Floats:
    """Estimate the effective sample size by Geyer's initial monotone sequence.

    Where that has not ended within so many `lags`, it is computed again from all of them.
    """
    _, chains, length = draws.shape
    centred, within, overall = _centred(draws)
    rho = 1 - ratio(within[:, None] - autocovariance(centred, lags), overall[:, None])
    rho[:, 0] = 1
    count = max(1, (rho.shape[1] - 1) // 2)
    pairs = rho[:, 0 : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    unended, positive[:, -1] = positive[:, -1].copy(), False
    summed = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=positive)
    next_even = np.take_along_axis(rho, 2 * positive.sum(axis=1, keepdims=True), axis=1)[:, 0]
    total = chains * length
    ess = total / np.maximum(2 * summed - 1 + np.maximum(next_even, 0), 1 / np.log10(total))
    if lags < length and unended.any():
        ess[unended] = _ess(draws[unended], length)
    return ess
