"""The coordinates a, their order, and the pattern of their posterior precision H.

It is analysed once, and a chain then only refills and factorises it. Where a field over places and
periods would make the factor too costly, H is written in the field's frequencies, and what links
different frequencies is left out. That costs some mixing, and no accuracy.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.effects.effect import Basis
from hbsae.draws import Draws
from hbsae.linalg.sparse_cholesky import Pattern
from hbsae.samplers.sparse.blocks import Summands
from hbsae.samplers.sparse.kernels.arguments import SystemArrays
from hbsae.samplers.sparse.model import SparseModel, compressed, entries

# So many multiplications are not worth an approximation: of the border, and of a whole field.
_CHEAP_BORDER, _CHEAP_FIELD = 20_000, 400_000


class Expansion(NamedTuple):
    """A normal likelihood in a: its `score` at the `centre`, and its sparse `information`."""

    layout: "Layout"
    centre: Floats
    score: Floats
    information: Any

    def log_likelihood(self, a: Floats) -> float:
        gap = a - self.centre
        return float(gap @ (self.score - self.information @ gap / 2))


@dataclass(frozen=True, eq=False)
class Layout:
    model: SparseModel
    basis: Any  # B
    number: Ints  # the place in a of each coefficient that is a coordinate too
    frequency: Ints
    pattern: Pattern  # of the sparse block
    prior: Summands  # of B′QB, on and below the diagonal
    constraints: Any

    @classmethod
    def of(cls, model: SparseModel, typical: Draws) -> Self:
        """Return the exact layout if that is cheap, and else one by frequency."""
        bases = [block.basis(typical) for block in model.blocks]
        layout, count = cls._in(model, bases), max(each.frequency.max() for each in bases) + 1
        # Linked, the frequencies would make each entry of their factors a dense block.
        if count > 1 and layout.pattern.work * count**2 <= _CHEAP_FIELD:
            return cls._in(model, [block.basis(None) for block in model.blocks])
        return layout

    @classmethod
    def _in(cls, model: SparseModel, bases: list[Basis]) -> Self:
        by_frequency = any(basis.frequency.any() for basis in bases)
        matrices, sums, frequencies, borders, summands, numbers = [], [], [], [], [], []
        count = 0
        for block, basis in zip(model.blocks, bases, strict=True):
            indicators, size = scipy.sparse.eye_array(block.count), basis.matrix.shape[1]
            own = count + np.arange(size * block.count)
            matrices.append(scipy.sparse.kron(basis.matrix, indicators, "csr"))
            sums.append(scipy.sparse.kron(basis.constraints, indicators, "csr"))
            frequencies.append(basis.frequency.repeat(block.count))
            in_border = block.in_border | (by_frequency and block.shared)
            borders.append(np.broadcast_to(in_border, own.shape))
            summands.append(block.summands(model.space.tape, basis).renumbered(own))
            numbers.append(np.resize(own, block.design.shape[1]))
            count += len(own)
        matrix = scipy.sparse.block_diag(matrices, "csr")
        frequency, in_border = np.concatenate(frequencies), np.concatenate(borders)
        prior, sparse = Summands.joined(summands), np.flatnonzero(~in_border)
        pattern = Pattern.of(_links(model, matrix, prior, frequency, sparse))
        order = np.concatenate([sparse[pattern.order], np.flatnonzero(in_border)])
        number = np.argsort(order)
        prior = prior.renumbered(number)
        return cls(
            model=model,
            basis=matrix[:, order].tocsr(),
            number=number[np.concatenate(numbers)],
            frequency=frequency[order],
            pattern=pattern,
            prior=prior.take(prior.row >= prior.column),
            constraints=scipy.sparse.block_diag(sums, "csr")[:, order].tocsr(),
        )

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def sparse(self) -> int:
        """The number of coordinates before the border."""
        return len(self.pattern.order)

    @property
    def border(self) -> int:
        return self.size - self.sparse

    @property
    def approximate(self) -> bool:
        return bool(self.frequency.any())

    @property
    def eliminates(self) -> bool:
        """Whether the border's Schur complement is found anew for all hyperparameters.

        Where that is costly the data are many, so that it hardly changes.
        """
        # Dense products take about an eighth as long for each multiplication.
        work = self.border * (len(self.pattern.rows) + self.border * self.sparse / 16)
        return not self.approximate and work <= _CHEAP_BORDER + self.pattern.work

    @cached_property
    def _gram(self) -> Any:
        return scipy.sparse.linalg.splu((self.basis.T @ self.basis).tocsc())

    def coordinates(self, b: Floats) -> Floats:
        """Return the a for which b = B a."""
        return np.asarray(self._gram.solve(self.basis.T @ b))

    @cached_property
    def _keys(self) -> Ints:
        return self.pattern.columns.astype(np.int64) * self.sparse + self.pattern.rows

    def _position(self, row: Ints, column: Ints) -> Ints:
        """Return where entries of the sparse block or of the border are held."""
        in_border = len(self._keys) + (row - self.sparse) * self.border + column - self.sparse
        keys = column.astype(np.int64) * self.sparse + row
        return np.where(column < self.sparse, np.searchsorted(self._keys, keys), in_border)

    def _couples(self, row: Ints, column: Ints) -> Mask:
        return (row >= self.sparse) & (column < self.sparse)

    def expansion(self, centre: Floats, scores: Floats, information: Floats) -> Expansion:
        """Return a working likelihood in a, from that of the rows."""
        design, basis = self.model.design_at(self.basis @ centre), self.basis
        in_b = design.T.tocsr() @ (_by_predictor(information) @ design)
        score = basis.T @ (design.T @ scores.T.ravel())
        return Expansion(self, centre, score, basis.T @ in_b @ basis)

    @cached_property
    def _fixed(self) -> dict[str, Any]:
        """The fields of the system that no working likelihood changes."""
        own = self.prior.take(~self._couples(self.prior.row, self.prior.column))
        position = self._position(own.row, own.column)
        ranges, constraints = self._constraint_arrays()
        return {
            "basis": compressed(self.basis),
            "starts": self.pattern.starts,
            "rows": self.pattern.rows,
            "by_row": np.ascontiguousarray(self.pattern.by_row),
            "entries": entries(own, position, labelled=False),
            "outlier_entries": entries(own, position, labelled=True),
            "eliminates": self.eliminates,
            "constraint_ranges": ranges,
            "constraints": constraints,
        }

    def _constraint_arrays(self) -> tuple[Ints, Floats]:
        """Return each constraint over the whole connected piece in which it lies."""
        pattern, constraints = self.pattern, self.constraints
        ends = 1 + np.flatnonzero(np.diff(pattern.starts) == 1)  # no column follows a piece's last
        piece = np.searchsorted(ends, constraints.indices[constraints.indptr[:-1]], side="right")
        order = np.argsort(piece, kind="stable")
        first, end = np.append(0, ends)[piece[order]], ends[piece[order]]
        held = np.cumsum([0, *(end - first)])
        found, values = constraints[order].tocoo(), np.zeros(held[-1])
        values[held[found.row] + found.col - first[found.row]] = found.data
        return np.column_stack([first, end, held[:-1]]).astype(np.intp), values

    def system(self, expansion: Expansion) -> SystemArrays:
        found = scipy.sparse.tril(expansion.information, format="coo")
        row, column, value = found.row, found.col, found.data
        kept = ~self._couples(row, column)
        kept &= (column >= self.sparse) | (self.frequency[row] == self.frequency[column])
        information = np.zeros(len(self._keys) + self.border**2)
        information[self._position(row[kept], column[kept])] = value[kept]
        # Only a known prior, whose slot holds 1, reaches from the border into the sparse block.
        known = self.prior.take(self._couples(self.prior.row, self.prior.column))
        of_prior = scipy.sparse.csr_array((known.value, (known.row, known.column)), found.shape)
        coupling = (found.tocsr() + of_prior)[self.sparse :, : self.sparse]
        return SystemArrays(
            **self._fixed,
            information=information,
            coupling=compressed(coupling),
            centre=expansion.centre,
            centre_coefficients=self.basis @ expansion.centre,
            score=expansion.score,
        )

    def with_complement(
        self, system: SystemArrays, expansion: Expansion, precision: Any, steps: Floats
    ) -> SystemArrays:
        """Return the system with the border's Schur complement at one prior `precision`.

        The `steps` (coordinate, border) are how a changes with each of the border's z.
        """
        steps = steps @ np.linalg.inv(steps[self.sparse :])
        of_border = self.basis[:, self.sparse :]
        in_b = self.basis @ steps
        curvature = steps.T @ (expansion.information @ steps) + in_b.T @ (precision @ in_b)
        curvature -= (of_border.T @ precision @ of_border).toarray()
        information = np.append(system.information[: len(self._keys)], curvature)
        return system._replace(information=information)


def _by_predictor(information: Floats) -> Any:
    """Return the rows' matrices (row, predictor, predictor) as one over η."""
    rows, count, _ = information.shape
    row, j, k = np.nonzero(information)
    places = j * rows + row, k * rows + row
    return scipy.sparse.csr_array((information[row, j, k], places), (count * rows,) * 2)


def _links(model: SparseModel, basis: Any, prior: Summands, frequency: Ints, sparse: Ints) -> Any:
    """Return a matrix that is positive wherever H may link two of the `sparse` coordinates."""
    anywhere = np.random.default_rng(0).random(basis.shape[0])  # so that no slope is exactly 0
    design = abs(model.design_at(anywhere)) @ abs(basis[:, sparse])
    together = np.eye(len(model.offset))
    together[: model.means, : model.means] = 1
    pairs = _by_predictor(np.broadcast_to(together, (model.observed, *together.shape)))
    of_prior = scipy.sparse.csr_array(
        (np.ones(len(prior.row)), (prior.row, prior.column)), (len(frequency),) * 2
    )
    links = (design.T @ pairs @ design + of_prior[sparse][:, sparse]).tocoo()
    kept = frequency[sparse][links.row] == frequency[sparse][links.col]
    places = links.row[kept].astype(np.int32), links.col[kept].astype(np.int32)
    return scipy.sparse.csr_array((np.ones(kept.sum()), places), links.shape)
