"""Absorbed factors: a fixed effect for each level, maximised over and left out of the coefficients.

The intercept stays, unseen, as the average level. So the effects average to 0, and a row that is
"typical" takes none of them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pymc_cmp.linalg import Cholesky
from pymc_cmp.regression.terms.base import LatentTerm, Precision, TermInputs
from pymc_cmp.regression.terms.structure import Structure

# The precision that holds an effect where it is; and an effect that is as good as infinite.
_HELD, _AT_LIMIT = 1e60, 25.0
# A pivot that follows a ridge of this relative size is that of a level which the others give.
_RIDGE = 1e-11
# Among effects of size 1, less than this is 0.
ROUNDING = 1e-7
_nothing = partial(np.empty, (0, 1))


@dataclass(frozen=True, eq=False)
class Absorbed(LatentTerm):
    """One factor's effects, for which Λ is 1 and Q is 0. `identify` sets the fields, by level.

    Attributes
    ----------
    infinite_sign : ndarray
        -1 or 1 where the counts send the effect to that infinity, and otherwise 0.
    is_free : ndarray of bool
        False there, and for the levels that are held at 0 as the other factors give them.
    shares : ndarray
        The weights of the average level: equal ones, or else by the number of rows.
    null : ndarray
        A change in all the factors' effects that changes no training row, and so no row that can
        be predicted.
    """

    infinite_sign: np.ndarray = field(default_factory=_nothing)
    is_free: np.ndarray = field(default_factory=_nothing)
    shares: np.ndarray = field(default_factory=_nothing)
    null: np.ndarray = field(default_factory=_nothing)

    is_random: ClassVar[bool] = False

    @classmethod
    def build(cls, rows: TermInputs) -> Iterator[Self]:
        for columns in rows.formulas.absorbed:
            factor, ones = ":".join(columns), np.ones((rows.table.size, 1))
            if rows.view == "new":
                cls.refuse_new(factor)
            yield cls("mu", factor, ones, ["Intercept"], *rows.code(f"absorbed {factor}", columns))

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
        return np.empty((0, 1, 1))

    def covariance_factor(self, theta: np.ndarray) -> np.ndarray:
        return np.ones((*theta.shape[:-1], 1, 1))

    def precision(self, theta: np.ndarray) -> Precision:
        return Precision(_HELD * ~self.is_free, log_det=np.log(_HELD) * (~self.is_free).sum())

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
        """Count the levels that the other factors do not give; one of them is the intercept."""
        return int((self.is_free | (self.infinite_sign != 0)).sum())


def limits(
    codes: np.ndarray, is_least: np.ndarray, is_most: np.ndarray, size: int = 0
) -> np.ndarray:
    """Give -1 to each level whose counts are all the least possible, and 1 if all the greatest."""
    rows, above, below = (np.bincount(codes, x, size) for x in (None, ~is_least, ~is_most))
    return (np.where(above == 0, -1, below == 0) * (rows > 0))[:, None]


def _cross_product(structure: Structure, rows: np.ndarray, diagonal: np.ndarray) -> Cholesky:
    """Factor that of the indicators on some rows, with something added to its diagonal."""
    return structure.factorize([rows] * len(structure.pairs), Precision(diagonal))


def _totals(structure: Structure, values: np.ndarray) -> np.ndarray:
    return np.sum([np.bincount(index, values, structure.size) for index in structure.index], axis=0)


def _is_finite(terms: Mapping[str, Absorbed]) -> np.ndarray:
    """Tell in which rows no effect is at a limit."""
    return np.all([term.infinite_sign[term.codes, 0] == 0 for term in terms.values()], axis=0)


def identify(
    terms: Mapping[str, Absorbed], is_least: np.ndarray, is_most: np.ndarray
) -> dict[str, Absorbed]:
    """Find the effects that the counts determine, however the factors nest or fall apart."""
    terms = {
        key: replace(
            x, infinite_sign=limits(x.codes, is_least, is_most, len(x.levels)), shares=_nothing()
        )
        for key, x in terms.items()
    }
    structure, rows = Structure(terms), _is_finite(terms) & ~(is_least & is_most)
    counts = _totals(structure, rows)
    low, high = (
        _cross_product(structure, rows, ridge * counts + (counts == 0)).pivots
        for ridge in (_RIDGE, 10 * _RIDGE)
    )
    is_free = (counts > 0) & (high < 2 * low)
    null = np.random.default_rng(0).normal(size=structure.size)
    moved = _totals(structure, rows * sum(null[index] for index in structure.index))
    null -= _cross_product(structure, rows, _HELD * ~is_free).solve(moved)
    shares = np.zeros(structure.size)
    for places in structure.places.values():
        shares[places] = (counts[places] > 0) / max(np.count_nonzero(counts[places]), 1)
    if abs(shares @ null) > ROUNDING:  # That average would depend on which levels are held at 0.
        shares = counts / rows.sum()
    null[counts == 0] = np.nan
    return {
        key: replace(terms[key], is_free=is_free[places], shares=shares[places], null=null[places])
        for key, places in structure.places.items()
    }


def demean(terms: Mapping[str, Absorbed], matrix: np.ndarray) -> tuple[dict, np.ndarray]:
    """Fit each column by effects that average to 0; return those, and the residuals."""
    structure, rows = Structure(terms), _is_finite(terms)
    held = structure.join({key: term.precision(np.empty(0)) for key, term in terms.items()})
    totals = np.column_stack([_totals(structure, rows * column) for column in matrix.T])
    solved = _cross_product(structure, rows, np.asarray(held.diagonal)).solve(totals)
    residuals = (matrix - sum(solved[index] for index in structure.index)) * rows[:, None]
    return {key: solved.T[:, places] for key, places in structure.places.items()}, residuals


def by_level(terms: Mapping[str, Absorbed], effects: Mapping, intercept: float) -> dict:
    """Label the effects as fixest does: the first factor's hold the intercept."""
    found = {}
    for key, term in reversed(list(terms.items())):
        values = np.where(
            term.infinite_sign == 0, effects[key], np.copysign(np.inf, term.infinite_sign)
        )[:, 0]
        shift = -intercept if key == next(iter(terms)) else values[np.isfinite(values)][0]
        found[term.factor] = pd.Series(
            values - shift, term.levels.rename(term.factor), name="effect"
        )
        intercept += shift
    return dict(reversed(found.items()))
