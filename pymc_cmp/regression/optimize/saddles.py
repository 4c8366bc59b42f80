"""Find a way up from a stationary point that is no maximum.

A search with latent terms can level off at three kinds of false summit.

- A *saddle*. An sd of 0 is always stationary, even where the likelihood curves upwards from it.
- An *absent field*. At an sd of 0 every correlation or range gives the same model. The point is a
  maximum only if the likelihood curves downwards in the sd at each of them.
- A *plateau*. A range far below the gaps between places, or far beyond them all, no longer changes
  the likelihood, although a range between may be better.

A field's θ is its sd and then its reach, as `scales` defines it.
"""

from collections.abc import Callable

import numpy as np

from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.likelihood.split import Solutions
from pymc_cmp.regression.optimize.scales import FREE_STEP, Scales
from pymc_cmp.regression.terms import LatentTerm

# A curvature smaller than this, of either sign, is that of a plateau and not of a saddle.
LEAST_SADDLE = 1e-3
# The length of the step off a saddle.
SADDLE_STEP = 0.1
# At this sd the slope of the log-likelihood is still in proportion to the sd.
_SMALL_SD = 1e-3
# A change in the log-likelihood below this is none.
_NEGLIGIBLE = 1e-4
# The number of ranges to try, evenly spaced in their logs.
_N_RANGES = 8
# This much more reach takes a high correlation to all but 1. A series that does nothing but
# alternate shows only there.
_TO_EXTREME = 2.0

Solver = Callable[[np.ndarray], Solutions | None]
"""Returns the objective and its gradient at some coordinates, or None if that fails."""


def way_up(
    design: TrainingDesign, scales: Scales, point: Evaluation, solve: Solver
) -> np.ndarray | None:
    """Return coordinates from which to climb on, or None if a stationary point is a maximum."""
    curvatures, axes = np.linalg.eigh(point.hessian[scales.theta, scales.theta])
    if curvatures.max(initial=0) >= LEAST_SADDLE:
        x = point.x.copy()
        x[scales.theta] += SADDLE_STEP * axes[:, -1]
        return x

    for key, term in design.random.items():
        reaches = _reaches(term)
        if not reaches:
            continue
        sd_index = design.layout.theta[key].start
        reach_index = sd_index + 1
        # The left side is the square of the sd over its standard error.
        is_absent = abs(point.hessian[sd_index, sd_index]) * point.x[sd_index] ** 2 < _NEGLIGIBLE
        is_on_plateau = point.hessian[reach_index, reach_index] > -LEAST_SADDLE
        start = None
        if is_absent:
            start = _revived(point, sd_index, reaches, solve)
        elif is_on_plateau:
            start = _off_plateau(point, reach_index, reaches, solve)
        if start is not None:
            return start
    return None


def _reaches(term: LatentTerm) -> list[float]:
    """Return reaches that span all a field's correlations or ranges. Other terms have none."""
    variables = [hyperparameter.variable for hyperparameter in term.hyperparameters]
    if variables == ["sd", "rho"]:
        # The first two starts of an ar1 are a moderate and a high correlation.
        moderate, high = (reach for _, reach in term.starts(0.0)[:2])
        positive = [moderate, high, high + _TO_EXTREME]
        return [0.0, *positive, *np.negative(positive)]
    if variables == ["sd", "range"]:
        usual_gap, extent = term.hyperparameters[1].ends
        return np.linspace(np.log(usual_gap / 10), np.log(extent), _N_RANGES).tolist()
    return []


def _revived(
    point: Evaluation, sd_index: int, reaches: list[float], solve: Solver
) -> np.ndarray | None:
    """Return coordinates at the reach where an absent field would grow fastest, if it would."""
    revived = None
    greatest_curvature = LEAST_SADDLE
    for reach in reaches:
        x = point.x.copy()
        x[sd_index] = _SMALL_SD
        x[sd_index + 1] = reach
        solution = solve(x)
        if solution is None:
            continue
        curvature = solution.gradient[sd_index] / _SMALL_SD
        if curvature > greatest_curvature:
            x[sd_index] = min(SADDLE_STEP, FREE_STEP / np.sqrt(curvature))
            revived = x
            greatest_curvature = curvature
    return revived


def _off_plateau(
    point: Evaluation, reach_index: int, reaches: list[float], solve: Solver
) -> np.ndarray | None:
    """Return the coordinates at the best of a field's reaches, if that is above the plateau."""
    higher = None
    greatest_value = point.value + _NEGLIGIBLE
    for reach in reaches:
        x = point.x.copy()
        x[reach_index] = reach
        solution = solve(x)
        if solution is not None and solution.value > greatest_value:
            higher = x
            greatest_value = solution.value
    return higher
