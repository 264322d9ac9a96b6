"""Draws for the results that have no posterior. Arrays are (draw, area, indicator)."""

import numpy as np

from hbsae.arrays import Floats, ratio
from hbsae.seeds import stream

NORMAL_DRAWS = 2000


def unknown(estimate: Floats) -> Floats:
    return np.full((1, *estimate.shape), np.nan)


def filled(draws: Floats) -> Floats:
    """Where an area is missing from a draw, one of its other draws stands in."""
    missing = np.isnan(draws)
    if not (missing.any(axis=0) & ~missing.all(axis=0)).any():
        return draws
    chosen = (stream(0, "stand-in draws").random(draws.shape) * (~missing).sum(axis=0)).astype(int)
    return np.where(missing, np.take_along_axis(np.sort(draws, axis=0), chosen, axis=0), draws)


def from_errors(estimate: Floats, errors: Floats, sd: Floats) -> Floats:
    """Errors give the shape and the correlations between areas, and `sd` the size."""
    if not len(errors):
        return unknown(estimate)
    errors = filled(errors)
    return estimate - errors * np.where(sd == 0, 0, ratio(sd, np.sqrt((errors**2).mean(axis=0))))
