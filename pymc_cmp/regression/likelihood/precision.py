"""The precision matrix of the standardised effects, factored by its Schur complement."""

import numpy as np
from scipy.linalg import lapack

from pymc_cmp.regression.likelihood.pattern import Pattern

SlotPairs = dict[tuple[int, int], np.ndarray]
"""A value for each row, for each pair of slots in rising order."""

# From this size up, LAPACK's own inverse from a Cholesky factor beats NumPy's batches.
_LARGE = 40


class Precision:
    """The identity plus each row's ``weights`` between its slots: [[A, B], [B', D]].

    Raises ``LinAlgError`` unless it is positive definite.

    Attributes
    ----------
    log_det : float
    blocks : ndarray
        A, as a matrix for each level of the first factor.
    """

    def __init__(self, pattern: Pattern, weights: SlotPairs) -> None:
        self.pattern, width = pattern, pattern.width
        self.blocks = np.empty((pattern.levels, width, width))
        for s in range(width):
            for t in range(s, width):
                total = np.bincount(pattern.codes, weights[s, t], pattern.levels)
                self.blocks[:, s, t] = self.blocks[:, t, s] = total + (s == t)
        self._inverse, self.log_det = _invert(self.blocks)
        if pattern.rest:
            self._eliminate(weights)

    def _eliminate(self, weights: SlotPairs) -> None:
        """Find Y = inverse(A) B, and invert D - B' Y."""
        p, width = self.pattern, self.pattern.width
        links, schur = np.zeros((width, p.n_pairs)), np.zeros(p.n_cells)
        schur[p.diagonal] = 1
        for (s, t), weight in weights.items():
            if s < width <= t:
                links[s] += np.bincount(p.pair_of[t - width], weight, p.n_pairs)
            elif width <= s:
                for a, b in {(s, t), (t, s)}:
                    schur += np.bincount(p.row_cells[a - width][b - width], weight, p.n_cells)
        if p.is_dense:
            # With a root of the inverse, the product is of a matrix with itself: half the work.
            root = np.linalg.cholesky(self._inverse) if width > 1 else np.sqrt(self._inverse)
            half = np.einsum("lts,tlr->slr", root, links.reshape(width, p.levels, -1))
            self._solved = np.einsum("lst,tlr->slr", root, half)
            half = half.reshape(-1, p.rest)
            schur -= (half.T @ half).ravel()
        else:
            self._solved = np.einsum("pst,tp->sp", self._inverse[p.pair_level], links)
            for link, solved in zip(links, self._solved, strict=True):
                schur -= np.bincount(p.joint, link[p.one] * solved[p.other], p.n_cells)
        for members, cells in p.batches:
            inverse, log_det = _invert(schur[cells].reshape(*members.shape, -1))
            schur[cells], self.log_det = inverse.ravel(), self.log_det + log_det
        self._schur_inverse = schur

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Multiply the inverse by a vector, or by the columns of a matrix."""
        p = self.pattern
        columns = right.reshape(p.size, -1)
        head = columns[: p.first].reshape(p.levels, p.width, -1)
        first = self._inverse * head if p.width == 1 else self._inverse @ head
        if not p.rest:
            return first.reshape(right.shape)
        if p.is_dense:
            rest = columns[p.first :] - sum(y.T @ head[:, s] for s, y in enumerate(self._solved))
        else:
            products = np.einsum("sp,psc->pc", self._solved, head[p.pair_level])
            rest = columns[p.first :] - gather(p.pair_effect, products, p.rest)
        for members, cells in p.batches:
            rest[members] = self._schur_inverse[cells].reshape(*members.shape, -1) @ rest[members]
        for s, y in enumerate(self._solved):
            first[:, s] -= (
                y @ rest
                if p.is_dense
                else gather(p.pair_level, y[:, None] * rest[p.pair_effect], p.levels)
            )
        return np.concatenate([first.reshape(p.first, -1), rest]).reshape(right.shape)

    def covariances(self) -> SlotPairs:
        """Return the entries of the inverse between each row's own effects."""
        p, width, first = self.pattern, self.pattern.width, self._inverse
        found: SlotPairs = {}
        if p.rest:
            if p.is_dense:
                cross = self._solved @ self._schur_inverse.reshape(p.rest, p.rest)
                first = first + np.einsum("slr,tlr->lst", cross, self._solved)
            else:
                between = self._schur_inverse[p.joint]
                cross = np.array(
                    [np.bincount(p.one, y[p.other] * between, p.n_pairs) for y in self._solved]
                )
                products = np.einsum("sp,tp->pst", cross, self._solved).reshape(p.n_pairs, -1)
                first = first + gather(p.pair_level, products, p.levels).reshape(first.shape)
            for b, pairs in enumerate(p.pair_of):
                found |= {(s, width + b): -cross[s].ravel()[pairs] for s in range(width)}
                for a in range(b + 1):
                    found[width + a, width + b] = self._schur_inverse[p.row_cells[a][b]]
        return found | by_row(first, p.codes)


def by_row(blocks: np.ndarray, codes: np.ndarray) -> SlotPairs:
    """Spread a symmetric matrix for each level over that level's rows."""
    width = blocks.shape[1]
    return {(s, t): blocks[:, s, t][codes] for s in range(width) for t in range(s, width)}


def gather(index: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """Add up the rows of a matrix that share an index."""
    return np.column_stack([np.bincount(index, column, size) for column in rows.T])


def _invert(blocks: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverses of positive definite matrices, and their total log determinant."""
    if blocks.shape[1] == 1:
        if not blocks.min() > 0:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return 1 / blocks, np.log(blocks).sum()
    roots = np.linalg.cholesky(blocks)
    log_det = 2 * np.log(roots.diagonal(axis1=1, axis2=2)).sum()
    if blocks.shape[1] < _LARGE:
        return np.linalg.inv(blocks), log_det
    lower = np.array([lapack.dpotri(root.T)[0].T for root in roots])
    return lower + np.tril(lower, -1).mT, log_det
