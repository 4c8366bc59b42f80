"""What a maximum-likelihood fit knows of its group effects, and how surely."""

from dataclasses import replace

import numpy as np

from pymc_cmp.regression.design import Design, RowParameters, spread_of
from pymc_cmp.regression.fitting import Maximum, Specification
from pymc_cmp.regression.fitting.mixed.laplace import Laplace
from pymc_cmp.regression.fitting.mixed.pattern import Pattern
from pymc_cmp.regression.fitting.mixed.precision import Precision

# A parameter at a limit is put this far out, where it is at that limit to the last bit.
_FAR_OUT = 60.0


class FittedEffects:
    """The normal approximation to the effects, given the counts and the estimates."""

    def __init__(self, spec: Specification, maximum: Maximum) -> None:
        design = self._design = spec.design
        self._objective, self._maximum = Laplace(design, spec.family), maximum
        self.roots = {
            k: design.groups[k].root(maximum.params[s]) for k, s in design.layout.roots.items()
        }
        u = np.zeros(self._objective.pattern.size)
        for key, effects in design.effects(maximum.estimates).items():
            u[self._objective.pattern.places[key]] = effects @ np.linalg.pinv(self.roots[key]).T
        params = np.nan_to_num(maximum.params, posinf=_FAR_OUT, neginf=-_FAR_OUT)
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

    def uncertainty(self, design: Design, slopes: RowParameters) -> tuple[np.ndarray, np.ndarray]:
        """Carry the effects' uncertainty to a quantity with these slopes by the predictors.

        Returns its change along each column of the root of the estimates' covariance, as the
        effects follow the estimates; and its variance if those were known.
        """
        rows, root = design.table.size, self._maximum.root
        if self._solution is None:
            return np.full((rows, root.shape[1]), np.nan), np.full(rows, np.nan)
        objective, solution = self._objective, self._solution
        drift = objective.curvature(solution)[1] @ np.linalg.solve(objective.to_params, root)
        spread = np.zeros((rows, root.shape[1]))
        for key, grouping in design.groups.items():
            places, changes = (
                objective.pattern.places[key],
                grouping.root(root[design.layout.roots[key]].T),
            )
            moves = (
                solution.u[places] @ changes.mT
                + np.moveaxis(drift[places], -1, 0) @ self.roots[key].T
            )
            spread += slopes[grouping.predictor][:, None] * grouping.at(moves).T

        # The new rows join the old with no weight, to bring their entries of the inverse in.
        joined = {
            key: replace(old, codes=np.concatenate([old.codes, design.groups[key].codes]))
            for key, old in self._design.groups.items()
        }
        weights = solution.conditional.weights(solution.mode.rows)
        precision = Precision(
            pattern := Pattern(joined), {k: np.pad(w, (0, rows)) for k, w in weights.items()}
        )
        loads = [
            slopes[slot.predictor]
            * (design.groups[slot.key].matrix @ self.roots[slot.key][:, slot.column])
            for slot in pattern.slots
        ]
        variance = np.zeros(rows)
        for (s, t), covariance in precision.covariances().items():
            variance += (1 + (s != t)) * loads[s] * loads[t] * covariance[self._design.table.size :]
        return spread, variance


def spread_of_new(
    design: Design, maximum: Maximum, at: RowParameters, slopes: RowParameters
) -> np.ndarray:
    """Return a quantity's change, through the sds of new groups, along each column of the root."""
    spread = np.zeros((design.table.size, maximum.root.shape[1]))
    for key, grouping in design.groups.items():
        span, name = design.layout.roots[key], spread_of(grouping.predictor)
        loads, (j, k) = grouping.matrix @ grouping.root(maximum.params[span]), grouping.entries
        factor = slopes[name] / np.where(at[name] > 0, at[name], 1)
        spread += factor[:, None] * (grouping.matrix[:, j] * loads[:, k]) @ maximum.root[span]
    return spread
