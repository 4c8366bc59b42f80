"""Choose the bases of a smooth from its settings and its points, or say why they do not suit.

``te(x, z)`` is a product of one basis for each covariate, its *margins*. ``s(x)`` and ``s(x, z)``
have a single margin, for all their covariates.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_cmp._messages import counted, suggestion
from pymc_cmp.regression.data.rounding import first_of_runs
from pymc_cmp.regression.formula import bases
from pymc_cmp.regression.formula.calls import Call

SETTINGS = ("k", "bs", "lower_bound", "upper_bound")
"""The keywords of a smooth that choose its bases."""

# The most functions in one smooth, as its cost grows with their cube.
_MOST_FUNCTIONS = 1000
# The least k of each kind of basis, in one dimension.
_LEAST_K = {"tp": 3, "cr": 3, "cc": 4, "ps": 4}
# Values within this share of their size differ only by rounding.
_TIE = 1e-13
# Keeps a covariate that never varies from being divided by 0.
_TINY = 1e-300


class _Request(NamedTuple):
    """The `SETTINGS` of one margin, as the user gave them and not yet checked."""

    k: float
    kind: str
    lower_bound: float | None
    upper_bound: float | None


def build_margins(
    call: Call, settings: Mapping[str, object], x: np.ndarray, multiple: int, merges_near_ties: bool
) -> list[bases.Basis]:
    """Return the basis of each margin of a smooth.

    Parameters
    ----------
    call : Call
        The smooth as it was written.
    settings : mapping
        The values of those `SETTINGS` that it gives, each for all the margins or one for each.
    x : ndarray of shape (n, covariates)
        Its covariates on the training rows.
    multiple : int
        Each k is multiplied by this, as far as the distinct points allow.
    merges_near_ties : bool
        Whether values that differ only by rounding are one point.
    """
    is_tensor = call.name == "te"
    covariates_by_margin = np.hsplit(x, x.shape[1]) if is_tensor else [x]
    requests = _requests(call, settings, x.shape[1])

    points_by_margin = []
    sizes = []
    for request, covariates in zip(requests, covariates_by_margin, strict=True):
        _check_request(request, covariates.shape[1], call.code)
        points = _distinct_points(covariates, merges_near_ties)
        # In te(), a bound given once reaches every margin, and those that are not cyclic ignore it.
        if request.kind == "cc":
            points = _with_ends_of_period(points, request, call.code)
        elif not is_tensor and (request.lower_bound, request.upper_bound) != (None, None):
            raise ValueError(
                f"In {call.code}, bounds give the period of bs='cc', and suit no other."
            )
        _check_points(points, request, call.code)
        points_by_margin.append(points)
        sizes.append(min(int(request.k) * multiple, len(points)))

    n_functions = np.prod(sizes)
    if n_functions > _MOST_FUNCTIONS * multiple**3:  # There may be three margins.
        raise ValueError(
            f"{call.code} has {n_functions} functions, and the limit is {_MOST_FUNCTIONS}. Lower k."
        )
    return [
        bases.build(request.kind, points, k, is_margin=is_tensor)
        for request, points, k in zip(requests, points_by_margin, sizes, strict=True)
    ]


def _requests(call: Call, settings: Mapping[str, object], n_covariates: int) -> list[_Request]:
    """Return the settings of each margin, with mgcv's defaults for those not given."""
    if call.name == "te":
        n_margins = n_covariates
        defaults = {"k": 5, "bs": "cr"}
    else:
        n_margins = 1
        defaults = {"k": 10 if n_covariates == 1 else 30, "bs": "tp"}

    values_by_setting = []
    for name in SETTINGS:
        given = settings.get(name, defaults.get(name))
        values = np.ravel(np.array(given, dtype=object)).tolist()
        if len(values) not in (1, n_margins):
            raise ValueError(f"In {call.code}, {name} needs {counted(n_margins, 'value')}.")
        values_by_setting.append(values * n_margins if len(values) == 1 else values)
    return [_Request(*values) for values in zip(*values_by_setting, strict=True)]


def _least_k(kind: str, dimension: int) -> int:
    """Return the least k of a basis, which needs one more for a line in a second covariate."""
    return _LEAST_K[kind] + dimension - 1


def _check_request(request: _Request, dimension: int, code: str) -> None:
    """Raise unless a margin of this dimension can have the kind and the k that were asked for."""
    kind = request.kind
    refusal = f"{code} cannot have bs={kind!r}."
    if kind == "re":  # mgcv's way to write a group effect
        raise ValueError(f"{refusal} For a factor, write (1 | g).")
    if kind not in bases.KINDS:
        raise ValueError(f"{refusal} {suggestion(str(kind), bases.KINDS)}")
    if dimension > 1 and kind != "tp":
        raise ValueError(f"{refusal} In two dimensions use 'tp', or te().")

    k = request.k
    least = _least_k(kind, dimension)
    is_whole = isinstance(k, int | float | np.integer) and k % 1 == 0
    if not is_whole or k < least:
        raise ValueError(f"In {code}, k must be a whole number from {least} up, not {k!r}.")


def _check_points(points: np.ndarray, request: _Request, code: str) -> None:
    """Raise unless a margin's distinct points are enough to tell its functions apart."""
    n_points, dimension = points.shape
    if n_points < request.k:
        has_enough_for_a_smooth = n_points >= _least_k(request.kind, dimension)
        remedy = f"Set k={n_points}" if has_enough_for_a_smooth else "Use a line or a factor"
        raise ValueError(
            f"{code} has k={request.k}, but its covariate has only {n_points} distinct values "
            f"in the rows used. {remedy}."
        )
    extents = np.ptp(points, axis=0).clip(_TINY)
    if np.linalg.matrix_rank((points - points.mean(axis=0)) / extents) < dimension:
        raise ValueError(f"The points of {code} lie on a line. Smooth over one covariate.")


def _distinct_points(x: np.ndarray, merges_near_ties: bool) -> np.ndarray:
    """Return the distinct rows of x in order, which place a basis."""
    coordinates = []
    for column in x.T:
        values, value_of_row = np.unique(column, return_inverse=True)
        if merges_near_ties:  # Each run of near ties takes its first value.
            values = first_of_runs(values, _TIE * np.abs(values))
        coordinates.append(values[value_of_row])
    if len(coordinates) == 1:
        return np.unique(coordinates[0])[:, None]  # Far quicker than by rows.
    return np.unique(np.column_stack(coordinates), axis=0)


def _with_ends_of_period(points: np.ndarray, request: _Request, code: str) -> np.ndarray:
    """Add the bounds of a cyclic basis to its points. By default they are the outermost points."""
    first, last = points[[0, -1], 0]
    low = first if request.lower_bound is None else float(request.lower_bound)
    high = last if request.upper_bound is None else float(request.upper_bound)
    if not low <= first <= last <= high:
        raise ValueError(
            f"The covariate of {code} runs from {first:g} to {last:g}, which is "
            "beyond its bounds. For months 1 to 12, give lower_bound=0.5, upper_bound=12.5."
        )
    return np.unique([low, *points[:, 0], high])[:, None]
