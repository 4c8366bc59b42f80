"""The log-pmf and its derivatives, row by row."""

from typing import Any

import numpy as np

from pymc_cmp.kernel import lanes, terms
from pymc_cmp.kernel.constants import PAST_EDGE, VALID, ZERO_MEAN
from pymc_cmp.kernel.count_free import count_free_part
from pymc_cmp.kernel.jit import (
    INTEGER,
    VECTOR,
    allocating,
    at,
    count_rows,
    entry,
    floats,
    inline,
    jit,
    matrix,
)
from pymc_cmp.kernel.lanes import Lanes, lane
from pymc_cmp.kernel.panels import CHUNK, Panels, find_panels, has_panel, interpolate, place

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


@allocating
def _every_row(column: Any, n: int) -> Any:
    filled = floats(0 if column.size == n else n)
    for i in range(filled.size):
        filled[i] = column[0]
    return filled if filled.size else column


@jit
def _fill(out: Any, form: int, order: int, columns: Any, panels: Panels) -> None:
    (y, log_factorial, eta, phi), n = columns, out.shape[1]
    first = second = lanes.pack((0.0,))
    last_eta, last_phi, status = np.nan, np.nan, VALID
    for start in range(0, n, CHUNK):
        rows, is_covered = min(CHUNK, n - start), place(panels, eta, start)
        for j in range(rows if len(panels.grids) else 0):
            i = np.uintp(start + j)
            if order == 1:
                one = interpolate(panels, 1, 0, j)
                _write(out, i, 1, y[i], log_factorial[i], one, one)
            else:
                one, other = interpolate(panels, 2, 0, j), interpolate(panels, 2, 1, j)
                _write(out, i, 2, y[i], log_factorial[i], one, other)
        for j in range(0 if is_covered else rows):
            if not has_panel(panels, j):
                i = np.uintp(start + j)
                row_eta, row_phi = at(eta, start + j), at(phi, start + j)
                if row_eta != last_eta or row_phi != last_phi:  # replicates usually sit together
                    last_eta, last_phi = row_eta, row_phi
                    first, second, status = count_free_part(form, order, row_eta, row_phi)
                _write(out, i, order, _stand_in(y[i], status), log_factorial[i], first, second)


@entry(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR)
def log_pmf(form: int, order: int, y: Any, log_factorial: Any, eta: Any, phi: Any) -> Any:
    """Return log p and its derivatives up to this order, as the rows of an array."""
    n = count_rows(y.size, log_factorial.size, eta.size, phi.size)
    out, columns = matrix(3 * order, n), (_every_row(y, n), _every_row(log_factorial, n), eta, phi)
    _fill(out, form, order, columns, find_panels(form, order, eta, phi))
    return out


@entry(INTEGER, INTEGER, VECTOR)
def log_factorials(form: int, order: int, y: Any) -> Any:
    """Return log y!, which for all but large counts is in a table."""
    out = matrix(1, y.size)
    for i in range(y.size):
        out[0, i] = terms.log_factorial(max(y[i], 0.0))
    return out
