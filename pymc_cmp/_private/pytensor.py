"""PyTensor's dispatcher for vectorising an Op, and two helpers of its Numba backend."""

from collections.abc import Callable
from typing import Any

from pymc_cmp._private import Library

PYTENSOR = Library("pytensor", ">=2.38,<3.5")

vectorize_node = PYTENSOR.load("pytensor.graph.replace", "_vectorize_node")


def function_from_source(source: str, name: str, scope: dict[str, Any]) -> Callable:
    """Define a function that Numba can cache. It may call ``deepcopy`` on a random generator."""
    define = PYTENSOR.load("pytensor.link.numba.cache", "compile_numba_function_src")
    deepcopy = PYTENSOR.load("pytensor.link.numba.dispatch.compile_ops", "numba_deepcopy")
    return define(source, name, {"deepcopy": deepcopy, **scope})
