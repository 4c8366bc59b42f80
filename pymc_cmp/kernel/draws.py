"""Exact draws, at a cost that does not depend on the parameters.

The pmf is log-concave, so it lies under an envelope that is flat round the mode and continues on
each side as the exponential through two neighbouring terms. Rejection from it needs no normaliser,
and for a wide distribution accepts seven proposals in eight.
"""

import math
from typing import Any

import numpy as np
from numba import types

from pymc_cmp.kernel.constants import EMPTY_RANGE, INVALID, PAST_EDGE, TOO_LARGE, VALID
from pymc_cmp.kernel.families import Point, locate
from pymc_cmp.kernel.jit import VECTOR, at, entry, inline
from pymc_cmp.kernel.terms import log_count, log_relative, log_step, spread

# A mean of 1e15, with room to spare below the 2^53 where float64 starts to skip counts.
_LARGEST_SCALE = 4e15
# The envelope of a bell is smallest when it touches this many standard deviations out.
_TOUCH = math.sqrt(2)


@inline
def _side(
    point: Point, centre: float, tilt: float, width: float, limit: float
) -> tuple[float, float]:
    """Return the lengths of the flat part and of the decay, towards the signed offset ``limit``."""
    if abs(limit) <= width:
        return abs(limit), 0.0
    d = math.copysign(width, limit)
    decay = 1 / abs(log_step(point.log_lam, point.nu, centre, d if d > 0 else d - 1, tilt))
    if decay > abs(limit) - width:  # most of the exponential would fall out of range
        return abs(limit), 0.0
    return max(width + decay * log_relative(point.log_lam, point.nu, centre, d, tilt), 0.0), decay


@inline
def _draw(rng: Any, point: Point, lower: float, upper: float) -> float:
    """Draw from the counts in [lower, upper]; NaN if they are too large."""
    centre = min(max(np.floor(point.a), lower), upper)
    tilt = log_count(centre + 1)
    scale = spread(point.log_lam, point.nu, centre, tilt)
    if not min(centre + scale, upper) < _LARGEST_SCALE:
        return np.nan
    width = max(np.floor(_TOUCH * scale), 1.0)
    left, left_decay = _side(point, centre, tilt, width, -(centre - lower))
    right, right_decay = _side(point, centre, tilt, width, upper - centre)
    flat = left + 1 + right
    while True:
        # The centre owns [0, 1), and every other count the unit interval next beyond.
        u = rng.random() * (flat + left_decay + right_decay)
        x, fall = u - left, 0.0
        if u >= flat:
            fall = rng.standard_exponential()
            x = (
                -left - fall * left_decay
                if u < flat + left_decay
                else 1 + right + fall * right_decay
            )
        d = np.floor(x)
        if lower <= centre + d <= upper:
            log_term = log_relative(point.log_lam, point.nu, centre, d, tilt)
            if rng.standard_exponential() >= -fall - log_term:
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
