"""Import a backend's implementations when a graph is first compiled for it.

Importing them with the package would make JAX a requirement and slow every import.
"""

import importlib
import sys
from contextlib import suppress

from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_cmp._storage import State, Stored
from pymc_cmp.kernel import Parametrisation

_MODULES = {"numba": "pymc_cmp.ops.numba_backend", "jax": "pymc_cmp.ops.jax_backend"}


class UsesKernel(Stored):
    """An Op whose implementations for Numba and JAX are registered on demand."""

    def __getstate__(self) -> State:
        # A compiled function is linked again when it is unpickled, but not rewritten again.
        loaded = [name for name, module in _MODULES.items() if module in sys.modules]
        return {**super().__getstate__(), "backends": loaded}

    def _restore(self, state: State) -> None:
        """Load the backends, and give the rest of the state to the constructor."""
        for name in state.pop("backends", ()):
            with suppress(ModuleNotFoundError):  # A model saved beside JAX opens without it.
                importlib.import_module(_MODULES[name])
        if "form" in state:
            state["form"] = Parametrisation[state["form"]]
        type(self).__init__(self, **state)


class _Prepare(GraphRewriter):
    """Imports a backend's module and calls its ``prepare``, if a graph has any of our Ops."""

    def __init__(self, module: str) -> None:
        self.module = module

    def apply(self, fgraph: FunctionGraph) -> None:
        if any(isinstance(node.op, UsesKernel) for node in fgraph.apply_nodes):
            importlib.import_module(self.module).prepare(fgraph)


for _backend, _module in _MODULES.items():
    # After random variables are made in-place, and before Numba's own wrapping of them at 100.
    optdb.register(f"pymc_cmp_{_backend}", _Prepare(_module), _backend, position=99.5)
