"""The map from z to one variable, given its block of a sparse Cholesky factor.

Given the variables before it, the variable's nodes w have the precision L L', and a mean whose
product with L' is ζ. So w = L'⁻¹ (z + ζ), and the log-Jacobian is -sum log diag(L).
"""

from typing import TypeAlias

import numpy as np
import pytensor

from pymc_cmp._storage import State
from pymc_cmp.ops.patterns import Pattern, add_up
from pymc_cmp.ops.tracing import Traced
from pymc_cmp.regression.bayes.arrays import Array
from pymc_cmp.regression.bayes.coordinates.maps import Bounds, Mapped, VariableMap
from pymc_cmp.regression.bayes.coordinates.rotation import Rotation
from pymc_cmp.regression.bayes.priors.effects import Graph

Basis: TypeAlias = Graph | Rotation
"""What takes a variable's nodes to its values, and back."""


class TriangularMap(VariableMap, kind="regression.conditional"):
    """The conditioning values are the entries of L, and then ζ.

    Attributes
    ----------
    pattern : Pattern
        Where L has entries.
    basis : Basis
    order : ndarray
        The node in each column of L.
    bounds : Bounds
        Those of any coefficients, which are applied last.
    """

    def __init__(self, pattern: Pattern, basis: Basis, order: np.ndarray, bounds: Bounds) -> None:
        self.pattern = pattern
        self.basis = basis
        self.order = order
        self.bounds = bounds
        self.dtype = pytensor.config.floatX

    def _state(self) -> State:
        return vars(self) | {
            "pattern": tuple(self.pattern),
            "basis": tuple(self.basis),
            "is_rotated": isinstance(self.basis, Rotation),
        }

    def _restore(self, state: State) -> None:
        basis = (Rotation if state.pop("is_rotated") else Graph)(*state["basis"])
        super()._restore(state | {"pattern": Pattern(*state["pattern"]), "basis": basis})

    def to_value(self, z: Array, conditioning: Array) -> Mapped:
        assert isinstance(z, Traced)  # Only a tape solves with a sparse triangle.
        root = conditioning[: -z.size]
        white_mean = conditioning[-z.size :]
        ordered = self.pattern.solve(root, z.flatten() + white_mean, transposed=True)
        unbounded = self.basis.effects(ordered[np.argsort(self.order)])
        value, of_bounds = self.bounds.to_value(unbounded)
        diagonal = root[self.pattern.starts[:-1]]
        log_jacobian = of_bounds + self.basis.log_jacobian - np.log(diagonal).sum()
        return Mapped(value.reshape(z.shape), log_jacobian)

    def from_value(self, value: Array, conditioning: Array) -> Array:
        pattern = self.pattern
        root = conditioning[: -value.size]
        white_mean = conditioning[-value.size :]
        ordered = self.basis.nodes(self.bounds.from_value(value.flatten()))[self.order]
        white = add_up(root * ordered[pattern.rows], pattern.columns, pattern.size)
        return (white - white_mean).reshape(value.shape)
