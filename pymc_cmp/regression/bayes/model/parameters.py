"""A block of parameters as one PyMC variable.

The inputs of each of our random variables begin alike: the starting point, something of its prior,
and the conditioning values that its `VariableMap` reads. The density does not depend on the first
or the third. The starting point is the variable's support point, rather than an ``initval``, which
leaves ``pm.do``, ``pm.observe`` and ``pm.compute_log_likelihood`` working.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored
from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes import correlations
from pymc_cmp.regression.bayes.arrays import Array, evaluate, stack


def starting_point(
    rv: TensorVariable, start: TensorVariable, *others: TensorVariable
) -> TensorVariable:
    """Return the support point of one of our variables, given its inputs."""
    return start if rv.ndim == start.ndim else pt.broadcast_to(start, rv.shape)


class CoefficientsRV(Stored, SymbolicRandomVariable):
    """Parameters whose product with a matrix of determinant ±1 is a row of independent parts.

    It serves every block but the correlations. A part is one of the user's distributions, or all
    the defaults, and the matrix is the `Block.mixing` with its rows in the parts' order.

    The inputs are the starting point, that mixing matrix, the conditioning values, where each part
    begins and ends, and the parts.
    """

    _kind = "regression.coefficients"
    _print_name = ("Coefficients", "\\operatorname{Coefficients}")

    def dist_params(self, node: Apply) -> Sequence[TensorVariable]:
        """Return the parts, which are what a printed model should show."""
        return node.inputs[4:]


def coefficients_variable(
    start: Array,
    mixing: np.ndarray,
    conditioning: Array,
    sizes: list[int],
    parts: list[TensorVariable],
) -> TensorVariable:
    """Create a `CoefficientsRV`, with the shape of ``start`` after any batch shape of the parts."""
    ends = np.cumsum([0, *sizes])
    inputs = [pt.as_tensor_variable(x) for x in (start, mixing, conditioning, ends, *parts)]
    placeholders = [tensor.type() for tensor in inputs]
    mixed = pt.concatenate(placeholders[4:], axis=-1)
    value = mixed @ pt.constant(np.linalg.inv(mixing).T)
    value = pt.specify_shape(value, (*value.type.shape[:-1], len(mixing)))
    op = CoefficientsRV(
        inputs=placeholders,
        outputs=[value if start.ndim else value[..., 0]],
        ndim_supp=start.ndim,
        on_unused_input="ignore",
    )
    return op(*inputs)


def _resized_coefficients(
    rv: TensorVariable, new_size: Sequence[int], expand: bool = False
) -> TensorVariable:
    start, mixing, conditioning, ends, *parts = rv.owner.inputs
    batch = tuple(new_size)
    if expand:
        batch += tuple(rv.shape)[: rv.ndim - start.ndim]
    sizes = np.diff(evaluate(ends)).tolist()
    resized = [
        internals.change_dist_size(part, batch if part.owner.op.ndim_supp else (*batch, size))
        for part, size in zip(parts, sizes, strict=True)
    ]
    return coefficients_variable(start, evaluate(mixing), conditioning, sizes, resized)


def _coefficients_logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    start, mixing, _, ends, *parts = inputs
    mixed = pt.dot(value, mixing.T) if start.ndim else value[..., None] * mixing[0, 0]
    totals = []
    for i, part in enumerate(parts):
        logp = pm.logp(part, mixed[..., ends[i] : ends[i + 1]])
        is_elementwise = logp.ndim == mixed.ndim
        totals.append(logp.sum(axis=-1) if is_elementwise else logp)
    return pt.add(*totals)


internals.declare(
    CoefficientsRV,
    change_dist_size=_resized_coefficients,
    support_point=starting_point,
    logp=_coefficients_logp,
)


class CorrelationsRV(Stored, SymbolicRandomVariable):
    """The correlations of several matrices, each with an LKJ prior.

    The inputs are the starting point, the matrices' sizes, the conditioning values, and a beta
    variable for each partial correlation.
    """

    _kind = "regression.correlations"
    _print_name = ("LKJ", "\\operatorname{LKJ}")

    def dist_params(self, node: Apply) -> Sequence[TensorVariable]:
        """Return the betas, which are what a printed model should show."""
        return node.inputs[3:]


def correlations_variable(
    start: Array, sizes: list[int], conditioning: Array, etas: np.ndarray
) -> TensorVariable:
    """Create a `CorrelationsRV`. ``etas`` has, for each correlation, its matrix's LKJ shape."""

    def from_betas(betas: Array) -> Array:
        return stack(correlations.from_partial(2 * betas - 1, sizes))

    shapes = etas + correlations.jacobian_powers(sizes)
    betas = pm.Beta.dist(shapes, shapes)
    inputs = [pt.as_tensor_variable(x) for x in (start, np.array(sizes), conditioning, betas)]
    placeholders = [tensor.type() for tensor in inputs]
    value = taped(from_betas, placeholders[-1])
    op = CorrelationsRV(inputs=placeholders, outputs=[value], ndim_supp=1, on_unused_input="ignore")
    return op(*inputs)


def _correlations_logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    start, matrix_sizes, _, betas = inputs
    sizes = evaluate(matrix_sizes).tolist()
    _rng, _size, shapes, _ = betas.owner.inputs
    etas = evaluate(shapes) - correlations.jacobian_powers(sizes)
    value = pt.specify_shape(value, start.type.shape)
    logp = taped(lambda corr: correlations.log_density(corr, sizes, etas), value)
    return pt.switch(pt.isnan(logp), -np.inf, logp)  # It is NaN where a matrix is not positive.


internals.declare(CorrelationsRV, support_point=starting_point, logp=_correlations_logp)
