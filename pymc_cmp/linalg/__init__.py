"""Symmetric positive definite systems: factor, solve, log-determinant and selected inverse.

`cholesky` is the interface, and `block` and `sparse` are its back ends; `analyse` chooses between
them. `chains` removes constraints that are too many for `Constrained`. `newton` maximises a smooth
function by such solves.
"""

from functools import partial

import numpy as np
import pandas as pd

from pymc_cmp.linalg.block import BlockPattern
from pymc_cmp.linalg.chains import ChainedPattern
from pymc_cmp.linalg.cholesky import MOST_CELLS, Bordered, Cholesky, Constrained, Entries, Pattern

__all__ = ["MOST_CELLS", "Bordered", "Cholesky", "Constrained", "Entries", "Pattern", "analyse"]

# What lies outside the blocks is held dense if it has no more cells than this.
_SMALL = 30_000
# It is also held dense if it has no more than this many cells for each one in use.
_EMPTINESS = 16


def analyse(
    size: int,
    entries: list[Entries],
    blocks: int = 0,
    width: int = 1,
    chains: np.ndarray | None = None,
) -> Pattern:
    """Prepare to factor matrices that are zero but at these entries and their mirror images.

    The matrix may begin with ``blocks`` diagonal blocks of ``width``, with nothing between them.
    Any ``chains`` are of later rows that sum to 0, as `ChainedPattern` takes them.

    Raises a ``MemoryError``, before taking the memory, if the factor would be too large. Its
    message speaks of the rows as "them", for the caller to say what they are.
    """
    if chains is not None and chains.size:
        return ChainedPattern(size, entries, chains, partial(analyse, blocks=blocks, width=width))
    n_in_blocks = blocks * width
    n_dense_cells = size * (size - n_in_blocks)
    if n_dense_cells > _SMALL:
        outside_blocks = [
            (rows * size + columns)[np.maximum(rows, columns) >= n_in_blocks]
            for rows, columns in entries
        ]
        n_in_use = len(pd.unique(np.concatenate(outside_blocks)))
        if n_dense_cells > min(MOST_CELLS, _EMPTINESS * n_in_use):
            from pymc_cmp.linalg.sparse import SparsePattern  # It needs Numba.

            return SparsePattern(size, entries)
    return BlockPattern(size, entries, blocks, width)
