"""The part of the log-pmf that does not depend on the count.

log p(y) = y log lam - nu log y! - log Z, and each of its derivatives has the same shape. So all a
row needs is the jets of log lam and log Z, which travel as two blocks of lanes:

    first:  log lam, its e, its p, log Z, its e, its p, nu
    second: log lam's ee, ep, pp, then log Z's ee, ep, pp

As in a `Jet`, e is a derivative by eta, and p one by phi.
"""

import math

import numpy as np

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.constants import (
    INVALID,
    LARGEST_PHI,
    PAST_EDGE,
    VALID,
    ZERO_MEAN,
    Parametrisation,
)
from pymc_cmp.kernel.jets import Jet
from pymc_cmp.kernel.jit import FLOAT, INTEGER, inline, shared
from pymc_cmp.kernel.lanes import Lanes, lane
from pymc_cmp.kernel.parametrisations import (
    barrier,
    log_lam_jet,
    log_z_jet,
    to_classical,
    whole_series,
)

_CMPMU = int(Parametrisation.CMPmu)
# The lanes at which the parts of log lam and of log Z start in either block, and the lane of nu.
LOG_LAM = 0
LOG_Z = 3
NU = 6
# Up to here, the classical form is a Bernoulli at the largest phi, and stays one beyond it.
_LARGEST_LOG_LAM = 1e9


@inline
def _stretch(form: int, jet: Jet, factor: float) -> Jet:
    """Continue a jet from the largest phi to ``factor`` times its nu.

    An optimiser's line search goes there, and would stop at -inf. The mass is by then on one or
    two counts, or else on counts so large that the rest is lost to rounding, and everything is
    linear in nu. So a function's part in nu is its own derivative by phi, and scales by the factor.
    """
    return Jet(
        jet.value + (factor - 1) * jet.p,
        jet.e + (factor - 1) * jet.ep,
        jet.p * factor,
        jet.ee * factor if form == _CMPMU else jet.ee,
        jet.ep * factor,
        jet.p * factor,
    )


@shared(INTEGER, INTEGER, FLOAT, FLOAT)
def count_free_part(form: int, order: int, eta: float, phi: float) -> tuple[Lanes, Lanes, int]:
    """Return the two blocks (the second valid if order is 2), and the parameters' status."""
    is_stretched = LARGEST_PHI < phi < np.inf and eta < _LARGEST_LOG_LAM
    cmp = to_classical(form, eta, LARGEST_PHI if is_stretched else phi)
    impossible = lanes.pack((0.0, 0.0, 0.0, np.inf)), lanes.pack((0.0,)), INVALID  # log Z = inf
    if cmp.status == INVALID:
        return impossible
    if cmp.status == ZERO_MEAN:  # right for y = 0 alone
        return lanes.pack((0.0,)), lanes.pack((0.0,)), ZERO_MEAN
    if cmp.status == PAST_EDGE:  # (1 + y) times the barrier
        b = barrier(cmp)
        return (
            lanes.pack((b.value, b.e, b.p, -b.value, -b.e, -b.p)),
            lanes.pack((b.ee, b.ep, b.pp, -b.ee, -b.ep, -b.pp)),
            PAST_EDGE,
        )
    k = whole_series(cmp, order == 2 or is_stretched)
    lam = log_lam_jet(form, cmp, k)
    z = log_z_jet(lam, cmp.nu, k)
    nu = cmp.nu
    if is_stretched:
        factor = math.exp(phi - LARGEST_PHI)
        lam = _stretch(form, lam, factor)
        z = _stretch(form, z, factor)
        nu = nu * factor
    if not (abs(z.e) < np.inf and abs(z.p) < np.inf):  # far outside the domain
        return impossible
    return (
        lanes.pack((lam.value, lam.e, lam.p, z.value, z.e, z.p, nu)),
        lanes.pack((lam.ee, lam.ep, lam.pp, z.ee, z.ep, z.pp)),
        VALID,
    )


@inline
def mean_of(first: Lanes) -> float:
    """Return the mean, which is the slope of log Z on log lam."""
    return lane(first, LOG_Z + 1) / lane(first, LOG_LAM + 1)


@inline
def _jet(first: Lanes, second: Lanes, k: int) -> Jet:
    """Return the jet whose parts start at lane k of each block."""
    up_to_slopes = lane(first, k), lane(first, k + 1), lane(first, k + 2)
    return Jet(*up_to_slopes, lane(second, k), lane(second, k + 1), lane(second, k + 2))


@inline
def jets_of(first: Lanes, second: Lanes) -> tuple[Jet, Jet, float]:
    """Return log lam, log Z and nu."""
    return _jet(first, second, LOG_LAM), _jet(first, second, LOG_Z), lane(first, NU)
