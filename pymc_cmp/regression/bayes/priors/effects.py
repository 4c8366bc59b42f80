"""The prior of a term's effects b, which is normal with a mean of 0, given its hyperparameters.

It comes in three forms. Each reads one vector, which `Variables.effects_prior` gives.

A grouping
    The levels are independent, each with the covariance Σ = Λ Λ'. The vector is the triangle of Λ.
A smooth, or a field with a sparse precision P
    The vector has the diagonal of P, its values at the term's links, and log det P.
A dense field
    The covariance is sd² times that of a Cholesky root. The vector has the hyperparameters.
"""

from typing import NamedTuple, Self, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp.ops import taped
from pymc_cmp.ops.patterns import Pattern, add_up, minimum_degree
from pymc_cmp.ops.tracing import Traced
from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.arrays import Array, stack
from pymc_cmp.regression.bayes.triangles import Vector
from pymc_cmp.regression.terms.base import LatentTerm, differencing
from pymc_cmp.regression.terms.dense import DenseField

_LOG_2_PI = np.log(2 * np.pi)


def columns_of(effects: Array) -> Vector:
    """Split an array of levels by columns into its columns."""
    return [effects[..., j] for j in range(effects.shape[-1])]


def group_log_density(effects: Array, factor: Array) -> Array:
    """Return the log density of a grouping's effects, given the triangle of Λ."""
    n_levels, width = effects.shape[-2:]
    root = triangles.unpack(factor, width)
    normals = triangles.solve(root, columns_of(effects))
    squares = cast(Array, triangles.dot(normals, normals))
    log_normaliser = sum(np.log(row[-1]) for row in root) + width * _LOG_2_PI / 2
    return -squares.sum(axis=-1) / 2 - n_levels * log_normaliser


def dense_log_density(effects: Array, sd: Array, root: Array) -> TensorVariable:
    """Return the log density of a dense field, given its covariance's root for an sd of 1."""
    scaled = pt.linalg.solve_triangular(root, effects.flatten(), lower=True, check_finite=False)
    surprise = (scaled / sd) ** 2 / 2 + pt.log(pt.diagonal(root) * sd) + _LOG_2_PI / 2
    return -surprise.sum()


def field_prior(term: LatentTerm, hyperparameters: list[Array]) -> Array:
    """Return the vector that the density of a smooth or a field reads."""

    def formula(*values: Array) -> Array:
        if isinstance(term, DenseField):
            return stack(values)
        diagonal, linked, log_det = term.effects_precision(stack(term.theta_of(list(values))))
        if not diagonal.ndim:  # All the effects share it.
            diagonal = diagonal * np.ones(term.shape)
        return np.concatenate([diagonal.flatten(), linked, log_det[None]])

    return taped(formula, *hyperparameters)


class Graph(NamedTuple):
    """Where a term's precision P is not 0.

    P is over *nodes*. Most often those are the effects themselves. But where the effects sum to 0,
    the nodes are their running sums, which have no constraint and keep P sparse.

    Attributes
    ----------
    size : int
        The number of nodes, and of effects.
    links : ndarray of shape (2, n_links)
        The pairs of nodes that P links.
    differences : ndarray of shape (2, n_differences)
        A later and an earlier node, for each effect that is their difference.
    """

    size: int
    links: np.ndarray
    differences: np.ndarray

    @classmethod
    def of(cls, term: LatentTerm) -> Self:
        """Return the graph of a term."""
        return cls(term.shape[0] * term.shape[1], term.effects_links, term.differences)

    @classmethod
    def unlinked(cls, size: int) -> Self:
        """Return a graph with no links, whose nodes are the effects."""
        no_pairs = np.empty((2, 0), np.intp)
        return cls(size, no_pairs, no_pairs)

    @property
    def log_jacobian(self) -> float:
        """The log-determinant of the map from the nodes to the effects."""
        return 0.0

    def effects(self, nodes: Array) -> Array:
        """Return the effects, as a vector, given the nodes."""
        if not self.differences.size:
            return nodes
        return differencing(self.size, self.differences) @ nodes

    def nodes(self, effects: Array) -> Array:
        """Return the nodes, given the effects."""
        if not self.differences.size:
            return effects.flatten()
        assert isinstance(effects, Traced)  # Only a tape solves with a sparse triangle.
        # With the differenced nodes last, the matrix of `effects` is a triangle to solve with.
        later, earlier = self.differences
        order = np.r_[np.setdiff1d(np.arange(self.size), later), later]
        rank = np.argsort(order)
        pattern = Pattern.of(self.size, rank[later], rank[earlier], fill=False)
        signs = np.where(pattern.rows == pattern.columns, 1.0, -1.0)
        return pattern.solve(signs, effects.flatten()[order])[rank]

    def log_density(self, effects: Array, precision: Array) -> Array:
        """Return the log density of the effects, given the vector from `field_prior`."""
        nodes = self.nodes(effects)
        quadratic_form = (precision[: self.size] * nodes * nodes).sum()
        if self.links.size:
            one_end, other_end = self.links
            products = precision[self.size : -1] * nodes[one_end] * nodes[other_end]
            quadratic_form += 2 * products.sum()
        log_det = precision[-1]
        return (log_det - quadratic_form - self.size * _LOG_2_PI) / 2

    def draw(self, precision: Traced, normals: Traced) -> Array:
        """Turn standard normals into effects, given the vector from `field_prior`."""
        rank = np.argsort(minimum_degree(self.size, self.links))
        pattern = Pattern.of(self.size, *rank[self.links])
        places = np.r_[pattern.starts[rank], pattern.places(*rank[self.links])]
        root = pattern.cholesky(add_up(precision[:-1], places, len(pattern.rows)))
        return self.effects(pattern.solve(root, normals, transposed=True)[rank])
