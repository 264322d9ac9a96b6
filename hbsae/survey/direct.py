"""Direct estimates as a result: to read, to save, or to pass to an area-level model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, diagonal
from hbsae.errors import SpecError, suggestion
from hbsae.results.base import Origin
from hbsae.results.layout import Estimates, direct_estimates, replicate_estimates
from hbsae.results.replicates import (
    NORMAL_DRAWS,
    filled,
    from_errors,
    replicate_covariance,
    unknown,
)
from hbsae.results.result import Result
from hbsae.results.storage import Stored, get_areas, put_areas
from hbsae.seeds import stream
from hbsae.tables.areas import Areas
from hbsae.tables.design_effect import design_effect_sums
from hbsae.tables.direct_table import DirectTable

_REPLICATED = {
    "estimate": "area_or_nation indicator",
    "replicates": "replicate area_or_nation indicator",
}


@dataclass(frozen=True, eq=False)
class Replicated:
    """Estimates (area, indicator), with the nation as the last area, and their replicates."""

    estimate: Floats
    replicates: Floats
    scale: float | None  # None for a bootstrap

    def covariance(self) -> Floats:
        usable = ~np.isnan(self.estimate)
        return replicate_covariance(self.estimate, self.replicates, self.scale, usable)

    @property
    def bootstrap(self) -> Floats | None:
        """The replicates, if their percentiles make an interval."""
        return self.replicates if self.scale is None and len(self.replicates) else None

    def part(self, rows: slice, columns: list[int] | slice) -> "Replicated":
        estimate, replicates = self.estimate[rows, columns], self.replicates[:, rows, columns]
        return Replicated(estimate, replicates, self.scale)


class DirectEstimates(Result):
    """Design-based estimates. Pass it to `NormalNormal` or `LogisticNormal` as their data."""

    kind = "direct"
    method = "direct"

    def __init__(
        self,
        origin: Origin,
        areas: Areas,
        units: dict[str, str],
        replicated: Replicated,
        households: Floats,
        kish: Floats,
        people: Floats,
        alphas: dict[str, dict[str, float]],
    ) -> None:
        """`people` has the areas' populations by the sample, and then by each replicate."""
        super().__init__(origin)
        self._areas, self._units, self._replicated = areas, units, replicated
        self._households, self._kish, self._people = households, kish, people
        self._alphas, self.direct = alphas, self.table_of(list(units))
        self.in_sample = self.direct.present

    def table_of(self, indicators: Sequence[str]) -> DirectTable:
        """The areas' estimates of some `indicators`, with the effective sizes that suit those."""
        names = list(self._units)
        for name in indicators:
            if name not in names:
                raise SpecError(f"There is no indicator '{name}'. {suggestion(name, names)}")
        part = self._replicated.part(slice(-1), [names.index(name) for name in indicators])
        direct = DirectTable(
            self._areas,
            tuple(indicators),
            tuple(self._units[name] for name in indicators),
            part.estimate,
            part.covariance(),
            self._households,
            self._kish,
            part.bootstrap,
            people=self._people[0],
            people_replicates=None if part.bootstrap is None else self._people[1:],
        )
        kinds = self.origin.options["indicators"]
        headcounts = np.array([kinds[name]["kind"] == "headcount" for name in indicators])
        # Kish's size allows for unequal weights, and the pooled design effect for all the rest.
        variance, binomial = np.sum(
            design_effect_sums(direct, self._kish), axis=1, where=headcounts
        )
        size = self._kish * (binomial / variance if binomial > 0 else 1)
        return replace(direct, n_effective=size, headcounts=bool(headcounts.all()))

    @cached_property
    def draws(self) -> Floats:  # type: ignore[override]
        part = self._replicated.part(slice(-1), slice(None))
        if part.bootstrap is not None:
            return filled(part.bootstrap)
        if part.scale is None:
            return unknown(part.estimate)
        # Jackknife and half-sample replicates give a covariance, but no distribution.
        normal = stream(self.origin.seed, "draws").standard_normal(
            (NORMAL_DRAWS, len(part.replicates))
        )
        errors = np.tensordot(normal, np.nan_to_num(part.replicates - part.estimate), 1)
        return from_errors(part.estimate, errors, self.direct.sd)

    def covariances(self) -> pd.DataFrame:
        """A row for each area, in the form that area-level models read.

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
        """Each indicator for the nation, with its interval at `level`. Means are Hájek's."""
        part = self._replicated.part(slice(-1, None), slice(None))
        sd = np.sqrt(diagonal(part.covariance()))
        values = replicate_estimates(part.estimate, sd, part.bootstrap, level)
        columns = {name: array[0] for name, array in vars(values).items()}
        return pd.DataFrame({"indicator": list(self._units), **columns})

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
        return [f"National {row.indicator}: {row.estimate:.6g} (sd {row.sd:.3g})" for row in rows]

    def _store(self, stored: Stored) -> None:
        put_areas(stored, self._areas, tuple(self._units), tuple(self._units.values()))
        stored.meta |= {"replicate_scale": self._replicated.scale, "alphas": self._alphas}
        stored.put_fields("predictions", self._replicated, _REPLICATED)
        stored.put("constant_data", "households", "area", self._households)
        stored.put("constant_data", "kish", "area", self._kish)
        stored.put("constant_data", "people", "sample_or_replicate area", self._people)

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        meta, arrays = stored.meta, stored.get_fields("predictions", _REPLICATED)
        units = dict(zip(meta["indicators"], meta["units"], strict=True))
        replicated = Replicated(**arrays, scale=meta["replicate_scale"])
        sizes = stored.get_fields("constant_data", ("households", "kish", "people"))
        return cls(origin, get_areas(stored), units, replicated, **sizes, alphas=meta["alphas"])
