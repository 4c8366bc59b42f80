"""Exact draws, at a cost that does not depend on the parameters.

The pmf is log-concave, so it lies under an envelope that is flat round the mode and continues on
each side as the geometric series through two neighbouring terms (Devroye 1986, chapter 10).
Rejection from it needs no normaliser, and accepts about four proposals in five.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_cmp.kernel.families import INVALID, PAST_EDGE, VALID, Point, locate
from pymc_cmp.kernel.jit import VECTOR, at, entry, inline
from pymc_cmp.kernel.terms import log_count, log_relative, spread

# What a call reports, besides a `status`; the larger the worse.
TOO_LARGE, EMPTY_RANGE = INVALID + 1, INVALID + 2
# A mean of 1e15, with room to spare below the 2^53 where float64 starts to skip counts.
_LARGEST_SCALE = 4e15


class _Side(NamedTuple):
    """The envelope on one side of the centre, in steps away from it."""

    flat: float  # steps 1 to flat have height 1
    height: float  # log of the height at the next step
    decay: float  # its fall, in logs, at each step after
    area: float  # of the geometric part


@inline
def _side(point: Point, centre: float, tilt: float, width: float, limit: float) -> _Side:
    """Build the side that reaches to the signed offset ``limit``."""
    if abs(limit) <= width:
        return _Side(abs(limit), 0.0, 1.0, 0.0)
    d = math.copysign(width, limit)
    if limit > 0:
        decay = point.nu * log_count(centre + d + 1) - point.log_lam
    else:
        decay = point.log_lam - point.nu * log_count(centre + d)
    if decay * (abs(limit) - width) < 1:  # most of a geometric tail would fall out of range
        return _Side(abs(limit), 0.0, 1.0, 0.0)
    height = log_relative(point.log_lam, point.nu, centre, d, tilt)
    return _Side(width - 1, height, decay, math.exp(height) / -math.expm1(-decay))


@inline
def _draw(rng: Any, point: Point, lower: float, upper: float) -> float:
    """Draw from the counts in [lower, upper]; NaN if they are too large."""
    centre = min(max(np.floor(point.a), lower), upper)
    tilt = log_count(centre + 1)
    scale = spread(point.log_lam, point.nu, centre, tilt)
    if not min(centre + scale, upper) < _LARGEST_SCALE:
        return np.nan
    width = np.floor(scale) + 1
    left = _side(point, centre, tilt, width, -(centre - lower))
    right = _side(point, centre, tilt, width, upper - centre)
    flat = left.flat + 1 + right.flat
    while True:
        u = rng.random() * (flat + left.area + right.area)
        if u < flat:
            d, log_envelope = np.floor(u) - left.flat, 0.0
        else:
            side, sign = (left, -1.0) if u < flat + left.area else (right, 1.0)
            steps = np.floor(rng.standard_exponential() / side.decay)
            d, log_envelope = sign * (side.flat + 1 + steps), side.height - steps * side.decay
        if lower <= centre + d <= upper:
            log_term = log_relative(point.log_lam, point.nu, centre, d, tilt)
            if rng.standard_exponential() >= log_envelope - log_term:
                return centre + d


@entry(types.npy_rng, types.intp, types.intp, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR)
def draw(
    rng: Any, family: int, n: int, eta: Any, phi: Any, lower: Any, upper: Any, psi: Any
) -> tuple[Any, int, int]:
    """Draw n counts: with probability psi from [lower, upper], and otherwise 0.

    Returns them, the worst problem met (or VALID), and the first row that had it.
    Past the edge a draw is the least count in range, which is its limit at the edge.
    """
    out = np.zeros(n, np.int64)
    worst, worst_row = VALID, 0
    last, point = (np.nan, np.nan), Point(INVALID, False, 0.0, 0.0, 0.0, 0.0)
    for i in range(n):
        if (at(eta, i), at(phi, i)) != last:
            last = at(eta, i), at(phi, i)
            point = locate(family, last[0], last[1])
        start, stop = np.ceil(at(lower, i)), np.floor(at(upper, i))
        start = 0.0 if start < 0 else start
        problem = point.status
        if not 0 <= at(psi, i) <= 1:
            problem = INVALID
        elif not start <= stop or start > _LARGEST_SCALE:
            problem = EMPTY_RANGE
        elif problem != INVALID and (at(psi, i) == 1 or rng.random() < at(psi, i)):
            y = start if problem == PAST_EDGE else _draw(rng, point, start, stop)
            if np.isnan(y):
                problem = TOO_LARGE
            else:
                out[i] = int(y)
        if problem > worst:
            worst, worst_row = problem, i
    return out, worst, worst_row
