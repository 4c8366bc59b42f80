"""The three parametrisations as SciPy distributions."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp import kernel
from pymc_cmp._private import scipy as internals
from pymc_cmp.stats import parents
from pymc_cmp.stats.base import CountDistribution, shape_moments
from pymc_cmp.stats.parents import Parent


def _exists(counts: Parent) -> np.ndarray:
    """Tell which rows have valid parameters, without compiling the kernel's entry for bounds."""
    return kernel.log_mass(counts.form, 0, np.inf, counts.eta, counts.phi, order=0)[0] == 0


class _COMPoisson(CountDistribution):
    _parent: ClassVar[Callable[..., Parent]]
    _least: ClassVar[dict[str, float]] = {"mu": 0, "phi": -np.inf}  # of each parameter

    def __init__(self, **options: Any) -> None:
        own = {"name": self._parent.__name__, "shapes": ", ".join(self._least)}
        super().__init__(**own | options)

    def _argcheck(self, *shapes: Any) -> np.ndarray:
        return _exists(self._parent(*shapes))

    def _centre(self, *shapes: Any) -> np.ndarray:
        return self._parent(*shapes).centre()

    # scipy.stats.make_distribution skips _argcheck, and so would meet the barrier past the edge.
    def _logpmf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        counts = self._parent(*shapes, **named)
        log_p = kernel.log_pmf(counts.form, k, counts.eta, counts.phi)[0]
        return np.where(_exists(counts), log_p, np.nan)

    def _log_mass(self, start: Any, stop: Any, *shapes: Any, **named: Any) -> np.ndarray:
        counts = self._parent(*shapes, **named)
        log_p = kernel.log_mass(counts.form, start, stop, counts.eta, counts.phi, order=0)[0]
        return np.where(_exists(counts), log_p, np.nan)

    def _ppf(self, q: Any, *shapes: Any, **named: Any) -> np.ndarray:
        counts = self._parent(*shapes, **named)
        return kernel.quantile(counts.form, q, counts.eta, counts.phi)

    def _isf(self, q: Any, *shapes: Any, **named: Any) -> np.ndarray:
        counts = self._parent(*shapes, **named)
        return kernel.quantile(counts.form, q, counts.eta, counts.phi, upper_tail=True)

    def _stats(self, *shapes: Any, moments: str = "mv", **named: Any) -> tuple[np.ndarray, ...]:
        return shape_moments(*self._parent(*shapes, **named).cumulants())

    def _entropy(self, *shapes: Any, **named: Any) -> np.ndarray:
        return self._parent(*shapes, **named).entropy()

    def _draw(self, rng: np.random.Generator, size: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return self._parent(*shapes, **named).draw(rng, size)

    def _shape_info(self) -> list[Any]:  # for scipy.stats.fit
        return [internals.real_shape(k, v) for k, v in self._least.items()]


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

    _parent = staticmethod(parents.cmpmu)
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

    _parent = staticmethod(parents.cmpmean)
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

    _parent = staticmethod(parents.cmp)
    _domain = "lam and nu must be positive or 0, and lam below 1 if nu is 0"
    _least: ClassVar = {"lam": 0, "nu": 0}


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
    value = parents.cmp(lam, nu).describe().log_z
    return np.where(np.equal(nu, 0) & np.greater_equal(lam, 1), np.inf, value)[()]
