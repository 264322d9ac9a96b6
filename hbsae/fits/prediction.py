"""The result of predicting over a population."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.census.generating.predictors import Predicted, Reported
from hbsae.census.matching.frames import AREAS
from hbsae.doubts import for_larger_areas
from hbsae.errors import SpecError, suggestion, warn
from hbsae.fits.bayesian import Bayesian
from hbsae.fits.spatial_pattern import moran_table
from hbsae.results.base import Origin, restore
from hbsae.results.common_error import common_error_lines
from hbsae.results.constrained import constrained_table
from hbsae.results.layout import Estimates, tails
from hbsae.results.pixel_map import PixelMap, required
from hbsae.results.replicates import filled, from_errors, unknown
from hbsae.results.result import Result
from hbsae.results.storage import Stored, frame_to_json, get_direct, put_direct
from hbsae.samplers.compat import inference_data
from hbsae.samplers.criteria import LOO, Criteria, UnitPPP
from hbsae.tables.formats.table import Columns, column_names
from hbsae.tables.geography.neighbours import Neighbours, neighbours_for_moran

_ARRAYS = {
    "estimate": "area indicator",
    "sd": "area indicator",
    "errors": "bootstrap area indicator",
}


class Prediction(Bayesian[UnitPPP], Result):
    """Estimates for a population's areas. `fit` is the fitted model that they come from."""

    kind = "unit-prediction"

    def __init__(self, origin: Origin, fit: Any, predicted: Predicted) -> None:
        super().__init__(origin)
        self.fit, self._predicted = fit, predicted
        self.method, self.posterior = fit.method, fit.posterior
        self._main = next(iter(predicted.reported.values()))
        self.direct = self._main.direct
        self.in_sample = np.broadcast_to((self.direct.n != 0)[:, None], self._main.sd.shape)

    @property
    def groupings(self) -> tuple[str, ...]:
        """The population's other groupings, which `by` takes."""
        return tuple(self._predicted.reported)[1:]

    def by(self, grouping: Columns) -> "Prediction":
        """Return the result for a `grouping` in the population's `groups`, from the same draws.

        A crossing is the list of its columns, as in `groups`.
        """
        grouping = "/".join(column_names("grouping", grouping))
        if grouping not in self.groupings:
            hint = suggestion(grouping, self.groupings) if self.groupings else ""
            raise SpecError(f"'{grouping}' is not among the population's `groups`. {hint}".strip())
        reported = {AREAS: self._predicted.reported[grouping]}
        predicted = replace(self._predicted, reported=reported, pixels=None)
        title = f"{self.origin.title}, by {grouping}"
        origin = replace(
            self.origin,
            title=title,
            options=self.origin.options | {"grouping": grouping},
            # A group may cut across areas, so any of them may hold one that is in doubt.
            warnings=tuple(for_larger_areas(self.warnings, lambda areas: None)),
        )
        return Prediction(origin, self.fit, predicted)

    @property
    def pixel_map(self) -> PixelMap | None:
        return self._predicted.pixels

    def pixels(self) -> pd.DataFrame:
        """Return the estimate and its sd at the centre (x, y) of each pixel that has people.

        They are the model's own, before any common error is added.
        """
        self.warn_unless_converged()
        return required(self.pixel_map).table()

    def write_pixels(self, path: str | os.PathLike[str]) -> None:
        """Write those as a GeoTIFF at `path`, with two bands for each indicator."""
        self.warn_unless_converged()
        tags = {"model": self.origin.title, "converged": str(self.converged).lower()}
        required(self.pixel_map).write(path, tags)

    def covariate_check(self) -> pd.DataFrame:
        """Compare survey and population: means, percentiles, tests and rare categories."""
        return self._predicted.covariate_check.copy()

    def constrained(
        self,
        indicators: str | list[str] | None = None,
        *,
        standardize: bool = True,
        sampled_only: bool = False,
    ) -> pd.DataFrame:
        """Return Ghosh-Maiti estimates and their posterior MSE, jointly for `indicators` or all.

        `standardize=False` gives the published formula, whose result depends on units.
        `sampled_only` constrains the areas that have data among themselves; others are blank.
        """
        self.require_posterior("Constrained Bayes")
        assert self._main.draws is not None
        direct = self.direct
        k = direct.positions(indicators)
        rows = (direct.n > 0) | (not sampled_only)
        return constrained_table(
            direct.only(k), self._main.draws[..., k], rows, standardize, ordered=False
        )

    @property
    def criteria(self) -> Criteria | None:
        return self.fit.criteria

    def require_criteria(self, what: str) -> Criteria:
        return self.fit.require_criteria(what)

    def loo(self) -> LOO:
        return self.fit.loo()

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the parameters of the fitted model, with intervals at `level`."""
        return self.fit.parameters(level)

    def moran(self, neighbours: Neighbours, area: Columns | None = None) -> pd.DataFrame:
        """Return Moran's I of the fit's area residuals. A small `p_value` shows a missed pattern.

        `neighbours` is a table of pairs or boundaries, with its id columns in `area`.
        A model that has neighbours gives their check in its summary.
        """
        if grouping := self.origin.options.get("grouping"):
            raise SpecError(
                f"The residuals belong to the model's areas, not to the groups of '{grouping}'. "
                "Call moran on the areas' own result."
            )
        edges, notes = neighbours_for_moran(neighbours, self.direct.areas.places[1], area)
        warn(*notes)
        return moran_table(self.fit.residuals(), self.direct.areas, edges)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, as "theta" (chain, draw, area, indicator). See also `fit.idata`."""
        self.require_posterior("idata")
        return inference_data({"posterior": self.stored().datasets()["posterior"]})

    def summarised(self, level: float) -> Estimates:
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

    @cached_property
    def draws(self) -> Floats:  # type: ignore[override]
        main = self._main
        if main.draws is not None:
            return filled(main.draws)
        if main.errors is None:
            return unknown(main.estimate)
        return from_errors(main.estimate, main.errors, main.sd)

    def method_figures(self) -> dict[str, Any]:
        return {
            **self.fit.method_figures(),
            "seed": self.origin.options["seed"],
            **self._predicted.figures,
            "covariate_check": self._predicted.covariate_check.to_dict("records"),
        }

    def _shown_parameters(self, level: float) -> pd.DataFrame:
        return self.parameters(level)

    def method_checks(self) -> list[str]:
        errors = self._predicted.figures.get("common_errors", {})
        return self.fit.method_checks() + common_error_lines(errors)

    def _store(self, stored: Stored) -> None:
        predicted = self._predicted
        stored.meta |= {
            "groupings": list(predicted.reported),
            "covariate_check": frame_to_json(predicted.covariate_check),
            "figures": predicted.figures,
        }
        if predicted.pixels is not None:
            predicted.pixels.store(stored)
        stored.nest("fit", self.fit.stored())
        chains = self.origin.options.get("sampler", {}).get("chains", 1)
        for i, reported in enumerate(predicted.reported.values()):
            section = stored if i == 0 else Stored()
            put_direct(section, reported.direct)
            section.put_fields("predictions", reported, _ARRAYS)
            if reported.draws is not None:
                section.put_draws(reported.draws, chains)
            if i > 0:
                stored.nest(f"grouping{i}", section)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        meta = stored.meta
        reported = {}
        for i, name in enumerate(meta["groupings"]):
            section = stored if i == 0 else stored.nested(f"grouping{i}")
            draws = section.get_draws() if "posterior" in section.groups else None
            own = section.get_fields("predictions", _ARRAYS)
            reported[name] = Reported(get_direct(section), draws=draws, **own)
        predicted = Predicted(reported, pd.DataFrame(meta["covariate_check"]), meta["figures"])
        predicted.pixels = PixelMap.restore(stored)
        return cls(origin, restore(stored.nested("fit")), predicted)
