"""The distributions that can be given extra zeros or bounds, each confined to a range of counts."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.kernel.arrays import Description


def _log(value: ArrayLike) -> np.ndarray:
    """Return a log without a warning: the kernel rejects what is negative."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.asarray(value, dtype=float))


class Parent(ABC):
    """Counts confined to [lower, upper]. At a mean of 0 they take their limit, which is lower."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = lower, upper

    @abstractmethod
    def exists(self) -> np.ndarray:
        """Tell which rows have valid parameters."""

    @abstractmethod
    def centre(self) -> np.ndarray:
        """Return a place in the bulk of the counts."""

    @abstractmethod
    def cumulants(self, order: int) -> tuple[np.ndarray, ...]:
        """Return the first four cumulants, of which only the first ``order`` need be accurate."""

    @abstractmethod
    def entropy(self) -> np.ndarray:
        """Return the entropy."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Draw counts."""

    @abstractmethod
    def free_log_pmf(self, k: Any) -> np.ndarray:
        """Return log P(Y = k) without the bounds."""

    @abstractmethod
    def free_log_mass(self, start: Any, stop: Any) -> np.ndarray:
        """Return log P(start <= Y <= stop) without the bounds."""

    def log_pmf(self, k: Any) -> np.ndarray:
        """Return log P(Y = k)."""
        return self._confine(self.free_log_pmf(k), k, k)

    def log_mass(self, start: Any, stop: Any) -> np.ndarray:
        """Return log P(start <= Y <= stop)."""
        start, stop = np.maximum(start, self.lower), np.minimum(stop, self.upper)
        return self._confine(self.free_log_mass(start, stop), start, stop)

    def _confine(self, log_p: np.ndarray, start: Any, stop: Any) -> np.ndarray:
        norm = self.free_log_mass(self.lower, self.upper)
        limit = np.where(start == self.lower, 0, -np.inf)
        with np.errstate(invalid="ignore"):
            log_p = np.where(norm == -np.inf, limit, np.minimum(log_p - norm, 0))
        log_p = np.where((start == self.lower) & (stop == self.upper), 0, log_p)
        return np.where(
            (self.lower <= start) & (start <= stop) & (stop <= self.upper), log_p, -np.inf
        )


class KernelParent(Parent):
    """A COM-Poisson, at a point (eta, phi)."""

    def __init__(self, form: Parametrisation, point: tuple, lower: Any, upper: Any) -> None:
        super().__init__(lower, upper)
        self.form, (self.eta, self.phi) = form, point

    def describe(self) -> Description:
        """Return the kernel's exact summaries."""
        return kernel.describe(self.form, self.eta, self.phi, self.lower, self.upper)

    def exists(self) -> np.ndarray:
        """Tell which rows have valid parameters."""
        return self.free_log_mass(0, np.inf) == 0

    def centre(self) -> np.ndarray:
        """Return the mean."""
        return self.cumulants(1)[0]

    def cumulants(self, order: int) -> tuple[np.ndarray, ...]:
        """Return the first four cumulants."""
        d = self.describe()
        return d.mean, d.variance, d.third, d.fourth

    def entropy(self) -> np.ndarray:
        """Return the entropy."""
        return self.describe().entropy

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Draw counts."""
        return kernel.draw(rng, self.form, self.eta, self.phi, size, self.lower, self.upper)

    def free_log_pmf(self, k: Any) -> np.ndarray:
        """Return log P(Y = k) without the bounds."""
        return kernel.log_pmf(self.form, k, self.eta, self.phi)[0]

    def free_log_mass(self, start: Any, stop: Any) -> np.ndarray:
        """Return log P(start <= Y <= stop) without the bounds."""
        return kernel.log_mass(self.form, start, stop, self.eta, self.phi, order=0)[0]


def cmpmu(mu: Any, phi: Any, lower: Any = 0, upper: Any = np.inf) -> KernelParent:
    """Return the mean-type form."""
    return KernelParent(Parametrisation.CMPmu, _mean_point(mu, phi), lower, upper)


def cmpmean(mu: Any, phi: Any, lower: Any = 0, upper: Any = np.inf) -> KernelParent:
    """Return the exact-mean form."""
    return KernelParent(Parametrisation.CMPmean, _mean_point(mu, phi), lower, upper)


def cmp(lam: Any, nu: Any, lower: Any = 0, upper: Any = np.inf) -> KernelParent:
    """Return the classical form."""
    return KernelParent(Parametrisation.CMP, (_log(lam), _log(nu)), lower, upper)


def poisson(mu: Any, lower: Any, upper: Any) -> KernelParent:
    """Return the Poisson, by way of the kernel, whose tails do not underflow."""
    return cmp(mu, 1, lower, upper)


def _mean_point(mu: Any, phi: Any) -> tuple[np.ndarray, np.ndarray]:
    return _log(mu), np.where(np.isfinite(phi), phi, np.nan)
