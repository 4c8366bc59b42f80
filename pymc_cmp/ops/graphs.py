"""Small questions about PyTensor's graphs, and names for the types that an Op is handed."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op

Cell: TypeAlias = list[np.ndarray]
"""A list of one element, in which PyTensor keeps a variable's value while a function runs."""

SymbolicShape: TypeAlias = Sequence[Variable | int]
"""The length of each axis of a tensor."""


def op_of(variable: Variable) -> Op | None:
    """Return the Op that computes a variable, or None for an input or a constant."""
    return variable.owner.op if variable.owner else None


def comes_from_scalar_op(variable: Variable, scalar_op_type: type) -> bool:
    """Tell whether a variable is the result of one kind of elementwise function, such as Exp."""
    scalar_op = getattr(op_of(variable), "scalar_op", None)
    return isinstance(scalar_op, scalar_op_type)


def is_connected(cotangent: Variable) -> bool:
    """Tell whether the function being differentiated depends on the output with this cotangent."""
    return not isinstance(cotangent.type, DisconnectedType)


def inlined(node: Apply) -> list[Variable]:
    """Return the outputs of a node's inner graph, rebuilt on the node's own inputs."""
    return rebuilt(node.op.fgraph, node.inputs)


def rebuilt(graph: FunctionGraph, inputs: Sequence[Variable]) -> list[Variable]:
    """Return the outputs of an inner graph, made afresh on other inputs.

    Cloning the graph would copy those inputs, which would then no longer be a model's variables.
    And under PyTensor 3 its own nodes are frozen, so that none may become part of another graph.
    """
    outer = dict(zip(graph.inputs, inputs, strict=True))
    for inner_node in graph.toposort():
        new_inputs = [outer.get(variable, variable) for variable in inner_node.inputs]
        new_node = inner_node.op.make_node(*new_inputs)
        outer.update(zip(inner_node.outputs, new_node.outputs, strict=True))
    return [outer.get(variable, variable) for variable in graph.outputs]
