"""Climb the likelihood of a design with group effects.

The steps use a cheap stand-in for the Hessian, corrected by the last few changes in the gradient.
Only at the end is the Hessian found by differences, for the last step and the standard errors.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_cmp.linalg import newton
from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.laplace import Laplace
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.likelihood.quadrature import integrated
from pymc_cmp.regression.likelihood.split import Solutions, Split
from pymc_cmp.regression.optimize import progress
from pymc_cmp.regression.optimize.climbing import Climber, rough_poisson
from pymc_cmp.regression.optimize.maximum import Maximum, conclude

# Newton decrements: at which the cheap steps end; below which one exact step is enough; at which
# exact steps end; and at which the effects are at their mode, far from the maximum and near it.
_ROUGH, _ONE_MORE, _EXACT = 1e-4, 1e-3, 1e-8
_MODE_FAR, _MODE_NEAR = 1e-3, 1e-9
# The changes in the gradient that correct the stand-in.
_MEMORY = 4
# The Hessian's differences are over this share of a standard error, or of a unit if that is less.
_DIFFERENCE = 1e-3
# In units of the predictor: the least sd to start from; a step that is always allowed; a last step
# that is too long to be the last; and the size of an entry of a root that is taken as 0.
_LEAST_START, _FREE_STEP, _STILL, _ZERO = 0.15, 0.3, 1e-2, 2e-4
# A variance of 0 is always level. A search that ends there on a saddle is pushed off, this often.
_PUSHES, _PUSH = 3, 0.1
# A search that has so often found no mode for the effects will not arrive, and each try is slow.
_MOST_FAILURES = 40
# A rough effect takes each level to have this many counts more, both seen and expected.
_SHRINKAGE = 3.0


class _Visit(NamedTuple):
    """A point, with the standardised effects at their mode, and how that moves with the point."""

    x: np.ndarray
    gradient: np.ndarray
    u: np.ndarray
    drift: np.ndarray


class MixedClimber(Climber):
    """A `Climber` that remembers where the effects were, to start the next search for them."""

    objective: Laplace

    def __init__(self, design: TrainingDesign, family: Family, penalty: Penalty | None) -> None:
        super().__init__(integrated(design, family, penalty))
        self._split = Split(self.objective)
        self.evaluate = self._evaluate
        self._tail = slice(len(design.layout.names), None)
        self._row_of_entry = np.concatenate(
            [
                span.start + design.groups[key].entries[0]
                for key, span in design.layout.roots.items()
            ]
        )
        self._path: list[_Visit] = []
        self._failures = 0
        self._tolerance, self._rough_u = _MODE_FAR, np.zeros(self.objective.pattern.size)

    def _solve(self, x: np.ndarray, tolerance: float) -> Solutions | None:
        if self._failures == _MOST_FAILURES:
            return None
        guesses = [self._rough_u]
        if self._path:
            last = self._path[-1]
            guesses = [last.u + last.drift @ (x - last.x), last.u]
        solutions = (self._split.solve(x, u, tolerance) for u in guesses)
        self._failures += (found := next(filter(None, solutions), None)) is None
        return found

    def _evaluate(self, x: np.ndarray) -> Evaluation:
        if (solution := self._solve(x, self._tolerance)) is None:
            return Evaluation(x, -np.inf, np.full(len(x), np.nan), np.eye(len(x)), 0.0)
        hessian, drift = self._split.curvature(solution)
        visit = _Visit(x, solution.gradient, solution.u, drift)
        if np.isfinite(hessian).all():
            hessian[self._tail, self._tail] -= np.diag(self._braking(x, solution.gradient))
            hessian = -_corrected(-hessian, [*self._path, visit])
        noise = 1e-2 * self._tolerance + 1e-11 * abs(solution.value)
        return Evaluation(x, solution.value, solution.gradient, hessian, noise, visit)

    def _braking(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the curvature that a root has for being the square root of a variance.

        Where the variance wants to fall, this lets a step reach 0 and keeps it from passing.
        """
        x, gradient, rows = x[self._tail], gradient[self._tail], self._row_of_entry
        pull = np.bincount(rows, gradient * x) / np.bincount(rows, x * x).clip(1e-300)
        return 1 + np.maximum(-pull, 0)[rows]

    def _accept(self, point: Evaluation) -> None:
        if point.memo and (not self._path or self._path[-1] is not point.memo):
            self._path = [*self._path[1 - _MEMORY :], point.memo]
            progress.report(point.value)

    def _exact(self, point: Evaluation) -> Evaluation:
        """Replace the stand-in by forward differences of the gradient."""
        if not point.is_finite:
            return point
        path, self._path, columns = self._path, [point.memo], []
        steps = _DIFFERENCE / np.sqrt(np.maximum(np.abs(point.hessian.diagonal()), 1))
        # A root near 0 is small for its standard error, and the stand-in knows nothing of it.
        steps[self._tail] = np.minimum(steps[self._tail], _DIFFERENCE * _PUSH)
        for step in np.diag(steps):
            beside = self._solve(point.x + step, _MODE_NEAR)
            columns.append(beside.gradient - point.gradient if beside else np.nan * step)
            progress.report(point.value)
        self._path, hessian = path, np.array(columns) / steps[:, None]
        return point._replace(hessian=(hessian + hessian.T) / 2)

    def at(self, point: Evaluation) -> RowParameters:
        """Evaluate the predictors, with the effects at their mode."""
        return self.objective.conditional(point.x).at(point.memo.u)

    def begin(self) -> list[Evaluation]:
        """Start as if there were no groups, from a Poisson fit with rough effects as its offset."""
        found: list[tuple[np.ndarray, np.ndarray]] = []

        def poisson(design: TrainingDesign) -> np.ndarray:
            eta, roots, u = _rough_effects(self.objective, design)
            found.append((roots, u))
            return eta

        guesses, points = self.family.starts(self.design, poisson), []
        roots, self._rough_u = found[0]
        for guess in guesses:
            x = np.concatenate([self.objective.nearest(guess), roots])
            for key, span in self.objective.roots.items():
                if self.family.is_tied and self.design.groups[key].predictor == "mu":
                    x[span] *= np.exp(guess["phi"].mean())
            points.append(self.evaluate(x))
            if points[-1].is_finite and not self.is_multimodal:
                break
        points.sort(key=lambda point: -point.value if point.is_finite else np.inf)
        return points if self.is_multimodal else points[:1]

    def _share(self, point: Evaluation, step: np.ndarray) -> float:
        self._accept(point)
        self._tolerance = np.clip(1e-4 * (point.gradient @ step), _MODE_NEAR, _MODE_FAR)
        room = _FREE_STEP + np.abs(point.x[self._tail])
        return min(super()._share(point, step), 1 / max(1, *np.abs(step[self._tail]) / room))

    def climb(self, point: Evaluation, known: Maximum | None = None) -> tuple[np.ndarray, Maximum]:
        """Ascend from a point; give up if the next step would land on a maximum already known."""
        self._path, is_level = [], False
        for _ in range(_PUSHES if point.is_finite else 0):
            point, is_level = newton.ascend(
                self.evaluate, point, limit=self._limit(known), tolerance=_ROUGH
            )
            self._accept(point)
            # Exact steps are dear, and cannot rescue a search that ended far from any maximum.
            is_near = not (known or self.family.has_edge) and self.is_close(point)
            if self.is_hopeless(point) or not (is_level or is_near):
                is_level = False
                break
            point, is_level = self._polish(point)
            if not point.is_finite:
                break
            curvatures, axes = np.linalg.eigh(point.hessian[self._tail, self._tail])
            if not is_level or curvatures[-1] < _ONE_MORE:
                break
            x = point.x.copy()
            x[self._tail] += _PUSH * axes[:, -1]
            point, is_level = self.evaluate(x), False
        self._failures = 0
        return point.x, self._conclude(point, is_level and not self.is_past_edge(point))

    def _polish(self, point: Evaluation) -> tuple[Evaluation, bool]:
        """Finish with the exact Hessian: by one step, if that is short."""
        if self._tolerance > 10 * _MODE_NEAR:
            self._tolerance = _MODE_NEAR
            point = self.evaluate(point.x)
        self._tolerance = _MODE_NEAR
        if not (point := self._exact(point)).is_finite:
            return point, False
        self._accept(point)
        step = newton.direction(point)
        if point.gradient @ step < _ONE_MORE and np.abs(step).max() < _STILL:
            last = self.evaluate(point.x + step)
            if last.is_finite and last.value > point.value - point.noise - _EXACT:
                self._accept(last)
                return last._replace(hessian=point.hessian), True
        point, is_level = newton.ascend(
            lambda x: self._exact(self.evaluate(x)), point, limit=self._share, tolerance=_EXACT
        )
        self._accept(point)
        return point, is_level

    def _conclude(self, point: Evaluation, is_level: bool) -> Maximum:
        """Judge the end, where a variance of 0 is a result, and give the roots positive signs."""
        design, objective = self.design, self.objective
        u = point.memo.u if point.memo else self._rough_u
        x, signs, effects = point.x.copy(), np.ones(len(point.x)), []
        x[self._tail] *= np.abs(x[self._tail]) > _ZERO
        for key, span in objective.roots.items():
            grouping = design.groups[key]
            root = grouping.whitening @ grouping.root(x[span])
            effects.append((u[objective.pattern.places[key]] @ root.T).ravel())
            signs[span] = np.where(root.diagonal() < 0, -1, 1)[grouping.entries[1]]
        flipped = Evaluation(
            x * signs,
            point.value,
            point.gradient * signs,
            point.hessian * np.outer(signs, signs),
            0.0,
        )
        found = conclude(objective, flipped, is_level)
        if found.status == "boundary" and not found.lost(design):
            found = found._replace(status="converged")
        return found._replace(effects=np.concatenate(effects), nodes=design.nodes)


def _corrected(information: np.ndarray, path: list[_Visit]) -> np.ndarray:
    """Make a stand-in positive definite, and bring it into line with the path, as BFGS does."""
    scale = np.sqrt(np.abs(information.diagonal()).clip(1e-300))
    values, axes = np.linalg.eigh(information / np.outer(scale, scale))
    axes = axes * scale[:, None]
    information = axes * np.abs(values).clip(1e-12) @ axes.T
    for before, after in pairwise(path):
        step, fall = after.x - before.x, before.gradient - after.gradient
        expected = information @ step
        # Only a change that the stand-in roughly foresaw is of the present neighbourhood.
        if 0.02 * (step @ expected) < step @ fall < 50 * (step @ expected):
            information = (
                information
                + np.outer(fall, fall / (step @ fall))
                - np.outer(expected, expected / (step @ expected))
            )
    return information


def _rough_effects(
    objective: Laplace, design: TrainingDesign
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return log means, roots and u, from shrunken ratios of each level's counts to a Poisson's."""
    eta, u, roots = rough_poisson(design)[0], np.zeros(objective.pattern.size), []
    totals = design.weights * design.response
    for key, grouping in sorted(design.groups.items(), key=lambda item: len(item[1].levels)):
        sd = 0.5
        if grouping.predictor == "mu":
            seen = np.bincount(grouping.codes, totals, len(grouping.levels))
            expected = np.bincount(grouping.codes, design.weights * np.exp(eta), len(seen))
            effects = np.log((seen + _SHRINKAGE) / (expected + _SHRINKAGE))
            effects -= effects.mean()
            sd = max(effects.std(), _LEAST_START)
        root = np.eye(width := len(grouping.columns)) * max(sd / np.sqrt(width), _LEAST_START)
        if grouping.predictor == "mu" and grouping.columns[0] == "Intercept":
            eta = eta + effects[grouping.codes]
            wanted = np.outer(effects, np.eye(len(root))[0])
            u[objective.pattern.places[key]] = wanted @ np.linalg.inv(grouping.whitening @ root).T
        roots.append((objective.roots[key].start, root[grouping.entries]))
    return eta, np.concatenate([root for _, root in sorted(roots, key=lambda pair: pair[0])]), u
