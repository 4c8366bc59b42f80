"""The matrix [[A, B], [B', D]], with A block-diagonal and the rest dense, by its Schur complement.

A is the precision of one factor's effects, whose levels share no rows, so all its blocks are
eliminated at once. With Y = inverse(A) B, and the Schur complement S = D - B' Y, the inverse is

    [[inverse(A) + Y inverse(S) Y',  -Y inverse(S)],
     [-inverse(S) Y',                inverse(S)   ]].

In ``einsum``, l is a block, s and t are places within it, and r is a column of B.
"""

import numpy as np

from pymc_cmp.linalg.cholesky import Cholesky, Dense, Entries, Pattern


class BlockPattern(Pattern):
    """The cells are A, then B, then D. Of A's blocks and of D, the upper triangles are used.

    A is stored with the axes (s, t, l), and B with (s, l, r). D is stored by rows.

    Attributes
    ----------
    blocks, width : int
        The number of A's blocks, and the rows in each.
    first, rest : int
        The rows of A, and those of D.
    """

    def __init__(self, size: int, entries: list[Entries], blocks: int, width: int) -> None:
        self.blocks = blocks
        self.width = width
        self.first = blocks * width
        self.rest = size - self.first
        super().__init__(size, entries, self.first * width + size * self.rest)

    def _cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        row = np.minimum(rows, columns)
        column = np.maximum(rows, columns)
        block, row_in_block = np.divmod(row, self.width)
        column_in_block = column - block * self.width
        in_a = (row_in_block * self.width + column_in_block) * self.blocks + block
        if not self.rest:
            return in_a
        stored_row = np.where(row < self.first, row_in_block * self.blocks + block, row)
        in_b_or_d = self.first * self.width + stored_row * self.rest + (column - self.first)
        return np.where(column < self.first, in_a, in_b_or_d)

    def parts(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return views of A, as (block, row, column); of B, as (row, block, column); and of D."""
        head = cells[: self.first * self.width].reshape(self.width, self.width, self.blocks)
        tail = cells[head.size :].reshape(self.first + self.rest, self.rest)
        border = tail[: self.first].reshape(self.width, self.blocks, self.rest)
        return head.transpose(2, 0, 1), border, tail[self.first :]

    def _factor(self, cells: np.ndarray) -> "BlockCholesky":
        return BlockCholesky(self, cells)


class BlockCholesky(Cholesky):
    """A factor on a `BlockPattern`.

    Attributes
    ----------
    inverse_factors : ndarray of shape (blocks, width, width)
        For each block of A, the upper-triangular C for which C C' is the block's inverse.
    """

    pattern: BlockPattern

    def __init__(self, pattern: BlockPattern, cells: np.ndarray) -> None:
        self.pattern = pattern
        self._n_cells = len(cells)
        blocks, border, corner = pattern.parts(cells)
        if pattern.width > 1:
            lower = np.linalg.cholesky(blocks.mT)  # NumPy reads the lower triangle.
            self.pivots = _checked(lower.diagonal(axis1=1, axis2=2).ravel() ** 2)
            self.inverse_factors = np.linalg.inv(lower).mT
            self._inverses = self.inverse_factors @ self.inverse_factors.mT
        else:
            self.pivots = _checked(blocks.ravel())
            self.inverse_factors = 1 / np.sqrt(blocks)
            self._inverses = 1 / blocks
        if pattern.rest:
            # B' Y is the product of C' B with itself, which takes half the work.
            half = np.einsum("lts,tlr->slr", self.inverse_factors, border)
            self._solved_border = np.einsum("lst,tlr->slr", self.inverse_factors, half)  # Y
            half = half.reshape(-1, pattern.rest)
            self._schur = Dense(corner - half.T @ half)
            self.pivots = np.concatenate([self.pivots, self._schur.pivots])

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve for the rows of D by the Schur complement, and then for the rows of A."""
        pattern = self.pattern
        columns = right.reshape(len(right), -1)
        n_columns = columns.shape[1]
        head = columns[: pattern.first].reshape(pattern.blocks, pattern.width, n_columns)
        for_blocks = self._inverses * head if pattern.width == 1 else self._inverses @ head
        if not pattern.rest:
            return for_blocks.reshape(right.shape)

        explained = sum(self._solved_border[s].T @ head[:, s] for s in range(pattern.width))
        for_rest = self._schur.solve(columns[pattern.first :] - explained)
        for_blocks -= (self._solved_border @ for_rest).transpose(1, 0, 2)
        solution = np.concatenate([for_blocks.reshape(pattern.first, n_columns), for_rest])
        return solution.reshape(right.shape)

    def selected_inverse(self) -> list[np.ndarray]:
        """Return the inverse at the pattern's entries, by the formula at the top of the module."""
        cells = np.empty(self._n_cells)
        blocks, border, corner = self.pattern.parts(cells)
        blocks[:] = self._inverses
        if self.pattern.rest:
            corner[:] = self._schur.inverse()
            # The corner is 0 below its diagonal, so it is mirrored to give -Y inverse(S).
            np.matmul(self._solved_border, -corner - np.triu(corner, 1).T, out=border)
            blocks -= np.einsum("slr,tlr->lst", border, self._solved_border)
        return self.pattern.select(cells)

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """Draw the rows of D, and then the rows of A given those."""
        pattern = self.pattern
        n_draws = normals.shape[1]
        head = normals[: pattern.first].reshape(pattern.blocks, pattern.width, n_draws)
        roots = self.inverse_factors
        of_blocks = roots * head if pattern.width == 1 else roots @ head
        if not pattern.rest:
            return of_blocks.reshape(normals.shape)

        of_rest = self._schur.correlate(normals[pattern.first :])
        of_blocks -= (self._solved_border @ of_rest).transpose(1, 0, 2)
        return np.concatenate([of_blocks.reshape(pattern.first, n_draws), of_rest])


def _checked(pivots: np.ndarray) -> np.ndarray:
    """Return some pivots, or raise if any is not positive or is NaN."""
    if not pivots.min(initial=1) > 0:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return pivots
