"""The small regressions of residuals that the checks of both levels share."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from hbsae.arrays import Floats
from hbsae.tables.formulas.wide_designs import svd

_LEAST_DISTINCT = 6  # values of a covariate that can show a curve
_TAKES_A_SPLINE = re.compile(r"(?!(I|poly|bs)\()[^\W\d][\w.]*(\([^()]*\))?")


def basis_of(columns: Floats) -> Floats:
    """Return orthonormal columns with the same span as `columns`."""
    lengths = np.linalg.norm(columns, axis=0)
    return svd(columns / np.where(lengths > 0, lengths, 1), 1e-8)[0]


def left_by(basis: Floats, values: Floats) -> Floats:
    """Return the residuals of least squares on an orthonormal `basis`."""
    return values - basis @ (basis.T @ values)


def bends(design: Floats, terms: Sequence[str]) -> Iterator[tuple[str, Floats]]:
    """Yield each term that s() could take, and a linear spline's columns for its two tertiles."""
    for term, x in zip(terms, design.T, strict=True):
        if _TAKES_A_SPLINE.fullmatch(term) and len(np.unique(x)) >= _LEAST_DISTINCT:
            yield term, np.maximum(x[:, None] - np.quantile(x, [1 / 3, 2 / 3]), 0)


def added_basis(basis: Floats, columns: Floats) -> Floats:
    """Return orthonormal columns for what `columns` add to a `basis`."""
    return svd(left_by(basis, basis_of(columns)), 1e-6)[0]


def worst_fifth(shifts: Floats) -> float:
    """Return the root mean square of the largest fifth, since a misfit often spares most areas."""
    largest = np.sort(np.abs(shifts))[-max(len(shifts) // 5, 1) :]
    return float(np.sqrt(np.mean(largest**2)))
