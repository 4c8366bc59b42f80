"""A grouping's effects as one PyMC variable, and the coordinates in which to sample them."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import State, Stored
from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.triangles import Triangle

# A matrix is held dense if it is this small, or has no more than this many cells for each in use.
_SMALL, _EMPTINESS = 5000, 10

Matrix = np.ndarray | tuple[np.ndarray, np.ndarray, np.ndarray, int]
"""A dense matrix; or the rows, columns and values of a sparse one, and its height."""


def compact(matrix: sparse.sparray) -> Matrix:
    """Return a matrix as plain arrays, in the form that is quicker to multiply by."""
    cells = sparse.coo_array(matrix)
    if cells.shape[0] * cells.shape[1] <= _SMALL + _EMPTINESS * cells.nnz:
        return cells.toarray()
    return cells.row.astype(np.int64), cells.col.astype(np.int64), cells.data, cells.shape[0]


def _times(matrix: Matrix, vector: TensorVariable) -> TensorVariable:
    if isinstance(matrix, np.ndarray):
        return pt.dot(matrix, vector)
    rows, columns, values, height = matrix
    return pt.zeros(height, "float64")[rows].inc(values * vector[columns])


class EffectsRV(Stored, SymbolicRandomVariable):
    """A row of effects for each level, normal with a mean of 0.

    The inputs are the starting point, the triangle of the covariance's root, the two anchors of
    `Standardising`, and standard normals.
    """

    _kind = "regression.effects"
    _print_name = ("Effects", "\\operatorname{Effects}")

    def dist_params(self, node: Any) -> Any:
        """Return what a printed model should show."""
        return node.inputs[1:2]


def effects(start: np.ndarray, root: Triangle, shifts: Any, variances: Any) -> TensorVariable:
    """Create the variable, with the shape of ``start``."""
    entries = pt.stack([entry for row in root for entry in row])
    normals = pm.Normal.dist(shape=start.shape)
    inputs = [pt.as_tensor_variable(x) for x in (start, entries, shifts, variances, normals)]
    inner = [x.type() for x in inputs]
    columns = _columns(inner[4], len(root))
    value = pt.stack([triangles.dot(row, columns) for row in triangles.unpack(inner[1], len(root))])
    op = EffectsRV(inputs=inner, outputs=[value.T], ndim_supp=2, on_unused_input="ignore")
    return op(*inputs)


def _columns(value: Any, width: int) -> list[TensorVariable]:
    return [value[..., k] for k in range(width)]


def _start(rv: Any, start: Any, *others: Any) -> TensorVariable:
    return start


def _density(value: Any, *inputs: Any) -> TensorVariable:
    levels, width = inputs[0].type.shape
    root = triangles.unpack(inputs[1], width)
    normals = triangles.solve(root, _columns(value, width))
    volume = sum(pt.log(row[-1]) for row in root) + width * np.log(2 * np.pi) / 2
    return -triangles.dot(normals, normals).sum(axis=-1) / 2 - float(levels) * volume


internals.declare(EffectsRV, support_point=_start, logp=_density)


class Evidence(NamedTuple):
    """What the counts say of each level's effects b: a log-likelihood of s'b - b'Hb / 2.

    The variables before these effects are given, and those after them are integrated out. The first
    come in as ``shifts`` from their centres, and the second by the ``variances`` of all groupings.

    Attributes
    ----------
    information : ndarray of shape (q, q, levels)
        H at the centre.
    score, links : ndarray of shape (q, levels), list of Matrix
        At the centre s is ``score``; the shifts take ``links[k] @ shifts`` from its k-th row.
    noise, dispersion_slopes, marginalised
        H and s are divided by ``noise * exp(-dispersion_slopes @ shifts)`` plus the marginalised
        variance, ``marginalised @ variances``. The sum is 1 at the centre: counts say less as they
        are more dispersed, and as later effects vary more.
    rotation : ndarray, optional
        If crossed factors link the levels, all of this describes ``rotation.T @ b``, which has the
        same prior.
    """

    information: np.ndarray
    score: np.ndarray
    links: list[Matrix]
    noise: np.ndarray
    dispersion_slopes: Matrix | None
    marginalised: np.ndarray | None
    rotation: np.ndarray | None


class Standardising(Stored, Transform, kind="regression.standardising"):
    """Coordinates in which the effects are near standard normals, whatever their covariance.

    The prior and the `Evidence` give each level a mean and a precision. A level with few counts is
    thereby non-centred, and one with many is centred.
    """

    name = "white"

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.dtype = evidence, pytensor.config.floatX

    def _state(self) -> State:
        return self.evidence._asdict() | {"dtype": self.dtype}

    def _restore(self, state: State) -> None:
        self.dtype = state.pop("dtype")
        self.evidence = Evidence(**state)

    def _normal(self, inputs: Any) -> tuple[Triangle, list[TensorVariable]]:
        """Return the root R of each level's precision, and R' times its mean."""
        information, score, links, noise, dispersion_slopes, marginalised, _ = self.evidence
        _, entries, shifts, variances, _ = inputs
        if dispersion_slopes is not None:
            noise = noise * pt.exp(-_times(dispersion_slopes, shifts))
        if marginalised is not None:
            noise = noise + pt.dot(marginalised, variances)
        prior = triangles.inverse_square(triangles.unpack(entries, len(score)))
        root = triangles.cholesky(
            [[x + information[i, j] / noise for j, x in enumerate(r)] for i, r in enumerate(prior)]
        )
        scores = [
            (own - _times(link, shifts)) / noise for own, link in zip(score, links, strict=True)
        ]
        return root, triangles.solve(root, scores)

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Map effects to the sampler's coordinates."""
        (root, centre), rotation = self._normal(inputs), self.evidence.rotation
        columns = _columns(value, len(root))
        if rotation is not None:
            columns = [pt.dot(column, rotation) for column in columns]
        scaled = triangles.times_transposed(root, columns)
        found = [x - mean for x, mean in zip(scaled, centre, strict=True)]
        return pt.stack(found, axis=-1).astype(self.dtype)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Map the sampler's coordinates to effects."""
        (root, centre), rotation = self._normal(inputs), self.evidence.rotation
        scaled = [z + mean for z, mean in zip(_columns(value, len(root)), centre, strict=True)]
        columns = triangles.solve_transposed(root, scaled)
        if rotation is not None:
            columns = [pt.dot(column, rotation.T) for column in columns]
        return pt.stack(columns, axis=-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log determinant of `backward`."""
        return -pt.sum(sum(pt.log(row[-1]) for row in self._normal(inputs)[0]))
