"""What a maximum-likelihood fit knows of its latent effects, and how surely."""

import numpy as np

from pymc_cmp.regression.design import Design, RowParameters, sd_of
from pymc_cmp.regression.families import AT_LIMIT
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.quadrature import integrated
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.terms import Structure

Covariances = dict[tuple[str, str], np.ndarray]
"""A value for each row, for each pair of predictors in either order."""


class FittedEffects:
    """The normal approximation to the effects, given the counts and the estimates."""

    def __init__(self, spec: Specification, maximum: Maximum) -> None:
        self._design, self._maximum, self._solution = spec.design, maximum, None
        self._objective = objective = integrated(spec.design, spec.family)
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
        inverse = dict(zip(structure.pairs, factor.selected_inverse(), strict=False))
        for key, term in self._design.random.items():
            own = [s for s, slot in enumerate(structure.slots) if slot.key == key]
            levels, rows = np.unique(term.codes, return_index=True)
            blocks = np.array([[inverse[min(s, t), max(s, t)][rows] for s in own] for t in own])
            scale = term.covariance_factor(self._theta[key])
            found[key][levels] = np.sqrt(np.einsum("js,stl,jt->lj", scale, blocks, scale))
        return found

    def scores(self) -> np.ndarray:
        """Return each row's part in the gradient, along the root of the estimates' covariance."""
        if self._solution is None:
            return np.full((self._design.table.size, self._root.shape[1]), np.nan)
        return self._objective.row_scores(self._solution) @ self._root

    def uncertainty(self, design: Design) -> tuple[RowParameters, Covariances]:
        """Carry the effects' uncertainty to the predictors of some rows.

        Returns their change along each column of the root of the estimates' covariance, as the
        effects follow the estimates; and their covariances if those were known.
        """
        shape, objective = (design.table.size, self._root.shape[1]), self._objective
        changes = {term.predictor: np.zeros(shape) for term in design.latent.values()}
        if self._solution is None:
            return {name: np.nan * x for name, x in changes.items()}, {}
        mode, slopes = self._solution.mode, objective.curvature(self._solution)[1] @ self._root
        for key, term in design.latent.items():
            places, theta = objective.structure.places[key], self._theta[key]
            moved = np.moveaxis(slopes[places], -1, 0) @ term.covariance_factor(theta).T
            if theta.size:
                errors = design.theta(self._maximum.root.T)[key]
                moved += self._solution.u[places] @ term.covariance_factor(errors).mT
            changes[term.predictor] += term.at(moved).T
        structure, given = Structure(self._design.latent, design.latent), mode.conditional
        inverse = structure.factorize(
            given.information(mode.rows), given.precision
        ).selected_inverse()
        z_lambda = structure.z_lambda(design.latent, self._theta)
        return changes, structure.covariances(z_lambda, inverse[-len(structure.pairs) :])[1]


def errors_of_sds(design: Design, maximum: Maximum, at: RowParameters) -> RowParameters:
    """Return the change in the sd of each predictor of new levels along each column of the root."""
    changes: RowParameters = {}
    for key, term in design.random.items():
        span, name = design.layout.theta[key], sd_of(term.predictor)
        z_lambda = term.matrix @ term.covariance_factor(maximum.params[span])
        slopes = np.einsum(
            "na,jab,nb->nj", term.matrix, term.lambda_derivatives, z_lambda, optimize=True
        )
        slopes /= np.where(at[name] > 0, at[name], 1)[:, None]
        changes[name] = changes.get(name, 0) + slopes @ maximum.root[span]
    return changes
