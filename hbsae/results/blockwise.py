"""Summaries of draws (draw, area, ...) that copy only a few areas at a time."""

from collections.abc import Callable

import numpy as np

from hbsae.arrays import Floats, blocks


def by_areas(summary: Callable[..., Floats], draws: Floats, *others: Floats) -> Floats:
    """`summary` takes some areas' draws and their rows of `others`, and gives (area, ...)."""
    if draws.ndim < 2 or not draws.size:
        return summary(draws, *others)
    parts = blocks(draws.shape[1], draws[:, 0].size)
    return np.concatenate([summary(draws[:, p], *(each[p] for each in others)) for p in parts])


def variance(draws: Floats) -> Floats:
    return by_areas(lambda part: part.var(axis=0), draws)


def of_indicators(draws: Floats, k: list[int]) -> Floats:
    """`draws[..., k]`, which is no copy if those are all."""
    return draws if k == list(range(draws.shape[-1])) else draws[..., k]
