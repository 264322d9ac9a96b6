"""Markov chains advanced on threads, in segments short enough to interrupt and to report."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np

from hbsae.draws import Draws
from hbsae.parallel import cores
from hbsae.samplers import rounding
from hbsae.samplers.settings import Settings
from hbsae.samplers.target import MarkovChains

T = TypeVar("T")

_SEGMENT_SECONDS = 0.2
_GROWTH = 8  # of one segment over the last, whose time may have been luck
_WORTH_THREADS = 0.05  # seconds of work


class Segments:
    """The `chains`, advanced in step. With `narrow`, a large ζ is stored in single precision."""

    def __init__(self, chains: MarkovChains, settings: Settings, *, narrow: bool = True) -> None:
        self._chains, self._count, self._narrow = chains, int(settings.chains), narrow
        self._pace = 0.0  # seconds for one iteration of all chains
        self._longest = 1  # iterations in the next segment

    def burn(self, burn_in: int) -> None:
        """Run the burn-in, and tune after each window."""
        windows = self._chains.windows(burn_in)
        for number, length in enumerate(windows, 1):
            for _ in self._advance(self._chains.burn, length, 1):
                pass
            self._chains.tune(number == len(windows))

    def extend(self, draws: Draws, total: int, thin: int) -> None:
        """Lengthen the `draws` (chain, draw, ...), of which there may be none, to `total`."""
        done = length_of(draws)
        for name, values in draws.items():
            draws[name] = self._empty(name, values[0], total)
            draws[name][:, :done] = values
        work = partial(self._draw, thin)
        for count, by_chain in self._advance(work, total - done, thin):
            for chain, segment in enumerate(by_chain):
                for name, values in segment.items():
                    if name not in draws:
                        draws[name] = self._empty(name, values, total)
                    draws[name][chain, done : done + count] = values
            done += count

    def _draw(self, thin: int, chain: int, count: int) -> Draws:
        return self._chains.draw(chain, count, thin)

    def _empty(self, name: str, like: np.ndarray, total: int) -> np.ndarray:
        shape = (self._count, total, *like.shape[1:])
        single = self._narrow and name == "zeta" and math.prod(shape) > rounding.MOST_UNROUNDED
        return np.empty(shape, np.float32 if single else like.dtype)

    def _advance(
        self, work: Callable[[int, int], T], steps: int, thin: int
    ) -> Iterator[tuple[int, list[T]]]:
        """Take `steps` of `thin` iterations. Yield each segment's length and chains' answers."""
        with ThreadPoolExecutor(self._count) as pool:
            while steps > 0:
                count = min(max(1, self._longest // thin), steps)
                threaded = self._pace * steps * thin > _WORTH_THREADS and cores() > 1
                for_each = pool.map if threaded else map
                began = time.perf_counter()
                answers = list(for_each(work, range(self._count), [count] * self._count))
                self._pace = max(time.perf_counter() - began, 1e-6) / (count * thin)
                longest = max(self._longest, _GROWTH * count * thin)
                self._longest = min(longest, int(_SEGMENT_SECONDS / self._pace))
                steps -= count
                yield count, answers


def length_of(draws: Draws) -> int:
    """Return how many draws each chain has."""
    return next((values.shape[1] for values in draws.values()), 0)
