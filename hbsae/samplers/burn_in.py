"""What the area-level samplers learn from their burn-in."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hbsae.arrays import Floats, blocks, matvec, outer, ratio

_WINDOWS = np.array([0, 0.05, 0.1, 0.2, 0.4, 1])
_MEMORY = 0.55
_LEAST_INFORMATION = 1e-3

# From (draw, area, indicator) values of ζ to the likelihood's score at each.
Score = Callable[[Floats], Floats]


def windows(burn_in: int) -> list[int]:
    """Return the lengths of the burn-in's adaptation windows, each of which ends with tuning."""
    ends = np.unique(np.ceil(_WINDOWS * burn_in).astype(int))
    return [int(end - start) for start, end in pairwise(ends)]


def working_likelihood(score: Score, latent: Floats) -> tuple[Floats, Floats]:
    """Fit a Gaussian's score to the true one at draws of ζ. Return its values and information.

    By Stein's identity it then gives the posterior's own mean and covariance. The curvature at a
    mode would be too sharp for rates near zero, and chains would stick in their long tails.
    """
    centre, size = latent.mean(axis=0), latent.shape[2]
    mean, cross, scatter = np.zeros_like(centre), *np.zeros((2, *outer(centre).shape))
    for block in blocks(len(latent), centre.size):
        scores, gaps = score(latent[block]), latent[block] - centre
        mean += scores.sum(axis=0) / len(latent)
        cross += gaps.transpose(1, 2, 0) @ scores.swapaxes(0, 1)
        scatter += gaps.transpose(1, 2, 0) @ gaps.swapaxes(0, 1)
    # In standard units of the draws, where a precision of 1 is the posterior's own.
    root = np.linalg.cholesky(scatter / len(latent) + 1e-14 * np.eye(size))
    slopes = -np.linalg.solve(root, cross / len(latent)) @ root
    precision, axes = np.linalg.eigh((slopes + slopes.swapaxes(1, 2)) / 2)
    precision = np.maximum(precision, _LEAST_INFORMATION)[:, None, :]
    inward, outward = np.linalg.inv(root).swapaxes(1, 2) @ axes, root @ axes
    values = centre + matvec((outward / precision) @ outward.swapaxes(1, 2), mean)
    return values, (inward * precision) @ inward.swapaxes(1, 2)


def repeats(path: Floats) -> int:
    return int(np.ceil(slowness(path)))


def slowness(path: Floats) -> float:
    """Return how many sweeps it takes to about halve the slowest coordinate's autocorrelation."""
    steps = np.mean(np.diff(path, axis=1) ** 2, axis=(0, 1))
    memory = np.max(1 - ratio(steps, 2 * path.var(axis=(0, 1))))
    memory = np.clip(np.nan_to_num(memory, nan=1), 0.01, 0.999)
    return float(np.log(_MEMORY) / np.log(memory))
