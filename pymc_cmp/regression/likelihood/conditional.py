"""The group effects given the parameters: their mode, and the precision there."""

from typing import NamedTuple

import numpy as np

from pymc_cmp.counts import Derivatives
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.pattern import Pattern
from pymc_cmp.regression.likelihood.precision import Precision, SlotPairs

# Steps are halved this often in all. A search that needs more is pressed against a wall.
_MAX_STEPS, _MAX_HALVINGS = 60, 60
# No step may move a row's predictor further than this, as the likelihood is exponential in it.
_LONGEST = 3.0


class Mode(NamedTuple):
    """Standardised effects ``u``, and what the rows make of them.

    ``value`` is the rows' log-likelihood less u'u / 2, ``slope`` its gradient, and ``step``
    Newton's next step. ``rows`` are weighted.
    """

    u: np.ndarray
    at: RowParameters
    rows: Derivatives
    value: float
    slope: np.ndarray
    precision: Precision
    step: np.ndarray


def pair(one: str, other: str) -> tuple[str, str]:
    """Return the key of a second derivative."""
    return (one, other) if one <= other else (other, one)


class Conditional:
    """The effects are ``root @ u`` with u standard normal, so a variance of 0 is nothing special.

    Attributes
    ----------
    loads : list of ndarray
        For each slot, what a unit of its u adds to each row's predictor.
    """

    def __init__(
        self,
        design: TrainingDesign,
        family: Family,
        pattern: Pattern,
        fixed: RowParameters,
        roots: dict[str, np.ndarray],
    ) -> None:
        self.design, self.family, self.pattern, self._fixed = design, family, pattern, fixed
        self.loads = [
            design.groups[s.key].matrix @ roots[s.key][:, s.column] for s in pattern.slots
        ]
        self.names = [slot.predictor for slot in pattern.slots]

    def moves(self, u: np.ndarray) -> RowParameters:
        """Return what effects, or a stack of them, add to each predictor that has any."""
        found: RowParameters = {}
        for name, load, index in zip(self.names, self.loads, self.pattern.index, strict=True):
            move = load * u.take(index, axis=-1)
            found[name] = found[name] + move if name in found else move
        return found

    def pull(self, scores: RowParameters) -> np.ndarray:
        """Turn derivatives by each row's predictors into derivatives by u."""
        total = np.zeros(self.pattern.size)
        for name, load, index in zip(self.names, self.loads, self.pattern.index, strict=True):
            if name in scores:
                total += np.bincount(index, load * scores[name], self.pattern.size)
        return total

    def at(self, u: np.ndarray) -> RowParameters:
        """Evaluate the predictors."""
        at = self._fixed | {name: self._fixed[name] + x for name, x in self.moves(u).items()}
        return at | {"mu": np.broadcast_to(at["mu"], (*u.shape[:-1], self.design.table.size))}

    def rows(self, at: RowParameters) -> Derivatives:
        """Return the rows' weighted log-probabilities, with their derivatives."""
        design = self.design
        rows = self.family.log_pmf(design.response, at, True, design.log_factorial)
        return rows * design.weights if design.is_weighted else rows

    def weights(self, rows: Derivatives, concave: bool = False) -> SlotPairs:
        """Return each row's information between its slots; or a stand-in that is never negative."""
        found = {}
        for s, (one, load) in enumerate(zip(self.names, self.loads, strict=True)):
            for t in range(s, len(self.names)):
                bend = rows.second.get(pair(one, self.names[t]), 0.0)
                weight = -bend if not concave else np.abs(bend) * (one == self.names[t])
                found[s, t] = load * self.loads[t] * weight
        return found

    def find(self, u: np.ndarray, tolerance: float) -> Mode | None:
        """Climb from ``u`` until Newton's decrement is below the tolerance; None on failure."""
        at = self.at(u)
        rows = self.rows(at)
        value, spare = rows.value.sum() - u @ u / 2, _MAX_HALVINGS
        for _ in range(_MAX_STEPS if np.isfinite(value) else 0):
            slope, is_concave = self.pull(rows.first) - u, True
            if not np.isfinite(slope).all():
                return None
            try:
                precision = Precision(self.pattern, self.weights(rows))
            except np.linalg.LinAlgError:  # A row's log-probability need not be concave.
                try:
                    precision, is_concave = Precision(self.pattern, self.weights(rows, True)), False
                except np.linalg.LinAlgError:
                    return None
            step = precision.solve(slope)
            if not (decrement := slope @ step) > tolerance:
                return Mode(u, at, rows, value, slope, precision, step) if is_concave else None
            if decrement > 1 and not self.family.is_tied:
                step = self._shortened(step)
            for halvings in range(spare + 1):
                trial = u + step / 2**halvings
                rows = self.rows(at := self.at(trial))
                # Close to the mode, the gain is lost in rounding.
                if (reached := rows.value.sum() - trial @ trial / 2) > value - 1e-9 * abs(value):
                    break
            else:
                return None
            u, value, spare = trial, reached, spare - halvings
        return None

    def _shortened(self, step: np.ndarray) -> np.ndarray:
        """Limit a step: level by level where the levels are independent, and otherwise as one."""
        p, reach = self.pattern, np.max(np.abs(list(self.moves(step).values())), axis=0)
        if reach.max() <= _LONGEST:
            return step
        if p.rest:
            return step * _LONGEST / reach.max()
        longest = np.full(p.levels, _LONGEST)
        np.maximum.at(longest, p.codes, reach)
        return step * np.repeat(_LONGEST / longest, p.width)
