"""The effects of several terms as one vector u, and the matrices that are laid out as u is.

Given the counts, u has the precision

    H = Q + (Z Λ)' W (Z Λ),

where W is each row's information between its predictors. A `Structure` knows where H is not 0,
factors it, and reads the covariances of the rows' predictors from its inverse.

Z Λ is never formed. A *slot* is one column of one sparse term. In each slot, each row has a single
entry of Z Λ: ``z_lambda[slot][row]``, at the effect ``index[slot][row]``. So a row adds to H once
for each *pair* of slots. Dense terms have no slots: their effects come last in u, as a border of H.

A *factor* may be a grouping factor, a Cholesky factor of H, or a covariance factor Λ. The *selected
inverse* is the inverse of H at only the entries that the rows, the diagonal and the links touch.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve
from scipy.sparse import csgraph

from pymc_cmp import linalg
from pymc_cmp.regression.terms.base import LatentTerm, Precision
from pymc_cmp.regression.terms.dense import DenseTerm, multiply

# The rows' covariances with dense terms are found for about this many cells at a time.
_BLOCK = 200_000


class Slot(NamedTuple):
    """One column of one sparse term: a place in which each row takes an effect."""

    key: str
    column: int
    predictor: str


class Reading(NamedTuple):
    """How some rows' predictors depend on u.

    On other rows than the training ones a term may have more slots, as a time between two fitted
    times reads both.

    Attributes
    ----------
    predictors : list of str
        The predictor of each slot.
    indices, z_lambda : list of ndarray
        For each slot, the number in u of each row's effect, and the row's entry of Z Λ there.
    dense_z : dict
        For each dense term, its Z.
    """

    predictors: list[str]
    indices: list[np.ndarray]
    z_lambda: list[np.ndarray]
    dense_z: dict[str, np.ndarray | sparse.csr_array]

    @property
    def entries(self) -> list[linalg.Entries]:
        """The rows' entries of H, for each pair of slots."""
        return list(combinations_with_replacement(self.indices, 2))


class RowCovariances(NamedTuple):
    """Covariances under the inverse of H. Each is an array with an entry for each row.

    Here ``eta`` stands for any predictor, and not only the mean's.

    Attributes
    ----------
    u_eta : list of dict
        ``u_eta[slot][name]`` is between the row's u in that slot and its predictor of that name.
    eta : dict
        ``eta[a, b]`` is between the row's predictors a and b.
    """

    u_eta: list[dict[str, np.ndarray]]
    eta: dict[tuple[str, str], np.ndarray]


class Structure:
    """The numbering of some terms' effects, and the pattern of their precision H.

    The factor with the most effects comes first, level by level. Its levels share no rows, so its
    part of H is block-diagonal. Terms whose Q has links follow the other sparse terms.

    The selected inverse of H is a list of arrays: one for each of the ``pairs``, with an
    entry for each row; the diagonal; the links; and one for each set that is ``wanted``.

    Parameters
    ----------
    terms : mapping
        The terms on the training rows, by key.
    wanted : sequence of Entries, optional
        Further entries at which the inverse of H will be read, as for other rows.

    Attributes
    ----------
    terms, dense : dict
        All the terms, and the dense ones.
    size : int
        The length of u.
    places : dict
        For each term, the numbers in u of its effects, of shape (L, q).
    spans : dict
        For each dense term, its slice of u.
    slots : list of Slot
    predictors : list of str
        The predictor of each slot.
    index : list of ndarray
        For each slot, the number in u of each row's effect.
    pairs : list of tuple
        The pairs (s, t) of slots, with s <= t, by their places in ``slots``.
    is_block_diagonal : bool
        Whether no level shares a row, a link or a constraint with another.
    """

    def __init__(
        self, terms: Mapping[str, LatentTerm], wanted: Sequence[linalg.Entries] = ()
    ) -> None:
        self.terms = terms
        self.dense = {key: term for key, term in terms.items() if isinstance(term, DenseTerm)}
        self.size = 0
        self.slots: list[Slot] = []
        self.places: dict[str, np.ndarray] = {}
        self.spans: dict[str, slice] = {}

        # The block-diagonal part of H: a block for each level of the first factor, as wide as
        # that factor has slots.
        n_blocks = 0
        block_width = 1
        for keys in _terms_by_factor(terms):
            is_first = not self.slots
            self._number_sparse(keys)
            if is_first and not terms[keys[0]].links.size:
                n_blocks = len(terms[keys[0]].levels)
                block_width = len(self.slots)
        n_sparse = self.size
        for key in self.dense:
            self._number_dense(key)

        self.predictors = [slot.predictor for slot in self.slots]
        self.pairs = list(combinations_with_replacement(range(len(self.slots)), 2))
        self.index = [
            self.places[key][:, column][terms[key].codes] for key, column, _ in self.slots
        ]
        self._links = np.hstack(
            [self.places[key].ravel()[term.links] for key, term in terms.items()]
        )
        self._chains = np.hstack(
            [self.places[key].ravel()[term.chains] for key, term in terms.items()]
        )
        self._pattern = self._analyse(n_sparse, n_blocks, block_width, wanted)
        self._constraints = self._gather_constraints(n_sparse)
        self.is_block_diagonal = not len(self._constraints) and n_blocks * block_width == self.size

    def _number_sparse(self, keys: list[str]) -> None:
        """Give the next numbers in u, level by level, to some terms that have the same levels."""
        slots = [
            Slot(key, column, self.terms[key].predictor)
            for key in keys
            for column in range(len(self.terms[key].columns))
        ]
        n_levels = len(self.terms[keys[0]].levels)
        numbers = self.size + np.arange(n_levels * len(slots)).reshape(n_levels, len(slots))
        for key in keys:
            self.places[key] = numbers[:, [slot.key == key for slot in slots]]
        self.slots += slots
        self.size += numbers.size

    def _number_dense(self, key: str) -> None:
        """Give the next numbers in u to a dense term."""
        n_levels, n_columns = self.terms[key].shape
        stop = self.size + n_levels * n_columns
        self.spans[key] = slice(self.size, stop)
        self.places[key] = np.arange(self.size, stop).reshape(n_levels, n_columns)
        self.size = stop

    def _analyse(
        self, n_sparse: int, n_blocks: int, block_width: int, wanted: Sequence[linalg.Entries]
    ) -> linalg.Pattern:
        """Return the pattern of the sparse part of H, or raise if H would be too large."""
        diagonal = np.arange(n_sparse)
        entries = [(self.index[s], self.index[t]) for s, t in self.pairs]
        entries.append((diagonal, diagonal))
        entries.append((self._links[0], self._links[1]))
        entries += wanted

        n_dense = self.size - n_sparse
        try:
            if self.slots and len(self.index[0]) * len(self.pairs) > 2 * linalg.MOST_CELLS:
                raise MemoryError(f"each of {len(self.index[0]):,} rows has {len(self.slots)}")
            if self.size * n_dense > linalg.MOST_CELLS:
                raise MemoryError(f"each of {self.size:,} meets {n_dense:,} of smooths or fields")
            return linalg.analyse(n_sparse, entries, n_blocks, block_width, self._chains)
        except MemoryError as error:
            raise ValueError(
                f"The model has too many effects: {error}. Drop a slope or a crossed factor, or "
                "merge levels."
            ) from None

    def _gather_constraints(self, n_sparse: int) -> np.ndarray:
        """Return a row of weights on the sparse part of u for each named constraint."""
        constraints: dict[str, np.ndarray] = {}
        for key, term in self.terms.items():
            for name, weights in term.constraints.items():
                row = constraints.setdefault(name, np.zeros(n_sparse))
                row[self.places[key]] = weights
        return np.array(list(constraints.values()))

    @cached_property
    def _constraint_root(self) -> np.ndarray:
        """The lower Cholesky factor of K K', for the constraints K."""
        return np.linalg.cholesky(self._constraints @ self._constraints.T)

    @cached_property
    def _chain_members(self) -> tuple[np.ndarray, np.ndarray]:
        """The effects that are in chains, and the number of each one's chain."""
        effects, pairs = np.unique(self._chains, return_inverse=True)
        graph = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(effects),) * 2)
        return effects, csgraph.connected_components(graph, directed=False)[1]

    def constrained(self, u: np.ndarray) -> np.ndarray:
        """Return the nearest u that keeps the constraints and the chains, which share no effect."""
        if self._chains.size:
            effects, chain_numbers = self._chain_members
            means = np.bincount(chain_numbers, u[effects]) / np.bincount(chain_numbers)
            u = u.copy()
            u[effects] -= means[chain_numbers]
        if not self._constraints.size:
            return u
        n_sparse = self._constraints.shape[1]
        sums = self._constraints @ u[:n_sparse]
        excess = cho_solve((self._constraint_root, True), sums, check_finite=False)
        return np.concatenate([u[:n_sparse] - excess @ self._constraints, u[n_sparse:]])

    # Matrices that are laid out as Q is

    def join(self, parts: Mapping[str, Precision]) -> Precision:
        """Return a precision over all of u, given the parts of some terms. The rest of it is 0."""
        diagonal = np.zeros(self.size)
        linked = []
        for key, term in self.terms.items():
            if key in parts:
                diagonal[self.places[key]] = parts[key].diagonal.reshape(term.shape)
                linked.append(parts[key].linked)
            else:
                linked.append(np.zeros(term.links.shape[1]))
        log_det = sum(part.log_det for part in parts.values())
        return Precision(diagonal, np.concatenate(linked), log_det)

    def times(self, precision: Precision, u: np.ndarray) -> np.ndarray:
        """Return Q u, for a Q from `join`."""
        product = precision.diagonal * u
        if self._links.size:
            starts, ends = self._links
            product += np.bincount(starts, precision.linked * u[ends], self.size)
            product += np.bincount(ends, precision.linked * u[starts], self.size)
        return product

    def trace(self, precision: Precision, inverse: list[np.ndarray]) -> float:
        """Return the trace of inverse(H) times a matrix from `join`, given the selected inverse.

        Only the sparse terms' part of the matrix counts.
        """
        on_diagonal = inverse[len(self.pairs)]
        on_links = inverse[len(self.pairs) + 1]
        diagonal_part = on_diagonal @ precision.diagonal[: len(on_diagonal)]
        return diagonal_part + 2 * on_links @ precision.linked

    # H and its inverse

    def z_lambda(self, theta: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return, for each slot, the entry of Z Λ in each training row."""
        by_term = {
            key: term.covariance_factor(theta[key]).T @ term.matrix.T
            for key, term in self.terms.items()
            if key not in self.dense
        }
        return [by_term[key][column] for key, column, _ in self.slots]

    def training_reading(self, z_lambda: list[np.ndarray]) -> Reading:
        """Return how the training rows depend on u, given their `z_lambda`."""
        dense_z = {key: term.z for key, term in self.dense.items()}
        return Reading(self.predictors, self.index, z_lambda, dense_z)

    def reading(self, terms: Mapping[str, LatentTerm], theta: Mapping[str, np.ndarray]) -> Reading:
        """Return how the expected predictors depend on u, given the same terms on other rows."""
        dense_z = {key: terms[key].expected_z(theta[key]) for key in self.dense}
        reading = Reading([], [], [], dense_z)
        for key in dict.fromkeys(slot.key for slot in self.slots):
            for part in terms[key].seen_parts(theta[key]):
                reading.predictors.extend([part.predictor] * len(part.columns))
                reading.indices.extend(self.places[key][part.codes].T)
                reading.z_lambda.extend(part.covariance_factor(theta[key]).T @ part.matrix.T)
        return reading

    @cached_property
    def indicators(self) -> list[sparse.csc_array]:
        """For each slot, the (size, n) matrix that adds up the rows by their effects."""
        matrices = []
        for index in self.index:
            n_rows = len(index)
            cells = np.ones(n_rows), index, np.arange(n_rows + 1)
            matrices.append(sparse.csc_array(cells, (self.size, n_rows)))
        return matrices

    def factorize(
        self, weights: Iterable[np.ndarray], precision: Precision, border: np.ndarray | None = None
    ) -> linalg.Cholesky:
        """Factor H within the constraints. Raises ``LinAlgError`` unless it is positive definite.

        Parameters
        ----------
        weights : iterable of ndarray
            For each of the ``pairs``, what each row adds to H.
        precision : Precision
            Q, from `join`.
        border : ndarray of shape (size, n_dense), optional
            What the rows add to the columns of H that belong to dense terms.
        """
        n_sparse = self._pattern.size
        factor = self._pattern.factor([*weights, precision.diagonal[:n_sparse], precision.linked])
        if self._constraints.size:
            factor = linalg.Constrained(factor, self._constraints)
        if border is None:
            return factor
        corner = border[n_sparse:] + np.diag(precision.diagonal[n_sparse:])
        return linalg.Bordered(factor, border[:n_sparse], corner)

    def covariances(
        self,
        reading: Reading,
        inverse: list[np.ndarray],
        low_rank: np.ndarray | None,
        factors: Mapping[str, np.ndarray],
    ) -> RowCovariances:
        """Return the covariances of each row's predictors, with its u and with one another.

        Parameters
        ----------
        reading : Reading
            How the rows depend on u.
        inverse : list of ndarray
            The selected inverse, starting at the reading's ``entries``.
        low_rank : ndarray of shape (size, r), or None
            The ``low_rank`` of the bordered factor. It is read only if there are dense terms.
        factors : mapping
            Λ of each dense term.
        """
        predictors = reading.predictors
        z_lambda = reading.z_lambda
        u_eta: list[dict[str, np.ndarray]] = [{} for _ in predictors]
        pairs = combinations_with_replacement(range(len(predictors)), 2)
        # The arrays of `inverse` that follow those of the pairs are not needed.
        for (s, t), between_slots in zip(pairs, inverse, strict=False):
            for slot, partner in {(s, t), (t, s)}:
                name = predictors[partner]
                u_eta[slot][name] = u_eta[slot].get(name, 0) + between_slots * z_lambda[partner]

        eta: dict[tuple[str, str], np.ndarray] = {}
        for a, column, with_predictors in zip(predictors, z_lambda, u_eta, strict=True):
            for b, covariance in with_predictors.items():
                eta[a, b] = eta.get((a, b), 0) + column * covariance

        covariances = RowCovariances(u_eta, eta)
        if self.dense:
            assert low_rank is not None
            self._add_dense_covariances(covariances, reading, low_rank, factors)
        return covariances

    def _add_dense_covariances(
        self,
        covariances: RowCovariances,
        reading: Reading,
        low_rank: np.ndarray,
        factors: Mapping[str, np.ndarray],
    ) -> None:
        """Add, in place, the part of the `covariances` that comes through the dense terms.

        Wherever a dense effect is involved, the inverse of H is ``low_rank @ low_rank.T``. So each
        covariance is an inner product of two *loadings* on the columns of ``low_rank``.
        """
        n_rows = next(iter(reading.dense_z.values())).shape[0]
        step = 1 + _BLOCK // low_rank.shape[1]
        effect_loadings = {
            key: multiply(factors[key], low_rank[span]) for key, span in self.spans.items()
        }

        def add(totals: dict, key: str | tuple[str, str], rows: slice, values: np.ndarray) -> None:
            totals.setdefault(key, np.zeros(n_rows))[rows] += values

        for start in range(0, n_rows, step):
            rows = slice(start, start + step)
            loadings: dict[str, np.ndarray] = {}  # Of the dense terms' share in each predictor.
            for key, effect_loading in effect_loadings.items():
                predictor = self.terms[key].predictor
                z = reading.dense_z[key] if n_rows <= step else reading.dense_z[key][rows]
                loadings[predictor] = loadings.get(predictor, 0) + z @ effect_loading

            for name, loading in loadings.items():
                for s, slot_predictor in enumerate(reading.predictors):
                    u_loading = low_rank.take(reading.indices[s][rows], axis=0)
                    with_u = np.einsum("nk,nk->n", loading, u_loading)
                    add(covariances.u_eta[s], name, rows, with_u)
                    with_slot = reading.z_lambda[s][rows] * with_u
                    add(covariances.eta, (name, slot_predictor), rows, with_slot)
                    add(covariances.eta, (slot_predictor, name), rows, with_slot)
                for other_name, other_loading in loadings.items():
                    with_dense = np.einsum("nk,nk->n", loading, other_loading)
                    add(covariances.eta, (name, other_name), rows, with_dense)


def _terms_by_factor(terms: Mapping[str, LatentTerm]) -> list[list[str]]:
    """Return the keys of the sparse terms, in sets that are numbered together, in the order of u.

    A set is the terms of one factor on several predictors, and the largest set comes first. A term
    whose Q has links is a set by itself, and follows those that have none.
    """
    unlinked: dict[tuple[str, bool], list[str]] = {}
    linked = []
    for key, term in terms.items():
        if term.is_dense:
            continue
        if term.links.size:
            linked.append(key)
        else:
            unlinked.setdefault((term.factor, term.is_random), []).append(key)

    def n_effects(keys: list[str]) -> int:
        return sum(len(terms[key].levels) * len(terms[key].columns) for key in keys)

    largest_first = sorted(unlinked.values(), key=n_effects, reverse=True)
    return largest_first + [[key] for key in sorted(linked)]
