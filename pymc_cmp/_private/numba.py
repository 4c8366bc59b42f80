"""Numba's options, dispatchers and calling convention.

All of these only save time. If a version of Numba lacks one, the kernel is compiled without it.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from pymc_cmp._private import Library, has

if TYPE_CHECKING:
    from numba.core import base, typing
    from numba.core.dispatcher import Dispatcher
    from numba.core.event import Event

NUMBA = Library("numba", ">=0.65,<0.69")

# What Numba hands to an intrinsic and to its code generator, and what the intrinsic returns.
TypingContext: TypeAlias = "typing.Context"
Context: TypeAlias = "base.BaseContext"
Signature: TypeAlias = "typing.Signature"
Intrinsic: TypeAlias = "tuple[typing.Signature, Callable[..., ir.Value | None]]"

# These files shape the kernel's machine code, so its cache key covers them.
SOURCES = [Path(__file__), Path(__file__).with_name("_pipelines.py")]


def _option(name: str, value: bool) -> dict[str, bool]:
    """Return an undocumented keyword of ``njit``, or no keyword if Numba has lost it."""
    if NUMBA.find("numba.core.cpu", f"CPUTargetOptions.{name}"):
        return {name: value}
    return {}


# Whether a function counts references to its arrays, without which it cannot allocate.
RUNTIME = _option("_nrt", True)
NO_RUNTIME = _option("_nrt", False)
# These leave out the wrappers through which Python, or C, would call a function.
NOT_FROM_PYTHON = _option("no_cpython_wrapper", True)
NOT_FROM_C = _option("no_cfunc_wrapper", True)

# Keywords of ``njit``: LEAN for the kernel's entry points, and LINK_ONLY for the functions that
# only compiled code calls.
try:
    from pymc_cmp._private._pipelines import Lean, LinkOnly

    LEAN = {"pipeline_class": Lean}
    LINK_ONLY = {"pipeline_class": LinkOnly}
except (ImportError, AttributeError, TypeError):
    LEAN = {}
    LINK_ONLY = {}

_Listener: Any = NUMBA.find("numba.core.event", "Listener")
_install_listener = NUMBA.find("numba.core.event", "install_listener")

# What a call by symbol needs: three helpers, and these attributes of classes in numba.core.
_unpack_tuple = NUMBA.find("numba.core.cgutils", "unpack_tuple")
_get_or_insert_function = NUMBA.find("numba.core.cgutils", "get_or_insert_function")
_if_unlikely = NUMBA.find("numba.core.cgutils", "if_unlikely")
_ATTRIBUTES = [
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
    all([_unpack_tuple, _get_or_insert_function, _if_unlikely])
    and all(NUMBA.find(f"numba.core.{module}", name) for module, name in _ATTRIBUTES)
    and has(numba.njit(lambda: None), "overloads")
)


def ignore_constants(dispatcher: Any) -> None:
    """Stop Numba compiling a function again for each integer or boolean constant passed to it.

    This changes only the kernel's own dispatcher. No public option does it, short of declaring
    every signature. With it the first use takes 13.1 s of CPU, and without it 14.6 s.
    """
    resolve = getattr(dispatcher, "get_call_template", None)
    if resolve:
        dispatcher.get_call_template = lambda args, kws: resolve([*map(types.unliteral, args)], kws)


def before_compiling(
    dispatcher: "Dispatcher", action: Callable[[], None]
) -> AbstractContextManager:
    """Return a context that acts if a function is about to be compiled, and not just loaded."""
    if not (_Listener and _install_listener):
        return nullcontext()

    class OnCompile(_Listener):
        def on_start(self, event: "Event") -> None:
            if event.data.get("dispatcher") is dispatcher:
                action()

        def on_end(self, event: "Event") -> None:
            pass

    return _install_listener("numba:compile", OnCompile())


def export(dispatcher: "Dispatcher", symbol: str) -> None:
    """Give a symbol to a function that is compiled for one signature, so that `link` finds it."""
    if HAS_SYMBOLS:
        [compiled] = dispatcher.overloads.values()
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(symbol, address)


def link(symbol: str, find_dispatcher: Callable[[], "Dispatcher"]) -> Any:
    """Return a function for Numba code that calls an exported one, if possible by its symbol.

    ``find_dispatcher`` returns the exported function. It is not called until a caller is compiled.
    """
    if HAS_SYMBOLS:
        return _call_by_symbol(symbol, find_dispatcher)
    return _ordinary_call(find_dispatcher)


def _ordinary_call(find_dispatcher: Callable[[], "Dispatcher"]) -> Callable:
    """Return a function whose callers each take in a copy of the exported one."""

    def call(*arguments: Any) -> Any:
        return find_dispatcher()(*arguments)

    @overload(call, strict=False)
    def compiled_call(*argument_types: types.Type) -> Callable:
        dispatcher = find_dispatcher()
        return lambda *arguments: dispatcher(*arguments)

    return call


def _call_by_symbol(symbol: str, find_dispatcher: Callable[[], "Dispatcher"]) -> Callable:
    """Return an intrinsic that calls the exported function's machine code where it is."""

    @intrinsic
    def call(typing_context: TypingContext, *given_types: types.Type) -> Intrinsic:
        [compiled] = find_dispatcher().overloads.values()
        return_type = compiled.signature.return_type
        argument_types = compiled.signature.args

        def generate(
            context: Context,
            builder: ir.IRBuilder,
            signature: Signature,
            values: Sequence[ir.Value],
        ) -> ir.Value:
            given = _unpack_tuple(builder, values[0])  # All the arguments come as one tuple.
            arguments = [
                context.cast(builder, value, from_type, to_type)
                for value, from_type, to_type in zip(
                    given, given_types, argument_types, strict=True
                )
            ]
            convention = context.call_conv
            function_type = convention.get_function_type(return_type, argument_types)
            function = _get_or_insert_function(builder.module, function_type, symbol)
            status, result = convention.call_function(
                builder, function, return_type, argument_types, arguments
            )
            with _if_unlikely(builder, status.is_error):  # Pass an exception on to the caller.
                convention.return_status_propagate(builder, status)
            return result

        return return_type(types.StarArgTuple(given_types)), generate

    return call
