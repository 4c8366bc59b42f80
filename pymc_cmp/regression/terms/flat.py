"""Coefficients as a latent term with a flat prior, Q = 0, so that REML can integrate them out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.terms.base import Precision, TermInputs
from pymc_cmp.regression.terms.smooth import ONE_LEVEL, Smooth


@dataclass(frozen=True, eq=False)
class Coefficients(Smooth):
    """A predictor's coefficients, in its orthogonal basis: a smooth with no penalty, and no θ."""

    @classmethod
    def of(cls, name: str, predictor: Predictor) -> Self:
        """Return the term that stands for the coefficients of the predictor of this name."""
        basis = predictor.basis.q
        return cls(
            predictor=name,
            factor="coefficients",
            matrix=basis,
            columns=predictor.columns,
            levels=ONE_LEVEL,
            codes=np.zeros(len(basis), np.intp),
            shares=np.empty((len(predictor.columns), 0)),
            arguments=[],
        )

    @classmethod
    def build(cls, inputs: TermInputs) -> Iterator[Self]:
        return iter(())  # No formula asks for this term.

    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        return np.ones(len(self.columns))

    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        return []

    def precision(self, theta: np.ndarray) -> Precision:
        return Precision(np.zeros(self.shape))
