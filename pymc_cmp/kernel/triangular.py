"""A sparse Cholesky factor and its solves, with their adjoints (Smith 1995), for a tape.

A ``pattern`` is one vector of integers for an n by n lower triangle: n; the n + 1 bounds of its
columns; and the rows of each column's entries, ascending from the diagonal. That of a factor must
include its fill. ``values`` has the entries in the same order, and p, q and k are positions among
those. Every function works in place.

Indices are cast to ``uintp`` in the inner loops, so that Numba does not test for negative ones.
"""

import math

import numpy as np
from numba import uintp

from pymc_cmp.kernel.jit import inline, jit


@inline
def _unpack(pattern: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Return a triangle's size, the starts of its columns, and the rows of its entries."""
    size = pattern[0]
    return size, pattern[1:], pattern[size + 2 :]


@jit
def factor(pattern: np.ndarray, values: np.ndarray) -> None:
    """Turn the lower triangle of a matrix into its factor, a column at a time."""
    size, starts, rows = _unpack(pattern)
    for j in range(size):
        diagonal, end = starts[j], starts[j + 1]
        root = math.sqrt(values[diagonal])
        values[diagonal] = root
        for p in range(diagonal + 1, end):
            values[uintp(p)] /= root
        # For each entry L[i, j] below the diagonal, take L[i, j] times column j from column i.
        for p in range(diagonal + 1, end):
            k = starts[rows[p]]
            multiplier = values[p]
            if starts[rows[p] + 1] - k == end - p:  # The two columns have the same rows.
                target = values[k : k + end - p]
                source = values[p:end]
                for q in range(end - p):
                    target[q] -= multiplier * source[q]
                continue
            for q in range(p, end):
                while rows[uintp(k)] != rows[uintp(q)]:
                    k += 1
                values[uintp(k)] -= multiplier * values[uintp(q)]


@jit
def reverse_factor(pattern: np.ndarray, values: np.ndarray, adjoint: np.ndarray) -> None:
    """Turn the derivatives by a factor, whose ``values`` are given, into those by the matrix."""
    size, starts, rows = _unpack(pattern)
    for j in range(size - 1, -1, -1):
        diagonal, end = starts[j], starts[j + 1]
        for p in range(diagonal + 1, end):
            k = starts[rows[p]]
            multiplier = values[p]
            total = 0.0
            for q in range(p, end):
                while rows[uintp(k)] != rows[uintp(q)]:
                    k += 1
                total += adjoint[uintp(k)] * values[uintp(q)]
                adjoint[uintp(q)] -= adjoint[uintp(k)] * multiplier
                k += 1
            adjoint[p] -= total
        for p in range(diagonal + 1, end):
            adjoint[p] /= values[diagonal]
            adjoint[diagonal] -= adjoint[p] * values[p]
        adjoint[diagonal] /= 2 * values[diagonal]


@jit
def solve(pattern: np.ndarray, values: np.ndarray, x: np.ndarray, is_transposed: bool) -> None:
    """Multiply ``x`` by the inverse of a triangle, or of its transpose."""
    size, starts, rows = _unpack(pattern)
    if is_transposed:
        for j in range(size - 1, -1, -1):
            total = x[j]
            for p in range(starts[j] + 1, starts[j + 1]):
                total -= values[uintp(p)] * x[uintp(rows[uintp(p)])]
            x[j] = total / values[starts[j]]
    else:
        for j in range(size):
            solved = x[j] / values[starts[j]]
            x[j] = solved
            for p in range(starts[j] + 1, starts[j + 1]):
                x[uintp(rows[uintp(p)])] -= values[uintp(p)] * solved


@jit
def subtract_outer(
    pattern: np.ndarray, values: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    """Take the outer product of two vectors from a triangle, where it has entries.

    With a second `solve`, this is the adjoint of a solve by its triangle.
    """
    size, starts, rows = _unpack(pattern)
    for j in range(size):
        for p in range(starts[j], starts[j + 1]):
            values[uintp(p)] -= left[uintp(rows[uintp(p)])] * right[j]
