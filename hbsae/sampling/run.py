"""One run: choose an engine, sample, check, and try again if the run length was left to us."""

import time
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hbsae.errors import SpecError
from hbsae.sampling.diagnostics import Diagnostics
from hbsae.sampling.settings import Settings
from hbsae.sampling.target import Chains, Conjugate, Sampler, Target
from hbsae.seeds import stream

_RERUNS = 2
_MAX_RERUN_CELLS = 2.5e8  # two gigabytes of draws


@dataclass(frozen=True, eq=False)
class Run:
    chains: Chains
    diagnostics: Diagnostics
    settings: dict[str, Any]  # as run, with nothing left to choose
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        return {
            "seed": self.settings["seed"],
            "engine": self.settings["engine"],
            "converged": self.diagnostics.converged,
            "max_rhat": self.diagnostics.max_rhat,
            "min_ess": self.diagnostics.min_ess,
            "divergences": self.diagnostics.divergences,
            "checks": [asdict(check) for check in self.diagnostics.checks],
            "sampling_cpu_seconds": self.chains.cpu_seconds,
        }

    def lines(self) -> list[str]:
        what = "{chains} chains of {draws:,} draws ({engine}, seed {seed})".format(**self.settings)
        return [what, *repr(self.diagnostics).splitlines()]


def _engine(target: Target, settings: Settings) -> tuple[str, Sampler]:
    if settings.engine != "nuts" and isinstance(target, Conjugate):
        return "gibbs", partial(_independently, target)
    if settings.engine == "gibbs":
        raise SpecError("The gibbs engine is for the nested-error model. Use 'auto' or 'nuts'.")
    from hbsae.sampling.nuts import Nuts  # PyMC takes seconds to import

    return "nuts", Nuts(target)


def _independently(target: Any, settings: Settings) -> Chains:
    """Independent draws need no burn-in or thinning, and are dealt out to the chains."""
    began, shape = time.process_time(), (int(settings.chains), settings.kept)
    flat = target.independent_draws(shape[0] * shape[1], stream(settings.seed, "gibbs"))
    draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in flat.items()}
    draws = target.complete(draws, stream(settings.seed, "complete"))
    return Chains(draws, np.zeros(shape, int), time.process_time() - began)


def run_chains(target: Target, asked: Settings) -> Run:
    engine, sampler = _engine(target, asked)
    settings, cpu_seconds = asked, 0.0
    notes: list[str] = []
    while True:
        chains = sampler(settings)
        cpu_seconds += chains.cpu_seconds
        labels, draws = target.monitored(chains.draws)
        diagnostics = Diagnostics.of(labels, draws, int(chains.divergences.sum()))
        may_rerun = asked.draws is None and asked.chains > 1 and len(notes) < _RERUNS
        if diagnostics.converged or not may_rerun:
            break
        better = _more_careful(settings, asked, diagnostics)
        if better == settings or draws.size * better.kept / settings.kept > _MAX_RERUN_CELLS:
            break
        settings = better
        notes.append(
            f"A run failed its checks ({diagnostics.failures}), so it was discarded and repeated "
            f"with draws = {settings.kept} and target_accept = {settings.acceptance:g}."
        )
    resolved = {
        "seed": settings.seed,
        "chains": int(settings.chains),
        "draws": settings.kept,
        "burn_in": int(settings.burn_in),
        "thin": int(settings.thin),
        "engine": engine,
        "target_accept": settings.acceptance,
    }
    return Run(replace(chains, cpu_seconds=cpu_seconds), diagnostics, resolved, tuple(notes))


def _more_careful(settings: Settings, asked: Settings, diagnostics: Diagnostics) -> Settings:
    """Smaller steps against divergences, and longer chains against the rest."""
    failed = {check.name for check in diagnostics.checks if not check.passed}
    if "divergences" in failed and asked.target_accept is None:
        settings = replace(settings, target_accept=round(1 - (1 - settings.acceptance) / 5, 6))
    if failed - {"divergences"}:
        settings = replace(settings, draws=3 * settings.kept)
    return settings
