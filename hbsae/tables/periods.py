"""The periods of a table that has a row for each area and period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbsae.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Periods:
    labels: NDArray[Any]  # as the user wrote them, from the first period to the last
    positions: Floats  # on a time axis, in any unit
    codes: Ints  # each row's period

    @classmethod
    def single(cls, rows: int) -> "Periods":
        return cls(np.array([""], object), np.zeros(1), np.zeros(rows, np.intp))

    @classmethod
    def of(cls, ids: pd.Series) -> "Periods":
        codes, labels = pd.factorize(ids, sort=True)
        return cls(labels.to_numpy(), labels.to_numpy(float), codes)

    def __len__(self) -> int:
        return len(self.labels)
