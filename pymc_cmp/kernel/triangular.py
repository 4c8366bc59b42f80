"""A sparse Cholesky factor and its solves, with their adjoints (Smith 1995), for a tape.

A ``pattern`` has the order of a lower triangle, the start of each column, and then the rows of its
entries, the diagonal first. That of a factor must include its fill.
"""

import math
from typing import Any

from numba import uintp

from pymc_cmp.kernel.jit import inline, jit


@inline
def _parts(pattern: Any) -> tuple[int, Any, Any]:
    return pattern[0], pattern[1:], pattern[pattern[0] + 2 :]


@jit
def factor(pattern: Any, values: Any) -> None:
    """Turn the lower triangle of a matrix into its factor."""
    size, starts, rows = _parts(pattern)
    for j in range(size):
        first, end = starts[j], starts[j + 1]
        values[first] = root = math.sqrt(values[first])
        for p in range(first + 1, end):
            values[uintp(p)] /= root
        for p in range(first + 1, end):
            k, own = starts[rows[p]], values[p]
            if starts[rows[p] + 1] - k == end - p:  # The two columns have the same rows.
                target, source = values[k : k + end - p], values[p:end]
                for q in range(end - p):
                    target[q] -= own * source[q]
                continue
            for q in range(p, end):
                while rows[uintp(k)] != rows[uintp(q)]:
                    k += 1
                values[uintp(k)] -= own * values[uintp(q)]


@jit
def reverse_factor(pattern: Any, values: Any, bar: Any) -> None:
    """Turn the derivatives by a factor into those by the matrix."""
    size, starts, rows = _parts(pattern)
    for j in range(size - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for p in range(first + 1, end):
            k, own, total = starts[rows[p]], values[p], 0.0
            for q in range(p, end):
                while rows[uintp(k)] != rows[uintp(q)]:
                    k += 1
                total += bar[uintp(k)] * values[uintp(q)]
                bar[uintp(q)] -= bar[uintp(k)] * own
                k += 1
            bar[p] -= total
        for p in range(first + 1, end):
            bar[p] /= values[first]
            bar[first] -= bar[p] * values[p]
        bar[first] /= 2 * values[first]


@jit
def solve(pattern: Any, values: Any, x: Any, is_transposed: bool) -> None:
    """Multiply ``x`` by the inverse of a triangle, or of its transpose."""
    size, starts, rows = _parts(pattern)
    if is_transposed:
        for j in range(size - 1, -1, -1):
            total = x[j]
            for p in range(starts[j] + 1, starts[j + 1]):
                total -= values[uintp(p)] * x[uintp(rows[uintp(p)])]
            x[j] = total / values[starts[j]]
    else:
        for j in range(size):
            x[j] = own = x[j] / values[starts[j]]
            for p in range(starts[j] + 1, starts[j + 1]):
                x[uintp(rows[uintp(p)])] -= values[uintp(p)] * own


@jit
def subtract_outer(pattern: Any, values: Any, left: Any, right: Any) -> None:
    """Take the outer product of two vectors from a triangle, where it has entries."""
    size, starts, rows = _parts(pattern)
    for j in range(size):
        for p in range(starts[j], starts[j + 1]):
            values[uintp(p)] -= left[uintp(rows[uintp(p)])] * right[j]
