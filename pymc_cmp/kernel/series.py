"""Weighted sums of the series' terms over a range of counts, truncated by an error bound.

Each method walks away from the largest term in the range, the centre c, and returns `Sums` of
w d^i r^j, where w is a term relative to the centre's, d = y - c, and
r = tilt d - (log y! - log c!). The centre's own term, 1, is left out, so that a sum which it
dominates keeps its relative accuracy.
"""

import math
from fractions import Fraction
from typing import TypeAlias, TypeVar

import numpy as np

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.jit import FLOAT, inline, jit, shared
from pymc_cmp.kernel.lanes import WIDTH, Lanes, load, total
from pymc_cmp.kernel.terms import (
    HIGH,
    LOW,
    PADDING,
    TABLE_SIZE,
    curvature,
    log_relative,
    peak_width,
)

# Sums of w times: 1, d, r, dd, dr, rr, ddd, ddr, drr, dddd. The last seven only if `higher`.
Sums: TypeAlias = tuple[float, ...]
# A sum is kept as one float, or as eight partial sums side by side.
_LaneSums: TypeAlias = tuple[Lanes, ...]
_Number = TypeVar("_Number", float, Lanes)

# log w is concave, so beyond a term w the series lies below the geometric series through the
# centre and w, and before it, above. What is dropped is thus at most w times what is kept.
# exp(-34) is 2e-15, which leaves 1e-12 in the variance.
NEGLIGIBLE = -34.0

# Beyond the table, a window of more terms than this is integrated. Its log-terms then change by
# less than 0.15 a step wherever they matter, and Gregory's correction errs by under 1e-13.
_MOST_TERMS = 256
# log y! is singular at -1, so the terms below this are always summed one by one.
HEAD = 32.0
GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)
# A panel of those nodes is good to 1e-15 over each of these:
PANEL_DEVIATIONS = 4.5  # standard deviations of a bell
PANEL_FALL = 16.0  # the fall in the log of an exponential
PANEL_GROWTH = 3.0  # a multiple of its distance from zero
# The domain needs 30 at most; this many would grow to the end of float64.
MOST_PANELS = 600


def _gregory_weights(n: int) -> np.ndarray:
    """Return g such that sum(f(j), j >= 0) - integral(f, 0, inf) = sum(g[j] f(j), j < n)."""
    # In forward differences D, the left side is (1 / log(1 + D) - 1 / D) f(0).
    series = [Fraction(1)]
    for k in range(1, n + 1):
        terms = (series[k - j] * Fraction((-1) ** j, j + 1) for j in range(1, k + 1))
        series.append(-sum(terms, Fraction(0)))
    # D^k f(0) holds f(j) with the coefficient (-1)^(k - j) C(k, j).
    weights = np.empty(n)
    for j in range(n):
        weights[j] = sum(series[k + 1] * math.comb(k, j) * (-1) ** (k - j) for k in range(j, n))
    return weights


GREGORY = _gregory_weights(12)


def _smooth_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights that stand for all the table's counts, when nu is small."""
    n = GAUSS_NODES.size
    nodes = [np.arange(float(n))]
    weights = [np.ones(n)]
    start = n
    k = np.arange(1, n)
    while start < TABLE_SIZE:
        # Gauss's rule for a sum of this many terms, from the recurrence of Gram's polynomials.
        terms = int(min(2 * start, _RULE_DEVIATIONS * math.sqrt(start / SMOOTH_NU)))
        recurrence = k * np.sqrt((terms**2 - k**2) / (16 * k**2 - 4))
        roots, vectors = np.linalg.eigh(np.diag(recurrence, -1))
        nodes.append(start + (terms - 1) / 2 + roots)
        weights.append(terms * vectors[0] ** 2)
        start += terms
    return np.concatenate(nodes), np.concatenate(weights)


# Up to this nu, the terms near y vary on a scale of sqrt(y / nu) or more, and a panel of sixteen
# nodes sums this many such lengths of them to 1e-13.
SMOOTH_NU = 0.6
_RULE_DEVIATIONS = 6.0
_RULE_NODES, _RULE_WEIGHTS = _smooth_rule()
_RULE_LOG_FACTORIALS = np.array([math.lgamma(y + 1) for y in _RULE_NODES])


@inline
def _add(
    s: tuple[_Number, ...], w: _Number, d: _Number, r: _Number, higher: bool
) -> tuple[_Number, ...]:
    """Add one term, or a block of lanes of them."""
    wd = w * d
    wr = w * r
    if not higher:
        return s[0] + w, s[1] + wd, s[2] + wr, s[3], s[4], s[5], s[6], s[7], s[8], s[9]
    wdd = wd * d
    wdr = wd * r
    wddd = wdd * d
    return (
        s[0] + w, s[1] + wd, s[2] + wr,
        s[3] + wdd, s[4] + wdr, s[5] + wr * r,
        s[6] + wddd, s[7] + wdd * r, s[8] + wdr * r, s[9] + wddd * d,
    )  # fmt: skip


@inline
def _totals(s: _LaneSums, higher: bool) -> Sums:
    """Add up the eight partial sums of each sum."""
    if not higher:
        return total(s[0]), total(s[1]), total(s[2]), 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    return (
        total(s[0]), total(s[1]), total(s[2]), total(s[3]), total(s[4]),
        total(s[5]), total(s[6]), total(s[7]), total(s[8]), total(s[9]),
    )  # fmt: skip


@inline
def fits_table(log_lam: float, nu: float, centre: float, upper: float) -> bool:
    """Tell whether every term that matters is in the table of log-factorials."""
    end = TABLE_SIZE - 1.0
    if upper <= end:
        return True
    return centre < end and log_relative(log_lam, nu, centre, end - centre, 0.0) < NEGLIGIBLE


@inline
def sum_table(
    log_lam: float, nu: float, centre: float, lower: float, upper: float, higher: bool
) -> Sums:
    """Sum the terms eight at a time, with tilt = 0."""
    c = int(centre) + PADDING
    high, low = HIGH[c], LOW[c]
    steps = lanes.pack((0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0))
    zero = lanes.pack((0.0,))
    s: _LaneSums = (zero, zero, zero, zero, zero, zero, zero, zero, zero, zero)
    for direction in (1.0, -1.0):
        reach = min(upper, TABLE_SIZE - 1.0) - centre if direction > 0 else centre - lower
        first, stride = (c + 1, WIDTH) if direction > 0 else (c - WIDTH, -WIDTH)
        d = steps + float(first - c)
        for _ in range((int(reach) + WIDTH - 1) // WIDTH):
            r = (high - load(HIGH, first)) + (low - load(LOW, first))
            log_w = d * log_lam + r * nu
            w = lanes.where_at_most(d * direction, reach, lanes.exp(log_w))
            s = _add(s, w, d, r, higher)
            if min(lanes.lane(log_w, 0), lanes.lane(log_w, WIDTH - 1)) < NEGLIGIBLE:
                break
            first = first + stride
            d = d + float(stride)
    return _totals(s, higher)


@inline
def sum_smooth(log_lam: float, nu: float, centre: float, higher: bool) -> Sums:
    """Sum a whole series that fits the table, for nu <= SMOOTH_NU, with tilt = 0."""
    level = HIGH[int(centre) + PADDING] + LOW[int(centre) + PADDING]  # log centre!
    zero = lanes.pack((0.0,))
    # The rule covers the centre too, so the first sum starts at -1 to take that term out.
    s: _LaneSums = (lanes.pack((-1.0,)), zero, zero, zero, zero, zero, zero, zero, zero, zero)
    for first in range(0, _RULE_NODES.size, WIDTH):
        d = load(_RULE_NODES, first) - centre
        r = level - load(_RULE_LOG_FACTORIALS, first)
        log_w = d * log_lam + r * nu
        s = _add(s, lanes.exp(log_w) * load(_RULE_WEIGHTS, first), d, r, higher)
        if lanes.lane(log_w, WIDTH - 1) < NEGLIGIBLE and lanes.lane(d, 0) > 0:
            break
    return _totals(s, higher)


@jit
def _reach(log_lam: float, nu: float, centre: float, tilt: float, limit: float) -> float:
    """Return a whole offset towards ``limit`` at which the terms have become negligible."""
    sign = math.copysign(1.0, limit)
    inside = 0.0
    outside = min(max(np.ceil(4 * peak_width(log_lam, nu, centre, tilt)), 4.0), abs(limit))
    while log_relative(log_lam, nu, centre, sign * outside, tilt) > NEGLIGIBLE:
        if outside == abs(limit):
            return limit
        inside = outside
        outside = min(2 * outside, abs(limit))
    for _ in range(3):
        middle = np.ceil((inside + outside) / 2)
        if middle < 4 or log_relative(log_lam, nu, centre, sign * middle, tilt) > NEGLIGIBLE:
            inside = middle
        else:
            outside = middle
    return sign * outside


@inline
def _add_term(
    s: Sums, weight: float, d: float, slope: float, nu: float, centre: float, tilt: float
) -> Sums:
    """Add the term at an offset d, with a quadrature's weight; slope is log lam - nu tilt."""
    r = -curvature(centre, d, tilt)
    return _add(s, weight * math.exp(d * slope + nu * r), d, r, True)


@shared(FLOAT, FLOAT, FLOAT, FLOAT, FLOAT, FLOAT)
def sum_far(
    log_lam: float, nu: float, centre: float, lower: float, upper: float, tilt: float
) -> Sums:
    """Sum a window that leaves the table, or integrate it, with tilt = log(centre + 1)."""
    slope = log_lam - nu * tilt
    # `_reach` takes its direction from the limit's sign, so a centre at `lower` must give -0.0.
    start = _reach(log_lam, nu, centre, tilt, -(centre - lower))
    stop = _reach(log_lam, nu, centre, tilt, upper - centre)
    smooth = stop - start > _MOST_TERMS
    # The terms from start up to this offset are summed, and the others integrated.
    join = max(start, HEAD - centre) if smooth else stop + 1
    # An integral over the centre includes its term, which the -1 takes out.
    s: Sums = (-1.0 if join <= 0 else 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for k in range(int(join - start)):
        if start + k != 0:
            s = _add_term(s, 1.0, start + k, slope, nu, centre, tilt)
    if not smooth:
        return s
    # Gregory's correction turns the integral into the sum, at each end whose terms matter.
    for end, inwards in ((join, 1.0), (stop, -1.0)):
        if log_relative(log_lam, nu, centre, end, tilt) > NEGLIGIBLE:
            for k in range(GREGORY.size):
                s = _add_term(s, GREGORY[k], end + inwards * k, slope, nu, centre, tilt)
    left = join
    for _ in range(MOST_PANELS):
        y = centre + left
        width = min(
            PANEL_DEVIATIONS * math.sqrt(y / nu),
            PANEL_FALL / abs(log_lam - nu * math.log(y + 0.5)),
            PANEL_GROWTH * y,
        )
        right = min(left + width, stop)
        half = (right - left) / 2
        for k in range(GAUSS_NODES.size):
            d = left + half * (1 + GAUSS_NODES[k])
            s = _add_term(s, half * GAUSS_WEIGHTS[k], d, slope, nu, centre, tilt)
        if right == stop:
            return s
        left = right
    return _add(s, np.nan, 0.0, 0.0, True)
