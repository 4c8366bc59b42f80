"""The three parametrisations, each a map from (eta, phi) onto (log lam, nu).

eta is log mu, or log lam for the classical form; phi is log nu. With a = lam^(1/nu),

    CMP      log lam = eta                    (Conway and Maxwell 1962)
    CMPmu    a = mu - (1 - nu) / (2 nu)       (Ribeiro Jr et al. 2018)
    CMPmean  log lam solves E[Y] = mu         (Huang 2017)

Derivatives by eta and phi come from the cumulants of the series, by the chain rule. A `Jet` holds a
value with its derivatives by eta (e) and phi (p), and ``k`` stands for those `Cumulants`.

CMPmu exists only where a > 0. Past that edge the log-probability is replaced by a barrier, which is
our own.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from pymc_cmp.kernel.arrays import edge
from pymc_cmp.kernel.constants import (
    INVALID,
    LARGEST_COUNT,
    LARGEST_ETA,
    LARGEST_PHI,
    PAST_EDGE,
    SMALLEST_ETA,
    VALID,
    ZERO_MEAN,
    Parametrisation,
)
from pymc_cmp.kernel.cumulants import Cumulants, range_cumulants
from pymc_cmp.kernel.jets import Jet
from pymc_cmp.kernel.jit import FLOAT, inline, jit, shared
from pymc_cmp.kernel.terms import peak

_CMPMEAN = int(Parametrisation.CMPmean)
_CMP = int(Parametrisation.CMP)
_edge = inline(edge)

# Third moments of a nearly geometric tail overflow if it decays more slowly than this.
_SLOWEST_DECAY = 1e-70
# mu comes through its log, so a peak below this fraction of mu is zero to rounding.
_EDGE_MARGIN = 4e-15
# Once a and nu a both pass this, CMPmu's mu is the mean to 1e-17.
_MU_IS_MEAN = 1e8
# Newton's method takes two to five steps; this many bisections would exhaust any bracket.
_MOST_STEPS = 100
# This stands for a mean or a peak that overflows.
_LARGEST_FLOAT = sys.float_info.max
_NOT_SUMMED = Cumulants(*[np.nan] * len(Cumulants._fields))


class Classical(NamedTuple):
    """The classical parameters that one row's eta and phi stand for."""

    status: int
    solved: bool  # whether log lam was found by solving for the mean
    log_lam: float
    nu: float
    mu: float
    a: float  # lam^(1/nu); past the edge, the negative value that CMPmu would give it


@inline
def _first_guess(mu: float, nu: float, a: float) -> float:
    """Approximate the log lam that gives mean mu; a is CMPmu's peak."""
    if nu > 3 * (mu + 0.5):
        # Nearly all mass is on k - 1, k and k + 1, in the proportions rho^2 / x : 1 : x.
        k = np.floor(mu + 0.5)
        f = mu - k
        if k == 0:
            return math.log(f / (1 - f))
        rho = math.exp(-nu / 2 * math.log1p(1 / k))
        x = (abs(f) + math.hypot(f, 2 * rho * math.sqrt(1 - f * f))) / (2 * (1 - abs(f)))
        if f < 0:
            return nu * math.log(k) - math.log(x)
        if f > 0:
            return nu * math.log(k + 1) + math.log(x)
        return nu / 2 * math.log(k * (k + 1))
    if nu * a > 1 and mu > 1:
        return nu * math.log(a)
    return nu * math.log1p(mu) - math.log1p(1 / mu)  # exact for the geometric and the Poisson


@shared(FLOAT, FLOAT, FLOAT)
def _solve_for_mean(mu: float, nu: float, a: float) -> float:
    """Find log lam such that E[Y] = mu, by Halley's method inside a bracket."""
    # The geometric has the largest mean for its lam; and lam E[(Y + 1)^-nu] <= 1, with Jensen.
    lower, upper = -math.log1p(1 / mu), nu * math.log1p(mu)
    log_lam = min(max(_first_guess(mu, nu, a), lower), upper)
    for _ in range(_MOST_STEPS):
        k = range_cumulants(log_lam, nu, peak(log_lam, nu), 0.0, np.inf, True)
        excess = (k.centre - mu) + k.shift
        if not abs(excess) > 0:
            return log_lam + excess  # exact, or NaN
        if excess > 0:
            upper = log_lam
        else:
            lower = log_lam
        step = excess / k.yy
        # Halley's correction of Newton's step: the mean's derivatives by log lam are yy and yyy.
        step /= max(1 - step * k.yyy / (2 * k.yy), 0.5)
        # The error left is about the cube of the step, on the scale of 1 / sd.
        if abs(step) * max(1.0, math.sqrt(k.yy)) < 1e-5 or abs(step) < 1e-15 * abs(log_lam):
            return log_lam - step
        log_lam -= step
        if not lower < log_lam < upper:
            log_lam = (lower + upper) / 2
    return log_lam


@inline
def _direct(form: int, eta: float, phi: float, nu: float) -> Classical:
    """Map eta and phi as far as can be done without a sum: log lam is NaN if it must be solved."""
    invalid = Classical(INVALID, False, np.nan, np.nan, np.nan, np.nan)
    if not phi <= LARGEST_PHI:
        return invalid
    # CMPmu never has a zero mean: at mu = 0 it is on or past its edge, or has a positive mean.
    if (form == _CMP and eta == -np.inf) or (form == _CMPMEAN and eta < SMALLEST_ETA):
        return Classical(ZERO_MEAN, False, -np.inf, nu, 0.0, 0.0)
    if form == _CMP:
        a = peak(eta, nu)
        # Far out, log w falls at each step by nu log y - eta, so either part may set the decay.
        if not (a < np.inf and max(nu, -eta) > _SLOWEST_DECAY):
            return invalid
        return Classical(VALID, False, eta, nu, np.nan, a)
    if not SMALLEST_ETA <= eta <= LARGEST_ETA:
        return invalid
    mu = math.exp(eta)
    # Only a small mu needs the edge to full relative accuracy, which costs a second exp.
    a = mu - (_edge(phi) if mu < 0.5 else 0.5 / nu - 0.5)
    if form == _CMPMEAN and not min(a, nu * a) > _MU_IS_MEAN:
        if max(nu, 1 / mu) < _SLOWEST_DECAY:
            return invalid
        return Classical(VALID, True, np.nan, nu, mu, a)
    if a <= _EDGE_MARGIN * mu:
        return Classical(PAST_EDGE, False, np.nan, nu, mu, a) if a > -np.inf else invalid
    return Classical(VALID, False, nu * math.log(a), nu, mu, a) if nu > _SLOWEST_DECAY else invalid


@jit
def status(form: int, eta: float, phi: float) -> int:
    """Classify parameters as ZERO_MEAN, VALID, PAST_EDGE or INVALID, without summing anything."""
    return _direct(form, eta, phi, math.exp(phi)).status


@inline
def to_classical(form: int, eta: float, phi: float) -> Classical:
    """Map eta and phi onto log lam and nu."""
    return to_classical_at(form, eta, phi, math.exp(phi))


@inline
def to_classical_at(form: int, eta: float, phi: float, nu: float) -> Classical:
    """Map eta and phi onto log lam and nu, when nu = exp(phi) is already known."""
    cmp = _direct(form, eta, phi, nu)
    if not cmp.solved:
        return cmp
    # A narrow distribution with a whole mean has tails far below the rounding of exp(log(mu)).
    # So a mu that is whole but for that rounding is made whole.
    whole = np.floor(cmp.mu + 0.5)
    mu = whole if abs(cmp.mu - whole) <= 4e-16 * abs(eta) * whole else cmp.mu
    log_lam = _solve_for_mean(mu, cmp.nu, cmp.a)
    outcome = INVALID if np.isnan(log_lam) else VALID
    return Classical(outcome, True, log_lam, cmp.nu, mu, peak(log_lam, cmp.nu))


@inline
def _is_held(form: int, eta: float, phi: float, upper: float) -> bool:
    """Tell whether parameters with too large a mean still give a distribution up to a bound.

    The bound *holds* such a series, by making it finite.
    """
    if not (upper <= LARGEST_COUNT and phi <= LARGEST_PHI and abs(eta) < np.inf):
        return False
    return form == _CMP or (eta > LARGEST_ETA and math.exp(phi) > _SLOWEST_DECAY)


@jit
def status_below(form: int, eta: float, phi: float, upper: float) -> int:
    """Classify parameters as `status` does, for counts that end at ``upper``."""
    outcome = status(form, eta, phi)
    return VALID if outcome == INVALID and _is_held(form, eta, phi, upper) else outcome


@inline
def held_below(form: int, cmp: Classical, eta: float, phi: float, upper: float) -> Classical:
    """Mend parameters whose mean overflows or whose series diverges, if the counts have an end.

    For such a mean, CMPmu and CMPmean both have log lam = nu log mu to the last bit.
    """
    if cmp.status != INVALID or not _is_held(form, eta, phi, upper):
        return cmp
    nu = math.exp(phi)
    log_lam = eta if form == _CMP else nu * eta
    a = _LARGEST_FLOAT if log_lam > 0 else 0.0
    return Classical(VALID, False, log_lam, nu, _LARGEST_FLOAT, a)


@inline
def to_classical_below(form: int, eta: float, phi: float, upper: float) -> Classical:
    """Map eta and phi onto log lam and nu, for counts that end at ``upper``."""
    return held_below(form, to_classical(form, eta, phi), eta, phi, upper)


@inline
def is_lost_in_rounding(a: float, lower: float, upper: float) -> bool:
    """Tell whether rounding hides which side of the peak ``a`` a bound is on."""
    return a > LARGEST_COUNT and (0.5 < lower / a < 2 or 0.5 < upper / a < 2)


@inline
def whole_series(cmp: Classical, higher: bool) -> Cumulants:
    """Sum the series over all counts, with what `log_lam_jet` needs."""
    return range_cumulants(cmp.log_lam, cmp.nu, cmp.a, 0.0, np.inf, higher or cmp.solved)


@inline
def log_lam_jet(form: int, cmp: Classical, k: Cumulants) -> Jet:
    """Differentiate log lam. Only one that was solved for reads the cumulants."""
    log_lam = cmp.log_lam
    nu = cmp.nu
    mu = cmp.mu
    if form == _CMP:
        return Jet(log_lam, 1.0, 0.0, 0.0, 0.0, 0.0)
    if cmp.solved:
        # Differentiate E[Y] = mu implicitly; b is the slope of R on Y.
        precision = 1 / k.yy
        e = mu * precision
        b = k.yr * precision
        p = nu * (k.tilt - b)
        return Jet(
            log_lam,
            e,
            p,
            e - e * e * k.yyy * precision,
            -nu * e * (k.yyr - b * k.yyy) * precision,
            p - nu * nu * (k.yrr - 2 * b * k.yyr + b * b * k.yyy) * precision,
        )
    # log lam = nu log a, with da/deta = mu and da/dphi = 1 / (2 nu).
    g = mu / cmp.a
    h = 0.5 / cmp.a
    return Jet(
        log_lam, nu * g, log_lam + h, nu * g * (1 - g), g * (nu - h), log_lam + h - h * h / nu
    )


@inline
def log_lam_jet_alone(form: int, cmp: Classical) -> Jet:
    """Differentiate log lam, and sum the series only if that needs it."""
    return log_lam_jet(form, cmp, whole_series(cmp, False) if cmp.solved else _NOT_SUMMED)


@inline
def log_z_jet(log_lam: Jet, nu: float, k: Cumulants) -> Jet:
    """Differentiate the log of the sum that ``k`` describes."""
    return _chain_rule(log_lam, nu, k, k.log_z, k.centre + k.shift, k.r)


@inline
def log_sum_jet(log_lam: Jet, nu: float, k: Cumulants) -> Jet:
    """Differentiate the log of the sum that ``k`` describes, over the term at its centre."""
    return _chain_rule(log_lam, nu, k, k.log_sum, k.shift, k.r_shift)


@inline
def _chain_rule(log_lam: Jet, nu: float, k: Cumulants, value: float, mean: float, r: float) -> Jet:
    """Differentiate the log of a sum, given the means of Y and R from some origin."""
    e, p = log_lam.e, log_lam.p - nu * k.tilt  # of Y's coefficient, log lam - nu tilt
    return Jet(
        value,
        mean * e,
        mean * p + nu * r,
        mean * log_lam.ee + k.yy * e * e,
        mean * log_lam.ep + e * (k.yy * p + nu * k.yr),
        mean * (log_lam.pp - nu * k.tilt) + nu * (r + 2 * p * k.yr + nu * k.rr) + k.yy * p * p,
    )


# Past the edge the log-probability is a finite slope back towards it, because L-BFGS-B stops at
# the first -inf and reports success. This height makes the probability exactly 0 in float64.
_BARRIER = 1000.0
# Past the edge a count y has 1 + max(y, this) barriers, and a range of counts about one. PyMC
# truncates by subtracting the second from the first, which then leaves more than one.
LEAST_PAST_EDGE = 2.0


@jit
def barrier(cmp: Classical) -> Jet:
    """Return one barrier, -1000 (1 + log(1 - a)). A count past the edge gets several."""
    g = cmp.mu / (1 - cmp.a)
    h = 0.5 / cmp.nu / (1 - cmp.a)
    return Jet(
        -_BARRIER * (1 + math.log1p(-cmp.a)),
        _BARRIER * g,
        _BARRIER * h,
        _BARRIER * g * (1 + g),
        _BARRIER * g * h,
        _BARRIER * h * (h - 1),
    )


@inline
def barrier_of_count(cmp: Classical, y: float) -> Jet:
    """Return the log-probability of one count past the edge."""
    b = barrier(cmp)
    times = 1 + max(y, LEAST_PAST_EDGE)
    return Jet(times * b.value, times * b.e, times * b.p, times * b.ee, times * b.ep, times * b.pp)


@inline
def barrier_of_range(cmp: Classical, upper: float) -> Jet:
    """Return the log-probability, past the edge, of a range that ends at ``upper``.

    It rises with that end, so that a difference of CDFs stays finite.
    """
    b = barrier(cmp)
    rise = math.log1p(min(upper, LARGEST_COUNT)) - math.log(LARGEST_COUNT)
    return Jet(b.value + rise, b.e, b.p, b.ee, b.ep, b.pp)
