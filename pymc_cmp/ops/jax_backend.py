"""The Ops on the JAX backend, as callbacks into the kernel on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph import Constant, clone_replace, graph_replace, rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.tensor.blockwise import Blockwise
from scipy.special import gammaln

from pymc_cmp._private.pytensor import PYTENSOR
from pymc_cmp.kernel import arrays
from pymc_cmp.ops.checks import DirectCheck
from pymc_cmp.ops.random import CountRV
from pymc_cmp.ops.rows import JetOp, LogFactorial, LogPmf, RowOp
from pymc_cmp.ops.taped import Forward, Reverse


def prepare(fgraph: Any) -> None:
    """Unroll each tape, which JAX traces far faster than it could call it."""
    for node in fgraph.toposort():
        if isinstance(node.op, Forward | Reverse):
            pairs = zip(node.outputs, _with_constant_shapes(node), strict=True)
            fgraph.replace_all(
                [(x, x.type.filter_variable(y)) for x, y in pairs], reason="pymc_cmp"
            )


def _with_constant_shapes(node: Any) -> list[Any]:
    """Unroll one. The gradient of a factor or a solve reads shapes, which JAX must know."""
    outputs = node.op.unrolled(*node.inputs)
    if not any(
        isinstance(x.owner and x.owner.op, Blockwise) for x in ancestors(outputs, node.inputs)
    ):
        return outputs
    blanks = {x: x.type() for x in node.inputs if not isinstance(x, Constant)}
    apart = rewrite_graph(clone_replace(outputs, blanks), include=["ShapeOpt", "canonicalize"])
    return graph_replace(apart, {blank: x for x, blank in blanks.items()}, strict=False)


def _callback(op: RowOp) -> Callable:
    """Return a JAX function that stacks the Op's outputs along a first axis."""

    def call(*inputs: Any) -> Any:
        shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
        result = jax.ShapeDtypeStruct((op.n_outputs, *shape), jnp.result_type(float))

        def on_host(*values: Any) -> np.ndarray:
            if isinstance(op, LogPmf) and result.dtype != np.float64:
                # In float32 the graph's log y! is too coarse for the terms that it cancels.
                values = values[0], gammaln(np.add(values[0], 1, dtype=float)), *values[2:]
            out = arrays.call(arrays.entry_name(op.entry, op.form), (op.form, op.order), *values)
            # Under vmap, the batch axes come first.
            return np.moveaxis(out, 0, out.ndim - result.ndim).astype(result.dtype, copy=False)

        return jax.pure_callback(on_host, result, *inputs, vmap_method="expand_dims")

    return call


@jax_funcify.register(RowOp)
def _step_function(op: RowOp, **kwargs: Any) -> Callable:
    return lambda *inputs: _callback(op)(*jax.lax.stop_gradient(inputs))[0]


@jax_funcify.register(LogFactorial)
def _log_factorial(op: LogFactorial, **kwargs: Any) -> Callable:
    return lambda y: jax.lax.lgamma(jnp.maximum(y, 0) + 1.0)


@jax_funcify.register(JetOp)
def _jet(op: JetOp, **kwargs: Any) -> Callable:
    first, second = (_callback(type(op)(op.form, order)) for order in (1, 2))
    if op.order == 2:
        return lambda *inputs: tuple(second(*inputs))
    # A Hessian traces third derivatives without using them, so they are NaN and not an error.
    curvatures = jax.custom_jvp(lambda *inputs: second(*inputs))
    curvatures.defjvp(lambda x, t: (curvatures(*x), curvatures(*x) * jnp.nan * (t[-2] + t[-1])))

    def tangent(jet: Any, k: int, tangents: Any) -> Any:
        by_eta, by_phi = op.DERIVATIVES[k]
        return jet[by_eta] * tangents[-2] + jet[by_phi] * tangents[-1]

    def slopes_jvp(inputs: Any, tangents: Any) -> Any:
        jet = curvatures(*inputs)
        return jet[:3], jnp.stack([tangent(jet, k, tangents) for k in range(3)])

    def value_jvp(inputs: Any, tangents: Any) -> Any:
        jet = slopes(*inputs[1:])
        return jet[0], tangent(jet, 0, tangents)

    slopes = jax.custom_jvp(lambda *inputs: first(*inputs))
    slopes.defjvp(slopes_jvp)
    # The value has a rule of its own, so that a gradient does not pay for second derivatives.
    value = jax.custom_jvp(lambda known, *inputs: known)
    value.defjvp(value_jvp)

    def outputs(*inputs: Any) -> tuple:
        jet = slopes(*inputs)
        return value(jet[0], *inputs), jet[1], jet[2]

    return outputs


@jax_funcify.register(DirectCheck)
def _no_check(op: DirectCheck, **kwargs: Any) -> Callable:
    return lambda value, *conditions: value  # JAX cannot raise; the barrier remains


def _sample(op: CountRV, node: Any) -> Callable:
    def sample(key: Any, size: Any, dtype: Any, *parameters: Any) -> Any:
        shape = jnp.broadcast_shapes(*map(jnp.shape, parameters)) if size is None else tuple(size)
        result = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))

        def on_host(seed: Any, *values: Any) -> np.ndarray:
            rng = np.random.default_rng(np.asarray(seed))
            counts = op.rng_fn(rng, *map(np.asarray, values), shape, warn=False)
            if (largest := counts.max(initial=0)) > np.iinfo(result.dtype).max:
                raise OverflowError(
                    f"A COM-Poisson draw of {largest} does not fit JAX's {result.dtype}. "
                    "Use floatX=float64, or draw with the default backend."
                )
            return counts.astype(result.dtype)

        seed = jax.random.key_data(key)
        return jax.pure_callback(on_host, result, seed, *parameters, vmap_method="sequential")

    return sample


_FEATURE = "Drawing a COM-Poisson variable on the JAX backend"
if _sample_fn := PYTENSOR.find("pytensor.link.jax.dispatch.random", "jax_sample_fn", _FEATURE):
    _sample_fn.register(CountRV, _sample)
else:
    jax_funcify.register(CountRV, _sample_fn)  # which raises
