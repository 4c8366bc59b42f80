"""A grouping's effects as one PyMC variable, and the coordinates in which to sample them."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import State, Stored
from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.coordinates import Coordinates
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


def _times(matrix: Matrix, vector: Any) -> Any:
    if not isinstance(matrix, np.ndarray):
        rows, columns, values, height = matrix
        return sparse.csr_array((values, (rows, columns)), (height, vector.size)) @ vector
    return matrix @ vector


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


def effects(start: np.ndarray, entries: Any, shifts: Any, variances: Any) -> TensorVariable:
    """Create the variable, with the shape of ``start``."""
    normals, width = pm.Normal.dist(shape=start.shape), start.shape[1]
    inputs = [pt.as_tensor_variable(x) for x in (start, entries, shifts, variances, normals)]
    inner = [x.type() for x in inputs]
    root = pt.zeros((width, width), "float64")[np.tril_indices(width)].set(inner[1])
    value = pt.specify_shape(pt.dot(inner[4], root.T), start.shape)
    return EffectsRV(inputs=inner, outputs=[value], ndim_supp=2, on_unused_input="ignore")(*inputs)


def _columns(value: Any) -> list[Any]:
    return [value[..., k] for k in range(value.shape[-1])]


def log_density(value: Any, entries: Any) -> Any:
    """Return that of some effects, given the triangle of their covariance's root."""
    levels, width = value.shape[-2:]
    root = triangles.unpack(entries, width)
    normals = triangles.solve(root, _columns(value))
    volume = sum(np.log(row[-1]) for row in root) + width * np.log(2 * np.pi) / 2
    return -triangles.dot(normals, normals).sum(axis=-1) / 2 - levels * volume


def _start(rv: Any, start: Any, *others: Any) -> TensorVariable:
    return start


def refuse_joint_mode(entries: Any) -> None:
    """Raise if ``pm.find_MAP`` is about to move some effects together with their scale."""
    is_free = any(type(x) is TensorVariable for x in graph_inputs([entries]))
    if is_free and internals.is_inside("find_MAP") and not internals.is_inside("init_nuts"):
        raise ValueError(
            "With group effects the joint density has no maximum: it grows without limit as an sd "
            "and its effects go to 0. Use the regression's own find_map(), which integrates the "
            "effects out, or sample."
        )


def _density(value: Any, start: Any, entries: Any, *others: Any) -> TensorVariable:
    refuse_joint_mode(entries)
    value = pt.specify_shape(value, (*value.type.shape[:-2], *start.type.shape))
    return taped(log_density, value, entries)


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


class Standardising(Coordinates, kind="regression.standardising"):
    """Coordinates in which the effects are near standard normals, whatever their covariance.

    The prior and the `Evidence` give each level a mean and a precision. A level with few counts is
    thereby non-centred, and one with many is centred.
    """

    anchors = slice(1, 4)

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.dtype = evidence, pytensor.config.floatX

    def _state(self) -> State:
        return self.evidence._asdict() | {"dtype": self.dtype}

    def _restore(self, state: State) -> None:
        self.dtype = state.pop("dtype")
        self.evidence = Evidence(**state)

    def _normal(self, entries: Any, shifts: Any, variances: Any) -> tuple[Triangle, list[Any]]:
        """Return the root R of each level's precision, and R' times its mean."""
        information, score, links, noise, dispersion_slopes, marginalised, _ = self.evidence
        if dispersion_slopes is not None:
            # Most often every level has the same slopes, and then one exp serves them all.
            slopes = dispersion_slopes
            if isinstance(slopes, np.ndarray) and np.allclose(slopes, slopes[:1], 0, 1e-12):
                slopes = slopes[:1]
            noise = noise * np.exp(-_times(slopes, shifts))
        if marginalised is not None:
            noise = noise + marginalised @ variances
        prior, share = triangles.inverse_square(triangles.unpack(entries, len(score))), 1 / noise
        root = triangles.cholesky(
            [[x + information[i, j] * share for j, x in enumerate(r)] for i, r in enumerate(prior)]
        )
        pairs = zip(score, links, strict=True)
        return root, triangles.solve(
            root, [(x - _times(link, shifts)) * share for x, link in pairs]
        )

    def from_value(self, value: Any, *anchors: Any) -> Any:
        (root, centre), rotation = self._normal(*anchors), self.evidence.rotation
        columns = [x if rotation is None else x @ rotation for x in _columns(value)]
        scaled = triangles.times_transposed(root, columns)
        return np.stack([x - mean for x, mean in zip(scaled, centre, strict=True)], axis=-1)

    def to_value(self, z: Any, *anchors: Any) -> tuple[Any, Any]:
        (root, centre), rotation = self._normal(*anchors), self.evidence.rotation
        scaled = [x + mean for x, mean in zip(_columns(z), centre, strict=True)]
        columns = triangles.solve_transposed(root, scaled)
        value = np.stack([x if rotation is None else rotation @ x for x in columns], axis=-1)
        return value, -np.log(math.prod(row[-1] for row in root)).sum()
