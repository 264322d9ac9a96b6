"""A run in progress: its completed draws, and how it goes on if they fall short."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from hbsae.draws import Draws
from hbsae.errors import listing
from hbsae.samplers.diagnostics import Diagnostics, shortfall
from hbsae.samplers.lengthening import Lengthening
from hbsae.samplers.posterior import with_exact_constants
from hbsae.samplers.segments import Segments, length_of
from hbsae.samplers.settings import Settings
from hbsae.samplers.target import Chains, MarkovChains, Sampler, Target
from hbsae.seeds import stream

_FAR_RHAT = 1.1  # above this, the chains may still have been on their way from their starts
_RERUNS = 2
_LEAST_RERUN = 2.0  # the shortfall that a rerun allows for, since another would cost so much


class Run(ABC):
    """Its `settings` say what has been run, and `cut` what the limit on time has shortened."""

    def __init__(self, target: Target, settings: Settings, asked: Settings) -> None:
        self._target, self._asked = target, asked
        self._history: list[Settings] = []  # after each stretch of sampling
        self._lengthening = Lengthening(settings, target.draw_size)
        self.settings = settings
        self.cut: list[str] = []
        self.stopped = False  # before it had the draws that it was to have
        self.lacked_time = False  # to go on after it fell short

    @abstractmethod
    def chains(self) -> Chains:
        """Return the completed draws so far. Call it once after each stretch of sampling."""

    @abstractmethod
    def plan(self, diagnostics: Diagnostics) -> Settings | None:
        """Return the settings that may mend the failed checks, or None if nothing more is tried."""

    @abstractmethod
    def go_on(self, settings: Settings) -> None:
        """Sample as planned. Earlier `chains` must have been dropped, to leave room."""

    @abstractmethod
    def outcome(self) -> str:
        """Say what was done to a run that failed its checks."""

    def _changes(self) -> str:
        before, after = self._history[0].record(), self.settings.record()
        changed = [key for key in after if after[key] != before[key]]
        return listing(f"{key} = {after[key]:.10g}" for key in changed or ["draws"])

    def _ran(self, wanted: Settings, draws: int, burn_in: int) -> None:
        self.settings = replace(wanted, draws=draws, burn_in=burn_in)
        self._history.append(self.settings)
        if burn_in < wanted.burned:
            self.cut.append(f"{burn_in:,} of {wanted.burned:,} iterations of burn-in")
        if draws < wanted.kept:
            self.stopped = True
            self.cut.append(f"{draws:,} of {wanted.kept:,} draws")

    def _named(self, draws: Draws, found: Chains | MarkovChains, divergences: np.ndarray) -> Chains:
        target = self._target
        draws = {name: draws[name] for name in (*target.dims, *draws) if name in draws}
        dims, coords = found.dims | target.dims, found.coords | target.coords
        return Chains(with_exact_constants(draws), divergences, dims, coords)


def started(target: Target, sampler: Sampler, settings: Settings, asked: Settings) -> Run:
    """Run the `sampler` to the length of the `settings`, which fill in what was `asked`."""
    began = time.monotonic()
    found = sampler(settings)
    if isinstance(found, MarkovChains):
        return ContinuedRun(target, found, settings, asked)
    return RepeatedRun(target, sampler, found, settings, asked, began)


class ContinuedRun(Run):
    """A run that goes on from where it is.

    While there is room, it holds the sampler's own draws and completes them all anew, so that they
    are those of a run that had this length from the start. A large run completes each stretch once.
    """

    def __init__(
        self, target: Target, chains: MarkovChains, settings: Settings, asked: Settings
    ) -> None:
        super().__init__(target, settings, asked)
        self._source = chains
        self._holds_raw = asked.draws is None and settings.kept <= self._lengthening.room
        self._segments = Segments(chains, settings, narrow=target.narrows_zeta)
        self._completed = Draws()  # those that come before the raw ones
        self._raw, burn_in = self._segments.start(settings)
        self._ran(settings, length_of(self._raw), burn_in)

    def chains(self) -> Chains:
        raw, seed = self._raw, self.settings.seed
        if self._holds_raw:
            copies = {"zeta": raw["zeta"].copy()} if "zeta" in raw else {}
            draws = self._target.complete(raw | copies, stream(seed, "complete"))
        else:
            rng = stream(seed, "complete", len(self._history) - 1)
            new = dict(self._target.complete(raw, rng))
            raw.clear()
            draws = self._completed
            for name in list(new):  # one at a time, so that only one is held twice
                parts = [each.pop(name) for each in (draws, new) if name in each]
                draws[name] = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        shape = self.settings.chains, self.settings.kept
        return self._named(draws, self._source, np.zeros(shape, int))

    def plan(self, diagnostics: Diagnostics) -> Settings | None:
        now, affordable = self.settings, self._segments.affordable
        longer = self._lengthening.after(now, shortfall(diagnostics), affordable)
        if longer == now:
            self.lacked_time = self._lengthening.after(now, shortfall(diagnostics)) != now
            return None
        unsettled = diagnostics.max_rhat > _FAR_RHAT and len(self._history) == 1
        if unsettled and self._asked.burn_in is None and longer.iterations <= affordable:
            return replace(longer, burn_in=now.burned + now.iterations)
        return longer

    def go_on(self, settings: Settings) -> None:
        now, held = self.settings, self._raw if self._holds_raw else self._completed
        if settings.burned > now.burned:
            held.clear()
        if (step := settings.thin // now.thin) > 1:
            for name in held:
                held[name] = held[name][:, (now.kept - 1) % step :: step].copy()
        self._segments.extend(self._raw, settings.kept - length_of(held), settings.thin)
        self._ran(settings, length_of(self._completed) + length_of(self._raw), settings.burned)

    def outcome(self) -> str:
        text = f"it was continued to {self._changes()}"
        if self.settings.burned > self._history[0].burned:
            text += ", with its first draws counted as burn-in"
        return text


class RepeatedRun(Run):
    """A run of a sampler that cannot continue, and so starts again."""

    def __init__(
        self,
        target: Target,
        sampler: Sampler,
        first: Chains,
        settings: Settings,
        asked: Settings,
        began: float,
    ) -> None:
        super().__init__(target, settings, asked)
        self._sampler = sampler
        self._deadline = began + (settings.max_seconds or math.inf)
        self._took(first, settings, began)

    def _took(self, found: Chains, wanted: Settings, began: float) -> None:
        self._found: Chains | None = found
        self._ran(wanted, found.divergences.shape[1], found.burn_in or wanted.burned)
        self._pace = (time.monotonic() - began) / (self.settings.burned + self.settings.iterations)

    def chains(self) -> Chains:
        found, self._found = self._found, None
        assert found is not None
        draws = self._target.complete(found.draws, stream(self.settings.seed, "complete"))
        return self._named(draws, found, found.divergences)

    def plan(self, diagnostics: Diagnostics) -> Settings | None:
        """Take smaller steps against divergences, and longer chains against the rest."""
        now = better = self.settings
        if diagnostics.divergences and self._asked.target_accept is None:
            better = replace(better, target_accept=round(1 - (1 - now.acceptance) / 5, 6))
        if (lacking := shortfall(diagnostics)) > 1:
            better = self._lengthening.after(better, max(lacking, _LEAST_RERUN))
        if better == now or len(self._history) > _RERUNS:
            return None
        needed = self._pace * (better.burned + better.iterations)
        self.lacked_time = time.monotonic() + needed > self._deadline
        return None if self.lacked_time else better

    def go_on(self, settings: Settings) -> None:
        began = time.monotonic()
        left = settings.max_seconds and max(self._deadline - began, 1e-3)
        found = self._sampler(replace(settings, max_seconds=left))
        assert isinstance(found, Chains)
        self._took(found, settings, began)

    def outcome(self) -> str:
        return f"it was repeated with {self._changes()}"
