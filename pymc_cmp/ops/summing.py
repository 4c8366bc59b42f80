"""Sum the log-pmf inside the kernel, where a graph wants no more than its sum.

On many rows, writing the terms out for the graph to add is a fifth of a gradient's time. The
one array that is left, the derivative by eta, is written over eta.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.tensor.math import Sum

from pymc_cmp.ops.rows import LogPmf, RowOp, is_single


class LogLikelihood(RowOp):
    """The sum of a vector's log p(y), its derivative by each row's eta, and that by each phi."""

    entry, _kind = "log_likelihood", "ops.log_likelihood"
    destroy_map: ClassVar = {1: [2]}

    def make_node(self, *inputs: Any) -> Apply:
        """Take the inputs of `LogPmf`."""
        node = super().make_node(*inputs)
        total, rows = pt.tensor(dtype="float64", shape=(1,)), node.outputs[0].type
        by_phi = total.type() if is_single(node.inputs[3]) else rows()
        return Apply(self, node.inputs, [total, rows(), by_phi])

    def _kernel(self) -> Callable[..., Any]:
        kernel = super()._kernel()  # An Op in Python may hand over an array that is read-only.
        return lambda y, log_factorial, eta, phi: kernel(
            y, log_factorial, eta if eta.flags.writeable else eta.copy(), phi
        )

    def output_shapes(self, node: Apply, shapes: Any) -> list[Any]:
        """Give each derivative the shape of its input."""
        return [(1,), *shapes[2:]]


@node_rewriter([LogPmf], inplace=True)
def pymc_cmp_sum_inside(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Replace a node whose value, and whose derivative by a single phi, are only ever summed."""
    value, by_eta, by_phi, *higher = node.outputs
    summed = [value, by_phi] if is_single(node.inputs[3]) else [value]
    sums = [(x, client) for x in summed for client, _ in fgraph.clients[x]]
    if higher or value.ndim > 1 or is_single(node.inputs[2]) or not sums:
        return None
    if not all(isinstance(client.op, Sum) and client.outputs[0].ndim == 0 for _, client in sums):
        return None
    new = dict(zip(node.outputs, LogLikelihood(node.op.form, 1)(*node.inputs), strict=True))
    rows = {x: new[x] for x in (by_eta, by_phi) if x not in summed and fgraph.clients[x]}
    return rows | {client.outputs[0]: client.op(new[x]) for x, client in sums}


# Where eta must not be overwritten, as when it is an input, PyTensor turns the rewrite down.
optdb.register(
    "pymc_cmp_sum_inside",
    WalkingGraphRewriter(pymc_cmp_sum_inside, failure_callback=WalkingGraphRewriter.warn_inplace),
    "fast_run",
    "inplace",
    position=50.4,
)
