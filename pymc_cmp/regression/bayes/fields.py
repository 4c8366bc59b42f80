"""The effects of a smooth or a field as one PyMC variable: a Gaussian Markov random field.

Its ``entries`` are the diagonal of the precision, its values at the links, and its log-determinant.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored
from pymc_cmp.ops import taped
from pymc_cmp.ops.patterns import Pattern, add_up, minimum_degree
from pymc_cmp.regression.bayes.coefficients import evaluate
from pymc_cmp.regression.bayes.effects import refuse_joint_mode
from pymc_cmp.regression.terms.base import LatentTerm, differencing
from pymc_cmp.regression.terms.dense import DenseField


class Graph(NamedTuple):
    """The ``links`` between some nodes, whose ``differences`` are effects, as a term has them."""

    size: int
    links: np.ndarray
    differences: np.ndarray

    @property
    def log_volume(self) -> float:
        """The log-determinant of `effects`."""
        return 0.0

    @classmethod
    def of(cls, term: LatentTerm) -> "Graph":
        """Return that of a term."""
        return cls(term.shape[0] * term.shape[1], term.effects_links, term.differences)

    def effects(self, nodes: Any) -> Any:
        """Return the effects, as a vector."""
        return differencing(self.size, self.differences) @ nodes if self.differences.size else nodes

    def nodes(self, effects: Any) -> Any:
        """Undo that."""
        if not self.differences.size:
            return effects.flatten()
        later = self.differences[0]
        order = np.r_[np.setdiff1d(np.arange(self.size), later), later]
        rank = np.argsort(order)
        pattern = Pattern.of(self.size, rank[later], rank[self.differences[1]], fill=False)
        signs = np.where(pattern.rows == pattern.columns, 1.0, -1.0)
        return pattern.solve(signs, effects.flatten()[order])[rank]

    def log_density(self, effects: Any, entries: Any) -> Any:
        """Return that of the effects."""
        x, (one, other) = self.nodes(effects), self.links
        square = (entries[: self.size] * x * x).sum()
        if len(one):
            square += 2 * (entries[self.size : -1] * x[one] * x[other]).sum()
        return (entries[-1] - square - self.size * np.log(2 * np.pi)) / 2

    def draw(self, entries: Any, normals: Any) -> Any:
        """Turn standard normals into effects."""
        rank = np.argsort(minimum_degree(self.size, self.links))
        pattern = Pattern.of(self.size, *rank[self.links])
        places = np.r_[pattern.starts[rank], pattern.places(*rank[self.links])]
        root = pattern.cholesky(add_up(entries[:-1], places, len(pattern.rows)))
        return self.effects(pattern.solve(root, normals, transposed=True)[rank])


def entries_of(term: LatentTerm, values: list[Any]) -> Any:
    """Return a term's, given its hyperparameters. A dense field's are those themselves."""

    def formula(*own: Any) -> Any:
        if isinstance(term, DenseField):
            return np.stack(own)
        diagonal, linked, log_det = term.effects_precision(np.stack(term.theta_of([*own])))
        return np.concatenate([diagonal.flatten(), linked, log_det[None]])

    return taped(formula, *values)


class FieldRV(Stored, SymbolicRandomVariable):
    """The inputs are the start, the entries, an anchor, the `Graph`'s pairs, and some normals."""

    _kind = "regression.field"
    _print_name = ("Field", "\\operatorname{Field}")

    def dist_params(self, node: Any) -> Any:
        """Return what a printed model should show."""
        return node.inputs[1:2]


def field(start: np.ndarray, graph: Graph, entries: Any, anchor: Any) -> TensorVariable:
    """Create the variable, with the shape of ``start``."""
    normals, entries = (
        pm.Normal.dist(shape=graph.size),
        pt.specify_shape(entries, graph.size + graph.links.shape[1] + 1),
    )
    inputs = [pt.as_tensor_variable(x) for x in (start, entries, anchor, *graph[1:], normals)]
    inner = [x.type() for x in inputs]
    value = taped(graph.draw, inner[1], inner[-1]).reshape(start.shape)
    return FieldRV(inputs=inner, outputs=[value], ndim_supp=2, on_unused_input="ignore")(*inputs)


def _start(rv: Any, start: Any, *others: Any) -> TensorVariable:
    return start


def _density(value: Any, start: Any, entries: Any, anchor: Any, *others: Any) -> TensorVariable:
    refuse_joint_mode(entries)
    graph = Graph(
        int(np.prod(start.type.shape)), *(evaluate(x).astype(np.intp) for x in others[:2])
    )
    return taped(graph.log_density, pt.specify_shape(value, start.type.shape), entries)


internals.declare(FieldRV, support_point=_start, logp=_density)
