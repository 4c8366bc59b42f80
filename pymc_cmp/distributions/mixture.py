"""The upper tail of a ``pm.Mixture`` that holds a COM-Poisson variable.

    P(Y > y) = sum_k weight_k P(Y_k > y)

PyMC takes the tail as one minus the CDF. That loses a far tail, and past CMPmu's edge, where every
probability is 0, it would make a right-censored count certain.
"""

import pytensor.tensor as pt
from pymc import Mixture, SymbolicRandomVariable, logccdf
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp.ops import CountRV
from pymc_cmp.ops.graphs import op_of


def _holds_count_rv(variable: Variable) -> bool:
    """Tell whether a variable is one of this package's, or a PyMC wrapper around one."""
    op = op_of(variable)
    if not isinstance(op, SymbolicRandomVariable):
        return isinstance(op, CountRV)
    parts = [*variable.owner.inputs, *ancestors(op.inner_outputs)]
    return any(_holds_count_rv(part) for part in parts)


def _mixture_logccdf(
    value: TensorVariable, rng: Variable, weights: TensorVariable, *components: TensorVariable
) -> TensorVariable:
    """Return log P(Y > value), given the inputs of the mixture's node."""
    if not any(_holds_count_rv(component) for component in components):
        raise NotImplementedError  # PyMC then does as it would without this package.
    if len(components) == 1:
        # The last axis of this one variable runs over the components.
        log_tails = logccdf(components[0], pt.expand_dims(value, -1), warn_rvs=False)
    else:
        by_component = [logccdf(component, value, warn_rvs=False) for component in components]
        log_tails = pt.stack(by_component, axis=-1)
    is_valid = (weights >= 0).all(axis=-1) & pt.isclose(weights.sum(axis=-1), 1)
    log_tail = pt.logsumexp(pt.log(weights) + log_tails, axis=-1)
    message = "0 <= weights <= 1, sum(weights) == 1"
    return internals.check_parameters(log_tail, is_valid, msg=message)


if not internals.has_logccdf(Mixture.rv_type):
    internals.declare(Mixture.rv_type, logccdf=_mixture_logccdf)
