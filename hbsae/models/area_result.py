"""What hierarchical and empirical Bayes fits of an area-level model share."""

from abc import abstractmethod

import pandas as pd

from hbsae.arrays import Floats
from hbsae.models.parts.structure import Structure
from hbsae.posterior.gains import gains
from hbsae.results.layout import Estimates, long_table
from hbsae.results.result import Origin, Result
from hbsae.tables.direct import DirectTable


class AreaResult(Result):
    def __init__(self, origin: Origin, direct: DirectTable, structure: Structure) -> None:
        super().__init__(origin)
        self._direct, self._structure = direct, structure

    @abstractmethod
    def _values(self, level: float) -> Estimates: ...

    @abstractmethod
    def _weights(self) -> tuple[Floats, Floats]:
        """The synthetic estimates, and the weights of the direct ones."""

    def gains(self, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """ACVR, ARWCI and the variance reduction in percent, by indicator.

        `by` names a column of the model's tables, to give them for each of its groups.
        """
        self._remind()
        return self._gains(by, level)

    def _gains(self, by: str | None = None, level: float = 0.95) -> pd.DataFrame:
        return gains(self._direct, self._values(level), level, by)

    def shrinkage(self) -> pd.DataFrame:
        """Each estimate between its `direct` and `synthetic` (regression only) counterparts.

        `direct_weight` is γ = σ²/(σ² + ψ), or its matrix counterpart's diagonal: 1 means that the
        area's own sample decides, and 0 that the regression does. With several indicators it can
        stray outside that range, because they also borrow from each other.
        """
        self._remind()
        synthetic, weight = self._weights()
        return long_table(
            self._direct.areas,
            self._direct.indicators,
            direct=self._direct.values,
            synthetic=synthetic,
            estimate=self._values(0.95).estimate,
            direct_weight=weight,
        )
