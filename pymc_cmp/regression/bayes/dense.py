"""The effects of a field in which every pair is linked, as one PyMC variable.

Their joint precision would take several dense factorisations at each step of the sampler. Instead
they are turned to the axes that make both the prior and the information diagonal at the centre.
Other parameters are taken to change only the variance along each axis, which is exact for an sd.
That shapes the coordinates alone: the density is exact.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.tensor import TensorVariable
from scipy import linalg

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored
from pymc_cmp.regression.bayes.effects import refuse_joint_mode
from pymc_cmp.regression.terms.dense import DenseField

# The variances are found at this many ranges, which go this far in logs beyond the data's scales.
_RANGES, _BEYOND = 14, 1.5


def _ramps(x: Any, knots: np.ndarray) -> Any:
    """Return a basis that is flat before the knots and straight after, as a log spectrum is."""
    return np.logaddexp(0, (x - knots) / (knots[1] - knots[0]) * 1.5)


class Rotation(NamedTuple):
    """The effects are ``axes`` times some nodes, which are all but independent.

    For an sd of 1, the nodes' log variances are a constant and ramps at the ``knots`` of the log
    range, times the rows of ``curves``.
    """

    axes: np.ndarray
    inverse: np.ndarray
    log_volume: float
    information: np.ndarray
    knots: np.ndarray
    curves: np.ndarray

    @classmethod
    def of(cls, term: DenseField, theta: np.ndarray, information: np.ndarray) -> Self:
        """Find the axes, given the information on each effect."""
        root = term.whole_factor(np.r_[1.0, theta[1:]])
        values, turn = np.linalg.eigh(root.T * information @ root)
        inverse = linalg.solve_triangular(root, turn, trans="T", lower=True).T
        knots = curves = np.empty(0)
        if ends := term.hyperparameters[-1].ends:
            logs = np.linspace(np.log(ends[0]) - _BEYOND, np.log(ends[1]) + _BEYOND, _RANGES)
            roots = (term.whole_factor(np.array([1.0, x])) for x in logs)
            variances = [((inverse @ x) ** 2).sum(axis=1) for x in roots]
            basis = np.c_[np.ones(_RANGES), _ramps(logs[:, None], knots := logs[1::2])]
            curves = np.linalg.lstsq(basis, np.log(variances))[0]
        return cls(root @ turn, inverse, np.log(root.diagonal()).sum(), values, knots, curves)

    def effects(self, nodes: Any) -> Any:
        """Return the effects, as a vector."""
        return self.axes @ nodes

    def nodes(self, effects: Any) -> Any:
        """Undo that."""
        return self.inverse @ effects.flatten()

    def entries(self, values: Any) -> Any:
        """Return the nodes' precisions, as a field's entries, given the sd and any range."""
        logs = np.zeros(len(self.axes))
        if len(self.knots):
            logs = self.curves[0] + _ramps(np.log(values[1]), self.knots) @ self.curves[1:]
        return np.concatenate([np.exp(-logs) / values[0] ** 2, np.zeros(1)])


def log_density(effects: Any, sd: Any, root: Any) -> TensorVariable:
    """Return that of the effects, given the Cholesky factor of their covariance for an sd of 1."""
    white = pt.linalg.solve_triangular(root, effects.flatten(), lower=True, check_finite=False)
    each = (white / sd) ** 2 / 2 + pt.log(pt.diagonal(root) * sd) + np.log(2 * np.pi) / 2
    return -each.sum()


class DenseRV(Stored, SymbolicRandomVariable):
    """The inputs are the start, the sd, an anchor, that factor, and some normals."""

    _kind = "regression.dense_field"
    _print_name = ("Field", "\\operatorname{Field}")

    def dist_params(self, node: Any) -> Any:
        """Return what a printed model should show."""
        return node.inputs[1:2]


def dense_field(start: np.ndarray, sd: Any, root: Any, anchor: Any) -> TensorVariable:
    """Create the variable, with the shape of ``start``."""
    normals = pm.Normal.dist(shape=len(start))
    inputs = [pt.as_tensor_variable(x) for x in (start, sd, anchor, root, normals)]
    inner = [x.type() for x in inputs]
    value = (inner[1] * pt.dot(*inner[3:])).reshape(start.shape)
    return DenseRV(inputs=inner, outputs=[value], ndim_supp=2, on_unused_input="ignore")(*inputs)


def _start(rv: Any, start: Any, *others: Any) -> TensorVariable:
    return start


def _density(value: Any, start: Any, sd: Any, anchor: Any, root: Any, *others: Any) -> Any:
    refuse_joint_mode(sd)
    return log_density(value, sd, root)


internals.declare(DenseRV, support_point=_start, logp=_density)
