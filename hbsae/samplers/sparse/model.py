"""A model in the sampler's terms: blocks of normal coefficients, and the likelihood of rows."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints
from hbsae.components.effects.composed import OUTLIER_RATIO, OUTLIER_SHARE
from hbsae.components.effects.effect import Basis
from hbsae.draws import Draws
from hbsae.samplers.sparse.blocks import DENSE, Block, Summands
from hbsae.samplers.sparse.hyperparameters import Hyperparameters
from hbsae.samplers.sparse.kernels.arguments import (
    DesignArrays,
    Entries,
    Kronecker,
    LikelihoodArrays,
    Matrix,
    OutlierArrays,
    PriorArrays,
    Sparse,
)
from hbsae.samplers.sparse.kernels.context import Context
from hbsae.samplers.sparse.kernels.state import ChainState


class Products(NamedTuple):
    """What covariates' errors add to η at each `target`: (`offset` + `slopes` b) × b[`error`]."""

    slopes: Any
    offset: Floats
    error: Ints
    target: Ints


class LikelihoodMove(ABC):
    """The move of a likelihood's own parameters, which one chain makes before each iteration."""

    @abstractmethod
    def __call__(self, context: Context, state: ChainState, number: Ints) -> None:
        """Move them. `number` is the place in a of each coefficient that is a coordinate too."""

    @abstractmethod
    def tune(self, state: ChainState) -> None:
        """Learn from where the chain is."""

    @property
    @abstractmethod
    def values(self) -> Floats:
        """The parameters as they are now."""

    @property
    @abstractmethod
    def density(self) -> Floats:
        """The table of the errors' log density that they give."""


class SparseModel(ABC):
    """A subclass says what the rows are. Only the first `observed` of them have data."""

    space: Hyperparameters
    blocks: list[Block]
    offset: Floats  # (predictor, row)
    observed: int
    likelihood: LikelihoodArrays
    means: int  # how many of the predictors come before that of a log sd

    @abstractmethod
    def working(self, b: Floats, scores: Floats, own: Floats | None) -> tuple[Floats, Floats]:
        """Return a normal likelihood that stands in for the true one.

        From draws of b (draw, coefficient), their mean `scores` (row, predictor) and any `own`
        parameters, it gives the scores at the mean η and the information (row, predictor,
        predictor).
        """

    @abstractmethod
    def variables(self, b: Floats, hyper: Draws, own: Floats) -> Draws:
        """Return the model's variables, from draws of b, the hyperparameters and its `own`."""

    def own_move(self, rng: np.random.Generator) -> LikelihoodMove | None:
        """Return a new chain's move of the likelihood's parameters, if it has any."""
        return None

    @property
    def products(self) -> Products:
        none = np.zeros(0, int)
        return Products(scipy.sparse.csr_array((0, self.starts[-1])), np.zeros(0), none, none)

    # What follows from that description.

    @cached_property
    def starts(self) -> Ints:
        """Where each block starts in b, and the last one ends."""
        return np.cumsum([0, *(block.design.shape[1] for block in self.blocks)])

    def by_block(self, b: Floats) -> Draws:
        pieces = zip(self.blocks, np.split(b, self.starts[1:-1], axis=1), strict=True)
        return {block.name: block.variable(own) for block, own in pieces}

    @cached_property
    def _whole_design(self) -> Any:
        return scipy.sparse.hstack([block.design for block in self.blocks], "csr")

    @cached_property
    def _with_data(self) -> Ints:
        """The places in the whole η of the rows that have data."""
        return np.arange(self.offset.size).reshape(self.offset.shape)[:, : self.observed].ravel()

    @cached_property
    def _observed_products(self) -> Products:
        slopes, offset, error, target = self.products
        kept = np.isin(target, self._with_data)
        position = np.searchsorted(self._with_data, target[kept])
        return Products(slopes[np.flatnonzero(kept)], offset[kept], error[kept], position)

    @cached_property
    def design(self) -> Any:
        """Z, for the rows that have data."""
        return self._whole_design[self._with_data]

    def predictors(self, b: Floats) -> Floats:
        """Return η (draw, row, predictor) in all rows, from b (draw, coefficient)."""
        (slopes, offset, error, target), by_coefficient = self.products, b.T.copy()
        eta = self.offset.reshape(-1, 1) + self._whole_design @ by_coefficient
        if len(target):
            added = (offset[:, None] + slopes @ by_coefficient) * by_coefficient[error]
            np.add.at(eta, target, added)
        return eta.reshape(*self.offset.shape, len(b)).T

    def design_at(self, b: Floats) -> Any:
        """Return the derivative of η in b, for the rows that have data."""
        slopes, offset, error, target = self._observed_products
        if not len(target):
            return self.design
        shape, each = self.design.shape, np.arange(len(target))
        in_errors = scipy.sparse.csr_array((offset + slopes @ b, (target, error)), shape)
        by_target = scipy.sparse.csr_array((b[error], (target, each)), (shape[0], len(each)))
        return self.design + in_errors + by_target @ slopes

    @cached_property
    def design_arrays(self) -> DesignArrays:
        slopes, offset, error, target = self._observed_products
        return DesignArrays(
            offset=self.offset[:, : self.observed].flatten(),
            matrix=in_panels(self.design, self.observed),
            slopes=compressed(slopes),
            slope_offset=offset,
            error=indices(error),
            target=indices(target),
        )

    @cached_property
    def _precision(self) -> tuple[Summands, Ints, Ints]:
        """The summands of Q, each one's position, and the row × size + column of each position."""
        parts = []
        for block, start in zip(self.blocks, self.starts, strict=False):
            if not block.factored:
                own = block.summands(self.space.tape, Basis.of(scipy.sparse.eye_array(block.size)))
                parts.append(own.renumbered(start + np.arange(block.design.shape[1])))
        found = Summands.joined(parts)
        keys, position = np.unique(found.row * self.starts[-1] + found.column, return_inverse=True)
        return found, position, keys

    @cached_property
    def prior_arrays(self) -> PriorArrays:
        (found, position, keys), space = self._precision, self.space
        total = space.log_prior + sum(block.log_normaliser for block in self.blocks)
        log_density, (rows, columns) = space.tape.slot(total), np.divmod(keys, self.starts[-1])
        starts = np.searchsorted(rows, np.arange(self.starts[-1] + 1))
        kronecker = Kronecker(0, compressed(np.zeros((0, 0))), np.zeros((0, 0, 0), np.uint32))
        for block, start in zip(self.blocks, self.starts, strict=False):
            if block.factored:
                levels, cells = block.factors(space.tape)
                kronecker = Kronecker(int(start), compressed(levels), cells)
        return PriorArrays(
            space.tape.program(),
            space.low,
            space.high,
            log_density,
            Sparse(indices(starts), indices(columns), np.zeros(0)),
            entries(found, position, labelled=False),
            indices(rows),
            kronecker,
        )

    @cached_property
    def heavy(self) -> int | None:
        """The number of the block that has heavy tails."""
        return next((j for j, block in enumerate(self.blocks) if block.innovations), None)

    @property
    def levels(self) -> int:
        """The number of levels that may be outliers."""
        terms = None if self.heavy is None else self.blocks[self.heavy].innovations
        return terms[0].matrix.shape[0] if terms else 0

    @property
    def held(self) -> list[int]:
        """The coordinates that move only with the labels of outliers, which pin their share."""
        return [self.space.first_coordinate[OUTLIER_SHARE]] if self.levels else []

    def outlier_arrays(self, number: Ints) -> OutlierArrays:
        """`number` is the place in a of each coefficient that is a coordinate too."""
        (found, position, _), space = self._precision, self.space
        labelled, none = entries(found, position, labelled=True), np.zeros((0, 0), np.uint32)
        arrays = OutlierArrays(0, 0, 0, 0, labelled, none, none.ravel())
        if self.heavy is None:
            return arrays
        block = self.blocks[self.heavy]
        arrays = arrays._replace(
            share=space.tape.slot(space.values[OUTLIER_SHARE]),
            ratio=space.tape.slot(space.values[OUTLIER_RATIO]),
            share_coordinate=space.first_coordinate[OUTLIER_SHARE],
            width=block.cells,
        )
        if len(block.innovations or ()) > 1:
            return arrays
        own = self.starts[self.heavy] + np.arange(self.levels * block.cells)
        own = own.reshape(self.levels, block.cells)
        row_level = self.design[: self.observed][:, own[:, 0]].tocsr().indices
        return arrays._replace(coordinates=indices(number[own]), row_level=indices(row_level))


def indices(values: Ints) -> Ints:
    """Return unsigned indices, which spare the kernels a check for negative ones."""
    return np.ascontiguousarray(values, np.uint32)


def compressed(matrix: Any) -> Sparse:
    matrix = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return Sparse(indices(matrix.indptr), indices(matrix.indices), matrix.data)


def in_panels(matrix: Any, height: int) -> Matrix:
    """Hold dense the columns that are full within each run of `height` rows."""
    matrix, rest, panels, columns, first_rows = scipy.sparse.csr_array(matrix), [], [], [], []
    for first in range(0, matrix.shape[0], height):
        own = matrix[first : first + height]
        is_full = np.bincount(own.indices, minlength=own.shape[1]) > DENSE * height
        full = np.flatnonzero(is_full)
        padding = -len(full) % 4
        rest.append(own @ scipy.sparse.diags_array(1.0 - is_full))
        panels.append(np.pad(own[:, full].T.toarray(), [(0, padding), (0, 0)]))
        columns.append(np.pad(full, (0, padding)))
        first_rows += [first] * math.ceil(len(full) / 4)
    return Matrix(
        sparse=compressed(scipy.sparse.vstack(rest)),
        panels=np.ascontiguousarray(np.vstack(panels).reshape(-1, 4, height)),
        columns=indices(np.concatenate(columns).reshape(-1, 4)),
        first_rows=indices(np.array(first_rows)),
    )


def entries(found: Summands, position: Ints, *, labelled: bool) -> Entries:
    """Return either the summands that have a level, or the others, in the order of position."""
    which = np.flatnonzero((found.level >= 0) == labelled)
    which = which[np.argsort(position[which], kind="stable")]
    level = found.level[which] if labelled else found.level[:0]
    slot, value = found.slot[which], found.value[which].astype(float)
    return Entries(indices(position[which]), indices(slot), value, indices(level))
