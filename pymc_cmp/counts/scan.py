"""Sums and searches over the counts, for many distributions at once. Each is called a row."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp.kernel.constants import LARGEST_COUNT

# About a second's work. SciPy gives up after 1,000 terms, which overdispersion soon outgrows.
MOST_TERMS = 10_000_000
# A sum ends at a term that is this share of it. Even a tail that takes MOST_TERMS to halve then
# holds under 1e-10 of the sum.
NEGLIGIBLE = 1e-18
# Terms are taken in blocks that double, from this many counts: enough for a small mean.
_FIRST_BLOCK = 16
# To bound the memory, a block has at most about this many terms over all the rows.
_LARGEST_BLOCK = 500_000


def weighted_sum(
    function: Callable[[np.ndarray], ArrayLike],
    log_weight: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    lower: ArrayLike,
    upper: ArrayLike,
    most_terms: int = MOST_TERMS,
    negligible: float = NEGLIGIBLE,
) -> np.ndarray:
    """Sum ``function(y) * exp(log_weight(y))`` over the counts y from lower to upper.

    The sum runs up from the centre and then down, each way until both the weights and the terms
    have become negligible. So the weights must have a single peak.

    Parameters
    ----------
    function, log_weight : callable
        Each takes counts of the shape ``(block, *rows)``, and returns a value for each.
    centre : ndarray
        A count near the peak of the weights, of the shape ``rows``.
    lower, upper : array_like
        The ends of the sum, both included. They broadcast to the rows.
    most_terms : int
        A row that needs more terms in one direction gets NaN, with a warning.
    negligible : float
        The share of the sum so far at which a term ends it.
    """
    centre = np.floor(np.clip(centre, lower, upper))
    total = np.zeros(centre.shape)
    absolute_total = np.zeros(centre.shape)
    total_weight = np.zeros(centre.shape)
    for direction, first_count in ((1, centre), (-1, centre - 1)):
        n_taken = 0
        is_unfinished = np.ones(centre.shape, bool)
        while is_unfinished.any() and n_taken < most_terms:
            length = min(max(n_taken, _FIRST_BLOCK), 1 + _LARGEST_BLOCK // centre.size)
            y = np.add.outer(direction * (n_taken + np.arange(length)), first_count)
            n_taken += length

            is_inside = (y >= lower) & (y <= upper)
            y = np.where(is_inside, y, centre)  # The functions see only counts in the range.
            weights = np.where(is_inside, np.exp(log_weight(y)), 0)
            terms = np.where(weights > 0, function(y), 0) * weights

            total = total + terms.sum(axis=0)
            absolute_total = absolute_total + np.abs(terms).sum(axis=0)
            total_weight = total_weight + weights.sum(axis=0)
            last_weight_matters = weights[-1] > negligible * total_weight
            last_term_matters = np.abs(terms[-1]) > negligible * absolute_total
            is_unfinished = last_weight_matters | last_term_matters
        if is_unfinished.any():
            message = f"A sum over the counts did not converge in {most_terms:,} terms, and is NaN."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
            total = np.where(is_unfinished, np.nan, total)
    return total


def least_count(
    holds: Callable[..., np.ndarray], guess: np.ndarray, *columns: ArrayLike
) -> np.ndarray:
    """Return for each row the least count at which a condition holds; NaN if there is none.

    The search strides away from the guess, doubling its stride, until the answer is bracketed.
    Then it bisects.

    Parameters
    ----------
    holds : callable
        ``holds(counts, *columns)`` gets vectors, of only the rows that are still searching. In
        each row it must be false up to some count, and true from there on.
    guess : ndarray
        Where to start in each row. A guess of NaN gives NaN.
    *columns : array_like
        Whatever else the condition needs of each row. They broadcast with the guess.
    """
    shape = np.broadcast(guess, *columns).shape
    # A guess may be beyond the counts that float64 holds, though the answer is not.
    y = np.broadcast_to(np.minimum(np.floor(guess), LARGEST_COUNT - 1), shape).flatten()
    flat_columns = [np.broadcast_to(column, shape).flatten() for column in columns]
    # The answer is always in (below, above].
    below = np.full(y.size, -1.0)
    above = np.full(y.size, LARGEST_COUNT)
    stride = np.ceil(np.sqrt(y + 1))  # About a Poisson's sd.
    while True:
        rows = np.flatnonzero((below < y) & (y < above))
        if not rows.size:
            break
        is_high = holds(y[rows], *(column[rows] for column in flat_columns))
        high_rows = rows[is_high]
        low_rows = rows[~is_high]
        above[high_rows] = y[high_rows]
        below[low_rows] = y[low_rows]
        middle = below[rows] + np.floor((above[rows] - below[rows]) / 2)
        y[rows] = np.clip(middle, y[rows] - stride[rows], y[rows] + stride[rows])
        stride *= 2
    return np.where(above < LARGEST_COUNT, above, np.nan).reshape(shape)
