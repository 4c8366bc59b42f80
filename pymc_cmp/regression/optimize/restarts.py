"""Where to search again, when a search has drifted towards a limit of its family.

Near a limit the likelihood is flat, so Newton's method cannot tell that a steep enough slope in the
predictor would bring some rows back to where they fit better.
"""

import numpy as np
from scipy import special

from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.families import FAR, Limit
from pymc_cmp.regression.likelihood.objective import Objective

# Slopes to try, in standard deviations of a direction; and how many of the best to search from.
_SLOPES, _MOST = (0.5, 1.0, 2.0, 4.0, 8.0), 4
# The row that comes back furthest starts this far towards the limit.
_RETURN = 2.0


def restart_points(
    objective: Objective, x: np.ndarray, at: RowParameters, limit: Limit
) -> list[np.ndarray]:
    """Return coordinates at which the rows that return from the limit gain, on balance."""
    design, name, sign = objective.design, limit.predictor, np.sign(limit.value)
    predictor = design.predictors[name]
    distance = sign * at[name]
    if predictor.is_shared or not (far := distance > FAR).any():
        return []
    near = at | {name: sign * np.minimum(distance, FAR)}
    rows = objective.family.log_pmf(design.response, near, True, design.log_factorial)
    gains = (-sign * design.weights * rows.first[name])[far]
    # The directions that leave the other rows alone, scaled on the far ones.
    q = predictor.basis.q
    variances, axes = np.linalg.eigh(q[~far].T @ q[~far] / len(q))
    axes = axes[:, variances < 1e-10] * np.sqrt(far.mean())
    changes = q[far] @ axes
    steepest = (gains - gains.mean()) @ changes
    directions = [*np.eye(len(steepest)), *-np.eye(len(steepest)), steepest]
    found = []
    for shape in (changes @ direction for direction in directions):
        if (sd := shape.std()) > 1e-6 * np.abs(shape).max(initial=0):
            ramps = [slope * (shape - shape.max()) / sd for slope in _SLOPES]
            gain, ramp = next(
                ((g, t) for t in ramps if (g := special.softmax(t) @ gains) > 0), (0.0, shape)
            )
            if gain > 0:
                change = np.linalg.lstsq(changes, sign * (_RETURN - ramp) - at[name][far])[0]
                start = x.copy()
                start[objective.slices[name]] += axes @ change
                found.append((gain * np.exp(ramp).sum(), start))
    return [start for _, start in sorted(found, key=lambda pair: -pair[0])[:_MOST]]
