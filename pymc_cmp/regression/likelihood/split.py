"""A large design with one grouping factor, as the sum of independent runs of its levels."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.likelihood.laplace import Laplace, Solution
from pymc_cmp.regression.likelihood.objective import BLOCK


class Solutions(NamedTuple):
    """The objective at ``x``, the effects' mode, and each part's own solution."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    u: np.ndarray
    parts: list[Solution]


class Split:
    """Solves ``whole`` a part at a time, so that the work stays within the processor's caches.

    Crossed or nested factors stay whole.
    """

    def __init__(self, whole: Laplace) -> None:
        self._whole, pattern = whole, whole.pattern
        self._parts, self._spans = [whole], [slice(None)]
        if pattern.rest or (count := len(pattern.codes) // BLOCK) < 2:
            return
        ends = np.bincount(pattern.codes).cumsum()
        cuts = np.unique([0, *np.searchsorted(ends, np.linspace(0, ends[-1], count + 1)[1:]) + 1])
        part_of = np.repeat(np.arange(len(cuts) - 1, dtype=np.uint16), np.diff(cuts))
        order = np.argsort(part_of[pattern.codes], kind="stable")  # In linear time, for this type.
        self._parts = [
            type(whole)(whole.design.part(rows, slice(*levels)), whole.family)
            for rows, levels in zip(
                np.split(order, ends[cuts[1:-1] - 1]), pairwise(cuts), strict=True
            )
        ]
        self._spans = [slice(*span) for span in pairwise(cuts * pattern.width)]

    def solve(self, x: np.ndarray, u: np.ndarray, tolerance: float) -> Solutions | None:
        """Do as `Laplace.solve` does, and add the penalty."""
        found = []
        for part, span in zip(self._parts, self._spans, strict=True):
            if (solution := part.solve(x, u[span], tolerance / len(self._parts))) is None:
                return None
            found.append(solution)
        value, gradient, _ = self._whole.penalised(x)
        value, gradient = (
            value + sum(s.value for s in found),
            sum((s.gradient for s in found), gradient),
        )
        return Solutions(x, value, gradient, np.concatenate([s.u for s in found]), found)

    def curvature(self, solutions: Solutions) -> tuple[np.ndarray, np.ndarray]:
        """Do as `Laplace.curvature` does, and add the penalty."""
        pairs = zip(self._parts, solutions.parts, strict=True)
        hessians, drifts = zip(*(part.curvature(own) for part, own in pairs), strict=True)
        return sum(hessians, self._whole.penalised(solutions.x)[2]), np.concatenate(drifts)
