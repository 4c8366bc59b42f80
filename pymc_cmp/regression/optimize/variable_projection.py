"""Keep a search on the curved ridge of a family whose mean's predictor is tied to its dispersion.

CMP's likelihood is a narrow ridge along log lam = nu log(mean). That is curved in phi = log nu, so
Newton's straight steps fall off it. But for a fixed phi the log-likelihood is concave in the
coefficients of log lam, and the way back to the ridge is short. So each point of the search is
first moved back there, and the search in effect climbs the profile likelihood of the other
parameters. This is variable projection (Golub and Pereyra 1973).

CMPmu and CMPmean have the same ridge, where the mean is far above an upper bound.
"""

import numpy as np
from scipy.linalg import lapack

from pymc_cmp.linalg import newton
from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.likelihood.objective import Objective

# A point is on the ridge if going right to it would change the curvature by less than this share.
_NEAR_ENOUGH = 0.05
# The Newton decrement at which the way back ends in any case.
_TOLERANCE = 1e-6


def on_ridge(objective: Objective, x: np.ndarray) -> Evaluation:
    """Evaluate the objective at ``x``, but with the mean's coordinates moved near their best."""
    n_mean = objective.slices["mu"].stop
    point = objective.evaluate(x)
    if n_mean in (0, len(x)) or _is_on_ridge(point, n_mean):
        return point

    def across_ridge(whole: Evaluation) -> Evaluation:
        """Keep the derivatives by the mean's coordinates, and the whole evaluation as the memo."""
        gradient = whole.gradient[:n_mean]
        hessian = whole.hessian[:n_mean, :n_mean]
        return Evaluation(whole.x[:n_mean], whole.value, gradient, hessian, whole.noise, whole)

    def evaluate(mean_coordinates: np.ndarray) -> Evaluation:
        return across_ridge(objective.evaluate(np.concatenate([mean_coordinates, x[n_mean:]])))

    def step_length(across: Evaluation, step: np.ndarray) -> float:
        return 0.0 if _is_on_ridge(across.memo, n_mean) else 1.0

    best, _ = newton.ascend(
        evaluate, across_ridge(point), step_length=step_length, tolerance=_TOLERANCE
    )
    return best.memo


def _is_on_ridge(point: Evaluation, n_mean: int) -> bool:
    """Tell whether moving right to the ridge would leave the profile's curvature much as it is.

    With m for the mean's coordinates and o for the others, the ridge has the slopes
    S = -inverse(H_mm) H_mo, and the profile has the curvature -(H_oo + H_om S). Going to the ridge
    changes the gradient by the others by g_m S. As nu = exp(phi), the second derivative by phi has
    the first as a term, so the curvature changes by about as much.
    """
    mean_information = -point.hessian[:n_mean, :n_mean]
    cross = point.hessian[:n_mean, n_mean:]
    # The derivative of the mean's best coordinates by the others.
    _, ridge_slopes, failed = lapack.dposv(mean_information, cross)
    if failed:
        return False
    profile_curvature = -(point.hessian[n_mean:, n_mean:] + cross.T @ ridge_slopes).diagonal()
    slope_change = point.gradient[:n_mean] @ ridge_slopes
    return bool((np.abs(slope_change) < _NEAR_ENOUGH * profile_curvature).all())
