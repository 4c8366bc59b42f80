"""Numba's dispatchers and calling convention. All of it only saves time, so any of it may go."""

import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba import types
from numba.extending import intrinsic, overload

from pymc_cmp._private import Library, has

NUMBA = Library("numba", ">=0.65,<0.69")

SOURCES = [Path(__file__), Path(__file__).with_name("_pipelines.py")]  # for the kernel's cache key


def _option(name: str, value: Any) -> dict[str, Any]:
    return {name: value} if NUMBA.find("numba.core.cpu", f"CPUTargetOptions.{name}") else {}


# The option that compiles a function without reference counts, so that it cannot allocate.
NO_RUNTIME, RUNTIME = _option("_nrt", False), _option("_nrt", True)
NOT_FROM_PYTHON, NOT_FROM_C = _option("no_cpython_wrapper", True), _option("no_cfunc_wrapper", True)

try:
    from pymc_cmp._private._pipelines import Lean, LinkOnly

    LEAN, LINK_ONLY = {"pipeline_class": Lean}, {"pipeline_class": LinkOnly}
except (ImportError, AttributeError, TypeError):
    LEAN, LINK_ONLY = {}, {}

_lock = NUMBA.find("numba.core.compiler_lock", "global_compiler_lock")
_Listener: Any = NUMBA.find("numba.core.event", "Listener")
_listen = NUMBA.find("numba.core.event", "install_listener")
_unpack, _declare, _if_unlikely = _HELPERS = [
    NUMBA.find("numba.core.cgutils", name)
    for name in ("unpack_tuple", "get_or_insert_function", "if_unlikely")
]
_METHODS = [
    ("codegen", "JITCodeLibrary.get_pointer_to_function"),
    ("compiler", "CompileResult.library"),
    ("compiler", "CompileResult.fndesc"),
    ("compiler", "CompileResult.signature"),
    ("funcdesc", "FunctionDescriptor.llvm_func_name"),
    ("cpu", "CPUContext.call_conv"),
    ("callconv", "CPUCallConv.get_function_type"),
    ("callconv", "CPUCallConv.call_function"),
    ("callconv", "CPUCallConv.return_status_propagate"),
]
HAS_SYMBOLS = (
    all(_HELPERS)
    and all(NUMBA.find(f"numba.core.{module}", name) for module, name in _METHODS)
    and has(numba.njit(lambda: None), "overloads")
)


def ignore_constants(dispatcher: Any) -> None:
    """Stop Numba compiling a function again for each integer or boolean constant passed to it."""
    if resolve := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda args, kws: resolve([*map(types.unliteral, args)], kws)


def before_compiling(dispatcher: Any, action: Callable[[], None]) -> AbstractContextManager:
    """Act if a function is about to be compiled, and not loaded from a cache."""
    if not (_Listener and _listen):
        return nullcontext()

    class OnMiss(_Listener):
        def on_start(self, started: Any) -> None:
            if started.data.get("dispatcher") is dispatcher:
                action()

        def on_end(self, ended: Any) -> None:
            pass

    return _listen("numba:compile", OnMiss())


@contextmanager
def remembering_arithmetic() -> Iterator[None]:
    """Type each operator once for each pair of numbers, where Numba would at every use."""
    if not (_lock and has(types, "Function.get_call_type")):
        yield
        return
    resolve, known = types.Function.get_call_type, {}

    def remember(function: Any, context: Any, args: Any, kws: Any) -> Any:
        module = getattr(getattr(function, "typing_key", None), "__module__", "")
        if module != operator.add.__module__ or not all(isinstance(x, types.Number) for x in args):
            return resolve(function, context, args, kws)
        if (key := (function, context, *args)) not in known:
            known[key] = resolve(function, context, args, kws)
        return known[key]

    with _lock:  # So no other thread compiles meanwhile.
        types.Function.get_call_type = remember
        try:
            yield
        finally:
            types.Function.get_call_type = resolve


def export(dispatcher: Any, symbol: str) -> None:
    """Give a compiled function a symbol, for `link`."""
    if HAS_SYMBOLS:
        [result] = dispatcher.overloads.values()
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(symbol, address)


def link(symbol: str, find_dispatcher: Callable[[], Any]) -> Any:
    """Return a function for Numba code that calls an exported one, if possible by its symbol."""
    return _by_symbol(symbol, find_dispatcher) if HAS_SYMBOLS else _ordinary_call(find_dispatcher)


def _ordinary_call(find_dispatcher: Callable[[], Any]) -> Any:
    def call(*given: Any) -> Any:
        return find_dispatcher()(*given)

    @overload(call, strict=False)
    def _(*given: Any) -> Any:
        dispatcher = find_dispatcher()
        return lambda *given: dispatcher(*given)

    return call


def _by_symbol(symbol: str, find_dispatcher: Callable[[], Any]) -> Any:
    def typed(_: Any, *given: Any) -> Any:
        [result] = find_dispatcher().overloads.values()
        returns, arguments = result.signature.return_type, result.signature.args

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention = context.call_conv
            each = zip(_unpack(builder, values[0]), given, arguments, strict=True)
            cast = [context.cast(builder, *one) for one in each]
            kind = convention.get_function_type(returns, arguments)
            function = _declare(builder.module, kind, symbol)
            status, value = convention.call_function(builder, function, returns, arguments, cast)
            with _if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return returns(types.StarArgTuple(given)), generate

    return intrinsic(typed)
