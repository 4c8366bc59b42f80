"""Maximise the likelihood of a design, with or without a penalty."""

from functools import partial

import numpy as np

from pymc_cmp.regression.design import Predictor, TrainingDesign
from pymc_cmp.regression.families import Family, Limit, Poisson
from pymc_cmp.regression.fitting import newton
from pymc_cmp.regression.fitting.escape import ways_back
from pymc_cmp.regression.fitting.maximum import Maximum, conclude
from pymc_cmp.regression.fitting.newton import Evaluation
from pymc_cmp.regression.fitting.objective import Objective, Penalty
from pymc_cmp.regression.fitting.ridge import on_ridge

# Far from the maximum the likelihood is close to exponential in phi, and Newton's step too long.
_MAX_PHI_STEP = 1.0
# The probability of a zero rises to CMPmu's edge with an infinite slope. A search that brings a
# zero this close seldom leaves again, and each further step is slow.
_CUSP = 1e-3
# Two searches that end this close in log-likelihood have found the same supremum.
_NO_GAIN = 1e-6
# A step of Newton's that ends within this many standard errors of a maximum is bound for it.
_SAME = 1.0
# The likelihood is flat in a logit far from 0, so a step may add only this and half its size.
_MAX_PSI_STEP = 3.0
# A predictor this far out is at its limit to the last bit.
_AS_GOOD_AS_INFINITE = 60.0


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
    search = _Search(Objective(design, family, penalty))
    with np.errstate(all="ignore"):
        points = search.resume(start) or search.begin()
        x, found = search.climb(points[0])
        for point in points[1:]:
            other_x, other = search.climb(point, known=found)
            if _best(found, [other], finite_first=False) is other:
                x, found = other_x, other
        for limit in () if penalty else family.limits:
            if found.status != "converged" or (limit.is_rival and start is None):
                ways = ways_back(search.objective, x, limit)
                others = [search.climb(search.evaluate(way))[1] for way in ways]
                found = _best(_at_limit(design, family, limit, found), others, finite_first=True)
    return found


class _Search:
    """Where to start on one objective, and how far to step."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.design, self.family = objective, objective.design, objective.family
        self.evaluate = partial(on_ridge, objective) if self.family.is_tied else objective.evaluate
        self._is_zero = self.design.response == 0

    def resume(self, params: np.ndarray | None) -> list[Evaluation]:
        """Return the point at these parameters, if a search can go on from there."""
        if params is None:
            return []
        point = self.evaluate(self.objective.coordinates(params))
        return [point] if point.is_finite and not self.objective.is_past_edge(point.x) else []

    def begin(self) -> list[Evaluation]:
        """Return the points to search from: all of the family's, if it can have several maxima.

        Otherwise take the first that is as good as the Poisson, or else the best.
        """
        floors, points = [], []

        def poisson(design: TrainingDesign) -> np.ndarray:
            eta, value = rough_poisson(design)
            floors.append(value)
            return eta

        is_multimodal = any(limit.is_rival for limit in self.family.limits)
        for guess in self.family.starts(self.design, poisson):
            points.append(self.evaluate(self.objective.nearest(guess)))
            if not is_multimodal and points[-1].is_finite and points[-1].value >= floors[0]:
                break
        points.sort(key=lambda point: -point.value if point.is_finite else np.inf)
        return points if is_multimodal else points[:1]

    def climb(self, point: Evaluation, known: Maximum | None = None) -> tuple[np.ndarray, Maximum]:
        """Ascend from a point; give up if the next step would land on a maximum already known."""
        limit = self._share
        if known and known.status == "converged":
            to_errors = np.linalg.solve(known.root, self.objective.to_params)
            centre = np.linalg.solve(known.root, known.params)

            def limit(point: Evaluation, step: np.ndarray) -> float:  # type: ignore[misc]
                is_same = np.linalg.norm(to_errors @ (point.x + step) - centre) < _SAME
                return 0.0 if is_same else self._share(point, step)

        point, is_level = newton.ascend(self.evaluate, point, limit=limit)
        return point.x, conclude(self.objective, point, is_level)

    def _share(self, point: Evaluation, step: np.ndarray) -> float:
        """Return the largest share of a step that may be tried; 0 ends the search."""
        objective, predictors, reach = self.objective, self.design.predictors, 1.0
        if self.family.has_edge and self._is_zero.any():
            margin = self.family.margin(objective.at(point.x))
            if 0 < np.broadcast_to(margin, self._is_zero.shape)[self._is_zero].min() < _CUSP:
                return 0.0
        if phi := predictors.get("phi"):
            moves = (phi.basis.q[:1] if phi.is_shared else phi.basis.q) @ step[
                objective.slices["phi"]
            ]
            reach = max(reach, np.abs(moves).max() / _MAX_PHI_STEP)
        if psi := predictors.get("psi"):
            span = objective.slices["psi"]
            room = _MAX_PSI_STEP + np.abs(psi.at_coordinates(point.x[span])) / 2
            reach = max(reach, (np.abs(psi.basis.q @ step[span]) / room).max())
        return 1 / reach


def _best(found: Maximum, others: list[Maximum], finite_first: bool) -> Maximum:
    """Choose among the maxima that are above the one found, or any if that search stalled.

    The likelihood can often gain a little more by giving one outlying row a dispersion of its own,
    so a finite maximum may be preferred to the highest.
    """
    floor = found.value + (-_NO_GAIN if found.status == "stalled" else _NO_GAIN)
    above = [m for m in others if m.status != "stalled" and not m.value <= floor]
    return max(
        above, key=lambda m: (finite_first and m.status == "converged", m.value), default=found
    )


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


def _at_limit(design: TrainingDesign, family: Family, limit: Limit, found: Maximum) -> Maximum:
    """Return the fit with every row at a limit, if the search was heading there or fell short."""
    predictor, span = design.predictors[limit.predictor], design.layout.slices[limit.predictor]
    rows = design.table.size
    is_heading = (limit.value * predictor.at(found.params[span]) > 0).all()
    if not (predictor.columns and (is_heading or limit.is_rival)):
        return found
    if predictor.is_shared:
        own, gain = np.array([limit.value]), -1e-9 * abs(found.value)
    elif predictor.reaches(limit.value):  # Infinite coefficients would multiply zeros.
        distance = np.sign(limit.value) * (_AS_GOOD_AS_INFINITE + np.abs(predictor.offset).max())
        own = predictor.basis.r_inverse @ predictor.basis.project(np.full(rows, distance))
        gain = _NO_GAIN if found.status != "stalled" and not limit.is_rival else -_NO_GAIN
    else:
        return found
    held = design.replacing(limit.predictor, Predictor.fixed(limit.value, rows))
    others = np.delete(found.params, span)
    if (
        not limit.is_rival
        and family.log_pmf(design.response, held.at(others)).value.min() == -np.inf
    ):
        return found  # As a hurdle's zero is, some count is impossible there.
    # A rival is fitted afresh, just as it would be as a model of its own.
    rest = maximize(held, family, start=None if limit.is_rival else others)
    if not rest.value >= found.value + (max(gain, _NO_GAIN) if rest.status == "stalled" else gain):
        return found
    places = np.full(len(own), span.start)
    return Maximum(
        np.insert(rest.params, places, own),
        rest.value,
        np.insert(rest.root, places, 0, axis=0),
        np.insert(rest.determined, places, False),
        "stalled" if rest.status == "stalled" else "boundary",
    )
