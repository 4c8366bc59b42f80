"""How the kernel is compiled, and called from other compiled code.

Each function of the kernel has one of five decorators:

    entry       called from Python or from a graph; compiled on first use, and cached on disk
    shared      large, and called by several entries; compiled and cached once for them all
    jit         becomes machine code only as part of the entries that call it
    inline      the same, and always written out in its caller
    allocating  as `jit`, and may allocate arrays
"""

import mmap
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numba
import numpy as np
from numba import types

from pymc_cmp._private import numba as internals
from pymc_cmp.kernel.cache import SOURCE_HASH, load_or_compile

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

_Function = TypeVar("_Function", bound=Callable)

# Fused multiply-adds, but nothing that reorders sums or assumes finite values.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, **internals.NOT_FROM_C}

# The types in the signatures of entries and shared functions.
INTEGER = types.intp
FLOAT = types.float64
FLAG = types.boolean
VECTOR = types.Array(FLOAT, 1, "C", readonly=True)
OUTPUT = types.Array(FLOAT, 1, "C")

_LOADING = threading.RLock()


def _internal(function: _Function, **options: Any) -> _Function:
    """Compile a function that only other kernel functions call.

    Numba copies any option that is left out from the function's first caller, so each decorator
    gives all those in which they differ.
    """
    options |= internals.NOT_FROM_PYTHON | internals.LINK_ONLY
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    internals.ignore_constants(dispatcher)
    return dispatcher


def jit(function: _Function) -> _Function:
    """Compile a function that only other kernel functions call. It cannot allocate.

    So it counts no references to its arrays, which would take longer than many a row.
    """
    return _internal(function, forceinline=False, **internals.NO_RUNTIME)


def allocating(function: _Function) -> _Function:
    """Compile a function that only other kernel functions call, and that can allocate."""
    return _internal(function, forceinline=False, **internals.RUNTIME)


def inline(function: _Function) -> _Function:
    """Compile a function into each of its callers. It cannot allocate."""
    return _internal(function, forceinline=True, **internals.NO_RUNTIME)


class Entry:
    """A kernel function with one signature, compiled on first use and cached. It releases the GIL.

    Attributes
    ----------
    linked : callable
        The function, to call from Numba code once ``compiled`` has been read. An ordinary call
        would copy it into each caller and optimise it again, for seconds. This one goes by a
        symbol, which can also be cached.
    """

    def __init__(self, function: Callable, *arguments: types.Type, **options: Any) -> None:
        function.__qualname__ = f"{function.__name__}_{SOURCE_HASH}"  # It names the cache file.
        self.py_func = function
        self._arguments = arguments
        self._options = options
        self._symbol = f"pymc_cmp_{function.__qualname__}"
        self._compiled: Dispatcher | None = None
        self.linked = internals.link(self._symbol, self._load_once)
        self.linked.entry = self  # By this, `_entries_called` recognises it among a caller's names.

    @property
    def compiled(self) -> Callable[..., Any]:
        """The function, to call from Python."""
        return self._compiled or self._load_once()

    def _load_once(self) -> "Dispatcher":
        if self._compiled is None:
            with _LOADING:
                if self._compiled is None:  # Another thread may have loaded it meanwhile.
                    self._compiled = self._load()
        return self._compiled

    def _load(self) -> "Dispatcher":
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "The kernel of pymc_cmp exists only as compiled code, and NUMBA_DISABLE_JIT "
                "forbids compiling. Unset it, or set it to 0, and start Python again."
            )
        for other in _entries_called(self.py_func, set()):
            _ = other.compiled  # Its symbol must be there before this one's code is loaded.
        options = _OPTIONS | self._options | internals.LEAN | {"nogil": True}
        dispatcher = load_or_compile(partial(numba.njit, self.py_func, **options), self._arguments)
        internals.export(dispatcher, self._symbol)
        return dispatcher


def _entries_called(function: Callable, seen: set[Callable]) -> Iterator[Entry]:
    """Yield the entries that a function calls, by name, through any internal functions."""
    seen.add(function)
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        linked_entry = getattr(callee, "entry", None)
        internal_function = getattr(callee, "py_func", None)
        if isinstance(linked_entry, Entry):
            yield linked_entry
        elif internal_function is not None and internal_function not in seen:
            yield from _entries_called(internal_function, seen)


def entry(*arguments: types.Type) -> Callable[[Callable], Entry]:
    """Make a function an `Entry` that takes these argument types."""
    return lambda function: Entry(function, *arguments)


def shared(*arguments: types.Type) -> Callable[[_Function], _Function]:
    """Compile a large function once, for all the entries that call it."""
    return lambda function: Entry(function, *arguments, **internals.NOT_FROM_PYTHON).linked


# Linux takes large arrays back after each call, and faults them in again a page at a time. As NumPy
# does, ask for huge pages from this many bytes.
_LARGE = 1 << 22
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", 0)  # 0 on other systems
_PAGE = mmap.PAGESIZE
_advise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))


# Numba compiles np.empty anew for each way in which it is called, so there are only these three.
@allocating
def floats(size: int) -> np.ndarray:
    """Allocate a vector."""
    return np.empty(size)


@allocating
def matrix(rows: int, columns: int) -> np.ndarray:
    """Allocate a matrix."""
    array = np.empty((rows, columns))
    n_bytes = rows * columns * 8
    if _HUGE_PAGES and n_bytes >= _LARGE:
        first_page = np.intp(array.ctypes.data) & -_PAGE
        _advise(first_page, n_bytes, _HUGE_PAGES)
    return array


@allocating
def integers(size: int) -> np.ndarray:
    """Allocate a vector of small integers."""
    return np.empty(size, np.int32)


@inline
def at(column: np.ndarray, i: int) -> float:
    """Read row ``i`` of a column that holds either every row or one value for all."""
    return column[numba.uintp(0) if column.size == 1 else numba.uintp(i)]


@jit
def count_rows(a: int, b: int, c: int, d: int) -> int:
    """Return the length that columns of these sizes broadcast to."""
    n = 1
    for size in (a, b, c, d):
        if n == 1:
            n = size
        elif size != 1 and size != n:
            raise ValueError("The counts and the COM-Poisson parameters differ in length.")
    return n
