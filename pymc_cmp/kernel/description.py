"""Moments and other summaries of the whole distribution."""

from typing import Any

import numpy as np
from numba import types

from pymc_cmp.kernel.arrays import Description
from pymc_cmp.kernel.constants import VALID
from pymc_cmp.kernel.jit import VECTOR, at, count_rows, entry
from pymc_cmp.kernel.parametrisations import log_lam_jet, to_classical, whole_series

# The variance errs by about nu times the rounding of a log-count, which passes 1e-9 here.
_LARGEST_NU = 1e5
_FIELDS = len(Description._fields)


@entry(types.intp, VECTOR, VECTOR)
def describe(form: int, eta: Any, phi: Any) -> Any:
    """Return the fields of `Description` as the rows of an array; NaN for bad parameters."""
    out = np.full((_FIELDS, count_rows((eta.size, phi.size))), np.nan)
    for i in range(out.shape[1]):
        cmp = to_classical(form, at(eta, i), at(phi, i))
        if cmp.status != VALID:
            continue
        nu, k = cmp.nu, whole_series(cmp, True)
        log_lam = log_lam_jet(form, cmp, k)
        fields = (
            k.centre + k.shift,
            k.yy if nu < _LARGEST_NU else np.nan,
            k.yy * log_lam.e,
            k.yy * (log_lam.p - nu * k.tilt) + nu * k.yr,
            cmp.log_lam,
            k.log_z,
            k.yyy,
            k.yyyy,
            k.log_sum - (cmp.log_lam - nu * k.tilt) * k.shift - nu * k.r_shift,
        )
        for j in range(_FIELDS):
            out[j, i] = fields[j]
    return out
