"""Numba's compiler, dispatchers and calling convention. The kernel's cache key covers this file."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding
from numba import types
from numba.core import ir
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import IRProcessing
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


@contextmanager
def remembering_arithmetic() -> Iterator[None]:
    """Type each operator once for each pair of numbers, where Numba would at every use."""
    resolve, known = NUMBA.read(types.Function, "get_call_type"), {}

    def remember(function: Any, context: Any, args: Any, kws: Any) -> Any:
        is_operator = getattr(function.typing_key, "__module__", "") == operator.add.__module__
        if not (is_operator and all(isinstance(x, types.Number) for x in args)):
            return resolve(function, context, args, kws)
        if (key := (function, context, *args)) not in known:
            known[key] = resolve(function, context, args, kws)
        return known[key]

    with global_compiler_lock:  # So no other thread compiles meanwhile.
        types.Function.get_call_type = remember
        try:
            yield
        finally:
            types.Function.get_call_type = resolve


def _extreme(beats: Callable) -> Any:
    """Return `min` or `max` of numbers. As in Python, a NaN wins only if it comes first."""

    def typed(typing: Any, *given: Any) -> Any:
        common = typing.unify_types(*map(types.unliteral, given))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            compare = context.get_function(beats, types.boolean(common, common))
            best, *others = (
                context.cast(builder, builder.extract_value(values[0], k), x, common)
                for k, x in enumerate(given)
            )
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        return common(types.StarArgTuple(given)), generate

    return intrinsic(typed)


@intrinsic
def _integer(_: Any, given: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], given, types.intp)

    return types.intp(given), generate


@register_pass(mutates_CFG=False, analysis_only=False)
class _DirectBuiltins(FunctionPass):
    """Makes these single instructions. Numba would compile a function for each mix of types."""

    _name = "pymc_cmp_direct_builtins"
    _DIRECT = ((min, _extreme(operator.lt)), (max, _extreme(operator.gt)), (int, _integer))

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for source in (statement.value for statement in block.find_insts(ir.Assign)):
                for builtin, direct in self._DIRECT:
                    if isinstance(source, ir.Global) and source.value is builtin:
                        source.name, source.value = f"direct_{source.name}", direct
        return True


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
        manager.add_pass_after(_DirectBuiltins, IRProcessing)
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
