"""The result of a hierarchical Bayes fit of an area-level model."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from hbsae.arrays import Floats, blocks, diagonal, matvec
from hbsae.components.hierarchy import Hierarchy, get_hierarchy, pooled, put_hierarchy
from hbsae.errors import ConvergenceWarning, DataError, warn
from hbsae.estimators.area_hb import AreaPosterior, parameters
from hbsae.estimators.conditional import Conditional
from hbsae.fits.area_result import AreaResult
from hbsae.mcmc import criteria
from hbsae.mcmc.compat import inference_data
from hbsae.mcmc.diagnostics import Diagnostics
from hbsae.mcmc.posterior import get_run, put_run
from hbsae.mcmc.run import Run
from hbsae.mcmc.target import Draws
from hbsae.parallel import in_threads
from hbsae.results.base import Origin
from hbsae.results.constrained import (
    UNDEFINED,
    constrained_bayes,
    constrained_table,
    constrained_warnings,
)
from hbsae.results.layout import Estimates, range_warnings
from hbsae.results.storage import Stored
from hbsae.seeds import stream
from hbsae.tables.direct_table import DirectTable

_DIMS = {
    "theta": "area indicator",
    "beta": "term indicator",
    "area_sd": "indicator",
    "area_corr": "indicator other_indicator",
}
_QUADRATURE_DRAWS = 1000  # the draws used where each needs a numerical integral for every area
_PPP_CELLS = 10_000_000  # beyond this, p-values use fewer draws, but at least 1,500
_DESCRIPTIVE_CELLS = 1_000_000


class AreaFit(AreaResult):
    """Draws from the posterior of an area-level model, and all that follows from them."""

    kind = "area-hb"
    method = "hb"

    def __init__(self, origin: Origin, direct: DirectTable, hierarchy: Hierarchy, run: Run) -> None:
        super().__init__(origin, direct, hierarchy)
        self._run = run
        self.draws = pooled(run.chains.draws["theta"])
        self._summaries: dict[float, Estimates] = {}

    @classmethod
    def of(
        cls,
        posterior: AreaPosterior,
        run: Run,
        title: str,
        options: dict[str, Any],
        notes: list[str],
    ) -> Self:
        origin = Origin.now(title, options | {"sampler": run.settings}, notes)
        fit = cls(origin, posterior.direct, posterior.hierarchy, run)
        new = [*run.notes, *posterior.prior_warnings(run.chains.draws), *fit._result_warnings()]
        alarm = [] if fit.converged else [fit.diagnostics.verdict]
        fit.origin = replace(origin, warnings=(*alarm, *notes, *new))
        warn(*new)
        fit.warn_unless_converged()
        return fit

    def _result_warnings(self) -> list[str]:
        mean, constrained = self.summarised(0.95).estimate, self._constrained[0]
        notes = range_warnings(self.direct, mean, "The estimates", ordered=False)
        if np.isnan(constrained).any():
            notes.append(UNDEFINED)
        if self._ppp.overall < 0.01:
            notes.append(
                f"The model fits badly (posterior predictive p-value {self._ppp.overall:.3f})."
                " Look for outlying areas, missing covariates, or understated sampling variances."
            )
        ordered = self.hierarchy.link.ordered
        return notes + constrained_warnings(self.direct, self.draws, constrained, ordered=ordered)

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, bulk and tail ESS, MCSE and divergences, with the verdict on them."""
        return self._run.diagnostics

    @property
    def converged(self) -> bool:
        return self.diagnostics.converged

    def warn_unless_converged(self) -> None:
        if not self.converged:
            warn(self.diagnostics.verdict, category=ConvergenceWarning)

    @cached_property
    def idata(self) -> Any:
        """For ArviZ. Area values are posterior["theta"] (chain, draw, area, indicator)."""
        self.warn_unless_converged()
        return inference_data({k: v.copy(deep=True) for k, v in self.stored().datasets().items()})

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, and the sds and correlations of the area effects."""
        self.warn_unless_converged()
        labels, draws = parameters(self.direct, self.hierarchy, self._run.chains.draws)
        return labels.assign(**vars(Estimates.from_draws(pooled(draws), level)))

    def constrained(self, *, standardize: bool = True, sampled_only: bool = False) -> pd.DataFrame:
        """Ghosh-Maiti estimates, as spread out as the true values, with their posterior MSE.

        `standardize=False` gives the published formula, whose result depends on units.
        `sampled_only` constrains the areas that have data among themselves; others are blank.
        """
        self.warn_unless_converged()
        rows, ordered = self.hierarchy.sampled | (not sampled_only), self.hierarchy.link.ordered
        return constrained_table(self.direct, self.draws, rows, standardize, ordered=ordered)

    def dic(self) -> criteria.DIC:
        """The deviance information criterion, with the area values as its focus."""
        self.warn_unless_converged()
        return self._dic

    def ppp(self) -> criteria.PPP:
        """Posterior predictive p-values of the χ² discrepancy, overall and by indicator."""
        self.warn_unless_converged()
        return self._ppp

    def loo(self) -> criteria.LOO:
        """Leave-one-area-out cross-validation, with each area's effect integrated out."""
        self.warn_unless_converged()
        warn(*self._loo.warnings)
        return self._loo

    @cached_property
    def _constrained(self) -> tuple[Floats, Floats]:
        return constrained_bayes(self.draws)

    @cached_property
    def _dic(self) -> criteria.DIC:
        return criteria.dic(self.hierarchy.sampling.log_likelihood, self.draws)

    @cached_property
    def _ppp(self) -> criteria.PPP:
        observed, replicated = self._all_discrepancies
        return criteria.ppp(observed, replicated, self.direct.indicators)

    def _discrepancies(self) -> Floats:
        return self._all_discrepancies[..., 0]

    def _chain(self, row: int) -> Floats:
        """The draws (chain, draw) of a row of the diagnostics."""
        draws, cells = self._run.chains.draws, self.draws[0].size
        if row < cells:
            return draws["theta"].reshape(*draws["theta"].shape[:2], -1)[..., row]
        return parameters(self.direct, self.hierarchy, draws)[1][..., row - cells]

    @cached_property
    def _all_discrepancies(self) -> Floats:
        draws = self.draws[:: max(1, min(self.draws.size // _PPP_CELLS, len(self.draws) // 1500))]

        def pair(part: slice) -> tuple[Floats, Floats]:
            rng = stream(self.origin.seed, "ppp", part.start)
            return self.hierarchy.sampling.discrepancies(draws[part], rng)

        parts = list(blocks(len(draws), 4 * draws[0].size))
        return np.concatenate(in_threads(pair, parts), axis=1)

    @cached_property
    def _loo(self) -> criteria.LOO:
        if len(self.draws) < criteria.LEAST_LOO_DRAWS:
            raise DataError(criteria.TOO_FEW_DRAWS)
        sampled = self.hierarchy.sampled
        hierarchy = self.hierarchy.only(sampled)
        count = len(self.draws) if hierarchy.gaussian else _QUADRATURE_DRAWS
        densities = [
            Conditional.of(hierarchy, mean, root).log_marginal()
            for mean, root in hierarchy.latent_moments(self._thinned(count))
        ]
        return criteria.loo(np.concatenate(densities), self.direct.areas.labels[sampled])

    def _thinned(self, count: int) -> Draws:
        step = max(1, len(self.draws) // count)
        return {name: values[:, ::step] for name, values in self._run.chains.draws.items()}

    def summarised(self, level: float) -> Estimates:
        if level not in self._summaries:
            self._summaries[level] = Estimates.from_draws(self.draws, level)
        return self._summaries[level]

    def _weights(self) -> tuple[Floats, Floats]:
        hierarchy, link, synthetic, weights = self.hierarchy, self.hierarchy.link, [], []
        for mean, root in hierarchy.latent_moments(self._thinned(self._descriptive_draws)):
            conditional = Conditional.of(hierarchy, mean, root)
            jacobian = link.jacobian(conditional.latent())
            weight = jacobian @ conditional.data_weight() @ np.linalg.pinv(jacobian)
            weights.append(diagonal(weight) * hierarchy.sampling.used)
            synthetic.append(link.values(mean))
        return np.concatenate(synthetic).mean(axis=0), np.concatenate(weights).mean(axis=0)

    @property
    def _descriptive_draws(self) -> int:
        """Fewer for many areas, which pin the parameters down."""
        return int(np.clip(_DESCRIPTIVE_CELLS // self.draws[0].size, 100, _QUADRATURE_DRAWS))

    def _residuals(self) -> Floats:
        hierarchy, rng, scores = self.hierarchy, stream(self.origin.seed, "residuals"), []
        for mean, root in hierarchy.latent_moments(self._thinned(self._descriptive_draws)):
            theta, variance = mean, (root**2).sum(axis=-1)
            if not hierarchy.link.linear:
                theta = hierarchy.link.values(mean + matvec(root, rng.standard_normal(mean.shape)))
                variance = np.zeros(())
            sd = np.sqrt(variance + hierarchy.sampling.variance(theta))
            scores.append((hierarchy.sampling.values - theta) / sd)
        z = np.concatenate(scores)
        below, above = (logsumexp(log_ndtr(side * z), axis=0) - np.log(len(z)) for side in (1, -1))
        return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))

    def _more_columns(self) -> dict[str, Floats]:
        constrained, pmse = self._constrained
        return {"constrained": constrained, "constrained_rmse": np.sqrt(pmse)}

    @property
    def _design_effect(self) -> float | None:
        """Σ n ÷ Σ n*, under a sampling model that has effective sizes."""
        size = getattr(self.hierarchy.sampling, "n_effective", None)
        return None if size is None else float(self.direct.n[size > 0].sum() / size.sum())

    def method_figures(self) -> dict[str, Any]:
        return {
            **self._run.summary(),
            "design_effect": self._design_effect,
            "smoothing": self.origin.options.get("smoothing"),
            "dic": self._dic.dic,
            "p_d": self._dic.p_d,
            "ppp": self._ppp.overall,
            "ppp_by_indicator": self._ppp.by_indicator,
        }

    def method_checks(self) -> list[str]:
        effect = self._design_effect
        return [
            *self._run.lines(),
            *([f"Design effect {effect:.2f}"] if effect and np.isfinite(effect) else []),
            *criteria.lines(self._dic, self._ppp.overall),
        ]

    def _store(self, stored: Stored) -> None:
        put_hierarchy(stored, self.direct, self.hierarchy)
        put_run(stored, self._run, _DIMS)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        return cls(origin, *get_hierarchy(stored), get_run(stored))
