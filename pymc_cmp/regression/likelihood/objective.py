"""The log-likelihood of a design under a family, as a function of orthogonal coordinates.

Each predictor a (mu, phi or psi) has a matrix X = q r, where q' q = n I for n rows. So the
coordinates x[a] = r β[a] are in the predictor's units, and its value in the rows is
η[a] = q[a] x[a] + offset. If l is a row's log-probability, l' and l'' its derivatives by the
predictors, and w its weight,

    value = sum(w l),
    gradient[a] = q[a]' (w l'[a]),
    Hessian[a, b] = q[a]' diag(w l''[a, b]) q[b].

In x the Hessian is well conditioned, whatever the scales and the correlations of the covariates.
"""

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
    terms = family.log_factorial_multiple(at) * design.log_factorial
    total = terms @ design.weights if design.is_weighted else terms.sum()
    return _ROUNDING * float(total)


class Objective:
    """The log-likelihood plus any penalty, as a function of the coordinates ``x``.

    Attributes
    ----------
    slices : dict
        Each predictor's part of ``x``.
    to_params : ndarray
        The matrix that maps ``x`` to the user's coefficients.
    """

    def __init__(
        self, design: TrainingDesign, family: Family, penalty: Penalty | None = None
    ) -> None:
        self.design = design
        self.family = family
        self.penalty = penalty
        self.slices = design.layout.slices
        n_coefficients = len(design.layout.names)
        self.to_params = np.zeros((n_coefficients, n_coefficients))
        for name, span in self.slices.items():
            self.to_params[span, span] = design.predictors[name].basis.r_inverse

    def coordinates(self, params: np.ndarray) -> np.ndarray:
        """Return the ``x`` of some coefficients."""
        predictors = self.design.predictors
        return np.concatenate(
            [predictors[name].basis.r @ params[span] for name, span in self.slices.items()]
        )

    def nearest(self, at: RowParameters) -> np.ndarray:
        """Return the ``x`` that comes closest to these values of the predictors."""
        return np.concatenate(
            [
                predictor.nearest_coordinates(at[name])
                for name, predictor in self.design.predictors.items()
            ]
        )

    def at(self, x: np.ndarray) -> RowParameters:
        """Return the rows' bounds, and their predictors at ``x`` without any latent terms."""
        return self.design.table.bounds | {
            name: predictor.at_coordinates(x[self.slices[name]])
            for name, predictor in self.design.predictors.items()
        }

    def penalty_at(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the penalty alone, with its gradient and its Hessian by ``x``."""
        if not self.penalty:
            return 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        value, gradient, hessian = self.penalty(self.to_params @ x)
        return value, gradient @ self.to_params, self.to_params.T @ hessian @ self.to_params

    def evaluate(self, x: np.ndarray) -> Evaluation:
        """Return the value, the gradient and the Hessian, with the penalty."""
        value, gradient, hessian = self.penalty_at(x)
        noise = 0.0
        for block in self._blocks:
            evaluation = block.likelihood(x)
            value = value + evaluation.value
            gradient = gradient + evaluation.gradient
            hessian = hessian + evaluation.hessian
            noise += evaluation.noise
        return Evaluation(x, float(value), gradient, hessian, noise)

    def likelihood(self, x: np.ndarray) -> Evaluation:
        """Evaluate all the rows at once, without the penalty."""
        design = self.design
        at = self.at(x)
        at["mu"] = np.broadcast_to(at["mu"], design.response.shape)
        rows = self.family.log_pmf(design.response, at, True, design.log_factorial)

        def weighted(values: np.ndarray) -> np.ndarray:
            # Even weights of 1 are needed to spread a shared value over the rows.
            if design.is_weighted or values.shape != design.weights.shape:
                return values * design.weights
            return values

        value = weighted(rows.value).sum()
        noise = rounding(design, self.family, at) + 100 * _ROUNDING * abs(value)

        bases = {name: predictor.basis.q for name, predictor in design.predictors.items()}
        gradient = np.empty(len(x))
        for name, q in bases.items():
            gradient[self.slices[name]] = weighted(rows.first[name]) @ q
        hessian = np.zeros((len(x), len(x)))
        for (a, b), second in rows.second.items():
            if a in bases and b in bases:
                block = (bases[b].T * weighted(second)) @ bases[a]
                hessian[self.slices[a], self.slices[b]] = block.T
                hessian[self.slices[b], self.slices[a]] = block
        return Evaluation(x, float(value), gradient, hessian, noise)

    @cached_property
    def _blocks(self) -> list[Self]:
        """Objectives whose likelihoods add up to this one's, each on about `BLOCK` rows."""
        parts = self.parts(np.arange(self.design.table.size))
        return [part for part, _ in parts] if parts else [self]

    def parts(self, codes: np.ndarray) -> list[tuple[Self, slice]]:
        """Cut many rows into parts of about `BLOCK`, without dividing any level.

        ``codes`` has each row's level. Each part is an objective without the penalty, and the run
        of levels that it holds. If the rows are too few to cut, the list is empty.
        """
        n_parts = len(codes) // BLOCK
        if n_parts < 2:
            return []
        rows_up_to_level = np.bincount(codes).cumsum()
        even_ends = np.linspace(0, len(codes), n_parts + 1)[1:]
        last_levels = np.searchsorted(rows_up_to_level, even_ends)
        cuts = np.unique([0, *(last_levels + 1)])  # Part j has the levels from cuts[j].

        # NumPy's stable sort takes linear time on 16-bit integers.
        part_of_level = np.repeat(np.arange(len(cuts) - 1, dtype=np.uint16), np.diff(cuts))
        order = np.argsort(part_of_level[codes], kind="stable")
        rows_by_part = np.split(order, rows_up_to_level[cuts[1:-1] - 1])

        parts = []
        for rows, (start, stop) in zip(rows_by_part, pairwise(cuts), strict=True):
            levels = slice(start, stop)
            design = self.design.part(_as_slice_if_consecutive(rows), levels)
            parts.append((type(self)(design, self.family), levels))
        return parts


def _as_slice_if_consecutive(rows: np.ndarray) -> np.ndarray | slice:
    """Return rising row numbers as a slice, where that can be done, as a slice copies nothing."""
    if rows[-1] - rows[0] == len(rows) - 1:
        return slice(rows[0], rows[-1] + 1)
    return rows
