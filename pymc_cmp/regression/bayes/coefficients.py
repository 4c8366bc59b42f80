"""A vector of coefficients as one PyMC variable, and the coordinates in which to sample it."""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable, logp
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy.special import expit

from pymc_cmp._private import pymc as internals
from pymc_cmp._storage import State, Stored


def evaluate(expression: TensorVariable) -> np.ndarray:
    """Evaluate a small constant expression without compiling it."""
    with np.errstate(all="ignore"):
        return np.array(expression.eval(mode="FAST_COMPILE"))


class CoefficientsRV(Stored, SymbolicRandomVariable):
    """Coefficients whose product with a matrix of determinant 1 is a row of independent parts.

    The inputs are the starting point, the matrix, the anchor of `Whitening`, where each part
    ends, and the parts.
    Starting from the support point, rather than from an ``initval``, leaves ``pm.do``,
    ``pm.observe`` and ``pm.compute_log_likelihood`` working.
    """

    _kind = "regression.coefficients"
    _print_name = ("Coefficients", "\\operatorname{Coefficients}")

    def dist_params(self, node: Any) -> Any:
        """Return the parts, which are what a printed model should show."""
        return node.inputs[4:]


def coefficients(
    start: np.ndarray, mixing: np.ndarray, anchor: Any, sizes: list[int], parts: list[Any]
) -> TensorVariable:
    """Create the variable, with the shape of ``start`` after any batch shape of the parts."""
    inputs = [
        pt.as_tensor_variable(x) for x in (start, mixing, anchor, np.cumsum([0, *sizes]), *parts)
    ]
    inner = [x.type() for x in inputs]
    value = pt.concatenate(inner[4:], axis=-1) @ pt.constant(np.linalg.inv(mixing).T)
    value = pt.specify_shape(value, (*value.type.shape[:-1], len(mixing)))
    op = CoefficientsRV(
        inputs=inner,
        outputs=[value if start.ndim else value[..., 0]],
        ndim_supp=start.ndim,
        on_unused_input="ignore",
    )
    return op(*inputs)


def _resize(rv: Any, new_size: Any, expand: bool = False) -> TensorVariable:
    start, mixing, anchor, ends, *parts = rv.owner.inputs
    sizes = np.diff(evaluate(ends)).tolist()
    size = (*new_size, *(tuple(rv.shape)[: rv.ndim - start.ndim] if expand else ()))
    parts = [
        internals.change_dist_size(part, size if part.owner.op.ndim_supp else (*size, n))
        for part, n in zip(parts, sizes, strict=True)
    ]
    return coefficients(evaluate(start), evaluate(mixing), anchor, sizes, parts)


def _start(rv: Any, start: Any, *others: Any) -> TensorVariable:
    return start if rv.ndim == start.ndim else pt.broadcast_to(start, rv.shape)


def _density(value: Any, *inputs: Any) -> TensorVariable:
    start, mixing, _, ends, *parts = inputs
    mixed = pt.dot(value, mixing.T) if start.ndim else value[..., None] * mixing[0, 0]
    terms = [logp(part, mixed[..., ends[i] : ends[i + 1]]) for i, part in enumerate(parts)]
    return pt.add(*(term.sum(axis=-1) if term.ndim == mixed.ndim else term for term in terms))


internals.declare(CoefficientsRV, change_dist_size=_resize, support_point=_start, logp=_density)


def _product(matrix: Any, value: Any) -> TensorVariable:
    """Multiply along the last axis; a scalar stands for a vector of one."""
    return pt.dot(value, matrix.T) if value.ndim else value * matrix[0, 0]


class Bounds(Stored, Transform, kind="regression.bounds"):
    """Maps the real line into each coefficient's bounds, bending only within ``scale`` of them.

    A log or logit would bend everywhere, and turn the ridge of two correlated coefficients into a
    curve on which NUTS diverges.
    """

    name = "free"

    def __init__(self, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> None:
        self.lower, self.upper, self.scale = lower, upper, scale
        self.is_open = bool(np.isinf([lower, upper]).all())

    def __getitem__(self, index: Any) -> "Bounds":
        return Bounds(self.lower[index], self.upper[index], self.scale[index])

    def _excesses(self, value: Any) -> tuple[Any, Any]:
        return (self.lower - value) / self.scale, (value - self.upper) / self.scale

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Map coefficients to the real line."""
        if self.is_open:
            return value
        below, above = map(pt.log1mexp, self._excesses(value))
        return value + self.scale * (below - above)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Map the real line to coefficients."""
        if self.is_open:
            return value
        below, above = map(pt.softplus, self._excesses(value))
        # The clip only undoes rounding, far out in the tails.
        return pt.clip(value + self.scale * (below - above), self.lower, self.upper)

    def slope(self, free: np.ndarray) -> np.ndarray:
        """Return the derivative of `backward`."""
        below, above = map(expit, self._excesses(free))
        return 1 - below - above

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log determinant of `backward`."""
        terms = pt.zeros_like(value)
        if not self.is_open:
            below, above = map(pt.softplus, self._excesses(value))
            terms = np.log(-np.expm1((self.lower - self.upper) / self.scale)) - below - above
        return terms.sum(axis=-1 if value.ndim else None)


class Affine(NamedTuple):
    """The map from z to ``centre + root @ z + drift @ anchor``."""

    centre: np.ndarray
    root: np.ndarray
    drift: np.ndarray | None = None

    def scalar(self) -> "Affine":
        """Return the same map of one coefficient, for a variable with no dimension."""
        return Affine(self.centre[0], self.root, None if self.drift is None else self.drift[0])


class Whitening(Stored, Transform, kind="regression.whitening"):
    """Coordinates in which the posterior is close to a standard normal.

    With the Cholesky root of the covariance at the mode, this is the QR basis of the design,
    weighted by each row's information. The anchor, a function of another variable, lets the
    centre follow that variable.
    """

    name = "white"

    def __init__(self, affine: Affine, bounds: Bounds) -> None:
        # Single precision is ample for these coordinates, though not for the coefficients.
        self.affine, self.bounds, self.dtype = affine, bounds, pytensor.config.floatX

    def _state(self) -> State:
        return {"affine": tuple(self.affine), "bounds": self.bounds, "dtype": self.dtype}

    def _restore(self, state: State) -> None:
        self.affine, self.bounds = Affine(*state["affine"]), state["bounds"]
        self.dtype = state["dtype"]

    def _centre(self, inputs: Any) -> Any:
        centre, _, drift = self.affine
        return centre if drift is None else centre + pt.dot(drift, inputs[2])

    def _free(self, value: Any, inputs: Any) -> TensorVariable:
        return self._centre(inputs) + _product(self.affine.root, value)

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Map coefficients to the sampler's coordinates."""
        distance = self.bounds.forward(value) - self._centre(inputs)
        return _product(np.linalg.inv(self.affine.root), distance).astype(self.dtype)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Map the sampler's coordinates to coefficients."""
        return self.bounds.backward(self._free(value, inputs))

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log determinant of `backward`."""
        volume = np.linalg.slogdet(self.affine.root)[1]
        return volume + self.bounds.log_jac_det(self._free(value, inputs))


class PartialNoncentring(Stored, Transform, kind="regression.stretching"):
    """A `Whitening` whose axes have the variances ``noise + marginalised @ anchor``.

    A coefficient that is confounded with group effects is less certain as their sd grows
    (Papaspiliopoulos, Roberts and Sköld 2007).
    """

    name = "white"

    def __init__(self, whitening: Whitening, noise: np.ndarray, marginalised: np.ndarray) -> None:
        self.whitening, self.noise, self.marginalised = whitening, noise, marginalised

    def _scales(self, value: Any, inputs: Any) -> TensorVariable:
        scales = pt.sqrt(self.noise + pt.dot(self.marginalised, inputs[2]))
        return scales if value.ndim else scales[0]

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Map coefficients to the sampler's coordinates."""
        white = self.whitening.forward(value, *inputs)
        return (white / self._scales(value, inputs)).astype(white.dtype)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        """Map the sampler's coordinates to coefficients."""
        return self.whitening.backward(value * self._scales(value, inputs), *inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        """Return the log determinant of `backward`."""
        scales = self._scales(value, inputs)
        return self.whitening.log_jac_det(value * scales, *inputs) + pt.log(scales).sum()
