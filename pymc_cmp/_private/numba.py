"""Numba's dispatchers and calling convention. The kernel's cache key covers this file."""

from typing import Any

import llvmlite.binding
from numba import types
from numba.extending import intrinsic

from pymc_cmp._private import Library

NUMBA = Library("numba", ">=0.65,<0.69")

# The option that compiles a function without reference counts, so that it cannot allocate.
NO_RUNTIME = {"_nrt": False}
NUMBA.load("numba.core.cpu", "CPUTargetOptions._nrt")


def ignore_constants(dispatcher: Any) -> None:
    """Stop Numba compiling a function again for each integer or boolean constant passed to it."""
    resolve = NUMBA.read(dispatcher, "get_call_template")
    dispatcher.get_call_template = lambda args, kws: resolve([*map(types.unliteral, args)], kws)


def call_by_symbol(dispatcher: Any, symbol: str) -> Any:
    """Return a function for Numba code that calls a compiled one, with its arguments in a tuple."""
    [result] = NUMBA.read(dispatcher, "overloads").values()
    locate = NUMBA.read(result, "library.get_pointer_to_function")
    llvmlite.binding.add_symbol(symbol, locate(NUMBA.read(result, "fndesc.llvm_func_name")))
    returns, arguments = result.signature.return_type, result.signature.args
    unpack, declare, if_unlikely = (
        NUMBA.load("numba.core.cgutils", name)
        for name in ("unpack_tuple", "get_or_insert_function", "if_unlikely")
    )

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        type_of, call, propagate = (
            NUMBA.read(context, f"call_conv.{name}")
            for name in ("get_function_type", "call_function", "return_status_propagate")
        )
        given = zip(unpack(builder, values[0]), signature.args[0], strict=True)
        cast = [context.cast(builder, *g, a) for g, a in zip(given, arguments, strict=True)]
        function = declare(builder.module, type_of(returns, arguments), symbol)
        status, value = call(builder, function, returns, arguments, cast)
        with if_unlikely(builder, status.is_error):
            propagate(builder, status)
        return value

    return intrinsic(lambda _, given: (returns(given), generate))
