"""The log-pmf and its derivatives, row by row."""

from typing import Any

import numpy as np
from numba import types

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.constants import PAST_EDGE, VALID, ZERO_MEAN
from pymc_cmp.kernel.count_free import count_free_part
from pymc_cmp.kernel.jit import VECTOR, at, count_rows, entry, inline, jit
from pymc_cmp.kernel.lanes import Lanes, lane
from pymc_cmp.kernel.panels import (
    BLOCK,
    CHUNK,
    Groups,
    Panels,
    find_groups,
    fit_panels,
    place,
    polynomial,
)

# Past the edge a count y has 1 + y barriers, and a range of counts about one. PyMC truncates by
# subtracting the second from the first, and from this count on that leaves more than one.
_LEAST_PAST_EDGE = 2.0


@inline
def _write(
    out: Any, i: int, order: int, y: float, log_factorial: float, first: Lanes, second: Lanes
) -> None:
    penalty = lane(first, 6) * log_factorial
    value = y * lane(first, 0) - lane(first, 3) - penalty
    out[0, i] = value if value < 0 else 0.0  # only rounding can take it above
    out[1, i] = y * lane(first, 1) - lane(first, 4)
    out[2, i] = y * lane(first, 2) - lane(first, 5) - penalty
    if order == 2:
        out[3, i] = y * lane(second, 0) - lane(second, 3)
        out[4, i] = y * lane(second, 1) - lane(second, 4)
        out[5, i] = y * lane(second, 2) - lane(second, 5) - penalty
    if not (y >= 0 and value > -np.inf and value < np.inf):
        out[0, i], out[1, i], out[2, i] = -np.inf, 0.0, 0.0
        if order == 2:
            out[3, i] = out[4, i] = out[5, i] = 0.0


@inline
def _stand_in(y: float, status: int) -> float:
    """Return the count that gives y's log-probability under parameters of this status."""
    if status == PAST_EDGE and 0 <= y < _LEAST_PAST_EDGE:
        return _LEAST_PAST_EDGE
    return -1.0 if status == ZERO_MEAN and y > 0 else y


@jit
def _every_row(column: Any, n: int) -> Any:
    return column if column.size == n else np.full(n, column[0])


@jit
def _interpolate(
    out: Any, order: int, y: Any, log_factorial: Any, eta: Any, groups: Groups, panels: Panels
) -> int:
    """Fill in the rows that lie in a panel; mark the others with NaN, and count them."""
    left_over, powers = 0, panels.powers
    panel_of, x = np.empty(CHUNK, np.int32), np.empty(CHUNK)
    for start in range(0, eta.size, CHUNK):
        stop = min(start + CHUNK, eta.size)
        place(groups, panels, eta, start, stop, panel_of, x)
        for j in range(stop - start):
            i, offset = np.uintp(start + j), panel_of[j] * order * BLOCK
            if offset < 0:
                out[0, i] = np.nan
                left_over += 1
            elif order == 1:
                first = polynomial(powers, offset, x[j])
                _write(out, i, 1, y[i], log_factorial[i], first, first)
            else:
                first = polynomial(powers, offset, x[j])
                second = polynomial(powers, offset + BLOCK, x[j])
                _write(out, i, 2, y[i], log_factorial[i], first, second)
    return left_over


@entry(types.intp, types.intp, VECTOR, VECTOR, VECTOR, VECTOR)
def log_pmf(form: int, order: int, y: Any, log_factorial: Any, eta: Any, phi: Any) -> Any:
    """Return log p and its derivatives up to this order, as the rows of an array."""
    n = count_rows((y.size, log_factorial.size, eta.size, phi.size))
    out = np.empty((3 * order, n))
    left_over = n
    groups = find_groups(eta, phi)
    if len(groups.table):
        panels = fit_panels(form, order, groups)
        left_over = _interpolate(
            out, order, _every_row(y, n), _every_row(log_factorial, n), eta, groups, panels
        )

    first = second = lanes.pack((0.0,))
    last, status = (np.nan, np.nan), VALID
    for i in range(n if left_over else 0):
        if left_over == n or np.isnan(out[0, i]):
            if (at(eta, i), at(phi, i)) != last:  # replicates usually sit together
                last = at(eta, i), at(phi, i)
                first, second, status = count_free_part(form, order, last[0], last[1])
            _write(out, i, order, _stand_in(at(y, i), status), at(log_factorial, i), first, second)
    return out
