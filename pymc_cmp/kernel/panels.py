"""Piecewise polynomials for the rows that share a phi.

With phi fixed, the count-free part is a smooth function of eta alone. Each call takes its panels
from the cache, or else fits them over the range that its rows span. A row then costs one short
polynomial, whatever its form and its mean.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_cmp.kernel import chebyshev_cache, lanes
from pymc_cmp.kernel.chebyshev import (
    BLOCK,
    HEADER,
    NODES,
    WIDEST,
    cover,
    four_polynomials,
    polynomial,
    record_size,
)
from pymc_cmp.kernel.chebyshev_cache import LAYERS, sheet
from pymc_cmp.kernel.constants import Parametrisation
from pymc_cmp.kernel.groups import extremes, find_groups, measure_groups
from pymc_cmp.kernel.jit import (
    INTEGER,
    VECTOR,
    allocating,
    floats,
    inline,
    integers,
    jit,
    matrix,
    shared,
)
from pymc_cmp.kernel.lanes import WIDTH, Lanes, load, store

_CMP = int(Parametrisation.CMP)
# The cells of a group whose panels are fitted in the call.
_CELLS = 256
# Such a panel costs about as much as this many rows of the series. A group may spend, on panels
# kept or rejected, half of what its rows would cost without them.
_ROWS_PER_ATTEMPT = 2 * (NODES + 2)
_MOST_PANELS = 96
# Fewer rows to a phi than this, on average, and looking for groups is not worth its time. The
# second is for the forms whose panels are mostly in the cache.
_ROWS_PER_GROUP, _ROWS_PER_KEPT_GROUP = 2 * _ROWS_PER_ATTEMPT, 10
# From this many, kept panels over the range of all the rows cost less than finding a group's own.
_ROWS_PER_LARGE_GROUP = 500
# Fewer rows than this are summed: a sheet might never repay its fitting.
LEAST_ROWS = 20

# Rows are placed in one loop and evaluated in another: in a single loop the chain of dependent
# steps is too long for the processor to overlap rows. This many stay in its cache in between.
CHUNK = 128


class Panels(NamedTuple):
    """The polynomials of every group, and room to place a chunk of rows."""

    group_of: Any  # for each row; empty if there is one group
    is_uniform: bool  # whether all the groups have the same range
    grids: Any  # for each group: its least eta, cells per unit of eta, cells, and first cell
    of_cell: Any  # for each group's cells, and one more that takes NaN: a panel, or 0 for none
    frames: Any  # for each panel: its middle, and one over its half-width
    powers: Any  # for each panel: a block of coefficients for each order.
    chosen: Any  # for each row of a chunk: its panel,
    positions: Any  # and its place there, from -1 to 1


@inline
def _attempts(rows: float) -> int:
    return min(int(rows) // _ROWS_PER_ATTEMPT, _MOST_PANELS)


@jit
def _add(
    panels: Panels,
    count: int,
    order: int,
    grid: Any,
    start: int,
    records: Any,
    weights: Lanes,
    layers: int,
) -> int:
    """Blend the layers of some records, whose cells begin at this one; return the new count."""
    least, size, length = grid[0], 1 / grid[1], order * BLOCK
    for record in range(0, records.size, record_size(order, layers)):
        cell, run = start + int(records[record]), int(records[record + 1])
        half = run * size / 2
        panels.frames[count, 0], panels.frames[count, 1] = least + cell * size + half, 1 / half
        for k in range(run):
            panels.of_cell[np.uintp(int(grid[3]) + cell + k)] = count
        for k in range(0, length, 2 * WIDTH):  # Two at a time, to overlap their sums.
            one = other = lanes.pack((0.0,))
            for layer in range(layers):
                source, weight = record + HEADER + layer * length + k, lanes.lane(weights, layer)
                one = one + weight * load(records, source)
                other = other + weight * load(records, source + WIDTH)
            store(panels.powers, count * length + k, one)
            store(panels.powers, count * length + k + WIDTH, other)
        count += 1
    return count


@allocating
def _lay_out(form: int, order: int, group_of: Any, is_uniform: bool, table: Any) -> Panels:
    """Give each group its grid of cells, and make room for all the panels."""
    grids, cells, room = matrix(len(table), 4), 0, 1
    for k in range(len(table)):
        phi, least, greatest, attempts = (
            table[k, 0],
            table[k, 1],
            table[k, 2],
            _attempts(table[k, 3]),
        )
        if chebyshev_cache.holds(form, phi, least, greatest):
            least = np.floor(least)
            units = int(np.floor(greatest) - least) + 1
            scale, own = float(chebyshev_cache.CELLS), units * chebyshev_cache.CELLS
            for unit in range(units):
                records, _ = sheet(form, order, least + unit, phi)
                room += records.size // record_size(order, LAYERS)
        else:
            scale = (_CELLS - 1e-6) / (greatest - least)  # so that the greatest is in the last cell
            own = _CELLS if 1 / WIDEST < scale < np.inf and attempts else 0
            room += attempts
        grids[k, 0], grids[k, 1], grids[k, 2], grids[k, 3] = least, scale, own, cells
        cells += own + 1
    of_cell, frames, powers = integers(cells), matrix(room, 2), lanes.aligned(room * order * BLOCK)
    for k in range(cells):
        of_cell[k] = 0
    for k in range(order * BLOCK):
        powers[k] = 0.0
    frames[0, 0] = frames[0, 1] = 0.0
    chosen, positions = integers(CHUNK), floats(CHUNK)
    return Panels(group_of, is_uniform, grids, of_cell, frames, powers, chosen, positions)


@shared(INTEGER, INTEGER, VECTOR, VECTOR)
def find_panels(form: int, order: int, eta: Any, phi: Any) -> Panels:
    """Cover the range of each group of rows. Rows that are too few, or too unlike, have none."""
    least_rows = _ROWS_PER_KEPT_GROUP if form != _CMP else _ROWS_PER_GROUP
    group_of, table = find_groups(phi, eta.size if eta.size >= LEAST_ROWS else 0, least_rows)
    is_uniform = len(table) == 1 or 0 < len(table) <= eta.size // _ROWS_PER_LARGE_GROUP
    if is_uniform:
        least, greatest = extremes(eta)
        for k in range(len(table)):
            table[k, 1], table[k, 2], table[k, 3] = least, greatest, eta.size
            is_uniform &= len(table) == 1 or chebyshev_cache.holds(
                form, table[k, 0], least, greatest
            )
    if len(table) and not is_uniform:
        measure_groups(group_of, eta, table)
    panels = _lay_out(form, order, group_of, is_uniform, table)
    count = 1
    for k in range(len(table)):
        value, grid = table[k, 0], panels.grids[k]
        if chebyshev_cache.holds(form, value, table[k, 1], table[k, 2]):
            for start in range(0, int(grid[2]), chebyshev_cache.CELLS):
                records, weights = sheet(
                    form, order, grid[0] + start // chebyshev_cache.CELLS, value
                )
                count = _add(panels, count, order, grid, start, records, weights, LAYERS)
        elif grid[2]:
            size, attempts = 1 / grid[1], _attempts(table[k, 3])
            records = cover(form, order, table[k, :1], grid[0], size, 0, _CELLS, attempts)
            count = _add(panels, count, order, grid, 0, records, lanes.pack((1.0,)), 1)
    return panels


@inline
def _cell(eta: float, least: float, scale: float, cells: float) -> Any:
    position = (eta - least) * scale
    position = position if position < cells else cells
    return np.int32(position if position >= 0 else cells)


@jit
def place(panels: Panels, eta: Any, start: int) -> bool:
    """Place the chunk of rows that starts at this one, and tell whether every row has a panel."""
    grids, of_cell, frames = panels.grids, panels.of_cell, panels.frames
    chosen, x = panels.chosen, panels.positions
    if not len(grids):
        return False
    eta, group_of = eta[start : start + CHUNK], panels.group_of[start : start + CHUNK]
    if panels.is_uniform:  # These loops vectorise.
        least, scale, cells = grids[0, 0], grids[0, 1], grids[0, 2]
        for j in range(eta.size):
            chosen[j] = _cell(eta[j], least, scale, cells)
        for j in range(group_of.size):
            chosen[j] += group_of[j] * np.int32(cells + 1)
    else:
        for j in range(eta.size):
            k = np.uint32(group_of[j])
            chosen[j] = np.int32(grids[k, 3]) + _cell(eta[j], grids[k, 0], grids[k, 1], grids[k, 2])
    missed = 0
    for j in range(eta.size):
        panel = chosen[j] = of_cell[np.uint32(chosen[j])]
        x[j] = (eta[j] - frames[np.uint32(panel), 0]) * frames[np.uint32(panel), 1]
        missed += panel == 0
    return missed == 0


@inline
def has_panel(panels: Panels, j: int) -> bool:
    """Tell whether a row of the chunk lies in a panel, and so has valid parameters."""
    return len(panels.grids) > 0 and panels.chosen[np.uintp(j)] > 0


@inline
def interpolate(panels: Panels, order: int, block: int, j: int) -> Lanes:
    """Return a block of the count-free part, for a row of the chunk that has a panel."""
    start = (panels.chosen[np.uintp(j)] * order + block) * BLOCK
    return polynomial(panels.powers, start, panels.positions[np.uintp(j)])


@jit
def interpolate_chunk(panels: Panels, order: int, rows: int, parts: Any) -> None:
    """Write the count-free parts of the chunk, with a row of ``parts`` for each lane."""
    chosen, x = panels.chosen, panels.positions
    for j in range(rows, (rows + 3) & -4):
        chosen[j], x[j] = 0, 0.0
    for block in range(order):
        powers, length = panels.powers[block * BLOCK :], order * BLOCK
        for j in range(0, rows, 4):
            a, b, c, d = np.uintp(j), np.uintp(j + 1), np.uintp(j + 2), np.uintp(j + 3)
            starts = chosen[a] * length, chosen[b] * length, chosen[c] * length, chosen[d] * length
            values = four_polynomials(powers, starts, (x[a], x[b], x[c], x[d]))
            lanes.store_columns(parts, block * WIDTH * CHUNK + j, CHUNK, values)
