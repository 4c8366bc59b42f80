"""Find the rows that share a phi, and the range of eta that they span."""

from typing import Any

import numpy as np

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.jit import allocating, inline, integers, jit, matrix
from pymc_cmp.kernel.lanes import WIDTH, lane, load

_MOST_GROUPS = 2048


@inline
def extremes(values: Any) -> tuple[float, float]:
    """Return the least and the greatest of eight values or more, ignoring any not finite."""
    least = negated = lanes.pack((0.0,)) + np.inf
    for i in range(0, values.size, WIDTH):
        block = load(values, min(i, values.size - WIDTH))
        block = block + 0.0 * block  # an infinity, as from an exposure of 0, becomes NaN
        least, negated = lanes.minimum(block, least), lanes.minimum(0.0 - block, negated)
    low = high = np.inf
    for k in range(WIDTH):
        low, high = min(low, lane(least, k)), min(high, lane(negated, k))
    return low, -high


@inline
def _bits(value: float) -> Any:
    return np.float64(value).view(np.uint64)


@allocating
def find_groups(phi: Any, rows: int, least_rows: int) -> tuple[Any, Any]:
    """Return each row's group, and a table of four columns whose first is each group's phi.

    The former is empty for a single phi. There are no groups if they would be smaller, on average,
    than ``least_rows``.
    """
    most = min(rows // least_rows, _MOST_GROUPS if phi.size > 1 else 1)
    of_row, table = integers(rows if most and phi.size > 1 else 0), matrix(most, 4)
    if of_row.size == 0:
        for k in range(most):
            table[k, 0] = phi[0]
        return of_row, table
    # An open hash table on phi's bits, at most half full.
    shift, count = 55 if most <= 256 else 52, 0
    slots = integers(1 << (64 - shift))
    for slot in range(slots.size):
        slots[slot] = -1
    for i in range(rows):
        bits = _bits(phi[i])
        place = (bits * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(shift)
        while slots[place] >= 0 and _bits(table[np.uint32(slots[place]), 0]) != bits:
            place = (place + np.uint64(1)) & np.uint64(slots.size - 1)
        if slots[place] < 0:
            if count == most:
                return of_row, table[:0]
            table[count, 0], slots[place], count = phi[i], count, count + 1
        of_row[i] = slots[place]
    return of_row, table[:count]


@jit
def measure_groups(of_row: Any, eta: Any, table: Any) -> None:
    """Fill in each group's least eta, its greatest, and its number of rows."""
    for k in range(len(table)):
        table[k, 1], table[k, 2], table[k, 3] = np.inf, -np.inf, 0.0
    for i in range(of_row.size):
        group, value = np.uint32(of_row[i]), eta[i]
        table[group, 3] += 1
        if value < table[group, 1] and value > -np.inf:
            table[group, 1] = value
        if value > table[group, 2] and value < np.inf:
            table[group, 2] = value
