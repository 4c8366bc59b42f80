"""The map from z to one grouping's effects, level by level.

The counts give a level's effects b the log-likelihood (s'b - b'Hb / 2) / τ, and the prior gives
them the precision Σ⁻¹. So their precision and their mean are

    A = Σ⁻¹ + H / τ = L L',    A⁻¹ s / τ,

and the map is b = L'⁻¹ (z + L⁻¹ s / τ). A level with few counts is thereby non-centred, and one
with many is centred.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor
from scipy import sparse

from pymc_cmp._storage import State
from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.arrays import Array, join, stack
from pymc_cmp.regression.bayes.coordinates.maps import Mapped, VariableMap
from pymc_cmp.regression.bayes.priors.effects import columns_of
from pymc_cmp.regression.bayes.triangles import Triangle, Vector

# A matrix is held dense if it has no more than this many cells,
_SMALL = 5000
# and this many more for each cell that is in use.
_EMPTINESS = 10

Matrix: TypeAlias = np.ndarray | tuple[np.ndarray, np.ndarray, np.ndarray, int]
"""A dense matrix; or the rows, columns and values of a sparse one, and its height."""


def compact(matrix: sparse.sparray) -> Matrix:
    """Return a matrix as plain arrays, to be stored, in the form that is quicker to multiply by."""
    cells = sparse.coo_array(matrix)
    height, width = cells.shape
    if height * width <= _SMALL + _EMPTINESS * cells.nnz:
        return cells.toarray()
    return cells.row.astype(np.int64), cells.col.astype(np.int64), cells.data, height


def _times(matrix: Matrix, vector: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix @ vector
    rows, columns, values, height = matrix
    return sparse.csr_array((values, (rows, columns)), (height, vector.size)) @ vector


class Evidence(NamedTuple):
    """What the counts say of each level's effects: H, s and τ.

    The variables before these effects are given, and come in as their shifts δ from the centre.
    Those after are integrated out, and come in by the variances v of all the groupings.

    Attributes
    ----------
    information : ndarray of shape (columns, columns, levels)
        H.
    score : ndarray of shape (columns, levels)
    links : list of Matrix
        Row i of s is ``score[i] - links[i] @ δ``.
    noise : ndarray of shape (levels,)
    dispersion_slopes : Matrix, optional
    marginalised : ndarray of shape (levels, n_variances), optional
        These are ε, gamma and f in the divisor τ = ε exp(-gamma'δ) + f'v, which is 1 at the centre.
        The counts say less as they are more dispersed, and as later effects vary more.
    rotation : ndarray of shape (levels, levels), optional
        Q. If crossed factors link the levels, all of this describes Q'b, which has the same prior.
    """

    information: np.ndarray
    score: np.ndarray
    links: list[Matrix]
    noise: np.ndarray
    dispersion_slopes: Matrix | None
    marginalised: np.ndarray | None
    rotation: np.ndarray | None


class LevelMap(VariableMap, kind="regression.level_map"):
    """Standardises each level's effects by their prior and the `Evidence`."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.dtype = pytensor.config.floatX

    def _state(self) -> State:
        return self.evidence._asdict() | {"dtype": self.dtype}

    def _restore(self, state: State) -> None:
        self.dtype = state.pop("dtype")
        self.evidence = Evidence(**state)

    def conditioning(self, factor: Array, shifts: Array, variances: Array) -> Array:
        """Return the vector that the map reads: the triangle of Λ, δ and, if it needs them, v."""
        if self.evidence.marginalised is None:
            return join([factor, shifts])
        return join([factor, shifts, variances])

    def to_value(self, z: Array, conditioning: Array) -> Mapped:
        root, white_mean = self._normal(conditioning)
        white = [column + mean for column, mean in zip(columns_of(z), white_mean, strict=True)]
        columns = triangles.solve_transposed(root, white)
        if self.evidence.rotation is not None:
            columns = [self.evidence.rotation @ column for column in columns]
        determinants = math.prod(row[-1] for row in root)
        return Mapped(stack(columns, axis=-1), -np.log(determinants).sum())

    def from_value(self, value: Array, conditioning: Array) -> Array:
        root, white_mean = self._normal(conditioning)
        columns = columns_of(value)
        if self.evidence.rotation is not None:
            columns = [column @ self.evidence.rotation for column in columns]
        white = triangles.times_transposed(root, columns)
        z = [column - mean for column, mean in zip(white, white_mean, strict=True)]
        return stack(z, axis=-1)

    def _normal(self, conditioning: Array) -> tuple[Triangle, Vector]:
        """Return L and L⁻¹ s / τ. Each of their entries is a vector over the levels."""
        evidence = self.evidence
        width = len(evidence.score)
        n_variances = 0 if evidence.marginalised is None else evidence.marginalised.shape[1]
        first_variance = conditioning.size - n_variances
        shifts = conditioning[triangles.n_entries(width) : first_variance]
        weight = 1 / self._divisor(shifts, conditioning[first_variance:])

        prior_precision = triangles.inverse_square(triangles.unpack(conditioning, width))
        precision = [
            [prior_precision[i][j] + evidence.information[i, j] * weight for j in range(i + 1)]
            for i in range(width)
        ]
        root = triangles.cholesky(precision)
        scores = [
            (score - _times(link, shifts)) * weight
            for score, link in zip(evidence.score, evidence.links, strict=True)
        ]
        return root, triangles.solve(root, scores)

    def _divisor(self, shifts: Array, variances: Array) -> Array:
        """Return τ for each level."""
        divisor: Array = self.evidence.noise
        slopes = self.evidence.dispersion_slopes
        if slopes is not None:
            # Most often every level has the same slopes, and then one exp serves them all.
            if isinstance(slopes, np.ndarray) and np.allclose(slopes, slopes[:1], 0, 1e-12):
                slopes = slopes[:1]
            divisor = divisor * np.exp(-_times(slopes, shifts))
        if self.evidence.marginalised is not None:
            divisor = divisor + self.evidence.marginalised @ variances
        return divisor
