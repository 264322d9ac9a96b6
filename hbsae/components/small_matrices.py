"""Operations on stacks (..., k, k) of matrices over the indicators.

With one indicator they are plain arithmetic, where NumPy would call BLAS or LAPACK for each number.
"""

import numpy as np

from hbsae.arrays import Floats


def matmul(first: Floats, second: Floats) -> Floats:
    return first * second if first.shape[-1] == 1 else first @ second


def inverse(matrix: Floats) -> Floats:
    return 1 / matrix if matrix.shape[-1] == 1 else np.linalg.inv(matrix)


def cholesky(matrix: Floats) -> Floats:
    return np.sqrt(matrix) if matrix.shape[-1] == 1 else np.linalg.cholesky(matrix)
