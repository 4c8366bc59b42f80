"""A linear predictor as numbers, and the well-conditioned coordinates to work on it in.

The predictor is X beta + offset, for a matrix X with n rows. Its columns may be in any units and
nearly collinear, so a search does not move beta. With X = Q R and Q' Q = n I, it moves the
coordinates R beta, in which the predictor is Q (R beta) + offset.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp._messages import listing

# A column is collinear when the earlier ones leave less than this share of it, as in R's glm.
COLLINEAR = 1e-11
# A column is spanned when no residual is above this share of its largest value ...
_SPAN_RELATIVE = 1e-7
# ... plus this much, for a column that is zero but for rounding.
_SPAN_ABSOLUTE = 1e-12
# An error names the columns that make up more than this share of a collinear one.
_LEAST_NAMED_SHARE = 1e-6


class Basis(NamedTuple):
    """A scaled QR factorisation, ``matrix = q @ r``, with ``q.T @ q = n * I``.

    The coordinates ``r @ coefficients`` are in the units of the linear predictor, whatever the
    units of the covariates; ``r_inverse`` maps them back.
    """

    q: np.ndarray
    r: np.ndarray
    r_inverse: np.ndarray

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of the least-squares fit to ``values``."""
        return self.q.T @ values / len(self.q)


@dataclass(frozen=True, eq=False)
class Predictor:
    """The linear predictor ``matrix @ coefficients + offset`` on a set of rows.

    Attributes
    ----------
    matrix : ndarray of shape (n, k)
    columns : list of str
        formulaic's names for the k columns.
    terms : dict
        The positions of each term's columns, by the term's name; ``"Intercept"`` is a term.
    offset : ndarray of shape (n,)
        The sum of every offset and of the log exposure; zeros if there is none.
    written : list of str, optional
        The columns that the formula gave, if some were dropped as collinear.
    """

    matrix: np.ndarray
    columns: list[str]
    terms: dict[str, list[int]]
    offset: np.ndarray
    written: list[str] | None = None

    @classmethod
    def fixed(cls, value: float, rows: int) -> "Predictor":
        """Return a predictor with no coefficients, which has this value in every row."""
        return cls(matrix=np.empty((rows, 0)), columns=[], terms={}, offset=np.full(rows, value))

    @cached_property
    def is_shared(self) -> bool:
        """Whether every row has the same value, whatever the coefficients."""
        return bool(
            len(self.offset) > 0
            and self.columns in ([], ["Intercept"])
            and (self.matrix == 1).all()
            and (self.offset == self.offset[0]).all()
        )

    def at(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the predictor at coefficients of shape (..., k).

        The result has the shape (..., n), or (..., 1) if the rows share one value.
        """
        if self.is_shared:
            # There is an intercept or no coefficient at all, and the sum serves for both.
            return coefficients.sum(axis=-1, keepdims=True) + self.offset[0]
        values = coefficients @ self.matrix.T
        values += self.offset
        return values

    def at_coordinates(self, x: np.ndarray) -> np.ndarray:
        """Return the predictor at a vector x of coordinates in its `basis`."""
        if self.is_shared:
            return self.at(x)  # R is the identity, so the coordinates are the coefficients.
        return self.basis.q @ x + self.offset

    def nearest_coordinates(self, values: np.ndarray | float) -> np.ndarray:
        """Return the coordinates, in the `basis`, at which the predictor best fits ``values``."""
        return self.basis.project(values - self.offset)

    def holding(self, column: int, value: float) -> "Predictor":
        """Return the predictor with one coefficient held at ``value``, as part of the offset."""
        return replace(
            self,
            matrix=np.delete(self.matrix, column, axis=1),
            columns=self.columns[:column] + self.columns[column + 1 :],
            terms={},
            written=None,
            offset=self.offset + value * self.matrix[:, column],
        )

    def take(self, rows: np.ndarray | slice) -> "Predictor":
        """Return the predictor on some of the rows, with a basis of its own."""
        return replace(self, matrix=self.matrix[rows], offset=self.offset[rows])

    def take_in_same_basis(self, rows: np.ndarray | slice) -> "Predictor":
        """Return the predictor on some of the rows, keeping the coordinates of all the rows."""
        part = self.take(rows)
        basis = self.basis._replace(q=self.basis.q[rows])
        # Fill the cached properties, which would otherwise be worked out from these rows alone.
        vars(part).update(basis=basis, is_shared=self.is_shared)
        return part

    def spans(self, columns: np.ndarray) -> bool:
        """Tell whether each of some columns is a linear combination of the predictor's own."""
        residuals = columns - self.basis.q @ self.basis.project(columns)
        tolerance = _SPAN_RELATIVE * np.abs(columns).max(axis=0) + _SPAN_ABSOLUTE
        return bool((np.abs(residuals) <= tolerance).all())

    def reaches(self, value: float) -> bool:
        """Tell whether every row can be given this value, or can tend to it if it is infinite."""
        # Beside an infinite value the offset is nothing, so a constant column is all that it takes.
        needed = value - self.offset if np.isfinite(value) else 1 + 0 * self.offset
        return self.spans(needed[:, None])

    @cached_property
    def basis(self) -> Basis:
        """The orthogonal basis of the columns; raises a ``ValueError`` if they are collinear."""
        n_rows, n_columns = self.matrix.shape
        if self.is_shared or n_columns == 0:
            return Basis(self.matrix, np.eye(n_columns), np.eye(n_columns))

        scales = np.abs(self.matrix).max(axis=0)
        scales[scales == 0] = 1
        scaled = self.matrix / scales
        _, triangle = linalg.qr(scaled, mode="raw", check_finite=False)
        r = triangle / np.sqrt(n_rows)

        # R's diagonal is what the earlier columns leave of each column's length.
        lengths = np.linalg.norm(r, axis=0)
        is_collinear = np.abs(r.diagonal()) <= COLLINEAR * lengths
        if is_collinear.any():
            raise ValueError(self._explain_collinearity(r, lengths, int(is_collinear.argmax())))

        r_inverse, _ = linalg.lapack.dtrtri(r)
        # Unlike Householder's Q, this one keeps equal rows equal, which the kernel exploits.
        q = (r_inverse.T @ scaled.T).T
        return Basis(q, r * scales, r_inverse / scales[:, None])

    def _explain_collinearity(self, r: np.ndarray, lengths: np.ndarray, j: int) -> str:
        """Say which earlier columns make up column j, given R and the lengths of its columns."""
        name = self.columns[j]
        if lengths[j] == 0:
            return (
                f"The column {name!r} is zero in every row, so it is collinear and has no "
                "estimate. If a combination of levels has no rows, merge levels, or pass "
                "collinear='drop' to fit without such columns."
            )
        regression_on_earlier = np.linalg.solve(r[:j, :j], r[:j, j])
        shares = np.abs(regression_on_earlier) * lengths[:j] / lengths[j]
        partners = [self.columns[i] for i in np.flatnonzero(shares > _LEAST_NAMED_SHARE)]
        is_constant = partners == ["Intercept"]
        relation = "is constant" if is_constant else f"follows from {listing(partners)}"
        return (
            f"The terms are collinear: {name!r} {relation}. Drop one of them, or pass "
            "collinear='drop'. If a covariate varies little for its size, centre it."
        )
