"""A value for each row, with its derivatives by the named predictors, and the chain rule.

This is forward differentiation to the second order. Write f_a and f_ab for the derivatives of f by
the predictors a and b. For a function h of one variable, and for a product,

    h(f)_a = h' f_a            h(f)_ab = h' f_ab + h'' f_a f_b
    (f g)_a = g f_a + f g_a    (f g)_ab = g f_ab + f g_ab + f_a g_b + g_a f_b

A predictor's name is not its scale: a derivative under "mu" is by log mu, the kernel's eta, and one
under "psi" is by the logit of psi.

Most values are logs of probabilities. `Derivatives.complement` and `Derivatives.union` subtract
and add those probabilities without leaving the log scale.
"""

from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np

Values = np.ndarray | float
"""A number for each row, or one for all."""
FirstDerivatives = dict[str, np.ndarray]
"""The derivative by each predictor, under the predictor's name."""
SecondDerivatives = dict[tuple[str, str], np.ndarray]
"""The derivative by each pair of predictors, under their names in alphabetical order."""

_Key = TypeVar("_Key")  # A predictor's name, or a pair of names.


@dataclass(frozen=True, slots=True)
class Derivatives:
    """A value for each row, with its first and second derivatives by that row's predictors.

    The arrays broadcast with one another. A derivative that is left out is zero, so
    ``Derivatives(value)`` serves where none is wanted. Where the value is -inf, the derivatives
    must still be finite, as they will be multiplied by a weight of 0.

    Attributes
    ----------
    value : ndarray
    first : dict
        Such as ``{"mu": ..., "phi": ...}``.
    second : dict
        Such as ``{("mu", "mu"): ..., ("mu", "phi"): ..., ("phi", "phi"): ...}``. Each pair of
        names is in alphabetical order.
    """

    value: np.ndarray
    first: FirstDerivatives = field(default_factory=dict)
    second: SecondDerivatives = field(default_factory=dict)

    # This makes NumPy leave `array * derivatives` to `__rmul__`, and not loop over the array.
    __array_ufunc__ = None

    @classmethod
    def of(cls, name: str, value: np.ndarray, derivatives: bool) -> "Derivatives":
        """Return the predictor ``name`` itself, with a slope of 1 if ``derivatives`` are wanted."""
        return cls(value, {name: np.ones(1)} if derivatives else {})

    @classmethod
    def from_kernel(cls, jets: np.ndarray, derivatives: bool) -> "Derivatives":
        """Name the value and the derivatives by mu and phi that the kernel stacks on an axis.

        If ``derivatives`` are wanted, ``jets`` must be of order 2, with six along its first axis.
        """
        if not derivatives:
            return cls(jets[0])
        first = {"mu": jets[1], "phi": jets[2]}
        second = {("mu", "mu"): jets[3], ("mu", "phi"): jets[4], ("phi", "phi"): jets[5]}
        return cls(jets[0], first, second)

    def second_by(self, a: str, b: str) -> Values:
        """Return the second derivative by two predictors, named in either order."""
        pair = (a, b) if a <= b else (b, a)
        return self.second.get(pair, 0.0)

    # Arithmetic

    def __add__(self, other: "Derivatives | Values") -> "Derivatives":
        if not isinstance(other, Derivatives):
            return Derivatives(self.value + other, self.first, self.second)
        first = _sum(self.first, other.first)
        second = _sum(self.second, other.second)
        return Derivatives(self.value + other.value, first, second)

    def __sub__(self, other: "Derivatives | Values") -> "Derivatives":
        return self + other * -1.0

    def __mul__(self, other: "Derivatives | Values") -> "Derivatives":
        if not isinstance(other, Derivatives):
            first = _scaled(other, self.first)
            second = _scaled(other, self.second)
            return Derivatives(self.value * other, first, second)
        first = _sum(_scaled(other.value, self.first), _scaled(self.value, other.first))
        second = _sum(_scaled(other.value, self.second), _scaled(self.value, other.second))
        cross = _sum(_outer(self.first, other.first), _outer(other.first, self.first))
        return Derivatives(self.value * other.value, first, _sum(second, cross))

    __radd__ = __add__
    __rmul__ = __mul__

    def chain(self, value: np.ndarray, slope: Values, curvature: Values) -> "Derivatives":
        """Return h(f) by the chain rule, given the value h, the slope h' and the curvature h''."""
        first = _scaled(slope, self.first)
        squares = _outer(self.first, _scaled(curvature, self.first))
        second = _sum(_scaled(slope, self.second), squares)
        return Derivatives(value, first, second)

    def exp(self) -> "Derivatives":
        """Return the exponential."""
        value = np.exp(self.value)
        return self.chain(value, slope=value, curvature=value)

    def log(self) -> "Derivatives":
        """Return the natural log."""
        slope = 1 / self.value
        return self.chain(np.log(self.value), slope, curvature=-slope * slope)

    def inverse(self) -> "Derivatives":
        """Return the reciprocal."""
        value = 1 / self.value
        return self.chain(value, slope=-value * value, curvature=2 * value * value * value)

    # Logs of probabilities

    def complement(self) -> "Derivatives":
        """Return log(1 - p), where this is log p.

        With odds = p / (1 - p), the slope is -odds and the curvature is -odds (1 + odds).
        """
        log_p = np.minimum(self.value, 0)
        with np.errstate(all="ignore"):
            # Each form keeps its digits on its own side. At p = 1 the odds are set to 0, as a value
            # of -inf must have finite derivatives.
            value = np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))
            odds = np.where(log_p < 0, 1 / np.expm1(-log_p), 0)
        slope = -odds
        first = _scaled(slope, self.first)
        # The curvature itself could overflow, so each of its factors scales one first derivative.
        squares = _outer(first, _scaled(1 + odds, self.first))
        return Derivatives(value, first, _sum(_scaled(slope, self.second), squares))

    def union(self, other: "Derivatives") -> "Derivatives":
        """Return log(exp(f) + exp(g)), where this is f and the other is g.

        If p and q are the shares of exp(f) and exp(g) in their sum, the first derivatives are
        p f_a + q g_a, and the second are p f_ab + q g_ab + p q (f_a - g_a) (f_b - g_b).
        """
        value = np.logaddexp(self.value, other.value)
        if not (self.first or other.first):
            return Derivatives(value)
        log_total = np.where(value > -np.inf, value, 0)  # Two impossible events get shares of 0.
        p = np.exp(self.value - log_total)
        q = np.exp(other.value - log_total)
        first = _sum(_scaled(p, self.first), _scaled(q, other.first))
        second = _sum(_scaled(p, self.second), _scaled(q, other.second))
        gaps = _sum(self.first, _scaled(-1.0, other.first))
        squares = _outer(gaps, _scaled(p * q, gaps))
        return Derivatives(value, first, _sum(second, squares))

    # Choosing rows. In each method, `rows` is a boolean mask.

    def where(self, rows: np.ndarray, other: "Derivatives") -> "Derivatives":
        """Return these values in the rows where a mask holds, and the other's in the rest."""
        return Derivatives(
            np.where(rows, self.value, other.value),
            _where(rows, self.first, other.first),
            _where(rows, self.second, other.second),
        )

    def take(self, rows: np.ndarray) -> "Derivatives":
        """Return the rows where a mask holds, as a vector."""
        value = _select(self.value, rows.shape, np.flatnonzero(rows))
        return Derivatives(value, take(self.first, rows), take(self.second, rows))

    def put(self, rows: np.ndarray, part: "Derivatives") -> "Derivatives":
        """Return a copy that has the vector ``part`` in the rows where a mask holds."""
        places = np.flatnonzero(rows)  # A mask with no pattern is several times slower to apply.

        def filled(old: Values, new: Values) -> np.ndarray:
            result = np.empty(rows.shape)
            result[...] = old
            result.reshape(-1)[places] = new
            return result

        first = {
            name: filled(self.first.get(name, 0.0), part.first.get(name, 0.0))
            for name in self.first | part.first
        }
        second = {
            pair: filled(self.second.get(pair, 0.0), part.second.get(pair, 0.0))
            for pair in self.second | part.second
        }
        return Derivatives(filled(self.value, part.value), first, second)


IMPOSSIBLE = Derivatives(np.array(-np.inf))
"""The log of a probability of 0."""


def take(arrays: dict[_Key, np.ndarray], rows: np.ndarray) -> dict[_Key, np.ndarray]:
    """Select from each array the rows where a mask holds. A value that all share stays single."""
    places = np.flatnonzero(rows)
    return {
        key: values.reshape(1) if values.size == 1 else _select(values, rows.shape, places)
        for key, values in arrays.items()
    }


def _select(values: np.ndarray, shape: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    """Broadcast an array to a shape, and return its entries at some flat indices."""
    if values.shape != shape:
        values = np.broadcast_to(values, shape)
    return values.take(places)


def _where(
    rows: np.ndarray, chosen: dict[_Key, np.ndarray], rest: dict[_Key, np.ndarray]
) -> dict[_Key, np.ndarray]:
    """Apply ``np.where`` to two sets of derivatives."""
    return {key: np.where(rows, chosen.get(key, 0.0), rest.get(key, 0.0)) for key in chosen | rest}


def _scaled(factor: Values, derivatives: dict[_Key, np.ndarray]) -> dict[_Key, np.ndarray]:
    """Multiply each of a set of derivatives by a factor."""
    return {key: factor * values for key, values in derivatives.items()}


def _sum(left: dict[_Key, np.ndarray], right: dict[_Key, np.ndarray]) -> dict[_Key, np.ndarray]:
    """Add two sets of derivatives."""
    total = dict(left)
    for key, values in right.items():
        total[key] = left[key] + values if key in left else values
    return total


def _outer(left: FirstDerivatives, right: FirstDerivatives) -> SecondDerivatives:
    """Return the upper triangle of the outer product of two sets of first derivatives."""
    pairs = combinations_with_replacement(sorted(left | right), 2)
    return {(a, b): left[a] * right[b] for a, b in pairs if a in left and b in right}
