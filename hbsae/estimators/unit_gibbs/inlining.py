"""Kernels that are written apart, but compiled as a part of their one caller.

Numba makes machine code of a function once by itself, and again inside every function above it.
For the large functions near the top, each level that is spared saves seconds.
"""

import numba

from hbsae.estimators.gibbs.stacks import OPTIONS, F


def inlined(function: F) -> F:
    return numba.njit(inline="always", **OPTIONS)(function)
