"""Moments and other summaries of the whole distribution."""

from typing import Any

import numpy as np
from numba import types

from pymc_cmp.kernel.arrays import Summary
from pymc_cmp.kernel.constants import VALID
from pymc_cmp.kernel.families import locate, log_lam_jet, whole_series
from pymc_cmp.kernel.jit import VECTOR, at, count_rows, entry

# The variance errs by about nu times the rounding of a log-count, which passes 1e-9 here.
_LARGEST_NU = 1e5
_FIELDS = len(Summary._fields)


@entry(types.intp, VECTOR, VECTOR)
def describe(family: int, eta: Any, phi: Any) -> Any:
    """Return the fields of `Summary` as the rows of an array; NaN for bad parameters."""
    out = np.full((_FIELDS, count_rows((eta.size, phi.size))), np.nan)
    for i in range(out.shape[1]):
        point = locate(family, at(eta, i), at(phi, i))
        if point.status != VALID:
            continue
        nu, k = point.nu, whole_series(point, True)
        log_lam = log_lam_jet(family, point, k)
        fields = (
            k.centre + k.shift,
            k.yy if nu < _LARGEST_NU else np.nan,
            k.yy * log_lam.e,
            k.yy * (log_lam.p - nu * k.tilt) + nu * k.yr,
            point.log_lam,
            k.log_z,
            k.yyy,
            k.yyyy,
            k.log_sum - (point.log_lam - nu * k.tilt) * k.shift - nu * k.r_shift,
        )
        for j in range(_FIELDS):
            out[j, i] = fields[j]
    return out
