"""What hierarchical and empirical Bayes fits of an area-level model share."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.components.hierarchy import Hierarchy
from hbsae.results.base import Origin
from hbsae.results.layout import long_table
from hbsae.results.meaning import Outline
from hbsae.results.result import Result
from hbsae.tables.direct_table import DirectTable


class AreaResult(Result):
    def __init__(self, origin: Origin, direct: DirectTable, hierarchy: Hierarchy) -> None:
        super().__init__(origin)
        self.direct, self.hierarchy, self.in_sample = direct, hierarchy, hierarchy.sampling.used

    @abstractmethod
    def _weights(self) -> tuple[Floats, Floats]:
        """The synthetic estimates, and the weights of the direct ones."""

    @abstractmethod
    def _residuals(self) -> Floats: ...

    @cached_property
    def synthetic(self) -> tuple[Floats, Floats]:
        return self._weights()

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
        residual = np.where(self.in_sample, self._residuals(), np.nan)
        return long_table(self.direct.areas, self.direct.indicators, residual=residual)
