r"""Prediction intervals for a new count, which allow for the uncertainty of a fit's estimates.

The method is our own. For normal data it gives the exact prediction interval of a linear model.

1. The count's distribution is averaged over a normal error in its log mean.
2. That leaves the error in the variances themselves: the dispersion, and the sds of any effects. As
   Student's t does for normal data, it is met by going further into the tail, to the normal tail
   beyond the quantile of $t_{df}$.
3. The degrees of freedom are Satterthwaite's (1946), $df = 2 V^2 / \mathrm{var}(V)$, where on the
   scale of the predictor

.. math:: V = V_{count} + V_{unknown\ effects} + V_{estimate}.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp.counts import Moments
from pymc_cmp.regression.design import RowParameters, at_rows, sd_of
from pymc_cmp.regression.estimates.uncertainty import critical_value
from pymc_cmp.regression.families import Family, Marginal

# The step in phi, for the slope of the log of the variance over the mean.
_PHI_STEP = 1e-3
# Fewer degrees of freedom than this would give a limit that says no more.
_LEAST_DF = 2.0
# So would going more normal sds than this into the tail.
_MOST_SDS = 7.0
# Where the sd of the log mean is below each of these multiples of the count's own relative sd, the
# matching number of Gauss-Hermite nodes gives a tail to three digits. Beyond them the full rule,
# None, is needed.
_SD_RATIOS = (0.3, 1.0)
_NODES = (3, 8, None)
# An error in the logit of psi that is below this hardly changes the average share of zeros.
_VAGUE_PSI = 1.0


class EstimateErrors(NamedTuple):
    """The standard errors of what a fit estimates for each row.

    Attributes
    ----------
    mean : ndarray
        The standard error of the log mean, in the units of the mean's predictor.
    df : ndarray
        The degrees of freedom of that error.
    phi, psi : ndarray or float
        The standard errors of those predictors; 0 if the model has none.
    unknown_sd : ndarray or float
        The standard error of the sd of any effects that the row averages over.
    """

    mean: np.ndarray
    df: np.ndarray
    phi: np.ndarray | float
    psi: np.ndarray | float
    unknown_sd: np.ndarray | float


@np.errstate(all="ignore")
def count_limits(
    family: Family, at: RowParameters, errors: EstimateErrors, alpha: float
) -> np.ndarray:
    """Return the lower and the upper limits for a new count, in an array of shape (2, rows).

    ``at`` has the rows' predictors at the estimates. A row with no distribution gets NaN.
    """
    core_moments = family.core.moments(at)  # Before any zeros and bounds.
    total_sd = np.hypot(at.get(sd_of("mu"), 0.0), np.nan_to_num(errors.mean))
    df = _degrees_of_freedom(family, at, errors, core_moments, total_sd)
    most_sds = max(_MOST_SDS, critical_value(alpha, np.inf))
    tail = special.ndtr(-np.minimum(critical_value(alpha, df), most_sds))

    rules = _quadrature_rules(core_moments, total_sd)
    guess = np.where(family.exists(at), family.moments(at).mean, np.nan)
    has_vague_psi = np.broadcast_to(np.greater(errors.psi, _VAGUE_PSI), guess.shape)

    # Rows that need the same kind of average are searched together.
    limits = np.full((2, len(guess)), np.nan)
    for rule, is_vague in product(np.unique(rules), np.unique(has_vague_psi)):
        rows = np.flatnonzero((rules == rule) & (has_vague_psi == is_vague))
        widened = at | {sd_of("mu"): total_sd}
        if is_vague:
            widened[sd_of("psi")] = np.hypot(at.get(sd_of("psi"), 0.0), errors.psi)
        averaged = Marginal(family, _NODES[rule])
        for side, is_upper in enumerate([False, True]):
            limits[side, rows] = averaged.search_quantile(
                tail[rows], at_rows(widened, rows), is_upper, guess[rows]
            )

    is_beyond_largest_count = np.isnan(limits[1]) & np.isfinite(guess)
    limits[1, is_beyond_largest_count] = np.inf
    return limits


def _degrees_of_freedom(
    family: Family,
    at: RowParameters,
    errors: EstimateErrors,
    core_moments: Moments,
    total_sd: np.ndarray,
) -> np.ndarray:
    """Return each row's 2 V^2 / var(V). ``total_sd`` is the root of V's last two parts."""
    count_variance = core_moments.variance / core_moments.slopes["mu"] ** 2
    variance = count_variance + total_sd**2

    # The standard errors of V's three parts are added, as if they always erred the same way. The
    # first two are by the delta method, and the third is that of a chi-squared on ``errors.df``.
    relative_count_error = np.abs(_dispersion_slope(family.core, at)) * errors.phi
    count_error = count_variance * np.nan_to_num(relative_count_error)
    effects_error = 2 * at.get(sd_of("mu"), 0.0) * np.nan_to_num(errors.unknown_sd)
    estimate_error = np.nan_to_num(errors.mean) ** 2 * np.sqrt(2 / errors.df)
    variance_error = count_error + effects_error + estimate_error

    df = 2 * (variance / variance_error) ** 2
    return np.where(np.isnan(df), np.inf, df.clip(_LEAST_DF))


def _dispersion_slope(family: Family, at: RowParameters) -> np.ndarray | float:
    """Return the derivative by phi of log(variance / mean)."""
    if "phi" not in family.labels:
        return 0.0
    here = family.moments(at)
    above = family.moments(at | {"phi": at["phi"] + _PHI_STEP})
    return np.log(above.variance / above.mean * here.mean / here.variance) / _PHI_STEP


def _quadrature_rules(moments: Moments, predictor_sd: np.ndarray) -> np.ndarray:
    """Return each row's place in `_NODES`, for an average over this sd in the mean's predictor."""
    log_mean_sd = predictor_sd * moments.slopes["mu"] / moments.mean
    relative_sd = np.minimum(np.sqrt(moments.variance) / moments.mean, 1)
    # The upper tail comes from means above the fitted one, whose counts are relatively narrower.
    sd_ratio = log_mean_sd * np.exp(log_mean_sd) / relative_sd
    return np.searchsorted(_SD_RATIOS, sd_ratio)
