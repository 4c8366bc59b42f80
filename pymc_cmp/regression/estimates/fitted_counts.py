"""Observed counts beside the distribution that a model gives them: all that a check reads."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp.counts import Moments
from pymc_cmp.regression.families import Counts

# Residuals are drawn one for each observation; weights beyond this total are sampled.
_MAX_OBSERVATIONS = 1_000_000

# Draws are averaged over this many, or fewer if that would pass the number of cells.
_DRAWS, _CELLS = 400, 2_000_000

Seed = int | np.random.Generator | None


class FittedCounts(ABC):
    """The distribution of each row is a mixture over draws; a fit is a single draw.

    Attributes
    ----------
    response, weights : ndarray
        Each row's count, and the observations that it stands for.
    response_name, title : str
    n_coefficients : int
        Those of the mean; 0 if the model does not say.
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
        """Return how many draws to average over, if each costs this many evaluations."""
        return int(np.clip(_CELLS // cells, 10, _DRAWS))

    @abstractmethod
    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper); ``cost`` is how many such calls come."""

    @abstractmethod
    def moments(self) -> Moments:
        """Return the moments, draws by rows."""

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

    def by_row(self, values: Any) -> pd.Series:
        """Return the user's values as a named column; raise unless there is one for each row."""
        if np.shape(values) != self.response.shape:
            raise ValueError(
                f"x must be a name, or have a value for each of the {len(self.response)} fitted "
                f"rows, but its shape is {np.shape(values)}."
            )
        return pd.Series(values).rename(getattr(values, "name", None) or "x")

    def mean(self) -> np.ndarray:
        """Return each row's mean, averaged over the draws."""
        return np.nanmean(self.moments().mean, axis=0)

    def mean_variance(self) -> np.ndarray:
        """Return the variance of each row's fitted mean.

        Over the count's own variance it is the share of that which the fit has absorbed.
        """
        means = self.moments().mean
        return np.nanvar(means, axis=0, ddof=int(len(means) > 1))

    def quantile_residuals(self, seed: Seed, by_row: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's row and its residual (Dunn and Smyth 1996), or each row's.

        The residual is the normal quantile of a uniform point between P(Y < y) and P(Y <= y).
        """
        y = self.response
        # A child stream: if the same seed simulated the counts, its uniforms would mirror them.
        [rng] = np.random.default_rng(seed).spawn(1)
        repeats = np.ones(len(y), int) if by_row else self.repeats
        if repeats.sum() > max(_MAX_OBSERVATIONS, len(y)):
            repeats = rng.multivariate_hypergeometric(repeats, _MAX_OBSERVATIONS)
        rows = np.repeat(np.arange(len(y)), repeats)
        below, at = self.log_mass(0, y - 1)[rows], self.log_mass(y, y)[rows]
        above = self.log_mass(y + 1, np.inf)[rows]
        share = rng.uniform(size=len(rows))
        # Each from its own tail, so that an outlier's residual stays finite.
        left = np.logaddexp(below, at + np.log(share))
        right = np.logaddexp(above, at + np.log1p(-share))
        return rows, special.ndtri_exp(np.minimum(left, right)) * np.where(left < right, 1, -1)
