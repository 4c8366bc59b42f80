"""Find the COM-Poisson parameters inside a model's variables, however they are wrapped."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.scalar import Clip
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_cmp._private.pymc import CustomDistRV, rv_size_is_none
from pymc_cmp._private.pytensor import HasInnerGraph, Shape, Shape_i, walk
from pymc_cmp.distributions.law import Law
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.ops import CountRV, as_float
from pymc_cmp.ops.rows import LogFactorial, LogMassWithin, LogPmf, RowOp


class Parameters(NamedTuple):
    """The eta and phi of a variable, as matrices: its rows by a mixture's components.

    They are None if the model's variables do not fix them, as inside a loop over the counts.
    """

    form: Parametrisation
    eta: TensorVariable | None
    phi: TensorVariable | None
    is_mixed: bool = False


def find_parameters(model: pm.Model) -> dict[str, Parameters]:
    """Return the parameters of each variable or potential that holds one of our distributions."""
    groups: dict[str, list[Variable]] = {}
    for variable in model.basic_RVs + model.potentials:
        # PyMC splits a variable with missing values in two.
        stem, _, part = variable.name.rpartition("_")
        is_half = part in ("observed", "unobserved") and all(
            name in model.named_vars for name in (stem, f"{stem}_observed", f"{stem}_unobserved")
        )
        key = stem if is_half else variable.name
        groups.setdefault(key, []).append(positional(variable, model))
    named = set(model.basic_RVs)
    found = {name: _search(group, named - set(group)) for name, group in groups.items()}
    return {
        name: p if p.eta is None or _is_fixed_by(named, p) else Parameters(p.form, None, None)
        for name, p in found.items()
        if p and p.form != Parametrisation.NegativeBinomial
    }


def positional(variable: Variable, model: pm.Model) -> Variable:
    """Return a variable of a ``pymc.dims`` model as a plain tensor of the model's others."""
    if not hasattr(variable.type, "dims"):
        return variable
    # The others stand aside, or they too would be rewritten, and no longer be the model's.
    blanks = {x: x.type() for x in model.basic_RVs + model.deterministics if x is not variable}
    apart = clone_replace(variable.values, blanks)
    lowered = rewrite_graph(apart, include=[], custom_rewrite=in2out(_inline))
    lowered = rewrite_graph(lowered, include=["lower_xtensor"])
    lowered = graph_replace(lowered, {blank: x for x, blank in blanks.items()}, strict=False)
    return _as_random(lowered) if variable in model.basic_RVs else lowered


@node_rewriter([OpFromGraph])
def _inline(fgraph: Any, node: Apply) -> list[Variable] | None:
    return inlined(node) if hasattr(node.outputs[0].type, "dims") else None


def _as_random(lowered: TensorVariable) -> TensorVariable:
    """Fold a reordering of dims, or the clip that stands for censoring, into a random variable."""
    op, (inner, *bounds) = lowered.owner.op, lowered.owner.inputs
    if isinstance(getattr(op, "scalar_op", None), Clip):
        # PyMC 6 writes a missing bound as the variable itself.
        return pm.Censored.dist(_as_random(inner), *(None if x is inner else x for x in bounds))
    if isinstance(op, DimShuffle) and isinstance(getattr(inner.owner.op, "scalar_op", None), Clip):
        turned = {x: op(x) for x in inner.owner.inputs}
        return _as_random(pt.clip(*map(turned.get, inner.owner.inputs)))
    node = inner.owner
    if isinstance(op, DimShuffle) and isinstance(node.op, RandomVariable) and not node.op.ndim_supp:
        rng, size, *parameters = node.inputs
        size = size if rv_size_is_none(size) else [size[k] for k in op.new_order]
        return node.op.make_node(rng, size, *map(op, parameters)).default_output()
    return lowered


def _is_fixed_by(named: Collection[Variable], parameters: Parameters) -> bool:
    """Tell whether the model's own variables are all that is random in these parameters."""

    def inputs(x: Variable) -> list[Variable]:
        is_end = x in named or not x.owner or isinstance(x.owner.op, Shape | Shape_i)
        return [] if is_end else x.owner.inputs

    used = walk([parameters.eta, parameters.phi], inputs)
    return not any(
        x.owner and isinstance(x.owner.op, RandomVariable) for x in set(used) - set(named)
    )


def _search(outputs: Iterable[Variable], others: Collection[Variable]) -> Parameters | None:
    """Walk up a graph, as far as the model's other variables."""
    drawn: list[Parameters | None] = []
    evaluated: list[Apply] = []
    stack, seen = list(outputs), set()
    while stack:
        variable = stack.pop()
        node = variable.owner
        if node is None or node in seen or variable in others:
            continue
        seen.add(node)
        op = node.op
        if isinstance(op, CountRV):
            drawn.append(_of_variable(node))
        elif isinstance(op, RowOp) and not isinstance(op, LogFactorial):
            evaluated.append(node)
        elif isinstance(op, pm.Mixture.rv_type):
            drawn.append(_of_mixture(node.inputs[2:], others))
        elif isinstance(op, pm.Truncated.rv_type):
            stack.append(op.base_rv_op.make_node(*node.inputs[:-2]).default_output())
        elif isinstance(op, CustomDistRV):
            stack.extend(_custom_logp(variable))
        elif isinstance(op, OpFromGraph) and _forms_inside(op):
            stack.append(inlined(node)[variable.index])
        elif not isinstance(op, Shape | Shape_i):
            drawn.extend(Parameters(form, None, None) for form in _forms_inside(op))
            stack.extend(node.inputs)
    # The tails and checks beside a log-pmf repeat its parameters.
    plain = [node for node in evaluated if isinstance(node.op, LogPmf)]
    confined = [node for node in evaluated if isinstance(node.op, LogMassWithin)]
    for node in plain or confined or evaluated:
        *_, eta, phi = node.inputs
        drawn.append(_columns(node.op.form, eta, phi, pt.broadcast_shape(*node.inputs)))
    return _join(drawn, axis=0)


def _columns(form: int, eta: Variable, phi: Variable, shape: Variable) -> Parameters:
    eta, phi = (pt.broadcast_to(as_float(x), shape).reshape((-1, 1)) for x in (eta, phi))
    return Parameters(Parametrisation(form), eta, phi)


def _of_variable(node: Apply) -> Parameters:
    _, size, *inputs = node.inputs
    named = node.op.named(inputs)
    shape = pt.broadcast_shape(*inputs) if rv_size_is_none(size) else size
    return _columns(node.op.form, Law(node.op.form).eta(named["loc"]), named["phi"], shape)


def _of_mixture(components: list[Variable], others: Collection[Variable]) -> Parameters | None:
    found = _join([_search([component], others) for component in components], axis=1)
    if not found or found.eta is None or found.phi is None:
        return found
    if len(components) == 1:  # its last axis runs over the components
        shape = -1, components[0].shape[-1] * found.eta.shape[1]
        return Parameters(found.form, found.eta.reshape(shape), found.phi.reshape(shape), True)
    return Parameters(found.form, found.eta, found.phi, True)


def _custom_logp(variable: TensorVariable) -> list[Variable]:
    try:
        return [pm.logp(variable, pt.zeros(tuple(variable.shape), variable.dtype), warn_rvs=False)]
    except NotImplementedError:  # it can only be drawn from
        return []


def inlined(node: Apply) -> list[Variable]:
    """Rebuild an Op's inner graph on the node's own inputs, which cloning would copy."""
    graph = node.op.fgraph
    outer = dict(zip(graph.inputs, node.inputs, strict=True))
    for inner in graph.toposort():
        rebuilt = inner.op.make_node(*(outer.get(x, x) for x in inner.inputs))
        outer.update(zip(inner.outputs, rebuilt.outputs, strict=True))
    return [outer.get(x, x) for x in graph.outputs]


def _forms_inside(op: Op) -> set[Parametrisation]:
    if isinstance(op, CountRV | RowOp):
        return {Parametrisation(op.form)}
    nodes = op.fgraph.apply_nodes if isinstance(op, HasInnerGraph) else []
    return {form for node in nodes for form in _forms_inside(node.op)}


def _join(parts: list[Parameters | None], axis: int) -> Parameters | None:
    """Join the parts that are CMPmu, or failing that, return any other."""
    found = [part for part in parts if part]
    found = [part for part in found if part.form == Parametrisation.CMPmu] or found[:1]
    if len(found) < 2:
        return found[0] if found else None
    form, etas, phis, mixed = zip(*found, strict=True)
    if any(eta is None for eta in etas):
        return Parameters(form[0], None, None)
    if axis == 0:  # They need not have the same number of components.
        etas, phis = (tuple(x.reshape((-1, 1)) for x in xs) for xs in (etas, phis))
    return Parameters(form[0], pt.concatenate(etas, axis), pt.concatenate(phis, axis), any(mixed))
