"""Estimates of any function of the parameters, with their errors.

An `Uncertain` holds a vector of estimates. Their covariance is never formed: it is F F', where the
"covariance factor" F has a row for each estimate.

- From a fit, `Linearised` has F by the delta method. If R R' is the covariance of the parameters,
  and J is the function's Jacobian, then F = J R. An interval is symmetric on the scale of a link g:
  g(value) ± t g'(value) se.
- From a bootstrap or a posterior, `Resampled` and `Sampled` have the function under each draw. F is
  the centred draws over sqrt(draws - 1), and an interval is a pair of percentiles.

The names of these classes' fields are part of the stored format.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from pymc_cmp._messages import warn
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom

Elementwise = Callable[[np.ndarray], np.ndarray]
"""A function that is applied to each entry of an array."""

# Stands for infinity where that would give NaN: as a draw between which and another a percentile is
# interpolated, and as the degrees of freedom of F.
_HUGE = 1e300
# A percentile beyond this has taken a share of such a draw.
_AS_GOOD_AS_INFINITE = _HUGE * 1e-20


def critical_value(alpha: float | np.ndarray, df: float | np.ndarray) -> Any:
    """Return how many standard errors an interval of level ``1 - alpha`` reaches on each side.

    That is a quantile of Student's t, or of the normal if ``df`` is infinite. It is a number or an
    array, as the arguments are.
    """
    return -special.stdtrit(df, alpha / 2)


def two_sided(z: float | np.ndarray, df: float | np.ndarray) -> np.ndarray:
    """Return the two-sided p-value of a t statistic, or of a normal one if ``df`` is infinite."""
    return 2 * special.stdtr(df, -np.abs(z))


def f_tail(statistic: float | np.ndarray, count: float | np.ndarray, df: float | np.ndarray) -> Any:
    """Return the p-value of an F statistic on ``count`` and ``df`` degrees of freedom.

    ``df`` may be infinite. The result is a number or an array, as the arguments are.
    """
    by_chi_squared = special.chdtrc(count, count * statistic)
    by_f = special.fdtrc(count, np.minimum(df, _HUGE), statistic)
    return np.where(np.isinf(df), by_chi_squared, by_f)[()]


def percentiles(draws: np.ndarray, alpha: float | np.ndarray) -> np.ndarray:
    """Return the lower and the upper limits of the central ``1 - alpha`` of some draws.

    The draws lie along the last axis, and some may be infinite.
    """
    limits = np.quantile(draws.clip(-_HUGE, _HUGE), [alpha / 2, 1 - alpha / 2], axis=-1)
    return np.where(np.abs(limits) > _AS_GOOD_AS_INFINITE, np.copysign(np.inf, limits), limits)


class Link(NamedTuple):
    """A map to a scale without bounds, with its inverse and its derivative."""

    forward: Elementwise
    inverse: Elementwise
    slope: Elementwise


LINKS = {
    "identity": Link(np.positive, np.positive, np.ones_like),
    "log": Link(np.log, np.exp, np.reciprocal),
    "logit": Link(special.logit, special.expit, lambda p: 1 / (p * (1 - p))),
}


@dataclass(frozen=True)
class Uncertain(ABC):
    """A vector of estimates, ``value``, with their joint uncertainty."""

    value: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """The standard error of each estimate."""
        return np.linalg.norm(self.covariance_factor(), axis=1)

    @abstractmethod
    def covariance_factor(self) -> np.ndarray:
        """Return F, with a row for each estimate, such that their covariance is ``F @ F.T``."""

    @abstractmethod
    def limits(self, alpha: float | np.ndarray) -> np.ndarray:
        """Return intervals of level ``1 - alpha``: a row of lower limits, and a row of upper."""

    @abstractmethod
    def through(self, function: Elementwise, slope: Elementwise, link: str) -> Self:
        """Return the estimates of a function of each value.

        ``slope`` is the function's derivative. ``link`` names the entry of `LINKS` on whose scale
        the results are nearest to normal.
        """

    def linked(self, link: str) -> Self:
        """Return the estimates on the scale of one of `LINKS`."""
        return self.through(LINKS[link].forward, LINKS[link].slope, "identity")

    def exp(self) -> Self:
        """Return the estimates of the values' exponentials."""
        return self.through(np.exp, np.exp, "log")

    @np.errstate(all="ignore")
    def sums(self, weights: sparse.sparray) -> Self:
        """Return weighted sums of the estimates. ``weights`` is sums by estimates."""
        # Every array among the fields has a row for each estimate.
        summed = {
            name: weights @ array
            for name, array in vars(self).items()
            if isinstance(array, np.ndarray)
        }
        return replace(self, **summed)

    def columns(self, name: str, alpha: float | np.ndarray) -> dict[str, np.ndarray]:
        """Return a table's columns: ``name``, ``name_se``, ``name_ci_lower`` and ``name_ci_upper``.

        If the name is empty, they are ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        lower, upper = self.limits(alpha)
        prefix = f"{name}_" if name else ""
        return {
            name or "estimate": self.value,
            f"{prefix}se": self.error,
            f"{prefix}ci_lower": lower,
            f"{prefix}ci_upper": upper,
        }


@dataclass(frozen=True)
class Linearised(Uncertain):
    """A fit's estimates, with errors by the delta method.

    Attributes
    ----------
    factor : ndarray
        The covariance factor, with a row for each estimate.
    degrees : DegreesOfFreedom
    link : str
        Names the scale on which the estimates are taken to follow Student's t.
    """

    factor: np.ndarray
    degrees: DegreesOfFreedom = field(default_factory=DegreesOfFreedom)
    link: str = "log"

    @property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each estimate."""
        return self.degrees.each(self.factor)

    def covariance_factor(self) -> np.ndarray:
        return self.factor

    @np.errstate(all="ignore")
    def limits(self, alpha: float | np.ndarray) -> np.ndarray:
        df = self.df if self.degrees.method else self.degrees.most
        link = LINKS[self.link]
        half_width = critical_value(alpha, df) * self.error * link.slope(self.value)
        return link.inverse(link.forward(self.value) + np.outer([-1, 1], half_width))

    def columns(self, name: str, alpha: float | np.ndarray) -> dict[str, np.ndarray]:
        warn(self.degrees.caution(self.factor))
        columns = super().columns(name, alpha)
        if self.degrees.method:
            columns["df"] = self.df
        return columns

    @np.errstate(all="ignore")
    def through(self, function: Elementwise, slope: Elementwise, link: str) -> Self:
        factor = slope(self.value)[:, None] * self.factor
        return replace(self, value=function(self.value), factor=factor, link=link)


@dataclass(frozen=True)
class Resampled(Uncertain):
    """A fit's estimates, with a column of ``draws`` for each replicate of a bootstrap."""

    draws: np.ndarray

    @np.errstate(all="ignore")
    def covariance_factor(self) -> np.ndarray:
        centred = self.draws - self.draws.mean(axis=1, keepdims=True)
        return centred / np.sqrt(centred.shape[1] - 1)

    def limits(self, alpha: float | np.ndarray) -> np.ndarray:
        return percentiles(self.draws, alpha)

    @np.errstate(all="ignore")
    def through(self, function: Elementwise, slope: Elementwise, link: str) -> Self:
        return type(self)(function(self.value), function(self.draws))


@dataclass(frozen=True)
class Sampled(Resampled):
    """Posterior means, with a column of ``draws`` for each draw of the posterior."""

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, draws: np.ndarray) -> Self:
        """Return the posterior means of some values, given a row of draws for each."""
        return cls(draws.mean(axis=1), draws)

    def through(self, function: Elementwise, slope: Elementwise, link: str) -> Self:
        # The estimate is the mean of the function, not the function of the mean.
        return self.of(super().through(function, slope, link).draws)
