"""The three kinds of array that a posterior's formulas work on.

A formula is written once, as for NumPy. Given traced arrays it records itself on a tape, which is
what ``sample()`` runs. Given PyTensor's tensors it becomes part of the graph of ``to_pymc()``.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_cmp.ops.tracing import Traced

Array: TypeAlias = np.ndarray | Traced | TensorVariable
"""An array, a traced array or a tensor."""

ArrayOrFloat: TypeAlias = Array | float
"""The same, where a constant may be a plain number."""


def join(vectors: Sequence[Array]) -> Array:
    """Put some vectors end to end. There may be none."""
    if not vectors:
        return np.empty(0)
    if any(isinstance(vector, Variable) for vector in vectors):
        return pt.concatenate(vectors)
    return np.concatenate(vectors)


def stack(entries: Sequence[ArrayOrFloat], axis: int = 0) -> Array:
    """Stack arrays or traced arrays, of which some may be constants, along a new axis."""
    return np.stack(entries, axis=axis)


def dot(matrix: Array, vector: Array) -> Array:
    """Multiply a vector by a matrix."""
    if isinstance(vector, Variable):
        return pt.dot(matrix, vector)
    return matrix @ vector


def evaluate(expression: TensorVariable) -> np.ndarray:
    """Evaluate a small constant expression without compiling it."""
    with np.errstate(all="ignore"):
        return np.array(expression.eval(mode="FAST_COMPILE"))
