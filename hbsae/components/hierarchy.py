"""An area-level model as arrays: all that is needed to sample it or to interpret its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Mask, matvec
from hbsae.components.binomial_sampling import BinomialSampling
from hbsae.components.effects import AreaEffects, Effect
from hbsae.components.group_effects import GroupEffects
from hbsae.components.links import LINKS, Identity, Link
from hbsae.components.multinomial_sampling import CategoricalSampling, MultinomialSampling
from hbsae.components.normal_sampling import NormalSampling
from hbsae.components.regression import Regression
from hbsae.components.sampling_model import SamplingModel
from hbsae.components.shared_errors import SharedErrors
from hbsae.mcmc.target import Draws, in_blocks
from hbsae.results.base import json_ready
from hbsae.results.storage import Stored, get_direct, put_direct
from hbsae.tables.direct_table import DirectTable

SAMPLING_MODELS: dict[str, Any] = {"normal": NormalSampling, "multinomial": MultinomialSampling}
_FOR_OTHER_RATES: dict[str, Any] = {
    "categorical": CategoricalSampling,
    "binomial": BinomialSampling,
}


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """y_i ~ sampling(θ_i), θ_i = link(ζ_i), and ζ_i = B′x_i + the sum of the effects.

    Given the `shared` effects, areas are independent, so their own can be integrated out. Any
    shared sampling `errors` count here as one more effect, so that ζ is what the survey sees.
    """

    sampling: SamplingModel
    link: Link
    regression: Regression
    area_effects: AreaEffects
    shared: tuple[Effect, ...] = ()
    errors: SharedErrors | None = None

    @property
    def effects(self) -> list[Effect]:
        return [self.area_effects, *self.shared]

    @property
    def count(self) -> int:
        """Of the indicators."""
        return self.sampling.used.shape[1]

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
            self.errors and self.errors.only(areas),
        )

    def shared_error(self, draws: Draws) -> Floats | float:
        """What pooled draws of it add to ζ."""
        return 0.0 if self.errors is None else self.errors.mean(draws)

    def seen(self, draws: Draws) -> Floats:
        """What the direct estimates scatter around: θ, moved by any shared errors."""
        if self.errors is None:
            return draws["theta"]
        return self.link.values(self.link.latent(draws["theta"]) + self.errors.mean(draws))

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
            mean += self.shared_error(block)
            yield replace(self, sampling=self.sampling.given(block)), mean, root


_REGRESSION_DIMS = {
    "included": "term indicator",
    "design": "area term",
    "noise": "area noisy_covariate term",
}


def put_hierarchy(stored: Stored, direct: DirectTable, hierarchy: Hierarchy) -> None:
    sampling, regression = hierarchy.sampling, hierarchy.regression
    put_direct(stored, direct.only(list(range(hierarchy.count))))
    if hierarchy.count < len(
        direct.indicators
    ):  # the last of a full set of shares has no dimension here
        put_direct(reported := Stored(), direct)
        stored.nest("reported", reported)
    if hierarchy.errors is not None:
        stored.put_fields("constant_data", hierarchy.errors, SharedErrors.dims, "shared_error_")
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
    direct, sampling = (
        get_direct(stored),
        (SAMPLING_MODELS | _FOR_OTHER_RATES)[stored.meta["sampling"]],
    )
    errors = stored.get_fields("constant_data", SharedErrors.dims, "shared_error_")
    reported = get_direct(stored.nested("reported")) if "reported" in stored.meta else direct
    return reported, Hierarchy(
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
        SharedErrors(**errors) if errors else None,
    )
