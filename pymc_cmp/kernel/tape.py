"""Evaluate a tape of vector operations, and its adjoint (Griewank and Walther 2008, chapter 3).

A tape is data, so any formula that `pymc_cmp.ops.tracing` has recorded runs without compiling.
Its ``code`` starts with the range of its instructions, and goes on to hold their indices. A
negative address is that of a constant, in its ``data``.
"""

import math
from typing import Any

from numba import types, uintp

from pymc_cmp.kernel import triangular
from pymc_cmp.kernel.constants import INSTRUCTION_SIZE, Operation
from pymc_cmp.kernel.jit import FLOAT, INTEGER, VECTOR, entry, inline, jit

_CODE, _WORK = types.Array(INTEGER, 1, "C", readonly=True), types.Array(FLOAT, 1, "C")
ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, SQRT, EXP, EXPM1, LOG, TANH, SOFTPLUS = map(
    int, list(Operation)[:11]
)
GATHER, DENSE, SPARSE, CHOLESKY, SOLVE, SOLVE_TRANSPOSED = map(int, list(Operation)[11:])


@inline
def _instruction(code: Any, k: int) -> tuple[int, ...]:
    return code[k], code[k + 1], code[k + 2], code[k + 3], code[k + 4], code[k + 5], code[k + 6]


@inline
def _value(operation: int, a: float, b: float) -> float:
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
    return max(a, 0.0) + math.log1p(math.exp(-abs(a)))


@inline
def _slope(operation: int, is_second: bool, a: float, b: float, value: float) -> float:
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
    return 1 - value * value if operation == TANH else -math.expm1(-value)


@inline
def _elementwise(operation: int, out: Any, a: Any, s: int, b: Any, t: int) -> None:
    """Give the cheap operations a loop each, which the compiler can vectorise."""
    if operation in (ADD, SUBTRACT):
        sign = 1.0 if operation == ADD else -1.0
        for i in range(out.size):
            out[i] = a[uintp(i * s)] + sign * b[uintp(i * t)]
    elif operation == MULTIPLY:
        for i in range(out.size):
            out[i] = a[uintp(i * s)] * b[uintp(i * t)]
    elif operation == DIVIDE:
        for i in range(out.size):
            out[i] = a[uintp(i * s)] / b[uintp(i * t)]
    elif operation == SQRT:
        for i in range(out.size):
            out[i] = math.sqrt(a[uintp(i * s)])
    else:
        for i in range(out.size):
            out[i] = _value(operation, a[uintp(i * s)], b[uintp(i * t)])


@jit
def _dot(a: Any, b: Any) -> float:
    """Keep four sums, as one would wait on each addition."""
    p = q = r = s = 0.0
    for j in range(a.size // 4):
        i = 4 * j
        p, q = p + a[uintp(i)] * b[uintp(i)], q + a[uintp(i + 1)] * b[uintp(i + 1)]
        r, s = r + a[uintp(i + 2)] * b[uintp(i + 2)], s + a[uintp(i + 3)] * b[uintp(i + 3)]
    for i in range(a.size - a.size % 4, a.size):
        p += a[uintp(i)] * b[uintp(i)]
    return p + q + r + s


@jit
def _add_multiple(out: Any, factor: float, values: Any) -> None:
    for i in range(out.size):
        out[i] += factor * values[i]


@entry(_CODE, VECTOR, _WORK)
def run_tape(code: Any, data: Any, work: Any) -> None:
    """Fill in ``work``, which starts with the inputs and is otherwise 0."""
    for k in range(code[0], code[1], INSTRUCTION_SIZE):
        operation, n, start, first, s, second, t = _instruction(code, k)
        out = work[start : start + n]
        a = data[-1 - first :] if first < 0 else work[first:]
        b = data[-1 - second :] if second < 0 else work[second:]
        if operation == GATHER:  # t is the place of the addresses.
            for i in range(n):
                out[i] = work[uintp(code[uintp(t + i)])]
        elif operation == DENSE:  # b is a matrix of t columns, one after another.
            for j in range(t):
                _add_multiple(out, a[j * s], b[j * n :])
        elif (
            operation == SPARSE
        ):  # b is a matrix by rows; t is the place of its starts and columns.
            for i in range(n):
                total = 0.0
                for j in range(code[uintp(t + i)], code[uintp(t + i + 1)]):
                    total += b[uintp(j)] * work[uintp(code[uintp(t + n + 1 + j)])]
                out[i] = total
        elif operation == CHOLESKY:  # In these, t is the place of a pattern.
            _add_multiple(out, 1.0, a)
            triangular.factor(code[t:], out)
        elif operation > CHOLESKY:
            _add_multiple(out, 1.0, b)
            triangular.solve(code[t:], a, out, operation == SOLVE_TRANSPOSED)
        else:
            _elementwise(operation, out, a, s, b, t)


@entry(_CODE, VECTOR, VECTOR, _WORK)
def reverse_tape(code: Any, data: Any, work: Any, adjoint: Any) -> None:
    """Carry the derivatives in ``adjoint``, laid out as ``work`` is, back to the inputs."""
    for k in range(code[1] - INSTRUCTION_SIZE, code[0] - 1, -INSTRUCTION_SIZE):
        operation, n, start, first, s, second, t = _instruction(code, k)
        out, bar = work[start:], adjoint[start : start + n]
        a = data[-1 - first :] if first < 0 else work[first:]
        b = data[-1 - second :] if second < 0 else work[second:]
        if operation == GATHER:
            for i in range(n):
                adjoint[uintp(code[uintp(t + i)])] += bar[i]
        elif operation == DENSE:
            for j in range(t):
                adjoint[first + j * s] += _dot(bar, b[j * n :])
        elif operation == SPARSE:
            for i in range(n):
                for j in range(code[uintp(t + i)], code[uintp(t + i + 1)]):
                    adjoint[uintp(code[uintp(t + n + 1 + j)])] += b[uintp(j)] * bar[i]
        elif operation == CHOLESKY:
            triangular.reverse_factor(code[t:], out, bar)
            _add_multiple(adjoint[first : first + n], 1.0, bar)
        elif operation > CHOLESKY:
            triangular.solve(code[t:], a, bar, operation == SOLVE)
            _add_multiple(adjoint[second : second + n], 1.0, bar)
            if operation == SOLVE:
                triangular.subtract_outer(code[t:], adjoint[first:], bar, out)
            else:
                triangular.subtract_outer(code[t:], adjoint[first:], out, bar)
        else:
            for is_second, address, stride in (False, first, s), (True, second, t):
                if address >= 0:
                    _pull_back(
                        operation, is_second, adjoint[address:], stride, bar, out, a, s, b, t
                    )


@inline
def _pull_back(
    operation: int,
    is_second: bool,
    target: Any,
    stride: int,
    bar: Any,
    out: Any,
    a: Any,
    s: int,
    b: Any,
    t: int,
) -> None:
    if operation in (ADD, SUBTRACT):
        sign = -1.0 if is_second and operation == SUBTRACT else 1.0
        for i in range(bar.size):
            target[uintp(i * stride)] += sign * bar[i]
    elif operation == MULTIPLY:
        other, step = (a, s) if is_second else (b, t)
        for i in range(bar.size):
            target[uintp(i * stride)] += bar[i] * other[uintp(i * step)]
    else:
        for i in range(bar.size):
            if bar[i]:  # What nothing depends on may have an infinite slope.
                slope = _slope(operation, is_second, a[uintp(i * s)], b[uintp(i * t)], out[i])
                target[uintp(i * stride)] += bar[i] * slope
