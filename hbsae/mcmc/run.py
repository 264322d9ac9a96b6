"""One run: choose an engine, sample, check, and try again if the run length was left to us."""

import time
from dataclasses import asdict, dataclass, replace
from typing import Any

from hbsae.errors import SpecError, listing
from hbsae.limits import check_stored
from hbsae.mcmc.diagnostics import Diagnostics
from hbsae.mcmc.settings import Settings
from hbsae.mcmc.target import Chains, Conjugate, Sampler, Target
from hbsae.parallel import one_blas_thread
from hbsae.seeds import stream

_RERUNS = 2
_MAX_RERUN_CELLS = 3e6  # beyond this, a longer run is thinned rather than stored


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


def _engine(target: Target, settings: Settings) -> str:
    if settings.engine == "gibbs" and not isinstance(target, Conjugate):
        raise SpecError("The gibbs engine cannot sample this model. Use engine = 'auto' or 'nuts'.")
    if settings.engine == "gibbs" and settings.target_accept is not None:
        raise SpecError("target_accept is a setting of NUTS. Remove it, or use engine = 'nuts'.")
    suits = isinstance(target, Conjugate) and settings.target_accept is None
    return "gibbs" if suits and settings.engine != "nuts" else "nuts"


def _sampler(target: Any, engine: str) -> Sampler:
    if engine == "gibbs":
        return target.gibbs()
    from hbsae.mcmc.nuts import Nuts  # PyMC takes seconds to import

    return Nuts(target)


def run_chains(target: Target, asked: Settings) -> Run:
    settings = replace(asked, engine=_engine(target, asked))
    draws = int(settings.chains) * settings.kept
    check_stored(
        draws, target.draw_size, "Lower `draws`; `thin` lengthens chains without storing more."
    )
    with one_blas_thread():
        return _until_converged(target, _sampler(target, settings.engine), settings, asked)


def sample_once(target: Target, settings: Settings) -> Chains:
    """With no checks and no rerun."""
    return _completed(target, _sampler(target, _engine(target, settings)), settings)


def _completed(target: Target, sampler: Sampler, settings: Settings) -> Chains:
    chains = sampler(settings)
    return replace(chains, draws=target.complete(chains.draws, stream(settings.seed, "complete")))


def _until_converged(target: Target, sampler: Sampler, settings: Settings, asked: Settings) -> Run:
    cpu_seconds = 0.0
    notes: list[str] = []
    while True:
        began = time.process_time()
        chains = _completed(target, sampler, settings)
        cpu_seconds += time.process_time() - began
        diagnostics = Diagnostics.of(*target.monitored(chains.draws), int(chains.divergences.sum()))
        may_rerun = asked.draws is None and asked.chains > 1 and len(notes) < _RERUNS
        if diagnostics.converged or not may_rerun:
            break
        better = _more_careful(settings, asked, diagnostics, target.draw_size)
        if better == settings:
            break
        before, after = _resolved(settings), _resolved(better)
        changes = listing(f"{key} = {new:g}" for key, new in after.items() if new != before[key])
        notes.append(
            f"A run failed its checks ({diagnostics.failures}), so it was discarded and repeated "
            f"with {changes}."
        )
        settings = better
        del chains  # so that two runs are never in memory together
    chains = replace(chains, cpu_seconds=cpu_seconds)
    return Run(chains, diagnostics, _resolved(settings), tuple(notes))


def _resolved(settings: Settings) -> dict[str, Any]:
    return {
        "seed": settings.seed,
        "chains": int(settings.chains),
        "draws": settings.kept,
        "burn_in": settings.burned,
        "thin": int(settings.thin),
        "engine": settings.engine,
        "target_accept": settings.acceptance if settings.engine == "nuts" else None,
    }


def _more_careful(
    settings: Settings, asked: Settings, diagnostics: Diagnostics, cells: int
) -> Settings:
    """Smaller steps against divergences, and longer chains against the rest."""
    failed = {check.name for check in diagnostics.checks if not check.passed}
    if "divergences" in failed and asked.target_accept is None:
        settings = replace(settings, target_accept=round(1 - (1 - settings.acceptance) / 5, 6))
    if failed - {"divergences"}:
        if 3 * settings.kept * settings.chains * cells <= _MAX_RERUN_CELLS:
            settings = replace(settings, draws=3 * settings.kept)
        else:
            settings = replace(settings, thin=3 * settings.thin)
        if settings.engine == "gibbs" and asked.burn_in is None:
            settings = replace(settings, burn_in=3 * settings.burned)
    return settings
