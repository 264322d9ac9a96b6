"""The quick factors of a wide design against LAPACK's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hbsae.tables.formulas.wide_designs import compact, qr, svd

RNG = np.random.default_rng(1)
X, LEVELS = RNG.normal(size=900), np.eye(80)[np.arange(900) % 80]
DESIGNS = {
    "factor": np.column_stack([1e6 * X, LEVELS]),
    "dense": RNG.normal(size=(900, 70)),
    "collinear": np.column_stack([np.ones(900), X, LEVELS]),
    "nearly collinear": np.column_stack([1 + 1e-6 * X, LEVELS]),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_factors_are_those_of_lapack(name):
    design = DESIGNS[name]
    basis, triangle = qr(design)
    assert_allclose(basis.T @ basis, np.eye(design.shape[1]), atol=1e-10)
    assert_allclose(basis @ triangle, design, rtol=1e-9, atol=1e-8)
    assert not np.tril(triangle, -1).any()

    scaled = design / np.linalg.norm(design, axis=0)
    left, lengths, right = svd(scaled, 1e-11)
    exact = np.linalg.svd(scaled, compute_uv=False)
    assert_allclose(lengths, exact[exact > 1e-11], rtol=1e-8)
    assert_allclose(left.T @ left, np.eye(len(lengths)), atol=1e-10)
    assert_allclose(left * lengths @ right, scaled, atol=1e-10)


def test_only_a_design_of_mostly_zeros_is_held_as_sparse():
    assert (compact(DESIGNS["factor"]).toarray() == DESIGNS["factor"]).all()
    assert compact(DESIGNS["dense"]) is DESIGNS["dense"]
