"""Piecewise polynomials for the rows that share a phi.

With phi fixed, the count-free part is a smooth function of eta alone. Each call fits it at
Chebyshev nodes over the range its rows span, checks the fit, and leaves to the series any stretch
that fails. A row then costs one short polynomial, whatever its form and its mean.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.constants import VALID
from pymc_cmp.kernel.count_free import count_free_part, mean_of
from pymc_cmp.kernel.jit import inline, jit
from pymc_cmp.kernel.lanes import WIDTH, Lanes, lane, load, store
from pymc_cmp.kernel.terms import log_factorial

NODES = 12
BLOCK = NODES * WIDTH  # the values in one block of lanes' polynomial
_POINTS = np.polynomial.chebyshev.chebpts1(NODES)
_TO_CHEBYSHEV = np.ascontiguousarray(
    np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, NODES - 1))
)
_TO_POWERS = np.zeros((NODES, NODES))
for _k in range(NODES):
    _TO_POWERS[: _k + 1, _k] = np.polynomial.chebyshev.cheb2poly([0] * _k + [1])

# A group's range is cut into equal cells, and a panel is a run of them: finding it is a look-up.
CELLS = 256
# The widest panel tried: twelve nodes fit exp(eta) to 1e-14 over this much.
_WIDEST = 1.0
# A panel costs about as much as this many rows of the series. A group may spend, on panels kept
# or rejected, half of what its rows would cost without them.
_ROWS_PER_ATTEMPT = 2 * (NODES + 2)
_MOST_PANELS = 96
# Fewer rows to a phi than this, on average, and looking for groups is not worth its time.
_ROWS_PER_GROUP = 2 * _ROWS_PER_ATTEMPT
_MOST_GROUPS = 2048

# Rows are placed in one loop and evaluated in another: in a single loop the chain of dependent
# steps is too long for the processor to overlap rows. This many stay in its cache in between.
CHUNK = 256

# The errors allowed in logp, its gradient and its Hessian: a constant, and a multiple of the size
# of the terms that cancel. They are half of the documented tolerance or less, and the last
# coefficients, which stand for the error, are themselves several times larger than it.
_ABSOLUTE = (5e-11, 2e-8, 2e-8)
_RELATIVE = (2e-15, 2e-14, 2e-13)


class Groups(NamedTuple):
    """Rows by their phi."""

    of_row: Any  # empty if there is one group
    table: Any  # for each group, some empty: phi, least eta, greatest eta, number of rows


class Panels(NamedTuple):
    """The polynomials of every group."""

    grids: Any  # for each group: its least eta, and its cells per unit of eta
    first_cell: Any  # for each group
    of_cell: Any  # for each group's cells, and one more that takes NaN: a panel, or -1
    frames: Any  # for -1 and each panel: its middle, and one over its half-width
    powers: Any  # for each panel: a block of polynomial coefficients for each order


@inline
def _extremes(values: Any) -> tuple[float, float]:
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


@jit
def find_groups(eta: Any, phi: Any) -> Groups:
    """Group the rows by phi; if there are too many values, return no groups."""
    most = min(eta.size // _ROWS_PER_GROUP, _MOST_GROUPS)
    of_row = np.empty(0 if phi.size == 1 else eta.size, np.uint16)
    if most == 0:
        return Groups(of_row, np.empty((0, 4)))
    if phi.size == 1:
        table = np.empty((1, 4))
        table[0, 0], table[0, 3] = phi[0], eta.size
        table[0, 1], table[0, 2] = _extremes(eta)
        return Groups(of_row, table)
    # An open hash table on phi's bits, at most half full. A slot with no rows is free.
    shift = 55 if most <= 256 else 52
    table = np.zeros((1 << (64 - shift), 4))
    bits, keys, last_slot = phi.view(np.uint64), table.view(np.uint64), np.uint64(len(table) - 1)
    for i in range(eta.size):
        slot = (bits[i] * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(shift)
        while keys[slot, 0] != bits[i] and table[slot, 3] > 0:
            slot = (slot + np.uint64(1)) & last_slot
        if table[slot, 3] == 0:
            if most == 0:
                return Groups(of_row, table[:0])
            table[slot, 0], table[slot, 1], table[slot, 2] = phi[i], np.inf, -np.inf
            most -= 1
        of_row[i] = slot
        table[slot, 3] += 1
        if -np.inf < eta[i] < table[slot, 1]:
            table[slot, 1] = eta[i]
        if np.inf > eta[i] > table[slot, 2]:
            table[slot, 2] = eta[i]
    return Groups(of_row, table)


@inline
def _transform(matrix: Any, source: Any, start: int, target: Any, to: int) -> None:
    for i in range(NODES):
        result = lanes.pack((0.0,))
        for j in range(NODES):
            result = result + matrix[i, j] * load(source, start + j * WIDTH)
        store(target, to + i * WIDTH, result)


@jit
def _fit(
    form: int, order: int, phi: float, middle: float, half: float, work: Any, powers: Any
) -> float:
    """Fit one panel into ``powers``, and return its error over the error allowed."""
    least = greatest = nu = 0.0
    for j in range(NODES):
        first, second, status = count_free_part(form, order, middle + half * _POINTS[j], phi)
        greatest = mean_of(first)
        if status != VALID or not greatest < np.inf:
            return np.inf
        if j == 0:
            least, nu = greatest, lane(first, 6)
        store(work, j * WIDTH, first)
        store(work, BLOCK + j * WIDTH, second)
    size = nu * log_factorial(np.floor(least) + 1)
    worst, series = 0.0, 2 * BLOCK
    for block in range(order):
        # Take out one node's value first, so that rounding scales with the variation alone.
        start = block * BLOCK
        level = load(work, start + NODES // 2 * WIDTH)
        for j in range(NODES):
            store(work, start + j * WIDTH, load(work, start + j * WIDTH) - level)
        _transform(_TO_CHEBYSHEV, work, start, work, series)
        _transform(_TO_POWERS, work, series, powers, start)
        store(powers, start, load(powers, start) + level)
        for k in range(6):
            derivative = 2 if block == 1 else min(k % 3, 1)
            allowed = _ABSOLUTE[derivative] + _RELATIVE[derivative] * size
            if k < 3:  # a coefficient of y
                allowed /= max(greatest, 1.0)
            allowed += _RELATIVE[derivative] * abs(powers[start + k])
            last = series + BLOCK - WIDTH + k
            ratio = max(abs(work[last]), abs(work[last - WIDTH]) / 16) / allowed
            worst = max(worst, ratio) if ratio < np.inf else np.inf
    return worst


@inline
def _growth(error: float) -> float:
    """Return the factor on the next panel's width; the error goes as its eleventh power."""
    factor = error ** (-1 / (NODES - 1))
    return min(factor, 3.0) if error <= 1 else max(0.7 * factor, 0.2)


@jit
def fit_panels(form: int, order: int, groups: Groups) -> Panels:
    """Cover each group's range from left to right, adapting the width as an ODE solver would."""
    table = groups.table
    room = used = 0
    for group in range(len(table)):
        used += table[group, 3] > 0
        room += min(int(table[group, 3]) // _ROWS_PER_ATTEMPT, _MOST_PANELS)
    panels = Panels(
        np.empty((len(table), 2)),
        np.empty(len(table), np.int32),
        np.full(used * (CELLS + 1), -1, np.int32),
        np.zeros((room + 1, 2)),
        lanes.aligned(room * order * BLOCK),
    )
    work = lanes.aligned(3 * BLOCK)
    count, first_width, base = 0, _WIDEST, -(CELLS + 1)
    for group in range(len(table)):
        if table[group, 3] == 0:
            continue
        base = panels.first_cell[group] = base + CELLS + 1
        phi, least, greatest = table[group, 0], table[group, 1], table[group, 2]
        size = (greatest - least) / (CELLS - 1e-6)  # so that the greatest is in the last cell
        panels.grids[group, 0], panels.grids[group, 1] = least, 1 / size
        if not 0 < size < _WIDEST:
            continue
        cell, width, skip = 0, first_width / size, 1
        for _ in range(min(int(table[group, 3]) // _ROWS_PER_ATTEMPT, _MOST_PANELS)):
            cells = max(int(min(width, CELLS - cell)), 1)
            half = cells * size / 2
            middle = least + cell * size + half
            error = _fit(
                form, order, phi, middle, half, work, panels.powers[count * order * BLOCK :]
            )
            if error <= 1:
                if cell == 0:  # the next group is probably much like this one
                    first_width = min(cells * size * _growth(error), _WIDEST)
                panels.frames[count + 1, 0], panels.frames[count + 1, 1] = middle, 1 / half
                for k in range(cell, cell + cells):
                    panels.of_cell[base + k] = count
                cell, count, skip = cell + cells, count + 1, 1
            elif cells == 1:  # at or past the edge, most likely: leave ever more to the series
                cell, skip = cell + skip, 2 * skip
            if cell >= CELLS:
                break
            width = min(cells * _growth(error), _WIDEST / size)
    return panels


@inline
def place(
    groups: Groups, panels: Panels, eta: Any, start: int, stop: int, of_row: Any, x: Any
) -> None:
    """Write, for each of these rows, its panel or -1, and its position in it from -1 to 1."""
    eta, group_of = eta[start:stop], groups.of_row[start:stop]
    grids = panels.grids
    if group_of.size:
        for i in range(eta.size):
            group = group_of[i]
            cell = _cell((eta[i] - grids[group, 0]) * grids[group, 1])
            of_row[i] = panels.first_cell[group] + cell
    else:  # this one vectorises
        least, scale = grids[0, 0], grids[0, 1]
        for i in range(eta.size):
            of_row[i] = _cell((eta[i] - least) * scale)
    for i in range(eta.size):
        panel = of_row[i] = panels.of_cell[np.uint32(of_row[i])]
        frame = np.uint32(panel + 1)
        x[i] = (eta[i] - panels.frames[frame, 0]) * panels.frames[frame, 1]


@inline
def _cell(position: float) -> Any:
    return np.int32(position if 0 <= position < CELLS else float(CELLS))


@inline
def polynomial(powers: Any, start: int, x: float) -> Lanes:
    """Evaluate one block, with the even and the odd powers side by side to shorten the chain."""
    even = load(powers, start + (NODES - 2) * WIDTH)
    odd = load(powers, start + (NODES - 1) * WIDTH)
    for k in range(NODES - 4, -1, -2):
        even = even * (x * x) + load(powers, start + k * WIDTH)
        odd = odd * (x * x) + load(powers, start + (k + 1) * WIDTH)
    return even + odd * x
