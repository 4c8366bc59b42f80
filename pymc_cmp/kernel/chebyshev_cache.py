"""Panels of CMPmean that are kept for the life of the process.

Each node of a panel solves for its mean, which for a few hundred rows would cost several times all
the rest of a gradient. So the usual parameters are cut into sheets, each a unit of eta by a narrow
strip of phi. A sheet is fitted when first needed, in layers between which any phi is interpolated.

A sheet is the same whoever fits it, so no result depends on earlier calls. Nothing is locked or
rewritten: a sheet takes fresh space, and its place is published once it is whole.
"""

from typing import Any

import numba
import numpy as np

from pymc_cmp.kernel import memory
from pymc_cmp.kernel.chebyshev import WIDEST, cover
from pymc_cmp.kernel.constants import Parametrisation
from pymc_cmp.kernel.jit import allocating, floats, inline
from pymc_cmp.kernel.lanes import WIDTH

_CMPMEAN = int(Parametrisation.CMPmean)
LEAST_ETA, UNITS = -8.0, 20  # means from 0.0003 to 160,000
CELLS = 64  # in a unit of eta
# The strips narrow as phi rises, and end where log lam steps too sharply at each whole mean.
_STEP = 1 / 64
EDGES = np.r_[-8:0:0.125, 0:1.25:0.0625, 1.25:2:0.03125, 2:2.25:_STEP, 2.25]
_STRIP_OF_STEP = np.repeat(np.arange(EDGES.size - 1), (np.diff(EDGES) / _STEP).astype(int))

# Between this many layers the error is well within the tolerance: a test visits every sheet.
LAYERS = 6
_POINTS = np.polynomial.chebyshev.chebpts1(LAYERS)
_BARYCENTRIC = np.array([1 / np.prod(x - _POINTS[x != _POINTS]) for x in _POINTS])

# There is room for every sheet of both orders, and memory is taken only as they are written.
ROOM, _SHEETS = 12_000_000, 2 * (EDGES.size - 1) * UNITS
_space = memory.vector("chebyshev", np.float64, ROOM)
# For each sheet, where it starts, or 0; and last, the space used.
_places = memory.vector("chebyshev_places", np.int64, _SHEETS + 1)


@inline
def holds(form: int, phi: float, least: float, greatest: float) -> bool:
    """Tell whether these rows lie within the cache."""
    is_inside = LEAST_ETA <= least <= greatest < LEAST_ETA + UNITS
    return form == _CMPMEAN and is_inside and 0 <= (phi - EDGES[0]) / _STEP < _STRIP_OF_STEP.size


@inline
def _strip(phi: float) -> tuple[int, float, float]:
    """Return the strip that holds a phi, with its middle and its half-width."""
    strip = _STRIP_OF_STEP[int((phi - EDGES[0]) / _STEP)]
    return strip, (EDGES[strip + 1] + EDGES[strip]) / 2, (EDGES[strip + 1] - EDGES[strip]) / 2


@inline
def weigh_layers(phi: float, weights: Any) -> None:
    """Write the weight of each layer at this phi, by Lagrange's formula."""
    _, middle, half = _strip(phi)
    x = (phi - middle) / half
    for j in range(LAYERS):
        weights[j] = _BARYCENTRIC[j]
        for k in range(LAYERS):
            weights[j] *= x - _POINTS[k] if k != j else 1.0


@allocating
def sheet(order: int, phi: float, eta: float) -> Any:
    """Return the records of the panels from a whole ``eta`` to the next."""
    space, places = numba.carray(_space(), ROOM), _places()
    strip, middle, half = _strip(phi)
    index = (2 * strip + order - 1) * UNITS + int(eta - LEAST_ETA)
    start = memory.read_published(places, index)
    if start:
        return space[start : start + int(space[start - 1])]
    phis = floats(LAYERS)
    for j in range(LAYERS):
        phis[j] = middle + half * _POINTS[j]
    records = cover(_CMPMEAN, order, phis, eta, 1 / CELLS, CELLS, 2 * CELLS, WIDEST)
    start = memory.add(places, _SHEETS, WIDTH + records.size) + WIDTH
    if start + records.size <= ROOM:  # Threads that fit one sheet at once waste some room.
        space[start - 1] = records.size
        for j in range(records.size):
            space[start + j] = records[j]
        memory.publish(places, index, start)
    return records
