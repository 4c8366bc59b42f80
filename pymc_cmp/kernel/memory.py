"""Vectors that outlive a call to the kernel, and the atomic steps by which threads share them."""

import ctypes
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_cmp.kernel.cache import SOURCE_HASH

_CACHE_LINE = 64


def vector(name: str, dtype: Any, size: int) -> Any:
    """Return a compiled function that points to one vector, which starts as zeros.

    Numba would copy a global array into the code. This one is found by a symbol, as cached code
    can do in any process.
    """
    symbol, element = f"pymc_cmp_{name}_{SOURCE_HASH}", numba.from_dtype(dtype)
    if not llvmlite.binding.address_of_symbol(symbol):  # A reloaded module keeps the first.
        buffer = np.zeros(size + _CACHE_LINE, dtype)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(buffer))  # It must outlive every module.
        llvmlite.binding.add_symbol(symbol, buffer.ctypes.data + -buffer.ctypes.data % _CACHE_LINE)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.GlobalVariable(builder.module, context.get_data_type(element), symbol)

    return intrinsic(lambda _: (types.CPointer(element)(), generate))


@intrinsic
def add(_: Any, pointer: Any, index: Any, amount: Any) -> Any:
    """Add to an integer, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.gep(values[0], [values[1]])
        return builder.atomic_rmw("add", address, values[2], "monotonic")

    return types.int64(pointer, types.intp, types.int64), generate


@intrinsic
def publish(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write an integer, such that a thread which reads it also sees all that was written before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[2], builder.gep(values[0], [values[1]]), "release", 8)

    return types.none(pointer, types.intp, types.int64), generate


@intrinsic
def read_published(_: Any, pointer: Any, index: Any) -> Any:
    """Read an integer that `publish` may have written."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.gep(values[0], [values[1]]), "acquire", 8)

    return types.int64(pointer, types.intp), generate
