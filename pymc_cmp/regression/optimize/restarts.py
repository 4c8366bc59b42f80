"""Where to search again, when a search has drifted towards a limit of its family.

Near a limit, such as no zero inflation at psi = inf, the likelihood is flat. So Newton's method
cannot tell that a steep enough slope in the predictor would bring some rows back to where they fit
better. Row i departs from the limit in proportion to exp(-d_i), where d_i is its distance towards
the limit, and to first order gains

    g_i exp(-d_i).

The g_i differ in sign. A *ramp* t, with t_i <= 0 and d_i = constant - t_i, is worth a search if
the sum of g_i exp(t_i) is positive. The ramps tried run along each free direction of the predictor,
both ways, and along the direction in which that sum grows fastest.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.families import FAR, Limit
from pymc_cmp.regression.likelihood.objective import Objective

# The slopes of the ramps to try, in standard deviations of a direction.
_SLOPES = (0.5, 1.0, 2.0, 4.0, 8.0)
# The number of the best ramps to search from.
_MOST_STARTS = 4
# The row that comes back furthest starts this far towards the limit.
_NEAREST_DISTANCE = 2.0


class _Ramp(NamedTuple):
    """The t of each far row, and the average of the rows' gains with the weights exp(t)."""

    heights: np.ndarray
    mean_gain: float

    @property
    def total_gain(self) -> float:
        return self.mean_gain * np.exp(self.heights).sum()


def restart_points(
    objective: Objective, x: np.ndarray, at: RowParameters, limit: Limit
) -> list[np.ndarray]:
    """Return coordinates at which the rows that return from a limit gain, the best first.

    ``x`` is where the search ended, and ``at`` has the predictors there.
    """
    design = objective.design
    name = limit.predictor
    predictor = design.predictors[name]
    sign = np.sign(limit.value)
    distance = sign * at[name]
    is_far = distance > FAR
    if predictor.is_shared or not is_far.any():
        return []

    # At one common distance, the far rows' scores are in proportion to their g.
    at_common_distance = at | {name: sign * np.minimum(distance, FAR)}
    rows = objective.family.log_pmf(design.response, at_common_distance, True, design.log_factorial)
    gains = (-sign * design.weights * rows.first[name])[is_far]

    free_axes = _axes_of_far_rows(predictor.basis.q, is_far)
    moves = predictor.basis.q[is_far] @ free_axes
    # The gradient of the mean gain, under the weights exp(t), at a level ramp.
    steepest = (gains - gains.mean()) @ moves
    each_axis = np.eye(len(steepest))
    ramps = [_gaining_ramp(moves @ way, gains) for way in [*each_axis, *-each_axis, steepest]]
    best_ramps = sorted(filter(None, ramps), key=lambda ramp: -ramp.total_gain)

    starts = []
    for ramp in best_ramps[:_MOST_STARTS]:
        wanted = sign * (_NEAREST_DISTANCE - ramp.heights)
        change = np.linalg.lstsq(moves, wanted - at[name][is_far])[0]
        start = x.copy()
        start[objective.slices[name]] += free_axes @ change
        starts.append(start)
    return starts


def _axes_of_far_rows(basis: np.ndarray, is_far: np.ndarray) -> np.ndarray:
    """Return, as columns, the directions that move only the far rows, by 1 in the mean square."""
    others = basis[~is_far]
    variances, axes = np.linalg.eigh(others.T @ others / len(basis))
    return axes[:, variances < 1e-10] * np.sqrt(is_far.mean())


def _gaining_ramp(shape: np.ndarray, gains: np.ndarray) -> _Ramp | None:
    """Return the gentlest ramp of a shape on which the rows gain, on balance, if there is one."""
    sd = shape.std()
    is_flat = not sd > 1e-6 * np.abs(shape).max(initial=0)
    if is_flat:
        return None
    for slope in _SLOPES:
        heights = slope * (shape - shape.max()) / sd
        mean_gain = special.softmax(heights) @ gains
        if mean_gain > 0:
            return _Ramp(heights, mean_gain)
    return None
