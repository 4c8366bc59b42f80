"""Numba's dispatchers and calling convention. The kernel's cache key covers this file."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
from numba import types
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.extending import intrinsic

from pymc_cmp._private import Library

NUMBA = Library("numba", ">=0.65,<0.69")

# The option that compiles a function without reference counts, so that it cannot allocate.
NO_RUNTIME, RUNTIME = {"_nrt": False}, {"_nrt": True}
NUMBA.load("numba.core.cpu", "CPUTargetOptions._nrt")


def ignore_constants(dispatcher: Any) -> None:
    """Stop Numba compiling a function again for each integer or boolean constant passed to it."""
    resolve = NUMBA.read(dispatcher, "get_call_template")
    dispatcher.get_call_template = lambda args, kws: resolve([*map(types.unliteral, args)], kws)


class Lean(Compiler):
    """Numba's compiler, less the steps that change nothing in the kernel."""

    _SKIPPED = ("InlineClosureLikes", "NopythonRewrites")  # for closures and array expressions

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        library = self.state.library = self.state.targetctx.codegen().create_library("kernel")
        library.enable_object_caching()
        self._module = NUMBA.read(library, "_final_module")
        # Optimising the whole module does this again.
        self._replace(
            "_optimize_functions",
            lambda part: setattr(part, "data_layout", self._module.data_layout),
        )
        self._replace("_optimize_final_module", self._finish)

    def _finish(self) -> None:
        """Optimise the module once, where Numba would twice."""
        passes, builder = NUMBA.read(self.state.library.codegen, "_module_pass_manager")()
        passes.run(self._module, builder)

    def _replace(self, name: str, value: Any) -> None:
        NUMBA.read(self.state.library, name)
        setattr(self.state.library, name, value)

    def define_pipelines(self) -> list[Any]:
        """Return the passes."""
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [x for x in manager.passes if x[0].__name__ not in self._SKIPPED]
        manager.finalize()
        return [manager]


class LinkOnly(Lean):
    """Compiles a function no further than its callers need: to LLVM's code, unoptimised.

    Numba would optimise it and make machine code, with all that it calls, and then do so again in
    each caller.
    """

    def _finish(self) -> None:
        module, linkage = self._module, llvmlite.binding.Linkage
        for function in module.functions:
            if not function.is_declaration and function.linkage == linkage.external:
                function.linkage = linkage.linkonce_odr
        self._replace("_shared_module", module.clone())
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.linkage != linkage.common:
                value.linkage = linkage.available_externally  # which makes no machine code


def _only_overload(dispatcher: Any) -> Any:
    [result] = NUMBA.read(dispatcher, "overloads").values()
    return result


def export(dispatcher: Any, symbol: str) -> None:
    """Give a compiled function a symbol, for `call_by_symbol`."""
    result = _only_overload(dispatcher)
    locate = NUMBA.read(result, "library.get_pointer_to_function")
    llvmlite.binding.add_symbol(symbol, locate(NUMBA.read(result, "fndesc.llvm_func_name")))


def call_by_symbol(symbol: str, find_dispatcher: Callable[[], Any]) -> Any:
    """Return a function for Numba code that calls an exported one."""
    unpack, declare, if_unlikely = (
        NUMBA.load("numba.core.cgutils", name)
        for name in ("unpack_tuple", "get_or_insert_function", "if_unlikely")
    )

    def typed(_: Any, *given: Any) -> Any:
        known = _only_overload(find_dispatcher()).signature
        returns, arguments = known.return_type, known.args

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            type_of, call, propagate = (
                NUMBA.read(context, f"call_conv.{name}")
                for name in ("get_function_type", "call_function", "return_status_propagate")
            )
            each = zip(unpack(builder, values[0]), given, arguments, strict=True)
            cast = [context.cast(builder, *one) for one in each]
            function = declare(builder.module, type_of(returns, arguments), symbol)
            status, value = call(builder, function, returns, arguments, cast)
            with if_unlikely(builder, status.is_error):
                propagate(builder, status)
            return value

        return returns(types.StarArgTuple(given)), generate

    return intrinsic(typed)
