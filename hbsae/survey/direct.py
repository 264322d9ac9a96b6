"""Direct estimates as a result: to read, to save, or to pass to an area-level model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Mask, diagonal
from hbsae.errors import SpecError, suggestion
from hbsae.indicators.catalogue import Indicator
from hbsae.results.base import Origin
from hbsae.results.excerpts import first_lines
from hbsae.results.layout import Estimates, direct_estimates, replicate_estimates
from hbsae.results.replicates import (
    NORMAL_DRAWS,
    Replicated,
    filled,
    from_errors,
    unknown,
)
from hbsae.results.result import Result
from hbsae.results.storage import Stored, get_areas, put_areas
from hbsae.results.totals import Totals
from hbsae.seeds import stream
from hbsae.survey.error_structure import ErrorStructure
from hbsae.tables.estimates.design_effect import design_effect_sums
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.ids.areas import Areas

_REPLICATED = {
    "estimate": "area_or_nation indicator",
    "replicates": "replicate area_or_nation indicator",
}
_COUNTS = {
    "households": "area",
    "kish": "area",
    "people": "sample_or_replicate area",
    "households_by_indicator": "area indicator",
    "exact": "area indicator",
    "bases": "sample_or_replicate area indicator",
    "numerators": "sample_or_replicate area ratio",
}


@dataclass(frozen=True, eq=False)
class Counts:
    """The sample and the population of each area. Older files lack the last four."""

    households: Floats
    kish: Floats
    people: Floats  # by the sample, and then by each replicate
    households_by_indicator: Floats | None = None
    exact: Mask | None = None  # where a full enumeration leaves no sampling error
    bases: Floats | None = None  # like `people`, for indicators that divide by something else
    numerators: Floats | None = None  # the same for the totals of those that are ratios


class DirectEstimates(Result):
    """Design-based estimates. Pass it to `NormalNormal` or `LogisticNormal` as their data."""

    kind = "direct"
    method = "direct"
    # The survey and its parsed indicators, which a model needs to validate. No file holds them.
    made_from: tuple[Any, dict[str, Indicator]] | None = None

    def __init__(
        self,
        origin: Origin,
        areas: Areas,
        units: dict[str, str],
        replicated: Replicated,
        counts: Counts,
        alphas: dict[str, dict[str, float]],
        structure: ErrorStructure | None,
    ) -> None:
        super().__init__(origin)
        self._areas, self._units, self._replicated = areas, units, replicated
        self._counts, self._alphas, self._structure = counts, alphas, structure
        self.direct = replace(self.table_of(list(units)), bases=counts.bases)
        self.in_sample = self.direct.present

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the survey, so that a pickle holds no records."""
        return vars(self) | {"made_from": None}

    def _positions(self, indicators: Sequence[str]) -> list[int]:
        names = list(self._units)
        for name in indicators:
            if name not in names:
                raise SpecError(f"There is no indicator '{name}'. {suggestion(name, names)}")
        return [names.index(name) for name in indicators]

    def structure_of(self, indicators: Sequence[str]) -> ErrorStructure | None:
        """Tell the models how the design shapes the errors of some `indicators`, if known."""
        return self._structure and self._structure.only(self._positions(indicators))

    def table_of(self, indicators: Sequence[str]) -> DirectTable:
        """Return the areas' estimates of some `indicators`, with effective sizes to suit those."""
        k, counts = self._positions(indicators), self._counts
        areas = self._replicated.part(slice(-1), k)
        by_indicator = counts.households_by_indicator
        n = counts.households[:, None] if by_indicator is None else by_indicator[:, k]
        rates = np.array([self._is_proportion(name) for name in indicators])
        direct = DirectTable(
            areas=self._areas,
            indicators=tuple(indicators),
            units=tuple(self._units[name] for name in indicators),
            values=areas.estimate,
            covariance=areas.covariance(),
            n=n.max(axis=1),
            n_effective=counts.kish,
            bootstrap=areas.bootstrap,
            proportions=tuple(rates.tolist()),
            people=counts.people[0],
            people_replicates=None if areas.bootstrap is None else counts.people[1:],
            n_by_indicator=n if np.ptp(n, axis=1).any() else None,
            exact=counts.exact[:, k] if counts.exact is not None and counts.exact.any() else None,
        )
        if areas.scale is not None:
            scale, sums = np.full(len(k), areas.scale), counts.people[..., None]
            direct = replace(
                direct, replicates=areas.replicates, replicate_scale=scale, weight_sums=sums
            )
        if counts.bases is not None:
            direct = replace(direct, weight_sums=counts.bases[..., k])
        return replace(direct, n_effective=self._effective_size(direct, rates))

    def _is_proportion(self, name: str) -> bool:
        kind = self.origin.options["indicators"][name]["kind"]
        counted = kind in ("headcount", "proportion", "mean", "ratio")
        return counted and self._units[name] == "fraction"

    def _effective_size(self, direct: DirectTable, rates: Mask) -> Floats:
        """Return one effective size for all of an area's `rates`. Without any, it is Kish's."""
        kish = self._counts.kish
        structure = self.structure_of(direct.indicators)
        if structure and rates.any():
            return structure.common_size(rates)
        variance, binomial = np.sum(design_effect_sums(direct, kish), axis=1, where=rates)
        return kish * (binomial / variance if binomial > 0 else 1)

    @cached_property
    def draws(self) -> Floats:  # type: ignore[override]
        areas = self._replicated.part(slice(-1), slice(None))
        if areas.bootstrap is not None:
            return filled(areas.bootstrap)
        if areas.scale is None:
            return unknown(areas.estimate)
        # Jackknife and half-sample replicates give a covariance, but no distribution.
        normal = stream(self.origin.seed, "draws").standard_normal(
            (NORMAL_DRAWS, len(areas.replicates))
        )
        errors = np.tensordot(normal, np.nan_to_num(areas.replicates - areas.estimate), 1)
        return from_errors(areas.estimate, errors, self.direct.sd)

    def covariances(self) -> pd.DataFrame:
        """Return a row for each area, in the form that area-level models read.

        Its columns are the ids, `n`, `n_effective`, the indicators, var_<a> and cov_<a>_<b>.
        """
        direct, names = self.direct, self.direct.indicators
        columns = [
            ("n", direct.n.astype(int)),
            ("n_effective", direct.n_effective),
            *zip(names, direct.values.T, strict=True),
            *((f"var_{name}", direct.variance[:, k]) for k, name in enumerate(names)),
            *(
                (f"cov_{a}_{b}", direct.covariance[:, j, k])
                for (j, a), (k, b) in combinations(enumerate(names), 2)
            ),
        ]
        numbers = [pd.Series(values, name=name, copy=True) for name, values in columns]
        taken = [name for name, _ in columns]
        ids = self._areas.ids.rename(columns=lambda name: f"{name}_id" if name in taken else name)
        return pd.concat([ids, *numbers], axis=1)

    def national(self, level: float = 0.95) -> pd.DataFrame:
        """Return each indicator for the nation, with its interval at `level`. Means are Hájek's."""
        nation = self._replicated.part(slice(-1, None), slice(None))
        sd = np.sqrt(diagonal(nation.covariance()))
        values = replicate_estimates(nation.estimate, sd, nation.bootstrap, level)
        columns = {name: array[0] for name, array in vars(values).items()}
        return pd.DataFrame({"indicator": list(self._units), **columns})

    def _totals(self, request: Totals, level: float) -> tuple[Estimates, Floats, list[str]]:
        """Estimate the totals as Σ w y, in the sample and in each replicate."""
        if request.known is not None:
            return super()._totals(request, level)
        counts = self._counts
        means = self._replicated.part(slice(-1), request.k)
        bases = counts.people[..., None] if counts.bases is None else counts.bases[..., request.k]
        # A replicate that lacks an area estimates its total as 0, though it has no mean there.
        replicates = np.where(bases[1:] == 0, 0, means.replicates * bases[1:])
        if counts.numerators is not None:  # these need not be 0 where their denominators are
            ratios = self.outline.ratios
            chosen, place = ratios[request.k], ratios.cumsum()[request.k] - 1
            replicates[..., chosen] = counts.numerators[1:, :, place[chosen]]
        replicates[:, np.isnan(self.direct.sd[:, request.k])] = np.nan
        totals = Replicated(means.estimate * bases[0], replicates, means.scale)
        sd = np.sqrt(diagonal(totals.covariance()))
        values = replicate_estimates(totals.estimate, sd, totals.bootstrap, level)
        return values, bases[0], []

    def summarised(self, level: float) -> Estimates:
        return direct_estimates(self.direct, level)

    def method_figures(self) -> dict[str, Any]:
        return {
            "seed": self.origin.options["seed"],
            "national": self.national().set_index("indicator").to_dict("index"),
            "alpha": self._alphas,
            **self.origin.options.get("factor", {}),
        }

    def method_checks(self) -> list[str]:
        rows = self.national().itertuples()
        lines = [f"National {row.indicator}: {row.estimate:.6g} (sd {row.sd:.3g})" for row in rows]
        return first_lines(lines, "national()")

    def _store(self, stored: Stored) -> None:
        put_areas(stored, self._areas, tuple(self._units), tuple(self._units.values()))
        stored.meta |= {"replicate_scale": self._replicated.scale, "alphas": self._alphas}
        stored.put_fields("predictions", self._replicated, _REPLICATED)
        stored.put_fields("constant_data", self._counts, _COUNTS)
        if self._structure is not None:
            stored.put_fields("constant_data", self._structure, ErrorStructure.dims, "error_")

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        meta = stored.meta
        arrays = stored.get_fields("predictions", _REPLICATED)
        units = dict(zip(meta["indicators"], meta["units"], strict=True))
        replicated = Replicated(**arrays, scale=meta["replicate_scale"])
        counts = Counts(**stored.get_fields("constant_data", _COUNTS))
        errors = stored.get_fields("constant_data", ErrorStructure.dims, "error_")
        structure = None
        if errors:  # before format 6, without the sampling fractions
            since_format_6 = dict.fromkeys(("fraction", "removed"), np.zeros_like(errors["size"]))
            structure = ErrorStructure(**since_format_6 | errors)
        return cls(origin, get_areas(stored), units, replicated, counts, meta["alphas"], structure)
