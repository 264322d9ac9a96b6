"""Effects that are alike in neighbouring places."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from hbsae.arrays import Ints
from hbsae.components.covariance_prior import CovariancePrior, covariance_root
from hbsae.components.effects.effect import Basis, Hyperparameter, Term, summed
from hbsae.components.effects.graph import RHO, Icar, SarField, SpatialField
from hbsae.components.effects.level_effect import LevelEffect, Roots, no_columns
from hbsae.components.effects.rows import PLACE, Axis, Design, Rows, indexed
from hbsae.draws import Draws

_SHARE_SHAPE = 0.5  # of φ ~ Beta(0.5, 1), under which the spatial part's sd is uniform
_COMPONENTS = Axis("bym2_component", ["independent", "spatial"])


@dataclass(frozen=True, eq=False, kw_only=True)
class _Spatial(LevelEffect):
    """A place that is added after the fit has no neighbours."""

    graph: SpatialField

    @classmethod
    def of(cls, prior: CovariancePrior, places: Axis, graph: SpatialField) -> Self:
        included = np.ones(len(prior.scale), bool)
        return cls(name=prior.name, axes=(places,), prior=prior, included=included, graph=graph)

    @property
    def by(self) -> str:
        return PLACE

    @property
    def field(self) -> SpatialField:
        return self.graph

    def extended(self, more: Mapping[str, Axis]) -> Self:
        longer = super().extended(more)
        if longer.shape == self.shape:
            return self
        return replace(longer, graph=replace(self.graph, count=longer.shape[-1]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Bym2(_Spatial):
    """u = σ (√(1 − φ) v + √φ s), after Riebler and others (2016), with φ ~ Beta(0.5, 1).

    v is independent between places, and s is a scaled intrinsic CAR. The coefficients are those
    two summands. Each indicator has its own φ, and v and s share the correlations between them.
    """

    kind = "bym2"

    @classmethod
    def of(cls, prior: CovariancePrior, places: Axis, graph: SpatialField) -> Self:
        return replace(super().of(prior, places, graph), axes=(_COMPONENTS, places))

    def design(self, rows: Rows) -> Design:
        place = self.cell(rows)
        return indexed(np.column_stack([place, self.graph.count + place]), self.size)

    def precision(self, hyper: Draws) -> Any:
        own = scipy.sparse.eye_array(self.graph.count)
        return scipy.sparse.block_diag([own, summed(self.graph.precision_terms(hyper))], "csc")

    def sampling_basis(self, typical: Draws | None = None) -> Basis:
        """Keep the constraints, since coordinates that met them would link distant places."""
        return Basis.of(scipy.sparse.eye_array(self.size), self.constraints)

    @property
    def constraints(self) -> Any:
        assert isinstance(self.graph, Icar)
        sums = self.graph.constants.T
        return scipy.sparse.hstack([scipy.sparse.csr_array(sums.shape), sums], format="csr")

    @property
    def _share(self) -> str:
        return f"{self.name}_spatial_share"

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        share = Hyperparameter(_beta_share, lambda p: p ** (1 / _SHARE_SHAPE), ("indicator",))
        return {self._share: share}

    def weights(self, hyper: Any) -> Any:
        spatial, share = np.array([0.0, 1.0])[:, None, None], hyper[self._share]
        return (share * spatial + (1 - share) * (1 - spatial)) ** 0.5

    def correlate(self, standard: Any) -> Any:
        import pymc as pm

        count = self.graph.count
        return pm.math.concatenate([standard[:count], self.graph.build(standard[count:])])

    def roots(self, draws: Draws) -> Roots:
        root, share = covariance_root(draws, self.name), draws[self._share][..., None]
        return Roots(np.sqrt(share) * root, np.sqrt(1 - share) * root, no_columns(root))


@dataclass(frozen=True, eq=False, kw_only=True)
class Sar(_Spatial):
    """u = σ (I − ρW)⁻¹v, after Pratesi and Salvati (2008), with ρ ~ U(−1, 1).

    W averages over a place's neighbours, and v is independent between places.
    """

    kind = "sar"

    def design(self, rows: Rows) -> Design:
        return indexed(self.cell(rows), self.size)

    def precision(self, hyper: Draws) -> Any:
        return summed(self.precision_terms(hyper))

    def precision_terms(self, hyper: Draws) -> list[Term]:
        return self.graph.precision_terms(hyper)

    def log_determinant(self, hyper: Draws) -> Any:
        assert isinstance(self.graph, SarField)
        return self.graph.log_determinant(hyper)

    def innovation_terms(self, hyper: Draws) -> list[Term]:
        assert isinstance(self.graph, SarField)
        return [*super().innovation_terms(hyper), Term(-hyper[RHO], self.graph.weights)]

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        return {RHO: Hyperparameter(_uniform_rho, lambda p: 2 * p - 1)}

    def correlate(self, standard: Any) -> Any:
        return self.graph.build(standard)

    def roots(self, draws: Draws) -> Roots:
        root = covariance_root(draws, self.name)
        return Roots(root, no_columns(root), no_columns(root))


def _beta_share(name: str) -> Any:
    import pymc as pm

    return pm.Beta(name, _SHARE_SHAPE, 1, dims="indicator")


def _uniform_rho(name: str) -> Any:
    import pymc as pm

    return pm.Uniform(name, -1, 1)


def spatial_effects(
    kind: str, priors: list[CovariancePrior], places: Axis, edges: Ints
) -> list[LevelEffect]:
    """Return an effect for each prior, on one graph. `kind` is the option `spatial`."""
    effect, field = {"bym2": (Bym2, Icar), "sar": (Sar, SarField)}[kind]
    graph = field(len(places), edges)  # type: ignore[abstract]
    return [effect.of(prior, places, graph) for prior in priors]  # type: ignore[attr-defined]
