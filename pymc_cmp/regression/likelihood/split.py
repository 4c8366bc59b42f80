"""The likelihood with latent terms as a sum over the parts of a large design."""

from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.likelihood.laplace import Laplace, Solution


class Solutions(NamedTuple):
    """The objective at ``x``, the effects' mode, and each part's own solution."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    u: np.ndarray
    parts: list[Solution]


class Split:
    """Solves ``whole`` a run of levels at a time, if they are independent, and adds the penalty."""

    def __init__(self, whole: Laplace) -> None:
        self._whole, structure, width = whole, whole.structure, len(whole.structure.slots)
        parts = whole.parts(structure.index[0] // width) if structure.is_block_diagonal else []
        self._parts = [(part, slice(s.start * width, s.stop * width)) for part, s in parts]
        self._parts = self._parts or [(whole, slice(None))]

    def solve(self, x: np.ndarray, u: np.ndarray, tolerance: float) -> Solutions | None:
        """Do as `Laplace.solve` does."""
        (value, gradient, _), found = self._whole.penalised(x), []
        for part, span in self._parts:
            if (solution := part.solve(x, u[span], tolerance / len(self._parts))) is None:
                return None
            value, gradient = value + solution.value, gradient + part.gradient(solution)
            found.append(solution)
        return Solutions(x, value, gradient, np.concatenate([s.u for s in found]), found)

    def curvature(self, solutions: Solutions) -> tuple[np.ndarray, np.ndarray]:
        """Do as `Laplace.curvature` does."""
        pairs = zip(self._parts, solutions.parts, strict=True)
        hessians, slopes = zip(*(part.curvature(own) for (part, _), own in pairs), strict=True)
        return sum(hessians, self._whole.penalised(solutions.x)[2]), np.concatenate(slopes)
