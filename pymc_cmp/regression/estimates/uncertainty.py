"""Positive quantities that are known only roughly: by the delta method, or by draws."""

from dataclasses import dataclass

import numpy as np
from scipy import special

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
class Uncertain:
    """Estimates whose logs are about normal. The fields' names are part of the stored format.

    Attributes
    ----------
    value : ndarray
    spread : ndarray
        A row for each value; ``spread @ spread.T`` is their covariance.
    df : float
        Of Student's t.
    """

    value: np.ndarray
    spread: np.ndarray
    df: float = np.inf

    @property
    def error(self) -> np.ndarray:
        """The standard errors."""
        return np.linalg.norm(self.spread, axis=1)

    @np.errstate(all="ignore")
    def log_spread(self) -> np.ndarray:
        """Return the root of the covariance of the logs."""
        return self.spread / self.value[:, None]

    @np.errstate(all="ignore")
    def limits(self, alpha: float) -> np.ndarray:
        """Return the lower limits and the upper."""
        ratio = np.exp(critical_value(alpha, self.df) * self.error / self.value)
        return np.array([self.value / ratio, self.value * ratio])

    @np.errstate(all="ignore")
    def ratios(self, above: np.ndarray, below: np.ndarray) -> "Uncertain":
        """Divide some of the values by others."""
        value, logs = self.value[above] / self.value[below], self.log_spread()
        return Uncertain(value, value[:, None] * (logs[above] - logs[below]), self.df)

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
class Resampled(Uncertain):
    """Estimates whose ``spread`` holds their values in each replicate of a bootstrap."""

    @property
    def error(self) -> np.ndarray:
        """The standard deviations of the draws."""
        return self.spread.std(axis=1, ddof=1)

    @np.errstate(all="ignore")
    def log_spread(self) -> np.ndarray:
        """Return the root of the covariance of the logs."""
        logs = np.log(self.spread)
        return (logs - logs.mean(axis=1, keepdims=True)) / np.sqrt(logs.shape[1] - 1)

    def limits(self, alpha: float) -> np.ndarray:
        """Return the percentiles."""
        return percentiles(self.spread, alpha)

    @np.errstate(all="ignore")
    def ratios(self, above: np.ndarray, below: np.ndarray) -> "Resampled":
        """Divide some of the values by others."""
        draws = self.spread[above] / self.spread[below]
        return Resampled(self.value[above] / self.value[below], draws)


@dataclass(frozen=True)
class Sampled(Resampled):
    """Posterior means, whose ``spread`` holds the draws."""

    def ratios(self, above: np.ndarray, below: np.ndarray) -> "Sampled":
        """Divide some of the values by others, draw by draw."""
        draws = super().ratios(above, below).spread
        return Sampled(draws.mean(axis=1), draws)
