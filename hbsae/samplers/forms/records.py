"""The posterior of any unit-level model, as its equations write it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

from hbsae.components.data.records import UnitData
from hbsae.components.effects.matern import FIELD
from hbsae.components.effects.rows import CLUSTER
from hbsae.components.equations import Equation, build_equations, equation_coords
from hbsae.components.priors import ScaledPriors
from hbsae.draws import Dims, auxiliary
from hbsae.samplers.settings import DEFAULT_DRAWS
from hbsae.samplers.target import Graph, Sampler, Target


@dataclass(frozen=True, eq=False)
class UnitTarget(Target):
    """Its `effect` holds the own effect of each of the survey's areas."""

    dims: ClassVar[Dims] = {
        "beta": ("term", "indicator"),
        "area_sd": ("indicator",),
        "unit_sd": ("indicator",),
        "effect": ("area", "indicator"),
    }

    data: UnitData
    equations: list[Equation]
    make_sampler: Callable[[Any], Sampler] | None = None

    @property
    def main(self) -> Equation:
        return self.equations[0]

    @property
    def priors(self) -> ScaledPriors:
        return self.main.priors

    @cached_property
    def coords(self) -> dict[str, Any]:  # type: ignore[override]
        return self.data.coords | {"indicator": self.priors.indicators}

    def graph(self) -> Graph:
        import pymc as pm

        with build_equations(self.data, self.equations) as model:
            for each in self.equations:
                u, own = auxiliary(model[each.variable("u")]), each.area_effects
                by_area = u if own.by_area else own.build_areas(u)
                pm.Deterministic(each.variable("effect"), by_area, dims=self.dims["effect"])
        return Graph(model)

    @property
    def target_accept(self) -> float | None:
        """The effects are not centred, which needs small steps where the data say much."""
        return 0.95

    @property
    def unchecked(self) -> tuple[str, ...]:
        """The mixture's weights, and the coefficients behind the areas' and clusters' effects.

        Many sets of weights give nearly one density, so its sd, skewness and kurtosis stand
        for them. Areas are checked by their whole `effect`, and clusters' effects and any field are
        drawn afresh in each sweep, given all that is checked.
        """
        names = ["mixture_weights", "v", f"u_{CLUSTER}", f"u_{FIELD}"]
        names += [effect.variable for effect in self.main.area_effects.effects]
        return tuple(each.variable(name) for each in self.equations for name in names)

    @property
    def incidental(self) -> tuple[str, ...]:
        """The shapes of the effects and errors, which predictions see through what is checked."""
        found = []
        for each in self.equations:
            effects = *each.area_effects.effects, *each.effects, *each.spread
            names = [name for effect in effects for name in effect.hyperparameters]
            found += [each.variable(name) for name in (*names, "error_skewness", "error_kurtosis")]
        return tuple(found)

    @property
    def draw_size(self) -> int:
        total = super().draw_size * len(self.equations)
        for each in self.equations:
            own = () if each.area_effects.by_area else each.area_effects.effects
            total += sum(effect.size for effect in (*own, *each.effects, *each.spread))
        return total

    @property
    def default_draws(self) -> int:
        """Half the usual number, since the sparse sampler's are nearly independent."""
        return DEFAULT_DRAWS // 2

    def sparse_sampler(self) -> Sampler:
        """Return the sampler in whose chains every equation advances by itself."""
        from hbsae.samplers.sparse.equations import EquationChains  # Numba is slow to import
        from hbsae.samplers.sparse.records import RecordModel
        from hbsae.samplers.sparse.start import first_tuning

        tunings = [first_tuning(RecordModel(each)) for each in self.equations]
        coords = equation_coords(self.data, self.equations)
        return partial(EquationChains, self.equations, tunings, coords)


class PlainUnitTarget(UnitTarget):
    """A plain model's posterior, for which a subclass has a graph that samples well."""

    @property
    def target_accept(self) -> None:
        return None

    @property
    def default_draws(self) -> int:
        return DEFAULT_DRAWS
