"""The negative binomial's probabilities and moments, accurate all the way to the Poisson."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_cmp import kernel
from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.kernel.arrays import call
from pymc_cmp.kernel.constants import LARGEST_COUNT, POISSON_PHI

Counts = np.ndarray | float
RowParameters = dict[str, np.ndarray]
"""Holds log mu under "mu", and log alpha under "phi"."""

_FORM = kernel.Parametrisation.NegativeBinomial
# From here Stirling's series, with these coefficients of 1 / x, 1 / x^3, ..., is good to 1e-16.
_STIRLING_FROM, _STIRLING = 30.0, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)
# Draws outside their range are tried again this often, and then left to the kernel.
_TRIES = 30
# With mu and mu / alpha below exp of this, no rate passes the 1e18 that a Poisson draw can take.
_LOG_WIDEST = 35.0


def natural(at: RowParameters) -> tuple[np.ndarray, np.ndarray]:
    """Return mu and alpha. A larger alpha than this one would change nothing."""
    largest_phi = POISSON_PHI + np.maximum(at["mu"] - np.log(LARGEST_COUNT), 0)
    is_huge = np.any(largest_phi > POISSON_PHI)  # Otherwise an alpha that rows share stays single.
    return np.exp(at["mu"]), np.exp(np.minimum(at["phi"], largest_phi if is_huge else POISSON_PHI))


def _rising(y: Counts, alpha: np.ndarray, order: int) -> np.ndarray:
    """Return log(Gamma(y + alpha) / Gamma(alpha) / alpha^y), or a derivative of it by log alpha."""
    top, share = y + alpha, y / (y + alpha)
    result = np.zeros(top.shape)
    if (is_large := alpha >= _STIRLING_FROM).any():  # There, the gamma functions would cancel.
        growth = np.log1p(y / alpha)
        slope = alpha * growth - y + share / 2
        result = [(top - 0.5) * growth - y, slope, slope + share * (y + share / 2 - 1)][order]
        for k, c in zip((1, 3, 5, 7), _STIRLING, strict=True):
            first = -k * (1 - share)
            factors = [1, first, first * (first + share)][order], (-k) ** order
            result = result + c * (factors[0] * top**-k - factors[1] * alpha**-k)
    if is_large.all():
        return result
    if order == 0:
        plain = special.gammaln(top) - special.gammaln(alpha) - y * np.log(alpha)
    else:
        plain = alpha * (special.digamma(top) - special.digamma(alpha))
        plain += -y if order == 1 else alpha**2 * (_trigamma(top) - _trigamma(alpha))
    return np.where(is_large, result, plain)


def _trigamma(x: np.ndarray) -> np.ndarray:
    values, places = np.unique(x, return_inverse=True)  # It is slow, and counts repeat.
    return special.zeta(2, values)[places].reshape(x.shape)


@np.errstate(all="ignore")
def log_pmf(
    y: Counts, at: RowParameters, derivatives: bool, log_factorial: Counts | None = None
) -> Derivatives:
    """Return log P(Y = y)."""
    mu, alpha = natural(at)
    log_factorial = special.gammaln(y + 1.0) if log_factorial is None else log_factorial
    growth = np.log1p(mu / alpha)
    value = y * at["mu"] - log_factorial + _rising(y, alpha, 0) - (y + alpha) * growth
    if not derivatives:
        return Derivatives(value)
    p, q = alpha / (mu + alpha), mu / (mu + alpha)
    score, curvature = (y - mu) * p, -(y + alpha) * p * q
    by_phi = (y + alpha) * q - alpha * growth
    second = {
        ("mu", "mu"): curvature,
        ("mu", "phi"): score * q,
        ("phi", "phi"): _rising(y, alpha, 2) + curvature + alpha * (2 * q - growth),
    }
    return Derivatives(value, {"mu": score, "phi": _rising(y, alpha, 1) + by_phi}, second)


def log_mass_within(
    start: Counts, stop: Counts, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool
) -> Derivatives:
    """Return log P(start <= Y <= stop | lower <= Y <= upper)."""
    order = 2 if derivatives else 0
    jets = kernel.log_mass_within(_FORM, start, stop, lower, upper, at["mu"], at["phi"], order)
    return Derivatives.from_kernel(jets, derivatives)


def moments(at: RowParameters, lower: Counts, upper: Counts) -> Moments:
    """Return the moments of the count confined to a range."""
    rows = call("negative_binomial_moments", (_FORM,), at["mu"], at["phi"], lower, upper)
    return Moments(rows[0], rows[1], rows[2], rows[3], {"mu": rows[4], "phi": rows[5]})


def draw(
    rng: np.random.Generator,
    at: RowParameters,
    lower: Counts,
    upper: Counts,
    unconfined: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Draw a count in the range for each row. ``unconfined`` draws for a mask of the rows."""
    with np.errstate(over="ignore"):
        mu, alpha = natural(at)
    eta, phi, mu, alpha, lower, upper = np.broadcast_arrays(
        at["mu"], at["phi"], mu, alpha, lower, upper
    )

    def gamma_poisson(rows: np.ndarray) -> np.ndarray:
        rates = rng.gamma(alpha[rows], mu[rows] / alpha[rows])
        if not (rates < 1e18).all():
            raise ValueError("Cannot draw counts above 1e18. Use narrower priors.")
        return rng.poisson(rates)

    # Under an upper bound a draw exists even where an unconfined one would overflow.
    is_too_wide = (upper < np.inf) & (np.maximum(eta, eta - phi) > _LOG_WIDEST)
    counts = np.zeros(mu.shape, np.int64)
    is_pending = ~is_too_wide
    for _ in range(_TRIES):
        counts[is_pending] = (unconfined or gamma_poisson)(is_pending)
        is_pending &= (counts < lower) | (counts > upper)
        if not is_pending.any():
            break
    rows = is_pending | is_too_wide
    if rows.any():
        counts[rows] = kernel.draw(rng, _FORM, eta[rows], phi[rows], None, lower[rows], upper[rows])
    return counts
