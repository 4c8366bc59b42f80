"""The part of the log-pmf that does not depend on the count.

log p(y) = y log lam - nu log y! - log Z, and each of its derivatives has the same shape. So all a
row needs is the jets of log lam and log Z, which travel as two blocks of lanes:

    first:  log lam, its e, its p, log Z, its e, its p, nu
    second: log lam's ee, ep, pp, then log Z's ee, ep, pp
"""

import numpy as np

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.constants import INVALID, PAST_EDGE
from pymc_cmp.kernel.families import barrier, locate, log_lam_jet, log_z_jet, whole_series
from pymc_cmp.kernel.jit import jit
from pymc_cmp.kernel.lanes import Lanes


@jit
def coefficients(family: int, order: int, eta: float, phi: float) -> tuple[Lanes, Lanes, float]:
    """Return the two blocks (the second valid if order is 2), and the mean or else NaN."""
    point = locate(family, eta, phi)
    impossible = lanes.pack((0.0, 0.0, 0.0, np.inf)), lanes.pack((0.0,)), np.nan
    if point.status == INVALID:
        return impossible
    if point.status == PAST_EDGE:  # (1 + y) times the barrier
        b = barrier(point)
        return (
            lanes.pack((b.value, b.e, b.p, -b.value, -b.e, -b.p)),
            lanes.pack((b.ee, b.ep, b.pp, -b.ee, -b.ep, -b.pp)),
            np.nan,
        )
    k = whole_series(point, order == 2)
    lam = log_lam_jet(family, point, k)
    z = log_z_jet(lam, point.nu, k)
    if not (abs(z.e) < np.inf and abs(z.p) < np.inf):  # far outside the domain
        return impossible
    return (
        lanes.pack((lam.value, lam.e, lam.p, z.value, z.e, z.p, point.nu)),
        lanes.pack((lam.ee, lam.ep, lam.pp, z.ee, z.ep, z.pp)),
        k.centre + k.shift,
    )
