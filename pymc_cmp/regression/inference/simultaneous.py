r"""The distribution of the largest of many correlated t statistics, for simultaneous intervals.

Write the statistics as $T = A x$, where the rows of $A$ have length 1 and $x$ is a spherical t of
$r$ dimensions. Then $x$ is a uniform direction $d$ times a length whose square over $r$ follows F,

.. math:: P(\max_i |T_i| > c) = E_d \, P(F_{r, df} > c^2 / (r \max_i (A d)_i^2)).

So one set of directions serves every $c$ and every df (Genz and Bretz 2009). The
points of a curve have a small $r$, however many they are.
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
# 1e-3 for a hundred independent values. Beyond the rank that follows, an eighth as many are taken.
_DIRECTIONS = 2**15
_HIGH_RANK = 200
# A direction with less than this share of the largest sd is left out of the rank.
_NEGLIGIBLE = 1e-4
# Directions whose largest statistics are alike are pooled, in this many bins.
_BINS = 200
# The statistics are found for about this many cells at a time.
_CELLS = 200_000
# The critical value is found at this many degrees of freedom, and interpolated between them.
_DF_NODES = 8


class LargestStatistic:
    """The largest absolute t among some values, given a row of a covariance factor for each."""

    def __init__(self, factor: np.ndarray) -> None:
        unit_rows = factor / np.linalg.norm(factor, axis=1, keepdims=True)
        axes, sds, _ = np.linalg.svd(unit_rows, full_matrices=False)
        self._count = len(factor)
        self._rank = int(np.count_nonzero(sds > _NEGLIGIBLE * sds[0]))
        loadings = axes[:, : self._rank] * sds[: self._rank]
        # The sign of an axis is arbitrary, and must not choose other directions.
        loadings *= np.where((loadings**3).sum(axis=0) < 0, -1, 1)
        reaches = _largest_along_directions(loadings)
        counts, edges = np.histogram(reaches, _BINS, range=(0, 1 + 1e-6))
        sums = np.histogram(reaches, edges, weights=reaches)[0]
        self._reaches = sums[counts > 0] / counts[counts > 0]
        self._shares = counts[counts > 0] / len(reaches)

    def _tail(self, critical: float, df: float) -> float:
        """Return the chance that it exceeds a value, within the bounds that always hold."""
        tails = f_tail((critical / self._reaches) ** 2 / self._rank, self._rank, df)
        single = two_sided(critical, df)
        return float(np.clip(self._shares @ tails, single, self._count * single))

    def _single_alpha(self, alpha: float, df: float) -> float:
        lowest = critical_value(alpha, df) - 1e-3
        highest = critical_value(alpha / self._count, df) + 1e-3
        critical = optimize.brentq(lambda x: self._tail(x, df) - alpha, lowest, highest)
        return float(two_sided(critical, df))

    def single_alphas(self, alpha: float, df: np.ndarray) -> np.ndarray:
        """Return each interval's alpha, at which all hold together with the chance 1 - alpha."""
        inverse_df = 1 / df
        nodes = np.unique(np.linspace(inverse_df.min(), inverse_df.max(), _DF_NODES))
        alphas = [self._single_alpha(alpha, 1 / x if x else np.inf) for x in nodes]
        return np.exp(np.interp(inverse_df, nodes, np.log(alphas)))

    def pvalues(self, z: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Return the adjusted p-value of each statistic.

        Far out in the tail the directions are too few. The multiple of the single p-value rises
        with the statistic, so there it is at least what it is at 1%.
        """
        tails = np.array([self._tail(abs(x), d) for x, d in zip(z, df, strict=True)])
        least = two_sided(z, df) * 0.01 / self.single_alphas(0.01, df)
        return np.where(least < 0.01, np.maximum(tails, least), tails)


def _largest_along_directions(loadings: np.ndarray) -> np.ndarray:
    """Return the largest of the absolute statistics at a unit distance in each direction."""
    directions = _directions(loadings.shape[1])
    n_blocks = 1 + len(directions) * len(loadings) // _CELLS
    blocks = np.array_split(directions, min(len(directions), n_blocks))
    return np.concatenate([np.abs(loadings @ block.T).max(axis=0) for block in blocks])


@lru_cache(maxsize=4)
def _directions(rank: int) -> np.ndarray:
    """Return unit vectors that are spread evenly over a sphere, as rows."""
    size = _DIRECTIONS if rank <= _HIGH_RANK else _DIRECTIONS // 8
    points = stats.qmc.Sobol(rank, seed=0).random(size)
    normals = special.ndtri(points.clip(1e-12))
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
