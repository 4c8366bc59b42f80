"""The negative binomial's probabilities and moments, accurate all the way to the Poisson.

With the mean mu and the variance mu + mu^2 / alpha,

    log P(Y = y) = y log mu - log y! + R - (y + alpha) G,
    R = log(Gamma(y + alpha) / Gamma(alpha) / alpha^y),    G = log(1 + mu / alpha).

As alpha grows, R goes to 0 and (y + alpha) G to mu, which leaves the Poisson with nothing
cancelled. The predictors are eta = log mu and phi = log alpha. With p = alpha / (mu + alpha),
q = 1 - p, and primes for derivatives by phi,

    d/d eta = (y - mu) p                          d2/d eta2 = -(y + alpha) p q
    d/d phi = R' + (y + alpha) q - alpha G        d2/d eta d phi = (y - mu) p q
    d2/d phi2 = R'' - (y + alpha) p q + alpha (2 q - G)

Sums over a range of counts have no such form, and are left to the kernel.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import special

from pymc_cmp import kernel
from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.kernel.arrays import call
from pymc_cmp.kernel.constants import LARGEST_COUNT, POISSON_PHI

Counts = np.ndarray | float
"""Counts or bounds on them, which broadcast with the rows."""
RowParameters = dict[str, np.ndarray]
"""Holds log mu under "mu", and log alpha under "phi"."""

_FORM = kernel.Parametrisation.NegativeBinomial
# Stirling's series for log Gamma(x): the coefficient of x^-k, for each k.
_STIRLING = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680}
# From this x on, those four terms are good to 1e-16.
_STIRLING_FROM = 30.0
# Draws outside their range are tried again this often, and then left to the kernel.
_TRIES = 30
# The largest rate that NumPy's Poisson draw can take, roughly.
_LARGEST_RATE = 1e18
# With mu and mu / alpha below exp of this, no rate that is drawn comes to that.
_LOG_WIDEST = 35.0


def natural(at: RowParameters) -> tuple[np.ndarray, np.ndarray]:
    """Return mu and alpha, with alpha capped where the count is Poisson to the last bit."""
    # POISSON_PHI serves up to the largest count. Past that, the cap keeps its ratio to mu.
    largest_phi = POISSON_PHI + np.maximum(at["mu"] - np.log(LARGEST_COUNT), 0)
    # Only a huge mean needs a cap of its own. One cap keeps single an alpha that all rows share.
    cap = largest_phi if np.any(largest_phi > POISSON_PHI) else POISSON_PHI
    return np.exp(at["mu"]), np.exp(np.minimum(at["phi"], cap))


@np.errstate(all="ignore")
def log_pmf(
    y: Counts, at: RowParameters, derivatives: bool, log_factorial: Counts | None = None
) -> Derivatives:
    """Return log P(Y = y). A caller that has log y! at hand passes it as ``log_factorial``."""
    mu, alpha = natural(at)
    if log_factorial is None:
        log_factorial = special.gammaln(y + 1.0)
    growth = np.log1p(mu / alpha)  # G
    value = y * at["mu"] - log_factorial + _log_rising(y, alpha, order=0) - (y + alpha) * growth
    if not derivatives:
        return Derivatives(value)

    p = alpha / (mu + alpha)
    q = mu / (mu + alpha)
    by_eta = (y - mu) * p
    by_phi = _log_rising(y, alpha, order=1) + ((y + alpha) * q - alpha * growth)
    by_eta_twice = -(y + alpha) * p * q
    by_phi_twice = _log_rising(y, alpha, order=2) + by_eta_twice + alpha * (2 * q - growth)
    first = {"mu": by_eta, "phi": by_phi}
    second = {("mu", "mu"): by_eta_twice, ("mu", "phi"): by_eta * q, ("phi", "phi"): by_phi_twice}
    return Derivatives(value, first, second)


def _log_rising(y: Counts, alpha: np.ndarray, order: Literal[0, 1, 2]) -> np.ndarray:
    """Return R = log(Gamma(y + alpha) / Gamma(alpha) / alpha^y), or a derivative by log alpha."""
    is_large = alpha >= _STIRLING_FROM
    if not is_large.any():
        return _log_rising_by_gamma(y, alpha, order)
    by_stirling = _log_rising_by_stirling(y, alpha, order)
    if is_large.all():
        return by_stirling
    return np.where(is_large, by_stirling, _log_rising_by_gamma(y, alpha, order))


def _log_rising_by_gamma(y: Counts, alpha: np.ndarray, order: Literal[0, 1, 2]) -> np.ndarray:
    """Return R, R' or R'' from the gamma functions, which cancel if alpha is large."""
    top = y + alpha
    if order == 0:
        return special.gammaln(top) - special.gammaln(alpha) - y * np.log(alpha)
    digammas = alpha * (special.digamma(top) - special.digamma(alpha))
    if order == 1:
        return digammas - y
    return digammas + alpha**2 * (_trigamma(top) - _trigamma(alpha))


def _log_rising_by_stirling(y: Counts, alpha: np.ndarray, order: Literal[0, 1, 2]) -> np.ndarray:
    """Return R, R' or R'' for a large alpha, from Stirling's series for both gamma functions.

    With top = y + alpha, R = (top - 1/2) log(top / alpha) - y + sum_k c_k (top^-k - alpha^-k).
    """
    top = y + alpha
    share = y / top
    log_ratio = np.log1p(y / alpha)
    if order == 0:
        result = (top - 0.5) * log_ratio - y
    else:
        result = alpha * log_ratio - y + share / 2
        if order == 2:
            result = result + share * (y + share / 2 - 1)

    for k, coefficient in _STIRLING.items():
        top_term = top**-k
        if order > 0:
            rate = -k * (1 - share)  # The derivative of log(top^-k).
            factor = rate if order == 1 else rate * (rate + share)
            top_term = factor * top_term
        alpha_term = (-k) ** order * alpha**-k
        result = result + coefficient * (top_term - alpha_term)
    return result


def _trigamma(x: np.ndarray) -> np.ndarray:
    """Evaluate the trigamma once for each distinct value, as it is slow and counts repeat."""
    values, places = np.unique(x, return_inverse=True)
    return special.zeta(2, values)[places].reshape(x.shape)


def log_mass_within(
    start: Counts, stop: Counts, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool
) -> Derivatives:
    """Return log P(start <= Y <= stop | lower <= Y <= upper)."""
    order = 2 if derivatives else 0
    jets = kernel.log_mass_within(_FORM, start, stop, lower, upper, at["mu"], at["phi"], order)
    return Derivatives.from_kernel(jets, derivatives)


def moments(at: RowParameters, lower: Counts, upper: Counts) -> Moments:
    """Return the moments of the count, given that lower <= Y <= upper."""
    mean, variance, third, fourth, mean_by_eta, mean_by_phi = call(
        "negative_binomial_moments", (_FORM,), at["mu"], at["phi"], lower, upper
    )
    return Moments(mean, variance, third, fourth, {"mu": mean_by_eta, "phi": mean_by_phi})


def draw(
    rng: np.random.Generator,
    at: RowParameters,
    lower: Counts,
    upper: Counts,
    unconfined: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Draw a count from lower to upper for each row.

    Counts are drawn without the bounds, and again if they fall outside. The kernel, which is
    slower, draws for the rows that keep failing.

    ``unconfined`` takes a boolean mask of the rows, and draws for those without the bounds. By
    default it draws a Poisson count whose rate is a gamma variable.
    """
    with np.errstate(over="ignore"):
        mu, alpha = natural(at)
    eta, phi, mu, alpha, lower, upper = np.broadcast_arrays(
        at["mu"], at["phi"], mu, alpha, lower, upper
    )

    def gamma_poisson(rows: np.ndarray) -> np.ndarray:
        rates = rng.gamma(alpha[rows], mu[rows] / alpha[rows])
        if not (rates < _LARGEST_RATE).all():
            raise ValueError("Cannot draw counts above 1e18. Use narrower priors.")
        return rng.poisson(rates)

    if unconfined is None:
        unconfined = gamma_poisson

    # Under an upper bound a draw exists even where an unconfined one would overflow.
    is_too_wide = (upper < np.inf) & (np.maximum(eta, eta - phi) > _LOG_WIDEST)
    counts = np.zeros(mu.shape, np.int64)
    is_pending = ~is_too_wide
    for _ in range(_TRIES):
        counts[is_pending] = unconfined(is_pending)
        is_pending &= (counts < lower) | (counts > upper)
        if not is_pending.any():
            break

    rows = is_pending | is_too_wide
    if rows.any():
        counts[rows] = kernel.draw(
            rng, _FORM, eta[rows], phi[rows], lower=lower[rows], upper=upper[rows]
        )
    return counts
