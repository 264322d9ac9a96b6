"""Products, Cholesky factors and triangular solutions, and the replay of a program."""

import math

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.linalg.expressions import ADD, CONSTANT, COORDINATE, EXP, LOG, MULTIPLY, POWER, Program
from hbsae.samplers.compiling import in_place
from hbsae.samplers.sparse.kernels.arguments import Entries, Kronecker, Matrix, Sparse

_ONE = np.uint32(1)  # unsigned indices spare Numba a check for negative ones


@in_place
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@in_place
def clear(target: Floats) -> None:
    for i in range(len(target)):
        target[i] = 0.0


@in_place
def add(factor: float, source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@in_place
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@in_place
def add_product(factor: float, matrix: Sparse, x: Floats, target: Floats) -> None:
    starts, columns, values = matrix
    for i in range(len(starts) - 1):
        total = 0.0
        for entry in range(starts[i], starts[i + 1]):
            total += values[entry] * x[columns[entry]]
        target[i] += factor * total


@in_place
def add_transposed_product(factor: float, matrix: Sparse, x: Floats, target: Floats) -> None:
    starts, columns, values = matrix
    for i in range(len(starts) - 1):
        own = factor * x[i]
        for entry in range(starts[i], starts[i + 1]):
            target[columns[entry]] += values[entry] * own


@in_place
def add_matrix_product(factor: float, matrix: Matrix, x: Floats, target: Floats) -> None:
    sparse, panels, columns, first_rows = matrix
    add_product(factor, sparse, x, target)
    for p in range(len(panels)):
        panel, own, j = panels[p], target[first_rows[p] :], columns[p]
        a, b, c, d = factor * x[j[0]], factor * x[j[1]], factor * x[j[2]], factor * x[j[3]]
        if a or b or c or d:
            for i in range(panel.shape[1]):
                own[i] += a * panel[0, i] + b * panel[1, i] + c * panel[2, i] + d * panel[3, i]


@in_place
def add_transposed_matrix_product(factor: float, matrix: Matrix, x: Floats, target: Floats) -> None:
    sparse, panels, columns, first_rows = matrix
    add_transposed_product(factor, sparse, x, target)
    for p in range(len(panels)):
        panel, own = panels[p], x[first_rows[p] :]
        a = b = c = d = 0.0
        for i in range(panel.shape[1]):
            a += panel[0, i] * own[i]
            b += panel[1, i] * own[i]
            c += panel[2, i] * own[i]
            d += panel[3, i] * own[i]
        for k, total in enumerate((a, b, c, d)):
            target[columns[p, k]] += factor * total


@in_place
def add_entries(entries: Entries, slots: Floats, weights: Floats, target: Floats) -> None:
    """Add the entries to a matrix's values. Those that have a level get that level's weight."""
    position, slot, value, level = entries
    for entry in range(len(position)):
        weight = weights[level[entry]] if len(level) else 1.0
        target[position[entry]] += weight * value[entry] * slots[slot[entry]]


@in_place
def add_kronecker(
    matrix: Kronecker, slots: Floats, b: Floats, target: Floats, room: Floats, by_slot: bool
) -> None:
    """Add Q b to the `target`, or else what each slot multiplies in b′Qb."""
    first, (starts, columns, values), cells = matrix
    products, count, _ = cells.shape
    mixed, dense = room[count], room[:count]
    for product in range(products):
        levels = (len(starts) - 1) // products
        for j in range(count):
            for k in range(count):
                dense[j, k] = slots[cells[product, j, k]]
        for level in range(levels):
            row, own = product * levels + level, np.uintp(first + level * count)
            if starts[row] == starts[row + 1]:
                continue
            for k in range(count):
                mixed[k] = 0.0
            for entry in range(starts[row], starts[row + 1]):
                other = np.uintp(first + columns[entry] * count)
                for k in range(count):
                    mixed[k] += values[entry] * b[other + np.uintp(k)]
            for j in range(count):
                total = 0.0
                for k in range(count):
                    total += dense[j, k] * mixed[k]
                if by_slot:
                    for k in range(count):
                        target[cells[product, j, k]] += b[own + np.uintp(j)] * mixed[k]
                else:
                    target[own + np.uintp(j)] += total


@in_place
def replay(program: Program, position: Floats, slots: Floats) -> None:
    """Fill the slots, given the coordinates."""
    operations, operands, numbers, tables, ranges = program
    for i in range(len(operations)):
        operation, first, second = operations[i], operands[i, 0], operands[i, 1]
        if operation == MULTIPLY:
            slots[i] = slots[first] * slots[second]
        elif operation == ADD:
            slots[i] = slots[first] + slots[second]
        elif operation == CONSTANT:
            slots[i] = numbers[i]
        elif operation == COORDINATE:
            slots[i] = position[first]
        elif operation == POWER:
            slots[i] = math.pow(slots[first], numbers[i])
        elif operation == LOG:
            slots[i] = math.log(slots[first])
        elif operation == EXP:
            slots[i] = math.exp(slots[first])
        else:
            low, high, last = ranges[second, 0], ranges[second, 1], tables.shape[1] - 1
            at = (slots[first] - low) / (high - low) * last
            below = min(max(int(at), 0), last - 1)
            rise = tables[second, below + 1] - tables[second, below]
            slots[i] = tables[second, below] + (at - below) * rise


@in_place
def sparse_cholesky(starts: Ints, rows: Ints, updates: Ints, values: Floats, work: Floats) -> float:
    """Replace a matrix in a `Pattern` by L with its diagonal inverted, and return −log det L."""
    left, total, product = 0, 0.0, 1.0
    for j in range(len(starts) - 1):
        for entry in range(starts[j], starts[j + 1]):
            work[rows[entry]] = values[entry]
        while left < len(updates) and rows[updates[left, 0]] == j:
            a, b, c, d = updates[left, 0], updates[left, 2], updates[left, 3], updates[left, 4]
            if b == 0:
                factor = values[a]
                for entry in range(a, updates[left, 1]):
                    work[rows[entry]] -= values[entry] * factor
            else:  # the scattered writes take most of the time, so four columns share each
                of_a, of_b = values[a], values[b]
                of_c, of_d = values[c] if c else 0.0, values[d] if d else 0.0
                c, d = max(c, b), max(d, b)
                for i in range(np.uintp(updates[left, 1] - a)):
                    own = of_a * values[a + i] + of_b * values[b + i]
                    work[rows[a + i]] -= own + of_c * values[c + i] + of_d * values[d + i]
            left += 1
        inverse = 1 / math.sqrt(work[j])
        values[starts[j]] = inverse
        for entry in range(starts[j] + _ONE, starts[j + 1]):
            values[entry] = work[rows[entry]] * inverse
        product *= inverse
        if not 1e-100 < product < 1e100:  # so that few logs are needed
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@in_place
def forward(starts: Ints, rows: Ints, lower: Floats, x: Floats, first: int, end: int) -> None:
    """Replace x by L⁻¹x, in a range of coordinates that nothing links to the others."""
    for j in range(first, end):
        if x[j] != 0:
            own = x[j] = x[j] * lower[starts[j]]
            for entry in range(starts[j] + _ONE, starts[j + 1]):
                x[rows[entry]] -= lower[entry] * own


@in_place
def backward(starts: Ints, rows: Ints, lower: Floats, x: Floats) -> None:
    """Replace x by L′⁻¹x."""
    for j in range(len(starts) - 2, -1, -1):
        total = x[j]
        for entry in range(starts[j] + _ONE, starts[j + 1]):
            total -= lower[entry] * x[rows[entry]]
        x[j] = total * lower[starts[j]]


@in_place
def transposed_product(starts: Ints, rows: Ints, lower: Floats, x: Floats) -> None:
    """Replace x by L′x."""
    for j in range(len(starts) - 1):
        total = x[j] / lower[starts[j]]
        for entry in range(starts[j] + _ONE, starts[j + 1]):
            total += lower[entry] * x[rows[entry]]
        x[j] = total


# A dense matrix is held row after row, and only its lower triangle is read.


@in_place
def dense_forward(lower: Floats, size: int, x: Floats) -> None:
    """Replace x, which may be shorter than a row, by L⁻¹x."""
    for j in range(len(x)):
        row = lower[j * size :]
        x[j] = (x[j] - dot(x[:j], row)) * row[j]


@in_place
def dense_cholesky(matrix: Floats, size: int) -> float:
    """Replace a dense matrix by L with its diagonal inverted, and return −log det L."""
    total = 0.0
    for j in range(size):
        row = matrix[j * size :]
        dense_forward(matrix, size, row[:j])
        row[j] = 1 / math.sqrt(row[j] - dot(row[:j], row))
        total += math.log(row[j])
    return total


@in_place
def dense_backward(lower: Floats, x: Floats) -> None:
    """Replace x by L′⁻¹x."""
    for j in range(len(x) - 1, -1, -1):
        row = lower[j * len(x) :]
        x[j] *= row[j]
        add(-x[j], row[:j], x)


@in_place
def dense_transposed_product(lower: Floats, x: Floats) -> None:
    """Replace x by L′x."""
    for j in range(len(x)):
        row = lower[j * len(x) :]
        add(x[j], row[:j], x)
        x[j] /= row[j]
