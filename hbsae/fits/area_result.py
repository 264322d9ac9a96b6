"""What hierarchical and empirical Bayes fits of an area-level model share."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, outer, ratio
from hbsae.components.hierarchy import Hierarchy
from hbsae.results.base import Origin
from hbsae.results.layout import long_table
from hbsae.results.meaning import Outline
from hbsae.results.result import Result
from hbsae.tables.direct_table import DirectTable
from hbsae.tables.rates import with_remainder


class AreaResult(Result):
    def __init__(self, origin: Origin, direct: DirectTable, hierarchy: Hierarchy) -> None:
        super().__init__(origin)
        self.direct, self.hierarchy, used = direct, hierarchy, hierarchy.sampling.used
        # The last of a full set of shares is not modelled: it is what the others leave.
        last = np.tile(used.all(axis=1, keepdims=True), len(direct.indicators) - hierarchy.count)
        self.in_sample = np.hstack([used, last])

    def _padded(self, figures: Floats) -> Floats:
        """Figures that only a modelled indicator has, with blanks for any other."""
        lacking = len(self.direct.indicators) - self.hierarchy.count
        return np.pad(figures, [(0, 0), (0, lacking)], constant_values=np.nan)

    @property
    def _unbiased(self) -> DirectTable:
        direct, sampling = self.direct, self.hierarchy.sampling
        if "bias_correction" not in self.origin.options:
            return direct
        factor = np.where(sampling.used, ratio(sampling.values, direct.values), np.nan)
        covariance = direct.covariance * outer(factor)
        return replace(direct, values=direct.values * factor, covariance=covariance)

    @abstractmethod
    def _weights(self) -> tuple[Floats, Floats]:
        """The synthetic estimates, and the weights of the direct ones."""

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
        outline, everything = super().outline, list(range(len(self.direct.indicators)))
        return outline._replace(nested=[everything]) if self.ordered else outline

    def shrinkage(self) -> pd.DataFrame:
        """Each estimate between its `direct` and `synthetic` counterparts.

        The synthetic estimate is the regression's, with any group effects but not the area's own.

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
        """How far each direct estimate lies from its synthetic one, in normal scores.

        With the area effect and the sampling error allowed for, they should be near N(0, 1).
        """
        self.warn_unless_converged()
        residual = np.where(self.in_sample, self._padded(self._residuals()), np.nan)
        return long_table(self.direct.areas, self.direct.indicators, residual=residual)


def design_figures(options: dict[str, Any]) -> dict[str, Any]:
    """What a survey's design added to the direct estimates."""
    return {key: options[key] for key in ("shared_errors", "bias_correction") if key in options}


def design_lines(options: dict[str, Any]) -> list[str]:
    lines = [
        f"Direct estimates of {name} raised by {factor - 1:.1%} on average, for their bias"
        for name, factor in options.get("bias_correction", {}).items()
    ]
    if shared := options.get("shared_errors"):
        blocks, share = shared["blocks"], shared["share"]
        lines.append(f"{share:.0%} of the sampling variance is shared, in {blocks:,} block(s)")
    return lines
