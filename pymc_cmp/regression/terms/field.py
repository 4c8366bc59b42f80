"""What series and spatial fields share: an sd, and effects that say something of unseen levels."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import LatentTerm, TermInputs

# A range of this many extents leaves only a random walk within the data.
_AS_GOOD_AS_INFINITE = 100


def by_theta(function: Callable[..., np.ndarray], theta: np.ndarray, *stacks: Any) -> np.ndarray:
    """Apply a function of one θ, and of arrays with any leading axes, to a stack of each."""
    flat = theta.reshape(-1, theta.shape[-1])
    if len(flat) == 1 or (flat == flat[0]).all():
        return function(flat[0], *stacks)
    return np.array([function(*each) for each in zip(theta, *stacks, strict=True)])


@dataclass(frozen=True, eq=False)
class Field(LatentTerm):
    """θ starts with the sd. The levels of new rows follow those that were fitted."""

    spelling: ClassVar[str]

    @classmethod
    def build(cls, rows: TermInputs) -> Iterator[Self]:
        for call in rows.formulas.fields:
            if call.name == cls.spelling:
                yield cls.of(call, rows)

    @classmethod
    @abstractmethod
    def of(cls, call: FieldCall, rows: TermInputs) -> Self:
        """Return the term on some rows."""

    def __str__(self) -> str:
        return self.factor

    @property
    def units(self) -> np.ndarray:
        return np.zeros_like(self.codes)

    @property
    def lambda_derivatives(self) -> np.ndarray:
        return np.eye(len(self.hyperparameters), 1)[:, :, None]

    def realise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Turn standard normals into the effects of every level, unseen ones too."""
        raise NotImplementedError

    @property
    def n_levels(self) -> int:
        """The number of levels, unseen ones too."""
        return max(len(self.levels), self.codes.max(initial=0) + 1)

    def _realised(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        normals = rng.standard_normal((*theta.shape[:-1], self.n_levels, self.shape[1]))
        return by_theta(self.realise, theta, normals)

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self.at(self._realised(rng, theta))

    def draw_unseen(
        self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray
    ) -> np.ndarray:
        """Correct a fresh field by kriging its gaps from the fitted one (Matheron's rule)."""
        fresh = self._realised(rng, theta)
        return self.at(fresh) + self.share(theta, fitted - fresh[..., : len(self.levels), :])


@dataclass(frozen=True, eq=False)
class KrigedField(Field):
    """A field of one column whose unseen levels lie between or beyond the fitted ones."""

    is_kriged: ClassVar[bool] = True

    @abstractmethod
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Return the time or the place of each row, as the arguments of `on`."""

    @abstractmethod
    def on(self, *coordinates: Any) -> Self:
        """Return the term on new rows."""

    @abstractmethod
    def kriging_weights(self, theta: np.ndarray) -> Any:
        """Return the weights of the unseen levels on the fitted ones, as a matrix."""

    @abstractmethod
    def kriged(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return the means of the unseen effects, given the fitted ones along a last axis.

        θ may be a stack, here and in `variance_left`.
        """

    @abstractmethod
    def variance_left(self, theta: np.ndarray) -> np.ndarray:
        """Return the share of each unseen effect's variance that the fitted ones leave."""

    @abstractmethod
    def unseen_covariance(self, theta: np.ndarray, slopes: sparse.csr_array) -> np.ndarray:
        """Return the covariance of some sums of the unseen effects, given the fitted ones.

        ``slopes`` has a row for each sum, and a column for each unseen level.
        """

    @abstractmethod
    def reach(self, theta: np.ndarray) -> float:
        """Return the distance over which the correlation falls, in extents of the fitted levels."""

    def is_drifting(self, theta: np.ndarray) -> bool:
        return bool(theta[0] and self.reach(theta) > _AS_GOOD_AS_INFINITE)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return some of the rows, with only the unseen levels that they have."""
        if not self.has_unseen:
            return super().take(rows)
        taken = self.on(*(x[rows] for x in self.coordinates()))
        taken.matrix[:] = self.matrix[rows]
        return taken

    def share(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        if not self.has_unseen:
            return self.at(effects)
        unseen = self.kriged(theta, effects[..., 0])
        return self.at(np.concatenate([effects, unseen[..., None]], axis=-2))

    def unseen_variance(self, theta: np.ndarray) -> np.ndarray:
        left = self.variance_left(theta).clip(0)
        of_fitted = np.zeros((*left.shape[:-1], len(self.levels)))
        return self.variance(theta) * np.concatenate([of_fitted, left], axis=-1)[..., self.codes]
