"""Evaluate a tape of vector operations, and its adjoint (Griewank and Walther 2008, chapter 3).

A tape is data, so any formula that `pymc_cmp.ops.tracing` has recorded runs without compiling.
That module describes its ``code``, its ``data`` and its work. A negative address is a constant's.

An instruction is seven integers: the operation; the length n and the address of its result; and an
address and a step for each of two operands, a and b. What a step means depends on the operation:

    elementwise  each step is its operand's stride
    DENSE        a is a vector, with its stride; b is a matrix by columns, and its step their number
    GATHER       b's step is where the code has the n addresses to copy
    SPARSE       b is a matrix by rows; its step is where the code has the n + 1 starts of the rows,
                 and then the address that each entry multiplies
    CHOLESKY     a is a triangle's values; b's step is where the code has its pattern
    SOLVE, SOLVE_TRANSPOSED    as CHOLESKY, and b is the right-hand side

Indices are cast to ``uintp`` in the inner loops, so that Numba does not test for negative ones.
"""

import math

import numpy as np
from numba import types, uintp

from pymc_cmp.kernel import triangular
from pymc_cmp.kernel.constants import (
    INSTRUCTION_SIZE,
    INSTRUCTIONS_END,
    INSTRUCTIONS_START,
    Operation,
)
from pymc_cmp.kernel.jit import INTEGER, OUTPUT, VECTOR, entry, inline, jit

_CODE = types.Array(INTEGER, 1, "C", readonly=True)

# The operations as plain integers, which is how the code holds them.
ADD = int(Operation.ADD)
SUBTRACT = int(Operation.SUBTRACT)
MULTIPLY = int(Operation.MULTIPLY)
DIVIDE = int(Operation.DIVIDE)
MAXIMUM = int(Operation.MAXIMUM)
SQRT = int(Operation.SQRT)
EXP = int(Operation.EXP)
EXPM1 = int(Operation.EXPM1)
LOG = int(Operation.LOG)
TANH = int(Operation.TANH)
GATHER = int(Operation.GATHER)
DENSE = int(Operation.DENSE)
SPARSE = int(Operation.SPARSE)
CHOLESKY = int(Operation.CHOLESKY)
SOLVE = int(Operation.SOLVE)
SOLVE_TRANSPOSED = int(Operation.SOLVE_TRANSPOSED)


@inline
def _instruction(code: np.ndarray, k: int) -> tuple[int, ...]:
    """Return the instruction that starts at position k of the code."""
    return code[k], code[k + 1], code[k + 2], code[k + 3], code[k + 4], code[k + 5], code[k + 6]


@inline
def _value(operation: int, a: float, b: float) -> float:
    """Return one element of an operation that has no loop of its own in `_elementwise`."""
    if operation == MAXIMUM:
        return b if a < b else a
    if operation == EXP:
        return math.exp(a)
    if operation == EXPM1:
        return math.expm1(a)
    if operation == LOG:
        return math.log(a)
    if operation == TANH:
        return math.tanh(a)
    return max(a, 0.0) + math.log1p(math.exp(-abs(a)))  # SOFTPLUS


@inline
def _slope(operation: int, is_second: bool, a: float, b: float, value: float) -> float:
    """Return the derivative of an operation's ``value`` by a, or if ``is_second`` by b."""
    if operation == DIVIDE:
        return -value / b if is_second else 1 / b
    if operation == MAXIMUM:
        return 1.0 if (a < b) == is_second else 0.0
    if operation == SQRT:
        return 0.5 / value
    if operation == EXP:
        return value
    if operation == EXPM1:
        return value + 1
    if operation == LOG:
        return 1 / a
    if operation == TANH:
        return 1 - value * value
    return -math.expm1(-value)  # SOFTPLUS


@inline
def _elementwise(
    operation: int, out: np.ndarray, a: np.ndarray, a_step: int, b: np.ndarray, b_step: int
) -> None:
    """Write an elementwise result. Each cheap operation has its own loop, which can vectorise."""
    if operation in (ADD, SUBTRACT):
        sign = 1.0 if operation == ADD else -1.0
        for i in range(out.size):
            out[i] = a[uintp(i * a_step)] + sign * b[uintp(i * b_step)]
    elif operation == MULTIPLY:
        for i in range(out.size):
            out[i] = a[uintp(i * a_step)] * b[uintp(i * b_step)]
    elif operation == DIVIDE:
        for i in range(out.size):
            out[i] = a[uintp(i * a_step)] / b[uintp(i * b_step)]
    elif operation == SQRT:
        for i in range(out.size):
            out[i] = math.sqrt(a[uintp(i * a_step)])
    else:
        for i in range(out.size):
            out[i] = _value(operation, a[uintp(i * a_step)], b[uintp(i * b_step)])


@jit
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product of a and the start of b."""
    # Four sums are kept, as a single one would wait on each addition.
    sum_0 = sum_1 = sum_2 = sum_3 = 0.0
    for j in range(a.size // 4):
        i = 4 * j
        sum_0 += a[uintp(i)] * b[uintp(i)]
        sum_1 += a[uintp(i + 1)] * b[uintp(i + 1)]
        sum_2 += a[uintp(i + 2)] * b[uintp(i + 2)]
        sum_3 += a[uintp(i + 3)] * b[uintp(i + 3)]
    for i in range(a.size - a.size % 4, a.size):
        sum_0 += a[uintp(i)] * b[uintp(i)]
    return sum_0 + sum_1 + sum_2 + sum_3


@jit
def _add_multiple(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    """Add to ``out`` a multiple of as many values as it has."""
    for i in range(out.size):
        out[i] += factor * values[i]


@entry(_CODE, VECTOR, OUTPUT)
def run_tape(code: np.ndarray, data: np.ndarray, work: np.ndarray) -> None:
    """Fill in ``work``, which starts with the inputs and is otherwise 0."""
    for k in range(code[INSTRUCTIONS_START], code[INSTRUCTIONS_END], INSTRUCTION_SIZE):
        operation, n, start, a_address, a_step, b_address, b_step = _instruction(code, k)
        out = work[start : start + n]
        a = data[-1 - a_address :] if a_address < 0 else work[a_address:]
        b = data[-1 - b_address :] if b_address < 0 else work[b_address:]
        if operation == GATHER:
            for i in range(n):
                out[i] = work[uintp(code[uintp(b_step + i)])]
        elif operation == DENSE:
            for j in range(b_step):
                _add_multiple(out, a[j * a_step], b[j * n :])
        elif operation == SPARSE:
            for i in range(n):
                total = 0.0
                for j in range(code[uintp(b_step + i)], code[uintp(b_step + i + 1)]):
                    total += b[uintp(j)] * work[uintp(code[uintp(b_step + n + 1 + j)])]
                out[i] = total
        elif operation == CHOLESKY:
            _add_multiple(out, 1.0, a)
            triangular.factor(code[b_step:], out)
        elif operation > CHOLESKY:  # either solve
            _add_multiple(out, 1.0, b)
            triangular.solve(code[b_step:], a, out, operation == SOLVE_TRANSPOSED)
        else:
            _elementwise(operation, out, a, a_step, b, b_step)


@entry(_CODE, VECTOR, VECTOR, OUTPUT)
def reverse_tape(code: np.ndarray, data: np.ndarray, work: np.ndarray, adjoint: np.ndarray) -> None:
    """Carry the derivatives in ``adjoint``, laid out as ``work`` is, back to the inputs."""
    last = code[INSTRUCTIONS_END] - INSTRUCTION_SIZE
    for k in range(last, code[INSTRUCTIONS_START] - 1, -INSTRUCTION_SIZE):
        operation, n, start, a_address, a_step, b_address, b_step = _instruction(code, k)
        out = work[start:]
        by_out = adjoint[start : start + n]
        a = data[-1 - a_address :] if a_address < 0 else work[a_address:]
        b = data[-1 - b_address :] if b_address < 0 else work[b_address:]
        if operation == GATHER:
            for i in range(n):
                adjoint[uintp(code[uintp(b_step + i)])] += by_out[i]
        elif operation == DENSE:
            for j in range(b_step):
                adjoint[a_address + j * a_step] += _dot(by_out, b[j * n :])
        elif operation == SPARSE:
            for i in range(n):
                for j in range(code[uintp(b_step + i)], code[uintp(b_step + i + 1)]):
                    adjoint[uintp(code[uintp(b_step + n + 1 + j)])] += b[uintp(j)] * by_out[i]
        elif operation == CHOLESKY:
            triangular.reverse_factor(code[b_step:], out, by_out)
            _add_multiple(adjoint[a_address : a_address + n], 1.0, by_out)
        elif operation > CHOLESKY:  # either solve
            # For x = inverse(L) b, b's adjoint is inverse(L') times x's, and L's is minus its outer
            # product with x. For a solve by L', both the solve and that product are transposed.
            triangular.solve(code[b_step:], a, by_out, operation == SOLVE)
            _add_multiple(adjoint[b_address : b_address + n], 1.0, by_out)
            if operation == SOLVE:
                triangular.subtract_outer(code[b_step:], adjoint[a_address:], by_out, out)
            else:
                triangular.subtract_outer(code[b_step:], adjoint[a_address:], out, by_out)
        else:
            operands = (False, a_address, a_step), (True, b_address, b_step)
            for is_second, address, stride in operands:
                if address >= 0:  # A constant has no adjoint.
                    _pull_back(
                        operation,
                        is_second,
                        adjoint[address:],
                        stride,
                        by_out,
                        out,
                        a,
                        a_step,
                        b,
                        b_step,
                    )


@inline
def _pull_back(
    operation: int,
    is_second: bool,
    target: np.ndarray,
    stride: int,
    by_out: np.ndarray,
    out: np.ndarray,
    a: np.ndarray,
    a_step: int,
    b: np.ndarray,
    b_step: int,
) -> None:
    """Add an elementwise result's adjoint, times its slope, to one operand's: the ``target``."""
    if operation in (ADD, SUBTRACT):
        sign = -1.0 if is_second and operation == SUBTRACT else 1.0
        for i in range(by_out.size):
            target[uintp(i * stride)] += sign * by_out[i]
    elif operation == MULTIPLY:
        other, step = (a, a_step) if is_second else (b, b_step)
        for i in range(by_out.size):
            target[uintp(i * stride)] += by_out[i] * other[uintp(i * step)]
    else:
        for i in range(by_out.size):
            if by_out[i]:  # An unused value may have an infinite slope, and 0 times that is NaN.
                slope = _slope(
                    operation, is_second, a[uintp(i * a_step)], b[uintp(i * b_step)], out[i]
                )
                target[uintp(i * stride)] += by_out[i] * slope
