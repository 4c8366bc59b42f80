"""The splines of a formula, which remember their knots and extend beyond them.

A spline that has had to extrapolate leaves a sentence in its state, under `NOTICE`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import (
    basis_spline,
    cyclic_cubic_spline,
    natural_cubic_spline,
    stateful_transform,
)
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from pymc_cmp._messages import listing
from pymc_cmp._private import formulaic as private
from pymc_cmp._storage import State
from pymc_cmp.regression.formula.weighted import Weights, quantile, weights_of

NOTICE = "extrapolation notice"
# This share of the range beyond it is rounding, as when the training rows come back from a file.
_ROUNDING = 1e-9


def _note_range(x: np.ndarray, knots: ArrayLike, state: State, how: str) -> None:
    """Note any values beyond both the knots and the training rows."""
    x = x[np.isfinite(x)]
    if "range" not in state:
        seen = np.append(x, knots)
        state["range"] = seen.min(), seen.max()
    low, high = state["range"]
    slack = _ROUNDING * (high - low)
    if len(outside := x[(x < low - slack) | (x > high + slack)]):
        others = f" and {len(outside) - 1} more" if len(outside) > 1 else ""
        state[NOTICE] = (
            f"was fitted from {low:.6g} to {high:.6g}, and is extrapolated outside that range to "
            f"{outside[0]:.6g}{others}. There it {how}, which the data cannot check."
        )


def _quantile_knots(
    x: np.ndarray, weights: Weights, count: int, low: float, high: float
) -> np.ndarray:
    """Return ``count`` knots that share out the observations from ``low`` to ``high`` evenly."""
    inside = (low <= x) & (x <= high)
    shares = np.linspace(0, 1, count + 2)[1:-1]
    return quantile(x[inside], shares, _weights=None if weights is None else weights[inside])


@stateful_transform
def bs(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: ArrayLike | None = None,
    _state: State,
    _weights: Weights = None,
) -> FactorValues:
    """Return formulaic's B-splines, continuing their end polynomials as R's do."""
    if Boundary_knots is not None:
        lower_bound, upper_bound = np.sort(Boundary_knots)
    if knots is not None and np.ndim(knots) == 0:
        knots = np.ravel(knots)
    intercept = include_intercept or intercept
    weights = None if _state else weights_of(x, _weights)
    if weights is not None and knots is None and df and df > degree + intercept:
        # As in formulaic, values beyond the bounds place knots only if the basis extends to them.
        low = -np.inf if lower_bound is None or extrapolation == "extend" else lower_bound
        high = np.inf if upper_bound is None or extrapolation == "extend" else upper_bound
        knots = _quantile_knots(np.asarray(x, float), weights, df - degree - intercept, low, high)
        df = None
    options = df, knots, degree, intercept, lower_bound, upper_bound

    def basis(at: ArrayLike) -> FactorValues:
        return basis_spline(at, *options, extrapolation or "raise", _state=_state)

    if extrapolation is not None:
        return basis(x)
    x, is_new = np.asarray(x, dtype=float), bool(_state)
    values = basis(np.clip(x, *np.sort(private.knots(_state))[[0, -1]]) if is_new else x)
    edges = np.unique(private.knots(_state))
    _note_range(x, edges, _state, "follows the polynomial of its last piece")
    for outside, (end, inner) in [(x < edges[0], edges[:2]), (x > edges[-1], edges[:-3:-1])]:
        if outside.any():
            # Found from points on the piece: formulaic's own extension fails if knots coincide.
            nodes = np.linspace(0, 1, degree + 3)[1:-1]
            for key, heights in basis(end + nodes * (inner - end)).items():
                piece = polynomial.polyfit(nodes, heights, degree)
                values[key][outside] = polynomial.polyval((x[outside] - end) / (inner - end), piece)
    return values


def _cubic(spline: Callable[..., FactorValues], how: str) -> Callable[..., FactorValues]:
    """Tell formulaic that a basis sums to one, so that it drops a column beside an intercept.

    Its knots are quantiles of the distinct values, so only its centring needs the weights.
    """

    @stateful_transform
    def basis(
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: ArrayLike | None = None,
        *,
        _state: State,
        _weights: Weights = None,
        **options: Any,
    ) -> FactorValues:
        bounds = lower_bound, upper_bound
        weights = None if _state else weights_of(x, _weights)
        if weights is not None and isinstance(constraints, str) and constraints == "center":
            free = spline(x, df and df + 1, knots, *bounds, _state={}, **options)
            constraints = np.average(list(free.values()), axis=1, weights=weights)
        values = spline(x, df, knots, *bounds, constraints, _state=_state, **options)
        has_period = spline is cyclic_cubic_spline and None not in bounds
        if "extrapolation" not in options and not has_period:
            _note_range(np.asarray(x, dtype=float), private.knots(_state), _state, how)
        sums_to_one = constraints is None and options.get("extrapolation") != "zero"
        return FactorValues(values, spans_intercept=sums_to_one, drop_field=1)

    return basis


cr = _cubic(natural_cubic_spline, "is a straight line")
cc = _cubic(cyclic_cubic_spline, "repeats, with that range as its period")


@stateful_transform
def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    Boundary_knots: ArrayLike | None = None,
    *,
    _state: State,
    _weights: Weights = None,
) -> FactorValues:
    """Return the natural cubic splines of R's ``splines::ns``, column for column."""
    weights = None if _state else weights_of(x, _weights)
    x = np.asarray(x, dtype=float)
    if not _state:
        edges = _natural_knots(x, weights, df, knots, intercept, Boundary_knots)
        _state.update(ends=edges[[0, -1]], spline=_natural_basis(edges, intercept))
    spline, nearest = _state["spline"], np.clip(x, *_state["ends"])
    _note_range(x, _state["ends"], _state, "is a straight line")
    matrix, outside = spline(nearest), x != nearest
    matrix[outside] += spline(nearest[outside], 1) * (x - nearest)[outside, None]
    columns = dict(enumerate(matrix.T, start=1))
    return FactorValues(columns, kind="numerical", spans_intercept=bool(intercept), drop_field=1)


def _natural_knots(
    x: np.ndarray,
    weights: Weights,
    df: int | None,
    knots: ArrayLike | None,
    intercept: bool,
    ends: ArrayLike | None,
) -> np.ndarray:
    finite = x[np.isfinite(x)]
    low, high = (finite.min(), finite.max()) if ends is None else np.sort(ends)
    if knots is None:
        pieces = 1 if df is None else df - intercept
        if pieces != int(pieces) or not 1 <= pieces <= len(finite):
            raise ValueError(f"df must be a whole number from {1 + intercept} to {len(finite)}.")
        knots = _quantile_knots(x, weights, int(pieces) - 1, low, high)
    inner = np.sort(np.ravel(knots))
    if not (low < high and ((low < inner) & (inner < high)).all()):
        raise ValueError(
            f"The knots {listing(inner)} must lie strictly between {low:.6g} and {high:.6g}. If "
            "many values are tied at one end, lower df or give knots=."
        )
    return np.concatenate([[low], inner, [high]])


def _natural_basis(edges: np.ndarray, intercept: bool) -> Callable[..., np.ndarray]:
    """Combine cubic B-splines into those with no curvature at either end."""
    from scipy.interpolate import BSpline  # A tenth of a second, which few formulas need.

    knots = np.pad(edges, 3, mode="edge")
    used = np.eye(len(knots) - 4)[:, 0 if intercept else 1 :]
    # Adding 0 clears a negative zero, which would turn a column's sign away from R's.
    curvature = BSpline(knots, used, 3)(edges[[0, -1]], 2) + 0.0
    return BSpline(knots, used @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:], 3)
