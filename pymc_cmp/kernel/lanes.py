"""Eight float64 values as one Numba value, with elementwise arithmetic.

LLVM does not vectorise a loop that stops on an error bound, nor one that calls ``exp``. Written
with this type they are vector code by construction, lowered to whatever registers the machine has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_cmp.kernel.jit import allocating, floats, inline

WIDTH = 8
Lanes: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_DOUBLES(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _define(operation: Callable, instruction: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_spread(builder, value) for value in values)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    type_callable(operation)(lambda _: lambda a, b: _LANES if (a, b) in operands else None)
    for pair in operands:
        lower_builtin(operation, *pair)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _DOUBLES.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Lanes:
    """Read eight values at an offset into a C-contiguous array's data, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Lanes) -> Any:
    """Write eight values at an offset into a C-contiguous array's data, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.none(array, types.intp, _LANES), generate


@intrinsic
def store_columns(_: Any, array: Any, offset: Any, stride: Any, values: Any) -> Any:
    """Write four values' first lanes side by side, then their second a stride further on, etc."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def shuffle(one: Any, other: Any, picks: list[int]) -> Any:
            return builder.shuffle_vector(one, other, ir.VectorType(_INDEX, len(picks))(picks))

        target, place, step, four = arguments
        a, b, c, d = (builder.extract_value(four, k) for k in range(4))
        for k in range(WIDTH):
            zipped = [k % 2 + j // 2 * 2 + j % 2 * WIDTH for j in range(WIDTH)]
            picks = [k // 2 * 2 + j for j in (0, 1, WIDTH, WIDTH + 1)]
            column = shuffle(shuffle(a, b, zipped), shuffle(c, d, zipped), picks)
            address = _address(context, builder, array, target, place)
            builder.store(column, builder.bitcast(address, column.type.as_pointer()), align=8)
            place = builder.add(place, step)

    return types.none(array, types.intp, types.intp, values), generate


@allocating
def aligned(size: int) -> Any:
    """Allocate a vector whose blocks of lanes do not straddle cache lines."""
    buffer = floats(size + WIDTH)
    start = np.intp(-(buffer.ctypes.data // np.uintp(8)) % np.uintp(WIDTH))
    return buffer[start : start + size]


@intrinsic
def pack(_: Any, values: Any) -> Lanes:
    """Put a tuple of floats in the first lanes, and zero in the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = _DOUBLES(None)
        for k in range(values.count):
            value = builder.extract_value(arguments[0], k)
            result = builder.insert_element(result, value, _INDEX(k))
        return result

    return _LANES(types.UniTuple(types.float64, values.count)), generate


@intrinsic
def lane(_: Any, value: Lanes, index: Any) -> Any:
    """Return one of the eight values."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_LANES, types.intp), generate


@intrinsic
def total(_: Any, value: Lanes) -> Any:
    """Return the sum of the eight values."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for step in (4, 2, 1):
            partners = ir.VectorType(_INDEX, WIDTH)([k ^ step for k in range(WIDTH)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def where_at_most(_: Any, left: Any, right: Any, value: Lanes) -> Lanes:
    """Return ``value`` in the lanes where ``left <= right``, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        keep = builder.fcmp_ordered("<=", *(_spread(builder, side) for side in values[:2]))
        return builder.select(keep, values[2], _DOUBLES(None))

    return _LANES(left, right, _LANES), generate


@intrinsic
def minimum(_: Any, left: Lanes, right: Lanes) -> Lanes:
    """Return the lesser value in each lane; ``right`` where ``left`` is NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values), *values)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def _low_bits_as_exponent(_: Any, value: Lanes) -> Lanes:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.shl(builder.bitcast(values[0], _INTEGERS), _INTEGERS([52] * WIDTH))
        return builder.bitcast(bits, _DOUBLES)

    return _LANES(_LANES), generate


# Adding this rounds to an integer, and leaves it, with the exponent's bias, in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# log 2 in two parts; the first ends in enough zero bits that its multiples are exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))
_UNDERFLOW = -708.0


@inline
def exp(x: Lanes) -> Lanes:
    """Return exp(x) for x < 709, to a few units in the last place; zero instead of subnormals."""
    # exp(x) = 2^k exp(r) with |r| <= log(2) / 2, where the first omitted term is 2e-16.
    rounded = x * (1 / _LOG_2_HIGH) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    c, r2 = _TAYLOR, r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + (c[2] + c[3] * r) * r2
    middle = c[4] + c[5] * r + (c[6] + c[7] * r) * r2
    high = c[8] + c[9] * r + (c[10] + c[11] * r) * r2 + c[12] * r4
    series = low + (middle + high * r4) * r4
    return where_at_most(_UNDERFLOW, x, series * _low_bits_as_exponent(rounded))
