"""Import a backend's implementations when a graph is first compiled for it.

Importing them with the package would make JAX a requirement and slow every import.
"""

import importlib
import sys
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter

_MODULES = {"numba": "pymc_cmp.ops.numba_backend", "jax": "pymc_cmp.ops.jax_backend"}


class UsesKernel:
    """Marks an Op whose implementations for Numba and JAX are registered on demand."""

    def __reduce__(self) -> tuple:
        # A compiled function is linked again when it is unpickled, but not rewritten again.
        loaded = [module for module in _MODULES.values() if module in sys.modules]
        return _restore, (type(self), loaded), self.__dict__


def _restore(cls: Any, modules: list[str]) -> UsesKernel:
    for module in modules:
        try:
            importlib.import_module(module)
        except ModuleNotFoundError:  # a model saved beside JAX still opens without it
            continue
    return cls.__new__(cls)


class _Prepare(GraphRewriter):
    def __init__(self, module: str) -> None:
        self.module = module

    def apply(self, fgraph: Any) -> None:
        if any(isinstance(node.op, UsesKernel) for node in fgraph.apply_nodes):
            importlib.import_module(self.module).prepare(fgraph)


for _backend, _module in _MODULES.items():
    # After random variables are made in-place, and before Numba's own wrapping of them at 100.
    optdb.register(f"pymc_cmp_{_backend}", _Prepare(_module), _backend, position=99.5)
