"""The COM-Poisson distributions for SciPy, and the indexes of Ribeiro Jr et al. (2018).

``cmpmu(mu, phi)``, ``cmpmean(mu, phi)`` and ``cmp(lam, nu)`` are `scipy.stats.rv_discrete`
distributions with the parameters of `~pymc_cmp.CMPmu`, `~pymc_cmp.CMPmean` and `~pymc_cmp.CMP`.
As elsewhere in SciPy, bad parameters give NaN, and an error from ``rvs``.

Examples
--------
>>> stats.cmpmu(mu=10, phi=np.log(2)).var().round(6)
np.float64(5.126693)
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_discrete

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation

__all__ = [
    "cmp",
    "cmpmean",
    "cmpmu",
    "dispersion_index",
    "heavy_tail_index",
    "log_z",
    "zero_inflation_index",
]

# SciPy gives up on an expected value after 1,000 terms, which overdispersion soon outgrows.
_MOST_TERMS = 1_000_000


def _log(value: ArrayLike) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):  # the kernel rejects what is not positive
        return np.log(np.asarray(value, dtype=float))


class _COMPoisson(rv_discrete):
    _family: ClassVar[Parametrisation]

    def _point(self, location: Any, dispersion: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return eta and phi."""
        if self._family == Parametrisation.CMP:
            return _log(location), _log(dispersion)
        return _log(location), np.where(np.isfinite(dispersion), dispersion, np.nan)

    def _mass(self, lower: Any, upper: Any, parameters: tuple) -> np.ndarray:
        return kernel.log_mass(self._family, lower, upper, *self._point(*parameters))[0]

    def _argcheck(self, *parameters: Any) -> np.ndarray:
        return self._mass(0, np.inf, parameters) == 0

    def _logpmf(self, k: Any, *parameters: Any) -> np.ndarray:
        return kernel.log_pmf(self._family, k, *self._point(*parameters))[0]

    def _pmf(self, k: Any, *parameters: Any) -> np.ndarray:
        return np.exp(self._logpmf(k, *parameters))

    def _logcdf(self, k: Any, *parameters: Any) -> np.ndarray:
        return self._mass(0, k, parameters)

    def _cdf(self, k: Any, *parameters: Any) -> np.ndarray:
        return np.exp(self._logcdf(k, *parameters))

    def _logsf(self, k: Any, *parameters: Any) -> np.ndarray:
        return self._mass(np.floor(k) + 1, np.inf, parameters)

    def _sf(self, k: Any, *parameters: Any) -> np.ndarray:
        return np.exp(self._logsf(k, *parameters))

    def _ppf(self, q: Any, *parameters: Any) -> np.ndarray:
        return kernel.quantile(self._family, q, *self._point(*parameters))

    def _isf(self, q: Any, *parameters: Any) -> np.ndarray:
        return kernel.quantile(self._family, q, *self._point(*parameters), upper_tail=True)

    def _stats(self, *parameters: Any) -> tuple[np.ndarray, ...]:
        s = kernel.describe(self._family, *self._point(*parameters))
        with np.errstate(all="ignore"):  # a variance that underflows leaves the shape undefined
            return s.mean, s.variance, s.third / s.variance**1.5, s.fourth / s.variance**2

    def _entropy(self, *parameters: Any) -> np.ndarray:
        return kernel.describe(self._family, *self._point(*parameters)).entropy

    def expect(self, *args: Any, **kwargs: Any) -> Any:
        """Return an expected value, as `scipy.stats.rv_discrete.expect` does."""
        return super().expect(*args, **{"maxcount": _MOST_TERMS, **kwargs})

    def _munp(self, n: int, *parameters: Any) -> np.ndarray:
        return np.vectorize(lambda *one: self.expect(lambda y: np.float64(y) ** n, one))(
            *parameters
        )

    def _shape_info(self) -> list[Any]:  # for scipy.stats.fit
        from scipy.stats._distn_infrastructure import _ShapeInfo

        least = 0 if self._family == Parametrisation.CMP else -np.inf
        return [
            _ShapeInfo(name.strip(), False, (lower, np.inf), (False, False))
            for name, lower in zip(self.shapes.split(","), (0, least), strict=True)
        ]

    def _rvs(self, *parameters: Any, size: Any = None, random_state: Any = None) -> np.ndarray:
        if not isinstance(random_state, np.random.Generator):  # SciPy's default is a RandomState
            random_state = np.random.default_rng(random_state.randint(2**32, size=4, dtype="u4"))
        return kernel.draw(random_state, self._family, *self._point(*parameters), size=size)


class _CMPmu(_COMPoisson):
    """COM-Poisson in the mean-type form, for mu > max(0, (1 - nu) / (2 nu)) with nu = exp(phi)."""

    _family = Parametrisation.CMPmu

    def rvs(self, *args: Any, **kwargs: Any) -> Any:
        """Draw counts, as `scipy.stats.rv_discrete.rvs` does."""
        try:
            return super().rvs(*args, **kwargs)
        except ValueError as error:
            if "Domain error" not in str(error):
                raise
            raise ValueError(
                f"mu must be positive and phi finite, and {kernel.EDGE_CONDITION}."
            ) from None


class _CMPmean(_COMPoisson):
    """COM-Poisson with exact mean mu > 0 and dispersion phi = log(nu)."""

    _family = Parametrisation.CMPmean


class _CMP(_COMPoisson):
    """COM-Poisson in the classical form, for lam > 0 and nu > 0, or nu = 0 and lam < 1."""

    _family = Parametrisation.CMP


cmpmu = _CMPmu(name="cmpmu", shapes="mu, phi")
cmpmean = _CMPmean(name="cmpmean", shapes="mu, phi")
cmp = _CMP(name="cmp", shapes="lam, nu")


def log_z(lam: ArrayLike, nu: ArrayLike) -> np.ndarray:
    """Return the log of the normaliser, the sum over j of ``lam**j / (j!)**nu``.

    Parameters
    ----------
    lam, nu : array_like
        The classical parameters. They broadcast.

    Returns
    -------
    numpy.ndarray or float
        Infinite where the series diverges (``nu = 0`` with ``lam >= 1``), and NaN for bad
        parameters or a mean beyond float64.
    """
    value = kernel.describe(Parametrisation.CMP, _log(lam), _log(nu)).log_z
    return np.where(np.equal(nu, 0) & np.greater_equal(lam, 1), np.inf, value)[()]


def dispersion_index(dist: Any) -> np.ndarray:
    """Return the variance over the mean: above 1 is overdispersed, below 1 underdispersed.

    Parameters
    ----------
    dist : frozen scipy.stats distribution
        Any count distribution, such as ``cmpmu(mu, phi)``.

    Returns
    -------
    numpy.ndarray or float
    """
    mean, variance = dist.stats("mv")
    return variance / mean


def zero_inflation_index(dist: Any) -> np.ndarray:
    """Return 1 + log P(Y = 0) / E[Y]: above 0, zeros are commoner than in a Poisson.

    Parameters
    ----------
    dist : frozen scipy.stats distribution
        Any count distribution, such as ``cmpmu(mu, phi)``.

    Returns
    -------
    numpy.ndarray or float
    """
    return 1 + dist.logpmf(0) / dist.mean()


def heavy_tail_index(dist: Any, y: ArrayLike) -> np.ndarray:
    """Return P(Y = y + 1) / P(Y = y), which tends to 1 as y grows if the tail is heavy.

    Parameters
    ----------
    dist : frozen scipy.stats distribution
        Any count distribution, such as ``cmpmu(mu, phi)``.
    y : array_like of int
        Where in the tail to look.

    Returns
    -------
    numpy.ndarray or float
    """
    return np.exp(dist.logpmf(np.add(y, 1.0)) - dist.logpmf(y))
