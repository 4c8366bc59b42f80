"""Ops that hand whole arrays to the kernel, so that rows can share work.

Each is an elementwise function whose last inputs are eta and phi. A log-probability comes back with
its derivatives by those two, so that its gradient is read from the same node and costs no second
pass. The functions at the end of the module build the nodes, and return the value alone.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_cmp._compat import PortableOp
from pymc_cmp._private.pytensor import vectorize_node
from pymc_cmp._storage import State
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.kernel.arrays import entry_name, find_entry, third_order_jets
from pymc_cmp.ops.backends import UsesKernel
from pymc_cmp.ops.graphs import Cell, SymbolicShape, is_connected

SHAPE_MISMATCH = (
    "The counts and the COM-Poisson parameters differ in shape. "
    "If you changed some data with pm.set_data, change the rest to match."
)


def as_float(value: TensorLike) -> TensorVariable:
    """Convert to a float64 tensor, before any arithmetic can happen in a narrower type."""
    if isinstance(value, float):  # PyTensor would first round it to floatX.
        value = np.array(value)
    return pt.as_tensor_variable(value).astype("float64")


def is_single(variable: TensorVariable) -> bool:
    """Tell whether a tensor is known to hold one value, which then serves every row."""
    return all(variable.type.broadcastable)


def _broadcast_unless_single(tensors: list[TensorVariable]) -> list[TensorVariable]:
    """Give tensors one number of dimensions, at least 1, and one shape unless they are single."""
    ndim = max(1, *(tensor.ndim for tensor in tensors))
    tensors = [pt.atleast_Nd(tensor, n=ndim) for tensor in tensors]
    by_row = {i: tensor for i, tensor in enumerate(tensors) if not is_single(tensor)}
    if len({tensor.type.broadcastable for tensor in by_row.values()}) > 1:
        for i, tensor in zip(by_row, pt.broadcast_arrays(*by_row.values()), strict=True):
            tensors[i] = tensor
    return tensors


def _static_shape(tensors: list[TensorVariable]) -> list[int | None]:
    """Return what the types say of the shape that some tensors broadcast to; None if unknown."""
    shapes = [tensor.type.shape for tensor in tensors]
    result: list[int | None] = []
    for lengths in zip(*shapes, strict=True):
        known = set(lengths) - {1, None}
        if len(known) > 1:
            raise ValueError(f"{SHAPE_MISMATCH} Got {shapes}.")
        if known:
            result.append(known.pop())
        else:
            result.append(None if None in lengths else 1)
    return result


class RowOp(UsesKernel, PortableOp):
    """An elementwise kernel function. Each input has the outputs' shape, or holds one value.

    Parameters
    ----------
    form : Parametrisation
    order : {0, 1, 2, 3}
        The order of the highest derivatives. There are then 1, 3, 6 or 10 outputs.
    """

    __props__ = ("form", "order")
    entry: ClassVar[str]  # the kernel function's name
    # Each subclass also has a `_kind`, the name under which `_storage` stores it.

    def __init__(self, form: int, order: int = 0) -> None:
        self.form = int(form)
        self.order = int(order)
        self.n_outputs = math.comb(self.order + 2, 2)

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{Parametrisation(self.form).name}, {self.order}}}"

    def _state(self) -> State:
        return {"form": Parametrisation(self.form).name, "order": self.order}

    def make_node(self, *inputs: TensorLike) -> Apply:
        """Broadcast the inputs that need it, and give all at least one dimension."""
        tensors = _broadcast_unless_single([as_float(value) for value in inputs])
        shape = _static_shape(tensors)
        outputs = [pt.tensor(dtype="float64", shape=shape) for _ in range(self.n_outputs)]
        return Apply(self, tensors, outputs)

    def output_shapes(self, node: Apply, shapes: Sequence[SymbolicShape]) -> list[SymbolicShape]:
        """Give every output the shape of the first input that has every row."""
        for variable, shape in zip(node.inputs, shapes, strict=True):
            if not is_single(variable):
                return [shape] * self.n_outputs
        return [shapes[0]] * self.n_outputs

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[Cell]) -> None:
        """Call the kernel from Python."""
        input_cells = [[array] for array in inputs]
        call = self._caller(node, input_cells, storage, computed_flags=[])
        call()

    def make_py_thunk(
        self,
        node: Apply,
        storage_map: dict[Variable, Cell],
        compute_map: dict[Variable, list[bool]] | None,
        no_recycling: Sequence[Variable],
        debug: bool = False,
    ) -> Callable[[], None]:
        """Prepare the C backend's call. On a few rows, `perform` takes longer than the kernel."""
        input_cells = [storage_map[variable] for variable in node.inputs]
        output_cells = [storage_map[variable] for variable in node.outputs]
        flags = [compute_map[variable] for variable in node.outputs] if compute_map else []
        thunk = self._caller(node, input_cells, output_cells, flags)
        # PyTensor's virtual machine reads these attributes of a thunk.
        vars(thunk).update(
            inputs=input_cells, outputs=output_cells, perform=self.perform, lazy=False
        )
        return thunk

    def kernel(self) -> Callable[..., np.ndarray]:
        """Return the kernel's function, from flat inputs to the outputs along a first axis."""
        name = entry_name(self.entry, self.form)
        if self.order == 3:
            return partial(third_order_jets, name, self.form)
        return partial(find_entry(name).compiled, self.form, self.order)

    def _caller(
        self,
        node: Apply,
        input_cells: list[Cell],
        output_cells: list[Cell],
        computed_flags: list[list[bool]],
    ) -> Callable[[], None]:
        """Return a function that reads the inputs' cells, fills the outputs', and sets flags."""
        cells_by_row = [
            cell
            for cell, variable in zip(input_cells, node.inputs, strict=True)
            if not is_single(variable)
        ]
        first_cell, *other_cells = cells_by_row or input_cells[:1]
        numbered_outputs = list(enumerate(output_cells))
        kernel = self.kernel()

        def call() -> None:
            shape = first_cell[0].shape
            for cell in other_cells:
                if cell[0].shape != shape:
                    raise ValueError(SHAPE_MISMATCH)
            results = kernel(*[cell[0].ravel() for cell in input_cells])
            if len(shape) > 1:
                results = results.reshape(len(results), *shape)
            for k, cell in numbered_outputs:
                cell[0] = results[k]
            for flag in computed_flags:
                flag[0] = True

        return call


def _vectorize(op: RowOp, node: Apply, *batched_inputs: TensorVariable) -> Apply:
    """Treat batch axes as more rows."""
    return op.make_node(*batched_inputs)


if vectorize_node:  # Otherwise PyTensor loops over the batch.
    vectorize_node.register(RowOp, _vectorize)


class JetOp(RowOp):
    """A function of (some data, eta, phi), with its derivatives up to ``order``.

    The outputs are the value and then its derivatives, by eta (e) and phi (p): e and p; ee, ep and
    pp; eee, eep, epp and ppp. A value and its gradient thus take one pass.
    """

    # For each output below the third order, the outputs that are its derivatives by eta and by phi.
    DERIVATIVES = ((1, 2), (3, 4), (4, 5), (6, 7), (7, 8), (8, 9))
    # The order of each output.
    ORDERS = (0, 1, 1, 2, 2, 2, 3, 3, 3, 3)
    highest_order: ClassVar[int] = 3

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[Variable],
    ) -> list[TensorVariable]:
        """Apply the chain rule. The data are counts, so the function is flat in them."""
        used = [k for k, cotangent in enumerate(cotangents) if is_connected(cotangent)]
        order = self.ORDERS[max(used)] + 1
        if order > self.highest_order:
            reason = f"A COM-Poisson's {self.entry} has no derivatives of order {order}"
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        if order > self.order:  # The highest derivatives are themselves being differentiated.
            outputs = type(self)(self.form, order)(*inputs)

        *data, eta, phi = inputs
        gradients = [variable.zeros_like() for variable in data]
        for i, parameter in enumerate((eta, phi)):
            gradient = pt.add(*(cotangents[k] * outputs[self.DERIVATIVES[k][i]] for k in used))
            gradients.append(gradient.sum(keepdims=True) if is_single(parameter) else gradient)
        return gradients


class LogPmf(JetOp):
    """log p(y), from (y, log y!, eta, phi)."""

    _kind = "ops.log_pmf"
    entry = "log_pmf"


class LogMass(JetOp):
    """log P(lower <= Y <= upper), from (lower, upper, eta, phi)."""

    _kind = "ops.log_mass"
    entry = "log_mass"


class LogMassWithin(JetOp):
    """log P(start <= Y <= stop | lower <= Y <= upper), from those four, eta and phi."""

    _kind = "ops.log_mass_within"
    entry = "log_mass_within"


class Mean(JetOp):
    """E[Y | lower <= Y <= upper], from (lower, upper, eta, phi)."""

    _kind = "ops.mean"
    entry = "mean"
    highest_order = 1


class StepOp(RowOp):
    """A step function, which is flat wherever it has a derivative."""

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[Variable],
    ) -> list[TensorVariable]:
        """Return a gradient of 0 for each input."""
        return [variable.zeros_like() for variable in inputs]


class Quantile(StepOp):
    """The inverse CDF, from (p, eta, phi). Its order, 0, asks the kernel for the lower tail."""

    _kind = "ops.quantile"
    entry = "quantile"


class LogFactorial(StepOp):
    """log y! from a table. For counts in ``pm.Data``, gammaln would be most of each gradient."""

    _kind = "ops.log_factorial"
    entry = "log_factorials"


def _value(op: RowOp, *inputs: TensorLike) -> TensorVariable:
    """Return an Op's first output, which is a scalar if all the inputs are."""
    tensors = [as_float(value) for value in inputs]
    value = op.make_node(*tensors).outputs[0]
    return value if any(tensor.ndim for tensor in tensors) else value.squeeze(0)


def log_pmf(
    form: Parametrisation, y: TensorLike, eta: TensorLike, phi: TensorLike
) -> TensorVariable:
    """Return log p(y); -inf where y is not a count or the parameters are invalid."""
    y = pt.as_tensor_variable(y)
    if y.dtype.startswith("float"):
        # The kernel knows that a negative count is impossible, but does not look for fractions.
        y = pt.switch(pt.eq(y, pt.floor(y)), y, -1)
    y = as_float(y)
    # log y! is a node of its own, which is computed once if the counts are constant.
    log_factorial = _value(LogFactorial(form), y)
    return _value(LogPmf(form, order=1), y, log_factorial, eta, phi)


def log_mass(
    form: Parametrisation, lower: TensorLike, upper: TensorLike, eta: TensorLike, phi: TensorLike
) -> TensorVariable:
    """Return log P(lower <= Y <= upper)."""
    return _value(LogMass(form, order=1), lower, upper, eta, phi)


def log_mass_within(
    form: Parametrisation,
    start: TensorLike,
    stop: TensorLike,
    lower: TensorLike,
    upper: TensorLike,
    eta: TensorLike,
    phi: TensorLike,
) -> TensorVariable:
    """Return log P(start <= Y <= stop | lower <= Y <= upper)."""
    return _value(LogMassWithin(form, order=1), start, stop, lower, upper, eta, phi)


def mean(
    form: Parametrisation, lower: TensorLike, upper: TensorLike, eta: TensorLike, phi: TensorLike
) -> TensorVariable:
    """Return E[Y | lower <= Y <= upper]; NaN for bad parameters."""
    return _value(Mean(form, order=1), lower, upper, eta, phi)


def quantile(
    form: Parametrisation, p: TensorLike, eta: TensorLike, phi: TensorLike
) -> TensorVariable:
    """Return the least y with P(Y <= y) >= p, as a float."""
    return _value(Quantile(form), p, eta, phi)
