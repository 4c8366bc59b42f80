"""Functions of the estimates, with their errors: by the delta method, or by draws."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse, special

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


@dataclass(frozen=True)
class Uncertain(ABC):
    """Some estimates. The fields' names, here and below, are part of the stored format."""

    value: np.ndarray

    @property
    @abstractmethod
    def error(self) -> np.ndarray:
        """The standard errors."""

    @abstractmethod
    def log_factor(self) -> np.ndarray:
        """Return a factor of the covariance of the logs."""

    @abstractmethod
    def limits(self, alpha: Any) -> np.ndarray:
        """Return the lower limits and the upper."""

    @abstractmethod
    def ratios(self, above: np.ndarray, below: np.ndarray) -> Self:
        """Divide some of the values by others."""

    def sums(self, weights: sparse.sparray, before: Self | None = None) -> Self:
        """Return ``weights @ self``, plus any sums from before."""
        arrays = {k: weights @ x for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **{k: x + getattr(before, k, 0) for k, x in arrays.items()})

    def columns(self, name: str, alpha: Any) -> dict[str, np.ndarray]:
        """Return the values, their errors and their limits, as a table names them."""
        lower, upper = self.limits(alpha)
        return {
            name: self.value,
            f"{name}_se": self.error,
            f"{name}_ci_lower": lower,
            f"{name}_ci_upper": upper,
        }


@dataclass(frozen=True)
class Linearised(Uncertain):
    """A fit's estimates of any function, with the covariance ``factor @ factor.T``.

    They follow t, or their logs do if they are ``positive``.
    """

    factor: np.ndarray
    degrees: DegreesOfFreedom = field(default_factory=DegreesOfFreedom)
    positive: bool = True

    @property
    def df(self) -> np.ndarray:
        """Each value's degrees of freedom."""
        return self.degrees.each(self.factor)

    @property
    def error(self) -> np.ndarray:
        return np.linalg.norm(self.factor, axis=1)

    @np.errstate(all="ignore")
    def log_factor(self) -> np.ndarray:
        return self.factor / self.value[:, None]

    @np.errstate(all="ignore")
    def limits(self, alpha: Any) -> np.ndarray:
        critical = critical_value(alpha, self.df if self.degrees.method else self.degrees.most)
        if not self.positive:
            return self.value + np.outer([-1, 1], critical * self.error)
        ratio = np.exp(critical * self.error / self.value)
        return np.array([self.value / ratio, self.value * ratio])

    def columns(self, name: str, alpha: Any) -> dict[str, np.ndarray]:
        return super().columns(name, alpha) | ({"df": self.df} if self.degrees.method else {})

    @np.errstate(all="ignore")
    def ratios(self, above: np.ndarray, below: np.ndarray) -> Self:
        value, logs = self.value[above] / self.value[below], self.log_factor()
        return replace(self, value=value, factor=value[:, None] * (logs[above] - logs[below]))


@dataclass(frozen=True)
class Resampled(Uncertain):
    """Estimates, with a column of ``draws`` for each replicate of a bootstrap."""

    draws: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return self.draws.std(axis=1, ddof=1)

    @np.errstate(all="ignore")
    def log_factor(self) -> np.ndarray:
        logs = np.log(self.draws)
        return (logs - logs.mean(axis=1, keepdims=True)) / np.sqrt(logs.shape[1] - 1)

    def limits(self, alpha: Any) -> np.ndarray:
        return percentiles(self.draws, alpha)

    @np.errstate(all="ignore")
    def ratios(self, above: np.ndarray, below: np.ndarray) -> Self:
        return type(self)(
            self.value[above] / self.value[below], self.draws[above] / self.draws[below]
        )


@dataclass(frozen=True)
class Sampled(Resampled):
    """Posterior means, with their draws."""

    def ratios(self, above: np.ndarray, below: np.ndarray) -> Self:
        draws = super().ratios(above, below).draws
        return type(self)(draws.mean(axis=1), draws)
