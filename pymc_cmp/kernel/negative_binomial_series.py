"""Sums of the negative binomial's terms over a range of counts.

The terms are w(y) = Gamma(y + alpha) / (Gamma(alpha) y!) q^y, where q = mu / (mu + alpha), and they
sum to Z = (1 + mu / alpha)^alpha. eta is log mu, and phi is log alpha. As in `series`, a sum is
relative to its largest term, the centre c, and runs over the offsets d = y - c. A short one is
added up by the terms' recurrence; a long one is integrated, with Gregory's correction.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cmp.kernel.constants import LARGEST_COUNT, POISSON_PHI
from pymc_cmp.kernel.jets import Jet
from pymc_cmp.kernel.jit import FLOAT, inline, jit, shared
from pymc_cmp.kernel.series import (
    GAUSS_NODES,
    GAUSS_WEIGHTS,
    GREGORY,
    HEAD,
    MOST_PANELS,
    PANEL_DEVIATIONS,
    PANEL_FALL,
    PANEL_GROWTH,
)
from pymc_cmp.kernel.terms import STIRLING_FROM, stirling_error

# Terms this far below the centre's, in logs, leave under 1e-13 in a fourth moment.
_NEGLIGIBLE = -45.0
# A window of more terms than this is integrated. It is at most twice as wide as it need be, so its
# log-terms then change by less than 0.1 a step wherever they matter.
_MOST_TERMS = 1024
# The fourth power of an offset must not overflow.
_WIDEST = 1e70
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Sums(NamedTuple):
    """Sums of w(y) / w(c) times each of these, without the centre's own term, which is 1.

    v and v' are the first two derivatives of log(w(y) / w(c)) by phi.
    """

    w: float  # times 1
    d: float
    dd: float
    ddd: float
    dddd: float
    v: float
    dv: float
    vv: float  # times v v + v'


class Terms(NamedTuple):
    """What one row's terms depend on."""

    alpha: float  # at most exp(POISSON_PHI)
    log_q: float  # makes up for that limit, so that alpha q is always right
    p: float  # 1 - q, which is the slope of log q by eta
    q: float
    mode: float


@inline
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inline
def terms_at(eta: float, phi: float) -> Terms:
    """Return the terms of a row."""
    log_q = -_softplus(phi - eta)
    p = math.exp(-_softplus(eta - phi))
    q = math.exp(log_q)
    if phi > POISSON_PHI:
        # log(alpha q) at the true alpha, less the log of the capped one.
        log_q = min(eta, phi) - _softplus(-abs(eta - phi)) - POISSON_PHI
    mode = np.floor(math.exp(eta) * -math.expm1(-phi)) if phi > 0 else 0.0
    return Terms(math.exp(min(phi, POISSON_PHI)), log_q, p, q, mode)


@inline
def log_z_jet(eta: float, phi: float, terms: Terms) -> Jet:
    """Differentiate log Z = alpha log(1 + mu / alpha)."""
    alpha_q = math.exp(min(eta, phi) - _softplus(-abs(eta - phi)))
    # Below this log-odds, log(1 + odds) is q to the last bit.
    log_z = alpha_q if eta - phi < -40 else math.exp(phi) * _softplus(eta - phi)
    by_phi = log_z - alpha_q
    q = terms.q
    if q < 1e-3:  # That difference cancels. It is alpha (-log(1 - q) - q), whose series is short.
        by_phi = alpha_q * q * (1 / 2 + q * (1 / 3 + q * (1 / 4 + q * (1 / 5 + q / 6))))
    both = alpha_q * q
    return Jet(log_z, alpha_q, by_phi, alpha_q * terms.p, both, by_phi - both)


@jit
def _gamma_remainder(x: float) -> float:
    """Return log Gamma(x) less Stirling's (x - 1/2) log x - x + log(2 pi) / 2."""
    if x >= STIRLING_FROM:
        return stirling_error(x)
    return math.lgamma(x) - ((x - 0.5) * math.log(x) - x + _HALF_LOG_TWO_PI)


@jit
def _polygamma_remainders(x: float, alpha: float) -> tuple[float, float]:
    """Return alpha (digamma(x) - log x) and alpha^2 (trigamma(x) - 1 / x)."""
    first = 0.0
    second = 0.0
    shifted = x
    while shifted < STIRLING_FROM:
        share = alpha / shifted
        first -= share
        second += share * share
        shifted += 1
    if shifted != x:
        first += alpha * (math.log(shifted) - math.log(x))
        second += alpha * (alpha / shifted - alpha / x)
    # The asymptotic series, whose coefficients are the Bernoulli numbers.
    r = 1 / shifted
    s = r * r
    share = alpha * r
    digamma = 1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))
    trigamma = 1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * (5 / 66))))
    return first - share * (0.5 + r * digamma), second + share * share * (0.5 + r * trigamma)


@inline
def _log_quotient(top: float, bottom: float, difference: float) -> float:
    """Return log(top / bottom) to full relative accuracy, given top - bottom."""
    if abs(difference) < 0.5 * bottom:
        return math.log1p(difference / bottom)
    quotient = top / bottom
    return math.log(quotient) if 1e-300 < quotient < 1e300 else math.log(top) - math.log(bottom)


@inline
def _log_step(terms: Terms, y: float) -> float:
    """Return log w(y + 1) - log w(y)."""
    return _log_quotient(y + terms.alpha, y + 1, terms.alpha - 1) + terms.log_q


class _Centre(NamedTuple):
    """The count that other terms are relative to, with its remainders."""

    y: float
    gamma: float  # `_gamma_remainder` at y + alpha, less that at y + 1
    digamma: float  # this and the next are `_polygamma_remainders` at y + alpha
    trigamma: float


@jit
def _centre_at(alpha: float, count: float) -> _Centre:
    digamma, trigamma = _polygamma_remainders(count + alpha, alpha)
    gamma = _gamma_remainder(count + alpha) - _gamma_remainder(count + 1)
    return _Centre(count, gamma, digamma, trigamma)


@jit
def _relative_term(terms: Terms, centre: _Centre, d: float) -> tuple[float, float, float]:
    """Return log(w(c + d) / w(c)), and its first two derivatives by phi.

    Stirling's formula, with x = y + alpha and z = y + 1, and x0 and z0 at the centre, gives
    d log(q x / z) + (c + 1/2) log(x z0 / (z x0)) + (alpha - 1) log(x / x0) and the remainders.
    No part of that is as large as the log-gammas themselves, whether alpha is tiny or huge.
    """
    alpha = terms.alpha
    c = centre.y
    y = c + d
    x = y + alpha
    x0 = c + alpha
    here = _centre_at(alpha, y)
    growth = _log_quotient(x, x0, d)
    cross = _log_quotient(x / (y + 1), x0 / (c + 1), d / (y + 1) * (1 - alpha) / (c + 1))
    value = d * _log_step(terms, y) + (c + 0.5) * cross + (alpha - 1) * growth
    digamma = alpha * growth + (here.digamma - centre.digamma)
    trigamma = -d * (alpha / x) * (alpha / x0) + (here.trigamma - centre.trigamma)
    return (
        value + (here.gamma - centre.gamma),
        digamma - d * terms.p,
        digamma + trigamma - d * terms.p * terms.q,
    )


@inline
def log_term_ratio(terms: Terms, y: float, centre: float) -> Jet:
    """Differentiate log(w(y) / w(centre))."""
    d = y - centre
    value, by_phi, by_phi_twice = _relative_term(terms, _centre_at(terms.alpha, centre), d)
    both = d * terms.p * terms.q
    return Jet(value, d * terms.p, by_phi, -both, both, by_phi_twice)


@inline
def _add(s: Sums, w: float, d: float, v: float, v_slope: float) -> Sums:
    """Add one term, whose ratio to the centre's is w."""
    wd = w * d
    wdd = wd * d
    return Sums(
        s.w + w,
        s.d + wd,
        s.dd + wdd,
        s.ddd + wdd * d,
        s.dddd + wdd * d * d,
        s.v + w * v,
        s.dv + wd * v,
        s.vv + w * (v * v + v_slope),
    )


@inline
def _add_term(s: Sums, weight: float, terms: Terms, centre: _Centre, d: float) -> Sums:
    """Add the term at an offset d, which need not be whole, with a quadrature's weight."""
    log_w, v, v_slope = _relative_term(terms, centre, d)
    return _add(s, weight * math.exp(log_w), d, v, v_slope)


@inline
def _walk(s: Sums, terms: Terms, centre: float, reach: float) -> Sums:
    """Add the terms from the centre out to a signed offset, each from the one before."""
    alpha = terms.alpha
    q = math.exp(terms.log_q)
    sign = math.copysign(1.0, reach)
    w = 1.0
    v = 0.0
    v_slope = 0.0
    for k in range(1, int(abs(reach)) + 1):
        y = centre + (k - 1 if sign > 0 else -k)  # The step is between y and y + 1.
        share = alpha / (y + alpha)
        w *= q * (y + alpha) / (y + 1) if sign > 0 else (y + 1) / (q * (y + alpha))
        v += sign * (share - terms.p)
        v_slope += sign * (share * (1 - share) - terms.p * terms.q)
        s = _add(s, w, sign * k, v, v_slope)
    return s


@jit
def _reach(terms: Terms, centre: float, limit: float) -> float:
    """Return a whole offset towards the signed ``limit`` at which the terms are negligible."""
    if abs(limit) <= HEAD:
        return limit
    if terms.alpha <= 1:  # The terms fall all the way, and faster than q^y.
        return min(np.ceil(_NEGLIGIBLE / min(terms.log_q, -1e-300)) + 4, limit)
    # The terms are log-concave, and about as wide as a normal of this variance or else narrower.
    variance = (centre + terms.alpha) / (terms.alpha - 1) * (centre + 1)
    distance = max(np.ceil(min(math.sqrt(variance), 1 / abs(_log_step(terms, centre)))), 16.0)
    anchor = _centre_at(terms.alpha, centre)
    while distance < min(abs(limit), _WIDEST):
        offset = math.copysign(distance, limit)
        if _relative_term(terms, anchor, offset)[0] < _NEGLIGIBLE:
            return offset
        distance *= 2
    return limit


@inline
def window(terms: Terms, lower: float, upper: float) -> tuple[float, float, float]:
    """Return a range's centre, and the first and last offsets whose terms matter."""
    centre = min(max(terms.mode, lower), upper)
    if not centre < LARGEST_COUNT:
        return centre, np.nan, np.nan
    start = _reach(terms, centre, lower - centre)
    stop = _reach(terms, centre, upper - centre)
    return centre, start, stop if stop < _WIDEST else np.nan


@inline
def _integrate(s: Sums, terms: Terms, count: float, start: float, stop: float) -> Sums:
    """Add the terms between two offsets from the centre ``count``, by Gauss-Legendre panels."""
    centre = _centre_at(terms.alpha, count)
    # The terms are not smooth near 0, so those before this offset are added one by one.
    join = max(start, HEAD - count)
    for k in range(int(join - start)):
        s = _add_term(s, 1.0, terms, centre, start + k)
    for k in range(GREGORY.size):
        s = _add_term(s, GREGORY[k], terms, centre, join + k)
        s = _add_term(s, GREGORY[k], terms, centre, stop - k)
    left = join
    for _ in range(MOST_PANELS):
        y = count + left
        deviation = math.sqrt((y + terms.alpha) / abs(terms.alpha - 1) * (y + 1))
        fall = 1 / abs(_log_step(terms, y))
        right = min(left + min(PANEL_DEVIATIONS * deviation, PANEL_FALL * fall), stop)
        right = min(right, left + PANEL_GROWTH * y)
        half = (right - left) / 2
        for k in range(GAUSS_NODES.size):
            d = left + half * (1 + GAUSS_NODES[k])
            s = _add_term(s, half * GAUSS_WEIGHTS[k], terms, centre, d)
        if right == stop:
            return _add(s, -1.0, 0.0, 0.0, 0.0)  # Take the centre's own term out again.
        left = right
    return _add(s, np.nan, 0.0, 0.0, 0.0)


@shared(FLOAT, FLOAT, FLOAT, FLOAT, FLOAT, FLOAT, FLOAT)
def _sum_range(
    alpha: float, log_q: float, p: float, q: float, mode: float, lower: float, upper: float
) -> tuple[float, Sums]:
    """Do as `sum_range` does. A shared function takes only numbers and arrays."""
    terms = Terms(alpha, log_q, p, q, mode)
    centre, start, stop = window(terms, lower, upper)
    s = Sums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if stop - start <= _MOST_TERMS:
        return centre, _walk(_walk(s, terms, centre, start), terms, centre, stop)
    if stop - start > _MOST_TERMS:
        return centre, _integrate(s, terms, centre, start, stop)
    return centre, _add(s, np.nan, 0.0, 0.0, 0.0)  # The window is NaN.


@inline
def sum_range(terms: Terms, lower: float, upper: float) -> tuple[float, Sums]:
    """Return the centre of a range of counts, and its sums; NaN if they are too large to sum."""
    return _sum_range(terms.alpha, terms.log_q, terms.p, terms.q, terms.mode, lower, upper)
