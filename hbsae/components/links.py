"""Links: from the latent values ζ, which are normal, to the area values θ. Both are (..., k)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hbsae.arrays import Floats


@dataclass(frozen=True, eq=False)
class Link(ABC):
    name: ClassVar[str]
    ordered: ClassVar[bool]

    whole: Floats  # for each indicator: 1 for fractions, 100 for percentages, NaN for amounts

    @abstractmethod
    def values(self, latent: Floats) -> Floats: ...

    @abstractmethod
    def jacobian(self, latent: Floats) -> Floats:
        """∂θ_j/∂ζ_k."""

    @abstractmethod
    def build(self, latent: Any) -> Any:
        """`values`, for a PyTensor variable (area, k)."""


class Identity(Link):
    name = "identity"
    ordered = False

    def values(self, latent: Floats) -> Floats:
        return latent

    def jacobian(self, latent: Floats) -> Floats:
        return np.eye(latent.shape[-1])

    def build(self, latent: Any) -> Any:
        return latent


class LogRatio(Link):
    """ζ_k = log(ξ_k / (1 − θ_K)) for increments ξ_k = θ_k − θ_(k−1); the logit when K = 1."""

    name = "log-ratio"
    ordered = True

    def _increments(self, latent: Floats) -> Floats:
        top = np.maximum(latent.max(axis=-1, keepdims=True), 0)
        odds = np.exp(latent - top)
        return odds / (np.exp(-top) + odds.sum(axis=-1, keepdims=True))

    def values(self, latent: Floats) -> Floats:
        # An increment below 1e-16 is lost in the sum. Adding a few units in the last place keeps
        # 0 < θ_1 < … < θ_K < 1 true in floating point, as it is in the model.
        increments = self._increments(latent) * (1 - 1e-13) + 1e-15
        return increments.cumsum(axis=-1) * self.whole

    def jacobian(self, latent: Floats) -> Floats:
        increments = self._increments(latent)
        rates = increments.cumsum(axis=-1)[..., :, None]
        return self.whole[:, None] * (np.tri(len(self.whole)) - rates) * increments[..., None, :]

    def latent(self, values: Floats) -> Floats:
        rates = values / self.whole
        return np.log(np.diff(rates, prepend=0) / (1 - rates[..., -1:]))

    def build(self, latent: Any) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        odds = pt.exp(latent)
        accumulate = pm.Data("accumulate", np.tri(len(self.whole)).T * self.whole)
        return (odds @ accumulate) / (1 + odds.sum(axis=-1, keepdims=True))


LINKS: dict[str, type[Link]] = {"identity": Identity, "log-ratio": LogRatio}
