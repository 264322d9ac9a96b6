"""The result of method="eb" for an area-level model."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.stored_hierarchy import get_hierarchy, put_hierarchy
from hbsae.errors import counted, warn
from hbsae.estimators.eblup import Eblup, Standardised, as_arrays, eblup, errors
from hbsae.fits.area_result import AreaResult, design_figures, design_lines
from hbsae.results.base import Origin
from hbsae.results.layout import Estimates, range_warnings
from hbsae.results.replicates import NORMAL_DRAWS, from_errors
from hbsae.results.storage import Stored
from hbsae.seeds import stream
from hbsae.tables.direct_table import DirectTable

_SCALARS = ("area_variance", "area_variance_se")
_ARRAYS = {"beta": "term", "beta_se": "term"} | dict.fromkeys(
    ["estimate", "mse", "gamma", "uncorrected"], "area"
)


class EblupFit(AreaResult):
    """The Fay-Herriot EBLUP. `sd` is the root of its analytic MSE, and intervals are normal."""

    kind = "area-eblup"
    method = "eb"

    def __init__(
        self, origin: Origin, direct: DirectTable, hierarchy: Hierarchy, fit: Eblup
    ) -> None:
        super().__init__(origin, direct, hierarchy)
        self._fit = fit

    @classmethod
    def of(
        cls, direct: DirectTable, hierarchy: Hierarchy, options: dict[str, Any], notes: list[str]
    ) -> Self:
        fit = eblup(Standardised.of(hierarchy), options["estimator"])
        new = range_warnings(direct, fit.estimate[:, None], "The estimates", ordered=False)
        if fit.area_variance == 0:
            new.append(
                "The area variance is estimated at zero, so every estimate is the regression's and "
                "ignores the area's own sample. method = 'hb' allows for a positive variance."
            )
        if fit.uncorrected.any():
            new.append(
                "The MSE's bias correction is left out where it would make the MSE negative: "
                f"{counted(direct.areas.labels[fit.uncorrected])}. Prefer estimator = 'reml'."
            )
        warn(*new)
        title = f"Fay-Herriot EBLUP ({options['estimator']}) in {len(direct.areas):,} areas"
        return cls(Origin.now(title, options, notes + new), direct, hierarchy, fit)

    @property
    def area_variance(self) -> float:
        return self._fit.area_variance

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients and the area variance, with asymptotic intervals at `level`."""
        fit, terms = self._fit, self.hierarchy.regression.terms
        values = Estimates.normal(
            np.append(fit.beta, fit.area_variance),
            np.append(fit.beta_se, fit.area_variance_se),
            level,
        )
        # A normal interval for a variance near zero would mislead.
        values.lower[-1] = values.upper[-1] = np.nan
        labels = {
            "quantity": ["beta"] * len(terms) + ["area_variance"],
            "indicator": self.direct.indicators[0],
            "term": [*terms, None],
        }
        return pd.DataFrame(labels | vars(values))

    def summarised(self, level: float) -> Estimates:
        estimate, sd = self._fit.estimate[:, None], np.sqrt(self._fit.mse)[:, None]
        return Estimates.normal(estimate, sd, level).with_known(self.direct)

    def _weights(self) -> tuple[Floats, Floats]:
        return self.hierarchy.regression.mean(self._fit.beta[:, None]), self._fit.gamma[:, None]

    def _residuals(self) -> Floats:
        y, x, psi, z, _ = as_arrays(self.hierarchy)
        psi = psi + (self.hierarchy.errors.sd[:, 0] ** 2 if self.hierarchy.errors else 0)
        return ((y - x @ self._fit.beta) / np.sqrt(z**2 * self.area_variance + psi))[:, None]

    @cached_property
    def draws(self) -> Floats:  # type: ignore[override]
        values, rng = self.summarised(0.95), stream(self.origin.seed, "draws")
        drawn = errors(self._fit, Standardised.of(self.hierarchy), NORMAL_DRAWS, rng)
        return from_errors(values.estimate, drawn[..., None], values.sd)

    def method_figures(self) -> dict[str, Any]:
        terms = self.hierarchy.regression.terms
        return {
            "area_variance": self.area_variance,
            "unit_variance": None,
            "coefficients": dict(zip(terms, self._fit.beta, strict=True)),
            **design_figures(self.origin.options),
        }

    def method_checks(self) -> list[str]:
        return [f"Area variance {self.area_variance:.4g}", *design_lines(self.origin.options)]

    def _store(self, stored: Stored) -> None:
        put_hierarchy(stored, self.direct, self.hierarchy)
        stored.meta |= {name: getattr(self._fit, name) for name in _SCALARS}
        stored.put_fields("predictions", self._fit, _ARRAYS)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        fields = {name: stored.meta[name] for name in _SCALARS}
        fields |= stored.get_fields("predictions", _ARRAYS)
        return cls(origin, *get_hierarchy(stored), Eblup(**fields))
