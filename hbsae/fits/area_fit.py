"""The result of a hierarchical Bayes fit of an area-level model."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Mask, blocks, double
from hbsae.checks.areas.collapse import collapse_warnings
from hbsae.checks.areas.evidence import Evidence
from hbsae.checks.areas.left_out import left_out
from hbsae.checks.areas.shrinkage import LeftOutPredictions, left_out_predictions
from hbsae.checks.skipping import checks_are_wanted
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.stored_hierarchy import get_hierarchy, put_hierarchy
from hbsae.doubts import LARGE_FACTOR, Doubt
from hbsae.draws import Draws, in_blocks, pooled
from hbsae.errors import warn
from hbsae.fits.area_draws import AreaValues, measured_error, reported
from hbsae.fits.area_result import AreaResult
from hbsae.fits.bayesian import Bayesian, alarm
from hbsae.parallel import in_threads
from hbsae.results.base import Origin
from hbsae.results.blockwise import by_areas, empty_draws
from hbsae.results.constrained import (
    UNDEFINED,
    constrained_among,
    constrained_table,
    constrained_warnings,
)
from hbsae.results.layout import Estimates, range_warnings
from hbsae.results.long_tails import LongTails
from hbsae.results.storage import Stored
from hbsae.samplers.criteria import LOO, PPP, Criteria, dic, loo, ppp
from hbsae.samplers.posterior import Posterior, Replicates
from hbsae.seeds import stream
from hbsae.tables.estimates.direct_table import DirectTable

_QUADRATURE_DRAWS = 1000  # the draws used where each needs a numerical integral for every area
# Beyond so many values, p-values use fewer draws. With 1,000 they err by 0.016 at most, and by
# 0.003 near 0.01.
_PPP_CELLS, _LEAST_PPP_DRAWS = 500_000, 1000
# Residuals and synthetic estimates use as many draws as the first number of values allows. With 300
# they err by about 0.03 and 0.07 sds, and they have fewer only beyond the second number.
_DESCRIPTIVE_CELLS, _DESCRIPTIVE_DRAWS, _MOST_DESCRIPTIVE_CELLS = 150_000, 300, 1_000_000


class AreaFit(Bayesian[PPP], AreaResult):
    """Draws from the posterior of an area-level model, and all that follows from them."""

    kind = "area-hb"
    method = "hb"
    posterior: Posterior

    def __init__(
        self,
        origin: Origin,
        direct: DirectTable,
        hierarchy: Hierarchy,
        posterior: Posterior,
        values: Floats | None = None,
    ) -> None:
        """`values` are draws of the areas' own values, where those are not the model's θ."""
        super().__init__(origin, direct, hierarchy)
        self.posterior = posterior
        self._values = values
        self.draws = reported(posterior.draws["theta"] if values is None else values, direct)
        self._summaries: dict[float, Estimates] = {}

    @classmethod
    def of(
        cls,
        origin: Origin,
        direct: DirectTable,
        hierarchy: Hierarchy,
        posterior: Posterior,
        notes: list[str],
        *,
        common_error: bool,
    ) -> Self:
        """Return a new fit, and give its warnings: the sampler's, then `notes`, then its own."""
        values = AreaValues(hierarchy, posterior.draws, origin.seed)
        fit = cls(origin, direct, hierarchy, posterior, values.drawn())
        if common_error:
            error, shares = measured_error(fit.evidence(), fit.draws)
            options = {"common_error": True, "common_errors": error.record(direct.indicators)}
            origin = replace(origin, options=origin.options | options)
            fit = cls(origin, direct, hierarchy, posterior, values.with_error(error, shares))
        new = [*posterior.notes, *notes, *(fit._result_warnings() if checks_are_wanted() else ())]
        fit.origin = replace(origin, warnings=(*alarm(posterior), *origin.warnings, *new))
        warn(*new)
        fit.run_checks()
        fit.warn_unless_converged()
        return fit

    def _result_warnings(self) -> list[str]:
        mean = self.summarised(0.95).estimate
        constrained = self._constrained[0]
        notes = range_warnings(self.direct, mean, "The estimates", ordered=False)
        if (transform := self.hierarchy.transform) and "zeta" in self.posterior.draws:
            low, high = transform.limits
            zeta = self.posterior.draws["zeta"]
            beyond = by_areas(lambda block: ((block < low) | (block > high)).mean(axis=0), zeta)
            notes += transform.warnings(self.direct, beyond)
        notes += self._tails.warnings(self.direct)
        if np.isnan(constrained[self._with_means]).any():
            notes.append(UNDEFINED)
        if self.criteria and (p := self.criteria.ppp.overall) < 0.01:
            text = (
                f"The model fits badly (posterior predictive p-value {p:.3f}). Look for outlying "
                "areas, missing covariates, or understated sampling variances."
            )
            observed, replicated = self.criteria.discrepancies.mean(axis=1)
            large = observed > LARGE_FACTOR**2 * replicated
            notes.append(Doubt(text, "predictive check") if large else text)
        return notes + constrained_warnings(
            self.direct, self.draws, constrained, ordered=self.ordered
        )

    def _prior_warnings(self, each: list[Evidence]) -> list[str]:
        if (sd := self.posterior.draws.get("area_sd")) is None:
            return []
        return [d for e in each for d in collapse_warnings(e, self.draws[..., e.k], sd[:, e.k])]

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients, the effects' sds and correlations, and intervals at `level`."""
        return self.require_posterior("Parameters").parameters(level).infer_objects()

    def constrained(self, *, standardize: bool = True, sampled_only: bool = False) -> pd.DataFrame:
        """Return Ghosh-Maiti estimates, as spread out as the true values, with their posterior MSE.

        `standardize=False` gives the published formula, whose result depends on units.
        `sampled_only` constrains the areas that have data among themselves; others are blank.
        """
        self.warn_unless_converged()
        rows = np.asarray(self.in_sample.any(axis=1)) | (not sampled_only)
        return constrained_table(
            self.direct,
            self.draws,
            rows & self._with_means,
            standardize,
            ordered=self.ordered,
            modelled=self.hierarchy.count,
        )

    def to_arviz(self, *, thin: int = 1) -> Any:
        """Return the draws with the groups that `az.loo`, `az.compare` and predictive plots read.

        The log likelihood is by area, with its effect integrated out. Each indicator's direct
        estimates have their replicates. `thin` keeps one draw in so many, to save time and memory.
        """
        sampling, sampled = self.hierarchy.sampling, self.hierarchy.sampled
        labels, names = self.direct.areas.labels, self.direct.indicators

        def replicates(draws: Draws) -> Replicates:
            rng = stream(self.origin.seed, "replicates")
            data = {}
            again = np.concatenate(
                [
                    sampling.given(block).replicate(self.hierarchy.seen(block), rng)
                    for block in in_blocks(draws, sampling.used.size)
                ]
            )
            for k, rows in enumerate(sampling.used.T):
                dim = "sampled_area" if (rows == sampled).all() else f"sampled_area_{k}"
                data[names[k]] = dim, labels[rows], sampling.values[rows, k], again[:, rows, k]
            return Replicates(labels[sampled], self._log_marginal(draws), data)

        return self.require_posterior("to_arviz").to_arviz(thin, replicates)

    @cached_property
    def _constrained(self) -> tuple[Floats, Floats]:
        return constrained_among(
            self.direct, self.draws, self._with_means, True, modelled=self.hierarchy.count
        )

    @cached_property
    def _tails(self) -> LongTails:
        return LongTails.of(self.direct, self.draws)

    @property
    def _with_means(self) -> Mask:
        """The areas whose posteriors have the moments that constrained Bayes needs."""
        return np.asarray(~self._tails.without_mean.any(axis=1))

    @cached_property
    def criteria(self) -> Criteria | None:
        sampling, draws = self.hierarchy.sampling, self.posterior.draws
        cells = self.draws[0].size
        step = max(1, min(self.draws.size // _PPP_CELLS, len(self.draws) // _LEAST_PPP_DRAWS))

        def discrepancies(rows: slice) -> tuple[Floats, Floats]:
            block = {name: double(values[::step][rows]) for name, values in draws.items()}
            rng = stream(self.origin.seed, "ppp", rows.start)
            return sampling.given(block).discrepancies(self.hierarchy.seen(block), rng)

        def log_likelihood(block: Draws) -> Floats:
            return sampling.given(block).log_likelihood(self.hierarchy.seen(block))

        slices = list(blocks(len(self.draws[::step]), 4 * cells))
        pairs = np.concatenate(in_threads(discrepancies, slices), axis=1)
        p_values = ppp(pairs[0], pairs[1], self.direct.indicators[: self.hierarchy.count])
        return Criteria(dic(log_likelihood, draws, cells), p_values, pairs[..., 0])

    def _log_marginal(self, draws: Draws) -> Floats:
        """Return the log likelihood (draw, sampled area), with the area effects integrated out."""
        sampled = self.hierarchy.sampled
        found = empty_draws(len(draws["theta"]), (int(sampled.sum()),), "The log likelihood")
        for rows, prior in left_out(self.hierarchy, draws):
            found[rows] = prior.only(sampled).log_marginal()
        return found

    @cached_property
    def _loo(self) -> LOO | None:
        step = 1 if self.hierarchy.gaussian else self.posterior.count // _QUADRATURE_DRAWS
        labels = self.direct.areas.labels[self.hierarchy.sampled]
        return loo(self._log_marginal(self.posterior.thinned(step)), labels)

    def summarised(self, level: float) -> Estimates:
        if level not in self._summaries:
            values, tails = Estimates.from_draws(self.draws, level), self._tails
            estimate, sd = tails.estimates(values.estimate), tails.sds(values.sd)
            values = replace(values, estimate=estimate, sd=sd)
            self._summaries[level] = values.with_known(self.direct)
        return self._summaries[level]

    @cached_property
    def _predictions(self) -> LeftOutPredictions:
        """The leave-one-out predictions, from fewer draws where many areas pin parameters down."""
        size = self.draws[0].size
        most = int(np.clip(_MOST_DESCRIPTIVE_CELLS // size, 100, _QUADRATURE_DRAWS))
        count = min(max(_DESCRIPTIVE_CELLS // size, _DESCRIPTIVE_DRAWS), most)
        draws = self.posterior.thinned(self.posterior.count // count)
        repeats = most // count  # a precise estimate's tails need many values of its area
        rng = stream(self.origin.seed, "residuals")
        return left_out_predictions(self.hierarchy, draws, repeats, rng)

    def _weights(self) -> tuple[Floats, Floats]:
        return self._predictions.synthetic, self._predictions.weight

    def _residuals(self) -> Floats:
        return self._predictions.residual

    def _more_columns(self) -> dict[str, Floats]:
        constrained, pmse = self._constrained
        return {"constrained": constrained, "constrained_rmse": np.sqrt(pmse)}

    @property
    def _design_effect(self) -> float | None:
        """The design effect Σ n ÷ Σ n*, under a sampling model that has effective sizes."""
        size = getattr(self.hierarchy.sampling, "n_effective", None)
        if size is None or not (size > 0).any():
            return None
        if self.hierarchy.errors is not None:  # whose share the sampling model's sizes lack
            size = np.where(size > 0, self.direct.n_effective, 0)
        elif self.hierarchy.finite is not None:
            size = size / (1 - self.hierarchy.finite.removed)
        return float(self.direct.n[size > 0].sum() / size.sum())

    def method_figures(self) -> dict[str, Any]:
        own = {
            "design_effect": self._design_effect,
            "smoothing": self.origin.options.get("smoothing"),
        }
        return super().method_figures() | own | AreaResult.method_figures(self)

    def _shown_parameters(self, level: float) -> pd.DataFrame:
        return self.parameters(level)

    def method_checks(self) -> list[str]:
        effect = self._design_effect
        own = [f"Design effect {effect:.2f}"] if effect and np.isfinite(effect) else []
        return super().method_checks() + own + AreaResult.method_checks(self)

    def _store(self, stored: Stored) -> None:
        put_hierarchy(stored, self.direct, self.hierarchy)
        self.posterior.store(stored)
        if self._values is not None:
            by_chain = self._values.reshape(self.posterior.chains.draws["theta"].shape)
            stored.put("predictions", "theta", "chain draw area indicator", by_chain)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        direct, hierarchy = get_hierarchy(stored)
        values = None
        if "predictions" in stored.groups:
            values = pooled({"theta": stored.get("predictions", "theta")})["theta"]
        return cls(origin, direct, hierarchy, Posterior.restore(stored), values)
