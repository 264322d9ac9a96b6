"""The logistic mixed model's posterior on pooled records.

It is the posterior of `LogisticMixed.build()`, and the tests hold it to that.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit

from hbsae.estimators.binomial import Binomials
from hbsae.samplers.approximation import independent_axes, rotated_coefficients, standardised_effect
from hbsae.samplers.forms.records import PlainUnitTarget
from hbsae.samplers.target import Graph


class LogisticTarget(PlainUnitTarget):
    @cached_property
    def cells(self) -> Binomials:
        return Binomials.of(self.data.layout, self.data.responses[0].values)

    def graph(self) -> Graph:
        """Return it in coordinates from a Gaussian approximation at the maximum likelihood fit."""
        import pymc as pm

        cells, prior = self.cells, self.main.area_effects.prior
        (estimate, sd), (mean, root) = cells.maximise(), self.priors.of_indicator(0)
        whitener = np.linalg.inv(cells.beta_root(estimate, sd))
        axes = independent_axes(whitener @ root, whitener @ (estimate - mean), root)
        effect = cells.integrate(estimate, sd).mean
        p = expit(cells.design @ estimate + effect[cells.area])
        weight = cells.trials * p * (1 - p) + 1e-9
        precision = cells.by_area(weight)
        x_mean = cells.by_area(weight[:, None] * cells.design) / precision[:, None]
        step = cells.by_area(cells.successes - cells.trials * p) / precision
        level = x_mean @ estimate + effect + step
        with pm.Model(coords=self.coords) as model:
            beta, area_sd = rotated_coefficients(mean[:, None], *axes)[:, 0], prior.build()[0, 0]
            gap = pm.Data("pilot_value", level) - (pm.Data("x_mean", x_mean) * beta).sum(axis=1)
            own = pm.Data("pilot_precision", precision)
            u = area_sd * standardised_effect("standard_effect", area_sd, own, gap)
            pm.Deterministic("effect", u[:, None], dims=self.dims["effect"])
            fixed = (pm.Data("x", cells.design) * beta).sum(axis=1)
            pm.Binomial(
                "y",
                logit_p=fixed + u[pm.Data("cell_area", cells.area)],
                n=pm.Data("trials", cells.trials.astype(int)),
                observed=pm.Data("successes", cells.successes.astype(int)),
            )
        start = {"beta_rotated": np.zeros(len(mean)), "standard_effect": np.zeros(len(level))}
        return Graph(model, prior.start(np.array([np.hypot(sd, 0.2)])) | start)
