"""Climb the likelihood of a design with latent terms.

The objective gives its exact gradient, but only an approximate Hessian: the exact one costs a
gradient for each parameter. So a climb has three stages.

1. *Cheap steps* use the approximate Hessian, corrected by `quasi_newton`, until they level off.
2. *Polishing* finds the Hessian by differences of the gradient, usually once. That gives the last
   step and the standard errors.
3. If `saddles` finds that the point is no maximum, the climb goes on from beside it.

Every evaluation needs the mode of the effects. Its search starts from the last point's mode,
extrapolated, and is only as exact as the distance from the maximum calls for. Without random
effects the objective's Hessian is exact, and plain Newton's method is enough.
"""

import numpy as np

from pymc_cmp.linalg import newton
from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family, Limit
from pymc_cmp.regression.likelihood.laplace import Laplace
from pymc_cmp.regression.likelihood.objective import Penalty, rounding
from pymc_cmp.regression.likelihood.quadrature import latent_objective
from pymc_cmp.regression.likelihood.restricted import integrating, log_jacobian
from pymc_cmp.regression.likelihood.split import Solutions, Split
from pymc_cmp.regression.optimize import progress, quasi_newton, saddles
from pymc_cmp.regression.optimize.maximum import Maximum, conclude
from pymc_cmp.regression.optimize.optimizer import End, Optimizer
from pymc_cmp.regression.optimize.quasi_newton import Visit
from pymc_cmp.regression.optimize.reml import log_prior, with_coefficients
from pymc_cmp.regression.optimize.scales import FREE_STEP, Scales
from pymc_cmp.regression.optimize.starts import first_effects

# The Newton decrement at which the cheap steps end.
_ROUGH = 1e-4
# The decrement below which one exact step is enough.
_ONE_MORE = 1e-3
# The decrement at which the exact steps end.
_POLISHED = 1e-8
# The decrements at which the effects are at their mode, far from the maximum and near it.
_MODE_FAR = 1e-3
_MODE_NEAR = 1e-9
# The gradient errs by about the root of that decrement, and the Hessian's differences magnify this
# a thousandfold. If that shows, the point that they start from has its mode to this one.
_MODE_EXACT = 1e-12
# It shows if the differences are asymmetric by this share of the curvature.
_ASYMMETRY = 3e-3
# Between far and near, the mode's tolerance is this share of the search's own decrement.
_MODE_SHARE = 1e-4
# The exact steps add less than this to the log-likelihood, once the cheap ones have levelled off.
_POLISHING_GAIN = 0.05
# The number of points that `quasi_newton` remembers.
_MEMORY = 4
# The Hessian's differences are over this share of a standard error, or of a unit if that is less.
_DIFFERENCE = 1e-3
# In a reach with less curvature than this, the gradient's noise would show in those differences.
# It takes central ones instead, over the longer step.
_FAINT_REACH = 1e-2
_LONG_DIFFERENCE = 1e-2
# A reach with less curvature than this has a standard error of over 100.
_LEVEL_REACH = 1e-4
# A coefficient whose slope and curvature are both below this has no more to gain.
_SPENT = 1e-8
# A step changes a curvature by up to about ten times its length. The Hessian is kept only across a
# step that is shorter than this share of the coefficients' least curvature.
_STEP_BY_CURVATURE = 1e-3
# The number of climbs, of which each but the first starts beside a saddle.
_MOST_CLIMBS = 3
# A climb that has so often found no mode for the effects will not arrive, and each try is slow.
_MOST_FAILURES = 40
# A climb that is also below the value to beat is given up sooner.
_MOST_FAILURES_BEHIND = 4


class LatentOptimizer(Optimizer):
    """An `Optimizer` for a design with latent terms, or for a restricted likelihood.

    Under REML its ``design`` is the inner one of `reml`, in which the mean's coefficients are
    latent effects. Its starts and its results are nevertheless those of the whole design, and
    `restricted.log_jacobian` takes the place of any ``penalty``.
    """

    objective: Laplace

    def __init__(self, design: TrainingDesign, family: Family, penalty: Penalty | None) -> None:
        self._whole_design = design
        if design.reml:
            penalty = log_jacobian(design, family)
            design = integrating(design, "mu")
        super().__init__(latent_objective(design, family, penalty))
        self.evaluate = self._evaluate
        self._split = Split(self.objective)
        self._scales = Scales(design)
        self._caps = family.caps(design) if design.nodes > 1 else ()
        self._rounding = rounding(design, family, dict.fromkeys(design.predictors, np.zeros(1)))
        self._reml_constant: float | None = None

        # The state of a climb.
        self._path: list[Visit] = []
        self._first_u = np.zeros(self.objective.structure.size)
        self._mode_tolerance = _MODE_FAR
        self._n_failures = 0
        self._is_behind = False

    # Where to start

    def warm_start(self, params: np.ndarray) -> Evaluation | None:
        """Return the point at the whole design's parameters, or None if no climb starts there."""
        whole = self._whole_design
        if whole.reml:  # The mean's coefficients become the first guess at their effects.
            at = whole.without_latent().at(params)
            params = params[whole.layout.slices["mu"].stop :]
            conditional = self.objective.conditional(self.objective.coordinates(params))
            self._first_u = conditional.nearest(at)
        return super().warm_start(params)

    def starting_points(self) -> list[Evaluation]:
        """Return the points to climb from: the family's starts, at the guesses of `starts`."""
        sds: dict[str, float | np.ndarray] = {}

        def poisson_log_means(design: TrainingDesign) -> np.ndarray:
            guess = first_effects(design)
            for key, sd in guess.sds.items():
                sds.setdefault(key, sd)
            return guess.log_means

        points = []
        for at in self.family.starts(self._whole_design, poisson_log_means):
            candidates = []
            for key, term in self.design.random.items():
                sd = sds.get(key, 0)
                if self.family.is_canonical and term.predictor == "mu":
                    sd = sd * np.exp(at["phi"].mean())  # log lam = nu log(mean)
                candidates.append(term.starts(sd))
            point = self._best_start(at, candidates)
            points.append(point)
            if point.is_finite and not self.is_multimodal:
                break
        return self._worth_climbing(points)

    def _best_start(self, at: RowParameters, candidates: list[list[np.ndarray]]) -> Evaluation:
        """Come close to some predictors, choosing among each term's candidates for θ in turn."""
        coefficients = self.objective.nearest(at)
        theta = [of_term[0] for of_term in candidates]
        x = np.concatenate([coefficients, *theta])
        self._first_u = self.objective.conditional(x).nearest(at)

        for j, of_term in enumerate(candidates):
            if len(of_term) == 1:
                continue
            trials = [
                np.concatenate([coefficients, *theta[:j], candidate, *theta[j + 1 :]])
                for candidate in of_term
            ]
            solutions = [self._split.solve(trial, self._first_u, _MODE_FAR) for trial in trials]
            values = [-np.inf if solution is None else solution.value for solution in solutions]
            best = int(np.argmax(values))
            x = trials[best]
            theta[j] = of_term[best]
            solution = solutions[best]
            if solution is not None:
                self._first_u = solution.u
        return self.evaluate(x)

    # What is known at a point

    def at(self, point: Evaluation) -> RowParameters:
        """Return each row's predictors at a point, with the effects at their mode."""
        return self.objective.conditional(point.x).at(point.memo.u)

    def shortfall(self, point: Evaluation, value: float) -> float:
        """Return how far a point is below ``value``, which under REML includes a constant."""
        if not self._whole_design.reml or value == -np.inf:
            return value - point.value
        if self._reml_constant is None:
            self._reml_constant = log_prior(self.objective, point.x, self._whole_design)
        return value - point.value - self._reml_constant

    def _solve(self, x: np.ndarray, tolerance: float) -> Solutions | None:
        """Return the objective and its gradient, or None if the effects' mode is not found."""
        most_failures = _MOST_FAILURES_BEHIND if self._is_behind else _MOST_FAILURES
        if self._n_failures >= most_failures:
            return None
        if self._path:
            guesses = [self._path[-1].predicted_mode(x), self._path[-1].u]
        else:
            guesses = [self._first_u]
        for u in guesses:
            solution = self._split.solve(x, u, tolerance)
            if solution is not None:
                return solution
        self._n_failures += 1
        return None

    def _evaluate(self, x: np.ndarray) -> Evaluation:
        """Evaluate the objective with the cheap Hessian. The memo of the result is a `Visit`."""
        solution = self._solve(x, self._mode_tolerance)
        if solution is None:
            return Evaluation(x, -np.inf, np.full(len(x), np.nan), np.eye(len(x)), 0.0)
        hessian, mode_jacobian = self._split.curvature(solution)
        visit = Visit(x, solution.gradient, solution.u, mode_jacobian, solution.mode_decrement)
        if self.design.random and np.isfinite(hessian).all():
            hessian -= np.diag(self._scales.damping(x, solution.gradient))
            hessian = -quasi_newton.corrected(-hessian, [*self._path, visit])
        # The value is in error by the inexact mode, by the log-determinant, and by the rows.
        noise = 1e-2 * self._mode_tolerance + 1e-11 * abs(solution.value) + self._rounding
        return Evaluation(x, solution.value, solution.gradient, hessian, noise, visit)

    def _with_exact_hessian(self, point: Evaluation) -> Evaluation:
        """Replace a point's approximate Hessian by forward differences of the gradient."""
        if not point.is_finite:
            return point
        theta = self._scales.theta
        steps = _DIFFERENCE / np.sqrt(np.maximum(np.abs(point.hessian.diagonal()), 1))
        # An sd near 0 is small for its standard error, and the approximation knows nothing of it.
        steps[theta] = np.minimum(steps[theta], _DIFFERENCE * saddles.SADDLE_STEP)
        steps *= self._scales.units(point.x)

        hessian = self._differences(point, steps)
        if point.memo.mode_decrement > _MODE_EXACT and _asymmetry(hessian) > _ASYMMETRY:
            point = self._with_exact_mode(point)
            hessian = self._differences(point, steps)

        is_held = self._is_drifting(point.x)
        is_faint = self._scales.is_reach & (np.abs(hessian.diagonal()) < _FAINT_REACH)
        is_absent = self._scales.is_idle(self._scales.rounded(point.x))
        for j in np.flatnonzero(is_faint & ~is_held & ~is_absent).tolist():
            forward = self._difference(point, j, _LONG_DIFFERENCE)
            backward = self._difference(point, j, -_LONG_DIFFERENCE)
            if np.isfinite(forward + backward).all():
                hessian[j] = (forward + backward) / 2
        hessian = (hessian + hessian.T) / 2
        point = point._replace(hessian=hessian)

        # A field that has become a random walk has a curved ridge without end.
        point = _holding(point, is_held, curvature=1.0)
        # A coefficient that has all but reached its limit has derivatives that are only noise. Its
        # step would be vast, and in shortening that the search would shorten all the others.
        is_spent = np.maximum(np.abs(point.gradient), np.abs(point.hessian.diagonal())) < _SPENT
        is_spent[theta] = False
        return _holding(point, is_spent, curvature=_SPENT**2)

    def _with_exact_mode(self, point: Evaluation) -> Evaluation:
        """Take the search for the mode further, and return the point with its better gradient."""
        solution = self._split.solve(point.x, point.memo.u, _MODE_EXACT)
        if solution is None:
            return point
        visit = point.memo._replace(
            gradient=solution.gradient, u=solution.u, mode_decrement=solution.mode_decrement
        )
        return point._replace(gradient=solution.gradient, memo=visit)

    def _differences(self, point: Evaluation, steps: np.ndarray) -> np.ndarray:
        """Return the `_difference` in each coordinate, as the rows of a square matrix."""
        rows = [self._difference(point, j, step) for j, step in enumerate(steps)]
        return np.reshape(rows, point.hessian.shape)

    def _difference(self, point: Evaluation, j: int, step: float) -> np.ndarray:
        """Return the gradient's rate of change over a step in coordinate ``j``, or else NaN."""
        x = point.x.copy()
        x[j] += step
        path = self._path
        self._path = [point.memo]  # The mode is extrapolated from this point's.
        beside = self._solve(x, _MODE_NEAR)
        self._path = path
        progress.report(point.value)
        if beside is None:
            return np.full(len(x), np.nan)
        return (beside.gradient - point.gradient) / step

    def _is_drifting(self, x: np.ndarray) -> np.ndarray:
        """Tell which coordinates are the range or the correlation of a random walk."""
        is_drifting = np.zeros(len(x), bool)
        for key, theta in self.design.theta(self.objective.to_params @ x).items():
            if self.design.latent[key].is_drifting(theta):
                # A field's θ is its sd and then its reach.
                is_drifting[self.design.layout.theta[key].start + 1] = True
        return is_drifting

    # The climb

    def run(self, point: Evaluation, known: Maximum | None = None) -> End:
        """Climb from a point. Give up, as stalled, on the way to a maximum already ``known``."""
        self._path = []
        step_rule = self._step_rule(known)
        is_stationary = False
        if not self.design.random:
            point, is_stationary = newton.ascend(self.evaluate, point, step_length=step_rule)
        elif point.is_finite:
            for _ in range(_MOST_CLIMBS):
                point, is_stationary = newton.ascend(
                    self.evaluate, point, step_length=step_rule, tolerance=_ROUGH
                )
                self._remember(point)
                if self.is_rough and is_stationary:
                    return End(point.x, self._conclude(point, True)._replace(status="converged"))
                if not self._is_worth_polishing(point, is_stationary, known):
                    is_stationary = False
                    break

                polished, is_stationary = self._polish(point)
                if polished.is_finite:  # Or else the height already reached must still count.
                    point = polished
                way_up = self._way_up(point) if is_stationary else None
                if way_up is None:
                    break
                point = self.evaluate(way_up)
                is_stationary = False

        self._n_failures = 0
        self._is_behind = False
        is_stationary = is_stationary and not self.is_past_edge(point)
        return End(point.x, self._conclude(point, is_stationary))

    def _remember(self, point: Evaluation) -> None:
        """Add a point that the climb has moved to, and not merely tried, to the path."""
        visit = point.memo
        if visit is None or (self._path and self._path[-1] is visit):
            return
        self._path = [*self._path[1 - _MEMORY :], visit]
        self._is_behind = self.shortfall(point, self.to_beat) > 0
        progress.report(point.value)

    def _step_length(self, point: Evaluation, step: np.ndarray) -> float:
        """Return the largest share of a step that may be tried, and prepare for that step."""
        self._remember(point)
        if self._caps and self._is_past_cap(point, self._caps[0]):
            return 0.0
        decrement = point.gradient @ step
        self._mode_tolerance = np.clip(_MODE_SHARE * decrement, _MODE_NEAR, _MODE_FAR)
        return min(super()._step_length(point, step), self._scales.step_length(point.x, step))

    def _is_past_cap(self, point: Evaluation, cap: Limit) -> bool:
        """Tell whether a climb has passed a cap, and is bound for the limit by slow steps."""
        without_effects = self.objective.at(point.x)[cap.predictor]
        if not without_effects.min() > cap.value + FREE_STEP:
            return False
        return cap.predictor in self.family.boundaries(self.design, self.at(point))

    def _is_worth_polishing(
        self, point: Evaluation, is_stationary: bool, known: Maximum | None
    ) -> bool:
        """Tell whether the dear, exact steps could make this the best maximum so far."""
        if self.is_hopeless(point):
            return False
        if not is_stationary:  # They cannot rescue a climb that ended far from any maximum.
            return known is None and not self.family.has_edge and self.is_close(point)
        least_value = self.to_beat - _POLISHING_GAIN
        if known is not None and known.status != "stalled":
            least_value = max(least_value, known.value)  # To reach that height again gains nothing.
        is_beaten = self.shortfall(point, least_value) > 0
        return not is_beaten

    def _polish(self, point: Evaluation) -> tuple[Evaluation, bool]:
        """Climb on with the exact Hessian. Return the end, and whether it is stationary."""
        is_mode_rough = self._mode_tolerance > 10 * _MODE_NEAR
        self._mode_tolerance = _MODE_NEAR
        if is_mode_rough:
            point = self.evaluate(point.x)
        point = self._with_exact_hessian(point)
        if not point.is_finite:
            return point, False
        self._remember(point)

        last = self._after_one_short_step(point)
        if last is not None:
            return last, True
        point, is_stationary = newton.ascend(
            lambda x: self._with_exact_hessian(self.evaluate(x)),
            point,
            step_length=self._step_length,
            tolerance=_POLISHED,
        )
        self._remember(point)
        return point, is_stationary

    def _after_one_short_step(self, point: Evaluation) -> Evaluation | None:
        """Take Newton's step and keep the Hessian, or return None if one step is not enough."""
        step = point.step
        if not (point.gradient @ step < _ONE_MORE and self._scales.is_short(point.x, step)):
            return None
        coefficients = slice(self._scales.theta.start)
        curvatures = np.linalg.eigvalsh(-point.hessian[coefficients, coefficients])
        longest = np.abs(step[coefficients]).max(initial=0)
        if longest > _STEP_BY_CURVATURE * np.abs(curvatures).min(initial=np.inf):
            return None
        last = self._solve(point.x + step, _MODE_NEAR)
        if last is None or not last.value > point.value - point.noise - _POLISHED:
            return None
        visit = point.memo._replace(x=last.x, gradient=last.gradient, u=last.u)
        return Evaluation(last.x, last.value, last.gradient, point.hessian, point.noise, visit)

    def _way_up(self, point: Evaluation) -> np.ndarray | None:
        """Return coordinates from which to climb on, or None if a point is a maximum."""

        def solve(x: np.ndarray) -> Solutions | None:
            return self._split.solve(x, point.memo.u, _MODE_NEAR)

        return saddles.way_up(self.design, self._scales, point, solve)

    def _conclude(self, point: Evaluation, is_stationary: bool) -> Maximum:
        """Describe the end of a climb, at which a variance of 0 is a result like any other."""
        x = self._scales.rounded(point.x)
        u = self._first_u if point.memo is None else point.memo.u
        effects = self.objective.effects(self.objective.to_params @ x, u)

        # The derivatives by the reach of an absent field, of a random walk, or of a field on a
        # plateau, as at a rho of -1, are only noise.
        is_drifting = self._is_drifting(x)
        is_level = np.abs(point.hessian.diagonal()) < _LEVEL_REACH
        is_ignored = self._scales.is_idle(x) | is_drifting | (is_level & self._scales.is_reach)
        signs = self._scales.signs(x)
        # The signs carry the derivatives to the point at which each Λ has a positive diagonal.
        factors = signs * ~is_ignored
        gradient = point.gradient * factors
        hessian = point.hessian * np.outer(factors, factors)
        end = Evaluation(x * signs, point.value, gradient, hessian, 0)

        maximum = conclude(self.objective, end, is_stationary, least_saddle=saddles.LEAST_SADDLE)
        if maximum.status == "boundary" and not maximum.undetermined(self.design):
            maximum = maximum._replace(status="converged")  # Only θ is on a boundary.
        # Each sd comes just before its reach, and grows without end as that does.
        sds_of_random_walks = np.flatnonzero(is_drifting) - 1
        maximum.determined[sds_of_random_walks] = False
        maximum = maximum._replace(effects=effects, nodes=self.design.nodes)
        if self._whole_design.reml:
            return with_coefficients(self._whole_design, self.design, self.family, maximum)
        return maximum


def _holding(point: Evaluation, is_held: np.ndarray, curvature: float) -> Evaluation:
    """Keep Newton's step out of some coordinates: give them no slope, and this curvature alone."""
    gradient = np.where(is_held, 0, point.gradient)
    hessian = np.where(is_held | is_held[:, None], 0, point.hessian) - curvature * np.diag(is_held)
    return point._replace(gradient=gradient, hessian=hessian)


def _asymmetry(hessian: np.ndarray) -> float:
    """Return the size of a Hessian's antisymmetric part, in the units of its standard errors."""
    if not (hessian.size and np.isfinite(hessian).all()):
        return 0.0
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    root = axes / np.sqrt(np.abs(curvatures).clip(_LEVEL_REACH))
    return float(np.abs(root.T @ (hessian - hessian.T) @ root).max() / 2)
