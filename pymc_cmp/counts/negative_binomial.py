"""The negative binomial's probabilities and moments, accurate all the way to the Poisson."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_cmp.counts.derivatives import IMPOSSIBLE, Derivatives, take
from pymc_cmp.counts.incomplete_beta import log_fraction
from pymc_cmp.counts.moments import Moments
from pymc_cmp.counts.scan import least_count

Counts = np.ndarray | float
RowParameters = dict[str, np.ndarray]
"""Holds log mu under "mu", and log alpha under "phi"."""

# At this log alpha, no count that float64 holds can tell the distribution from a Poisson.
_POISSON = 120.0
# From here Stirling's series, with these coefficients of 1 / x, 1 / x^3, ..., is good to 1e-16.
_STIRLING_FROM, _STIRLING = 30.0, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)
# SciPy's incomplete beta function is used for a probability down to this.
_UNDERFLOW = 1e-250
# Draws outside their range are tried again this often, and then taken from the inverse CDF.
_TRIES = 30


def natural(at: RowParameters) -> tuple[np.ndarray, np.ndarray]:
    """Return mu and alpha."""
    return np.exp(at["mu"]), np.exp(np.minimum(at["phi"], _POISSON))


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


def _far_side(count: np.ndarray, at: RowParameters, is_upper: bool, exact: bool) -> Derivatives:
    """Return log P(Y >= count) or log P(Y < count), whichever lies away from the mean."""
    eta = Derivatives.of("mu", at["mu"], exact)
    log_alpha = Derivatives.of("phi", np.minimum(at["phi"], _POISSON), exact)
    alpha, odds, counts = log_alpha.exp(), (eta - log_alpha).exp(), Derivatives(count)
    front = log_pmf(count, at, exact) + (odds + 1.0).log()
    if is_upper:
        return front + log_fraction(counts, alpha, odds)
    return front - eta + np.log(count) + log_fraction(alpha, counts, odds.inverse())


def _sides(count: Counts, at: RowParameters, derivatives: bool) -> tuple[Derivatives, Derivatives]:
    """Return log P(Y < count) and log P(Y >= count), each to its own relative accuracy."""
    count, mu, alpha = np.broadcast_arrays(count, *natural(at))
    at = {name: at[name] for name in ("mu", "phi")}
    is_upper = (count > 1) & (count + 1 > mu * (1 + 1 / alpha))
    far = Derivatives(np.where(mu + alpha < np.inf, -np.inf, np.nan))
    if (rows := count == 1).any():
        far = far.put(rows, log_pmf(0.0, take(at, rows), derivatives))
    rows = (count > 1) & (count < np.inf) & (mu + alpha < np.inf)
    if rows.any() and not derivatives:
        c, a, q = count[rows], alpha[rows], (mu / (mu + alpha))[rows]
        upper, values = is_upper[rows], np.empty(len(c))
        values[upper] = special.betainc(c[upper], a[upper], q[upper])
        values[~upper] = special.betaincc(c[~upper], a[~upper], q[~upper])
        far = far.put(rows, Derivatives(np.log(values)))
        # Near 1, q has lost the digits of 1 - q.
        rows = rows & ~((far.value > np.log(_UNDERFLOW)) & (alpha > 1e-4 * mu))
    for upper in (True, False):
        if (some := rows & (is_upper == upper)).any():
            far = far.put(some, _far_side(count[some], take(at, some), upper, derivatives))
    near = far.complement()
    return near.where(is_upper, far), far.where(is_upper, near)


@np.errstate(all="ignore")
def log_mass(lower: Counts, upper: Counts, at: RowParameters, derivatives: bool) -> Derivatives:
    """Return log P(lower <= Y <= upper), as the difference of the two lesser tails."""
    before, onwards = _sides(lower, at, derivatives)
    through, after = _sides(upper + 1, at, derivatives)
    is_upper = onwards.value < through.value
    whole, part = onwards.where(is_upper, through), after.where(is_upper, before)
    is_empty = (lower > upper) | (whole.value == -np.inf)
    return IMPOSSIBLE.where(is_empty, whole + (part - whole).complement())


@np.errstate(all="ignore")
def moments(at: RowParameters, lower: Counts, upper: Counts) -> Moments:
    """Return the moments in a range, from (y + 1) p(y + 1) = (y + alpha) p(y) mu / (mu + alpha).

    That gives E[(Y - mu) g(Y)] for any g, from lower moments and one term at each end of the range.
    """
    (mu, alpha), total = natural(at), log_mass(lower, upper, at, True)
    odds = (Derivatives.of("mu", at["mu"], True) - Derivatives.of("phi", np.log(alpha), True)).exp()
    ends = []
    for end, sign in [(np.maximum(lower, 0), 1.0), (upper + 1, -1.0)]:
        end = np.where(end < np.inf, end, 0)
        ends.append(
            (end - mu, (log_pmf(end, at, True) - total).exp() * (odds + 1.0) * (sign * end))
        )
    about_mu: list = [np.ones(1)]
    for k in range(4):
        steps = sum(
            special.comb(k, j)
            * (odds.value * about_mu[j + 1] + mu * (1 + odds.value) * about_mu[j])
            for j in range(k)
        )
        about_mu.append(steps + sum(gap**k * term.value for gap, term in ends))
    _, d, second, third, fourth = about_mu
    variance = second - d**2
    third = third - d * (3 * variance + d**2)
    fourth = fourth - d * (4 * third + d * (6 * variance + d**2)) - 3 * variance**2
    slopes = (ends[0][1] + ends[1][1]).first
    return Moments(mu + d, variance, third, fourth, slopes | {"mu": slopes["mu"] + mu})


def draw(
    rng: np.random.Generator,
    at: RowParameters,
    lower: Counts,
    upper: Counts,
    unconfined: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Draw a count in the range for each row. ``unconfined`` draws for a mask of the rows."""
    mu, alpha, lower, upper = np.broadcast_arrays(*natural(at), lower, upper)
    counts, rows = np.zeros(mu.shape, np.int64), np.ones(mu.shape, bool)

    def gamma_poisson(rows: np.ndarray) -> np.ndarray:
        rates = rng.gamma(alpha[rows], mu[rows] / alpha[rows])
        if not (rates < 1e18).all():
            raise ValueError("Cannot draw counts above 1e18. Use narrower priors.")
        return rng.poisson(rates)

    for _ in range(_TRIES):
        counts[rows] = (unconfined or gamma_poisson)(rows)
        if not (rows := (counts < lower) | (counts > upper)).any():
            return counts
    at, lower, upper = take(at, rows), lower[rows], upper[rows]
    target = log_mass(lower, upper, at, False).value - rng.standard_exponential(len(lower))

    def is_enough(y: np.ndarray, j: np.ndarray) -> np.ndarray:
        some = {name: x if x.size == 1 else x[j] for name, x in at.items()}
        return log_mass(lower[j], np.minimum(y, upper[j]), some, False).value >= target[j]

    counts[rows] = least_count(is_enough, lower + 0.0, np.arange(len(lower)))
    return counts
