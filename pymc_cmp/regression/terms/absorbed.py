"""Absorbed factors: a fixed effect for each level, maximised over and left out of the coefficients.

As a latent term, such a factor has Λ = 1 and Q = 0. The intercept stays among the coefficients,
though tables do not show it, as the average level. So the effects are constrained to average 0, and
a row that is "typical" takes none of them.

The counts do not determine every effect. A level whose counts are all 0 has an effect of minus
infinity, and with several factors some levels are redundant: their indicators are combinations of
the others'. `identify` finds both kinds, and a huge precision holds their u at 0.

Below, D is the matrix of every factor's indicators, with a row for each row of the data.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pymc_cmp.linalg import Cholesky
from pymc_cmp.regression.terms.base import LatentTerm, Precision, TermInputs
from pymc_cmp.regression.terms.structure import Structure

# The precision that holds a u at 0.
_HELD = 1e60
# An effect of this size, on the log scale, is as good as infinite.
_AT_LIMIT = 25.0
# A ridge of this relative size lets D'D be factored though some levels are redundant.
_RIDGE = 1e-11
# Among effects of size 1, less than this is 0.
ROUNDING = 1e-7


def _unset() -> np.ndarray:
    """Return the value that a field of `Absorbed` has until `identify` sets it."""
    return np.empty((0, 1))


@dataclass(frozen=True, eq=False)
class Absorbed(LatentTerm):
    """One factor's fixed effects. `identify` sets the attributes below, each of shape (L, 1).

    Attributes
    ----------
    infinite_sign : ndarray
        -1 or 1 where the counts send the effect to that infinity, and otherwise 0.
    is_free : ndarray of bool
        Whether the effect is estimated: false for an infinite effect, and for a redundant level.
    shares : ndarray
        The weights of the average level: equal ones, or else by the number of rows.
    null : ndarray
        This factor's part of a random change in all the factors' effects that changes no training
        row. A new row can be predicted only if the change leaves it alone too.
    """

    infinite_sign: np.ndarray = field(default_factory=_unset)
    is_free: np.ndarray = field(default_factory=_unset)
    shares: np.ndarray = field(default_factory=_unset)
    null: np.ndarray = field(default_factory=_unset)

    is_random: ClassVar[bool] = False

    @classmethod
    def build(cls, inputs: TermInputs) -> Iterator[Self]:
        for columns in inputs.formulas.absorbed:
            factor = ":".join(columns)
            if inputs.view == "new":
                cls.refuse_new(factor)
            levels, codes = inputs.code(f"absorbed {factor}", columns)
            yield cls("mu", factor, np.ones((inputs.table.size, 1)), ["Intercept"], levels, codes)

    @staticmethod
    def refuse_new(factor: str) -> None:
        """Raise, as fixed effects say nothing of a level yet unseen."""
        raise ValueError(
            f"The effects of {factor!r} are absorbed, so there is nothing to average over. "
            f"Pass groups='typical' for the average level, or write (1 | {factor}) instead."
        )

    def __str__(self) -> str:
        return f"absorbed {self.factor}"

    def key(self, label: str) -> str:
        return str(self)

    @property
    def lambda_derivatives(self) -> np.ndarray:
        return np.empty((0, 1, 1))  # There is no θ.

    def covariance_factor(self, theta: np.ndarray) -> np.ndarray:
        return np.ones((*theta.shape[:-1], 1, 1))

    def precision(self, theta: np.ndarray) -> Precision:
        is_held = ~self.is_free
        return Precision(_HELD * is_held, log_det=np.log(_HELD) * is_held.sum())

    @property
    def constraints(self) -> dict[str, np.ndarray]:
        return {"the average level": self.shares} if self.shares.size else {}

    def effects(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return u + _AT_LIMIT * self.infinite_sign

    def spherical(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return effects * self.is_free

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self.at(fitted)

    @property
    def n_parameters(self) -> int:
        """The number of levels that are not redundant. One of them is the intercept."""
        return int((self.is_free | (self.infinite_sign != 0)).sum())


def limits(
    codes: np.ndarray, is_least: np.ndarray, is_most: np.ndarray, size: int = 0
) -> np.ndarray:
    """Give -1 to each level whose counts are all the least possible, and 1 if all the greatest.

    The arrays have an entry for each row. The result is a column, with at least ``size`` levels,
    and has 0 for every other level.
    """
    n_rows = np.bincount(codes, minlength=size)
    n_above_least = np.bincount(codes, ~is_least, size)
    n_below_most = np.bincount(codes, ~is_most, size)
    signs = np.where(n_above_least == 0, -1, n_below_most == 0)
    return np.where(n_rows > 0, signs, 0)[:, None]


def _factor_cross_product(structure: Structure, is_used: np.ndarray, ridge: np.ndarray) -> Cholesky:
    """Factor D'D + diag(ridge), where D has only the rows that are used."""
    return structure.factorize([is_used] * len(structure.pairs), Precision(ridge))


def _level_totals(structure: Structure, values: np.ndarray) -> np.ndarray:
    """Return D' values: the total over the rows of each level of each factor."""
    return np.sum([np.bincount(index, values, structure.size) for index in structure.index], axis=0)


def _row_totals(structure: Structure, effects: np.ndarray) -> np.ndarray:
    """Return D effects: each row's total over the factors."""
    return np.asarray(sum(effects[index] for index in structure.index))


def has_finite_effects(terms: Mapping[str, Absorbed]) -> np.ndarray:
    """Tell, for each row, whether none of its absorbed effects is infinite."""
    return np.all([term.infinite_sign[term.codes, 0] == 0 for term in terms.values()], axis=0)


def identify(
    terms: Mapping[str, Absorbed], is_least: np.ndarray, is_most: np.ndarray
) -> dict[str, Absorbed]:
    """Return the terms with their attributes set, however the factors nest or fall apart.

    ``is_least`` and ``is_most`` say whether each row's count is the least, or the greatest, that
    it could be.
    """
    terms = {
        key: replace(
            term,
            infinite_sign=limits(term.codes, is_least, is_most, len(term.levels)),
            shares=_unset(),  # So the structure has no constraint.
        )
        for key, term in terms.items()
    }
    structure = Structure(terms)
    is_used = has_finite_effects(terms) & ~(is_least & is_most)
    n_rows = _level_totals(structure, is_used)

    # A redundant level's pivot is nothing but the ridge, and so grows with it.
    def pivots(ridge: float) -> np.ndarray:
        return _factor_cross_product(structure, is_used, ridge * n_rows + (n_rows == 0)).pivots

    is_free = (n_rows > 0) & (pivots(10 * _RIDGE) < 2 * pivots(_RIDGE))

    # Take random effects, and subtract the free effects that give the rows the same totals.
    null = np.random.default_rng(0).normal(size=structure.size)
    seen_by_rows = _level_totals(structure, is_used * _row_totals(structure, null))
    null -= _factor_cross_product(structure, is_used, _HELD * ~is_free).solve(seen_by_rows)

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


def demean(
    terms: Mapping[str, Absorbed], matrix: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Fit each column of an (n, p) matrix by least squares, with effects that average to 0.

    Returns
    -------
    effects : dict
        For each term, of shape (p, L, 1).
    residuals : ndarray of shape (n, p)
        They are 0 in any row that has an infinite effect.
    """
    structure = Structure(terms)
    is_used = has_finite_effects(terms)
    held = structure.join({key: term.precision(np.empty(0)) for key, term in terms.items()})
    totals = np.column_stack([_level_totals(structure, is_used * column) for column in matrix.T])
    effects = _factor_cross_product(structure, is_used, held.diagonal).solve(totals)
    residuals = (matrix - _row_totals(structure, effects)) * is_used[:, None]
    return {key: effects.T[:, places] for key, places in structure.places.items()}, residuals


def by_level(
    terms: Mapping[str, Absorbed], effects: Mapping[str, np.ndarray], intercept: float
) -> dict[str, pd.Series]:
    """Label each factor's effects as fixest does.

    The first factor's effects hold the intercept. In each other factor, the first finite one is 0.
    """
    first_key = next(iter(terms), None)
    labelled = {}
    for key, term in reversed(list(terms.items())):
        infinities = np.copysign(np.inf, term.infinite_sign)
        values = np.where(term.infinite_sign == 0, effects[key], infinities)[:, 0]
        reference = -intercept if key == first_key else values[np.isfinite(values)][0]
        levels = term.levels.rename(term.factor)
        labelled[term.factor] = pd.Series(values - reference, levels, name="effect")
        intercept += reference
    return dict(reversed(labelled.items()))
