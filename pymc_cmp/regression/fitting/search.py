"""Maximise the likelihood of a design, with or without a penalty."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from pymc_cmp.regression.design import Predictor, TrainingDesign
from pymc_cmp.regression.families import Family, Limit, Poisson
from pymc_cmp.regression.fitting import newton
from pymc_cmp.regression.fitting.escape import ways_back
from pymc_cmp.regression.fitting.maximum import Maximum, conclude
from pymc_cmp.regression.fitting.newton import Evaluation
from pymc_cmp.regression.fitting.objective import Objective, Penalty

# Far from the maximum the likelihood is close to exponential in phi, and Newton's step too long.
_MAX_PHI_STEP = 1.0
# The probability of a zero rises to CMPmu's edge with an infinite slope. A search that brings a
# zero this close seldom leaves again, and each further step is slow.
_CUSP = 1e-3
# Two searches that end this close in log-likelihood have found the same supremum.
_NO_GAIN = 1e-6


def maximize(
    design: TrainingDesign,
    family: Family,
    *,
    penalty: Penalty | None = None,
    start: np.ndarray | None = None,
) -> Maximum:
    """Maximise the log-likelihood plus ``penalty``, from ``start`` or from the Poisson fit.

    It neither warns nor raises when the search fails: read the ``status``.
    """
    objective = Objective(design, family, penalty)
    evaluate = partial(_on_ridge, objective) if family.is_tied else objective.evaluate

    def climb(point: Evaluation) -> tuple[np.ndarray, Maximum]:
        point, is_level = newton.ascend(evaluate, point, limit=partial(_share, objective))
        return point.x, conclude(objective, point, is_level)

    with np.errstate(all="ignore"):
        point = None if start is None else evaluate(objective.coordinates(start))
        if point is None or not point.is_finite or objective.is_past_edge(point.x):
            point = _start(objective, evaluate)
        x, found = climb(point)
        for limit in family.limits:
            if found.status == "converged" or penalty:
                break
            others = [climb(evaluate(way))[1] for way in ways_back(objective, x, limit)]
            found = _best(_at_limit(design, family, limit, found), others)
    return found


def _best(found: Maximum, others: list[Maximum]) -> Maximum:
    """Choose among the maxima that are above the one found, preferring one that is finite.

    The likelihood can often gain a little more by giving one outlying row a dispersion of its own.
    """
    above = [m for m in others if m.status != "stalled" and m.value > found.value + _NO_GAIN]
    return max(above, key=lambda m: (m.status == "converged", m.value), default=found)


def _start(objective: Objective, evaluate: Callable[[np.ndarray], Evaluation]) -> Evaluation:
    """Take the first of the family's starts that is as good as the Poisson, or else the best."""
    eta, floor = rough_poisson(objective.design)
    points = []
    for guess in objective.family.starts(objective.design, eta):
        points.append(evaluate(objective.nearest(guess)))
        if points[-1].is_finite and points[-1].value >= floor:
            break
    return max(points[::-1], key=lambda point: point.value if point.is_finite else -np.inf)


def rough_poisson(design: TrainingDesign) -> tuple[np.ndarray, float]:
    """Return the log means and the log-likelihood of a Poisson fit, to about a standard error."""
    family, mean, y = Poisson(), design.predictors["mu"], design.response
    objective = Objective(design.keeping(family.labels), family)
    # Start from the weighted least-squares fit to the log counts.
    weighted = mean.basis.q.T * (design.weights * (y + 0.5))
    start = np.linalg.lstsq(weighted @ mean.basis.q, weighted @ (np.log(y + 0.5) - mean.offset))[0]
    point = objective.evaluate(start)
    # That fit all but ignores small counts, and may miss them by far.
    if not point.value > -1e3 * design.nobs:
        level = np.log((design.weights @ y + 0.5) / design.nobs) - mean.offset.max()
        flat = objective.evaluate(mean.nearest(level + mean.offset))
        point = point if point.value > flat.value else flat
    point = newton.ascend(objective.evaluate, point, tolerance=1.0)[0]
    return mean.basis.q @ point.x + mean.offset, point.value


def _share(objective: Objective, point: Evaluation, step: np.ndarray) -> float:
    """Return the largest share of a step that may be tried; 0 ends the search."""
    design = objective.design
    if "phi" not in design.predictors:
        return 1.0
    is_zero = design.response == 0
    margin = objective.family.margin(objective.at(point.x)) if is_zero.any() else None
    if margin is not None and 0 < np.broadcast_to(margin, is_zero.shape)[is_zero].min() < _CUSP:
        return 0.0
    reach = np.abs(design.predictors["phi"].basis.q @ step[objective.slices["phi"]]).max()
    return _MAX_PHI_STEP / max(reach, _MAX_PHI_STEP)


def _at_limit(design: TrainingDesign, family: Family, limit: Limit, found: Maximum) -> Maximum:
    """Replace a search that was heading for a limit, in every row, by the fit at that limit."""
    predictor, j = design.predictors[limit.predictor], design.layout.slices[limit.predictor].start
    if not (predictor.is_shared and predictor.columns and found.params[j] * limit.value > 0):
        return found
    held = design.replacing(limit.predictor, Predictor.fixed(limit.value, design.table.size))
    rest = maximize(held, family, start=np.delete(found.params, j))
    if rest.status == "stalled" or rest.value < found.value - 1e-9 * abs(found.value):
        return found
    params, root = np.insert(rest.params, j, limit.value), np.insert(rest.root, j, 0, axis=0)
    return Maximum(params, rest.value, root, np.insert(rest.determined, j, False), "boundary")


def _on_ridge(objective: Objective, x: np.ndarray) -> Evaluation:
    """Evaluate a tied family near the best coefficients of the mean for the others in ``x``.

    CMP's likelihood is a narrow ridge along log lam = nu log(mean), which is curved in phi, so
    straight steps fall off it. For a fixed phi it is concave, and the way back is short.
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
        limit=lambda part, _: 0.0 if _is_on_ridge(seen[part.x.tobytes()], k) else 1.0,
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
