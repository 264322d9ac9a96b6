"""An area-level model as arrays: all that is needed to sample it or to interpret its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Mask, matvec
from hbsae.components.effects import AreaEffects, Effect
from hbsae.components.group_effects import GroupEffects
from hbsae.components.links import LINKS, Identity, Link
from hbsae.components.multinomial_sampling import MultinomialSampling
from hbsae.components.normal_sampling import NormalSampling
from hbsae.components.regression import Regression
from hbsae.components.sampling_model import SamplingModel
from hbsae.mcmc.target import Draws, in_blocks
from hbsae.results.base import json_ready
from hbsae.results.storage import Stored, get_direct, put_direct
from hbsae.tables.direct_table import DirectTable

SAMPLING_MODELS: dict[str, Any] = {"normal": NormalSampling, "multinomial": MultinomialSampling}


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """y_i ~ sampling(θ_i), θ_i = link(ζ_i), and ζ_i = B′x_i + the sum of the effects.

    Given the `shared` effects, areas are independent, so their own can be integrated out.
    """

    sampling: SamplingModel
    link: Link
    regression: Regression
    area_effects: AreaEffects
    shared: tuple[Effect, ...] = ()

    @property
    def effects(self) -> list[Effect]:
        return [self.area_effects, *self.shared]

    @property
    def sampled(self) -> Mask:
        return np.asarray(self.sampling.used.any(axis=1))

    def only(self, areas: Mask) -> "Hierarchy":
        return Hierarchy(
            self.sampling.only(areas),
            self.link,
            self.regression.only(areas),
            self.area_effects.only(areas),
            tuple(effect.only(areas) for effect in self.shared),
        )

    @property
    def gaussian(self) -> bool:
        return type(self.link) is Identity and type(self.sampling) is NormalSampling

    def log_density(self, latent: Floats) -> Floats:
        return self.sampling.log_likelihood(self.link.values(latent))

    def curvature(self, latent: Floats) -> tuple[Floats, Floats]:
        """The score and Fisher's information in ζ."""
        score, information = self.sampling.curvature(self.link.values(latent))
        transposed = self.link.jacobian(latent).swapaxes(-1, -2)
        return matvec(transposed, score), transposed @ information @ transposed.swapaxes(-1, -2)

    def given(self, draws: Draws) -> Iterator[tuple["Hierarchy", Floats, Floats]]:
        """For blocks of pooled draws: the model, the mean of ζ, and a root of its covariance."""
        regression, z = self.regression, self.area_effects.multiplier[:, None, None]
        for block in in_blocks(draws, len(z) * regression.included.shape[1] ** 2):
            sigma = self.area_effects.covariance(block)[:, None]
            if regression.noise.size:
                root = np.linalg.cholesky(z**2 * sigma + regression.added_covariance(block["beta"]))
            else:
                root = z * np.linalg.cholesky(sigma)
            mean = regression.mean(block["beta"]) + sum(each.mean(block) for each in self.effects)
            yield replace(self, sampling=self.sampling.given(block)), mean, root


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
        "group_effects": [json_ready(vars(effect)) for effect in hierarchy.shared],
    }
    stored.coords["term"] = list(regression.terms)
    stored.put_fields("constant_data", sampling, sampling.dims, "sampling_")
    stored.put_fields("constant_data", regression, _REGRESSION_DIMS)
    stored.put("constant_data", "effect_scale", "area", hierarchy.area_effects.multiplier)


def get_hierarchy(stored: Stored) -> tuple[DirectTable, Hierarchy]:
    direct, sampling = get_direct(stored), SAMPLING_MODELS[stored.meta["sampling"]]
    return direct, Hierarchy(
        sampling(**stored.get_fields("constant_data", sampling.dims, "sampling_")),
        LINKS[stored.meta["link"]](direct.whole),
        Regression(
            tuple(stored.meta["terms"]), **stored.get_fields("constant_data", _REGRESSION_DIMS)
        ),
        AreaEffects(stored.get("constant_data", "effect_scale")),
        tuple(
            GroupEffects(**each | {name: np.array(each[name]) for name in ("codes", "included")})
            for each in stored.meta.get("group_effects", ())
        ),
    )
