"""Penalised spline bases, as mgcv builds them (Wood 2017, chapter 5).

Each is turned to the eigenvectors of its penalty, so that the penalty is a vector. The constant
comes first, and then the other functions that go unpenalised.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pymc_cmp._storage import Stored
from pymc_cmp.regression.formula.weighted import median

# A thin plate basis is made from at most this many of the points, in one dimension and in two.
_MOST_KNOTS = {1: 300, 2: 2000}
# Its leading eigenvectors are found among so many more, by this many products.
_SPARE, _PRODUCTS = 20, 4
# Distances are found for about this many pairs at a time.
_BLOCK = 250_000


@dataclass(frozen=True, eq=False)
class Basis(Stored, kind="regression.basis"):
    """Functions of one covariate, as cubic B-splines; or of two, as a thin plate spline.

    The fields' names are part of the stored format.
    """

    knots: np.ndarray
    coefficients: np.ndarray
    penalty: np.ndarray
    is_cyclic: bool = False

    @property
    def ends(self) -> np.ndarray:
        """The least and the greatest value of each covariate that it was built for."""
        if self.knots.ndim == 2:
            return np.array([self.knots.min(axis=0), self.knots.max(axis=0)])
        return self.knots[[3, -4], None]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Evaluate at the rows of a matrix. Beyond its knots a spline is straight, or repeats."""
        if self.knots.ndim == 2:
            blocks = np.array_split(x, 1 + len(x) * len(self.knots) // _BLOCK)
            return np.vstack(
                [_thin_plates(block, self.knots) @ self.coefficients for block in blocks]
            )
        from scipy.interpolate import BSpline  # A tenth of a second, which few formulas need.

        spline, x = BSpline(self.knots, self.coefficients, 3, "periodic"), x[:, 0]
        if self.is_cyclic:
            return spline(x)
        spline.extrapolate, nearest = True, x.clip(*self.ends)
        values, outside = spline(nearest), x != nearest
        values[outside] += spline(nearest[outside], 1) * (x - nearest)[outside, None]
        return values


def _thin_plates(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the radial function of each knot, and then the constant and the coordinates."""
    centre, scale = knots.mean(axis=0), np.ptp(knots, axis=0).max()
    x, knots = (x - centre) / scale, (knots - centre) / scale
    squares = cdist(x, knots, "sqeuclidean")
    radial = squares * (np.sqrt(squares) if x.shape[1] == 1 else np.log(squares + 1e-300))
    return np.column_stack([radial, np.ones(len(x)), x])


def _thin_plate(points: np.ndarray, k: int) -> tuple[Basis, np.ndarray]:
    """Keep the leading eigenvectors of the full spline (Wood 2003)."""
    size, nulls = max(_MOST_KNOTS[points.shape[1]], 3 * k), 1 + points.shape[1]
    knots = points[np.unique(np.linspace(0, len(points) - 1, size).round().astype(int))]
    radial, plane = np.hsplit(_thin_plates(knots, knots), [len(knots)])
    span = np.random.default_rng(0).normal(size=(len(knots), min(2 * k + _SPARE, len(knots))))
    for _ in range(_PRODUCTS):
        span = linalg.qr(radial @ span, mode="economic", check_finite=False)[0]
    values, vectors = np.linalg.eigh(span.T @ (radial @ span))
    leading = np.argsort(-np.abs(values))[:k]
    vectors = span @ vectors[:, leading]
    free = np.linalg.qr(vectors.T @ plane, "complete")[0][:, nulls:]
    penalty = linalg.block_diag(free.T * values[leading] @ free, np.zeros((nulls, nulls)))
    coefficients = linalg.block_diag(vectors @ free, np.eye(nulls))
    if nulls == 3:
        return Basis(knots, coefficients, np.empty(0)), penalty
    # In one dimension it is a natural cubic spline, which is far quicker to evaluate.
    return _interpolating(knots[:, 0], np.hstack([radial, plane]) @ coefficients), penalty


def _interpolating(knots: np.ndarray, values: np.ndarray, is_cyclic: bool = False) -> Basis:
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(knots, values, 3, bc_type="periodic" if is_cyclic else "natural")
    return Basis(spline.t, spline.c, np.empty(0), is_cyclic)


def _cubic(points: np.ndarray, k: int, is_cyclic: bool = False) -> tuple[Basis, np.ndarray]:
    """Take the values at evenly ranked knots as coefficients, and penalise the curvature."""
    from scipy.interpolate import BSpline

    knots = np.quantile(points[:, 0], np.linspace(0, 1, k))
    basis = _interpolating(knots, np.eye(k - is_cyclic)[np.arange(k) % (k - is_cyclic)], is_cyclic)
    # Gauss's rule with two points is exact for the square of a line.
    nodes = knots[:-1, None] + np.diff(knots)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)
    curvature = BSpline(basis.knots, basis.coefficients, 3)(nodes.ravel(), 2)
    return basis, curvature.T * np.diff(knots).repeat(2) @ curvature


def _p_spline(points: np.ndarray, k: int) -> tuple[Basis, np.ndarray]:
    """Penalise the second differences of evenly spaced B-splines (Eilers and Marx 1996)."""
    low, high = points[[0, -1], 0] + np.array([-1e-3, 1e-3]) * np.ptp(points)
    differences = np.diff(np.eye(k), 2, axis=0)
    knots = low + (high - low) / (k - 3) * np.arange(-3, k + 1)
    return Basis(knots, np.eye(k), np.empty(0)), differences.T @ differences


KINDS: dict[str, Any] = {
    "tp": _thin_plate,
    "cr": _cubic,
    "cc": lambda points, k: _cubic(points, k, is_cyclic=True),
    "ps": _p_spline,
}


def build(kind: str, points: np.ndarray, k: int, is_margin: bool = False) -> Basis:
    """Return a basis for some distinct points, in order.

    The coefficients of a tensor product's margin are its values at some points, so that the other
    margins' penalties weigh them alike.
    """
    basis, penalty = KINDS[kind](points, k)
    if is_margin and kind in ("tp", "ps"):
        to_values = np.linalg.inv(basis(np.linspace(points[0], points[-1], k)))
        basis = replace(basis, coefficients=basis.coefficients @ to_values)
        penalty = to_values.T @ penalty @ to_values
    if points.shape[1] == 1:
        probe = np.linspace(points[0], points[-1], 4 * k)
    else:
        probe = points[:: 1 + len(points) // (8 * k)]
    values, count = basis(probe), 1 if basis.is_cyclic else 1 + points.shape[1]
    plane = np.column_stack([np.ones(len(probe)), probe - probe.mean(axis=0)])[:, :count]
    axes = np.linalg.qr(np.linalg.lstsq(values, plane)[0], "complete")[0]
    rest = axes[:, count:]
    eigenvalues, vectors = np.linalg.eigh(rest.T @ penalty @ rest)
    axes[:, count:] = rest @ vectors
    # The signs must not depend on the build of LAPACK, as a stored posterior relies on them.
    tests = np.column_stack([plane, np.exp(np.linspace(0, 2, len(probe)))])
    signs = np.sign(
        (tests[:, np.minimum(np.arange(len(axes)), count)] * (values @ axes)).sum(axis=0)
    )
    penalty = np.r_[np.zeros(count), eigenvalues.clip(1e-14 * eigenvalues[-1])]
    return replace(basis, coefficients=basis.coefficients @ axes * signs, penalty=penalty)


def lattice(points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return an even grid over the first two coordinates, at the median of any other."""
    steps = 200 if points.shape[1] == 1 else 40
    lines = [np.linspace(x.min(), x.max(), steps) for x in points.T[:2]]
    lines += [np.atleast_1d(median(x, _weights=weights)) for x in points.T[2:]]
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, points.shape[1])
