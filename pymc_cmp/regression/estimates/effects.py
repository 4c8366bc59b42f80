"""What a maximum-likelihood fit knows of its latent effects, and how surely."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pymc_cmp.linalg import Bordered
from pymc_cmp.regression.design import Design, RowParameters, sd_of
from pymc_cmp.regression.families import AT_LIMIT
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.quadrature import integrated
from pymc_cmp.regression.likelihood.restricted import integrating
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.terms import DenseTerm, Structure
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
    """The normal approximation to the effects, given the counts and the estimates."""

    def __init__(self, spec: Specification, maximum: Maximum) -> None:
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
        assert self._solution and isinstance(self._solution.mode.factor, Bordered)
        return self._solution.mode.factor.low_rank[self._objective.structure.spans[key]]

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The change in u along each column of the root of the estimates' covariance."""
        assert self._solution
        return self._objective.curvature(self._solution)[1] @ self._root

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
            if not (term.is_dense or term.has_unseen):
                moved = moved @ term.covariance_factor(theta).T
                moved += u @ term.covariance_factor(errors).mT if theta.size else 0
                changes[term.predictor] += term.at(moved).T
                continue
            for j, h in enumerate(_STEP / np.abs(errors).max(axis=1).clip(1)):
                ends = [(theta + x * errors[j], u + x * moved[j]) for x in (h, -h)]
                above, below = (term.share(t, term.effects(t, x)) for t, x in ends)
                changes[term.predictor][:, j] += (above - below) / (2 * h)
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
        factor = structure.factorize(
            given.information(mode.rows), given.precision, given.border(mode.rows)
        )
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
                kriging = term.kriging(theta)[0][term.codes[rows] - term.shape[0]]
                z += sparse.csr_array(own[:, rows] * term.matrix[rows, 0] @ kriging).toarray()
            if isinstance(term, DenseTerm):
                z = times(term.whole_factor(theta), z.T, True).T
            else:
                z = (z.reshape(count, *term.shape) @ term.covariance_factor(theta)).reshape(z.shape)
            found[structure.places[key].ravel()] = z.T
        return found

    def conditional_factor(self, gradient: np.ndarray) -> np.ndarray:
        """Return a factor of the covariance, given the estimates, of values with this gradient."""
        if self._solution is None or (factor := self._solution.mode.factor) is None:
            return np.full((gradient.shape[1], 1), np.nan)
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        scale = np.linalg.norm(gradient, axis=0).clip(1e-300)
        values, axes = np.linalg.eigh((gradient / scale).T @ factor.solve(gradient / scale))
        return scale[:, None] * axes * np.sqrt(values * (values > 1e-14 * values.max()))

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
            further = np.zeros((len(places), len(moved[0])))
            further[:, places] = np.linalg.qr(np.vstack([*map(self._dense_root, keys)]).T, "r")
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


def errors_of_sds(design: Design, maximum: Maximum) -> RowParameters:
    """Return the change in the sd of each predictor of new levels along each column of the root."""
    first, sds = len(design.layout.names), [sd_of(name) for name in design.predictors]
    changes, params = dict[str, np.ndarray](), maximum.estimates
    for j, column in enumerate(maximum.root[first:].T):
        step, h = np.zeros(len(params)), _STEP / np.abs(column).max(initial=1)
        step[first : first + len(column)] = h * column
        above, below = design.at(params + step), design.at(params - step)
        for name in above.keys() & sds:
            own = changes.setdefault(name, np.zeros((design.table.size, maximum.root.shape[1])))
            own[:, j] = (above[name] - below[name]) / (2 * h)
    return changes
