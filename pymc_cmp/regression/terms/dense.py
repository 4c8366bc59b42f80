"""Terms whose effects are few or all linked, and so are handled together, as a dense border."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, sparse

from pymc_cmp.regression.terms.base import LatentTerm
from pymc_cmp.regression.terms.field import Field

# Stands for a scale of 0, where a derivative relative to Λ would not exist.
_TINY = 1e-8


def times(factor: np.ndarray, x: Any, transposed: bool = False) -> np.ndarray:
    """Multiply along the first axis by a factor, which is a vector if it is diagonal."""
    if factor.ndim == 1:
        return (factor * (x.toarray() if sparse.issparse(x) else x).T).T
    return (factor.T if transposed else factor) @ x


def nonzero(scales: Any) -> Any:
    """Move any scale of 0 by a little."""
    return (
        np.where(scales == 0, _TINY, scales) if isinstance(scales, np.ndarray | float) else scales
    )


@dataclass(frozen=True, eq=False)
class DenseTerm(LatentTerm):
    """Λ is over all the effects, and may be any function of θ. Q is the identity, or 0."""

    is_dense: ClassVar[bool] = True

    @abstractmethod
    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        """Return Λ: its diagonal, or else a lower-triangular matrix."""

    @abstractmethod
    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return the inverse of Λ times its derivative by each entry of θ, in either form."""

    def effects(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return times(self.whole_factor(theta), u.ravel()).reshape(self.shape)

    def spherical(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        if (factor := self.whole_factor(theta)).ndim == 1:
            return (effects.ravel() / factor).reshape(self.shape)
        u = linalg.solve_triangular(factor, effects.ravel(), lower=True, check_finite=False)
        return u.reshape(self.shape)


@dataclass(frozen=True, eq=False)
class DenseField(DenseTerm, Field):
    """A field of one column, whose Λ is its sd times a Cholesky factor."""

    @abstractmethod
    def symbolic_root(self, values: Any) -> Any:
        """Return that factor for PyTensor, given a vector of the `hyperparameters`."""
