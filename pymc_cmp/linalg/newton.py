"""Newton's method, safeguarded, for a smooth function of well-scaled coordinates.

With the gradient g and the Hessian H, the step is -inverse(H) g, and the *decrement* is g' step.
Where H is not negative definite, its eigenvalues are replaced by minus their sizes. A step is
halved until it meets Armijo's rule, and the search ends when the decrement is small.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

# The search ends when the Newton decrement, the squared length of the step in standard errors,
# falls below this. The last step is still taken, and squares the error once more.
TOLERANCE = 1e-9
# Where rounding in the gradient keeps the decrement from falling, a thousandth of a standard
# error is close enough.
_ROUNDING_TOLERANCE = 1e-6
# Towards a maximum at infinity, each step divides the decrement by only about e.
_MAX_STEPS = 100
# Steps are halved this often in all. A search that needs more is pressed against a wall.
_MAX_HALVINGS = 80
# Armijo's rule: a step must gain at least this share of what the gradient promises.
_ARMIJO = 1e-4


def diagonal_scale(matrix: np.ndarray) -> np.ndarray:
    """Return the s for which a symmetric matrix over s s' has a diagonal of 1 or -1.

    A diagonal entry that is only rounding error is raised, or the rest of its row would explode.
    """
    scale = np.sqrt(np.abs(matrix.diagonal()))
    return np.maximum(scale, 1e-8 * max(scale.max(), 1.0))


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
        """Whether the value and its derivatives are finite, so that a step can be taken."""
        return math.isfinite(self.value + self.gradient.sum() + self.hessian.sum())

    @property
    def step(self) -> np.ndarray:
        """Newton's step or, where the function is not concave, a step that still ascends."""
        if not len(self.x):
            return self.x
        _, step, failed = lapack.dposv(-self.hessian, self.gradient)
        if not failed:
            return step
        # Scale the Hessian to a unit diagonal, and take the size of its curvature along each axis.
        scale = diagonal_scale(self.hessian)
        curvatures, axes = np.linalg.eigh(self.hessian / np.outer(scale, scale))
        curvatures = np.maximum(np.abs(curvatures), 1e-12)
        return axes @ (axes.T @ (self.gradient / scale) / curvatures) / scale


class HasStep(Protocol):
    """What `ascend` reads: an `Evaluation`, or a record that steps without a dense Hessian."""

    @property
    def x(self) -> np.ndarray:
        """The coordinates."""

    @property
    def value(self) -> float:
        """The function's value."""

    @property
    def gradient(self) -> np.ndarray:
        """The function's gradient."""

    @property
    def noise(self) -> float:
        """The rounding error of the value."""

    @property
    def is_finite(self) -> bool:
        """Whether a step can be taken from here."""

    @property
    def step(self) -> np.ndarray:
        """Newton's step, or another that ascends."""


Point = TypeVar("Point", bound=HasStep)


def ascend(
    evaluate: Callable[[np.ndarray], Point],
    point: Point,
    *,
    step_length: Callable[[Point, np.ndarray], float | np.ndarray] = lambda point, step: 1.0,
    tolerance: float = TOLERANCE,
    takes_last_step: bool = True,
) -> tuple[Point, bool]:
    """Climb from ``point``; return the last point and whether the function had levelled off.

    Parameters
    ----------
    evaluate : callable
        Gives the point at some coordinates.
    point
        The start.
    step_length : callable
        Gives the largest share of a step, or of each of its coordinates, that may be tried. A share
        of 0 ends the search.
    tolerance : float
        The decrement below which the function has levelled off.
    takes_last_step : bool
        Whether to take the step whose decrement is below the tolerance.
    """
    if not point.is_finite:
        return point, False
    previous_decrement = np.inf
    n_halvings = 0
    for _ in range(_MAX_STEPS):
        step = point.step
        decrement = float(point.gradient @ step)
        has_stalled = previous_decrement <= decrement < _ROUNDING_TOLERANCE
        is_last = decrement < tolerance or has_stalled
        if is_last and not takes_last_step:
            return point, True
        if math.isnan(decrement):
            return point, False
        share = step_length(point, step)
        if not np.count_nonzero(share):
            return point, False

        step = share * step
        while True:
            trial = evaluate(point.x + step)
            gain = trial.value - point.value + point.noise  # A true gain may be lost in rounding.
            if trial.is_finite and gain >= _ARMIJO * (point.gradient @ step):
                break
            if is_last or n_halvings == _MAX_HALVINGS:
                return point, is_last
            step = step / 2
            n_halvings += 1

        if is_last:
            return trial, True
        point = trial
        previous_decrement = decrement
    return point, False
