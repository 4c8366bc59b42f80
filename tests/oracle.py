"""The distribution by brute force in extended precision, sharing no code with the package."""

import mpmath
import numpy as np
import pytest
from scipy.special import gammaln

LONG = np.longdouble


class Oracle:
    """Every term within exp(-depth) of the largest, from running sums of term ratios."""

    def __init__(self, family, loc, phi, depth=60):
        if np.finfo(LONG).eps > 1e-18:  # as on Windows and Apple's processors
            pytest.skip("The oracle needs extended precision.")
        self.nu, self.depth = np.exp(LONG(phi)), depth
        loc, nu = LONG(loc), self.nu
        if family == "CMP":
            self._sum(np.log(loc))
        elif family == "CMPmu":
            self._sum(nu * np.log(loc - np.expm1(-LONG(phi)) / 2))
        else:
            self._solve(loc)

    def _solve(self, mu):
        low, high = -np.log1p(1 / mu) - LONG(1e-9), self.nu * np.log1p(mu) + LONG(1e-9)
        guess = high
        for _ in range(600):
            self._sum(guess)
            excess = (self.p * (self.y - mu)).sum()
            low, high = (low, guess) if excess > 0 else (guess, high)
            step = excess / self.var if self.var > 0 else np.inf
            if abs(step) * max(1, self.var**0.5) < 1e-14 or abs(step) < 1e-18 * abs(guess):
                return
            guess = guess - step if low < guess - step < high else (low + high) / 2
        raise AssertionError("the oracle did not converge")

    def _sum(self, log_lam):
        mode, width = int(np.exp(log_lam / self.nu)), 32
        while True:
            up = np.cumsum(log_lam - self.nu * np.log(np.arange(1, width, dtype=LONG) + mode))
            if up[-1] < -self.depth:
                break
            width *= 2
        below = np.arange(mode, max(mode - width, 0), -1).astype(LONG)
        down = np.cumsum(self.nu * np.log(below) - log_lam)
        log_w = np.concatenate([down[::-1], [0], up])
        self.y = np.arange(mode - len(down), mode + width)
        w = np.exp(log_w)
        self.log_p = log_w - np.log1p(w[self.y != mode].sum())
        self.p = np.exp(self.log_p)
        shift = (self.p * (self.y - mode)).sum()
        self.mean = mode + shift
        self.var = (self.p * (self.y - mode - shift) ** 2).sum()

    def logp(self, y):
        return self.log_p[np.asarray(y) - self.y[0]].astype(float)

    def log_mass(self, lower, upper):
        terms = self.log_p[(self.y >= lower) & (self.y <= upper)]
        return float(terms.max() + np.log(np.exp(terms - terms.max()).sum()))

    def counts(self, n):
        """n counts spread over those that are well inside the window."""
        inside = self.y[self.log_p > 35 - self.depth]
        return inside[np.linspace(0, len(inside) - 1, n).astype(int)]


def precise_log_mass(family, lower, upper, eta, phi, terms=150):
    """log P(lower <= Y <= upper) in mpmath's working precision, for small counts."""
    nu = mpmath.exp(phi)
    penalties = [nu * mpmath.loggamma(j + 1) for j in range(terms)]

    def weights(log_lam):
        return [mpmath.exp(j * log_lam - penalty) for j, penalty in enumerate(penalties)]

    def excess(log_lam):
        w = weights(log_lam)
        return mpmath.log(mpmath.fdot(w, range(terms)) / mpmath.fsum(w)) - eta

    log_lam = eta
    if family == "CMPmu":
        log_lam = nu * mpmath.log(mpmath.exp(eta) + (nu - 1) / (2 * nu))
    elif family == "CMPmean":
        log_lam = mpmath.findroot(excess, (nu * eta, nu * eta + 0.01))
    w = weights(log_lam)
    return mpmath.log(mpmath.fsum(w[lower : min(upper, terms) + 1]) / mpmath.fsum(w))


def assert_within(actual, expected, y, mean, phi, gradient=False):
    """Assert the tolerance of docs/numerics.md."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    size = np.exp(phi) * gammaln(np.maximum(y, np.asarray(mean, float)) + 2)
    relative, cancelling = (1e-7, 1e-13) if gradient else (1e-10, 1e-14)
    allowed = relative * np.maximum(1, np.abs(expected)) + cancelling * size
    ratio = np.asarray(np.abs(actual - expected) / allowed)
    assert np.all(ratio <= 1), f"{np.max(ratio):.3g} times the tolerance at {np.argmax(ratio)}"
