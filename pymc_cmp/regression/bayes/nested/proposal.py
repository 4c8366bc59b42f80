"""The distribution from which values of the outer parameters are proposed.

It is an equal mixture of multivariate t's with one scale matrix. The first has a single t, at the
mode. A later one is a kernel estimate from weighted points, which follows a skewed or curved
density, such as that of an sd which trades against the dispersion.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

# The degrees of freedom of each t. Its tails are heavier than those of a log sd, which are
# exponential.
_DF = 7
# The number of t's in a kernel estimate.
_KERNELS = 64
# A kernel's scale is this share of the points' own, and this much more for each dimension, up to
# the last. In many dimensions narrow kernels would leave gaps.
_LEAST_WIDTH = 0.45
_WIDTH_BY_DIMENSION = 0.04
_MOST_WIDTH = 0.85


def resample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return the numbers of some weighted points, in order, each as often as its weight calls for.

    This is systematic resampling, which adds less noise than drawing them independently.
    """
    thresholds = (rng.uniform() + np.arange(size)) / size
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], thresholds, side="right")


class Proposal(NamedTuple):
    """A mixture of t's: their ``centres`` as rows, and the lower triangular root of their scale."""

    centres: np.ndarray
    root: np.ndarray

    @classmethod
    def fitted(
        cls,
        points: np.ndarray,
        weights: np.ndarray,
        guess: np.ndarray,
        rng: np.random.Generator,
        is_wide: bool = False,
    ) -> Self:
        """Return a kernel estimate from some weighted points, a little wider than they are.

        ``guess`` is a root of their covariance. It counts for as many points as there are
        dimensions, so that a few points cannot flatten the result. If it ``is_wide``, it follows
        their shape less closely, but has no thin spots.
        """
        n_dimensions = points.shape[1]
        mean = weights @ points
        deviations = points - mean
        n_effective = 1 / (weights @ weights)
        share = n_effective / (n_effective + n_dimensions)
        covariance = share * (deviations.T * weights) @ deviations + (1 - share) * guess @ guess.T

        # The centres are drawn in towards the mean, as far as keeps the whole variance within
        # 1 + 2 / d of the points' (after Liu and West 2001). More would waste draws.
        width = min(_LEAST_WIDTH + _WIDTH_BY_DIMENSION * n_dimensions, _MOST_WIDTH)
        if is_wide:
            width = _MOST_WIDTH
        of_centres = 1 + 2 / max(n_dimensions, 1) - width**2 * _DF / (_DF - 2)
        shrinkage = np.sqrt(np.clip(of_centres, 0, 1))
        centres = mean + shrinkage * deviations[resample(weights, _KERNELS, rng)]
        return cls(centres, width * np.linalg.cholesky(covariance))

    @property
    def n_uniforms(self) -> int:
        """The uniforms that make a draw: for its direction, its t's length, and its centre."""
        return len(self.root) + 2

    def at_quantiles(self, uniforms: np.ndarray) -> np.ndarray:
        """Turn each row of `n_uniforms` uniforms into a draw."""
        uniforms = uniforms.clip(1e-12)  # A Sobol point may be exactly 0.
        normals = special.ndtri(uniforms[:, :-2])
        chi_squared = special.chdtri(_DF, uniforms[:, [-2]])
        chosen = (uniforms[:, -1] * len(self.centres)).astype(int)
        return self.centres[chosen] + (normals * np.sqrt(_DF / chi_squared)) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point."""

        def standardised(rows: np.ndarray) -> np.ndarray:
            return linalg.solve_triangular(self.root, (rows - self.centres[0]).T, lower=True).T

        size = len(self.root)
        squared_distances = cdist(standardised(points), standardised(self.centres), "sqeuclidean")
        log_kernels = -(_DF + size) / 2 * np.log1p(squared_distances / _DF)
        log_normaliser = (
            special.gammaln(_DF / 2)
            - special.gammaln((_DF + size) / 2)
            + size * np.log(_DF * np.pi) / 2
            + np.log(np.abs(self.root.diagonal())).sum()
            + np.log(len(self.centres))
        )
        return special.logsumexp(log_kernels, axis=1) - log_normaliser
