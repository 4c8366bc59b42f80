"""Climb one objective by Newton's method: where to start, how far to step, and when to give up.

With the gradient g and the Hessian H, Newton's step is s = -H^-1 g. Its *decrement*, g' s, is
the squared length of the step in standard errors, and twice the gain that a quadratic would give.
`linalg.newton` takes the steps. This module shortens those that a count model cannot bear.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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
# The likelihood is flat in a logit far from 0, so a step may add only this and half its size.
_MAX_PSI_STEP = 3.0
# A logit this large makes up for a mean that runs away beyond an upper bound. It must grow as fast
# as that mean, so the search can only crawl, and would look level long before its supremum.
_LOST_PSI = 1e4
# The probability of a zero rises to CMPmu's edge with an infinite slope. A search that brings a
# zero this close to the edge seldom leaves again, and each further step is slow.
_CUSP = 1e-3
# A step that ends within this many standard errors of a known maximum is bound for that maximum.
_SAME_MAXIMUM = 1.0
# A search is close to a maximum at a decrement below this.
_CLOSE = 1.0
# A search cannot close a gap in log-likelihood that exceeds both this, and this many decrements.
_HOPELESS = 10.0

StepRule = Callable[[Evaluation, np.ndarray], float]
"""Given a point and Newton's step, the largest share of the step to try. 0 ends the search."""


class End(NamedTuple):
    """The end of a climb: its coordinates, and what they amount to."""

    x: np.ndarray
    maximum: Maximum


class Optimizer:
    """Climbs an objective, from any number of starts.

    Attributes
    ----------
    objective : Objective
    follows_ridge : bool
        Whether `evaluate` first moves a point to the ridge of `variable_projection`.
    is_multimodal : bool
        Whether the family has a limit that may be higher than any finite maximum, as zero
        inflation has. Every one of the family's starts is then climbed from.
    to_beat : float
        A climb gives up once it clearly cannot reach this value.
    is_rough : bool
        Whether a climb may end before it has the standard errors.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.design = objective.design
        self.family = objective.family
        self.evaluate: Callable[[np.ndarray], Evaluation] = objective.evaluate
        self.follows_ridge = False
        if self.family.is_canonical:
            self.follow_ridge()
        self.is_multimodal = any(
            limit.may_be_global and self.design.predictors[limit.predictor].columns
            for limit in self.family.limits
        )
        self.to_beat = -np.inf
        self.is_rough = False
        self._is_zero = self.design.response == 0

    def follow_ridge(self) -> None:
        """From here on, keep the mean's coefficients near their best for each dispersion."""
        self.evaluate = partial(on_ridge, self.objective)
        self.follows_ridge = True

    # Where to start

    def warm_start(self, params: np.ndarray) -> Evaluation | None:
        """Return the point at some parameters, or None if no climb can start there."""
        point = self.evaluate(self.objective.coordinates(params))
        return point if point.is_finite and not self.is_past_edge(point) else None

    def starting_points(self) -> list[Evaluation]:
        """Return the points to climb from, among those that the family suggests.

        Those are all of them, if the model can have several maxima. Otherwise it is the first that
        is as good as a Poisson fit, or else the best.
        """
        poisson_values = []

        def poisson_log_means(design: TrainingDesign) -> np.ndarray:
            log_means, value = rough_poisson(design)
            poisson_values.append(value)
            return log_means

        points = []
        for guess in self.family.starts(self.design, poisson_log_means):
            point = self.evaluate(self.objective.nearest(guess))
            points.append(point)
            standard = poisson_values[0] if poisson_values else np.inf
            if not self.is_multimodal and point.is_finite and point.value >= standard:
                break
        return self._worth_climbing(points)

    def _worth_climbing(self, points: list[Evaluation]) -> list[Evaluation]:
        """Return the highest point or, if there can be several maxima, all from the highest."""
        ranked = sorted(points, key=lambda point: -point.value if point.is_finite else np.inf)
        return ranked if self.is_multimodal else ranked[:1]

    # What is known at a point

    def at(self, point: Evaluation) -> RowParameters:
        """Return each row's predictors at a point."""
        return self.objective.at(point.x)

    def is_past_edge(self, point: Evaluation) -> bool:
        """Tell whether some row has parameters for which the family has no distribution."""
        return self.family.has_edge and bool(self.family.edge_margin(self.at(point)).min() <= 0)

    def is_close(self, point: Evaluation) -> bool:
        """Tell whether a maximum is within about a standard error of a point."""
        return point.is_finite and point.gradient @ point.step < _CLOSE

    def shortfall(self, point: Evaluation, value: float) -> float:
        """Return how far a point is below ``value``, which is on the scale of `Maximum.value`."""
        return value - point.value

    def is_hopeless(self, point: Evaluation) -> bool:
        """Tell whether the value to beat is far beyond what Newton's step promises."""
        if not point.is_finite:
            return False
        gap = self.shortfall(point, self.to_beat)
        return gap > _HOPELESS and gap > _HOPELESS * (point.gradient @ point.step)

    # The climb

    def run(self, point: Evaluation, known: Maximum | None = None) -> End:
        """Climb from a point. Give up, as stalled, on the way to a maximum already ``known``."""
        step_rule = self._step_rule(known)
        point, is_stationary = newton.ascend(self.evaluate, point, step_length=step_rule)
        is_stationary = is_stationary and not self.is_past_edge(point)
        return End(point.x, conclude(self.objective, point, is_stationary, self.follows_ridge))

    def _step_rule(self, known: Maximum | None) -> StepRule:
        """Return `_step_length`, changed to end a climb whose next step lands on ``known``."""
        # Under REML a point lacks the mean's coefficients, so it is not laid out as `known` is.
        if known is None or known.status != "converged" or known.reml:
            return self._step_length
        coefficients = slice(len(self.design.layout.names))
        to_coefficients = self.objective.to_params[coefficients]
        radii = _SAME_MAXIMUM * np.linalg.norm(known.root[coefficients], axis=1)

        def step_length(point: Evaluation, step: np.ndarray) -> float:
            distances = np.abs(to_coefficients @ (point.x + step) - known.params[coefficients])
            return 0.0 if (distances < radii).all() else self._step_length(point, step)

        return step_length

    def _step_length(self, point: Evaluation, step: np.ndarray) -> float:
        """Return the largest share of a step that may be tried. 0 ends the climb."""
        if self.is_hopeless(point) or self._is_at_cusp(point):
            return 0.0
        excess = 1.0  # The step's length, over the length that is allowed.

        phi = self.design.predictors.get("phi")
        if phi is not None:
            rows = phi.basis.q[:1] if phi.is_shared else phi.basis.q
            changes = rows @ step[self.objective.slices["phi"]]
            excess = max(excess, np.abs(changes).max() / _MAX_PHI_STEP)

        psi = self.design.predictors.get("psi")
        if psi is not None:
            span = self.objective.slices["psi"]
            logits = psi.at_coordinates(point.x[span])
            is_lost = bool(psi.columns) and logits.max() > _LOST_PSI
            if is_lost and self.family.is_beyond_bound(self.at(point)).any():
                return 0.0
            changes = psi.basis.q @ step[span]
            allowed = _MAX_PSI_STEP + np.abs(logits) / 2
            excess = max(excess, (np.abs(changes) / allowed).max())
        return 1 / excess

    def _is_at_cusp(self, point: Evaluation) -> bool:
        """Tell whether a row whose count is 0 has all but reached the family's edge."""
        if not (self.family.has_edge and self._is_zero.any()):
            return False
        margins = np.broadcast_to(self.family.edge_margin(self.at(point)), self._is_zero.shape)
        return bool(0 < margins[self._is_zero].min() < _CUSP)


def rough_poisson(design: TrainingDesign) -> tuple[np.ndarray, float]:
    """Fit a Poisson to the mean's fixed effects, to within about a standard error.

    Returns
    -------
    log_means : ndarray of shape (n,)
    log_likelihood : float
    """
    family = Poisson()
    mean = design.predictors["mu"]
    counts = design.response
    objective = Objective(design.keeping(family.labels).without_latent(), family)

    # Start from the weighted least-squares fit to the log counts.
    weighted_basis = mean.basis.q.T * (design.weights * (counts + 0.5))
    log_counts = np.log(counts + 0.5) - mean.offset
    start = np.linalg.lstsq(weighted_basis @ mean.basis.q, weighted_basis @ log_counts)[0]
    point = objective.evaluate(start)

    # That fit all but ignores small counts, and may miss them by far. A constant is then safer.
    # A miss shows as a mean log-probability below -1000 or, with "not >", as a NaN.
    if not point.value > -1e3 * design.nobs:
        level = np.log((design.weights @ counts + 0.5) / design.nobs) - mean.offset.max()
        constant = objective.evaluate(mean.nearest_coordinates(level + mean.offset))
        if not point.value > constant.value:
            point = constant

    point, _ = newton.ascend(objective.evaluate, point, tolerance=_CLOSE)
    return mean.basis.q @ point.x + mean.offset, point.value
