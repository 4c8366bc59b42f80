"""A formula of any length as one Op, and its gradient as another, with nothing left to compile.

The change to a sampler's coordinates takes hundreds of small steps. As nodes of a graph each would
be rewritten and compiled for every new model. On a tape they are data.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_cmp._compat import PortableOp
from pymc_cmp._storage import State
from pymc_cmp.kernel.arrays import find_entry
from pymc_cmp.kernel.constants import INSTRUCTION_SIZE, Operation
from pymc_cmp.ops.backends import UsesKernel
from pymc_cmp.ops.patterns import Pattern
from pymc_cmp.ops.rows import as_float
from pymc_cmp.ops.tracing import HEADER, Tape, run

_FUNCTIONS = {
    Operation.ADD: pt.add,
    Operation.SUBTRACT: pt.sub,
    Operation.MULTIPLY: pt.mul,
    Operation.DIVIDE: pt.true_div,
    Operation.MAXIMUM: pt.maximum,
}


def _ranges(code: np.ndarray) -> list[slice]:
    """Return the place of each input and each output, and then that of the whole work."""
    ends = code[HEADER : code[0]].tolist()
    return [*map(slice, ends[::2], ends[1::2]), slice(0, code[2])]


def _is_used(cotangent: Variable) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


class TapeOp(UsesKernel, PortableOp):
    """Takes a tape's code and data, and then vectors. A length is None if it is unknown."""

    def __init__(self, lengths: Sequence[int | None], used: Sequence[int] = ()) -> None:
        self.lengths, self.used = tuple(lengths), tuple(used)

    __props__ = ("lengths", "used")

    def __str__(self) -> str:
        return type(self).__name__

    def _state(self) -> State:
        return {"lengths": self.lengths, "used": self.used}

    def make_node(self, code: Any, data: Any, *vectors: Any) -> Apply:
        """Take the vectors in double precision."""
        inputs = [pt.as_tensor_variable(code), *map(as_float, (data, *vectors))]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(n,)) for n in self.lengths])

    def places(self, node: Apply) -> range:
        """Return the outputs' places among the ranges in the code's header."""
        raise NotImplementedError

    def output_shapes(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        """Read from the header what the types do not say."""
        code, found = node.inputs[0], []
        for n, k in zip(self.lengths, self.places(node), strict=False):
            found.append((code[HEADER + 2 * k + 1] - code[HEADER + 2 * k] if n is None else n,))
        return found + [(code[2],)] * (len(self.lengths) - len(found))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the tape itself has no gradient."""
        return [[j > 1] * len(node.outputs) for j in range(len(node.inputs))]


class Forward(TapeOp):
    """Gives a tape's outputs, and then its whole work, which the gradient reads."""

    _kind = "ops.tape"

    def places(self, node: Apply) -> range:
        return range(len(node.inputs) - 2, len(node.inputs) + len(node.outputs) - 3)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Any) -> None:
        work = run(*inputs)
        for cell, span in zip(storage, _ranges(inputs[0])[len(inputs) - 2 : -1], strict=False):
            cell[0] = work[span].copy()
        storage[-1][0] = work

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Run the tape backwards."""
        used = [j for j, x in enumerate(cotangents[:-1]) if _is_used(x)]
        op = Reverse([x.type.shape[0] for x in inputs[2:]], used)
        found = op(*inputs[:2], outputs[-1], *(cotangents[j] for j in used), return_list=True)
        if _is_used(cotangents[-1]):  # A second derivative reads only the inputs from the work.
            spans = _ranges(_known(inputs[0]))
            found = [x + cotangents[-1][span] for x, span in zip(found, spans, strict=False)]
        return [DisconnectedType()(), DisconnectedType()(), *found]

    def unrolled(self, code: Any, data: Any, *vectors: Any) -> list[TensorVariable]:
        """Write the outputs in PyTensor's own Ops."""
        work = _unrolled(_known(code), _known(data), vectors)
        return [work[span] for span in _ranges(_known(code))[len(vectors) :]]


class Reverse(TapeOp):
    """Gives the gradient by a tape's inputs, from its work and that by the outputs in ``used``."""

    _kind = "ops.reverse_tape"

    def places(self, node: Apply) -> range:
        return range(len(node.outputs))

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Any) -> None:
        (code, data, work, *cotangents), spans = inputs, _ranges(inputs[0])
        adjoint = np.zeros(len(work))
        for j, cotangent in zip(self.used, cotangents, strict=True):
            adjoint[spans[len(storage) + j]] += cotangent
        find_entry("reverse_tape").compiled(code, data, work, adjoint)
        for cell, span in zip(storage, spans, strict=False):
            cell[0] = adjoint[span].copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Leave second derivatives to PyTensor."""
        own = [x.copy() for x in inputs[2:]]
        pairs = zip(self.unrolled(*inputs[:2], *own), cotangents, strict=True)
        return [DisconnectedType()(), DisconnectedType()(), *_gradients(pairs, own)]

    def unrolled(self, code: Any, data: Any, work: Any, *cotangents: Any) -> list[TensorVariable]:
        """Write the outputs in PyTensor's own Ops."""
        spans, count = _ranges(_known(code)), len(self.lengths)
        vectors = [work[span] for span in spans[:count]]
        again = _unrolled(_known(code), _known(data), vectors)
        outputs = (again[spans[count + j]] for j in self.used)
        return _gradients(zip(outputs, cotangents, strict=True), vectors)


def _gradients(pairs: Any, by: list[TensorVariable]) -> list[TensorVariable]:
    known = {output: cotangent for output, cotangent in pairs if _is_used(cotangent)}
    return pt.grad(None, by, known_grads=known, disconnected_inputs="ignore")


def _known(variable: Any) -> np.ndarray:
    return variable.get_value() if hasattr(variable, "get_value") else variable.data


def _unrolled(code: np.ndarray, data: np.ndarray, vectors: Sequence[Any]) -> TensorVariable:
    """Return a tape's work as a graph, for JAX and for second derivatives."""
    work = pt.zeros(code[2], "float64")
    for span, vector in zip(_ranges(code), vectors, strict=False):
        work = work[span].set(vector)

    def read(address: int, stride: int, n: int) -> Any:
        places = np.arange(n) * stride
        return data[places - 1 - address] if address < 0 else work[places + address]

    for operation, n, out, a, s, b, t in code[code[0] : code[1]].reshape(-1, INSTRUCTION_SIZE):
        if operation == Operation.GATHER:
            value = work[code[t : t + n]]
        elif operation == Operation.DENSE:
            value = pt.dot(read(a, s, t), read(b, 1, t * n).reshape(t, n))
        elif operation == Operation.SPARSE:
            rows = np.arange(n).repeat(np.diff(code[t : t + n + 1]))
            terms = work[code[t + n + 1 :][: len(rows)]] * read(b, 1, len(rows))
            value = pt.zeros(n, "float64")[rows].inc(terms)
        elif operation >= Operation.CHOLESKY:
            own = Pattern.unpacked(code[t:])
            places, values = (own.rows, own.columns), read(a, 1, len(own.rows))
            lower = pt.constant(np.zeros((own.size, own.size)))[places].set(values)
            if operation == Operation.CHOLESKY:
                value = pt.linalg.cholesky(lower[places[::-1]].set(values))[places]
            else:
                is_lower = bool(operation == Operation.SOLVE)
                matrix = lower if is_lower else lower.T
                value = pt.linalg.solve_triangular(matrix, read(b, 1, n), lower=is_lower)
        elif operation in _FUNCTIONS:
            value = _FUNCTIONS[operation](read(a, s, n), read(b, t, n))
        else:
            value = getattr(pt, Operation(operation).name.lower())(read(a, s, n))
        work = work[out : out + n].set(value)
    return work


def _shape(x: TensorVariable) -> tuple[int, ...]:
    is_known = None not in x.type.shape
    return x.type.shape if is_known else tuple(x.shape.eval(mode="FAST_COMPILE").tolist())


def taped(formula: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a formula for NumPy arrays, which gives one or a tuple, to what may be tensors."""
    if not any(isinstance(x, Variable) for x in arguments):
        return formula(*arguments)
    tensors = [as_float(x) for x in arguments]
    tape = Tape(*map(_shape, tensors))
    with np.errstate(all="ignore"):
        found = formula(*tape.inputs)
    outputs = [tape.held(x) for x in (found if isinstance(found, tuple) else [found])]
    op = Forward([*(x.size for x in outputs), None])
    vectors = op(*map(pt.constant, tape.finish(outputs)), *(x.flatten() for x in tensors))
    shaped = tuple(
        vector if x.ndim == 1 else vector.reshape(x.shape) if x.ndim else vector[0]
        for vector, x in zip(vectors, outputs, strict=False)
    )
    return shaped if isinstance(found, tuple) else shaped[0]
