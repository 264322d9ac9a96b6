"""Markov chains advanced on threads, in segments short enough to interrupt and to report."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate
from typing import TypeVar

import numpy as np

from hbsae.draws import Draws
from hbsae.parallel import cores
from hbsae.progress import Progress
from hbsae.samplers import rounding
from hbsae.samplers.settings import LEAST_DRAWS, Settings
from hbsae.samplers.target import MarkovChains

T = TypeVar("T")

_SEGMENT_SECONDS = 0.2
_GROWTH = 8  # of one segment over the last, whose time may have been luck
_WORTH_THREADS = 0.15  # seconds of work
_FOR_BURN_IN = 0.5  # the most of `max_seconds`


class Segments:
    """The `chains`, advanced in step. With `narrow`, a large ζ is stored in single precision."""

    def __init__(self, chains: MarkovChains, settings: Settings, *, narrow: bool = True) -> None:
        self._chains, self._count, self._narrow = chains, int(settings.chains), narrow
        self._show, self._deadline = settings.progress, settings.deadline()
        self._pace = 0.0  # seconds for one iteration of all chains
        self._longest = 1  # iterations in the next segment

    @property
    def affordable(self) -> float:
        """About how many more iterations there is time for."""
        return max(0, self._deadline - time.monotonic()) / self._pace

    def start(self, settings: Settings) -> tuple[Draws, int]:
        """Burn in and draw. Return the draws (chain, draw, ...), and the burn-in's true length."""
        windows, thin = self._chains.windows(settings.burned), int(settings.thin)
        with self._progress("Burn-in", sum(windows) + settings.kept * thin) as progress:
            skipped = self._burn(windows, progress)
            progress.what = "Sampling"
            self._fill(draws := Draws(), settings.kept, thin, progress)
        return draws, settings.burned - skipped

    def extend(self, draws: Draws, count: int, thin: int) -> None:
        """Add `count` to the `draws`, of which there may be none, or as many as time allows."""
        with self._progress("Sampling further", count * thin) as progress:
            self._fill(draws, count, thin, progress)

    def _progress(self, what: str, iterations: int) -> Progress:
        return Progress(what, iterations, self._show, self._deadline)

    def _burn(self, windows: list[int], progress: Progress) -> int:
        """Run the windows, and return how many of their iterations there was no time for."""
        began, total, done = time.monotonic(), sum(windows), 0
        for length, end in zip(windows, accumulate(windows), strict=True):
            # Early windows get more than their share, since a chain is slow until it is tuned.
            until = began + (self._deadline - began) * _FOR_BURN_IN * math.sqrt(end / total)
            for count, _ in self._advance(self._chains.burn, length, 1, until, least=1):
                progress.advance(count)
                done += count
            self._chains.tune(end == total)
        return total - done

    def _fill(self, draws: Draws, wanted: int, thin: int, progress: Progress) -> None:
        done = length_of(draws)
        total, work = done + wanted, partial(self._draw, thin)
        for name, values in draws.items():
            draws[name] = self._empty(name, values[0], total)
            draws[name][:, :done] = values
        for count, by_chain in self._advance(work, wanted, thin, self._deadline, LEAST_DRAWS):
            for chain, segment in enumerate(by_chain):
                for name, values in segment.items():
                    if name not in draws:
                        draws[name] = self._empty(name, values, total)
                    draws[name][chain, done : done + count] = values
            progress.advance(count * thin)
            done += count
        if done < total:
            for name, values in draws.items():
                draws[name] = values[:, :done].copy()

    def _draw(self, thin: int, chain: int, count: int) -> Draws:
        return self._chains.draw(chain, count, thin)

    def _empty(self, name: str, like: np.ndarray, total: int) -> np.ndarray:
        shape = (self._count, total, *like.shape[1:])
        single = self._narrow and name == "zeta" and math.prod(shape) > rounding.MOST_UNROUNDED
        return np.empty(shape, np.float32 if single else like.dtype)

    def _advance(
        self, work: Callable[[int, int], T], steps: int, thin: int, until: float, least: int
    ) -> Iterator[tuple[int, list[T]]]:
        """Take `steps` of `thin` iterations, or once it is past `until` the `least` of them.

        Yield each segment's number of steps, and the chains' answers.
        """
        done = 0
        with ThreadPoolExecutor(self._count) as pool:
            while done < steps and ((left := until - time.monotonic()) > 0 or done < least):
                longest = min(self._longest, max(left, 0) / max(self._pace, 1e-9))
                count = min(max(1, int(longest) // thin), steps - done)
                threaded = self._pace * (steps - done) * thin > _WORTH_THREADS and cores() > 1
                for_each = pool.map if threaded else map
                began = time.perf_counter()
                answers = list(for_each(work, range(self._count), [count] * self._count))
                self._pace = max(time.perf_counter() - began, 1e-6) / (count * thin)
                grown = max(self._longest, _GROWTH * count * thin)
                self._longest = min(grown, int(_SEGMENT_SECONDS / self._pace))
                done += count
                yield count, answers


def length_of(draws: Draws) -> int:
    """Return how many draws each chain has."""
    return next((values.shape[1] for values in draws.values()), 0)
