"""The statistics and transforms of a formula, in which a row counts as often as its weight says.

With whole weights each gives what it would on the repeated rows. `Expression` passes the training
rows' weights as ``_weights``, which is None if there are none. A transform reads them only while
its ``_state`` is empty.

The statistics accept R's ``na.rm``, but it has no effect, as the rows with gaps are already gone.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from numpy.typing import ArrayLike
from scipy import linalg

from pymc_cmp._private.formulaic import unwrap
from pymc_cmp._storage import State

Weights: TypeAlias = np.ndarray | None
"""A weight for each training row, or None if the rows are unweighted."""


def weights_of(values: ArrayLike, weights: Weights) -> Weights:
    """Return the weights of a column, or of a selection such as ``x[x > 0]``.

    Values that are not those of rows, such as ``c(1, 2)``, have none.
    """
    if weights is None or np.ndim(values) == 0:
        return None
    if isinstance(values, pd.Series) and values.index.dtype.kind == "i":
        # The index of the training frame counts its rows, and a selection keeps it.
        return pd.Series(weights).reindex(values.index, fill_value=1.0).to_numpy()
    return weights if np.shape(values)[0] == len(weights) else None


def mean(x: np.ndarray | pd.Series, na_rm: bool = True, *, _weights: Weights = None) -> float:
    """Return the mean of numbers or dates."""
    weights = weights_of(x, _weights)
    if weights is None:
        return np.mean(x)
    column = pd.Series(unwrap(x))
    is_known = column.notna().to_numpy()
    if column.dtype.kind in "biuf":
        return np.average(column[is_known], weights=weights[is_known])
    earliest = column.min()  # Dates can only be averaged as distances.
    shares = weights / weights[is_known].sum()
    return earliest + ((column - earliest) * shares).sum()


def sd(x: np.ndarray | pd.Series, na_rm: bool = True, *, _weights: Weights = None) -> float:
    """Return the standard deviation, with one less than the observations as its divisor."""
    weights = weights_of(x, _weights)
    if weights is None:
        return np.std(x, ddof=1)
    values = np.asarray(x, dtype=float)
    is_known = ~np.isnan(values)
    deviations = values[is_known] - np.average(values[is_known], weights=weights[is_known])
    return _root_mean_square(deviations, weights[is_known], ddof=1)


def _root_mean_square(values: np.ndarray, weights: np.ndarray, ddof: float) -> float:
    """Return the weighted root mean square, with ``ddof`` observations taken off its divisor."""
    divisor = weights.sum() - ddof * _unit_weight(weights)
    return np.sqrt(weights @ values**2 / divisor)


def _unit_weight(weights: np.ndarray) -> float:
    """Return the weight that counts as one observation: 1, or the least weight if that is less."""
    return min(1.0, weights.min())


def quantile(
    x: ArrayLike,
    probs: ArrayLike = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = True,
    *,
    _weights: Weights = None,
) -> np.ndarray:
    """Return quantiles of R's default type, the seventh of Hyndman and Fan (1996).

    Lay the sorted rows along a line from 0 to n, each as long as the observations that it counts
    for. The quantile at p is the average value over a window of length 1 that starts at (n - 1) p.
    For whole weights that is the usual interpolation, and it has a meaning for fractions too.
    """
    p = np.asarray(probs, dtype=float)
    unweighted = np.quantile(np.asarray(x), p)  # It also checks the probabilities.
    weights = weights_of(x, _weights)
    if weights is None or np.any(pd.isna(unweighted)):
        return unweighted

    order = np.argsort(np.asarray(x))
    values = np.asarray(x)[order]
    last_row = len(values) - 1
    row_ends = np.cumsum(weights[order] / _unit_weight(weights))
    window_starts = (row_ends[-1] - 1) * p
    rows = np.searchsorted(row_ends, window_starts, side="right").clip(max=last_row)
    # No row is shorter than the window, so the rest of the window lies in the next row.
    share_in_next = np.clip(window_starts + 1 - row_ends[rows], 0, 1)

    # At p = 1 the answer is the greatest value, whatever the rounding of those sums.
    rows = np.where(p < 1, rows, last_row)
    share_in_next = np.where(p < 1, share_in_next, 0.0)
    below = values[rows]
    above = values[(rows + 1).clip(max=last_row)]
    return below + share_in_next * (above - below)


def median(x: ArrayLike, na_rm: bool = True, *, _weights: Weights = None) -> np.ndarray:
    """Return the median, which is the `quantile` at one half."""
    if _weights is None:
        return np.median(np.asarray(x))
    return quantile(x, 0.5, _weights=_weights)


@stateful_transform
def scale(
    data: ArrayLike,
    center: bool | ArrayLike = True,
    scale: bool | ArrayLike = True,
    ddof: float = 1,
    *,
    _state: State,
    _weights: Weights = None,
) -> np.ndarray:
    """Call formulaic's ``scale``, giving it the weighted mean and standard deviation."""
    weights = None if _state else weights_of(data, _weights)
    if weights is not None:
        values = np.asarray(data, dtype=float)
        if center is True:
            center = np.asarray(np.average(values, axis=0, weights=weights))
        if scale is True:
            scale = np.asarray(_root_mean_square(values - np.asarray(center), weights, ddof))
    return TRANSFORMS["scale"](data, center, scale, ddof, _state=_state)


@stateful_transform
def center(data: ArrayLike, *, _state: State, _weights: Weights = None) -> np.ndarray:
    """Subtract the training rows' mean."""
    return scale(data, scale=False, _state=_state, _weights=_weights)


@stateful_transform
def standardize(
    x: ArrayLike,
    center: bool = True,
    rescale: bool = True,
    ddof: int = 0,
    *,
    _state: State,
    _weights: Weights = None,
) -> np.ndarray:
    """Call `scale` with patsy's names and defaults."""
    return scale(x, center, rescale, ddof, _state=_state, _weights=_weights)


@stateful_transform
def poly(
    x: ArrayLike, degree: int = 1, raw: bool = False, *, _state: State, _weights: Weights = None
) -> np.ndarray | FactorValues:
    """Return formulaic's polynomials, made orthonormal over the weighted rows.

    Let P hold formulaic's own, and w the weights. If sqrt(w) [1, P] = QR, where R has a positive
    diagonal, the result is the columns of [1, P] R^-1 after the first.
    """
    is_training = not _state
    polynomials = TRANSFORMS["poly"](x, degree, raw, _state=_state.setdefault("unweighted", {}))
    weights = weights_of(x, _weights) if is_training else None
    is_weighted = weights is not None or "mixing" in _state
    if raw or not is_weighted:
        return polynomials

    with_constant = np.column_stack([np.ones(len(polynomials)), unwrap(polynomials)])
    if weights is not None:
        if not np.isfinite(with_constant).all():
            return polynomials  # The design refuses them, and names the row.
        triangle = np.linalg.qr(np.sqrt(weights)[:, None] * with_constant, "r")
        triangle *= np.sign(triangle.diagonal())[:, None]
        _state["mixing"] = linalg.solve_triangular(triangle, np.eye(degree + 1))[:, 1:]
    names = tuple(str(power) for power in range(1, degree + 1))
    return FactorValues(with_constant @ _state["mixing"], column_names=names)
