"""Single terms w(y) = lam^y / (y!)^nu of the series, in logs and relative to one another.

Counts are floats throughout, and need not be whole: quadrature uses the terms in between.

A term is taken relative to the one at a count called the ``centre``, from which its offset is d.
The ``tilt`` is about the slope of log y! there. Taking d tilt out of the log-factorials, and
nu tilt out of log lam, leaves small numbers where large ones would have cancelled.
"""

import math

import numpy as np

from pymc_cmp.kernel.jit import inline

# The table reaches past every window that is too narrow or too near zero for the expansion,
# down to nu = 0.03.
TABLE_SIZE = 4096
# Entries either side of the table, so that a block of lanes can overhang it. So the count j is at
# the index j + PADDING.
PADDING = 8
# log j! is HIGH + LOW, where LOW gathers the rounding errors of the running sum. Differences of
# neighbours are then good to 1e-15, which matters once they are multiplied by a large nu.
_LOGS = np.log(np.maximum(np.arange(-PADDING, TABLE_SIZE + PADDING), 1.0))
HIGH = np.cumsum(_LOGS)
LOW = np.cumsum(_LOGS - np.diff(HIGH, prepend=0.0))

# Stirling's series with five terms is good to 1e-16 from here.
STIRLING_FROM = 16.0


@inline
def whole_bounds(lower: float, upper: float) -> tuple[float, float]:
    """Return the first and the last count in [lower, upper]; NaN stays NaN."""
    return 0.0 if lower <= 0 else np.ceil(lower), np.floor(upper)


@inline
def log_count(y: float) -> float:
    """Return log y for a whole y >= 1."""
    return _LOGS[int(y) + PADDING] if y < TABLE_SIZE else math.log(y)


@inline
def _log_growth(n: float, d: float) -> tuple[float, float]:
    """Return log((n + d) / n), and (n + d) times it less d, both to full relative accuracy."""
    if abs(d) > 0.05 * n:
        value = math.log1p(d / n) if d > -0.5 * n else math.log((n + d) / n)
        return value, (n + d) * value - d
    # The log is 2 atanh(v), and |v| < 0.026, so the first term left out is 1e-17 of the first.
    v = 0.5 * d / (n + 0.5 * d)
    q = v * v
    rest = 2 * v * q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9))))
    return 2 * v + rest, d * v + (n + d) * rest


@inline
def log_step(log_lam: float, nu: float, centre: float, d: float, tilt: float) -> float:
    """Return log w(y + 1) - log w(y) at the whole y = centre + d, given tilt = log(centre + 1)."""
    if centre + d + 1 < TABLE_SIZE:
        return log_lam - nu * log_count(centre + d + 1)
    return (log_lam - nu * tilt) - nu * _log_growth(centre + 1, d)[0]


@inline
def log_factorial(y: float) -> float:
    """Return log y!."""
    if 0 <= y < TABLE_SIZE and y == int(y):
        return HIGH[int(y) + PADDING] + LOW[int(y) + PADDING]
    return math.lgamma(y + 1)


@inline
def stirling_error(x: float) -> float:
    """Return log x! - (x log x - x + log(2 pi x) / 2), for x >= 16."""
    r = 1 / x
    q = r * r
    return r * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q * (1 / 1188)))))


@inline
def curvature(centre: float, d: float, tilt: float) -> float:
    """Return log (centre + d)! - log centre! - d tilt, where tilt is log(centre + 1).

    Then log w(centre + d) - log w(centre) = d (log lam - nu tilt) - nu curvature, and neither
    part is as large as the log-factorials themselves.
    """
    y = centre + d
    if min(y, centre) < STIRLING_FROM:
        return log_factorial(y) - log_factorial(centre) - d * tilt
    log_ratio, excess = _log_growth(centre + 1, d)
    return excess - log_ratio / 2 + (stirling_error(y + 1) - stirling_error(centre + 1))


@inline
def log_relative(log_lam: float, nu: float, centre: float, d: float, tilt: float) -> float:
    """Return log w(centre + d) - log w(centre), given tilt = log(centre + 1)."""
    y = centre + d
    if max(y, centre) < TABLE_SIZE and y == int(y) and centre == int(centre):
        j = int(y) + PADDING
        c = int(centre) + PADDING
        return d * log_lam - nu * ((HIGH[j] - HIGH[c]) + (LOW[j] - LOW[c]))
    return d * (log_lam - nu * tilt) - nu * curvature(centre, d, tilt)


@inline
def log_factorial_ratio(y: float, centre: float) -> tuple[float, float]:
    """Return a tilt and a rest, such that log(y! / centre!) = (y - centre) tilt + rest.

    The tilt is 0 unless both counts are large, and their log-factorials would cancel.
    """
    if max(y, centre) < TABLE_SIZE and y == int(y) and centre == int(centre):
        j = int(y) + PADDING
        c = int(centre) + PADDING
        return 0.0, (HIGH[j] - HIGH[c]) + (LOW[j] - LOW[c])
    if min(y, centre) < max(STIRLING_FROM, centre / 4):
        return 0.0, log_factorial(y) - log_factorial(centre)
    tilt = math.log1p(centre)
    return tilt, curvature(centre, y - centre, tilt)


@inline
def peak(log_lam: float, nu: float) -> float:
    """Return a = lam^(1/nu). As w(y) / w(y - 1) = (a / y)^nu, the mode is floor(a)."""
    return math.exp(log_lam / nu)


@inline
def peak_width(log_lam: float, nu: float, centre: float, tilt: float) -> float:
    """Return roughly the distance from the centre over which the terms fall by a factor e."""
    return min(math.sqrt((centre + 1) / nu), 1 / abs(log_lam - nu * tilt))
