"""How far a count distribution is from a Poisson, by the indexes of Ribeiro Jr et al. (2018)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats.distributions import rv_frozen


def dispersion_index(dist: rv_frozen) -> np.ndarray:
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


def zero_inflation_index(dist: rv_frozen) -> np.ndarray:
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


def heavy_tail_index(dist: rv_frozen, y: ArrayLike) -> np.ndarray:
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
