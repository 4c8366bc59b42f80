"""A Matérn field over points, with its exact covariance (Rasmussen and Williams 2006, 4.2.1)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.polynomial import Polynomial
from scipy import linalg, sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import columns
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
# Earlier krigings are kept until they hold this many weights, 40 MB.
_MOST_KEPT_WEIGHTS = 5_000_000
# A block has about this many distances, but at least this many places.
_BLOCK = 100_000
_LEAST_BLOCK = 16
# This share of the variance is independent, or a smooth field's matrix could not be factored.
NUGGET = 1e-6
# For each smoothness, the correlation is this polynomial of x, times exp(-x).
_POLYNOMIALS = {0.5: Polynomial([1]), 1.5: Polynomial([1, 1]), 2.5: Polynomial([1, 1, 1 / 3])}
# Rows that name no place are this many ranges apart, and so independent.
_FAR = 1e9


def _curve(polynomial: Polynomial, x: Any) -> Any:
    total = polynomial.coef[-1]
    for coefficient in polynomial.coef[-2::-1]:
        total = total * x + coefficient
    return total * (np if isinstance(x, np.ndarray) else pt).exp(-x)


@dataclass(frozen=True, eq=False)
class Matern(DenseField, KrigedField):
    """θ is the sd and the log of the range, where x is sqrt(2 smoothness) distances over ranges.

    Attributes
    ----------
    points : ndarray
        Each level's coordinates, unseen ones too.
    smoothness : float
    edition : int
        That of the model's formulas.
    """

    points: np.ndarray
    smoothness: float
    edition: int

    spelling = "matern"
    is_continuous = True

    @classmethod
    def of(cls, call: FieldCall, rows: TermInputs) -> Self:
        frame, size, known = rows.table.frame, rows.table.size, rows.known.get(call.label)
        assert isinstance(known, cls | None)
        if known and not set(call.columns) <= set(frame):
            far = _FAR * np.ptp(known.points) * np.arange(1, size + 1)
            return known.on(known.points[0] + far[:, None])
        own = [columns.as_numbers(frame[x], f"The coordinate {x!r}") for x in call.columns]
        for name, x in zip(call.columns, own, strict=True):
            reject(
                np.isinf(x), x, rows.table.index, f"The coordinate {name!r}", "It must be finite."
            )
        if known:
            return known.on(np.column_stack(own))
        if (smoothness := call.options.get("smoothness", 1.5)) not in list(_POLYNOMIALS):
            raise ValueError(f"In {call.code}, the smoothness must be 0.5, 1.5 or 2.5.")
        levels, codes = code_levels([pd.Series(x) for x in own])
        if not 3 <= len(levels) <= MOST_PLACES:
            smooth = f"s({', '.join(call.columns)})"
            way = f"Write {smooth}, with a large k." if len(levels) > 3 else "Use a factor."
            raise ValueError(
                f"{call.label} has {len(levels):,} places, where from 3 to {MOST_PLACES:,} are "
                f"allowed. {way}"
            )
        points = np.column_stack(own)[np.unique(codes, return_index=True)[1]]
        matrix = np.ones((size, 1))
        settings = float(smoothness), rows.formulas.edition
        return cls("mu", call.label, matrix, ["Intercept"], levels, codes, points, *settings)

    def coordinates(self) -> tuple[np.ndarray, ...]:
        return (self.points[self.codes],)

    def on(self, *coordinates: Any) -> Self:
        [points] = coordinates
        every = np.vstack([self.points[: len(self.levels)], points])
        codes, levels = pd.MultiIndex.from_arrays(every.T).factorize()
        codes, matrix = codes[len(self.levels) :], np.ones((len(points), 1))
        found = replace(self, matrix=matrix, codes=codes, points=np.array(levels.tolist()))
        vars(found).update(
            _distances=self._distances, _last=self._last, hyperparameters=self.hyperparameters
        )
        return found

    def grid(self) -> tuple[Self, pd.DataFrame]:
        """Cover the box round the places."""
        points = lattice(self.points)
        return self.on(points), pd.DataFrame(points)

    @property
    def n_levels(self) -> int:
        return len(self.points)

    def _check_size(self, n_distances: int) -> None:
        if n_distances > _MOST_CELLS:
            raise ValueError(
                f"{self} would need {n_distances:,} distances, and the limit is "
                f"{_MOST_CELLS:,}. Take fewer new places at a time."
            )

    def _scaled(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        self._check_size(len(one) * len(other))
        return np.sqrt(2 * self.smoothness) * cdist(one, other)

    @cached_property
    def _distances(self) -> np.ndarray:
        return self._scaled(*[self.points[: len(self.levels)]] * 2)

    def _correlations(self, theta: np.ndarray, distances: np.ndarray) -> np.ndarray:
        found = _curve(_POLYNOMIALS[self.smoothness], distances / np.exp(theta[1]))
        return (1 - NUGGET) * found + NUGGET * (distances == 0)

    @cached_property
    def _last(self) -> dict[float, np.ndarray]:
        return {}

    def _root(self, theta: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor of the correlations, and keep it for the next call."""
        if (root := self._last.get(theta[1])) is None:
            root = linalg.lapack.dpotrf(self._correlations(theta, self._distances).T, lower=True)[0]
            self._last.clear()
            self._last[theta[1]] = root
        return root

    def _range_ends(self, places: np.ndarray) -> tuple[float, float]:
        """Return the usual distance from one of some places to the nearest, and the greatest."""
        distances = self._distances[np.ix_(places, places)]
        nearest = np.partition(distances, 1, axis=1)[:, 1]
        scale = np.sqrt(2 * self.smoothness)
        return np.median(nearest) / scale, self._distances.max() / scale

    @cached_property
    def _tied_sets(self) -> np.ndarray:
        """For each fitted place, the number of its set of places that nearly tie.

        The gaps between places are the edges of their minimum spanning tree.
        """
        tree = hierarchy.single(pdist(self.points[: len(self.levels)]))
        return hierarchy.fcluster(tree, longest_tie(tree[:, 2]), "distance") - 1

    @property
    def _distinct_places(self) -> np.ndarray:
        """One fitted place from each of those sets."""
        return np.unique(self._tied_sets, return_index=True)[1]

    @property
    def sites(self) -> np.ndarray:
        return self._tied_sets[self.codes]

    @cached_property
    def hyperparameters(self) -> list[Hyperparameter]:
        places = self._distinct_places if self.edition > 3 else np.arange(len(self.levels))
        ends = self._range_ends(places)
        return [Hyperparameter("sd", "sd"), Hyperparameter("range", "range", ends)]

    def reach(self, theta: np.ndarray) -> float:
        return np.exp(theta[1]) / self.hyperparameters[1].ends[-1]

    def starts(self, sd: Any) -> list[np.ndarray]:
        low, high = np.log(self._range_ends(self._distinct_places))
        return [np.array([sd, x]) for x in np.linspace(low, max(high - 1.5, low + 1), 3)]

    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        return nonzero(theta[0]) * self._root(theta)

    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        own, x = _POLYNOMIALS[self.smoothness], self._distances / np.exp(theta[1])
        slope = (1 - NUGGET) * x * _curve(own - own.deriv(), x)
        relative = np.tril(linalg.lapack.dsygst(slope.T, self._root(theta), lower=True)[0])
        np.fill_diagonal(relative, relative.diagonal() / 2)
        return [np.full(len(self.levels), 1 / nonzero(theta[0])), relative]

    def symbolic_root(self, values: Any) -> Any:
        curve = _curve(_POLYNOMIALS[self.smoothness], self._distances / values[1])
        return pt.linalg.cholesky((1 - NUGGET) * curve + NUGGET * np.eye(len(self.levels)))

    def realise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        root = self._root(theta)
        if self.has_unseen:
            root = np.linalg.cholesky(self._correlations(theta, self._scaled(*[self.points] * 2)))
        return theta[0] * (normals[..., : len(root), 0] @ root.T)[..., None]

    def kriging_weights(self, theta: np.ndarray) -> np.ndarray:
        return self._kriging(theta)[0]

    def kriged(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        def spread(theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
            return effects @ self.kriging_weights(theta).T

        return by_theta(spread, _with_unit_sd(theta), effects)

    def variance_left(self, theta: np.ndarray) -> np.ndarray:
        return by_theta(lambda x: self._kriging(x)[1], _with_unit_sd(theta))

    @cached_property
    def _recent_krigings(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _kriging(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and the variance left, and keep them for the same range again."""
        recent = self._recent_krigings
        result = recent.get(theta[1]) or self._solve_kriging(theta)
        if len(recent) * result[0].size > _MOST_KEPT_WEIGHTS and theta[1] not in recent:
            recent.clear()
        recent[theta[1]] = result
        return result

    def _solve_kriging(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fitted, unseen = np.vsplit(self.points, [len(self.levels)])
        self._check_size(len(fitted) * len(unseen))
        weights = np.empty((len(unseen), len(fitted)))
        explained = np.empty(len(unseen))
        for block in _blocks(len(unseen), len(fitted)):
            between = self._correlations(theta, self._scaled(fitted, unseen[block]))
            solved = linalg.cho_solve((self._root(theta), True), between, check_finite=False)
            weights[block] = solved.T
            explained[block] = (solved * between).sum(axis=0)
        return weights, 1 - explained

    def unseen_covariance(self, theta: np.ndarray, slopes: sparse.csr_array) -> np.ndarray:
        """Take the sums' covariance under the prior, less what the fitted places explain."""
        fitted, unseen = np.vsplit(self.points, [len(self.levels)])
        if len(unseen) > _MOST_SUMMED:
            unseen, slopes = _pooled(unseen, slopes)
        by_place = sparse.csr_array(slopes.T)
        prior = np.zeros((slopes.shape[0], slopes.shape[0]))
        with_fitted = np.zeros((slopes.shape[0], len(fitted)))
        for block in _blocks(len(unseen), len(unseen) + len(fitted)):
            # Each pair of blocks is met once, and the transpose adds its mirror image.
            onwards = self._correlations(theta, self._scaled(unseen[block.start :], unseen[block]))
            onwards[: onwards.shape[1]] /= 2
            prior += (by_place[block.start :].T @ onwards) @ by_place[block]
            between = self._correlations(theta, self._scaled(unseen[block], fitted))
            with_fitted += by_place[block].T @ between
        explained = linalg.solve_triangular(
            self._root(theta), with_fitted.T, lower=True, check_finite=False
        )
        return theta[0] ** 2 * (prior + prior.T - explained.T @ explained)


def _with_unit_sd(theta: np.ndarray) -> np.ndarray:
    """Return a θ, or a stack of them, in which draws that differ only in their sd are equal."""
    return np.concatenate([np.ones_like(theta[..., :1]), theta[..., 1:]], axis=-1)


def _blocks(size: int, width: int) -> list[slice]:
    """Cut some places into blocks, whose distances to so many others fit a processor's cache."""
    step = max(_BLOCK // width, _LEAST_BLOCK)
    return [slice(start, start + step) for start in range(0, size, step)]


def _pooled(points: np.ndarray, slopes: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Replace the places in each cell of a fine lattice by their centre, with all their slopes."""
    n_sides = int(_MOST_SUMMED ** (1 / points.shape[1]))
    shares = (points - points.min(axis=0)) / np.ptp(points, axis=0).clip(1e-300)
    cells = (shares * n_sides).astype(int).clip(max=n_sides - 1)
    codes = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    members = sparse.eye_array(codes.max() + 1, format="csr")[codes]
    centres = members.T @ points / np.bincount(codes)[:, None]
    return centres, slopes @ members
