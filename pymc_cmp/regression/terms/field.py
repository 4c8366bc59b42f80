"""What series and spatial fields share: an sd, and effects that say something of unseen levels."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import LatentTerm, TermInputs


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
    def kriging(self, theta: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return the unseen levels' weights on the fitted, and the share of their variance left."""

    def share(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        if not self.has_unseen:
            return self.at(effects)

        def extended(theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
            unseen = (self.kriging(theta)[0] @ effects[..., 0].T).T
            return np.concatenate([effects, unseen[..., None]], axis=-2)

        return self.at(by_theta(extended, theta, effects))

    def unseen_variance(self, theta: np.ndarray) -> np.ndarray:
        def left(theta: np.ndarray) -> np.ndarray:
            return np.r_[np.zeros(len(self.levels)), self.kriging(theta)[1].clip(0)][self.codes]

        return self.variance(theta) * by_theta(left, theta)
