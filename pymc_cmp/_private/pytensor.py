"""What PyTensor's guide to writing Ops and rewrites leaves out."""

from typing import Any

from pymc_cmp._private import Library

PYTENSOR = Library("pytensor", ">=2.38,<3.5")

_READING = "Checking or plotting a PyMC model"

HasInnerGraph = PYTENSOR.find("pytensor.graph.op", "HasInnerGraph", _READING)
walk = PYTENSOR.find("pytensor.graph.traversal", "walk", _READING)
Shape = PYTENSOR.find("pytensor.tensor.shape", "Shape", _READING)
Shape_i = PYTENSOR.find("pytensor.tensor.shape", "Shape_i", _READING)

# These two only save time, so their users test for them and can do without.
ViewOp = PYTENSOR.find("pytensor.compile.ops", "ViewOp")
vectorize_node = PYTENSOR.find("pytensor.graph.replace", "_vectorize_node")


def of_numba_backend(module: str, name: str) -> Any:
    """Find a helper of the Numba backend. An Op that lacks one runs in object mode."""
    return PYTENSOR.find(f"pytensor.link.numba.dispatch.{module}", name)
