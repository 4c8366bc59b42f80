"""What a maximum-likelihood fit knows of its latent effects, and how surely."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pymc_cmp.linalg import Bordered, Cholesky
from pymc_cmp.regression.design import Design, RowParameters, sd_of
from pymc_cmp.regression.estimates.degrees import VANISHING
from pymc_cmp.regression.estimates.unseen import covariance_root
from pymc_cmp.regression.families import AT_LIMIT
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.quadrature import integrated
from pymc_cmp.regression.likelihood.restricted import integrating
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.terms import DenseTerm, LatentTerm, Structure
from pymc_cmp.regression.terms.dense import times
from pymc_cmp.regression.terms.field import KrigedField

# Differences are over this share of a standard error, or of a unit if that is less.
_STEP = 1e-5
# Rows of unseen levels are solved for in blocks of about this many cells.
_BLOCK = 2_000_000
# The most sums times effects, 400 MB.
_MOST_CELLS = 50_000_000

Covariances = dict[tuple[str, str], np.ndarray]
"""A value for each row, for each pair of predictors in either order."""


class FittedEffects:
    """The normal approximation to the effects, given the counts and the estimates.

    A robust covariance takes in the smooths' coefficients too. Along each column of its root they
    then make ``smooth_moves`` of their own, in their conditional sds, and have no further variance.
    """

    def __init__(
        self, spec: Specification, maximum: Maximum, smooth_moves: np.ndarray | None = None
    ) -> None:
        self._smooth_moves = smooth_moves
        self._design, self._maximum, self._solution = spec.design, maximum, None
        # Under REML absorbed effects are at the joint mode, and do not follow the log-determinant.
        is_joint = spec.design.reml and spec.design.random
        design = integrating(spec.design) if is_joint else spec.design
        self._objective = objective = integrated(design, spec.family)
        self._theta = spec.design.theta(maximum.params)
        # The root of the estimates' covariance, in the objective's coordinates.
        self._root = np.linalg.solve(objective.to_params, maximum.root)
        params = np.nan_to_num(maximum.params, posinf=AT_LIMIT, neginf=-AT_LIMIT)
        if maximum.status != "stalled":
            with np.errstate(all="ignore"):
                u = objective.spherical(maximum.estimates)
                self._solution = objective.solve(objective.coordinates(params), u, 1e-9)

    def sds(self) -> dict[str, np.ndarray]:
        """Return each random effect's conditional sd, levels by columns; NaN if the fit stalled."""
        found = {key: np.full(term.shape, np.nan) for key, term in self._design.random.items()}
        if self._solution is None or (factor := self._solution.mode.factor) is None:
            return found
        structure = self._objective.structure
        *inverse, diagonal = factor.selected_inverse()[: len(structure.pairs) + 1]
        pairs = dict(zip(structure.pairs, inverse, strict=True))
        for key, term in self._design.random.items():
            if term.is_dense:
                found[key] = np.linalg.norm(self._dense_root(key), axis=1).reshape(term.shape)
                continue
            own = [s for s, slot in enumerate(structure.slots) if slot.key == key]
            levels, rows = np.unique(term.codes, return_index=True)
            blocks = np.array([[pairs[min(s, t), max(s, t)][rows] for s in own] for t in own])
            scale = term.covariance_factor(self._theta[key])
            # A field may have levels without rows, and then its Λ is diagonal.
            found[key] = np.sqrt(diagonal[structure.places[key]] @ scale.T**2)
            found[key][levels] = np.sqrt(np.einsum("js,stl,jt->lj", scale, blocks, scale))
        return found

    def _dense_root(self, key: str) -> np.ndarray:
        """Return a factor of the covariance of a dense term's effects."""
        assert self._solution
        return times(self._solution.mode.conditional.factors[key], self._given_root(key))

    def _given_root(self, key: str) -> np.ndarray:
        assert self._solution
        factor = self._given_estimates(self._solution.mode.factor)
        assert isinstance(factor, Bordered)
        return factor.low_rank[self._objective.structure.spans[key]]

    def _given_estimates(self, factor: Cholesky | None) -> Cholesky:
        """Return the factor of what the columns of the root leave unknown of the effects."""
        assert factor
        if self._smooth_moves is None:
            return factor
        assert isinstance(factor, Bordered)
        return factor.given_border()

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The change in u along each column of the root of the estimates' covariance."""
        assert self._solution
        slopes = self._objective.curvature(self._solution)[1] @ self._root
        if self._smooth_moves is None:
            return slopes
        assert isinstance(self._solution.mode.factor, Bordered)
        return slopes + self._solution.mode.factor.low_rank @ self._smooth_moves

    def spherical_root(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """Return that change in a dense term's u, and a factor of its covariance given them."""
        return self._slopes[self._objective.structure.spans[key]], self._given_root(key)

    @cached_property
    def given_theta(self) -> np.ndarray:
        """An orthonormal basis of the combinations of the root's columns that leave θ alone."""
        return linalg.null_space(self._maximum.root[len(self._design.layout.names) :])

    def penalty_parts(self) -> list[np.ndarray]:
        """Return factors of the information that is not in the rows, which a sandwich must keep.

        That is the smooths' penalty and all that bears on θ, along the columns of the root.
        """
        given = self.given_theta @ self.given_theta.T
        parts = [self.spherical_root(key)[0] @ given for key in self._design.smooths]
        return [*parts, np.eye(len(given)) - given]

    def row_scores(self) -> RowParameters:
        """Return the derivative of the integrated log-likelihood by each row's predictors."""
        if self._solution is None:
            return dict.fromkeys(self._design.predictors, np.full(self._design.table.size, np.nan))
        return self._solution.by_predictor

    def scores(self) -> np.ndarray:
        """Return each row's part in the gradient, along the root of the estimates' covariance."""
        if self._solution is None:
            return np.full((self._design.table.size, self._root.shape[1]), np.nan)
        return self._objective.row_scores(self._solution) @ self._root

    def changes(self, design: Design) -> RowParameters:
        """Return that in some rows' predictors along each column of the estimates' root.

        The effects follow the estimates. Rows that take only smooths get further columns, in place
        of `covariances`.
        """
        shape, objective = (design.table.size, self._root.shape[1]), self._objective
        terms = design.latent if design.view == "fitted" else design.smooths
        changes = {term.predictor: np.zeros(shape) for term in terms.values()}
        if self._solution is None:
            return {name: np.nan * x for name, x in changes.items()}
        for key, term in terms.items():
            places, theta = objective.structure.places[key], self._theta[key]
            u, errors = self._solution.u[places], design.theta(self._maximum.root.T)[key]
            moved = np.moveaxis(self._slopes[places], -1, 0)
            changes[term.predictor] += _share_changes(term, theta, u, errors, moved)
        if design.view == "fitted":
            return changes
        roots = [self._dense_root(key) for key in terms]
        whole = np.linalg.qr(np.vstack(roots).T, "r").T
        more = {name: np.zeros((shape[0], whole.shape[1])) for name in changes}
        for term, root in zip(
            terms.values(), np.split(whole, np.cumsum([*map(len, roots)])), strict=False
        ):
            more[term.predictor] += term.z @ root
        return {name: np.hstack([x, more[name]]) for name, x in changes.items()}

    def covariances(self, design: Design) -> Covariances:
        """Return those of some rows' predictors, given the estimates."""
        if self._solution is None:
            return {}
        mode, seen = self._solution.mode, {k: term.seen() for k, term in design.latent.items()}
        structure, given = Structure(self._objective.design.latent, seen), mode.conditional
        information = given.information(mode.rows)
        factor = structure.factorize(information, given.precision, given.border(mode.rows))
        factor = self._given_estimates(factor)
        inverse = factor.selected_inverse()[len(factor.pattern.entries) - len(structure.pairs) :]
        z_lambda, low_rank = (
            structure.z_lambda(seen, self._theta),
            getattr(factor, "low_rank", None),
        )
        found = structure.covariances(z_lambda, inverse, low_rank, given.factors, seen)[1]
        kriged = [term.is_unseen for term in design.latent.values() if term.is_kriged]
        rows = np.flatnonzero(np.any(kriged, axis=0))
        for block in (
            np.array_split(rows, 1 + len(rows) * structure.size // _BLOCK) if len(rows) else ()
        ):
            own, each = design.take(block), sparse.eye_array(len(block), format="csr")
            names = {term.predictor for term in design.latent.values()}
            columns = {k: self.gradient(own, each, {k: np.ones(len(block))}) for k in names}
            for a, solved in ((a, factor.solve(x)) for a, x in columns.items()):
                for b, x in columns.items():
                    found[a, b][block] = np.einsum("un,un->n", solved, x)
        return found

    def gradient(self, design: Design, weights: Any, slopes: RowParameters) -> np.ndarray:
        """Return that by u of each weighted sum over rows, as a column, given their slopes."""
        structure, count = self._objective.structure, weights.shape[0]
        if count * structure.size > _MOST_CELLS:
            raise ValueError(
                f"The errors of {count:,} means over {structure.size:,} fitted effects would take "
                "too much memory. Choose some levels with at=, or pass groups='typical'."
            )
        found = np.zeros((structure.size, count))
        for key, term in (item for item in design.latent.items() if item[1].predictor in slopes):
            own, theta = sparse.csr_array(weights * slopes[term.predictor]), self._theta[key]
            z = sparse.csr_array(own @ term.seen().z).toarray()
            if isinstance(term, KrigedField) and term.has_unseen:
                rows = np.flatnonzero(term.is_unseen)
                kriging = term.kriging_weights(theta)[term.codes[rows] - term.shape[0]]
                z += sparse.csr_array(own[:, rows] * term.matrix[rows, 0] @ kriging).toarray()
            if isinstance(term, DenseTerm):
                z = times(term.whole_factor(theta), z.T, True).T
            else:
                z = (z.reshape(count, *term.shape) @ term.covariance_factor(theta)).reshape(z.shape)
            found[structure.places[key].ravel()] = z.T
        return found

    def conditional_factor(self, gradient: np.ndarray) -> np.ndarray:
        """Return a factor of the covariance, given the estimates, of values with this gradient."""
        if self._solution is None or self._solution.mode.factor is None:
            return np.full((gradient.shape[1], 1), np.nan)
        factor = self._given_estimates(self._solution.mode.factor)
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        return covariance_root(gradient.T @ factor.solve(gradient))

    def whole_root(self) -> np.ndarray:
        """Return a covariance factor of the estimates, with the effects that follow them.

        Only the smooths have their own uncertainty too.
        """
        root, (objective, layout) = self._maximum.root, (self._objective, self._design.layout)
        if self._solution is None:
            return np.nan * root
        params, u, moved = self._maximum.params, self._solution.u, []
        for column, slope in zip(root.T, self._slopes.T, strict=True):
            h = _STEP / np.abs(column).max(initial=1)
            above, below = (objective.effects(params + x * column, u + x * slope) for x in (h, -h))
            moved.append(np.r_[column, (above - below) / (2 * h)])
        if keys := list(self._design.smooths):
            places = np.r_[tuple(layout.effects[key] for key in keys)]
            triangle = np.linalg.qr(np.vstack([*map(self._dense_root, keys)]).T, "r")
            further = np.zeros((len(triangle), len(moved[0])))
            further[:, places] = triangle
            moved += list(further)
        return np.transpose(moved)

    @np.errstate(all="ignore")
    def given(self, params: np.ndarray) -> np.ndarray:
        """Return other parameters, followed by the effects' mode under them for the same counts."""
        objective, found = self._objective, None
        finite = np.nan_to_num(params, posinf=AT_LIMIT, neginf=-AT_LIMIT)
        if self._solution:
            conditional = objective.conditional(objective.coordinates(finite))
            found = conditional.mode(self._solution.u, 1e-6)
        effects = objective.effects(finite, found.x + found.step) if found else None
        return np.r_[params, self._maximum.effects if effects is None else effects]


def _share_changes(
    term: LatentTerm, theta: np.ndarray, u: np.ndarray, theta_moves: np.ndarray, u_moves: np.ndarray
) -> np.ndarray:
    """Return the change in each row's share of a term, as a column for each move of θ and of u."""

    def slope(theta_move: np.ndarray, u_move: np.ndarray | float, step: float) -> np.ndarray:
        ends = [(theta + x * theta_move, u + x * u_move) for x in (step, -step)]
        above, below = (term.share(theta, term.effects(theta, u)) for theta, u in ends)
        return (above - below) / (2 * step)

    if term.has_unseen:  # Kriging at another θ is dear, so each entry of θ is moved only once.
        by_u = term.share(theta, np.array([term.effects(theta, move) for move in u_moves]))
        by_theta = np.column_stack([slope(axis, 0.0, _STEP) for axis in np.eye(len(theta))])
        return by_u.T + by_theta @ theta_moves.T
    if term.is_dense:
        largest = np.abs(theta_moves).max(axis=1)
        is_vanishing = np.maximum(largest, np.abs(u_moves).max(axis=(1, 2))) < np.sqrt(VANISHING)
        steps = _STEP / np.where(is_vanishing, VANISHING, largest.clip(1))
        return np.column_stack(list(map(slope, theta_moves, u_moves, steps)))
    moved_effects = u_moves @ term.covariance_factor(theta).T
    if theta.size:
        moved_effects += u @ term.covariance_factor(theta_moves).mT
    return term.at(moved_effects).T


def errors_of_sds(design: Design, maximum: Maximum) -> RowParameters:
    """Return the change in the sd of each predictor of new levels along each column of the root."""
    sds = [sd_of(name) for name in design.predictors]
    params = maximum.estimates
    changes: RowParameters = {}
    for j in range(len(design.layout.names), design.layout.size):
        step = np.zeros(len(params))
        step[j] = _STEP * np.clip(np.nan_to_num(np.linalg.norm(maximum.root[j])), 1e-8, 1)
        above = design.at(params + step)
        below = design.at(params - step)
        for name in above.keys() & sds:
            slope = (above[name] - below[name]) / (2 * step[j])
            changes[name] = changes.get(name, 0) + np.outer(slope, maximum.root[j])
    return changes
