"""The coordinates in which to sample coefficients and sds.

Each map is a formula for NumPy arrays. `taped` makes it a node of a PyMC model's graph.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy.special import expit

from pymc_cmp._storage import State, Stored
from pymc_cmp.ops import taped


class Coordinates(Stored, Transform):
    """A map from a sampler's coordinates to a variable, which may follow some anchors.

    An anchor is a function of earlier variables, and one of the inputs of the random variable.
    """

    name, anchors, dtype = "white", slice(2, 3), "float64"

    @abstractmethod
    def to_value(self, z: Any, *anchors: Any) -> tuple[Any, Any]:
        """Return the variable, and the log determinant of the map."""

    @abstractmethod
    def from_value(self, value: Any, *anchors: Any) -> Any:
        """Return the coordinates."""

    def _in_graph(self, formula: Any, value: Any, inputs: Any) -> Any:
        return taped(formula, value, *inputs[self.anchors])

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Give PyMC the coordinates."""
        return self._in_graph(self.from_value, value, inputs).astype(self.dtype)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Give PyMC the variable."""
        return self._in_graph(self.to_value, value, inputs)[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Give PyMC the log determinant."""
        return pytensor.tensor.as_tensor(self._in_graph(self.to_value, value, inputs)[1])


class Bounds(Stored, kind="regression.bounds"):
    """Maps the real line into each coefficient's bounds, bending only within ``scale`` of them.

    A log or logit would bend everywhere, and turn the ridge of two correlated coefficients into a
    curve on which NUTS diverges.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> None:
        self.lower, self.upper, self.scale = lower, upper, scale
        self.is_open = bool(np.isinf([lower, upper]).all())

    def __getitem__(self, index: Any) -> "Bounds":
        return Bounds(self.lower[index], self.upper[index], self.scale[index])

    def _excesses(self, value: Any) -> tuple[Any, Any]:
        return (self.lower - value) / self.scale, (value - self.upper) / self.scale

    def to_value(self, free: Any) -> tuple[Any, Any]:
        """Return the coefficients, and the log determinant of the map."""
        if self.is_open:
            return free, 0.0
        below, above = (np.logaddexp(0, x) for x in self._excesses(free))
        volumes = np.log(-np.expm1((self.lower - self.upper) / self.scale)) - below - above
        value = free + self.scale * (below - above)
        # The clip only undoes rounding, far out in the tails.
        return np.minimum(np.maximum(value, self.lower), self.upper), volumes.sum()

    def from_value(self, value: Any) -> Any:
        """Map coefficients to the real line."""
        if self.is_open:
            return value
        below, above = (np.log(-np.expm1(x)) for x in self._excesses(value))
        return value + self.scale * (below - above)

    def slope(self, free: np.ndarray) -> np.ndarray:
        """Return the derivative of `to_value`."""
        below, above = map(expit, self._excesses(free))
        return 1 - below - above


class Affine(NamedTuple):
    """The map from z to ``centre + root @ z + drift @ anchor``."""

    centre: np.ndarray
    root: np.ndarray
    drift: np.ndarray | None = None

    def scalar(self) -> "Affine":
        """Return the same map of one coefficient, for a variable with no dimension."""
        return Affine(self.centre[0], self.root, None if self.drift is None else self.drift[0])


def _product(matrix: np.ndarray, value: Any) -> Any:
    """Multiply along the last axis; a scalar stands for a vector of one."""
    return value @ matrix.T if value.ndim else value * matrix[0, 0]


class Whitening(Coordinates, kind="regression.whitening"):
    """Coordinates in which the posterior is close to a standard normal.

    With the Cholesky root of the covariance at the mode, this is the QR basis of the design,
    weighted by each row's information. The anchor lets the centre follow other variables.
    """

    def __init__(self, affine: Affine, bounds: Bounds) -> None:
        # Single precision is ample for these coordinates, though not for the coefficients.
        self.affine, self.bounds, self.dtype = affine, bounds, pytensor.config.floatX

    def _state(self) -> State:
        return {"affine": tuple(self.affine), "bounds": self.bounds, "dtype": self.dtype}

    def _restore(self, state: State) -> None:
        self.affine, self.bounds = Affine(*state["affine"]), state["bounds"]
        self.dtype = state["dtype"]

    def _in_graph(self, formula: Any, value: Any, inputs: Any) -> Any:
        if self.bounds.is_open:  # A linear map is as short in PyTensor's own Ops.
            return formula(value, inputs[2])
        return super()._in_graph(formula, value, inputs)

    def _centre(self, anchor: Any) -> Any:
        centre, _, drift = self.affine
        return centre if drift is None else centre + anchor @ drift.T

    def to_value(self, z: Any, *anchors: Any) -> tuple[Any, Any]:
        free = self._centre(*anchors) + _product(self.affine.root, z)
        value, volume = self.bounds.to_value(free)
        return value, volume + np.linalg.slogdet(self.affine.root)[1]

    def from_value(self, value: Any, *anchors: Any) -> Any:
        distance = self.bounds.from_value(value) - self._centre(*anchors)
        return _product(np.linalg.inv(self.affine.root), distance)


class PartialNoncentring(Coordinates, kind="regression.stretching"):
    """A `Whitening` whose axes have the variances ``noise + marginalised @ anchor``.

    A coefficient that is confounded with group effects is less certain as their sd grows
    (Papaspiliopoulos, Roberts and Sköld 2007).
    """

    def __init__(self, whitening: Whitening, noise: np.ndarray, marginalised: np.ndarray) -> None:
        self.whitening, self.noise, self.marginalised = whitening, noise, marginalised

    @property
    def dtype(self) -> str:  # type: ignore[override]
        """That of the coordinates."""
        return self.whitening.dtype

    def _scales(self, anchor: Any, shape: tuple[int, ...]) -> Any:
        return np.sqrt(self.noise + self.marginalised @ anchor).reshape(shape)

    def to_value(self, z: Any, *anchors: Any) -> tuple[Any, Any]:
        scales = self._scales(anchors[0], z.shape)
        value, volume = self.whitening.to_value(z * scales, *anchors)
        return value, volume + np.log(scales).sum()

    def from_value(self, value: Any, *anchors: Any) -> Any:
        return self.whitening.from_value(value, *anchors) / self._scales(anchors[0], value.shape)
