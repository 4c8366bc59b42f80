"""Eight float64 values as one Numba value, with elementwise arithmetic.

LLVM does not vectorise a loop that stops on an error bound, nor one that calls ``exp``. Written
with this type they are vector code by construction, lowered to whatever registers the machine has.

Each ``@intrinsic`` is called by Numba with the *types* of its arguments. It returns its signature,
and a function ``generate`` that writes LLVM's instructions for the arguments' values.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_cmp._private.numba import Context, Intrinsic, Signature, TypingContext
from pymc_cmp.kernel.jit import allocating, floats, inline

WIDTH = 8


class Lanes(Protocol):
    """Eight floats. Such a value exists only in compiled code; this class describes it."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __rmul__(self, other: float) -> "Lanes": ...


_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    """The type by which Numba knows `Lanes`."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba that a `Lanes` is one of LLVM's vectors."""

    def __init__(self, manager: object, numba_type: _LanesType) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Copy a float into every lane. A vector is left as it is."""
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_DOUBLES(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _define(operation: Callable, instruction: str) -> None:
    """Give an operator LLVM's instruction, between two `Lanes`, or one and a float."""
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    def lower(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        left, right = (_spread(builder, value) for value in values)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    def result_type(left: types.Type, right: types.Type) -> _LanesType | None:
        return _LANES if (left, right) in operands else None

    type_callable(operation)(lambda typing_context: result_type)
    for pair in operands:
        lower_builtin(operation, *pair)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(
    context: Context,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    offset: ir.Value,
) -> ir.Value:
    """Return a pointer to the eight values at an offset into an array's data."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _DOUBLES.as_pointer())


@intrinsic
def load(typing_context: TypingContext, array: types.Array, offset: types.Type) -> Intrinsic:
    """Read eight values at an offset into a C-contiguous array's data, unchecked."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(
    typing_context: TypingContext, array: types.Array, offset: types.Type, value: types.Type
) -> Intrinsic:
    """Write eight values at an offset into a C-contiguous array's data, unchecked."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.none(array, types.intp, _LANES), generate


@intrinsic
def store_columns(
    typing_context: TypingContext,
    array: types.Array,
    offset: types.Type,
    stride: types.Type,
    values: types.Type,
) -> Intrinsic:
    """Write four values' first lanes side by side, then their second a stride further on, etc."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        def shuffle(left: ir.Value, right: ir.Value, picks: list[int]) -> ir.Value:
            """Pick lanes from two vectors; those of the second are numbered from WIDTH."""
            return builder.shuffle_vector(left, right, ir.VectorType(_INDEX, len(picks))(picks))

        target, place, step, four = arguments
        a, b, c, d = (builder.extract_value(four, k) for k in range(4))
        for k in range(WIDTH):
            # Interleave the lanes of k's parity, as a0 b0 a2 b2 ... and c0 d0 c2 d2 ..., and then
            # take the pair of each that holds lane k.
            zipped = [k % 2 + j // 2 * 2 + j % 2 * WIDTH for j in range(WIDTH)]
            picks = [k // 2 * 2 + j for j in (0, 1, WIDTH, WIDTH + 1)]
            column = shuffle(shuffle(a, b, zipped), shuffle(c, d, zipped), picks)
            address = _address(context, builder, array, target, place)
            builder.store(column, builder.bitcast(address, column.type.as_pointer()), align=8)
            place = builder.add(place, step)

    return types.none(array, types.intp, types.intp, values), generate


@allocating
def aligned(size: int) -> np.ndarray:
    """Allocate a vector whose blocks of lanes do not straddle cache lines."""
    buffer = floats(size + WIDTH)
    start = np.intp(-(buffer.ctypes.data // np.uintp(8)) % np.uintp(WIDTH))
    return buffer[start : start + size]


@intrinsic
def pack(typing_context: TypingContext, values: types.Type) -> Intrinsic:
    """Put a tuple of floats in the first lanes, and zero in the rest."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        result = _DOUBLES(None)
        for k in range(values.count):
            value = builder.extract_value(arguments[0], k)
            result = builder.insert_element(result, value, _INDEX(k))
        return result

    return _LANES(types.UniTuple(types.float64, values.count)), generate


@intrinsic
def lane(typing_context: TypingContext, value: types.Type, index: types.Type) -> Intrinsic:
    """Return one of the eight values."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.extract_element(*values)

    return types.float64(_LANES, types.intp), generate


@intrinsic
def total(typing_context: TypingContext, value: types.Type) -> Intrinsic:
    """Return the sum of the eight values."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        sums = values[0]
        for step in (4, 2, 1):  # Add to each lane the one that is this far away.
            partners = ir.VectorType(_INDEX, WIDTH)([k ^ step for k in range(WIDTH)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def where_at_most(
    typing_context: TypingContext, left: types.Type, right: types.Type, value: types.Type
) -> Intrinsic:
    """Return ``value`` in the lanes where ``left <= right``, and zero in the others."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        keep = builder.fcmp_ordered("<=", *(_spread(builder, side) for side in values[:2]))
        return builder.select(keep, values[2], _DOUBLES(None))

    return _LANES(left, right, _LANES), generate


@intrinsic
def minimum(typing_context: TypingContext, left: types.Type, right: types.Type) -> Intrinsic:
    """Return the lesser value in each lane; ``right`` where ``left`` is NaN."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", *values), *values)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def _low_bits_as_exponent(typing_context: TypingContext, value: types.Type) -> Intrinsic:
    """Return 2^k, given a float whose low bits hold k plus the exponent's bias."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        bits = builder.shl(builder.bitcast(values[0], _INTEGERS), _INTEGERS([52] * WIDTH))
        return builder.bitcast(bits, _DOUBLES)

    return _LANES(_LANES), generate


# Adding this rounds to an integer, and leaves it, with the exponent's bias, in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# log 2 in two parts; the first ends in enough zero bits that its multiples are exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))
_UNDERFLOW = -708.0


@inline
def exp(x: Lanes) -> Lanes:
    """Return exp(x) for x < 709, to a few units in the last place; zero instead of subnormals."""
    # exp(x) = 2^k exp(r) with |r| <= log(2) / 2, where the first omitted term is 2e-16.
    rounded = x * (1 / _LOG_2_HIGH) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    c = _TAYLOR
    r2 = r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + (c[2] + c[3] * r) * r2
    middle = c[4] + c[5] * r + (c[6] + c[7] * r) * r2
    high = c[8] + c[9] * r + (c[10] + c[11] * r) * r2 + c[12] * r4
    series = low + (middle + high * r4) * r4
    return where_at_most(_UNDERFLOW, x, series * _low_bits_as_exponent(rounded))
