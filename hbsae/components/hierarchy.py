"""An area-level model as arrays: all that is needed to sample it or to interpret its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hbsae.arrays import Floats, Mask, matvec
from hbsae.components.area_transforms import AreaTransform, LogTransform
from hbsae.components.effects.area_effects import AreaEffects
from hbsae.components.effects.effect import Effect, classes_in
from hbsae.components.effects.independent import Independent
from hbsae.components.effects.rows import Design, Rows, product
from hbsae.components.finite_population import FinitePopulation
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.components.likelihoods.normal import NormalSampling
from hbsae.components.likelihoods.shared_errors import SharedErrors
from hbsae.components.links import Identity, Link, Log
from hbsae.components.priors import Priors, ScaledPriors, coefficients
from hbsae.components.regression import Regression
from hbsae.components.small_matrices import matmul
from hbsae.draws import Draws, auxiliary, in_blocks


@dataclass(frozen=True, eq=False, kw_only=True)
class Hierarchy:
    """y_i ~ sampling(θ_i), θ_i = link(ζ_i), and ζ_i = B′x_i + the sum of the effects.

    Any shared sampling `errors` count here as one more effect, so that ζ is what the survey sees.
    Under a `transform`, all of this is on its scale, and the area values are θ transformed back.
    With a `finite` population, θ is the mean from which an area's own value is drawn.
    """

    sampling: Likelihood
    link: Link
    regression: Regression
    rows: Rows  # the areas, as the effects see them
    area_effects: AreaEffects
    shared: tuple[Effect, ...] = ()
    errors: SharedErrors | None = None
    transform: AreaTransform | None = None
    finite: FinitePopulation | None = None

    @property
    def effects(self) -> tuple[Effect, ...]:
        return *self.area_effects.effects, *self.shared

    @property
    def dependent(self) -> bool:
        """Whether the areas' own effects depend on each other."""
        return self.area_effects.dependent

    @property
    def count(self) -> int:
        """The number of indicators."""
        return self.sampling.used.shape[1]

    @property
    def sampled(self) -> Mask:
        return np.asarray(self.sampling.used.any(axis=1))

    def is_plain(self, link: type[Link], priors: Priors) -> bool:
        """Return whether this is the papers' model with exactly this `link`, and nothing more.

        That has independent normal area effects, normal sampling errors, all or none of an area's
        direct estimates, and the default `priors` at any scale.
        """
        return (
            (type(self.link), type(self.sampling)) == (link, NormalSampling)
            and classes_in(self.area_effects.effects) == {Independent}
            and self.area_effects.by_area
            and bool((self.area_effects.multiplier == 1).all())
            and not (self.shared or self.errors or self.transform or self.regression.noise.size)
            and bool(self.sampling.used[self.sampled].all())
            and priors == Priors(scale=priors.scale)
        )

    def only(self, areas: Mask) -> "Hierarchy":
        return replace(
            self,
            sampling=self.sampling.only(areas),
            regression=self.regression.only(areas),
            rows=self.rows.take(areas),
            area_effects=self.area_effects.only(areas),
            errors=self.errors and self.errors.only(areas),
            finite=None,  # which only the published draws need
        )

    def build_theta(self, priors: ScaledPriors) -> Any:
        """Add all but the data to the current PyMC model, and return θ on the model's scale."""
        import pymc as pm

        dims = ("area", "indicator")
        latent = self.regression.covariates() @ coefficients(priors) + self.build_effects(priors)
        if self.transform is not None:
            zeta = pm.Deterministic("zeta", latent, dims=dims)
            pm.Deterministic("theta", self.transform.build(zeta), dims=dims)
            return zeta
        if not isinstance(self.link, Identity | Log):
            latent = pm.Deterministic("zeta", latent, dims=dims)
        return pm.Deterministic("theta", self.link.build(latent), dims=dims)

    def build_effects(self, priors: ScaledPriors) -> Any:
        """Add all the effects to the current PyMC model, and return their sum in each area."""
        import pymc as pm

        model, own = pm.modelcontext(None), self.area_effects
        if own.by_area:
            return own.build() + self.build_shared(priors)
        model.add_coords(own.coords(priors.indicators))
        values = own.build()
        for effect in own.effects:  # of which `u` has all that is needed
            auxiliary(model[effect.variable])
        return values + self.build_shared(priors)

    def build_shared(self, priors: ScaledPriors) -> Any:
        """Add the effects that areas share, and return their sum in each area."""
        import pymc as pm

        total = 0
        for effect in self.shared:
            pm.modelcontext(None).add_coords(effect.coords(priors.indicators))
            own = pm.Deterministic(effect.variable, effect.build(), dims=effect.coefficient_dims)
            total = total + effect.build_values(self.rows, own)
        return total

    @cached_property
    def _designs(self) -> list[Design]:
        return [effect.design(self.rows) for effect in self.shared]

    def synthetic(self, draws: Draws) -> Floats:
        """Return the regression plus the effects that areas share, at pooled draws."""
        total = self.regression.mean(draws["beta"])
        for effect, design in zip(self.shared, self._designs, strict=True):
            if scipy.sparse.issparse(design) and design.nnz < effect.size:
                # A few areas of a large model must not each read all the groups' draws.
                needed = np.unique(design.indices)
                flat = draws[effect.variable].reshape(len(total), effect.size, -1)
                total += product(design[:, needed], flat[:, needed] @ effect.placement)
            else:
                total += effect.values(design, draws)
        return total

    def shared_error(self, draws: Draws) -> Floats | float:
        """Return what the shared errors add to ζ, at pooled draws."""
        return 0.0 if self.errors is None else self.errors.mean(draws)

    def seen(self, draws: Draws) -> Floats:
        """Return what the direct estimates scatter around: θ, moved by any shared errors."""
        if self.errors is None:
            return self.modelled(draws)
        return self.link.values(self.link.latent(self.modelled(draws)) + self.errors.mean(draws))

    def modelled(self, draws: Draws) -> Floats:
        """Return θ on the scale of any transform."""
        if self.transform is None:
            return draws["theta"]
        return draws["zeta"] if "zeta" in draws else self.transform.forward(draws["theta"])

    def reported(self, modelled: Floats) -> Floats:
        return modelled if self.transform is None else self.transform.back(modelled)

    def design_variance(self, theta: Floats) -> Floats:
        """Return the direct estimates' variances at θ, with any correction that the survey made."""
        variance = self.sampling.variance(theta)
        return variance if self.finite is None else variance * (1 - self.finite.removed[:, None])

    @property
    def gaussian(self) -> bool:
        return type(self.link) is Identity and type(self.sampling) is NormalSampling

    @property
    def bounds(self) -> Link:
        """A link whose range is that of the reported values, for rounding them within it."""
        if self.transform is None:
            return self.link
        return (Log if isinstance(self.transform, LogTransform) else Identity)(self.link.whole)

    def log_density(self, latent: Floats) -> Floats:
        return self.sampling.log_likelihood(self.link.values(latent))

    def curvature(self, latent: Floats) -> tuple[Floats, Floats]:
        """Return the score and Fisher's information in ζ."""
        score, information = self.sampling.curvature(self.link.values(latent))
        transposed = self.link.jacobian(latent).swapaxes(-1, -2)
        information = matmul(matmul(transposed, information), transposed.swapaxes(-1, -2))
        return matvec(transposed, score), information

    def score(self, latent: Floats) -> Floats:
        score = self.sampling.score(self.link.values(latent))
        return matvec(self.link.jacobian(latent).swapaxes(-1, -2), score)

    def given(self, draws: Draws) -> Iterator[tuple["Hierarchy", Floats, Floats]]:
        """Yield the model, the mean of ζ and a root of its covariance, for blocks of draws.

        That covariance is of the area effects, which must be independent and normal.
        """
        regression, z = self.regression, self.area_effects.multiplier[:, None, None]
        for block in in_blocks(draws, len(z) * regression.included.shape[1] ** 2):
            root: Floats = z * self.area_effects.roots(block).independent[:, None]
            if regression.noise.size:
                own = root @ root.swapaxes(-1, -2)
                root = np.linalg.cholesky(own + regression.added_covariance(block["beta"]))
            mean = self.synthetic(block) + self.shared_error(block)
            yield replace(self, sampling=self.sampling.given(block)), mean, root
