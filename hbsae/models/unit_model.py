"""What the unit-level models share: checking their input, and running a fit."""

from abc import abstractmethod
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any, ClassVar

import pandas as pd

from hbsae.census.plans import Fitted
from hbsae.components.priors import Priors
from hbsae.components.unit_data import Joins, prepare
from hbsae.errors import SpecError, check_choice, listing, warn
from hbsae.estimators.findings import Findings
from hbsae.fits.unit_fit import METHOD_NAMES, Sampled, UnitFit, check_effort
from hbsae.mcmc.compat import quiet_pytensor
from hbsae.mcmc.run import run_chains
from hbsae.mcmc.settings import Settings
from hbsae.mcmc.target import Draws
from hbsae.models.model import Model
from hbsae.results.base import Origin, json_ready
from hbsae.seeds import stream
from hbsae.survey.survey import Survey

# Options that only some methods use, with their defaults.
_USED_BY: dict[str, tuple[object, tuple[str, ...]]] = {
    "estimator": ("reml", ("eb", "fast-eb")),
    "bootstrap": (None, ("eb", "fast-eb")),
    "subsample": (None, ("fast-eb",)),
    "errors": ("normal", ("ell",)),
    "variance_formula": (None, ("ell",)),
    "by_stratum": (None, ("ell",)),
}


class UnitModel(Model):
    _title: ClassVar[str]
    _methods: ClassVar[tuple[str, ...]]
    _variances: ClassVar[int]
    _posterior: Any  # a Target that also has assess, prior_warnings and resolved_priors

    def __init__(
        self,
        survey: Survey,
        joins: Joins,
        priors: Priors | None,
        options: dict[str, Any],
        *,
        binary: bool = False,
    ) -> None:
        check_effort(options["simulations"], options["bootstrap"])
        if not isinstance(survey, Survey):
            raise SpecError("survey must be made by hbsae.Survey(table, area=...).")
        if not isinstance(priors, Priors | None):
            raise SpecError("priors must be made by hbsae.Priors(...).")
        self._options, self._priors = options, priors or Priors()
        self._data, notes = prepare(survey, joins, options, binary=binary)
        self._notes = survey.notes + notes
        warn(*notes)

    @abstractmethod
    def _fitted(self, method: str, seed: int, draws: Draws | None) -> Fitted:
        """The parameters to predict with: those in `draws`, or else estimates."""

    @abstractmethod
    def _describe(self, fitted: Fitted) -> Findings: ...

    def __repr__(self) -> str:
        data = self._data
        response = data.responses[0]
        name = response.transform.name
        variable = response.name if name == "none" else f"{name}({response.name})"
        sample = f"{len(data.rows):,} rows in {len(data.areas):,} areas"
        return f"{self._title} of {variable}, on {sample}"

    @property
    def _observed(self) -> str:
        """Densities of amounts and probabilities of answers are not comparable."""
        return f"{self._title}: {self._data.fingerprint}"

    @cached_property
    def _signature(self) -> dict[str, Any]:
        """What must agree for a saved fit to belong to this model."""
        data, effort = self._data, ("simulations", "bootstrap")
        options = {name: value for name, value in self._options.items() if name not in effort}
        described = {"observed": self._observed, "options": options, "terms": data.design.terms}
        return json_ready(described | {"moments": data.moments()})

    def to_pymc(self) -> Any:
        """A new `pm.Model`, to inspect, draw or extend."""
        with quiet_pytensor():
            return self._posterior.graph().model

    def _check_selectable(self, criterion: str) -> None:
        """Every criterion suits a unit-level model."""

    def _maximum_likelihood(self, formula: str | list[str]) -> tuple[float, int, int]:
        model = self._rebuilt(formula=formula, **self._likelihood_options())
        checks = model._describe(model._fitted("eb", 0, None)).checks
        value = next(each["value"] for each in checks if each["check"] == "log likelihood")
        return value, len(model._data.design.terms) + self._variances, len(model._data.rows)

    def _likelihood_options(self) -> dict[str, Any]:
        """Those under which method "eb" maximises a likelihood that formulas can be compared by."""
        return {}

    def _fit(self, method: str, settings: Settings) -> UnitFit:
        check_choice("method", method, self._methods)
        data, posterior, sampled, kept = self._data, self._posterior, None, None
        options, notes = self._options | {"seed": settings.seed}, self._method_notes(method)
        if method == "hb":
            run = run_chains(posterior, settings)
            kept = run.chains.draws
            sampled = Sampled(run, partial(posterior.assess, kept, stream(settings.seed, "ppp")))
            options |= {"priors": posterior.resolved_priors(), "sampler": run.settings}
            notes += [*run.notes, *posterior.prior_warnings(kept)]
        fitted = self._fitted(method, settings.seed, kept)
        findings = self._describe(fitted)
        notes += findings.notes
        facts = {
            "method": method,
            "signature": self._signature,
            "transform": asdict(data.responses[0].transform),
            "factor": data.factor and data.factor.summary(),
            "coords": {
                "area": data.areas.labels,
                "term": data.design.terms,
                "indicator": [response.name for response in data.responses],
            },
        }
        tables = {
            "parameters": pd.DataFrame(findings.parameters),
            "checks": pd.DataFrame(findings.checks),
            "areas": pd.concat(findings.areas, ignore_index=True),
        }
        diagnostics = sampled and sampled.run.diagnostics
        alarm = [diagnostics.verdict] if diagnostics and not diagnostics.converged else []
        title = f"{'Robust ' * bool(options.get('robust'))}{METHOD_NAMES[method]}: {self!r}"
        origin = Origin.now(title, options, alarm + self._notes + notes)
        fit = UnitFit(origin, json_ready(facts), tables, sampled, (self, fitted))
        warn(*notes)
        fit.warn_unless_converged()
        return fit

    def _method_notes(self, method: str) -> list[str]:
        options = self._options
        if method == "hb" and options.get("weighted"):
            raise SpecError(
                "weighted = true is for the EB methods and ELL. Under 'hb', put the variables that "
                "drive the weights in the formula."
            )
        if options.get("robust") and not method.endswith("eb"):
            raise SpecError("robust needs method = 'eb' or 'fast-eb'.")
        unused = [
            name
            for name, (default, methods) in _USED_BY.items()
            if options.get(name, default) != default and method not in methods
        ]
        unused += ["priors"] * (method != "hb" and self._priors != Priors())
        notes = [f"method = '{method}' does not use {listing(unused)}."] * bool(unused)
        if self._data.factor and not method.endswith("eb"):
            notes.append(
                "These intervals take the factor's loadings, centre and scale as known, so they "
                "are somewhat too narrow. method = 'eb' includes the error of estimating them."
            )
        return notes
