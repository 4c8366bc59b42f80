"""How the kernel is compiled, cached, and called from other compiled code."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Numba's cache notices changes to an entry point's own file only, and PyTensor's notices none.
# Every cache key carries this hash, so that an upgrade never runs an old kernel.
SOURCE_HASH = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:15]

# Fused multiply-adds, but nothing that reorders sums or assumes finite values.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

VECTOR = types.Array(types.float64, 1, "C", readonly=True)


def _internal(function: Callable, **options: Any) -> Any:
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    # Left alone, Numba compiles a function again for each integer or boolean constant passed to it.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve([*map(types.unliteral, args)], kws)
    return dispatcher


def jit(function: Callable) -> Any:
    """Compile a function that only other kernel functions call."""
    return _internal(function)


def inline(function: Callable) -> Any:
    """Compile a function into each of its callers. It cannot allocate."""
    return _internal(function, forceinline=True, _nrt=False)


class Entry:
    """A kernel function with one signature, compiled on first use. It releases the GIL."""

    def __init__(self, function: Callable, *arguments: types.Type) -> None:
        self.name = f"{function.__name__}_{SOURCE_HASH}"
        function.__qualname__ = self.name  # Numba names its cache file after this
        self._function = function
        self._arguments = arguments

    @cached_property
    def compiled(self) -> Any:
        """The function, to call from Python."""
        try:
            dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(self._function)
        except RuntimeError:  # nowhere to write a cache
            dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
        dispatcher.compile(self._arguments)
        dispatcher.disable_compile()
        return dispatcher

    @cached_property
    def linked(self) -> Any:
        """The function, to call from Numba code, with its arguments in one tuple.

        An ordinary call would copy the kernel into each model's graph and optimise it again,
        for seconds. This one calls the compiled kernel by a symbol, which can also be cached.
        """
        result = self.compiled.overloads[self._arguments]
        symbol = f"pymc_cmp_{self.name}"
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(symbol, address)
        returns, arguments = result.signature.return_type, self._arguments

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
            cast = [context.cast(builder, *g, a) for g, a in zip(given, arguments, strict=True)]
            convention = context.call_conv
            function_type = convention.get_function_type(returns, arguments)
            function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
            status, value = convention.call_function(builder, function, returns, arguments, cast)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return intrinsic(lambda _, given: (returns(given), generate))


def entry(*arguments: types.Type) -> Callable[[Callable], Entry]:
    """Make a function an `Entry` that takes these argument types."""
    return lambda function: Entry(function, *arguments)


@inline
def at(column: Any, i: int) -> float:
    """Read row ``i`` of a column that holds either every row or one value for all."""
    return column[numba.uintp(0) if column.size == 1 else numba.uintp(i)]


@jit
def count_rows(sizes: tuple[int, ...]) -> int:
    """Return the length that columns of these sizes broadcast to."""
    n = 1
    for size in sizes:
        if n == 1:
            n = size
        elif size not in (1, n):
            raise ValueError("The counts and the COM-Poisson parameters differ in length.")
    return n
