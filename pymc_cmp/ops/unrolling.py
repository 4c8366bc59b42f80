"""Write a tape in PyTensor's own Ops, for JAX and for second derivatives.

This does symbolically what `pymc_cmp.kernel.tape.run_tape` does, and that module describes the
instructions.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_cmp.kernel.constants import (
    INSTRUCTION_SIZE,
    INSTRUCTIONS_END,
    INSTRUCTIONS_START,
    WORK_LENGTH,
    Operation,
)
from pymc_cmp.ops.patterns import Pattern
from pymc_cmp.ops.tracing import ranges_in_work

_UNARY = {
    Operation.SQRT: pt.sqrt,
    Operation.EXP: pt.exp,
    Operation.EXPM1: pt.expm1,
    Operation.LOG: pt.log,
    Operation.TANH: pt.tanh,
    Operation.SOFTPLUS: pt.softplus,
}
_BINARY = {
    Operation.ADD: pt.add,
    Operation.SUBTRACT: pt.sub,
    Operation.MULTIPLY: pt.mul,
    Operation.DIVIDE: pt.true_div,
    Operation.MAXIMUM: pt.maximum,
}


def unrolled_work(
    code: np.ndarray, data: np.ndarray, inputs: Sequence[TensorVariable]
) -> TensorVariable:
    """Return a tape's work as a graph of its flat inputs."""
    work = pt.zeros(code[WORK_LENGTH], "float64")
    for span, vector in zip(ranges_in_work(code), inputs, strict=False):
        work = work[span].set(vector)
    instructions = code[code[INSTRUCTIONS_START] : code[INSTRUCTIONS_END]]
    for instruction in instructions.reshape(-1, INSTRUCTION_SIZE):
        _operation, length, address = instruction[:3]
        work = work[address : address + length].set(_result(instruction, code, data, work))
    return work


def _result(
    instruction: np.ndarray, code: np.ndarray, data: np.ndarray, work: TensorVariable
) -> TensorVariable:
    """Return the result of one instruction, given the work before it."""
    operation, length, _address, first, first_step, second, second_step = instruction

    def read(address: int, count: int, stride: int = 1) -> TensorLike:
        offsets = np.arange(count) * stride
        return data[offsets - 1 - address] if address < 0 else work[offsets + address]

    if operation in _UNARY:
        return _UNARY[operation](read(first, length, first_step))
    if operation in _BINARY:
        left = read(first, length, first_step)
        right = read(second, length, second_step)
        return _BINARY[operation](left, right)
    if operation == Operation.DENSE:
        width = second_step
        transposed_matrix = read(second, width * length).reshape(width, length)
        return pt.dot(read(first, width, first_step), transposed_matrix)

    indices = code[second_step:]
    if operation == Operation.GATHER:
        return work[indices[:length]]
    if operation == Operation.SPARSE:
        row_starts = indices[: length + 1]
        rows = np.arange(length).repeat(np.diff(row_starts))
        addresses = indices[length + 1 :][: len(rows)]
        products = work[addresses] * read(second, len(rows))
        return pt.zeros(length, "float64")[rows].inc(products)

    # The rest work on a sparse triangle, which is made dense here.
    pattern = Pattern.unpacked(indices)
    rows = pattern.rows
    columns = pattern.columns
    values = read(first, len(rows))
    lower = pt.constant(np.zeros((pattern.size, pattern.size)))[rows, columns].set(values)
    if operation == Operation.CHOLESKY:
        symmetric = lower[columns, rows].set(values)
        return pt.linalg.cholesky(symmetric)[rows, columns]
    if operation == Operation.SOLVE:
        return pt.linalg.solve_triangular(lower, read(second, length), lower=True)
    return pt.linalg.solve_triangular(lower.T, read(second, length), lower=False)
