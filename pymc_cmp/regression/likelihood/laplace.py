"""The likelihood of a design with latent terms, and its exact gradient.

Random effects are integrated out by Laplace's approximation, with the observed information as in
glmmTMB, and the gradient follows Kristensen et al. (2016, section 2). Absorbed effects are
maximised over, outside that approximation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.linalg import Cholesky
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.conditional import Conditional, Point
from pymc_cmp.regression.likelihood.objective import BLOCK, Objective, Penalty
from pymc_cmp.regression.terms import Structure
from pymc_cmp.regression.terms.dense import times
from pymc_cmp.regression.terms.structure import Slot

# The step in a predictor over which second derivatives are differenced, for the third.
_STEP = 1e-3
# Absorbed effects follow the log-determinant in at most this many rounds, to this share of the
# mode's tolerance, as the gradient by θ is not corrected for their remaining step.
_ROUNDS, _TIGHTER = 30, 1e-4


class Integral(NamedTuple):
    """The log of the integral over the random effects, and what its gradient needs.

    Attributes
    ----------
    value : float
    scores : dict
        Each row's mean derivative by each predictor.
    products : list of ndarray
        For each slot, the mean of its u times that derivative.
    gradient : ndarray
        The mean gradient by u.
    covariances : list of ndarray
        Minus twice the derivative of the value by each entry of the effects' precision.
    """

    value: float
    scores: RowParameters
    products: list[np.ndarray]
    gradient: np.ndarray
    covariances: list[np.ndarray]


class Solution(NamedTuple):
    """The log-likelihood at ``x``, the effects' ``mode``, and the gradient's parts.

    Attributes
    ----------
    by_predictor : dict
        Each row's derivative by each of its predictors.
    by_slot : dict
        For each slot, each row's derivative by its entry of ZΛ.
    by_precision : ndarray
        The derivative by θ, through Q and the Λ of dense terms.
    """

    x: np.ndarray
    value: float
    mode: Point
    by_predictor: RowParameters
    by_slot: dict[Slot, np.ndarray]
    by_precision: np.ndarray

    @property
    def u(self) -> np.ndarray:
        """The best estimate of the mode."""
        return self.mode.x + self.mode.step


class Laplace(Objective):
    """After the coefficients, ``x`` has each term's θ, in the term's own unbounded coordinates.

    Attributes
    ----------
    structure, random : Structure
        That of all the terms, and that of the terms which are integrated out.
    """

    def __init__(
        self, design: TrainingDesign, family: Family, penalty: Penalty | None = None
    ) -> None:
        super().__init__(design, family, penalty)
        self.structure, self._tail = Structure(design.latent), slice(len(self.to_params), None)
        self.random, self._alone = self.structure, dict[str, Structure]()
        if design.random and design.maximised:
            self.random = Structure(design.random)
        maps = [term.to_theta for term in design.random.values()]
        self.to_params = linalg.block_diag(self.to_params, *maps)
        # For each coordinate of θ and each slot that it changes: the derivative of ZΛ.
        self._z_lambda_derivatives = [
            (design.layout.theta[key].start + j, Slot(key, k, term.predictor), term.matrix @ column)
            for key, term in design.random.items()
            if not term.is_dense
            for j, slope in enumerate(term.covariance_factor(term.to_theta.T))
            for k, column in enumerate(slope.T)
            if column.any()
        ]

    def coordinates(self, params: np.ndarray) -> np.ndarray:
        """Return the ``x`` of some parameters."""
        theta = np.linalg.solve(self.to_params[self._tail, self._tail], params[self._tail])
        return np.concatenate([super().coordinates(params), theta])

    def effects(self, params: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the effects, as they follow the parameters in a vector of estimates."""
        theta, places = self.design.theta(params), self.structure.places
        terms = self.design.latent.items()
        return np.concatenate([x.effects(theta[k], u[places[k]]).ravel() for k, x in terms])

    def spherical(self, estimates: np.ndarray) -> np.ndarray:
        """Return the u of a vector of estimates."""
        u, theta = np.zeros(self.structure.size), self.design.theta(estimates)
        for key, effects in self.design.effects(estimates).items():
            u[self.structure.places[key]] = self.design.latent[key].spherical(theta[key], effects)
        return u

    def conditional(self, x: np.ndarray) -> Conditional:
        """Return the effects' density at ``x``."""
        theta, at = self.design.theta(self.to_params @ x), self.at(x)
        for key, term in self.design.absorbed.items():
            if term.infinite_sign.any():
                at["mu"] = at["mu"] + term.at(term.effects(theta[key], np.zeros(term.shape)))
        return Conditional(self.design, self.family, self.structure, at, theta)

    def solve(self, x: np.ndarray, u: np.ndarray, tolerance: float) -> Solution | None:
        """Find the effects from ``u``, to a Newton decrement of ``tolerance``; None on failure.

        The remaining Newton step is allowed for, to first order. The penalty is left out.
        """
        conditional, extra_score = self.conditional(x), None
        if self.design.random and self.design.maximised:
            tolerance *= _TIGHTER
        decrements = [np.inf, np.inf]
        for _ in range(_ROUNDS):
            if (mode := conditional.mode(u, tolerance, extra_score)) is None:
                return None
            if not self.design.maximised:
                return self._integrated(x, mode)
            given = Solution(x, mode.rows.value.sum(), mode, mode.rows.first, {}, 0 * x)
            if self.design.random:
                u, random = np.empty(self.random.size), conditional.given(mode.x, self.random)
                for key, places in self.random.places.items():
                    u[places] = mode.x[self.structure.places[key]]
                if (inner := random.mode(u, tolerance)) is None:
                    return None
                given = self._integrated(x, inner)
            step = _factor(mode).solve(score := self._absorbed_score(given.by_predictor))
            if not self.design.random or score @ step < 2 * max(
                tolerance, mode.gradient @ mode.step
            ):
                scores = _total_scores(mode, step, given.by_predictor)
                value = given.value + score @ step / 2
                return given._replace(value=value, mode=mode, by_predictor=scores)
            decrements.append(score @ step)
            if decrements[-1] > decrements[-3]:  # The rounds have begun to circle or to diverge.
                return None
            u, extra_score = mode.x + step, score - self._absorbed_score(mode.rows.first)
        return None

    def _absorbed_score(self, by_predictor: RowParameters) -> np.ndarray:
        score = np.zeros(self.structure.size)
        for key, term in self.design.absorbed.items():
            totals = np.bincount(term.codes, by_predictor["mu"], len(term.levels))
            score[self.structure.places[key][:, 0]] = totals
        return score

    def integrate(self, mode: Point) -> Integral:
        """Take the effects as normal round their mode."""
        structure, factor, scores = mode.conditional.structure, _factor(mode), mode.rows.first
        slots = zip(structure.predictors, structure.index, strict=True)
        products = [scores[name] * mode.x[index] for name, index in slots]
        log_ratio = mode.conditional.precision.log_det - factor.log_det
        value = mode.value + (log_ratio + mode.gradient @ mode.step) / 2
        return Integral(value, scores, products, mode.gradient, factor.selected_inverse())

    def _integrated(self, x: np.ndarray, mode: Point) -> Solution:
        """Integrate, and carry the derivatives back to each row by the adjoint method."""
        conditional, integral, rows, u = mode.conditional, self.integrate(mode), mode.rows, mode.x
        structure = conditional.structure
        low_rank = getattr(mode.factor, "low_rank", np.empty(0))
        cov_u_eta, cov_eta = structure.covariances(
            conditional.z_lambda, integral.covariances, low_rank, conditional.factors
        )
        by_log_det = self._log_det_gradient(mode, cov_eta)
        # The mode moves with the parameters, and the value with the mode by this much.
        adjoint = _factor(mode).solve(conditional.score(by_log_det) + integral.gradient)
        indirect, by_slot = _total_scores(mode, adjoint, by_log_det), {}
        for s, (slot, index) in enumerate(zip(structure.slots, structure.index, strict=True)):
            name = slot.predictor
            total = (
                integral.products[s] + indirect[name] * u[index] + rows.first[name] * adjoint[index]
            )
            by_slot[slot] = sum(
                (rows.second_by(name, k) * c for k, c in cov_u_eta[s].items()), total
            )
        by_precision = np.zeros(len(x))
        for key in structure.terms:
            for j, own in conditional.precision_derivatives[key].items():
                slope = structure.join({key: own})
                trace = structure.trace(slope, integral.covariances)
                change = (slope.log_det - trace) / 2 - (u / 2 + adjoint) @ structure.times(slope, u)
                by_precision += change * self.to_params[self.design.layout.theta[key].start + j]
        for key, span in structure.spans.items():
            for j, relative in enumerate(conditional.relative_derivatives[key]):
                root, both = (
                    low_rank[span],
                    times(relative, u[span]) + times(relative, u[span], True),
                )
                change = np.vdot(root, times(relative, root)) + (u[span] / 2 + adjoint[span]) @ both
                change -= (relative if relative.ndim == 1 else relative.diagonal()).sum()
                by_precision += change * self.to_params[self.design.layout.theta[key].start + j]
        scores = {name: part + integral.scores[name] for name, part in indirect.items()}
        value = integral.value + (adjoint - mode.step) @ mode.gradient
        return Solution(x, float(value), mode, scores, by_slot, by_precision)

    def _log_det_gradient(
        self, mode: Point, cov_eta: dict[tuple[str, str], np.ndarray]
    ) -> RowParameters:
        """Return that of minus half the log-determinant, by each row's predictors.

        It is half the rows' third derivatives, weighted by the covariances between predictors.
        """
        found = {name: np.zeros(self.design.table.size) for name in self.design.predictors}
        for a in {name for name, _ in cov_eta}:
            step = _STEP
            if a == "mu" and self.family.is_canonical:  # A step in log lam is nu of one in log mu.
                step *= np.exp(min(mode.at["phi"].mean(), 0))
            steps = np.array([[step], [-step]])
            # Both sides in one call share the kernel's work, unless that costs much memory.
            blocks = [steps] if len(found[a]) < 2 * BLOCK else list(steps)
            sides = [mode.conditional.log_pmf(mode.at | {a: mode.at[a] + h}).second for h in blocks]
            for key, above in sides[0].items():
                below = sides[-1][key]
                rise = above[0] - below[1] if above.ndim == 2 else above - below
                for b, c in {key, key[::-1]}:
                    if (a, b) in cov_eta and c in found:
                        found[c] += cov_eta[a, b] * rise / (4 * step)
        return found

    def gradient(self, solution: Solution) -> np.ndarray:
        """Add up the gradient by ``x``."""
        gradient = solution.by_precision.copy()
        for name, predictor in self.design.predictors.items():
            gradient[self.slices[name]] = solution.by_predictor[name] @ predictor.basis.q
        for j, slot, column in self._z_lambda_derivatives:
            gradient[j] += column @ solution.by_slot[slot]
        return gradient

    def row_scores(self, solution: Solution) -> np.ndarray:
        """Split the gradient by row. Rows that share no effect with others add up to their own."""
        scores = np.zeros((self.design.table.size, len(solution.x)))
        for name, predictor in self.design.predictors.items():
            scores[:, self.slices[name]] = solution.by_predictor[name][:, None] * predictor.basis.q
        for j, slot, column in self._z_lambda_derivatives:
            scores[:, j] += column * solution.by_slot[slot]
        if self.design.absorbed:  # Their effects follow the parameters.
            slopes = self.curvature(solution)[1]
            for key, term in self.design.absorbed.items():
                follows = slopes[self.structure.places[key][term.codes, 0]]
                scores += solution.by_predictor["mu"][:, None] * follows
        return scores

    def curvature(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Return a cheap approximation to the Hessian, and the derivative of the mode by ``x``.

        For the coefficients it lacks only the log-determinant's part. For θ it is the average
        information (Gilmour, Thompson and Cullis 1995).
        """
        mode, structure, size = solution.mode, self.structure, len(solution.x)
        conditional, rows, first = mode.conditional, mode.rows, self._tail.start
        # At a given u, how each coordinate changes the rows' predictors, and the gradient by u.
        by_theta = np.zeros((size - first, self.design.table.size))
        cross = np.zeros((2 * size - first, structure.size))
        for j, slot, column in self._z_lambda_derivatives:
            index = structure.index[structure.slots.index(slot)]
            by_theta[j - first] += column * mode.x[index]
            scores = column * rows.first[slot.predictor]
            cross[size + j - first] += np.bincount(index, scores, structure.size)
        columns = [(k, p.basis.q.T, self.slices[k]) for k, p in self.design.predictors.items()]
        shifts = []
        for key, term in self.design.random.items():
            span = self.design.layout.theta[key]
            own = slice(span.start - first, span.stop - first)
            for row, change, shift, beyond in self._working_variates(key, mode):
                by_theta[own] += np.outer(row, conditional.z_lambda_u(shift)[term.predictor])
                cross[size:][own] += np.outer(row, change)
                shifts.append((span, np.outer(beyond, row)))
            columns.append((term.predictor, by_theta[own], span))
        hessian = np.zeros((size, size))
        for i, (name, matrix, span) in enumerate(columns):
            weighted = {k: matrix * rows.second_by(name, k) for k in self.design.predictors}
            for other, others, other_span in columns[i:]:
                hessian[span, other_span] = block = weighted[other] @ others.T
                hessian[other_span, span] = block.T
            for j in range(len(matrix)):
                cross[span.start + j] = conditional.score({k: x[j] for k, x in weighted.items()})
        slopes = _factor(mode).solve(cross.T.copy())
        hessian += cross[:size] @ slopes[:, :size]
        slopes[:, first:size] += slopes[:, size:]
        for span, shift in shifts:
            slopes[:, span] += shift
        return hessian, slopes[:, :size]

    def _working_variates(self, key: str, mode: Point) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the average information's variate in u, for each entry of θ that no slot has.

        That is the solution s of Q s = -dQ u / 2, where a dense term's dQ is the one that would do
        what its dΛ does. It comes after the entry's row of ``to_theta`` and the right side, and
        before what the mode moves beyond a solve.
        """
        term, conditional, u = self.design.latent[key], mode.conditional, mode.x
        if span := self.structure.spans.get(key):
            for j, own in enumerate(conditional.relative_derivatives[key]):
                shift, beyond = np.zeros((2, len(u)))
                lower, upper = times(own, u[span]), times(own, u[span], True)
                shift[span], beyond[span] = (upper + lower) / 2, (upper - lower) / 2
                yield term.to_theta[j], shift, shift, beyond
        for j, slope in conditional.precision_derivatives[key].items():
            if key not in self._alone:
                self._alone[key] = Structure({key: term})
            alone, places = self._alone[key], self.structure.places[key].ravel()
            change = self.structure.times(self.structure.join({key: slope}), u) / -2
            no_rows, shift = [np.zeros(len(term.codes))] * len(alone.pairs), np.zeros_like(change)
            prior = alone.factorize(no_rows, alone.join({key: conditional.precisions[key]}))
            shift[places] = prior.solve(change[places])
            yield term.to_theta[j], change, shift, shift


def _factor(mode: Point) -> Cholesky:
    assert mode.factor is not None
    return mode.factor


def _total_scores(mode: Point, change: np.ndarray, scores: RowParameters) -> RowParameters:
    """Add to each row's scores what a change in u does to them."""
    moved, second_by = mode.conditional.z_lambda_u(change).items(), mode.rows.second_by
    return {
        name: sum((second_by(a, name) * x for a, x in moved), scores[name])
        for name in mode.conditional.design.predictors
    }
