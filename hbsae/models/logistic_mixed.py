"""The logistic mixed model, for a yes-or-no outcome in survey records."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from hbsae.arrays import Floats, sums
from hbsae.census.frames import Frame
from hbsae.census.generation import Draw, Predictive
from hbsae.census.plans import Fitted, Plan, on_effects
from hbsae.components.hierarchy import pooled
from hbsae.components.priors import Priors
from hbsae.components.transforms import Transform
from hbsae.components.unit_data import Joins
from hbsae.errors import DataError, listing
from hbsae.estimators.binomial import Binomials
from hbsae.estimators.findings import Findings
from hbsae.estimators.logistic_hb import LogisticPosterior
from hbsae.mcmc.target import Draws
from hbsae.models.unit_model import UnitModel
from hbsae.survey.survey import Survey
from hbsae.tables.read import Source
from hbsae.tables.table import Columns

_POSITIVE = Transform("threshold")


class LogisticMixed(UnitModel):
    """Area proportions of a binary outcome (MacGibbon and Tomberlin 1989).

        logit P(y_dj = 1) = x_dj′β + u_d,    u_d ~ N(0, σu²).

    Logits have no units, so by default σu ~ |N(0, 2.5²)|; see `Priors`. method="eb" fits by maximum
    likelihood with 25 adaptive quadrature nodes, and predicts the exact conditional mean.

    The formula's left side is a column of 0 and 1, or of true and false. The other arguments are as
    for `NestedError`.
    """

    _title = "Logistic mixed model"
    _methods = ("hb", "eb")
    _variances = 1
    _posterior: LogisticPosterior

    def __init__(
        self,
        formula: str,
        survey: Survey,
        *,
        covariates: Source | None = None,
        covariate_area: Columns | None = None,
        cluster_means: pd.DataFrame | None = None,
        priors: Priors | None = None,
        simulations: int | None = None,
        bootstrap: int | None = None,
    ) -> None:
        self._remember(locals())
        options = {"formula": formula, "simulations": simulations, "bootstrap": bootstrap}
        joins = Joins(covariates, covariate_area, cluster_means)
        super().__init__(survey, joins, priors, options, binary=True)
        data = self._data
        self._cells = cells = Binomials.of(data.layout, data.responses[0].values)
        self._posterior = LogisticPosterior(data, cells, self._priors)
        drift = cells.without_effects()[1]
        if np.abs(cells.design @ drift).max() > 0.01:
            sway = np.abs(drift) * np.ptp(cells.design, axis=0)
            terms = np.array(data.design.terms)[sway > 0.1 * sway.max()]
            raise DataError(
                f"'{data.responses[0].name}' is completely separated by {listing(terms)} in "
                f"{data.table.name}: some values predict it without error, so the coefficients "
                "are infinite. Merge that category with another, or drop the term."
            )

    def _fitted(self, method: str, seed: int, draws: Draws | None) -> Fitted:
        if draws is None:
            beta, sd = self._cells.maximise()
            return _Estimated(self._cells, beta, sd)
        return _Drawn(*(pooled(draws[name])[..., 0] for name in ("beta", "area_sd", "effect")))

    def _describe(self, fitted: Fitted) -> Findings:
        data, cells, findings = self._data, self._cells, Findings()
        response = data.responses[0]
        about = {"indicator": response.name}
        if isinstance(fitted, _Estimated):
            beta, sd, integral = (
                fitted.beta,
                np.array(fitted.sd),
                cells.integrate(fitted.beta, fitted.sd),
            )
            effect, effect_sd = integral.mean, integral.sd
            root = cells.beta_root(beta, fitted.sd)
            findings.add_parameters(about, data.design.terms, beta, root, area_sd=fitted.sd)
            findings.add_check(about, "log likelihood", integral.log_likelihood.sum())
            findings.note_zero_variance(response.name, fitted.sd)
        else:
            assert isinstance(fitted, _Drawn)
            beta, sd = fitted.beta.mean(axis=0), fitted.sd
            effect, effect_sd = fitted.effect.mean(axis=0), fitted.effect.std(axis=0)
        findings.add_check(about, "icc", np.mean(sd**2 / (sd**2 + np.pi**2 / 3)))
        # What the sample explains of an effect's variance is the variance of its prediction.
        variance = float(np.mean(sd**2))
        weight = np.maximum(1 - effect_sd**2 / variance, 0) if variance else 0 * effect
        standardised = effect / np.sqrt(np.where(weight > 0, weight * variance, np.nan))
        findings.add_normality(about, "area", standardised)
        findings.add_areas(data, about, effect=effect, residual=standardised, direct_weight=weight)
        p = expit(data.layout.design @ beta + effect[data.layout.groups.codes])
        findings.units[response.name] = {"residual": (response.values - p) / np.sqrt(p * (1 - p))}
        return findings


def _logistic(normal: Floats) -> Floats:
    return logit(ndtr(normal))


def _predictive(beta: Floats, effect_mean: Floats, effect_sd: Floats) -> Predictive:
    """y is 1 where x′β + u + a logistic error is positive."""
    return Predictive(_POSITIVE, beta[None], effect_mean, effect_sd, 1.0, error_shape=_logistic)


@dataclass(frozen=True, eq=False)
class _Drawn:
    by_cluster: ClassVar[bool] = False
    strata: ClassVar[None] = None

    beta: Floats
    sd: Floats
    effect: Floats

    def plan(self, frame: Frame, variables: int) -> Plan:
        spread = partial(on_effects, frame.place, frame.effects)

        def source(index: int, rng: np.random.Generator) -> Draw:
            return Draw(
                [
                    _predictive(
                        self.beta[index], spread(self.effect[index], 0), spread(0, self.sd[index])
                    )
                ]
            )

        return Plan(source)


@dataclass(frozen=True, eq=False)
class _Estimated:
    by_cluster: ClassVar[bool] = False
    strata: ClassVar[None] = None

    cells: Binomials
    beta: Floats
    sd: float

    def plan(self, frame: Frame, variables: int) -> Plan:
        spread, zero = partial(on_effects, frame.place, frame.effects), np.zeros(frame.effects)

        def given(cells: Binomials, beta: Floats, sd: float) -> Draw:
            integral = cells.integrate(beta, sd)
            points, weights = np.polynomial.hermite_e.hermegauss(integral.effects.shape[1])
            nodes = (
                spread(integral.effects, sd * points),
                spread(integral.weights, weights / weights.sum()),
            )
            predictive = _predictive(beta, spread(integral.mean, 0), spread(integral.sd, sd))
            return Draw([replace(predictive, effect_nodes=nodes)])

        def refit(values: Floats) -> tuple[Draw, Floats]:
            cells = replace(self.cells, successes=sums(self.cells.cell, values[0]))
            return given(cells, *cells.maximise()), values

        draw = given(self.cells, self.beta, self.sd)
        return Plan(
            lambda index, rng: draw, Draw([_predictive(self.beta, zero, zero + self.sd)]), refit
        )
