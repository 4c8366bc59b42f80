"""The statistics and transforms of a formula, in which a row counts as often as its weight says.

With whole weights each gives what it would on the repeated rows. `Expression` passes the training
rows' weights as ``_weights``, which is None if there are none. A transform reads them only while
its ``_state`` is empty.
"""

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from numpy.typing import ArrayLike
from scipy import linalg

from pymc_cmp._private.formulaic import unwrap
from pymc_cmp._storage import State

Weights = np.ndarray | None


def weights_of(values: ArrayLike, weights: Weights) -> Weights:
    """Return the weights of a column, or of a selection such as ``x[x > 0]``.

    Values that are not those of rows, such as ``c(1, 2)``, have none.
    """
    if weights is None or np.ndim(values) == 0:
        return None
    if isinstance(values, pd.Series) and values.index.dtype.kind == "i":
        return pd.Series(weights).reindex(values.index, fill_value=1.0).to_numpy()
    return weights if np.shape(values)[0] == len(weights) else None


def mean(x: ArrayLike, na_rm: bool = True, *, _weights: Weights = None) -> float:
    """Return the mean. Rows with gaps are gone, so R's ``na.rm`` is idle, here and below."""
    weights = weights_of(x, _weights)
    if weights is None:
        return np.mean(x)  # type: ignore[arg-type]
    column = pd.Series(unwrap(x))
    known = column.notna().to_numpy()
    if column.dtype.kind in "biuf":
        return np.average(column[known], weights=weights[known])
    earliest = column.min()  # Dates can only be averaged as distances.
    return earliest + ((column - earliest) * (weights / weights[known].sum())).sum()


def sd(x: ArrayLike, na_rm: bool = True, *, _weights: Weights = None) -> float:
    """Return the standard deviation, with one less than the observations as its divisor."""
    weights = weights_of(x, _weights)
    if weights is None:
        return np.std(x, ddof=1)  # type: ignore[arg-type]
    values = np.asarray(x, dtype=float)
    known = ~np.isnan(values)
    deviations = values[known] - np.average(values[known], weights=weights[known])
    return _root_mean_square(deviations, weights[known], ddof=1)


def _root_mean_square(values: np.ndarray, weights: np.ndarray, ddof: float) -> float:
    return np.sqrt(weights @ values**2 / (weights.sum() - ddof * _least_step(weights)))


def _least_step(weights: np.ndarray) -> float:
    """Return the weight that counts as one place in a rank or a divisor: 1, or any that is less."""
    return min(1.0, weights.min())


def quantile(
    x: ArrayLike,
    probs: ArrayLike = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = True,
    *,
    _weights: Weights = None,
) -> np.ndarray:
    """Return quantiles of R's default type, the seventh of Hyndman and Fan (1996).

    With the n observations in order and numbered from 0, the quantile is the one at (n - 1) p, or
    is interpolated between the two around it. Here n is the sum of the weights. That is the
    average of the values over one place from (n - 1) p, which has a meaning for fractions too.
    """
    shares = np.asarray(probs, dtype=float)
    unweighted = np.quantile(np.asarray(x), shares)  # It also checks the probabilities.
    weights = weights_of(x, _weights)
    if weights is None or np.any(pd.isna(unweighted)):
        return unweighted
    order = np.argsort(np.asarray(x))
    values = np.asarray(x)[order]
    places = weights[order] / _least_step(weights)
    ends = np.cumsum(places)
    starts = (ends[-1] - 1) * shares
    rows = np.searchsorted(ends, starts, side="right").clip(max=len(values) - 1)
    # No row is shorter than a place, so the rest of that place lies in the next row.
    fraction = np.clip(starts + 1 - ends[rows], 0, 1) * (shares < 1)
    rows = np.where(shares < 1, rows, len(values) - 1)
    below, above = values[rows], values[(rows + 1).clip(max=len(values) - 1)]
    return below + fraction * (above - below)


def median(x: ArrayLike, na_rm: bool = True, *, _weights: Weights = None) -> np.ndarray:
    """Return the median."""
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

    If sqrt(w) [1, P] = QR, where R has a positive diagonal, they are the columns of [1, P] R^-1
    after the first.
    """
    is_training = not _state
    polynomials = TRANSFORMS["poly"](x, degree, raw, _state=_state.setdefault("unweighted", {}))
    weights = weights_of(x, _weights) if is_training else None
    if raw or (weights is None and "mixing" not in _state):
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
