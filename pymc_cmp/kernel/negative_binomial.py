"""The negative binomial confined to a range of counts: probabilities, moments and draws.

Each entry takes the arguments of the COM-Poisson's, so that the Ops serve both. eta is log mu, and
phi is log alpha. As in `confined`, a probability is a ratio of two sums, and Z does not appear.
"""

import math

import numpy as np
from numba import types

from pymc_cmp.kernel.constants import (
    EMPTY_RANGE,
    INVALID,
    LARGEST_COUNT,
    SMALLEST_ETA,
    TOO_LARGE,
    VALID,
    ZERO_MEAN,
)
from pymc_cmp.kernel.interval import LARGEST_TERM, LOG_MOST_OUTSIDE
from pymc_cmp.kernel.jets import (
    CERTAIN,
    IMPOSSIBLE,
    Jet,
    PartialSum,
    log_complement,
    log_ratio_of_sums,
    minus,
    plus,
    write_jet,
)
from pymc_cmp.kernel.jit import INTEGER, VECTOR, at, count_rows, entry, inline, jit, matrix
from pymc_cmp.kernel.negative_binomial_series import (
    Terms,
    log_term_ratio,
    log_z_jet,
    sum_range,
    terms_at,
    window,
)
from pymc_cmp.kernel.terms import whole_bounds

# A draw outside its range is tried again this often, and then taken from the inverse CDF.
_TRIES = 30
# Below this log-probability, the counts under a lower bound change no moment.
_LOG_NEGLIGIBLE = -36.0


@inline
def _status(eta: float, phi: float) -> int:
    """Classify parameters as ZERO_MEAN, VALID or INVALID."""
    if eta == -np.inf and not np.isnan(phi):
        return ZERO_MEAN
    # The bound on log mu serves for log alpha too: it keeps alpha a normal float.
    return VALID if abs(eta) < np.inf and phi >= SMALLEST_ETA else INVALID


@jit
def _sum_directly(terms: Terms, lower: float, upper: float) -> PartialSum:
    """Sum a range. The derivatives of the log of a sum are cumulants of those of its log-terms."""
    if lower == upper:
        return PartialSum(lower, CERTAIN)
    centre, sums = sum_range(terms, lower, upper)
    scale = 1 / (1 + sums.w)
    shift = sums.d * scale
    by_phi = sums.v * scale
    variance = sums.dd * scale - shift * shift
    covariance = sums.dv * scale - shift * by_phi
    p, q = terms.p, terms.q
    jet = Jet(
        math.log1p(sums.w),
        p * shift,
        by_phi,
        p * (p * variance - q * shift),
        p * (covariance + q * shift),
        sums.vv * scale - by_phi * by_phi,
    )
    return PartialSum(centre, jet)


@jit
def _log_share_below(terms: Terms, log_z: Jet, count: float) -> Jet:
    """Return log P(Y < count)."""
    below = _sum_directly(terms, 0.0, count - 1)
    return minus(plus(below.log_sum, log_term_ratio(terms, below.centre, 0.0)), log_z)


@jit
def _sum(terms: Terms, log_z: Jet, lower: float, upper: float) -> PartialSum:
    """Sum a range. If it has no end and holds most of Z, take what lies below it from Z."""
    if upper < np.inf:
        return _sum_directly(terms, lower, upper)
    # A large log Z cancels, and is used only if the counts are too large to be summed.
    if log_z.value < LARGEST_TERM or not terms.mode < LARGEST_COUNT:
        if lower == 0:
            return PartialSum(0.0, log_z)  # The term at 0 is 1.
        outside = minus(CERTAIN, log_z) if lower == 1 else _log_share_below(terms, log_z, lower)
        if outside.value < LOG_MOST_OUTSIDE:
            return PartialSum(0.0, plus(log_z, log_complement(outside)))
    return _sum_directly(terms, lower, upper)


@jit
def _fill(out: np.ndarray, columns: tuple[np.ndarray, ...]) -> None:
    """Write each row's jet, given the columns of `negative_binomial_log_mass_within`."""
    starts, stops, lowers, uppers, etas, phis = columns
    # Replicates usually sit together, and then share the sum over their range.
    summed_row = (np.nan, np.nan, np.nan, np.nan)
    terms = terms_at(0.0, 0.0)
    log_z = CERTAIN
    total = PartialSum(0.0, CERTAIN)
    for i in range(out.shape[1]):
        eta, phi = at(etas, i), at(phis, i)
        start, stop = whole_bounds(at(starts, i), at(stops, i))
        lower, upper = whole_bounds(at(lowers, i), at(uppers, i))
        is_possible = start <= stop and lower <= upper and start <= upper and lower <= stop
        first, last = max(start, lower), min(stop, upper)
        status = _status(eta, phi)
        if status == INVALID or not is_possible or first == np.inf:
            jet = IMPOSSIBLE
        elif status == ZERO_MEAN:  # In the limit, the least count has all the mass.
            jet = CERTAIN if first == lower else IMPOSSIBLE
        elif first == lower and last == upper:
            jet = CERTAIN
        else:
            if (eta, phi, lower, upper) != summed_row:
                summed_row = (eta, phi, lower, upper)
                terms = terms_at(eta, phi)
                log_z = log_z_jet(eta, phi, terms)
                total = _sum(terms, log_z, lower, upper)
            event = _sum(terms, log_z, first, last)
            ratio = CERTAIN
            if event.centre != total.centre:
                ratio = log_term_ratio(terms, event.centre, total.centre)
            jet = log_ratio_of_sums(event, total, ratio)
        write_jet(out, i, jet)


@entry(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR)
def negative_binomial_log_mass_within(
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
    _fill(out, (start, stop, lower, upper, eta, phi))
    return out


@inline
def _cumulants(
    origin: float, powers: tuple[float, ...], by_phi: float, p: float
) -> tuple[float, ...]:
    """Return a row of moments, given the means of the first four powers of Y - origin.

    A row of moments is four cumulants, and then the mean's slopes by eta and by phi. The first
    slope is the variance times `Terms`' ``p``, and the second is given as ``by_phi``.
    """
    d = powers[0]
    variance = powers[1] - d * d
    third = powers[2] - d * (3 * variance + d * d)
    fourth = powers[3] - d * (4 * third + d * (6 * variance + d * d)) - 3 * variance * variance
    return origin + d, variance, third, fourth, p * variance, by_phi


@inline
def _unconfined_moments(eta: float, phi: float) -> tuple[float, ...]:
    """Return a row of moments over all counts, in closed form."""
    mu = math.exp(eta)
    odds = math.exp(eta - phi)
    variance = mu * (1 + odds)
    return mu, variance, variance * (1 + 2 * odds), variance * (1 + 6 * odds * (1 + odds)), mu, 0.0


@inline
def _positive_moments(eta: float, phi: float, terms: Terms, log_z: Jet) -> tuple[float, ...]:
    """Take the zeros, whose probability is 1 / Z, out of the moments about mu."""
    mu, variance, third, fourth, _, _ = _unconfined_moments(eta, phi)
    odds = 1 / math.expm1(log_z.value)  # of a zero
    scale = 1 + odds
    shift = odds * mu
    powers = (
        shift,
        scale * variance - shift * mu,
        scale * third + shift * mu * mu,
        scale * (fourth + 3 * variance * variance) - shift * mu * mu * mu,
    )
    return _cumulants(mu, powers, -shift * scale * log_z.p, terms.p)


@jit
def _row_moments(eta: float, phi: float, lower: float, upper: float) -> tuple[float, ...]:
    """Return a row of moments over a range, by a closed form if there is one, or else by sums."""
    if lower == 0 and upper == np.inf:
        return _unconfined_moments(eta, phi)
    terms = terms_at(eta, phi)
    if upper == np.inf:
        log_z = log_z_jet(eta, phi, terms)
        if lower == 1 and -log_z.value < LOG_MOST_OUTSIDE:
            return _positive_moments(eta, phi, terms, log_z)
        if lower <= terms.mode and _log_share_below(terms, log_z, lower).value < _LOG_NEGLIGIBLE:
            return _unconfined_moments(eta, phi)
    centre, sums = sum_range(terms, lower, upper)
    scale = 1 / (1 + sums.w)
    powers = sums.d * scale, sums.dd * scale, sums.ddd * scale, sums.dddd * scale
    return _cumulants(centre, powers, (sums.dv - powers[0] * sums.v) * scale, terms.p)


@entry(INTEGER, VECTOR, VECTOR, VECTOR, VECTOR)
def negative_binomial_moments(
    form: int, eta: np.ndarray, phi: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return four cumulants, and the mean's slopes by eta and by phi; NaN for bad input."""
    out = matrix(6, count_rows(eta.size, phi.size, lower.size, upper.size))
    for i in range(out.shape[1]):
        first, last = whole_bounds(at(lower, i), at(upper, i))
        status = _status(at(eta, i), at(phi, i))
        moments: tuple[float, ...] = (np.nan, np.nan, np.nan, np.nan, np.nan, np.nan)
        if first <= last and status == ZERO_MEAN:
            moments = (first, 0.0, 0.0, 0.0, 0.0, 0.0)
        elif first <= last and status == VALID:
            moments = _row_moments(at(eta, i), at(phi, i), first, last)
        for j in range(6):
            out[j, i] = moments[j]
    return out


@jit
def _quantile(terms: Terms, level: float, lower: float, upper: float) -> float:
    """Find a quantile of the range by halving it, and summing only the lower half each time."""
    centre, start, stop = window(terms, lower, upper)
    first, last = centre + start, centre + stop
    if not last < np.inf:
        return np.nan
    log_total = _sum_directly(terms, first, last).log_sum.value
    while first < last:
        if not first < LARGEST_COUNT:
            return np.nan
        middle = first + np.floor((last - first) / 2)  # Above 2^52, first + 0.5 may round up.
        half = _sum_directly(terms, first, middle)
        log_half = half.log_sum.value + log_term_ratio(terms, half.centre, centre).value
        share = math.exp(log_half - log_total)
        if level <= share:
            last = middle
        else:
            first = middle + 1
            level -= share
    return first


@entry(types.npy_rng, INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR)
def negative_binomial_draw(
    rng: np.random.Generator,
    form: int,
    n: int,
    eta: np.ndarray,
    phi: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    psi: np.ndarray,
) -> tuple[np.ndarray, int, int]:
    """Draw as `draws.draw` does: from a gamma and a Poisson, or else by the inverse CDF."""
    out = np.zeros(n, np.int64)
    for i in range(n):
        first, last = whole_bounds(at(lower, i), at(upper, i))
        status = _status(at(eta, i), at(phi, i))
        if not first <= min(last, LARGEST_COUNT) or np.isnan(last):
            return out, EMPTY_RANGE, i
        if status == INVALID or not 0 <= at(psi, i) <= 1:
            return out, INVALID, i
        if at(psi, i) < 1 and not rng.random() < at(psi, i):
            continue
        count = first if status == ZERO_MEAN else np.nan
        log_alpha = min(at(phi, i), -SMALLEST_ETA)  # so that alpha does not overflow
        for _ in range(_TRIES if status == VALID else 0):
            rate = rng.standard_gamma(math.exp(log_alpha)) * math.exp(at(eta, i) - log_alpha)
            if not rate < LARGEST_COUNT:
                if last == np.inf:
                    return out, TOO_LARGE, i
                continue
            proposal = rng.poisson(rate)
            if first <= proposal <= last:
                count = float(proposal)
                break
        if np.isnan(count):
            count = _quantile(terms_at(at(eta, i), at(phi, i)), rng.random(), first, last)
        if np.isnan(count):
            return out, TOO_LARGE, i
        out[i] = count
    return out, VALID, 0
