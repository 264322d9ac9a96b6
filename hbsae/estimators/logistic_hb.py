"""The posterior of the logistic mixed model, and the criteria computed from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from hbsae.arrays import Floats, blocks
from hbsae.components.effects import AreaEffects, standardised_effect
from hbsae.components.hierarchy import pooled
from hbsae.components.priors import Priors, coefficient_warnings, independent_axes
from hbsae.components.unit_data import UnitData
from hbsae.errors import SpecError
from hbsae.estimators.binomial import Binomials
from hbsae.estimators.nested_error_hb import monitored
from hbsae.estimators.unit_checks import Criteria
from hbsae.mcmc import criteria
from hbsae.mcmc.target import Draws, Graph

_CRITERIA_DRAWS = 600  # each needs every cell


@dataclass(frozen=True, eq=False)
class LogisticPosterior:
    data: UnitData
    cells: Binomials
    priors: Priors

    def __post_init__(self) -> None:
        if self.priors.area_effects == "flat-ratio" or self.priors.unit_scale is not None:
            raise SpecError(
                "The logistic model has no unit variance, so no flat-ratio or unit_scale."
            )
        self.priors.area_scale(np.ones(1))

    @cached_property
    def _effects(self) -> AreaEffects:
        return AreaEffects(self.priors.area_effects, self.priors.area_scale(np.ones(1)), False)

    @cached_property
    def _coefficient_prior(self) -> tuple[Floats, Floats]:
        centre = logit(self.data.responses[0].values.mean())
        return self.priors.coefficients(self.data.layout.design, centre, 1.0)

    def graph(self) -> Graph:
        """Its coordinates come from a Gaussian approximation at the maximum likelihood fit."""
        import pymc as pm

        data, cells = self.data, self.cells
        estimate, sd = cells.maximise()
        mean, root = self._coefficient_prior
        whitener = np.linalg.inv(cells.beta_root(estimate, sd))
        axes, centre, spread = independent_axes(whitener @ root, whitener @ (estimate - mean), root)
        effect = cells.integrate(estimate, sd).mean
        p = expit(cells.design @ estimate + effect[cells.area])
        weight = cells.trials * p * (1 - p) + 1e-9
        precision = cells.by_area(weight)
        x_mean = cells.by_area(weight[:, None] * cells.design) / precision[:, None]
        level = (
            x_mean @ estimate
            + effect
            + cells.by_area(cells.successes - cells.trials * p) / precision
        )
        coords = {
            "area": data.areas.labels,
            "term": data.design.terms,
            "indicator": [data.responses[0].name],
        }
        with pm.Model(coords=coords) as model:
            rotated = pm.Normal(
                "beta_rotated", pm.Data("prior_mean", centre), pm.Data("prior_sd", spread)
            )
            beta = pm.Data("beta_origin", mean - axes @ centre) + (
                pm.Data("beta_axes", axes) * rotated
            ).sum(axis=1)
            pm.Deterministic("beta", beta[:, None], dims=("term", "indicator"))
            start = self._effects.graph(np.array([np.hypot(sd, 0.2)]))[1]
            area_sd, gap = (
                model["area_sd"][0],
                pm.Data("pilot_value", level) - (pm.Data("x_mean", x_mean) * beta).sum(axis=1),
            )
            u = area_sd * standardised_effect(
                "standard_effect", area_sd, pm.Data("pilot_precision", precision), gap
            )
            pm.Deterministic("effect", u[:, None], dims=("area", "indicator"))
            logits = (pm.Data("x", cells.design) * beta).sum(axis=1) + u[
                pm.Data("cell_area", cells.area)
            ]
            counts = {
                "n": pm.Data("trials", cells.trials.astype(int)),
                "observed": pm.Data("successes", cells.successes.astype(int)),
            }
            pm.Binomial("y", logit_p=logits, **counts)
        start |= {"beta_rotated": np.zeros(len(centre)), "standard_effect": np.zeros(len(level))}
        return Graph(model, start, ("beta", "area_sd", "effect"))

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return draws

    @property
    def draw_size(self) -> int:
        return len(self.data.areas) + len(self.data.design.terms)

    def monitored(self, draws: Draws) -> tuple[pd.DataFrame, list[Floats]]:
        return monitored(self.data, draws)

    def prior_warnings(self, draws: Draws) -> list[str]:
        data, (mean, root) = self.data, self._coefficient_prior
        names, areas = [data.responses[0].name], np.full(1, len(data.areas))
        prior = mean[:, None], np.linalg.norm(root, axis=1)[:, None]
        notes = self._effects.prior_warnings(pooled(draws["area_sd"]), areas, names)
        return notes + coefficient_warnings(pooled(draws["beta"]), *prior, data.design.terms, names)

    def resolved_priors(self) -> dict[str, Any]:
        return vars(self.priors) | {"scale": self._effects.scale}

    def assess(self, draws: Draws, rng: np.random.Generator) -> Criteria:
        """The p-value's discrepancy is Pearson's χ² of the areas' counts."""
        cells, step = self.cells, max(1, draws["beta"][..., 0, 0].size // _CRITERIA_DRAWS)
        beta, sd, effect = (pooled(draws[name])[..., 0] for name in ("beta", "area_sd", "effect"))
        both, terms = np.hstack([beta, effect]), beta.shape[1]

        def logits(values: Floats) -> Floats:
            return cells.design @ values[..., :terms].T + values[..., terms:].T[cells.area]

        def log_likelihood(values: Floats) -> Floats:
            rows = np.atleast_2d(values)
            parts = blocks(len(rows), len(cells.area))
            return np.concatenate([cells.log_density(logits(rows[p])).sum(axis=0) for p in parts])

        discrepancies = []
        for p in (expit(logits(values)) for values in both[::step]):
            expected, variance = (cells.by_area(cells.trials * m) for m in (p, p * (1 - p)))
            observed, replicated = (
                np.sum((cells.by_area(counts) - expected) ** 2 / variance)
                for counts in (cells.successes, rng.binomial(cells.trials.astype(int), p) * 1.0)
            )
            discrepancies.append((observed, replicated))
        pairs = zip(beta[::step], sd[::step], strict=True)
        marginal = np.array([cells.integrate(b, s, nodes=11).log_likelihood for b, s in pairs])
        return Criteria(
            criteria.dic(log_likelihood, both),
            criteria.loo_if_possible(marginal, self.data.areas.labels),
            criteria.UnitPPP(float(np.mean(np.diff(discrepancies) >= 0)), np.nan, np.nan),
            np.transpose(discrepancies),
        )
