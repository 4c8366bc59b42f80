"""The probability of a range of counts, as a share of a log Z that is already known.

With the whole sum in hand, a row sums only the smaller part: its range, or else what lies outside
it, which for a hurdle is the one term at 0.
"""

import math
from typing import Any

import numpy as np

from pymc_cmp.kernel.count_free import jets_of, mean_of
from pymc_cmp.kernel.cumulants import range_cumulants
from pymc_cmp.kernel.jets import (
    CERTAIN,
    IMPOSSIBLE,
    UNKNOWN,
    Jet,
    is_finite,
    log_add,
    log_complement,
    minus,
)
from pymc_cmp.kernel.jit import at, inline, jit
from pymc_cmp.kernel.lanes import Lanes
from pymc_cmp.kernel.panels import BLOCK, CHUNK, Groups, Panels, place, polynomial
from pymc_cmp.kernel.parametrisations import log_z_jet
from pymc_cmp.kernel.terms import peak, whole_bounds

# One minus a probability up to this has at most 7 / 3 of its relative error. A tail that ends half
# a count or more from the mean holds less: 2 / 3, for the geometric's zero.
_LOG_MOST_OUTSIDE = math.log(0.7)
# log Z, nu and the counts set the size of the terms that cancel in a share. Beyond this their error
# could pass 1e-8, which a complement turns into a relative error of the gradient.
_LARGEST_TERM = 2e5


@jit
def _log_share(log_lam: Jet, log_z: Jet, nu: float, lower: float, upper: float, order: int) -> Jet:
    """Return the log of the sum over a range, less log Z; NaN if too much would cancel."""
    if not max(log_z.value, lower) < _LARGEST_TERM:
        return UNKNOWN
    k = range_cumulants(log_lam.value, nu, peak(log_lam.value, nu), lower, upper, order == 2)
    return minus(log_z_jet(log_lam, nu, k), log_z)


@inline
def log_mass_from(first: Lanes, second: Lanes, lower: float, upper: float, order: int) -> Jet:
    """Return log P(lower <= Y <= upper) for a range that leaves some counts out, or else NaN."""
    log_lam, log_z, nu = jets_of(first, second)
    if not nu < _LARGEST_TERM:
        return UNKNOWN
    zero = minus(CERTAIN, log_z)  # log P(Y = 0)
    if lower - 0.5 < mean_of(first) < upper + 0.5:
        outside = zero if lower == 1 else IMPOSSIBLE
        if lower > 1:
            outside = _log_share(log_lam, log_z, nu, 0.0, lower - 1, order)
        if upper < np.inf:
            outside = log_add(outside, _log_share(log_lam, log_z, nu, upper + 1, np.inf, order))
        if not outside.value > _LOG_MOST_OUTSIDE:  # NaN is handed on
            return log_complement(outside)
    return zero if upper == 0 else _log_share(log_lam, log_z, nu, lower, upper, order)


@jit
def interpolate_masses(
    out: Any, order: int, lower: Any, upper: Any, eta: Any, groups: Groups, panels: Panels
) -> int:
    """Fill in the rows that lie in a panel; mark the others with NaN, and count them."""
    left_over, powers = 0, panels.powers
    panel_of, x = np.empty(CHUNK, np.int32), np.empty(CHUNK)
    for start in range(0, eta.size, CHUNK):
        stop = min(start + CHUNK, eta.size)
        place(groups, panels, eta, start, stop, panel_of, x)
        for j in range(stop - start):
            i, offset = np.uintp(start + j), panel_of[j] * order * BLOCK
            least, most = whole_bounds(at(lower, i), at(upper, i))
            jet = CERTAIN
            if offset < 0 or not least <= most:
                jet = UNKNOWN
            elif least > 0 or most < np.inf:
                first = polynomial(powers, offset, x[j])
                second = polynomial(powers, offset + BLOCK, x[j]) if order == 2 else first
                jet = log_mass_from(first, second, least, most, order)
            out[0, i], out[1, i], out[2, i] = jet.value, jet.e, jet.p
            if order == 2:
                out[3, i], out[4, i], out[5, i] = jet.ee, jet.ep, jet.pp
            if not is_finite(jet):
                out[0, i] = np.nan
                left_over += 1
    return left_over
