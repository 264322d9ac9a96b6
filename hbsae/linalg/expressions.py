"""Scalar formulas that are recorded and not computed, so that compiled code can replay them.

An `Expression` takes the place of a number in ordinary arithmetic, and in NumPy's arrays of
objects. So an effect writes its precision once, for numbers and for the sampler alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints

CONSTANT, COORDINATE, ADD, MULTIPLY, POWER, LOG, EXP, LOOK_UP = range(8)
TABLE_POINTS = 4097
_COSTLY_STEP = 32  # a costly function is computed at every so many points, and splined between


class Program(NamedTuple):
    """Step i fills slot i, from the slots or the table that its operands name."""

    operations: Ints
    operands: Ints  # (step, 2)
    numbers: Floats  # a constant, or an exponent
    tables: Floats  # (table, point): a function's values, between which it is linear
    ranges: Floats  # (table, 2): the first and the last of its evenly spaced arguments


@dataclass(eq=False)
class Tape:
    """The steps that have been recorded. Each distinct one is recorded once."""

    _slots: dict[tuple[int, int, int, float], int] = field(default_factory=dict)
    _tables: list[tuple[Floats, Floats]] = field(default_factory=list)

    def step(self, operation: int, first: int = 0, second: int = 0, number: float = 0) -> int:
        return self._slots.setdefault((operation, first, second, number), len(self._slots))

    def slot(self, value: Any) -> int:
        """Return the slot that holds an expression or a number."""
        if isinstance(value, Expression):
            return value.slot
        return self.step(CONSTANT, number=float(value))

    def slots(self, values: Any) -> Ints:
        """Return the slots of an array of them."""
        found = [self.slot(each) for each in np.ravel(values)]
        return np.array(found, np.uint32).reshape(np.shape(values))

    def coordinate(self, index: int) -> "Expression":
        return Expression(self, self.step(COORDINATE, index))

    def look_up(self, argument: "Expression", points: Floats, values: Floats) -> "Tabulated":
        """Return the function that has these `values` at `TABLE_POINTS` evenly spaced `points`."""
        self._tables.append((values, points[[0, -1]]))
        slot = self.step(LOOK_UP, argument.slot, len(self._tables) - 1)
        return Tabulated(self, slot, argument, points, values)

    def program(self) -> Program:
        steps = np.array(list(self._slots))
        return Program(
            operations=steps[:, 0].astype(np.uint32),
            operands=steps[:, 1:3].astype(np.uint32),
            numbers=steps[:, 3].copy(),
            tables=np.array([values for values, _ in self._tables]).reshape(-1, TABLE_POINTS),
            ranges=np.array([ends for _, ends in self._tables]).reshape(-1, 2),
        )


@dataclass(frozen=True, eq=False)
class Expression:
    tape: Tape
    slot: int

    def _step(self, operation: int, second: int = 0, number: float = 0) -> "Expression":
        return Expression(self.tape, self.tape.step(operation, self.slot, second, number))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return other + self
        return self if other == 0 else self._step(ADD, self.tape.slot(other))

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return other * self
        if other == 0:
            return 0.0
        return self if other == 1 else self._step(MULTIPLY, self.tape.slot(other))

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, exponent: float) -> Any:
        if exponent == 0:
            return 1.0
        if exponent == 2:
            return self * self
        return self if exponent == 1 else self._step(POWER, number=float(exponent))

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1.0 * other

    def log(self) -> "Expression":
        return self._step(LOG)

    def exp(self) -> "Expression":
        return self._step(EXP)


@dataclass(frozen=True, eq=False)
class Tabulated(Expression):
    """A function of one `argument`, which is known by its `values` at some `points`."""

    argument: Expression
    points: Floats
    values: Floats


def log(value: Any) -> Any:
    """Return the log of an expression or of a number."""
    return value.log() if isinstance(value, Expression) else np.log(value)


def applied(function: Callable[[Floats], Floats], value: Any) -> Any:
    """Return a smooth and costly `function` of a number, or a table of it for a tabulated value."""
    if not isinstance(value, Tabulated):
        return function(np.array([value], float))[0]
    some = slice(None, None, _COSTLY_STEP)
    spline = scipy.interpolate.CubicSpline(value.points[some], function(value.values[some]))
    return value.tape.look_up(value.argument, value.points, spline(value.points))


def inverted(matrix: Any) -> tuple[Any, Any]:
    """Return the inverse of a small positive definite matrix, and the inverse's log determinant.

    It sweeps one pivot after another, so the entries may be expressions.
    """
    swept, log_determinant = np.array(matrix, object), 0.0
    for pivot in range(len(swept)):
        column, reciprocal = swept[:, pivot].copy(), 1 / swept[pivot, pivot]
        log_determinant = log_determinant + log(reciprocal)
        ratios = column * reciprocal
        for j, k in zip(*np.tril_indices(len(swept)), strict=True):
            if pivot not in (j, k):
                swept[j, k] = swept[k, j] = swept[j, k] - column[j] * ratios[k]
        swept[pivot] = swept[:, pivot] = ratios
        swept[pivot, pivot] = -reciprocal
    return -swept, log_determinant
