"""The distributions that can be given extra zeros or bounds, each confined to a range of counts.

The functions here take a distribution's own parameters to the kernel's: eta, which is the log of
the first, and phi, which is the log of nu.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.kernel.arrays import Description

Numbers: TypeAlias = np.ndarray | float
"""One number for all the rows, or an array that broadcasts with them."""


class Parent:
    """A count Y of one of the kernel's forms at (eta, phi), given that lower <= Y <= upper.

    At a mean of 0 the count takes its limit, which is lower.
    """

    def __init__(
        self,
        form: Parametrisation,
        eta: np.ndarray,
        phi: np.ndarray,
        lower: Numbers,
        upper: Numbers,
    ) -> None:
        self.form = form
        self.eta = eta
        self.phi = phi
        self.lower = lower
        self.upper = upper

    def _log_mass(self, start: Numbers, stop: Numbers, order: int) -> np.ndarray:
        """Return log P(start <= Y <= stop), by the kernel's method for derivatives to ``order``.

        Only the value is kept. Order 1 lets many rows share their work. Order 0 is slower, but a
        row's value then does not depend on the other rows.
        """
        return kernel.log_mass_within(
            self.form, start, stop, self.lower, self.upper, self.eta, self.phi, order
        )[0]

    def log_pmf(self, k: Numbers) -> np.ndarray:
        """Return log P(Y = k)."""
        return self._log_mass(k, k, order=1)

    def log_mass(self, start: Numbers, stop: Numbers) -> np.ndarray:
        """Return log P(start <= Y <= stop), from sums that rows do not share."""
        return self._log_mass(start, stop, order=0)

    def describe(self) -> Description:
        """Return the kernel's exact summaries."""
        return kernel.describe(self.form, self.eta, self.phi, self.lower, self.upper)

    def exists(self) -> np.ndarray:
        """Tell which rows have valid parameters, and so a total probability of 1."""
        return self.log_mass(0, np.inf) == 0

    def centre(self) -> np.ndarray:
        """Return a place in the bulk of the counts: the mean."""
        return self.cumulants()[0]

    def cumulants(self) -> tuple[np.ndarray, ...]:
        """Return the first four cumulants."""
        summaries = self.describe()
        return summaries.mean, summaries.variance, summaries.third, summaries.fourth

    def entropy(self) -> np.ndarray:
        """Return the entropy, -E[log P(Y)]."""
        return self.describe().entropy

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Draw an array of counts, with which the parameters broadcast."""
        return kernel.draw(rng, self.form, self.eta, self.phi, size, self.lower, self.upper)


def cmpmu(mu: ArrayLike, phi: ArrayLike, lower: Numbers = 0, upper: Numbers = np.inf) -> Parent:
    """Return the COM-Poisson in its mean-type form."""
    return Parent(Parametrisation.CMPmu, _log(mu), _finite_or_nan(phi), lower, upper)


def cmpmean(mu: ArrayLike, phi: ArrayLike, lower: Numbers = 0, upper: Numbers = np.inf) -> Parent:
    """Return the COM-Poisson in its exact-mean form."""
    return Parent(Parametrisation.CMPmean, _log(mu), _finite_or_nan(phi), lower, upper)


def cmp(lam: ArrayLike, nu: ArrayLike, lower: Numbers = 0, upper: Numbers = np.inf) -> Parent:
    """Return the COM-Poisson in its classical form."""
    return Parent(Parametrisation.CMP, _log(lam), _log(nu), lower, upper)


def poisson(mu: ArrayLike, lower: Numbers, upper: Numbers) -> Parent:
    """Return the Poisson, by way of the kernel, whose tails do not underflow."""
    return cmp(mu, 1, lower, upper)


def _log(value: ArrayLike) -> np.ndarray:
    """Return a log without a warning: the kernel rejects the NaN of a negative value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.asarray(value, dtype=float))


def _finite_or_nan(phi: ArrayLike) -> np.ndarray:
    """Mark an infinite phi as a bad parameter."""
    return np.where(np.isfinite(phi), phi, np.nan)
