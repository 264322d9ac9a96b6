"""A user's own PyMC model of a survey's records, as something to sample and to predict from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.data.records import UnitData
from hbsae.components.effects.rows import CLUSTER, Axis
from hbsae.components.equations import Equation, build_equations
from hbsae.draws import Dims, Draws
from hbsae.errors import SpecError, about, listing
from hbsae.samplers.compat import quiet_pytensor
from hbsae.samplers.forms.foreign import (
    ForeignGraph,
    JoinedTarget,
    Point,
    check_is_model,
    check_variables,
    has_dims,
    label_positions,
)
from hbsae.samplers.forms.records import UnitTarget
from hbsae.samplers.posterior import Posterior
from hbsae.samplers.target import Graph

_PROBES = 8  # posterior draws at which its likelihood is compared with ours
_TOLERANCE = 1e-3  # which allows for a density that we interpolate in a table

# By classification, the labels of the levels that a user's model has and the survey lacks.
FurtherLevels = dict[str, list[Any]]


@dataclass(frozen=True, eq=False)
class ForeignUnitTarget(JoinedTarget):
    """A user's model with the variables that prediction `reads`, for the equations of `ours`."""

    ours: UnitTarget
    reads: Dims
    further: FurtherLevels

    @classmethod
    def of(cls, model: Any, data: UnitData, equations: list[Equation]) -> Self:
        """Check the model, and join the levels of all its effects to ours on their labels."""
        check_is_model(model)
        with quiet_pytensor():
            reference = build_equations(data, equations)
        names = [each.variable(name) for each in equations for name in _names_read(each)]
        reads = {name: tuple(reference.named_vars_to_dims.get(name, ())) for name in names}
        _check_present(model, reads, reference.coords["indicator"])
        graph = ForeignGraph(model, needed=tuple(reads))
        check_variables(graph)
        target = cls(model, {}, {}, UnitTarget(data, equations), reads, {})
        extensible = _extensible(equations)
        for name, dims in reads.items():
            with about(f"Prediction reads '{name}' with dims {dims}"):
                for dim in dims:
                    target._join(dim, list(reference.coords[dim]), extensible.get(dim))
        return target

    def _join(self, dim: str, labels: list[Any], by: str | None) -> None:
        """Join one dimension, whose classification `by` may have further levels."""
        if dim in self.coords:
            return
        self.coords[dim] = labels
        if dim not in self.model.coords:  # that of a single indicator
            return
        advice: str | None = "Remove those, so that it has the labels of build().coords."
        if by in self.further:  # which another dimension has settled
            labels = [*labels, *self.further[by]]
        elif by is not None:
            advice = None
        self.positions[dim] = positions = label_positions(self.model, dim, labels, advice)
        if by is not None:
            theirs = Graph(self.model).coords[dim]
            self.further.setdefault(by, [theirs[i] for i in positions[len(labels) :]])
            self.coords[dim] = [*self.coords[dim], *self.further[by]]

    @property
    def dims(self) -> Dims:  # type: ignore[override]
        return self.reads

    @cached_property
    def _unconstrained(self) -> dict[str, Any]:
        """Copies of the variables that NUTS moves, whose draws are the points to probe."""
        copies = (each.copy(name=f"({each.name})") for each in self.model.value_vars)
        return {each.name: each for each in copies}

    def graph(self) -> Graph:
        unnamed = tuple(self._unconstrained.values())
        return ForeignGraph(self.model, needed=tuple(self.reads), unnamed=unnamed)

    @property
    def target_accept(self) -> float | None:
        return self.ours.target_accept

    @property
    def unchecked(self) -> tuple[str, ...]:
        return *self.ours.unchecked, *self._unconstrained

    @property
    def incidental(self) -> tuple[str, ...]:
        return self.ours.incidental

    @property
    def draw_size(self) -> int:
        graph = self.graph()
        sizes = {dim: len(labels) for dim, labels in graph.coords.items()}
        return 2 * sum(int(np.prod([sizes.get(d, 1) for d in own])) for own in graph.dims.values())

    def split(self, posterior: Posterior) -> tuple[Posterior, list[Point]]:
        """Return the posterior of the model's named variables, and a few points to probe."""
        chains, some = posterior.chains, posterior.draws
        indices = np.linspace(0, posterior.count - 1, _PROBES).astype(int)
        points: list[Point] = [[some[name][i] for name in self._unconstrained] for i in indices]
        draws = {n: each for n, each in chains.draws.items() if n not in self._unconstrained}
        return replace(posterior, chains=replace(chains, draws=draws)), points

    def observes(self, points: Iterable[Point]) -> bool:
        """Return whether the model gives the records the density that our equations do."""
        equations = with_levels(self.ours.equations, self.further)

        def densities(draw: Draws) -> list[float]:
            draw, found = for_equations(equations, draw), []
            for each in equations:
                own = each.own(draw)
                if each.y.shape[1] == 1:
                    likelihood, theta = each.given(own)
                else:  # a plain model's income and score
                    likelihood = each.likelihood.given(own)
                    theta = each.rows.design @ own["beta"] + own["effect"].take(each.area, axis=1)
                by_record = likelihood.log_densities(theta)[0].sum(axis=-1)
                found.append(float(each.likelihood_weights @ by_record))
            return found

        terms = [*self.model.observed_RVs, *self.model.potentials]
        return self.probe(list(self.reads), points, densities, terms=terms, tolerance=_TOLERANCE)


def with_levels(equations: list[Equation], further: FurtherLevels) -> list[Equation]:
    """Return the equations with the `further` levels in their effects."""
    more = {by: Axis(by, labels, by) for by, labels in further.items() if labels}
    return [each.extended(more) for each in equations]


def for_equations(equations: list[Equation], draws: Draws) -> Draws:
    """Return what the equations read of a user's pooled draws, with each area's own `effect`."""
    found: Draws = {}
    for equation in equations:
        own = {name: draws[equation.variable(name)] for name in _names_read(equation)}
        effects = equation.area_effects
        if effects.by_area:
            own["effect"] = own.pop("u")
        else:
            own["effect"] = effects.on_grid(own)[:, effects.place, effects.period]
        found |= {equation.variable(name): values for name, values in own.items()}
    return found


class _Recorder(dict[str, Floats]):
    """Stands in for draws, and records which variables are asked for."""

    def __missing__(self, name: str) -> Floats:
        return self.setdefault(name, np.ones((1, 1)))


def _names_read(equation: Equation) -> Iterator[str]:
    """Yield the names of an equation's variables that prediction reads, without the prefix."""
    yield "beta"
    for effect in equation.all_effects:
        if effect.by is not None:  # so a population may have levels to draw from its prior
            yield from effect.parameter_dims
    equation.likelihood.given(asked := _Recorder())
    yield from asked
    own = equation.area_effects
    for effect in equation.all_effects:
        yield "u" if own.by_area and effect is own.lasting else effect.variable


def _extensible(equations: list[Equation]) -> dict[str, str]:
    """Return the classification of each dimension that may have levels which the survey lacks.

    Clusters may not, since a census has too many. Nor may levels that need a place in an order.
    """
    axes = [axis for each in equations for effect in each.all_effects for axis in effect.axes]
    closed = {CLUSTER, *(axis.by for axis in axes if axis.positions is not None)}
    return {axis.dim: axis.by for axis in axes if axis.by is not None and axis.by not in closed}


def _check_present(model: Any, reads: Dims, indicators: list[str]) -> None:
    lacking = [
        f"'{name}' with dims {dims}"
        for name, dims in reads.items()
        if not has_dims(model, name, dims, indicators)
    ]
    if lacking:
        raise SpecError(
            f"To predict a census, the PyMC model needs {listing(lacking, len(lacking))}. Give "
            "each that name and those dims, as build() does. pm.Deterministic names a value that "
            "you compute, and pm.do fixes one that you know."
        )
    if "theta" in model.named_vars:
        raise SpecError("The name 'theta' is kept for areas' true values. Rename that variable.")
