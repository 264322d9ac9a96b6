"""An area-level model as arrays: all that is needed to sample it or to interpret its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from hbsae.arrays import Floats, Mask, blocks, matvec, outer
from hbsae.components.links import LINKS, Link
from hbsae.components.multinomial_sampling import MultinomialSampling
from hbsae.components.normal_sampling import NormalSampling
from hbsae.components.regression import Regression
from hbsae.mcmc.target import Draws
from hbsae.results.storage import Stored, get_direct, put_direct
from hbsae.tables.direct_table import DirectTable


class SamplingModel(Protocol):
    """p(y | θ). Its fields are arrays over areas, listed in `dims`. θ is (..., area, indicator)."""

    name: ClassVar[str]
    dims: ClassVar[dict[str, str]]

    @property
    def used(self) -> Mask:
        """The direct estimates that enter the likelihood."""

    @property
    def values(self) -> Floats: ...

    def log_likelihood(self, theta: Floats) -> Floats:
        """By area, with all constants."""

    def curvature(self, theta: Floats) -> tuple[Floats, Floats]:
        """The score and Fisher's information in θ."""

    def variance(self, theta: Floats) -> Floats:
        """Of each direct estimate."""

    def discrepancies(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Of the data and of a replicate, (draw, 1 + indicator): overall, then by indicator."""

    def in_shares(self, accumulate: Floats) -> tuple[Floats, Floats]:
        """`classes` and `counts` for the Gibbs kernels, where θ = accumulate ξ for class shares
        ξ.
        """

    def observe(self, theta: Any) -> None:
        """Add the data to the current PyMC model."""


SAMPLING_MODELS: dict[str, Any] = {"normal": NormalSampling, "multinomial": MultinomialSampling}


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """y_i ~ sampling(θ_i), θ_i = link(ζ_i), ζ_i ~ N(B′x_i, z_i² Σ + B′V_iB)."""

    sampling: SamplingModel
    link: Link
    regression: Regression
    effect_scale: Floats  # z_i

    @property
    def sampled(self) -> Mask:
        return np.asarray(self.sampling.used.any(axis=1))

    def only(self, areas: Mask) -> "Hierarchy":
        arrays = {name: getattr(self.sampling, name)[areas] for name in self.sampling.dims}
        regression = replace(
            self.regression,
            design=self.regression.design[areas],
            noise=self.regression.noise[areas],
        )
        sampling = type(self.sampling)(**arrays)
        return Hierarchy(sampling, self.link, regression, self.effect_scale[areas])

    # The likelihood in ζ, as hbsae.estimators.conditional needs it.

    @property
    def gaussian(self) -> bool:
        return self.link.linear and isinstance(self.sampling, NormalSampling)

    def log_density(self, latent: Floats) -> Floats:
        return self.sampling.log_likelihood(self.link.values(latent))

    def curvature(self, latent: Floats) -> tuple[Floats, Floats]:
        score, information = self.sampling.curvature(self.link.values(latent))
        transposed = self.link.jacobian(latent).swapaxes(-1, -2)
        return matvec(transposed, score), transposed @ information @ transposed.swapaxes(-1, -2)

    def latent_moments(self, draws: Draws) -> Iterator[tuple[Floats, Floats]]:
        """The mean of ζ and a root of its covariance, by blocks of the pooled hyperparameters."""
        beta, sd = pooled(draws["beta"]), pooled(draws["area_sd"])
        correlation = pooled(draws["area_corr"]) if "area_corr" in draws else np.eye(sd.shape[1])
        sigma = outer(sd) * correlation
        for part in blocks(len(sd), len(self.effect_scale) * sigma[0].size):
            if self.regression.noise.size:
                covariance = self.effect_scale[:, None, None] ** 2 * sigma[part, None]
                root = np.linalg.cholesky(covariance + self.regression.added_covariance(beta[part]))
            else:
                root = self.effect_scale[:, None, None] * np.linalg.cholesky(sigma[part, None])
            yield self.regression.mean(beta[part]), root


def pooled(draws: Floats) -> Floats:
    """(chain, draw, ...) to (draw, ...)."""
    return draws.reshape(-1, *draws.shape[2:])


_REGRESSION_DIMS = {
    "included": "term indicator",
    "design": "area term",
    "noise": "area noisy_covariate term",
}


def put_hierarchy(stored: Stored, direct: DirectTable, hierarchy: Hierarchy) -> None:
    sampling, regression = hierarchy.sampling, hierarchy.regression
    put_direct(stored, direct)
    stored.meta |= {
        "sampling": sampling.name,
        "link": hierarchy.link.name,
        "terms": regression.terms,
    }
    stored.coords["term"] = list(regression.terms)
    for name, dims in sampling.dims.items():
        stored.put("constant_data", f"sampling_{name}", dims, getattr(sampling, name))
    for name, dims in _REGRESSION_DIMS.items():
        stored.put("constant_data", name, dims, getattr(regression, name))
    stored.put("constant_data", "effect_scale", "area", hierarchy.effect_scale)


def get_hierarchy(stored: Stored) -> tuple[DirectTable, Hierarchy]:
    direct, sampling = get_direct(stored), SAMPLING_MODELS[stored.meta["sampling"]]
    return direct, Hierarchy(
        sampling(**{n: stored.get("constant_data", f"sampling_{n}") for n in sampling.dims}),
        LINKS[stored.meta["link"]](direct.whole),
        Regression(
            tuple(stored.meta["terms"]),
            **{name: stored.get("constant_data", name) for name in _REGRESSION_DIMS},
        ),
        stored.get("constant_data", "effect_scale"),
    )
