"""Newton's method, safeguarded, for a smooth function of well-scaled coordinates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack

# The search ends when the Newton decrement, the squared length of the step in standard errors,
# falls below this. The last step is still taken, and squares the error once more.
TOLERANCE = 1e-9
# Where rounding in the gradient keeps the decrement from falling, a thousandth of a standard
# error is close enough.
_ROUNDING_TOLERANCE = 1e-6
# A maximum at infinity takes about one step for each factor of e in the decrement.
_MAX_STEPS = 100
# Steps are halved this often in all. A search that needs more is pressed against a wall.
_MAX_HALVINGS = 80


class Evaluation(NamedTuple):
    """A function's value and derivatives at ``x``, and the rounding error of the value.

    ``memo`` is whatever else the function wants to remember of the point.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    noise: float
    memo: Any = None

    @property
    def is_finite(self) -> bool:
        """Whether a step can be taken from here."""
        return math.isfinite(self.value + self.gradient.sum() + self.hessian.sum())

    @property
    def step(self) -> np.ndarray:
        """Newton's step or, where the function is not concave, a step that still ascends."""
        if not len(self.x):
            return self.x
        _, step, failed = lapack.dposv(-self.hessian, self.gradient)
        if not failed:
            return step
        scale = np.sqrt(np.abs(self.hessian.diagonal()))
        scale = np.maximum(scale, 1e-8 * max(scale.max(), 1.0))
        curvatures, axes = np.linalg.eigh(self.hessian / np.outer(scale, scale))
        curvatures = np.maximum(np.abs(curvatures), 1e-12)
        return axes @ (axes.T @ (self.gradient / scale) / curvatures) / scale


Point = TypeVar("Point", bound=Any)
"""An `Evaluation`, or a record with the same names that finds its step without a dense Hessian."""


def ascend(
    evaluate: Callable[[np.ndarray], Point],
    point: Point,
    *,
    step_length: Callable[[Point, np.ndarray], Any] = lambda point, step: 1.0,
    tolerance: float = TOLERANCE,
    takes_last_step: bool = True,
) -> tuple[Point, bool]:
    """Climb from ``point``; return the last point and whether the function had levelled off.

    ``step_length`` gives the largest share of a step, or of each of its coordinates, that may be
    tried; 0 ends the search.
    """
    previous, halvings = np.inf, 0
    for _ in range(_MAX_STEPS if point.is_finite else 0):
        decrement = float(point.gradient @ (step := point.step))
        is_last = decrement < tolerance or previous <= decrement < _ROUNDING_TOLERANCE
        if is_last and not takes_last_step:
            return point, True
        if math.isnan(decrement) or not np.count_nonzero(share := step_length(point, step)):
            return point, False
        step = share * step
        while True:
            trial = evaluate(point.x + step)
            # Armijo's rule, allowing for gains too small to show in the value.
            gain = trial.value - point.value + point.noise
            if trial.is_finite and gain >= 1e-4 * (point.gradient @ step):
                break
            if is_last or halvings == _MAX_HALVINGS:
                return point, is_last
            step, halvings = step / 2, halvings + 1
        if is_last:
            return trial, True
        point, previous = trial, decrement
    return point, False
