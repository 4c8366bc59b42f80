"""Climb one objective: where to start, and how far to step."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_cmp.linalg import newton
from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Poisson
from pymc_cmp.regression.likelihood.objective import Objective
from pymc_cmp.regression.optimize.maximum import Maximum, conclude
from pymc_cmp.regression.optimize.variable_projection import on_ridge

# Far from the maximum the likelihood is close to exponential in phi, and Newton's step too long.
_MAX_PHI_STEP = 1.0
# The probability of a zero rises to CMPmu's edge with an infinite slope. A search that brings a
# zero this close seldom leaves again, and each further step is slow.
_CUSP = 1e-3
# A step of Newton's that ends within this many standard errors of a maximum is bound for it.
_SAME = 1.0
# A search is close to a maximum at a Newton decrement below the first. It has about half its
# decrement left to gain: not the second, if it is close, nor that many times its decrement.
_CLOSE, _FAR_BELOW = 1.0, 10.0
# The likelihood is flat in a logit far from 0, so a step may add only this and half its size.
_MAX_PSI_STEP = 3.0
# A logit this large makes up for a mean that runs away beyond an upper bound. It must grow as fast
# as that mean, so the search can only crawl, and would look level long before its supremum.
_LOST_PSI = 1e4


class Optimizer:
    """Where to start on one objective, and how far to step."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.design, self.family = objective, objective.design, objective.family
        self.evaluate: Callable[[np.ndarray], Evaluation] = objective.evaluate
        self.follows_ridge = False
        if self.family.is_canonical:
            self.follow_ridge()
        self.is_multimodal = any(
            x.may_be_global and self.design.predictors[x.predictor].columns
            for x in self.family.limits
        )
        self.to_beat = -np.inf  # A search gives up once it clearly cannot reach this value.
        self.is_rough = False
        self._is_zero = self.design.response == 0

    def follow_ridge(self) -> None:
        """From here on, keep the mean's coefficients near their best for each dispersion."""
        self.evaluate = partial(on_ridge, self.objective)
        self.follows_ridge = True

    def warm_start(self, params: np.ndarray | None) -> list[Evaluation]:
        """Return the point at these parameters, if a search can go on from there."""
        if params is None:
            return []
        point = self.evaluate(self.objective.coordinates(params))
        return [point] if point.is_finite and not self.is_past_edge(point) else []

    def at(self, point: Evaluation) -> RowParameters:
        """Evaluate the predictors."""
        return self.objective.at(point.x)

    def is_past_edge(self, point: Evaluation) -> bool:
        """Tell whether the family does not exist in some row."""
        return self.family.has_edge and bool(self.family.margin(self.at(point)).min() <= 0)

    def is_close(self, point: Evaluation) -> bool:
        """Tell whether a maximum is within about a standard error."""
        return point.is_finite and point.gradient @ point.step < _CLOSE

    def shortfall(self, point: Evaluation, value: float) -> float:
        """Return how far a point is below the value of some `Maximum`."""
        return value - point.value

    def is_hopeless(self, point: Evaluation) -> bool:
        """Tell whether the value to beat is far beyond what Newton's step promises."""
        if not point.is_finite:
            return False
        gap = self.shortfall(point, self.to_beat)
        return gap > _FAR_BELOW and gap > _FAR_BELOW * (point.gradient @ point.step)

    def starting_points(self) -> list[Evaluation]:
        """Return the points to search from: all of the family's, if it can have several maxima.

        Otherwise take the first that is as good as the Poisson, or else the best.
        """
        floors, points = [], []

        def poisson(design: TrainingDesign) -> np.ndarray:
            eta, value = rough_poisson(design)
            floors.append(value)
            return eta

        for guess in self.family.starts(self.design, poisson):
            points.append(self.evaluate(self.objective.nearest(guess)))
            if not self.is_multimodal and points[-1].is_finite and points[-1].value >= floors[0]:
                break
        points.sort(key=lambda point: -point.value if point.is_finite else np.inf)
        return points if self.is_multimodal else points[:1]

    def run(self, point: Evaluation, known: Maximum | None = None) -> tuple[np.ndarray, Maximum]:
        """Ascend from a point; give up if the next step would land on a maximum already known."""
        point, is_stationary = newton.ascend(
            self.evaluate, point, step_length=self._step_rule(known)
        )
        is_stationary = is_stationary and not self.is_past_edge(point)
        return point.x, conclude(self.objective, point, is_stationary, self.follows_ridge)

    def _step_rule(self, known: Maximum | None) -> Callable[[Evaluation, np.ndarray], float]:
        if not known or known.status != "converged" or known.reml:
            return self._step_length
        own = slice(len(self.design.layout.names))
        to_params, reach = (
            self.objective.to_params[own],
            _SAME * np.linalg.norm(known.root[own], axis=1),
        )

        def limit(point: Evaluation, step: np.ndarray) -> float:
            is_same = (np.abs(to_params @ (point.x + step) - known.params[own]) < reach).all()
            return 0.0 if is_same else self._step_length(point, step)

        return limit

    def _step_length(self, point: Evaluation, step: np.ndarray) -> float:
        """Return the largest share of a step that may be tried; 0 ends the search."""
        objective, predictors, reach = self.objective, self.design.predictors, 1.0
        if self.is_hopeless(point):
            return 0.0
        if self.family.has_edge and self._is_zero.any():
            margin = self.family.margin(self.at(point))
            if 0 < np.broadcast_to(margin, self._is_zero.shape)[self._is_zero].min() < _CUSP:
                return 0.0
        if phi := predictors.get("phi"):
            rows = phi.basis.q[:1] if phi.is_shared else phi.basis.q
            changes = rows @ step[objective.slices["phi"]]
            reach = max(reach, np.abs(changes).max() / _MAX_PHI_STEP)
        if psi := predictors.get("psi"):
            span = objective.slices["psi"]
            logit = psi.at_coordinates(point.x[span])
            is_lost = bool(psi.columns) and logit.max() > _LOST_PSI
            if is_lost and self.family.is_beyond_bound(self.at(point)).any():
                return 0.0
            room = _MAX_PSI_STEP + np.abs(logit) / 2
            reach = max(reach, (np.abs(psi.basis.q @ step[span]) / room).max())
        return 1 / reach


def rough_poisson(design: TrainingDesign) -> tuple[np.ndarray, float]:
    """Return the log means and the log-likelihood of a Poisson fit, to about a standard error."""
    family, mean, y = Poisson(), design.predictors["mu"], design.response
    objective = Objective(design.keeping(family.labels).without_latent(), family)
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
