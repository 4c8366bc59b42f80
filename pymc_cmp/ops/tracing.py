"""Record a formula, written for NumPy arrays, as a tape that the kernel can run.

A `Traced` array holds the addresses of its values, so indexing and stacking record nothing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from pymc_cmp.kernel.arrays import find_entry
from pymc_cmp.kernel.constants import INSTRUCTION_SIZE, Operation

_UFUNCS = {getattr(np, x.name.lower(), None): x for x in Operation}
# The ranges of a tape's inputs and outputs follow that of its instructions, and its length of work.
HEADER = 3


def _stride(addresses: np.ndarray) -> int | None:
    """Return the step between some addresses, if it is constant and not negative."""
    steps = np.diff(addresses)
    if not steps.size:
        return 1
    return int(steps[0]) if steps[0] >= 0 and (steps == steps[0]).all() else None


class Tape:
    """The instructions so far. Its ``inputs`` are traced arrays of the shapes given."""

    def __init__(self, *shapes: tuple[int, ...]) -> None:
        self._instructions: list[list[int]] = []
        self._indices, self._data = [np.empty(0, np.intp)], [np.zeros(1)]
        self._size, self._n_indices, self._n_data = 0, 0, 1
        self.inputs = [self._allocate(shape) for shape in shapes]

    def _allocate(self, shape: tuple[int, ...]) -> "Traced":
        start, self._size = self._size, self._size + int(np.prod(shape))
        return Traced(self, np.arange(start, self._size).reshape(shape))

    def _constant(self, values: np.ndarray) -> int:
        self._data.append(np.array(values, float).ravel())
        self._n_data += values.size
        return values.size - self._n_data - 1

    def _index(self, *parts: np.ndarray) -> int:
        self._indices += parts
        start, self._n_indices = self._n_indices, self._n_indices + sum(map(len, parts))
        return start

    def _record(
        self,
        operation: Operation,
        shape: tuple[int, ...],
        first: tuple[int, int] = (-1, 0),
        second: tuple[int, int] = (-1, 0),
    ) -> "Traced":
        start, out = self._size, self._allocate(shape)
        self._instructions.append([operation, out.size, start, *first, *second])
        return out

    def _operand(self, x: Any, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the address and the stride of some values, broadcast to a shape."""
        if not isinstance(x, Traced):
            x = np.asarray(x)
            return self._constant(x if x.size == 1 else np.broadcast_to(x, shape)), int(x.size > 1)
        addresses = np.broadcast_to(x.addresses, shape).ravel()
        if not addresses.size or (stride := _stride(addresses)) is None:
            return self._gathered(addresses), 1
        return addresses[0], stride

    def _gathered(self, addresses: np.ndarray) -> int:
        start = self._size
        self._record(Operation.GATHER, addresses.shape, second=(-1, self._index(addresses)))
        return start

    def apply(self, operation: Operation, *operands: Any) -> "Traced":
        """Record an elementwise operation."""
        shape = np.broadcast_shapes(*(getattr(x, "shape", ()) for x in operands))
        return self._record(operation, shape, *[self._operand(x, shape) for x in operands])

    def times(self, matrix: Any, x: "Traced") -> "Traced":
        """Record the product of a constant matrix, dense or sparse, and a vector."""
        height, width = matrix.shape
        if x.shape != (width,):
            raise ValueError(f"A matrix of shape {matrix.shape} cannot multiply one of {x.shape}.")
        if (
            not sparse.issparse(matrix)
            and height >= 8
            and 3 * np.count_nonzero(matrix) > matrix.size
        ):
            operands = self._operand(x, x.shape), (self._constant(matrix.T), width)
            return self._record(Operation.DENSE, (height,), *operands)
        rows = sparse.csr_array(matrix)
        second = self._constant(rows.data), self._index(rows.indptr, x.addresses[rows.indices])
        return self._record(Operation.SPARSE, (height,), second=second)

    def _run(self, x: Any) -> int:
        """Return the address of some values, in order."""
        addresses = self.held(x).addresses.ravel()
        return (
            addresses[0]
            if addresses.size and _stride(addresses) == 1
            else self._gathered(addresses)
        )

    def on_triangle(self, operation: Operation, pattern: np.ndarray, *operands: Any) -> "Traced":
        """Record the factor of a triangle's values, or a solve with those and a vector."""
        first, last = (addresses := [self._run(x) for x in operands])[0], addresses[-1]
        return self._record(operation, operands[-1].shape, (first, 1), (last, self._index(pattern)))

    def held(self, x: Any) -> "Traced":
        """Return values that may be constants as a traced array."""
        return x if isinstance(x, Traced) else self.apply(Operation.ADD, np.asarray(x), 0.0)

    def finish(self, outputs: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the tape's code and its data."""
        ends = np.cumsum([0, *(x.size for x in self.inputs)])
        ranges = list(np.c_[ends[:-1], ends[1:]])
        ranges += [self._run(x) + np.array([0, x.size]) for x in map(self.held, outputs)]
        instructions = np.array(self._instructions, np.intp).reshape(-1, INSTRUCTION_SIZE)
        first = HEADER + 2 * len(ranges)
        last = first + instructions.size
        operations = instructions[:, 0]
        instructions[(operations >= Operation.GATHER) & (operations != Operation.DENSE), -1] += last
        code = [[first, last, self._size], *ranges, instructions.ravel(), *self._indices]
        return np.concatenate(code).astype(np.intp), np.concatenate(self._data)


def run(code: np.ndarray, data: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """Return every value on a tape, by its address."""
    work, start = np.zeros(code[2]), 0
    for x in inputs:
        work[start : (start := start + len(x))] = x
    find_entry("run_tape").compiled(code, data, work)
    return work


def _is(x: Any, number: float) -> bool:
    return isinstance(x, int | float) and x == number


class Traced(NDArrayOperatorsMixin):
    """Stands for an array of floats, in arithmetic and in the few functions that a tape has."""

    def __init__(self, tape: Tape, addresses: np.ndarray) -> None:
        self.tape, self.addresses = tape, np.asarray(addresses)
        self.shape, self.ndim, self.size = (
            self.addresses.shape,
            self.addresses.ndim,
            self.addresses.size,
        )

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.tape, self.addresses[index])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        (box := np.empty((), object))[()] = self  # So a sparse matrix leaves a product to us.
        return box

    def reshape(self, shape: Any) -> "Traced":
        """Return the same values in another shape."""
        return Traced(self.tape, self.addresses.reshape(shape))

    def flatten(self) -> "Traced":
        """Return them as a vector."""
        return self.reshape(-1)

    def sum(self, axis: int | None = None) -> "Traced":
        """Add up all the values, or those along one axis."""
        last = self.addresses.ravel() if axis is None else np.moveaxis(self.addresses, axis, -1)
        rows = sparse.kron(sparse.eye_array(int(np.prod(last.shape[:-1]))), [[1] * last.shape[-1]])
        return self.tape.times(rows, Traced(self.tape, last.ravel())).reshape(last.shape[:-1])

    def __rmatmul__(self, matrix: Any) -> "Traced":
        if matrix.ndim == 1:
            return self.tape.times(matrix[None], self)[0]
        return self.tape.times(matrix, self)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in (np.stack, np.concatenate):
            return NotImplemented
        parts = [self.tape.held(x).addresses for x in args[0]]
        return Traced(self.tape, function(parts, *args[1:], **kwargs))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        a, b = inputs[0], inputs[-1]
        if ufunc is np.matmul:
            return a.__rmatmul__(b.T) if a is self else self.__rmatmul__(a)
        if ufunc is np.negative:
            return -1 * a
        if ufunc is np.minimum:
            return -np.maximum(-a, -b)
        if ufunc is np.power and (_is(b, 2) or _is(b, 0.5)):
            return a * a if b == 2 else np.sqrt(a)
        if ufunc is np.logaddexp and _is(a, 0):
            return self.tape.apply(Operation.SOFTPLUS, b)
        if ufunc is np.multiply and (_is(a, 0) or _is(b, 0)):
            return 0.0
        neutral = {np.add: 0, np.subtract: 0, np.multiply: 1, np.divide: 1}.get(ufunc, np.nan)
        if _is(b, neutral) or (_is(a, neutral) and ufunc in (np.add, np.multiply)):
            return self
        return self.tape.apply(_UFUNCS[ufunc], *inputs) if ufunc in _UFUNCS else NotImplemented
