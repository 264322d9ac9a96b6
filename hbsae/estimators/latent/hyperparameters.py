"""The hyperparameters as one vector, in coordinates where their posterior is not far from normal.

Most coordinates are normal scores: standard normal a priori. An sd that may be zero would have a
long tail in those, so its coordinate x has the density 2x exp(−x²), and near zero is its root.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri_exp

from hbsae.arrays import Floats, Mask
from hbsae.components.covariance_prior import as_probability
from hbsae.mcmc.target import Draws

_FARTHEST, _SMALLEST = 25.0, 1e-6  # beyond these, the quantile functions overflow or vanish


class Block(NamedTuple):
    """The parameters of one prior, which `at` gives from their normal scores."""

    size: int
    at: Callable[[Floats], Draws]
    sds: int = 0  # how many of the first scores belong to sds

    @classmethod
    def of_quantile(
        cls, name: str, quantile: Callable[[Floats], Floats], shape: tuple[int, ...]
    ) -> Self:
        def at(scores: Floats) -> Draws:
            return {name: quantile(as_probability(scores)).reshape(len(scores), *shape)}

        return cls(int(np.prod(shape)), at)


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """A position is (chain, coordinate)."""

    blocks: list[Block]

    @cached_property
    def is_sd(self) -> Mask:
        return np.concatenate([np.arange(block.size) < block.sds for block in self.blocks])

    def __len__(self) -> int:
        return len(self.is_sd)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.where(self.is_sd, _SMALLEST, -_FARTHEST), np.full(len(self), _FARTHEST)

    @property
    def start(self) -> Floats:
        return self.is_sd / 2

    def log_prior(self, position: Floats) -> Floats:
        inside = np.clip(position, *self.bounds)
        each = np.where(
            self.is_sd, np.log(np.where(self.is_sd, inside, 1)) - inside**2, -(inside**2) / 2
        )
        return np.where((inside == position).all(axis=1), each.sum(axis=1), -np.inf)

    def at(self, position: Floats) -> Draws:
        inside = np.clip(position, *self.bounds)
        scores, found, start = np.where(self.is_sd, -ndtri_exp(-(inside**2)), inside), Draws(), 0
        for block in self.blocks:
            found |= block.at(scores[:, start : start + block.size])
            start += block.size
        return found
