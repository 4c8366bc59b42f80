"""Take numbers that differ only by rounding as equal."""

import numpy as np

# Times or coordinates are the same within this share of the largest, which is some fifty roundings.
_SAME = 1e-14


def first_of_runs(values: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Give each of some sorted values the first of its run, in which no gap exceeds a tolerance."""
    starts_run = np.diff(values, prepend=-np.inf) > tolerance
    return values[starts_run][np.cumsum(starts_run) - 1]


def merged(values: np.ndarray, origin: float = 0.0) -> np.ndarray:
    """Return the times or the coordinates of the training rows, without their rounding.

    They were rounded as the user gave them, before any ``origin`` was subtracted.
    """
    distinct, places = np.unique(values, return_inverse=True)
    return first_of_runs(distinct, _tolerance(distinct + origin))[places]


def matched(values: np.ndarray, fitted: np.ndarray, origin: float = 0.0) -> np.ndarray:
    """Replace each new value that differs from a fitted one only by rounding with that one."""
    distinct = np.unique(fitted)
    midpoints = (distinct[:-1] + distinct[1:]) / 2
    nearest = distinct[midpoints.searchsorted(values)]
    return np.where(np.abs(values - nearest) <= _tolerance(distinct + origin), nearest, values)


def _tolerance(values: np.ndarray) -> float:
    return _SAME * np.abs(values).max()
