"""A count that stands for several equal observations."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored


class WeightedRV(Stored, SymbolicRandomVariable):
    """The inputs are a variable and its frequency weights, which multiply its logp.

    A potential would do the same, but ``pm.observe`` and ``pm.compute_log_likelihood`` pass it by.
    """

    _kind = "distributions.weighted"
    _print_name = ("Weighted", "\\operatorname{Weighted}")


def weighted(variable: TensorVariable, weights: TensorVariable) -> TensorVariable:
    """Create the variable. A draw is one observation of each row."""
    inner = [variable.type(), weights.type()]
    op = WeightedRV(inputs=inner, outputs=[inner[0].copy()], ndim_supp=0, on_unused_input="ignore")
    return op(variable, weights)


def _logp(value: Any, variable: TensorVariable, weights: Any) -> TensorVariable:
    return pm.logp(variable, value) * weights


def _support_point(rv: Any, variable: TensorVariable, weights: Any) -> TensorVariable:
    return pt.as_tensor(internals.support_point(variable))


internals.declare(WeightedRV, logp=_logp, support_point=_support_point)
