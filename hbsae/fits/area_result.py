"""What hierarchical and empirical Bayes fits of an area-level model share."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, outer, ratio
from hbsae.checks.areas.evidence import Evidence, Residuals
from hbsae.checks.areas.influence import influence_doubts
from hbsae.checks.areas.residuals import residual_doubts
from hbsae.checks.areas.sampling import sampling_doubts
from hbsae.checks.skipping import checks_are_wanted
from hbsae.components.hierarchy import Hierarchy
from hbsae.errors import SpecError, warn
from hbsae.fits.spatial_pattern import moran_lines, moran_table, pattern_warnings
from hbsae.results.base import Origin
from hbsae.results.common_error import common_error_lines
from hbsae.results.layout import long_table
from hbsae.results.meaning import Outline
from hbsae.results.result import Result
from hbsae.results.verdicts import unchecked_periods
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.rates import with_remainder
from hbsae.tables.formats.table import Columns
from hbsae.tables.geography.neighbours import Neighbours, neighbours_for_moran


class AreaResult(Result):
    def __init__(self, origin: Origin, direct: DirectTable, hierarchy: Hierarchy) -> None:
        super().__init__(origin)
        self.direct, self.hierarchy = direct, hierarchy
        used = hierarchy.sampling.used
        # The last of a full set of shares is not modelled: it is what the others leave.
        last = np.tile(used.all(axis=1, keepdims=True), len(direct.indicators) - hierarchy.count)
        self.in_sample = np.hstack([used, last])

    def _padded(self, figures: Floats) -> Floats:
        """Extend figures that only the modelled indicators have with blanks for the others."""
        lacking = len(self.direct.indicators) - self.hierarchy.count
        return np.pad(figures, [(0, 0), (0, lacking)], constant_values=np.nan)

    @property
    def _unbiased(self) -> DirectTable:
        direct, sampling = self.direct, self.hierarchy.sampling
        if "bias_correction" not in self.origin.options:
            return direct
        values = sampling.values
        if self.hierarchy.transform is not None:
            values = self.hierarchy.transform.original(
                values, self.hierarchy.design_variance(values)
            )
        factor = np.where(sampling.used, ratio(values, direct.values), np.nan)
        covariance = direct.covariance * outer(factor)
        return replace(direct, values=direct.values * factor, covariance=covariance)

    def run_checks(self) -> None:
        """Look for doubts, as a new fit does once. Chains that failed can show none."""
        if not (self.converged and checks_are_wanted()):
            return
        each = self.evidence()
        doubts = [doubt for evidence in each for doubt in sampling_doubts(evidence)]
        doubts += unchecked_periods(self.direct, self.in_sample)
        self.add_warnings([*doubts, *self._residual_doubts(each), *self._prior_warnings(each)])

    def _prior_warnings(self, each: list[Evidence]) -> list[str]:
        return []

    def evidence(self) -> list[Evidence]:
        """Return the data and the estimates of each modelled indicator."""
        direct, estimates = self._unbiased, self.summarised(0.95)
        return [
            Evidence(k, direct, estimates, self.hierarchy, self.origin.options)
            for k in range(self.hierarchy.count)
        ]

    def _residual_doubts(self, each: list[Evidence]) -> list[str]:
        synthetic, weight = self.synthetic
        scores = self._residual_table["residual"].to_numpy().reshape(weight.shape)
        doubts: list[str] = []
        for k, evidence in enumerate(each):
            residuals = Residuals.of(evidence.used, scores[:, k], weight[:, k], synthetic[:, k])
            doubts += residual_doubts(evidence, residuals) + influence_doubts(evidence, residuals)
        if self._own_moran is not None:
            advice = "Add covariates that follow it, or C(region) for larger regions."
            doubts += pattern_warnings(self._own_moran, self.data_weights(), advice)
        return doubts

    def data_weights(self) -> dict[str, float]:
        """Return, by indicator, the mean weight of the direct estimates that are used."""
        weights = np.mean(self.synthetic[1], axis=0, where=self.in_sample)
        return dict(zip(self.direct.indicators, weights.tolist(), strict=True))

    @abstractmethod
    def _weights(self) -> tuple[Floats, Floats]:
        """Return the synthetic estimates, and the weights of the direct ones."""

    @abstractmethod
    def _residuals(self) -> Floats: ...

    @cached_property
    def synthetic(self) -> tuple[Floats, Floats]:
        synthetic, weight = self._weights()
        weight = np.where(self.direct.known, 1, self._padded(weight))
        return with_remainder(synthetic, self.direct.whole), weight

    @property
    def ordered(self) -> bool:
        """Whether the model keeps its indicators in ascending order."""
        return self.hierarchy.link.ordered

    @property
    def outline(self) -> Outline:
        outline = super().outline
        everything = list(range(len(self.direct.indicators)))
        return outline._replace(nested=[everything]) if self.ordered else outline

    def shrinkage(self) -> pd.DataFrame:
        """Return each estimate between its `direct` and `synthetic` counterparts.

        The synthetic estimate is the regression's, with any group effects but not the area's own.
        With neighbours or time it also has what the other areas and periods say of that effect.

        `direct_weight` is γ = σ²/(σ² + ψ), or its matrix counterpart's diagonal: 1 means that the
        area's own sample decides, and 0 that the regression does. With several indicators it can
        stray outside that range, because they also borrow from each other.
        """
        self.warn_unless_converged()
        synthetic, weight = self.synthetic
        return long_table(
            self.direct.areas,
            self.direct.indicators,
            direct=self.direct.values,
            synthetic=synthetic,
            estimate=self.summarised(0.95).estimate,
            direct_weight=weight,
        )

    def residuals(self) -> pd.DataFrame:
        """Return how far each direct estimate lies from its synthetic one, in normal scores.

        With the area effect and the sampling error allowed for, they should be near N(0, 1).
        With neighbours or time, each is judged against the data of all other areas and periods.
        """
        self.warn_unless_converged()
        return self._residual_table.copy()

    @cached_property
    def _residual_table(self) -> pd.DataFrame:
        residual = np.where(self.in_sample, self._padded(self._residuals()), np.nan)
        return long_table(self.direct.areas, self.direct.indicators, residual=residual)

    def moran(
        self, neighbours: Neighbours | None = None, area: Columns | None = None
    ) -> pd.DataFrame:
        """Return Moran's I of each indicator's residuals. A small `p_value` shows a missed pattern.

        `neighbours` are the model's own by default. Others are given as to a model, with their id
        columns in `area`.
        """
        self.warn_unless_converged()
        if neighbours is not None:
            edges, notes = neighbours_for_moran(neighbours, self.direct.areas.places[1], area)
            warn(*notes)
            return moran_table(self._residual_table, self.direct.areas, edges)
        if (spatial := self.hierarchy.area_effects.field) is None:
            raise SpecError("This model has no neighbours. Give some, as in moran(boundaries).")
        return moran_table(self._residual_table, self.direct.areas, spatial.edges)

    @cached_property
    def _own_moran(self) -> pd.DataFrame | None:
        if (spatial := self.hierarchy.area_effects.field) is None:
            return None
        return moran_table(self._residual_table, self.direct.areas, spatial.edges)

    def method_figures(self) -> dict[str, Any]:
        """Return what a survey's design added to the direct estimates, and any spatial check."""
        design = ("shared_errors", "bias_correction", "sampling_fraction", "common_errors")
        own = {key: value for key, value in self.origin.options.items() if key in design}
        if self._own_moran is not None:
            own["moran"] = self._own_moran.to_dict("records")
        return own

    def method_checks(self) -> list[str]:
        spatial = [] if self._own_moran is None else moran_lines(self._own_moran)
        return _design_lines(self.origin.options) + spatial


def _design_lines(options: dict[str, Any]) -> list[str]:
    lines = [
        f"Direct estimates of {name} raised by {factor - 1:.1%} on average, for their bias"
        for name, factor in options.get("bias_correction", {}).items()
    ]
    if fraction := options.get("sampling_fraction"):
        lines.append(f"Areas are finite populations, of which {fraction:.1%} is sampled on average")
    if shared := options.get("shared_errors"):
        blocks, share = shared["blocks"], shared["share"]
        lines.append(f"{share:.0%} of the sampling variance is shared, in {blocks:,} block(s)")
    return lines + common_error_lines(options.get("common_errors", {}))
