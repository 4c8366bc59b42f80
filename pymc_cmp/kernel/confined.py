"""Probabilities of a COM-Poisson count that is confined to a range.

With terms w(y) = lam^y / (y!)^nu, and an event inside the range,

    P(event | range) = sum(w(y), y in event) / sum(w(y), y in range).

Z does not appear. It may be astronomically larger than either sum, so a ratio of two unconfined
probabilities would lose every digit. Each sum is held relative to one term of its own, and only
the ratio of those two terms is formed.
"""

from typing import NamedTuple

import numpy as np

from pymc_cmp.kernel.chebyshev_cache import kept_part
from pymc_cmp.kernel.constants import LARGEST_PHI, PAST_EDGE, VALID, ZERO_MEAN
from pymc_cmp.kernel.count_free import jets_of, mean_of
from pymc_cmp.kernel.cumulants import range_cumulants
from pymc_cmp.kernel.interval import (
    LARGEST_TERM,
    LOG_MOST_OUTSIDE,
    MANY_ROWS,
    log_mass_from_outside,
)
from pymc_cmp.kernel.jets import (
    CERTAIN,
    IMPOSSIBLE,
    UNKNOWN,
    Jet,
    PartialSum,
    is_finite,
    log_complement,
    log_ratio_of_sums,
    minus,
    plus,
    write_jet,
)
from pymc_cmp.kernel.jit import INTEGER, VECTOR, at, count_rows, entry, inline, jit, matrix
from pymc_cmp.kernel.lanes import Lanes
from pymc_cmp.kernel.panels import CHUNK, Panels, find_panels, has_panel, interpolate, place
from pymc_cmp.kernel.parametrisations import (
    barrier_of_count,
    barrier_of_range,
    is_lost_in_rounding,
    log_lam_jet_alone,
    log_sum_jet,
    status_below,
    to_classical,
    to_classical_below,
)
from pymc_cmp.kernel.terms import TABLE_SIZE, log_factorial_ratio, peak, whole_bounds


class _Series(NamedTuple):
    """One row's terms. Where rows share no work, log Z and the mean are not found, and are NaN."""

    status: int
    log_lam: Jet
    nu: float
    log_z: Jet
    mean: float


@inline
def _from_count_free_part(first: Lanes, second: Lanes) -> _Series:
    log_lam, log_z, nu = jets_of(first, second)
    return _Series(VALID, log_lam, nu, log_z, mean_of(first))


@jit
def _find_series(
    form: int, order: int, is_shared: bool, eta: float, phi: float, upper: float
) -> _Series:
    """Return the terms of a row that has no panel in this call."""
    # Past the largest phi the count-free part is only extrapolated, by `count_free._stretch`.
    if is_shared and phi <= LARGEST_PHI:
        first, second, status = kept_part(form, order, eta, phi)
        if status == VALID:
            return _from_count_free_part(first, second)
    cmp = to_classical_below(form, eta, phi, upper)
    log_lam = log_lam_jet_alone(form, cmp) if cmp.status == VALID else UNKNOWN
    return _Series(cmp.status, log_lam, cmp.nu, UNKNOWN, np.nan)


@jit
def _sum_directly(log_lam: Jet, nu: float, lower: float, upper: float, order: int) -> PartialSum:
    """Sum the terms of a range, without Z."""
    a = peak(log_lam.value, nu) if log_lam.value != 0 else 1.0  # nu may be 0
    if is_lost_in_rounding(a, lower, upper):
        return PartialSum(lower, UNKNOWN)
    k = range_cumulants(log_lam.value, nu, a, lower, upper, order == 2)
    return PartialSum(k.centre, log_sum_jet(log_lam, nu, k))


@inline
def _sum(series: _Series, lower: float, upper: float, order: int) -> PartialSum:
    """Sum the terms of a range. If it holds most of a known Z, take the rest away from that."""
    if lower == upper:
        return PartialSum(lower, CERTAIN)
    if series.log_z.value < LARGEST_TERM:
        log_share = log_mass_from_outside(
            series.log_lam, series.log_z, series.nu, series.mean, lower, upper, order
        )
        if is_finite(log_share):
            return PartialSum(0.0, plus(series.log_z, log_share))  # The term at 0 is 1.
    return _sum_directly(series.log_lam, series.nu, lower, upper, order)


@inline
def _log_term_ratio(log_lam: Jet, nu: float, y: float, centre: float) -> Jet:
    """Differentiate log(w(y) / w(centre)) = d log lam - nu log(y! / centre!); d = y - centre."""
    d = y - centre
    tilt, rest = log_factorial_ratio(y, centre)
    slope = nu * tilt
    penalty = nu * rest
    return Jet(
        d * (log_lam.value - slope) - penalty,
        d * log_lam.e,
        d * (log_lam.p - slope) - penalty,
        d * log_lam.ee,
        d * log_lam.ep,
        d * (log_lam.pp - slope) - penalty,
    )


@jit
def _without_sums(
    form: int,
    status: int,
    event: tuple[float, float],
    bounds: tuple[float, float],
    eta_and_phi: tuple[float, float],
) -> Jet:
    """Return the log-probability of an empty or a certain event, or at unusual parameters.

    At valid parameters the event holds all of the range or none, so its least count tells which.
    """
    start, stop = event
    lower, upper = bounds
    if status == PAST_EDGE and start <= stop:
        cmp = to_classical(form, *eta_and_phi)
        return barrier_of_count(cmp, start) if start == stop else barrier_of_range(cmp, stop)
    has_least_count = start <= lower <= min(stop, upper) and lower < np.inf
    if status == ZERO_MEAN and has_least_count:  # In the limit, that count has all the mass.
        return CERTAIN
    return CERTAIN if status == VALID and has_least_count else IMPOSSIBLE


@inline
def _series_in_panel(panels: Panels, order: int, j: int) -> _Series:
    """Return the terms of row j of a chunk, which has a panel."""
    slopes = interpolate(panels, order, 0, j)
    curvatures = interpolate(panels, 2, 1, j) if order == 2 else slopes
    return _from_count_free_part(slopes, curvatures)


@inline
def _log_positive_pmf(series: _Series, y: float) -> Jet:
    """Return log P(Y = y | Y > 0), as the terms sum to Z - 1; NaN if that would cancel."""
    # The first test is that P(Y = 0), which is 1 / Z, is small enough to take from 1.
    if not (-LOG_MOST_OUTSIDE < series.log_z.value < LARGEST_TERM and series.nu < LARGEST_TERM):
        return UNKNOWN
    total = PartialSum(0.0, plus(series.log_z, log_complement(minus(CERTAIN, series.log_z))))
    terms = _log_term_ratio(series.log_lam, series.nu, y, 0.0)
    return log_ratio_of_sums(PartialSum(y, CERTAIN), total, terms)


@jit
def _fill_positive(
    out: np.ndarray,
    order: int,
    columns: tuple[np.ndarray, ...],
    panels: Panels,
    rows: tuple[int, int],
) -> None:
    """Write the rows of a chunk that are one count under a hurdle, and NaN in the others.

    That is by far the commonest case, and a short loop lets the processor overlap its rows.
    """
    starts, stops, lowers, uppers = columns[:4]
    chunk, end = rows
    for i in range(chunk, end):
        y = at(starts, i)
        jet = UNKNOWN
        is_hurdle = at(lowers, i) == 1 and at(uppers, i) == np.inf and y == at(stops, i)
        if is_hurdle and 0 <= y < TABLE_SIZE and y == int(y) and has_panel(panels, i - chunk):
            jet = IMPOSSIBLE
            if y > 0:
                jet = _log_positive_pmf(_series_in_panel(panels, order, i - chunk), y)
        write_jet(out, i, jet)


@jit
def _fill(
    out: np.ndarray,
    form: int,
    order: int,
    is_shared: bool,
    columns: tuple[np.ndarray, ...],
    panels: Panels,
) -> None:
    """Write each row's jet. ``is_shared`` says whether rows may take log Z from the cache."""
    starts, stops, lowers, uppers, etas, phis = columns
    n = out.shape[1]
    # Replicates usually sit together, and then share the sum over their range.
    summed_row = (np.nan, np.nan, np.nan, np.nan)
    series = _Series(VALID, UNKNOWN, np.nan, UNKNOWN, np.nan)
    total = PartialSum(0.0, UNKNOWN)
    for chunk in range(0, n, CHUNK):
        end = min(chunk + CHUNK, n)
        place(panels, etas, chunk)
        _fill_positive(out, order, columns, panels, (chunk, end))
        for i in range(chunk, end):
            if not np.isnan(out[0, np.uintp(i)]):
                continue
            eta, phi = at(etas, i), at(phis, i)
            start, stop = whole_bounds(at(starts, i), at(stops, i))
            lower, upper = whole_bounds(at(lowers, i), at(uppers, i))
            is_placed = has_panel(panels, i - chunk)
            is_possible = start <= stop and lower <= upper and start <= upper and lower <= stop
            first, last = max(start, lower), min(stop, upper)
            is_certain = first == lower and last == upper

            if not is_possible or is_certain or first == np.inf:
                status = VALID if is_placed else status_below(form, eta, phi, upper)
                jet = _without_sums(form, status, (start, stop), (lower, upper), (eta, phi))
                write_jet(out, i, jet)
                continue

            if (eta, phi, lower, upper) != summed_row:
                summed_row = (eta, phi, lower, upper)
                if is_placed:
                    series = _series_in_panel(panels, order, i - chunk)
                else:
                    series = _find_series(form, order, is_shared, eta, phi, upper)
                if series.status == VALID:
                    total = _sum(series, lower, upper, order)

            if series.status == VALID:
                event = _sum(series, first, last, order)
                terms = _log_term_ratio(series.log_lam, series.nu, event.centre, total.centre)
                jet = log_ratio_of_sums(event, total, terms)
            else:
                jet = _without_sums(form, series.status, (start, stop), (lower, upper), (eta, phi))
            write_jet(out, i, jet)


@entry(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR)
def log_mass_within(
    form: int,
    order: int,
    start: np.ndarray,
    stop: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    eta: np.ndarray,
    phi: np.ndarray,
) -> np.ndarray:
    """Return the `Jet` of log P(start <= Y <= stop | lower <= Y <= upper), up to this order."""
    n = count_rows(start.size, stop.size, lower.size, upper.size)
    out = matrix(max(3 * order, 1), count_rows(n, eta.size, phi.size, 1))
    is_shared = order > 0 and eta.size >= MANY_ROWS
    panels = find_panels(form, order, eta if is_shared else eta[:0], phi)
    _fill(out, form, order, is_shared, (start, stop, lower, upper, eta, phi), panels)
    return out
