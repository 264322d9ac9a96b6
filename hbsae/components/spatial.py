"""How the effects of neighbouring places hang together: BYM2 and SAR.

Each gives a spatial field s, with a value for every place, in units of the effect's sd.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints
from hbsae.mcmc.target import Draws

RHO = "spatial_rho"
_RIDGE = 1e-9  # lets an intrinsic precision be factorised; the constraints remove its direction


@dataclass(frozen=True, eq=False)
class Spatial(ABC):
    name: ClassVar[str]

    count: int  # of the places
    edges: Ints  # (edge, 2), with each pair once

    @cached_property
    def adjacency(self) -> Any:
        one_way = scipy.sparse.coo_array(
            (np.ones(len(self.edges)), tuple(self.edges.T)), shape=(self.count, self.count)
        )
        return (one_way + one_way.T).tocsr()

    @cached_property
    def degree(self) -> Floats:
        return np.asarray(self.adjacency.sum(axis=1))

    @cached_property
    def component(self) -> Ints:
        """The places that paths join share a number. An island has −1."""
        labels = scipy.sparse.csgraph.connected_components(self.adjacency)[1]
        joined, component = self.degree > 0, np.full(self.count, -1)
        component[joined] = np.unique(labels[joined], return_inverse=True)[1]
        return component

    @property
    @abstractmethod
    def sums_to_zero(self) -> Ints:
        """Each place's group of places over which the field sums to zero, or −1."""

    @property
    @abstractmethod
    def precision_terms(self) -> list[Any]:
        """Sparse matrices Q_j, such that the field's precision is Σ_j c_j Q_j."""

    @abstractmethod
    def precision_weights(self, draws: Draws) -> tuple[Floats, Floats]:
        """Those c_j (draw, term), and the log determinant (draw,) up to a constant."""

    @abstractmethod
    def field(self, standard: Any) -> Any:
        """The field in the current PyMC model, from standard normal values (place, column)."""

    @abstractmethod
    def precision_times(self, values: Floats, share: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Ω `values` and the diagonal of Ω, both (draw, place, column).

        Ω is the precision of √a s + √(1 − a) v, for independent v and each column's `share` a.
        """


class Bym2(Spatial):
    """The intrinsic CAR of Besag, York and Mollié (1991), scaled as by Riebler and others (2016).

    In each connected component s sums to zero, and its variances have the geometric mean 1. An
    island has s ~ N(0, 1) (Freni-Sterrantino, Ventrucci and Rue 2018).
    """

    name = "bym2"

    @cached_property
    def _laplacian(self) -> Any:
        return (scipy.sparse.diags_array(self.degree) - self.adjacency).tocsr()

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats, Floats]:
        """The eigenvalues and eigenvectors of the field's covariance, and each place's scale."""
        variance, axes, scale = np.ones(self.count), np.eye(self.count), np.ones(self.count)
        for component in range(self.component.max() + 1):
            places = np.flatnonzero(self.component == component)
            precision, own_axes = np.linalg.eigh(self._laplacian[places][:, places].toarray())
            unscaled = np.append(0, 1 / precision[1:])  # the first eigenvector is the constant
            scale[places] = np.exp(np.log(own_axes**2 @ unscaled).mean())
            variance[places], axes[np.ix_(places, places)] = unscaled / scale[places], own_axes
        return variance, axes, scale

    @property
    def sums_to_zero(self) -> Ints:
        return self.component

    @cached_property
    def precision_terms(self) -> list[Any]:
        scaled = scipy.sparse.diags_array(self.spectrum[2]) @ self._laplacian
        return [(scaled + scipy.sparse.diags_array((self.degree == 0) + _RIDGE)).tocsr()]

    def precision_weights(self, draws: Draws) -> tuple[Floats, Floats]:
        count = len(draws["area_sd"])
        return np.ones((count, 1)), np.zeros(count)

    def field(self, standard: Any) -> Any:
        import pymc as pm

        model, (variance, axes, _) = pm.modelcontext(None), self.spectrum
        if "icar_root" not in model.named_vars:
            pm.Data("icar_root", axes * np.sqrt(variance))
        return model["icar_root"] @ standard

    def precision_times(self, values: Floats, share: Floats, draws: Draws) -> tuple[Floats, Floats]:
        variance, axes, _ = self.spectrum
        precision = 1 / (variance[:, None] * share[:, None] + 1 - share[:, None])
        product = across_places(axes, precision * across_places(axes.T, values))
        return product, across_places(self._squared_axes, precision)

    @cached_property
    def _squared_axes(self) -> Floats:
        return self.spectrum[1] ** 2


class Sar(Spatial):
    """s = (I − ρW)⁻¹v, where W averages over a place's neighbours, and ρ ~ U(−1, 1).

    This is the simultaneous autoregression of Pratesi and Salvati (2008). An island has s = v.
    """

    name = "sar"

    @cached_property
    def weights(self) -> Any:
        """W."""
        return (scipy.sparse.diags_array(1 / np.maximum(self.degree, 1)) @ self.adjacency).tocsr()

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats, Floats]:
        """λ, V and V⁻¹ such that W = V diag(λ) V⁻¹."""
        root = np.sqrt(np.maximum(self.degree, 1))
        values, axes = np.linalg.eigh(self.adjacency.toarray() / np.outer(root, root))
        return np.clip(values, -1, 1), axes / root[:, None], axes.T * root

    @property
    def sums_to_zero(self) -> Ints:
        return np.full(self.count, -1)

    @cached_property
    def precision_terms(self) -> list[Any]:
        w = self.weights
        return [scipy.sparse.eye_array(self.count).tocsr(), -(w + w.T).tocsr(), (w.T @ w).tocsr()]

    def precision_weights(self, draws: Draws) -> tuple[Floats, Floats]:
        rho = draws[RHO][:, None]
        return rho ** np.arange(3), 2 * np.log1p(-rho * self._spectrum[0]).sum(axis=1)

    def field(self, standard: Any) -> Any:
        import pymc as pm

        model = pm.modelcontext(None)
        if RHO not in model.named_vars:
            pm.Uniform(RHO, -1, 1)
            for name, values in zip(("values", "axes", "inverse"), self._spectrum, strict=True):
                pm.Data(f"sar_{name}", np.ascontiguousarray(values))
        gain = 1 / (1 - model[RHO] * model["sar_values"])
        return model["sar_axes"] @ (gain[:, None] * (model["sar_inverse"] @ standard))

    def precision_times(self, values: Floats, share: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Here every share is 1."""
        weights = self.precision_weights(draws)[0]
        diagonal = weights @ [term.diagonal() for term in self.precision_terms]
        product = weighted_product(self.precision_terms, weights, values)
        return product, np.broadcast_to(diagonal[..., None], values.shape)


def across_places(matrix: Any, values: Floats) -> Floats:
    """`matrix` (place, place) times `values` (draw, place, column), as one product."""
    by_place = values.swapaxes(0, 1)
    return (matrix @ by_place.reshape(len(by_place), -1)).reshape(by_place.shape).swapaxes(0, 1)


def weighted_product(terms: list[Any], weights: Floats, values: Floats) -> Floats:
    """Σ_j c_j Q_j times `values`, for each draw's `weights` c."""
    products = (
        c[:, None, None] * across_places(q, values) for q, c in zip(terms, weights.T, strict=True)
    )
    return sum(products, np.zeros(()))


SPATIAL: dict[str, type[Spatial]] = {"bym2": Bym2, "sar": Sar}
