"""Dense terms, whose effects are few or all correlated: smooths, and fields given by a covariance.

Here Λ is one matrix over all the m = L q effects, b = Λ(θ) u, and may be any function of θ. The
effects make a dense border of the joint precision. The rest of the notation is that of `base`.

A diagonal matrix is passed as a vector of shape (m,), and any other has the shape (m, m).
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np
from scipy import linalg, sparse

from pymc_cmp._blas import threads_for
from pymc_cmp.regression.terms.base import LatentTerm
from pymc_cmp.regression.terms.field import Field

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Stands for a scale of 0, where a derivative relative to Λ would not exist.
_TINY = 1e-8

_Scales = TypeVar("_Scales")


def multiply(
    factor: np.ndarray, right: np.ndarray | sparse.sparray, transposed: bool = False
) -> np.ndarray:
    """Return ``factor @ right``, or ``factor.T @ right``, where a vector is a diagonal factor."""
    if factor.ndim == 2:
        n_columns = right.shape[1] if right.ndim == 2 else 1
        with threads_for(min(len(factor), n_columns)):
            return (factor.T if transposed else factor) @ right
    if not isinstance(right, np.ndarray) and sparse.issparse(right):
        right = right.toarray()
    return (factor * right.T).T


def nonzero(scales: _Scales) -> _Scales:
    """Replace any scale of 0 by a tiny one. Traced scales are positive, and are left alone."""
    if isinstance(scales, np.ndarray | float):
        return np.where(scales == 0, _TINY, scales)  # type: ignore[return-value]
    return scales


@dataclass(frozen=True, eq=False)
class DenseTerm(LatentTerm):
    """A term whose Λ is over all its effects. Q is the identity, or 0 for a flat prior.

    A subclass writes `whole_factor` and `relative_derivatives` in place of a precision. Its
    `lambda_derivatives` no longer make Λ: they give the length of θ, and say which entries are
    scales. The default `variance` still reads them, so override it unless each effect has the
    variance ``theta[0] ** 2``.
    """

    is_dense: ClassVar[bool] = True

    @abstractmethod
    def whole_factor(self, theta: np.ndarray) -> np.ndarray:
        """Return Λ, given a θ of shape (k,): its diagonal (m,), or a lower triangle (m, m).

        It is called at every point of a search, where a scale may be negative or 0. Λ must have an
        inverse even so: pass each scale through `nonzero`.
        """

    @abstractmethod
    def relative_derivatives(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return inverse(Λ) dΛ/dθ[j] for each of the k entries of θ, of shape (m,) or (m, m).

        It is called for every gradient. For an sd that multiplies all of Λ, the answer is
        ``np.full(m, 1 / nonzero(sd))``. For a parameter of a covariance C whose Cholesky factor is
        Λ, it is the lower triangle of inverse(Λ) dC inverse(Λ)', with the diagonal halved.
        """

    def effects(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return multiply(self.whole_factor(theta), u.ravel()).reshape(self.shape)

    def spherical(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        factor = self.whole_factor(theta)
        if factor.ndim == 1:
            u = effects.ravel() / factor
        else:
            u = linalg.solve_triangular(factor, effects.ravel(), lower=True, check_finite=False)
        return u.reshape(self.shape)


@dataclass(frozen=True, eq=False)
class DenseField(DenseTerm, Field):
    """A field of one column, whose Λ is its sd times a Cholesky factor of shape (L, L).

    A subclass writes what a `Field` and a `DenseTerm` do, but `symbolic_root` in place of
    `effects_precision`. `known.Known` is the simplest.

    The sampler's coordinates follow an sd, or an sd and a range. A rho may take the range's place:
    the density is still exact, but the coordinates ignore it, so it may mix slowly.
    """

    @abstractmethod
    def symbolic_root(self, values: "TensorVariable") -> "TensorVariable | np.ndarray":
        """Return Λ for an sd of 1, a lower triangle of shape (L, L), for the prior of a posterior.

        It is called when a PyMC model is built. ``values`` is a PyTensor vector of shape (k,) with
        the `hyperparameters` on the user's scale: the range itself, and not its log as in θ. Use
        ``pytensor.tensor`` for whatever depends on it. A constant factor may be a NumPy array.
        """
