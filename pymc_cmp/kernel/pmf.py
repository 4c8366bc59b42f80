"""The log-pmf and its derivatives, row by row."""

from typing import Any

import numpy as np
from numba import types

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.coefficients import coefficients
from pymc_cmp.kernel.jit import VECTOR, at, count_rows, entry, inline
from pymc_cmp.kernel.lanes import Lanes, lane
from pymc_cmp.kernel.panels import BLOCK, CELLS, find_groups, fit_panels, polynomial


@inline
def _write(
    out: Any, i: int, order: int, y: float, log_factorial: float, first: Lanes, second: Lanes
) -> None:
    penalty = lane(first, 6) * log_factorial
    value = y * lane(first, 0) - lane(first, 3) - penalty
    if not (y >= 0 and abs(value) < np.inf):
        for k in range(3 * order):
            out[k, i] = 0.0
        out[0, i] = -np.inf
        return
    out[0, i] = value
    out[1, i] = y * lane(first, 1) - lane(first, 4)
    out[2, i] = y * lane(first, 2) - lane(first, 5) - penalty
    if order == 2:
        out[3, i] = y * lane(second, 0) - lane(second, 3)
        out[4, i] = y * lane(second, 1) - lane(second, 4)
        out[5, i] = y * lane(second, 2) - lane(second, 5) - penalty


@entry(types.intp, types.intp, VECTOR, VECTOR, VECTOR, VECTOR)
def log_pmf(family: int, order: int, y: Any, log_factorial: Any, eta: Any, phi: Any) -> Any:
    """Return the first 3 * order members of each row's `Jet`, as the rows of an array."""
    n = count_rows((y.size, log_factorial.size, eta.size, phi.size))
    out = np.empty((3 * order, n))
    groups = find_groups(eta, phi)
    of_row, table = groups
    cell_scale, of_cell, frames, powers = fit_panels(family, order, groups)
    first = second = lanes.pack((0.0,))

    left_over = n
    if len(table):
        for i in range(n):
            group = np.uintp(of_row[i] if of_row.size else 0)
            position = (eta[i] - table[group, 1]) * cell_scale[group]
            panel = of_cell[group, np.uintp(position)] if 0 <= position < CELLS else -1
            if panel < 0:
                out[0, i] = np.nan
                continue
            x = (eta[i] - frames[np.uintp(panel), 0]) * frames[np.uintp(panel), 1]
            first = polynomial(powers, panel * order * BLOCK, x)
            if order == 2:
                second = polynomial(powers, (2 * panel + 1) * BLOCK, x)
            _write(out, i, order, at(y, i), at(log_factorial, i), first, second)
            left_over -= 1

    last = (np.nan, np.nan)
    for i in range(n if left_over else 0):
        if left_over == n or np.isnan(out[0, i]):
            if (at(eta, i), at(phi, i)) != last:  # replicates usually sit together
                last = at(eta, i), at(phi, i)
                first, second, _ = coefficients(family, order, last[0], last[1])
            _write(out, i, order, at(y, i), at(log_factorial, i), first, second)
    return out
