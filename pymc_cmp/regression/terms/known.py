"""Effects whose covariance is known but for its scale, as from a pedigree or a phylogeny."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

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

# This share of each variance is added to it, so that a singular matrix, as of clones, will serve.
_JITTER = 1e-8


@dataclass(frozen=True, eq=False)
class Known(DenseField):
    """Every label of the matrix is a level, and θ is the sd that multiplies its ``root``."""

    root: np.ndarray

    spelling = "known"

    @classmethod
    def of(cls, call: FieldCall, rows: TermInputs) -> Self:
        ones = np.ones((rows.table.size, 1))
        if known := rows.known.get(call.label):
            return replace(known, matrix=ones, codes=rows_among(known.levels, call, rows))  # type: ignore[return-value]
        subject = f"The matrix of {call.label}"
        frame = as_square(call.matrix, subject)
        if len(frame) > MOST_PLACES:
            raise ValueError(
                f"{subject} has {len(frame):,} levels, and the limit is {MOST_PLACES:,}. "
                "Keep only the rows and columns of those in the data, which changes no estimate."
            )
        levels, matrix = labelled_matrix(frame, subject)
        check_symmetry(levels, matrix, subject)
        variances = matrix.diagonal()
        root, failed = linalg.lapack.dpotrf(matrix + np.diag(_JITTER * variances), lower=True)
        if failed:
            cause = "a negative eigenvalue" if variances.min() > 0 else "a variance of 0 or less"
            raise ValueError(
                f"{subject} is not a covariance matrix: it has {cause}. If it holds distances, "
                "convert them; if it was rounded, keep more digits."
            )
        return cls(
            "mu", call.label, ones, ["Intercept"], levels, rows_among(levels, call, rows), root
        )

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        return [Hyperparameter("sd", "sd")]

    @cached_property
    def _variances(self) -> np.ndarray:
        """Each level's, in units of θ; one that the matrix lacks has their mean."""
        own = (self.root**2).sum(axis=1)
        return np.pad(own, (0, self.n_levels - len(own)), constant_values=own.mean())

    @cached_property
    def to_theta(self) -> np.ndarray:
        return np.eye(1) / np.sqrt(self._variances.mean())

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return super().variance(theta) * self._variances[self.codes]

    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        return nonzero(theta[0]) * self.root

    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        return [np.full(len(self.root), 1 / nonzero(theta[0]))]

    def symbolic_root(self, values: Any) -> Any:
        return self.root

    def realise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        found, size = normals * np.sqrt(self._variances)[:, None], len(self.root)
        found[..., :size, 0] = normals[..., :size, 0] @ self.root.T
        return theta[0] * found
