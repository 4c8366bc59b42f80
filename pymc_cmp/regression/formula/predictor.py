"""A linear predictor as numbers, and the well-conditioned coordinates to work on it in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp._messages import listing

# A column is collinear when the earlier ones leave less than this share of it, as in R's glm.
COLLINEAR = 1e-11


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
        """Return a predictor with no coefficients."""
        return cls(np.empty((rows, 0)), [], {}, np.full(rows, value))

    @cached_property
    def is_shared(self) -> bool:
        """Whether every row has the same value, whatever the coefficients."""
        return bool(
            len(self.offset)
            and self.columns in ([], ["Intercept"])
            and (self.matrix == 1).all()
            and (self.offset == self.offset[0]).all()
        )

    def at(self, coefficients: np.ndarray) -> np.ndarray:
        """Evaluate at a vector, or a stack of them. Rows that share a value get it only once."""
        if self.is_shared:
            return coefficients.sum(axis=-1, keepdims=True) + self.offset[0]
        values = coefficients @ self.matrix.T
        return np.add(values, self.offset, out=values)

    def nearest(self, values: np.ndarray | float) -> np.ndarray:
        """Return the coordinates, in the basis, of the least-squares fit to ``values``."""
        return self.basis.project(values - self.offset)

    def at_coordinates(self, x: np.ndarray) -> np.ndarray:
        """Evaluate at coordinates in the basis."""
        return self.at(x) if self.is_shared else self.basis.q @ x + self.offset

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
        """Return some of the rows."""
        return replace(self, matrix=self.matrix[rows], offset=self.offset[rows])

    def part(self, rows: np.ndarray | slice) -> "Predictor":
        """Return some of the rows, in the coordinates of them all."""
        part, basis = self.take(rows), self.basis._replace(q=self.basis.q[rows])
        vars(part).update(basis=basis, is_shared=self.is_shared)
        return part

    def spans(self, columns: np.ndarray) -> bool:
        """Whether each of ``columns`` is a linear combination of this predictor's."""
        residuals = columns - self.basis.q @ self.basis.project(columns)
        return bool((np.abs(residuals) <= 1e-7 * np.abs(columns).max(axis=0) + 1e-12).all())

    def reaches(self, value: float) -> bool:
        """Whether some coefficients give every row this value, or tend to if it is infinite."""
        return self.spans(
            (value - self.offset if np.isfinite(value) else 1 + 0 * self.offset)[:, None]
        )

    @cached_property
    def basis(self) -> Basis:
        """The orthogonal basis of the columns; raises a ``ValueError`` if they are collinear."""
        rows, width = self.matrix.shape
        if self.is_shared or not width:
            return Basis(self.matrix, np.eye(width), np.eye(width))
        scale = np.abs(self.matrix).max(axis=0)
        scale[scale == 0] = 1
        unit = self.matrix / scale
        r = linalg.qr(unit, mode="raw", check_finite=False)[1] / np.sqrt(rows)
        lengths = np.linalg.norm(r, axis=0)
        dependent = np.abs(r.diagonal()) <= COLLINEAR * lengths
        if dependent.any():
            raise ValueError(self._collinearity(r, lengths, int(dependent.argmax())))
        inverse = linalg.lapack.dtrtri(r)[0]
        # Unlike Householder's Q, this one keeps equal rows equal, which the kernel exploits.
        return Basis((inverse.T @ unit.T).T, r * scale, inverse / scale[:, None])

    def _collinearity(self, r: np.ndarray, lengths: np.ndarray, j: int) -> str:
        name = self.columns[j]
        if lengths[j] == 0:
            return (
                f"The column {name!r} is zero in every row, so it is collinear and has no "
                "estimate. If a combination of levels has no rows, merge levels, or pass "
                "collinear='drop' to fit without such columns."
            )
        shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * lengths[:j] / lengths[j]
        partners = [self.columns[i] for i in np.flatnonzero(shares > 1e-6)]
        relation = (
            "is constant" if partners == ["Intercept"] else f"follows from {listing(partners)}"
        )
        return (
            f"The terms are collinear: {name!r} {relation}. Drop one of them, or pass "
            "collinear='drop'. If a covariate varies little for its size, centre it."
        )
