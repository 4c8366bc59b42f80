"""Absorbed factors: a fixed effect for each level, maximised over and left out of the coefficients.

As a latent term, such a factor has Λ = 1 and Q = 0. The intercept stays among the coefficients,
though tables do not show it, as the average level. So the effects are constrained to average 0, and
a row that is "typical" takes none of them.

The counts do not determine every effect. A level whose counts are all 0 has an effect of minus
infinity, and with several factors some levels are redundant: their indicators are combinations of
the others'. `design.absorption.identify` finds both kinds, and a huge precision holds their u at 0.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pymc_cmp._storage import fields_of
from pymc_cmp.regression.terms.base import LatentTerm, Precision, TermInputs

# The precision that holds a u at 0.
HELD = 1e60
# An effect of this size, on the log scale, is as good as infinite.
_AT_LIMIT = 25.0


def _unset() -> np.ndarray:
    """Return the value that a field of `Absorbed` has until the design is identified."""
    return np.empty((0, 1))


@dataclass(frozen=True, eq=False)
class Absorbed(LatentTerm):
    """One factor's fixed effects. A training design sets the attributes below, of shape (L, 1).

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
            key = f"absorbed {factor}"
            if inputs.view == "new":
                inputs.trained[key].require_distribution()
            levels, codes = inputs.code(key, columns)
            yield cls("mu", factor, np.ones((inputs.table.size, 1)), ["Intercept"], levels, codes)

    def require_distribution(self) -> None:
        raise ValueError(
            f"The effects of {self.factor!r} are absorbed, so there is nothing to average over. "
            f"Pass groups='typical' for the average level, or write (1 | {self.factor}) instead."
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
        # Under REML the held effects add as much to log det H, so the two cancel.
        return Precision(HELD * is_held, log_det=np.log(HELD) * is_held.sum())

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
    def has_finite_effects(self) -> np.ndarray:
        return self.infinite_sign[self.codes, 0] == 0

    @cached_property
    def share_at_origin(self) -> np.ndarray | None:
        return self.at(_AT_LIMIT * self.infinite_sign) if self.infinite_sign.any() else None

    def as_random(self) -> LatentTerm:
        return IntegratedAbsorbed(**fields_of(self))

    @property
    def n_parameters(self) -> int:
        """The number of levels that are not redundant. One of them is the intercept."""
        return int((self.is_free | (self.infinite_sign != 0)).sum())


@dataclass(frozen=True, eq=False)
class IntegratedAbsorbed(Absorbed):
    """An absorbed factor that is integrated out, and so enters the log-determinant."""

    is_random: ClassVar[bool] = True


def infinite_signs(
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


def labelled_effects(
    terms: Mapping[str, Absorbed], effects: Mapping[str, np.ndarray], intercept: float
) -> dict[str, pd.Series]:
    """Label each factor's effects as fixest does.

    The first factor's effects hold the intercept. In each other factor, the first finite one is 0.
    """
    first_key = next(iter(terms), None)
    labelled = {}
    # The first factor comes last, once the others' references have joined the intercept.
    for key, term in reversed(list(terms.items())):
        infinities = np.copysign(np.inf, term.infinite_sign)
        values = np.where(term.infinite_sign == 0, effects[key], infinities)[:, 0]
        reference = -intercept if key == first_key else values[np.isfinite(values)][0]
        levels = term.levels.rename(term.factor)
        labelled[term.factor] = pd.Series(values - reference, levels, name="effect")
        intercept += reference
    return dict(reversed(labelled.items()))
