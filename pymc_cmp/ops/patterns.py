"""Sparse lower triangles on a tape: where their entries are, their factors and their solves.

A triangle is stored by columns (compressed sparse column), with each diagonal entry first. The
Cholesky factor of a sparse matrix has more entries than the matrix, its *fill*. Column j of the
factor has the rows of the matrix's column j, and those of each earlier column whose first entry
below the diagonal is in row j: its children in the elimination tree (Liu 1990).
"""

from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_cmp.kernel.constants import Operation
from pymc_cmp.ops.tracing import Traced

_Vector = TypeVar("_Vector", np.ndarray, Traced)


def add_up(values: _Vector, places: np.ndarray, size: int) -> _Vector:
    """Return a vector of this size, whose element k is the sum of the values whose place is k."""
    n_values = len(places)
    adder = sparse.csr_array((np.ones(n_values), (places, np.arange(n_values))), (size, n_values))
    return adder @ values


def minimum_degree(size: int, links: np.ndarray) -> np.ndarray:
    """Return an order in which to eliminate a graph's nodes, so that there is little fill.

    ``links`` has the shape (2, n), with the two nodes of a link in each column.
    """
    is_nearly_dense = 4 * links.size > size**2  # A quarter of all pairs are linked.
    if not links.size or is_nearly_dense:
        return np.arange(size)
    is_chain = (np.ptp(links, axis=0) == 1).all()
    if is_chain:  # Its own order has no fill.
        return np.arange(size)
    # SciPy gives SuperLU's ordering only with a factor, so make a matrix that is sure to have one.
    adjacency = sparse.csc_array((np.ones(links.shape[1]), tuple(links)), (size, size))
    matrix = sparse.csc_matrix(adjacency + adjacency.T + size * sparse.eye_array(size))
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    # perm_c has each node's place in the order.
    return np.argsort(factor.perm_c)


class Pattern(NamedTuple):
    """Where the entries of a sparse lower triangle are. Its values are a separate, traced vector.

    Attributes
    ----------
    starts : ndarray of shape (size + 1,)
        Where each column's entries start among the values, and last, where they all end.
    rows : ndarray of shape (entries,)
        The row of each entry.
    """

    starts: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, size: int, i: np.ndarray, j: np.ndarray, fill: bool = True) -> Self:
        """Return the pattern of a symmetric matrix with entries on its diagonal and at (i, j).

        With ``fill``, it also has every other entry of the matrix's Cholesky factor.
        """
        diagonal = np.arange(size)
        rows = np.concatenate([diagonal, np.maximum(i, j)])
        columns = np.concatenate([diagonal, np.minimum(i, j)])
        lower = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
        lower.sort_indices()
        rows_by_column = np.split(lower.indices.astype(np.intp), lower.indptr[1:-1])
        if fill:
            for column_rows in rows_by_column:
                below_diagonal = column_rows[1:]
                if len(below_diagonal) > 1:
                    parent = below_diagonal[0]
                    rows_by_column[parent] = np.union1d(rows_by_column[parent], below_diagonal)
        starts = np.cumsum([0, *map(len, rows_by_column)])
        return cls(starts, np.concatenate(rows_by_column))

    @classmethod
    def unpacked(cls, code: np.ndarray) -> Self:
        """Read the pattern with which some of a tape's code begins: its size, starts and rows."""
        size = code[0]
        starts = code[1 : size + 2]
        rows = code[size + 2 :][: starts[-1]]
        return cls(starts, rows)

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.starts) - 1

    @property
    def columns(self) -> np.ndarray:
        """The column of each entry."""
        return np.arange(self.size).repeat(np.diff(self.starts))

    def places(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return where the entries (i, j) of a symmetric matrix are among the triangle's values."""
        wanted = np.minimum(i, j).astype(np.intp) * self.size + np.maximum(i, j)
        return np.searchsorted(self.columns * self.size + self.rows, wanted)

    def cholesky(self, values: Traced) -> Traced:
        """Return the values of a symmetric matrix's factor, given those of its lower triangle."""
        return values.tape.on_triangle(Operation.CHOLESKY, self._packed(), values)

    def solve(self, values: Traced | np.ndarray, x: Traced, transposed: bool = False) -> Traced:
        """Multiply the vector ``x`` by the inverse of the triangle, or of its transpose."""
        operation = Operation.SOLVE_TRANSPOSED if transposed else Operation.SOLVE
        return x.tape.on_triangle(operation, self._packed(), values, x)

    def _packed(self) -> np.ndarray:
        return np.r_[self.size, self.starts, self.rows]
