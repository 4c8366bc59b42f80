"""Positive quantities that are known only roughly: by the delta method, or by draws."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse, special

# Stands for an infinite draw while a percentile is interpolated.
_HUGE = 1e300


def critical_value(alpha: float, df: float) -> float:
    """Return the standard errors that an interval reaches on each side; ``df`` may be infinite."""
    return float(-special.stdtrit(df, alpha / 2))


def percentiles(draws: np.ndarray, alpha: float) -> np.ndarray:
    """Return the limits of the central draws on the last axis; some may be infinite."""
    limits = np.quantile(draws.clip(-_HUGE, _HUGE), [alpha / 2, 1 - alpha / 2], axis=-1)
    return np.where(np.abs(limits) > _HUGE * 1e-20, np.copysign(np.inf, limits), limits)


@dataclass(frozen=True)
class Uncertain(ABC):
    """Positive estimates. The fields' names, here and below, are part of the stored format."""

    value: np.ndarray

    @property
    @abstractmethod
    def error(self) -> np.ndarray:
        """The standard errors."""

    @abstractmethod
    def log_factor(self) -> np.ndarray:
        """Return a factor of the covariance of the logs."""

    @abstractmethod
    def limits(self, alpha: float) -> np.ndarray:
        """Return the lower limits and the upper."""

    @abstractmethod
    def ratios(self, above: np.ndarray, below: np.ndarray) -> Self:
        """Divide some of the values by others."""

    def sums(self, weights: sparse.sparray, before: Self | None = None) -> Self:
        """Return ``weights @ self``, plus any sums from before."""
        arrays = {k: weights @ x for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **{k: x + getattr(before, k, 0) for k, x in arrays.items()})

    def columns(self, name: str, alpha: float) -> dict[str, np.ndarray]:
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
    """Estimates with the covariance ``factor @ factor.T``, whose logs follow t on ``df``."""

    factor: np.ndarray
    df: float = np.inf

    @property
    def error(self) -> np.ndarray:
        return np.linalg.norm(self.factor, axis=1)

    @np.errstate(all="ignore")
    def log_factor(self) -> np.ndarray:
        return self.factor / self.value[:, None]

    @np.errstate(all="ignore")
    def limits(self, alpha: float) -> np.ndarray:
        ratio = np.exp(critical_value(alpha, self.df) * self.error / self.value)
        return np.array([self.value / ratio, self.value * ratio])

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

    def limits(self, alpha: float) -> np.ndarray:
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
