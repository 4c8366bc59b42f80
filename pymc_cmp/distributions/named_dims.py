"""Rewrite a variable of a ``pymc.dims`` model as the plain tensor that it stands for.

PyTensor calls this *lowering*. It can leave a transpose or a clip around a random variable, which
is then folded in, so that the result is again a random variable.
"""

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.scalar import Clip
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_cmp._private.pymc import rv_size_is_none
from pymc_cmp.ops.graphs import comes_from_scalar_op, inlined, op_of


def positional(variable: Variable, model: pm.Model) -> Variable:
    """Return a model's variable with axes in place of named dimensions, if it has any.

    The result is still a function of the model's other variables.
    """
    if not hasattr(variable.type, "dims"):
        return variable
    # Placeholders stand in for the other variables. Otherwise those too would be rewritten, and no
    # longer be the model's.
    others = [other for other in model.basic_RVs + model.deterministics if other is not variable]
    placeholders = {other: other.type() for other in others}
    graph = clone_replace(variable.values, placeholders)
    graph = rewrite_graph(graph, include=[], custom_rewrite=in2out(_inline_named))
    graph = rewrite_graph(graph, include=["lower_xtensor"])
    originals = {placeholder: other for other, placeholder in placeholders.items()}
    graph = graph_replace(graph, originals, strict=False)
    return _as_random_variable(graph) if variable in model.basic_RVs else graph


@node_rewriter([OpFromGraph])
def _inline_named(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Open up an inner graph whose output has named dimensions, so that it can be lowered."""
    return inlined(node) if hasattr(node.outputs[0].type, "dims") else None


def _as_random_variable(lowered: TensorVariable) -> TensorVariable:
    """Fold a reordering of axes, or the clip that stands for censoring, into a random variable."""
    if comes_from_scalar_op(lowered, Clip):
        uncensored, *bounds = lowered.owner.inputs
        # PyMC 6 writes a missing bound as the variable itself.
        lower, upper = (None if bound is uncensored else bound for bound in bounds)
        return pm.Censored.dist(_as_random_variable(uncensored), lower, upper)

    reorder = op_of(lowered)
    if not isinstance(reorder, DimShuffle):
        return lowered
    [inner] = lowered.owner.inputs
    node = inner.owner
    if comes_from_scalar_op(inner, Clip):
        # An operand that appears twice must stay one variable, as that marks a missing bound.
        reordered = {operand: reorder(operand) for operand in node.inputs}
        return _as_random_variable(pt.clip(*(reordered[operand] for operand in node.inputs)))
    if isinstance(node.op, RandomVariable) and node.op.ndim_supp == 0:
        rng, size, *parameters = node.inputs
        if not rv_size_is_none(size):
            size = [size[axis] for axis in reorder.new_order]
        return node.op.make_node(rng, size, *map(reorder, parameters)).default_output()
    return lowered
