"""Fixed effects that are integrated out under a flat prior, as they are for REML."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.terms.absorbed import Absorbed
from pymc_cmp.regression.terms.base import LatentTerm, Precision, TermInputs

_ONE_LEVEL = pd.RangeIndex(1)


@dataclass(frozen=True, eq=False)
class Unpenalised(LatentTerm):
    """Effects that no formula asks for. Λ is the identity, and Q is 0."""

    @classmethod
    def build(cls, rows: TermInputs) -> Iterator[Self]:
        return iter(())

    def __str__(self) -> str:
        return self.factor

    @property
    def lambda_derivatives(self) -> np.ndarray:
        return np.empty((0, len(self.columns), len(self.columns)))

    def covariance_factor(self, theta: np.ndarray) -> np.ndarray:
        return np.eye(len(self.columns))

    def precision(self, theta: np.ndarray) -> Precision:
        return Precision(0.0)

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self.at(fitted)


@dataclass(frozen=True, eq=False)
class Coefficients(Unpenalised):
    """A predictor's coefficients, in its orthogonal basis."""

    is_dense: ClassVar[bool] = True

    @classmethod
    def of(cls, name: str, predictor: Predictor) -> Self:
        """Take them from the predictor of this name."""
        codes = np.zeros(len(predictor.offset), np.intp)
        return cls(name, "coefficients", predictor.basis.q, predictor.columns, _ONE_LEVEL, codes)


@dataclass(frozen=True, eq=False)
class IntegratedAbsorbed(Absorbed):
    """An absorbed factor that enters the log-determinant."""

    is_random: ClassVar[bool] = True
