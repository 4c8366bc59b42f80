"""Exact draws, at a cost that does not depend on the parameters.

The pmf is log-concave, so it lies under an envelope that is flat round the mode and continues on
each side as the exponential through two neighbouring terms. Rejection from it needs no normaliser,
and for a wide distribution accepts seven proposals in eight.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from pymc_cmp.kernel.constants import (
    EMPTY_RANGE,
    INVALID,
    LARGEST_PHI,
    PAST_EDGE,
    TOO_LARGE,
    VALID,
    Parametrisation,
)
from pymc_cmp.kernel.count_free import LOG_LAM
from pymc_cmp.kernel.jit import VECTOR, at, entry, inline
from pymc_cmp.kernel.lanes import lane
from pymc_cmp.kernel.panels import CHUNK, find_panels, has_panel, interpolate, place
from pymc_cmp.kernel.parametrisations import Classical, held_below, to_classical_at
from pymc_cmp.kernel.terms import log_count, log_relative, log_step, peak, peak_width, whole_bounds

# A mean of 1e15, with room to spare below the 2^53 where float64 starts to skip counts.
_LARGEST_SCALE = 4e15
# The envelope of a bell is smallest when it touches this many standard deviations out.
_TOUCH = math.sqrt(2)
# A bell this many counts wide, and this many widths from its bounds, is close to a normal.
_WIDE = 4.0
_CMPMEAN = int(Parametrisation.CMPmean)


@inline
def _side(
    cmp: Classical, centre: float, tilt: float, width: float, limit: float
) -> tuple[float, float]:
    """Return the lengths of the flat part and of the decay, towards the signed offset ``limit``.

    The decay follows the line through log w at the distances ``width`` and ``width + 1``, and the
    flat part ends where that line reaches the centre's level. A side that is all flat has no decay.
    """
    if abs(limit) <= width:
        return abs(limit), 0.0
    d = math.copysign(width, limit)
    decay = 1 / abs(log_step(cmp.log_lam, cmp.nu, centre, d if d > 0 else d - 1, tilt))
    if decay > abs(limit) - width:  # most of the exponential would fall out of range
        return abs(limit), 0.0
    return max(width + decay * log_relative(cmp.log_lam, cmp.nu, centre, d, tilt), 0.0), decay


class _Envelope(NamedTuple):
    """One row's terms, and the envelope over them on either side of its centre."""

    log_lam: float
    nu: float
    centre: float
    tilt: float
    concavity: float  # for the squeeze: nu / 2 if the centre is the mode, or else inf, for none
    left: float  # the length of the flat part
    left_decay: float  # the length over which the rest falls by a factor e
    right: float
    right_decay: float


@inline
def _envelope(cmp: Classical, lower: float, upper: float) -> tuple[_Envelope, int]:
    """Build the envelope over [lower, upper], and say what is wrong, if anything."""
    only_lower = _Envelope(0.0, 0.0, lower, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if not lower <= min(upper, _LARGEST_SCALE) or np.isnan(upper):
        return only_lower, EMPTY_RANGE
    if cmp.status != VALID:
        return only_lower, cmp.status
    centre = min(max(np.floor(cmp.a), lower), upper)
    tilt = log_count(centre + 1)
    concavity = cmp.nu / 2 if centre == np.floor(cmp.a) else np.inf
    width = np.floor(math.sqrt(centre * (_TOUCH * _TOUCH / cmp.nu)))
    if _WIDE <= width <= min(centre - lower, upper - centre) / _WIDE and centre < _LARGEST_SCALE:
        # As log x >= 1 - 1 / x, step k + 1 from the mode, either way, lowers log w by at least
        # nu min(k, width) / (centre + width + 1). That bound needs no logarithms.
        side = (width + 1) / 2, (centre + width + 1) / (cmp.nu * width)
        return _Envelope(cmp.log_lam, cmp.nu, centre, tilt, concavity, *side, *side), VALID
    scale = peak_width(cmp.log_lam, cmp.nu, centre, tilt)
    if not min(centre + scale, upper) < _LARGEST_SCALE:
        return only_lower, TOO_LARGE
    width = max(np.floor(_TOUCH * scale), 1.0)
    left, left_decay = _side(cmp, centre, tilt, width, -(centre - lower))
    right, right_decay = _side(cmp, centre, tilt, width, upper - centre)
    if not centre + right + right_decay < _LARGEST_SCALE:  # A nearly geometric tail is longer.
        return only_lower, TOO_LARGE
    sides = left, left_decay, right, right_decay
    return _Envelope(cmp.log_lam, cmp.nu, centre, tilt, concavity, *sides), VALID


@inline
def _draw(rng: np.random.Generator, envelope: _Envelope, lower: float, upper: float) -> float:
    """Propose offsets from the envelope, until one is accepted; return that count."""
    centre = envelope.centre
    flat = envelope.left + 1 + envelope.right
    while True:
        # The centre owns [0, 1), and every other count the unit interval next beyond.
        u = rng.random() * (flat + envelope.left_decay + envelope.right_decay)
        x = u - envelope.left
        fall = 0.0  # of the envelope's log, from its flat part
        if u >= flat:
            fall = rng.standard_exponential()
            below = -envelope.left - fall * envelope.left_decay
            above = 1 + envelope.right + fall * envelope.right_decay
            x = below if u < flat + envelope.left_decay else above
        d = np.floor(x)
        if lower <= centre + d <= upper:
            v = rng.random()
            # A squeeze: as log x <= x - 1, log w falls by at most concavity |d| (|d| + 1) / least.
            # That says nothing at a mode of 0, which the strict inequality leaves out.
            least = centre + min(d + 1, 0.0)
            if (1 + fall - v) * least > envelope.concavity * abs(d) * (abs(d) + 1):
                return centre + d
            log_w = log_relative(envelope.log_lam, envelope.nu, centre, d, envelope.tilt)
            if v <= math.exp(fall + log_w):
                return centre + d


@entry(types.npy_rng, types.intp, types.intp, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR)
def draw(
    rng: np.random.Generator,
    form: int,
    n: int,
    eta: np.ndarray,
    phi: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    psi: np.ndarray,
) -> tuple[np.ndarray, int, int]:
    """Draw n counts: with probability psi from [lower, upper], and otherwise 0.

    Returns them, the problem met (or VALID), and the row that ended the call (or 0). At a mean of 0
    and past the edge a draw is the least count in range, which is its limit there; other problems
    end the call.
    """
    out = np.empty(n, np.int64)
    outcome = VALID
    # Replicates usually sit together, and then share an envelope.
    last_row = (np.nan, np.nan, np.nan, np.nan)
    last_phi = nu = np.nan
    envelope = _Envelope(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    envelopes = [envelope] * CHUNK
    # Only CMPmean has anything to solve for.
    panels = find_panels(form, 1, eta if form == _CMPMEAN else eta[:0], phi)
    # Envelopes are built a chunk at a time, away from the unpredictable branches of rejection, so
    # that the processor can overlap them.
    for start in range(0, n, CHUNK):
        rows = range(start, min(start + CHUNK, n))
        place(panels, eta, start)
        for i in rows:
            row_eta, row_phi = at(eta, i), at(phi, i)
            first, last = whole_bounds(at(lower, i), at(upper, i))
            if (row_eta, row_phi, first, last) != last_row:
                last_row = (row_eta, row_phi, first, last)
                if row_phi != last_phi:
                    last_phi = row_phi
                    nu = math.exp(row_phi)
                if has_panel(panels, i - start) and row_phi <= LARGEST_PHI:
                    log_lam = lane(interpolate(panels, 1, 0, i - start), LOG_LAM)
                    cmp = Classical(VALID, True, log_lam, nu, np.nan, peak(log_lam, nu))
                else:
                    cmp = to_classical_at(form, row_eta, row_phi, nu)
                    cmp = held_below(form, cmp, row_eta, row_phi, last)
                envelope, problem = _envelope(cmp, first, last)
                outcome = max(outcome, problem)
            if not 0 <= at(psi, i) <= 1:
                outcome = INVALID
            if outcome > PAST_EDGE:
                return out, outcome, i
            envelopes[i - start] = envelope
        for i in rows:
            is_count_part = at(psi, i) == 1 or rng.random() < at(psi, i)
            bounds = whole_bounds(at(lower, i), at(upper, i))
            out[i] = _draw(rng, envelopes[i - start], *bounds) if is_count_part else 0
    return out, outcome, 0
