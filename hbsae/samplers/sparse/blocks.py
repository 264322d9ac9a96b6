"""Runs of the coefficients b that have one prior: an effect's, or some with a known precision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.effects.effect import Basis, Effect, Term
from hbsae.components.effects.level_effect import LevelEffect
from hbsae.components.effects.rows import Design, Rows
from hbsae.components.priors import ScaledPriors
from hbsae.draws import Draws
from hbsae.linalg.expressions import Tape, inverted, log

DENSE = 0.3  # the share of rows from which a column counts as dense
_FEW_TERMS = 60


class Summands(NamedTuple):
    """Summands `value` × slot of a symmetric matrix's entries, from both of its triangles."""

    row: Ints
    column: Ints
    slot: Ints
    value: Floats
    level: Ints  # whose squared innovation it belongs to, or −1

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Mask) -> Self:
        return type(self)(*map(itemgetter(which), self))

    def renumbered(self, number: Ints) -> Self:
        return self._replace(row=number[self.row], column=number[self.column])


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """Coefficients (size, indicator), which are `scales` × w. The w have the precision of the
    `terms` along the first axis, and a `correlation` along the second.
    """

    name: str
    design: Any  # sparse, (predictor × row, coefficient)
    variable: Callable[[Floats], Floats]  # from (draw, coefficient) to what is reported
    terms: list[Term]
    basis: Callable[[Draws | None], Basis]
    in_border: Mask | bool
    shared: bool = True  # between places, and so between the frequencies of their effects
    scales: Any = None  # (kind, indicator); by default 1
    kinds: Ints | None = None  # each coefficient's row of the scales
    correlation: Any = None
    log_determinant: Any = 0.0  # of the terms' sum
    innovations: list[Term] | None = None  # where they have heavy tails

    @classmethod
    def known(
        cls,
        name: str,
        design: Any,
        precision: Any,
        variable: Callable[[Floats], Floats],
        in_border: Mask | bool,
    ) -> Self:
        """Return a block whose prior has no hyperparameters."""
        identity = Basis.of(scipy.sparse.eye_array(design.shape[1]))
        return cls(
            name=name,
            design=scipy.sparse.csr_array(design),
            variable=variable,
            terms=[Term(1.0, precision)],
            basis=lambda typical: identity,
            in_border=in_border,
        )

    @classmethod
    def of(cls, effect: Effect, design: Design, placement: Floats, hyper: Draws, own: bool) -> Self:
        """Return an effect's block. `placement` takes its indicators to the predictors.

        `own` says that it belongs to the areas or clusters themselves.
        """
        count, scales = len(placement), effect.scales(hyper)
        by_kind = np.reshape(scales, (-1, count))
        kinds = np.arange(len(by_kind)).reshape(np.shape(scales)[:-1])
        dense = effect.rank < effect.size or not scipy.sparse.issparse(design)
        heavy = isinstance(effect, LevelEffect) and effect.has_outliers
        return cls(
            name=effect.variable,
            design=spread_over(design, placement),
            variable=lambda values: values.reshape(len(values), *effect.shape, count),
            terms=effect.precision_terms(hyper),
            basis=effect.sampling_basis,
            in_border=dense and not own,
            shared=not own,
            scales=by_kind,
            kinds=np.broadcast_to(kinds, effect.shape).ravel(),
            correlation=hyper[f"{effect.prior.name}_corr"] if effect.prior.correlated else None,
            log_determinant=effect.log_determinant(hyper),
            innovations=effect.innovation_terms(hyper) if heavy else None,  # type: ignore[attr-defined]
        )

    @property
    def count(self) -> int:
        """The number of indicators."""
        return 1 if self.scales is None else self.scales.shape[1]

    @property
    def size(self) -> int:
        return self.design.shape[1] // self.count

    @cached_property
    def _inverse(self) -> tuple[Any, Any]:
        return (np.eye(self.count), 0.0) if self.correlation is None else inverted(self.correlation)

    def _kinds_of(self, vectors: Any) -> Ints:
        """Return the kind of each row of a sparse matrix (vector, coefficient)."""
        if self.kinds is None:
            return np.zeros(vectors.shape[0], int)
        vectors = vectors.tocsr()
        return self.kinds[vectors.indices[vectors.indptr[:-1]]]

    @property
    def log_normaliser(self) -> Any:
        """Half the log determinant of its precision, within the constraints."""
        if self.scales is None:
            return 0.0
        basis = self.basis(None)
        kinds = self._kinds_of(basis.matrix.T)
        fixed = self._kinds_of(basis.constraints @ basis.matrix.T)
        total = self.count * self.log_determinant + (len(kinds) - len(fixed)) * self._inverse[1]
        for (kind, _), scale in np.ndenumerate(self.scales):
            total = total - 2 * int(np.sum(kinds == kind) - np.sum(fixed == kind)) * log(scale)
        return total / 2

    def summands(self, tape: Tape, basis: Basis | None = None) -> Summands:
        """Return its precision, in any `basis` and without what links different frequencies."""
        basis = basis or Basis.of(scipy.sparse.eye_array(self.size))
        vectors, parts = basis.matrix, []
        kinds = self._kinds_of(vectors.T)
        for weight, matrix in self.terms:
            own = (vectors.T @ scipy.sparse.csr_array(matrix) @ vectors).tocoo()
            none = np.full(own.nnz, -1)
            plain = Summands(own.row, own.col, none, own.data, none)
            plain = plain.take(basis.frequency[own.row] == basis.frequency[own.col])
            parts += self._by_indicator(tape, plain, weight, kinds)
        for first in self.innovations or ():
            for second in self.innovations or ():
                plain = _row_products(first.matrix @ vectors, second.matrix @ vectors)
                parts += self._by_indicator(tape, plain, first.weight * second.weight, kinds)
        return Summands.joined(parts)

    def _by_indicator(
        self, tape: Tape, plain: Summands, weight: Any, kinds: Ints
    ) -> list[Summands]:
        """Repeat summands for each pair of indicators, with the slots that scale them."""
        scales = np.ones((1, 1)) if self.scales is None else self.scales
        pairs = kinds[plain.row] * len(scales) + kinds[plain.column]
        parts = []
        for (j, k), inverse in np.ndenumerate(self._inverse[0]):
            if j != k and self.correlation is None:
                continue
            slots = np.zeros(len(scales) ** 2, int)
            for pair in np.flatnonzero(np.bincount(pairs)):
                first, second = divmod(pair, len(scales))
                slots[pair] = tape.slot(weight * inverse / (scales[first, j] * scales[second, k]))
            row, column = plain.row * self.count + j, plain.column * self.count + k
            parts.append(plain._replace(row=row, column=column, slot=slots[pairs]))
        return parts


def _row_products(first: Any, second: Any) -> Summands:
    """Return the outer product of each row of one sparse matrix with that row of another."""
    first, second = first.tocoo(), second.tocsr()
    partners = second[first.row].tocoo()
    own, none = partners.row, np.full(partners.nnz, -1)
    return Summands(
        first.col[own], partners.col, none, first.data[own] * partners.data, first.row[own]
    )


def spread_over(design: Design, placement: Floats) -> Any:
    """Return the design (predictor × row, coefficient × indicator) of several indicators."""
    design, units = scipy.sparse.csr_array(design), placement.T[:, None]
    return scipy.sparse.vstack([scipy.sparse.kron(design, unit, "csr") for unit in units], "csr")


def coefficient_map(rows: Rows, priors: ScaledPriors) -> tuple[Floats, Any, Mask]:
    """Return T (term, indicator, coefficient) in β = its prior mean + T b, the prior precision of
    b, and which of b belong to the border.

    A few terms are made standard normal. Many are a factor's, whose columns must stay sparse.
    """
    roots = priors.beta_root
    maps, precisions, in_border = np.zeros(roots.shape), [], np.ones(roots.shape[2], bool)
    for k in range(roots.shape[1]):
        terms, own = (np.flatnonzero(roots[:, k].any(axis=axis)) for axis in (1, 0))
        root = roots[:, k][np.ix_(terms, own)]
        if roots.shape[2] <= _FEW_TERMS:
            maps[terms[:, None], k, own] = root * np.sign(np.diag(root))
            precisions.append(np.eye(len(own)))
            continue
        design = rows.design[:, terms]
        in_border[own] = dense = (design != 0).mean(axis=0) > DENSE
        scaling = np.diag(1 / np.linalg.norm(design, axis=0))
        triangle = np.linalg.qr(design[:, dense], mode="r")
        scaling[np.ix_(dense, dense)] = np.linalg.inv(triangle) * np.sign(np.diag(triangle))
        whitener = np.linalg.solve(root, scaling)
        precision = whitener.T @ whitener
        sizes = np.sqrt(np.diag(precision))
        precisions.append(precision * (np.abs(precision) > 1e-10 * np.outer(sizes, sizes)))
        maps[terms[:, None], k, own] = scaling
    return maps, scipy.sparse.block_diag(list(map(scipy.sparse.csr_array, precisions))), in_border


def regression_block(rows: Rows, priors: ScaledPriors, predictors: int) -> Block:
    """Return the block of β, whose indicators are the first of the predictors."""
    maps, precision, in_border = coefficient_map(rows, priors)
    columns = [scipy.sparse.csr_array(rows.design @ own) for own in maps.swapaxes(0, 1)]
    columns += [scipy.sparse.csr_array(columns[0].shape)] * (predictors - len(columns))
    by_coefficient = scipy.sparse.csr_array(maps.reshape(-1, maps.shape[2]))

    def beta(values: Floats) -> Floats:
        return priors.beta_mean + (by_coefficient @ values.T).T.reshape(-1, *maps.shape[:2])

    return Block.known("beta", scipy.sparse.vstack(columns), precision, beta, in_border)
