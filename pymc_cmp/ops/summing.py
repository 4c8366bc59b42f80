"""Sum the log-pmf inside the kernel, where a graph wants no more than its sum.

On many rows, writing the terms out for the graph to add takes as long as finding them.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.math import Sum

from pymc_cmp.ops.rows import LogPmf, RowOp, is_single


class LogLikelihood(RowOp):
    """The sum of a vector's log p(y), its derivative by each row's eta, and that by each phi."""

    entry, _kind = "log_likelihood", "ops.log_likelihood"

    def make_node(self, *inputs: Any) -> Apply:
        """Take the inputs of `LogPmf`."""
        node = super().make_node(*inputs)
        total, rows = pt.tensor(dtype="float64", shape=(1,)), node.outputs[0].type
        by_phi = total.type() if is_single(node.inputs[3]) else rows()
        return Apply(self, node.inputs, [total, rows(), by_phi])

    def output_shapes(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        """Give each sum one value."""
        return [(1,), super().output_shapes(node, shapes)[1], shapes[3]]


@node_rewriter([LogPmf])
def pymc_cmp_sum_inside(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Replace a node whose value, and whose derivative by a single phi, are only ever summed."""
    value, by_eta, by_phi, *higher = node.outputs
    summed = [value, by_phi] if is_single(node.inputs[3]) else [value]
    sums = [(x, client) for x in summed for client, _ in fgraph.clients[x]]
    if higher or value.ndim > 1 or is_single(value) or not sums:
        return None
    if not all(isinstance(client.op, Sum) and client.outputs[0].ndim == 0 for _, client in sums):
        return None
    new = dict(zip(node.outputs, LogLikelihood(node.op.form, 1)(*node.inputs), strict=True))
    rows = {x: new[x] for x in (by_eta, by_phi) if x not in summed and fgraph.clients[x]}
    return rows | {client.outputs[0]: client.op(new[x]) for x, client in sums}


# After shapes are resolved, and before sums are fused with their neighbours. Not for JAX.
for _tags in (["numba"], ["cxx_only", "fast_run"]):
    _rewriter = in2out(pymc_cmp_sum_inside)
    optdb.register(f"pymc_cmp_sum_inside_{_tags[0]}", _rewriter, *_tags, position=48.5)
