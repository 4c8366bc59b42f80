"""Sparse lower triangles on a tape."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_cmp.kernel.constants import Operation


def add_up(values: Any, places: np.ndarray, size: int) -> Any:
    """Return the total of the values at each place."""
    cells = np.ones(len(places)), (places, np.arange(len(places)))
    return sparse.csr_array(cells, (size, len(places))) @ values


def minimum_degree(size: int, links: np.ndarray) -> np.ndarray:
    """Return an order of elimination that makes little fill."""
    if not links.size or 4 * links.size > size**2 or (np.ptp(links, axis=0) == 1).all():
        return np.arange(size)
    matrix = sparse.csc_array((np.ones(links.shape[1]), tuple(links)), (size, size))
    matrix = sparse.csc_matrix(matrix + matrix.T + size * sparse.eye_array(size))
    return np.argsort(splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).perm_c)


class Pattern(NamedTuple):
    """Where a triangle's values are, column by column. Its arithmetic is on traced arrays."""

    starts: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, size: int, one: np.ndarray, other: np.ndarray, fill: bool = True) -> Self:
        """Hold the diagonal, some pairs and, with ``fill``, all else that a factor has."""
        ends = (
            np.r_[np.arange(size), np.maximum(one, other)],
            np.r_[np.arange(size), np.minimum(one, other)],
        )
        lower = sparse.csc_array((np.ones(len(ends[0])), ends), (size, size))
        lower.sort_indices()
        columns = np.split(lower.indices.astype(np.intp), lower.indptr[1:-1])
        for own in columns if fill else ():
            if len(own) > 2:  # The rest of a column passes to its parent in the elimination tree.
                columns[own[1]] = np.union1d(columns[own[1]], own[1:])
        return cls(np.cumsum([0, *map(len, columns)]), np.concatenate(columns))

    @classmethod
    def unpacked(cls, code: np.ndarray) -> Self:
        """Read one from a tape."""
        starts = code[1 : code[0] + 2]
        return cls(starts, code[code[0] + 2 :][: starts[-1]])

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.starts) - 1

    @property
    def columns(self) -> np.ndarray:
        """That of each value."""
        return np.arange(self.size).repeat(np.diff(self.starts))

    def places(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return those of some pairs among the values."""
        wanted = np.minimum(one, other).astype(np.intp) * self.size + np.maximum(one, other)
        return np.searchsorted(self.columns * self.size + self.rows, wanted)

    def _record(self, operation: Operation, *operands: Any) -> Any:
        code = np.r_[self.size, self.starts, self.rows]
        return operands[-1].tape.on_triangle(operation, code, *operands)

    def cholesky(self, values: Any) -> Any:
        """Return the factor of a symmetric matrix."""
        return self._record(Operation.CHOLESKY, values)

    def solve(self, values: Any, x: Any, transposed: bool = False) -> Any:
        """Multiply a vector by the inverse of the triangle, or of its transpose."""
        return self._record(
            Operation.SOLVE_TRANSPOSED if transposed else Operation.SOLVE, values, x
        )
