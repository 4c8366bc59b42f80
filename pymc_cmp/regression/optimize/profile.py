"""Find an end of a profile-likelihood interval.

Hold one coefficient d standard errors from its estimate, and maximise the log-likelihood l over
the others. The root of the deviance,

    r(d) = sqrt(2 (l_max - l(d))),

equals d where the log-likelihood is quadratic, and is nearly linear in d otherwise (Bates and
Watts 1988). The interval ends where r reaches the normal quantile. That d is found by the secant
method, which falls back on bisection once the end is bracketed.
"""

from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.optimize.search import maximize

# An end is found to this share of a standard error.
_TOLERANCE = 1e-6
# Where fits fail, the search for one that succeeds ends at this share of a standard error.
_FAILURE_TOLERANCE = 1e-2
# The profile has levelled off if r gains less than this while d grows by half.
_LEVEL = 1e-7
# The first trial moves a predictor other than the mean's by at most this, to stay in its domain.
_FIRST_MOVE = 2
_MAX_FITS = 60


class _ProfilePoint(NamedTuple):
    """A distance d at which the fit succeeded, with r(d) and all the parameters there."""

    distance: float
    deviance_root: float
    params: np.ndarray


def interval_end(
    design: TrainingDesign, family: Family, best: Maximum, j: int, critical: float
) -> float:
    """Return one end of the profile interval of a coefficient.

    Parameters
    ----------
    design, family
        The model.
    best : Maximum
        Its maximum.
    j : int
        The coefficient's position among the parameters.
    critical : float
        The normal quantile: negative for the lower end, and positive for the upper.

    Returns
    -------
    float
        Infinite if the profile levels off first, and NaN if the fits on the way fail.
    """
    name, column = design.layout.locate(j)
    predictor = design.predictors[name]
    error = np.linalg.norm(best.root[j])
    target = abs(critical)
    # How all the parameters move for each unit of d: at first, as the normal approximation says.
    path = np.sign(critical) * best.root @ best.root[j] / error

    # The end lies between these distances. It is bracketed if r is known to pass the target at the
    # outer one, which may otherwise be only where a fit failed.
    inner = 0.0
    outer = np.inf
    is_bracketed = False
    last = _ProfilePoint(0.0, 0.0, best.params)
    distance = target
    if name != "mu":
        # The largest entry of r stands for how far a unit of a coefficient moves the predictor.
        distance = min(target, _FIRST_MOVE / (error * np.abs(predictor.basis.r).max()))

    for _ in range(_MAX_FITS):
        value = best.params[j] + distance * path[j]
        held = design.replacing(name, predictor.holding(column, value))
        start = np.delete(last.params + (distance - last.distance) * path, j)
        profiled = maximize(held, family, start=start)

        if profiled.status == "stalled":
            outer = distance
            is_bracketed = False
            secant = np.nan
        else:
            deviance_root = np.sqrt(max(2 * (best.value - profiled.value), 0))
            if abs(deviance_root - target) < _TOLERANCE:
                return value
            rise = deviance_root - last.deviance_root
            if deviance_root > target:
                outer = distance
                is_bracketed = True
            elif np.isinf(outer) and distance > 1.5 * last.distance > 0 and rise < _LEVEL:
                return np.sign(critical) * np.inf
            else:
                inner = distance

            slope = rise / (distance - last.distance)
            secant = distance + (target - deviance_root) / slope if slope > 0 else np.inf
            if profiled.status == "converged":
                params = np.insert(profiled.params, j, value)
                path = (params - best.params) / distance
            else:  # An infinite parameter is no start for the next fit.
                params = best.params + distance * path
            last = _ProfilePoint(distance, deviance_root, params)

        if is_bracketed and outer - inner < _TOLERANCE:
            return value
        if not is_bracketed and outer - inner < _FAILURE_TOLERANCE:
            return np.nan
        distance = _next_distance(secant, inner, outer)
    return np.nan


def _next_distance(secant: float, inner: float, outer: float) -> float:
    """Take the secant's guess if it is safe. Or else double the distance, or bisect."""
    if np.isinf(outer):
        return min(secant, 2 * inner)
    if inner < secant < outer:
        return secant
    return (inner + outer) / 2
