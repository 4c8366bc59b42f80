"""Each family's probabilities of 0, 1, ..., by direct sums that share no code with the package."""

import numpy as np
from scipy import optimize, special, stats

COUNTS = np.arange(600)


def _com_poisson(log_lam, phi):
    return special.softmax(COUNTS * log_lam - np.exp(phi) * special.gammaln(COUNTS + 1))


def _cmpmu(mu, phi):
    nu = np.exp(phi)
    return _com_poisson(nu * np.log(np.exp(mu) + (nu - 1) / (2 * nu)), phi)


def _cmpmean(mu, phi):
    def excess(log_lam):
        return _com_poisson(log_lam, phi) @ COUNTS - np.exp(mu)

    return _com_poisson(optimize.brentq(excess, -40, 60, xtol=1e-15, rtol=1e-15), phi)


PMFS = {
    "CMPmu": _cmpmu,
    "CMPmean": _cmpmean,
    "CMP": lambda mu, phi: _com_poisson(mu, phi),
    "Poisson": lambda mu: stats.poisson.pmf(COUNTS, np.exp(mu)),
}
