"""A sparse factor L D L' in a fill-reducing order, with its selected inverse.

The order is by multiple minimum degree (Liu 1985). The last columns, which fill in, are left to
LAPACK. The inverse on the factor's pattern is by the recursion of Takahashi, Fagan and Chen (1973).

The compiled functions share a layout. Sparse column c is ``cells[starts[c] : starts[c + 1]]``, from
its diagonal down, and ``rows`` has the row of each of those cells. The ``corner`` is the dense
matrix of the columns that follow, of which the upper triangle is used.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse

from pymc_cmp.kernel.cache import load_or_compile
from pymc_cmp.linalg.cholesky import MOST_CELLS, Cholesky, Dense, Entries, Pattern

# A product in a sparse column costs about as much as this many of LAPACK's.
_INDIRECTION = 15
# A round of the ordering must save this many of LAPACK's products for each entry that it reads.
_SAVING_BY_ENTRY = 15
# It must save this many more, for its own overhead.
_LEAST_SAVING = 1e6
# Rows have the same neighbours if they have the same one of this many hashes.
_HASHES = 2**40


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, through the cache that survives a failing disk."""
    load = cache(partial(load_or_compile, partial(numba.njit, function, nogil=True)))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return load(tuple(map(numba.typeof, arguments)))(*arguments)

    return function if numba.config.DISABLE_JIT else call


class _Ordering(NamedTuple):
    """The order of elimination, and the entries of the sparse columns, numbered as given."""

    order: np.ndarray
    columns: np.ndarray
    rows: np.ndarray


def _minimum_degree(graph: sparse.csr_array) -> _Ordering:
    """Order the rows of a symmetric pattern, which includes its diagonal, so that little fills in.

    Each round takes rows of low degree that do not meet, or that have the very same neighbours.
    SciPy's SuperLU has such an order, but takes minutes over a graph that fills in.
    """
    rng = np.random.default_rng(0)
    remaining = np.arange(graph.shape[0])  # The original number of each row of the graph.
    eliminated: list[np.ndarray] = []
    entries = [np.empty((2, 0), np.intp)]
    cost_so_far = 0.0
    while True:
        size = len(remaining)
        degrees = np.diff(graph.indptr).astype(float)
        cost_ahead = min(_INDIRECTION * degrees @ degrees, size**3 / 3)  # Sparse, or dense.
        # Costs count LAPACK's products. A dense n by n factor takes n^3 / 3, and has n^2 cells.
        costs_more_than_largest_corner = 3 * (cost_so_far + cost_ahead) > MOST_CELLS**1.5
        if costs_more_than_largest_corner and _INDIRECTION * degrees.min() ** 2 > size:
            raise MemoryError(f"{size:,} of them are too closely linked to be held sparse")

        is_taken = _next_round(graph, degrees, rng)
        # Each row that is taken costs degree^2 sparse products, in place of about size^2 dense.
        saving = (size**2 - _INDIRECTION * degrees[is_taken] ** 2).sum()
        if saving < _SAVING_BY_ENTRY * graph.nnz + _LEAST_SAVING:  # The rest is the corner.
            columns, rows = np.hstack(entries)
            return _Ordering(np.concatenate([*eliminated, remaining]), columns, rows)

        cost_so_far += _INDIRECTION * (degrees[is_taken] ** 2).sum()
        taken = graph[is_taken]
        eliminated.append(remaining[is_taken])
        columns = remaining[is_taken].repeat(np.diff(taken.indptr))
        entries.append(np.array([columns, remaining[taken.indices]]))

        # Eliminating a row links all its neighbours with one another.
        neighbours = taken[:, ~is_taken]
        graph = graph[~is_taken][:, ~is_taken] + neighbours.T.tocsr() @ neighbours
        remaining = remaining[~is_taken]


def _next_round(
    graph: sparse.csr_array, degrees: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Mark the rows to eliminate next: those of low degree that no neighbour comes before.

    Rows are ranked by their degree, and then by a hash of their set of neighbours.
    """
    hashes = graph @ rng.integers(_HASHES, size=len(degrees)) % _HASHES
    ranks = degrees.astype(np.int64) * _HASHES + hashes
    least_nearby = np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
    has_low_degree = degrees <= max(2 * degrees.min(), np.median(degrees))
    is_taken = (ranks == least_nearby) & has_low_degree
    if is_taken.all():  # The corner is never empty.
        is_taken[-1] = False
    return is_taken


@_compiled
def _eliminate(starts: np.ndarray, rows: np.ndarray, cells: np.ndarray, corner: np.ndarray) -> bool:
    """Overwrite the sparse columns by D and L, and the corner by its Schur complement.

    Returns whether every pivot was positive.
    """
    n_sparse = len(starts) - 1
    for c in range(n_sparse):
        pivot = cells[starts[c]]
        if not pivot > 0:
            return False
        end = starts[c + 1]
        for p in range(starts[c] + 1, end):
            # Subtract a multiple of column c from column j, whose cells t walks down.
            j = rows[p]
            ratio = cells[p] / pivot
            t = starts[min(j, n_sparse)]
            for q in range(p, end):
                if j >= n_sparse:
                    corner[j - n_sparse, rows[q] - n_sparse] -= ratio * cells[q]
                else:
                    while rows[t] < rows[q]:  # Column j has every later row of column c.
                        t += 1
                    cells[t] -= ratio * cells[q]
            cells[p] = ratio
    return True


@_compiled
def _substitute_forwards(
    starts: np.ndarray, rows: np.ndarray, cells: np.ndarray, x: np.ndarray
) -> None:
    """Solve, in place, for each column of x, by the sparse columns of L."""
    for c in range(len(starts) - 1):
        for p in range(starts[c] + 1, starts[c + 1]):
            j = rows[p]
            for k in range(x.shape[1]):
                x[j, k] -= cells[p] * x[c, k]


@_compiled
def _substitute_backwards(
    starts: np.ndarray, rows: np.ndarray, cells: np.ndarray, x: np.ndarray
) -> None:
    """Solve, in place, for each column of x, by the sparse rows of D L'."""
    for c in range(len(starts) - 2, -1, -1):
        for k in range(x.shape[1]):
            x[c, k] /= cells[starts[c]]
        for p in range(starts[c] + 1, starts[c + 1]):
            j = rows[p]
            for k in range(x.shape[1]):
                x[c, k] -= cells[p] * x[j, k]


@_compiled
def _takahashi(
    starts: np.ndarray, rows: np.ndarray, cells: np.ndarray, inverse: np.ndarray, corner: np.ndarray
) -> None:
    """Fill in the inverse's sparse columns, which start at 0, backwards from its corner.

    With V for the inverse, and sums over the rows i > c of column c,

        V[j, c] = -sum(V[j, i] L[i, c]) for j > c,    V[c, c] = 1 / D[c] - sum(L[i, c] V[i, c]).
    """
    n_sparse = len(starts) - 1
    for c in range(n_sparse - 1, -1, -1):
        inverse[starts[c]] = 1 / cells[starts[c]]
        end = starts[c + 1]
        for p in range(starts[c] + 1, end):
            j = rows[p]
            total = inverse[p]
            t = starts[min(j, n_sparse)]
            for q in range(p, end):
                # V[rows[q], j] is stored once, and serves the sums of both those rows.
                while j < n_sparse and rows[t] < rows[q]:
                    t += 1
                known = inverse[t] if j < n_sparse else corner[j - n_sparse, rows[q] - n_sparse]
                total -= known * cells[q]
                inverse[q] -= known * cells[p]
            inverse[p] = total  # This also undoes the second use of V[j, j], at q = p.
            inverse[starts[c]] -= cells[p] * total


class SparsePattern(Pattern):
    """The cells are the sparse columns of L, each from its diagonal down, and then the corner.

    Attributes
    ----------
    order, place : ndarray
        The rows in the order of elimination, and each row's place in that order.
    starts, rows : ndarray
        The layout of the sparse columns, by places.
    first, rest : int
        The number of sparse columns, and that of the corner's columns.
    """

    def __init__(self, size: int, entries: list[Entries]) -> None:
        diagonal = np.arange(size)
        all_rows = np.concatenate([diagonal, *(rows for rows, _ in entries)])
        all_columns = np.concatenate([diagonal, *(columns for _, columns in entries)])
        is_entry = np.ones(len(all_rows), bool)
        graph = sparse.csr_array((is_entry, (all_rows, all_columns)), (size, size))
        ordering = _minimum_degree(graph + graph.T)
        self.order = ordering.order
        self.place = np.argsort(self.order)

        # A sparse cell's key is column * size + row, so sorting the keys gives the layout.
        columns = self.place[ordering.columns]
        rows = self.place[ordering.rows]
        self._keys = np.sort((columns * size + rows)[rows >= columns])
        cell_columns, self.rows = np.divmod(self._keys, size)
        self.starts = np.r_[0, np.bincount(cell_columns).cumsum()]
        self.first = len(self.starts) - 1
        self.rest = size - self.first

        n_cells = len(self.rows) + self.rest**2
        if n_cells > MOST_CELLS:
            raise MemoryError(f"{self.rest:,} of them are too closely linked to be held sparse")
        super().__init__(size, entries, n_cells)

    def _cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        earlier = np.minimum(self.place[rows], self.place[columns])
        later = np.maximum(self.place[rows], self.place[columns])
        in_columns = self._keys.searchsorted(earlier * self.size + later)
        in_corner = len(self.rows) + (earlier - self.first) * self.rest + (later - self.first)
        return np.where(earlier < self.first, in_columns, in_corner)

    def corner(self, cells: np.ndarray) -> np.ndarray:
        """Return a view of the dense corner, of which the upper triangle is used."""
        return cells[len(self.rows) :].reshape(self.rest, self.rest)

    def _factor(self, cells: np.ndarray) -> "SparseCholesky":
        return SparseCholesky(self, cells)


class SparseCholesky(Cholesky):
    """A factor on a `SparsePattern`."""

    pattern: SparsePattern

    def __init__(self, pattern: SparsePattern, cells: np.ndarray) -> None:
        self.pattern = pattern
        self._cells = cells
        if not _eliminate(pattern.starts, pattern.rows, cells, pattern.corner(cells)):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self._schur = Dense(pattern.corner(cells))
        self.pivots = np.r_[cells[pattern.starts[:-1]], self._schur.pivots][pattern.place]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Substitute forwards, solve the corner, and substitute backwards."""
        pattern = self.pattern
        x = np.ascontiguousarray(right.reshape(pattern.size, -1)[pattern.order], float)
        _substitute_forwards(pattern.starts, pattern.rows, self._cells, x)
        x[pattern.first :] = self._schur.solve(x[pattern.first :])
        _substitute_backwards(pattern.starts, pattern.rows, self._cells, x)
        return x[pattern.place].reshape(right.shape)

    def selected_inverse(self) -> list[np.ndarray]:
        """Invert the corner, and recur from there."""
        pattern = self.pattern
        inverse = np.zeros_like(self._cells)
        corner = pattern.corner(inverse)
        corner[:] = self._schur.inverse()
        _takahashi(pattern.starts, pattern.rows, self._cells, inverse, corner)
        return pattern.select(inverse)

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """Draw the corner, and solve D L' x = sqrt(D) z for the rest."""
        pattern = self.pattern
        sparse_pivots = self._cells[pattern.starts[:-1]]
        x = np.empty(normals.shape)
        x[: pattern.first] = np.sqrt(sparse_pivots)[:, None] * normals[: pattern.first]
        x[pattern.first :] = self._schur.correlate(normals[pattern.first :])
        _substitute_backwards(pattern.starts, pattern.rows, self._cells, x)
        return x[pattern.place]
