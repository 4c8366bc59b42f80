"""What a latent term provides. Fits, predictions, simulations and summaries see only this.

The notation is that of lme4 (Bates, Mächler, Bolker and Walker 2015). Scale goes in the covariance
factor Λ, so that a variance of 0 is an ordinary point, and structure goes in the precision Q.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import Table
from pymc_cmp.regression.data.levels import code_levels, match_levels
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.formula.formulas import Formulas
from pymc_cmp.regression.formula.side import Terms

GroupView = Literal["fitted", "typical", "new"]
"""Whether rows have their own levels' effects, effects of 0, or those of a level yet unseen."""

_AVERAGE = (
    "In a prediction, pass unseen='average' to average over the effects that it might have. Pass "
    "groups='new' to do so for every level, or"
)
# The share of a standard error over which a function of θ is differenced.
_STEP = 1e-5
_TYPICAL = "groups='typical' for an average level."


class TermInputs(NamedTuple):
    """What terms are built from. New rows have a ``view``, and the ``known`` training terms."""

    formulas: Formulas
    table: Table
    evaluate: Callable[[Terms, Table], Predictor]
    known: Mapping[str, "LatentTerm"]
    view: GroupView | None = None
    averages_unseen: bool = False

    def code(
        self, key: str, columns: tuple[str, ...], levels: Any = None
    ) -> tuple[pd.Index, np.ndarray]:
        """Return the levels that some columns make, and each row's; unseen ones come after them.

        New rows are matched with the known term's levels, unless others are given.
        """
        factors = [self.table.frame[name] for name in columns if name in self.table.frame]
        if self.view is None:
            return code_levels(factors)
        levels = self.known[key].levels if levels is None else levels
        if len(factors) < len(columns):  # Rows that name no level are each of a level of their own.
            return levels, len(levels) + np.arange(self.table.size)
        codes, is_absorbed = match_levels(levels, factors), not self.known[key].is_random
        is_strict = self.view == "fitted" and (is_absorbed or not self.averages_unseen)
        if is_strict and (is_unseen := codes >= len(levels)).any():
            labels, own = code_levels(factors)
            way = "Drop such rows, or pass" if is_absorbed else _AVERAGE
            remedy = f"That is an unseen level, so it has no fitted effect. {way} {_TYPICAL}"
            subject = f"The group {self.known[key].factor!r}"
            reject(is_unseen, labels[own], self.table.index, subject, remedy)
        return levels, codes


class Precision(NamedTuple):
    """Q, or a derivative of it: its diagonal, its values at the links, and its log-determinant."""

    diagonal: Any
    linked: Any = np.empty(0)
    log_det: Any = 0.0


class Hyperparameter(NamedTuple):
    """A parameter of a term, as a posterior's ``variable`` and under its ``label`` in tables.

    A range has the ``ends`` between which the data could determine it.
    """

    variable: Literal["sd", "rho", "range", "share"]
    label: str
    ends: tuple[float, ...] = ()


# For each, the map to a scale without bounds and its inverse. θ holds a rho or a range on that
# scale.
LINKS: dict[str, tuple[Callable, Callable]] = {
    "sd": (np.log, np.exp),
    "rho": (lambda rho: np.log((1 + rho) / (1 - rho)) / 2, np.tanh),
    "range": (np.log, np.exp),
    "share": (special.logit, special.expit),
}


def differencing(size: int, pairs: np.ndarray) -> sparse.csr_array:
    """Return the matrix that takes a term's ``differences``, and leaves all else as it is."""
    earlier = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))
    return sparse.eye_array(size, format="csr") - earlier


def _is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Tell whether rows with the same inner code always have the same outer one."""
    partner = np.empty(inner.max(initial=0) + 1, outer.dtype)
    partner[inner] = outer
    return bool((partner[inner] == outer).all())


class Component(NamedTuple):
    """A parameter on the user's scale, as a row of ``variance_components``."""

    estimate: float
    se: float = np.nan
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    singular: bool = False


@dataclass(frozen=True, eq=False)
class LatentTerm(ABC):
    """Effects, levels by columns, of which each row takes its own level's times its ``matrix``.

    A level's effects are Λ(θ) u, where Λ is linear in θ. Across the levels u has the precision
    Q(θ), and variances of 1.

    Attributes
    ----------
    predictor : str
    factor : str
        The columns that make the levels, joined by colons.
    matrix : ndarray of shape (n, q)
    columns : list of str
    levels : Index
    codes : ndarray of shape (n,)
        Each row's level. Among new rows, one from ``len(levels)`` up is a level yet unseen.
    is_random : bool
        Whether the effects are integrated out of the likelihood, and not maximised over.
    is_dense : bool
        Whether it is a `DenseTerm`.
    is_smooth : bool
        Whether it is part of every row's mean, however the rows take the effects of levels.
    is_kriged : bool
        Whether the fitted effects say something of an unseen level's.
    is_continuous : bool
        Whether it has a value at every time or place, and so a slope.
    """

    predictor: str
    factor: str
    matrix: np.ndarray
    columns: list[str]
    levels: pd.Index
    codes: np.ndarray

    is_random: ClassVar[bool] = True
    is_dense: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = False
    is_kriged: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = False

    # Its rows, and its names

    @classmethod
    @abstractmethod
    def build(cls, rows: TermInputs) -> Iterator[Self]:
        """Yield the terms of this kind that a model has."""

    @abstractmethod
    def __str__(self) -> str:
        """Write it as a user would."""

    def key(self, label: str) -> str:
        """Name it, given the name that users see for its predictor."""
        return self.factor if self.predictor == "mu" else f"{label}[{self.factor}]"

    @property
    def shape(self) -> tuple[int, int]:
        """That of the effects."""
        return len(self.levels), len(self.columns)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return some of the rows."""
        return replace(self, matrix=self.matrix[rows], codes=self.codes[rows])

    def part(self, rows: np.ndarray | slice, levels: slice) -> Self:
        """Return the rows of a run of levels, in the coordinates of them all."""
        codes = self.codes[rows] - levels.start
        part = replace(self, matrix=self.matrix[rows], levels=self.levels[levels], codes=codes)
        vars(part).update(to_theta=self.to_theta)
        return part

    def is_within(self, codes: np.ndarray) -> bool:
        """Whether all the rows of each level have the same one of these codes."""
        return _is_nested(self.codes, codes)

    @property
    def units(self) -> np.ndarray:
        """Each training row's unit, from 0. The effects of different units are independent."""
        return self.codes

    def is_independent_between(self, codes: np.ndarray) -> bool:
        """Whether rows with different codes have independent effects."""
        return _is_nested(self.units, codes)

    def copied(self, copies: np.ndarray) -> Self:
        """Return the term in which each copy of a unit is a unit of its own.

        ``copies`` numbers the copy that each row belongs to.
        """
        codes, levels = pd.factorize(self.codes + copies * len(self.levels))
        return replace(self, codes=codes, levels=pd.RangeIndex(len(levels)))

    @cached_property
    def z(self) -> Any:
        """The derivative of each row's share by the effects, which are numbered level by level."""
        (rows, width), size = self.matrix.shape, self.shape[0] * self.shape[1]
        places = (self.codes[:, None] * width + np.arange(width)).ravel()
        cells = self.matrix.ravel(), places, np.arange(rows + 1) * width
        return sparse.csr_array(cells, (rows, size))

    def at(self, effects: np.ndarray) -> np.ndarray:
        """Return each row's share of the effects, or of a stack of them."""
        if effects.shape[-2] == 1:
            return effects[..., 0, :] @ self.matrix.T
        return np.einsum("...nk,nk->...n", effects[..., self.codes, :], self.matrix)

    @cached_property
    def is_unseen(self) -> np.ndarray:
        """Which rows are of a level that was not fitted."""
        return self.codes >= len(self.levels)

    @property
    def has_unseen(self) -> bool:
        """Whether any is."""
        return bool(self.is_unseen.any())

    def seen(self) -> Self:
        """Return the term with no share for those rows."""
        if not self.has_unseen:
            return self
        is_seen = ~self.is_unseen
        return replace(self, matrix=self.matrix * is_seen[:, None], codes=self.codes * is_seen)

    def share(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return each row's share or, for an unseen level, its mean given the fitted effects."""
        return self.seen().at(effects)

    # Its distribution

    @property
    @abstractmethod
    def lambda_derivatives(self) -> np.ndarray:
        """The derivative of Λ by each entry of θ, which is at most one entry of Λ."""

    def covariance_factor(self, theta: np.ndarray) -> np.ndarray:
        """Return Λ, or a stack of them."""
        return np.einsum("...j,jab->...ab", theta, self.lambda_derivatives)

    @property
    def links(self) -> np.ndarray:
        """The pairs of effects, numbered level by level, between which Q is not 0: two rows."""
        return np.empty((2, 0), np.intp)

    def precision(self, theta: np.ndarray) -> Precision:
        """Return Q."""
        return Precision(1.0)

    def precision_derivatives(self, theta: np.ndarray) -> dict[int, Precision]:
        """Return the derivative of Q by each entry of θ that it depends on."""
        return {}

    @property
    def constraints(self) -> dict[str, np.ndarray]:
        """Weights under which u sums to 0. Those of one name are summed over all the terms."""
        return {}

    def effects(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the effects."""
        return u @ self.covariance_factor(theta).T

    def spherical(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return u."""
        return effects @ np.linalg.pinv(self.covariance_factor(theta)).T

    def variance(self, theta: np.ndarray) -> np.ndarray:
        """Return the variance of each row's share, for a level yet unseen."""
        return ((self.matrix @ self.covariance_factor(theta)) ** 2).sum(axis=-1)

    def unseen_variance(self, theta: np.ndarray) -> np.ndarray:
        """Return that about `share`, which is 0 for a fitted level."""
        return self.variance(theta) * self.is_unseen

    @abstractmethod
    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Return each row's share in another data set, for a θ or for a stack of them."""

    def draw_unseen(
        self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray
    ) -> np.ndarray:
        """Return each row's share, with a draw for each unseen level."""
        return self.share(theta, fitted) + self.draw(rng, theta, fitted) * self.is_unseen

    # For a posterior, unless it is a grouping or a `DenseField`

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """Its parameters, in the order of `natural`."""
        return []

    def theta_of(self, values: list[Any]) -> list[Any]:
        """Return θ, given those."""
        pairs = zip(self.hyperparameters, values, strict=True)
        return [x if own.variable == "sd" else LINKS[own.variable][0](x) for own, x in pairs]

    @property
    def differences(self) -> np.ndarray:
        """A later and an earlier running sum, for each effect that is their difference."""
        return np.empty((2, 0), np.intp)

    @property
    def effects_links(self) -> np.ndarray:
        """The `links` of `effects_precision`."""
        return self.links

    def effects_precision(self, theta: Any) -> Precision:
        """Return that of the effects themselves, or of those sums, for a positive scale."""
        raise NotImplementedError

    # For a search, and for what is said of it

    @cached_property
    def to_theta(self) -> np.ndarray:
        """The matrix that gives θ from the search's coordinates, in which 1 is a large step."""
        return np.eye(len(self.lambda_derivatives))

    @property
    def sites(self) -> np.ndarray:
        """Each training row's level, numbered from 0, with levels that nearly tie taken as one."""
        return self.codes

    def starts(self, sd: Any) -> list[np.ndarray]:
        """Return coordinates to choose among, at which each column's effects have about this sd."""
        return [np.einsum("jaa->j", self.lambda_derivatives) * sd]

    def narrower(self) -> Iterator[Self]:
        """Yield the special cases of this term that have fewer parameters, and the same levels."""
        return iter(())

    def theta_from(self, narrower: Self, theta: np.ndarray) -> np.ndarray:
        """Return the θ at which this term equals itself, or a `narrower` one, at ``theta``."""
        return theta

    def is_drifting(self, theta: np.ndarray) -> bool:
        """Whether it has become a random walk, as its sd and its range grow together for ever."""
        return False

    @property
    def n_parameters(self) -> int:
        """The degrees of freedom that it takes."""
        return len(self.lambda_derivatives)

    @property
    def n_variances(self) -> int:
        """The variances that are 0 in a model without it."""
        return int(self.lambda_derivatives.any(axis=0).diagonal().sum()) * self.is_random

    def is_same(self, other: "LatentTerm") -> bool:
        """Whether another term of its kind gives these rows the same distribution."""
        if type(self) is not type(other) or self.shape != other.shape:
            return False
        theta, fitted = np.full(len(self.lambda_derivatives), 0.5), np.ones(self.shape)
        one, two = (x.draw(np.random.default_rng(0), theta, fitted) for x in (self, other))
        return np.allclose(one, two)

    def grid(self) -> tuple[Self, pd.DataFrame]:
        """Return the term on the rows at which to show it, and where those are."""
        on_levels = replace(self, matrix=np.ones(self.shape), codes=np.arange(len(self.levels)))
        return on_levels, pd.DataFrame({"level": pd.Categorical(self.levels.astype(str))})

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return its parameters on the user's scale, for a θ or for a stack of them."""
        return {
            own.label: np.abs(x) if own.variable == "sd" else LINKS[own.variable][1](x)
            for own, x in zip(self.hyperparameters, theta.T, strict=False)
        }

    def components(
        self, theta: np.ndarray, errors: np.ndarray, critical: float
    ) -> dict[str, Component]:
        """Return those with their errors, given a root of the covariance of θ.

        The intervals are symmetric where the parameter has no bounds.
        """
        found, values, steps = {}, self.natural(theta), _STEP * errors.T
        above, below = self.natural(theta + steps), self.natural(theta - steps)
        is_absent = not any(values[x.label] for x in self.hyperparameters if x.variable == "sd")
        for j, (variable, label, _) in enumerate(self.hyperparameters):
            (link, inverse), value = LINKS[variable], float(values[label])
            if variable == "sd" and not value:  # There, the log-likelihood falls as its square.
                found[label] = Component(
                    0.0, np.nan, 0.0, critical * np.linalg.norm(errors[j]), True
                )
            elif is_absent or not np.isfinite(link(value)):
                found[label] = Component(np.nan if is_absent else value, singular=True)
            else:
                error = np.linalg.norm(above[label] - below[label]) / (2 * _STEP)
                reach = np.linalg.norm(link(above[label]) - link(below[label])) / (2 * _STEP)
                ends = inverse(link(value) + critical * reach * np.array([-1, 1]))
                found[label] = Component(value, float(error), *ends)
        return found
