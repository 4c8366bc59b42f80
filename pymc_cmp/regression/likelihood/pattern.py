"""Where the precision matrix of the group effects is not zero.

Each row has a slot for each effect that it takes. The factor with the most effects comes first: its
levels share no rows, so its part of the matrix is block-diagonal and is eliminated at once. What
remains falls into connected components, each held dense. Nested factors leave many small ones.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from pymc_cmp.regression.terms import Grouping

# A dense component of this size takes 200 MB, and some seconds to invert.
_LARGEST_COMPONENT = 5000
# The most cells in any table of work: 400 MB of float64.
_MOST_CELLS = 50_000_000
# The block that links the first factor to the rest is held dense if it is this small, or has no
# more than this many cells for each one in use.
_SMALL, _EMPTINESS = 2000, 16


class Slot(NamedTuple):
    """One column of one grouping."""

    key: str
    column: int
    predictor: str


class Pattern:
    """The numbering of the effects, and the index arrays that assemble their precision.

    Attributes
    ----------
    slots : list of Slot
        The first ``width`` are those of the first factor, which has ``levels`` levels.
    codes : ndarray
        Each row's level of that factor.
    index : list of ndarray
        For each slot, each row's effect: numbered level by level, the first factor first.
    places : dict
        For each grouping, the numbers of its effects, levels by columns.
    size, rest : int
        The number of effects, and of those not of the first factor.
    """

    def __init__(self, groups: dict[str, Grouping]) -> None:
        by_factor: dict[str, list[str]] = {}
        for key, grouping in groups.items():
            by_factor.setdefault(grouping.factor, []).append(key)
        factors = sorted(
            by_factor.values(), key=lambda keys: -sum(np.prod(groups[k].shape) for k in keys)
        )
        self.slots, self.index, self.size = list[Slot](), list[np.ndarray](), 0
        self.places: dict[str, np.ndarray] = {}
        for keys in factors:
            own = [Slot(k, j, groups[k].predictor) for k in keys for j in range(groups[k].shape[1])]
            levels, codes = len(groups[keys[0]].levels), groups[keys[0]].codes
            numbers = self.size + np.arange(levels * len(own)).reshape(levels, len(own))
            self.places |= {k: numbers[:, [slot.key == k for slot in own]] for k in keys}
            self.index += [column[codes] for column in numbers.T]
            if not self.slots:
                self.levels, self.width, self.codes = levels, len(own), codes
            self.slots, self.size = self.slots + own, self.size + numbers.size
        self.first = self.levels * self.width
        self.rest = self.size - self.first
        _check(len(self.codes) * len(self.slots) ** 2 / 4, _MOST_CELLS, "rows and terms")
        if self.rest:
            self._link([index - self.first for index in self.index[self.width :]])

    def _link(self, others: list[np.ndarray]) -> None:
        """Index the pairs of a first level and another effect, and the cells of the components."""
        cells = np.concatenate([self.codes * self.rest + index for index in others])
        pair_of, pairs = pd.factorize(cells, sort=True)
        self.is_dense = self.levels * self.rest <= max(_SMALL, _EMPTINESS * len(pairs))
        if self.is_dense:
            _check(self.first * self.rest, _MOST_CELLS, "crossed levels")
            self.n_pairs, pair_of, component = (
                self.levels * self.rest,
                cells,
                np.zeros(self.rest, int),
            )
        else:
            self.n_pairs, (self.pair_level, self.pair_effect) = (
                len(pairs),
                np.divmod(pairs, self.rest),
            )
            ends = self.pair_level + self.rest, self.pair_effect
            graph = sparse.coo_array((np.ones(len(pairs)), ends), (self.rest + self.levels,) * 2)
            component = csgraph.connected_components(graph, directed=False)[1][: self.rest]
        self.pair_of = np.split(pair_of, len(others))
        size = np.bincount(component)[component]
        _check(size.max(), _LARGEST_COMPONENT, "crossed effects beside those of the largest factor")
        _check(size.sum(), _MOST_CELLS, "crossed levels")
        # Components of one size lie side by side, so that they are inverted in one call.
        order = np.lexsort([component, size])
        self._row, self._column = np.empty(self.rest, np.intp), np.empty(self.rest, np.intp)
        self._row[order] = size[order].cumsum() - size[order]
        self.batches, start, self.n_cells = [], 0, int(size.sum())
        for k, count in zip(*np.unique(size, return_counts=True), strict=True):
            members = order[start : start + count].reshape(-1, k)
            self._column[members] = np.arange(k)
            self.batches.append(
                (members, slice(first := self._row[members[0, 0]], first + count * k))
            )
            start += count
        self.diagonal = self.cell(np.arange(self.rest), np.arange(self.rest))
        self.row_cells = [[self.cell(a, b) for b in others] for a in others]
        if not self.is_dense:
            degree = np.bincount(self.pair_level, minlength=self.levels)
            _check(degree @ degree, _MOST_CELLS, "crossed levels")
            repeats, starts = degree[self.pair_level], (degree.cumsum() - degree)[self.pair_level]
            self.one = np.repeat(np.arange(self.n_pairs), repeats)  # Two pairs of the same level.
            self.other = np.arange(len(self.one)) + (starts - repeats.cumsum() + repeats)[self.one]
            self.joint = self.cell(self.pair_effect[self.one], self.pair_effect[self.other])

    def cell(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the place, among the components' cells, of two effects of the same component."""
        return self._row[one] + self._column[other]


def _check(size: Any, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"The model has too many {what} for Laplace's approximation: it needs a table of "
            f"{size:,.0f}, and the limit is {limit:,}. Drop a slope or a grouping factor, or merge "
            "levels."
        )
