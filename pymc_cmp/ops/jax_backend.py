"""The Ops on the JAX backend, as callbacks into the kernel on the host.

JAX cannot differentiate a callback, so each is given a rule for its directional derivative (a JVP),
which reads the derivatives that the kernel returns.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from pytensor.graph import Constant, clone_replace, graph_replace, rewrite_graph
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from scipy.special import gammaln

from pymc_cmp._private.pytensor import PYTENSOR
from pymc_cmp.kernel import arrays
from pymc_cmp.ops.checks import DirectCheck
from pymc_cmp.ops.graphs import op_of
from pymc_cmp.ops.random import CountRV
from pymc_cmp.ops.rows import JetOp, LogFactorial, LogPmf, RowOp
from pymc_cmp.ops.taped import Forward, Reverse


def prepare(fgraph: FunctionGraph) -> None:
    """Unroll each tape, which JAX traces far faster than it could call it."""
    for node in fgraph.toposort():
        if isinstance(node.op, Forward | Reverse):
            replacements = [
                (old, old.type.filter_variable(new))
                for old, new in zip(node.outputs, _unrolled_for_jax(node), strict=True)
            ]
            fgraph.replace_all(replacements, reason="pymc_cmp")


def _unrolled_for_jax(node: Apply) -> list[TensorVariable]:
    """Return the outputs of a tape's node in PyTensor's own Ops, with constants for shapes.

    The gradient of a factor or of a solve reads shapes, which JAX must know as it traces.
    """
    outputs = node.op.unrolled(*node.inputs)
    unrolled = ancestors(outputs, node.inputs)
    if not any(isinstance(op_of(variable), Blockwise) for variable in unrolled):
        return outputs
    # Placeholders stand in for the node's inputs, so that the rest of the graph is not rewritten.
    placeholders = {x: x.type() for x in node.inputs if not isinstance(x, Constant)}
    outputs = clone_replace(outputs, placeholders)
    outputs = rewrite_graph(outputs, include=["ShapeOpt", "canonicalize"])
    originals = {placeholder: x for x, placeholder in placeholders.items()}
    return graph_replace(outputs, originals, strict=False)


def _callback(op: RowOp) -> Callable[..., jax.Array]:
    """Return a JAX function that stacks the Op's outputs along a first axis."""

    def call(*inputs: jax.Array) -> jax.Array:
        shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
        result = jax.ShapeDtypeStruct((op.n_outputs, *shape), jnp.result_type(float))

        def on_host(*values: np.ndarray) -> np.ndarray:
            if isinstance(op, LogPmf) and result.dtype != np.float64:
                # In float32 the graph's log y! is too coarse for the terms that it cancels.
                y, _log_factorial, eta, phi = values
                values = (y, gammaln(np.add(y, 1, dtype=float)), eta, phi)
            out = arrays.broadcasting(op.kernel(), (), *values)
            n_batch_axes = out.ndim - result.ndim  # Under vmap, these come first.
            return np.moveaxis(out, 0, n_batch_axes).astype(result.dtype, copy=False)

        return jax.pure_callback(on_host, result, *inputs, vmap_method="expand_dims")

    return call


@jax_funcify.register(RowOp)
def _step_function(op: RowOp, **kwargs: Any) -> Callable[..., jax.Array]:
    return lambda *inputs: _callback(op)(*jax.lax.stop_gradient(inputs))[0]


@jax_funcify.register(LogFactorial)
def _log_factorial(op: LogFactorial, **kwargs: Any) -> Callable[..., jax.Array]:
    return lambda y: jax.lax.lgamma(jnp.maximum(y, 0) + 1.0)


def _directional_derivative(jet: jax.Array, k: int, tangents: Sequence[jax.Array]) -> jax.Array:
    """Return the change in a jet's output k, given tangents that end with eta's and phi's."""
    by_eta, by_phi = JetOp.DERIVATIVES[k]
    *_, eta_tangent, phi_tangent = tangents
    return jet[by_eta] * eta_tangent + jet[by_phi] * phi_tangent


def _differentiable_jet(op: JetOp, order: int) -> Callable[..., jax.Array]:
    """Return the jet of some order, as a function whose derivative is read from the next order."""
    call = _callback(type(op)(op.form, order))

    @jax.custom_jvp
    def jet(*inputs: jax.Array) -> jax.Array:
        return call(*inputs)

    @jet.defjvp
    def jet_jvp(
        inputs: Sequence[jax.Array], tangents: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        values = jet(*inputs)
        if order == op.highest_order:
            # JAX traces one order more than it uses, so that order is NaN and not an error.
            *_, eta_tangent, phi_tangent = tangents
            return values, values * jnp.nan * (eta_tangent + phi_tangent)
        higher = _differentiable_jet(op, order + 1)(*inputs)
        changes = [_directional_derivative(higher, k, tangents) for k in range(len(values))]
        return values, jnp.stack(changes)

    return jet


@jax_funcify.register(JetOp)
def _jet(op: JetOp, **kwargs: Any) -> Callable[..., tuple[jax.Array, ...]]:
    """Return the Op as a function that JAX can differentiate.

    The value's derivative is read from the jet that holds it. So a gradient does not pay for the
    second derivatives, which JAX traces and then drops.
    """
    jet_of = _differentiable_jet(op, op.order)

    # The value is passed in, so as not to call the kernel twice. The inputs are there for the rule.
    @jax.custom_jvp
    def value(known_value: jax.Array, *inputs: jax.Array) -> jax.Array:
        return known_value

    @value.defjvp
    def value_jvp(
        arguments: Sequence[jax.Array], tangents: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        _known_value, *inputs = arguments
        jet = jet_of(*inputs)
        return jet[0], _directional_derivative(jet, 0, tangents)

    def outputs(*inputs: jax.Array) -> tuple[jax.Array, ...]:
        jet = jet_of(*inputs)
        return value(jet[0], *inputs), *jet[1:]

    return outputs


@jax_funcify.register(DirectCheck)
def _no_check(op: DirectCheck, **kwargs: Any) -> Callable[..., jax.Array]:
    """Drop the check, as JAX cannot raise. The kernel's -inf, or its barrier, remains."""
    return lambda value, *conditions: value


def _sample(op: CountRV, node: Apply) -> Callable[..., jax.Array]:
    """Return a function that draws on the host, from a generator seeded by JAX's key."""

    def sample(
        key: jax.Array, size: Sequence[int] | None, dtype: DTypeLike, *parameters: jax.Array
    ) -> jax.Array:
        shape = jnp.broadcast_shapes(*map(jnp.shape, parameters)) if size is None else tuple(size)
        result = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))

        def on_host(seed: jax.Array, *values: jax.Array) -> np.ndarray:
            rng = np.random.default_rng(np.asarray(seed))
            counts = op.rng_fn(rng, *map(np.asarray, values), shape, warn=False)
            largest = counts.max(initial=0)
            if largest > np.iinfo(result.dtype).max:
                raise OverflowError(
                    f"A COM-Poisson draw of {largest} does not fit JAX's {result.dtype}. "
                    "Use floatX=float64, or draw with the default backend."
                )
            return counts.astype(result.dtype)

        seed = jax.random.key_data(key)
        return jax.pure_callback(on_host, result, seed, *parameters, vmap_method="sequential")

    return sample


_jax_sample_fn = PYTENSOR.find(
    "pytensor.link.jax.dispatch.random",
    "jax_sample_fn",
    "Drawing a COM-Poisson variable on the JAX backend",
)
if _jax_sample_fn:
    _jax_sample_fn.register(CountRV, _sample)
else:
    # The stand-in for the lost name raises when a graph with such a variable is compiled.
    jax_funcify.register(CountRV, _jax_sample_fn)
