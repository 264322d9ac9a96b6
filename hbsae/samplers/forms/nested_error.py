"""The nested-error posterior on per-area sums, with the area effects integrated out.

It is the posterior of `NestedError.build()`, and the tests hold it to that.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.data.area_sums import Sums
from hbsae.draws import Draws, auxiliary, pooled
from hbsae.estimators.nested_error.one_fold import Mixed
from hbsae.estimators.nested_error.reml import maximise
from hbsae.samplers.approximation import independent_axes
from hbsae.samplers.forms.records import PlainUnitTarget
from hbsae.samplers.grid import IndependentDraws, TwoVariances
from hbsae.samplers.target import Graph, Sampler


class NestedErrorTarget(PlainUnitTarget):
    @cached_property
    def _sums(self) -> list[Sums]:
        return [self.data.layout.sums(each.transformed) for each in self.data.responses]

    def graph(self) -> Graph:
        """Return the graph in which ȳ_d ~ N(x̄_d′β, σu² + σe²/n_d).

        The deviations from those means add −(n − D)/2 log 2πσe² − SSW(β)/2σe². So the graph grows
        with areas, not rows.
        """
        import pymc as pm
        import pytensor.tensor as pt

        layout, dims = self.data.layout, ("area", "indicator")
        n, reml = layout.groups.sizes * 1.0, [maximise(sums, "reml") for sums in self._sums]
        unit_guess = np.array([fit.unit_sd for fit in reml])
        # An estimate of zero is no place to start: allow what the data could not have detected.
        undetectable = unit_guess / np.sqrt(n.mean() * len(n) ** 0.5)
        area_guess = np.hypot([fit.area_sd for fit in reml], undetectable)
        start = {"log_unit_sd": np.log(unit_guess), "ratio": (area_guess / unit_guess) ** 2}
        likelihood, prior = self.main.likelihood, self.main.area_effects.prior
        with pm.Model(coords=self.coords) as model:
            beta = self._coefficients(area_guess, unit_guess)
            if self.priors.flat:  # whose σu is a multiple of σe
                likelihood.build_scale(self.priors)
                prior.build()
            else:
                prior.build()
                likelihood.build_scale(self.priors)
                start = prior.start(area_guess) | {"unit_sd": unit_guess}
            area_sd, unit_sd = model["area_sd"], model["unit_sd"]
            means = np.column_stack([sums.means for sums in self._sums])
            pm.Normal(
                "area_mean",
                pm.Data("x_mean", layout.means, dims=("area", "term")) @ beta,
                pt.sqrt(area_sd**2 + unit_sd**2 / pm.Data("n", n, dims="area")[:, None]),
                observed=pm.Data("y_mean", means, dims=dims),
                dims=dims,
            )
            # A row of zeros keeps these arrays from being empty when no covariate varies in areas.
            root = np.pad(layout.within[1], [(0, 1), (0, 0)])
            target = np.column_stack([[*s.projection, np.sqrt(s.rest)] for s in self._sums])
            squares = ((pm.Data("y_within", target) - pm.Data("x_within", root) @ beta) ** 2).sum(0)
            freedom = pm.Data("within_freedom", np.array(n.sum() - len(n)))
            pm.Potential("within", -(freedom * pt.log(unit_sd) + squares / (2 * unit_sd**2)).sum())
        return Graph(model, start | {"beta_rotated": np.zeros_like(self.priors.beta_mean)})

    def _coefficients(self, area_sd: Floats, unit_sd: Floats) -> Any:
        import pymc as pm

        parts = []
        for v, sums in enumerate(self._sums):
            mean, root = self.priors.of_indicator(v)
            whitened = sums.whitened((area_sd[v] / unit_sd[v]) ** 2) / unit_sd[v]
            x, y = whitened[:, :-1], whitened[:, -1]
            axes, centre, sd = independent_axes(x @ root, y - x @ mean, root)
            parts.append((mean - axes @ centre, axes, centre, sd))
        origin, axes, centre, sd = (np.stack(each, axis=-1) for each in zip(*parts, strict=True))
        dims = self.dims["beta"]
        if self.priors.flat:
            rotated = pm.Flat("beta_rotated", dims=dims)
        else:
            prior = pm.Data("prior_mean", centre), pm.Data("prior_sd", sd)
            rotated = pm.Normal("beta_rotated", *prior, dims=dims)
        deviation = (pm.Data("beta_axes", axes) * auxiliary(rotated)).sum(axis=1)
        return pm.Deterministic("beta", pm.Data("beta_origin", origin) + deviation, dims=dims)

    def grid_sampler(self) -> Sampler:
        return partial(IndependentDraws, self._independent_draws)

    def _independent_draws(self, count: int, rng: np.random.Generator) -> Draws:
        sizes, priors, parts = self.data.layout.groups.sizes * 1.0, self.priors, []
        for v, sums in enumerate(self._sums):
            prior = *priors.of_indicator(v), priors.flat, partial(self._log_prior, v)
            parts.append(TwoVariances(sums.whitened, sums.rest, sizes, *prior).draw(count, rng))
        stacked = (np.stack(each, axis=-1) for each in zip(*parts, strict=True))
        return dict(zip(("beta", "area_sd", "unit_sd"), stacked, strict=True))

    def _log_prior(self, v: int, area_sd: Floats, unit_sd: Floats) -> Floats:
        """Return the log prior, as a density of the logs of σu²/σe² and σe."""
        if self.priors.flat:
            return 2 * np.log(area_sd / unit_sd)
        area = self.main.area_effects.prior.log_density(area_sd, v)
        return area - (unit_sd / self.priors.unit_scale[v]) ** 2 / 2 + np.log(area_sd * unit_sd)

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        effects = []
        for v, response in enumerate(self.data.responses):
            mean, sd, _ = Mixed.of(self.data, response, pooled(draws), v).conditional(slice(None))
            effects.append(rng.normal(mean, sd))
        effect = np.stack(effects, axis=-1).reshape(*draws["beta"].shape[:2], -1, len(effects))
        return draws | {"effect": effect}
