"""The chains of a unit-level model, whose equations are independent a posteriori."""

from typing import Any

from hbsae.components.equations import Equation
from hbsae.components.likelihoods import mixture
from hbsae.draws import Dims, Draws
from hbsae.samplers.settings import Settings
from hbsae.samplers.sparse.chain import Tuning
from hbsae.samplers.sparse.chains import SparseChains
from hbsae.samplers.target import MarkovChains


class EquationChains(MarkovChains):
    def __init__(
        self,
        equations: list[Equation],
        tunings: list[Tuning],
        coords: dict[str, Any],
        settings: Settings,
    ) -> None:
        self._each = {
            equation: SparseChains(tuning, settings, equation.name)
            for equation, tuning in zip(equations, tunings, strict=True)
        }
        self.coords = coords | {"component": mixture.COMPONENTS.tolist()}
        self.dims = {
            equation.variable(name): dims
            for equation in equations
            for name, dims in _dims(equation).items()
        }

    def burn(self, chain: int, iterations: int) -> None:
        for chains in self._each.values():
            chains.burn(chain, iterations)

    def tune(self, last: bool) -> None:
        for chains in self._each.values():
            chains.tune(last)

    def draw(self, chain: int, count: int, thin: int) -> Draws:
        return {
            equation.variable(name): values
            for equation, chains in self._each.items()
            for name, values in chains.draw(chain, count, thin).items()
        }


def _dims(equation: Equation) -> Dims:
    dims: Dims = dict.fromkeys(("unit_sd", "error_skewness", "error_kurtosis"), ("indicator",))
    dims |= {"beta": ("term", "indicator"), "effect": ("area", "indicator")}
    dims["v"] = (equation.area_effects.places.dim, "indicator")
    for effect in equation.all_effects:
        dims |= effect.parameter_dims | {effect.variable: effect.coefficient_dims}
    return dims | equation.coefficient_dims | {"mixture_weights": ("component",)}
