"""The normaliser and its derivatives, by whichever method suits the parameters."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.jit import FLAG, FLOAT, inline, jit, shared
from pymc_cmp.kernel.lanes import WIDTH, load, total
from pymc_cmp.kernel.series import NEGLIGIBLE, SMOOTH_NU, fits_table, sum_far, sum_smooth, sum_table
from pymc_cmp.kernel.terms import log_factorial, log_relative, stirling_error


class Cumulants(NamedTuple):
    """The sum of the series over a range, and the cumulants of (Y, R) there.

    R = tilt Y - log Y!. A term is exp((log lam - nu tilt) Y + nu R), so the cumulants are the
    derivatives of log Z. Any tilt will do; one near log Y keeps R's cumulants from cancelling.
    """

    log_z: float
    centre: float  # where the terms are largest: a count, or in the expansion the peak a itself
    log_sum: float  # log of Z over the term at the centre
    tilt: float
    shift: float  # E[Y] - centre
    r: float  # E[R]
    r_shift: float  # E[R] less R at the centre
    yy: float  # the variance; this and the rest are valid only if the higher ones were asked for
    yr: float  # Each name lists the variables of a joint cumulant: this is Cov(Y, R).
    rr: float
    yyy: float
    yyr: float
    yrr: float
    yyyy: float


# For large z = nu a, with a = lam^(1/nu), Laplace's method applied to Stirling's series gives
#   log Z = z - (nu - 1) / 2 log(2 pi a) - log(nu) / 2 + (nu^2 - 1) sum_k P_k(nu^2) / z^k,
# the logarithm of the expansion of Gaunt, Iyengar, Olde Daalhuis and Simsek (2019).
# Each row is a denominator, then P_k's numerators by rising power.
_POLYNOMIALS = (
    (24, 1),
    (48, 1),
    (5760, 161, -9),
    (5760, 367, -43),
    (2903040, 601285, -105722, 1525),
    (725760, 636688, -146675, 4987),
    (1393459200, 6389072441, -1793992059, 99198219, -615881),
    (34836480, 993607187, -325358733, 25011441, -388919),
)
# The ninth term tends to 206 / z^9 for small nu, and to nu / (1500 a^9) for large: 3e-13 at most.
_LEAST_Z = 45.0
_LEAST_PEAK = 16.0
# The expansion is of the integral. The sum differs by 2 exp(-2 pi^2 a / nu): 1e-17 at most.
_LEAST_VARIANCE = 2.0


def _expansion_table() -> np.ndarray:
    """Return c[m, i, k - 1]: nu^(2i) / z^k's coefficient in nu^m (d/dnu)^m of the sum, a fixed."""
    c = np.zeros((5, WIDTH))
    for k, (denominator, *numerators) in enumerate(_POLYNOMIALS):
        c[: len(numerators) + 1, k] = np.convolve(numerators, [-1, 1]) / denominator
    power = 2 * np.arange(5)[:, None] - np.arange(1, WIDTH + 1)
    return np.array([c, c * power, c * power * (power - 1)])


_EXPANSION = _expansion_table()


@inline
def _expansion_terms(m: int, nu: float) -> lanes.Lanes:
    """Return the coefficient of each 1 / z^k, a k to a lane, in nu^m (d/dnu)^m of the sum."""
    powers = _EXPANSION.shape[1]
    result = load(_EXPANSION, (m * powers + powers - 1) * WIDTH)
    for i in range(powers - 2, -1, -1):
        result = result * (nu * nu) + load(_EXPANSION, (m * powers + i) * WIDTH)
    return result


@inline
def expansion_holds(nu: float, a: float) -> bool:
    """Tell whether the expansion is as good as the series."""
    return nu * a >= _LEAST_Z and a >= _LEAST_PEAK and a >= _LEAST_VARIANCE * nu


@inline
def _expand(log_lam: float, nu: float, a: float) -> Cumulants:
    # With tilt t = log a, a cumulant's every Y is (1 / nu) d/dt and its every R is d/dnu.
    t = log_lam / nu
    v = 1 / nu
    u = 1 / (nu * a)
    u2 = u * u
    u4 = u2 * u2
    powers = lanes.pack((u, u2, u2 * u, u4, u4 * u, u4 * u2, u4 * u2 * u, u4 * u4))
    k = lanes.pack((-1.0, -2.0, -3.0, -4.0, -5.0, -6.0, -7.0, -8.0))  # d/dt of each term
    s0 = _expansion_terms(0, nu) * powers
    s1 = _expansion_terms(1, nu) * powers
    s2 = _expansion_terms(2, nu) * powers
    half_log = (math.log(2 * math.pi) + t) / 2
    log_width = half_log - math.log(nu) / 2 + total(s0)
    r_rest = v * (total(s1) - 0.5)
    return Cumulants(
        log_z=nu * (a - half_log) + log_width,
        centre=a,
        log_sum=log_width + nu * stirling_error(a),
        tilt=t,
        shift=v * ((1 - nu) / 2 + total(k * s0)),
        r=a - half_log + r_rest,
        r_shift=r_rest + stirling_error(a),
        yy=v * (a + v * total(k * k * s0)),
        yr=v * v * (total(k * (s1 - s0)) - 0.5),
        rr=v * v * (total(s2) + 0.5),
        yyy=v * v * (a + v * total(k * k * k * s0)),
        yyr=v * v * (v * total(k * k * (s1 - 2.0 * s0)) - a),
        yrr=v * v * v * (total(k * (s2 - 2.0 * (s1 - s0))) + 1),
        yyyy=v * v * v * (a + v * total(k * k * k * k * s0)),
    )


@jit
def _covers(log_lam: float, nu: float, a: float, lower: float, upper: float) -> bool:
    """Tell whether the terms outside [lower, upper] are negligible."""
    if not lower < a < upper:
        return False
    for bound in (lower, upper):
        if 0 < bound < np.inf and (
            log_relative(log_lam, nu, a, bound - a, math.log1p(a)) > 2 * NEGLIGIBLE
        ):
            return False
    return True


@shared(FLOAT, FLOAT, FLOAT, FLOAT, FLOAT, FLAG)
def range_cumulants(
    log_lam: float, nu: float, a: float, lower: float, upper: float, higher: bool
) -> Cumulants:
    """Sum the series over the whole counts in [lower, upper], given its peak a = lam^(1/nu)."""
    whole = lower == 0 and upper == np.inf
    if expansion_holds(nu, a) and (whole or _covers(log_lam, nu, a, lower, upper)):
        return _expand(log_lam, nu, a)
    centre = min(max(np.floor(a), lower), upper)
    if fits_table(log_lam, nu, centre, upper):
        tilt = 0.0
        # With lam below 1 / e the series is short, and the term at 0 may dominate it.
        if whole and nu <= SMOOTH_NU and log_lam > -1:
            s = sum_smooth(log_lam, nu, centre, higher)
        else:
            s = sum_table(log_lam, nu, centre, lower, upper, higher)
    else:
        tilt = math.log1p(centre)
        s = sum_far(log_lam, nu, centre, lower, upper, tilt)
    log_sum = math.log1p(s[0])
    scale = 1 / (1 + s[0])
    d = s[1] * scale
    r = s[2] * scale
    yy = s[3] * scale - d * d
    yr = s[4] * scale - d * r
    rr = s[5] * scale - r * r
    yyy = s[6] * scale - d * (3 * yy + d * d)
    centre_log_factorial = log_factorial(centre)
    return Cumulants(
        log_z=centre * log_lam - nu * centre_log_factorial + log_sum,
        centre=centre,
        log_sum=log_sum,
        tilt=tilt,
        shift=d,
        r=tilt * centre - centre_log_factorial + r,
        r_shift=r,
        yy=yy,
        yr=yr,
        rr=rr,
        yyy=yyy,
        yyr=s[7] * scale - 2 * d * yr - r * (yy + d * d),
        yrr=s[8] * scale - 2 * r * yr - d * (rr + r * r),
        yyyy=s[9] * scale - d * (4 * yyy + d * (6 * yy + d * d)) - 3 * yy * yy,
    )
