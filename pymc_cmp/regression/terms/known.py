"""Effects whose covariance is known but for its scale, as from a pedigree or a phylogeny.

For ``known(g, A)`` the effects have the covariance sd² A. So θ is the sd, and Λ is the sd times the
Cholesky factor of A.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import linalg

from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import Hyperparameter, TermInputs
from pymc_cmp.regression.terms.dense import DenseField, nonzero
from pymc_cmp.regression.terms.labelled import (
    as_square,
    check_symmetry,
    labelled_matrix,
    rows_among,
)
from pymc_cmp.regression.terms.matern import MOST_PLACES

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# This share of each variance is added to it, so that a singular matrix, as of clones, will serve.
_JITTER = 1e-8


@dataclass(frozen=True, eq=False)
class Known(DenseField):
    """Every label of the matrix A is a level, whether or not the data have a row of it.

    Attributes
    ----------
    root : ndarray of shape (L, L)
        The lower Cholesky factor of A.
    """

    root: np.ndarray

    spelling = "known"

    @classmethod
    def of(cls, call: FieldCall, inputs: TermInputs) -> Self:
        ones = np.ones((inputs.table.size, 1))
        trained = inputs.trained.get(call.label)
        if trained is not None:
            assert isinstance(trained, cls)
            return replace(trained, matrix=ones, codes=rows_among(trained.levels, call, inputs))

        subject = f"The matrix of {call.label}"
        frame = as_square(call.matrix, subject)
        if len(frame) > MOST_PLACES:
            raise ValueError(
                f"{subject} has {len(frame):,} levels, and the limit is {MOST_PLACES:,}. "
                "Keep only the rows and columns of those in the data, which changes no estimate."
            )
        levels, covariance = labelled_matrix(frame, subject)
        check_symmetry(levels, covariance, subject)
        root = _cholesky(covariance, subject)
        codes = rows_among(levels, call, inputs)
        return cls("mu", call.label, ones, ["Intercept"], levels, codes, root)

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        return [Hyperparameter("sd", "sd")]

    @cached_property
    def _variances(self) -> np.ndarray:
        """The diagonal of A, followed by its mean for each level that A lacks."""
        diagonal = (self.root**2).sum(axis=1)
        n_unseen = self.n_levels - len(diagonal)
        return np.pad(diagonal, (0, n_unseen), constant_values=diagonal.mean())

    @cached_property
    def to_theta(self) -> np.ndarray:
        """Scale the search, so that 1 gives the effects a mean variance of 1 in any units of A."""
        return np.eye(1) / np.sqrt(self._variances.mean())

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return super().variance(theta) * self._variances[self.codes]

    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        return nonzero(theta[0]) * self.root

    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        return [np.full(len(self.root), 1 / nonzero(theta[0]))]

    def symbolic_root(self, values: "TensorVariable") -> np.ndarray:
        return self.root

    def realise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        n_fitted = len(self.root)
        effects = normals * np.sqrt(self._variances)[:, None]  # Unseen levels are independent.
        effects[..., :n_fitted, 0] = normals[..., :n_fitted, 0] @ self.root.T
        return theta[0] * effects


def _cholesky(covariance: np.ndarray, subject: str) -> np.ndarray:
    """Return the lower Cholesky factor of a user's matrix, which errors call ``subject``."""
    variances = covariance.diagonal()
    root, failed = linalg.lapack.dpotrf(covariance + np.diag(_JITTER * variances), lower=True)
    if failed:
        cause = "a negative eigenvalue" if variances.min() > 0 else "a variance of 0 or less"
        raise ValueError(
            f"{subject} is not a covariance matrix: it has {cause}. If it holds distances, "
            "convert them; if it was rounded, keep more digits."
        )
    return root
