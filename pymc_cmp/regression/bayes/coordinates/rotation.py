"""Axes along which the effects of a dense field are all but independent.

Their joint precision would take several dense factorisations at each step of the sampler. Instead
they are turned to the axes that make both the prior and the information diagonal at the centre.
With F F' the prior's covariance for an sd of 1, and h the information on each effect,

    F' diag(h) F = V diag(h_w) V',    b = F V w.

The nodes w then have the prior variance sd² and the information h_w. A range is taken to change
only the variance of each node. That shapes the coordinates alone: the density is exact.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from pymc_cmp.regression.bayes.arrays import Array
from pymc_cmp.regression.terms.dense import DenseField

# The nodes' log variances are fitted, by least squares, at this many ranges,
_N_RANGES = 14
# which go this far, in logs, beyond the data's scales.
_BEYOND = 1.5
# A ramp's argument grows by this much from one knot to the next.
_SHARPNESS = 1.5


class Rotation(NamedTuple):
    """The map between a dense field's effects and its nodes.

    Attributes
    ----------
    axes, inverse : ndarray
        F V, and its inverse.
    log_jacobian : float
        The log-determinant of F V.
    information : ndarray
        h_w.
    knots, curves : ndarray
        For an sd of 1, the nodes' log variances are a constant and `_ramps` at the knots of the log
        range, times the rows of ``curves``. Both are empty if there is no range.
    """

    axes: np.ndarray
    inverse: np.ndarray
    log_jacobian: float
    information: np.ndarray
    knots: np.ndarray
    curves: np.ndarray

    @classmethod
    def of(cls, term: DenseField, theta: np.ndarray, information: np.ndarray) -> Self:
        """Find the axes at a θ, given the information on each effect."""
        root = term.whole_factor(np.r_[1.0, theta[1:]])
        node_information, turn = np.linalg.eigh(root.T * information @ root)
        inverse = linalg.solve_triangular(root, turn, trans="T", lower=True).T
        knots, curves = _variance_curves(term, inverse)
        log_jacobian = np.log(root.diagonal()).sum()
        return cls(root @ turn, inverse, log_jacobian, node_information, knots, curves)

    def effects(self, nodes: Array) -> Array:
        """Return the effects, as a vector, given the nodes."""
        return self.axes @ nodes

    def nodes(self, effects: Array) -> Array:
        """Return the nodes, given the effects."""
        return self.inverse @ effects.flatten()

    def precisions(self, hyperparameters: Array) -> Array:
        """Return the prior precision of each node, given the sd and any range."""
        log_variances = np.zeros(len(self.axes))
        if len(self.knots):
            ramps = _ramps(np.log(hyperparameters[1]), self.knots)
            log_variances = self.curves[0] + ramps @ self.curves[1:]
        return np.exp(-log_variances) / hyperparameters[0] ** 2

    def applied_to(self, information: sparse.sparray, span: slice) -> sparse.sparray:
        """Turn a matrix of information from the field's effects, at ``span``, to its nodes.

        The field's own diagonal, h, becomes h_w directly, as a product would fill it with rounding.
        """
        information = sparse.csr_array(information)
        size = information.shape[0]
        diagonal = np.zeros(size)
        diagonal[span] = information.diagonal()[span]
        rest = information - sparse.diags_array(diagonal)

        blocks = [sparse.eye_array(span.start), self.axes, sparse.eye_array(size - span.stop)]
        turn = sparse.block_diag(blocks)
        diagonal[span] = self.information
        return turn.T @ (rest @ turn) + sparse.diags_array(diagonal)


def _variance_curves(term: DenseField, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the nodes' log variances as functions of the log range: the knots, and the curves."""
    ends = term.hyperparameters[-1].ends
    if not ends:
        return np.empty(0), np.empty(0)
    log_ranges = np.linspace(np.log(ends[0]) - _BEYOND, np.log(ends[1]) + _BEYOND, _N_RANGES)
    variances = []
    for log_range in log_ranges:
        root = inverse @ term.whole_factor(np.array([1.0, log_range]))
        variances.append((root**2).sum(axis=1))
    knots = log_ranges[1::2]
    basis = np.c_[np.ones(_N_RANGES), _ramps(log_ranges[:, None], knots)]
    return knots, np.linalg.lstsq(basis, np.log(variances))[0]


def _ramps(x: Array, knots: np.ndarray) -> Array:
    """Return a basis that is flat before the knots and straight after, as a log spectrum is."""
    return np.logaddexp(0, (x - knots) / (knots[1] - knots[0]) * _SHARPNESS)
