"""Ops that hand whole arrays to the kernel, so that rows can share work."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_cmp._compat import PortableOp
from pymc_cmp._private.pytensor import vectorize_node
from pymc_cmp._storage import State
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.kernel.arrays import entry_name, find_entry
from pymc_cmp.ops.backends import UsesKernel

SHAPE_MISMATCH = (
    "The counts and the COM-Poisson parameters differ in shape. "
    "If you changed some data with pm.set_data, change the rest to match."
)


def as_float(value: Any) -> TensorVariable:
    """Convert to a float64 tensor, before any arithmetic can happen in a narrower type."""
    if isinstance(value, float):  # PyTensor would first round it to floatX
        value = np.array(value)
    return pt.as_tensor_variable(value).astype("float64")


def is_single(variable: TensorVariable) -> bool:
    """Tell whether a tensor is known to hold one value, which then serves every row."""
    return all(variable.type.broadcastable)


class RowOp(UsesKernel, PortableOp):
    """An elementwise kernel function. Each input has the outputs' shape, or holds one value."""

    __props__ = ("form", "order")
    entry: ClassVar[str]

    def __init__(self, form: int, order: int = 0) -> None:
        self.form, self.order = int(form), int(order)  # the order of the highest derivatives
        self.n_outputs = max(3 * self.order, 1)

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{Parametrisation(self.form).name}, {self.order}}}"

    def _state(self) -> State:
        return {"form": Parametrisation(self.form).name, "order": self.order}

    def make_node(self, *inputs: Any) -> Apply:
        """Broadcast the inputs that need it, and give all at least one dimension."""
        tensors = [as_float(value) for value in inputs]
        ndim = max(1, *(x.ndim for x in tensors))
        tensors = [pt.atleast_Nd(x, n=ndim) for x in tensors]
        many = [i for i, x in enumerate(tensors) if not is_single(x)]
        if len({tensors[i].type.broadcastable for i in many}) > 1:
            for i, x in zip(many, pt.broadcast_arrays(*(tensors[i] for i in many)), strict=True):
                tensors[i] = x
        shape = []
        for lengths in zip(*(x.type.shape for x in tensors), strict=True):
            known = set(lengths) - {1, None}
            if len(known) > 1:
                raise ValueError(f"{SHAPE_MISMATCH} Got {[x.type.shape for x in tensors]}.")
            shape.append(known.pop() if known else None if None in lengths else 1)
        outputs = [pt.tensor(dtype="float64", shape=shape) for _ in range(self.n_outputs)]
        return Apply(self, tensors, outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Any) -> None:
        """Call the kernel from Python."""
        self._caller(node, [[x] for x in inputs], storage, [])()

    def make_py_thunk(
        self,
        node: Apply,
        storage_map: Any,
        compute_map: Any,
        no_recycling: Any,
        debug: bool = False,
    ) -> Any:
        """Prepare the C backend's call. On a few rows, `perform` takes longer than the kernel."""
        cells = [[storage_map[x] for x in side] for side in (node.inputs, node.outputs)]
        flags = [compute_map[x] for x in node.outputs] if compute_map else []
        thunk: Any = self._caller(node, cells[0], cells[1], flags)
        thunk.inputs, thunk.outputs, thunk.perform, thunk.lazy = *cells, self.perform, False
        return thunk

    def _kernel(self) -> Callable[..., Any]:
        return partial(
            find_entry(entry_name(self.entry, self.form)).compiled, self.form, self.order
        )

    def _caller(self, node: Apply, inputs: Any, outputs: Any, flags: Any) -> Callable[[], None]:
        """Return a function from the cells of the inputs to those of the outputs."""
        many = [cell for cell, x in zip(inputs, node.inputs, strict=True) if not is_single(x)]
        first, *others = many or inputs[:1]
        kernel, numbered = self._kernel(), list(enumerate(outputs))

        def call() -> None:
            shape = first[0].shape
            for cell in others:
                if cell[0].shape != shape:
                    raise ValueError(SHAPE_MISMATCH)
            out = kernel(*[cell[0].ravel() for cell in inputs])
            if len(shape) > 1:
                out = out.reshape(len(out), *shape)
            for k, cell in numbered:
                cell[0] = out[k]
            for flag in flags:
                flag[0] = True

        return call

    def output_shapes(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        """Give every output the shape of the first input that has every row."""
        many = (shape for x, shape in zip(node.inputs, shapes, strict=True) if not is_single(x))
        return [next(many, shapes[0])] * self.n_outputs


if vectorize_node:  # Otherwise PyTensor loops over the batch.
    vectorize_node.register(RowOp, lambda op, node, *inputs: op.make_node(*inputs))


class JetOp(RowOp):
    """A function of (some data, eta, phi), with its derivatives up to ``order``.

    The outputs are the value, its derivatives by eta and by phi, and for order 2 those by eta
    twice, by both, and by phi twice. A value and its gradient thus take one pass.
    """

    # For each of the first three outputs, the outputs that are its derivatives by eta and by phi.
    DERIVATIVES = ((1, 2), (3, 4), (4, 5))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        """Apply the chain rule. The data are counts, so the function is flat in them."""
        used = [k for k, c in enumerate(cotangents) if not isinstance(c.type, DisconnectedType)]
        if max(used) >= len(self.DERIVATIVES):
            reason = "COM-Poisson has first and second derivatives only"
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        if max(used) > 0:
            outputs = type(self)(self.form, 2)(*inputs)
        gradients = [x.zeros_like() for x in inputs[:-2]]
        for i, x in enumerate(inputs[-2:]):
            gradient = pt.add(*(cotangents[k] * outputs[self.DERIVATIVES[k][i]] for k in used))
            gradients.append(gradient.sum(keepdims=True) if is_single(x) else gradient)
        return gradients


class LogPmf(JetOp):
    """log p(y), from (y, log y!, eta, phi)."""

    entry, _kind = "log_pmf", "ops.log_pmf"


class LogMass(JetOp):
    """log P(lower <= Y <= upper), from (lower, upper, eta, phi)."""

    entry, _kind = "log_mass", "ops.log_mass"


class LogMassWithin(JetOp):
    """log P(start <= Y <= stop | lower <= Y <= upper), from those four, eta and phi."""

    entry, _kind = "log_mass_within", "ops.log_mass_within"


class StepOp(RowOp):
    """A step function."""

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        """Return zeros."""
        return [x.zeros_like() for x in inputs]


class Quantile(StepOp):
    """The inverse CDF, from (p, eta, phi). Its order, 0, asks the kernel for the lower tail."""

    entry, _kind = "quantile", "ops.quantile"


class LogFactorial(StepOp):
    """log y! from a table. For counts in ``pm.Data``, gammaln would be most of each gradient."""

    entry, _kind = "log_factorials", "ops.log_factorial"


def _value(op: RowOp, *inputs: Any) -> TensorVariable:
    tensors = [as_float(value) for value in inputs]
    value = op.make_node(*tensors).outputs[0]
    return value if any(x.ndim for x in tensors) else value.squeeze(0)


def log_pmf(form: Parametrisation, y: Any, eta: Any, phi: Any) -> TensorVariable:
    """Return log p(y); -inf where y is not a count or the parameters are invalid."""
    y = pt.as_tensor_variable(y)
    y = as_float(pt.switch(pt.eq(y, pt.floor(y)), y, -1) if y.dtype.startswith("float") else y)
    # log y! is a node of its own, which is computed once if the counts are constant.
    return _value(LogPmf(form, 1), y, _value(LogFactorial(form), y), eta, phi)


def log_mass(form: Parametrisation, lower: Any, upper: Any, eta: Any, phi: Any) -> TensorVariable:
    """Return log P(lower <= Y <= upper)."""
    return _value(LogMass(form, 1), lower, upper, eta, phi)


def log_mass_within(
    form: Parametrisation, start: Any, stop: Any, lower: Any, upper: Any, eta: Any, phi: Any
) -> TensorVariable:
    """Return log P(start <= Y <= stop | lower <= Y <= upper)."""
    return _value(LogMassWithin(form, 1), start, stop, lower, upper, eta, phi)


def quantile(form: Parametrisation, p: Any, eta: Any, phi: Any) -> TensorVariable:
    """Return the least y with P(Y <= y) >= p, as a float."""
    return _value(Quantile(form), p, eta, phi)
