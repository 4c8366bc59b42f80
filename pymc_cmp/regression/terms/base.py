"""What a latent term provides. Fits, predictions, simulations and summaries see only this.

The notation is that of lme4 (Bates, Mächler, Bolker and Walker 2015). Scale goes in the covariance
factor Λ, so that a variance of 0 is an ordinary point, and structure goes in the precision Q.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import Table
from pymc_cmp.regression.data.levels import code_levels, match_levels
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.formula.formulas import Formulas
from pymc_cmp.regression.formula.side import Terms

GroupView = Literal["fitted", "typical", "new"]
"""Whether rows have their own levels' effects, effects of 0, or those of a level yet unseen."""

_AVERAGE = "Pass groups='new' to average over the effects that it might have, or"
_TYPICAL = "groups='typical' for an average level."


class TermInputs(NamedTuple):
    """What terms are built from. New rows have a ``view``, and the ``known`` training terms."""

    formulas: Formulas
    table: Table
    evaluate: Callable[[Terms, Table], Predictor]
    known: Mapping[str, "LatentTerm"]
    view: GroupView | None = None

    def code(self, key: str, columns: tuple[str, ...]) -> tuple[pd.Index, np.ndarray]:
        """Return the levels that some columns make, and each row's; unseen ones come after them."""
        factors = [self.table.frame[name] for name in columns if name in self.table.frame]
        if self.view is None:
            return code_levels(factors)
        term = self.known[key]
        if len(factors) < len(columns):  # Rows that name no level are each of a level of their own.
            return term.levels, len(term.levels) + np.arange(self.table.size)
        codes = match_levels(term.levels, factors)
        if self.view == "fitted" and (is_unseen := codes >= len(term.levels)).any():
            labels, own = code_levels(factors)
            way = "Drop such rows, or pass" if self.formulas.absorbed else _AVERAGE
            remedy = f"That is an unseen level, so it has no fitted effect. {way} {_TYPICAL}"
            reject(is_unseen, labels[own], self.table.index, f"The group {term.factor!r}", remedy)
        return term.levels, codes


class Precision(NamedTuple):
    """Q, or a derivative of it: its diagonal, its values at the links, and its log-determinant."""

    diagonal: np.ndarray | float
    linked: np.ndarray = np.empty(0)
    log_det: float = 0.0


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
        Whether it has one level, Λ = I and a diagonal Q, so that its columns are handled together.
    """

    predictor: str
    factor: str
    matrix: np.ndarray
    columns: list[str]
    levels: pd.Index
    codes: np.ndarray

    is_random: ClassVar[bool] = True
    is_dense: ClassVar[bool] = False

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
        partner = np.empty(len(self.levels), codes.dtype)
        partner[self.codes] = codes
        return bool((partner[self.codes] == codes).all())

    @property
    def z(self) -> sparse.csr_array:
        """The derivative of each row's share by the effects, which are numbered level by level."""
        (rows, width), size = self.matrix.shape, self.shape[0] * self.shape[1]
        places = (self.codes[:, None] * width + np.arange(width)).ravel()
        cells = self.matrix.ravel(), places, np.arange(rows + 1) * width
        return sparse.csr_array(cells, (rows, size))

    def at(self, effects: np.ndarray) -> np.ndarray:
        """Return each row's share of the effects, or of a stack of them."""
        if self.is_dense:
            return effects[..., 0, :] @ self.matrix.T
        return np.einsum("...nk,nk->...n", effects[..., self.codes, :], self.matrix)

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

    @abstractmethod
    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Return each row's share in another data set, for a θ or for a stack of them."""

    # For a search, and for what is said of it

    @cached_property
    def to_theta(self) -> np.ndarray:
        """The matrix that gives θ from the search's coordinates, in which 1 is a large step."""
        return np.eye(len(self.lambda_derivatives))

    def start(self, sd: float) -> np.ndarray:
        """Return coordinates at which each column's effects have about this sd."""
        return np.einsum("jaa->j", self.lambda_derivatives) * sd

    @property
    def n_parameters(self) -> int:
        """The degrees of freedom that it takes."""
        return len(self.lambda_derivatives)

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return its parameters on the user's scale, for a θ or for a stack of them."""
        return {}

    def components(
        self, theta: np.ndarray, errors: np.ndarray, critical: float
    ) -> dict[str, Component]:
        """Return those with their errors, given a root of the covariance of θ."""
        return {}
