"""Piecewise polynomials for the rows that share a phi.

With phi fixed, the count-free part is a smooth function of eta alone. Each call takes its panels
from the cache, or else fits them over the range that its rows span. A row then costs one short
polynomial, whatever its form and its mean.
"""

from typing import NamedTuple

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
from pymc_cmp.kernel.groups import GREATEST, LEAST, PHI, ROWS, extremes, find_groups, measure_groups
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
# Fewer rows to a phi than this, on average, and looking for groups is not worth its time.
_ROWS_PER_GROUP = 2 * _ROWS_PER_ATTEMPT
# The same limit for CMPmu and CMPmean, whose panels are mostly in the cache.
_ROWS_PER_KEPT_GROUP = 10
# From this many, kept panels over the range of all the rows cost less than finding a group's own.
_ROWS_PER_LARGE_GROUP = 500
# Fewer rows than this are summed: a sheet might never repay its fitting.
LEAST_ROWS = 20

# Rows are placed in one loop and evaluated in another: in a single loop the chain of dependent
# steps is too long for the processor to overlap rows. This many stay in its cache in between.
CHUNK = 128

# The columns of `Panels.grids`, which has a row for each group.
_ORIGIN = 0  # the eta at which the grid starts
_SCALE = 1  # cells per unit of eta
_N_CELLS = 2
_FIRST_CELL = 3  # where the group's cells start in `Panels.of_cell`
# The columns of `Panels.frames`, which has a row for each panel.
_MIDDLE = 0
_INVERSE_HALF_WIDTH = 1


class Panels(NamedTuple):
    """The polynomials of every group, and room to place a chunk of rows."""

    group_of: np.ndarray  # for each row; empty if there is one group
    is_uniform: bool  # whether all the groups have the same range
    grids: np.ndarray  # for each group: how its range of eta is cut into cells
    of_cell: (
        np.ndarray
    )  # for each group's cells, and one more that takes NaN: a panel, or 0 for none
    frames: np.ndarray  # for each panel: its middle, and one over its half-width
    powers: np.ndarray  # for each panel: a block of coefficients for each order.
    chosen: np.ndarray  # for each row of a chunk: its panel,
    positions: np.ndarray  # and its place there, from -1 to 1


@inline
def _attempts(rows: float) -> int:
    """Return how many panels a group of this many rows can afford to fit."""
    return min(int(rows) // _ROWS_PER_ATTEMPT, _MOST_PANELS)


@jit
def _add_panels(
    panels: Panels,
    n_panels: int,
    order: int,
    grid: np.ndarray,
    start: int,
    records: np.ndarray,
    weights: Lanes,
    layers: int,
) -> int:
    """Add a panel for each record, by weighting its layers; return the new number of panels.

    The records count their cells from the cell ``start`` of a group's ``grid``.
    """
    origin = grid[_ORIGIN]
    cell_width = 1 / grid[_SCALE]
    length = order * BLOCK
    for record in range(0, records.size, record_size(order, layers)):
        cell = start + int(records[record])
        run = int(records[record + 1])
        half = run * cell_width / 2
        panels.frames[n_panels, _MIDDLE] = origin + cell * cell_width + half
        panels.frames[n_panels, _INVERSE_HALF_WIDTH] = 1 / half
        for k in range(run):
            panels.of_cell[np.uintp(int(grid[_FIRST_CELL]) + cell + k)] = n_panels
        for k in range(0, length, 2 * WIDTH):  # Two powers at a time, to overlap their sums.
            even = odd = lanes.pack((0.0,))
            for layer in range(layers):
                source = record + HEADER + layer * length + k
                weight = lanes.lane(weights, layer)
                even = even + weight * load(records, source)
                odd = odd + weight * load(records, source + WIDTH)
            store(panels.powers, n_panels * length + k, even)
            store(panels.powers, n_panels * length + k + WIDTH, odd)
        n_panels += 1
    return n_panels


@allocating
def _lay_out(
    form: int, order: int, group_of: np.ndarray, is_uniform: bool, table: np.ndarray
) -> Panels:
    """Give each group in the table its grid of cells, and make room for all the panels."""
    grids = matrix(len(table), 4)
    total_cells = 0
    most_panels = 1  # Panel 0 is all zeros, and stands for none.
    for group in range(len(table)):
        phi = table[group, PHI]
        least = table[group, LEAST]
        greatest = table[group, GREATEST]
        attempts = _attempts(table[group, ROWS])
        if chebyshev_cache.holds(form, phi, least, greatest):
            least = np.floor(least)
            units = int(np.floor(greatest) - least) + 1
            scale = float(chebyshev_cache.CELLS)
            n_cells = units * chebyshev_cache.CELLS
            for unit in range(units):
                records, _ = sheet(form, order, least + unit, phi)
                most_panels += records.size // record_size(order, LAYERS)
        else:
            scale = (_CELLS - 1e-6) / (greatest - least)  # so that the greatest is in the last cell
            n_cells = _CELLS if 1 / WIDEST < scale < np.inf and attempts else 0
            most_panels += attempts
        grids[group, _ORIGIN] = least
        grids[group, _SCALE] = scale
        grids[group, _N_CELLS] = n_cells
        grids[group, _FIRST_CELL] = total_cells
        total_cells += n_cells + 1

    of_cell = integers(total_cells)
    frames = matrix(most_panels, 2)
    powers = lanes.aligned(most_panels * order * BLOCK)
    for k in range(total_cells):
        of_cell[k] = 0
    for k in range(order * BLOCK):
        powers[k] = 0.0
    frames[0, _MIDDLE] = frames[0, _INVERSE_HALF_WIDTH] = 0.0
    return Panels(
        group_of, is_uniform, grids, of_cell, frames, powers, integers(CHUNK), floats(CHUNK)
    )


@shared(INTEGER, INTEGER, VECTOR, VECTOR)
def find_panels(form: int, order: int, eta: np.ndarray, phi: np.ndarray) -> Panels:
    """Cover the range of each group of rows. Rows that are too few, or too unlike, have none."""
    least_rows = _ROWS_PER_KEPT_GROUP if form != _CMP else _ROWS_PER_GROUP
    group_of, table = find_groups(phi, eta.size if eta.size >= LEAST_ROWS else 0, least_rows)
    n_groups = len(table)

    # One group, or a few large ones that the cache spans, all take the range of all the rows.
    is_uniform = n_groups == 1 or 0 < n_groups <= eta.size // _ROWS_PER_LARGE_GROUP
    if is_uniform:
        least, greatest = extremes(eta)
        for group in range(n_groups):
            table[group, LEAST] = least
            table[group, GREATEST] = greatest
            table[group, ROWS] = eta.size
            if n_groups > 1 and not chebyshev_cache.holds(form, table[group, PHI], least, greatest):
                is_uniform = False
    if n_groups and not is_uniform:
        measure_groups(group_of, eta, table)

    panels = _lay_out(form, order, group_of, is_uniform, table)
    n_panels = 1
    for group in range(n_groups):
        group_phi = table[group, PHI]
        grid = panels.grids[group]
        if chebyshev_cache.holds(form, group_phi, table[group, LEAST], table[group, GREATEST]):
            for start in range(0, int(grid[_N_CELLS]), chebyshev_cache.CELLS):
                whole_eta = grid[_ORIGIN] + start // chebyshev_cache.CELLS
                records, weights = sheet(form, order, whole_eta, group_phi)
                n_panels = _add_panels(
                    panels, n_panels, order, grid, start, records, weights, LAYERS
                )
        elif grid[_N_CELLS]:
            phis = table[group, PHI : PHI + 1]  # one layer, at the group's own phi
            cell_width = 1 / grid[_SCALE]
            attempts = _attempts(table[group, ROWS])
            records = cover(form, order, phis, grid[_ORIGIN], cell_width, 0, _CELLS, attempts)
            n_panels = _add_panels(panels, n_panels, order, grid, 0, records, lanes.pack((1.0,)), 1)
    return panels


@inline
def _cell(eta: float, origin: float, scale: float, n_cells: float) -> np.int32:
    """Return the cell of a grid in which eta lies; the spare one at the end, if it is in none."""
    position = (eta - origin) * scale
    position = position if position < n_cells else n_cells
    return np.int32(position if position >= 0 else n_cells)


@jit
def place(panels: Panels, eta: np.ndarray, start: int) -> bool:
    """Place the chunk of rows that starts at this one, and tell whether every row has a panel."""
    grids = panels.grids
    of_cell = panels.of_cell
    frames = panels.frames
    chosen = panels.chosen
    positions = panels.positions
    if not len(grids):
        return False
    eta = eta[start : start + CHUNK]
    group_of = panels.group_of[start : start + CHUNK]

    # `chosen` first takes each row's cell, and then that cell's panel.
    if panels.is_uniform:  # These loops vectorise.
        origin = grids[0, _ORIGIN]
        scale = grids[0, _SCALE]
        n_cells = grids[0, _N_CELLS]
        for j in range(eta.size):
            chosen[j] = _cell(eta[j], origin, scale, n_cells)
        for j in range(group_of.size):
            chosen[j] += group_of[j] * np.int32(n_cells + 1)
    else:
        for j in range(eta.size):
            k = np.uint32(group_of[j])
            cell = _cell(eta[j], grids[k, _ORIGIN], grids[k, _SCALE], grids[k, _N_CELLS])
            chosen[j] = np.int32(grids[k, _FIRST_CELL]) + cell
    n_missed = 0
    for j in range(eta.size):
        panel = of_cell[np.uint32(chosen[j])]
        chosen[j] = panel
        from_middle = eta[j] - frames[np.uint32(panel), _MIDDLE]
        positions[j] = from_middle * frames[np.uint32(panel), _INVERSE_HALF_WIDTH]
        n_missed += panel == 0
    return n_missed == 0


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
def interpolate_chunk(panels: Panels, order: int, rows: int, parts: np.ndarray) -> None:
    """Write the count-free parts of the chunk, with a row of ``parts`` for each lane."""
    chosen = panels.chosen
    x = panels.positions
    for j in range(rows, (rows + 3) & -4):  # Pad the rows to a multiple of four.
        chosen[j] = 0
        x[j] = 0.0
    for block in range(order):
        powers = panels.powers[block * BLOCK :]
        length = order * BLOCK
        for j in range(0, rows, 4):
            a, b, c, d = np.uintp(j), np.uintp(j + 1), np.uintp(j + 2), np.uintp(j + 3)
            starts = chosen[a] * length, chosen[b] * length, chosen[c] * length, chosen[d] * length
            values = four_polynomials(powers, starts, (x[a], x[b], x[c], x[d]))
            lanes.store_columns(parts, block * WIDTH * CHUNK + j, CHUNK, values)
