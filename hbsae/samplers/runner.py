"""One run: choose an engine, sample, check, and go on if the run's length was left to us."""

import time
from dataclasses import replace

from hbsae.errors import SpecError
from hbsae.limits import check_stored
from hbsae.parallel import one_blas_thread
from hbsae.samplers.diagnostics import shape_notes
from hbsae.samplers.posterior import Posterior, diagnose
from hbsae.samplers.runs import Run, started
from hbsae.samplers.settings import Settings
from hbsae.samplers.target import Chains, Sampler, Target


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
    """Run the chains once, with no checks and no continuing."""
    fixed = replace(settings, draws=settings.kept)
    return started(target, _sampler(target, settings)[1], fixed, fixed).chains()


def _until_converged(
    target: Target, sampler: Sampler, settings: Settings, asked: Settings
) -> Posterior:
    began, cpu_seconds, notes = time.process_time(), 0.0, list[str]()
    run, first_failures = started(target, sampler, settings, asked), ""
    while True:
        chains = run.chains()
        cpu_seconds += time.process_time() - began
        diagnostics = diagnose(chains, target.unchecked, target.incidental)
        if diagnostics.converged or asked.draws is not None or asked.chains == 1:
            break
        if run.stopped or (further := run.plan(diagnostics)) is None:
            break
        first_failures = first_failures or diagnostics.failures
        del chains  # so that the draws are not held twice
        began = time.process_time()
        run.go_on(further)
    if first_failures:
        notes.append(f"A run failed its checks ({first_failures}), so {run.outcome()}.")
    notes += [*_time_notes(run, diagnostics.converged), *shape_notes(diagnostics)]
    chains = replace(chains, cpu_seconds=cpu_seconds)
    return Posterior(chains, diagnostics, run.settings.record(), tuple(notes))


def _time_notes(run: Run, converged: bool) -> list[str]:
    if not (run.cut or run.lacked_time):
        return []
    limit = f"max_seconds = {run.settings.max_seconds:g}"
    text = f"The limit of {limit} left no time to go on."
    if run.cut:
        text = f"The limit of {limit} cut the chains short, to {' and '.join(run.cut)} each."
    if converged:
        return [f"{text} They passed their checks all the same."]
    return [f"{text} Raise it, or remove it, to give the chains time to converge."]
