"""Profile-likelihood intervals."""

import numpy as np

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.optimize.search import maximize

# A limit is found to this share of a standard error.
_TOLERANCE = 1e-6
_MAX_FITS = 60


def interval_end(
    design: TrainingDesign, family: Family, best: Maximum, j: int, critical: float
) -> float:
    """Find where the signed root of parameter j's profile deviance reaches ``critical``.

    The result is infinite if the profile levels off first, and NaN if the fits on the way fail.
    """
    error, target = np.linalg.norm(best.root[j]), abs(critical)
    # How all the parameters move for one standard error of this one, on the side in question.
    path = np.sign(critical) * best.root @ best.root[j] / error
    # Distances are in standard errors. The limit lies between inner and outer.
    inner, outer, is_bracketed = 0.0, np.inf, False
    known, known_root, known_params = 0.0, 0.0, best.params
    distance = target
    name, column = design.layout.locate(j)
    predictor = design.predictors[name]
    if name != "mu":  # A wide Wald interval for phi can leave the domain.
        distance = min(target, 2 / (error * np.abs(predictor.basis.r).max()))
    for _ in range(_MAX_FITS):
        value = best.params[j] + distance * path[j]
        start = np.delete(known_params + (distance - known) * path, j)
        found = maximize(
            design.replacing(name, predictor.holding(column, value)), family, start=start
        )
        if found.status == "stalled":
            outer, is_bracketed, guess = distance, False, np.nan
        else:
            root = np.sqrt(max(2 * (best.value - found.value), 0))
            if abs(root - target) < _TOLERANCE:
                return value
            if root > target:
                outer, is_bracketed = distance, True
            elif np.isinf(outer) and distance > 1.5 * known > 0 and root - known_root < 1e-7:
                return np.sign(critical) * np.inf
            else:
                inner = distance
            # The root is nearly linear in the parameter, so the secant converges at once.
            slope = (root - known_root) / (distance - known)
            guess = distance + (target - root) / slope if slope > 0 else np.inf
            known, known_root = distance, root
            if found.status == "converged":
                known_params = np.insert(found.params, j, value)
                path = (known_params - best.params) / known
            else:
                known_params = best.params + known * path
        if outer - inner < (_TOLERANCE if is_bracketed else 1e-2):
            return value if is_bracketed else np.nan
        if np.isinf(outer):
            distance = min(guess, 2 * inner)
        else:
            distance = guess if inner < guess < outer else (inner + outer) / 2
    return np.nan
