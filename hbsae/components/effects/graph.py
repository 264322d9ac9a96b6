"""Fields over a graph of neighbours: the intrinsic CAR, and the simultaneous autoregression.

A field s has a value for every place, in units of its effect's sd. The sampler
and the checks use only sparse matrices. The dense eigenvectors serve the PyMC model and the EBLUP.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints
from hbsae.components.effects.effect import RIDGE, Term, weighted_product
from hbsae.draws import Draws
from hbsae.errors import SpecError
from hbsae.limits import MAX_DENSE_PLACES, check_memory
from hbsae.linalg.expressions import applied
from hbsae.linalg.sparse_cholesky import Pattern, batches

RHO = "spatial_rho"
_PYMC_MODEL, _EIGENVECTOR_MATRICES = "a PyMC model with neighbours", 5


@dataclass(frozen=True, eq=False)
class SpatialField(ABC):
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

    def check_dense(self, what: str, matrices: int) -> None:
        """Refuse work that could not hold so many dense (place, place) `matrices` at once."""
        advice = "Use method = 'hb' with its default engine, or fit each region apart."
        if self.count > MAX_DENSE_PLACES:
            raise SpecError(
                f"There are {self.count:,} areas, and {what} takes at most "
                f"{MAX_DENSE_PLACES:,}. {advice}"
            )
        check_memory(8.0 * matrices * self.count**2, f"For {self.count:,} areas, {what}", advice)

    @cached_property
    def _graph_pattern(self) -> Pattern:
        return Pattern.of(self.adjacency)

    @abstractmethod
    def precision_terms(self, hyper: Draws) -> list[Term]:
        """Return the field's sparse precision as a sum, at one draw of its parameters."""

    @abstractmethod
    def build(self, standard: Any) -> Any:
        """Return the field in the current PyMC model, from standard normals (place, column)."""

    @abstractmethod
    def precision_times(self, values: Floats, share: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Return Ω `values` and the diagonal of Ω, both (draw, place, column).

        Ω is the precision of √a s + √(1 − a) v, for independent v and each column's `share` a.
        """


class Icar(SpatialField):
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

    @cached_property
    def constants(self) -> Any:
        """Each component's constant vector of length 1, as a sparse (place, component)."""
        joined = np.flatnonzero(self.component >= 0)
        component = self.component[joined]
        heights = np.bincount(component)[component] ** -0.5
        shape = self.count, self.component.max() + 1
        return scipy.sparse.csr_array((heights, (joined, component)), shape)

    def _component_means(self, values: Floats) -> Floats:
        """Give each place its component's mean of `values` (place, ...). An island gets 0."""
        return np.asarray(self.constants @ (self.constants.T @ values))

    @cached_property
    def _scale(self) -> Floats:
        """Each component's geometric mean of the variances that the plain Laplacian gives.

        With one place of each component tied to zero, the Laplacian has an inverse G. The
        covariance under a sum of zero is G less its row and column means, plus its whole mean.
        """
        pattern, tied = self._graph_pattern, self.degree == 0
        tied[np.unique(self.component, return_index=True)[1]] = True
        tied_laplacian = pattern.ordered(self._laplacian + scipy.sparse.diags_array(1.0 * tied))
        factor, back = pattern.entries(tied_laplacian)[:, None], np.argsort(pattern.order)
        pattern.factorise(factor)
        sizes = np.bincount(self.component + 1)[self.component + 1]
        row_means = pattern.solved(factor, np.ones((self.count, 1)))[back, 0] / sizes
        pattern.invert(factor)
        own = factor[pattern.diagonal[back], 0]
        variance = own - 2 * row_means + self._component_means(row_means)
        return np.exp(self._component_means(np.log(np.where(self.degree > 0, variance, 1))))

    @cached_property
    def precision(self) -> Any:
        scaled = scipy.sparse.diags_array(self._scale) @ self._laplacian
        return (scaled + scipy.sparse.diags_array((self.degree == 0) + RIDGE)).tocsr()

    def precision_terms(self, hyper: Draws) -> list[Term]:
        return [Term(1.0, self.precision)]

    def build(self, standard: Any) -> Any:
        import pymc as pm

        self.check_dense(_PYMC_MODEL, _EIGENVECTOR_MATRICES)
        model, (variance, axes, _) = pm.modelcontext(None), self.spectrum
        if model.name_for("icar_root") not in model.named_vars:
            pm.Data("icar_root", axes * np.sqrt(variance))
        return model["icar_root"] @ standard

    def precision_times(self, values: Floats, share: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Use Ω = Q (aI + (1 − a)Q)⁻¹, where Q is the field's precision.

        Along a component's constant s is zero, so there Ω is 1 ÷ (1 − a).
        """
        pattern, (count, places, columns) = self._graph_pattern, values.shape
        precision = pattern.ordered(self.precision)
        entries, shares = pattern.entries(precision), share.ravel()
        by_place = values.swapaxes(0, 1).reshape(places, -1)
        product, diagonal = np.empty(by_place.shape), np.empty(by_place.shape)
        row_sums = pattern.row_sums(entries)
        for batch in batches(len(shares)):
            factors = np.outer(entries, 1 - shares[batch])
            factors[pattern.diagonal] += shares[batch]
            pattern.factorise(factors)
            ordered = by_place[pattern.order, batch]
            product[pattern.order, batch] = pattern.solved(factors, precision @ ordered)
            pattern.invert(factors)
            diagonal[pattern.order, batch] = row_sums @ factors
        # What that formula lacks along the constants, where Q has only its ridge.
        lacking = 1 / (1 - shares) - RIDGE / (shares + (1 - shares) * RIDGE)
        product += lacking * self._component_means(by_place)
        diagonal += np.outer(self.constants.power(2).sum(axis=1), lacking)
        shape = places, count, columns
        return product.reshape(shape).swapaxes(0, 1), diagonal.reshape(shape).swapaxes(0, 1)


class SarField(SpatialField):
    """s = (I − ρW)⁻¹v, where W averages over a place's neighbours.

    This is the simultaneous autoregression of Pratesi and Salvati (2008). An island has s = v.
    """

    name = "sar"

    @cached_property
    def weights(self) -> Any:
        """The matrix W, which averages over each place's neighbours."""
        return (scipy.sparse.diags_array(1 / np.maximum(self.degree, 1)) @ self.adjacency).tocsr()

    @cached_property
    def _symmetric(self) -> Any:
        """D^½ W D^−½ for the degrees D, which has the eigenvalues of W."""
        scale = scipy.sparse.diags_array(np.maximum(self.degree, 1) ** -0.5)
        return (scale @ self.adjacency @ scale).tocsr()

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats, Floats]:
        """λ, V and V⁻¹ such that W = V diag(λ) V⁻¹."""
        root = np.sqrt(np.maximum(self.degree, 1))
        values, axes = np.linalg.eigh(self._symmetric.toarray())
        return np.clip(values, -1, 1), axes / root[:, None], axes.T * root

    @cached_property
    def _by_power(self) -> list[Any]:
        """The matrices that 1, ρ and ρ² multiply in the precision."""
        w = self.weights
        return [scipy.sparse.eye_array(self.count).tocsr(), -(w + w.T).tocsr(), (w.T @ w).tocsr()]

    def precision_terms(self, hyper: Draws) -> list[Term]:
        return [Term(hyper[RHO] ** power, each) for power, each in enumerate(self._by_power)]

    def log_determinant(self, hyper: Draws) -> Any:
        """Return that of the precision."""
        return 2 * applied(self._log_determinant, hyper[RHO])

    @cached_property
    def _symmetric_entries(self) -> Floats:
        pattern = self._graph_pattern
        return pattern.entries(pattern.ordered(self._symmetric))

    def _log_determinant(self, rho: Floats) -> Floats:
        """Return the log determinant of I − ρW."""
        pattern, factors = self._graph_pattern, np.outer(self._symmetric_entries, -rho)
        factors[pattern.diagonal] = 1
        pattern.factorise(factors)
        return -2 * np.log(factors[pattern.diagonal]).sum(axis=0)

    def build(self, standard: Any) -> Any:
        import pymc as pm

        self.check_dense(_PYMC_MODEL, _EIGENVECTOR_MATRICES)
        model = pm.modelcontext(None)
        if model.name_for("sar_values") not in model.named_vars:
            for name, values in zip(("values", "axes", "inverse"), self._spectrum, strict=True):
                pm.Data(f"sar_{name}", np.ascontiguousarray(values))
        gain = 1 / (1 - model[RHO] * model["sar_values"])
        return model["sar_axes"] @ (gain[:, None] * (model["sar_inverse"] @ standard))

    def precision_times(self, values: Floats, share: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Use the field's own precision, since here every share is 1."""
        weights = draws[RHO][:, None] ** np.arange(3)
        diagonal = weights @ [term.diagonal() for term in self._by_power]
        product = weighted_product(self.precision_terms(draws), values)
        return product, np.broadcast_to(diagonal[..., None], values.shape)
