"""Observed counts beside the distribution that a model gives them: all that a check reads."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp.regression.families import Counts, Moments

# Residuals are drawn one for each observation; weights beyond this total are sampled.
_MAX_OBSERVATIONS = 1_000_000

Seed = int | np.random.Generator | None


class FittedCounts(ABC):
    """The distribution of each row is a mixture over draws; a fit is a single draw.

    Attributes
    ----------
    response, weights : ndarray
        Each row's count, and the observations that it stands for.
    response_name, title : str
    n_coefficients : int
        Those of the mean, each of which takes a little from the residuals' spread.
    """

    response: np.ndarray
    weights: np.ndarray
    response_name: str
    title: str
    n_coefficients: int

    @abstractmethod
    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper); ``cost`` is how many such calls come."""

    @abstractmethod
    def moments(self) -> Moments:
        """Return the moments, draws by rows."""

    @abstractmethod
    def covariate(self, name: str) -> pd.Series:
        """Return a column of the data, with a value for each row."""

    def mean(self) -> np.ndarray:
        """Return each row's mean, averaged over the draws."""
        return np.nanmean(self.moments().mean, axis=0)

    def quantile_residuals(self, seed: Seed, by_row: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's row and its residual (Dunn and Smyth 1996), or each row's.

        The residual is the normal quantile of a uniform point between P(Y < y) and P(Y <= y).
        """
        y = self.response
        # A child stream: if the same seed simulated the counts, its uniforms would mirror them.
        [rng] = np.random.default_rng(seed).spawn(1)
        weights = np.ones(len(y), int) if by_row else self.weights.astype(int)
        if weights.sum() > max(_MAX_OBSERVATIONS, len(y)):
            weights = rng.multivariate_hypergeometric(weights, _MAX_OBSERVATIONS)
        rows = np.repeat(np.arange(len(y)), weights)
        below, at = self.log_mass(0, y - 1)[rows], self.log_mass(y, y)[rows]
        above = self.log_mass(y + 1, np.inf)[rows]
        share = rng.uniform(size=len(rows))
        # Each from its own tail, so that an outlier's residual stays finite.
        left = np.logaddexp(below, at + np.log(share))
        right = np.logaddexp(above, at + np.log1p(-share))
        return rows, special.ndtri_exp(np.minimum(left, right)) * np.where(left < right, 1, -1)
