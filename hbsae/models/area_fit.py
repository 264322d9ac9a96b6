"""The result of a hierarchical Bayes fit of an area-level model."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, blocks, diagonal
from hbsae.errors import ConvergenceWarning, DataError, warn
from hbsae.models.area_posterior import AreaPosterior, parameters
from hbsae.models.area_result import AreaResult
from hbsae.models.parts.structure import Structure, get_structure, pooled, put_structure
from hbsae.posterior import criteria
from hbsae.posterior.conditional import Conditional
from hbsae.posterior.constrained import (
    UNDEFINED,
    constrained_bayes,
    constrained_table,
    constrained_warnings,
)
from hbsae.posterior.gains import gains_lines, gains_summary
from hbsae.results.layout import Estimates, estimates_table, range_warnings
from hbsae.results.result import Origin
from hbsae.results.storage import Stored
from hbsae.sampling.compat import inference_data
from hbsae.sampling.diagnostics import Diagnostics
from hbsae.sampling.run import Run
from hbsae.sampling.saving import get_run, put_run
from hbsae.sampling.target import Draws
from hbsae.seeds import stream
from hbsae.tables.direct import DirectTable

_DIMS = {
    "theta": "area indicator",
    "beta": "term indicator",
    "area_sd": "indicator",
    "area_corr": "indicator other_indicator",
}
_QUADRATURE_DRAWS = 1000  # the draws used where each needs a numerical integral for every area


class AreaFit(AreaResult):
    """Draws from the posterior of an area-level model, and all that follows from them."""

    kind = "area-hb"
    method = "hb"

    def __init__(self, origin: Origin, direct: DirectTable, structure: Structure, run: Run) -> None:
        super().__init__(origin, direct, structure)
        self._run = run
        self._theta = pooled(run.chains.draws["theta"])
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
        fit = cls(origin, posterior.direct, posterior.structure, run)
        new = [*run.notes, *posterior.prior_warnings(run.chains.draws), *fit._result_warnings()]
        alarm = [] if fit.converged else [fit.diagnostics.verdict]
        fit._origin = replace(origin, warnings=(*alarm, *notes, *new))
        warn(*new)
        fit._remind()
        return fit

    def _result_warnings(self) -> list[str]:
        mean, constrained = self._values(0.95).estimate, self._constrained[0]
        notes = range_warnings(self._direct, mean, "The estimates", ordered=False)
        if np.isnan(constrained).any():
            notes.append(UNDEFINED)
        if self._ppp.overall < 0.01:
            notes.append(
                f"The model fits badly (posterior predictive p-value {self._ppp.overall:.3f})."
                " Look for outlying areas, missing covariates, or understated sampling variances."
            )
        ordered = self._structure.link.ordered
        return notes + constrained_warnings(self._direct, self._theta, constrained, ordered=ordered)

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, bulk and tail ESS, MCSE and divergences, with the verdict on them."""
        return self._run.diagnostics

    @property
    def converged(self) -> bool:
        return self.diagnostics.converged

    def _remind(self) -> None:
        if not self.converged:
            warn(self.diagnostics.verdict, category=ConvergenceWarning)

    @cached_property
    def idata(self) -> Any:
        """For ArviZ. Area values are posterior["theta"] (chain, draw, area, indicator)."""
        self._remind()
        return inference_data({k: v.copy(deep=True) for k, v in self._stored().datasets().items()})

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, and the sds and correlations of the area effects."""
        self._remind()
        labels, draws = parameters(self._direct, self._structure, self._run.chains.draws)
        return labels.assign(**vars(Estimates.from_draws(pooled(draws), level)))

    def constrained(self, *, standardize: bool = True, sampled_only: bool = False) -> pd.DataFrame:
        """Ghosh-Maiti estimates, as spread out as the true values, with their posterior MSE.

        `standardize=False` gives the published formula, whose result depends on units.
        `sampled_only` constrains the areas that have data among themselves; others are blank.
        """
        self._remind()
        rows, ordered = self._structure.sampled | (not sampled_only), self._structure.link.ordered
        return constrained_table(self._direct, self._theta, rows, standardize, ordered=ordered)

    def dic(self) -> criteria.DIC:
        """The deviance information criterion, with the area values as its focus."""
        self._remind()
        return self._dic

    def ppp(self) -> criteria.PPP:
        """Posterior predictive p-values of the χ² discrepancy, overall and by indicator."""
        self._remind()
        return self._ppp

    def loo(self) -> criteria.LOO:
        """Leave-one-area-out cross-validation, with each area's effect integrated out."""
        self._remind()
        warn(*self._loo.warnings)
        return self._loo

    @cached_property
    def _constrained(self) -> tuple[Floats, Floats]:
        return constrained_bayes(self._theta)

    @cached_property
    def _dic(self) -> criteria.DIC:
        return criteria.dic(self._structure.sampling.log_likelihood, self._theta)

    @cached_property
    def _ppp(self) -> criteria.PPP:
        rng = stream(self._run.settings["seed"], "ppp")
        pairs = [
            self._structure.sampling.discrepancies(self._theta[part], rng)
            for part in blocks(len(self._theta), self._theta[0].size)
        ]
        observed, replicated = np.concatenate(pairs, axis=1)
        return criteria.ppp(observed, replicated, self._direct.indicators)

    @cached_property
    def _loo(self) -> criteria.LOO:
        if len(self._theta) < criteria.LEAST_LOO_DRAWS:
            raise DataError(criteria.TOO_FEW_DRAWS)
        sampled = self._structure.sampled
        structure = self._structure.only(sampled)
        densities = [
            Conditional.of(structure, mean, root).log_marginal()
            for mean, root in structure.latent_moments(self._affordable_draws())
        ]
        return criteria.loo(np.concatenate(densities), self._direct.areas.labels[sampled])

    def _affordable_draws(self) -> Draws:
        step = 1 if self._structure.gaussian else max(1, len(self._theta) // _QUADRATURE_DRAWS)
        return {name: values[:, ::step] for name, values in self._run.chains.draws.items()}

    def _values(self, level: float) -> Estimates:
        if level not in self._summaries:
            self._summaries[level] = Estimates.from_draws(self._theta, level)
        return self._summaries[level]

    def _weights(self) -> tuple[Floats, Floats]:
        structure, link, synthetic, weights = self._structure, self._structure.link, [], []
        for mean, root in structure.latent_moments(self._affordable_draws()):
            conditional = Conditional.of(structure, mean, root)
            jacobian = link.jacobian(conditional.latent())
            weight = jacobian @ conditional.data_weight() @ np.linalg.pinv(jacobian)
            weights.append(diagonal(weight) * structure.sampling.used)
            synthetic.append(link.values(mean))
        return np.concatenate(synthetic).mean(axis=0), np.concatenate(weights).mean(axis=0)

    def _table(self, level: float) -> pd.DataFrame:
        constrained, pmse = self._constrained
        return estimates_table(
            self._direct,
            self._values(level),
            self._structure.sampling.used,
            converged=self.converged,
            constrained=constrained,
            constrained_rmse=np.sqrt(pmse),
        )

    @property
    def _design_effect(self) -> float | None:
        """Σ n ÷ Σ n*, under a sampling model that has effective sizes."""
        size = getattr(self._structure.sampling, "n_effective", None)
        return None if size is None else float(self._direct.n[size > 0].sum() / size.sum())

    def _figures(self) -> dict[str, Any]:
        return {
            **self._run.summary(),
            "design_effect": self._design_effect,
            "smoothing": self._origin.options.get("smoothing"),
            "dic": self._dic.dic,
            "p_d": self._dic.p_d,
            "ppp": self._ppp.overall,
            "ppp_by_indicator": self._ppp.by_indicator,
            **gains_summary(self._gains()),
        }

    def _checks(self) -> list[str]:
        effect = self._design_effect
        return [
            *self._run.lines(),
            *([f"Design effect {effect:.2f}"] if effect and np.isfinite(effect) else []),
            *criteria.lines(self._dic, self._ppp.overall),
            *gains_lines(self._gains()),
        ]

    def _store(self, stored: Stored) -> None:
        put_structure(stored, self._direct, self._structure)
        put_run(stored, self._run, _DIMS)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        return cls(origin, *get_structure(stored), get_run(stored))
