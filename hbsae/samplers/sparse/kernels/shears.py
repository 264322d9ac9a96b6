"""The shears that keep a level's frequencies independent a priori, at any hyperparameters.

A shear T is triangular with a diagonal of ones, so it keeps volumes.
"""

from typing import cast

import numpy as np

from hbsae.arrays import Floats
from hbsae.samplers.compiling import in_place
from hbsae.samplers.sparse.kernels.algebra import dense_backward, dense_cholesky
from hbsae.samplers.sparse.kernels.arguments import Rotations

SHEAR, TRANSPOSE, INVERSE = (cast(int, each) for each in np.arange(3))  # not literals


@in_place
def find_shears(
    rotations: Rotations, slots: Floats, shears: Floats, weights: Floats, room: Floats
) -> None:
    """Fill each kind's T, and the `weights` with the diagonal of T′MT for its precision M."""
    vectors, precisions, _, _ = rotations
    kinds, count, _ = vectors.shape
    for kind in range(kinds):
        matrix, column = room.reshape(room.size), room[count]
        for f in range(count):
            for j in range(count):
                column[j] = 0.0
                for k in range(count):
                    column[j] += slots[precisions[kind, j, k]] * vectors[kind, k, f]
            for g in range(f + 1):
                room[f, g] = 0.0
                for j in range(count):
                    room[f, g] += vectors[kind, j, g] * column[j]
        dense_cholesky(matrix, count)
        for f in range(count):
            for g in range(count):
                column[g] = 1 / room[f, f] if g == f else 0.0
            weights[kind * count + f] = column[f] * column[f]
            dense_backward(matrix, column)
            for g in range(count):
                shears[(kind * count + g) * count + f] = column[g]


@in_place
def shear(way: int, rotations: Rotations, shears: Floats, x: Floats, room: Floats) -> None:
    """Replace x by Tx, T′x or T⁻¹x."""
    _, _, kinds, coordinates = rotations
    count = coordinates.shape[1]
    matrices, own = shears.reshape(len(rotations.vectors), count, count), room[-1]
    for level in range(len(kinds)):
        matrix = matrices[kinds[level]]
        for f in range(count):
            own[f] = x[coordinates[level, f]]
        for f in range(count - 1, -1, -1):
            total = 0.0
            if way == TRANSPOSE:
                for g in range(f):
                    total += matrix[g, f] * own[g]
            else:
                for g in range(np.uintp(f + 1), np.uintp(count)):
                    total += matrix[f, g] * own[g]
            if way == INVERSE:
                own[f] -= total
                total = 0.0
            x[coordinates[level, f]] = own[f] + total
