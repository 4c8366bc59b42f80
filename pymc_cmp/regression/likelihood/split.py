"""The likelihood with latent terms as a sum over the parts of a large design.

With one grouping factor the levels are independent, so the log-likelihood and its derivatives are
sums over runs of levels. A run is small enough for the processor's caches.
"""

from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.likelihood.laplace import Laplace, Solution


class Solutions(NamedTuple):
    """The objective and its gradient at ``x``, the effects' mode, and each part's own solution."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    u: np.ndarray
    parts: list[Solution]

    @property
    def mode_decrement(self) -> float:
        """Newton's decrement where the searches for the mode ended."""
        return sum(float(part.mode.gradient @ part.mode.step) for part in self.parts)


class _Part(NamedTuple):
    """The objective of a run of levels, and the slice of u that holds their effects."""

    objective: Laplace
    effects: slice


def _parts_of(whole: Laplace) -> list[_Part]:
    """Cut an objective into parts. There is one if it is small, or its levels are dependent."""
    structure = whole.structure
    width = len(structure.slots)
    runs = whole.parts(structure.index[0] // width) if structure.is_block_diagonal else []
    if not runs:
        return [_Part(whole, slice(None))]
    return [
        _Part(objective, slice(levels.start * width, levels.stop * width))
        for objective, levels in runs
    ]


class Split:
    """Solves an objective a part at a time, and adds its penalty."""

    def __init__(self, whole: Laplace) -> None:
        self._whole = whole
        self._parts = _parts_of(whole)

    def solve(self, x: np.ndarray, u: np.ndarray, tolerance: float) -> Solutions | None:
        """Return the objective and its gradient at ``x``; None if a part's mode is not found.

        The search for the mode starts from ``u``, and ends at a Newton decrement of ``tolerance``.
        """
        value, gradient, _ = self._whole.penalty_at(x)
        solutions = []
        for objective, effects in self._parts:
            solution = objective.solve(x, u[effects], tolerance / len(self._parts))
            if solution is None:
                return None
            value = value + solution.value
            gradient = gradient + objective.gradient(solution)
            solutions.append(solution)
        mode = np.concatenate([solution.u for solution in solutions])
        return Solutions(x, value, gradient, mode, solutions)

    def curvature(self, solutions: Solutions) -> tuple[np.ndarray, np.ndarray]:
        """Return the approximate Hessian and the mode's derivative, as `Laplace.curvature` does."""
        _, _, hessian = self._whole.penalty_at(solutions.x)
        mode_slopes = []
        for part, solution in zip(self._parts, solutions.parts, strict=True):
            part_hessian, part_slopes = part.objective.curvature(solution)
            hessian = hessian + part_hessian
            mode_slopes.append(part_slopes)
        return hessian, np.concatenate(mode_slopes)
