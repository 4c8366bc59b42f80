"""The effects of several terms as one vector u, and where its precision is not zero."""

from collections.abc import Iterable, Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pymc_cmp import linalg
from pymc_cmp.regression.terms.base import LatentTerm, Precision


class Slot(NamedTuple):
    """One column of one term: a place in which each row takes an effect."""

    key: str
    column: int
    predictor: str


class Structure:
    """Numbers the effects level by level, starting with the factor that has the most of them.

    Its levels share no rows, so unless Q links them their part of the precision is block-diagonal.
    A selected inverse has each row's `pairs`, Q's diagonal, Q's links, and the pairs of the same
    terms on any ``other`` rows.

    Attributes
    ----------
    terms : dict
    size : int
    places : dict
        For each term, the numbers of its effects, levels by columns.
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
        for key, term in terms.items():
            linked = key if term.links.size else ""
            by_factor.setdefault((linked, term.factor, term.is_random), []).append(key)
        self.terms, self.size, self.slots = terms, 0, list[Slot]()
        self.places: dict[str, np.ndarray] = {}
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
        self._links = np.hstack([self.places[k].ravel()[x.links] for k, x in terms.items()])
        entries = [*self._entries(self.index), (every, every), (self._links[0], self._links[1])]
        entries += self._entries(self._index(other)) if other else []
        try:
            if len(self.index[0]) * len(self.pairs) > 2 * linalg.MOST_CELLS:
                raise MemoryError(f"each of {len(self.index[0]):,} rows has {len(self.slots)}")
            self._pattern = linalg.analyse(self.size, entries, *blocks)
        except MemoryError as error:
            raise ValueError(
                f"The model has too many effects: {error}. Drop a slope or a crossed factor, or "
                "merge levels."
            ) from None
        sums: dict[str, np.ndarray] = {}
        for key, term in terms.items():
            for name, weights in term.constraints.items():
                sums.setdefault(name, np.zeros(self.size))[self.places[key]] = weights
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

    def factor(self, weights: Iterable[np.ndarray], precision: Precision) -> linalg.Cholesky:
        """Factor Q plus each row's weight for each of the ``pairs``, within the constraints."""
        whole = self._pattern.factor([*weights, np.asarray(precision.diagonal), precision.linked])
        return linalg.Constrained(whole, self._constraints) if self._constraints.size else whole

    def z_lambda(self, terms: Mapping[str, LatentTerm], theta: Mapping) -> list[np.ndarray]:
        """Return ZΛ for the rows of these terms, slot by slot."""
        columns = {key: x.covariance_factor(theta[key]).T @ x.matrix.T for key, x in terms.items()}
        return [columns[key][column] for key, column, _ in self.slots]

    def covariances(
        self, z_lambda: list[np.ndarray], inverse: list[np.ndarray]
    ) -> tuple[list[dict[str, np.ndarray]], dict[tuple[str, str], np.ndarray]]:
        """Turn the inverse at each row's pairs into covariances with its predictors.

        Returns those of each slot's u, and those of the predictors with one another.
        """
        with_slots: list[dict[str, np.ndarray]] = [{} for _ in self.slots]
        for (s, t), values in zip(self.pairs, inverse, strict=False):
            for a, b in {(s, t), (t, s)}:
                name = self.predictors[b]
                with_slots[a][name] = with_slots[a].get(name, 0) + values * z_lambda[b]
        between: dict[tuple[str, str], np.ndarray] = {}
        for name, column, own in zip(self.predictors, z_lambda, with_slots, strict=True):
            for other, values in own.items():
                between[name, other] = between.get((name, other), 0) + column * values
        return with_slots, between

    def trace(self, precision: Precision, inverse: list[np.ndarray]) -> float:
        """Return that of a selected inverse times a matrix that is laid out as Q is."""
        diagonal, linked = inverse[len(self.pairs) :][:2]
        return diagonal @ precision.diagonal + 2 * linked @ precision.linked
