"""How the kernel is compiled, cached, and called from other compiled code."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba import types

from pymc_cmp._private import numba as internals

# Numba's cache notices changes to an entry point's own file only, and PyTensor's notices none.
# Every cache key carries this hash, so that an upgrade never runs an old kernel.
_SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), Path(internals.__file__)]
SOURCE_HASH = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:15]

# Fused multiply-adds, but nothing that reorders sums or assumes finite values.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

VECTOR = types.Array(types.float64, 1, "C", readonly=True)


def _internal(function: Callable, **options: Any) -> Any:
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    internals.ignore_constants(dispatcher)
    return dispatcher


def jit(function: Callable) -> Any:
    """Compile a function that only other kernel functions call."""
    return _internal(function, forceinline=False)  # or it would take after its first caller


def inline(function: Callable) -> Any:
    """Compile a function into each of its callers. It cannot allocate."""
    return _internal(function, forceinline=True, **internals.NO_RUNTIME)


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
        return internals.call_by_symbol(self.compiled, f"pymc_cmp_{self.name}")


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
