"""The penalised part of a smooth, as random effects (Wood 2017, section 5.8).

Its unpenalised columns are among its predictor's own, under the same name.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.formula.smooths import SmoothTerms
from pymc_cmp.regression.terms.base import Hyperparameter, Precision, TermInputs
from pymc_cmp.regression.terms.dense import DenseTerm, nonzero

ONE_LEVEL = pd.RangeIndex(1)


@dataclass(frozen=True, eq=False)
class Smooth(DenseTerm):
    """θ has an sd for each penalty, which is about that of the curves it would allow by itself.

    Attributes
    ----------
    shares : ndarray
        Effects by penalties: an effect's precision is the sum of these over the variances.
    arguments : list of str
    """

    shares: np.ndarray
    arguments: list[str]

    is_smooth: ClassVar[bool] = True

    @classmethod
    def build(cls, rows: TermInputs) -> Iterator[Self]:
        codes = np.zeros(rows.table.size, np.intp)
        for side in rows.formulas.smooths:
            for key, _, matrix in curves(side, rows.evaluate(side, rows.table).matrix):
                assert side.curve
                names, own = [str(j + 1) for j in range(matrix.shape[1])], side.curve.shares
                matrix, call = np.asfortranarray(matrix), side.call
                yield cls(call.predictor, key, matrix, names, ONE_LEVEL, codes, own, call.arguments)

    def __str__(self) -> str:
        return self.factor

    @property
    def z(self) -> np.ndarray:
        return self.matrix

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        if self.shares.shape[1] == 1:
            return [Hyperparameter("sd", "sd")]
        return [Hyperparameter("sd", f"sd({name})") for name in self.arguments]

    @property
    def lambda_derivatives(self) -> np.ndarray:
        unit = np.eye(self.shares.shape[1])
        return unit[:, None] * unit  # Only to say that each entry of θ is a scale of its own.

    def _precisions(self, theta: Any) -> Any:
        return self.shares @ (1 / nonzero(theta) ** 2)

    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        if len(theta) == 1:  # With its sign, it is as smooth at 0 as anywhere.
            return nonzero(theta).repeat(len(self.shares))
        return self._precisions(theta) ** -0.5

    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        return list((self.shares / nonzero(theta) ** 3).T / self._precisions(theta))

    def edf_by_penalty(self, theta: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the effective degrees of freedom that each penalty leaves.

        ``variances`` are those of u given the counts. An effect has one less its variance, which
        goes to the penalties by their parts in its precision (Wood and Fasiolo 2017).
        """
        if not len(theta):
            return np.empty(0)
        parts = self.shares / nonzero(theta) ** 2
        return (1 - variances) @ (parts / parts.sum(axis=1, keepdims=True))

    def effects_precision(self, theta: Any) -> Precision:
        return Precision(values := self._precisions(theta), log_det=np.log(values).sum())

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self.at(fitted)


def curves(side: SmoothTerms, matrix: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the name of each of a smooth's curves, its unpenalised columns and its others."""
    assert side.curve
    for key, own in zip(side.keys, np.hsplit(matrix, len(side.keys)), strict=True):
        yield key, *np.hsplit(own, [len(side.curve.names)])  # type: ignore[misc]
