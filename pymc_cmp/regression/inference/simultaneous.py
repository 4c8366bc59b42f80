"""The distribution of the largest of many correlated t statistics, for simultaneous intervals.

Write the statistics as T = A x, where the rows of the *loadings* A have length 1, and x is a
spherical t of r dimensions. Then x is a uniform direction d times a length whose square over r
follows F. Call max_i |(A d)_i| the *reach* of a direction. Then

    P(max_i |T_i| > c) = E_d P(F(r, df) > c^2 / (r reach(d)^2)).

So one set of directions serves every c and every df (Genz and Bretz 2009). The points of a curve
have a small rank r, however many they are.
"""

from functools import lru_cache

import numpy as np
from scipy import optimize, special, stats

from pymc_cmp.regression.estimates.uncertainty import (
    Linearised,
    Uncertain,
    critical_value,
    f_tail,
    two_sided,
)

# The directions are Sobol points. This many give a tail of 0.05 to about 1e-4 for a curve, and to
# 1e-3 for a hundred independent values.
_DIRECTIONS = 2**15
# Beyond this rank, an eighth as many directions are taken, to save time and memory.
_HIGH_RANK = 200
# A principal axis with less than this share of the largest sd is left out of the rank.
_NEGLIGIBLE = 1e-4
# Directions whose reaches are alike are pooled, in this many bins.
_BINS = 200
# The statistics are computed in blocks of about this many numbers.
_CELLS = 200_000
# The critical value is found at this many degrees of freedom, and interpolated between them.
_DF_NODES = 8
# Beyond this tail probability, the directions are too few to be relied on.
_FAR_TAIL = 0.01
# A critical value lies between that of one test and Bonferroni's, and may equal either. The search
# for it starts this far outside them, so that the signs at the two ends differ.
BRACKET_MARGIN = 1e-3


class LargestStatistic:
    """The largest absolute t among some values, given a row of a covariance factor for each."""

    def __init__(self, factor: np.ndarray) -> None:
        unit_rows = factor / np.linalg.norm(factor, axis=1, keepdims=True)
        axes, sds, _ = np.linalg.svd(unit_rows, full_matrices=False)
        self._n_values = len(factor)
        self._rank = int(np.count_nonzero(sds > _NEGLIGIBLE * sds[0]))
        loadings = axes[:, : self._rank] * sds[: self._rank]
        # The sign of an axis is arbitrary. Fix it, so that the result does not depend on it.
        loadings *= np.where((loadings**3).sum(axis=0) < 0, -1, 1)

        # Keep the mean reach in each bin, and the bin's share of the directions.
        reaches = _reaches(loadings)
        counts, edges = np.histogram(reaches, _BINS, range=(0, 1 + 1e-6))  # 1, but for rounding
        sums, _ = np.histogram(reaches, edges, weights=reaches)
        is_used = counts > 0
        self._reaches = sums[is_used] / counts[is_used]
        self._shares = counts[is_used] / len(reaches)

    def _tail(self, critical: float, df: float) -> float:
        """Return P(max |T| > critical), kept between one test's tail and Bonferroni's bound."""
        tails = f_tail((critical / self._reaches) ** 2 / self._rank, self._rank, df)
        single = two_sided(critical, df)
        return float(np.clip(self._shares @ tails, single, self._n_values * single))

    def _single_alpha(self, alpha: float, df: float) -> float:
        """Return one statistic's tail at the value that the largest exceeds with chance alpha."""
        lowest = critical_value(alpha, df) - BRACKET_MARGIN
        highest = critical_value(alpha / self._n_values, df) + BRACKET_MARGIN
        critical = optimize.brentq(lambda c: self._tail(c, df) - alpha, lowest, highest)
        return float(two_sided(critical, df))

    def single_alphas(self, alpha: float, df: np.ndarray) -> np.ndarray:
        """Return each interval's alpha, at which all hold together with the chance 1 - alpha.

        ``df`` has each value's degrees of freedom. The log of alpha is interpolated in 1 / df.
        """
        inverse_df = 1 / df
        nodes = np.unique(np.linspace(inverse_df.min(), inverse_df.max(), _DF_NODES))
        alphas = [self._single_alpha(alpha, 1 / node if node else np.inf) for node in nodes]
        return np.exp(np.interp(inverse_df, nodes, np.log(alphas)))

    def pvalues(self, z: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Return the adjusted p-value of each statistic, given its degrees of freedom.

        The ratio of the adjusted p-value to the single one rises with the statistic. So in the far
        tail, where the directions are too few, it is taken to be at least what it is at 1%.
        """
        tails = np.array([self._tail(abs(z[j]), df[j]) for j in range(len(z))])
        # The single p-value, times the ratio of the adjusted to the single at `_FAR_TAIL`.
        lower_bounds = two_sided(z, df) * _FAR_TAIL / self.single_alphas(_FAR_TAIL, df)
        return np.where(lower_bounds < _FAR_TAIL, np.maximum(tails, lower_bounds), tails)


def _reaches(loadings: np.ndarray) -> np.ndarray:
    """Return the largest of the absolute statistics at a unit distance in each direction."""
    directions = _directions(loadings.shape[1])
    n_blocks = 1 + len(directions) * len(loadings) // _CELLS
    blocks = np.array_split(directions, min(len(directions), n_blocks))
    return np.concatenate([np.abs(loadings @ block.T).max(axis=0) for block in blocks])


@lru_cache(maxsize=4)
def _directions(rank: int) -> np.ndarray:
    """Return unit vectors that are spread evenly over a sphere, as rows."""
    n_directions = _DIRECTIONS if rank <= _HIGH_RANK else _DIRECTIONS // 8
    uniforms = stats.qmc.Sobol(rank, seed=0).random(n_directions)
    normals = special.ndtri(uniforms.clip(1e-12))  # A Sobol point may be exactly 0.
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def band_alphas(values: Uncertain, alpha: float) -> np.ndarray | float:
    """Return the alpha of each interval in a band that holds all the values at once.

    Draws are taken to have a normal's dependence, and then give their own percentiles at one alpha.
    """
    factor = values.covariance_factor()
    varies = np.isfinite(factor).all(axis=1) & factor.any(axis=1)
    if varies.sum() < 2:
        return alpha
    largest = LargestStatistic(factor[varies])
    if not isinstance(values, Linearised):
        return float(largest.single_alphas(alpha, np.array([np.inf]))[0])
    alphas = np.full(len(factor), alpha)
    alphas[varies] = largest.single_alphas(alpha, values.df[varies])
    return alphas
