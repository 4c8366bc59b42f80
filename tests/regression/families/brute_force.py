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
    "NegativeBinomial": lambda mu, phi: stats.nbinom.pmf(
        COUNTS, np.exp(phi), special.expit(phi - mu)
    ),
    "NegativeBinomial1": lambda mu, phi: stats.nbinom.pmf(
        COUNTS, np.exp(phi + mu), special.expit(phi)
    ),
}


def modified(p, psi=None, hurdle=False, truncated=(None, None), censored=(None, None)):
    """The probabilities with extra zeros, then truncated, then censored."""
    if psi is not None:
        count = np.r_[0, p[1:] / p[1:].sum()] if hurdle else p
        p = special.expit(psi) * count + special.expit(-psi) * (COUNTS == 0)
    p = p * (np.clip(COUNTS, *_ends(truncated)) == COUNTS)
    return np.bincount(np.clip(COUNTS, *_ends(censored)).astype(int), p, len(COUNTS)) / p.sum()


def _ends(bounds):
    return bounds[0] or 0, np.inf if bounds[1] is None else bounds[1]
