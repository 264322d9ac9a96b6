"""An area-level posterior with nothing integrated out, for the sparse sampler or for NUTS."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hbsae.components.effects.area_effects import NORMAL_PART
from hbsae.components.effects.matern import FIELD
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.priors import ScaledPriors
from hbsae.draws import Dims, Draws, in_blocks, pooled
from hbsae.samplers.area_values import area_values
from hbsae.samplers.compat import PymcModel
from hbsae.samplers.forms.areas import AreaTarget
from hbsae.samplers.rounding import rounded_if_many
from hbsae.samplers.settings import DEFAULT_DRAWS
from hbsae.samplers.target import Graph, Sampler, Target


@dataclass(frozen=True, eq=False)
class LatentTarget(Target):
    hierarchy: Hierarchy
    priors: ScaledPriors
    labels: dict[str, Any]
    build: Callable[[], PymcModel]
    make_sampler: Callable[[Any], Sampler] | None = None

    @property
    def keeps_normal_part(self) -> bool:
        """Leaving an area out needs it, and ζ gives it only for a whole grid of normal effects."""
        effects = self.hierarchy.area_effects
        gaps = len(effects.place) < len(effects.places) * len(effects.periods)
        other = effects.has_outliers or bool(self.hierarchy.regression.noise.size)
        return effects.dependent and (gaps or other)

    @cached_property
    def dims(self) -> Dims:  # type: ignore[override]
        dims = AreaTarget.dims | self.hierarchy.area_effects.parameter_dims
        for effect in self.hierarchy.shared:
            dims |= effect.parameter_dims | {effect.variable: effect.coefficient_dims}
        if self.keeps_normal_part:
            dims[NORMAL_PART] = ("place", "period", "indicator")
        return dims

    @cached_property
    def coords(self) -> dict[str, Any]:  # type: ignore[override]
        names = self.priors.indicators
        coords = self.hierarchy.area_effects.coords(names)
        for effect in self.hierarchy.shared:
            coords |= effect.coords(names)
        return coords | self.labels

    @property
    def unchecked(self) -> tuple[str, ...]:
        return "zeta", NORMAL_PART, f"u_{FIELD}"

    @property
    def incidental(self) -> tuple[str, ...]:
        return tuple(name for effect in self.hierarchy.effects for name in effect.hyperparameters)

    @property
    def default_draws(self) -> int:
        """Half the usual number, since the sparse sampler's are nearly independent."""
        return DEFAULT_DRAWS // 2

    @property
    def narrows_zeta(self) -> bool:
        """Single precision cannot hold a large amount with a tiny sd."""
        return not self.hierarchy.gaussian

    @property
    def bytes_per_value(self) -> int:
        """A run holds ζ, and in single precision θ and the others, before and after rounding."""
        others = 2 * self.keeps_normal_part + (self.hierarchy.transform is not None)
        return (8 if self.hierarchy.gaussian else 4) + 4 * (1 + others)

    @property
    def target_accept(self) -> float:
        """The sds and spatial shares make funnels."""
        return 0.98

    def graph(self, *, marginal: bool = True) -> Graph:
        """Return the textbook model, in which nothing is integrated out."""
        return Graph(self.build())

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        if "theta" not in draws:  # from the sparse sampler; NUTS gives every variable of `build`
            if NORMAL_PART in draws:
                draws = self._with_normal_part(draws, rng)
            return area_values(self.hierarchy, draws, rng)
        if self.keeps_normal_part:
            flat = pooled(draws)
            normal = self.hierarchy.area_effects.normal_part(flat["u"], flat, rng)
            draws = draws | {NORMAL_PART: normal.reshape(draws["u"].shape)}
        steps = {"u", "v"} if self.hierarchy.transform else {"u", "v", "zeta"}
        return {name: values for name, values in draws.items() if name not in steps}

    def _with_normal_part(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Take any outliers' excess out of the areas' effects, which come under that name."""
        effects, normal = self.hierarchy.area_effects, draws[NORMAL_PART]
        if effects.has_outliers:
            pieces = [
                effects.normal_part(own[NORMAL_PART], own, rng).astype(np.float32)
                for own in in_blocks(pooled(draws), normal[0, 0].size)
            ]
            normal = np.concatenate(pieces).reshape(normal.shape)
        kept = {name: values for name, values in draws.items() if name != "v"}
        return kept | {NORMAL_PART: rounded_if_many(normal)}


def sparse_sampler(target: LatentTarget) -> Sampler:
    # These import Numba.
    from hbsae.samplers.sparse.areas import AreaModel
    from hbsae.samplers.sparse.chains import SparseChains
    from hbsae.samplers.sparse.start import first_tuning

    model = AreaModel(target.hierarchy, target.priors, target.keeps_normal_part)
    return partial(SparseChains, first_tuning(model))
