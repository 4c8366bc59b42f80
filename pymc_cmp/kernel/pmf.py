"""The log-pmf and its derivatives, row by row."""

from typing import Any

import numpy as np

from pymc_cmp.kernel import lanes, terms
from pymc_cmp.kernel.chebyshev_cache import kept_part
from pymc_cmp.kernel.constants import PAST_EDGE, VALID, ZERO_MEAN
from pymc_cmp.kernel.count_free import count_free_part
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

# A chunk's workspace has a row for each lane of two blocks, the counts, and two summands.
_COUNTS, _VALUES, _BY_PHI, _WORKSPACE = (CHUNK * (2 * WIDTH + k) for k in range(4))


@inline
def _term(work: Any, k: int, j: int, y: float) -> float:
    """Return one derivative of y log lam - log Z, from the lane that holds log lam's."""
    return y * work[np.uintp(k * CHUNK + j)] - work[np.uintp((k + 3) * CHUNK + j)]


@inline
def _write(targets: Any, block: int, y: Any, log_factorial: Any, work: Any) -> None:
    """Combine the counts of a chunk with a block of their count-free parts. This vectorises."""
    one, two, three = targets
    for j in range(y.size):
        penalty = work[np.uintp(6 * CHUNK + j)] * log_factorial[j]
        value = _term(work, 0, j, y[j]) - penalty
        a = _term(work, WIDTH, j, y[j]) if block else (value if value < 0 else 0.0)
        b = _term(work, block * WIDTH + 1, j, y[j])
        c = _term(work, block * WIDTH + 2, j, y[j]) - penalty
        is_possible = (y[j] >= 0) & (abs(value) < np.inf)
        one[j] = a if is_possible else 0.0 if block else -np.inf
        two[j], three[j] = b if is_possible else 0.0, c if is_possible else 0.0


@inline
def _sum(values: Any, size: int) -> float:
    for j in range(size, CHUNK):
        values[j] = 0.0
    total = load(values, 0)
    for j in range(WIDTH, CHUNK, WIDTH):
        total = total + load(values, j)
    return lanes.total(total)


@inline
def _stand_in(y: float, status: int) -> float:
    """Return the count that gives y's log-probability under parameters of this status."""
    if status == PAST_EDGE and 0 <= y < LEAST_PAST_EDGE:
        return LEAST_PAST_EDGE
    return -1.0 if status == ZERO_MEAN and y > 0 else y


@allocating
def _every_row(column: Any, n: int) -> Any:
    filled = floats(0 if column.size == n else n)
    for i in range(filled.size):
        filled[i] = column[0]
    return filled if filled.size else column


@jit
def _fill(outputs: Any, form: int, order: int, columns: Any, panels: Panels, work: Any) -> None:
    (y, log_factorial, eta, phi), (value, by_eta, by_phi, higher) = columns, outputs
    n, stand_ins = y.size, work[_COUNTS:]
    first = second = lanes.pack((0.0,))
    last_eta, last_phi, status = np.nan, np.nan, VALID
    for start in range(0, n, CHUNK):
        rows, is_covered = min(CHUNK, n - start), place(panels, eta, start)
        counts, log_factorials = y[start : start + rows], log_factorial[start : start + rows]
        if len(panels.grids):
            interpolate_chunk(panels, order, rows, work)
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
                for k in range(WIDTH):
                    work[np.uintp(k * CHUNK + j)] = lane(first, k)
                    work[np.uintp((WIDTH + k) * CHUNK + j)] = lane(second, k)
                stand_ins[j] = _stand_in(counts[j], status)
        if not is_covered:
            counts = stand_ins[:rows]
        one = value[start:] if value.size == n else work[_VALUES:]
        three = by_phi[start:] if by_phi.size == n else work[_BY_PHI:]
        _write((one, by_eta[start:], three), 0, counts, log_factorials, work)
        if value.size != n:
            value[0] += _sum(one, rows)
        if by_phi.size != n:
            by_phi[0] += _sum(three, rows)
        if order == 2:
            targets = higher[start:], higher[n + start :], higher[2 * n + start :]
            _write(targets, 1, counts, log_factorials, work)


@shared(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR, OUTPUT, OUTPUT, OUTPUT, OUTPUT)
def _evaluate(
    form: int,
    order: int,
    y: Any,
    log_factorial: Any,
    eta: Any,
    phi: Any,
    value: Any,
    by_eta: Any,
    by_phi: Any,
    higher: Any,
) -> int:
    """Write every row's jet. If ``value`` or ``by_phi`` has one place, add the rows to it."""
    n, work = by_eta.size, lanes.aligned(_WORKSPACE)
    columns = _every_row(y, n), _every_row(log_factorial, n), eta, phi
    panels = find_panels(form, order, eta, phi)
    _fill((value, by_eta, by_phi, higher), form, order, columns, panels, work)
    return n


@entry(INTEGER, INTEGER, VECTOR, VECTOR, VECTOR, VECTOR)
def log_pmf(form: int, order: int, y: Any, log_factorial: Any, eta: Any, phi: Any) -> Any:
    """Return log p and its derivatives up to this order, as the rows of an array."""
    out = matrix(3 * order, count_rows(y.size, log_factorial.size, eta.size, phi.size))
    higher = out[3:].reshape(-1)
    _evaluate(form, order, y, log_factorial, eta, phi, out[0], out[1], out[2], higher)
    return out


@entry(INTEGER, INTEGER, VECTOR, VECTOR, OUTPUT, VECTOR)
def log_likelihood(form: int, order: int, y: Any, log_factorial: Any, eta: Any, phi: Any) -> Any:
    """Return the sum of log p; eta, overwritten with the derivatives by it; and those by phi."""
    sums = floats(1 + phi.size)
    sums[0] = sums[-1] = 0.0
    _evaluate(form, 1, y, log_factorial, eta, phi, sums[:1], eta, sums[1:], sums[:0])
    return sums[:1], eta, sums[1:]


@entry(INTEGER, INTEGER, VECTOR)
def log_factorials(form: int, order: int, y: Any) -> Any:
    """Return log y!, which for all but large counts is in a table."""
    out = matrix(1, y.size)
    for i in range(y.size):
        out[0, i] = terms.log_factorial(max(y[i], 0.0))
    return out
