"""Two changes to Numba's compiler, which shorten the kernel's first use.

They are given to ``njit`` as its ``pipeline_class``, and so touch no function but the kernel's. The
figures are CPU seconds for a first fit, prediction, CDF and draw, with an empty cache. Each pair is
from one run, under Numba 0.68. A change that saves under a tenth is not worth keeping.

1. The list of passes: 17.9 s with, and 20.6 s without. Two passes that change nothing in the kernel
   are left out, and one is added that makes single instructions of ``min``, ``max`` and ``int``.
   This is the way that Numba's manual gives, under "Customizing the Compiler".
2. LLVM's optimiser: 15.8 s with, and 17.9 s without (both without the first change). Numba
   optimises a function three times and makes machine code of it, and does all that again in each
   caller. No public option says that a function will only ever be called by others, so the
   optimising steps of the function's own library of code are replaced.

Importing this fails if Numba has changed, and the kernel is then compiled in the ordinary way.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from llvmlite.binding import Linkage, ModuleRef
from numba import types
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.ir import Assign, Block, Global
from numba.core.untyped_passes import IRProcessing
from numba.extending import intrinsic

from pymc_cmp._private import has

if TYPE_CHECKING:
    from numba.core.compiler import StateDict

    from pymc_cmp._private.numba import Context, Intrinsic, Signature, TypingContext

# The classes below would miss these only in the middle of a compile.
if not (
    has(DefaultPassBuilder, "define_nopython_pipeline")
    and has(Block, "find_insts")
    and has(PassManager("probe"), "passes", "add_pass_after", "finalize")
):
    raise ImportError("This version of Numba arranges its passes in another way.")

# The passes for closures and for array expressions, of which the kernel has none.
_SKIPPED_PASSES = ("InlineClosureLikes", "NopythonRewrites")

# What is replaced or read in Numba's library of code. Without any of it, nothing is patched.
_NEEDED = (
    "_final_module",
    "_shared_module",
    "_optimize_functions",
    "_optimize_final_module",
    "enable_object_caching",
    "codegen._module_pass_manager",
)


def _extreme(beats: Callable[[float, float], bool]) -> Callable:
    """Return `min` or `max` of numbers, given < or >.

    As in Python, a NaN is the result if it is the first argument, and is otherwise passed over.
    """

    @intrinsic
    def extreme(typing_context: "TypingContext", *given_types: types.Type) -> "Intrinsic":
        common_type = typing_context.unify_types(*map(types.unliteral, given_types))

        def generate(
            context: "Context",
            builder: ir.IRBuilder,
            signature: "Signature",
            values: Sequence[ir.Value],
        ) -> ir.Value:
            compare = context.get_function(beats, types.boolean(common_type, common_type))
            best, *others = (
                context.cast(builder, builder.extract_value(values[0], k), given_type, common_type)
                for k, given_type in enumerate(given_types)
            )
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        return common_type(types.StarArgTuple(given_types)), generate

    return extreme


@intrinsic
def _to_integer(typing_context: "TypingContext", given_type: types.Type) -> "Intrinsic":
    """Return `int` of a number."""

    def generate(
        context: "Context",
        builder: ir.IRBuilder,
        signature: "Signature",
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return context.cast(builder, values[0], given_type, types.intp)

    return types.intp(given_type), generate


_DIRECT_BUILTINS = ((min, _extreme(operator.lt)), (max, _extreme(operator.gt)), (int, _to_integer))


@register_pass(mutates_CFG=False, analysis_only=False)
class _DirectBuiltins(FunctionPass):
    """Replaces min, max and int, of which Numba would compile a function for each mix of types."""

    _name = "pymc_cmp_direct_builtins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: "StateDict") -> bool:
        """Change each statement that loads one of those builtins, to load its replacement."""
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(Assign):
                loaded = statement.value
                for builtin, replacement in _DIRECT_BUILTINS:
                    if isinstance(loaded, Global) and loaded.value is builtin:
                        loaded.name = f"direct_{loaded.name}"
                        loaded.value = replacement
        return True


class Lean(Compiler):
    """Numba's compiler, with our passes, and a single run of LLVM's optimiser."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if not has(self.state, "library", "targetctx.codegen"):
            return
        library = self.state.targetctx.codegen().create_library("kernel")
        if not has(library, *_NEEDED):
            return
        library.enable_object_caching()
        library._optimize_functions = self._skip_optimising
        library._optimize_final_module = self._finish
        self.state.library = library
        self._module = library._final_module

    def define_pipelines(self) -> list[PassManager]:
        """Return Numba's passes, less those that are skipped, and with ours."""
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (step, description)
            for step, description in manager.passes
            if step.__name__ not in _SKIPPED_PASSES
        ]
        manager.add_pass_after(_DirectBuiltins, IRProcessing)
        manager.finalize()
        return [manager]

    def _skip_optimising(self, part: ModuleRef) -> None:
        """Only make a part fit to be linked. Optimising the whole module will cover it."""
        part.data_layout = self._module.data_layout

    def _finish(self) -> None:
        """Optimise the whole module once, where Numba would twice."""
        passes, builder = self.state.library.codegen._module_pass_manager()
        passes.run(self._module, builder)


class LinkOnly(Lean):
    """Compiles a function no further than its callers need: to LLVM's code, unoptimised."""

    def _finish(self) -> None:
        """Keep a copy of the module for callers to link, and leave nothing to make code of."""
        module = self._module
        for function in module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr  # Several callers may each bring a copy.
        self.state.library._shared_module = module.clone()
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.linkage != Linkage.common:
                value.linkage = Linkage.available_externally  # This makes no machine code.
