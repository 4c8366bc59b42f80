"""Find the COM-Poisson parameters inside a model's variables, however they are wrapped.

A variable's graph is walked towards its inputs, as far as the model's other variables. Parameters
turn up in two places: in a random variable of ours, perhaps inside a mixture or a truncation, and
in one of our log-probabilities, as in a potential or a ``pm.CustomDist``.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_cmp._private.pymc import CustomDistRV, rv_size_is_none
from pymc_cmp._private.pytensor import HasInnerGraph, Shape, Shape_i, walk
from pymc_cmp.distributions.law import Law
from pymc_cmp.distributions.named_dims import positional
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.ops import CountRV, as_float
from pymc_cmp.ops.graphs import inlined, op_of
from pymc_cmp.ops.rows import LogFactorial, LogMassWithin, LogPmf, RowOp


class Parameters(NamedTuple):
    """The parameters of one variable.

    Attributes
    ----------
    form : Parametrisation
    eta, phi : TensorVariable of shape (rows, components), or None
        There is one component unless the variable is a mixture. They are None if the model's
        variables do not fix them, as inside a loop over the counts.
    is_mixed : bool
        Whether the variable is a mixture.
    """

    form: Parametrisation
    eta: TensorVariable | None = None
    phi: TensorVariable | None = None
    is_mixed: bool = False


def find_parameters(model: pm.Model) -> dict[str, Parameters]:
    """Return the parameters of each variable or potential that holds a COM-Poisson, by name."""
    graphs: dict[str, list[Variable]] = {}
    for variable in model.basic_RVs + model.potentials:
        graphs.setdefault(_users_name(variable, model), []).append(positional(variable, model))

    model_variables = set(model.basic_RVs)
    by_name = {}
    for name, outputs in graphs.items():
        parameters = _search(outputs, model_variables - set(outputs))
        if parameters is None or parameters.form == Parametrisation.NegativeBinomial:
            continue
        if parameters.eta is not None and not _is_fixed_by(model_variables, parameters):
            parameters = Parameters(parameters.form)
        by_name[name] = parameters
    return by_name


def is_marginalised(variable: Variable) -> bool:
    """Tell whether a variable depends on one that pymc-extras has marginalised out of its model."""
    classes = type(op_of(variable)).__mro__
    return any(cls.__name__ == "MarginalRV" and "pymc_extras" in cls.__module__ for cls in classes)


def _users_name(variable: Variable, model: pm.Model) -> str:
    """Return the name that a user gave. With missing values, PyMC splits a variable in two."""
    stem, _, suffix = variable.name.rpartition("_")
    names_if_split = (stem, f"{stem}_observed", f"{stem}_unobserved")
    is_split = all(name in model.named_vars for name in names_if_split)
    return stem if is_split and suffix in ("observed", "unobserved") else variable.name


def _is_fixed_by(model_variables: set[Variable], parameters: Parameters) -> bool:
    """Tell whether the model's own variables are all that is random in some parameters."""

    def inputs_to_follow(variable: Variable) -> list[Variable]:
        op = op_of(variable)
        if variable in model_variables or op is None or isinstance(op, Shape | Shape_i):
            return []
        return variable.owner.inputs

    used = set(walk([parameters.eta, parameters.phi], inputs_to_follow))
    return not any(isinstance(op_of(other), RandomVariable) for other in used - model_variables)


def _search(outputs: Iterable[Variable], stop_at: Collection[Variable]) -> Parameters | None:
    """Return the parameters in a graph, walking from its outputs as far as some variables.

    Here and in `_is_fixed_by`, a variable that lends only its shape is not followed.
    """
    parts: list[Parameters | None] = []
    probability_nodes: list[Apply] = []
    pending = list(outputs)
    visited = set()
    while pending:
        variable = pending.pop()
        node = variable.owner
        if node is None or node in visited or variable in stop_at:
            continue
        visited.add(node)
        op = node.op
        if isinstance(op, CountRV):
            parts.append(_of_random_variable(node))
        elif isinstance(op, RowOp) and not isinstance(op, LogFactorial):
            probability_nodes.append(node)
        elif isinstance(op, pm.Mixture.rv_type):
            _rng, _weights, *components = node.inputs
            parts.append(_of_mixture(components, stop_at))
        elif isinstance(op, pm.Truncated.rv_type):
            *base_inputs, _lower, _upper = node.inputs
            pending.append(op.base_rv_op.make_node(*base_inputs).default_output())
        elif isinstance(op, CustomDistRV):
            pending.extend(_custom_logp(variable))
        elif isinstance(op, OpFromGraph) and _forms_inside(op):
            pending.append(inlined(node)[variable.index])
        elif not isinstance(op, Shape | Shape_i):
            # Parameters inside any other inner graph, such as a loop's, cannot be evaluated.
            parts.extend(Parameters(form) for form in _forms_inside(op))
            pending.extend(node.inputs)
    parts.extend(_of_probabilities(probability_nodes))
    return _join(parts, axis=0)


def _as_columns(form: int, eta: Variable, phi: Variable, shape: TensorLike) -> Parameters:
    """Broadcast eta and phi to a variable's shape, and give each of its elements a row."""
    eta = pt.broadcast_to(as_float(eta), shape).reshape((-1, 1))
    phi = pt.broadcast_to(as_float(phi), shape).reshape((-1, 1))
    return Parameters(Parametrisation(form), eta, phi)


def _of_random_variable(node: Apply) -> Parameters:
    """Return the parameters of a `CountRV`'s node."""
    _rng, size, *inputs = node.inputs
    named = node.op.named(inputs)
    shape = pt.broadcast_shape(*inputs) if rv_size_is_none(size) else size
    eta = Law(node.op.form).eta(named["loc"])
    return _as_columns(node.op.form, eta, named["phi"], shape)


def _of_probabilities(nodes: list[Apply]) -> list[Parameters]:
    """Return the parameters of some nodes of `RowOp`s, whose last inputs are eta and phi."""
    # The tails and checks beside a log-pmf repeat its parameters, so only one kind is read.
    log_pmfs = [node for node in nodes if isinstance(node.op, LogPmf)]
    confined = [node for node in nodes if isinstance(node.op, LogMassWithin)]
    parts = []
    for node in log_pmfs or confined or nodes:
        *_, eta, phi = node.inputs
        parts.append(_as_columns(node.op.form, eta, phi, pt.broadcast_shape(*node.inputs)))
    return parts


def _of_mixture(components: list[Variable], stop_at: Collection[Variable]) -> Parameters | None:
    """Return the parameters of a mixture's components, side by side."""
    joined = _join([_search([component], stop_at) for component in components], axis=1)
    if joined is None or joined.eta is None or joined.phi is None:
        return joined
    eta = joined.eta
    phi = joined.phi
    if len(components) == 1:
        # The last axis of this one variable runs over the components.
        shape = (-1, components[0].shape[-1] * eta.shape[1])
        eta = eta.reshape(shape)
        phi = phi.reshape(shape)
    return Parameters(joined.form, eta, phi, is_mixed=True)


def _custom_logp(variable: TensorVariable) -> list[Variable]:
    """Return the graph of a ``pm.CustomDist``'s logp; no graph if it can only be drawn from."""
    try:
        value = pt.zeros(tuple(variable.shape), variable.dtype)
        return [pm.logp(variable, value, warn_rvs=False)]
    except NotImplementedError:
        return []


def _forms_inside(op: Op) -> set[Parametrisation]:
    """Return the parametrisations that an Op uses, itself or anywhere in its inner graph."""
    if isinstance(op, CountRV | RowOp):
        return {Parametrisation(op.form)}
    forms: set[Parametrisation] = set()
    if isinstance(op, HasInnerGraph):
        for node in op.fgraph.apply_nodes:
            forms |= _forms_inside(node.op)
    return forms


def _join(parts: Sequence[Parameters | None], axis: int) -> Parameters | None:
    """Join the parts that are CMPmu, as more rows (axis 0) or more components (axis 1).

    Only CMPmu has an edge. If no part has that form, the first part stands for them all.
    """
    present = [part for part in parts if part is not None]
    if not present:
        return None
    with_edge = [part for part in present if part.form == Parametrisation.CMPmu]
    if not with_edge:
        return present[0]
    if len(with_edge) == 1:
        return with_edge[0]

    etas = []
    phis = []
    for part in with_edge:
        if part.eta is None or part.phi is None:
            return Parameters(Parametrisation.CMPmu)
        # Stacked parts need not have the same number of components, so each becomes a column.
        etas.append(part.eta.reshape((-1, 1)) if axis == 0 else part.eta)
        phis.append(part.phi.reshape((-1, 1)) if axis == 0 else part.phi)
    return Parameters(
        Parametrisation.CMPmu,
        pt.concatenate(etas, axis),
        pt.concatenate(phis, axis),
        is_mixed=any(part.is_mixed for part in with_edge),
    )
