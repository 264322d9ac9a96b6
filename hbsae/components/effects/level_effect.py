"""Effects with a value for each level, which can be an area's own."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask, outer
from hbsae.components.effects.effect import Effect, Term, levels_with_data
from hbsae.components.effects.graph import SpatialField
from hbsae.components.effects.rows import Rows
from hbsae.draws import Draws


class Roots(NamedTuple):
    """Roots (draw, cell, column) of the covariances within one level. Any may have no columns.

    The cells are the indicators, or with time each period's indicators in turn.
    """

    spatial: Floats  # of the part whose columns are spatial fields
    independent: Floats
    outlier: Floats  # of what an outlier's own innovation has beyond that


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelEffect(Effect):
    """A sum of a spatial field and a part that is independent between levels.

    That form lets one area be left out given all the others.
    """

    @abstractmethod
    def roots(self, draws: Draws) -> Roots:
        """Return the roots at pooled draws of its parameters."""

    @property
    def field(self) -> SpatialField | None:
        return None

    @property
    def dependent(self) -> bool:
        """Whether its values in different areas depend on each other."""
        return self.field is not None

    def within_level(self, hyper: Draws) -> Any:
        """Return the covariances (kind, cell, cell) of one level's coefficients of each kind, were
        their precision between levels 1. The kinds are the rows of its `scales`.
        """
        scales = np.reshape(self.scales(hyper), (-1, len(self.prior.scale)))
        return outer(scales) * self.prior.correlation(hyper)

    def innovation_terms(self, hyper: Draws) -> list[Term]:
        """Return, as a sum, the matrix (level, coefficient) from w to each level's own v."""
        return [Term(1.0, scipy.sparse.eye_array(self.shape[-1], self.size, format="csr"))]

    @property
    def has_outliers(self) -> bool:
        return False

    def outlier_share(self, draws: Draws) -> Floats:
        """Return the prior probability (draw,) that a level is an outlier."""
        return np.zeros(len(draws[f"{self.prior.name}_sd"]))

    def standardised(self, draws: Draws) -> Floats:
        """Return each level's own innovation v (draw, level, indicator), from the coefficients."""
        raise NotImplementedError(f"The effect '{self.name}' has no outliers.")

    def excess(self, draws: Draws, rng: np.random.Generator) -> Floats | float:
        """Draw what each outlier's innovation has beyond a normal one (draw, level, indicator)."""
        return 0.0

    def cell(self, rows: Rows) -> Ints:
        """Return a code for each row, which the rows with one value of the effect share."""
        return rows.level[str(self.by)]

    def prior_warnings(
        self, rows: Rows, used: Mask, draws: Draws, indicators: Sequence[str]
    ) -> list[str]:
        counts = levels_with_data(self.cell(rows), used[:, self.included])
        return self.prior.warnings(draws, counts, self.indicators(indicators))


def no_columns(root: Floats) -> Floats:
    return root[..., :0]
