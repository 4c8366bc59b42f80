"""Sums and searches over the counts, for many distributions at once."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp.kernel.constants import LARGEST_COUNT

# About a second's work. SciPy gives up after 1,000 terms, which overdispersion soon outgrows.
MOST_TERMS = 10_000_000
# Even a tail that takes all of those terms to halve then holds under 1e-10 of the sum.
NEGLIGIBLE = 1e-18
# Terms are taken in blocks that double, up to about this many over all the rows.
_FIRST_BLOCK, _LARGEST_BLOCK = 16, 500_000


def weighted_sum(
    function: Callable[[np.ndarray], ArrayLike],
    log_weight: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    lower: ArrayLike,
    upper: ArrayLike,
    most_terms: int = MOST_TERMS,
    negligible: float = NEGLIGIBLE,
) -> np.ndarray:
    """Sum ``function(y) * weight(y)`` from lower to upper, outwards from the weights' one peak.

    Both functions get counts along a first axis, followed by the axes of the rows.
    """
    centre = np.floor(np.clip(centre, lower, upper))
    total, size, mass = np.zeros((3, *centre.shape))
    for direction, first in ((1, centre), (-1, centre - 1)):
        taken, is_open = 0, np.ones(centre.shape, bool)
        while is_open.any() and taken < most_terms:
            length = min(max(taken, _FIRST_BLOCK), 1 + _LARGEST_BLOCK // centre.size)
            y = np.add.outer(direction * (taken + np.arange(length)), first)
            inside = (y >= lower) & (y <= upper)
            y = np.where(inside, y, centre)
            weight = np.where(inside, np.exp(log_weight(y)), 0)
            terms = np.where(weight > 0, function(y), 0) * weight
            total, taken = total + terms.sum(axis=0), taken + length
            size, mass = size + np.abs(terms).sum(axis=0), mass + weight.sum(axis=0)
            is_open = (weight[-1] > negligible * mass) | (np.abs(terms[-1]) > negligible * size)
        if is_open.any():
            message = f"A sum over the counts did not converge in {most_terms:,} terms, and is NaN."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
            total = np.where(is_open, np.nan, total)
    return total


def least_count(
    holds: Callable[..., np.ndarray], guess: np.ndarray, *columns: ArrayLike
) -> np.ndarray:
    """Return for each row the least count from which ``holds(count, *columns)`` is true."""
    shape = np.broadcast(guess, *columns).shape
    y, *flat = (np.broadcast_to(x, shape).flatten() for x in (np.floor(guess), *columns))
    # Stride away from the guess until the answer is in (below, above], then bisect.
    below, above = np.full(y.size, -1.0), np.full(y.size, LARGEST_COUNT)
    stride = np.ceil(np.sqrt(y + 1))
    while (rows := np.flatnonzero((below < y) & (y < above))).size:
        is_high = holds(y[rows], *(column[rows] for column in flat))
        above[rows[is_high]], below[rows[~is_high]] = y[rows[is_high]], y[rows[~is_high]]
        middle = below[rows] + np.floor((above[rows] - below[rows]) / 2)
        y[rows] = np.clip(middle, y[rows] - stride[rows], y[rows] + stride[rows])
        stride *= 2
    return np.where(above < LARGEST_COUNT, above, np.nan).reshape(shape)
