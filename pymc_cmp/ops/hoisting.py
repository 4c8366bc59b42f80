"""Take log-probabilities out of a scan, so that the kernel has all the steps in one call.

The logp of an autoregression is a scan that scores one count at each step. A score is an output
that no later step reads, so it can be computed after the loop, from the sequences and from the
states that the loop stored. PyTensor does that for elementwise Ops alone.

A step's work can be done for all the steps at once only if its arrays have the same shapes at every
step, and none of it is skipped by a condition. So only Ops that are known to do so are moved.
"""

from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import broadcast_to
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.basic import register_canonicalize
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_cmp.ops.graphs import op_of, rebuilt
from pymc_cmp.ops.masking import LOG_ADD_EXP
from pymc_cmp.ops.rows import JetOp, RowOp

# The shapes of these Ops' outputs follow from those of their inputs.
_SHAPED_BY_SHAPES = (
    RowOp,
    Elemwise,
    LOG_ADD_EXP,
    CAReduce,
    DimShuffle,
    Dot,
    Join,
    MakeVector,
    ViewOp,
    CheckAndRaise,
    ScalarFromTensor,
    TensorFromScalar,
)
# The shapes that these Ops return also depend on the values of every input after the first.
_SHAPED_BY_VALUES = (Alloc, Reshape, SpecifyShape, Subtensor)


def _at_every_step(node: Apply, inner: list[Variable]) -> dict[Variable, Variable]:
    """Map the ``inner`` inputs of a step to their values, with a first axis for any that change."""
    scan = node.op
    n_steps = node.inputs[0]
    values = dict(zip(scan.inner_non_seqs(inner), scan.outer_non_seqs(node.inputs), strict=True))
    for element, sequence in zip(scan.inner_seqs(inner), scan.outer_seqs(node.inputs), strict=True):
        values[element] = sequence[:n_steps]

    # A state is stored after its initial values, of which there are as many as its longest lag.
    lagged_states = iter(scan.inner_mitsot(inner) + scan.inner_sitsot(inner))
    histories = scan.outer_mitsot_outs(node.outputs) + scan.outer_sitsot_outs(node.outputs)
    all_taps = scan.info.mit_sot_in_slices + scan.info.sit_sot_in_slices
    for history, taps in zip(histories, all_taps, strict=True):
        for tap in taps:
            start = tap - min(taps)
            values[next(lagged_states)] = history[start : start + n_steps]
    return values


def _can_be_hoisted(output: Variable, unknown: set[Variable]) -> bool:
    """Tell whether a step's output has a log-probability, and nothing random or ``unknown``."""
    used = list(ancestors([output]))
    is_bound_to_loop = any(x in unknown or isinstance(x.type, RandomType) for x in used)
    return any(isinstance(op_of(x), JetOp) for x in used) and not is_bound_to_loop


def _is_alike_at_every_step(output: Variable, changing: set[Variable]) -> bool:
    """Tell whether all that an output is made of has one shape, while some inputs are changing."""
    changing = set(changing)
    for node in toposort([output]):
        op = node.op
        if changing.isdisjoint(node.inputs) or isinstance(op, Shape | Shape_i):
            continue
        changing.update(node.outputs)
        has_fixed_options = isinstance(op, _SHAPED_BY_VALUES) and changing.isdisjoint(
            node.inputs[1:]
        )
        picks_one = isinstance(op, Subtensor) and not any(isinstance(i, slice) for i in op.idx_list)
        if not (isinstance(op, _SHAPED_BY_SHAPES) or has_fixed_options or picks_one):
            return False
    return True


@register_canonicalize  # PyMC also runs this stage before it takes a gradient.
@node_rewriter([Scan])
def pymc_cmp_hoist_from_scan(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Compute after a scan each output that has a log-probability, and that no step reads."""
    scan = node.op
    if scan.info.as_while or scan.info.n_mit_mot:  # The second kind is the scan of a gradient.
        return None
    if not any(isinstance(inner.op, JetOp) for inner in scan.fgraph.apply_nodes):
        return None
    inputs = [variable.type() for variable in scan.inner_inputs]
    known = _at_every_step(node, inputs)
    unknown = set(inputs) - set(known)
    changing = set(inputs) - set(scan.inner_non_seqs(inputs))
    # PyTensor calls an output that no step reads a "nit-sot": no input taps, single output tap.
    of_steps = scan.inner_nitsot_outs(rebuilt(scan.fgraph, inputs))
    replacements = {}
    for of_step, of_scan in zip(of_steps, scan.outer_nitsot_outs(node.outputs), strict=True):
        if not (fgraph.clients[of_scan] and _can_be_hoisted(of_step, unknown)):
            continue
        if not _is_alike_at_every_step(of_step, changing):
            continue
        hoisted = vectorize_graph(of_step, known)
        if hoisted.ndim < of_scan.ndim:  # It is the same at every step.
            hoisted = broadcast_to(hoisted, (node.inputs[0], *hoisted.shape))
        replacements[of_scan] = of_scan.type.filter_variable(hoisted)
    return replacements or None
