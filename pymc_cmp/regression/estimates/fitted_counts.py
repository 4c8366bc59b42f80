"""Observed counts beside the distribution that a model gives them: all that a check reads."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymc_cmp._typing import Seed
from pymc_cmp.counts import Moments
from pymc_cmp.regression.families import Counts

# Each observation gets a residual. If the weights stand for more than this many, a sample does.
_MOST_OBSERVATIONS = 1_000_000
# An average over a posterior takes as many draws as this many evaluations allow, within two limits.
_MOST_EVALUATIONS = 2_000_000
_LEAST_DRAWS = 10
_MOST_DRAWS = 400


class FittedCounts(ABC):
    """Each row's count and its fitted distribution.

    That distribution is a mixture over the draws of a posterior. A fit counts as a single draw.

    Attributes
    ----------
    response : ndarray
        Each row's count.
    weights : ndarray
        The number of observations that each row stands for.
    response_name : str
    title : str
        Names the model in a plot or a report.
    n_coefficients : int
        The number of coefficients of the mean; 0 if the model does not say.
    """

    response: np.ndarray
    weights: np.ndarray
    response_name: str
    title: str
    n_coefficients: int = 0

    @property
    def repeats(self) -> np.ndarray:
        """The number of counts that each row holds: its weight, if all are whole, and else 1."""
        if (self.weights % 1).any():
            return np.ones(len(self.weights), np.int64)
        return self.weights.astype(np.int64)

    @staticmethod
    def most_draws(cells: int) -> int:
        """Return how many draws to average over, if each costs ``cells`` evaluations."""
        return int(np.clip(_MOST_EVALUATIONS // cells, _LEAST_DRAWS, _MOST_DRAWS))

    @abstractmethod
    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper).

        ``cost`` is the number of such calls that the caller will make. With more of them, each
        averages over fewer draws.
        """

    @abstractmethod
    def moments(self) -> Moments:
        """Return the moments of the fitted distributions, each of them draws by rows."""

    @abstractmethod
    def covariate(self, name: str) -> pd.Series:
        """Return a column of the data, with a value for each row."""

    def reads(self, name: str) -> bool:
        """Tell whether the model itself has a variable of this name."""
        try:
            self.covariate(name)
        except ValueError:
            return False
        return True

    def by_row(self, values: ArrayLike) -> pd.Series:
        """Return a user's values as a named column. Raise unless there is one for each row."""
        if np.shape(values) != self.response.shape:
            raise ValueError(
                f"x must be a name, or have a value for each of the {len(self.response)} fitted "
                f"rows, but its shape is {np.shape(values)}."
            )
        name = getattr(values, "name", None) or "x"
        return pd.Series(values).rename(name)

    def mean(self) -> np.ndarray:
        """Return each row's mean, averaged over the draws."""
        return np.nanmean(self.moments().mean, axis=0)

    def mean_variance(self) -> np.ndarray:
        """Return the variance of each row's fitted mean.

        Divided by the variance of the row's count, it is about the row's leverage.
        """
        means = self.moments().mean
        return np.nanvar(means, axis=0, ddof=1 if len(means) > 1 else 0)

    def quantile_residuals(self, seed: Seed, by_row: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of each observation, and its randomised quantile residual.

        The residual is the normal quantile of a uniform point between P(Y < y) and P(Y <= y)
        (Dunn and Smyth 1996). With ``by_row`` a row has one residual, whatever its weight.
        """
        y = self.response
        # A child stream: if the same seed simulated the counts, its uniforms would mirror them.
        [rng] = np.random.default_rng(seed).spawn(1)
        repeats = np.ones(len(y), int) if by_row else self.repeats
        if repeats.sum() > max(_MOST_OBSERVATIONS, len(y)):
            repeats = rng.multivariate_hypergeometric(repeats, _MOST_OBSERVATIONS)
        rows = np.repeat(np.arange(len(y)), repeats)

        log_below = self.log_mass(0, y - 1)[rows]
        log_equal = self.log_mass(y, y)[rows]
        log_above = self.log_mass(y + 1, np.inf)[rows]
        uniform = rng.uniform(size=len(rows))
        log_left_tail = np.logaddexp(log_below, log_equal + np.log(uniform))
        log_right_tail = np.logaddexp(log_above, log_equal + np.log1p(-uniform))

        # The quantile is taken from the smaller tail, so that an outlier's residual stays finite.
        quantile = special.ndtri_exp(np.minimum(log_left_tail, log_right_tail))
        return rows, quantile * np.where(log_left_tail < log_right_tail, 1, -1)
