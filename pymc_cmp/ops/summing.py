"""Sum the log-pmf inside the kernel, where a graph wants no more than its sum.

On many rows, writing the terms out for the graph to add is a fifth of a gradient's time. The
one array that is left, the derivative by eta, is written over eta.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.tensor import TensorLike
from pytensor.tensor.math import Sum

from pymc_cmp.ops.graphs import SymbolicShape
from pymc_cmp.ops.rows import LogPmf, RowOp, is_single


class LogLikelihood(RowOp):
    """The sum of a vector's log p(y), its derivative by each row's eta, and that by each phi."""

    _kind = "ops.log_likelihood"
    entry = "log_likelihood"
    destroy_map: ClassVar = {1: [2]}  # Output 1, the derivative by eta, overwrites input 2, eta.

    def make_node(self, *inputs: TensorLike) -> Apply:
        """Take the inputs of `LogPmf`: y, log y!, eta and phi."""
        node = super().make_node(*inputs)
        phi = node.inputs[-1]
        row_type = node.outputs[0].type
        total = pt.tensor(dtype="float64", shape=(1,))
        by_eta = row_type()
        by_phi = total.type() if is_single(phi) else row_type()
        return Apply(self, node.inputs, [total, by_eta, by_phi])

    def kernel(self) -> Callable[..., np.ndarray]:
        """Return the kernel's function, which is given an eta that it can overwrite."""
        kernel = super().kernel()

        def with_writable_eta(
            y: np.ndarray, log_factorial: np.ndarray, eta: np.ndarray, phi: np.ndarray
        ) -> np.ndarray:
            # An Op in Python may hand over an array that is read-only.
            return kernel(y, log_factorial, eta if eta.flags.writeable else eta.copy(), phi)

        return with_writable_eta

    def output_shapes(self, node: Apply, shapes: Sequence[SymbolicShape]) -> list[SymbolicShape]:
        """Give the sum one element, and each derivative the shape of its input."""
        *_, eta_shape, phi_shape = shapes
        return [(1,), eta_shape, phi_shape]


def _is_full_sum(node: Apply) -> bool:
    return isinstance(node.op, Sum) and node.outputs[0].ndim == 0


@node_rewriter([LogPmf], inplace=True)
def pymc_cmp_sum_inside(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Replace a node whose value, and whose derivative by a single phi, are only ever summed."""
    *_, eta, phi = node.inputs
    value, by_eta, by_phi, *second_derivatives = node.outputs
    if second_derivatives or value.ndim > 1 or is_single(eta):
        return None
    # The outputs that the kernel would sum, and those that it would still give for each row.
    summed = [value, by_phi] if is_single(phi) else [value]
    by_row = [by_eta] if is_single(phi) else [by_eta, by_phi]
    uses = [(output, client) for output in summed for client, _ in fgraph.clients[output]]
    if not uses or not all(_is_full_sum(client) for _, client in uses):
        return None

    new_outputs = LogLikelihood(node.op.form, order=1)(*node.inputs)
    new_of = dict(zip(node.outputs, new_outputs, strict=True))
    replacements = {output: new_of[output] for output in by_row if fgraph.clients[output]}
    for output, client in uses:
        replacements[client.outputs[0]] = client.op(new_of[output])
    return replacements


# Where eta must not be overwritten, as when it is an input, PyTensor turns the rewrite down.
optdb.register(
    "pymc_cmp_sum_inside",
    WalkingGraphRewriter(pymc_cmp_sum_inside, failure_callback=WalkingGraphRewriter.warn_inplace),
    "fast_run",
    "inplace",
    position=50.4,
)
