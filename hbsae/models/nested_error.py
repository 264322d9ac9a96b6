"""The nested-error model, for survey records and a census."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hbsae.census.transforms import TRANSFORMS
from hbsae.errors import (
    SpecError,
    check_between,
    check_choice,
    check_count,
    check_flag,
    listing,
    warn,
)
from hbsae.models.parts.structure import pooled
from hbsae.models.priors import Priors
from hbsae.models.unit import fitting
from hbsae.models.unit.criteria import assess
from hbsae.models.unit.ell import ERRORS
from hbsae.models.unit.fit import METHOD_NAMES, Sampled, UnitFit, check_effort
from hbsae.models.unit.inputs import Joins, prepare
from hbsae.models.unit.posterior import UnitPosterior
from hbsae.results.result import Origin, json_ready
from hbsae.sampling.compat import quiet_pytensor
from hbsae.sampling.run import run_chains
from hbsae.sampling.settings import Settings
from hbsae.sampling.target import Draws
from hbsae.seeds import resolve_seed, stream
from hbsae.survey.survey import Survey
from hbsae.tables.read import Source
from hbsae.tables.table import Columns

# Options that only some methods use, with their defaults.
_USED_BY: dict[str, tuple[object, tuple[str, ...]]] = {
    "estimator": ("reml", ("eb", "fast-eb")),
    "bootstrap": (None, ("eb", "fast-eb")),
    "subsample": (None, ("fast-eb",)),
    "errors": ("normal", ("ell",)),
    "variance_formula": (None, ("ell",)),
    "by_stratum": (None, ("ell",)),
}


class NestedError:
    """The unit-level model of Battese, Harter and Fuller (1988), for poverty mapping.

    For unit j in area d,

        T(y_dj) = x_dj′β + u_d + e_dj,    u_d ~ N(0, σu²),    e_dj ~ N(0, σe²).

    By default σu and σe are half-normal with 2.5 times the sd of T(y) as their scale; see `Priors`.
    If the survey has a deprivation score, that gets the same model, and the two are generated
    together with the correlations found in the sample.

    Parameters
    ----------
    formula
        "income ~ age + C(education)". The population must have the same covariates.
    survey
        A `Survey`. Its weights serve the direct estimates, and the fit only if `weighted`.
    transform, shift, power
        T is "none", "log" of y + shift, "box-cox" of y + shift, or "cloglog". The Box-Cox power is
        estimated by REML unless it is given.
    score_transform
        T for the deprivation score.
    covariates, covariate_area
        A table of covariates by area, and its id columns, to add to survey and population alike.
    cluster_means
        The same by cluster: the result of `Population.cluster_means`.
    priors
        For method "hb": a `Priors`.
    estimator, weighted
        For the EB methods: "reml" or "ml", and whether to use the survey's weights (pseudo-EB).
        ELL takes `weighted` too.
    simulations
        How many populations to generate: 1,200 for HB, else 200.
    bootstrap
        For the EB methods: the replicates of the MSE, 200 by default, or 0 for none.
    subsample
        For fast EB: the units generated in each area. By default the survey's, and at least 50.
    errors, variance_formula, by_stratum
        For ELL: "normal", "t" or "empirical"; the covariates of the error variance (by default the
        formula's, or "1" for none); and a column whose groups each get their own model.
    """

    def __init__(
        self,
        formula: str,
        survey: Survey,
        *,
        transform: str = "none",
        shift: float = 0,
        power: float | None = None,
        score_transform: str = "cloglog",
        covariates: Source | None = None,
        covariate_area: Columns | None = None,
        cluster_means: pd.DataFrame | None = None,
        priors: Priors | None = None,
        estimator: str = "reml",
        weighted: bool = False,
        simulations: int | None = None,
        bootstrap: int | None = None,
        subsample: int | None = None,
        errors: str = "normal",
        variance_formula: str | None = None,
        by_stratum: str | None = None,
    ) -> None:
        self._options: dict[str, Any] = {
            "formula": formula,
            "transform": transform,
            "shift": shift,
            "power": power,
            "score_transform": score_transform,
            "estimator": estimator,
            "weighted": weighted,
            "simulations": simulations,
            "bootstrap": bootstrap,
            "subsample": subsample,
            "errors": errors,
            "variance_formula": variance_formula,
            "by_stratum": by_stratum,
        }
        _check_options(self._options)
        if not isinstance(survey, Survey):
            raise SpecError("survey must be made by hbsae.Survey(table, area=...).")
        if not isinstance(priors, Priors | None):
            raise SpecError("priors must be made by hbsae.Priors(...).")
        if weighted and not survey._has_weights:
            raise SpecError("weighted = true needs the survey's `weights`.")
        joins = Joins(covariates, covariate_area, cluster_means)
        self._inputs, notes = prepare(formula, survey, joins, self._options)
        self._posterior = UnitPosterior(self._inputs, priors or Priors())
        self._notes = survey._notes + notes
        warn(*notes)

    def __repr__(self) -> str:
        inputs = self._inputs
        response = inputs.responses[0]
        name = response.transform.name
        variable = response.name if name == "none" else f"{name}({response.name})"
        sample = f"{len(inputs.rows):,} rows in {len(inputs.areas):,} areas"
        return f"Nested-error model of {variable}, on {sample}"

    @property
    def _observed(self) -> str:
        return self._inputs.fingerprint

    @cached_property
    def _signature(self) -> list[Any]:
        """What must be equal for a saved fit to belong to this model."""
        inputs, effort = self._inputs, ("simulations", "bootstrap")
        options = {name: value for name, value in self._options.items() if name not in effort}
        scales = [f"{norm:.6g}" for norm in np.linalg.norm(inputs.layout.design, axis=0)]
        return json_ready(
            [inputs.fingerprint, options, inputs.design.terms, scales, len(inputs.responses)]
        )

    def to_pymc(self) -> Any:
        """A new `pm.Model` on per-area sums, with the area effects integrated out."""
        with quiet_pytensor():
            return self._posterior.graph().model

    def fit(
        self,
        *,
        method: str = "hb",
        seed: int | None = None,
        chains: int = 3,
        draws: int | None = None,
        burn_in: int = 1000,
        thin: int = 1,
        engine: str = "auto",
        target_accept: float | None = None,
        progress: bool = True,
    ) -> UnitFit:
        """Fit by "hb", "eb", "fast-eb" or "ell". The rest is as for the area-level models."""
        check_choice("method", method, METHOD_NAMES)
        settings = Settings(
            resolve_seed(seed), chains, draws, burn_in, thin, engine, target_accept, progress
        )
        inputs, posterior, sampled, kept = self._inputs, self._posterior, None, None
        options, notes = self._options | {"seed": settings.seed}, self._unused(method)
        if method == "hb":
            run = run_chains(posterior, settings)
            kept = run.chains.draws
            part, effect = posterior.parts(kept)[0], pooled(kept["effect"])[..., 0]
            sampled = Sampled(run, *assess(inputs, part, effect, stream(settings.seed, "ppp")))
            options |= {"priors": posterior.resolved_priors(), "sampler": run.settings}
            notes += [*run.notes, *posterior.prior_warnings(kept)]
        findings = self._findings(method, settings.seed, kept)[1]
        notes += findings.notes
        facts = {
            "method": method,
            "signature": self._signature,
            "transform": asdict(inputs.responses[0].transform),
            "coords": {
                "area": inputs.areas.labels,
                "term": inputs.design.terms,
                "indicator": [response.name for response in inputs.responses],
            },
        }
        tables = {
            "parameters": pd.DataFrame(findings.parameters),
            "checks": pd.DataFrame(findings.checks),
            "areas": pd.concat(findings.areas, ignore_index=True),
        }
        failed = sampled and not sampled.run.diagnostics.converged
        alarm = [sampled.run.diagnostics.verdict] if sampled and failed else []
        origin = Origin.now(
            f"{METHOD_NAMES[method]}: {self!r}", options, alarm + self._notes + notes
        )
        fit = UnitFit(origin, json_ready(facts), tables, sampled, self)
        warn(*notes)
        fit._remind()
        return fit

    def _unused(self, method: str) -> list[str]:
        if method == "hb" and self._options["weighted"]:
            raise SpecError(
                "weighted = true is for the EB methods and ELL. Under 'hb', put the variables that "
                "drive the weights in the formula."
            )
        unused = [
            name
            for name, (default, methods) in _USED_BY.items()
            if self._options[name] != default and method not in methods
        ]
        unused += ["priors"] * (method != "hb" and self._posterior.priors != Priors())
        return [f"method = '{method}' does not use {listing(unused)}."] * bool(unused)

    def _findings(
        self, method: str, seed: int, draws: Draws | None
    ) -> tuple[Any, fitting.Findings]:
        """The parameters to predict with, and what there is to report of them."""
        inputs, options = self._inputs, self._options
        if method == "ell":
            return fitting.fit_ell(inputs, options, seed)
        if draws is None:
            return fitting.fit_by_likelihood(inputs, options["estimator"], options["weighted"])
        parts, findings = self._posterior.parts(draws), fitting.Findings()
        fitting.describe_mixed(inputs, parts, findings)
        return parts, findings

    def _fitted(self, method: str, seed: int, draws: Draws | None) -> Any:
        return self._findings(method, seed, draws)[0]

    def _unit_residuals(self, method: str, seed: int, draws: Draws | None) -> pd.DataFrame:
        inputs, residuals = self._inputs, self._findings(method, seed, draws)[1].unit_residuals
        rows = {"row": inputs.rows, "area": inputs.areas.labels[inputs.layout.groups.codes]}
        tables = [
            pd.DataFrame(rows | {"indicator": n, "residual": r}) for n, r in residuals.items()
        ]
        return pd.concat(tables, ignore_index=True)


def _check_options(options: dict[str, Any]) -> None:
    check_choice("transform", options["transform"], TRANSFORMS)
    check_choice("score_transform", options["score_transform"], TRANSFORMS)
    check_choice("estimator", options["estimator"], ("reml", "ml"))
    check_choice("errors", options["errors"], ERRORS)
    check_flag("weighted", options["weighted"])
    check_between("shift", options["shift"], -1e300)
    check_effort(options["simulations"], options["bootstrap"])
    if options["subsample"] is not None:
        check_count("subsample", options["subsample"], 2)
    if options["shift"] and options["transform"] not in ("log", "box-cox"):
        raise SpecError("shift needs transform = 'log' or 'box-cox'.")
    if options["power"] is not None:
        check_between("power", options["power"], -5, 5)
        if options["transform"] != "box-cox":
            raise SpecError("power needs transform = 'box-cox'.")
