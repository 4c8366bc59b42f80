"""The penalised part of a smooth, as random effects (Wood 2017, section 5.8).

The basis is such that every penalty is diagonal. So the effects are independent, and effect i has

    precision[i] = sum over the penalties j of shares[i, j] / θ[j]².

Λ is the diagonal matrix of precision ** -1/2, and Q is the identity. A smooth's unpenalised columns
are not here: they are among its predictor's fixed columns, under the same name.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.formula.smooths import SmoothTerms
from pymc_cmp.regression.terms.base import ArrayOrTraced, Hyperparameter, Precision, TermInputs
from pymc_cmp.regression.terms.dense import DenseTerm, nonzero

ONE_LEVEL = pd.RangeIndex(1)


@dataclass(frozen=True, eq=False)
class Smooth(DenseTerm):
    """One curve or surface: a single level, with a column for each penalised basis function.

    θ has an sd for each penalty, which is about the sd of the curves that it would allow by itself.

    Attributes
    ----------
    shares : ndarray of shape (q, k)
        The diagonal of each penalty, scaled so that each row adds up to 1. A single penalty's is
        therefore all 1.
    arguments : list of str
        The covariates. A tensor product has a penalty for each.
    """

    shares: np.ndarray
    arguments: list[str]

    is_smooth: ClassVar[bool] = True

    @classmethod
    def build(cls, inputs: TermInputs) -> Iterator[Self]:
        codes = np.zeros(inputs.table.size, np.intp)
        for smooth in inputs.formulas.smooths:
            basis = inputs.evaluate(smooth, inputs.table).matrix
            assert smooth.curve
            for key, _, penalised in curves(smooth, basis):
                yield cls(
                    predictor=smooth.call.predictor,
                    factor=key,
                    matrix=np.asfortranarray(penalised),
                    columns=[str(j + 1) for j in range(penalised.shape[1])],
                    levels=ONE_LEVEL,
                    codes=codes,
                    shares=smooth.curve.shares,
                    arguments=smooth.call.arguments,
                )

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
        """An array of shape (k, k, k) that only says that each entry of θ is a scale of its own."""
        identity = np.eye(self.shares.shape[1])
        return identity[:, None] * identity

    def _precisions(self, theta: ArrayOrTraced) -> np.ndarray:
        """Return each effect's precision, of shape (q,). It is traced if θ is."""
        return self.shares @ (1 / nonzero(theta) ** 2)

    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        if len(theta) == 1:  # Keeping the sd's sign makes Λ differentiable at 0.
            return nonzero(theta).repeat(len(self.shares))
        return self._precisions(theta) ** -0.5

    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        return list((self.shares / nonzero(theta) ** 3).T / self._precisions(theta))

    def edf_by_penalty(self, theta: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the effective degrees of freedom that each penalty leaves, of shape (k,).

        ``variances``, of shape (q,), are those of u given the counts. An effect has 1 - variance
        degrees of freedom, which go to the penalties by their parts in its precision (Wood and
        Fasiolo 2017).
        """
        if not len(theta):
            return np.empty(0)
        parts = self.shares / nonzero(theta) ** 2
        return (1 - variances) @ (parts / parts.sum(axis=1, keepdims=True))

    def effects_precision(self, theta: ArrayOrTraced) -> Precision:
        precisions = self._precisions(theta)
        return Precision(precisions, log_det=np.log(precisions).sum())

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self.at(fitted)  # Another data set has the same curve.


class CurveColumns(NamedTuple):
    """The name of one curve, and the two parts of its basis on some rows."""

    key: str
    unpenalised: np.ndarray
    penalised: np.ndarray


def curves(smooth: SmoothTerms, matrix: np.ndarray) -> Iterator[CurveColumns]:
    """Split a smooth's matrix by curve. With ``by=`` a factor, there is a curve for each level."""
    assert smooth.curve
    n_unpenalised = len(smooth.curve.names)
    for key, columns in zip(smooth.keys, np.hsplit(matrix, len(smooth.keys)), strict=True):
        yield CurveColumns(key, columns[:, :n_unpenalised], columns[:, n_unpenalised:])
