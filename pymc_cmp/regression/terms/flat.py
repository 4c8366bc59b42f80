"""Fixed effects that are integrated out under a flat prior, as they are for REML."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.terms.absorbed import Absorbed
from pymc_cmp.regression.terms.base import Precision, TermInputs
from pymc_cmp.regression.terms.smooth import ONE_LEVEL, Smooth


@dataclass(frozen=True, eq=False)
class Coefficients(Smooth):
    """A predictor's coefficients, in its orthogonal basis: a smooth with no penalty."""

    @classmethod
    def of(cls, name: str, predictor: Predictor) -> Self:
        """Take them from the predictor of this name."""
        q, names = predictor.basis.q, predictor.columns
        codes, shares = np.zeros(len(q), np.intp), np.empty((len(names), 0))
        return cls(name, "coefficients", q, names, ONE_LEVEL, codes, shares, [])

    @classmethod
    def build(cls, rows: TermInputs) -> Iterator[Self]:
        return iter(())  # No formula asks for them.

    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        return np.ones(len(self.columns))

    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        return []

    def precision(self, theta: np.ndarray) -> Precision:
        return Precision(0.0)


@dataclass(frozen=True, eq=False)
class IntegratedAbsorbed(Absorbed):
    """An absorbed factor that enters the log-determinant."""

    is_random: ClassVar[bool] = True
