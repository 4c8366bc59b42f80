"""The uncertainty of a maximum-likelihood fit's latent effects.

A term's effects are Λ(θ) u. Given the counts and the parameters p, u is about normal, round its
mode û(p), with the precision P of Laplace's approximation. The parameters have the covariance R R',
where R is called their "root". So a function f(p, u) has about the variance

    | (df/dp + df/du dû/dp) R |^2  +  df/du P^-1 df/du'

(Kass and Steffey 1989). The first part is the error of the estimates, which the effects follow; a
change along one column of R is called a "move". The second is the "conditional" part.

Dense terms, such as smooths, form the border of P. Then P^-1 = A^-1 + L L', where A is the rest of
P, and L is the ``low_rank`` of P's Cholesky factor.

`terms/structure.py` calls P by the name H, and defines slots and the selected inverse. A row's
"share" of a term is what the term adds to that row's predictor.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pymc_cmp.linalg import Bordered, Cholesky
from pymc_cmp.regression.design import Design, RowParameters, sd_of
from pymc_cmp.regression.estimates.degrees import VANISHING
from pymc_cmp.regression.estimates.unseen import covariance_root
from pymc_cmp.regression.families.base import finite
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.quadrature import latent_objective
from pymc_cmp.regression.likelihood.restricted import integrating
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.terms import DenseTerm, LatentTerm, Structure
from pymc_cmp.regression.terms.dense import multiply

# Central differences are over this share of a standard error, or of a unit if that is less.
_STEP = 1e-5
# The Newton decrement to which the effects' mode is found at the estimates.
_TOLERANCE = 1e-9
# That under other parameters, as of a bootstrap, where only the scatter of the modes matters.
_REPLICATE_TOLERANCE = 1e-6
# A gradient may have this many sums times effects, which take 400 MB.
_MOST_GRADIENT_CELLS = 50_000_000

Covariances = dict[tuple[str, str], np.ndarray]
"""Each row's covariance of two predictors, under their names in either order."""


class FittedEffects:
    """The normal approximation to the effects, given the counts and the estimates.

    If the fit stalled there is no such approximation, and the errors are NaN.

    Parameters
    ----------
    spec : Specification
    maximum : Maximum
        Its root may be a robust one.
    smooth_moves : ndarray, optional
        For a robust covariance, which takes in the smooths' coefficients too. Along each column of
        R they then move by a further ``L @ smooth_moves``, and L L' leaves the conditional part.
    """

    def __init__(
        self, spec: Specification, maximum: Maximum, smooth_moves: np.ndarray | None = None
    ) -> None:
        self._design = spec.design
        self._maximum = maximum
        self._smooth_moves = smooth_moves
        self._theta = spec.design.theta(maximum.params)

        # Under REML the fit integrated over absorbed effects too, so they lie at the joint mode,
        # and do not maximise Laplace's value. Given no names, `integrating` only makes them random.
        is_joint = spec.design.reml and spec.design.random
        design = integrating(spec.design) if is_joint else spec.design
        objective = latent_objective(design, spec.family)
        self._objective = objective
        # R, in the objective's coordinates.
        self._root = np.linalg.solve(objective.to_params, maximum.root)

        self._solution = None
        if maximum.status != "stalled":
            with np.errstate(all="ignore"):
                u = objective.spherical(maximum.estimates)
                coordinates = objective.coordinates(finite(maximum.params))
                self._solution = objective.solve(coordinates, u, _TOLERANCE)

    # The conditional part

    def sds(self) -> dict[str, np.ndarray]:
        """Return the conditional sds of each random term's effects, as levels by columns."""
        terms = self._design.random
        factor = None if self._solution is None else self._solution.mode.factor
        if factor is None:
            return {key: np.full(term.shape, np.nan) for key, term in terms.items()}

        slot_pairs = self._objective.structure.pairs
        # A list: the entries of each pair of slots, then the diagonal, then the links.
        inverse = factor.selected_inverse()
        by_pair = dict(zip(slot_pairs, inverse[: len(slot_pairs)], strict=True))
        diagonal = inverse[len(slot_pairs)]
        sds = {}
        for key, term in terms.items():
            if term.is_dense:
                sds[key] = np.linalg.norm(self._effects_root(key), axis=1).reshape(term.shape)
            else:
                sds[key] = self._sparse_term_sds(key, by_pair, diagonal)
        return sds

    def _sparse_term_sds(
        self, key: str, by_pair: dict[tuple[int, int], np.ndarray], diagonal: np.ndarray
    ) -> np.ndarray:
        """Return the roots of the diagonal of Λ C Λ' for each level, where C is its block of P^-1.

        ``by_pair`` has each training row's entry of P^-1 for each pair of slots. ``diagonal`` is
        the diagonal of P^-1.
        """
        term = self._design.random[key]
        structure = self._objective.structure
        lambda_ = term.covariance_factor(self._theta[key])
        # A field may have levels without rows. Its Λ is diagonal, so the diagonal of P^-1 will do.
        sds = np.sqrt(diagonal[structure.places[key]] @ lambda_.T**2)

        slots = [number for number, slot in enumerate(structure.slots) if slot.key == key]
        levels, first_rows = np.unique(term.codes, return_index=True)
        blocks = np.array(
            [[by_pair[min(s, t), max(s, t)][first_rows] for s in slots] for t in slots]
        )
        sds[levels] = np.sqrt(np.einsum("js,stl,jt->lj", lambda_, blocks, lambda_))
        return sds

    def _conditional_precision(self, factor: Cholesky | None) -> Cholesky:
        """Return the factor whose inverse is the conditional part: that of P or, if robust, A."""
        assert factor
        if self._smooth_moves is None:
            return factor
        assert isinstance(factor, Bordered)
        return factor.given_border()

    def _u_root(self, key: str) -> np.ndarray:
        """Return a factor of the conditional covariance of a dense term's u: its rows of L."""
        assert self._solution
        factor = self._conditional_precision(self._solution.mode.factor)
        assert isinstance(factor, Bordered)
        return factor.low_rank[self._objective.structure.spans[key]]

    def _effects_root(self, key: str) -> np.ndarray:
        """Return a factor of the conditional covariance of a dense term's effects, Λ u."""
        assert self._solution
        lambda_ = self._solution.mode.conditional.factors[key]
        return multiply(lambda_, self._u_root(key))

    def _joint_effects_root(self, keys: list[str]) -> np.ndarray:
        """Return such a factor for several dense terms together, with no needless columns."""
        stacked = np.vstack([self._effects_root(key) for key in keys])
        return np.linalg.qr(stacked.T, "r").T

    def covariances(self, design: Design) -> Covariances:
        """Return the conditional covariances of the predictors in each of some rows."""
        if self._solution is None:
            return {}
        mode = self._solution.mode
        conditional = mode.conditional
        reading = self._objective.structure.reading(design.latent, self._theta)

        # P is factored again, so that its selected inverse has the entries that these rows need.
        structure = Structure(self._objective.design.latent, wanted=reading.entries)
        factor = structure.factorize(
            conditional.information(mode.rows), conditional.precision, conditional.border(mode.rows)
        )
        factor = self._conditional_precision(factor)
        n_training_entries = len(factor.pattern.entries) - len(reading.entries)
        inverse = factor.selected_inverse()[n_training_entries:]  # Those entries come last.
        low_rank = getattr(factor, "low_rank", None)
        return structure.covariances(reading, inverse, low_rank, conditional.factors).eta

    def gradient(
        self, design: Design, weights: sparse.sparray, slopes: RowParameters
    ) -> np.ndarray:
        """Return the gradient by u of some weighted sums over rows, as effects by sums.

        ``weights`` is sums by rows. ``slopes`` has the derivative of what is summed, in each row,
        by each predictor.
        """
        structure = self._objective.structure
        n_sums = weights.shape[0]
        if n_sums * structure.size > _MOST_GRADIENT_CELLS:
            raise ValueError(
                f"The errors of {n_sums:,} means over {structure.size:,} fitted effects would take "
                "too much memory. Choose some levels with at=, or pass groups='typical'."
            )
        gradient = np.zeros((structure.size, n_sums))
        for key, term in design.latent.items():
            if term.predictor in slopes:
                by_share = sparse.csr_array(weights * slopes[term.predictor])
                by_u = _slopes_by_u(term, self._theta[key], by_share)
                gradient[structure.places[key].ravel()] = by_u.T
        return gradient

    def conditional_factor(self, gradient: np.ndarray) -> np.ndarray:
        """Return a factor of the conditional covariance of some sums, given their `gradient`."""
        if self._solution is None or self._solution.mode.factor is None:
            return np.full((gradient.shape[1], 1), np.nan)
        factor = self._conditional_precision(self._solution.mode.factor)
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        return covariance_root(gradient.T @ factor.solve(gradient))

    # How the effects follow the estimates

    @cached_property
    def _u_moves(self) -> np.ndarray:
        """The change in u along each column of R: dû/dp R, as effects by columns."""
        assert self._solution
        _, mode_slopes = self._objective.curvature(self._solution)
        moves = mode_slopes @ self._root
        if self._smooth_moves is None:
            return moves
        assert isinstance(self._solution.mode.factor, Bordered)
        return moves + self._solution.mode.factor.low_rank @ self._smooth_moves

    def spherical_root(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the moves of a dense term's u, and a factor of its conditional covariance."""
        return self._u_moves[self._objective.structure.spans[key]], self._u_root(key)

    def predictor_moves(self, design: Design) -> RowParameters:
        """Return the moves that the effects give each predictor, as rows by columns of R.

        Rows that take only smooths get further columns, which hold the conditional part. Other
        rows have that in `covariances`.
        """
        n_rows = design.table.size
        terms = design.latent if design.view == "fitted" else design.smooths
        moves = {term.predictor: np.zeros((n_rows, self._root.shape[1])) for term in terms.values()}
        if self._solution is None:
            return {name: np.full_like(zeros, np.nan) for name, zeros in moves.items()}

        theta_moves = design.theta(self._maximum.root.T)
        for key, term in terms.items():
            places = self._objective.structure.places[key]
            u = self._solution.u[places]
            u_moves = np.moveaxis(self._u_moves[places], -1, 0)
            theta = self._theta[key]
            moves[term.predictor] += _share_moves(term, theta, u, theta_moves[key], u_moves)
        if design.view == "fitted":
            return moves

        root = self._joint_effects_root(list(terms))
        conditional = {name: np.zeros((n_rows, root.shape[1])) for name in moves}
        start = 0
        for term in terms.values():
            z = term.z
            conditional[term.predictor] += z @ root[start : start + z.shape[1]]
            start += z.shape[1]
        return {name: np.hstack([moves[name], conditional[name]]) for name in moves}

    def whole_root(self) -> np.ndarray:
        """Return a covariance factor of a whole vector of estimates: parameters, then effects.

        All the effects follow the parameters, but only the smooths have their conditional part.
        """
        root = self._maximum.root
        if self._solution is None:
            return np.nan * root
        params = self._maximum.params
        u = self._solution.u
        columns = []
        for params_move, u_move in zip(root.T, self._u_moves.T, strict=True):
            step = _STEP / np.abs(params_move).max(initial=1)
            above = self._objective.effects(params + step * params_move, u + step * u_move)
            below = self._objective.effects(params - step * params_move, u - step * u_move)
            columns.append(np.concatenate([params_move, (above - below) / (2 * step)]))

        smooths = list(self._design.smooths)
        if smooths:
            places = np.r_[tuple(self._design.layout.effects[key] for key in smooths)]
            smooths_root = self._joint_effects_root(smooths)
            conditional_columns = np.zeros((smooths_root.shape[1], len(columns[0])))
            conditional_columns[:, places] = smooths_root.T
            columns.extend(conditional_columns)
        return np.transpose(columns)

    @np.errstate(all="ignore")
    def estimates_under(self, params: np.ndarray) -> np.ndarray:
        """Return other parameters, followed by the effects' mode under them for the same counts.

        If that mode cannot be found, the fit's own effects follow.
        """
        effects = self._maximum.effects
        if self._solution is not None:
            finite_params = finite(params)
            conditional = self._objective.conditional(self._objective.coordinates(finite_params))
            mode = conditional.mode(self._solution.u, _REPLICATE_TOLERANCE)
            if mode is not None:
                effects = self._objective.effects(finite_params, mode.x + mode.step)
        return np.concatenate([params, effects])

    # What a sandwich needs

    @cached_property
    def given_theta(self) -> np.ndarray:
        """An orthonormal basis of the combinations of R's columns that leave θ alone."""
        n_coefficients = len(self._design.layout.names)
        return linalg.null_space(self._maximum.root[n_coefficients:])

    def penalty_parts(self) -> list[np.ndarray]:
        """Return factors of the information that is not in the rows, which a sandwich must keep.

        There is one for each smooth's penalty, and a last one for all that bears on θ. Each has a
        column for each column of R, and the information is its ``part.T @ part``. A smooth's
        penalty is |u|^2 / 2, so its part is the moves of u. The last part is a projection.
        """
        holding_theta = self.given_theta @ self.given_theta.T
        parts = []
        for key in self._design.smooths:
            u_moves, _ = self.spherical_root(key)
            parts.append(u_moves @ holding_theta)
        return [*parts, np.eye(len(holding_theta)) - holding_theta]

    def row_scores(self) -> RowParameters:
        """Return the derivative of the integrated log-likelihood by each row's predictors."""
        if self._solution is None:
            return dict.fromkeys(self._design.predictors, np.full(self._design.table.size, np.nan))
        return self._solution.by_predictor

    def scores(self) -> np.ndarray:
        """Return each row's part in the log-likelihood's gradient, as rows by columns of R."""
        if self._solution is None:
            return np.full((self._design.table.size, self._root.shape[1]), np.nan)
        return self._objective.row_scores(self._solution, self._design.maximised) @ self._root


def _slopes_by_u(term: LatentTerm, theta: np.ndarray, by_share: sparse.csr_array) -> np.ndarray:
    """Return the slopes of some sums by a term's u, given those by each row's share of the term.

    ``by_share`` is sums by rows, and the result is sums by effects.
    """
    by_effect = by_share @ term.expected_z(theta)
    if sparse.issparse(by_effect):
        by_effect = by_effect.toarray()

    # The effects are Λ u.
    if isinstance(term, DenseTerm):
        return multiply(term.whole_factor(theta), by_effect.T, True).T
    by_level = by_effect.reshape(len(by_effect), *term.shape)
    return (by_level @ term.covariance_factor(theta)).reshape(by_effect.shape)


def _share_moves(
    term: LatentTerm, theta: np.ndarray, u: np.ndarray, theta_moves: np.ndarray, u_moves: np.ndarray
) -> np.ndarray:
    """Return the change in each row's share of a term, as rows by moves.

    ``u`` is levels by columns. ``theta_moves`` and ``u_moves`` have the shapes of ``theta`` and
    ``u``, after a first axis for the moves.
    """

    def share(theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return term.share(theta, term.effects(theta, u))

    def slope(theta_move: np.ndarray, u_move: np.ndarray | float, step: float) -> np.ndarray:
        above = share(theta + step * theta_move, u + step * u_move)
        below = share(theta - step * theta_move, u - step * u_move)
        return (above - below) / (2 * step)

    if term.has_unseen:  # Kriging at another θ is dear, so each entry of θ is moved only once.
        by_u = term.share(theta, np.array([term.effects(theta, move) for move in u_moves]))
        by_theta = np.column_stack([slope(axis, 0.0, _STEP) for axis in np.eye(len(theta))])
        return by_u.T + by_theta @ theta_moves.T

    if term.is_dense:
        theta_sizes = np.abs(theta_moves).max(axis=1)
        u_sizes = np.abs(u_moves).max(axis=(1, 2))
        # A column that was scaled by VANISHING needs a step that undoes the scaling.
        is_vanishing = np.maximum(theta_sizes, u_sizes) < np.sqrt(VANISHING)
        steps = _STEP / np.where(is_vanishing, VANISHING, theta_sizes.clip(1))
        return np.column_stack(list(map(slope, theta_moves, u_moves, steps)))

    # Λ is linear in θ, so the product rule is exact.
    effect_moves = u_moves @ term.covariance_factor(theta).T
    if theta.size:
        effect_moves += u @ term.covariance_factor(theta_moves).mT
    return term.at(effect_moves).T


def unknown_sd_moves(design: Design, maximum: Maximum) -> RowParameters:
    """Return the moves of the sd of the effects that rows average over, as rows by columns of R.

    The keys are the `sd_of` each predictor that has such effects.
    """
    estimates = maximum.estimates
    moves: RowParameters = {}
    steps = _STEP * np.nan_to_num(np.linalg.norm(maximum.root, axis=1)).clip(1e-8, 1)
    for key in design.unseen_fields:  # The steps of `_share_moves`, whose kriging is still at hand.
        steps[design.layout.theta[key]] = _STEP
    for j in range(len(design.layout.names), design.layout.size):
        step = np.zeros(len(estimates))
        step[j] = steps[j]
        above = design.at(estimates + step)
        below = design.at(estimates - step)
        for name in map(sd_of, design.predictors):
            if name in above:
                slope = (above[name] - below[name]) / (2 * step[j])
                moves[name] = moves.get(name, 0) + np.outer(slope, maximum.root[j])
    return moves
