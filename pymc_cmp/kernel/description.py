"""Moments and other summaries of the distribution, over all counts or a range of them."""

import numpy as np
from numba import types

from pymc_cmp.kernel.arrays import Description
from pymc_cmp.kernel.constants import LARGEST_COUNT, VALID, ZERO_MEAN
from pymc_cmp.kernel.cumulants import range_cumulants
from pymc_cmp.kernel.jets import Jet, write_jet
from pymc_cmp.kernel.jit import VECTOR, at, count_rows, entry, inline, matrix
from pymc_cmp.kernel.parametrisations import (
    Classical,
    log_lam_jet,
    log_lam_jet_alone,
    to_classical_below,
)
from pymc_cmp.kernel.terms import whole_bounds

# The variance errs by about nu times the rounding of a log-count, which passes 1e-9 here.
_LARGEST_NU = 1e5
_FIELDS = len(Description._fields)
_BY_ETA = Description._fields.index("mean_by_eta")
_BY_PHI = Description._fields.index("mean_by_phi")
_UNKNOWN = (np.nan,) * _FIELDS


@inline
def _describe_row(form: int, cmp: Classical, lower: float, upper: float) -> tuple[float, ...]:
    """Return the fields of `Description`, in order, for one row."""
    if cmp.status == ZERO_MEAN:  # in the limit, all mass is on the least count in range
        return lower, 0.0, 0.0, 0.0, -np.inf, -np.inf if lower else 0.0, 0.0, 0.0, 0.0
    nu = cmp.nu
    k = range_cumulants(cmp.log_lam, nu, cmp.a, lower, upper, True)
    is_whole = lower == 0 and upper == np.inf
    log_lam = log_lam_jet(form, cmp, k) if is_whole else log_lam_jet_alone(form, cmp)
    return (
        k.centre + k.shift,
        k.yy if nu < _LARGEST_NU else np.nan,
        k.yy * log_lam.e,
        k.yy * (log_lam.p - nu * k.tilt) + nu * k.yr,
        cmp.log_lam,
        k.log_z,
        k.yyy,
        k.yyyy,
        # The entropy is log Z - E[log w(Y)], with both taken relative to the centre's term.
        k.log_sum - (cmp.log_lam - nu * k.tilt) * k.shift - nu * k.r_shift,
    )


@entry(types.intp, VECTOR, VECTOR, VECTOR, VECTOR)
def describe(
    form: int, eta: np.ndarray, phi: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return the fields of `Description` as the rows of an array; NaN for bad input."""
    out = matrix(_FIELDS, count_rows(eta.size, phi.size, lower.size, upper.size))
    for i in range(out.shape[1]):
        first, last = whole_bounds(at(lower, i), at(upper, i))
        cmp = to_classical_below(form, at(eta, i), at(phi, i), last)
        fields = _UNKNOWN
        if cmp.status <= VALID and first <= last and first <= LARGEST_COUNT:
            fields = _describe_row(form, cmp, first, last)
        for j in range(_FIELDS):
            out[j, i] = fields[j]
    return out


_describe = describe.linked


@entry(types.intp, types.intp, VECTOR, VECTOR, VECTOR, VECTOR)
def mean(
    form: int, order: int, lower: np.ndarray, upper: np.ndarray, eta: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    """Return the mean and its derivatives, as a jet's rows. Any second derivatives are NaN."""
    described = _describe(form, eta, phi, lower, upper)
    out = matrix(3 * order, described.shape[1])
    for i in range(out.shape[1]):
        by_eta, by_phi = described[_BY_ETA, i], described[_BY_PHI, i]
        write_jet(out, i, Jet(described[0, i], by_eta, by_phi, np.nan, np.nan, np.nan))
    return out
