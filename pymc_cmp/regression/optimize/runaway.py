"""Follow a mean that runs to infinity under an upper bound.

Far above the bound, CMPmu and CMPmean depend on the mean only through log lam = nu log(mean).
Counts that pile up at the bound send nu to 0 with that product fixed: a curved ridge, which
Newton's straight steps fall off.
"""

import numpy as np
from scipy import linalg

from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.optimize.maximum import Maximum, conclude
from pymc_cmp.regression.optimize.optimizer import Optimizer

# On the ridge, Newton's decrement is about the log-likelihood that is left to gain. If only some
# rows run away, rounding in the Hessian ends the search before that is much below this.
_LEFT_TO_GAIN = 1e-3


def is_stuck(search: Optimizer, found: Maximum) -> bool:
    """Tell whether straight steps stalled on the way to an infinite mean.

    With extra zeros there is no ridge to follow, as psi would have to overflow to keep up.
    """
    psi = search.design.predictors.get("psi")
    if found.status != "stalled" or search.follows_ridge or (psi and psi.columns):
        return False
    return bool(search.family.is_beyond_bound(search.design.at(found.estimates)).any())


def follow(search: Optimizer, x: np.ndarray) -> tuple[np.ndarray, Maximum]:
    """Go on from a point, keeping to the ridge, and return the end as `Optimizer.run` does."""
    search.follow_ridge()
    x, found = search.run(search.evaluate(x))
    point = search.objective.evaluate(x)
    if found.status != "stalled" or not point.is_finite or search.is_past_edge(point):
        return x, found
    found = conclude(search.objective, point, abs(point.gradient @ point.step) < _LEFT_TO_GAIN)
    if found.status == "boundary" and (phi := search.design.predictors.get("phi")):
        # The dispersion of the rows that ran away seems determined only for a given mean.
        is_beyond = search.family.is_beyond_bound(search.at(point))
        found.determined[search.objective.slices["phi"]] &= ~_running_with(phi, is_beyond)
    return x, found


def _running_with(phi: Predictor, rows: np.ndarray) -> np.ndarray:
    """Tell which coefficients move these rows alone or, if none can, which move them at all."""
    rows = np.broadcast_to(rows, len(phi.matrix))
    others = phi.matrix[~rows]
    directions = linalg.null_space(others.T @ others)
    if not directions.size:
        return phi.matrix[rows].any(axis=0)
    return np.linalg.norm(directions, axis=1) > 1e-8
