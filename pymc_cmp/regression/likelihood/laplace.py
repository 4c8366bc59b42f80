"""The likelihood of a design with latent terms, by Laplace's approximation, and its gradient.

As in `conditional`, l is a row's weighted log-probability, with derivatives l', l'' and l''' by its
predictors η = fixed + Z Λ u; and f(u) = sum(l) - u' Q u / 2 has the gradient g and the Hessian -H.

The value
---------
Taking exp(f) as normal round its mode, with the observed information as in glmmTMB, gives

    value = f(u) + (log det Q - log det H) / 2,    at the u where g = 0.

The gradient
------------
The mode moves with the parameters x, by inverse(H) dg/dx. The adjoint method (Kristensen et al.
2016, section 2) allows for that with one solve, however many parameters there are:

1. H depends on η through l''. With ``cov_eta``, the covariance of a row's predictors under
   inverse(H), the derivative of -log det H / 2 by its predictor c is

       by_log_det[c] = sum over a and b of cov_eta[a, b] l'''[a, b, c] / 2.

2. adjoint = inverse(H) ((Z Λ)' by_log_det + g). The derivative of the value by anything is then its
   derivative at a fixed u, plus adjoint' times the derivative of g.

3. So the derivatives by a row's predictors, by its entry of Z Λ in a slot, and along a dQ are

       by_predictor = l' + by_log_det + l'' Z Λ adjoint,
       by_slot      = by_predictor u + l' adjoint + l'' cov(u, η),
       by_precision = (d log det Q - trace(inverse(H) dQ)) / 2 - (u / 2 + adjoint)' dQ u.

   For a dense term, a change dΛ = Λ A has the same effect as dQ = -(A + A'). As A can be huge,
   s' A s is added for the Newton step s that the search for the mode left untaken.

4. `Laplace.gradient` carries those to x by the chain rule.

All this is exact, but for l''', which is a central difference of l''.

Effects that are maximised over
-------------------------------
A term that is not random stays outside the approximation: H is then that of the random effects
alone. Its effects maximise the value, log-determinant included, and so are not quite at the mode
of f.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.linalg import Bordered, Cholesky
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.conditional import Conditional, Point
from pymc_cmp.regression.likelihood.objective import BLOCK, Objective, Penalty
from pymc_cmp.regression.terms import Structure
from pymc_cmp.regression.terms.dense import multiply
from pymc_cmp.regression.terms.structure import Slot

# The step in a predictor over which second derivatives are differenced, for the third.
_STEP = 1e-3
# Maximised effects follow the log-determinant in at most this many rounds.
_ROUNDS = 30
# They are found to this share of the mode's tolerance, as the gradient by θ is not corrected for
# their remaining step.
_TIGHTER = 1e-4
# But the rounds cannot reach less than this.
_TIGHTEST = 1e-13


class Integral(NamedTuple):
    """The log of the integral over the random effects, and what its gradient needs.

    The means are over the nodes of a quadrature. Laplace's approximation has one node, the mode.

    Attributes
    ----------
    value : float
    scores : dict
        For each predictor, the mean of each row's l'.
    products : list of ndarray
        For each slot, the mean of each row's l' times its u.
    gradient : ndarray of shape (size,)
        The mean of g.
    covariances : list of ndarray
        Minus twice the derivative of the value by each entry of H, laid out as a selected inverse.
        For Laplace's approximation it is the selected inverse of H.
    """

    value: float
    scores: RowParameters
    products: list[np.ndarray]
    gradient: np.ndarray
    covariances: list[np.ndarray]


class Solution(NamedTuple):
    """The log-likelihood at ``x``, the effects' ``mode``, and the parts of the gradient.

    Attributes
    ----------
    by_predictor : dict
        For each predictor, the derivative by its value in each row.
    by_slot : dict
        For each slot, the derivative by each row's entry of Z Λ.
    by_precision : ndarray
        The part of the gradient by ``x`` that comes through Q and through the Λ of dense terms.
    """

    x: np.ndarray
    value: float
    mode: Point
    by_predictor: RowParameters
    by_slot: dict[Slot, np.ndarray]
    by_precision: np.ndarray

    @property
    def u(self) -> np.ndarray:
        """The best estimate of the mode: the last point, and the Newton step from there."""
        return self.mode.x + self.mode.step


class _ZLambdaDerivative(NamedTuple):
    """The derivative, in each row, of one slot's entry of Z Λ by one coordinate of ``x``."""

    coordinate: int
    slot: Slot
    values: np.ndarray


class _Variate(NamedTuple):
    """For the average information, the change in u that stands for a change in one entry of θ.

    Attributes
    ----------
    by_coordinate : ndarray
        The derivative of that entry by each of its term's coordinates.
    shift : ndarray of shape (size,)
        The solution s of Q s = -dQ u / 2.
    q_shift : ndarray of shape (size,)
        Q s.
    direct_move : ndarray of shape (size,)
        The part of the mode's derivative that does not come from a solve with H, which gives
        2 inverse(H) Q s - s. It is s for a change in Q, and (A' - A) u / 2 for a dΛ = Λ A.
    """

    by_coordinate: np.ndarray
    shift: np.ndarray
    q_shift: np.ndarray
    direct_move: np.ndarray


class _Columns(NamedTuple):
    """The derivative of one predictor by a ``span`` of ``x``, of shape (len(span), n)."""

    predictor: str
    derivatives: np.ndarray
    span: slice


class Laplace(Objective):
    """The log-likelihood with the random effects integrated out, and any others maximised over.

    After the coefficients, ``x`` has each term's θ, in the coordinates of the term's ``to_theta``.

    Attributes
    ----------
    structure : Structure
        The structure of all the terms.
    random_structure : Structure
        The structure of the terms that are integrated out.
    """

    def __init__(
        self, design: TrainingDesign, family: Family, penalty: Penalty | None = None
    ) -> None:
        super().__init__(design, family, penalty)
        self.structure = Structure(design.latent)
        has_both_kinds = design.random and design.maximised
        self.random_structure = Structure(design.random) if has_both_kinds else self.structure
        self._structures_alone: dict[str, Structure] = {}

        self._n_coefficients = len(self.to_params)
        to_thetas = [term.to_theta for term in design.random.values()]
        self.to_params = linalg.block_diag(self.to_params, *to_thetas)
        self._z_lambda_derivatives = list(_z_lambda_derivatives(design))

    # Between the coordinates and the estimates

    def coordinates(self, params: np.ndarray) -> np.ndarray:
        """Return the ``x`` of some parameters: the coefficients, and then θ."""
        of_theta = slice(self._n_coefficients, None)
        theta_coordinates = np.linalg.solve(self.to_params[of_theta, of_theta], params[of_theta])
        return np.concatenate([super().coordinates(params), theta_coordinates])

    def effects(self, params: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the effects Λ u, as they follow the parameters in a vector of estimates."""
        theta = self.design.theta(params)
        effects = [
            term.effects(theta[key], u[self.structure.places[key]]).ravel()
            for key, term in self.design.latent.items()
        ]
        return np.concatenate(effects)

    def spherical(self, estimates: np.ndarray) -> np.ndarray:
        """Return the u of a vector of estimates."""
        theta = self.design.theta(estimates)
        u = np.zeros(self.structure.size)
        for key, effects in self.design.effects(estimates).items():
            u[self.structure.places[key]] = self.design.latent[key].spherical(theta[key], effects)
        return u

    # The value

    def conditional(self, x: np.ndarray) -> Conditional:
        """Return the function f(u) at ``x``."""
        theta = self.design.theta(self.to_params @ x)
        fixed = self.at(x)
        for term in self.design.latent.values():
            if term.share_at_origin is not None:
                fixed[term.predictor] = fixed[term.predictor] + term.share_at_origin
        return Conditional(self.design, self.family, self.structure, fixed, theta)

    def solve(self, x: np.ndarray, u: np.ndarray, tolerance: float) -> Solution | None:
        """Return the solution at ``x``, without the penalty; None if the mode is not found.

        The search starts from ``u``, and ends at a Newton decrement of ``tolerance``. The value and
        its derivatives allow for the step that remains, to first order.
        """
        conditional = self.conditional(x)
        if self.design.maximised and self.design.random:
            return self._maximise_integral(x, conditional, u, max(tolerance * _TIGHTER, _TIGHTEST))
        mode = conditional.mode(u, tolerance)
        if mode is None:
            return None
        if not self.design.maximised:
            return self._integrated(x, mode)

        # There is nothing to integrate: the likelihood is a profile over the effects.
        at_mode = Solution(x, mode.rows.value.sum(), mode, mode.rows.first, {}, 0 * x)
        score = self._maximised_score(at_mode.by_predictor)
        return _after_step(at_mode, mode, score, _factor(mode).solve(score))

    def _maximise_integral(
        self, x: np.ndarray, conditional: Conditional, u: np.ndarray, tolerance: float
    ) -> Solution | None:
        """Maximise the integral over the random effects by the effects that are not random.

        Each round finds the joint mode of f plus a linear term, which stands for the pull of the
        log-determinant on the maximised effects. It then integrates, and measures that pull afresh.
        """
        pull = None
        # Each round's decrement is compared with that of two rounds before.
        decrements = [np.inf, np.inf]
        for _ in range(_ROUNDS):
            joint_mode = conditional.mode(u, tolerance, extra_score=pull)
            if joint_mode is None:
                return None
            given_maximised = conditional.given(joint_mode.x, self.random_structure)
            random_mode = given_maximised.mode(self._random_part(joint_mode.x), tolerance)
            if random_mode is None:
                return None
            solution = self._integrated(x, random_mode)

            score = self._maximised_score(solution.by_predictor)
            step = _factor(joint_mode).solve(score)
            decrement = score @ step
            if decrement < 2 * max(tolerance, joint_mode.gradient @ joint_mode.step):
                return _after_step(solution, joint_mode, score, step)
            if decrement > decrements[-2]:  # The rounds have begun to circle or to diverge.
                return None
            decrements.append(decrement)
            u = joint_mode.x + step
            pull = score - self._maximised_score(joint_mode.rows.first)
        return None

    def _random_part(self, u: np.ndarray) -> np.ndarray:
        """Return the random effects among all of u, numbered as in ``self.random_structure``."""
        random_u = np.empty(self.random_structure.size)
        for key, places in self.random_structure.places.items():
            random_u[places] = u[self.structure.places[key]]
        return random_u

    def _maximised_score(self, by_predictor: RowParameters) -> np.ndarray:
        """Return the derivative by each maximised effect in u, with 0 for the random effects."""
        score = np.zeros(self.structure.size)
        for key, term in self.design.maximised.items():
            totals = np.bincount(term.codes, by_predictor[term.predictor], len(term.levels))
            score[self.structure.places[key][:, 0]] = totals
        return score

    def integrate(self, mode: Point) -> Integral:
        """Return Laplace's approximation. `Quadrature` replaces this method alone."""
        structure = mode.conditional.structure
        factor = _factor(mode)
        scores = mode.rows.first
        products = [
            scores[name] * mode.x[index]
            for name, index in zip(structure.predictors, structure.index, strict=True)
        ]
        log_det_ratio = mode.conditional.precision.log_det - factor.log_det
        decrement = mode.gradient @ mode.step  # The remaining step would raise f by half of this.
        value = mode.value + (log_det_ratio + decrement) / 2
        return Integral(value, scores, products, mode.gradient, factor.selected_inverse())

    # The gradient

    def _integrated(self, x: np.ndarray, mode: Point) -> Solution:
        """Integrate round a mode, and take steps 1 to 3 of the gradient."""
        conditional = mode.conditional
        structure = conditional.structure
        integral = self.integrate(mode)
        reading = structure.training_reading(conditional.z_lambda)
        cov_u_eta, cov_eta = structure.covariances(
            reading, integral.covariances, _low_rank(mode), conditional.factors
        )
        by_log_det = _log_det_gradient(mode, cov_eta)
        adjoint = _factor(mode).solve(conditional.score(by_log_det) + integral.gradient)

        indirect = _moved_scores(by_log_det, mode, adjoint)  # All of by_predictor but l'.
        by_predictor = {name: part + integral.scores[name] for name, part in indirect.items()}

        by_slot = {}
        for s, (slot, index) in enumerate(zip(structure.slots, structure.index, strict=True)):
            name = slot.predictor
            total = (
                integral.products[s]
                + indirect[name] * mode.x[index]
                + mode.rows.first[name] * adjoint[index]
            )
            for other_name, covariance in cov_u_eta[s].items():
                total = total + mode.rows.second_by(name, other_name) * covariance
            by_slot[slot] = total

        by_precision = self._precision_gradient(mode, integral, adjoint)
        # The integral allows for what the remaining step does to f. This adds what it does to the
        # log-determinant: adjoint - step is inverse(H) (Z Λ)' by_log_det.
        value = integral.value + (adjoint - mode.step) @ mode.gradient
        return Solution(x, float(value), mode, by_predictor, by_slot, by_precision)

    def _precision_gradient(
        self, mode: Point, integral: Integral, adjoint: np.ndarray
    ) -> np.ndarray:
        """Return ``by_precision``: the gradient by ``x`` through Q and the dense terms' Λ."""
        conditional = mode.conditional
        structure = conditional.structure
        # Below, the row of `to_params` for an entry of θ is that entry's derivative by x.
        theta_spans = self.design.layout.theta
        u = mode.x
        gradient = np.zeros(len(self.to_params))

        for key, derivatives in conditional.precision_derivatives.items():
            for j, derivative in derivatives.items():
                d_q = structure.join({key: derivative})
                trace = structure.trace(d_q, integral.covariances)
                by_theta = (d_q.log_det - trace) / 2 - (u / 2 + adjoint) @ structure.times(d_q, u)
                gradient += by_theta * self.to_params[theta_spans[key].start + j]

        for key, span in structure.spans.items():
            root = _low_rank(mode)[span]  # This term's block of inverse(H) is root @ root.T.
            for j, relative in enumerate(conditional.relative_derivatives[key]):
                a_u = multiply(relative, u[span])
                minus_d_q_u = a_u + multiply(relative, u[span], transposed=True)
                trace = np.vdot(root, multiply(relative, root))
                d_log_det_lambda = (relative if relative.ndim == 1 else relative.diagonal()).sum()
                by_theta = trace + (u[span] / 2 + adjoint[span]) @ minus_d_q_u - d_log_det_lambda
                # That allows for the remaining step only to first order. But A is as large as
                # 1 / sd, so beside an sd near 0 the step's square counts too.
                by_theta += mode.step[span] @ multiply(relative, mode.step[span])
                gradient += by_theta * self.to_params[theta_spans[key].start + j]
        return gradient

    def gradient(self, solution: Solution) -> np.ndarray:
        """Return the gradient of a solution's value by ``x``."""
        gradient = solution.by_precision.copy()
        for name, predictor in self.design.predictors.items():
            gradient[self.slices[name]] = solution.by_predictor[name] @ predictor.basis.q
        for j, slot, derivative in self._z_lambda_derivatives:
            gradient[j] += derivative @ solution.by_slot[slot]
        return gradient

    def row_scores(self, solution: Solution, profiled: Collection[str]) -> np.ndarray:
        """Return the gradient split by row, of shape (n, len(x)), without ``by_precision``.

        If a set of rows shares no effect with the others, its scores add up to the gradient of its
        own log-likelihood. A sandwich estimator needs those sums.

        ``profiled`` has the keys of the terms whose effects are estimates, and so follow ``x``.
        """
        scores = np.zeros((self.design.table.size, len(solution.x)))
        for name, predictor in self.design.predictors.items():
            scores[:, self.slices[name]] = solution.by_predictor[name][:, None] * predictor.basis.q
        for j, slot, derivative in self._z_lambda_derivatives:
            scores[:, j] += derivative * solution.by_slot[slot]
        if profiled:
            _, mode_slopes = self.curvature(solution)
            for key in profiled:
                term = self.design.latent[key]
                row_slopes = mode_slopes[self.structure.places[key][term.codes, 0]]
                scores += solution.by_predictor[term.predictor][:, None] * row_slopes
        return scores

    # The Hessian

    def curvature(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Return a cheap approximation to the Hessian, and the derivative of the mode by ``x``.

        Let J be the derivative of the rows' predictors by ``x`` at a fixed u, and let ``cross`` be
        J' l'' Z Λ. The approximation is

            J' l'' J + cross inverse(H) cross'.

        For the coefficients it lacks only the log-determinant's part. For θ it is the average
        information (Gilmour, Thompson and Cullis 1995). An entry of θ that acts through Q, or
        through a dense Λ, has as its column of J the Z Λ s of a `_Variate`.

        Returns
        -------
        hessian : ndarray of shape (len(x), len(x))
        mode_slopes : ndarray of shape (size, len(x))
        """
        mode = solution.mode
        size = len(solution.x)
        n_coefficients = self._n_coefficients
        n_theta = size - n_coefficients

        # One solve with H serves ``cross`` and the rest of the derivative of g by θ. That rest is
        # d(Z Λ)' l' for a sparse Λ, and Q s for a variate.
        right_sides = np.zeros((size + n_theta, self.structure.size))
        cross = right_sides[:size]
        rest_of_g = right_sides[size:]

        eta_by_theta = np.zeros((n_theta, self.design.table.size))
        for j, slot, derivative in self._z_lambda_derivatives:
            index = self.structure.index[self.structure.slots.index(slot)]
            scores = derivative * mode.rows.first[slot.predictor]
            eta_by_theta[j - n_coefficients] += derivative * mode.x[index]
            rest_of_g[j - n_coefficients] += np.bincount(index, scores, self.structure.size)

        jacobian = [
            _Columns(name, predictor.basis.q.T, self.slices[name])
            for name, predictor in self.design.predictors.items()
        ]
        direct_moves = []
        for key, term in self.design.random.items():
            span = self.design.layout.theta[key]
            in_theta = slice(span.start - n_coefficients, span.stop - n_coefficients)
            for variate in self._variates(key, mode):
                eta_shift = mode.conditional.z_lambda_u(variate.shift)[term.predictor]
                eta_by_theta[in_theta] += np.outer(variate.by_coordinate, eta_shift)
                rest_of_g[in_theta] += np.outer(variate.by_coordinate, variate.q_shift)
                direct_moves.append((span, np.outer(variate.direct_move, variate.by_coordinate)))
            jacobian.append(_Columns(term.predictor, eta_by_theta[in_theta], span))

        hessian = self._weighted_products(mode, jacobian, cross)
        solved = _factor(mode).solve(right_sides.T.copy())
        mode_slopes = solved[:, :size]
        hessian += cross @ mode_slopes
        mode_slopes[:, n_coefficients:] += solved[:, size:]
        for span, move in direct_moves:
            mode_slopes[:, span] += move
        return hessian, mode_slopes

    def _weighted_products(
        self, mode: Point, jacobian: list[_Columns], cross: np.ndarray
    ) -> np.ndarray:
        """Return J' l'' J, and write J' l'' Z Λ into ``cross``. The two share J' l''."""
        hessian = np.zeros((len(cross), len(cross)))
        for i, left in enumerate(jacobian):
            weighted = {
                name: left.derivatives * mode.rows.second_by(left.predictor, name)
                for name in self.design.predictors
            }
            for right in jacobian[i:]:
                block = weighted[right.predictor] @ right.derivatives.T
                hessian[left.span, right.span] = block
                hessian[right.span, left.span] = block.T
            for j in range(len(left.derivatives)):
                by_predictor = {name: matrix[j] for name, matrix in weighted.items()}
                cross[left.span.start + j] = mode.conditional.score(by_predictor)
        return hessian

    def _variates(self, key: str, mode: Point) -> Iterator[_Variate]:
        """Yield a variate for each entry of a term's θ that acts through a dense Λ or through Q."""
        term = self.design.latent[key]
        conditional = mode.conditional
        u = mode.x

        if key in self.structure.spans:  # Q is the identity, and dQ stands for -(A + A').
            span = self.structure.spans[key]
            for j, relative in enumerate(conditional.relative_derivatives[key]):
                a_u = multiply(relative, u[span])
                a_transposed_u = multiply(relative, u[span], transposed=True)
                shift = np.zeros(len(u))
                shift[span] = (a_transposed_u + a_u) / 2
                direct_move = np.zeros(len(u))
                direct_move[span] = (a_transposed_u - a_u) / 2
                yield _Variate(term.to_theta[j], shift, shift, direct_move)

        for j, derivative in conditional.precision_derivatives[key].items():
            places = self.structure.places[key].ravel()
            q_shift = self.structure.times(self.structure.join({key: derivative}), u) / -2
            shift = np.zeros(len(u))
            shift[places] = self._prior_factor(key, conditional).solve(q_shift[places])
            yield _Variate(term.to_theta[j], shift, q_shift, shift)

    def _prior_factor(self, key: str, conditional: Conditional) -> Cholesky:
        """Return the factor of one term's Q."""
        term = self.design.latent[key]
        if key not in self._structures_alone:
            self._structures_alone[key] = Structure({key: term})
        alone = self._structures_alone[key]
        no_information = [np.zeros(len(term.codes))] * len(alone.pairs)
        return alone.factorize(no_information, alone.join({key: conditional.precisions[key]}))


def mean_less_mode(mode: Point) -> np.ndarray:
    """Return how far the mean of exp(f) is from its mode, to first order in l'''.

    That is inverse(H) (Z Λ)' by_log_det (Tierney, Kass and Kadane 1989).
    """
    conditional = mode.conditional
    factor = _factor(mode)
    reading = conditional.structure.training_reading(conditional.z_lambda)
    _, cov_eta = conditional.structure.covariances(
        reading, factor.selected_inverse(), _low_rank(mode), conditional.factors
    )
    return factor.solve(conditional.score(_log_det_gradient(mode, cov_eta)))


def _log_det_gradient(mode: Point, cov_eta: dict[tuple[str, str], np.ndarray]) -> RowParameters:
    """Return ``by_log_det``: the derivative of -log det H / 2 by each row's predictors."""
    design = mode.conditional.design
    by_log_det = {name: np.zeros(design.table.size) for name in design.predictors}
    for a in sorted({name for name, _ in cov_eta}):
        step = _STEP
        if a == "mu" and mode.conditional.family.is_canonical:
            # A step in log lam is 1 / nu as long in the log of the mean.
            step *= np.exp(min(mode.at["phi"].mean(), 0))
        for pair, rise in _rises_of_second(mode, a, step).items():
            for b, c in {pair, pair[::-1]}:  # l'''[a, b, c] is rise / (2 step).
                if (a, b) in cov_eta and c in by_log_det:
                    by_log_det[c] += cov_eta[a, b] * rise / (4 * step)
    return by_log_det


def _rises_of_second(mode: Point, name: str, step: float) -> dict[tuple[str, str], np.ndarray]:
    """Return the rise in each l'' as one predictor goes from a step below to a step above."""

    def second_after(change: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
        return mode.conditional.log_pmf(mode.at | {name: mode.at[name] + change}).second

    steps = np.array([[step], [-step]])
    if mode.conditional.design.table.size >= 2 * BLOCK:
        above = second_after(steps[0])
        below = second_after(steps[1])
        return {pair: above[pair] - below[pair] for pair in above}
    # Both sides in one call share the kernel's work, but take twice the memory. An l'' that has
    # no axis for the sides does not depend on this predictor.
    return {
        pair: sides[0] - sides[1] if sides.ndim == 2 else np.zeros_like(sides)
        for pair, sides in second_after(steps).items()
    }


def _z_lambda_derivatives(design: TrainingDesign) -> Iterator[_ZLambdaDerivative]:
    """Yield those derivatives of Z Λ that are not 0. Λ is linear in ``x``, so they are constant."""
    for key, term in design.random.items():
        if term.is_dense:
            continue
        first_coordinate = design.layout.theta[key].start
        for j, d_lambda in enumerate(term.covariance_factor(term.to_theta.T)):
            for column, d_column in enumerate(d_lambda.T):
                if d_column.any():
                    slot = Slot(key, column, term.predictor)
                    yield _ZLambdaDerivative(first_coordinate + j, slot, term.matrix @ d_column)


def _factor(mode: Point) -> Cholesky:
    """Return the factor of H, which a mode always has."""
    assert mode.factor is not None
    return mode.factor


def _low_rank(mode: Point) -> np.ndarray:
    """Return the root of the dense terms' part of inverse(H); empty if there are no such terms."""
    return mode.factor.low_rank if isinstance(mode.factor, Bordered) else np.empty(0)


def _moved_scores(scores: RowParameters, mode: Point, change: np.ndarray) -> RowParameters:
    """Return scores + l'' Z Λ change: each row's scores after a small change in u."""
    eta_changes = mode.conditional.z_lambda_u(change)
    moved = {}
    for name in mode.conditional.design.predictors:
        total = scores[name]
        for changed_name, eta_change in eta_changes.items():
            total = total + mode.rows.second_by(changed_name, name) * eta_change
        moved[name] = total
    return moved


def _after_step(solution: Solution, mode: Point, score: np.ndarray, step: np.ndarray) -> Solution:
    """Allow for the Newton ``step`` that the maximised effects' ``score`` still asks for.

    ``mode`` is that of all the effects, and becomes the mode of the solution.
    """
    return solution._replace(
        value=solution.value + score @ step / 2,
        mode=mode,
        by_predictor=_moved_scores(solution.by_predictor, mode, step),
    )
