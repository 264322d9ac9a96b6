"""The result of method="eb" for an area-level model."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hbsae.arrays import Floats
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.stored_hierarchy import get_hierarchy, put_hierarchy
from hbsae.doubts import Doubt
from hbsae.errors import counted, warn
from hbsae.estimators.eblup.fay_herriot import Eblup, Standardised, as_arrays, eblup, errors
from hbsae.fits.area_result import AreaResult
from hbsae.results.base import Origin
from hbsae.results.layout import Estimates, range_warnings
from hbsae.results.replicates import NORMAL_DRAWS, from_errors
from hbsae.results.storage import Stored
from hbsae.seeds import stream
from hbsae.tables.estimates.direct_table import DirectTable

_NODES = 41
_SCALARS = ("area_variance", "area_variance_se")
_ARRAYS = {"beta": "term", "beta_se": "term"} | dict.fromkeys(
    ["estimate", "mse", "gamma", "uncorrected"], "area"
)


class EblupFit(AreaResult):
    """The Fay-Herriot EBLUP. `sd` is the root of its analytic MSE, and intervals are normal.

    Under a transform that normal distribution is transformed back, with its mean, sd and interval.
    """

    kind = "area-eblup"
    method = "eb"
    _title = "Fay-Herriot EBLUP"

    def __init__(
        self, origin: Origin, direct: DirectTable, hierarchy: Hierarchy, fit: Eblup
    ) -> None:
        super().__init__(origin, direct, hierarchy)
        self._fit = fit

    @classmethod
    def of(
        cls, direct: DirectTable, hierarchy: Hierarchy, options: dict[str, Any], notes: list[str]
    ) -> Self:
        fit = cls._estimated(hierarchy, options["estimator"])
        new = range_warnings(
            direct, hierarchy.reported(fit.estimate[:, None]), "The estimates", ordered=False
        )
        if fit.area_variance == 0:
            text = (
                "The area variance is estimated at zero, so every estimate is the regression's and "
                "ignores the area's own sample. method = 'hb' allows for a positive variance."
            )
            new.append(Doubt(text, "zero variance"))
        if (transform := hierarchy.transform) is not None:
            low, high = (ndtr((end - fit.estimate) / np.sqrt(fit.mse)) for end in transform.limits)
            new += transform.warnings(direct, (low + 1 - high)[:, None])
        new += cls._own_warnings(direct, fit)
        warn(*new)
        title = f"{cls._title} ({options['estimator']}) in {len(direct.areas):,} areas"
        result = cls(Origin.now(title, options, notes + new), direct, hierarchy, fit)
        result.run_checks()
        return result

    @staticmethod
    def _estimated(hierarchy: Hierarchy, estimator: str) -> Eblup:
        return eblup(Standardised.of(hierarchy), estimator)

    @staticmethod
    def _own_warnings(direct: DirectTable, fit: Any) -> list[str]:
        if not fit.uncorrected.any():
            return []
        return [
            "The MSE's bias correction is left out where it would make the MSE negative: "
            f"{counted(direct.areas.labels[fit.uncorrected])}. Prefer estimator = 'reml'."
        ]

    @property
    def area_variance(self) -> float:
        return self._fit.area_variance

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients and the area variance, with asymptotic intervals at `level`."""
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
        values = self._modelled(level)
        back = self.hierarchy.reported
        if self.hierarchy.transform is not None:
            nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
            points = back(values.estimate + nodes[:, None, None] * values.sd)
            mean = np.average(points, axis=0, weights=weights)
            sd = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
            values = Estimates(mean, sd, back(values.lower), back(values.upper))
        return values.with_known(self.direct)

    def _modelled(self, level: float) -> Estimates:
        estimate, mse = self._fit.estimate[:, None], self._fit.mse[:, None]
        if (finite := self.hierarchy.finite) is not None:
            estimate = finite.mean(estimate, self.hierarchy.sampling.values)
            mse = (1 - finite.fraction) ** 2 * mse + finite.variance
        return Estimates.normal(estimate, np.sqrt(mse), level)

    def _weights(self) -> tuple[Floats, Floats]:
        synthetic = self.hierarchy.regression.mean(self._fit.beta[:, None])
        return self.hierarchy.reported(synthetic), self._fit.gamma[:, None]

    def _residuals(self) -> Floats:
        y, x, psi, z, _ = as_arrays(self.hierarchy)
        psi = psi + (self.hierarchy.errors.sd[:, 0] ** 2 if self.hierarchy.errors else 0)
        return ((y - x @ self._fit.beta) / np.sqrt(z**2 * self.area_variance + psi))[:, None]

    @cached_property
    def draws(self) -> Floats:  # type: ignore[override]
        fit, rng = self._fit, stream(self.origin.seed, "draws")
        drawn = self._errors(rng)[..., None]
        modelled = from_errors(fit.estimate[:, None], drawn, np.sqrt(fit.mse)[:, None])
        if (finite := self.hierarchy.finite) is not None:
            y, link = self.hierarchy.sampling.values, self.hierarchy.link
            modelled = finite.drawn(modelled, y, link, rng)
        draws = self.hierarchy.reported(modelled)
        return np.where(self.direct.known, self.direct.values, draws)

    def _errors(self, rng: np.random.Generator) -> Floats:
        return errors(self._fit, Standardised.of(self.hierarchy), NORMAL_DRAWS, rng)

    def method_figures(self) -> dict[str, Any]:
        terms = self.hierarchy.regression.terms
        return {
            "area_variance": self.area_variance,
            "unit_variance": None,
            "coefficients": dict(zip(terms, self._fit.beta, strict=True)),
            **super().method_figures(),
        }

    def _shown_parameters(self, level: float) -> pd.DataFrame:
        return self.parameters(level)

    def _store(self, stored: Stored) -> None:
        put_hierarchy(stored, self.direct, self.hierarchy)
        stored.meta |= {name: getattr(self._fit, name) for name in _SCALARS}
        stored.put_fields("predictions", self._fit, _ARRAYS)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        direct, hierarchy = get_hierarchy(stored)
        return cls(origin, direct, hierarchy, Eblup(**stored_fields(stored)))


def stored_fields(stored: Stored) -> dict[str, Any]:
    """Return the fields of the `Eblup` that a fit stored."""
    scalars = {name: stored.meta[name] for name in _SCALARS}
    return scalars | stored.get_fields("predictions", _ARRAYS)
