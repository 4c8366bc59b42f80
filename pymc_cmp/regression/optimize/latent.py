"""Climb the likelihood of a design with latent terms.

The steps use the objective's approximate Hessian, corrected by BFGS. Only at the end is the Hessian
found by differences, for the last step and the standard errors. Without random effects it is exact.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.linalg import newton
from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family, Limit
from pymc_cmp.regression.likelihood.laplace import Laplace
from pymc_cmp.regression.likelihood.objective import Penalty, rounding
from pymc_cmp.regression.likelihood.quadrature import integrated
from pymc_cmp.regression.likelihood.restricted import integrating, log_jacobian
from pymc_cmp.regression.likelihood.split import Solutions, Split
from pymc_cmp.regression.optimize import progress
from pymc_cmp.regression.optimize.maximum import Maximum, conclude
from pymc_cmp.regression.optimize.optimizer import Optimizer
from pymc_cmp.regression.optimize.reml import log_prior, with_coefficients
from pymc_cmp.regression.optimize.starts import first_effects
from pymc_cmp.regression.terms import LatentTerm

# Newton decrements: at which the cheap steps end; below which one exact step is enough; at which
# exact steps end; and at which the effects are at their mode, far from the maximum and near it.
_ROUGH, _ONE_MORE, _POLISHED = 1e-4, 1e-3, 1e-8
_MODE_FAR, _MODE_NEAR = 1e-3, 1e-9
# The exact steps add less than this to the log-likelihood, once the cheap ones have levelled off.
_POLISHING_GAIN = 0.05
# The changes in the gradient that BFGS remembers.
_MEMORY = 4
# The Hessian's differences are over this share of a standard error, or of a unit if that is less.
_DIFFERENCE = 1e-3
# In units of the predictor: a step that is always allowed; a last step that is too long to be the
# last; and the size of an entry of Λ that is taken as 0.
_FREE_STEP, _SHORT_STEP, _ZERO = 0.3, 3e-3, 2e-4
# A last step is also too long if it moves an sd by this share of itself.
_SHORT_SHARE = 1e-2
# The longest step in an entry of θ that is not a scale, such as the log of a range.
_STRUCTURE_STEP = 1.0
# A variance of 0 is always stationary. A search that ends there on a saddle starts again, so often.
_SADDLE_RESTARTS, _SADDLE_STEP = 3, 0.1
# A curvature smaller than this, of either sign, is that of a plateau and not of a saddle.
_LEAST_SADDLE = 1e-3
# At this sd the slope of the log-likelihood is still in proportion to the sd.
_SMALL_SD = 1e-3
# A search that has so often found no mode for the effects will not arrive, and each try is slow.
_MOST_FAILURES = 40
# One that is also below a maximum already found is given up sooner.
_MOST_FAILURES_BEHIND = 4


class _Visit(NamedTuple):
    """A point, with the effects' mode ``u`` there and the derivative of that by the point."""

    x: np.ndarray
    gradient: np.ndarray
    u: np.ndarray
    mode_jacobian: np.ndarray


class LatentOptimizer(Optimizer):
    """A `Optimizer` that remembers where the effects were, to start the next search for them."""

    objective: Laplace

    def __init__(self, design: TrainingDesign, family: Family, penalty: Penalty | None) -> None:
        self._whole = design  # Under REML, it still has the mean's coefficients.
        if design.reml:
            design, penalty = integrating(design, "mu"), log_jacobian(design, family)
        super().__init__(integrated(design, family, penalty))
        self._split, self.evaluate = Split(self.objective), self._evaluate
        self._theta = slice(len(design.layout.names), None)
        # Each coordinate's row and column in the Λ of all the terms, or else -1.
        self._lambda_rows, self._lambda_columns = np.full((2, design.layout.size), -1)
        for key, term in design.random.items():
            places, rows, columns = np.nonzero(term.lambda_derivatives)
            first = design.layout.theta[key].start
            self._lambda_rows[first + places], self._lambda_columns[first + places] = (
                first + rows,
                first + columns,
            )
        self._is_relative = np.zeros(design.layout.size, bool)  # A smooth's sd can be of any size.
        for key in design.smooths:
            self._is_relative[design.layout.theta[key]] = True
        self._path, self._failures = list[_Visit](), 0
        self._rounding = rounding(design, family, dict.fromkeys(design.predictors, np.zeros(1)))
        self._caps = family.caps(design) if design.nodes > 1 else ()
        self._tolerance, self._first_u = _MODE_FAR, np.zeros(self.objective.structure.size)
        self._log_prior: float | None = None
        self._is_behind = False

    def _solve(self, x: np.ndarray, tolerance: float) -> Solutions | None:
        if self._failures >= (_MOST_FAILURES_BEHIND if self._is_behind else _MOST_FAILURES):
            return None
        guesses = [self._first_u]
        if self._path:
            last = self._path[-1]
            guesses = [last.u + last.mode_jacobian @ (x - last.x), last.u]
        solutions = (self._split.solve(x, u, tolerance) for u in guesses)
        self._failures += (found := next(filter(None, solutions), None)) is None
        return found

    def _evaluate(self, x: np.ndarray) -> Evaluation:
        if (solution := self._solve(x, self._tolerance)) is None:
            return Evaluation(x, -np.inf, np.full(len(x), np.nan), np.eye(len(x)), 0.0)
        hessian, mode_jacobian = self._split.curvature(solution)
        visit = _Visit(x, solution.gradient, solution.u, mode_jacobian)
        if self.design.random and np.isfinite(hessian).all():
            hessian -= np.diag(self._theta_damping(x, solution.gradient))
            hessian = -_bfgs(-hessian, [*self._path, visit])
        noise = 1e-2 * self._tolerance + 1e-11 * abs(solution.value) + self._rounding
        return Evaluation(x, solution.value, solution.gradient, hessian, noise, visit)

    def _theta_damping(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the curvature that θ has for being the root of a variance, and a ridge of 1.

        Where the variance wants to fall, this lets a step reach 0 and keeps it from passing.
        """
        rows = self._lambda_rows + 1
        slopes = np.bincount(rows, gradient * x) / np.bincount(rows, x * x).clip(1e-300)
        ridge = (np.arange(len(x)) >= self._theta.start) / self._units(x) ** 2
        return ridge + np.maximum(-slopes, 0)[rows] * (rows > 0)

    def _units(self, x: np.ndarray) -> np.ndarray:
        """Return a large step in each coordinate."""
        return 1 + 2 * np.abs(x) * self._is_relative

    def _accept(self, point: Evaluation) -> None:
        if point.memo and (not self._path or self._path[-1] is not point.memo):
            self._path = [*self._path[1 - _MEMORY :], point.memo]
            self._is_behind = self.shortfall(point, self.to_beat) > 0
            progress.report(point.value)

    def _with_differences(self, point: Evaluation) -> Evaluation:
        """Replace the approximate Hessian by forward differences of the gradient."""
        if not point.is_finite:
            return point
        path, self._path, columns = self._path, [point.memo], []
        steps = _DIFFERENCE / np.sqrt(np.maximum(np.abs(point.hessian.diagonal()), 1))
        # An sd near 0 is small for its standard error, and the approximation knows nothing of it.
        steps[self._theta] = np.minimum(steps[self._theta], _DIFFERENCE * _SADDLE_STEP)
        steps *= self._units(point.x)
        for step in np.diag(steps):
            beside = self._solve(point.x + step, _MODE_NEAR)
            columns.append(beside.gradient - point.gradient if beside else np.nan * step)
            progress.report(point.value)
        self._path, hessian = path, np.reshape(columns, point.hessian.shape) / steps[:, None]
        # A field that has become a random walk has a curved ridge without end. Its range stays.
        is_held = self._is_drifting(point.x)
        hessian = np.where(is_held | is_held[:, None], 0, (hessian + hessian.T) / 2)
        gradient = np.where(is_held, 0, point.gradient)
        return point._replace(gradient=gradient, hessian=hessian - np.diag(is_held))

    def _is_drifting(self, x: np.ndarray) -> np.ndarray:
        """Tell which coordinates are the range or the correlation of a random walk."""
        is_drifting = np.zeros(len(x), bool)
        for key, theta in self.design.theta(self.objective.to_params @ x).items():
            if self.design.latent[key].is_drifting(theta):
                is_drifting[self.design.layout.theta[key].start + 1] = True
        return is_drifting

    def at(self, point: Evaluation) -> RowParameters:
        """Evaluate the predictors, with the effects at their mode."""
        return self.objective.conditional(point.x).at(point.memo.u)

    def shortfall(self, point: Evaluation, value: float) -> float:
        """Allow for the constant that a restricted maximum has and its objective lacks."""
        if not self._whole.reml or value == -np.inf:
            return value - point.value
        if self._log_prior is None:
            self._log_prior = log_prior(self.objective, point.x, self._whole)
        return value - point.value - self._log_prior

    def warm_start(self, params: np.ndarray | None) -> list[Evaluation]:
        """Return the point at the whole model's parameters, if a search can go on from there."""
        if params is not None and self._whole.reml:
            at = self._whole.without_latent().at(params)
            params = params[self._whole.layout.slices["mu"].stop :]
            conditional = self.objective.conditional(self.objective.coordinates(params))
            self._first_u = conditional.nearest(at)
        return super().warm_start(params)

    def starting_points(self) -> list[Evaluation]:
        """Start as a plain fit does, from a Poisson fit with first guesses at the effects."""
        sds: dict[str, Any] = {}

        def poisson(design: TrainingDesign) -> np.ndarray:
            eta, found = first_effects(design)
            sds.update(found | sds)
            return eta

        points = []
        for guess in self.family.starts(self._whole, poisson):
            scales = {"mu": np.exp(guess["phi"].mean())} if self.family.is_canonical else {}
            choices = [
                term.starts(sds.get(key, 0) * scales.get(term.predictor, 1))
                for key, term in self.design.random.items()
            ]
            points.append(self._best_start(guess, choices))
            if points[-1].is_finite and not self.is_multimodal:
                break
        points.sort(key=lambda point: -point.value if point.is_finite else np.inf)
        return points if self.is_multimodal else points[:1]

    def _best_start(self, guess: RowParameters, choices: list[list[np.ndarray]]) -> Evaluation:
        """Choose among the starts of each term's θ, a term at a time."""
        coefficients, theta = self.objective.nearest(guess), [own[0] for own in choices]
        x = np.concatenate([coefficients, *theta])
        self._first_u = self.objective.conditional(x).nearest(guess)
        for j, own in ((j, own) for j, own in enumerate(choices) if len(own) > 1):
            points = [np.concatenate([coefficients, *theta[:j], t, *theta[j + 1 :]]) for t in own]
            found = [self._split.solve(point, self._first_u, _MODE_FAR) for point in points]
            best = int(np.argmax([solved.value if solved else -np.inf for solved in found]))
            x, theta[j] = points[best], own[best]
            self._first_u = solved.u if (solved := found[best]) else self._first_u
        return self.evaluate(x)

    def _step_length(self, point: Evaluation, step: np.ndarray) -> float:
        self._accept(point)
        if self._caps and self._is_beyond(point, self._caps[0]):
            return 0.0
        self._tolerance = np.clip(1e-4 * (point.gradient @ step), _MODE_NEAR, _MODE_FAR)
        room = np.where(self._lambda_rows < 0, _STRUCTURE_STEP, _FREE_STEP + np.abs(point.x))
        reach = np.abs(step / room)[self._theta]
        return min(super()._step_length(point, step), 1 / reach.max(initial=1))

    def _is_beyond(self, point: Evaluation, held: Limit) -> bool:
        """Tell whether a search is past a cap and bound for the limit, by slow steps."""
        at = self.objective.at(point.x)
        return at[held.predictor].min() > held.value + _FREE_STEP and (
            held.predictor in self.family.boundaries(self.design, self.at(point))
        )

    def run(self, point: Evaluation, known: Maximum | None = None) -> tuple[np.ndarray, Maximum]:
        """Ascend from a point; give up if the next step would land on a maximum already known."""
        self._path, is_stationary, limit = [], False, self._step_rule(known)
        least_worth_polishing = self.to_beat - _POLISHING_GAIN
        if known and known.status != "stalled":  # To reach the same height again gains nothing.
            least_worth_polishing = max(least_worth_polishing, known.value)
        if not self.design.random:
            point, is_stationary = newton.ascend(self.evaluate, point, step_length=limit)
        for _ in range(_SADDLE_RESTARTS if point.is_finite and self.design.random else 0):
            point, is_stationary = newton.ascend(
                self.evaluate, point, step_length=limit, tolerance=_ROUGH
            )
            self._accept(point)
            if self.is_rough and is_stationary:
                return point.x, self._conclude(point, True)._replace(status="converged")
            # Exact steps are dear, and cannot rescue a search that ended far from any maximum.
            is_near = not (known or self.family.has_edge) and self.is_close(point)
            is_beaten = is_stationary and self.shortfall(point, least_worth_polishing) > 0
            if is_beaten or self.is_hopeless(point) or not (is_stationary or is_near):
                is_stationary = False
                break
            polished, is_stationary = self._polish(point)
            if polished.is_finite:  # Or else the height that the search reached must still count.
                point = polished
            if not is_stationary:
                break
            if (way_up := self._off_saddle(point)) is None:
                break
            point, is_stationary = self.evaluate(way_up), False
        self._failures = 0
        self._is_behind = False
        return point.x, self._conclude(point, is_stationary and not self.is_past_edge(point))

    def _off_saddle(self, point: Evaluation) -> np.ndarray | None:
        """Return coordinates from which to climb on, if a stationary point is no maximum."""
        curvatures, axes = np.linalg.eigh(point.hessian[self._theta, self._theta])
        if curvatures.max(initial=0) >= _LEAST_SADDLE:
            x = point.x.copy()
            x[self._theta] += _SADDLE_STEP * axes[:, -1]
            return x
        for key, term in self.design.random.items():
            sd = self.design.layout.theta[key].start
            reaches = _reaches(term)
            if not reaches:
                continue
            is_absent = abs(point.hessian[sd, sd]) * point.x[sd] ** 2 < _ROUGH
            if is_absent:
                way_up = self._revived(point, sd, reaches)
            elif point.hessian[sd + 1, sd + 1] > -_LEAST_SADDLE:
                way_up = self._off_plateau(point, sd, reaches)
            else:
                continue
            if way_up is not None:
                return way_up
        return None

    def _revived(self, point: Evaluation, sd: int, reaches: list[float]) -> np.ndarray | None:
        """Return coordinates at which a field whose sd is 0 would grow, if there are any.

        At an sd of 0 every correlation or range gives the same model, so the point is a maximum
        only if the log-likelihood curves downwards in the sd at each of them.
        """
        revived, steepest = None, _LEAST_SADDLE
        for reach in reaches:
            x = point.x.copy()
            x[sd : sd + 2] = _SMALL_SD, reach
            beside = self._split.solve(x, point.memo.u, _MODE_NEAR)
            curvature = beside.gradient[sd] / _SMALL_SD if beside else 0.0
            if curvature > steepest:
                x[sd] = min(_SADDLE_STEP, _FREE_STEP / np.sqrt(curvature))
                revived, steepest = x, curvature
        return revived

    def _off_plateau(self, point: Evaluation, sd: int, reaches: list[float]) -> np.ndarray | None:
        """Return higher coordinates, if any, for a field whose range has run onto a plateau."""
        higher, greatest = None, point.value + _ROUGH
        for reach in reaches:
            x = point.x.copy()
            x[sd + 1] = reach
            beside = self._split.solve(x, point.memo.u, _MODE_NEAR)
            if beside and beside.value > greatest:
                higher, greatest = x, beside.value
        return higher

    def _polish(self, point: Evaluation) -> tuple[Evaluation, bool]:
        """Finish with the exact Hessian: by one step, if that is short."""
        if self._tolerance > 10 * _MODE_NEAR:
            self._tolerance = _MODE_NEAR
            point = self.evaluate(point.x)
        self._tolerance = _MODE_NEAR
        if not (point := self._with_differences(point)).is_finite:
            return point, False
        self._accept(point)
        step = point.step
        if point.gradient @ step < _ONE_MORE and self._keeps_the_hessian(point.x, step):
            last = self._solve(point.x + step, _MODE_NEAR)
            if last and last.value > point.value - point.noise - _POLISHED:
                visit = point.memo._replace(x=last.x, gradient=last.gradient, u=last.u)
                return Evaluation(*last[:3], point.hessian, point.noise, visit), True
        point, is_stationary = newton.ascend(
            lambda x: self._with_differences(self.evaluate(x)),
            point,
            step_length=self._step_length,
            tolerance=_POLISHED,
        )
        self._accept(point)
        return point, is_stationary

    def _keeps_the_hessian(self, x: np.ndarray, step: np.ndarray) -> bool:
        """Tell whether a step is so short that the Hessian before it still holds after it.

        The likelihood is a function of variances, so its curvature in a small sd grows as that
        sd's square. Such a step must be short beside the sd itself, unless it is bound for 0.
        """
        if np.abs(step / self._units(x)).max(initial=0) >= _SHORT_STEP:
            return False
        is_sd = (self._lambda_rows >= 0) & (self._lambda_rows == self._lambda_columns)
        before, after = np.abs(x[is_sd]), np.abs((x + step)[is_sd])
        is_steady = np.abs(after - before) < _SHORT_SHARE * before
        is_vanishing = after < np.maximum(before / 2, _ZERO)
        return bool((is_steady | is_vanishing).all())

    def _is_idle(self, x: np.ndarray) -> np.ndarray:
        """Tell which coordinates are no scale, and belong to a term whose scales are all 0."""
        is_idle = np.zeros(len(x), bool)
        for span in self.design.layout.theta.values():
            is_scale = self._lambda_rows[span] >= 0
            is_idle[span] = ~is_scale & (not x[span][is_scale].any())
        return is_idle

    def _conclude(self, point: Evaluation, is_stationary: bool) -> Maximum:
        """Judge the end, where a variance of 0 is a result, and give Λ a positive diagonal."""
        objective, is_scale = self.objective, self._lambda_rows >= 0
        x = np.where(is_scale & (np.abs(point.x) <= _ZERO), 0, point.x)
        u = point.memo.u if point.memo else self._first_u
        effects = objective.effects(objective.to_params @ x, u)
        is_negative = is_scale & (self._lambda_rows == self._lambda_columns) & (x < 0)
        signs = np.where(np.isin(self._lambda_columns, self._lambda_columns[is_negative]), -1, 1)
        # The rho or the range of a field that is absent changes nothing. Its derivatives are noise.
        is_drifting = self._is_drifting(x)
        factors = signs * ~(self._is_idle(x) | is_drifting)
        gradient = point.gradient * factors
        hessian = point.hessian * np.outer(factors, factors)
        end = Evaluation(x * signs, point.value, gradient, hessian, 0)
        found = conclude(objective, end, is_stationary, least_saddle=_LEAST_SADDLE)
        if found.status == "boundary" and not found.undetermined(self.design):
            found = found._replace(status="converged")
        found.determined[np.flatnonzero(is_drifting) - 1] = False  # Such a field has no sd either.
        found = found._replace(effects=effects, nodes=self.design.nodes)
        if self._whole.reml:
            return with_coefficients(self._whole, self.design, self.family, found)
        return found


def _reaches(term: LatentTerm) -> list[float]:
    """Return values of a field's second coordinate that span all its correlations or ranges."""
    variables = [hyperparameter.variable for hyperparameter in term.hyperparameters]
    if variables == ["sd", "rho"]:
        usual = [start[1] for start in term.starts(0.0)[:2]]
        return [0.0, *usual, *np.negative(usual)]
    if variables == ["sd", "range"]:
        usual_gap, extent = term.hyperparameters[1].ends
        return np.linspace(np.log(usual_gap / 10), np.log(extent), 8).tolist()
    return []


def _bfgs(information: np.ndarray, path: list[_Visit]) -> np.ndarray:
    """Make an approximate information positive definite, and bring it into line with the path."""
    if linalg.lapack.dpotrf(information)[1]:
        scale = np.sqrt(np.abs(information.diagonal()).clip(1e-300))
        values, axes = np.linalg.eigh(information / np.outer(scale, scale))
        axes = axes * scale[:, None]
        information = axes * np.abs(values).clip(1e-12) @ axes.T
    for before, after in pairwise(path):
        step, fall = after.x - before.x, before.gradient - after.gradient
        expected = information @ step
        # Only a change that the approximation roughly foresaw is of the present neighbourhood.
        if 0.02 * (foreseen := step @ expected) < (seen := step @ fall) < 50 * foreseen:
            information += fall[:, None] * (fall / seen) - expected[:, None] * (expected / foreseen)
    return information
