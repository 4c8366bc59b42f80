"""The map T_j of one variable, and the maps that serve blocks of parameters.

`base` defines T_j and its conditioning values, and docs/sampler.md derives them.

Each is a formula for NumPy arrays, so it can be traced. It is also a PyMC transform, for which
`taped` makes the formula a node of the model's graph.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy.special import expit

from pymc_cmp._storage import State, Stored
from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes import correlations
from pymc_cmp.regression.bayes.arrays import Array, ArrayOrFloat, stack

CONDITIONING_INPUT = 2
"""The place of the conditioning values among the inputs of each of our random variables.

They follow the generator and the size.
"""

_Result = TypeVar("_Result")


class Mapped(NamedTuple):
    """The result of a map, and the log of its Jacobian determinant."""

    value: Array
    log_jacobian: ArrayOrFloat


class VariableMap(Stored, Transform):
    """An invertible map from z to one variable, given a vector of conditioning values."""

    name = "white"  # PyMC calls the variable's z ``<variable>_white__``.
    dtype = "float64"  # That of z.

    @abstractmethod
    def to_value(self, z: Array, conditioning: Array) -> Mapped:
        """Return the variable, which has the shape of z, and the log-Jacobian."""

    @abstractmethod
    def from_value(self, value: Array, conditioning: Array) -> Array:
        """Return the z of a value."""

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Give PyMC the z of a value. The ``inputs`` are those of the random variable."""
        return pt.cast(self._in_graph(self.from_value, value, inputs), self.dtype)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Give PyMC the variable at a z."""
        variable, _ = self._in_graph(self.to_value, value, inputs)
        return variable

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Give PyMC the log-Jacobian at a z."""
        _, log_jacobian = self._in_graph(self.to_value, value, inputs)
        return pt.as_tensor(log_jacobian)

    def _in_graph(
        self,
        formula: Callable[[Array, Array], _Result],
        value: TensorVariable,
        inputs: Sequence[TensorVariable],
    ) -> _Result:
        return taped(formula, value, inputs[CONDITIONING_INPUT])


class Bounds(Stored, kind="regression.bounds"):
    """Maps a free scale u into each parameter's bounds, bending only within a ``scale`` t of them.

        g(u) = u + t softplus((lower - u) / t) - t softplus((u - upper) / t)

    A log or logit would bend everywhere, and turn the ridge of two correlated coefficients into a
    curve on which NUTS diverges.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> None:
        self.lower = lower
        self.upper = upper
        self.scale = scale
        self.is_open = bool(np.isinf([lower, upper]).all())

    @classmethod
    def none(cls) -> Self:
        """Return the bounds of any number of parameters that have none."""
        return cls(np.array([-np.inf]), np.array([np.inf]), np.ones(1))

    def __getitem__(self, index: int | list[int]) -> "Bounds":
        return Bounds(self.lower[index], self.upper[index], self.scale[index])

    def to_value(self, free: Array) -> Mapped:
        """Return the parameters g(u), and the log-Jacobian."""
        if self.is_open:
            return Mapped(free, 0.0)
        below, above = (np.logaddexp(0, excess) for excess in self._excesses(free))
        # With the excesses a and b, g' = 1 - expit(a) - expit(b), which is
        # (1 - exp(a + b)) / ((1 + exp(a)) (1 + exp(b))). And a + b does not depend on u.
        log_slopes = np.log(-np.expm1((self.lower - self.upper) / self.scale)) - below - above
        value = free + self.scale * (below - above)
        # The clip only undoes rounding, far out in the tails.
        return Mapped(np.minimum(np.maximum(value, self.lower), self.upper), log_slopes.sum())

    def from_value(self, value: Array) -> Array:
        """Return the u of some parameters."""
        if self.is_open:
            return value
        below, above = (np.log(-np.expm1(excess)) for excess in self._excesses(value))
        return value + self.scale * (below - above)

    def slope(self, free: np.ndarray) -> np.ndarray:
        """Return the derivative g'(u)."""
        below, above = map(expit, self._excesses(free))
        return 1 - below - above

    def _excesses(self, value: Array) -> tuple[Array, Array]:
        """Return how far each value is below its lower bound, and above its upper, in scales."""
        return (self.lower - value) / self.scale, (value - self.upper) / self.scale


class Affine(NamedTuple):
    """The map from z to ``centre + root @ z + drift @ conditioning``."""

    centre: np.ndarray
    root: np.ndarray
    drift: np.ndarray | None = None

    def scalar(self) -> "Affine":
        """Return the same map of one parameter, for a variable with no dimension."""
        return Affine(self.centre[0], self.root, None if self.drift is None else self.drift[0])


class Whitening(VariableMap, kind="regression.whitening"):
    """An `Affine` map to the free scale, followed by the `Bounds`.

    With the Cholesky root of the covariance at the mode, this is the QR basis of the design,
    weighted by each row's information. The drift lets the centre follow earlier variables.
    """

    def __init__(self, affine: Affine, bounds: Bounds) -> None:
        self.affine = affine
        self.bounds = bounds
        # Single precision is ample for z, though not for the coefficients.
        self.dtype = pytensor.config.floatX

    def _state(self) -> State:
        return vars(self) | {"affine": tuple(self.affine)}

    def _restore(self, state: State) -> None:
        super()._restore(state | {"affine": Affine(*state["affine"])})

    def to_value(self, z: Array, conditioning: Array) -> Mapped:
        free = self._mean(conditioning) + _product(self.affine.root, z)
        value, log_jacobian = self.bounds.to_value(free)
        return Mapped(value, log_jacobian + np.linalg.slogdet(self.affine.root).logabsdet)

    def from_value(self, value: Array, conditioning: Array) -> Array:
        distance = self.bounds.from_value(value) - self._mean(conditioning)
        return _product(np.linalg.inv(self.affine.root), distance)

    def _mean(self, conditioning: Array) -> Array:
        centre, _, drift = self.affine
        return centre if drift is None else centre + conditioning @ drift.T

    def _in_graph(
        self,
        formula: Callable[[Array, Array], _Result],
        value: TensorVariable,
        inputs: Sequence[TensorVariable],
    ) -> _Result:
        if self.bounds.is_open:  # A linear map is as short in PyTensor's own Ops.
            return formula(value, inputs[CONDITIONING_INPUT])
        return super()._in_graph(formula, value, inputs)


def _product(matrix: np.ndarray, value: Array) -> Array:
    """Multiply along the last axis; a scalar stands for a vector of one."""
    return value @ matrix.T if value.ndim else value * matrix[0, 0]


class PartialNoncentring(VariableMap, kind="regression.stretching"):
    """A `Whitening` of z, once its axes have the variances ``noise + marginalised @ conditioning``.

    Those are τ = ε + f'v. A coefficient that is confounded with group effects is less certain as
    their sd grows (Papaspiliopoulos, Roberts and Sköld 2007). ``noise`` is ε, the share of an
    axis's variance at the centre that is not due to the groups. ``marginalised`` is f, its slope in
    each of their variances v, which are among the conditioning values.
    """

    def __init__(self, whitening: Whitening, noise: np.ndarray, marginalised: np.ndarray) -> None:
        self.whitening = whitening
        self.noise = noise
        self.marginalised = marginalised
        self.dtype = whitening.dtype

    def to_value(self, z: Array, conditioning: Array) -> Mapped:
        sds = self._sds(conditioning).reshape(z.shape)
        value, log_jacobian = self.whitening.to_value(z * sds, conditioning)
        return Mapped(value, log_jacobian + np.log(sds).sum())

    def from_value(self, value: Array, conditioning: Array) -> Array:
        sds = self._sds(conditioning).reshape(value.shape)
        return self.whitening.from_value(value, conditioning) / sds

    def _sds(self, conditioning: Array) -> Array:
        return np.sqrt(self.noise + self.marginalised @ conditioning)


class Vine(VariableMap, kind="regression.vine"):
    """Maps z to correlations, by a `Whitening` of the inverse tanh of the partial ones."""

    name = "vine"

    def __init__(self, sizes: list[int], whitening: Whitening) -> None:
        self.sizes = sizes
        self.whitening = whitening

    def to_value(self, z: Array, conditioning: Array) -> Mapped:
        free, log_jacobian = self.whitening.to_value(z, conditioning)
        corr, log_jacobian_of_corr = correlations.from_free(free, self.sizes)
        return Mapped(corr, log_jacobian + log_jacobian_of_corr)

    def from_value(self, value: Array, conditioning: Array) -> Array:
        partial = stack(correlations.to_partial(value, self.sizes))
        free = np.log((1 + partial) / (1 - partial)) / 2
        return self.whitening.from_value(free, conditioning)
