"""What a response family provides. Nothing above this folder knows one family from another."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.derivatives import Derivatives

Counts = np.ndarray | float
"""Counts or bounds on them, which broadcast with the rows."""


class Moments(NamedTuple):
    """A count's cumulants, and the slope of its mean by each predictor; NaN if it has none."""

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    fourth: np.ndarray
    slopes: dict[str, np.ndarray]


class Limit(NamedTuple):
    """An infinite value of a predictor at which the family is still a distribution."""

    predictor: str
    value: float


class Family(ABC):
    """The distribution of a count, given the predictors ``at`` its row.

    Attributes
    ----------
    name : str
    labels : dict
        The predictors that it reads, each with the name that users see.
    limits : tuple of Limit
    has_likelihood : bool
    is_tied : bool
        Whether the predictor of the mean is proportional to exp(phi) for a given mean.
    is_orthogonal : bool
        Whether the estimates of different predictors are all but uncorrelated.
    domain : str
        What to say of rows at which it does not exist.
    """

    name: str
    labels: dict[str, str]
    limits: tuple[Limit, ...] = ()
    has_likelihood, is_tied, is_orthogonal = True, False, True
    domain = "The covariates there are too extreme."

    @abstractmethod
    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        """Return log P(Y = y). A caller that has log y! at hand passes it."""

    @abstractmethod
    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        """Return log P(lower <= Y <= upper)."""

    @abstractmethod
    def moments(self, at: RowParameters) -> Moments:
        """Return the exact moments."""

    @abstractmethod
    def quantile(self, p: float, at: RowParameters, upper_tail: bool = False) -> np.ndarray:
        """Return the least y with P(Y <= y) >= p, or with P(Y > y) <= p."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, at: RowParameters) -> np.ndarray:
        """Draw a count for each row."""

    @abstractmethod
    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        """Return the parameters that ``predict`` offers, by their names."""

    @abstractmethod
    def variable(self, at: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return the PyMC distribution and its arguments, given the predictors as tensors."""

    def starts(self, design: TrainingDesign, eta: np.ndarray) -> Iterator[RowParameters]:
        """Yield values of the predictors to search from, given a Poisson fit's log means."""
        yield {"mu": eta}

    def reading(self, phi: float) -> dict[str, str]:
        """Return a summary's line on a dispersion that all rows share."""
        return {}

    def cancelling(self, at: RowParameters) -> np.ndarray | float:
        """Return the multiple of log y! that cancels in log P(Y = y), and so sets its rounding."""
        return 1.0

    def margin(self, at: RowParameters) -> np.ndarray | None:
        """Return each row's distance, from 0 to about 1, to an edge where the family ends."""
        return None

    def caution(self, at: RowParameters, diverged: bool = False) -> FitWarning | None:
        """Warn if the family serves these rows badly, at an estimate or over draws."""
        return None

    def boundary(self, design: TrainingDesign, at: RowParameters) -> FitWarning | None:
        """Say, as the end of a sentence, which of its boundaries a search was heading for."""
        return None
