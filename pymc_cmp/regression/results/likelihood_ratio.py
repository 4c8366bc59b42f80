"""Likelihood-ratio tests."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Poisson
from pymc_cmp.regression.fitting import maximize
from pymc_cmp.regression.results.point import PointEstimate


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test: twice the gain in log-likelihood, and its chi-squared p-value."""

    statistic: float
    df: int
    pvalue: float


LikelihoodRatio.__module__ = "pymc_cmp.regression"  # The path that its pickles name.


def likelihood_ratio(small: float, large: float, df: int) -> LikelihoodRatio:
    """Test two nested log-likelihoods that are ``df`` parameters apart."""
    statistic = float(np.maximum(2 * (large - small), 0.0))
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))


def contains_poisson(design: TrainingDesign) -> bool:
    """Tell whether some value of the dispersion's coefficients gives the Poisson."""
    phi = design.predictors.get("phi")
    return phi is not None and bool(phi.columns) and phi.spans(phi.offset[:, None])


def against_poisson(point: PointEstimate) -> LikelihoodRatio:
    """Test a fit against the Poisson regression with the same terms."""
    design, poisson = point.design, Poisson()
    if not contains_poisson(design):
        raise ValueError("No value of this fit's dispersion parameters gives the Poisson.")
    df = len(design.predictors["phi"].columns)
    if point.maximum.status == "stalled":
        return LikelihoodRatio(np.nan, df, np.nan)
    null = maximize(design.keeping(poisson.labels), poisson)
    return likelihood_ratio(null.value, point.maximum.value, df)
