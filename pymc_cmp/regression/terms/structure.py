"""The effects of several terms as one vector u, and where its precision is not zero."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_cmp import linalg
from pymc_cmp.regression.terms.base import LatentTerm, Precision
from pymc_cmp.regression.terms.dense import DenseTerm, times

# The rows' covariances with dense terms are found for about this many cells at a time.
_BLOCK = 200_000


class Slot(NamedTuple):
    """One column of one term: a place in which each row takes an effect."""

    key: str
    column: int
    predictor: str


class Structure:
    """Numbers the effects level by level, starting with the factor that has the most of them.

    Its levels share no rows, so unless Q links them their part of the precision is block-diagonal.
    A selected inverse has each row's `pairs`, Q's diagonal, Q's links, and the pairs of the same
    terms on any ``other`` rows. Dense terms have no slots: they come last, as a border.

    Attributes
    ----------
    terms, dense : dict
        All the terms, and the dense ones.
    size : int
    places : dict
        For each term, the numbers of its effects, levels by columns.
    spans : dict
        The same for the dense terms, as slices.
    slots : list of Slot
    predictors : list of str
        Each slot's.
    index : list of ndarray
        For each slot, the number of each row's effect.
    pairs : list of tuple
        The pairs of slots, by their places in ``slots``.
    is_block_diagonal : bool
        Whether no level shares a row, a link or a constraint with another.
    """

    def __init__(
        self, terms: Mapping[str, LatentTerm], other: Mapping[str, LatentTerm] | None = None
    ) -> None:
        by_factor: dict[tuple, list[str]] = {}
        self.dense = {key: term for key, term in terms.items() if isinstance(term, DenseTerm)}
        for key, term in (item for item in terms.items() if not item[1].is_dense):
            linked = key if term.links.size else ""
            by_factor.setdefault((linked, term.factor, term.is_random), []).append(key)
        self.terms, self.size, self.slots = terms, 0, list[Slot]()
        self.places, self.spans = dict[str, np.ndarray](), dict[str, slice]()
        blocks = 0, 1
        for (linked, *_), keys in sorted(
            by_factor.items(), key=lambda x: (x[0][0], -sum(np.prod(terms[k].shape) for k in x[1]))
        ):
            own = [Slot(k, j, terms[k].predictor) for k in keys for j in range(terms[k].shape[1])]
            shape = len(terms[keys[0]].levels), len(own)
            numbers = self.size + np.arange(shape[0] * shape[1]).reshape(shape)
            self.places |= {k: numbers[:, [slot.key == k for slot in own]] for k in keys}
            blocks = blocks if self.slots or linked else shape
            self.slots, self.size = self.slots + own, self.size + numbers.size
        self.predictors = [slot.predictor for slot in self.slots]
        self.pairs = list(combinations_with_replacement(range(len(self.slots)), 2))
        self.index, every = self._index(terms), np.arange(self.size)
        for key, term in self.dense.items():
            self.spans[key] = slice(self.size, self.size + term.shape[0] * term.shape[1])
            self.places[key] = np.arange(self.size, self.spans[key].stop).reshape(term.shape)
            self.size = self.spans[key].stop
        self._links = np.hstack([self.places[k].ravel()[x.links] for k, x in terms.items()])
        entries = [*self._entries(self.index), (every, every), (self._links[0], self._links[1])]
        entries += self._entries(self._index(other)) if other else []
        try:
            if self.slots and len(self.index[0]) * len(self.pairs) > 2 * linalg.MOST_CELLS:
                raise MemoryError(f"each of {len(self.index[0]):,} rows has {len(self.slots)}")
            if self.size * (dense := self.size - len(every)) > linalg.MOST_CELLS:
                raise MemoryError(f"each of {self.size:,} meets {dense:,} of smooths or fields")
            self._pattern = linalg.analyse(len(every), entries, *blocks)
        except MemoryError as error:
            raise ValueError(
                f"The model has too many effects: {error}. Drop a slope or a crossed factor, or "
                "merge levels."
            ) from None
        sums: dict[str, np.ndarray] = {}
        for key, term in terms.items():
            for name, weights in term.constraints.items():
                sums.setdefault(name, np.zeros(len(every)))[self.places[key]] = weights
        self._constraints = np.array(list(sums.values()))
        self.is_block_diagonal = not sums and blocks[0] * blocks[1] == self.size

    def _index(self, terms: Mapping[str, LatentTerm]) -> list[np.ndarray]:
        return [self.places[key][:, column][terms[key].codes] for key, column, _ in self.slots]

    def _entries(self, index: list[np.ndarray]) -> list[linalg.Entries]:
        return [(index[s], index[t]) for s, t in self.pairs]

    def join(self, parts: Mapping[str, Precision]) -> Precision:
        """Return the precision of u, given that of some terms; the others' is 0."""
        diagonal, linked = np.zeros(self.size), []
        for key, term in self.terms.items():
            part = parts.get(key) or Precision(0.0, np.zeros(term.links.shape[1]))
            diagonal[self.places[key]] = part.diagonal
            linked.append(part.linked)
        return Precision(diagonal, np.concatenate(linked), sum(x.log_det for x in parts.values()))

    def times(self, precision: Precision, u: np.ndarray) -> np.ndarray:
        """Return Q u."""
        product = precision.diagonal * u
        for i, j in (self._links, self._links[::-1]) if self._links.size else ():
            product += np.bincount(i, precision.linked * u[j], self.size)
        return product

    def factorize(
        self, weights: Iterable[np.ndarray], precision: Precision, border: np.ndarray | None = None
    ) -> linalg.Cholesky:
        """Factor Q plus each row's weight for each of the ``pairs``, within the constraints.

        ``border`` has the rows' part in the columns of the dense terms.
        """
        diagonal, size = np.asarray(precision.diagonal), self._pattern.size
        whole = self._pattern.factor([*weights, diagonal[:size], precision.linked])
        if self._constraints.size:
            whole = linalg.Constrained(whole, self._constraints)
        if border is None:
            return whole
        return linalg.Bordered(whole, border[:size], border[size:] + np.diag(diagonal[size:]))

    @cached_property
    def indicators(self) -> list[sparse.csc_array]:
        """For each slot, the matrix that adds up the rows by their effects."""
        return [
            sparse.csc_array((np.ones(len(x)), x, np.arange(len(x) + 1)), (self.size, len(x)))
            for x in self.index
        ]

    def z_lambda(self, terms: Mapping[str, LatentTerm], theta: Mapping) -> list[np.ndarray]:
        """Return ZΛ for the rows of these terms, slot by slot."""
        keys = terms.keys() - self.dense.keys()
        columns = {k: terms[k].covariance_factor(theta[k]).T @ terms[k].matrix.T for k in keys}
        return [columns[key][column] for key, column, _ in self.slots]

    def covariances(
        self,
        z_lambda: list[np.ndarray],
        inverse: list[np.ndarray],
        low_rank: Any,
        factors: Mapping[str, np.ndarray],
        other: Mapping[str, LatentTerm] | None = None,
    ) -> tuple[list[dict[str, np.ndarray]], dict[tuple[str, str], np.ndarray]]:
        """Turn the inverse at each row's pairs into covariances with its predictors.

        Returns those of each slot's u, and those of the predictors with one another. Dense terms
        need the ``low_rank`` part of the inverse, and their ``factors``. The rows may be ``other``.
        """
        cov_u_eta: list[dict[str, np.ndarray]] = [{} for _ in self.slots]
        for (s, t), values in zip(self.pairs, inverse, strict=False):
            for a, b in {(s, t), (t, s)}:
                name = self.predictors[b]
                cov_u_eta[a][name] = cov_u_eta[a].get(name, 0) + values * z_lambda[b]
        cov_eta: dict[tuple[str, str], np.ndarray] = {}
        for name, column, own in zip(self.predictors, z_lambda, cov_u_eta, strict=True):
            for second, values in own.items():
                cov_eta[name, second] = cov_eta.get((name, second), 0) + column * values
        if not self.dense:
            return cov_u_eta, cov_eta
        terms, indices = other or self.terms, self._index(other) if other else self.index
        roots = {key: times(factors[key], low_rank[span]) for key, span in self.spans.items()}
        size, step = len(next(iter(terms.values())).codes), 1 + _BLOCK // low_rank.shape[1]

        def add(totals: dict, key: Any, values: np.ndarray) -> None:
            totals.setdefault(key, np.zeros(size))[rows] += values

        for rows in (slice(start, start + step) for start in range(0, size, step)):
            dense: dict[str, Any] = {}
            for key, root in roots.items():
                name, z = terms[key].predictor, terms[key].z
                dense[name] = dense.get(name, 0) + (z if size <= step else z[rows]) @ root
            for name, factor in dense.items():
                slots = zip(cov_u_eta, self.predictors, z_lambda, indices, strict=True)
                for own, slot, column, index in slots:
                    values = np.einsum("nk,nk->n", factor, low_rank.take(index[rows], axis=0))
                    add(own, name, values)
                    for pair in (name, slot), (slot, name):
                        add(cov_eta, pair, column[rows] * values)
                for second, others in dense.items():
                    add(cov_eta, (name, second), np.einsum("nk,nk->n", factor, others))
        return cov_u_eta, cov_eta

    def trace(self, precision: Precision, inverse: list[np.ndarray]) -> float:
        """Return that of a selected inverse times a matrix that is laid out as Q is."""
        diagonal, linked = inverse[len(self.pairs) :][:2]
        return (
            diagonal @ np.asarray(precision.diagonal)[: len(diagonal)]
            + 2 * linked @ precision.linked
        )
