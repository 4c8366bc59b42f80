"""The three parametrisations as SciPy distributions.

Each has P(Y = y) = lam^y / (y!)^nu / Z(lam, nu), and they differ in how their parameters give lam
and nu. The kernel does the arithmetic. The methods here are the hooks that SciPy calls.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp import kernel
from pymc_cmp._private import scipy as internals
from pymc_cmp.stats import parents
from pymc_cmp.stats.base import CountDistribution, Shape, shape_moments
from pymc_cmp.stats.parents import Numbers, Parent


def _exists(counts: Parent) -> np.ndarray:
    """Tell which rows have valid parameters, without compiling the kernel's entry for bounds."""
    log_total = kernel.log_mass(counts.form, 0, np.inf, counts.eta, counts.phi, order=0)[0]
    return log_total == 0


class _COMPoisson(CountDistribution):
    """What the three parametrisations share."""

    # Takes the parameters to the kernel's form. The distribution is named after it.
    _parent: ClassVar[Callable[..., Parent]]
    # The names of the parameters in order, each with its least value.
    _lower_limits: ClassVar[dict[str, float]] = {"mu": 0, "phi": -np.inf}

    def __init__(self, **options: Any) -> None:
        defaults = {"name": self._parent.__name__, "shapes": ", ".join(self._lower_limits)}
        super().__init__(**(defaults | options))

    def _argcheck(self, *shapes: np.ndarray) -> np.ndarray:
        return _exists(self._parent(*shapes))

    def _centre(self, *shapes: np.ndarray) -> np.ndarray:
        return self._parent(*shapes).centre()

    # scipy.stats.make_distribution skips _argcheck, and so would meet the barrier past the edge.
    def _logpmf(self, k: np.ndarray, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        counts = self._parent(*shapes, **named)
        log_p = kernel.log_pmf(counts.form, k, counts.eta, counts.phi)[0]
        return np.where(_exists(counts), log_p, np.nan)

    def _log_mass(
        self, start: Numbers, stop: Numbers, *shapes: np.ndarray, **named: np.ndarray
    ) -> np.ndarray:
        counts = self._parent(*shapes, **named)
        log_p = kernel.log_mass(counts.form, start, stop, counts.eta, counts.phi, order=0)[0]
        return np.where(_exists(counts), log_p, np.nan)

    def _ppf(self, q: np.ndarray, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        counts = self._parent(*shapes, **named)
        return kernel.quantile(counts.form, q, counts.eta, counts.phi)

    def _isf(self, q: np.ndarray, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        counts = self._parent(*shapes, **named)
        return kernel.quantile(counts.form, q, counts.eta, counts.phi, upper_tail=True)

    def _stats(
        self, *shapes: np.ndarray, moments: str = "mv", **named: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        return shape_moments(*self._parent(*shapes, **named).cumulants())

    def _entropy(self, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return self._parent(*shapes, **named).entropy()

    def _draw(
        self, rng: np.random.Generator, size: Shape, *shapes: np.ndarray, **named: np.ndarray
    ) -> np.ndarray:
        return self._parent(*shapes, **named).draw(rng, size)

    def _shape_info(self) -> list[object]:
        """Describe the parameters for `scipy.stats.fit`."""
        return [internals.real_shape(name, least) for name, least in self._lower_limits.items()]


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
    _lower_limits: ClassVar = {"lam": 0, "nu": 0}


cmpmu = _CMPmu()
cmpmean = _CMPmean()
cmp = _CMP()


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
    log_normaliser = parents.cmp(lam, nu).describe().log_z
    diverges = np.equal(nu, 0) & np.greater_equal(lam, 1)
    return np.where(diverges, np.inf, log_normaliser)[()]
