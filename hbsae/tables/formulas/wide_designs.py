"""Products and factors of a design that a factor of many levels has made wide.

Such a design's cross-products take a tenth of the time of LAPACK's orthogonal factors, or far less
if it is sparse. They square its condition number, so they are used only where that is small.
"""

from typing import Any

import numpy as np
import scipy

from hbsae.arrays import Floats

_WIDE = 64  # columns
_MOST_FILLED = (
    0.1  # the share of entries that are not zero, up to which a sparse product is quicker
)
_LEAST_EIGENVALUE = 1e-7  # of the largest, which keeps the factors' errors near 1e-9


def compact(design: Floats) -> Any:
    """Return the design as a sparse array if it is wide and mostly zeros, or else as it is."""
    if design.shape[1] < _WIDE or np.count_nonzero(design) > _MOST_FILLED * design.size:
        return design
    rows, columns = np.nonzero(design != 0)
    return scipy.sparse.csr_array((design[rows, columns], (rows, columns)), design.shape)


def qr(design: Floats) -> tuple[Floats, Floats]:
    """Return Q with orthonormal columns and an upper triangular R, whose product is the design."""
    if design.shape[1] >= _WIDE:
        held = compact(design)
        products = _cross_products(held)
        lengths = np.sqrt(np.diag(products))
        if lengths.all():
            values = np.linalg.eigvalsh(products / np.outer(lengths, lengths))
            if values[0] > _LEAST_EIGENVALUE * values[-1]:
                triangle = np.linalg.cholesky(products).T
                return held @ np.triu(np.linalg.inv(triangle)), triangle
    return np.linalg.qr(design)


def svd(columns: Floats, least: float) -> tuple[Floats, Floats, Floats]:
    """Return U, the singular values above `least` and V′, for columns of length 1 or less."""
    if columns.shape[1] >= _WIDE:
        held = compact(columns)
        values, axes = np.linalg.eigh(_cross_products(held))
        kept = values > max(_LEAST_EIGENVALUE * values[-1], least**2)
        # The small eigenvalues are lost in rounding, so their directions are measured instead.
        if np.linalg.norm(held @ axes[:, ~kept]) <= least:
            lengths, axes = np.sqrt(values[kept][::-1]), axes[:, kept][:, ::-1]
            return held @ (axes / lengths), lengths, axes.T
    left, lengths, right = np.linalg.svd(columns, full_matrices=False)
    kept = lengths > least
    return left[:, kept], lengths[kept], right[kept]


def _cross_products(design: Any) -> Floats:
    products = design.T @ design
    return products.toarray() if scipy.sparse.issparse(products) else products
