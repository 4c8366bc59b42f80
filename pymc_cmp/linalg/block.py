"""The matrix [[A, B], [B', D]], with A block-diagonal and the rest dense, by its Schur complement.

A is the precision of one factor's effects, whose levels share no rows, so all its blocks are
eliminated at once.
"""

import numpy as np

from pymc_cmp.linalg.cholesky import Cholesky, Dense, Entries, Pattern


class BlockPattern(Pattern):
    """The cells are the upper triangles of A's blocks, then B, then the upper triangle of D."""

    def __init__(self, size: int, entries: list[Entries], blocks: int, width: int) -> None:
        self.blocks, self.width, self.first = blocks, width, blocks * width
        self.rest = size - self.first
        super().__init__(size, entries, self.first * width + size * self.rest)

    def _cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        block, place = np.divmod(low, self.width)
        cells = (place * self.width + high - block * self.width) * self.blocks + block
        if not self.rest:
            return cells
        row = np.where(low < self.first, place * self.blocks + block, low)
        outside = self.first * (self.width - 1) + row * self.rest + high
        return np.where(high < self.first, cells, outside)

    def parts(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return views of A, as (block, row, column); of B, as (row, block, column); and of D."""
        head = cells[: self.first * self.width].reshape(self.width, self.width, self.blocks)
        tail = cells[head.size :].reshape(self.first + self.rest, self.rest)
        border = tail[: self.first].reshape(self.width, self.blocks, self.rest)
        return head.transpose(2, 0, 1), border, tail[self.first :]

    def _factor(self, cells: np.ndarray) -> "BlockCholesky":
        return BlockCholesky(self, cells)


class BlockCholesky(Cholesky):
    """A factor whose ``inverse_factors`` times their transposes are the inverses of A's blocks."""

    pattern: BlockPattern

    def __init__(self, pattern: BlockPattern, cells: np.ndarray) -> None:
        self.pattern, self._size = pattern, len(cells)
        blocks, border, corner = pattern.parts(cells)
        if pattern.width > 1:
            lower = np.linalg.cholesky(blocks.mT)
            self.pivots = lower.diagonal(axis1=1, axis2=2).ravel() ** 2
        else:
            self.pivots = blocks.ravel()
        if not self.pivots.min(initial=1) > 0:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.inverse_factors = np.linalg.inv(lower).mT if pattern.width > 1 else 1 / np.sqrt(blocks)
        self._inverses = (
            self.inverse_factors @ self.inverse_factors.mT if pattern.width > 1 else 1 / blocks
        )
        if pattern.rest:
            # Through a root of the inverse, the product is of a matrix with itself: half the work.
            half = np.einsum("lts,tlr->slr", self.inverse_factors, border)
            self._solved = np.einsum("lst,tlr->slr", self.inverse_factors, half)  # inverse(A) B
            half = half.reshape(-1, pattern.rest)
            self._schur = Dense(corner - half.T @ half)
            self.pivots = np.concatenate([self.pivots, self._schur.pivots])

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve for the rest, and then for the blocks."""
        p, columns = self.pattern, right.reshape(len(right), -1)
        head = columns[: p.first].reshape(p.blocks, p.width, columns.shape[1])
        first = self._inverses * head if p.width == 1 else self._inverses @ head
        if not p.rest:
            return first.reshape(right.shape)
        explained = sum(y.T @ head[:, s] for s, y in enumerate(self._solved))
        rest = self._schur.solve(columns[p.first :] - explained)
        first -= (self._solved @ rest).transpose(1, 0, 2)
        return np.concatenate([first.reshape(p.first, columns.shape[1]), rest]).reshape(right.shape)

    def selected_inverse(self) -> list[np.ndarray]:
        """Invert by parts."""
        blocks, border, corner = self.pattern.parts(cells := np.empty(self._size))
        blocks[:] = self._inverses
        if self.pattern.rest:
            corner[:] = self._schur.inverse()
            np.matmul(self._solved, -corner - np.triu(corner, 1).T, out=border)
            blocks -= np.einsum("slr,tlr->lst", border, self._solved)
        return self.pattern.select(cells)
