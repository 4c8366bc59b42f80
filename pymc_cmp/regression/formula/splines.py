"""The unpenalised splines of a formula, which remember their knots and extend beyond them.

A spline of degree d is a polynomial of that degree between neighbouring knots, with d - 1
continuous derivatives at each. Its basis here is one of four, each with a formula in its docstring:
`bs`, `ns`, `cr` and `cc`. The penalised bases of ``s()`` are in `bases`.

Each learns its knots from the training rows, while its ``_state`` is empty. A spline that has had
to extrapolate leaves a sentence in that state, under `NOTICE`, for `Expression` to warn with.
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

# Keys in a spline's state.
NOTICE = "extrapolation notice"
RANGE = "range"  # the least and the greatest of its knots and its training values

# This share of the range beyond it is rounding, as when the training rows come back from a file.
_ROUNDING = 1e-9
_CUBIC = 3


def _note_extrapolation(x: np.ndarray, knots: ArrayLike, state: State, behaviour: str) -> None:
    """Leave a notice of any values beyond both the knots and the training rows.

    ``behaviour`` says what the spline does there, as in "is a straight line".
    """
    x = x[np.isfinite(x)]
    if RANGE not in state:
        seen = np.append(x, knots)
        state[RANGE] = seen.min(), seen.max()
    low, high = state[RANGE]
    slack = _ROUNDING * (high - low)
    outside = x[(x < low - slack) | (x > high + slack)]
    if len(outside):
        others = f" and {len(outside) - 1} more" if len(outside) > 1 else ""
        state[NOTICE] = (
            f"was fitted from {low:.6g} to {high:.6g}, and is extrapolated outside that range to "
            f"{outside[0]:.6g}{others}. There it {behaviour}, which the data cannot check."
        )


def _quantile_knots(
    x: np.ndarray, weights: Weights, count: int, low: float, high: float
) -> np.ndarray:
    """Return ``count`` knots that share out the observations from ``low`` to ``high`` evenly."""
    is_inside = (low <= x) & (x <= high)
    shares = np.linspace(0, 1, count + 2)[1:-1]
    return quantile(x[is_inside], shares, _weights=None if weights is None else weights[is_inside])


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
    """Return formulaic's B-splines (de Boor 1978), continuing their end polynomials as R's do.

    On knots t, B_i0(x) is 1 from t_i to t_(i+1) and 0 elsewhere, and each higher degree d is

        B_id = w_id B_i(d-1) + (1 - w_(i+1)d) B_(i+1)(d-1),   w_id(x) = (x - t_i) / (t_(i+d) - t_i).

    The arguments are formulaic's, but for R's ``intercept`` and ``Boundary_knots``.
    """
    if Boundary_knots is not None:
        lower_bound, upper_bound = np.sort(Boundary_knots)
    if knots is not None and np.ndim(knots) == 0:
        knots = np.ravel(knots)
    intercept = include_intercept or intercept
    is_training = not _state

    # formulaic would place the knots at unweighted quantiles.
    weights = weights_of(x, _weights) if is_training else None
    if weights is not None and knots is None and df and df > degree + intercept:
        # As in formulaic, values beyond the bounds place knots only if the basis extends to them.
        extends = extrapolation == "extend"
        low = -np.inf if lower_bound is None or extends else lower_bound
        high = np.inf if upper_bound is None or extends else upper_bound
        n_knots = df - degree - intercept
        knots = _quantile_knots(np.asarray(x, float), weights, n_knots, low, high)
        df = None

    def basis(points: ArrayLike) -> FactorValues:
        bounds = lower_bound, upper_bound
        beyond_bounds = extrapolation or "raise"
        return basis_spline(
            points, df, knots, degree, intercept, *bounds, beyond_bounds, _state=_state
        )

    if extrapolation is not None:
        return basis(x)

    x = np.asarray(x, dtype=float)
    if is_training:
        values = basis(x)
    else:
        first_knot, last_knot = np.sort(private.knots(_state))[[0, -1]]
        values = basis(np.clip(x, first_knot, last_knot))
    edges = np.unique(private.knots(_state))
    _note_extrapolation(x, edges, _state, "follows the polynomial of its last piece")
    _continue_piece(values, basis, degree, x, x < edges[0], piece=edges[:2])
    _continue_piece(values, basis, degree, x, x > edges[-1], piece=edges[::-1][:2])
    return values


def _continue_piece(
    values: FactorValues,
    basis: Callable[[ArrayLike], FactorValues],
    degree: int,
    x: np.ndarray,
    is_outside: np.ndarray,
    piece: np.ndarray,
) -> None:
    """Overwrite the rows beyond one end of a basis with the polynomials of its outermost piece.

    ``piece`` holds that end, and then the next knot. The polynomials are fitted to points between
    the two, as formulaic's own extension fails if knots coincide.
    """
    end, inner = piece
    if not is_outside.any():
        return
    # In a coordinate that is 0 at the end and 1 at the next knot. The degree + 1 nodes, strictly
    # between the two, determine each polynomial exactly.
    nodes = np.linspace(0, 1, degree + 3)[1:-1]
    targets = (x[is_outside] - end) / (inner - end)
    for column, heights in basis(end + nodes * (inner - end)).items():
        coefficients = polynomial.polyfit(nodes, heights, degree)
        values[column][is_outside] = polynomial.polyval(targets, coefficients)


def _cubic_regression(
    spline: Callable[..., FactorValues], behaviour: str
) -> Callable[..., FactorValues]:
    """Adapt one of formulaic's cubic regression splines (Wood 2017), for `cr` and `cc`.

    Function j is the cubic spline that is 1 at knot j and 0 at the others. That of `cr` has no
    curvature at the ends, and that of `cc` has the same value, slope and curvature at both. So the
    functions sum to one, which we tell formulaic, so that it drops a column beside an intercept.

    The knots are quantiles of the distinct values, so only centring needs the weights.
    ``behaviour`` says what the spline does beyond its knots.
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
            # Constrain the spline's weighted mean to 0, which costs one column.
            free_df = df + 1 if df else df
            free = spline(x, free_df, knots, *bounds, _state={}, **options)
            constraints = np.average(list(free.values()), axis=1, weights=weights)
        values = spline(x, df, knots, *bounds, constraints, _state=_state, **options)

        has_given_period = spline is cyclic_cubic_spline and None not in bounds
        if "extrapolation" not in options and not has_given_period:
            _note_extrapolation(np.asarray(x, float), private.knots(_state), _state, behaviour)
        sums_to_one = constraints is None and options.get("extrapolation") != "zero"
        # drop_field is the key of the column that formulaic then drops.
        return FactorValues(values, spans_intercept=sums_to_one, drop_field=1)

    return basis


cr = _cubic_regression(natural_cubic_spline, "is a straight line")
cc = _cubic_regression(cyclic_cubic_spline, "repeats, with that range as its period")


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
    """Return the natural cubic splines of R's ``splines::ns``, column for column.

    They are B(x) N, where B holds the cubic B-splines, and N spans the coefficients that give no
    curvature at either end: B''(end) N = 0. Beyond the ends they follow their tangents.
    """
    weights = None if _state else weights_of(x, _weights)
    x = np.asarray(x, dtype=float)
    if not _state:
        edges = _natural_knots(x, weights, df, knots, intercept, Boundary_knots)
        _state["ends"] = edges[[0, -1]]
        _state["spline"] = _natural_basis(edges, intercept)
    _note_extrapolation(x, _state["ends"], _state, "is a straight line")

    spline = _state["spline"]
    nearest = np.clip(x, *_state["ends"])
    matrix = spline(nearest)
    is_outside = x != nearest
    slopes = spline(nearest[is_outside], nu=1)
    matrix[is_outside] += slopes * (x - nearest)[is_outside, None]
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
    """Return the knots of `ns` in order, with both its ends."""
    finite = x[np.isfinite(x)]
    low, high = (finite.min(), finite.max()) if ends is None else np.sort(ends)
    if knots is None:
        n_pieces = 1 if df is None else df - intercept
        if n_pieces != int(n_pieces) or not 1 <= n_pieces <= len(finite):
            raise ValueError(f"df must be a whole number from {1 + intercept} to {len(finite)}.")
        knots = _quantile_knots(x, weights, int(n_pieces) - 1, low, high)
    inner = np.sort(np.ravel(knots))
    if not (low < high and ((low < inner) & (inner < high)).all()):
        raise ValueError(
            f"The knots {listing(inner)} must lie strictly between {low:.6g} and {high:.6g}. If "
            "many values are tied at one end, lower df or give knots=."
        )
    return np.concatenate([[low], inner, [high]])


def _natural_basis(edges: np.ndarray, intercept: bool) -> Callable[..., np.ndarray]:
    """Combine the cubic B-splines on some knots into those with no curvature at either end."""
    from scipy.interpolate import BSpline  # A tenth of a second, which few formulas need.

    knots = np.pad(edges, _CUBIC, mode="edge")
    b_splines = np.eye(len(knots) - _CUBIC - 1)
    if not intercept:
        b_splines = b_splines[:, 1:]
    # Adding 0 clears a negative zero, which would turn a column's sign away from R's.
    end_curvatures = BSpline(knots, b_splines, _CUBIC)(edges[[0, -1]], nu=2) + 0.0
    null_space = np.linalg.qr(end_curvatures.T, mode="complete").Q[:, 2:]
    return BSpline(knots, b_splines @ null_space, _CUBIC)
