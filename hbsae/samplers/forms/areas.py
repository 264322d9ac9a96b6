"""An area-level posterior in the form that samples well: integrated, rotated and preconditioned.

It is the posterior of the model's `build()`, and the tests hold it to that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hbsae.components.hierarchy import Hierarchy
from hbsae.components.likelihoods import shared_errors
from hbsae.components.likelihoods.normal import NormalSampling
from hbsae.components.priors import ScaledPriors
from hbsae.draws import Dims, Draws, auxiliary
from hbsae.samplers.approximation import Approximation, rotated_coefficients, standardised_effect
from hbsae.samplers.area_values import area_values
from hbsae.samplers.target import Graph, Sampler, Target

_MANY_CELLS = 10_000  # beyond this, every other one of the usual draws is kept


@dataclass(frozen=True, eq=False)
class AreaTarget(Target):
    dims: ClassVar[Dims] = {
        "theta": ("area", "indicator"),
        "zeta": ("area", "indicator"),
        "beta": ("term", "indicator"),
        "area_sd": ("indicator",),
        "area_corr": ("indicator", "other_indicator"),
        shared_errors.NAME: ("block", "indicator"),
    }

    hierarchy: Hierarchy
    priors: ScaledPriors
    coords: dict[str, Any]
    make_sampler: Callable[[Any], Sampler] | None = None

    @property
    def unchecked(self) -> tuple[str, ...]:
        return ("zeta",)

    @property
    def incidental(self) -> tuple[str, ...]:
        return tuple(name for effect in self.hierarchy.effects for name in effect.hyperparameters)

    @property
    def default_draws(self) -> int:
        return super().default_draws // self.default_thin

    @property
    def default_thin(self) -> int:
        """Long chains are thinned, since among so many R-hats of short ones, one would fail."""
        return 2 if self.hierarchy.sampling.used.size > _MANY_CELLS else 1

    @property
    def bytes_per_value(self) -> int:
        """A run holds ζ and θ, both in single precision."""
        return 8 if self.hierarchy.transform is None else 12

    @property
    def target_accept(self) -> float | None:
        """The sd of a few groups has a long tail, in which their effects make a funnel."""
        return 0.98 if self.hierarchy.shared else None

    def graph(self, *, marginal: bool = True) -> Graph:
        """Return the model of the areas that have data. `marginal` integrates a Gaussian θ out."""
        import pymc as pm

        sampled, priors = self.hierarchy.sampled, self.priors
        hierarchy = self.hierarchy.only(sampled)
        sampling, regression = hierarchy.sampling, hierarchy.regression
        rough, prior = Approximation.of(hierarchy, priors), hierarchy.area_effects.prior
        axes = rough.coefficient_axes(hierarchy, priors)
        start = prior.start(rough.sd) | {"beta_rotated": np.zeros(len(axes[1]))}
        with pm.Model(coords=self.coords | {"area": self.coords["area"][sampled]}) as model:
            shared: Any = hierarchy.build_shared(priors)
            common: Any = hierarchy.errors.build() if hierarchy.errors else 0
            shared, shift = shared + common, 0
            # What the covariates could explain of those is a ridge for NUTS.
            if hierarchy.shared or hierarchy.errors:
                columns = np.tensordot(
                    regression.design, axes[0].reshape(priors.beta_root.shape), 1
                )
                shift = (
                    pm.Data("projection", np.linalg.pinv(np.vstack(list(columns)))) @ shared.ravel()
                )
            beta, root = rotated_coefficients(priors.beta_mean, *axes, shift), prior.build()
            mean = pm.Data("x", regression.design, dims=("area", "term")) @ beta + shared
            scale = pm.Data("effect_scale", hierarchy.area_effects.multiplier, dims="area")
            noises = enumerate(regression.noise.swapaxes(0, 1))
            loadings = [pm.Data(f"x_error_{c}", noise.copy()) @ beta for c, noise in noises]
            if marginal and hierarchy.gaussian:
                assert isinstance(sampling, NormalSampling)
                covariance = scale[:, None, None] ** 2 * (root @ root.T)
                for loading in loadings:
                    covariance += loading[:, :, None] * loading[:, None, :]
                sampling.build(mean, "area", covariance)
            else:
                for c, loading in enumerate(loadings):
                    error = auxiliary(pm.Normal(f"covariate_error_{c}", dims="area"))
                    mean += loading * error[:, None]
                zeta = self._latent(mean, scale, root, rough)
                start |= {f"effect_{k}": np.zeros(sampled.sum()) for k in range(len(rough.sd))}
                theta = pm.Deterministic(
                    "theta", hierarchy.link.build(zeta - common), dims=self.dims["theta"]
                )
                auxiliary(theta)
                sampling.build(hierarchy.link.build(zeta) if hierarchy.errors else theta, "area")
        return Graph(model, start)

    def _latent(self, mean: Any, scale: Any, root: Any, rough: Approximation) -> Any:
        """Return ζ_i = μ_i + z_i L u_i, where each u_ik is standardised given the earlier ones."""
        import pymc as pm

        zeta, precision = mean, rough.precision_alone(self.priors.spread)
        for k in range(len(rough.sd)):
            own = pm.Data(f"pilot_precision_{k}", precision[:, k].copy())
            gap = pm.Data(f"pilot_value_{k}", rough.values[:, k].copy()) - zeta[:, k]
            u = standardised_effect(f"effect_{k}", scale * root[k, k], own, gap)
            zeta = zeta + (scale * u)[:, None] * root[:, k]
        return pm.Deterministic("zeta", zeta, dims=("area", "indicator"))

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return area_values(self.hierarchy, draws, rng)
