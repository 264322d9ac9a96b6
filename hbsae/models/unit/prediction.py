"""The result of predicting over a population."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from hbsae.errors import SpecError, suggestion
from hbsae.models.parts.structure import pooled
from hbsae.models.unit.frames import AREAS
from hbsae.models.unit.predicting import Predicted, Reported
from hbsae.posterior import criteria
from hbsae.posterior.constrained import constrained_table
from hbsae.posterior.gains import gains, gains_lines, gains_summary
from hbsae.results.layout import Estimates, estimates_table, tails
from hbsae.results.result import Origin, Result
from hbsae.results.storage import Stored, frame_to_json, get_direct, put_direct
from hbsae.sampling.compat import inference_data
from hbsae.sampling.diagnostics import Diagnostics

if TYPE_CHECKING:
    from hbsae.models.unit.fit import UnitFit


class Prediction(Result):
    """Estimates for a population's areas. `fit` is the fitted model that they come from."""

    kind = "unit-prediction"

    def __init__(self, origin: Origin, fit: "UnitFit", predicted: Predicted) -> None:
        super().__init__(origin)
        self.fit, self.method, self._predicted = fit, fit.method, predicted
        self._main = next(iter(predicted.reported.values()))
        self._direct = self._main.direct

    @property
    def groupings(self) -> tuple[str, ...]:
        """The population's other groupings, which `by` takes."""
        return tuple(self._predicted.reported)[1:]

    def by(self, grouping: str) -> "Prediction":
        """The result for one of the population's `groups`, from the same generated populations."""
        if grouping not in self.groupings:
            hint = suggestion(grouping, self.groupings) if self.groupings else ""
            raise SpecError(f"'{grouping}' is not among the population's `groups`. {hint}".strip())
        predicted = replace(self._predicted, reported={AREAS: self._predicted.reported[grouping]})
        origin = replace(self._origin, title=f"{self._origin.title}, by {grouping}")
        return Prediction(origin, self.fit, predicted)

    def covariate_check(self) -> pd.DataFrame:
        """The survey against the population: means, percentiles, tests, and rare categories."""
        return self._predicted.covariate_check.copy()

    def gains(self, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """ACVR, ARWCI and the variance reduction in percent, by indicator, and by any group."""
        self._remind()
        return gains(self._direct, self._values(level), level, by)

    def constrained(
        self,
        indicators: str | list[str] | None = None,
        *,
        standardize: bool = True,
        sampled_only: bool = False,
    ) -> pd.DataFrame:
        """Ghosh-Maiti estimates with their posterior MSE, jointly for `indicators` or for all."""
        self.fit._needs_chains("Constrained Bayes")
        assert self._main.draws is not None
        direct, names = self._direct, self._direct.indicators
        indicators = [indicators] if isinstance(indicators, str) else indicators
        for name in indicators or ():
            if name not in names:
                raise SpecError(f"There is no indicator '{name}'. {suggestion(name, names)}")
        k = [names.index(name) for name in indicators or names]
        part = replace(
            direct, indicators=tuple(names[i] for i in k), units=tuple(direct.units[i] for i in k)
        )
        rows = (direct.n > 0) | (not sampled_only)
        return constrained_table(part, self._main.draws[..., k], rows, standardize, ordered=False)

    @property
    def converged(self) -> bool:
        return self.fit.converged

    @property
    def diagnostics(self) -> Diagnostics:
        return self.fit.diagnostics

    def dic(self) -> criteria.DIC:
        return self.fit.dic()

    def loo(self) -> criteria.LOO:
        return self.fit.loo()

    def ppp(self) -> criteria.UnitPPP:
        return self.fit.ppp()

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        return self.fit.parameters(level)

    @cached_property
    def idata(self) -> Any:
        """For ArviZ: posterior["theta"] (chain, draw, area, indicator). See also `fit.idata`."""
        self.fit._needs_chains("idata")
        return inference_data({"posterior": self._stored().datasets()["posterior"].copy(deep=True)})

    def _remind(self) -> None:
        self.fit._remind()

    def _values(self, level: float) -> Estimates:
        main = self._main
        values = Estimates.normal(main.estimate, main.sd, level)
        if main.draws is not None:
            defined = ~np.isnan(main.estimate)
            # These positions give the stated coverage on average, however few the populations.
            draws = main.draws[:, defined]
            quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
            bounds = quantile(draws, tails(level), axis=0, method="weibull")
            values.lower[defined], values.upper[defined] = bounds
        return values

    def _table(self, level: float) -> pd.DataFrame:
        sampled = (self._direct.n != 0)[:, None]
        return estimates_table(self._direct, self._values(level), sampled, converged=self.converged)

    def _gains(self) -> pd.DataFrame:
        return gains(self._direct, self._values(0.95), 0.95, None)

    def _figures(self) -> dict[str, Any]:
        return {
            **self.fit._figures(),
            "seed": self._origin.options["seed"],
            **self._predicted.figures,
            **gains_summary(self._gains()),
            "covariate_check": self._predicted.covariate_check.to_dict("records"),
        }

    def _checks(self) -> list[str]:
        return [*self.fit._checks(), *gains_lines(self._gains())]

    def _store(self, stored: Stored) -> None:
        predicted = self._predicted
        stored.meta |= {
            "groupings": list(predicted.reported),
            "covariate_check": frame_to_json(predicted.covariate_check),
            "figures": predicted.figures,
        }
        stored.nest("fit", self.fit._stored())
        chains = self._origin.options.get("sampler", {}).get("chains", 1)
        for i, reported in enumerate(predicted.reported.values()):
            part = stored if i == 0 else Stored()
            put_direct(part, reported.direct)
            part.put("predictions", "estimate", "area indicator", reported.estimate)
            part.put("predictions", "sd", "area indicator", reported.sd)
            part.put("constant_data", "people", "area", reported.people)
            if (draws := reported.draws) is not None:
                theta = draws.reshape(chains, -1, *draws.shape[1:])
                part.put("posterior", "theta", "chain draw area indicator", theta)
                part.coords |= {"chain": np.arange(chains), "draw": np.arange(theta.shape[1])}
            if i > 0:
                stored.nest(f"grouping{i}", part)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        from hbsae.models.unit.fit import UnitFit

        meta, reported = stored.meta, {}
        for i, name in enumerate(meta["groupings"]):
            part = stored if i == 0 else stored.nested(f"grouping{i}")
            draws = pooled(part.get("posterior", "theta")) if "posterior" in part.groups else None
            values = (part.get("predictions", key) for key in ("estimate", "sd"))
            people = part.get("constant_data", "people")
            reported[name] = Reported(get_direct(part), next(values), next(values), draws, people)
        predicted = Predicted(reported, pd.DataFrame(meta["covariate_check"]), meta["figures"])
        return cls(origin, UnitFit.restore(stored.nested("fit")), predicted)
