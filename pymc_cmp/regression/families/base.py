"""What a response family provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.counts.scan import least_count
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign

Counts = np.ndarray | float
"""Counts or bounds on them, which broadcast with the rows."""
Variable = tuple[Any, dict[str, Any]]
"""A PyMC distribution, and its arguments."""
PoissonFit = Callable[[TrainingDesign], np.ndarray]
"""Gives the log means of a rough Poisson fit."""

# A predictor this far towards a limit was on its way there: a row's log-probability is then linear
# in exp(-distance), to five digits.
FAR = 12.0
# And this far out it is at its limit, to the last bit.
AT_LIMIT = 60.0


class Limit(NamedTuple):
    """An infinite value of a predictor at which the family is still a distribution.

    If it ``may_be_global``, the likelihood can be higher there than at a maximum inside.
    """

    predictor: str
    value: float
    may_be_global: bool = False


class Family(ABC):
    """The distribution of a count, given the predictors ``at`` its row.

    A method that takes ``lower`` and ``upper`` and is not `log_mass` describes the count confined
    to that range. The wrappers for zeros and bounds are built on those.

    Attributes
    ----------
    name : str
    labels : dict
        The predictors that it reads, each with the name that users see.
    limits : tuple of Limit
    poisson_phi : float
        The value of the dispersion that gives the Poisson.
    has_likelihood : bool
    has_edge : bool
        Whether its `margin` can reach 0.
    is_canonical : bool
        Whether the predictor of the mean is proportional to exp(phi) for a given mean.
    is_orthogonal : bool
        Whether the estimates of different predictors are all but uncorrelated.
    is_proportional : bool
        Whether the mean is in proportion to exp(mu).
    domain : str
        What to say of rows at which it does not exist.
    """

    name: str
    labels: dict[str, str]
    limits: tuple[Limit, ...] = ()
    poisson_phi = 0.0
    has_likelihood, has_edge, is_canonical, is_orthogonal = True, False, False, True
    is_proportional = False
    domain = "The covariates there are too extreme."

    @property
    def core(self) -> "Family":
        """The family without its zeros and bounds."""
        return self

    @property
    def title(self) -> str:
        """The name, with any zeros and bounds."""
        return self.name

    # The distribution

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
    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        """Return log P(start <= Y <= stop | lower <= Y <= upper).

        It is never a difference of two `log_mass`es, which cancel if the range is improbable.
        """

    @abstractmethod
    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        """Return the exact moments."""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        """Draw a count for each row."""

    @abstractmethod
    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        """Return the parameters that ``predict`` offers, by their names."""

    def mean(self, at: RowParameters) -> np.ndarray:
        """Return the exact mean."""
        return self.moments(at).mean

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        """Return the mean to seven digits, in a way that suits millions of rows."""
        return np.exp(at["mu"]) if self.is_proportional else self.moments(at).mean

    def exists(self, at: RowParameters) -> np.ndarray:
        """Tell in which rows these values make a distribution."""
        return self.log_mass(0, np.inf, at).value == 0

    def quantile(self, p: float, at: RowParameters, upper_tail: bool = False) -> np.ndarray:
        """Return the least y with P(Y <= y) >= p, or with P(Y > y) <= p."""
        guess = np.where(self.exists(at), self.moments(at).mean, np.nan)
        return self.search_quantile(p, at, upper_tail, guess)

    def search_quantile(
        self, p: np.ndarray | float, at: RowParameters, upper_tail: bool, guess: np.ndarray
    ) -> np.ndarray:
        """Find the `quantile` by the tails, from a guess in each row. A guess of NaN gives NaN."""

        def is_enough(y: np.ndarray, log_p: np.ndarray, *columns: np.ndarray) -> np.ndarray:
            rows = at | dict(zip(varying, columns, strict=True))
            if upper_tail:
                return self.log_mass(y + 1, np.inf, rows).value <= log_p
            return self.log_mass(0, y, rows).value >= log_p

        at = {name: np.ravel(x) if np.size(x) == 1 else x for name, x in at.items()}
        varying = {name: x for name, x in at.items() if np.size(x) != 1}
        return least_count(is_enough, guess, np.log(p), *varying.values())

    # In PyMC, where the predictors are tensors

    @abstractmethod
    def variable(self, at: dict[str, Any]) -> Variable:
        """Return the PyMC variable."""

    def component(self, at: dict[str, Any]) -> TensorVariable:
        """Return the variable, unnamed, for a wrapper to hold."""
        kind, arguments = self.variable(at)
        return kind.dist(**arguments)

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        """Return the default prior's mean and sd for the average of a predictor other than mu."""
        return 0.0, 2.0

    # For a search, and for what is said of it

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Return values of the predictors to search from, the likeliest first."""
        return [{"mu": poisson(design)}]

    def caps(self, design: TrainingDesign) -> tuple[Limit, ...]:
        """Return finite values, the furthest first, for a limit that is too rough to climb to."""
        return ()

    def cancelling(self, at: RowParameters) -> np.ndarray | float:
        """Return the multiple of log y! that cancels in log P(Y = y), and so sets its rounding."""
        return 1.0

    def margin(self, at: RowParameters) -> np.ndarray:
        """Return each row's distance, from 0 to about 1, to an edge where the family ends."""
        return np.ones(1)

    def is_far_from_mean(self, at: RowParameters) -> np.ndarray:
        """Tell in which rows a mu that is meant to be near the mean is not."""
        return np.zeros(at["mu"].shape, bool)

    def is_beyond_bound(self, at: RowParameters) -> np.ndarray:
        """Tell in which rows the mean without bounds is far above the greatest possible count."""
        return np.zeros(1, bool)

    def caution(self, at: RowParameters, diverged: bool = False) -> FitWarning | None:
        """Warn if the family serves these rows badly, at an estimate or over draws."""
        return None

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        """Say, as the end of a sentence, which boundary each predictor was heading for, if any."""
        return {}

    def exponential(self, name: str) -> str:
        """Name the exponential of a predictor."""
        names = {"mu": "lam" if self.is_canonical else "mu", "phi": "nu", "log_alpha": "alpha"}
        return names.get(self.labels[name], f"odds of {self.labels[name]}")

    def reading(self, shared: dict[str, float]) -> dict[str, str]:
        """Return a summary's lines on what the predictors mean, given those that all rows share."""
        return {}
