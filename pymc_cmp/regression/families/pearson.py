"""Pearson's estimate of the dispersion, from the means mu of a Poisson fit with the weights w.

It is the sum of w (y - mu)^2 / mu, over the residual degrees of freedom.
"""

import numpy as np

from pymc_cmp.regression.design import TrainingDesign

# The `least` for a search's start. A rough fit can leave a positive count with a mean of nearly 0,
# and that one row would then decide the estimate.
LEAST_START_MEAN = 1e-8


def pearson_scale(design: TrainingDesign, mu: np.ndarray, least: float = 1e-300) -> float:
    """Estimate the variance over the mean, given each row's mean ``mu`` under a Poisson fit.

    A mean below ``least`` divides its squared residual as if it were that large.
    """
    statistic = design.weights @ ((design.response - mu) ** 2 / np.maximum(mu, least))
    residual_df = design.nobs - design.n_fixed_effects
    return statistic / max(residual_df, 1)
