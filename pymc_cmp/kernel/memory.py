"""Vectors that outlive a call to the kernel, and the atomic steps by which threads share them."""

import ctypes
from collections.abc import Callable, Sequence

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_cmp._private.numba import Context, Intrinsic, Signature, TypingContext
from pymc_cmp.kernel.cache import SOURCE_HASH

_CACHE_LINE = 64  # bytes


def vector(name: str, dtype: type[np.number], size: int) -> Callable[[], types.CPointer]:
    """Return a compiled function that points to one vector, which starts as zeros.

    Numba would copy a global array into the code. This one is found by a symbol, as cached code
    can do in any process.
    """
    symbol = f"pymc_cmp_{name}_{SOURCE_HASH}"
    element = numba.from_dtype(dtype)
    if not llvmlite.binding.address_of_symbol(symbol):  # A reloaded module keeps the first.
        buffer = np.zeros(size + _CACHE_LINE, dtype)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(buffer))  # It must outlive every module.
        padding = -buffer.ctypes.data % _CACHE_LINE
        llvmlite.binding.add_symbol(symbol, buffer.ctypes.data + padding)

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return ir.GlobalVariable(builder.module, context.get_data_type(element), symbol)

    @intrinsic
    def pointer(typing_context: TypingContext) -> Intrinsic:
        return types.CPointer(element)(), generate

    return pointer


@intrinsic
def add(
    typing_context: TypingContext, pointer: types.Type, index: types.Type, amount: types.Type
) -> Intrinsic:
    """Add to an integer in one step that no thread can interrupt, and return what it was."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        address = builder.gep(values[0], [values[1]])
        return builder.atomic_rmw("add", address, values[2], "monotonic")

    return types.int64(pointer, types.intp, types.int64), generate


@intrinsic
def publish(
    typing_context: TypingContext, pointer: types.Type, index: types.Type, value: types.Type
) -> Intrinsic:
    """Write an integer, such that a thread which reads it also sees all that was written before."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        builder.store_atomic(values[2], builder.gep(values[0], [values[1]]), "release", 8)

    return types.none(pointer, types.intp, types.int64), generate


@intrinsic
def read_published(
    typing_context: TypingContext, pointer: types.Type, index: types.Type
) -> Intrinsic:
    """Read an integer that `publish` may have written."""

    def generate(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load_atomic(builder.gep(values[0], [values[1]]), "acquire", 8)

    return types.int64(pointer, types.intp), generate
