"""What every back end provides, and what they share.

The back ends, `block` and `sparse`, are two ways to factor a sparse precision matrix.

A `Pattern` is analysed once, and then factors many matrices that have the same non-zero entries.
Each `Cholesky` gives solves, the log-determinant, normal draws, and the *selected inverse*: the
inverse at those entries alone. `Constrained` and `Bordered` extend the factor of any back end.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import copy

import numpy as np
from scipy import linalg

from pymc_cmp._blas import threads_for

Entries = tuple[np.ndarray, np.ndarray]
"""Rows and columns in a symmetric matrix, in either triangle. Values at the same place add up."""

# The most cells in a factor: 400 MB, and some seconds to invert.
MOST_CELLS = 50_000_000


class Pattern(ABC):
    """Where a symmetric matrix is not zero, and where a back end keeps each of those entries.

    The entries come in sets, and values go in and come out as one array for each set. A back end
    keeps the matrix in one vector of ``n_cells`` cells.
    """

    def __init__(self, size: int, entries: list[Entries], n_cells: int) -> None:
        self.size = size
        self.entries = entries
        self._n_cells = n_cells
        # For each set of entries: the span of cells that it touches, and its places in that span.
        self._places: list[tuple[slice, np.ndarray]] = []
        for rows, columns in entries:
            cells = self._cells(rows, columns)
            span = slice(cells.min(), cells.max() + 1) if len(cells) else slice(0, 0)
            self._places.append((span, cells - span.start))

    @abstractmethod
    def _cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the places of some entries in the back end's one vector of cells."""

    @abstractmethod
    def _factor(self, cells: np.ndarray) -> "Cholesky":
        """Factor a matrix, whose cells may be overwritten."""

    def factor(self, values: Iterable[np.ndarray]) -> "Cholesky":
        """Factor the matrix with these values for each set of entries; later sets may be left at 0.

        Raises ``LinAlgError`` unless it is positive definite.
        """
        cells = np.zeros(self._n_cells)
        for (span, places), set_values in zip(self._places, values, strict=False):
            if len(places):
                cells[span] += np.bincount(places, set_values)
        return self._factor(cells)

    def select(self, cells: np.ndarray) -> list[np.ndarray]:
        """Return the values in some cells at each set of entries."""
        return [cells[span].take(places) for span, places in self._places]


class Cholesky(ABC):
    """A factored matrix.

    Attributes
    ----------
    pattern : Pattern
    pivots : ndarray
        For each row, its diagonal entry less what the rows that were eliminated before it explain.
    """

    pattern: Pattern
    pivots: np.ndarray

    @property
    def log_det(self) -> float:
        """The log of the determinant."""
        return np.log(self.pivots).sum()

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """Multiply the inverse by a vector, or by the columns of a matrix."""

    @abstractmethod
    def selected_inverse(self) -> list[np.ndarray]:
        """Return the inverse at each of the pattern's sets of entries."""

    @abstractmethod
    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """Turn each column of standard normals into a draw whose covariance is the inverse."""


def _outer_at(vectors: np.ndarray, entries: Entries) -> np.ndarray | float:
    """Return ``vectors.T @ vectors`` at some entries, without forming it."""
    rows, columns = entries
    if rows is columns:  # The entries are on the diagonal.
        return (vectors**2).sum(axis=0).take(rows)
    if not len(rows):
        return 0.0
    return sum(vector.take(rows) * vector.take(columns) for vector in np.ascontiguousarray(vectors))


class Constrained(Cholesky):
    """A precision within the subspace ``constraints @ u = 0`` (Rue and Held 2005, section 2.3.3).

    If the whole precision has the inverse V, and the constraints are K, the inverse here is
    V - V K' inverse(K V K') K V. The determinant is the whole one times that of K V K', which is
    right but for a factor that depends on K alone. So the ``pivots`` of K V K' follow the whole's.
    """

    def __init__(self, whole: Cholesky, constraints: np.ndarray) -> None:
        self._whole = whole
        self.pattern = whole.pattern
        solved = whole.solve(constraints.T)
        root = np.linalg.cholesky(constraints @ solved)
        self._correction = np.linalg.solve(root, solved.T)  # A root of what V loses.
        self._unit_constraints = np.linalg.solve(root, constraints)  # Under V, sums with sds of 1.
        self.pivots = np.concatenate([whole.pivots, root.diagonal() ** 2])

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve within the subspace."""
        return self._whole.solve(right) - self._correction.T @ (self._correction @ right)

    def selected_inverse(self) -> list[np.ndarray]:
        """Return the covariances given the constraints."""
        pairs = zip(self.pattern.entries, self._whole.selected_inverse(), strict=True)
        return [values - _outer_at(self._correction, entries) for entries, values in pairs]

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """Draw without the constraints, and take away the draws' regression on K u."""
        draws = self._whole.correlate(normals)
        return draws - self._correction.T @ (self._unit_constraints @ draws)


class Bordered(Cholesky):
    """The matrix [[A, B], [B', C]], given the factor of A, with B and C dense.

    Attributes
    ----------
    low_rank : ndarray
        The inverse is that of A, padded with zeros, plus ``low_rank @ low_rank.T``.
    """

    def __init__(self, inner: Cholesky, border: np.ndarray, corner: np.ndarray) -> None:
        self._inner = inner
        self.pattern = inner.pattern
        solved = inner.solve(border) if len(border) else border
        with threads_for(len(corner)):
            lower = np.linalg.cholesky(corner - border.T @ solved)  # Of the Schur complement.
            if not np.isfinite(lower).all():
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            inverse_root = linalg.lapack.dtrtri(lower, lower=True)[0].T
        self.low_rank = np.concatenate([-solved @ inverse_root, inverse_root])
        self.pivots = np.concatenate([inner.pivots, lower.diagonal() ** 2])

    def given_border(self) -> "Bordered":
        """Return the factor whose inverse is that of A alone: a covariance given the border."""
        given = copy(self)
        given.low_rank = np.zeros((len(self.low_rank), 1))
        return given

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve by the Schur complement."""
        solution = self.low_rank @ (self.low_rank.T @ right)
        n_inner = self.pattern.size
        if n_inner:
            solution[:n_inner] += self._inner.solve(right[:n_inner])
        return solution

    def selected_inverse(self) -> list[np.ndarray]:
        """Return the inverse at the entries of A."""
        pairs = zip(self.pattern.entries, self._inner.selected_inverse(), strict=True)
        return [values + _outer_at(self.low_rank.T, entries) for entries, values in pairs]

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """Add a draw from each of the inverse's two parts."""
        n_inner = self.pattern.size
        draws = self.low_rank @ normals[n_inner:]
        if n_inner:
            draws[:n_inner] += self._inner.correlate(normals[:n_inner])
        return draws


class Dense:
    """The factor of a dense matrix, given by its upper triangle, which may be overwritten.

    A back end uses it for the Schur complement that is left once the sparse rows are eliminated.
    """

    def __init__(self, upper: np.ndarray) -> None:
        with threads_for(len(upper)):
            self._root, failed = linalg.lapack.dpotrf(upper.T, lower=True, overwrite_a=True)
        self.pivots = self._root.diagonal() ** 2
        if failed or not np.isfinite(self.pivots).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Multiply the inverse by the columns of a matrix."""
        return linalg.lapack.dpotrs(self._root, right, lower=True)[0]

    def inverse(self) -> np.ndarray:
        """Return the upper triangle of the inverse, with zeros below it."""
        with threads_for(len(self._root)):
            return linalg.lapack.dpotri(self._root, lower=True)[0].T

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """Turn each column of standard normals into a draw whose covariance is the inverse."""
        return linalg.lapack.dtrtrs(self._root, normals, lower=True, trans=1)[0]
