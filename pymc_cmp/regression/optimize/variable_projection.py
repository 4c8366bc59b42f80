"""Follow the curved ridge of a family whose mean's predictor is tied to its dispersion."""

import numpy as np
from scipy.linalg import lapack

from pymc_cmp.linalg import newton
from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.likelihood.objective import Objective


def on_ridge(objective: Objective, x: np.ndarray) -> Evaluation:
    """Evaluate a tied family near the best coefficients of the mean for the others in ``x``.

    CMP's likelihood is a narrow ridge along log lam = nu log(mean), which is curved in phi, so
    straight steps fall off it. For a fixed phi it is concave, and the way back is short.
    CMPmu and CMPmean have the same ridge, where the mean is far above an upper bound.
    """
    point, k = objective.evaluate(x), objective.slices["mu"].stop
    if k in (0, len(x)) or _is_on_ridge(point, k):
        return point
    seen = {}

    def restrict(whole: Evaluation) -> Evaluation:
        seen[whole.x[:k].tobytes()] = whole
        gradient, hessian = whole.gradient[:k], whole.hessian[:k, :k]
        return Evaluation(whole.x[:k], whole.value, gradient, hessian, whole.noise)

    best, _ = newton.ascend(
        lambda head: restrict(objective.evaluate(np.concatenate([head, x[k:]]))),
        restrict(point),
        step_length=lambda part, _: 0.0 if _is_on_ridge(seen[part.x.tobytes()], k) else 1.0,
        tolerance=1e-6,
    )
    return seen[best.x.tobytes()]


def _is_on_ridge(point: Evaluation, k: int) -> bool:
    """Whether the best first ``k`` coordinates would leave the curvature in phi much as it is.

    That curvature contains the slope in phi as a term, and the slope changes across the ridge.
    """
    cross = point.hessian[:k, k:]
    _, solved, failed = lapack.dposv(-point.hessian[:k, :k], cross)
    curvature = -(point.hessian[k:, k:] + cross.T @ solved).diagonal()
    return not failed and bool((np.abs(point.gradient[:k] @ solved) < 0.05 * curvature).all())
