"""What the unit-level models share: how their parts are put together, and `fit`."""

from abc import abstractmethod
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.components.effects import AreaEffects, review_priors
from hbsae.components.priors import Priors, ScaledPriors
from hbsae.components.unit_data import prepare
from hbsae.errors import SpecError, check_choice, listing, warn
from hbsae.estimators.reml import power_warnings, with_power
from hbsae.estimators.unit_hb import UnitTarget
from hbsae.fits.bayesian import alarm
from hbsae.fits.unit_fit import METHOD_NAMES, UnitFit, check_effort
from hbsae.mcmc.compat import PymcModel, quiet_pytensor
from hbsae.mcmc.run import run_chains
from hbsae.mcmc.settings import Settings
from hbsae.models.model import Model
from hbsae.results.base import Origin, json_ready
from hbsae.survey.survey import Survey

_NOT_RECORDED = ("survey", "covariates", "covariate_area", "cluster_means", "priors")
_EFFORT = ("simulations", "bootstrap")


class UnitModel(Model[UnitFit]):
    """A model of survey records. A subclass names its estimators, and has `build`."""

    _title: ClassVar[str]
    _methods: ClassVar[dict[str, tuple[str, ...]]]  # each with the options that only some use
    _target: ClassVar[type[UnitTarget]]
    _variances: ClassVar[int]

    def __init__(self, given: dict[str, Any], *, binary: bool = False) -> None:
        super().__init__(given)
        check_effort(*map(given.get, _EFFORT))
        if not isinstance(survey := given["survey"], Survey):
            raise SpecError("survey must be made by hbsae.Survey(table, area=...).")
        self._options = {k: v for k, v in self.arguments.items() if k not in _NOT_RECORDED}
        self._defaults = given["__class__"].__init__.__kwdefaults__ | {"priors": Priors()}
        data, notes = prepare(survey, self.arguments, binary=binary)
        responses = [with_power(each, each.values, data.layout) for each in data.responses]
        notes += [note for each in responses for note in power_warnings(each)]
        self.data = data = replace(data, responses=responses)
        everyone, names = np.ones(data.transformed.shape, bool), data.coords["indicator"]
        scales = everyone, names, *self._centre_and_spread()
        self.priors = ScaledPriors.of(self.arguments["priors"], data.regression, *scales)
        self.effects = [area_effects := AreaEffects()]
        if not self.priors.flat:
            area_effects.prior(self.priors)  # refuses a `scale` of the wrong length
        self.target = self._target(data, self.priors, area_effects, self._options, data.coords)
        self._notes = survey.notes + notes
        warn(*notes)

    @abstractmethod
    def _centre_and_spread(self) -> tuple[Floats, Floats]:
        """Where the regression lies, by variable: the yardstick of the default priors."""

    def __repr__(self) -> str:
        data, response = self.data, self.data.responses[0]
        name = response.transform.name
        variable = response.name if name == "none" else f"{name}({response.name})"
        return (
            f"{self._title} of {variable}, on {len(data.rows):,} rows in {len(data.areas):,} areas"
        )

    @property
    def observed(self) -> str:
        """A digest of the data. Densities of amounts and chances of answers do not compare."""
        return f"{self._title}: {self.data.fingerprint}"

    @cached_property
    def signature(self) -> dict[str, Any]:
        """What must agree for a saved fit to belong to this model."""
        options = {name: value for name, value in self._options.items() if name not in _EFFORT}
        described = {"observed": self.observed, "options": options, "terms": self.priors.terms}
        return json_ready(described | {"moments": self.data.moments()})

    def to_pymc(self) -> PymcModel:
        """The model as NUTS samples it, on sums of the records. To read it, use `build`."""
        with quiet_pytensor():
            return self.target.graph().model

    def _maximum_likelihood(self) -> tuple[float, int, int]:
        checks = self.target.fitted("eb", 0, None).describe().checks
        value = next(each["value"] for each in checks if each["check"] == "log likelihood")
        return value, len(self.priors.terms) + self._variances, len(self.data.rows)

    def _fit(self, method: str, settings: Settings) -> UnitFit:
        check_choice("method", method, self._methods)
        data, posterior, draws = self.data, None, None
        options, notes = self._options | {"seed": settings.seed}, self._method_notes(method)
        if method == "hb":
            posterior = run_chains(self.target, settings)
            draws, used = posterior.draws, np.ones((len(data.areas), len(data.responses)), bool)
            priors, on_priors = review_priors(self.priors, self.effects, draws, used)
            options |= {"priors": priors, "sampler": posterior.settings}
            notes += [*posterior.notes, *on_priors]
        fitted = self.target.fitted(method, settings.seed, draws)
        findings = fitted.describe()
        notes += findings.notes
        facts = {
            "method": method,
            "signature": self.signature,
            "transform": asdict(data.responses[0].transform),
            "factor": data.factor and data.factor.summary(),
        }
        tables = {
            "parameters": pd.DataFrame(findings.parameters),
            "checks": pd.DataFrame(findings.checks),
            "areas": pd.concat(findings.areas, ignore_index=True),
        }
        title = f"{'Robust ' * bool(options.get('robust'))}{METHOD_NAMES[method]}: {self!r}"
        origin = Origin.now(title, options, alarm(posterior) + self._notes + notes)
        fit = UnitFit(origin, json_ready(facts), tables, posterior, (self.target, fitted))
        warn(*notes)
        fit.warn_unless_converged()
        return fit

    def _method_notes(self, method: str) -> list[str]:
        options = self.arguments
        if method == "hb" and options.get("weighted"):
            raise SpecError(
                "weighted = true is for the EB methods and ELL. Under 'hb', put the variables that "
                "drive the weights in the formula."
            )
        if options.get("robust") and not method.endswith("eb"):
            raise SpecError("robust needs method = 'eb' or 'fast-eb'.")
        others = {name for names in self._methods.values() for name in names} - {
            *self._methods[method]
        }
        unused = [
            name for name in options if name in others and options[name] != self._defaults[name]
        ]
        notes = [f"method = '{method}' does not use {listing(unused)}."] * bool(unused)
        if self.data.factor and not method.endswith("eb"):
            notes.append(
                "These intervals take the factor's loadings, centre and scale as known, so they "
                "are somewhat too narrow. method = 'eb' includes the error of estimating them."
            )
        return notes
