"""A Matérn field over points, with its exact covariance (Rasmussen and Williams 2006, 4.2.1)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.polynomial import Polynomial
from scipy import linalg
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.formula.bases import lattice
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import Hyperparameter, TermInputs
from pymc_cmp.regression.terms.dense import DenseField, nonzero
from pymc_cmp.regression.terms.field import KrigedField
from pymc_cmp.regression.terms.ties import longest_tie

# The time grows as the cube of the places: a fit of this many takes some minutes, and 1 GB.
MOST_PLACES = 3000
# The most distances from new places to fitted ones, 400 MB.
_MOST_CELLS = 50_000_000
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

    def on(self, points: np.ndarray) -> Self:
        """Return the term on new rows."""
        codes, levels = pd.MultiIndex.from_arrays(np.vstack([self.points, points]).T).factorize()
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

    def _scaled(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        if len(one) * len(other) > _MOST_CELLS:
            raise ValueError(
                f"{self} would need {len(one) * len(other):,} distances, and the limit is "
                f"{_MOST_CELLS:,}. Take fewer new places at a time."
            )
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

    def kriging(self, theta: np.ndarray) -> tuple[Any, np.ndarray]:
        fitted, unseen = np.vsplit(self.points, [len(self.levels)])
        between = self._correlations(theta, self._scaled(fitted, unseen))
        weights = linalg.cho_solve((self._root(theta), True), between, check_finite=False)
        return weights.T, 1 - (weights * between).sum(axis=0)
