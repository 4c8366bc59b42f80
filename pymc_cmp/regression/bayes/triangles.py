"""Small matrices, written out entry by entry.

An entry is a number or an array, which may be traced, so one formula serves every level or every
draw at once.
"""

from collections.abc import Sequence
from typing import Any

Triangle = list[list[Any]]
"""The rows of a lower-triangular or a symmetric matrix, each as far as the diagonal."""


def dot(one: Sequence[Any], other: Sequence[Any]) -> Any:
    """Return the sum of the products, as far as the shorter goes."""
    return sum(a * b for a, b in zip(one, other, strict=False))


def unpack(entries: Any, size: int) -> Triangle:
    """Cut a vector into the rows of a triangle."""
    return [[entries[i * (i + 1) // 2 + j] for j in range(i + 1)] for i in range(size)]


def square(root: Triangle) -> Triangle:
    """Return ``root @ root.T``."""
    return [[dot(row, other) for other in root[: i + 1]] for i, row in enumerate(root)]


def cholesky(matrix: Triangle) -> Triangle:
    """Return the lower-triangular root of a positive definite matrix."""
    root: Triangle = []
    for row in matrix:
        left = solve(root, row[:-1])
        root.append([*left, (row[-1] - dot(left, left)) ** 0.5])
    return root


def solve(root: Triangle, right: Sequence[Any]) -> list[Any]:
    """Return ``inverse(root) @ right``."""
    found: list[Any] = []
    for row, value in zip(root, right, strict=True):
        found.append((value - dot(row, found)) / row[-1])
    return found


def _column(root: Triangle, j: int) -> list[Any]:
    return [row[j] for row in root[j:]]


def solve_transposed(root: Triangle, right: Sequence[Any]) -> list[Any]:
    """Return ``inverse(root.T) @ right``."""
    found: list[Any] = []
    for j in reversed(range(len(root))):
        found.insert(0, (right[j] - dot(_column(root, j)[1:], found)) / root[j][j])
    return found


def times_transposed(root: Triangle, right: Sequence[Any]) -> list[Any]:
    """Return ``root.T @ right``."""
    return [dot(_column(root, j), right[j:]) for j in range(len(root))]


def inverse_square(root: Triangle) -> Triangle:
    """Return the inverse of ``root @ root.T``."""
    size = len(root)
    columns = [
        solve([row[j:] for row in root[j:]], [1] + [0] * (size - j - 1)) for j in range(size)
    ]
    return [[dot(columns[i], columns[j][i - j :]) for j in range(i + 1)] for i in range(size)]
