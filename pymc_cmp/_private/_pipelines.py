"""Numba's compiler, made quicker for the kernel. Importing this fails if Numba has changed."""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from numba import types
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.ir import Assign, Block, Global
from numba.core.untyped_passes import IRProcessing
from numba.extending import intrinsic

from pymc_cmp._private import has

# What the classes below would miss only in the middle of a compile.
_ = DefaultPassBuilder.define_nopython_pipeline, Block.find_insts
operator.attrgetter("passes", "add_pass_after", "finalize")(PassManager("probe"))
_HOOKS = ("_final_module", "_shared_module", "_optimize_functions", "_optimize_final_module")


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
            for source in (statement.value for statement in block.find_insts(Assign)):
                for builtin, direct in self._DIRECT:
                    if isinstance(source, Global) and source.value is builtin:
                        source.name, source.value = f"direct_{source.name}", direct
        return True


class Lean(Compiler):
    """Numba's compiler, less the steps that change nothing in the kernel."""

    _SKIPPED = ("InlineClosureLikes", "NopythonRewrites")  # for closures and array expressions

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if not has(self.state, "library", "targetctx.codegen"):
            return
        library = self.state.targetctx.codegen().create_library("kernel")
        if has(library, *_HOOKS, "enable_object_caching", "codegen._module_pass_manager"):
            library.enable_object_caching()
            self.state.library, self._module = library, library._final_module
            # Optimising the whole module does this again.
            library._optimize_functions = lambda part: setattr(
                part, "data_layout", self._module.data_layout
            )
            library._optimize_final_module = self._finish

    def _finish(self) -> None:
        """Optimise the module once, where Numba would twice."""
        passes, builder = self.state.library.codegen._module_pass_manager()
        passes.run(self._module, builder)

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
        self.state.library._shared_module = module.clone()
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.linkage != linkage.common:
                value.linkage = linkage.available_externally  # which makes no machine code
