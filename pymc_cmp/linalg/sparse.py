"""A sparse factor L D L' in a fill-reducing order, with its selected inverse.

The order is by multiple minimum degree (Liu 1985). The last columns, which fill in, are left to
LAPACK. The inverse on the factor's pattern is by the recursion of Takahashi, Fagan and Chen (1973).
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import numba
import numpy as np
from scipy import sparse

from pymc_cmp.kernel.cache import load_or_compile
from pymc_cmp.linalg.cholesky import MOST_CELLS, Cholesky, Dense, Entries, Pattern

# A product in a sparse column costs about as much as this many of LAPACK's.
_INDIRECTION = 15
# A round of the ordering must save this many of those for each entry that it reads, and this many.
_SAVING_BY_ENTRY, _LEAST_SAVING = 15, 1e6
# Rows have the same neighbours if they have the same one of this many hashes.
_HASHES = 2**40


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, through the cache that survives a failing disk."""
    load = cache(partial(load_or_compile, partial(numba.njit, function, nogil=True)))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return load(tuple(map(numba.typeof, arguments)))(*arguments)

    return function if numba.config.DISABLE_JIT else call


def _minimum_degree(graph: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """Return the order of elimination; and each entry of a sparse column, as a pair of rows.

    Each round takes rows of low degree that do not meet, or that have the very same neighbours.
    SciPy's SuperLU has such an order, but takes minutes over a graph that fills in.
    """
    names, rng = np.arange(graph.shape[0]), np.random.default_rng(0)
    order, entries, cost = list[np.ndarray](), [np.empty((2, 0), np.intp)], 0.0
    while True:
        degrees, size = np.diff(graph.indptr).astype(float), len(names)
        ahead = min(_INDIRECTION * degrees @ degrees, size**3 / 3)
        if 3 * (cost + ahead) > MOST_CELLS**1.5 and _INDIRECTION * degrees.min() ** 2 > size:
            raise MemoryError(f"{size:,} of them are too closely linked to be held sparse")
        keys = (
            degrees.astype(np.int64) * _HASHES + graph @ rng.integers(_HASHES, size=size) % _HASHES
        )
        is_least = keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
        is_taken = is_least & (degrees <= max(2 * degrees.min(), np.median(degrees)))
        is_taken[-1] &= not is_taken.all()  # The corner is never empty.
        saving = (size**2 - _INDIRECTION * degrees[is_taken] ** 2).sum()
        if saving < _SAVING_BY_ENTRY * graph.nnz + _LEAST_SAVING:
            return np.concatenate([*order, names]), *np.hstack(entries)
        taken, cost = graph[is_taken], cost + _INDIRECTION * (degrees[is_taken] ** 2).sum()
        order.append(names[is_taken])
        entries.append(np.array([order[-1].repeat(np.diff(taken.indptr)), names[taken.indices]]))
        links, names = taken[:, ~is_taken], names[~is_taken]
        graph = graph[~is_taken][:, ~is_taken] + links.T.tocsr() @ links


@_compiled
def _eliminate(starts: np.ndarray, rows: np.ndarray, cells: np.ndarray, corner: np.ndarray) -> bool:
    """Overwrite the sparse columns by D and L, and the corner by its Schur complement."""
    first = len(starts) - 1
    for c in range(first):
        pivot, end = cells[starts[c]], starts[c + 1]
        if not pivot > 0:
            return False
        for p in range(starts[c] + 1, end):
            j, ratio = rows[p], cells[p] / pivot
            t = starts[min(j, first)]
            for q in range(p, end):
                if j >= first:
                    corner[j - first, rows[q] - first] -= ratio * cells[q]
                else:
                    while rows[t] < rows[q]:  # Column j has every later row of column c.
                        t += 1
                    cells[t] -= ratio * cells[q]
            cells[p] = ratio
    return True


@_compiled
def _substitute(
    starts: np.ndarray, rows: np.ndarray, cells: np.ndarray, x: np.ndarray, is_forward: bool
) -> None:
    """Solve in place by the sparse columns of L, or by those of D L'."""
    first = len(starts) - 1
    for step in range(first):
        c = step if is_forward else first - 1 - step
        for k in range(0 if is_forward else x.shape[1]):
            x[c, k] /= cells[starts[c]]
        for p in range(starts[c] + 1, starts[c + 1]):
            target, source = (rows[p], c) if is_forward else (c, rows[p])
            for k in range(x.shape[1]):
                x[target, k] -= cells[p] * x[source, k]


@_compiled
def _takahashi(
    starts: np.ndarray, rows: np.ndarray, cells: np.ndarray, inverse: np.ndarray, corner: np.ndarray
) -> None:
    """Fill in the inverse's sparse columns, which start at 0, backwards from its corner."""
    first = len(starts) - 1
    for c in range(first - 1, -1, -1):
        inverse[starts[c]], end = 1 / cells[starts[c]], starts[c + 1]
        for p in range(starts[c] + 1, end):
            j, total = rows[p], inverse[p]
            t = starts[min(j, first)]
            for q in range(p, end):
                while j < first and rows[t] < rows[q]:
                    t += 1
                known = inverse[t] if j < first else corner[j - first, rows[q] - first]
                total -= known * cells[q]
                inverse[q] -= known * cells[p]
            inverse[p] = total
            inverse[starts[c]] -= cells[p] * total


class SparsePattern(Pattern):
    """The cells are the first columns of L, each from its diagonal down, and then the corner."""

    def __init__(self, size: int, entries: list[Entries]) -> None:
        i, j = (np.concatenate([np.arange(size), *side]) for side in zip(*entries, strict=True))
        graph = sparse.csr_array((np.ones(len(i), bool), (i, j)), (size, size))
        self.order, columns, rows = _minimum_degree(graph + graph.T)
        self.place = np.argsort(self.order)
        columns, rows = self.place[columns], self.place[rows]
        self._keys = np.sort((columns * size + rows)[rows >= columns])
        columns, self.rows = np.divmod(self._keys, size)
        self.starts = np.r_[0, np.bincount(columns).cumsum()]
        self.first, self.rest = len(self.starts) - 1, size + 1 - len(self.starts)
        if (n_cells := len(self.rows) + self.rest**2) > MOST_CELLS:
            raise MemoryError(f"{self.rest:,} of them are too closely linked to be held sparse")
        super().__init__(size, entries, n_cells)

    def _cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        low, high = (f(self.place[rows], self.place[columns]) for f in (np.minimum, np.maximum))
        in_corner = len(self.rows) + (low - self.first) * self.rest + high - self.first
        return np.where(
            low < self.first, self._keys.searchsorted(low * len(self.place) + high), in_corner
        )

    def corner(self, cells: np.ndarray) -> np.ndarray:
        """Return a view of the dense corner, of which the upper triangle is used."""
        return cells[len(self.rows) :].reshape(self.rest, self.rest)

    def _factor(self, cells: np.ndarray) -> "SparseCholesky":
        return SparseCholesky(self, cells)


class SparseCholesky(Cholesky):
    """A factor on a `SparsePattern`."""

    pattern: SparsePattern

    def __init__(self, pattern: SparsePattern, cells: np.ndarray) -> None:
        self.pattern, self._columns = pattern, (pattern.starts, pattern.rows, cells)
        if not _eliminate(*self._columns, pattern.corner(cells)):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self._schur = Dense(pattern.corner(cells))
        self.pivots = np.r_[cells[pattern.starts[:-1]], self._schur.pivots][pattern.place]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Substitute forwards, solve the corner, and substitute backwards."""
        p = self.pattern
        x = np.ascontiguousarray(right.reshape(p.size, -1)[p.order], float)
        _substitute(*self._columns, x, True)
        x[p.first :] = self._schur.solve(x[p.first :])
        _substitute(*self._columns, x, False)
        return x[p.place].reshape(right.shape)

    def selected_inverse(self) -> list[np.ndarray]:
        """Invert the corner, and recur from there."""
        corner = self.pattern.corner(inverse := np.zeros_like(self._columns[2]))
        corner[:] = self._schur.inverse()
        _takahashi(*self._columns, inverse, corner)
        return self.pattern.select(inverse)
