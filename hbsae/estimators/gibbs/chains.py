"""The Gibbs engine for area-level models: chains on threads, tuned together in the burn-in."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hbsae.arrays import Floats, blocks
from hbsae.estimators.burn_in import Score, repeats, windows, working_likelihood
from hbsae.estimators.gibbs.arguments import ModelArrays, Tuning
from hbsae.estimators.gibbs.kernels import advance
from hbsae.limits import check_memory
from hbsae.mcmc.settings import Settings
from hbsae.mcmc.target import DISPERSION, Chains, Draws
from hbsae.progress import tracked
from hbsae.seeds import stream

_BURN_IN_THIN = 4  # for ζ, which only the working likelihood needs
_MOST_SWEEPS, _MOST_MOVES = 4, 24
_MOST_DOUBLES = 4_000_000  # draws of ζ; more are held in single precision


def as_stacks(values: Floats, information: Floats) -> dict[str, Any]:
    """A working likelihood, from arrays with the areas first."""
    return {"values": values.T.copy(), "information": information.transpose(1, 2, 0).copy()}


@dataclass
class _Chain:
    beta: Floats
    phi: Floats
    e: Floats
    rng: np.random.Generator

    def advance(self, model: ModelArrays, tuning: Tuning, path: Floats, latent: Floats) -> None:
        state, drawn = (self.beta, self.phi, self.e), np.empty(latent.shape)
        self.beta, self.phi, self.e = advance(model, tuning, *state, self.rng, path, drawn)
        latent[:] = drawn  # which may be in single precision


@dataclass(frozen=True, eq=False)
class Gibbs:
    """`beta_axes` (term, indicator, coefficient) turns the kernels' coefficients into B."""

    model: ModelArrays
    first_tuning: Tuning
    coefficient_spread: Floats  # a root of their posterior covariance, roughly
    beta_axes: Floats
    score: Score | None  # None if the working likelihood is the true one

    def __post_init__(self) -> None:
        """Compile or load the kernels now, so that no run is charged for it."""
        chain = self.start(stream(0, "gibbs"))
        path, latent = np.empty((1, len(chain.beta))), np.empty((1, *chain.e.T.shape))
        chain.advance(self.model, self.first_tuning, path, latent)

    def start(self, rng: np.random.Generator) -> _Chain:
        tuning, prior = self.first_tuning, self.model.sigma
        size, count = len(prior.unit), len(tuning.coefficients)
        jitter = rng.uniform(-DISPERSION, DISPERSION, count + len(tuning.phi_centre))
        coefficients = tuning.coefficients + 2 * self.coefficient_spread @ jitter[:count]
        phi = jitter[count:] * 0.75
        sd = 1 / (1 / (prior.unit * np.exp(jitter[count : count + size])) + 1 / prior.ceiling)
        phi[:size] = np.sqrt(sd / prior.unit)
        return _Chain(coefficients, phi, rng.standard_normal(tuning.values.shape), rng)

    def __call__(self, settings: Settings) -> Chains:
        chains = [self.start(stream(settings.seed, "gibbs", c)) for c in range(settings.chains)]
        tuning = self.first_tuning
        # Every sweep's parameters are held, and in the burn-in some of the area values too.
        sweeps = max(settings.kept * int(settings.thin) * _MOST_SWEEPS, settings.burned)
        cells = sweeps * (len(tuning.coefficients) + len(tuning.phi_centre))
        cells += settings.burned * tuning.values.size // _BURN_IN_THIN
        check_memory(8.0 * len(chains) * cells, "Chains this long", "Lower `thin` or `burn_in`.")
        with ThreadPoolExecutor(len(chains)) as pool:
            run = partial(self._run, pool, chains, settings.progress)
            for length in windows(settings.burned):
                step = int(np.gcd(length, _BURN_IN_THIN))
                tuning = self._tuned(tuning, *run(tuning, length // step, step, "Burn-in"))
            thin = int(settings.thin) * tuning.sweeps
            path, latent = run(tuning, settings.kept, thin, "Sampling")
        draws = self.parameters(path[:, thin - 1 :: thin]) | {"zeta": latent}
        return Chains(draws, np.zeros(latent.shape[:2], int))

    def _run(
        self,
        pool: ThreadPoolExecutor,
        chains: list[_Chain],
        show: bool,
        tuning: Tuning,
        kept: int,
        thin: int,
        what: str,
    ) -> tuple[Floats, Floats]:
        """In short legs, because compiled code cannot be interrupted or report its progress."""
        size, areas = tuning.values.shape
        path = np.empty((len(chains), kept * thin, len(chains[0].beta) + len(chains[0].phi)))
        shape = len(chains), kept, areas, size
        latent: Floats = np.empty(shape, np.float32 if np.prod(shape) > _MOST_DOUBLES else float)
        legs = list(blocks(kept, thin * (areas + 50) * size * (1 + tuning.phi_moves // 4)))

        def steps() -> Iterator[None]:
            for leg in legs:
                sweeps = path[:, leg.start * thin : leg.stop * thin]
                work = partial(_Chain.advance, model=self.model, tuning=tuning)
                running = [
                    pool.submit(work, chain, path=sweeps[c], latent=latent[c, leg])
                    for c, chain in enumerate(chains)
                ]
                for future in running:
                    future.result()
                yield None

        list(tracked(steps(), len(legs), what, show))
        return path, latent

    def _tuned(self, tuning: Tuning, path: Floats, latent: Floats) -> Tuning:
        """From the chains together, less the start of the window."""
        path, latent = (draws[:, draws.shape[1] // 4 :] for draws in (path, latent))
        points, count = path.reshape(-1, path.shape[-1]), len(tuning.coefficients)
        tuning = tuning._replace(coefficients=points[:, :count].mean(axis=0))
        if path.shape[1] >= 100:
            # Σ alone is cheap to move. Slow coefficients are held back by the areas.
            sweeps = min(repeats(path[..., :count]), _MOST_SWEEPS)
            moves = min(-(-tuning.phi_moves * repeats(path[..., count:]) // sweeps), _MOST_MOVES)
            tuning = tuning._replace(phi_moves=moves, sweeps=sweeps)
        phi = points[:, count:]
        covariance = np.atleast_2d(np.cov(phi.T, ddof=0))
        if len(phi) >= 20 and (np.diag(covariance) > 0).all():
            trust = len(phi) / (len(phi) + 10 * len(covariance))  # in the correlations
            covariance = trust * covariance + (1 - trust) * np.diag(np.diag(covariance))
            factor = np.linalg.cholesky(np.linalg.inv(covariance)).T.copy()
            tuning = tuning._replace(phi_centre=phi.mean(axis=0), phi_factor=factor)
        if self.score is None:
            return tuning
        latent = latent.reshape(-1, *latent.shape[2:]).astype(float)
        if len(latent) < 10 * latent.shape[2]:
            return tuning
        return tuning._replace(**as_stacks(*working_likelihood(self.score, latent)))

    def parameters(self, points: Floats) -> Draws:
        """B, the sds and any correlations, from (chain, draw, coordinate)."""
        unit, count = self.model.sigma.unit, self.beta_axes.shape[-1]
        coefficients, roots, partials = np.split(points, [count, count + len(unit)], axis=-1)
        draws: Draws = {
            "beta": np.tensordot(coefficients, self.beta_axes, axes=(-1, -1)),
            "area_sd": unit * roots**2,
        }
        if partials.size:
            angles = np.zeros((*roots.shape, len(unit)))
            angles[(..., *np.tril_indices(len(unit), -1))] = partials
            unexplained = np.cosh(angles) / np.cosh(angles).cumprod(axis=-1)
            root = (np.tanh(angles) + np.eye(len(unit))) * unexplained
            draws["area_corr"] = root @ root.swapaxes(-1, -2)
        return draws
