"""Functions of the estimates, with their errors: by the delta method, or by draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from pymc_cmp._messages import warn
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom

# Stands for an infinite draw while a percentile is interpolated.
_HUGE = 1e300


def critical_value(alpha: Any, df: Any) -> Any:
    """Return the standard errors that an interval reaches on each side; ``df`` may be infinite."""
    return -special.stdtrit(df, alpha / 2)


def two_sided(z: Any, df: Any) -> np.ndarray:
    """Return the p-value of a single test."""
    return 2 * special.stdtr(df, -np.abs(z))


def f_tail(statistic: Any, count: Any, df: Any) -> Any:
    """Return the p-value of an F statistic; ``df`` may be infinite."""
    limit = special.chdtrc(count, count * statistic)
    return np.where(np.isinf(df), limit, special.fdtrc(count, np.minimum(df, 1e300), statistic))[()]


def percentiles(draws: np.ndarray, alpha: float) -> np.ndarray:
    """Return the limits of the central draws on the last axis; some may be infinite."""
    limits = np.quantile(draws.clip(-_HUGE, _HUGE), [alpha / 2, 1 - alpha / 2], axis=-1)
    return np.where(np.abs(limits) > _HUGE * 1e-20, np.copysign(np.inf, limits), limits)


class Link(NamedTuple):
    """A map to a scale without bounds."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]


LINKS = {
    "identity": Link(np.positive, np.positive, np.ones_like),
    "log": Link(np.log, np.exp, np.reciprocal),
    "logit": Link(special.logit, special.expit, lambda p: 1 / (p * (1 - p))),
}


@dataclass(frozen=True)
class Uncertain(ABC):
    """Some estimates. The fields' names, here and below, are part of the stored format."""

    value: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """The standard errors."""
        return np.linalg.norm(self.covariance_factor(), axis=1)

    @abstractmethod
    def covariance_factor(self) -> np.ndarray:
        """Return a matrix whose product with its transpose is the covariance."""

    @abstractmethod
    def limits(self, alpha: Any) -> np.ndarray:
        """Return the lower limits and the upper."""

    @abstractmethod
    def through(self, function: Callable, slope: Callable, link: str) -> Self:
        """Apply a function with this derivative to each value. The result has this link."""

    def linked(self, link: str) -> Self:
        """Return the values on the scale of a link."""
        return self.through(LINKS[link].forward, LINKS[link].slope, "identity")

    def exp(self) -> Self:
        """Return their exponentials."""
        return self.through(np.exp, np.exp, "log")

    @np.errstate(all="ignore")
    def sums(self, weights: sparse.sparray) -> Self:
        """Return ``weights @ self``."""
        arrays = {k: weights @ x for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)

    def columns(self, name: str, alpha: Any) -> dict[str, np.ndarray]:
        """Return the values, their errors and their limits, as a table names them."""
        (lower, upper), prefix = self.limits(alpha), f"{name}_" * bool(name)
        others = {"se": self.error, "ci_lower": lower, "ci_upper": upper}
        return {name or "estimate": self.value} | {prefix + k: x for k, x in others.items()}


@dataclass(frozen=True)
class Linearised(Uncertain):
    """A fit's estimates of any function. On the scale of their ``link`` they follow t."""

    factor: np.ndarray
    degrees: DegreesOfFreedom = field(default_factory=DegreesOfFreedom)
    link: str = "log"

    @property
    def df(self) -> np.ndarray:
        """Each value's degrees of freedom."""
        return self.degrees.each(self.factor)

    def covariance_factor(self) -> np.ndarray:
        return self.factor

    @np.errstate(all="ignore")
    def limits(self, alpha: Any) -> np.ndarray:
        critical = critical_value(alpha, self.df if self.degrees.method else self.degrees.most)
        link = LINKS[self.link]
        reach = np.outer([-1, 1], critical * self.error * link.slope(self.value))
        return link.inverse(link.forward(self.value) + reach)

    def columns(self, name: str, alpha: Any) -> dict[str, np.ndarray]:
        warn(self.degrees.caution(self.factor))
        return super().columns(name, alpha) | ({"df": self.df} if self.degrees.method else {})

    @np.errstate(all="ignore")
    def through(self, function: Callable, slope: Callable, link: str) -> Self:
        factor = slope(self.value)[:, None] * self.factor
        return replace(self, value=function(self.value), factor=factor, link=link)


@dataclass(frozen=True)
class Resampled(Uncertain):
    """Estimates, with a column of ``draws`` for each replicate of a bootstrap."""

    draws: np.ndarray

    @np.errstate(all="ignore")
    def covariance_factor(self) -> np.ndarray:
        centred = self.draws - self.draws.mean(axis=1, keepdims=True)
        return centred / np.sqrt(centred.shape[1] - 1)

    def limits(self, alpha: Any) -> np.ndarray:
        return percentiles(self.draws, alpha)

    @np.errstate(all="ignore")
    def through(self, function: Callable, slope: Callable, link: str) -> Self:
        return type(self)(function(self.value), function(self.draws))


@dataclass(frozen=True)
class Sampled(Resampled):
    """Posterior means, with their draws."""

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, draws: np.ndarray) -> Self:
        """Describe a row of draws for each value."""
        return cls(draws.mean(axis=1), draws)

    def through(self, function: Callable, slope: Callable, link: str) -> Self:
        return self.of(super().through(function, slope, link).draws)
