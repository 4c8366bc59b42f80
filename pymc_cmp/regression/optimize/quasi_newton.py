"""Correct an approximate information matrix by what the last few steps have shown.

Over a step s the gradient falls by y. If the information B were exact, y would be about B s. The
update of Broyden, Fletcher, Goldfarb and Shanno (Nocedal and Wright 2006, chapter 6),

    B <- B + y y' / (s'y) - B s s'B / (s'B s),

makes it so, and keeps B positive definite. Here B starts afresh at each point, from the objective's
own approximation, and takes the updates of the remembered steps, the oldest first.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_cmp.linalg.newton import diagonal_scale

# A step is used only if its curvature s'y is between these multiples of s'Bs. Any other was taken
# too far from here to say anything of the present neighbourhood.
_LEAST_RATIO = 0.02
_GREATEST_RATIO = 50


class Visit(NamedTuple):
    """A point of a search with latent terms.

    Attributes
    ----------
    x, gradient : ndarray of shape (k,)
        The coordinates, and the objective's gradient by them.
    u : ndarray of shape (m,)
        The mode of the spherical effects.
    mode_jacobian : ndarray of shape (m, k)
        The derivative of that mode by the coordinates.
    mode_decrement : float
        Newton's decrement where the search for that mode ended.
    """

    x: np.ndarray
    gradient: np.ndarray
    u: np.ndarray
    mode_jacobian: np.ndarray
    mode_decrement: float

    def predicted_mode(self, x: np.ndarray) -> np.ndarray:
        """Extrapolate the effects' mode to other coordinates."""
        return self.u + self.mode_jacobian @ (x - self.x)


def corrected(information: np.ndarray, path: list[Visit]) -> np.ndarray:
    """Make an information matrix positive definite, and update it by each step of a path."""
    information = _positive_definite(information)
    for before, after in pairwise(path):
        step = after.x - before.x
        fall = before.gradient - after.gradient
        expected_fall = information @ step
        curvature = step @ fall
        expected_curvature = step @ expected_fall
        if _LEAST_RATIO * expected_curvature < curvature < _GREATEST_RATIO * expected_curvature:
            seen = fall[:, None] * (fall / curvature)
            expected = expected_fall[:, None] * (expected_fall / expected_curvature)
            information = information + (seen - expected)
    return information


def _positive_definite(matrix: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix with the sign of any negative eigenvalue changed.

    The eigenvalues are those of the matrix scaled to a unit diagonal, so units do not matter.
    """
    _, is_indefinite = lapack.dpotrf(matrix)
    if not is_indefinite:
        return matrix
    scale = diagonal_scale(matrix)
    eigenvalues, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    axes = axes * scale[:, None]
    return axes * np.abs(eigenvalues).clip(1e-12) @ axes.T
