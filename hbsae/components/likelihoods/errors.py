"""The likelihoods of a record's amount: its mean plus an error with the sd σe × a known factor."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from hbsae.arrays import Floats, cached
from hbsae.components.likelihoods import mixture
from hbsae.components.likelihoods.pointwise import LatentErrors, Pointwise
from hbsae.components.links import Identity, Link
from hbsae.components.priors import ScaledPriors
from hbsae.draws import Draws, auxiliary, mean_draw
from hbsae.seeds import single_normals

_SHAPES = 20  # mixtures that are averaged into the posterior mean of the errors' density


@dataclass(frozen=True, eq=False)
class Errors(Pointwise):
    """y = θ + σe × `factor` × e, where e has mean 0 and variance 1. It owns σe as `unit_sd`.

    A subclass gives the distribution of e. Effects on the log of the sd enter through `scaled`.
    """

    link: ClassVar[type[Link]] = Identity

    unit_sd: Floats = field(default_factory=lambda: np.ones(1))
    factor: Any = 1.0

    @abstractmethod
    def _log_density(self, errors: Floats) -> Floats:
        """Return the log density of standardised errors."""

    @abstractmethod
    def _slope(self, errors: Floats) -> Floats:
        """Return the derivative of that log density."""

    @property
    @abstractmethod
    def information(self) -> tuple[Floats | float, Floats | float]:
        """One standardised error's Fisher information about its mean, and about its log sd."""

    @classmethod
    def centre_and_spread(cls, y: Floats) -> tuple[Floats, Floats]:
        return y.mean(axis=0), y.std(axis=0, ddof=1)

    def given(self, draws: Draws) -> Self:
        return replace(self, unit_sd=draws["unit_sd"][:, None])

    def scaled(self, factor: Any) -> Self:
        """Return it with each row's sd multiplied by an array, or by a PyMC variable."""
        return replace(self, factor=factor)

    @cached
    def sd(self) -> Floats:
        return self.unit_sd * self.factor

    def log_densities(self, theta: Floats) -> Floats:
        sd = self.sd
        return self._log_density((self.values - theta) / sd) - np.log(sd)

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        sd = self.sd
        return -self._slope((self.values - theta) / sd) / sd, self.information[0] / sd**2

    def scale_score(self, theta: Floats) -> Floats:
        """Return each value's score in the log of its sd."""
        errors = (self.values - theta) / self.sd
        return -self._slope(errors) * errors - 1

    def variance(self, theta: Floats) -> Floats:
        return np.broadcast_to(self.sd**2, theta.shape)

    def latent_variance(self, theta: Floats) -> Floats:
        return self.unit_sd[:, 0] ** 2

    def build_scale(self, priors: ScaledPriors) -> None:
        import pymc as pm

        if priors.flat:
            log_sd = auxiliary(pm.Flat("log_unit_sd", dims="indicator"))
            pm.Deterministic("unit_sd", pm.math.exp(log_sd), dims="indicator")
        else:
            pm.HalfNormal("unit_sd", pm.Data("unit_scale", priors.unit_scale), dims="indicator")

    def _built_sd(self) -> Any:
        import pymc as pm

        return pm.modelcontext(None)["unit_sd"] * self.factor


@dataclass(frozen=True, eq=False)
class NormalErrors(Errors):
    """e ~ N(0, 1)."""

    name: ClassVar[str] = "normal-errors"

    def _log_density(self, errors: Floats) -> Floats:
        return -(errors**2 + np.log(2 * np.pi)) / 2

    def _slope(self, errors: Floats) -> Floats:
        return -errors

    @property
    def information(self) -> tuple[float, float]:
        return 1.0, 2.0

    def replicate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        return theta + self.sd * rng.standard_normal(theta.shape)

    def distribution(self, theta: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Normal, {"mu": theta, "sigma": self._built_sd()}

    def latent_errors(self) -> LatentErrors:
        return LatentErrors(np.squeeze(self.sd))


@dataclass(frozen=True, eq=False)
class MixtureErrors(Errors):
    """e comes from the mixture of normals in `mixture.py`, whose weights this owns too."""

    name: ClassVar[str] = "mixture-errors"

    mixtures: mixture.Mixtures | None = None  # one for each draw

    def given(self, draws: Draws) -> Self:
        return replace(super().given(draws), mixtures=mixture.Mixtures(draws["mixture_weights"]))

    def at_posterior_mean(self, draws: Draws) -> Self:
        """Average the densities of some draws, since many sets of weights give nearly one."""
        weights = draws["mixture_weights"]
        some = {"mixture_weights": weights[:: max(1, len(weights) // _SHAPES)]}
        return self.given(mean_draw(draws) | some)

    @property
    def _given(self) -> mixture.Mixtures:
        assert self.mixtures is not None
        return self.mixtures

    def _log_density(self, errors: Floats) -> Floats:
        return self._given.log_density(errors)

    def _slope(self, errors: Floats) -> Floats:
        return self._given.slope(errors)

    @property
    def information(self) -> tuple[Floats, Floats]:
        of_mean, of_log_sd = self._given.information.T[..., None, None]
        return of_mean, of_log_sd

    def scores(self, theta: Floats) -> Floats:
        pairs = zip(self._given.each, (self.values - theta) / self.sd, strict=True)
        return np.array([own.normal_scores(errors) for own, errors in pairs])

    def replicate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        normals = single_normals(theta.size, rng).reshape(theta.shape)  # the mixture's quick way
        errors = [own(each) for own, each in zip(self._given.each, normals, strict=True)]
        return theta + self.sd * np.array(errors)

    def distribution(self, theta: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        pm.modelcontext(None).add_coord("component", tuple(mixture.COMPONENTS.tolist()))
        steps = pm.Normal("mixture_steps", mixture.STEP_MEAN, mixture.STEP_SD)
        logits = auxiliary(steps) @ mixture.PATHS.T
        weights = pm.Deterministic("mixture_weights", pm.math.softmax(logits), dims="component")
        for name, value in mixture.shape_measures(weights).items():
            pm.Deterministic(name, value, dims="indicator")
        centre, spread = mixture.moments(weights)
        unit = self._built_sd()[..., None] / spread
        means = theta[..., None] + unit * (mixture.MEANS - centre)
        return pm.NormalMixture, {"w": weights, "mu": means, "sigma": unit * mixture.SDS}

    def latent_errors(self) -> LatentErrors:
        return LatentErrors(np.squeeze(self.sd), self._given.each[0])
