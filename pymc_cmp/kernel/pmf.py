"""The log-pmf and its derivatives, row by row."""

from typing import Any

import numpy as np

from pymc_cmp.kernel import lanes, terms
from pymc_cmp.kernel.chebyshev_cache import kept_part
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
from pymc_cmp.kernel.lanes import WIDTH, store
from pymc_cmp.kernel.panels import (
    CHUNK,
    LEAST_ROWS,
    Panels,
    find_panels,
    has_panel,
    interpolate_chunk,
    place,
)

# Past the edge a count y has 1 + y barriers, and a range of counts about one. PyMC truncates by
# subtracting the second from the first, and from this count on that leaves more than one.
_LEAST_PAST_EDGE = 2.0


@inline
def _write(
    out: Any, row: int, start: int, y: Any, log_factorial: Any, blocks: Any, at: int
) -> None:
    """Combine the counts of a chunk with a block of their count-free parts. This vectorises."""
    one, two, three = out[row, start:], out[row + 1, start:], out[row + 2, start:]
    own = blocks[at:]
    for j in range(y.size):
        k = np.uintp(j * WIDTH)
        penalty = blocks[k + np.uintp(6)] * log_factorial[j]
        a = y[j] * own[k] - own[k + np.uintp(3)]
        b = y[j] * own[k + np.uintp(1)] - own[k + np.uintp(4)]
        c = y[j] * own[k + np.uintp(2)] - own[k + np.uintp(5)] - penalty
        value = y[j] * blocks[k] - blocks[k + np.uintp(3)] - penalty
        is_possible = (y[j] >= 0) & (abs(value) < np.inf)
        if row == 0:
            one[j] = (value if value < 0 else 0.0) if is_possible else -np.inf
        else:
            one[j] = a if is_possible else 0.0
        two[j], three[j] = b if is_possible else 0.0, c if is_possible else 0.0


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
def _fill(out: Any, form: int, order: int, columns: Any, panels: Panels, work: Any) -> None:
    (y, log_factorial, eta, phi), n = columns, out.shape[1]
    blocks, stand_ins = work[CHUNK:], work[:CHUNK]
    first = second = lanes.pack((0.0,))
    last_eta, last_phi, status = np.nan, np.nan, VALID
    for start in range(0, n, CHUNK):
        rows, is_covered = min(CHUNK, n - start), place(panels, eta, start)
        counts, log_factorials = y[start : start + rows], log_factorial[start : start + rows]
        if len(panels.grids):
            interpolate_chunk(panels, order, rows, blocks)
        for j in range(0 if is_covered else rows):
            stand_ins[j] = counts[j]
            if not has_panel(panels, j):
                row_eta, row_phi = at(eta, start + j), at(phi, start + j)
                if row_eta != last_eta or row_phi != last_phi:  # replicates usually sit together
                    last_eta, last_phi = row_eta, row_phi
                    if max(eta.size, phi.size) >= LEAST_ROWS:
                        first, second, status = kept_part(form, order, row_eta, row_phi)
                    else:
                        first, second, status = count_free_part(form, order, row_eta, row_phi)
                store(blocks, j * WIDTH, first)
                store(blocks, (CHUNK + j) * WIDTH, second)
                stand_ins[j] = _stand_in(counts[j], status)
        if not is_covered:
            counts = stand_ins[:rows]
        _write(out, 0, start, counts, log_factorials, blocks, 0)
        if order == 2:
            _write(out, 3, start, counts, log_factorials, blocks, CHUNK * WIDTH)


@entry(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR)
def log_pmf(form: int, order: int, y: Any, log_factorial: Any, eta: Any, phi: Any) -> Any:
    """Return log p and its derivatives up to this order, as the rows of an array."""
    n = count_rows(y.size, log_factorial.size, eta.size, phi.size)
    out, columns = matrix(3 * order, n), (_every_row(y, n), _every_row(log_factorial, n), eta, phi)
    _fill(
        out,
        form,
        order,
        columns,
        find_panels(form, order, eta, phi),
        lanes.aligned(CHUNK * (1 + 2 * WIDTH)),
    )
    return out


@entry(INTEGER, INTEGER, VECTOR)
def log_factorials(form: int, order: int, y: Any) -> Any:
    """Return log y!, which for all but large counts is in a table."""
    out = matrix(1, y.size)
    for i in range(y.size):
        out[0, i] = terms.log_factorial(max(y[i], 0.0))
    return out
