"""Find the rows that share a phi, and the range of eta that they span."""

import numpy as np

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.jit import allocating, inline, integers, jit, matrix
from pymc_cmp.kernel.lanes import WIDTH, lane, load

# The columns of the table of groups, which has a row for each group.
PHI = 0
LEAST = 1  # eta
GREATEST = 2
ROWS = 3

_MOST_GROUPS = 2048
# 2^64 over the golden ratio. The top bits of a key times this are its Fibonacci hash.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@inline
def extremes(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest of eight values or more, ignoring any not finite."""
    # The greatest value is found as the least of the negated values.
    least = least_negated = lanes.pack((0.0,)) + np.inf
    for i in range(0, values.size, WIDTH):
        block = load(values, min(i, values.size - WIDTH))
        block = block + 0.0 * block  # An infinity, as from an exposure of 0, becomes NaN.
        least = lanes.minimum(block, least)
        least_negated = lanes.minimum(0.0 - block, least_negated)
    low = low_negated = np.inf
    for k in range(WIDTH):
        low = min(low, lane(least, k))
        low_negated = min(low_negated, lane(least_negated, k))
    return low, -low_negated


@inline
def _bits(value: float) -> np.uint64:
    return np.float64(value).view(np.uint64)


@allocating
def find_groups(phi: np.ndarray, rows: int, least_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's group, and the table of groups with only its phi filled in.

    The former is empty for a single phi. There are no groups if they would be smaller, on average,
    than ``least_rows``; so a ``rows`` of 0 asks for none.
    """
    most_groups = min(rows // least_rows, _MOST_GROUPS if phi.size > 1 else 1)
    group_of = integers(rows if most_groups and phi.size > 1 else 0)
    table = matrix(most_groups, 4)
    if group_of.size == 0:
        for group in range(most_groups):
            table[group, PHI] = phi[0]
        return group_of, table

    # An open hash table on phi's bits, at most half full. A slot holds a group, or else -1.
    hash_bits = 9 if most_groups <= 256 else 12
    slots = integers(1 << hash_bits)
    for k in range(slots.size):
        slots[k] = -1
    n_groups = 0
    for i in range(rows):
        bits = _bits(phi[i])
        slot = (bits * _HASH_MULTIPLIER) >> np.uint64(64 - hash_bits)
        while slots[slot] >= 0 and _bits(table[np.uint32(slots[slot]), PHI]) != bits:
            slot = (slot + np.uint64(1)) & np.uint64(slots.size - 1)
        if slots[slot] < 0:
            if n_groups == most_groups:
                return group_of, table[:0]
            table[n_groups, PHI] = phi[i]
            slots[slot] = n_groups
            n_groups += 1
        group_of[i] = slots[slot]
    return group_of, table[:n_groups]


@jit
def measure_groups(group_of: np.ndarray, eta: np.ndarray, table: np.ndarray) -> None:
    """Fill in each group's least finite eta, its greatest, and its number of rows."""
    for k in range(len(table)):
        table[k, LEAST] = np.inf
        table[k, GREATEST] = -np.inf
        table[k, ROWS] = 0.0
    for i in range(group_of.size):
        group = np.uint32(group_of[i])
        value = eta[i]
        table[group, ROWS] += 1
        if value < table[group, LEAST] and value > -np.inf:
            table[group, LEAST] = value
        if value > table[group, GREATEST] and value < np.inf:
            table[group, GREATEST] = value
