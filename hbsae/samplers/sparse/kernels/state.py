"""What the kernels overwrite: the state of one chain."""

import math
from typing import Any, NamedTuple

import numpy as np

from hbsae.arrays import Floats
from hbsae.samplers.sparse.kernels.arguments import LikelihoodArrays, PriorArrays, SystemArrays

MOVE_STEP, HMC_STEP, ADAPTATIONS = range(3)  # the entries of `ChainState.tuning`


class Factor(NamedTuple):
    """All that follows from the hyperparameters. The other arrays are views of `whole`."""

    whole: Floats
    position: Floats
    slots: Floats
    precision: Floats  # the values of Q
    lower: Floats  # the Cholesky factor L of H, with its diagonal inverted
    shears: Floats  # (kind, frequency, frequency), flat
    normals: Floats  # orthonormal directions of z that would break the constraints
    shift: Floats  # the z at which a is the system's centre, negated
    log_weight: Floats  # (1,): the terms of the log density that do not depend on z


class Point(NamedTuple):
    """All that follows from z as well. The other arrays are views of `whole`."""

    whole: Floats
    z: Floats
    idle: Floats  # its part along the `normals`, which moves nothing
    coordinates: Floats  # a
    coefficients: Floats  # b
    prior_slope: Floats  # Q b
    predictors: Floats  # η
    scores: Floats
    by_row: Floats  # the log likelihood
    log_density: Floats  # (1,)


class Scratch(NamedTuple):
    first: Floats  # three vectors as long as a
    second: Floats
    slope: Floats
    momentum: Floats
    coefficients: Floats
    eliminated: Floats  # (border, sparse block)
    row: Floats  # (4, predictor + 1)
    cells: Floats  # (cell + 1, cell)
    standard: Floats  # (2, hyperparameter)
    slots: Floats
    levels: Floats
    weights: Floats


class ChainState(NamedTuple):
    factor: Factor
    point: Point
    new_factor: Factor
    new_point: Point
    labels: Floats  # 1 for an outlier
    tuning: Floats
    density: Floats  # of mixture errors: see `likelihoods.mixture_errors`
    scratch: Scratch


def _views(kind: Any, *sizes: int) -> Any:
    whole = np.zeros(sum(sizes))
    return kind(whole, *np.split(whole, np.cumsum(sizes)[:-1]))


def empty_state(
    likelihood: LikelihoodArrays,
    prior: PriorArrays,
    system: SystemArrays,
    *,
    predictors: int,
    levels: int,
    density: Floats,
) -> ChainState:
    size, count, rows = len(system.centre), len(system.centre_coefficients), len(likelihood.values)
    sparse, hyper, slots = len(system.starts) - 1, len(prior.low), len(prior.program.operations)
    vectors = system.rotations.vectors
    matrices = (
        len(prior.precision.columns),
        len(system.information),
        vectors.size,
        len(system.constraints),
    )
    of_factor = hyper, slots, *matrices, size, 1
    of_point = size, size, size, count, count, predictors * rows, predictors * rows, rows, 1
    cells = prior.kronecker.cells.shape[1]
    scratch = Scratch(
        first=np.zeros(size),
        second=np.zeros(size),
        slope=np.zeros(size),
        momentum=np.zeros(size),
        coefficients=np.zeros(count),
        eliminated=np.zeros((size - sparse, sparse * system.eliminates)),
        row=np.zeros((4, predictors + 1)),
        cells=np.zeros((cells + 1, cells)),
        standard=np.zeros((2, hyper)),
        slots=np.zeros(slots),
        levels=np.zeros(levels),
        weights=np.zeros(max(levels, len(vectors) * cells)),
    )
    return ChainState(
        factor=_views(Factor, *of_factor),
        point=_views(Point, *of_point),
        new_factor=_views(Factor, *of_factor),
        new_point=_views(Point, *of_point),
        labels=np.zeros(levels),
        tuning=np.array([math.pi / 4, math.pi / 4, 0.0]),
        density=density.copy(),
        scratch=scratch,
    )
