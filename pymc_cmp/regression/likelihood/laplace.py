"""Laplace's approximation to the likelihood of a design with group effects, and its gradient."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.conditional import Conditional, Mode, pair
from pymc_cmp.regression.likelihood.objective import BLOCK, Objective, Penalty
from pymc_cmp.regression.likelihood.pattern import Pattern
from pymc_cmp.regression.likelihood.precision import SlotPairs

# The step in a predictor over which second derivatives are differenced, for the third.
_STEP = 1e-3


class Integral(NamedTuple):
    """The log of the integral over the effects, and what its gradient needs.

    Attributes
    ----------
    value : float
    scores : dict
        Each row's mean derivative by each predictor.
    products : list of ndarray
        For each slot, the mean of its u times that derivative.
    slope : ndarray
        The mean gradient by u.
    covariances : dict
        Minus twice the derivative of the value by each entry of the precision.
    """

    value: float
    scores: RowParameters
    products: list[np.ndarray]
    slope: np.ndarray
    covariances: SlotPairs


class Solution(NamedTuple):
    """The objective at ``x``, with the effects behind it.

    ``by_predictor`` and ``by_slot`` hold each row's part in the gradient.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    conditional: Conditional
    mode: Mode
    by_predictor: RowParameters
    by_slot: list[np.ndarray]

    @property
    def u(self) -> np.ndarray:
        """The best estimate of the mode."""
        return self.mode.u + self.mode.step


class Laplace(Objective):
    """``x`` goes on with the entries of each covariance's root, in its whitened columns.

    They have no bounds: a sign changes nothing, and a variance of 0 is an ordinary point. The
    determinant is that of the observed curvature, as in glmmTMB.
    """

    def __init__(
        self, design: TrainingDesign, family: Family, penalty: Penalty | None = None
    ) -> None:
        super().__init__(design, family, penalty)
        self.pattern, self.roots = Pattern(design.groups), design.layout.roots
        maps = []
        for grouping in design.groups.values():
            (rows, columns), whitening = grouping.entries, grouping.whitening
            maps.append(whitening[np.ix_(rows, rows)] * np.equal.outer(columns, columns))
        self.to_params = linalg.block_diag(self.to_params, *maps)
        self._white = {key: (g.matrix @ g.whitening).T.copy() for key, g in design.groups.items()}
        # For each entry of a root: the column that it scales, and the slot whose u it multiplies.
        slot_of = {(slot.key, slot.column): s for s, slot in enumerate(self.pattern.slots)}
        self._entries = [
            (self._white[key][j], slot_of[key, k])
            for key, grouping in design.groups.items()
            for j, k in zip(*grouping.entries, strict=True)
        ]

    def coordinates(self, params: np.ndarray) -> np.ndarray:
        """Return the ``x`` of some parameters."""
        tail = slice(len(self.design.layout.names), None)
        roots = np.linalg.solve(self.to_params[tail, tail], params[tail])
        return np.concatenate([super().coordinates(params), roots])

    def conditional(self, x: np.ndarray) -> Conditional:
        """Return the effects' distribution at ``x``."""
        params, groups = self.to_params @ x, self.design.groups
        roots = {key: groups[key].root(params[span]) for key, span in self.roots.items()}
        return Conditional(self.design, self.family, self.pattern, self.at(x), roots)

    def integrate(self, conditional: Conditional, mode: Mode) -> Integral:
        """Take the effects as normal round their mode."""
        scores, slots = mode.rows.first, zip(conditional.names, self.pattern.index, strict=True)
        products = [scores[name] * mode.u[index] for name, index in slots]
        value = mode.value - mode.precision.log_det / 2 + mode.slope @ mode.step / 2
        return Integral(value, scores, products, mode.slope, mode.precision.covariances())

    def solve(self, x: np.ndarray, u: np.ndarray, tolerance: float) -> Solution | None:
        """Return the value and its exact gradient, without the penalty; None on failure.

        The mode is found from ``u``, and what is left of the way is allowed for, to first order.
        """
        conditional = self.conditional(x)
        if (mode := conditional.find(u, tolerance)) is None:
            return None
        integral, names, second = (
            self.integrate(conditional, mode),
            conditional.names,
            mode.rows.second,
        )
        # Each slot's covariance with each predictor, and then the predictors' with one another.
        spreads: list[RowParameters] = [{} for _ in names]
        for (s, t), covariance in integral.covariances.items():
            for a, b in {(s, t), (t, s)}:
                spreads[a][names[b]] = (
                    spreads[a].get(names[b], 0) + covariance * conditional.loads[b]
                )
        between: dict[tuple[str, str], np.ndarray] = {}
        for name, load, spread in zip(names, conditional.loads, spreads, strict=True):
            for other, values in spread.items():
                between[name, other] = between.get((name, other), 0) + load * values
        skews = self._skews(conditional, mode, between)
        # The mode moves with the parameters, and the value with the mode by this much.
        adjoint = mode.precision.solve(conditional.pull(skews) + integral.slope)
        moves, scores = conditional.moves(adjoint), {}
        for name in self.design.predictors:
            bends = (
                second[pair(a, name)] * move for a, move in moves.items() if pair(a, name) in second
            )
            scores[name] = sum(bends, skews[name])
        by_slot = []
        for name, index, spread, product in zip(
            names, self.pattern.index, spreads, integral.products, strict=True
        ):
            direct = product + scores[name] * mode.u[index] + mode.rows.first[name] * adjoint[index]
            by_slot.append(
                sum(
                    (
                        second[pair(name, b)] * x
                        for b, x in spread.items()
                        if pair(name, b) in second
                    ),
                    direct,
                )
            )
        scores = {name: x + integral.scores[name] for name, x in scores.items()}
        gradient = np.concatenate(
            [scores[k] @ p.basis.q for k, p in self.design.predictors.items()]
            + [[column @ by_slot[slot] for column, slot in self._entries]]
        )
        value = integral.value + (adjoint - mode.step) @ mode.slope
        return Solution(x, float(value), gradient, conditional, mode, scores, by_slot)

    def row_scores(self, solution: Solution) -> np.ndarray:
        """Split the gradient by row. Rows that share no effect with others add up to their own."""
        predictors = self.design.predictors.items()
        return np.column_stack(
            [solution.by_predictor[k][:, None] * p.basis.q for k, p in predictors]
            + [column * solution.by_slot[slot] for column, slot in self._entries]
        )

    def _skews(
        self, conditional: Conditional, mode: Mode, between: dict[tuple[str, str], np.ndarray]
    ) -> RowParameters:
        """Return the derivative of minus half the log determinant by each row's predictors."""
        found = {name: np.zeros(self.design.table.size) for name in self.design.predictors}
        for a in set(conditional.names):
            steps = np.array([[_STEP], [-_STEP]])
            # Both sides in one call share the kernel's work, unless that costs much memory.
            blocks = [steps] if len(found[a]) < 2 * BLOCK else steps[:, None]
            sides = [conditional.rows(mode.at | {a: mode.at[a] + block}).second for block in blocks]
            for key in sides[0]:
                third = (np.atleast_2d(sides[0][key])[0] - np.atleast_2d(sides[-1][key])[-1]) / (
                    4 * _STEP
                )
                for b, c in {key, key[::-1]}:
                    if (a, b) in between and c in found:
                        found[c] += between[a, b] * third
        return found

    def curvature(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Return a cheap stand-in for the Hessian, and the derivative of the mode by ``x``.

        It is exact for the coefficients but for the determinant; for the roots it is the average
        of the observed and the expected information, as in linear mixed models.
        """
        conditional, mode, pattern = solution.conditional, solution.mode, self.pattern
        columns = [(k, p.basis.q.T, self.slices[k]) for k, p in self.design.predictors.items()]
        for j, (column, slot) in enumerate(self._entries, len(self.design.layout.names)):
            effect = column * mode.u[pattern.index[slot]]
            columns.append((conditional.names[slot], effect[None], slice(j, j + 1)))
        size, second = len(solution.x), mode.rows.second
        hessian, pulls = np.zeros((size, size)), np.empty((size, pattern.size))
        for name, matrix, span in columns:
            bent = {
                k: matrix * second[pair(name, k)]
                for k in self.design.predictors
                if pair(name, k) in second
            }
            for other, others, other_span in columns:
                if other in bent and other_span.start >= span.start:
                    hessian[span, other_span] = bent[other] @ others.T
            for j in range(len(matrix)):
                pulls[span.start + j] = conditional.pull({k: x[j] for k, x in bent.items()})
        hessian = np.triu(hessian) + np.triu(hessian, 1).T
        drift = mode.precision.solve(pulls.T.copy())
        hessian += pulls @ drift
        direct = np.zeros((pattern.size, len(self._entries)))
        for j, (column, slot) in enumerate(self._entries):
            scores = column * mode.rows.first[conditional.names[slot]]
            direct[:, j] = np.bincount(pattern.index[slot], scores, pattern.size)
        drift[:, size - len(self._entries) :] += mode.precision.solve(direct)
        return hessian, drift
