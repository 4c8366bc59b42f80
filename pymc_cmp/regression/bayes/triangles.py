"""The algebra of small matrices, written out entry by entry.

An entry is a number or an array, which may be traced. So one formula serves every level of a
factor, or every draw, at once.
"""

from collections.abc import Sequence
from typing import TypeAlias

from pymc_cmp.regression.bayes.arrays import Array, ArrayOrFloat

Vector: TypeAlias = list[ArrayOrFloat]
Triangle: TypeAlias = list[Vector]
"""The rows of a lower-triangular or a symmetric matrix, each as far as the diagonal."""


def dot(left: Sequence[ArrayOrFloat], right: Sequence[ArrayOrFloat]) -> ArrayOrFloat:
    """Return the inner product of two vectors, as far as the shorter goes."""
    return sum(a * b for a, b in zip(left, right, strict=False))


def n_entries(size: int) -> int:
    """Return the number of entries in a triangle with so many rows."""
    return size * (size + 1) // 2


def unpack(entries: Array, size: int) -> Triangle:
    """Cut a vector into the ``size`` rows of a triangle."""
    return [[entries[n_entries(i) + j] for j in range(i + 1)] for i in range(size)]


def entries_of(triangle: Triangle) -> Vector:
    """Return the entries of a triangle, row by row."""
    return [entry for row in triangle for entry in row]


def square(root: Triangle) -> Triangle:
    """Return ``root @ root.T``."""
    return [[dot(root[i], root[j]) for j in range(i + 1)] for i in range(len(root))]


def cholesky(matrix: Triangle) -> Triangle:
    """Return the lower-triangular root of a positive definite matrix."""
    root: Triangle = []
    for row in matrix:
        before_diagonal = solve(root, row[:-1])
        diagonal = (row[-1] - dot(before_diagonal, before_diagonal)) ** 0.5
        root.append([*before_diagonal, diagonal])
    return root


def solve(root: Triangle, right: Sequence[ArrayOrFloat]) -> Vector:
    """Return ``inverse(root) @ right``."""
    solution: Vector = []
    for row, value in zip(root, right, strict=True):
        solution.append((value - dot(row, solution)) / row[-1])
    return solution


def solve_transposed(root: Triangle, right: Sequence[ArrayOrFloat]) -> Vector:
    """Return ``inverse(root.T) @ right``."""
    solution: Vector = []
    for j in reversed(range(len(root))):
        diagonal, *below = _column(root, j)
        solution.insert(0, (right[j] - dot(below, solution)) / diagonal)
    return solution


def times_transposed(root: Triangle, right: Sequence[ArrayOrFloat]) -> Vector:
    """Return ``root.T @ right``."""
    return [dot(_column(root, j), right[j:]) for j in range(len(root))]


def inverse_square(root: Triangle) -> Triangle:
    """Return the inverse of ``root @ root.T``."""
    size = len(root)
    columns = []  # Those of the inverse of the root, each from its diagonal down.
    for j in range(size):
        corner = [row[j:] for row in root[j:]]
        first_axis = [1] + [0] * (size - j - 1)
        columns.append(solve(corner, first_axis))
    return [[dot(columns[i], columns[j][i - j :]) for j in range(i + 1)] for i in range(size)]


def _column(root: Triangle, j: int) -> Vector:
    """Return a column from its diagonal down."""
    return [row[j] for row in root[j:]]
