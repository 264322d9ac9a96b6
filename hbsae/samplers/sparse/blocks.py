"""Runs of the coefficients b that have one prior: an effect's, or some with a known precision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.effects.area_effects import AreaEffects
from hbsae.components.effects.effect import Basis, Effect, Term
from hbsae.components.effects.level_effect import LevelEffect
from hbsae.components.effects.rows import Design, Rows
from hbsae.components.priors import ScaledPriors
from hbsae.draws import Draws
from hbsae.linalg.expressions import Tape, inverted, log

DENSE = 0.3  # the share of rows from which a column counts as dense
_FEW_TERMS = 60
_JITTER, _LEAST_INFORMATION = 1e-9, 1e-2
ON_GRID = "u"  # the name of the sum of the areas' own effects


class Summands(NamedTuple):
    """Summands `value` × slot of a symmetric matrix's entries, from both of its triangles."""

    row: Ints
    column: Ints
    slot: Ints
    value: Floats
    level: Ints  # which further weight it has, or −1

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Mask) -> Self:
        return type(self)(*map(itemgetter(which), self))

    def renumbered(self, number: Ints) -> Self:
        return self._replace(row=number[self.row], column=number[self.column])


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """Coefficients (level, cell), where a cell is an indicator or a period.

    The precision between two levels' cells is the sum of the `terms` at those levels, times the
    `precisions` of their two kinds. The kinds are such as the two summands of BYM2.
    """

    name: str
    design: Any  # sparse, (predictor × row, coefficient)
    variable: Callable[[Floats], Floats]  # from (draw, coefficient) to what is reported
    terms: list[Term]
    log_determinant: Any = 0.0  # of their sum
    basis: Callable[[Draws | None], Basis]
    kinds: Ints  # of each level
    precisions: Any  # (kind, kind, cell, cell)
    log_determinants: Any  # of each kind's precision with itself
    innovations: list[Term] | None = None  # where they have heavy tails
    in_border: Mask | bool = False
    shared: bool = True  # between places, and so between the frequencies of their effects
    lasting: bool = False  # whether it joins the frequency of the places' lasting effects
    # Whether its cells are held as a Kronecker product, and have frequencies of their own.
    factored: bool = False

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
            kinds=np.zeros(design.shape[1], int),
            precisions=np.ones((1, 1, 1, 1)),
            log_determinants=[0.0],
            in_border=in_border,
        )

    @classmethod
    def of(cls, effect: Effect, design: Design, placement: Floats, hyper: Draws, own: bool) -> Self:
        """Return an effect's block. `placement` takes its indicators to the predictors.

        `own` says that it belongs to the areas or clusters themselves.
        """
        count = len(placement)
        scales = np.reshape(effect.scales(hyper), (-1, count))
        inverse, log_determinant = inverted(effect.prior.correlation(hyper))
        dense = effect.rank < effect.size or not scipy.sparse.issparse(design)
        heavy = isinstance(effect, LevelEffect) and effect.has_outliers
        return cls(
            name=effect.variable,
            design=spread_over(design, placement),
            variable=lambda values: values.reshape(len(values), *effect.shape, count),
            terms=effect.precision_terms(hyper),
            basis=effect.sampling_basis,
            in_border=dense and not own,
            shared=not (own or effect.by_place),
            lasting=effect.by_place,
            kinds=_kinds(effect, hyper),
            precisions=inverse / (scales[:, None, :, None] * scales[:, None, :]),
            log_determinants=[log_determinant - 2 * sum(map(log, own)) for own in scales],
            log_determinant=effect.log_determinant(hyper),
            innovations=effect.innovation_terms(hyper) if heavy else None,  # type: ignore[attr-defined]
        )

    @classmethod
    def of_places(cls, effects: AreaEffects, hyper: Draws) -> Self:
        """Return the sum of one indicator's own effects on a field over time, as one block.

        Deviations that fade slowly can stand in for a lasting effect. The two can then trade
        variance without moving their sum, which many data would hold in place.
        """
        lasting, periods = effects.lasting, len(effects.periods)
        covariances = effects.within_place(hyper)
        precisions = np.zeros((len(covariances), *covariances.shape), object)
        log_determinants = []
        for kind, own in enumerate(covariances):
            steadied = own + np.eye(len(own)) * (_JITTER * np.diag(own))
            precisions[kind, kind], log_determinant = inverted(steadied)
            log_determinants.append(log_determinant)
        by_place = scipy.sparse.diags_array(effects.multiplier * 1.0) @ lasting.design(effects.rows)
        by_place = by_place.tocoo()
        entries = by_place.row, by_place.col * periods + effects.period[by_place.row]
        shape = len(effects.period), lasting.size * periods
        design = scipy.sparse.csr_array((by_place.data, entries), shape)
        grid = -1, len(effects.places), periods, 1
        return cls(
            name=ON_GRID,
            design=design,
            variable=lambda values: values.reshape(len(values), *grid).sum(axis=1),
            terms=lasting.precision_terms(hyper),
            log_determinant=lasting.log_determinant(hyper),
            basis=lasting.sampling_basis,
            kinds=_kinds(lasting, hyper),
            precisions=precisions,
            log_determinants=log_determinants,
            shared=False,
            factored=True,
        )

    @property
    def cells(self) -> int:
        return self.precisions.shape[-1]

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.kinds)

    def _kinds_of(self, vectors: Any) -> Ints:
        """Return the kind of each row of a sparse matrix (vector, level)."""
        vectors = vectors.tocsr()
        return self.kinds[vectors.indices[vectors.indptr[:-1]]]

    @property
    def log_normaliser(self) -> Any:
        """Half the log determinant of its precision, within the constraints."""
        basis, total = self.basis(None), self.cells * self.log_determinant
        free = self._kinds_of(basis.matrix.T)
        fixed = self._kinds_of(basis.constraints @ basis.matrix.T)
        for kind, own in enumerate(self.log_determinants):
            total = total + int(np.sum(free == kind) - np.sum(fixed == kind)) * own
        return total / 2

    def summands(self, tape: Tape, basis: Basis, rotated: bool = False) -> Summands:
        """Return its precision in a `basis`, without what links different frequencies.

        If the cells are `rotated` they are independent, and the kernels supply their precisions.
        """
        vectors, precisions, parts = basis.matrix, self.precisions, []
        kinds = self._kinds_of(vectors.T)
        if rotated:
            precisions = np.eye(len(precisions))[..., None, None] * np.eye(self.cells)
        for weight, matrix in self.terms:
            own = (vectors.T @ scipy.sparse.csr_array(matrix) @ vectors).tocoo()
            none = np.full(own.nnz, -1, np.int32)
            plain = Summands(own.row, own.col, none, own.data, none)
            plain = plain.take(basis.frequency[own.row] == basis.frequency[own.col])
            parts += _by_cell(plain, kinds, precisions, weight, tape)
        for first in self.innovations or ():
            for second in self.innovations or ():
                plain = _row_products(first.matrix @ vectors, second.matrix @ vectors)
                parts += _by_cell(plain, kinds, precisions, first.weight * second.weight, tape)
        found = Summands.joined(parts)
        if rotated:
            level, cell = np.divmod(found.row, self.cells)
            return found._replace(level=kinds[level] * self.cells + cell)
        return found

    def factors(self, tape: Tape) -> tuple[Any, Ints]:
        """Return its precision as a sum of Kronecker products: their sparse matrices, one below
        another, and the slots (product, cell, cell) of their dense ones.
        """
        matrices, slots = [], []
        for weight, matrix in self.terms:
            for kind in range(len(self.precisions)):
                matrices.append(scipy.sparse.diags_array(1.0 * (self.kinds == kind)) @ matrix)
                slots.append(tape.slots(self.precisions[kind, kind] * weight))
        return scipy.sparse.vstack(matrices), np.array(slots)

    def cell_slots(self, tape: Tape) -> Ints:
        """Return the slots (kind, cell, cell) of each kind's precision with itself."""
        return tape.slots(np.moveaxis(np.diagonal(self.precisions), -1, 0))

    def rotations(self, precisions: Floats, information: Any) -> Floats:
        """Return, for each kind, combinations of the cells that are independent in a typical level.

        They are so under these `precisions`, and under the `information` about the first rows of η.
        Those with the most prior variance come last.
        """
        fold = scipy.sparse.kron(np.ones((self.size, 1)), scipy.sparse.eye_array(self.cells))
        design = self.design[: information.shape[0]] @ fold
        of_data = (design.T @ information @ design).toarray()
        # A period without data must not make the problem singular.
        of_data += _LEAST_INFORMATION * np.diag(of_data).mean() * np.eye(self.cells)
        vectors = np.array([scipy.linalg.eigh(-own, of_data)[1] for own in precisions])
        return vectors * np.where(vectors[:, :1] < 0, -1, 1)


def _kinds(effect: Effect, hyper: Draws) -> Ints:
    """Return each coefficient's row among the effect's `scales`."""
    shape = np.shape(effect.scales(hyper))[:-1]
    return np.broadcast_to(
        np.arange(np.prod(shape), dtype=int).reshape(shape), effect.shape
    ).ravel()


def _by_cell(
    plain: Summands, kinds: Ints, precisions: Any, weight: Any, tape: Tape
) -> list[Summands]:
    """Repeat summands between levels for each pair of cells, with the slots that scale them."""
    count, cells, parts = len(precisions), precisions.shape[-1], []
    pairs = kinds[plain.row] * count + kinds[plain.column]
    for pair in np.flatnonzero(np.bincount(pairs)):
        own = plain.take(pairs == pair)
        for (j, k), precision in np.ndenumerate(precisions[divmod(pair, count)]):
            if precision != 0:
                slot = np.full(len(own.row), tape.slot(weight * precision), np.int32)
                row, column = own.row * cells + j, own.column * cells + k
                parts.append(own._replace(row=row, column=column, slot=slot))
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
