"""The distributions that can be given extra zeros or bounds, each confined to a range of counts."""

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


class Parent:
    """Counts of one of the kernel's forms, at a point (eta, phi), confined to [lower, upper].

    At a mean of 0 they take their limit, which is lower.
    """

    def __init__(self, form: Parametrisation, point: tuple, lower: Any, upper: Any) -> None:
        self.form = form
        self.eta, self.phi = point
        self.lower, self.upper = lower, upper

    def _log_mass(self, start: Any, stop: Any, order: int) -> np.ndarray:
        bounds = self.lower, self.upper
        return kernel.log_mass_within(self.form, start, stop, *bounds, self.eta, self.phi, order)[0]

    def log_pmf(self, k: Any) -> np.ndarray:
        """Return log P(Y = k)."""
        return self._log_mass(k, k, order=1)

    def log_mass(self, start: Any, stop: Any) -> np.ndarray:
        """Return log P(start <= Y <= stop), from sums that rows do not share."""
        return self._log_mass(start, stop, order=0)

    def describe(self) -> Description:
        """Return the kernel's exact summaries."""
        return kernel.describe(self.form, self.eta, self.phi, self.lower, self.upper)

    def exists(self) -> np.ndarray:
        """Tell which rows have valid parameters."""
        return self.log_mass(0, np.inf) == 0

    def centre(self) -> np.ndarray:
        """Return a place in the bulk of the counts: the mean."""
        return self.cumulants()[0]

    def cumulants(self) -> tuple[np.ndarray, ...]:
        """Return the first four cumulants."""
        d = self.describe()
        return d.mean, d.variance, d.third, d.fourth

    def entropy(self) -> np.ndarray:
        """Return the entropy."""
        return self.describe().entropy

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Draw counts."""
        return kernel.draw(rng, self.form, self.eta, self.phi, size, self.lower, self.upper)


def cmpmu(mu: Any, phi: Any, lower: Any = 0, upper: Any = np.inf) -> Parent:
    """Return the mean-type form."""
    return Parent(Parametrisation.CMPmu, _mean_point(mu, phi), lower, upper)


def cmpmean(mu: Any, phi: Any, lower: Any = 0, upper: Any = np.inf) -> Parent:
    """Return the exact-mean form."""
    return Parent(Parametrisation.CMPmean, _mean_point(mu, phi), lower, upper)


def cmp(lam: Any, nu: Any, lower: Any = 0, upper: Any = np.inf) -> Parent:
    """Return the classical form."""
    return Parent(Parametrisation.CMP, (_log(lam), _log(nu)), lower, upper)


def poisson(mu: Any, lower: Any, upper: Any) -> Parent:
    """Return the Poisson, by way of the kernel, whose tails do not underflow."""
    return cmp(mu, 1, lower, upper)


def _mean_point(mu: Any, phi: Any) -> tuple[np.ndarray, np.ndarray]:
    return _log(mu), np.where(np.isfinite(phi), phi, np.nan)
