"""The NUTS engine: nutpie's sampler on a model's PyMC graph.

The log density is compiled as a PyTensor function and handed to nutpie as a callback, because
PyTensor caches such a function on disk. `nutpie.compile_pymc_model` compiles anew in every process,
which on these models takes far longer than loading from that cache.
"""

import itertools
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import nutpie
import pytensor
import pytensor.tensor as pt
from filelock import FileLock
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.initial_point import make_initial_point_fn
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Constant, clone_replace, graph_inputs, rewrite_graph
from pytensor.graph.replace import vectorize_graph

from hbsae.arrays import Floats, Ints
from hbsae.draws import Draws
from hbsae.errors import DataError, SpecError
from hbsae.limits import check_memory
from hbsae.progress import Progress
from hbsae.samplers.compat import UNCOMPILED, quiet_pytensor
from hbsae.samplers.settings import LEAST_DRAWS, Settings
from hbsae.samplers.target import DISPERSION, Chains, Graph, Target
from hbsae.seeds import stream

# Even when the disk cache has its machine code, a graph takes seconds to optimise.
_COMPILED: dict[tuple[str, ...], Any] = {}
_LEAST_BURN_IN = 10  # to find a step size at all
_LOOK_SECONDS = 0.1  # between looks at the chains' progress
# A burn-in that has not come so far in this share of `max_seconds` would leave no time for draws.
_TRIAL_SECONDS, _TRIAL_BURN_IN = 1 / 4, 1 / 3


class Nuts:
    def __init__(self, target: Target) -> None:
        with quiet_pytensor():
            graph = target.graph()
            centre = _unconstrained_centre(graph)
            self._log_density = _compile_log_density(graph)
            self._constrain = _vectorise(graph)
        self._dims, self._coords = graph.dims, graph.coords
        self._centre = np.concatenate([each.ravel() for each in centre])
        ends = np.cumsum([each.size for each in centre])
        self._layout = [
            (slice(end - each.size, end), each.shape)
            for end, each in zip(ends.tolist(), centre, strict=True)
        ]
        # Numba compiles at the first call. Its disk cache is not safe for two writers at once.
        with FileLock(Path(pytensor.config.base_compiledir) / "hbsae.lock"), quiet_pytensor():
            self._evaluate(self._centre)

    def start(self, seed: int) -> Floats:
        """Return one chain's starting point."""
        jitter = np.random.default_rng(seed).uniform(-DISPERSION, DISPERSION, len(self._centre))
        return self._centre + jitter

    def __call__(self, settings: Settings) -> Chains:
        cells = settings.chains * settings.iterations * len(self._centre)
        check_memory(16.0 * cells, "NUTS, which thins only at the end,", "Lower `thin` or `draws`.")
        deadline, thin = settings.deadline(), int(settings.thin)
        trial_ends = time.monotonic() + _TRIAL_SECONDS * (settings.max_seconds or math.inf)
        trace, reached = self._sample(settings, deadline, trial_ends)
        if trace is None:  # nutpie cannot end a burn-in early, so a shorter one starts again
            settings = replace(settings, burn_in=max(reached, min(settings.burned, _LEAST_BURN_IN)))
            trace, reached = self._sample(settings, deadline, math.inf)
        points = trace["posterior"]["point"].to_numpy()
        kept = int(np.isfinite(points[..., 0]).sum(axis=1).min()) // thin  # the rest is padding
        diverging = trace["sample_stats"]["diverging"].to_numpy()[:, : kept * thin]
        divergences = diverging.astype(int).reshape(settings.chains, kept, thin).sum(axis=-1)
        draws = self._kept(points[:, thin - 1 : kept * thin : thin])
        return Chains(draws, divergences, self._dims, self._coords, burn_in=settings.burned)

    def _evaluate(self, point: Floats) -> tuple[float, Floats]:
        values = [point[where].reshape(shape) for where, shape in self._layout]
        value, *gradients = self._log_density(values)
        return float(value), np.concatenate(gradients, axis=None)

    def _sample(self, settings: Settings, deadline: float, trial_ends: float) -> tuple[Any, int]:
        """Return the trace, and how many iterations the slowest chain has made.

        There is no trace if the burn-in has proved too slow when the trial ends.
        """
        counts, burn_in = np.zeros(settings.chains, int), settings.burned
        running, shown = self._started(settings, counts), 0
        total = len(counts) * (burn_in + settings.iterations)
        enough = burn_in + LEAST_DRAWS * settings.thin + 1  # the last may not be stored yet
        try:
            with Progress("Sampling", total, settings.progress, deadline) as progress:
                while True:
                    with suppress(TimeoutError):
                        return running.wait(timeout=_LOOK_SECONDS), int(counts.min())
                    now, reached, done = time.monotonic(), int(counts.min()), int(counts.sum())
                    if now > trial_ends and reached < _TRIAL_BURN_IN * burn_in:
                        running.cancel()
                        return None, reached
                    if now > deadline and reached >= enough:
                        return running.abort(), reached
                    progress.advance(done - shown)
                    shown = done
        except KeyboardInterrupt:
            running.cancel()
            raise
        except RuntimeError as error:
            raise DataError(
                f"The sampler could not run: {str(error).splitlines()[0]}. Check the data for "
                "extreme values, and that the priors' scales suit the data's units."
            ) from None

    def _started(self, settings: Settings, counts: Ints) -> Any:
        """Start nutpie in the background. `counts` follows each chain's number of iterations."""

        size, numbers = len(self._centre), itertools.count()

        def for_chain(*seeds: int) -> Callable[[Floats], Draws]:
            # nutpie calls every chain number 0, so they are numbered as they first report.
            number = cache(lambda: next(numbers))

            def expand(point: Floats) -> Draws:
                counts[number()] += 1
                return {"point": point}

            return expand

        density = from_pyfunc(
            size,
            make_logp_fn=lambda: self._evaluate,
            make_expand_fn=for_chain,
            expanded_dtypes=[np.dtype("float64")],
            expanded_shapes=[(size,)],
            expanded_names=["point"],
            make_initial_point_fn=self.start,
        )
        return nutpie.sample(
            density,
            draws=settings.iterations,
            tune=settings.burned,
            chains=int(settings.chains),
            # The callback holds the interpreter lock, so more threads only contend. But chains that
            # may be stopped must advance together.
            cores=1 if settings.max_seconds is None else int(settings.chains),
            seed=int(stream(settings.seed, "nuts").integers(2**63)),
            target_accept=settings.acceptance,
            save_warmup=False,
            progress_bar=False,
            blocking=False,  # when blocking, nutpie answers Ctrl-C with a silently shortened trace
        )

    def _kept(self, points: Floats) -> Draws:
        flat = points.reshape(-1, points.shape[-1])
        values = self._constrain(
            *(flat[:, where].reshape(-1, *shape) for where, shape in self._layout)
        )
        return {
            name: np.asarray(value, float).reshape(*points.shape[:2], *value.shape[1:])
            for name, value in zip(self._dims, values, strict=True)
        }


def _unconstrained_centre(graph: Graph) -> list[Floats]:
    with pytensor.config.change_flags(mode=UNCOMPILED):
        point = make_initial_point_fn(model=graph.model, overrides=graph.centre)(0)
    return [np.asarray(point[value.name], float) for value in graph.model.value_vars]


def _compile_log_density(graph: Graph) -> Callable[[list[Floats]], Any]:
    """Compile the log density with the data as arguments, so that it serves every data set."""
    values, logp = graph.model.value_vars, graph.model.logp()
    inputs = list(graph_inputs([logp]))
    shared = [each for each in inputs if isinstance(each, SharedVariable)]
    key = (
        pytensor.dprint([logp, *values, *shared], file="str", print_type=True),
        *(repr(np.asarray(each.data).tolist()) for each in inputs if isinstance(each, Constant)),
    )
    compiled = None if graph.foreign else _COMPILED.get(key)  # unlike operations may print alike
    if compiled is None:
        # Our own parameters cannot leave their range, and checking that they do not takes time.
        bounds = "local_remove_check_parameter"
        if graph.foreign:
            bounds = "local_check_parameter_to_ninf_switch"
        arguments = [each.type() for each in shared]
        logp = rewrite_graph(
            clone_replace(logp, dict(zip(shared, arguments, strict=True))),
            include=[bounds, "canonicalize", "stabilize"],
        )
        compiled = pytensor.function(
            [*values, *arguments],
            [logp, *_gradient(logp, values)],
            mode="NUMBA",
            on_unused_input="ignore",
        ).vm.jit_fn
        if not graph.foreign:
            _COMPILED[key] = compiled
    data = [np.array(each.get_value(), order="C") for each in shared]
    return lambda variables: compiled(*variables, *data)


def _gradient(logp: Any, values: list[Any]) -> list[Any]:
    try:
        return pt.grad(logp, values)
    except (NotImplementedError, NullTypeGradError) as error:
        raise SpecError(
            f"NUTS needs the model's gradient, which PyMC cannot give: {error}. Write that part "
            "with the functions of pm.math."
        ) from None


def _vectorise(graph: Graph) -> Callable[..., list[Floats]]:
    """Return a map from unconstrained draws to the kept variables. It runs once, uncompiled."""
    values = graph.model.value_vars
    outputs = graph.model.replace_rvs_by_values(graph.kept)
    batches = [pt.tensor(dtype="float64", shape=(None, *value.type.shape)) for value in values]
    batched = vectorize_graph(outputs, dict(zip(values, batches, strict=True)))
    for i, output in enumerate(outputs):
        if batched[i].ndim == output.ndim:  # a constant
            batched[i] = pt.repeat(batched[i][None], batches[0].shape[0], axis=0)
    return pytensor.function(batches, batched, mode=UNCOMPILED, on_unused_input="ignore")
