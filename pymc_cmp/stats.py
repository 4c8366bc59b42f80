"""The COM-Poisson distributions for SciPy, and the indexes of Ribeiro Jr et al. (2018).

``cmpmu(mu, phi)``, ``cmpmean(mu, phi)`` and ``cmp(lam, nu)`` are `scipy.stats.rv_discrete`
distributions with the parameters of `~pymc_cmp.CMPmu`, `~pymc_cmp.CMPmean` and `~pymc_cmp.CMP`.
As elsewhere in SciPy, bad parameters give NaN, and an error from ``rvs``.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_discrete

from pymc_cmp import kernel
from pymc_cmp._private import scipy as internals
from pymc_cmp._storage import State, Stored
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


class _COMPoisson(Stored, rv_discrete):
    _form: ClassVar[Parametrisation]
    _domain: ClassVar[str]
    _least: ClassVar[dict[str, float]] = {"mu": 0, "phi": -np.inf}  # of each parameter

    def __init__(self, **options: Any) -> None:
        own = {"name": self._form.name.lower(), "shapes": ", ".join(self._least)}
        super().__init__(**own | options)
        # Not as _munp, which SciPy's newer interface would prefer to the exact mean and variance.
        self.generic_moment = np.vectorize(self._raw_moment, otypes="d")

    def _state(self) -> State:
        return {"seed": self.random_state}

    def _restore(self, state: State) -> None:
        _COMPoisson.__init__(self, **state)

    def _point(self, mu: Any, phi: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return eta and phi."""
        return _log(mu), np.where(np.isfinite(phi), phi, np.nan)

    def _call(self, function: Any, values: tuple, shapes: tuple, named: dict[str, Any]) -> Any:
        """Call the kernel. `scipy.stats.make_distribution` names the shapes, and checks no edge."""
        point = self._point(*shapes, **named)
        exists = kernel.log_mass(self._form, 0, np.inf, *point)[0] == 0
        return np.where(exists, function(self._form, *values, *point)[0], np.nan)

    def _argcheck(self, *shapes: Any) -> np.ndarray:
        return kernel.log_mass(self._form, 0, np.inf, *self._point(*shapes))[0] == 0

    def _logpmf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return self._call(kernel.log_pmf, (k,), shapes, named)

    def _pmf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return np.exp(self._logpmf(k, *shapes, **named))

    def _logcdf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return self._call(kernel.log_mass, (0, k), shapes, named)

    def _cdf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return np.exp(self._logcdf(k, *shapes, **named))

    def _logsf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return self._call(kernel.log_mass, (np.floor(k) + 1, np.inf), shapes, named)

    def _sf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return np.exp(self._logsf(k, *shapes, **named))

    def _ppf(self, q: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return kernel.quantile(self._form, q, *self._point(*shapes, **named))

    def _isf(self, q: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return kernel.quantile(self._form, q, *self._point(*shapes, **named), upper_tail=True)

    def _stats(self, *shapes: Any, moments: str = "mv", **named: Any) -> tuple[np.ndarray, ...]:
        s = kernel.describe(self._form, *self._point(*shapes, **named))
        with np.errstate(all="ignore"):  # a variance that underflows leaves the shape undefined
            return s.mean, s.variance, s.third / s.variance**1.5, s.fourth / s.variance**2

    def _entropy(self, *shapes: Any, **named: Any) -> np.ndarray:
        return kernel.describe(self._form, *self._point(*shapes, **named)).entropy

    def expect(self, *args: Any, **kwargs: Any) -> Any:
        """Return an expected value, as `scipy.stats.rv_discrete.expect` does."""
        return super().expect(*args, **{"maxcount": _MOST_TERMS, **kwargs})

    def _raw_moment(self, n: int, *shapes: Any) -> Any:
        return self.expect(lambda y: np.float64(y) ** n, shapes)

    def _shape_info(self) -> list[Any]:  # for scipy.stats.fit
        return [internals.real_shape(k, v) for k, v in self._least.items()]

    def rvs(self, *args: Any, random_state: Any = None, **kwargs: Any) -> Any:
        """Draw counts, as `scipy.stats.rv_discrete.rvs` does."""
        if not np.all(self._argcheck(*internals.shapes(self, *args, **kwargs))):
            raise ValueError(f"Domain error in arguments: {self._domain}.")
        return super().rvs(*args, random_state=random_state, **kwargs)

    def _rvs(self, *shapes: Any, size: Any, random_state: Any, **named: Any) -> np.ndarray:
        if not isinstance(random_state, np.random.Generator):  # SciPy's default is a RandomState
            random_state = np.random.default_rng(random_state.randint(2**32, size=4, dtype="u4"))
        return kernel.draw(random_state, self._form, *self._point(*shapes, **named), size=size)


class _CMPmu(_COMPoisson, kind="stats.cmpmu"):
    """The COM-Poisson in the mean-type form, ``cmpmu(mu, phi)``.

    ``mu`` is about the mean, and ``mu / nu`` about the variance, where ``nu = exp(phi)``. So
    ``phi = 0`` is the Poisson, and a higher ``phi`` is less variable. The form exists only for
    ``mu > (1 - nu) / (2 nu)``: for low counts with strong overdispersion, use `cmpmean`.

    Examples
    --------
    Half the variance of a Poisson, and then a ``mu`` past the edge:

    >>> stats.cmpmu(mu=[10, 0.5], phi=np.log([2, 0.2])).var().round(3)
    array([5.127,   nan])
    """

    _form = Parametrisation.CMPmu
    _domain = f"mu must be positive and phi finite, and {kernel.EDGE_CONDITION}"


class _CMPmean(_COMPoisson, kind="stats.cmpmean"):
    """The COM-Poisson with exact mean ``mu``, ``cmpmean(mu, phi)``.

    ``phi`` changes the spread and leaves the mean alone. At 0 this is the Poisson. As ``phi`` falls
    it tends to the geometric, and as it rises, to the one or two whole numbers next to ``mu``.
    A ``mu`` of 0 is a certain zero.

    Examples
    --------
    With a mean of 3, the variance runs from the geometric's 12 down to 0:

    >>> stats.cmpmean(mu=3, phi=[-10, 0, 5]).var().round(2)
    array([12.,  3.,  0.])
    """

    _form = Parametrisation.CMPmean
    _domain = "mu must be positive or 0, and phi finite"


class _CMP(_COMPoisson, kind="stats.cmp"):
    """The COM-Poisson in its classical form, ``cmp(lam, nu)``.

    The probability of ``y`` is ``lam / y**nu`` times that of ``y - 1``. So ``nu = 1`` is the
    Poisson, and ``nu = 0``, with ``lam < 1``, the geometric. ``lam`` is not the mean: the mode is
    the whole part of ``lam ** (1 / nu)``.

    Examples
    --------
    One ``lam`` gives very different means:

    >>> stats.cmp(lam=9, nu=[0.5, 1, 2]).mean().round(1)
    array([81.5,  9. ,  2.7])
    """

    _form = Parametrisation.CMP
    _domain = "lam and nu must be positive or 0, and lam below 1 if nu is 0"
    _least: ClassVar = {"lam": 0, "nu": 0}

    def _point(self, lam: Any, nu: Any) -> tuple[np.ndarray, np.ndarray]:
        return _log(lam), _log(nu)


cmpmu, cmpmean, cmp = _CMPmu(), _CMPmean(), _CMP()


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

    Examples
    --------
    >>> stats.log_z(lam=1000, nu=1).round(6)  # for the Poisson, Z is exp(lam), which overflows
    np.float64(1000.0)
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

    Examples
    --------
    >>> stats.dispersion_index(stats.cmpmean(50, np.log([0.5, 2]))).round(1)  # about 1 / nu
    array([2. , 0.5])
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

    Examples
    --------
    >>> stats.zero_inflation_index(stats.cmpmean(2, [-1, 1])).round(2)
    array([ 0.27, -0.79])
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

    Examples
    --------
    >>> stats.heavy_tail_index(stats.cmp(8, 2), [1, 3, 19]).round(2)  # lam / (y + 1)**nu
    array([2.  , 0.5 , 0.02])
    """
    return np.exp(dist.logpmf(np.add(y, 1.0)) - dist.logpmf(y))
