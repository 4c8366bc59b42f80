r"""Prediction intervals for a new count, which allow for the uncertainty of a fit's estimates.

The count's distribution is averaged over a normal error in its log mean. That leaves the error in
the variances themselves: the dispersion, and the sds of any effects. As Student's t does for normal
data, it is met by going further into the tail, to the normal tail of $t_{df}$. The degrees of
freedom are Satterthwaite's, $df = 2 V^2 / \mathrm{var}(V)$, where on the scale of the predictor

.. math:: V = V_{count} + V_{unknown\ effects} + V_{estimate}.

For normal data, this is the exact prediction interval of a linear model.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp.regression.design import RowParameters, at_rows, sd_of
from pymc_cmp.regression.estimates.uncertainty import critical_value
from pymc_cmp.regression.families import Family, Marginal

# The step in phi, for the slope of the log of the variance over the mean.
_STEP = 1e-3
# With fewer degrees of freedom, or more normal sds, a limit says nothing that these do not.
_LEAST_DF = 2.0
_FURTHEST = 7.0
# Where the sd of the log mean is below each of these multiples of the count's own relative sd, so
# many Gauss-Hermite nodes give a tail to three digits. Beyond them the full rule is needed.
_SHARPNESS = (0.3, 1.0)
_NODES = (3, 8, None)
# An error in the logit of psi that is below this hardly changes the average share of zeros.
_VAGUE_PSI = 1.0


class EstimateErrors(NamedTuple):
    """What a fit does not know of each row.

    Attributes
    ----------
    mean : ndarray
        The standard error of the log mean, in the units of the mean's predictor.
    df : ndarray
        Its degrees of freedom.
    phi, psi, unknown_sd : ndarray or float
        The standard errors of those predictors, and of the sd of any effects to average over.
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
    """Return each row's lower limit and its upper. They are NaN where it has no distribution."""
    core = family.core.moments(at)
    unknown_sd = at.get(sd_of("mu"), 0.0)
    estimate_sd = np.nan_to_num(errors.mean)
    total_sd = np.hypot(unknown_sd, estimate_sd)

    count_variance = core.variance / core.slopes["mu"] ** 2
    variance_error = (
        count_variance * np.nan_to_num(np.abs(_dispersion_slope(family.core, at)) * errors.phi)
        + 2 * unknown_sd * np.nan_to_num(errors.unknown_sd)
        + estimate_sd**2 * np.sqrt(2 / errors.df)
    )
    df = 2 * ((count_variance + total_sd**2) / variance_error) ** 2
    df = np.where(np.isnan(df), np.inf, df.clip(_LEAST_DF))
    reach = np.minimum(critical_value(alpha, df), max(_FURTHEST, critical_value(alpha, np.inf)))
    tail = special.ndtr(-reach)

    # The upper tail comes from means above the fitted one, whose counts are relatively narrower.
    log_mean_sd = total_sd * core.slopes["mu"] / core.mean
    relative_sd = np.minimum(np.sqrt(core.variance) / core.mean, 1)
    rules = np.searchsorted(_SHARPNESS, log_mean_sd * np.exp(log_mean_sd) / relative_sd)

    guess = np.where(family.exists(at), family.moments(at).mean, np.nan)
    has_vague_psi = np.broadcast_to(np.greater(errors.psi, _VAGUE_PSI), guess.shape)
    limits = np.full((2, len(guess)), np.nan)
    for rule, is_vague in product(np.unique(rules), np.unique(has_vague_psi)):
        rows = np.flatnonzero((rules == rule) & (has_vague_psi == is_vague))
        widened = at | {sd_of("mu"): total_sd}
        if is_vague:
            widened[sd_of("psi")] = np.hypot(at.get(sd_of("psi"), 0.0), errors.psi)
        averaged = Marginal(family, _NODES[rule])
        for limit, is_upper in zip(limits, (False, True), strict=True):
            limit[rows] = averaged.search_quantile(
                tail[rows], at_rows(widened, rows), is_upper, guess[rows]
            )
    limits[1, np.isnan(limits[1]) & np.isfinite(guess)] = np.inf  # It is beyond the largest count.
    return limits


def _dispersion_slope(family: Family, at: RowParameters) -> np.ndarray | float:
    """Return the slope by phi of the log of the variance over the mean."""
    if "phi" not in family.labels:
        return 0.0
    here = family.moments(at)
    above = family.moments(at | {"phi": at["phi"] + _STEP})
    return np.log(above.variance / above.mean * here.mean / here.variance) / _STEP
