"""What a maximum-likelihood fit knows of its group effects, and how surely."""

from dataclasses import replace

import numpy as np

from pymc_cmp.regression.design import Design, RowParameters, spread_of
from pymc_cmp.regression.families import AT_LIMIT
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.pattern import Pattern
from pymc_cmp.regression.likelihood.precision import Precision
from pymc_cmp.regression.likelihood.quadrature import integrated
from pymc_cmp.regression.optimize import Maximum

Covariances = dict[tuple[str, str], np.ndarray]
"""A value for each row, for each pair of predictors in either order."""


class FittedEffects:
    """The normal approximation to the effects, given the counts and the estimates."""

    def __init__(self, spec: Specification, maximum: Maximum) -> None:
        design = self._design = spec.design
        self._objective, self._maximum = integrated(design, spec.family), maximum
        self.roots = {
            k: design.groups[k].root(maximum.params[s]) for k, s in design.layout.roots.items()
        }
        u = np.zeros(self._objective.pattern.size)
        for key, effects in design.effects(maximum.estimates).items():
            u[self._objective.pattern.places[key]] = effects @ np.linalg.pinv(self.roots[key]).T
        params = np.nan_to_num(maximum.params, posinf=AT_LIMIT, neginf=-AT_LIMIT)
        with np.errstate(all="ignore"):
            x = self._objective.coordinates(params)
            self._solution = (
                None if maximum.status == "stalled" else self._objective.solve(x, u, 1e-9)
            )

    def sds(self) -> dict[str, np.ndarray]:
        """Return each effect's conditional sd, levels by columns; NaN if the search stalled."""
        found = {key: np.full(g.shape, np.nan) for key, g in self._design.groups.items()}
        if self._solution is None:
            return found
        slots, between = self._objective.pattern.slots, self._solution.mode.precision.covariances()
        for key, grouping in self._design.groups.items():
            own = [s for s, slot in enumerate(slots) if slot.key == key]
            rows = np.unique(grouping.codes, return_index=True)[1]
            blocks = np.array([[between[min(s, t), max(s, t)][rows] for s in own] for t in own])
            found[key] = np.sqrt(
                np.einsum("js,stl,jt->lj", self.roots[key], blocks, self.roots[key])
            )
        return found

    def _root(self) -> np.ndarray:
        """Return the root of the estimates' covariance in the objective's coordinates."""
        return np.linalg.solve(self._objective.to_params, self._maximum.root)

    def scores(self) -> np.ndarray:
        """Return each row's part in the gradient, along the root of the estimates' covariance."""
        if self._solution is None:
            return np.full((self._design.table.size, self._maximum.root.shape[1]), np.nan)
        return self._objective.row_scores(self._solution) @ self._root()

    def uncertainty(self, design: Design) -> tuple[RowParameters, Covariances]:
        """Carry the effects' uncertainty to the predictors of some rows.

        Returns their change along each column of the root of the estimates' covariance, as the
        effects follow the estimates; and their covariances if those were known.
        """
        rows, root = design.table.size, self._maximum.root
        spreads = {g.predictor: np.zeros((rows, root.shape[1])) for g in design.groups.values()}
        if self._solution is None:
            return {name: np.nan * x for name, x in spreads.items()}, {}
        objective, solution = self._objective, self._solution
        drift = objective.curvature(solution)[1] @ self._root()
        for key, grouping in design.groups.items():
            places, changes = (
                objective.pattern.places[key],
                grouping.root(root[design.layout.roots[key]].T),
            )
            moves = (
                solution.u[places] @ changes.mT
                + np.moveaxis(drift[places], -1, 0) @ self.roots[key].T
            )
            spreads[grouping.predictor] += grouping.at(moves).T

        # The new rows join the old with no weight, to bring their entries of the inverse in.
        joined = {
            key: replace(old, codes=np.concatenate([old.codes, design.groups[key].codes]))
            for key, old in self._design.groups.items()
        }
        weights = solution.conditional.weights(solution.mode.rows)
        precision = Precision(
            pattern := Pattern(joined), {k: np.pad(w, (0, rows)) for k, w in weights.items()}
        )
        slots, between = pattern.slots, dict[tuple[str, str], np.ndarray]()
        loads = [design.groups[s.key].matrix @ self.roots[s.key][:, s.column] for s in slots]
        for (s, t), covariance in precision.covariances().items():
            part = loads[s] * loads[t] * covariance[self._design.table.size :]
            for a, b in {(s, t), (t, s)}:
                names = slots[a].predictor, slots[b].predictor
                between[names] = between.get(names, 0) + part
        return spreads, between


def spreads_of_new(design: Design, maximum: Maximum, at: RowParameters) -> RowParameters:
    """Return the change in the sd of each predictor of new groups along each column of the root."""
    spreads: RowParameters = {}
    for key, grouping in design.groups.items():
        span, name = design.layout.roots[key], spread_of(grouping.predictor)
        loads, (j, k) = grouping.matrix @ grouping.root(maximum.params[span]), grouping.entries
        slopes = grouping.matrix[:, j] * loads[:, k] / np.where(at[name] > 0, at[name], 1)[:, None]
        spreads[name] = spreads.get(name, 0) + slopes @ maximum.root[span]
    return spreads
