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
from hbsae.linalg.expressions import Tape
from hbsae.linalg.sparse_cholesky import Pattern
from hbsae.samplers.sparse.blocks import Block, Summands
from hbsae.samplers.sparse.kernels.arguments import Rotations, SystemArrays
from hbsae.samplers.sparse.model import SparseModel, compressed, entries, in_panels, indices

# So many multiplications are not worth an approximation: of the border, and of a whole field.
_CHEAP_BORDER, _CHEAP_FIELD = 20_000, 400_000
_NONE = np.zeros((0, 0, 0), np.uint32)
_NO_ROTATIONS = Rotations(_NONE.astype(float), _NONE, _NONE.ravel(), _NONE.reshape(0, 0))


class Expansion(NamedTuple):
    """A normal likelihood in a: its `score` at the `centre`, and its sparse `information` in b."""

    layout: "Layout"
    centre: Floats
    score: Floats
    information: Any

    def log_likelihood(self, a: Floats) -> float:
        gap = a - self.centre
        in_b = self.layout.basis @ gap
        return float(gap @ self.score - in_b @ (self.information @ in_b) / 2)


class _Piece(NamedTuple):
    """One block's coordinates, which are numbered from some start."""

    block: Block
    basis: Any
    constraints: Any
    frequency: Ints
    prior: Summands
    number: Ints  # of each coefficient, where the coefficients are coordinates too
    rotations: Rotations | None

    @classmethod
    def of(
        cls, block: Block, basis: Basis, rotation: Floats | None, tape: Tape, start: int
    ) -> Self:
        cells = scipy.sparse.eye_array(block.cells)
        numbers = start + np.arange(basis.matrix.shape[1] * block.cells)
        matrix, rotations = scipy.sparse.kron(basis.matrix, cells, "csr"), None
        frequency = basis.frequency.repeat(block.cells)
        if rotation is not None:
            each = np.arange(block.size + 1)
            matrix = scipy.sparse.bsr_array((rotation[block.kinds], each[:-1], each)).tocsr()
            frequency = np.tile(np.arange(block.cells), block.size)
            rotations = Rotations(
                vectors=np.ascontiguousarray(rotation),
                precisions=block.cell_slots(tape),
                kinds=indices(block.kinds),
                coordinates=numbers.reshape(-1, block.cells),
            )
        return cls(
            block=block,
            basis=matrix,
            constraints=scipy.sparse.kron(basis.constraints, cells, "csr"),
            frequency=frequency,
            prior=block.summands(tape, basis, rotation is not None).renumbered(numbers),
            number=np.resize(numbers, block.design.shape[1]),
            rotations=rotations,
        )

    def in_border(self, by_frequency: bool) -> Mask:
        """Return which coordinates are. What places share would otherwise link the frequencies."""
        own = self.block.in_border | (self.block.shared and by_frequency)
        return np.broadcast_to(own, self.frequency.shape)


@dataclass(frozen=True, eq=False)
class Layout:
    model: SparseModel
    basis: Any  # B
    number: Ints  # the place in a of each coefficient that is a coordinate too
    frequency: Ints
    pattern: Pattern  # of the sparse block
    prior: Summands  # of B′QB, on and below the diagonal
    constraints: Any
    rotations: Rotations

    @classmethod
    def of(cls, model: SparseModel, position: Floats, information: Floats) -> Self:
        """Return the exact layout if that is cheap, and else one by frequency.

        The frequencies suit a typical `position`, and the rows' `information`.
        """
        space, weights = model.space, _by_predictor(information)
        slots = space.slots_at(position)
        typical = {name: each[0] for name, each in space.named(slots[space.slots][None]).items()}
        bases = [block.basis(typical) for block in model.blocks]
        rotations: list[Floats | None] = [None] * len(bases)
        for j, block in enumerate(model.blocks):
            if block.factored:
                precisions = slots[block.cell_slots(space.tape)]
                rotations[j] = block.rotations(precisions, weights)
        layout = cls._in(model, bases, rotations)
        # Linked, the frequencies would make each entry of their factors a dense block.
        count = layout.frequency.max() + 1
        if count > 1 and layout.pattern.work * count**2 <= _CHEAP_FIELD:
            bases = [block.basis(None) for block in model.blocks]
            return cls._in(model, bases, [None] * len(bases))
        return layout

    @classmethod
    def _in(cls, model: SparseModel, bases: list[Basis], rotations: list[Floats | None]) -> Self:
        """Return the layout in which each block has a basis, and perhaps a rotation."""
        tape, pieces, start = model.space.tape, list[_Piece](), 0
        for block, basis, rotation in zip(model.blocks, bases, rotations, strict=True):
            pieces.append(_Piece.of(block, basis, rotation, tape, start))
            start += len(pieces[-1].frequency)
        matrix = scipy.sparse.block_diag([piece.basis for piece in pieces], "csr")
        constraints = scipy.sparse.block_diag([piece.constraints for piece in pieces], "csr")
        # Rotated cells end with the one that lasts longest, where a basis starts with it.
        lasting = max(piece.frequency.max() if piece.rotations else 0 for piece in pieces)
        frequency = np.concatenate([p.frequency + lasting * p.block.lasting for p in pieces])
        in_border = np.concatenate([piece.in_border(bool(frequency.any())) for piece in pieces])
        prior = Summands.joined([piece.prior for piece in pieces])
        turns = next((piece.rotations for piece in pieces if piece.rotations), _NO_ROTATIONS)
        sparse = np.flatnonzero(~in_border)
        pattern = Pattern.of(_links(model, matrix[:, sparse], prior, frequency, sparse))
        order = np.concatenate([sparse[pattern.order], np.flatnonzero(in_border)])
        number = np.argsort(order)
        prior = prior.renumbered(number)
        return cls(
            model=model,
            basis=matrix[:, order].tocsr(),
            number=number[np.concatenate([piece.number for piece in pieces])],
            frequency=frequency[order],
            pattern=pattern,
            prior=prior.take(prior.row >= prior.column),
            constraints=constraints[:, order].tocsr(),
            rotations=turns._replace(coordinates=indices(number[turns.coordinates])),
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
        return Expansion(self, centre, score, in_b)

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
            "updates": self.pattern.updates,
            "entries": entries(own, position, labelled=False),
            "rotations": self.rotations,
            "weighted_entries": entries(own, position, labelled=True),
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

    @cached_property
    def _bases(self) -> list[tuple[Ints, Any]]:
        """The sparse block's coordinates of each frequency, with their columns of B."""
        own = self.frequency[: self.sparse]
        each = (np.flatnonzero(own == frequency) for frequency in range(own.max() + 1))
        return [(columns, self.basis[:, columns]) for columns in each]

    def system(self, expansion: Expansion) -> SystemArrays:
        information = np.zeros(len(self._keys) + self.border**2)
        for columns, basis in self._bases:
            own = scipy.sparse.tril(basis.T.tocsr() @ expansion.information @ basis, format="coo")
            information[self._position(columns[own.row], columns[own.col])] = own.data
        found = self.basis[:, self.sparse :].T.tocsr() @ expansion.information @ self.basis
        information[len(self._keys) :] = found[:, self.sparse :].toarray().ravel()
        # Only a known prior, whose slot holds 1, reaches from the border into the sparse block.
        known = self.prior.take(self._couples(self.prior.row, self.prior.column))
        of_prior = scipy.sparse.csr_array(
            (known.value, (known.row - self.sparse, known.column)), found.shape
        )
        coupling = (found + of_prior)[:, : self.sparse]
        return SystemArrays(
            **self._fixed,
            information=information,
            coupling=in_panels(coupling.T, self.sparse),
            centre=expansion.centre,
            centre_coefficients=self.basis @ expansion.centre,
            score=expansion.score,
        )

    def with_complement(
        self,
        system: SystemArrays,
        expansion: Expansion,
        steps: Floats,
        slopes: Floats,
        slots: Floats,
    ) -> SystemArrays:
        """Return the system with the border's Schur complement, at these values of the `slots`.

        The `steps` and `slopes` are how a and Q b change with each of the border's z.
        """
        per_unit = np.linalg.inv(steps[self.sparse :])
        in_b = self.basis @ steps
        curvature = per_unit.T @ (in_b.T @ (expansion.information @ in_b + slopes)) @ per_unit
        information = np.append(system.information[: len(self._keys)], curvature)
        position, slot, value, _ = system.entries
        own = position >= len(self._keys)  # the border's own prior, which each factor adds anew
        np.subtract.at(information, position[own], value[own] * slots[slot[own]])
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
    design, together = abs(model.design_at(anywhere)), np.eye(len(model.offset))
    together[: model.means, : model.means] = 1
    pairs = _by_predictor(np.broadcast_to(together, (model.observed, *together.shape)))
    number = np.full(len(frequency), -1)
    number[sparse] = np.arange(len(sparse))
    within = (number[prior.row] >= 0) & (number[prior.column] >= 0)
    rows, columns = [number[prior.row[within]]], [number[prior.column[within]]]
    for each in range(frequency.max() + 1):
        own = np.flatnonzero(frequency[sparse] == each)
        columns_of_z = design @ abs(basis[:, own])
        found = (columns_of_z.T.tocsr() @ (pairs @ columns_of_z)).tocoo()
        rows.append(own[found.row])
        columns.append(own[found.col])
    places = np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32)
    links = scipy.sparse.csr_array((np.ones(len(places[0])), places), (len(sparse),) * 2)
    return links.sign()
