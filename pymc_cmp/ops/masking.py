"""Spare the kernel the tails that a graph throws away.

``pm.Censored`` asks for a tail at every count, and then picks those at a bound with a switch.
"""

from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Switch
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.basic import register_canonicalize
from pytensor.tensor.shape import Shape, Shape_i

from pymc_cmp.ops.rows import LogMass, LogMassWithin, is_single

# In PyTensor 3, logaddexp is an Op of its own.
_ROW_BY_ROW = Elemwise, type(pt.logaddexp(pt.scalar(), pt.scalar()).owner.op)


def _conditions(fgraph: FunctionGraph, value: Variable) -> list[Variable]:
    """Return conditions of which one holds wherever a value is used; none, if there are no such."""
    conditions, carriers = [], [value]
    for carrier in carriers:  # grows, with whatever is computed from the value row by row
        for client, position in fgraph.clients[carrier]:
            op = client.op
            if isinstance(op, Shape | Shape_i):
                continue
            passes_on = isinstance(op, CheckAndRaise | Alloc) and position == 0
            if not (passes_on or isinstance(op, _ROW_BY_ROW)) or any(
                x.type.broadcastable != value.type.broadcastable for x in client.outputs
            ):
                return []
            is_chosen = isinstance(getattr(op, "scalar_op", None), Switch) and position == 1
            if is_chosen and value not in ancestors(client.inputs[:1]):
                conditions.append(client.inputs[0])
            else:
                carriers += [x for x in client.outputs if x not in carriers]
    return conditions


@register_canonicalize  # which PyMC also runs before it takes a gradient
@node_rewriter([LogMass, LogMassWithin])
def pymc_cmp_mask_tails(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Widen the range of each unused row to all counts, for which the kernel sums nothing."""
    (lower, upper, *parameters), (value, *derivatives) = node.inputs, node.outputs
    if hasattr(node.tag, "is_masked") or (is_single(lower) and is_single(upper)):
        return None
    if any(map(fgraph.clients.get, derivatives)) or not (conditions := _conditions(fgraph, value)):
        return None
    used = reduce(pt.or_, [pt.neq(condition, 0) for condition in conditions])
    masked = node.op.make_node(
        pt.switch(used, lower, 0), pt.switch(used, upper, np.inf), *parameters
    )
    masked.tag.is_masked = True
    return masked.outputs
