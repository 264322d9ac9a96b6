"""A unit-level model's regression for one thing that it predicts, with its effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints
from hbsae.components.data.records import UnitData
from hbsae.components.effects.area_effects import AreaEffects
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.rows import AREA, CLUSTER, Axis, Design, Rows
from hbsae.components.likelihoods.errors import Errors, NormalErrors
from hbsae.components.likelihoods.pointwise import Pointwise
from hbsae.components.links import Link
from hbsae.components.priors import ScaledPriors, coefficients
from hbsae.draws import Dims, Draws
from hbsae.tables.formulas.wide_designs import compact
from hbsae.tables.ids.categories import combine, first_rows

NONZERO, SCORE = "nonzero", "score"


@dataclass(frozen=True, eq=False, kw_only=True)
class Equation:
    """y ~ `family`(link(η)), where η = x′β + the area's own effect + the other `effects`.

    Where the family has errors, the effects of `spread` add to the log of their sd.
    """

    name: str  # which comes before its variables' names; the formula's own variable has none
    records: Ints  # among the usable ones
    rows: Rows
    y: Floats  # (record, variable); only a plain model has several variables here
    family: type[Pointwise]
    priors: ScaledPriors
    area_effects: AreaEffects
    effects: tuple[Effect, ...] = ()
    spread: tuple[Effect, ...] = ()
    weights: Floats | None = None  # the power of each record's likelihood

    @property
    def area(self) -> Ints:
        return self.rows.level[AREA]

    @cached_property
    def likelihood(self) -> Pointwise:
        return self.family.on_records(self.y)

    @cached_property
    def link(self) -> Link:
        return self.family.link(np.ones(self.y.shape[1]))

    @property
    def all_effects(self) -> tuple[Effect, ...]:
        """The areas' own effects, then the other `effects`, then those of the `spread`."""
        return *self.area_effects.effects, *self.effects, *self.spread

    @property
    def plain(self) -> bool:
        """Whether it is a regression with independent normal area effects, and nothing more."""
        return self.area_effects.by_area and not (self.effects or self.spread or self.weighted)

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def likelihood_weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    # Its variables.

    @property
    def record_dim(self) -> str:
        return f"{self.name}_record".lstrip("_")

    def variable(self, name: str) -> str:
        """Return the name that the whole model gives to one of its variables."""
        return f"{self.name}::{name}" if self.name else name

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of its effects' dimensions."""
        own, names = self.area_effects, self.priors.indicators
        coords = own.lasting.coords(names) if own.by_area else own.coords(names)
        for effect in (*self.effects, *self.spread):
            coords |= effect.coords(names)
        return coords

    @property
    def coefficient_dims(self) -> Dims:
        """The dimensions of the `effects`' and the `spread`'s coefficients, which lack the last."""
        return {e.variable: e.coefficient_dims[:-1] for e in (*self.effects, *self.spread)}

    def own(self, draws: Draws) -> Draws:
        """Return its variables among the whole model's, without the prefix."""
        named = {name.rpartition("::"): values for name, values in draws.items()}
        own = {name: values for (prefix, _, name), values in named.items() if prefix == self.name}
        return {self.area_effects.lasting.variable: own["effect"]} | own

    def build(self) -> None:
        """Add the equation to the current PyMC model, with its name before its variables'."""
        import pymc as pm

        with pm.Model(name=self.name):
            x = pm.Data("x", self.rows.design, dims=(self.record_dim, "term"))
            area = pm.Data("area_index", self.area, dims=self.record_dim)
            beta, likelihood = coefficients(self.priors), self.likelihood
            if self.spread:
                likelihood = _errors(likelihood).scaled(pm.math.exp(self._build_sum(self.spread)))
            likelihood.build_scale(self.priors)
            eta = x @ beta + self.area_effects.build()[area] + self._build_sum(self.effects)
            likelihood.build_records(self.link.build(eta), self.record_dim, self.weights)

    def _build_sum(self, effects: tuple[Effect, ...]) -> Any:
        import pymc as pm

        total = 0
        for effect in effects:
            dims = self.coefficient_dims[effect.variable]
            own = pm.Deterministic(effect.variable, effect.build()[..., 0], dims=dims)
            total = total + effect.build_values(self.rows, own[..., None])
        return total

    def extended(self, more: Mapping[str, Axis]) -> Self:
        """Return it with `more` levels in its effects."""
        return replace(
            self,
            area_effects=self.area_effects.extended(more),
            effects=tuple(effect.extended(more) for effect in self.effects),
            spread=tuple(effect.extended(more) for effect in self.spread),
        )

    # Its fit to the records, at pooled draws of its own variables. Arrays are (draw, record, 1).

    @cached_property
    def _designs(self) -> dict[str, Design]:
        return {effect.name: effect.design(self.rows) for effect in (*self.effects, *self.spread)}

    def total(self, effects: tuple[Effect, ...], draws: Draws) -> Floats | float:
        """Return the sum of some of its `effects` or its `spread`."""
        return sum((effect.values(self._designs[effect.name], draws) for effect in effects), 0.0)

    @cached_property
    def _transposed(self) -> Design:
        return compact(self.rows.design).T

    def regression(self, draws: Draws) -> Floats:
        return (draws["beta"][..., 0] @ self._transposed)[..., None]

    def predictor(self, draws: Draws) -> Floats:
        """Return η."""
        own = draws["effect"].take(self.area, axis=1)
        return self.regression(draws) + own + self.total(self.effects, draws)

    def scaled(self, likelihood: Pointwise, draws: Draws) -> Pointwise:
        """Return a `likelihood` of the records, with the sds that the `spread` gives them."""
        if not self.spread:
            return likelihood
        return _errors(likelihood).scaled(np.exp(self.total(self.spread, draws)))

    def given(self, draws: Draws) -> tuple[Pointwise, Floats]:
        """Return the records' likelihood, and their means θ."""
        likelihood = self.scaled(self.likelihood.given(draws), draws)
        return likelihood, self.link.values(self.predictor(draws))

    # The same model of rearranged records.

    def reordered(self, order: Ints) -> Self:
        weights = None if self.weights is None else self.weights[order]
        rows, records = self.rows.take(order), self.records[order]
        return replace(self, records=records, rows=rows, y=self.y[order], weights=weights)

    def by_cluster(self) -> Self:
        """Return it with the records in an order that their content decides, cluster by cluster."""
        cluster = self.rows.level.get(CLUSTER, self.area)
        return self.reordered(np.lexsort((*self.rows.design.T, *self.y.T, cluster)))

    def collapsed(self) -> tuple[Self, Floats]:
        """Return it on as few records as give the same unweighted likelihood, and their counts.

        They are sorted by area and cluster. Equal records become one.
        """
        rows = self.rows
        cell = combine(self.area, rows.level.get(CLUSTER, self.area), *rows.level.values())
        for column in (*self.y.T, *rows.columns):
            if cell.max() + 1 < len(cell):  # amounts soon tell all the records apart
                cell = combine(cell, pd.factorize(column, sort=True)[0])
        if self.plain and self.family is NormalErrors:
            return self.reordered(np.argsort(cell))._as_sufficient_statistics()
        return self.reordered(first_rows(cell)), np.bincount(cell).astype(float)

    def _as_sufficient_statistics(self) -> tuple[Self, Floats]:
        """Replace a large area's records by a few with the same mean and scatter of x and y."""
        values, sizes = np.hstack([self.rows.design, self.y]), np.bincount(self.area)
        points = []
        for own in np.split(values, sizes.cumsum()[:-1]):
            if len(own) <= 2 * own.shape[1]:
                points.append(own)
                continue
            mean = own.mean(axis=0)
            steps = np.asarray(np.linalg.qr(own - mean, mode="r")) * np.sqrt(len(mean) / len(own))
            points.append(mean + np.vstack([steps, -steps]))
        kept = np.array(list(map(len, points)))
        area, values = np.repeat(np.arange(len(sizes)), kept), np.vstack(points)
        design, y = np.hsplit(values, [self.rows.design.shape[1]])
        rows = Rows(design, design[:, :0], {AREA: area})
        counts = sizes[area] / kept[area]
        return replace(self, records=np.arange(len(y)), rows=rows, y=y), counts


def _errors(likelihood: Pointwise) -> Errors:
    assert isinstance(likelihood, Errors)
    return likelihood


def equation_coords(data: UnitData, equations: list[Equation]) -> dict[str, Any]:
    """Return the labels of all the dimensions of the equations' variables."""
    coords = data.coords
    for equation in reversed(equations):  # so that the indicator is the first one's
        coords |= equation.coords | {equation.record_dim: data.rows[equation.records]}
    return coords


def build_equations(data: UnitData, equations: list[Equation]) -> Any:
    """Return the PyMC model of all the equations."""
    import pymc as pm

    with pm.Model(coords=equation_coords(data, equations)) as model:
        for equation in equations:
            equation.build()
    return model


def one_variable_each(equations: list[Equation], draws: Draws) -> list[tuple[Equation, Draws]]:
    """Return each equation with its own draws. A plain model's score gets an equation too."""
    main, own = equations[0], equations[0].own(draws)
    if main.y.shape[1] == 1:
        return [(equation, equation.own(draws)) for equation in equations]
    return [
        (replace(main, name=name, y=main.y[:, [k]]), {n: v[..., [k]] for n, v in own.items()})
        for k, name in enumerate(("", SCORE))
    ]
