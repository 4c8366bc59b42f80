"""The probability of a range of counts, and quantiles.

The sure way sums the terms below the range, in it and above it, each in its own right. With many
rows, `interval` is tried first: it takes the range as a share of an interpolated log Z. A quantile
is found by bisection on the sure way's CDF.
"""

import math

import numpy as np

from pymc_cmp.kernel.chebyshev_cache import kept_part
from pymc_cmp.kernel.constants import INVALID, LARGEST_COUNT, PAST_EDGE, VALID, ZERO_MEAN
from pymc_cmp.kernel.cumulants import Cumulants, range_cumulants
from pymc_cmp.kernel.interval import MANY_ROWS, log_mass_from
from pymc_cmp.kernel.jets import (
    CERTAIN,
    IMPOSSIBLE,
    UNKNOWN,
    Jet,
    is_finite,
    log_add,
    minus,
    write_jet,
)
from pymc_cmp.kernel.jit import INTEGER, VECTOR, at, count_rows, entry, inline, jit, matrix
from pymc_cmp.kernel.panels import CHUNK, Panels, find_panels, has_panel, interpolate, place
from pymc_cmp.kernel.parametrisations import (
    Classical,
    barrier_of_range,
    is_lost_in_rounding,
    log_lam_jet_alone,
    log_z_jet,
    status,
    to_classical,
)
from pymc_cmp.kernel.terms import log_relative, peak_width, whole_bounds


@jit
def _log_odds(cmp: Classical, k: Cumulants, other: Cumulants) -> float:
    """Return the log of one range's sum over another's, without forming either."""
    if max(k.centre, other.centre) > 4 * min(k.centre, other.centre) + 1e4:
        return k.log_z - other.log_z  # the centres are too far apart to have much in common
    d = k.centre - other.centre
    tilt = math.log1p(other.centre)
    return log_relative(cmp.log_lam, cmp.nu, other.centre, d, tilt) + k.log_sum - other.log_sum


@jit
def _log_mass(cmp: Classical, log_lam: Jet, lower: float, upper: float, higher: bool) -> Jet:
    """Return log P(lower <= Y <= upper) = -log(1 + below / inside + above / inside).

    Each of the three ranges is summed in its own right, so the result keeps its relative accuracy
    whether the probability is near 0 or near 1.
    """
    nu = cmp.nu
    inside = range_cumulants(cmp.log_lam, nu, cmp.a, lower, upper, higher)
    log_inside = log_z_jet(log_lam, nu, inside)
    log_inverse = CERTAIN  # the log of 1 / P, which starts at 0
    for start, stop in ((0.0, lower - 1), (upper + 1, np.inf)):
        if start <= stop and start < np.inf:
            outside = range_cumulants(cmp.log_lam, nu, cmp.a, start, stop, higher)
            # The difference has the right derivatives, but its value may have cancelled.
            d = minus(log_z_jet(log_lam, nu, outside), log_inside)
            log_odds = Jet(_log_odds(cmp, outside, inside), d.e, d.p, d.ee, d.ep, d.pp)
            log_inverse = log_add(log_inverse, log_odds)
    return minus(CERTAIN, log_inverse)


@jit
def _row_log_mass(form: int, order: int, lower: float, upper: float, eta: float, phi: float) -> Jet:
    """Return log P(lower <= Y <= upper) in the sure way, for whole bounds and any parameters."""
    if not lower <= upper or lower == np.inf:
        return IMPOSSIBLE
    if lower == 0 and upper == np.inf and status(form, eta, phi) == VALID:
        return CERTAIN
    cmp = to_classical(form, eta, phi)
    if cmp.status == INVALID:
        return IMPOSSIBLE
    if cmp.status == ZERO_MEAN:
        return CERTAIN if lower == 0 else IMPOSSIBLE
    if cmp.status == PAST_EDGE:
        return barrier_of_range(cmp, upper)
    if is_lost_in_rounding(cmp.a, lower, upper):
        return IMPOSSIBLE
    log_lam = log_lam_jet_alone(form, cmp)
    result = _log_mass(cmp, log_lam, lower, upper, order == 2)
    return result if is_finite(result) else IMPOSSIBLE


@jit
def _fill(
    out: np.ndarray,
    form: int,
    order: int,
    by_shares: bool,
    columns: tuple[np.ndarray, ...],
    panels: Panels,
) -> None:
    """Write each row's jet. With ``by_shares``, try a share of log Z before the sure way."""
    lowers, uppers, etas, phis = columns
    n = out.shape[1]
    # Replicates usually sit together, and then have the same answer.
    last_row = (np.nan, np.nan, np.nan, np.nan)
    jet = IMPOSSIBLE
    for start in range(0, n, CHUNK):
        place(panels, etas, start)
        for i in range(start, min(start + CHUNK, n)):
            lower, upper = whole_bounds(at(lowers, i), at(uppers, i))
            eta, phi = at(etas, i), at(phis, i)
            row = (lower, upper, eta, phi)
            is_placed = has_panel(panels, i - start)
            is_whole = lower == 0 and upper == np.inf
            if is_placed and is_whole:
                jet = CERTAIN
            elif row != last_row:
                jet = UNKNOWN
                if by_shares and lower <= upper and lower < np.inf and not is_whole:
                    if is_placed:
                        first = interpolate(panels, order, 0, i - start)
                        second = interpolate(panels, 2, 1, i - start) if order == 2 else first
                        outcome = VALID
                    else:
                        first, second, outcome = kept_part(form, order, eta, phi)
                    if outcome == VALID:
                        jet = log_mass_from(first, second, lower, upper, order)
                if not is_finite(jet):
                    jet = _row_log_mass(form, order, lower, upper, eta, phi)
            last_row = row
            write_jet(out, i, jet)


@entry(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR)
def log_mass(
    form: int, order: int, lower: np.ndarray, upper: np.ndarray, eta: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    """Return each row's `Jet` up to this order, as the rows of an array."""
    out = matrix(max(3 * order, 1), count_rows(lower.size, upper.size, eta.size, phi.size))
    by_shares = order > 0 and eta.size >= MANY_ROWS
    # An empty eta asks for no panels.
    panels = find_panels(form, order, eta if by_shares else eta[:0], phi)
    _fill(out, form, order, by_shares, (lower, upper, eta, phi), panels)
    return out


@jit
def _reached(cmp: Classical, y: float, p: float, upper_tail: bool) -> bool:
    """Tell whether cdf(y) >= p, or sf(y) <= p, to the last bit of p."""
    lower, upper = (y + 1, np.inf) if upper_tail else (0.0, y)
    # No derivatives are read, so any jet will do for log lam's.
    mass = math.exp(_log_mass(cmp, CERTAIN, lower, upper, False).value)
    return mass <= p * (1 + 2.0**-52) if upper_tail else mass >= p * (1 - 2.0**-52)


@inline
def _row_quantile(cmp: Classical, p: float, upper_tail: bool) -> float:
    """Return the least count that has `_reached` p; NaN for bad input or too large a mean."""
    if cmp.status > VALID or not 0 <= p <= 1 or cmp.a > LARGEST_COUNT / 2:
        return np.nan
    if cmp.status == ZERO_MEAN:
        return 0.0
    if p in (0.0, 1.0):
        return np.inf if (p == 0) == upper_tail else 0.0
    # Stride away from the mode until the answer is in (below, above], then bisect.
    y = np.floor(cmp.a)
    stride = np.ceil(peak_width(cmp.log_lam, cmp.nu, y, math.log1p(y)))
    below, above = -1.0, np.inf
    while below < y < above:
        if _reached(cmp, y, p, upper_tail):
            above = y
            y = max(y - stride, np.floor((below + y) / 2))
        else:
            below = y
            y = min(y + stride, np.floor((y + above) / 2))
        stride *= 2
    return above if above < LARGEST_COUNT else np.nan


@entry(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR)
def quantile(
    form: int, upper_tail: int, p: np.ndarray, eta: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    """Return the least y with cdf(y) >= p, or with sf(y) <= p, as an array of one row."""
    out = matrix(1, count_rows(p.size, eta.size, phi.size, 1))
    for i in range(out.shape[1]):
        cmp = to_classical(form, at(eta, i), at(phi, i))
        out[0, i] = _row_quantile(cmp, at(p, i), upper_tail > 0)
    return out
