"""A vector of coefficients as one PyMC variable."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable, logp
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored


def evaluate(expression: TensorVariable) -> np.ndarray:
    """Evaluate a small constant expression without compiling it."""
    with np.errstate(all="ignore"):
        return np.array(expression.eval(mode="FAST_COMPILE"))


class CoefficientsRV(Stored, SymbolicRandomVariable):
    """Coefficients whose product with a matrix of determinant 1 is a row of independent parts.

    The inputs are the starting point, the matrix, the anchor of its coordinates, where each part
    ends, and the parts.
    Starting from the support point, rather than from an ``initval``, leaves ``pm.do``,
    ``pm.observe`` and ``pm.compute_log_likelihood`` working.
    """

    _kind = "regression.coefficients"
    _print_name = ("Coefficients", "\\operatorname{Coefficients}")

    def dist_params(self, node: Any) -> Any:
        """Return the parts, which are what a printed model should show."""
        return node.inputs[4:]


def coefficients(
    start: Any, mixing: np.ndarray, anchor: Any, sizes: list[int], parts: list[Any]
) -> TensorVariable:
    """Create the variable, with the shape of ``start`` after any batch shape of the parts."""
    inputs = [
        pt.as_tensor_variable(x) for x in (start, mixing, anchor, np.cumsum([0, *sizes]), *parts)
    ]
    inner = [x.type() for x in inputs]
    value = pt.concatenate(inner[4:], axis=-1) @ pt.constant(np.linalg.inv(mixing).T)
    value = pt.specify_shape(value, (*value.type.shape[:-1], len(mixing)))
    op = CoefficientsRV(
        inputs=inner,
        outputs=[value if start.ndim else value[..., 0]],
        ndim_supp=start.ndim,
        on_unused_input="ignore",
    )
    return op(*inputs)


def _resize(rv: Any, new_size: Any, expand: bool = False) -> TensorVariable:
    start, mixing, anchor, ends, *parts = rv.owner.inputs
    sizes = np.diff(evaluate(ends)).tolist()
    size = (*new_size, *(tuple(rv.shape)[: rv.ndim - start.ndim] if expand else ()))
    parts = [
        internals.change_dist_size(part, size if part.owner.op.ndim_supp else (*size, n))
        for part, n in zip(parts, sizes, strict=True)
    ]
    return coefficients(start, evaluate(mixing), anchor, sizes, parts)


def _start(rv: Any, start: Any, *others: Any) -> TensorVariable:
    return start if rv.ndim == start.ndim else pt.broadcast_to(start, rv.shape)


def _density(value: Any, *inputs: Any) -> TensorVariable:
    start, mixing, _, ends, *parts = inputs
    mixed = pt.dot(value, mixing.T) if start.ndim else value[..., None] * mixing[0, 0]
    terms = [logp(part, mixed[..., ends[i] : ends[i + 1]]) for i, part in enumerate(parts)]
    return pt.add(*(term.sum(axis=-1) if term.ndim == mixed.ndim else term for term in terms))


internals.declare(CoefficientsRV, change_dist_size=_resize, support_point=_start, logp=_density)
