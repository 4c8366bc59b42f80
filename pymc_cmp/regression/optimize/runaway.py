"""Follow a mean that runs to infinity under an upper bound.

Far above the bound, CMPmu and CMPmean depend on the mean only through log lam = nu log(mean).
Counts that pile up at the bound send nu to 0 with that product fixed: a curved ridge, which
Newton's straight steps fall off. `variable_projection` keeps a search on it.
"""

import numpy as np
from scipy import linalg

from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.optimize.maximum import Maximum, conclude
from pymc_cmp.regression.optimize.optimizer import End, Optimizer

# On the ridge, Newton's decrement is about the log-likelihood that is left to gain. If only some
# rows run away, rounding in the Hessian ends the search before that is much below this.
_LEFT_TO_GAIN = 1e-3


def is_stuck(optimizer: Optimizer, maximum: Maximum) -> bool:
    """Tell whether straight steps stalled on the way to an infinite mean."""
    if maximum.status != "stalled" or optimizer.follows_ridge:
        return False
    psi = optimizer.design.predictors.get("psi")
    if psi is not None and psi.columns:
        return False  # There is no ridge to follow, as psi would have to overflow to keep up.
    at = optimizer.design.at(maximum.estimates)
    return bool(optimizer.family.is_beyond_bound(at).any())


def follow(optimizer: Optimizer, x: np.ndarray) -> End:
    """Climb on from the coordinates ``x``, keeping to the ridge."""
    optimizer.follow_ridge()
    end = optimizer.run(optimizer.evaluate(x))
    point = optimizer.objective.evaluate(end.x)
    if end.maximum.status != "stalled" or not point.is_finite or optimizer.is_past_edge(point):
        return end

    has_levelled_off = abs(point.gradient @ point.step) < _LEFT_TO_GAIN
    maximum = conclude(optimizer.objective, point, has_levelled_off)
    phi = optimizer.design.predictors.get("phi")
    if maximum.status == "boundary" and phi is not None:
        # The dispersion of the rows that ran away seems determined only for a given mean.
        has_run_away = optimizer.family.is_beyond_bound(optimizer.at(point))
        is_running = _coefficients_of_rows(phi, has_run_away)
        maximum.determined[optimizer.objective.slices["phi"]] &= ~is_running
    return End(end.x, maximum)


def _coefficients_of_rows(predictor: Predictor, is_chosen: np.ndarray) -> np.ndarray:
    """Tell which coefficients move some rows alone or, if none can, which move them at all."""
    is_chosen = np.broadcast_to(is_chosen, len(predictor.matrix))
    other_rows = predictor.matrix[~is_chosen]
    directions = linalg.null_space(other_rows.T @ other_rows)
    if not directions.size:
        return predictor.matrix[is_chosen].any(axis=0)
    return np.linalg.norm(directions, axis=1) > 1e-8
