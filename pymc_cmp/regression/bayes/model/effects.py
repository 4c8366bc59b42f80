"""A term's effects as one PyMC variable, levels by columns.

There is a random variable for each form of prior in `priors.effects`. Their inputs begin as those
in `parameters` do: the starting point, the prior, and the conditioning values, which only the
sampler's map reads (see `coordinates.base`). They end with the standard normals from which the
effects are drawn. Each kind has a function that builds its draw, and another for its density.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored
from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes.arrays import Array, evaluate
from pymc_cmp.regression.bayes.model.parameters import starting_point
from pymc_cmp.regression.bayes.priors.effects import Graph, dense_log_density, group_log_density
from pymc_cmp.regression.terms import Grouping, LatentTerm
from pymc_cmp.regression.terms.dense import DenseField


def effects_variable(
    term: LatentTerm, start: Array, prior: Array, conditioning: Array
) -> TensorVariable:
    """Create the variable of a term's effects. ``prior`` is its `Variables.effects_prior`."""
    if isinstance(term, Grouping):
        return _group_variable(start, prior, conditioning)
    if isinstance(term, DenseField):
        return _dense_variable(start, prior[0], conditioning, term.symbolic_root(prior))
    return _field_variable(start, prior, conditioning, Graph.of(term))


class _TermRV(Stored, SymbolicRandomVariable):
    """What the three kinds share."""

    def dist_params(self, node: Apply) -> Sequence[TensorVariable]:
        """Return the input that holds the prior, which is what a printed model should show."""
        return node.inputs[1:2]


def _refuse_joint_mode(prior: TensorVariable) -> None:
    """Raise if ``pm.find_MAP`` is about to move some effects together with their scale."""
    # Constants and shared data are subclasses, so the exact type finds only free values.
    has_free_scale = any(type(source) is TensorVariable for source in graph_inputs([prior]))
    # init_nuts calls find_MAP for pm.sample(init="map"), which wants only a start.
    if has_free_scale and internals.is_inside("find_MAP") and not internals.is_inside("init_nuts"):
        raise ValueError(
            "With group effects the joint density has no maximum: it grows without limit as an sd "
            "and its effects go to 0. Use the regression's own find_map(), which integrates the "
            "effects out, or sample."
        )


class EffectsRV(_TermRV):
    """A grouping's effects.

    The inputs are the start, Λ's lower triangle as a vector, the conditioning values, and normals.
    """

    _kind = "regression.effects"
    _print_name = ("Effects", "\\operatorname{Effects}")


def _group_variable(start: Array, factor: Array, conditioning: Array) -> TensorVariable:
    normals = pm.Normal.dist(shape=start.shape)
    inputs = [pt.as_tensor_variable(x) for x in (start, factor, conditioning, normals)]
    placeholders = [tensor.type() for tensor in inputs]
    _, factor, _, normals = placeholders

    width = start.shape[1]
    root = pt.zeros((width, width), "float64")[np.tril_indices(width)].set(factor)
    value = pt.specify_shape(pt.dot(normals, root.T), start.shape)
    op = EffectsRV(inputs=placeholders, outputs=[value], ndim_supp=2, on_unused_input="ignore")
    return op(*inputs)


def _group_logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    start, factor, *_ = inputs
    _refuse_joint_mode(factor)
    value = pt.specify_shape(value, (*value.type.shape[:-2], *start.type.shape))
    return taped(group_log_density, value, factor)


internals.declare(EffectsRV, support_point=starting_point, logp=_group_logp)


class FieldRV(_TermRV):
    """The effects of a smooth, or of a field with a sparse precision.

    The inputs are the start, the precision, the conditioning values, the `Graph`'s links and its
    differences, and normals.
    """

    _kind = "regression.field"
    _print_name = ("Field", "\\operatorname{Field}")


def _field_variable(
    start: Array, precision: Array, conditioning: Array, graph: Graph
) -> TensorVariable:
    normals = pm.Normal.dist(shape=graph.size)
    # The vector has the diagonal, the entries at the links, and the log-determinant.
    precision = pt.specify_shape(precision, graph.size + graph.links.shape[1] + 1)
    arguments = start, precision, conditioning, graph.links, graph.differences, normals
    inputs = [pt.as_tensor_variable(x) for x in arguments]
    placeholders = [tensor.type() for tensor in inputs]
    _, precision, *_, normals = placeholders

    value = taped(graph.draw, precision, normals).reshape(start.shape)
    op = FieldRV(inputs=placeholders, outputs=[value], ndim_supp=2, on_unused_input="ignore")
    return op(*inputs)


def _field_logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    start, precision, _, links, differences, _ = inputs
    _refuse_joint_mode(precision)
    graph = Graph(
        size=int(np.prod(start.type.shape)),
        links=evaluate(links).astype(np.intp),
        differences=evaluate(differences).astype(np.intp),
    )
    return taped(graph.log_density, pt.specify_shape(value, start.type.shape), precision)


internals.declare(FieldRV, support_point=starting_point, logp=_field_logp)


class DenseRV(_TermRV):
    """The effects of a dense field.

    The inputs are the start, the sd, the conditioning values, the Cholesky root of the covariance
    for an sd of 1, and normals.
    """

    _kind = "regression.dense_field"
    _print_name = ("Field", "\\operatorname{Field}")


def _dense_variable(start: Array, sd: Array, conditioning: Array, root: Array) -> TensorVariable:
    normals = pm.Normal.dist(shape=start.shape[0])
    inputs = [pt.as_tensor_variable(x) for x in (start, sd, conditioning, root, normals)]
    placeholders = [tensor.type() for tensor in inputs]
    _, sd, _, root, normals = placeholders

    value = (sd * pt.dot(root, normals)).reshape(start.shape)
    op = DenseRV(inputs=placeholders, outputs=[value], ndim_supp=2, on_unused_input="ignore")
    return op(*inputs)


def _dense_logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    _, sd, _, root, _ = inputs
    _refuse_joint_mode(sd)
    return dense_log_density(value, sd, root)


internals.declare(DenseRV, support_point=starting_point, logp=_dense_logp)
