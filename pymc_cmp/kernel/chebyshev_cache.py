"""Panels of CMPmu and CMPmean that are kept for the life of the process.

Fitting panels in each call would cost a few hundred rows more than all the rest of a gradient, and
rows that each have their own phi could share none. So the usual parameters are cut into sheets,
each a unit of eta by a narrow strip of phi. A sheet is fitted when first needed, in layers between
which any phi is interpolated.

A sheet is the same whoever fits it, so no result depends on earlier calls. Nothing is locked or
rewritten: a sheet takes fresh space, and its place is published once it is whole.
"""

import numba
import numpy as np

from pymc_cmp.kernel import lanes, memory
from pymc_cmp.kernel.arrays import edge
from pymc_cmp.kernel.chebyshev import BLOCK, HEADER, cover, polynomial, record_size
from pymc_cmp.kernel.constants import VALID, Parametrisation
from pymc_cmp.kernel.count_free import count_free_part
from pymc_cmp.kernel.jit import FLOAT, INTEGER, allocating, floats, inline, shared
from pymc_cmp.kernel.lanes import WIDTH, Lanes, lane, load

_CMPMU = int(Parametrisation.CMPmu)
_CMP = int(Parametrisation.CMP)
# The sheets span this many units of eta: means from 0.0003 to 160,000.
LEAST_ETA = -8.0
UNITS = 20
CELLS = 64  # in a unit of eta
# A strip is a few steps of phi. The steps end at phi = 2.25, beyond which log lam jumps too sharply
# at each whole mean.
LEAST_PHI = -8.0
STEP = 1 / 64
STEPS = 656
# CMPmu's log lam is singular at its edge. A strip keeps this many of its widths away from it.
_CLEARANCE = 12


def _lay_out_strips() -> tuple[np.ndarray, np.ndarray]:
    """Return the width of the strip at each form, unit and step, and CMPmu's least eta by step."""
    phi = LEAST_PHI + STEP * np.arange(STEPS)
    # A strip's width is in steps. The larger phi is, the faster things change with it.
    width_by_step = np.select([phi < 0, phi < 1.25, phi < 2], [8, 4, 2], default=1)
    widths = np.tile(width_by_step, (2, UNITS, 1))
    least_mu = np.exp(LEAST_ETA + np.arange(UNITS))[:, None]
    for width in (8, 4, 2):  # Halve CMPmu's strips where they come too near its edge.
        start = phi[np.arange(STEPS) // width * width]
        is_near = least_mu < edge(start - _CLEARANCE * width * STEP)
        widths[_CMPMU][is_near & (widths[_CMPMU] == width)] //= 2
    clear = np.log(np.maximum(edge(phi - _CLEARANCE * STEP), least_mu[0]))
    return widths.astype(np.int8), np.ceil(clear * CELLS) / CELLS


WIDTHS, _CLEAR_OF_EDGE = _lay_out_strips()

# Between this many layers the error is well within the tolerance: a test visits every sheet.
LAYERS = 6
_POINTS = np.polynomial.chebyshev.chebpts1(LAYERS)
# Lagrange's weights, a layer to a lane, are the product over k of x * slopes[k] + intercepts[k].
_SLOPES, _INTERCEPTS = np.zeros((2, LAYERS - 1, WIDTH))
for _j, _point in enumerate(_POINTS):
    _others = np.delete(_POINTS, _j)
    _SLOPES[:, _j] = 1 / (_point - _others)
    _INTERCEPTS[:, _j] = _others / (_others - _point)

# There is room for every sheet of both orders, and memory is taken only as they are written.
ROOM = 24_000_000
SHEETS = 2 * WIDTHS.size
# A sheet starts with an index of this length: the length of its records, padded to a block of
# lanes, and the place of each cell's record or 0. The records follow.
_INDEX = WIDTH + CELLS
_space = memory.vector("chebyshev", np.float64, ROOM)
# For each sheet, where it starts, or 0; and last, the space used.
_places = memory.vector("chebyshev_places", np.int64, SHEETS + 1)


@inline
def _step(phi: float) -> np.uintp:
    """Return the number of the step in which a phi lies."""
    return np.uintp(np.intp((phi - LEAST_PHI) / STEP))


@inline
def holds(form: int, phi: float, least: float, greatest: float) -> bool:
    """Tell whether the cache spans a phi, with every eta from ``least`` to ``greatest``."""
    is_inside = LEAST_ETA <= least <= greatest < LEAST_ETA + UNITS
    if form == _CMP or not (is_inside and 0 <= phi - LEAST_PHI < STEPS * STEP):
        return False
    return form != _CMPMU or least >= _CLEAR_OF_EDGE[_step(phi)]


@shared(INTEGER, INTEGER, INTEGER, INTEGER, INTEGER)
def _fit_sheet(form: int, order: int, unit: int, step: int, index: int) -> int:
    """Fit the sheet whose strip starts at this step, and return where it is; 0 if no room."""
    phis = floats(LAYERS)
    half = WIDTHS[form, unit, step] * STEP / 2
    for j in range(LAYERS):
        phis[j] = LEAST_PHI + step * STEP + half * (1 + _POINTS[j])
    least = LEAST_ETA + unit
    first_cell = max(int((_CLEAR_OF_EDGE[step] - least) * CELLS), 0) if form == _CMPMU else 0
    records = cover(form, order, phis, least, 1 / CELLS, first_cell, CELLS, 2 * CELLS)
    space = numba.carray(_space(), ROOM)
    places = _places()
    start = memory.read_published(places, index)
    if start:  # Another thread was quicker.
        return start
    # No sheet starts in the first block of the space, so a start of 0 can mean none, and the length
    # that is read there is 0.
    start = memory.add(places, SHEETS, _INDEX + records.size) + WIDTH
    if start + _INDEX + records.size > ROOM:
        return 0
    space[start] = records.size
    for j in range(records.size):
        space[start + _INDEX + j] = records[j]
    for record in range(0, records.size, record_size(order, LAYERS)):
        cell = int(records[record])
        run = int(records[record + 1])
        for k in range(run):
            space[start + WIDTH + cell + k] = start + _INDEX + record
    memory.publish(places, index, start)
    return start


@inline
def _find_sheet(form: int, order: int, eta: float, phi: float) -> tuple[int, Lanes]:
    """Return where the sheet of some parameters is, and the weight of each layer there."""
    unit = int(np.floor(eta) - LEAST_ETA)
    width = int(WIDTHS[np.uintp(form), np.uintp(unit), _step(phi)])
    step = int(_step(phi)) & -width  # the strip's first step, as its width is a power of 2
    index = ((2 * form + order - 1) * UNITS + unit) * STEPS + step
    start = memory.read_published(_places(), index)
    if not start:
        start = _fit_sheet(form, order, unit, step, index)
    x = (phi - (LEAST_PHI + step * STEP)) * (2 / STEP / width) - 1
    weights = x * load(_SLOPES, 0) + load(_INTERCEPTS, 0)
    for k in range(WIDTH, _SLOPES.size, WIDTH):
        weights = weights * (x * load(_SLOPES, k) + load(_INTERCEPTS, k))
    return start, weights


@allocating
def sheet(form: int, order: int, eta: float, phi: float) -> tuple[np.ndarray, Lanes]:
    """Return the panels' records from a whole ``eta`` to the next, and the layers' weights."""
    space = numba.carray(_space(), ROOM)
    start, weights = _find_sheet(form, order, eta, phi)
    return space[start + _INDEX : start + _INDEX + int(space[start])], weights


@shared(INTEGER, INTEGER, FLOAT, FLOAT)
def kept_part(form: int, order: int, eta: float, phi: float) -> tuple[Lanes, Lanes, int]:
    """Return what `count_free_part` does, by interpolation if a sheet covers the parameters."""
    if holds(form, phi, eta, eta):
        space = numba.carray(_space(), ROOM)
        start, weights = _find_sheet(form, order, eta, phi)
        position = (eta - np.floor(eta)) * CELLS
        record = int(space[np.uintp(start + WIDTH + min(int(position), CELLS - 1))])
        if start and record:
            cell = space[np.uintp(record)]
            run = space[np.uintp(record + 1)]
            x = 2 * (position - cell) / run - 1
            first = second = lanes.pack((0.0,))
            for layer in range(LAYERS):
                block = record + HEADER + layer * order * BLOCK
                first = first + lane(weights, layer) * polynomial(space, block, x)
                if order == 2:
                    second = second + lane(weights, layer) * polynomial(space, block + BLOCK, x)
            return first, second, VALID
    return count_free_part(form, order, eta, phi)
