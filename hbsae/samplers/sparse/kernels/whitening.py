"""A whitening reparameterisation z of the coefficients, nearly N(0, I) given hyperparameters.

Under a normal working likelihood the posterior of a is normal, with the precision H. Then
a = centre + V (z + shift), where VV′ = H⁻¹ within the constraints. The density of z uses the true
likelihood and prior, so that a poor H costs time and never accuracy.
"""

import math
from typing import cast

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.samplers.compiling import compiled, in_place, inlined
from hbsae.samplers.sparse.kernels.algebra import (
    add,
    add_entries,
    add_kronecker,
    add_matrix_product,
    add_product,
    add_transposed_matrix_product,
    add_transposed_product,
    backward,
    clear,
    copy,
    dense_backward,
    dense_cholesky,
    dense_forward,
    dense_transposed_product,
    dot,
    forward,
    replay,
    sparse_cholesky,
    transposed_product,
)
from hbsae.samplers.sparse.kernels.arguments import (
    Sparse,
    SystemArrays,
)
from hbsae.samplers.sparse.kernels.context import Context
from hbsae.samplers.sparse.kernels.likelihoods import log_likelihood
from hbsae.samplers.sparse.kernels.shears import INVERSE, SHEAR, TRANSPOSE, find_shears, shear
from hbsae.samplers.sparse.kernels.state import Factor, Point, Scratch

# For a literal as an argument, Numba would compile a function again.
_FIRST, YES, NO = cast(int, np.intp(0)), cast(bool, np.True_), cast(bool, np.False_)
FROM_Z, FROM_COORDINATES = YES, NO


@in_place
def _project(ranges: Ints, normals: Floats, x: Floats) -> None:
    """Remove from x its parts along the normals of some constraints."""
    for c in range(len(ranges)):
        own = x[ranges[c, 0] : ranges[c, 1]]
        normal = normals[ranges[c, 2] : ranges[c, 2] + len(own)]
        add(-dot(normal, own), normal, own)


@inlined
def _orthonormalise(system: SystemArrays, factor: Factor, work: Floats) -> float:
    """Find the constraints' normals in z, and return what they add to the log Jacobian."""
    ranges, total, earliest = system.constraint_ranges, 0.0, 0
    for c in range(len(ranges)):
        first, end, held = ranges[c, 0], ranges[c, 1], ranges[c, 2]
        if first != ranges[earliest, 0]:  # those of other pieces are orthogonal already
            earliest = c
        own, normal = work[first:end], factor.normals[held : held + end - first]
        copy(system.constraints[held : held + end - first], own)
        forward(system.starts, system.rows, factor.lower, work, first, end)
        _project(ranges[earliest:c], factor.normals, work)
        length = math.sqrt(dot(own, own))
        clear(normal)
        add(1 / length, own, normal)
        total -= math.log(length)
    return total


@compiled
def _pull_back(system: SystemArrays, factor: Factor, x: Floats, scratch: Scratch) -> None:
    """Replace x by V′x."""
    size, work = len(system.starts) - 1, scratch.first
    shear(TRANSPOSE, system.rotations, factor.shears, x, scratch.cells)
    forward(system.starts, system.rows, factor.lower, x, _FIRST, size)
    _project(system.constraint_ranges, factor.normals, x)
    copy(x[:size], work)
    backward(system.starts, system.rows, factor.lower, work)
    add_transposed_matrix_product(-1.0, system.coupling, work, x[size:])
    dense_forward(factor.lower[len(system.rows) :], len(x) - size, x[size:])


@compiled
def _add_coupled(
    sign: float, system: SystemArrays, factor: Factor, x: Floats, work: Floats
) -> None:
    """Add to the sparse block of x what its border explains there, in whitened units."""
    size = len(system.starts) - 1
    clear(work)
    add_matrix_product(sign, system.coupling, x[size:], work)
    forward(system.starts, system.rows, factor.lower, work, _FIRST, size)
    add(1.0, work[:size], x)
    _project(system.constraint_ranges, factor.normals, x)


@inlined
def _eliminate(system: SystemArrays, factor: Factor, eliminated: Floats, unit: Floats) -> None:
    """Turn the border into its Schur complement."""
    border = factor.lower[len(system.rows) :]
    clear(unit[: len(eliminated)])
    for j in range(len(eliminated)):
        own = eliminated[j]
        clear(own)
        unit[j] = 1.0
        add_matrix_product(1.0, system.coupling, unit, own)
        unit[j] = 0.0
        forward(system.starts, system.rows, factor.lower, own, _FIRST, len(own))
        _project(system.constraint_ranges, factor.normals, own)
        for k in range(j + 1):
            border[j * len(eliminated) + k] -= dot(own, eliminated[k])


@in_place
def within_bounds(low: Floats, high: Floats, position: Floats) -> bool:
    inside = True
    for j in range(len(position)):
        inside &= low[j] <= position[j] <= high[j]
    return inside


@compiled
def _prior_slope(context: Context, factor: Factor, b: Floats, slope: Floats) -> None:
    """Fill the `slope` with Q b."""
    prior, room = context.prior, context.scratch.cells
    starts, columns, _ = prior.precision
    clear(slope)
    add_product(1.0, Sparse(starts, columns, factor.precision), b, slope)
    add_kronecker(prior.kronecker, factor.slots, b, slope, room, NO)


@compiled
def factorise(context: Context, factor: Factor) -> None:
    """Complete a `factor` from its position."""
    prior, outliers, system = context.prior, context.outliers, context.system
    labels, scratch = context.labels, context.scratch
    slots, weights = factor.slots, scratch.weights
    replay(prior.program, factor.position, slots)
    total = slots[prior.log_density]
    if len(labels):
        share, ratio, count = slots[outliers.share], slots[outliers.ratio], dot(labels, labels)
        total += count * (math.log(share) - outliers.width * math.log(ratio))
        total += (len(labels) - count) * math.log1p(-share)
        clear(weights)
        add(1 / (ratio * ratio) - 1, labels, weights)
    find_shears(system.rotations, slots, factor.shears, weights, scratch.cells)
    clear(factor.precision)
    add_entries(prior.entries, slots, weights, factor.precision)
    add_entries(outliers.entries, slots, weights, factor.precision)
    copy(system.information, factor.lower)
    add_entries(system.entries, slots, weights, factor.lower)
    add_entries(system.weighted_entries, slots, weights, factor.lower)

    total += sparse_cholesky(
        system.starts, system.rows, system.updates, factor.lower, scratch.first
    )
    total += _orthonormalise(system, factor, scratch.first)
    if system.eliminates:
        _eliminate(system, factor, scratch.eliminated, scratch.first)
    total += dense_cholesky(factor.lower[len(system.rows) :], len(scratch.eliminated))
    factor.log_weight[0] = total

    _prior_slope(context, factor, system.centre_coefficients, scratch.coefficients)
    copy(system.score, factor.shift)
    add_transposed_product(-1.0, system.basis, scratch.coefficients, factor.shift)
    _pull_back(system, factor, factor.shift, scratch)


@inlined
def _unwhiten(system: SystemArrays, factor: Factor, point: Point, scratch: Scratch) -> None:
    size, a, idle = len(system.starts) - 1, point.coordinates, point.idle
    copy(point.z, a)
    _project(system.constraint_ranges, factor.normals, a)
    copy(point.z, idle)
    add(-1.0, a, idle)
    add(1.0, factor.shift, a)
    dense_backward(factor.lower[len(system.rows) :], a[size:])
    _add_coupled(-1.0, system, factor, a, scratch.first)
    backward(system.starts, system.rows, factor.lower, a)
    shear(SHEAR, system.rotations, factor.shears, a, scratch.cells)
    add(1.0, system.centre, a)


@inlined
def _fit(context: Context, point: Point) -> float:
    """Return the log likelihood at a point's coordinates a, and fill what lies between."""
    design, data = context.design, context.data
    b, eta, (starts, columns, values) = point.coefficients, point.predictors, design.slopes
    clear(b)
    add_product(1.0, context.system.basis, point.coordinates, b)
    copy(design.offset, eta)
    add_matrix_product(1.0, design.matrix, b, eta)
    for i in range(len(design.error)):
        slope = design.slope_offset[i]
        for entry in range(starts[i], starts[i + 1]):
            slope += values[entry] * b[columns[entry]]
        eta[design.target[i]] += slope * b[design.error[i]]
    total = log_likelihood(
        data, context.density, eta, point.by_row, point.scores, context.scratch.row
    )
    if data.log_sd >= 0:  # the half-normal prior of σe, which Q cannot hold
        total += b[data.log_sd] - (data.sd_to_scale * math.exp(b[data.log_sd])) ** 2 / 2
    return total


@compiled
def evaluate(context: Context, factor: Factor, point: Point, from_z: bool) -> float:
    """Complete a `point` from its z, or else from its coordinates a, and return its log density."""
    if from_z:
        _unwhiten(context.system, factor, point, context.scratch)
    of_data = _fit(context, point)
    _prior_slope(context, factor, point.coefficients, point.prior_slope)
    squares = dot(point.coefficients, point.prior_slope) + dot(point.idle, point.idle)
    total = factor.log_weight[0] + of_data - squares / 2
    point.log_density[0] = total if math.isfinite(total) else -math.inf
    return point.log_density[0]


@inlined
def gradient(context: Context, point: Point) -> None:
    """Put the log density's gradient in z into `scratch.slope`, by the chain rule."""
    design, data, system, scratch = context.design, context.data, context.system, context.scratch
    b, scores, slope = point.coefficients, point.scores, scratch.coefficients
    clear(slope)
    add(-1.0, point.prior_slope, slope)
    add_transposed_matrix_product(1.0, design.matrix, scores, slope)
    starts, columns, values = design.slopes
    for i in range(len(design.error)):
        score, own = scores[design.target[i]], design.slope_offset[i]
        for entry in range(starts[i], starts[i + 1]):
            own += values[entry] * b[columns[entry]]
            slope[columns[entry]] += score * values[entry] * b[design.error[i]]
        slope[design.error[i]] += score * own
    if data.log_sd >= 0:
        slope[data.log_sd] += 1 - (data.sd_to_scale * math.exp(b[data.log_sd])) ** 2
    clear(scratch.slope)
    add_transposed_product(1.0, system.basis, slope, scratch.slope)
    _pull_back(system, context.factor, scratch.slope, scratch)
    add(-1.0, point.idle, scratch.slope)


@inlined
def whiten(context: Context) -> None:
    """Find the z of a point's coordinates a. Its idle part is drawn afresh."""
    system, factor, point = context.system, context.factor, context.point
    size, z = len(system.starts) - 1, point.z
    copy(point.coordinates, z)
    add(-1.0, system.centre, z)
    shear(INVERSE, system.rotations, factor.shears, z, context.scratch.cells)
    transposed_product(system.starts, system.rows, factor.lower, z)
    _add_coupled(1.0, system, factor, z, context.scratch.first)
    dense_transposed_product(factor.lower[len(system.rows) :], z[size:])
    add(-1.0, factor.shift, z)
    for c in range(len(system.constraint_ranges)):
        first, end, held = system.constraint_ranges[c]
        normal = factor.normals[held : held + end - first]
        add(context.rng.standard_normal(), normal, z[first:end])
