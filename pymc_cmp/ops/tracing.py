"""Record a formula, written for NumPy arrays, as a tape that the kernel can run.

The formula is called with `Traced` arrays, whose arithmetic computes nothing, and instead appends
instructions to a `Tape`. Running the tape fills in one vector, the *work*, with the inputs and then
each instruction's result. A `Traced` array holds the addresses of its values in the work, so
indexing and stacking record nothing.

A finished tape is two vectors. ``data`` holds the constants: the address -1 - k is ``data[k]``.
``code`` holds integers, in four parts:

    header        where the instructions start and end in ``code``, and the length of the work
    ranges        where each input, and then each output, starts and ends in the work
    instructions  seven integers each, which `pymc_cmp.kernel.tape` describes
    indices       what the gathers, the sparse products and the triangles refer to
"""

from collections.abc import Callable, Collection, Sequence
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from pymc_cmp.kernel.arrays import find_entry
from pymc_cmp.kernel.constants import (
    HEADER,
    INSTRUCTION_SIZE,
    INSTRUCTIONS_START,
    WORK_LENGTH,
    Operation,
)

Values: TypeAlias = "Traced | ArrayLike"
"""An operand in a traced formula: an array on the tape, or constants."""

_Matrix: TypeAlias = np.ndarray | sparse.sparray
_AxisIndex: TypeAlias = int | np.integer | slice | EllipsisType | Sequence[int] | np.ndarray | None

_OPERATION_OF = {
    np.add: Operation.ADD,
    np.subtract: Operation.SUBTRACT,
    np.multiply: Operation.MULTIPLY,
    np.divide: Operation.DIVIDE,
    np.maximum: Operation.MAXIMUM,
    np.sqrt: Operation.SQRT,
    np.exp: Operation.EXP,
    np.expm1: Operation.EXPM1,
    np.log: Operation.LOG,
    np.tanh: Operation.TANH,
}
# The operations whose instruction ends in a position among the tape's indices.
_USES_INDICES = (
    Operation.GATHER,
    Operation.SPARSE,
    Operation.CHOLESKY,
    Operation.SOLVE,
    Operation.SOLVE_TRANSPOSED,
)
# A dense product runs down each column, which is quick only if the columns are this long.
_LEAST_DENSE_HEIGHT = 8


class _Operand(NamedTuple):
    """The two integers by which an instruction finds some values."""

    address: int
    step: int  # the stride, for an elementwise operation; `pymc_cmp.kernel.tape` has the others


_NO_ADDRESS = -1  # This is the constant 0 with which every tape's data starts.
_NO_OPERAND = _Operand(_NO_ADDRESS, 0)


def _stride(addresses: np.ndarray) -> int | None:
    """Return the step between some addresses if it is constant and not negative, or else None."""
    steps = np.diff(addresses)
    if not steps.size:
        return 1
    if steps[0] >= 0 and (steps == steps[0]).all():
        return int(steps[0])
    return None


def _is_dense(matrix: _Matrix) -> bool:
    """Tell whether a matrix is tall, and over a third full, so that a dense product is quicker."""
    if sparse.issparse(matrix) or matrix.shape[0] < _LEAST_DENSE_HEIGHT:
        return False
    return bool(3 * np.count_nonzero(matrix) > matrix.size)


class Tape:
    """The instructions that have been recorded so far.

    Parameters
    ----------
    *shapes : tuple of int
        The shape of each input.

    Attributes
    ----------
    inputs : list of Traced
        The arrays to give to the formula.
    """

    def __init__(self, *shapes: tuple[int, ...]) -> None:
        self._instructions: list[list[int]] = []
        self._indices: list[np.ndarray] = [np.empty(0, np.intp)]
        self._n_indices = 0
        self._data: list[np.ndarray] = [np.zeros(1)]
        self._n_data = 1
        self._work_length = 0
        self.inputs = [self._allocate(shape) for shape in shapes]

    def apply(self, operation: Operation, *operands: Values) -> "Traced":
        """Record an elementwise operation on one or two operands, which broadcast."""
        shape = np.broadcast_shapes(*(getattr(values, "shape", ()) for values in operands))
        located = [self._strided(values, shape) for values in operands]
        return self._record(operation, shape, *located)

    def times(self, matrix: _Matrix, x: "Traced") -> "Traced":
        """Record the product of a constant matrix, dense or sparse, and the vector ``x``."""
        height, width = matrix.shape
        if x.shape != (width,):
            raise ValueError(f"A matrix of shape {matrix.shape} cannot multiply one of {x.shape}.")
        if _is_dense(matrix):
            vector = self._strided(x, x.shape)
            by_columns = _Operand(self._add_constants(matrix.T), width)
            return self._record(Operation.DENSE, (height,), vector, by_columns)
        by_rows = sparse.csr_array(matrix)
        entries = self._add_constants(by_rows.data)
        structure = self._add_indices(by_rows.indptr, x.addresses[by_rows.indices])
        return self._record(Operation.SPARSE, (height,), second=_Operand(entries, structure))

    def on_triangle(
        self, operation: Operation, pattern: np.ndarray, *operands: "Traced | np.ndarray"
    ) -> "Traced":
        """Record a Cholesky factorisation, or a solve.

        ``pattern`` is the packed form of a `Pattern`. The operands are the triangle's values and,
        for a solve, the right-hand side.
        """
        addresses = [self._contiguous(values) for values in operands]
        triangle = _Operand(addresses[0], 1)
        right_side = _Operand(addresses[-1], self._add_indices(pattern))
        return self._record(operation, operands[-1].shape, triangle, right_side)

    def held(self, x: Values) -> "Traced":
        """Return some values as a traced array, by copying them into the work if constant."""
        if isinstance(x, Traced):
            return x
        return self.apply(Operation.ADD, np.asarray(x), 0.0)

    def finish(self, outputs: Sequence[Values]) -> tuple[np.ndarray, np.ndarray]:
        """Return the code and the data of a tape that has these outputs."""
        ranges = []
        start = 0
        for array in self.inputs:
            ranges += [start, start + array.size]
            start += array.size
        for output in outputs:
            array = self.held(output)
            start = self._contiguous(array)
            ranges += [start, start + array.size]

        instructions = np.array(self._instructions, np.intp).reshape(-1, INSTRUCTION_SIZE)
        instructions_start = HEADER + len(ranges)
        instructions_end = instructions_start + instructions.size
        # A position among the indices becomes one in the code, where they follow the instructions.
        instructions[np.isin(instructions[:, 0], _USES_INDICES), -1] += instructions_end

        header = [instructions_start, instructions_end, self._work_length]
        code = np.concatenate([np.array(header + ranges), instructions.ravel(), *self._indices])
        return code.astype(np.intp), np.concatenate(self._data)

    def _allocate(self, shape: tuple[int, ...]) -> "Traced":
        """Return a new array at the end of the work."""
        start = self._work_length
        self._work_length += int(np.prod(shape))
        return Traced(self, np.arange(start, self._work_length).reshape(shape))

    def _add_constants(self, values: np.ndarray) -> int:
        """Append values to the data, and return their address, which is negative."""
        position = self._n_data
        self._data.append(np.array(values, float).ravel())
        self._n_data += values.size
        return -1 - position

    def _add_indices(self, *vectors: np.ndarray) -> int:
        """Append vectors to the indices, and return the position of the first among those."""
        position = self._n_indices
        self._indices += vectors
        self._n_indices += sum(len(vector) for vector in vectors)
        return position

    def _record(
        self,
        operation: Operation,
        shape: tuple[int, ...],
        first: _Operand = _NO_OPERAND,
        second: _Operand = _NO_OPERAND,
    ) -> "Traced":
        """Append an instruction, and return its result."""
        address = self._work_length
        result = self._allocate(shape)
        self._instructions.append([operation, result.size, address, *first, *second])
        return result

    def _strided(self, values: Values, shape: tuple[int, ...]) -> _Operand:
        """Return the address and the stride of some values, broadcast to a shape."""
        if not isinstance(values, Traced):
            constants = np.asarray(values)
            stride = 1 if constants.size > 1 else 0
            if constants.size != 1:
                constants = np.broadcast_to(constants, shape)
            return _Operand(self._add_constants(constants), stride)
        addresses = np.broadcast_to(values.addresses, shape).ravel()
        even_step = _stride(addresses) if addresses.size else None
        if even_step is None:
            return _Operand(self._gather(addresses), 1)
        return _Operand(addresses[0], even_step)

    def _contiguous(self, values: Values) -> int:
        """Return an address in the work from which some values follow one another."""
        addresses = self.held(values).addresses.ravel()
        if addresses.size and _stride(addresses) == 1:
            return addresses[0]
        return self._gather(addresses)

    def _gather(self, addresses: np.ndarray) -> int:
        """Record a copy of scattered values, and return the address of the copy."""
        address = self._work_length
        sources = _Operand(_NO_ADDRESS, self._add_indices(addresses))
        self._record(Operation.GATHER, addresses.shape, second=sources)
        return address


def ranges_in_work(code: np.ndarray) -> list[slice]:
    """Return where each of a tape's inputs, and then each of its outputs, lies in the work."""
    ends = code[HEADER : code[INSTRUCTIONS_START]].tolist()
    return [slice(start, stop) for start, stop in zip(ends[::2], ends[1::2], strict=True)]


def run(code: np.ndarray, data: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """Run a tape on flat inputs. Return its work, which has every value at its address."""
    work = np.zeros(code[WORK_LENGTH])
    start = 0
    for vector in inputs:
        work[start : start + len(vector)] = vector
        start += len(vector)
    find_entry("run_tape").compiled(code, data, work)
    return work


def _is_number(operand: object, number: float) -> bool:
    """Tell whether an operand is a Python number with this value."""
    return isinstance(operand, int | float) and operand == number


def _changes_nothing(ufunc: np.ufunc, left: object, right: object) -> bool:
    """Tell whether an operation is one of x + 0, 0 + x, x - 0, x * 1, 1 * x and x / 1."""
    if ufunc is np.add:
        return _is_number(left, 0) or _is_number(right, 0)
    if ufunc is np.subtract:
        return _is_number(right, 0)
    if ufunc is np.multiply:
        return _is_number(left, 1) or _is_number(right, 1)
    return ufunc is np.divide and _is_number(right, 1)


class Traced(NDArrayOperatorsMixin):
    """A stand-in for an array of floats, which records on a tape what is done with it.

    It supports indexing, arithmetic, products with a constant matrix, and these of NumPy's
    functions: ``exp``, ``expm1``, ``log``, ``sqrt``, ``tanh``, ``maximum``, ``minimum``,
    ``logaddexp(0, x)``, the powers 2 and 0.5, ``stack`` and ``concatenate``.

    Attributes
    ----------
    tape : Tape
    addresses : ndarray of int
        Where each value is in the tape's work. It has the shape of the array.
    """

    def __init__(self, tape: Tape, addresses: ArrayLike) -> None:
        self.tape = tape
        self.addresses = np.asarray(addresses)
        self.shape = self.addresses.shape
        self.ndim = self.addresses.ndim
        self.size = self.addresses.size

    def __getitem__(self, index: _AxisIndex | tuple[_AxisIndex, ...]) -> "Traced":
        return Traced(self.tape, self.addresses[index])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        # Given an array of one object, a SciPy sparse matrix leaves its product to `__rmatmul__`.
        box = np.empty((), object)
        box[()] = self
        return box

    def reshape(self, shape: int | Sequence[int]) -> "Traced":
        """Return the same values in another shape."""
        return Traced(self.tape, self.addresses.reshape(shape))

    def flatten(self) -> "Traced":
        """Return the values as a vector."""
        return self.reshape(-1)

    def sum(self, axis: int | None = None) -> "Traced":
        """Add up all the values, or those along one axis, as a product with a matrix of ones."""
        summed_last = (
            self.addresses.ravel() if axis is None else np.moveaxis(self.addresses, axis, -1)
        )
        *shape, n_terms = summed_last.shape
        adder = sparse.kron(sparse.eye_array(int(np.prod(shape))), [[1] * n_terms])
        return self.tape.times(adder, Traced(self.tape, summed_last.ravel())).reshape(shape)

    def __rmatmul__(self, matrix: _Matrix) -> "Traced":
        if matrix.ndim == 1:
            return self.tape.times(matrix[None], self)[0]
        return self.tape.times(matrix, self)

    def __array_function__(
        self,
        function: Callable[..., np.ndarray],
        types: Collection[type],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> "Traced":
        if function not in (np.stack, np.concatenate):
            return NotImplemented
        arrays, *other_args = args
        addresses = [self.tape.held(array).addresses for array in arrays]
        return Traced(self.tape, function(addresses, *other_args, **kwargs))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any
    ) -> "Traced | float":
        left = inputs[0]
        right = inputs[-1]  # the same as ``left``, for a function of one argument

        # Functions that a tape lacks, in terms of those that it has.
        if ufunc is np.matmul:  # x @ matrix is matrix.T @ x, as x must be a vector.
            return self.__rmatmul__(right.T if left is self else left)
        if ufunc is np.negative:
            return -1 * left
        if ufunc is np.minimum:
            return -np.maximum(-left, -right)
        if ufunc is np.power and _is_number(right, 2):
            return left * left
        if ufunc is np.power and _is_number(right, 0.5):
            return np.sqrt(left)
        if ufunc is np.logaddexp and _is_number(left, 0):
            return self.tape.apply(Operation.SOFTPLUS, right)

        # Results that need no instruction.
        if ufunc is np.multiply and (_is_number(left, 0) or _is_number(right, 0)):
            return 0.0  # a plain number, whatever the array's shape
        if _changes_nothing(ufunc, left, right):
            return self

        if ufunc not in _OPERATION_OF:
            return NotImplemented
        return self.tape.apply(_OPERATION_OF[ufunc], *inputs)
