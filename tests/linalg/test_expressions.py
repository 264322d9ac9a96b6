"""Recorded formulas, once replayed, give what NumPy gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hbsae.linalg.expressions import TABLE_POINTS, Tape, applied, inverted, log
from tests.samplers.sparse.probes import replayed

POSITIONS = np.random.default_rng(1).uniform(0.2, 2, (20, 2))
POINTS = np.linspace(0, 2, TABLE_POINTS)


def variables():
    """Return a tape, its first coordinate, and a table of the sine of its second."""
    tape = Tape()
    return tape, tape.coordinate(0), tape.look_up(tape.coordinate(1), POINTS, np.sin(POINTS))


def assert_replays(formula):
    tape, x, y = variables()
    expected = [np.ravel(formula(first, np.sin(second))) for first, second in POSITIONS]
    found = replayed(tape, np.ravel(formula(x, y)), POSITIONS)
    assert_allclose(found, expected, rtol=2e-6, atol=2e-6)


FORMULAS = {
    "sums": lambda x, y: [x + y, x - y, 2 - x, x - 2, -y, 3 + x],
    "products": lambda x, y: [x * y, x / y, 3 / x, x / 4, np.float64(2) * y, np.float64(2) / y],
    "powers": lambda x, y: [x**power for power in (0, 1, 2, 3, 0.5, -1, -2.5)] + [(-y) ** 3],
    "zeros and ones": lambda x, y: [x + 0, 0 - x, 0 * x, x * 1, 0 / y, y / 1, 0 * x + 0 * y],
    "logs": lambda x, y: [log(x * y), log(2.0), np.exp(x), np.log(y)],
    "arrays": lambda x, y: (
        np.arange(3.0) * x + y * np.ones(3) - x / np.arange(1, 4) + (y - POINTS[:3])
    ),
    "matrices": lambda x, y: np.array([[x, 0], [1, y]]) @ np.array([[y, 2], [x, x]]),
    "a costly function": lambda x, y: [applied(lambda each: np.log(1.1 - each), y)],
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula(name):
    assert_replays(FORMULAS[name])


def test_a_step_is_recorded_once():
    tape, x, y = variables()
    assert tape.slot(log(x * y + 2)) == tape.slot(log(x * y + 2.0)) != tape.slot(log(x * y + 3))


def test_a_table_holds_at_both_of_its_ends():
    tape, _, y = variables()
    assert_allclose(replayed(tape, [y], [[1, 0], [1, 2]])[:, 0], np.sin([0, 2]), atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_inverting_numbers_and_expressions(size):
    root = np.random.default_rng(size).normal(size=(size, size))

    def matrix(x, y):
        return root @ root.T * x + np.diag(np.arange(1.0, size + 1)) * y

    def swept(x, y):
        inverse, log_determinant = inverted(matrix(x, y))
        return [*inverse.ravel(), log_determinant]

    inverse = np.linalg.inv(matrix(1.5, 0.5))
    assert_allclose(swept(1.5, 0.5), [*inverse.ravel(), np.linalg.slogdet(inverse)[1]])
    assert_replays(swept)
