"""Correlation matrices, their partial correlations, and the LKJ density.

The correlations of a model are one vector: the entries below the diagonal of several matrices, row
by row. ``sizes`` has the size of each matrix.

The partial correlation p[i, j] is that of columns i and j, given the columns before j. Any values
between -1 and 1 make a valid matrix, whose Cholesky root has the entries

    root[i, j] = p[i, j] * prod(sqrt(1 - p[i, k] ** 2) for k < j).

The determinant of the map from p to the correlations is prod((1 - p ** 2) ** power), with
power = (size - 2 - j) / 2. Under an LKJ prior of shape eta, the (1 + p) / 2 are independent
Beta(eta + power, eta + power) variables (Lewandowski, Kurowicka and Joe 2009).
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import betaln

from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.arrays import Array, stack
from pymc_cmp.regression.bayes.triangles import Triangle, Vector


def roots(correlations: Array | Vector, sizes: Sequence[int]) -> list[Triangle]:
    """Return the Cholesky root of each correlation matrix."""
    return [
        triangles.cholesky([[*row, 1.0] for row in rows])
        for rows in _below_diagonals(correlations, sizes)
    ]


def to_partial(correlations: Array | Vector, sizes: Sequence[int]) -> Vector:
    """Return the partial correlations, in the order of the correlations."""
    partial: Vector = []
    for root in roots(correlations, sizes):
        for row in root:
            for j in range(len(row) - 1):
                unexplained = 1 - triangles.dot(row[:j], row[:j])
                partial.append(row[j] / unexplained**0.5)
    return partial


def from_partial(partial: Array, sizes: Sequence[int]) -> Vector:
    """Return the correlations that have some partial correlations."""
    correlations: Vector = []
    for rows in _below_diagonals(partial, sizes):
        root: Triangle = []
        for row in rows:
            root_row = _root_row(row)
            correlations += [triangles.dot(root_row, earlier) for earlier in root]
            root.append(root_row)
    return correlations


def from_free(free: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
    """Return correlations, given the inverse tanh of the partial ones, and the log-Jacobian.

    The correlations lie along the first axis, in the argument and in the result.
    """
    partial = np.tanh(free)
    powers = 1 + jacobian_powers(sizes)  # The 1 is from the tanh.
    return stack(from_partial(partial, sizes)), powers @ np.log(1 - partial**2)


def jacobian_powers(sizes: Sequence[int]) -> np.ndarray:
    """Return the power of each 1 - p ** 2 in the determinant of `from_partial`."""
    return np.array([(size - 2 - j) / 2 for size in sizes for i in range(size) for j in range(i)])


def log_density(correlations: Array | Vector, sizes: Sequence[int], etas: np.ndarray) -> Array:
    """Return the LKJ log density of correlations that lie along the first axis.

    ``etas`` has, for each correlation, the LKJ shape of its matrix.
    """
    partial = stack(to_partial(correlations, sizes), axis=-1)
    shapes = etas + jacobian_powers(sizes)
    # Each p has the density (1 - p²) ** (shape - 1) / (B(shape, shape) 2 ** (2 shape - 1)).
    # Dividing by the determinant of the map leaves the power eta - 1.
    log_normaliser = (betaln(shapes, shapes) + np.log(2) * (2 * shapes - 1)).sum()
    return (np.log(1 - partial**2) * (etas - 1)).sum(axis=-1) - log_normaliser


def _below_diagonals(values: Array | Vector, sizes: Sequence[int]) -> Iterator[Triangle]:
    """Yield the rows of each matrix, short of the diagonal."""
    first = 0
    for size in sizes:
        rows: Triangle = []
        for i in range(size):
            rows.append([values[first + j] for j in range(i)])
            first += i
        yield rows


def _root_row(partial: Vector) -> Vector:
    """Return a row of the Cholesky root, given that row's partial correlations."""
    row: Vector = [1.0]  # The last entry is the length that the others have left.
    for value in partial:
        length_left = row.pop()
        row += [value * length_left, length_left * (1 - value**2) ** 0.5]
    return row
