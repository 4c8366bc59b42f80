"""Kinds of object that a release stored, and that today's code no longer makes."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from pytensor.tensor import TensorVariable

from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes.arrays import Array
from pymc_cmp.regression.bayes.coordinates.elimination_map import LevelMap

_Result = TypeVar("_Result")


class Standardising(LevelMap, kind="regression.standardising"):
    """A grouping's map in formats 2 and 3, whose variable had three conditioning inputs.

    Today's variable has them joined in one vector, so they are joined here by `conditioning`.
    """

    def _in_graph(
        self,
        formula: Callable[[Array, Array], _Result],
        value: TensorVariable,
        inputs: Sequence[TensorVariable],
    ) -> _Result:
        _start, factor, shifts, variances, _normals = inputs
        return taped(formula, value, self.conditioning(factor, shifts, variances))
