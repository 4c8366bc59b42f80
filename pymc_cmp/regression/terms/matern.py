"""A Matérn field over points, with its exact covariance (Rasmussen and Williams 2006, 4.2.1).

Two places at the distance d have the correlation

    R = (1 - NUGGET) p(x) exp(-x) + NUGGET [d = 0],    x = sqrt(2 smoothness) d / range,

where p is 1, 1 + x or 1 + x + x² / 3, for a smoothness of 1/2, 3/2 or 5/2. θ is the sd and the log
of the range, and Λ is the sd times the Cholesky factor of R. In the code, a *scaled distance* is
sqrt(2 smoothness) d.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.polynomial import Polynomial
from scipy import linalg, sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist

from pymc_cmp._blas import threads_for
from pymc_cmp._messages import reject
from pymc_cmp.regression.data import columns, rounding
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.formula.bases import lattice
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import Hyperparameter, TermInputs
from pymc_cmp.regression.terms.dense import DenseField, nonzero
from pymc_cmp.regression.terms.field import KrigedField, by_theta
from pymc_cmp.regression.terms.ties import longest_tie

# The time grows as the cube of the places: a fit of this many takes some minutes, and 1 GB.
MOST_PLACES = 3000
# The most distances from new places to fitted ones, 400 MB.
_MOST_CELLS = 50_000_000
# The variance of a sum takes every pair of its new places. More than this many are first pooled.
_MOST_SUMMED = 25_000
# Earlier krigings are kept until they hold this many cells, 40 MB.
_MOST_KEPT_CELLS = 5_000_000
# But a fit's errors take three, at its range and on each side, and those may hold `_MOST_CELLS`.
_KRIGINGS_OF_A_FIT = 3
# A block of places has about this many distances, so that they fit a processor's cache.
_BLOCK = 100_000
# It has at least this many places, so that the loop over the blocks costs little.
_LEAST_BLOCK = 16
# This share of the variance is independent, or a smooth field's matrix could not be factored.
NUGGET = 1e-6
# The polynomial p, for each smoothness.
_POLYNOMIALS = {0.5: Polynomial([1]), 1.5: Polynomial([1, 1]), 2.5: Polynomial([1, 1, 1 / 3])}
# Rows that name no place are put this many extents of the data apart, and so are independent.
_FAR = 1e9


class _Kriging(NamedTuple):
    """What the fitted places (f) say of the unseen ones (u), if R_ff = C C'.

    Attributes
    ----------
    whitened : ndarray of shape (U, L)
        R_uf inverse(C'). The weights are this times inverse(C).
    variance_left : ndarray of shape (U,)
    """

    whitened: np.ndarray
    variance_left: np.ndarray


@dataclass(frozen=True, eq=False)
class Matern(DenseField, KrigedField):
    """Each distinct place is a level.

    Attributes
    ----------
    points : ndarray of shape (n_levels, 2)
        Each level's coordinates: the fitted levels, and then the unseen ones.
    smoothness : float
    edition : int
        The edition of the rules by which the model's formulas are read: see `formulas.EDITION`.
    """

    points: np.ndarray
    smoothness: float
    edition: int

    spelling = "matern"
    is_continuous = True

    # Its rows

    @classmethod
    def of(cls, call: FieldCall, inputs: TermInputs) -> Self:
        table = inputs.table
        trained = inputs.trained.get(call.label)
        if trained is not None:
            assert isinstance(trained, cls)
            if set(call.columns) <= set(table.frame):
                return trained.on(np.column_stack(_read_coordinates(call, inputs)))
            far = _FAR * np.ptp(trained.points) * np.arange(1, table.size + 1)
            return trained.on(trained.points[0] + far[:, None])

        coordinates = _read_coordinates(call, inputs)
        smoothness = call.options.get("smoothness", 1.5)
        if smoothness not in list(_POLYNOMIALS):  # A list, as the user's value may have no hash.
            raise ValueError(f"In {call.code}, the smoothness must be 0.5, 1.5 or 2.5.")
        levels, codes = code_levels([pd.Series(values) for values in coordinates])
        if not 3 <= len(levels) <= MOST_PLACES:
            smooth = f"s({', '.join(call.columns)})"
            remedy = f"Write {smooth}, with a large k." if len(levels) > 3 else "Use a factor."
            raise ValueError(
                f"{call.label} has {len(levels):,} places, where from 3 to {MOST_PLACES:,} are "
                f"allowed. {remedy}"
            )
        _, first_rows = np.unique(codes, return_index=True)
        return cls(
            predictor="mu",
            factor=call.label,
            matrix=np.ones((table.size, 1)),
            columns=["Intercept"],
            levels=levels,
            codes=codes,
            points=np.column_stack(coordinates)[first_rows],
            smoothness=float(smoothness),
            edition=inputs.formulas.edition,
        )

    def coordinates(self) -> tuple[np.ndarray, ...]:
        return (self.points[self.codes],)

    def on(self, *coordinates: np.ndarray) -> Self:
        [new_points] = coordinates
        all_points = np.vstack([self._fitted_points, new_points])
        # Codes go by first appearance, so the fitted places keep theirs.
        codes, distinct = pd.MultiIndex.from_arrays(all_points.T).factorize()
        term = replace(
            self,
            matrix=np.ones((len(new_points), 1)),
            codes=codes[len(self.levels) :],
            points=np.array(distinct.tolist()),
        )
        # These cached properties depend on the fitted places alone, so the new term shares them.
        vars(term).update(
            _distances=self._distances,
            _last_root=self._last_root,
            hyperparameters=self.hyperparameters,
        )
        return term

    def grid(self) -> tuple[Self, pd.DataFrame]:
        """Return the term on a lattice that covers the box round the places, and its points."""
        points = lattice(self.points)
        return self.on(points), pd.DataFrame(points)

    @property
    def n_levels(self) -> int:
        return len(self.points)

    @property
    def _fitted_points(self) -> np.ndarray:
        return self.points[: len(self.levels)]

    @property
    def _unseen_points(self) -> np.ndarray:
        return self.points[len(self.levels) :]

    # Distances and correlations

    def _check_size(self, n_distances: int) -> None:
        if n_distances > _MOST_CELLS:
            raise ValueError(
                f"{self} would need {n_distances:,} distances, and the limit is "
                f"{_MOST_CELLS:,}. Take fewer new places at a time."
            )

    def _scaled_distances(self, row_points: np.ndarray, column_points: np.ndarray) -> np.ndarray:
        """Return the matrix of scaled distances between two sets of points."""
        self._check_size(len(row_points) * len(column_points))
        return np.sqrt(2 * self.smoothness) * cdist(row_points, column_points)

    @cached_property
    def _distances(self) -> np.ndarray:
        """The scaled distances between the fitted places, of shape (L, L)."""
        return self._scaled_distances(self._fitted_points, self._fitted_points)

    def _correlations(self, theta: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Return R at some scaled distances."""
        smooth_part = _damped(_POLYNOMIALS[self.smoothness], distances / np.exp(theta[1]))
        return (1 - NUGGET) * smooth_part + NUGGET * (distances == 0)

    def _correlations_between(
        self, theta: np.ndarray, row_points: np.ndarray, column_points: np.ndarray
    ) -> np.ndarray:
        """Return R between two sets of points."""
        return self._correlations(theta, self._scaled_distances(row_points, column_points))

    @cached_property
    def _last_root(self) -> dict[float, np.ndarray]:
        """The last result of `_root`, by its log range."""
        return {}

    def _root(self, theta: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor of the fitted places' R, and keep it for the next call."""
        log_range = theta[1]
        root = self._last_root.get(log_range)
        if root is None:
            correlations = self._correlations(theta, self._distances)
            with threads_for(len(correlations)):
                root, _ = linalg.lapack.dpotrf(correlations.T, lower=True)  # .T is LAPACK's order.
            self._last_root.clear()
            self._last_root[log_range] = root
        return root

    # The scales of the data, for the search and the default prior

    def _range_ends(self, places: np.ndarray) -> tuple[float, float]:
        """Return the median distance between nearest neighbours, and the greatest distance.

        The neighbours are sought among ``places``, which are numbers of fitted levels.
        """
        distances = self._distances[np.ix_(places, places)]
        # The least distance in each row is the place's own 0.
        to_nearest = np.partition(distances, 1, axis=1)[:, 1]
        scale = np.sqrt(2 * self.smoothness)
        return np.median(to_nearest) / scale, self._distances.max() / scale

    @cached_property
    def _tied_sets(self) -> np.ndarray:
        """For each fitted place, the number of its set of places that nearly tie.

        The gaps between places are the edges of their minimum spanning tree.
        """
        tree = hierarchy.single(pdist(self._fitted_points))
        gaps = tree[:, 2]
        return hierarchy.fcluster(tree, longest_tie(gaps), "distance") - 1

    @property
    def _distinct_places(self) -> np.ndarray:
        """One fitted place from each set of places that nearly tie."""
        return np.unique(self._tied_sets, return_index=True)[1]

    @property
    def sites(self) -> np.ndarray:
        return self._tied_sets[self.codes]

    @cached_property
    def hyperparameters(self) -> list[Hyperparameter]:
        # Up to edition 3, the default prior counted near ties as gaps.
        places = self._distinct_places if self.edition > 3 else np.arange(len(self.levels))
        ends = self._range_ends(places)
        return [Hyperparameter("sd", "sd"), Hyperparameter("range", "range", ends)]

    def reach(self, theta: np.ndarray) -> float:
        """Return one over the fall in the correlation across the extent.

        For a long range and a smoothness of 0.5 that is the range in extents. A smoother field is
        as good as a plane far sooner, and then only the nugget would stop its sd from growing.
        """
        _, extent = self.hyperparameters[1].ends
        [across] = self._correlations(theta, np.sqrt(2 * self.smoothness) * np.array([extent]))
        return 1 / (1 - across)

    def starts(self, sd: float | np.ndarray) -> list[np.ndarray]:
        """Return three starts, with ranges from the usual gap to about a fifth of the extent."""
        log_gap, log_extent = np.log(self._range_ends(self._distinct_places))
        log_ranges = np.linspace(log_gap, max(log_extent - 1.5, log_gap + 1), 3)
        return [np.array([sd, log_range]) for log_range in log_ranges]

    # Λ

    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        return nonzero(theta[0]) * self._root(theta)

    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives by the sd and by the log range.

        If R = C C', then inverse(C) dC is the lower triangle of inverse(C) dR inverse(C'), with its
        diagonal halved. By the log range, dR = (1 - NUGGET) x (p(x) - p'(x)) exp(-x).
        """
        polynomial = _POLYNOMIALS[self.smoothness]
        x = self._distances / np.exp(theta[1])
        slopes = (1 - NUGGET) * x * _damped(polynomial - polynomial.deriv(), x)
        with threads_for(len(slopes)):
            whitened, _ = linalg.lapack.dsygst(slopes.T, self._root(theta), lower=True)
        by_log_range = np.tril(whitened)
        np.fill_diagonal(by_log_range, by_log_range.diagonal() / 2)
        by_sd = np.full(len(self.levels), 1 / nonzero(theta[0]))
        return [by_sd, by_log_range]

    def symbolic_root(self, values: pt.TensorVariable) -> pt.TensorVariable:
        smooth_part = _damped(_POLYNOMIALS[self.smoothness], self._distances / values[1])
        return pt.linalg.cholesky((1 - NUGGET) * smooth_part + NUGGET * np.eye(len(self.levels)))

    def realise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        if self.has_unseen:
            root = np.linalg.cholesky(self._correlations_between(theta, self.points, self.points))
        else:
            root = self._root(theta)
        return theta[0] * (normals[..., : len(root), 0] @ root.T)[..., None]

    # Kriging

    def kriging_weights(self, theta: np.ndarray) -> np.ndarray:
        return _times_inverse(self._kriging(theta).whitened.copy(), self._root(theta))

    def kriged(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        def means(theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
            whitened = self._kriging(theta).whitened
            return _solve_lower(self._root(theta), effects.T).T @ whitened.T

        return by_theta(means, _with_unit_sd(theta), effects)

    def variance_left(self, theta: np.ndarray) -> np.ndarray:
        return by_theta(lambda theta: self._kriging(theta).variance_left, _with_unit_sd(theta))

    @cached_property
    def _recent_krigings(self) -> dict[float, _Kriging]:
        """Recent results of `_kriging`, by their log ranges."""
        return {}

    def _kriging(self, theta: np.ndarray) -> _Kriging:
        """Return the kriging of the unseen places, and keep it in case the range comes again."""
        recent = self._recent_krigings
        log_range = theta[1]
        kriging = recent.get(log_range)
        if kriging is None:
            kriging = self._solve_kriging(theta)
            is_few = len(recent) < _KRIGINGS_OF_A_FIT
            most_cells = _MOST_CELLS if is_few else _MOST_KEPT_CELLS
            if (len(recent) + 1) * kriging.whitened.size > most_cells:
                recent.clear()
            recent[log_range] = kriging
        return kriging

    def _solve_kriging(self, theta: np.ndarray) -> _Kriging:
        fitted = self._fitted_points
        unseen = self._unseen_points
        self._check_size(len(fitted) * len(unseen))
        between = np.empty((len(unseen), len(fitted)))
        for block in _blocks(len(unseen), len(fitted)):
            between[block] = self._correlations_between(theta, unseen[block], fitted)
        whitened = _times_inverse(between, self._root(theta), transposed=True)
        return _Kriging(whitened, 1 - np.einsum("ul,ul->u", whitened, whitened))

    def unseen_covariance(self, theta: np.ndarray, slopes: sparse.csr_array) -> np.ndarray:
        """Return the sums' covariance under the prior, less what the fitted places explain."""
        fitted = self._fitted_points
        unseen = self._unseen_points
        if len(unseen) > _MOST_SUMMED:
            unseen, slopes = _pooled(unseen, slopes)
        n_sums = slopes.shape[0]
        by_place = sparse.csr_array(slopes.T)

        half_prior = np.zeros((n_sums, n_sums))
        with_fitted = np.zeros((n_sums, len(fitted)))
        for block in _blocks(len(unseen), len(unseen) + len(fitted)):
            # Each pair of blocks is met once, and the transpose below adds its mirror image. So a
            # block's correlations with itself count for half.
            onwards = self._correlations_between(theta, unseen[block.start :], unseen[block])
            onwards[: onwards.shape[1]] /= 2
            half_prior += (by_place[block.start :].T @ onwards) @ by_place[block]
            between = self._correlations_between(theta, unseen[block], fitted)
            with_fitted += by_place[block].T @ between
        explained = _solve_lower(self._root(theta), with_fitted.T)
        return theta[0] ** 2 * (half_prior + half_prior.T - explained.T @ explained)


def _read_coordinates(call: FieldCall, inputs: TermInputs) -> list[np.ndarray]:
    """Return the columns that a call names, as finite numbers without their rounding."""
    table = inputs.table
    subjects = [f"The coordinate {name!r}" for name in call.columns]
    coordinates = [
        columns.as_numbers(table.frame[name], subject)
        for name, subject in zip(call.columns, subjects, strict=True)
    ]
    for values, subject in zip(coordinates, subjects, strict=True):
        reject(np.isinf(values), values, table.index, subject, "It must be finite.")
    if inputs.formulas.edition == 3:
        return coordinates
    trained = inputs.trained.get(call.label)
    if isinstance(trained, Matern):
        return list(map(rounding.matched, coordinates, trained.points.T))
    return list(map(rounding.merged, coordinates))


def _damped(
    polynomial: Polynomial, x: np.ndarray | pt.TensorVariable
) -> np.ndarray | pt.TensorVariable:
    """Return polynomial(x) exp(-x), by Horner's rule, for an array or a tensor."""
    total = polynomial.coef[-1]
    for coefficient in polynomial.coef[-2::-1]:
        total = total * x + coefficient
    exp = np.exp if isinstance(x, np.ndarray) else pt.exp
    return total * exp(-x)


def _solve_lower(root: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply a few columns by the inverse of a lower triangle."""
    return linalg.solve_triangular(root, right, lower=True, check_finite=False)


def _times_inverse(matrix: np.ndarray, root: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return ``matrix @ inverse(root)``, or that with ``root.T``. The matrix may be overwritten.

    For many rows, to multiply by a triangle's inverse takes half the time of a solve.
    """
    if len(matrix) < len(root):  # Too few rows to repay the inverse.
        trans = "N" if transposed else "T"
        return linalg.solve_triangular(root, matrix.T, trans, lower=True, check_finite=False).T
    inverse, _ = linalg.lapack.dtrtri(root, lower=True)
    options = {"lower": True, "trans_a": not transposed, "overwrite_b": True}
    return linalg.blas.dtrmm(1.0, inverse, matrix.T, **options).T


def _with_unit_sd(theta: np.ndarray) -> np.ndarray:
    """Set the sd to 1, which changes no kriging. Draws with one range can then share the work."""
    return np.concatenate([np.ones_like(theta[..., :1]), theta[..., 1:]], axis=-1)


def _blocks(n_places: int, n_others: int) -> list[slice]:
    """Cut some places into blocks, whose distances to so many others fit a processor's cache."""
    step = max(_BLOCK // n_others, _LEAST_BLOCK)
    return [slice(start, start + step) for start in range(0, n_places, step)]


def _pooled(points: np.ndarray, slopes: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Replace the places in each cell of a fine lattice by their centre, with all their slopes."""
    cells_a_side = int(_MOST_SUMMED ** (1 / points.shape[1]))
    in_unit_box = (points - points.min(axis=0)) / np.ptp(points, axis=0).clip(1e-300)
    cells = (in_unit_box * cells_a_side).astype(int).clip(max=cells_a_side - 1)
    codes = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    membership = sparse.eye_array(codes.max() + 1, format="csr")[codes]
    centres = membership.T @ points / np.bincount(codes)[:, None]
    return centres, slopes @ membership
