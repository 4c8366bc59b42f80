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
from pytensor.tensor import TensorVariable
from scipy.special import betaln

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import Stored
from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.coefficients import evaluate
from pymc_cmp.regression.bayes.coordinates import Coordinates, Whitening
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
    value = taped(lambda betas: np.stack(from_partial(2 * betas - 1, sizes)), inner[3])
    op = CorrelationsRV(inputs=inner, outputs=[value], ndim_supp=1, on_unused_input="ignore")
    return op(*inputs)


def _start(rv: Any, start: Any, *others: Any) -> TensorVariable:
    return start


def log_density(values: Any, sizes: Sequence[int], etas: np.ndarray) -> Any:
    """Return that of some correlations, which are along the first axis."""
    room, shapes = 1 - np.stack(to_partial(values, sizes), axis=-1) ** 2, etas + _powers(sizes)
    constant = (betaln(shapes, shapes) + np.log(2) * (2 * shapes - 1)).sum()
    return (np.log(room) * (etas - 1)).sum(axis=-1) - constant


def _density(value: Any, start: Any, sizes: Any, anchor: Any, betas: Any) -> TensorVariable:
    sizes = evaluate(sizes).tolist()
    etas = evaluate(betas.owner.inputs[2]) - _powers(sizes)
    value = pt.specify_shape(value, start.type.shape)
    found = taped(lambda x: log_density(x, sizes, etas), value)
    return pt.switch(pt.isnan(found), -np.inf, found)


internals.declare(CorrelationsRV, support_point=_start, logp=_density)


class Vine(Coordinates, kind="regression.vine"):
    """Maps the real line to correlations, by way of the inverse tanh of the partial ones."""

    name = "vine"

    def __init__(self, sizes: list[int], whitening: Whitening) -> None:
        self.sizes, self.whitening = sizes, whitening

    def from_value(self, value: Any, *anchors: Any) -> Any:
        partial = np.stack(to_partial(value, self.sizes))
        return self.whitening.from_value(np.log((1 + partial) / (1 - partial)) / 2, *anchors)

    def to_value(self, z: Any, *anchors: Any) -> tuple[Any, Any]:
        free, volume = self.whitening.to_value(z, *anchors)
        partial = np.tanh(free)
        volume += np.log(1 - partial**2) @ (1 + _powers(self.sizes))
        return np.stack(from_partial(partial, self.sizes)), volume
