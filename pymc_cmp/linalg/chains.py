"""A precision H under many constraints, each that a set of unknowns sums to 0.

`Constrained` takes a solve for each constraint, and holds all the results. Here the constraints
are removed instead, so that the cost does not depend on their number.

Put each set in an order, its *chain*, and let z be the running sums along it. The last sum is 0,
and each unknown is its own sum less the one before: u = T z. Then z is free, with the sparse
precision T' H T, and the covariance of u is

    V = T inverse(T' H T) T'.

The last sum of a chain keeps a place in z, with a column of zeros in T and a precision of 1.
The determinant of T' H T equals the one that `Constrained` would give.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import sparse

from pymc_cmp.linalg.cholesky import Cholesky, Entries, Pattern


class ChainedPattern(Pattern):
    """The cells are the distinct entries of H, in its upper triangle.

    Parameters
    ----------
    size : int
    entries : list of Entries
    chains : ndarray of shape (2, n_pairs)
        Each column has an unknown, and the one before it in its chain.
    analyse : callable
        Gives the pattern of T' H T, from its size and its entries.

    Attributes
    ----------
    to_unknowns : sparse array of shape (size, size)
        T.
    """

    def __init__(
        self,
        size: int,
        entries: list[Entries],
        chains: np.ndarray,
        analyse: Callable[[int, list[Entries]], Pattern],
    ) -> None:
        self.size = size
        self._keys = np.unique(np.concatenate([self._key(*pair) for pair in entries]))
        super().__init__(size, entries, len(self._keys))

        # A row of T has up to two entries: +1 for the unknown's own sum, and -1 for the one before.
        later, earlier = chains
        self._lasts = np.setdiff1d(later, earlier)
        columns = np.tile(np.arange(size), (2, 1))
        columns[1, later] = earlier
        signs = np.zeros((2, size))
        signs[0] = 1
        signs[0, self._lasts] = 0
        signs[1, later] = -1
        rows = np.tile(np.arange(size), 2)
        self.to_unknowns = sparse.csr_array((signs.ravel(), (rows, columns.ravel())), (size, size))

        # So the cell (i, j) of H has up to four images (a, b) in T' H T.
        i, j = np.divmod(self._keys, size)
        images = []
        for of_i, of_j in product(range(2), repeat=2):
            sign = signs[of_i, i] * signs[of_j, j]
            cells = np.flatnonzero(sign)
            images.append([cells, columns[of_i, i[cells]], columns[of_j, j[cells]], sign[cells]])
        self._sources, a, b, self._signs = map(np.concatenate, zip(*images, strict=True))
        # An entry that is off the diagonal also stands for its mirror image.
        n_in_h = np.where(i == j, 1, 2)[self._sources]
        n_in_image = np.where(a == b, 1, 2)
        self._weights = self._signs * n_in_h / n_in_image
        self._of_sums = analyse(size, [(a, b), (self._lasts, self._lasts)])

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.minimum(rows, columns) * self.size + np.maximum(rows, columns)

    def _cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._keys.searchsorted(self._key(rows, columns))

    def _factor(self, cells: np.ndarray) -> "ChainedCholesky":
        values = [self._weights * cells[self._sources], np.ones(len(self._lasts))]
        return ChainedCholesky(self, self._of_sums.factor(values))

    def gather(self, at_images: np.ndarray) -> np.ndarray:
        """Return the cells of V, given the covariance of the sums at each image."""
        return np.bincount(self._sources, self._signs * at_images, len(self._keys))


class ChainedCholesky(Cholesky):
    """A factor on a `ChainedPattern`, given that of T' H T."""

    pattern: ChainedPattern

    def __init__(self, pattern: ChainedPattern, of_sums: Cholesky) -> None:
        self.pattern = pattern
        self.pivots = of_sums.pivots
        self._of_sums = of_sums

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Multiply by V."""
        to_unknowns = self.pattern.to_unknowns
        return to_unknowns @ self._of_sums.solve(to_unknowns.T @ right)

    def selected_inverse(self) -> list[np.ndarray]:
        """Return V at the pattern's entries."""
        at_images, _ = self._of_sums.selected_inverse()
        return self.pattern.select(self.pattern.gather(at_images))

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """Draw the sums, and take their differences."""
        return self.pattern.to_unknowns @ self._of_sums.correlate(normals)
