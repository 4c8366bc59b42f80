"""Fit the count-free part, as a function of eta, by polynomials on panels.

A range is cut into equal cells, and a panel is a run of them. A fit is checked, and a stretch that
fails is left to the series. It has a layer for each value of phi at which it was made.

On a panel, x = (eta - middle) / half runs from -1 to 1. A layer interpolates at the twelve
Chebyshev points in x. Its last two Chebyshev coefficients estimate its error (Trefethen 2013), and
it is then stored by powers of x. A panel's *record* is a header, and then for each layer a block of
coefficients for each order of derivatives. Each coefficient is eight lanes wide, and
`count_free` says what each lane holds. An ``order`` of 1 asks for the value and the gradient, which
share a block, and 2 adds the Hessian's block. ``form`` is a `Parametrisation`.
"""

import numpy as np

from pymc_cmp.kernel import lanes
from pymc_cmp.kernel.constants import VALID
from pymc_cmp.kernel.count_free import LOG_Z, NU, count_free_part, mean_of
from pymc_cmp.kernel.jit import FLOAT, INTEGER, VECTOR, inline, jit, shared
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

# The widest panel tried: twelve nodes fit exp(eta) to 1e-14 over this much.
WIDEST = 1.0
# A panel's record starts with its first cell and its number of cells, padded to this length.
HEADER = WIDTH

# The errors allowed in logp, its gradient and its Hessian: a constant, and a multiple of the size
# of the terms that cancel. They are half of the documented tolerance or less, and the last
# coefficients, which stand for the error, are themselves several times larger than it.
_ABSOLUTE = (5e-11, 2e-8, 2e-8)
_RELATIVE = (2e-15, 2e-14, 2e-13)
# log Z ripples with each whole mean, by 2 exp(-2 pi^2 variance): 2e-12 at this variance. Below it
# a panel spans one count at most, or the nodes could miss the ripples and the check pass.
_RIPPLED_VARIANCE = 1.4
# From this nu the ripples are corners. One just past a panel's end hardly shows in its last
# coefficients, so those must be smaller in proportion.
_SHARP_NU = 10.0


@inline
def record_size(order: int, layers: int) -> int:
    """Return the length of a panel's record: its header, then a block for each layer and order."""
    return HEADER + layers * order * BLOCK


@jit
def _transform(
    matrix: np.ndarray, source: np.ndarray, start: int, target: np.ndarray, to: int
) -> None:
    """Multiply the block at ``start`` of the source by a matrix, into ``to`` of the target."""
    for i in range(NODES):
        result = lanes.pack((0.0,))
        for j in range(NODES):
            result = result + matrix[i, j] * load(source, start + j * WIDTH)
        store(target, to + i * WIDTH, result)


@jit
def _fit(
    form: int,
    order: int,
    phi: float,
    middle: float,
    half: float,
    work: np.ndarray,
    powers: np.ndarray,
) -> float:
    """Fit one layer of a panel into ``powers``, and return its error over the error allowed.

    ``work`` has three blocks: the values at the nodes for each order, and Chebyshev coefficients.
    """
    least_mean = greatest_mean = nu = 0.0
    for j in range(NODES):
        first, second, status = count_free_part(form, order, middle + half * _POINTS[j], phi)
        greatest_mean = mean_of(first)  # The mean rises from node to node.
        if status != VALID or not greatest_mean < np.inf:
            return np.inf
        if j == 0:
            least_mean = greatest_mean
            nu = lane(first, NU)
        store(work, j * WIDTH, first)
        store(work, BLOCK + j * WIDTH, second)
    # The size of the terms that cancel in logp, by nu log y! at a count near the mean.
    term_size = nu * log_factorial(np.floor(least_mean) + 1)
    is_rippled = least_mean < _RIPPLED_VARIANCE * nu  # The variance is about mean / nu.
    # A rippled panel fails, with a ratio over 1, if it spans more than one count. `_growth` takes
    # the root of this power, and so cuts the panel to about that width.
    worst = (greatest_mean - least_mean) ** (NODES - 1.0) if is_rippled else 0.0

    coefficients = 2 * BLOCK
    for block in range(order):
        # Take out one node's value first, so that rounding scales with the variation alone.
        start = block * BLOCK
        level = load(work, start + NODES // 2 * WIDTH)
        for j in range(NODES):
            store(work, start + j * WIDTH, load(work, start + j * WIDTH) - level)
        _transform(_TO_CHEBYSHEV, work, start, work, coefficients)
        _transform(_TO_POWERS, work, coefficients, powers, start)
        store(powers, start, load(powers, start) + level)
        for k in range(NU):  # each lane of log lam and of log Z
            # In the first block, lanes 0 and 3 are values and the others first derivatives.
            derivative = 2 if block == 1 else min(k % 3, 1)
            sharpness = max(nu / _SHARP_NU, 1.0)
            allowed = _ABSOLUTE[derivative] / sharpness + _RELATIVE[derivative] * term_size
            if k < LOG_Z:  # The count multiplies log lam, and so its error.
                allowed /= max(greatest_mean, 1.0)
            allowed += _RELATIVE[derivative] * abs(powers[start + k])
            last = coefficients + BLOCK - WIDTH + k
            # The last coefficient may be near 0 by chance, so a share of the one before counts too.
            ratio = max(abs(work[last]), abs(work[last - WIDTH]) / 16) / allowed
            worst = max(worst, ratio) if ratio < np.inf else np.inf
    return worst


@inline
def _growth(error: float) -> float:
    """Return the factor on the next panel's width; the error goes as its eleventh power."""
    factor = error ** (-1 / (NODES - 1))
    return min(factor, 3.0) if error <= 1 else max(0.7 * factor, 0.2)


@shared(INTEGER, INTEGER, VECTOR, FLOAT, FLOAT, INTEGER, INTEGER, INTEGER)
def cover(
    form: int,
    order: int,
    phis: np.ndarray,
    least: float,
    size: float,
    cell: int,
    cells: int,
    attempts: int,
) -> np.ndarray:
    """Return the records of panels, with a layer for each of ``phis``, over a grid of eta.

    The grid has ``cells`` cells of width ``size``, from ``least``. The panels go rightwards from
    ``cell``. Their width starts at the widest, and adapts as an ODE solver's step would. At most
    ``attempts`` are fitted, counting those that fail.
    """
    length = record_size(order, phis.size)
    records = lanes.aligned(attempts * length)
    work = lanes.aligned(3 * BLOCK)
    end = 0  # of the records so far
    width = WIDEST / size  # in cells
    skip = 1
    for _ in range(attempts):
        run = max(int(min(width, float(cells - cell))), 1)
        half = run * size / 2
        error = 0.0
        for layer in range(phis.size):
            if error <= 1:
                powers = records[end + record_size(order, layer) :]
                middle = least + cell * size + half
                error = max(error, _fit(form, order, phis[layer], middle, half, work, powers))
        if error <= 1:
            records[end] = cell
            records[end + 1] = run
            cell += run
            end += length
            skip = 1
        elif run == 1:  # at or past the edge, most likely: leave ever more to the series
            cell += skip
            skip *= 2
        if cell >= cells:
            break
        width = min(run * _growth(error), WIDEST / size)
    return records[:end]


@inline
def polynomial(powers: np.ndarray, start: int, x: float) -> Lanes:
    """Evaluate one block, with the even and the odd powers side by side to shorten the chain."""
    even = load(powers, start + (NODES - 2) * WIDTH)
    odd = load(powers, start + (NODES - 1) * WIDTH)
    for k in range(NODES - 4, -1, -2):
        even = even * (x * x) + load(powers, start + k * WIDTH)
        odd = odd * (x * x) + load(powers, start + (k + 1) * WIDTH)
    return even + odd * x


@inline
def four_polynomials(
    powers: np.ndarray, starts: tuple[int, ...], x: tuple[float, ...]
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Evaluate four rows' blocks side by side, which keeps the processor's multipliers busy."""
    last = BLOCK - WIDTH
    a = load(powers, starts[0] + last)
    b = load(powers, starts[1] + last)
    c = load(powers, starts[2] + last)
    d = load(powers, starts[3] + last)
    for k in range(NODES - 2, -1, -1):
        a = a * x[0] + load(powers, starts[0] + k * WIDTH)
        b = b * x[1] + load(powers, starts[1] + k * WIDTH)
        c = c * x[2] + load(powers, starts[2] + k * WIDTH)
        d = d * x[3] + load(powers, starts[3] + k * WIDTH)
    return a, b, c, d
