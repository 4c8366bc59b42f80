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
LOG_ADD_EXP = type(pt.logaddexp(pt.scalar(), pt.scalar()).owner.op)


def _keeps_rows_apart(client: Apply, position: int, value: Variable) -> bool:
    """Tell whether each row of a node's outputs reads only that row of the input at a position."""
    is_elementwise = isinstance(client.op, Elemwise | LOG_ADD_EXP)
    passes_input_on = isinstance(client.op, CheckAndRaise | Alloc) and position == 0
    if not (is_elementwise or passes_input_on):
        return False
    return all(output.type.broadcastable == value.type.broadcastable for output in client.outputs)


def _conditions_of_use(fgraph: FunctionGraph, value: Variable) -> list[Variable]:
    """Return conditions such that a row of a value is used only where one of them holds.

    They are those of the switches that choose the value, or something computed from it row by row.
    If the value reaches the graph's outputs by any other way, the list is empty.
    """
    conditions = []
    derived = [value]
    for variable in derived:  # The list grows as the loop goes.
        for client, position in fgraph.clients[variable]:
            if isinstance(client.op, Shape | Shape_i):
                continue
            if not _keeps_rows_apart(client, position, value):
                return []
            is_switch = isinstance(getattr(client.op, "scalar_op", None), Switch)
            # A switch's input 1 is the branch that it takes where its condition, input 0, holds.
            if is_switch and position == 1 and value not in ancestors(client.inputs[:1]):
                conditions.append(client.inputs[0])
            else:
                derived += [output for output in client.outputs if output not in derived]
    return conditions


@register_canonicalize  # PyMC also runs this stage before it takes a gradient.
@node_rewriter([LogMass, LogMassWithin])
def pymc_cmp_mask_tails(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Widen the range of each unused row to all counts, for which the kernel sums nothing."""
    lower, upper, *other_inputs = node.inputs
    value, *derivatives = node.outputs
    if hasattr(node.tag, "is_masked") or (is_single(lower) and is_single(upper)):
        return None
    if any(fgraph.clients.get(derivative) for derivative in derivatives):
        return None
    conditions = _conditions_of_use(fgraph, value)
    if not conditions:
        return None
    is_used = reduce(pt.or_, [pt.neq(condition, 0) for condition in conditions])
    masked = node.op.make_node(
        pt.switch(is_used, lower, 0), pt.switch(is_used, upper, np.inf), *other_inputs
    )
    masked.tag.is_masked = True
    return masked.outputs
