"""Penalised spline bases, as mgcv builds them (Wood 2017, chapter 5).

A smooth is f(x) = sum_j b_j(x) beta_j, with k functions b_j, and its roughness is beta' S beta.
Each of the `KINDS` gives the functions and the penalty matrix S, by a formula in its docstring.
S is needed only up to a constant factor, as a smooth rescales it.

`build` then turns the functions to the eigenvectors of S, so that the roughness is
sum_j penalty_j beta_j^2. The constant comes first, then the other functions that go unpenalised
(a line in each covariate), and then the rest from the smoothest to the roughest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pymc_cmp._storage import Stored
from pymc_cmp.regression.formula.weighted import median

_CUBIC = 3
# A thin plate basis costs the square of its knots, so it has at most this many, by its dimension.
_MOST_KNOTS = {1: 300, 2: 2000}
# Its k leading eigenvectors are sought in a subspace with 2 k dimensions and this many more.
_SPARE_DIMENSIONS = 20
# How often that subspace is multiplied by the matrix, to turn it towards them.
_SUBSPACE_ITERATIONS = 4
# Distances are found for about this many pairs of a row and a knot at a time, to save memory.
_PAIRS_PER_BLOCK = 250_000
# Keeps r^2 log r^2 at 0 where r is 0.
_TINY = 1e-300
# As in mgcv, the knots of a P-spline reach beyond the data by this share of their range.
_P_SPLINE_MARGIN = 1e-3
# No eigenvalue of a penalty is less than this share of the greatest, which rounding could make it.
_LEAST_EIGENVALUE = 1e-14


@dataclass(frozen=True, eq=False)
class Basis(Stored, kind="regression.basis"):
    """k functions of one covariate, as cubic B-splines; or of two, as a thin plate spline.

    The fields' names are part of the stored format.

    Attributes
    ----------
    knots : ndarray
        The B-splines' knots, as a vector; or those of a thin plate, of shape (m, 2).
    coefficients : ndarray
        A column for each function, with its weights on the B-splines or on the thin plate's terms.
    penalty : ndarray of shape (k,)
        The roughness of each function. It is empty until `build` has made the penalty diagonal.
    is_cyclic : bool
        Whether the functions repeat beyond their ends.
    """

    knots: np.ndarray
    coefficients: np.ndarray
    penalty: np.ndarray
    is_cyclic: bool = False

    @property
    def ends(self) -> np.ndarray:
        """The least and the greatest value of each covariate, in two rows."""
        if self.knots.ndim == 2:
            return np.array([self.knots.min(axis=0), self.knots.max(axis=0)])
        # Cubic B-splines have three further knots beyond each end.
        return self.knots[[_CUBIC, -1 - _CUBIC], None]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the functions, of shape (n, k), at points x of shape (n, covariates)."""
        if self.knots.ndim == 2:
            return self._thin_plate_at(x)
        return self._b_splines_at(x[:, 0])

    def _thin_plate_at(self, x: np.ndarray) -> np.ndarray:
        n_blocks = 1 + len(x) * len(self.knots) // _PAIRS_PER_BLOCK
        blocks = np.array_split(x, n_blocks)
        return np.vstack(
            [_thin_plate_terms(block, self.knots) @ self.coefficients for block in blocks]
        )

    def _b_splines_at(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the splines. Beyond its ends a spline repeats, or follows its tangent."""
        from scipy.interpolate import BSpline  # A tenth of a second, which few formulas need.

        if self.is_cyclic:
            return BSpline(self.knots, self.coefficients, _CUBIC, extrapolate="periodic")(x)
        spline = BSpline(self.knots, self.coefficients, _CUBIC)
        nearest = x.clip(*self.ends)
        values = spline(nearest)
        is_outside = x != nearest
        slopes = spline(nearest[is_outside], nu=1)  # SciPy's nu is the order of a derivative.
        values[is_outside] += slopes * (x - nearest)[is_outside, None]
        return values


class _Penalised(NamedTuple):
    """A basis before its penalty is made diagonal."""

    basis: Basis
    penalty: np.ndarray  # S, of shape (k, k)


def _thin_plate_terms(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return [eta(|x - knot|) for each knot, 1, x], in units of the knots' widest range."""
    centre = knots.mean(axis=0)
    scale = np.ptp(knots, axis=0).max()
    x = (x - centre) / scale
    knots = (knots - centre) / scale
    r_squared = cdist(x, knots, "sqeuclidean")
    if x.shape[1] == 1:
        radial = r_squared * np.sqrt(r_squared)
    else:
        radial = r_squared * np.log(r_squared + _TINY)
    return np.column_stack([radial, np.ones(len(x)), x])


def _thin_plate(points: np.ndarray, k: int) -> _Penalised:
    """Return the thin plate regression spline of Wood (2003), ``bs="tp"``.

    The full spline is f(x) = sum_i delta_i eta(|x - knot_i|) + [1, x] alpha, where eta(r) is r^3 in
    one dimension and r^2 log r^2 in two. Let E hold eta, and T hold [1, x], at the knots. With
    T' delta = 0, the integral of f's squared second derivatives is proportional to delta' E delta.

    1. Keep the k eigenvalues D of E that are largest in size, with their eigenvectors U.
    2. Let Z span the null space of T' U, so that delta = U Z gamma meets the constraint.
    3. The coefficients are (gamma, alpha). The penalty is Z' D Z on gamma, and none on alpha.
    """
    dimension = points.shape[1]
    n_unpenalised = 1 + dimension
    most_knots = max(_MOST_KNOTS[dimension], 3 * k)
    evenly_ranked = np.linspace(0, len(points) - 1, most_knots).round().astype(int)
    knots = points[np.unique(evenly_ranked)]
    terms = _thin_plate_terms(knots, knots)
    E, T = np.hsplit(terms, [len(knots)])

    D, U = _leading_eigenpairs(E, k)
    Z = np.linalg.qr(U.T @ T, "complete").Q[:, n_unpenalised:]
    penalty = linalg.block_diag((Z.T * D) @ Z, np.zeros((n_unpenalised, n_unpenalised)))
    coefficients = linalg.block_diag(U @ Z, np.eye(n_unpenalised))

    if dimension == 2:
        return _Penalised(Basis(knots, coefficients, penalty=np.empty(0)), penalty)
    # In one dimension it is a natural cubic spline, which is far quicker to evaluate.
    return _Penalised(_interpolating(knots[:, 0], terms @ coefficients), penalty)


def _leading_eigenpairs(matrix: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the k eigenvalues of a symmetric matrix that are largest in size, and their vectors.

    This is randomised subspace iteration (Halko, Martinsson and Tropp 2011), with a fixed seed.
    """
    width = min(2 * k + _SPARE_DIMENSIONS, len(matrix))
    subspace = np.random.default_rng(0).normal(size=(len(matrix), width))
    for _ in range(_SUBSPACE_ITERATIONS):
        subspace, _triangle = linalg.qr(matrix @ subspace, mode="economic", check_finite=False)
    eigenvalues, eigenvectors = np.linalg.eigh(subspace.T @ (matrix @ subspace))
    leading = np.argsort(-np.abs(eigenvalues))[:k]
    return eigenvalues[leading], subspace @ eigenvectors[:, leading]


def _interpolating(knots: np.ndarray, values: np.ndarray, is_cyclic: bool = False) -> Basis:
    """Return the natural or periodic cubic splines through each column of values at the knots."""
    from scipy.interpolate import make_interp_spline

    end_conditions = "periodic" if is_cyclic else "natural"
    spline = make_interp_spline(knots, values, _CUBIC, bc_type=end_conditions)
    return Basis(spline.t, spline.c, penalty=np.empty(0), is_cyclic=is_cyclic)


def _cubic_regression(points: np.ndarray, k: int, is_cyclic: bool = False) -> _Penalised:
    """Return the cubic regression spline of Wood (2017), ``bs="cr"``, or its cyclic form, ``"cc"``.

    The k knots are evenly spaced quantiles of the points. b_j is the cubic spline that is 1 at knot
    j and 0 at the others, so beta_j = f(knot_j). In the cyclic form the last knot is the first
    again, which leaves k - 1 functions. S_ij is twice the integral of b_i''(x) b_j''(x).
    """
    from scipy.interpolate import BSpline

    knots = np.quantile(points[:, 0], np.linspace(0, 1, k))
    n_functions = k - 1 if is_cyclic else k
    values_at_knots = np.eye(n_functions)[np.arange(k) % n_functions]
    basis = _interpolating(knots, values_at_knots, is_cyclic)

    # Between two knots b'' is a line, and Gauss's rule with two nodes is exact for its square.
    widths = np.diff(knots)
    unit_nodes = 0.5 + np.array([-1, 1]) / 12**0.5
    nodes = knots[:-1, None] + widths[:, None] * unit_nodes
    curvature = BSpline(basis.knots, basis.coefficients, _CUBIC)(nodes.ravel(), nu=2)
    return _Penalised(basis, (curvature.T * widths.repeat(2)) @ curvature)


def _p_spline(points: np.ndarray, k: int) -> _Penalised:
    """Return the P-spline of Eilers and Marx (1996), ``bs="ps"``.

    The b_j are cubic B-splines on evenly spaced knots. The roughness is the sum of
    (beta_(j-1) - 2 beta_j + beta_(j+1))^2, so S = D' D, where D takes second differences.
    """
    margin = _P_SPLINE_MARGIN * np.ptp(points)
    low = points[0, 0] - margin
    high = points[-1, 0] + margin
    spacing = (high - low) / (k - _CUBIC)
    knots = low + spacing * np.arange(-_CUBIC, k + 1)
    D = np.diff(np.eye(k), 2, axis=0)
    return _Penalised(Basis(knots, np.eye(k), penalty=np.empty(0)), D.T @ D)


# By mgcv's names for them, which a formula gives as bs=.
KINDS: dict[str, Callable[[np.ndarray, int], _Penalised]] = {
    "tp": _thin_plate,
    "cr": _cubic_regression,
    "cc": partial(_cubic_regression, is_cyclic=True),
    "ps": _p_spline,
}


def build(kind: str, points: np.ndarray, k: int, is_margin: bool = False) -> Basis:
    """Return a basis whose penalty is diagonal.

    Parameters
    ----------
    kind : str
        One of the `KINDS`.
    points : ndarray of shape (m, covariates)
        The distinct values of the covariates, sorted.
    k : int
        The size of the basis, as mgcv counts it.
    is_margin : bool
        Whether the basis is one factor of a tensor product.
    """
    basis, penalty = KINDS[kind](points, k)
    if is_margin and kind in ("tp", "ps"):  # The coefficients of the others are values already.
        basis, penalty = _with_values_as_coefficients(basis, penalty, points, k)

    # Enough points to tell the k functions apart.
    if points.shape[1] == 1:
        probe = np.linspace(points[0], points[-1], 4 * k)
    else:
        probe = points[:: 1 + len(points) // (8 * k)]
    return _diagonalised(basis, penalty, probe)


def _with_values_as_coefficients(
    basis: Basis, penalty: np.ndarray, points: np.ndarray, k: int
) -> _Penalised:
    """Make a basis's coefficients the values of f at k evenly spaced points (Wood 2006).

    In a tensor product, the other margins' penalties then weigh those coefficients alike.
    """
    from_values = np.linalg.inv(basis(np.linspace(points[0], points[-1], k)))
    return _Penalised(
        replace(basis, coefficients=basis.coefficients @ from_values),
        from_values.T @ penalty @ from_values,
    )


def _diagonalised(basis: Basis, penalty: np.ndarray, probe: np.ndarray) -> Basis:
    """Rotate a basis to the eigenvectors of its penalty matrix.

    The eigenvalue 0 is repeated, so the matrix does not fix those eigenvectors. They are taken to
    be the constant and then the lines, whose coefficients are fitted at the ``probe`` points.
    """
    n_unpenalised = 1 if basis.is_cyclic else 1 + probe.shape[1]
    values = basis(probe)
    constant_and_lines = np.column_stack([np.ones(len(probe)), probe - probe.mean(axis=0)])
    unpenalised = constant_and_lines[:, :n_unpenalised]

    null_space = np.linalg.lstsq(values, unpenalised)[0]
    rotation = np.linalg.qr(null_space, "complete").Q
    complement = rotation[:, n_unpenalised:]
    eigenvalues, eigenvectors = np.linalg.eigh(complement.T @ penalty @ complement)
    rotation[:, n_unpenalised:] = complement @ eigenvectors

    signs = _fixed_signs(values @ rotation, unpenalised)
    eigenvalues = eigenvalues.clip(_LEAST_EIGENVALUE * eigenvalues[-1])
    return replace(
        basis,
        coefficients=(basis.coefficients @ rotation) * signs,
        penalty=np.concatenate([np.zeros(n_unpenalised), eigenvalues]),
    )


def _fixed_signs(functions: np.ndarray, unpenalised: np.ndarray) -> np.ndarray:
    """Choose each function's sign, which must not be left to LAPACK: stored posteriors rely on it.

    Both arguments have a row for each probe point. An unpenalised function gets a positive product
    with its own constant or line, and any other with a rising curve that has no symmetry.
    """
    rising = np.exp(np.linspace(0, 2, len(functions)))
    references = np.column_stack([unpenalised, rising])
    reference_of_function = np.minimum(np.arange(functions.shape[1]), unpenalised.shape[1])
    return np.sign((references[:, reference_of_function] * functions).sum(axis=0))


def lattice(points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return an even grid over the first two coordinates of points, at the median of any other.

    A smooth or a field is shown on it. Like ``points``, it has a row for each point and a column
    for each coordinate. The ``weights`` of the points serve only for the median.
    """
    dimension = points.shape[1]
    steps = 200 if dimension == 1 else 40
    axes = [np.linspace(column.min(), column.max(), steps) for column in points.T[:2]]
    axes += [np.atleast_1d(median(column, _weights=weights)) for column in points.T[2:]]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dimension)
