"""The upper tail of a ``pm.Mixture`` that holds a COM-Poisson variable.

PyMC takes it as one minus the CDF. That loses a far tail, and past CMPmu's edge, where every
probability is 0, it would make a right-censored count certain.
"""

from typing import Any

import pytensor.tensor as pt
from pymc import Mixture, SymbolicRandomVariable, logccdf
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp.ops import CountRV


def _holds_ours(variable: TensorVariable) -> bool:
    op = variable.owner.op if variable.owner else None
    if not isinstance(op, SymbolicRandomVariable):
        return isinstance(op, CountRV)
    return any(map(_holds_ours, [*variable.owner.inputs, *ancestors(op.inner_outputs)]))


def _mixture_logccdf(value: Any, *inputs: Any) -> TensorVariable:
    _, weights, *components = inputs
    if not any(map(_holds_ours, components)):
        raise NotImplementedError  # PyMC then does as it would without this package
    if len(components) == 1:  # its last axis runs over the components
        tails = logccdf(components[0], pt.expand_dims(value, -1), warn_rvs=False)
    else:
        tails = pt.stack([logccdf(each, value, warn_rvs=False) for each in components], axis=-1)
    valid = (weights >= 0).all(axis=-1) & pt.isclose(weights.sum(axis=-1), 1)
    tail = pt.logsumexp(pt.log(weights) + tails, axis=-1)
    return internals.check_parameters(tail, valid, msg="0 <= weights <= 1, sum(weights) == 1")


if not internals.has_logccdf(Mixture.rv_type):
    internals.declare(Mixture.rv_type, logccdf=_mixture_logccdf)
