"""A count that stands for several equal observations."""

import pymc as pm
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored


class WeightedRV(Stored, SymbolicRandomVariable):
    """A variable whose logp is multiplied by frequency weights. Its inputs: variable, weights.

    A potential would give the same density, but ``pm.observe`` and ``pm.compute_log_likelihood``
    ignore potentials.
    """

    _kind = "distributions.weighted"
    _print_name = ("Weighted", "\\operatorname{Weighted}")


def weighted(variable: TensorVariable, weights: TensorVariable) -> TensorVariable:
    """Return a variable with frequency weights. A draw from it is one observation of each row."""
    inner_variable = variable.type()
    op = WeightedRV(
        inputs=[inner_variable, weights.type()],
        outputs=[inner_variable.copy()],
        ndim_supp=0,
        on_unused_input="ignore",
    )
    return op(variable, weights)


def _logp(
    value: TensorVariable, variable: TensorVariable, weights: TensorVariable
) -> TensorVariable:
    return pm.logp(variable, value) * weights


def _support_point(
    rv: TensorVariable, variable: TensorVariable, weights: TensorVariable
) -> TensorVariable:
    return pt.as_tensor(internals.support_point(variable))


internals.declare(WeightedRV, logp=_logp, support_point=_support_point)
