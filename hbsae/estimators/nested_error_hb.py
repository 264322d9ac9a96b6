"""The posterior of the nested-error model, on per-area sums."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.components.effects import AreaEffects
from hbsae.components.hierarchy import pooled
from hbsae.components.priors import DEFAULT_SCALES, Priors, coefficient_warnings, independent_axes
from hbsae.components.unit_data import UnitData
from hbsae.errors import DataError, SpecError
from hbsae.estimators.grid import TwoVariances, independently
from hbsae.estimators.mixed import Mixed
from hbsae.estimators.reml import Sums
from hbsae.estimators.unit_checks import Criteria, assess
from hbsae.mcmc.target import Draws, Graph, Sampler

DIMS = {
    "beta": "term indicator",
    "area_sd": "indicator",
    "unit_sd": "indicator",
    "effect": "area indicator",
}


@dataclass(frozen=True, eq=False)
class UnitPosterior:
    """Income and any score are fitted side by side, along the dimension `indicator`."""

    data: UnitData
    priors: Priors

    def __post_init__(self) -> None:
        if not self._flat:
            self.priors.area_scale(self._spread)
            return
        layout = self.data.layout
        needed = layout.design.shape[1] - len(layout.within[1]) + 3
        if layout.groups.count < needed:
            raise DataError(
                f"The flat-ratio prior gives no proper posterior with {layout.groups.count} areas; "
                f"this model needs {needed}. Use the default priors."
            )
        if self.priors != Priors(area_effects="flat-ratio"):
            raise SpecError("The flat-ratio prior takes no scale, unit_scale or coefficient_sd.")

    @property
    def _flat(self) -> bool:
        return self.priors.area_effects == "flat-ratio"

    @cached_property
    def _sums(self) -> list[Sums]:
        return [self.data.layout.sums(each.transformed) for each in self.data.responses]

    @cached_property
    def _spread(self) -> Floats:
        return np.array([each.transformed.std(ddof=1) for each in self.data.responses])

    @cached_property
    def _effects(self) -> AreaEffects:
        return AreaEffects(self.priors.area_effects, self.priors.area_scale(self._spread), False)

    @cached_property
    def _coefficient_priors(self) -> list[tuple[Floats, Floats]]:
        return [
            self.priors.coefficients(
                self.data.layout.design, float(each.transformed.mean()), spread
            )
            for each, spread in zip(self.data.responses, self._spread, strict=True)
        ]

    def graph(self) -> Graph:
        """With u integrated out, ȳ_d ~ N(x̄_d′β, σu² + σe²/n_d), and the deviations from those
        means add −(n − D)/2 log 2πσe² − SSW(β)/2σe². The graph grows with areas, not rows.
        """
        import pymc as pm
        import pytensor.tensor as pt

        data, layout = self.data, self.data.layout
        n, first_fits = layout.groups.sizes * 1.0, [sums.fit("reml") for sums in self._sums]
        unit_guess = np.array([approximation.unit_sd for approximation in first_fits])
        # An estimate of zero is no place to start: allow what the data could not have detected.
        area_guess = np.hypot(
            [p.area_sd for p in first_fits], unit_guess / np.sqrt(n.mean() * len(n) ** 0.5)
        )
        coords = {
            "area": data.areas.labels,
            "term": data.design.terms,
            "indicator": [each.name for each in data.responses],
        }
        with pm.Model(coords=coords) as model:
            beta, start = self._coefficients(area_guess, unit_guess)
            area_sd, unit_sd = self._sds(area_guess, unit_guess, start)
            means = np.column_stack([sums.means for sums in self._sums])
            pm.Normal(
                "area_mean",
                pm.Data("x_mean", layout.means, dims=("area", "term")) @ beta,
                pt.sqrt(area_sd**2 + unit_sd**2 / pm.Data("n", n, dims="area")[:, None]),
                observed=pm.Data("y_mean", means, dims=("area", "indicator")),
                dims=("area", "indicator"),
            )
            # A row of zeros keeps these arrays from being empty when no covariate varies in areas.
            root = np.pad(layout.within[1], [(0, 1), (0, 0)])
            target = np.column_stack([[*s.projection, np.sqrt(s.rest)] for s in self._sums])
            squares = ((pm.Data("y_within", target) - pm.Data("x_within", root) @ beta) ** 2).sum(0)
            freedom = pm.Data("within_freedom", np.array(n.sum() - len(n)))
            pm.Potential("within", -(freedom * pt.log(unit_sd) + squares / (2 * unit_sd**2)).sum())
        return Graph(model, start, ("beta", "area_sd", "unit_sd"))

    def _coefficients(self, area_sd: Floats, unit_sd: Floats) -> tuple[Any, dict[str, Floats]]:
        import pymc as pm

        parts = []
        for v, (sums, (mean, root)) in enumerate(
            zip(self._sums, self._coefficient_priors, strict=True)
        ):
            whitened = sums.whitened((area_sd[v] / unit_sd[v]) ** 2) / unit_sd[v]
            x, y = whitened[:, :-1], whitened[:, -1]
            axes, centre, sd = independent_axes(x @ root, y - x @ mean, root)
            parts.append((mean - axes @ centre, axes, centre, sd))
        origin, axes, centre, sd = (np.stack(each, axis=-1) for each in zip(*parts, strict=True))
        dims = ("term", "indicator")
        if self._flat:
            rotated = pm.Flat("beta_rotated", dims=dims)
        else:
            prior = pm.Data("prior_mean", centre), pm.Data("prior_sd", sd)
            rotated = pm.Normal("beta_rotated", *prior, dims=dims)
        beta = pm.Data("beta_origin", origin) + (pm.Data("beta_axes", axes) * rotated).sum(axis=1)
        return pm.Deterministic("beta", beta, dims=dims), {"beta_rotated": np.zeros_like(centre)}

    def _sds(self, area_guess: Floats, unit_guess: Floats, start: dict[str, Floats]) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        if self._flat:
            start |= {"log_unit_sd": np.log(unit_guess), "ratio": (area_guess / unit_guess) ** 2}
            unit_sd = pt.exp(pm.Flat("log_unit_sd", dims="indicator"))
            area_sd = unit_sd * pt.sqrt(pm.HalfFlat("ratio", dims="indicator"))
            sds = {"area_sd": area_sd, "unit_sd": unit_sd}
            return [pm.Deterministic(name, sd, dims="indicator") for name, sd in sds.items()]
        start |= self._effects.graph(area_guess)[1] | {"unit_sd": unit_guess}
        scale = pm.Data("unit_scale", self._unit_scale)
        return pm.modelcontext(None)["area_sd"], pm.HalfNormal("unit_sd", scale, dims="indicator")

    @property
    def _unit_scale(self) -> Floats:
        if self.priors.unit_scale is None:
            return DEFAULT_SCALES["half-normal"] * self._spread
        return np.full(len(self._spread), float(self.priors.unit_scale))

    def parts(self, draws: Draws) -> list[Mixed]:
        """Each variable's pooled draws."""
        layout = self.data.layout
        return [
            Mixed(
                response.transform,
                beta=pooled(draws["beta"])[..., v],
                area_sd=pooled(draws["area_sd"])[..., v],
                unit_sd=pooled(draws["unit_sd"])[..., v],
                size=layout.groups.sizes * 1.0,
                x_means=layout.means,
                y_means=self._sums[v].means,
            )
            for v, response in enumerate(self.data.responses)
        ]

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        effects = [rng.normal(*part.conditional(slice(None))[:2]) for part in self.parts(draws)]
        shape = (*draws["beta"].shape[:2], -1, len(effects))
        return draws | {"effect": np.stack(effects, axis=-1).reshape(shape)}

    @property
    def draw_size(self) -> int:
        return len(self._spread) * (len(self.data.areas) + len(self.data.design.terms))

    def gibbs(self) -> Sampler:
        return partial(independently, self._independent_draws)

    def _independent_draws(self, count: int, rng: np.random.Generator) -> Draws:
        sizes, parts = self.data.layout.groups.sizes * 1.0, []
        for v, (sums, prior) in enumerate(zip(self._sums, self._coefficient_priors, strict=True)):
            model = TwoVariances(
                sums.whitened, sums.rest, sizes, *prior, self._flat, partial(self._log_prior, v)
            )
            parts.append(model.draw(count, rng))
        stacked = (np.stack(each, axis=-1) for each in zip(*parts, strict=True))
        return dict(zip(("beta", "area_sd", "unit_sd"), stacked, strict=True))

    def _log_prior(self, v: int, area_sd: Floats, unit_sd: Floats) -> Floats:
        """As a density of the logs of σu²/σe² and σe."""
        if self._flat:
            return 2 * np.log(area_sd / unit_sd)
        unit = -((unit_sd / self._unit_scale[v]) ** 2) / 2
        return self._effects.log_density(area_sd, v) + unit + np.log(area_sd * unit_sd)

    def monitored(self, draws: Draws) -> tuple[pd.DataFrame, list[Floats]]:
        return monitored(self.data, draws)

    def assess(self, draws: Draws, rng: np.random.Generator) -> Criteria:
        return assess(self.data, self.parts(draws)[0], pooled(draws["effect"])[..., 0], rng)

    def prior_warnings(self, draws: Draws) -> list[str]:
        if self._flat:
            return []
        names, terms = [each.name for each in self.data.responses], self.data.design.terms
        areas = np.full(len(names), self.data.layout.groups.count)
        means, roots = zip(*self._coefficient_priors, strict=True)
        prior = np.column_stack(means), np.linalg.norm(roots, axis=-1).T
        notes = self._effects.prior_warnings(pooled(draws["area_sd"]), areas, names)
        if (pooled(draws["unit_sd"]).mean(axis=0) > 1.5 * self._unit_scale).any():
            notes.append("The prior holds the unit sd down. Raise unit_scale, or leave it out.")
        return notes + coefficient_warnings(pooled(draws["beta"]), *prior, terms, names)

    def resolved_priors(self) -> dict[str, Any]:
        scales = {} if self._flat else {"scale": self._effects.scale}
        return vars(self.priors) | scales


def monitored(data: UnitData, draws: Draws) -> tuple[pd.DataFrame, list[Floats]]:
    """Every parameter and area effect, in the order of DIMS."""
    names = [each.name for each in data.responses]
    rows: list[tuple[object, ...]] = []
    rows += [("beta", np.nan, name, term) for term in data.design.terms for name in names]
    rows += [
        (sd, np.nan, name, np.nan) for sd in ("area_sd", "unit_sd") if sd in draws for name in names
    ]
    rows += [("effect", area, n, np.nan) for area in data.areas.labels.tolist() for n in names]
    labels = pd.DataFrame(rows, columns=["quantity", "area", "indicator", "term"], dtype=object)
    values = [draws[name].reshape(*draws[name].shape[:2], -1) for name in DIMS if name in draws]
    return labels.assign(primary=True), values
