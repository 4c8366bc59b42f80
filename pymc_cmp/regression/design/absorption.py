"""The linear algebra of absorbed factors: what they determine, and what they leave of a column.

Let D be the matrix of every factor's indicators, with a row for each row of the data. It is never
formed: D'D is sparse, and is factored as the information of latent terms is.

- `identify` finds the effects that the counts determine, and a direction in the null space of D.
- `within` takes from some columns their least-squares fit by D. Ranks and spans beside the factors
  are those of what is left (Frisch and Waugh 1933; Lovell 1963).
- `AbsorbedPart` keeps that fit, for the columns that were dropped as collinear.
- `have_connected_levels` tells which new rows are in the row space of D.

Each takes the factors of one predictor. There may be none, except in `identify`. In a shape, L is
the number of a factor's levels. `terms.absorbed` describes the attributes that `identify` sets.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_cmp.linalg import Cholesky
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.terms import Absorbed, LatentTerm, Structure
from pymc_cmp.regression.terms.absorbed import HELD, infinite_signs
from pymc_cmp.regression.terms.base import Precision

Factors: TypeAlias = Mapping[str, Absorbed]
"""Absorbed factors on the training rows, by their keys in a design."""

# A ridge of this relative size lets D'D be factored though some levels are redundant.
_RIDGE = 1e-11
# Among effects of size 1, less than this is 0.
ROUNDING = 1e-7


def _factor_cross_product(structure: Structure, is_used: np.ndarray, ridge: np.ndarray) -> Cholesky:
    """Factor D'D + diag(ridge), where D has only the rows that are used."""
    return structure.factorize([is_used] * len(structure.pairs), Precision(ridge))


def _level_totals(structure: Structure, values: np.ndarray) -> np.ndarray:
    """Return D' values: the total over the rows of each level of each factor."""
    return np.sum([np.bincount(index, values, structure.size) for index in structure.index], axis=0)


def _row_totals(structure: Structure, effects: np.ndarray) -> np.ndarray:
    """Return D effects: each row's total over the factors."""
    return np.asarray(sum(effects[index] for index in structure.index))


def _has_finite_effects(terms: Factors) -> np.ndarray:
    """Tell, for each row, whether none of its absorbed effects is infinite."""
    return np.all([term.has_finite_effects for term in terms.values()], axis=0)


def identify(terms: Factors, is_least: np.ndarray, is_most: np.ndarray) -> dict[str, Absorbed]:
    """Return the terms with their attributes set, however the factors nest or fall apart.

    ``is_least`` and ``is_most`` say whether each row's count is the least, or the greatest, that
    it could be.
    """
    terms = {
        key: replace(
            term,
            infinite_sign=infinite_signs(term.codes, is_least, is_most, len(term.levels)),
            shares=np.empty((0, 1)),  # So the structure has no constraint.
        )
        for key, term in terms.items()
    }
    structure = Structure(terms)
    # A count that is both, as a hurdle's zero is, says nothing of any effect.
    is_used = _has_finite_effects(terms) & ~(is_least & is_most)
    n_rows = _level_totals(structure, is_used)

    # A redundant level's pivot is nothing but the ridge, and so grows with it. A level with no
    # used rows gets a pivot of 1, only so that the matrix can be factored.
    def pivots(ridge: float) -> np.ndarray:
        return _factor_cross_product(structure, is_used, ridge * n_rows + (n_rows == 0)).pivots

    is_free = (n_rows > 0) & (pivots(10 * _RIDGE) < 2 * pivots(_RIDGE))

    # Take random effects, and subtract the free effects that give the rows the same totals.
    null = np.random.default_rng(0).normal(size=structure.size)
    seen_by_rows = _level_totals(structure, is_used * _row_totals(structure, null))
    null -= _factor_cross_product(structure, is_used, HELD * ~is_free).solve(seen_by_rows)

    shares = np.zeros(structure.size)
    for places in structure.places.values():
        shares[places] = (n_rows[places] > 0) / max(np.count_nonzero(n_rows[places]), 1)
    if abs(shares @ null) > ROUNDING:  # An equal average would depend on which levels are held.
        shares = n_rows / is_used.sum()
    null[n_rows == 0] = np.nan
    return {
        key: replace(terms[key], is_free=is_free[places], shares=shares[places], null=null[places])
        for key, places in structure.places.items()
    }


def _demean(terms: Factors, matrix: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Fit each column of an (n, p) matrix by least squares, with effects that average to 0.

    Returns
    -------
    effects : dict
        For each term, of shape (p, L, 1).
    residuals : ndarray of shape (n, p)
        They are 0 in any row that has an infinite effect.
    """
    structure = Structure(terms)
    is_used = _has_finite_effects(terms)
    held = structure.join({key: term.precision(np.empty(0)) for key, term in terms.items()})
    totals = np.column_stack([_level_totals(structure, is_used * column) for column in matrix.T])
    effects = _factor_cross_product(structure, is_used, held.diagonal).solve(totals)
    residuals = (matrix - _row_totals(structure, effects)) * is_used[:, None]
    return {key: effects.T[:, places] for key, places in structure.places.items()}, residuals


def within(terms: Factors, matrix: np.ndarray) -> np.ndarray:
    """Return what the factors leave of each column of an (n, p) matrix.

    Their effects must average 0, so they do not give a constant: the intercept's column survives.
    """
    if not terms:
        return matrix
    _, residuals = _demean(terms, matrix)
    return residuals


def spans(terms: Factors, predictor: Predictor, columns: np.ndarray) -> bool:
    """Tell whether the factors and a predictor's columns together can give all of ``columns``."""
    if not terms:
        return predictor.spans(columns)
    within_levels = within(terms, np.hstack([predictor.basis.q, columns]))
    regressors, targets = np.hsplit(within_levels, [len(predictor.columns)])
    residuals = targets - regressors @ np.linalg.lstsq(regressors, targets)[0]
    tolerance = ROUNDING * np.abs(columns).max(axis=0) + 1e-12
    return bool((np.abs(residuals) <= tolerance).all())


class AbsorbedPart(NamedTuple):
    """The part of some columns that the factors give.

    Attributes
    ----------
    effects : dict
        For each factor, the effects that give it, of shape (columns, L, 1).
    """

    effects: dict[str, np.ndarray]

    @classmethod
    def of(cls, terms: Factors, matrix: np.ndarray) -> "AbsorbedPart":
        """Fit the columns of a matrix on the training rows."""
        if not terms:
            return cls({})
        effects, _ = _demean(terms, matrix)
        return cls(effects)

    def at(self, latent: Mapping[str, LatentTerm]) -> np.ndarray | float:
        """Return the part, rows by columns, on the rows of a design's ``latent`` terms."""
        return sum(latent[key].at(effects).T for key, effects in self.effects.items())

    @property
    def is_nonzero(self) -> np.ndarray:
        """Whether each column has such a part; a single False if there are no factors."""
        by_factor = [
            np.abs(effects).max(axis=(1, 2)) > ROUNDING for effects in self.effects.values()
        ]
        return np.any(by_factor, axis=0)


def have_connected_levels(
    terms: Factors, latent: Mapping[str, LatentTerm], n_rows: int
) -> np.ndarray:
    """Tell in which new rows, given their ``latent`` terms, the sum of the effects is determined.

    The factors' ``null`` is a change in their effects that moves no fitted row. A new row that it
    moves has no estimate.
    """
    change = np.zeros(n_rows)
    for key, term in terms.items():
        change += latent[key].at(term.null)
    # ``null`` is NaN for a level with no row that counts, as when its effect is infinite. A new row
    # of such a level passes.
    return ~(np.abs(change) > ROUNDING)
