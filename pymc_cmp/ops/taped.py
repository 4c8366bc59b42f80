"""A formula of any length as one Op, and its gradient as another, with nothing left to compile.

The change to a sampler's coordinates takes hundreds of small steps. As nodes of a graph each would
be rewritten and compiled for every new model. On a tape they are data. `tracing` describes a tape,
and its ``code``, ``data`` and work.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_cmp._compat import PortableOp
from pymc_cmp._storage import State
from pymc_cmp.kernel.arrays import find_entry
from pymc_cmp.kernel.constants import HEADER, WORK_LENGTH
from pymc_cmp.ops.backends import UsesKernel
from pymc_cmp.ops.graphs import Cell, SymbolicShape, is_connected
from pymc_cmp.ops.rows import as_float
from pymc_cmp.ops.tracing import Tape, Traced, ranges_in_work, run
from pymc_cmp.ops.unrolling import unrolled_work


class TapeOp(UsesKernel, PortableOp):
    """An Op from a tape's code and data, and then some vectors, to other vectors.

    Parameters
    ----------
    lengths : sequence of int or None
        The length of each output, where it is known before the tape is.
    used : sequence of int
        For `Reverse`, which of the tape's outputs have a cotangent.
    """

    __props__ = ("lengths", "used")

    def __init__(self, lengths: Sequence[int | None], used: Sequence[int] = ()) -> None:
        self.lengths = tuple(lengths)
        self.used = tuple(used)

    def __str__(self) -> str:
        return type(self).__name__

    def _state(self) -> State:
        return {"lengths": self.lengths, "used": self.used}

    def make_node(self, code: TensorLike, data: TensorLike, *vectors: TensorLike) -> Apply:
        """Take the data and the vectors in double precision."""
        inputs = [pt.as_tensor_variable(code), as_float(data), *map(as_float, vectors)]
        outputs = [pt.tensor(dtype="float64", shape=(length,)) for length in self.lengths]
        return Apply(self, inputs, outputs)

    def output_ranges(self, node: Apply) -> range:
        """Return which of the code's ranges give the node's outputs. The whole work has none."""
        raise NotImplementedError

    def output_shapes(self, node: Apply, shapes: Sequence[SymbolicShape]) -> list[SymbolicShape]:
        """Return the outputs' shapes, reading from the code each length that is not known."""
        code = node.inputs[0]
        output_shapes: list[SymbolicShape] = []
        for length, k in zip(self.lengths, self.output_ranges(node), strict=False):
            if length is None:
                length = code[HEADER + 2 * k + 1] - code[HEADER + 2 * k]
            output_shapes.append((length,))
        if len(output_shapes) < len(self.lengths):  # The last output is the whole work.
            output_shapes.append((code[WORK_LENGTH],))
        return output_shapes

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that each output has a gradient by the vectors, but not by the code or the data."""
        _code, _data, *vectors = node.inputs
        has_gradient = [False, False] + [True] * len(vectors)
        return [[flag] * len(node.outputs) for flag in has_gradient]


class Forward(TapeOp):
    """Runs a tape. The outputs are the tape's, and then its whole work, for the gradient."""

    _kind = "ops.tape"

    def output_ranges(self, node: Apply) -> range:
        _code, _data, *vectors = node.inputs
        *results, _work = node.outputs
        return range(len(vectors), len(vectors) + len(results))

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[Cell]) -> None:
        code, data, *vectors = inputs
        *result_cells, work_cell = storage
        work = run(code, data, *vectors)
        for cell, span in zip(result_cells, ranges_in_work(code)[len(vectors) :], strict=False):
            cell[0] = work[span].copy()
        work_cell[0] = work

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Run the tape backwards."""
        code, data, *vectors = inputs
        work = outputs[-1]
        *of_results, of_work = cotangents
        used = [j for j, cotangent in enumerate(of_results) if is_connected(cotangent)]
        reverse = Reverse([vector.type.shape[0] for vector in vectors], used)
        gradients = reverse(code, data, work, *(of_results[j] for j in used), return_list=True)
        if is_connected(of_work):
            # This is a second derivative, which reads only the inputs from the work.
            spans = ranges_in_work(_array_in(code))
            gradients = [gradient + of_work[spans[i]] for i, gradient in enumerate(gradients)]
        return [DisconnectedType()(), DisconnectedType()(), *gradients]

    def unrolled(
        self, code: TensorVariable, data: TensorVariable, *vectors: TensorVariable
    ) -> list[TensorVariable]:
        """Return the node's outputs, written in PyTensor's own Ops."""
        code_array = _array_in(code)
        work = unrolled_work(code_array, _array_in(data), vectors)
        result_spans = ranges_in_work(code_array)[len(vectors) :]
        whole = slice(0, code_array[WORK_LENGTH])
        return [work[span] for span in (*result_spans, whole)]


class Reverse(TapeOp):
    """Runs a tape backwards. The outputs are the gradients by each of the tape's inputs.

    Its vectors are the work of the forward run, and then a cotangent for each output in ``used``.
    """

    _kind = "ops.reverse_tape"

    def output_ranges(self, node: Apply) -> range:
        return range(len(node.outputs))

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[Cell]) -> None:
        code, data, work, *cotangents = inputs
        spans = ranges_in_work(code)
        n_inputs = len(storage)
        adjoint = np.zeros(len(work))
        for j, cotangent in zip(self.used, cotangents, strict=True):
            adjoint[spans[n_inputs + j]] += cotangent
        find_entry("reverse_tape").compiled(code, data, work, adjoint)
        for cell, span in zip(storage, spans, strict=False):
            cell[0] = adjoint[span].copy()

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Leave second derivatives to PyTensor, on the unrolled tape."""
        code, data, *vectors = inputs
        # The vectors may depend on one another. Copies do not, so these are partial derivatives.
        copies = [vector.copy() for vector in vectors]
        gradients = _gradients(self.unrolled(code, data, *copies), cotangents, copies)
        return [DisconnectedType()(), DisconnectedType()(), *gradients]

    def unrolled(
        self,
        code: TensorVariable,
        data: TensorVariable,
        work: TensorVariable,
        *cotangents: TensorVariable,
    ) -> list[TensorVariable]:
        """Return the node's outputs, written in PyTensor's own Ops."""
        code_array = _array_in(code)
        spans = ranges_in_work(code_array)
        n_inputs = len(self.lengths)
        tape_inputs = [work[span] for span in spans[:n_inputs]]
        recomputed = unrolled_work(code_array, _array_in(data), tape_inputs)
        tape_outputs = [recomputed[spans[n_inputs + j]] for j in self.used]
        return _gradients(tape_outputs, cotangents, tape_inputs)


def _gradients(
    outputs: Sequence[TensorVariable], cotangents: Sequence[Variable], by: list[TensorVariable]
) -> list[TensorVariable]:
    """Carry the cotangents of a graph's outputs back to some of its variables."""
    known = {
        output: cotangent
        for output, cotangent in zip(outputs, cotangents, strict=True)
        if is_connected(cotangent)
    }
    return pt.grad(None, by, known_grads=known, disconnected_inputs="ignore")


def _array_in(variable: TensorVariable) -> np.ndarray:
    """Return the array that a shared variable or a constant holds."""
    return variable.get_value() if hasattr(variable, "get_value") else variable.data


def _concrete_shape(tensor: TensorVariable) -> tuple[int, ...]:
    """Return a tensor's shape, from its type if that says it all, or else by evaluating it."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    return tuple(tensor.shape.eval(mode="FAST_COMPILE").tolist())


def _shaped_like(vector: TensorVariable, traced: Traced) -> TensorVariable:
    """Give a flat output of `Forward` the shape that it has in the formula."""
    if traced.ndim == 0:
        return vector[0]
    return vector if traced.ndim == 1 else vector.reshape(traced.shape)


def taped(formula: Callable[..., Any], *arguments: TensorLike) -> Any:
    """Apply a formula that is written for NumPy arrays to arguments that may be tensors.

    Parameters
    ----------
    formula : callable
        It returns an array or a tuple of arrays, and uses only what `Traced` supports.
    *arguments : tensor_like
        If none is a tensor, the formula is simply called.

    Returns
    -------
    What the formula returns, with tensors for arrays. They are the outputs of one node.
    """
    if not any(isinstance(argument, Variable) for argument in arguments):
        return formula(*arguments)
    tensors = [as_float(argument) for argument in arguments]
    tape = Tape(*map(_concrete_shape, tensors))
    with np.errstate(all="ignore"):
        returned = formula(*tape.inputs)
    is_tuple = isinstance(returned, tuple)
    outputs = [tape.held(output) for output in (returned if is_tuple else [returned])]
    code, data = tape.finish(outputs)

    forward = Forward([*(output.size for output in outputs), None])
    flat_inputs = [tensor.flatten() for tensor in tensors]
    *vectors, _work = forward(pt.constant(code), pt.constant(data), *flat_inputs)
    results = tuple(map(_shaped_like, vectors, outputs))
    return results if is_tuple else results[0]
