"""The statistics by which ``check`` compares the real counts with simulated ones.

Most are functions of the randomised quantile residuals (Dunn and Smyth 1996), which are standard
normal if the model and its parameters are right.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_cmp.counts import Moments
from pymc_cmp.regression.checks.dependence import Neighbours
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates.fitted_counts import FittedCounts
from pymc_cmp.regression.families import Counts, Family

# The residuals are regressed on a polynomial of this degree, in the rank of the mean.
MEAN_TREND_DEGREE = 3
# Their absolute values are regressed on one of this degree.
SPREAD_TREND_DEGREE = 1


class Statistics(NamedTuple):
    """What one set of counts shows, under one set of estimates."""

    dispersion: float  # Pearson's statistic, over the number of observations.
    zeros: float  # The number seen, less the number expected.
    outliers: float  # The largest absolute residual.
    uniformity: float  # Kolmogorov's distance of the residuals from the standard normal.
    mean_trend: float  # The chi-squared for a trend of the residuals with the mean.
    spread_trend: float  # The same for their absolute values.
    worst_row: float  # The position of the row that has the largest absolute residual.
    time: float = 0.0  # Moran's I between neighbouring times, if it was asked for.
    place: float = 0.0  # The same between neighbouring places.


class _OneFit(FittedCounts):
    """The rows of a design at one estimate. It needs no formulas, so a worker can make it."""

    def __init__(self, design: TrainingDesign, family: Family, estimates: np.ndarray) -> None:
        self._design = design
        self._family = family
        self._at = design.at(estimates)
        self.response = design.response
        self.weights = design.weights

    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        return self._family.log_mass(lower, upper, self._at).value

    def moments(self) -> Moments:
        return self._family.moments(self._at)

    def covariate(self, name: str) -> pd.Series:
        return self._design.table.frame[name]


@np.errstate(all="ignore")
def measure(
    neighbours: dict[str, Neighbours],
    design: TrainingDesign,
    family: Family,
    estimates: np.ndarray,
    rng: np.random.Generator,
) -> Statistics:
    """Return the statistics of a design's counts.

    ``estimates`` is one vector of parameters, followed by any latent effects. ``neighbours`` has
    the pairs for "time" and for "place", if those are wanted. ``rng`` randomises the residuals.
    """
    y = design.response
    fit = _OneFit(design, family, estimates)
    moments = fit.moments()
    pearson_squares = np.where(moments.variance > 0, (y - moments.mean) ** 2 / moments.variance, 0)
    # Under frequency weights a row has a residual for each of its observations.
    rows, residuals = fit.quantile_residuals(rng)
    sizes = np.abs(residuals)

    typical_mean = moments.mean
    if design.latent:  # A fitted effect follows its own rows' residuals, and would hide the trend.
        typical_mean = family.moments(replace(design, view="typical").at(estimates)).mean

    # A simulated design may split a weighted row. `origins` leads back to the fitted rows.
    correlations = {
        name: pairs.correlation(design.table.origins[rows], residuals)
        for name, pairs in neighbours.items()
    }
    return Statistics(
        dispersion=design.weights @ pearson_squares / design.nobs,
        zeros=design.weights @ ((y == 0) - np.exp(fit.log_mass(0, 0))),
        outliers=sizes.max(),
        uniformity=_kolmogorov_distance(residuals),
        mean_trend=_trend(residuals, typical_mean[rows], MEAN_TREND_DEGREE),
        spread_trend=_trend(sizes, moments.mean[rows], SPREAD_TREND_DEGREE),
        worst_row=rows[sizes.argmax()],
        **correlations,
    )


def _kolmogorov_distance(residuals: np.ndarray) -> float:
    """Return the largest gap between the residuals' distribution function and the normal's."""
    n = len(residuals)
    uniform = np.sort(special.ndtr(residuals))
    middles_of_steps = (np.arange(n) + 0.5) / n
    # The gap is largest at the top or the foot of a step, half a step from its middle.
    return np.abs(uniform - middles_of_steps).max() + 0.5 / n


def _trend(values: np.ndarray, means: np.ndarray, degree: int) -> float:
    """Return the chi-squared for regressing values on a polynomial in the ranks of their means.

    It is 0 if the means are all alike.
    """
    ranks = stats.rankdata(means.astype(np.float32))  # Equal rows may differ in their last bits.
    columns = np.polynomial.legendre.legvander(2 * ranks / len(ranks) - 1, degree)
    centred = values - values.mean()
    products = centred @ columns
    coefficients = np.linalg.lstsq(columns.T @ columns, products, rcond=1e-10)[0]
    return products @ coefficients / centred.var()
