"""One run: choose an engine, sample, check, and try again if the run length was left to us."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from hbsae.draws import Draws
from hbsae.errors import SpecError, listing
from hbsae.limits import check_stored
from hbsae.parallel import one_blas_thread
from hbsae.samplers.diagnostics import Diagnostics, shape_notes
from hbsae.samplers.posterior import Posterior, diagnose, with_exact_constants
from hbsae.samplers.segments import Segments
from hbsae.samplers.settings import Settings
from hbsae.samplers.target import Chains, Continuable, Sampler, Target
from hbsae.seeds import stream

_RERUNS = 2
_NEAR_RHAT = 1.03  # up to this, chains need only more draws and no new start
_MAX_RERUN_CELLS = 3e6  # beyond this, a longer run is thinned rather than stored


def _sampler(target: Target, settings: Settings) -> tuple[str, Sampler]:
    """Return the engine that the settings come to, and its sampler."""
    if settings.engine == "gibbs" and settings.target_accept is not None:
        raise SpecError("target_accept is a setting of NUTS. Remove it, or use engine = 'nuts'.")
    may_be_fast = settings.engine != "nuts" and settings.target_accept is None
    if may_be_fast and (fast := target.fast_sampler()):
        return "gibbs", fast
    if settings.engine == "gibbs":
        raise SpecError("The gibbs engine cannot sample this model. Use engine = 'auto' or 'nuts'.")
    from hbsae.samplers.nuts import Nuts  # PyMC takes seconds to import

    return "nuts", Nuts(target)


def check_room(target: Target, asked: Settings) -> None:
    """Refuse a run whose draws would not fit in memory."""
    advice = "Lower `draws`; `thin` lengthens chains without storing more."
    draws = int(asked.chains) * int(asked.draws or target.default_draws)
    check_stored(draws, target.draw_size, advice, target.bytes_per_value)


def run_chains(target: Target, asked: Settings) -> Posterior:
    check_room(target, asked)
    with one_blas_thread():
        engine, sampler = _sampler(target, asked)
        accept = asked.target_accept or target.target_accept
        settings = replace(asked, engine=engine, target_accept=accept)
        if asked.draws is None:
            thin = max(asked.thin, target.default_thin)
            settings = replace(settings, draws=target.default_draws, thin=thin)
        return _until_converged(target, sampler, settings, asked)


def sample_once(target: Target, settings: Settings) -> Chains:
    """Run the chains once, with no checks and no rerun."""
    return _completed(target, _sampler(target, settings)[1], settings)


def sample(target: Target, sampler: Sampler, settings: Settings) -> Chains:
    """Return the sampler's own variables from one run, before the target completes them."""
    started = sampler(settings)
    if isinstance(started, Chains):
        return started
    segments, draws = Segments(started, settings, narrow=target.narrows_zeta), Draws()
    segments.burn(settings.burned)
    segments.extend(draws, settings.kept, int(settings.thin))
    divergences = np.zeros((settings.chains, settings.kept), int)
    return Chains(draws, divergences, started.dims, started.coords)


def _completed(target: Target, sampler: Sampler, settings: Settings) -> Chains:
    chains = sample(target, sampler, settings)
    draws = target.complete(chains.draws, stream(settings.seed, "complete"))
    draws = {name: draws[name] for name in (*target.dims, *draws) if name in draws}  # known first
    dims, coords = chains.dims | target.dims, chains.coords | target.coords
    return Chains(with_exact_constants(draws), chains.divergences, dims, coords)


def _until_converged(
    target: Target, sampler: Sampler, settings: Settings, asked: Settings
) -> Posterior:
    cpu_seconds = 0.0
    notes: list[str] = []
    base, reruns = settings, 0
    while True:
        began = time.process_time()
        chains = _completed(target, sampler, settings)
        cpu_seconds += time.process_time() - began
        diagnostics = diagnose(chains, target.unchecked, target.incidental)
        if diagnostics.converged or asked.draws is not None or asked.chains == 1:
            break
        if isinstance(sampler, Continuable) and not notes and diagnostics.max_rhat <= _NEAR_RHAT:
            settings = replace(settings, draws=2 * settings.kept)
            notes.append(
                f"A run failed its checks ({diagnostics.failures}), so it was continued to draws = "
                f"{settings.kept}."
            )
            continue
        better = _more_careful(base, asked, diagnostics, target.draw_size)
        if better == base or reruns == _RERUNS:
            break
        before, after = _resolved(base), _resolved(better)
        changes = listing(f"{key} = {new:g}" for key, new in after.items() if new != before[key])
        notes.append(
            f"A run failed its checks ({diagnostics.failures}), so it was discarded and repeated "
            f"with {changes}."
        )
        base = settings = better
        reruns += 1
        del chains  # so that two runs are never in memory together
    chains = replace(chains, cpu_seconds=cpu_seconds)
    notes += shape_notes(diagnostics)
    return Posterior(chains, diagnostics, _resolved(settings), tuple(notes))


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
