"""Fields: terms that a formula writes as a call, such as ``ar1(t)`` or ``bym2(area, W)``.

The notation and the shapes are those of `base`. The simplest field has independent effects::

    @dataclass(frozen=True, eq=False)
    class Independent(Field):
        spelling = "iid"

        @classmethod
        def of(cls, call, inputs):
            levels, codes = inputs.code(call.label, call.columns)
            ones = np.ones((inputs.table.size, 1))
            return cls("mu", call.label, ones, ["Intercept"], levels, codes)

        @property
        def hyperparameters(self):
            return [Hyperparameter("sd", "sd")]

        def realise(self, theta, normals):
            return theta[0] * normals

        def effects_precision(self, theta):
            diagonal = np.ones(self.shape) / theta[0] ** 2
            return Precision(diagonal, log_det=np.log(diagonal).sum())

With the class in ``KINDS``, and "iid" among the ``FIELDS`` of `formula.calls`, a model
``y ~ x + iid(g)`` can be fitted, sampled and predicted from. For correlated effects, add `links`,
`precision` and `precision_derivatives`, as `series` does; or subclass `dense.DenseField`. Add
`variance` too, unless every effect has the variance sd².
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import LatentTerm, TermInputs

# A range of this many extents leaves only a random walk within the data.
_AS_GOOD_AS_INFINITE = 100


def by_theta(
    function: Callable[..., np.ndarray], theta: np.ndarray, *stacks: np.ndarray
) -> np.ndarray:
    """Call ``function(theta[d], *(stack[d] for stack in stacks))`` for each draw d.

    If there is one θ, or all are equal, a single call takes the whole stacks. So the function takes
    a θ of shape (k,), and arrays with or without a leading axis of draws.
    """
    thetas = theta.reshape(-1, theta.shape[-1])
    if len(thetas) == 1 or (thetas == thetas[0]).all():
        return function(thetas[0], *stacks)
    return np.array([function(*arguments) for arguments in zip(theta, *stacks, strict=True)])


@dataclass(frozen=True, eq=False)
class Field(LatentTerm):
    """A term of the mean that is written as a call. By default it has one column, and Λ is θ[0].

    A subclass sets `spelling`, and writes `of`, `hyperparameters`, `realise` and, for ``sample()``,
    `effects_precision`.

    Attributes
    ----------
    spelling : str
        The name of the call in a formula.
    """

    spelling: ClassVar[str]

    @classmethod
    @abstractmethod
    def of(cls, call: FieldCall, inputs: TermInputs) -> Self:
        """Return the term that one call asks for, on the training rows or on new ones.

        Its ``predictor`` is "mu", and its ``factor`` must be ``call.label``.

        Parameters
        ----------
        call : FieldCall
            It has the names of the ``columns`` before any bar, those ``within`` which the field is
            repeated, any ``matrix`` and the ``options``.
        inputs : TermInputs
            For new rows, ``inputs.trained[call.label]`` is the term on the training rows, whose
            levels must be kept. New rows may lack the call's columns: each row is then of an unseen
            level of its own. `TermInputs.code` sees to both.
        """

    def realise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Turn standard normals into a draw of the effects, scale included, for `draw`.

        Parameters
        ----------
        theta : ndarray of shape (k,)
            As in `precision`, so a rho is ``tanh(theta[j])``.
        normals : ndarray of shape (..., n_levels, q)
            The fitted levels come first, and then any unseen ones. Unless the field is a
            `KrigedField`, draw the unseen effects independently of the fitted, as `Known` does.

        Returns
        -------
        ndarray of shape (..., n_levels, q)
        """
        raise NotImplementedError

    @classmethod
    def build(cls, inputs: TermInputs) -> Iterator[Self]:
        for call in inputs.formulas.fields:
            if call.name == cls.spelling:
                yield cls.of(call, inputs)

    def __str__(self) -> str:
        return self.factor

    @property
    def units(self) -> np.ndarray:
        """One unit for all the rows, as any two levels may be correlated."""
        return np.zeros_like(self.codes)

    @property
    def lambda_derivatives(self) -> np.ndarray:
        """1 for the sd, and 0 for each other hyperparameter, of shape (k, 1, 1)."""
        return np.eye(len(self.hyperparameters), 1)[:, :, None]

    @property
    def n_levels(self) -> int:
        """The number of levels, unseen ones too."""
        return max(len(self.levels), self.codes.max(initial=0) + 1)

    def _draw_effects(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        """Draw effects of shape (..., n_levels, q) from the prior, given a θ of shape (..., k)."""
        normals = rng.standard_normal((*theta.shape[:-1], self.n_levels, self.shape[1]))
        return by_theta(self.realise, theta, normals)

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self.at(self._draw_effects(rng, theta))

    def draw_unseen(
        self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray
    ) -> np.ndarray:
        """Draw a fresh field, and add the kriging of its errors at the fitted levels.

        By Matheron's rule, that is a draw of the field given its fitted effects.
        """
        fresh = self._draw_effects(rng, theta)
        errors = fitted - fresh[..., : len(self.levels), :]
        return self.at(fresh) + self.share(theta, errors)


@dataclass(frozen=True, eq=False)
class KrigedField(Field):
    """A field of one column whose unseen levels lie between or beyond the fitted ones.

    Kriging is the normal distribution of the U unseen effects given the L fitted ones. With the
    correlations R between the unseen (u) and the fitted (f) levels,

        weights W = R_uf inverse(R_ff),    mean = W b_f,    covariance = sd² (R_uu - W R_fu).

    Predictions call the methods below, on the term of their new rows.
    """

    is_kriged: ClassVar[bool] = True

    @abstractmethod
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Return each row's time or place, as the arguments of `on`: arrays of length n."""

    @abstractmethod
    def on(self, *coordinates: np.ndarray) -> Self:
        """Return the term on rows at these coordinates; each new time or place is a new level."""

    @abstractmethod
    def kriging_weights(self, theta: np.ndarray) -> np.ndarray | sparse.csr_array:
        """Return W, of shape (U, L), given a θ of shape (k,)."""

    @abstractmethod
    def kriged(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return the unseen effects' means, (..., U), given θ (..., k) and fitted ones (..., L)."""

    @abstractmethod
    def variance_left(self, theta: np.ndarray) -> np.ndarray:
        """Return the share of each unseen effect's variance that the fitted effects leave.

        θ is of shape (..., k), and the result broadcasts to (..., U).
        """

    @abstractmethod
    def unseen_covariance(self, theta: np.ndarray, slopes: sparse.csr_array) -> np.ndarray:
        """Return the (s, s) covariance of s sums of the unseen effects, given the fitted effects.

        θ is of shape (k,), and ``slopes``, of shape (s, U), has the weights in each sum.
        """

    @abstractmethod
    def reach(self, theta: np.ndarray) -> float:
        """Return the distance over which the correlation falls, in extents of the fitted levels.

        The *extent* is the length of the longest series, or the greatest distance between places.
        `optimize.scales` uses the word "reach" for the entry of θ that sets this distance.
        """

    def is_drifting(self, theta: np.ndarray) -> bool:
        return bool(theta[0] != 0 and self.reach(theta) > _AS_GOOD_AS_INFINITE)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return the term on some of its rows, with only the unseen levels that those have."""
        if not self.has_unseen:
            return super().take(rows)
        taken = self.on(*(coordinate[rows] for coordinate in self.coordinates()))
        taken.matrix[:] = self.matrix[rows]
        return taken

    def share(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        if not self.has_unseen:
            return self.at(effects)
        unseen_means = self.kriged(theta, effects[..., 0])
        return self.at(np.concatenate([effects, unseen_means[..., None]], axis=-2))

    def expected_z(self, theta: np.ndarray) -> np.ndarray | sparse.csr_array:
        if not self.has_unseen:
            return self.z
        n_rows = len(self.codes)
        n_fitted = len(self.levels)
        places = np.arange(n_rows), self.codes
        by_level = sparse.csr_array((self.matrix[:, 0], places), (n_rows, self.n_levels))
        of_unseen = by_level[:, n_fitted:] @ self.kriging_weights(theta)
        return of_unseen if self.is_unseen.all() else of_unseen + by_level[:, :n_fitted]

    def seen_parts(self, theta: np.ndarray) -> list[Self]:
        """Return a part for each row's first fitted level, another for its second, and so on."""
        if not self.has_unseen:
            return [self]
        z = sparse.csr_array(self.expected_z(theta))
        starts = z.indptr[:-1]
        n_levels_read = np.diff(z.indptr)
        # A row that has no more levels takes its first again, with a weight of 0. The last rows
        # may have none at all, so one more entry follows.
        levels = np.append(z.indices, 0)
        weights = np.append(z.data, 0.0)
        parts = []
        for k in range(n_levels_read.max(initial=1)):
            has_more = k < n_levels_read
            places = starts + k * has_more
            matrix = (weights[places] * has_more)[:, None]
            parts.append(replace(self, matrix=matrix, codes=levels[places]))
        return parts

    def unseen_variance(self, theta: np.ndarray) -> np.ndarray:
        left_if_unseen = self.variance_left(theta).clip(0)
        left_if_fitted = np.zeros((*left_if_unseen.shape[:-1], len(self.levels)))
        left = np.concatenate([left_if_fitted, left_if_unseen], axis=-1)
        return self.variance(theta) * left[..., self.codes]
