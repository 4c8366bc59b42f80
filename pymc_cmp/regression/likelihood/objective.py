"""The log-likelihood of a design under a family, as a function of orthogonal coordinates."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family

Penalty = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
"""Maps the parameters to a term added to the log-likelihood, its gradient and its Hessian."""

# The relative rounding error of the terms that cancel in a log probability.
_ROUNDING = 1e-14
# Many rows are taken about this many at a time. Longer arrays outgrow the processor's caches, and
# the allocator fetches each afresh from the system.
BLOCK = 50_000


def rounding(design: TrainingDesign, family: Family, at: RowParameters) -> float:
    """Return the error that cancellation leaves in a log-likelihood. It grows with the counts."""
    terms = family.cancelling(at) * design.log_factorial
    return _ROUNDING * float(terms @ design.weights if design.is_weighted else terms.sum())


class Objective:
    """The log-likelihood plus any penalty, over ``x``, each predictor's coordinates in its basis.

    Attributes
    ----------
    to_params : ndarray
        The matrix that maps ``x`` to the user's coefficients.
    """

    def __init__(
        self, design: TrainingDesign, family: Family, penalty: Penalty | None = None
    ) -> None:
        self.design, self.family, self.penalty = design, family, penalty
        self.slices, size = design.layout.slices, len(design.layout.names)
        self.to_params = np.zeros((size, size))
        for name, span in self.slices.items():
            self.to_params[span, span] = design.predictors[name].basis.r_inverse

    def coordinates(self, params: np.ndarray) -> np.ndarray:
        """Return the ``x`` of some coefficients."""
        predictors = self.design.predictors
        return np.concatenate([predictors[k].basis.r @ params[s] for k, s in self.slices.items()])

    def nearest(self, at: RowParameters) -> np.ndarray:
        """Return the ``x`` that comes closest to these values of the predictors."""
        return np.concatenate([p.nearest(at[k]) for k, p in self.design.predictors.items()])

    def at(self, x: np.ndarray) -> RowParameters:
        """Evaluate the predictors."""
        at = {k: p.at_coordinates(x[self.slices[k]]) for k, p in self.design.predictors.items()}
        return self.design.table.bounds | at

    def penalised(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the penalty, with its gradient and its Hessian by ``x``."""
        if not self.penalty:
            return 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        value, slope, curvature = self.penalty(self.to_params @ x)
        return value, slope @ self.to_params, self.to_params.T @ curvature @ self.to_params

    def parts(self, codes: np.ndarray) -> list[tuple[Self, slice]]:
        """Cut many rows into runs of whole levels, each with its objective; few are not cut."""
        if (count := len(codes) // BLOCK) < 2:
            return []
        ends = np.bincount(codes).cumsum()
        cuts = np.unique([0, *np.searchsorted(ends, np.linspace(0, ends[-1], count + 1)[1:]) + 1])
        part_of = np.repeat(np.arange(len(cuts) - 1, dtype=np.uint16), np.diff(cuts))
        order = np.argsort(part_of[codes], kind="stable")  # In linear time, for this type.
        found = []
        for rows, levels in zip(np.split(order, ends[cuts[1:-1] - 1]), pairwise(cuts), strict=True):
            is_run = rows[-1] - rows[0] == len(rows) - 1  # A slice copies nothing.
            part = self.design.part(
                slice(rows[0], rows[-1] + 1) if is_run else rows, slice(*levels)
            )
            found.append((type(self)(part, self.family), slice(*levels)))
        return found

    @cached_property
    def _parts(self) -> list[Self]:
        return [part for part, _ in self.parts(np.arange(self.design.table.size))] or [self]

    def evaluate(self, x: np.ndarray) -> Evaluation:
        """Return the value, the gradient and the Hessian."""
        (value, gradient, hessian), noise = self.penalised(x), 0.0
        for part in self._parts:
            noise += (own := part.likelihood(x)).noise
            value, gradient, hessian = (
                value + own.value,
                gradient + own.gradient,
                hessian + own.hessian,
            )
        return Evaluation(x, float(value), gradient, hessian, noise)

    def likelihood(self, x: np.ndarray) -> Evaluation:
        """Evaluate all the rows at once, without the penalty."""
        design, at = self.design, self.at(x)
        at["mu"] = np.broadcast_to(at["mu"], design.response.shape)
        rows = self.family.log_pmf(design.response, at, True, design.log_factorial)

        def weighted(values: np.ndarray) -> np.ndarray:
            is_plain = not design.is_weighted and values.shape == design.weights.shape
            return values if is_plain else values * design.weights

        value = weighted(rows.value).sum()
        noise = rounding(design, self.family, at) + 100 * _ROUNDING * abs(value)
        gradient, hessian = np.empty(len(x)), np.zeros((len(x), len(x)))
        bases = {name: predictor.basis.q for name, predictor in design.predictors.items()}
        for name, q in bases.items():
            gradient[self.slices[name]] = weighted(rows.first[name]) @ q
        for (a, b), second in rows.second.items():
            if a in bases and b in bases:
                block = (bases[b].T * weighted(second)) @ bases[a]
                hessian[self.slices[a], self.slices[b]] = block.T
                hessian[self.slices[b], self.slices[a]] = block
        return Evaluation(x, float(value), gradient, hessian, noise)
