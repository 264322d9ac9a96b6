"""The Gibbs engine for area-level models: its chains' start, their tuning and their draws."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from hbsae.arrays import Floats, Ints
from hbsae.draws import Draws
from hbsae.limits import check_memory
from hbsae.samplers.burn_in import Score, repeats, working_likelihood
from hbsae.samplers.multivariate.alignment import as_stack
from hbsae.samplers.multivariate.arguments import (
    AreaWorkingLikelihood,
    FactoredNormal,
    GibbsTuning,
    ModelArrays,
    RateLikelihood,
)
from hbsae.samplers.multivariate.kernels import advance
from hbsae.samplers.multivariate.state import GibbsState, state_at
from hbsae.samplers.settings import Settings
from hbsae.samplers.target import DISPERSION, MarkovChains
from hbsae.seeds import stream

_BURN_IN_THIN = 4  # for ζ, which only the working likelihood needs
_MOST_SWEEPS, _MOST_BETA_MOVES, _MOST_PHI_MOVES = 4, 4, 24


def as_working(values: Floats, information: Floats, order: Ints) -> AreaWorkingLikelihood:
    return AreaWorkingLikelihood(as_stack(values[order]), as_stack(information[order]))


def _with_effort(tuning: GibbsTuning, for_beta: int, for_phi: int) -> GibbsTuning:
    """Return the tuning for parameters that need so many of the present sweeps to decorrelate.

    Slice moves cost less than a sweep, so they come first. Coefficients that stay slow with twice
    as many are held back by the areas.
    """
    beta_moves = min(tuning.beta_moves * for_beta, _MOST_BETA_MOVES)
    sweeps = min(-(-tuning.beta_moves * for_beta // beta_moves), _MOST_SWEEPS)
    phi_moves = min(-(-tuning.phi_moves * for_phi // sweeps), _MOST_PHI_MOVES)
    return tuning._replace(beta_moves=beta_moves, phi_moves=phi_moves, sweeps=sweeps)


@dataclass(frozen=True, eq=False)
class _AreaChain:
    state: GibbsState
    rng: np.random.Generator
    # The segments of the present window of the burn-in.
    path: list[Floats] = field(default_factory=list)
    latent: list[Floats] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Gibbs:
    """The sampler. `beta_axes` (term, indicator, coefficient) maps kernels' coefficients to B."""

    model: ModelArrays
    likelihood: RateLikelihood | None
    order: Ints  # the model's place of each of the kernels' areas
    first_tuning: GibbsTuning
    coefficient_spread: Floats  # a root of their posterior covariance, roughly
    beta_axes: Floats
    score: Score | None  # None if the working likelihood is the true one

    def __post_init__(self) -> None:
        """Compile or load the kernels now, so that no run is charged for it."""
        self.advance(self.start(stream(0, "gibbs")), self.first_tuning, 1, 1)

    def start(self, rng: np.random.Generator) -> _AreaChain:
        tuning, prior = self.first_tuning, self.model.sigma
        size, count = len(prior.unit), len(tuning.coefficients)
        jitter = rng.uniform(-DISPERSION, DISPERSION, count + len(tuning.phi.centre))
        coefficients = tuning.coefficients + 2 * self.coefficient_spread @ jitter[:count]
        phi = jitter[count:] * 0.75
        sd = 1 / (1 / (prior.unit * np.exp(jitter[count : count + size])) + 1 / prior.ceiling)
        phi[:size] = np.sqrt(sd / prior.unit)
        e = as_stack(rng.standard_normal((len(self.order), size)))
        return _AreaChain(state_at(self.model, coefficients, phi, e), rng)

    def advance(
        self, chain: _AreaChain, tuning: GibbsTuning, count: int, thin: int
    ) -> tuple[Floats, Floats]:
        """Return the coefficients with φ, and ζ, at each `thin`-th of `count` × `thin` sweeps."""
        path = np.empty((count * thin, len(tuning.coefficients) + len(tuning.phi.centre)))
        latent = np.empty((count, len(self.order), len(chain.state.e)))
        state, rng = chain.state, chain.rng
        advance(self.model, self.likelihood, tuning, state, rng, path, latent, self.order)
        return path[thin - 1 :: thin], latent

    def __call__(self, settings: Settings) -> MarkovChains:
        tuning = self.first_tuning
        # Every sweep's parameters are held, and in the burn-in some of the area values too.
        sweeps = max(int(settings.thin) * _MOST_SWEEPS, settings.burned)
        cells = sweeps * (len(tuning.coefficients) + len(tuning.phi.centre))
        cells += settings.burned * tuning.working.values.size // _BURN_IN_THIN
        needed = 8.0 * settings.chains * cells
        check_memory(needed, "Chains this long", "Lower `thin` or `burn_in`.")
        return _GibbsChains(self, settings)

    def tuned(self, tuning: GibbsTuning, path: Floats, latent: Floats) -> GibbsTuning:
        """Return the tuning that the chains suggest together, less the start of the window."""
        path, latent = (draws[:, draws.shape[1] // 4 :] for draws in (path, latent))
        points, count = path.reshape(-1, path.shape[-1]), len(tuning.coefficients)
        tuning = tuning._replace(coefficients=points[:, :count].mean(axis=0))
        if path.shape[1] >= 100:
            tuning = _with_effort(tuning, repeats(path[..., :count]), repeats(path[..., count:]))
        phi = points[:, count:]
        covariance = np.atleast_2d(np.cov(phi.T, ddof=0))
        if len(phi) >= 20 and (np.diag(covariance) > 0).all():
            trust = len(phi) / (len(phi) + 10 * len(covariance))  # in the correlations
            covariance = trust * covariance + (1 - trust) * np.diag(np.diag(covariance))
            tuning = tuning._replace(phi=FactoredNormal.of(phi.mean(axis=0), covariance))
        if self.score is None:
            return tuning
        latent = np.concatenate(list(latent))
        if len(latent) < 10 * latent.shape[2]:
            return tuning
        values, information = working_likelihood(self.score, latent)
        return tuning._replace(working=as_working(values, information, self.order))

    @cached_property
    def _to_beta(self) -> sparse.csr_array:
        """A dense product would round differently for segments of different lengths."""
        return sparse.csr_array(self.beta_axes.reshape(-1, self.beta_axes.shape[-1]))

    def parameters(self, points: Floats) -> Draws:
        """Return B, the sds and any correlations, from (draw, coordinate)."""
        unit, (*shape, count) = self.model.sigma.unit, self.beta_axes.shape
        coefficients, roots, partials = np.split(points, [count, count + len(unit)], axis=-1)
        draws: Draws = {
            "beta": (self._to_beta @ coefficients.T).T.reshape(-1, *shape),
            "area_sd": unit * roots**2,
        }
        if partials.size:
            angles = np.zeros((*roots.shape, len(unit)))
            angles[(..., *np.tril_indices(len(unit), -1))] = partials
            unexplained = np.cosh(angles) / np.cosh(angles).cumprod(axis=-1)
            root = (np.tanh(angles) + np.eye(len(unit))) * unexplained
            draws["area_corr"] = root @ root.swapaxes(-1, -2)
        return draws


class _GibbsChains(MarkovChains):
    def __init__(self, sampler: Gibbs, settings: Settings) -> None:
        self._sampler, self._tuning = sampler, sampler.first_tuning
        streams = (stream(settings.seed, "gibbs", c) for c in range(settings.chains))
        self._chains = [sampler.start(rng) for rng in streams]

    def burn(self, chain: int, iterations: int) -> None:
        own = self._chains[chain]
        first = -(sum(map(len, own.path)) + 1) % _BURN_IN_THIN
        path, latent = self._sampler.advance(own, self._tuning, iterations, 1)
        own.path.append(path)
        own.latent.append(latent[first::_BURN_IN_THIN].copy())

    def tune(self, last: bool) -> None:
        path = np.array([np.concatenate(each.path) for each in self._chains])
        latent = np.array([np.concatenate(each.latent) for each in self._chains])
        for each in self._chains:
            each.path.clear()
            each.latent.clear()
        self._tuning = self._sampler.tuned(self._tuning, path, latent)

    def draw(self, chain: int, count: int, thin: int) -> Draws:
        sweeps = thin * self._tuning.sweeps
        path, latent = self._sampler.advance(self._chains[chain], self._tuning, count, sweeps)
        return self._sampler.parameters(path) | {"zeta": latent}
