"""The log-pmf and its derivatives, row by row.

    log p(y) = y log lam - log Z - nu log y!

Rows are taken a chunk at a time. First each row's count-free part goes into a workspace, from a
panel if it has one, or else from the cache or the series. One loop then brings in the counts.
"""

import numpy as np

from pymc_cmp.kernel import lanes, terms
from pymc_cmp.kernel.chebyshev_cache import kept_part
from pymc_cmp.kernel.constants import PAST_EDGE, VALID, ZERO_MEAN
from pymc_cmp.kernel.count_free import LOG_Z, NU, count_free_part
from pymc_cmp.kernel.jit import (
    INTEGER,
    OUTPUT,
    VECTOR,
    allocating,
    at,
    count_rows,
    entry,
    floats,
    inline,
    jit,
    matrix,
    shared,
)
from pymc_cmp.kernel.lanes import WIDTH, lane, load
from pymc_cmp.kernel.panels import (
    CHUNK,
    LEAST_ROWS,
    Panels,
    find_panels,
    has_panel,
    interpolate_chunk,
    place,
)
from pymc_cmp.kernel.parametrisations import LEAST_PAST_EDGE

# The workspace is rows of CHUNK values: one for each lane of the two blocks, and then three more.
_COUNTS = CHUNK * 2 * WIDTH  # the counts, or their stand-ins
_VALUES = _COUNTS + CHUNK  # each log p, if only their sum is wanted
_BY_PHI = _VALUES + CHUNK  # each derivative by phi, likewise
_WORKSPACE = _BY_PHI + CHUNK


@inline
def _term(work: np.ndarray, k: int, j: int, y: float) -> float:
    """Return a derivative of y log lam - log Z in row j, given the lane k that has log lam's."""
    return y * work[np.uintp(k * CHUNK + j)] - work[np.uintp((k + LOG_Z) * CHUNK + j)]


@inline
def _write(
    targets: tuple[np.ndarray, ...],
    block: int,
    y: np.ndarray,
    log_factorial: np.ndarray,
    work: np.ndarray,
) -> None:
    """Combine the counts of a chunk with a block of their count-free parts. This vectorises.

    The targets take a `Jet`'s value, e and p from block 0, or its ee, ep and pp from block 1.
    """
    first_out, second_out, third_out = targets
    for j in range(y.size):
        # nu log y! is its own derivative by phi, and has none by eta.
        penalty = work[np.uintp(NU * CHUNK + j)] * log_factorial[j]
        log_p = _term(work, 0, j, y[j]) - penalty
        if block:
            first = _term(work, WIDTH, j, y[j])
            first_if_impossible = 0.0
        else:
            first = log_p if log_p < 0 else 0.0  # Rounding must not take p above 1.
            first_if_impossible = -np.inf
        second = _term(work, block * WIDTH + 1, j, y[j])
        third = _term(work, block * WIDTH + 2, j, y[j]) - penalty
        is_possible = (y[j] >= 0) & (abs(log_p) < np.inf)
        first_out[j] = first if is_possible else first_if_impossible
        second_out[j] = second if is_possible else 0.0
        third_out[j] = third if is_possible else 0.0


@inline
def _sum(values: np.ndarray, size: int) -> float:
    """Return the sum of the first ``size`` values of a chunk. The rest are set to 0."""
    for j in range(size, CHUNK):
        values[j] = 0.0
    total = load(values, 0)
    for j in range(WIDTH, CHUNK, WIDTH):
        total = total + load(values, j)
    return lanes.total(total)


@inline
def _stand_in(y: float, status: int) -> float:
    """Return the count that gives y's log-probability under parameters of this status.

    A count of -1 is impossible, as any positive one is at a mean of 0.
    """
    if status == PAST_EDGE and 0 <= y < LEAST_PAST_EDGE:
        return LEAST_PAST_EDGE
    return -1.0 if status == ZERO_MEAN and y > 0 else y


@allocating
def _every_row(column: np.ndarray, n: int) -> np.ndarray:
    """Return a column with all n rows, by repeating its value if it has only one."""
    filled = floats(0 if column.size == n else n)
    for i in range(filled.size):
        filled[i] = column[0]
    return filled if filled.size else column


@jit
def _fill(
    outputs: tuple[np.ndarray, ...],
    form: int,
    order: int,
    columns: tuple[np.ndarray, ...],
    panels: Panels,
    work: np.ndarray,
) -> None:
    """Do the work of `_evaluate`, whose arrays are in ``outputs`` and ``columns``."""
    y, log_factorial, eta, phi = columns
    value, by_eta, by_phi, higher = outputs
    n = y.size
    stand_ins = work[_COUNTS:]
    # The count-free part of the last row that had no panel.
    first = second = lanes.pack((0.0,))
    last_eta, last_phi = np.nan, np.nan
    status = VALID
    for start in range(0, n, CHUNK):
        rows = min(CHUNK, n - start)
        is_covered = place(panels, eta, start)
        counts = y[start : start + rows]
        log_factorials = log_factorial[start : start + rows]
        if len(panels.grids):
            interpolate_chunk(panels, order, rows, work)
        for j in range(0 if is_covered else rows):  # Look for the rows that have no panel.
            stand_ins[j] = counts[j]
            if not has_panel(panels, j):
                row_eta, row_phi = at(eta, start + j), at(phi, start + j)
                if row_eta != last_eta or row_phi != last_phi:  # replicates usually sit together
                    last_eta, last_phi = row_eta, row_phi
                    if max(eta.size, phi.size) >= LEAST_ROWS:
                        first, second, status = kept_part(form, order, row_eta, row_phi)
                    else:
                        first, second, status = count_free_part(form, order, row_eta, row_phi)
                for k in range(WIDTH):
                    work[np.uintp(k * CHUNK + j)] = lane(first, k)
                    work[np.uintp((WIDTH + k) * CHUNK + j)] = lane(second, k)
                stand_ins[j] = _stand_in(counts[j], status)
        if not is_covered:
            counts = stand_ins[:rows]

        value_out = value[start:] if value.size == n else work[_VALUES:]
        by_phi_out = by_phi[start:] if by_phi.size == n else work[_BY_PHI:]
        _write((value_out, by_eta[start:], by_phi_out), 0, counts, log_factorials, work)
        if value.size != n:
            value[0] += _sum(value_out, rows)
        if by_phi.size != n:
            by_phi[0] += _sum(by_phi_out, rows)
        if order == 2:
            targets = higher[start:], higher[n + start :], higher[2 * n + start :]
            _write(targets, 1, counts, log_factorials, work)


@shared(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR, OUTPUT, OUTPUT, OUTPUT, OUTPUT)
def _evaluate(
    form: int,
    order: int,
    y: np.ndarray,
    log_factorial: np.ndarray,
    eta: np.ndarray,
    phi: np.ndarray,
    value: np.ndarray,
    by_eta: np.ndarray,
    by_phi: np.ndarray,
    higher: np.ndarray,
) -> int:
    """Write every row's jet. If ``value`` or ``by_phi`` has one place, add the rows to it.

    For order 2, ``higher`` takes the three second derivatives of all the rows, one after another.
    """
    n = by_eta.size
    work = lanes.aligned(_WORKSPACE)
    columns = _every_row(y, n), _every_row(log_factorial, n), eta, phi
    panels = find_panels(form, order, eta, phi)
    _fill((value, by_eta, by_phi, higher), form, order, columns, panels, work)
    return n


@entry(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR)
def log_pmf(
    form: int,
    order: int,
    y: np.ndarray,
    log_factorial: np.ndarray,
    eta: np.ndarray,
    phi: np.ndarray,
) -> np.ndarray:
    """Return log p and its derivatives up to this order, as the rows of an array."""
    out = matrix(3 * order, count_rows(y.size, log_factorial.size, eta.size, phi.size))
    higher = out[3:].reshape(-1)
    _evaluate(form, order, y, log_factorial, eta, phi, out[0], out[1], out[2], higher)
    return out


@entry(INTEGER, INTEGER, VECTOR, VECTOR, OUTPUT, VECTOR)
def log_likelihood(
    form: int,
    order: int,
    y: np.ndarray,
    log_factorial: np.ndarray,
    eta: np.ndarray,
    phi: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sum of log p; eta, overwritten with the derivatives by it; and those by phi.

    The sum is an array of one value, and so is the derivative by a phi that all rows share.
    """
    sums = floats(1 + phi.size)
    sums[0] = sums[-1] = 0.0
    total = sums[:1]
    by_phi = sums[1:]
    _evaluate(form, 1, y, log_factorial, eta, phi, total, eta, by_phi, sums[:0])
    return total, eta, by_phi


@entry(INTEGER, INTEGER, VECTOR)
def log_factorials(form: int, order: int, y: np.ndarray) -> np.ndarray:
    """Return log y!, which for all but large counts is in a table.

    The form and the order are not read: a `RowOp` passes them to every entry.
    """
    out = matrix(1, y.size)
    for i in range(y.size):
        out[0, i] = terms.log_factorial(max(y[i], 0.0))
    return out
