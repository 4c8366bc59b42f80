"""The correlations between group effects as one PyMC variable, with LKJ priors.

The variable holds the entries below the diagonal of several matrices, row by row. ``sizes`` has the
size of each. An LKJ matrix is one whose partial correlations along a C-vine are independent betas
(Lewandowski, Kurowicka and Joe 2009), and those are also what the sampler moves.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored
from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.coefficients import Whitening, evaluate
from pymc_cmp.regression.bayes.triangles import Triangle


def _below(values: Any, sizes: Sequence[int]) -> Iterator[Triangle]:
    """Yield each matrix's rows, short of the diagonal."""
    places = iter(range(sum(size * size for size in sizes)))
    for size in sizes:
        yield [[values[next(places)] for _ in range(i)] for i in range(size)]


def roots(values: Any, sizes: Sequence[int]) -> list[Triangle]:
    """Return the Cholesky root of each correlation matrix."""
    return [triangles.cholesky([[*row, 1.0] for row in rows]) for rows in _below(values, sizes)]


def to_partial(values: Any, sizes: Sequence[int]) -> list[Any]:
    """Return the partial correlations, each given the columns before its own."""
    return [
        row[j] / (1 - triangles.dot(row[:j], row[:j])) ** 0.5
        for root in roots(values, sizes)
        for row in root
        for j in range(len(row) - 1)
    ]


def from_partial(partial: Any, sizes: Sequence[int]) -> list[Any]:
    """Return the correlations."""
    found = []
    for rows in _below(partial, sizes):
        root: Triangle = []
        for row in rows:
            entries, left = [], 1.0
            for value in row:
                entries.append(value * left)
                left = left * (1 - value**2) ** 0.5
            found += [triangles.dot(entries, other) for other in root]
            root.append([*entries, left])
    return found


def _powers(sizes: Sequence[int]) -> np.ndarray:
    """Return the power of each 1 - partial ** 2 in the determinant of `from_partial`."""
    return np.array([(size - 2 - j) / 2 for size in sizes for i in range(size) for j in range(i)])


class CorrelationsRV(Stored, SymbolicRandomVariable):
    """The inputs are the starting point, the sizes, the anchor of `Whitening`, and the betas."""

    _kind = "regression.correlations"
    _print_name = ("LKJ", "\\operatorname{LKJ}")

    def dist_params(self, node: Any) -> Any:
        """Return what a printed model should show."""
        return node.inputs[3:]


def correlations(
    start: np.ndarray, sizes: list[int], anchor: Any, etas: np.ndarray
) -> TensorVariable:
    """Create the variable. Each correlation has the LKJ shape, in ``etas``, of its matrix."""
    shapes = etas + _powers(sizes)
    betas = pm.Beta.dist(shapes, shapes)
    inputs = [pt.as_tensor_variable(x) for x in (start, np.array(sizes), anchor, betas)]
    inner = [x.type() for x in inputs]
    value = pt.stack(from_partial(2 * inner[3] - 1, sizes))
    op = CorrelationsRV(inputs=inner, outputs=[value], ndim_supp=1, on_unused_input="ignore")
    return op(*inputs)


def _start(rv: Any, start: Any, *others: Any) -> TensorVariable:
    return start


def _density(value: Any, *inputs: Any) -> TensorVariable:
    sizes = evaluate(inputs[1]).tolist()
    partial = pt.stack(to_partial(value, sizes))
    room = 1 - partial**2
    terms = pm.logp(inputs[3], (partial + 1) / 2) - np.log(2) - _powers(sizes) * pt.log(room)
    return pt.switch(room > 0, terms, -np.inf).sum()


internals.declare(CorrelationsRV, support_point=_start, logp=_density)


class Vine(Stored, Transform, kind="regression.vine"):
    """Maps the real line to correlations, by way of the inverse tanh of the partial ones."""

    name = "vine"

    def __init__(self, sizes: list[int], whitening: Whitening | None) -> None:
        self.sizes, self.whitening = sizes, whitening

    def _free(self, value: Any, inputs: Any) -> TensorVariable:
        return self.whitening.backward(value, *inputs) if self.whitening else value

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Map correlations to the sampler's coordinates."""
        free = pt.arctanh(pt.stack(to_partial(value, self.sizes)))
        return self.whitening.forward(free, *inputs) if self.whitening else free

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Map the sampler's coordinates to correlations."""
        return pt.stack(from_partial(pt.tanh(self._free(value, inputs)), self.sizes))

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log determinant of `backward`."""
        room = 1 - pt.tanh(self._free(value, inputs)) ** 2
        volume = ((1 + _powers(self.sizes)) * pt.log(room)).sum()
        return volume + self.whitening.log_jac_det(value, *inputs) if self.whitening else volume
