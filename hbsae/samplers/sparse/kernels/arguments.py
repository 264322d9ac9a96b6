"""What the kernels read. Numba needs arrays and numbers, in tuples of fixed types.

The coefficients b of all the effects give the predictors η = offset + Z b, and have a normal prior
with the sparse precision Q. They are sampled in coordinates a, where b = B a. The last few of those
are the border: they touch most of the others, and so are factorised as a dense matrix.
"""

from typing import NamedTuple

from hbsae.arrays import Floats, Ints
from hbsae.linalg.expressions import Program

NORMAL, MULTINOMIAL, COPULA, BETA, BINOMIAL, POISSON, ERRORS = range(7)
IDENTITY, LOGIT, SHARES, NESTED = range(4)  # the links of the first three families


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    starts: Ints
    columns: Ints
    values: Floats


class Matrix(NamedTuple):
    """A sparse matrix plus its full columns, which are held dense.

    Those come four to a panel, so that a product passes over its long vector a quarter as often.
    """

    sparse: Sparse
    panels: Floats  # (panel, 4, row)
    columns: Ints  # (panel, 4)
    first_rows: Ints  # of each panel


class Entries(NamedTuple):
    """Summands of a matrix's entries: each adds `value` × a slot of the program at a `position`.

    Those that have a `level` are multiplied by its weight too.
    """

    position: Ints
    slot: Ints
    value: Floats
    level: Ints


class Kronecker(NamedTuple):
    """A sum of products of sparse and dense matrices, over the coefficients from `first` on."""

    first: int
    levels: Sparse  # the sparse matrices, one below another
    cells: Ints  # (product, cell, cell): the slots of the dense ones


class DesignArrays(NamedTuple):
    """The map from b to η, which holds one predictor after another.

    A covariate's error adds a product of coefficients: (`slope_offset` + `slopes` b) × b[`error`].
    """

    offset: Floats
    matrix: Matrix  # Z
    slopes: Sparse
    slope_offset: Floats
    error: Ints
    target: Ints  # in η


class LikelihoodArrays(NamedTuple):
    """The data, as each function of `likelihoods.py` describes them."""

    family: int
    link: int
    values: Floats  # (row, column)
    sizes: Floats
    saturated: Floats
    matrices: Floats  # (row, column, column)
    log_sd: int = -1  # any coefficient that is log σe less a constant
    sd_to_scale: float = 0.0  # σe ÷ its prior's scale, where that coefficient is 0


class PriorArrays(NamedTuple):
    """The hyperparameters' `program`, and the precision Q that its slots fill."""

    program: Program
    low: Floats
    high: Floats
    log_density: int  # the slot of the hyperparameters' log prior plus ½ log det Q
    precision: Sparse  # whose values are not used
    entries: Entries
    entry_rows: Ints  # of each position in Q
    kronecker: Kronecker  # the rest of Q


class OutlierArrays(NamedTuple):
    """The levels of an effect with heavy tails, of which each is labelled an outlier or not."""

    share: int  # the slot of π
    ratio: int  # of κ
    share_coordinate: int
    width: int  # a level's number of innovations
    entries: Entries  # of Q
    # Where the innovations are coefficients themselves: each level's (level, width), and each
    # row's level. Otherwise both are empty.
    coordinates: Ints
    row_level: Ints


class Rotations(NamedTuple):
    """Where B turns each level's cells into frequencies, which are independent at typical values.

    At other values of the hyperparameters, a shear makes them independent a priori again.
    """

    vectors: Floats  # (kind, cell, frequency)
    precisions: Ints  # (kind, cell, cell): slots
    kinds: Ints  # of each level
    coordinates: Ints  # (level, frequency)


class SystemArrays(NamedTuple):
    """A normal approximation of the posterior of a, at any hyperparameters.

    Its precision H is the `information` plus the prior's `entries`. Both hold the sparse block in
    the pattern of its Cholesky factor, and then the border.
    """

    basis: Sparse  # B
    starts: Ints
    rows: Ints
    updates: Ints
    information: Floats
    entries: Entries
    weighted_entries: Entries  # of outliers, or of rotated cells
    rotations: Rotations
    coupling: Matrix  # H (sparse block, border)
    eliminates: bool  # False if the border's `information` is a Schur complement already
    constraint_ranges: Ints  # (constraint, 3): its first and last coordinates, and where it is held
    constraints: Floats
    centre: Floats  # the a at which the likelihood is expanded
    centre_coefficients: Floats
    score: Floats  # the likelihood's slope there


class ProposalArrays(NamedTuple):
    """A t distribution of y = sinh(asinh((x − `location`) ÷ `scale`) − `skewness`).

    Here x is the position less `bend` times the fourth power of its first coordinate.
    """

    bend: Floats
    location: Floats
    scale: Floats
    skewness: Floats
    centre: Floats
    root: Floats
    whitener: Floats
    freedom: int
    held: int  # how many of the first whitened coordinates a move leaves as they are
    moves: int  # with the effects carried along, in one iteration
    sweeps: int  # with the effects held


class Arguments(NamedTuple):
    design: DesignArrays
    data: LikelihoodArrays
    prior: PriorArrays
    outliers: OutlierArrays
    system: SystemArrays
    proposal: ProposalArrays
