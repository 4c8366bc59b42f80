"""The probability of a range of counts, as a share of a log Z that is already known.

With the whole sum in hand, a row sums only the smaller part: its range, or else what lies outside
it, which for a hurdle is the one term at 0.
"""

import math

import numpy as np

from pymc_cmp.kernel.count_free import jets_of, mean_of
from pymc_cmp.kernel.cumulants import range_cumulants
from pymc_cmp.kernel.jets import (
    CERTAIN,
    IMPOSSIBLE,
    UNKNOWN,
    Jet,
    log_add,
    log_complement,
    minus,
)
from pymc_cmp.kernel.jit import inline, jit
from pymc_cmp.kernel.lanes import Lanes
from pymc_cmp.kernel.parametrisations import log_z_jet
from pymc_cmp.kernel.terms import peak

# One minus a probability up to this has at most 7 / 3 of its relative error. A tail that ends half
# a count or more from the mean holds less: 2 / 3, for the geometric's zero.
LOG_MOST_OUTSIDE = math.log(0.7)
# log Z, nu and the counts set the size of the terms that cancel in a share. Beyond this their error
# could pass 1e-8, which a complement turns into a relative error of the gradient.
LARGEST_TERM = 2e5
# Shares of log Z are quicker than comparing ranges, and as good within the tolerance, but not to
# the last bit. With fewer rows than this, the time is not in the kernel.
MANY_ROWS = 50


@jit
def _log_share(log_lam: Jet, log_z: Jet, nu: float, lower: float, upper: float, order: int) -> Jet:
    """Return the log of the sum over a range, less log Z; NaN if too much would cancel."""
    if not max(log_z.value, lower) < LARGEST_TERM:
        return UNKNOWN
    k = range_cumulants(log_lam.value, nu, peak(log_lam.value, nu), lower, upper, order == 2)
    return minus(log_z_jet(log_lam, nu, k), log_z)


@inline
def log_mass_from_outside(
    log_lam: Jet, log_z: Jet, nu: float, mean: float, lower: float, upper: float, order: int
) -> Jet:
    """Return log P(lower <= Y <= upper) as one minus the rest; NaN if the rest is not small."""
    if not (lower - 0.5 < mean < upper + 0.5 and nu < LARGEST_TERM):
        return UNKNOWN
    outside = minus(CERTAIN, log_z) if lower == 1 else IMPOSSIBLE  # P(Y = 0) is 1 / Z.
    if lower > 1:
        outside = _log_share(log_lam, log_z, nu, 0.0, lower - 1, order)
    if upper < np.inf:
        outside = log_add(outside, _log_share(log_lam, log_z, nu, upper + 1, np.inf, order))
    return log_complement(outside) if outside.value <= LOG_MOST_OUTSIDE else UNKNOWN


@inline
def log_mass_from(first: Lanes, second: Lanes, lower: float, upper: float, order: int) -> Jet:
    """Return log P(lower <= Y <= upper) for a range that leaves some counts out, or else NaN."""
    log_lam, log_z, nu = jets_of(first, second)
    if not nu < LARGEST_TERM:
        return UNKNOWN
    result = log_mass_from_outside(log_lam, log_z, nu, mean_of(first), lower, upper, order)
    if not np.isnan(result.value):
        return result
    if upper == 0:  # The range is the one count 0.
        return minus(CERTAIN, log_z)
    share = _log_share(log_lam, log_z, nu, lower, upper, order)
    return share if share.value <= LOG_MOST_OUTSIDE else UNKNOWN  # Near 1, its log is rounding.
