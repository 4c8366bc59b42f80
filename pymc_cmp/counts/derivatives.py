"""A value for each row, with its derivatives by the named predictors, and the chain rule."""

from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np

Values = np.ndarray | float


@dataclass(frozen=True, slots=True)
class Derivatives:
    """A derivative that is left out is zero. Each pair of names is in alphabetical order.

    The arrays broadcast with one another. Where the value is -inf, the derivatives are finite.
    """

    value: np.ndarray
    first: dict[str, np.ndarray] = field(default_factory=dict)
    second: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    __array_ufunc__ = None  # So that an array times one of these is one of these.

    @classmethod
    def of(cls, name: str, value: np.ndarray, derivatives: bool) -> "Derivatives":
        """Return a predictor itself."""
        return cls(value, {name: np.ones(1)} if derivatives else {})

    @classmethod
    def from_kernel(cls, jets: np.ndarray, derivatives: bool) -> "Derivatives":
        """Name the kernel's outputs, which are by the predictors mu and phi."""
        if not derivatives:
            return cls(jets[0])
        second = {("mu", "mu"): jets[3], ("mu", "phi"): jets[4], ("phi", "phi"): jets[5]}
        return cls(jets[0], {"mu": jets[1], "phi": jets[2]}, second)

    def __add__(self, other: "Derivatives | Values") -> "Derivatives":
        if not isinstance(other, Derivatives):
            return Derivatives(self.value + other, self.first, self.second)
        first, second = _sum(self.first, other.first), _sum(self.second, other.second)
        return Derivatives(self.value + other.value, first, second)

    def __sub__(self, other: "Derivatives | Values") -> "Derivatives":
        return self + other * -1.0

    def __mul__(self, other: "Derivatives | Values") -> "Derivatives":
        if not isinstance(other, Derivatives):
            return Derivatives(self.value * other, *self.scaled(other))
        (a, aa), (b, bb) = self.scaled(other.value), other.scaled(self.value)
        cross = _sum(_outer(self.first, other.first), _outer(other.first, self.first))
        return Derivatives(self.value * other.value, _sum(a, b), _sum(_sum(aa, bb), cross))

    __radd__, __rmul__ = __add__, __mul__

    def second_by(self, one: str, other: str) -> Values:
        """Return a second derivative, by two names in either order."""
        return self.second.get((one, other) if one <= other else (other, one), 0.0)

    def scaled(self, factor: Values) -> tuple[dict, dict]:
        """Return the first and second derivatives, times a factor."""
        first = {name: factor * slope for name, slope in self.first.items()}
        return first, {pair: factor * curvature for pair, curvature in self.second.items()}

    def through(self, value: np.ndarray, slope: Values, curvature: Values) -> "Derivatives":
        """Apply a function, given its value and its two derivatives here."""
        first, second = self.scaled(slope)
        squares = _outer(self.first, {name: curvature * x for name, x in self.first.items()})
        return Derivatives(value, first, _sum(second, squares))

    def exp(self) -> "Derivatives":
        """Return the exponential."""
        value = np.exp(self.value)
        return self.through(value, value, value)

    def log(self) -> "Derivatives":
        """Return the log."""
        return self.through(np.log(self.value), slope := 1 / self.value, -slope * slope)

    def inverse(self) -> "Derivatives":
        """Return the reciprocal."""
        value = 1 / self.value
        return self.through(value, -value * value, 2 * value * value * value)

    def complement(self) -> "Derivatives":
        """Return log(1 - p), given log p."""
        x = np.minimum(self.value, 0)
        with np.errstate(all="ignore"):
            value = np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))
            odds = np.where(x < 0, 1 / np.expm1(-x), 0)
        first, second = self.scaled(-odds)  # Each factor on its own, as the odds may be huge.
        return Derivatives(value, first, _sum(second, _outer(first, self.scaled(1 + odds)[0])))

    def union(self, other: "Derivatives") -> "Derivatives":
        """Return log(p + q), given log p and log q."""
        value = np.logaddexp(self.value, other.value)
        if not (self.first or other.first):
            return Derivatives(value)
        total = np.where(value > -np.inf, value, 0)
        p, q = np.exp(self.value - total), np.exp(other.value - total)
        (a, aa), (b, bb) = self.scaled(p), other.scaled(q)
        gap = _sum(self.first, other.scaled(-1.0)[0])
        squares = _outer(gap, {name: p * q * x for name, x in gap.items()})
        return Derivatives(value, _sum(a, b), _sum(_sum(aa, bb), squares))

    def where(self, rows: np.ndarray, other: "Derivatives") -> "Derivatives":
        """Return these values in some rows, and the other's in the rest."""
        first, second = (
            {k: np.where(rows, mine.get(k, 0.0), theirs.get(k, 0.0)) for k in mine | theirs}
            for mine, theirs in zip(self.parts(), other.parts(), strict=True)
        )
        return Derivatives(np.where(rows, self.value, other.value), first, second)

    def take(self, rows: np.ndarray) -> "Derivatives":
        """Return the rows where a mask holds, as a vector."""
        first, second = (take(part, rows) for part in self.parts())
        return Derivatives(_select(self.value, rows.shape, np.flatnonzero(rows)), first, second)

    def put(self, rows: np.ndarray, part: "Derivatives") -> "Derivatives":
        """Return these values, with the vector ``part`` in the rows where a mask holds."""
        places = np.flatnonzero(rows)  # A mask with no pattern is several times slower to apply.

        def filled(whole: Values, some: Values) -> np.ndarray:
            result = np.empty(rows.shape)
            result[...] = whole
            result.reshape(-1)[places] = some
            return result

        first, second = (
            {k: filled(mine.get(k, 0.0), theirs.get(k, 0.0)) for k in mine | theirs}
            for mine, theirs in zip(self.parts(), part.parts(), strict=True)
        )
        return Derivatives(filled(self.value, part.value), first, second)

    def parts(self) -> tuple[dict, dict]:
        """Return the first and second derivatives."""
        return self.first, self.second


IMPOSSIBLE = Derivatives(np.array(-np.inf))


def take(arrays: dict, rows: np.ndarray) -> dict:
    """Select the rows where a mask holds from each array; one with a single value stays so."""
    places = np.flatnonzero(rows)
    return {
        k: x.reshape(1) if x.size == 1 else _select(x, rows.shape, places)
        for k, x in arrays.items()
    }


def _select(values: np.ndarray, shape: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    return (values if values.shape == shape else np.broadcast_to(values, shape)).take(places)


def _sum(one: dict, other: dict) -> dict:
    return one | {key: one[key] + x if key in one else x for key, x in other.items()}


def _outer(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> dict:
    pairs = combinations_with_replacement(sorted(one | other), 2)
    return {(a, b): one[a] * other[b] for a, b in pairs if a in one and b in other}
