"""Bounded probabilities, however improbable their range, against sums in mpmath."""

import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats

from pymc_cmp import CMP, kernel, stats
from pymc_cmp.distributions.negative_binomial import NegativeBinomialCounts
from pymc_cmp.kernel import Parametrisation
from tests.backends import every_backend, function
from tests.oracle import assert_within

ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
# The form, eta, phi, and the bounds.
CASES = [
    ("CMP", 0.7, -4.2, 0, 7),
    ("CMP", 0.2, -40.0, 2, 30),
    ("CMP", 45.0, 0.0, 0, 3),
    ("CMP", -18.0, -10.0, 10**6, 10**6 + 5),
    ("CMPmu", 20.0, 0.5, 1, 12),
    ("CMPmu", 5000.0, -9.0, 0, 20),
    ("CMPmean", 300.0, -6.0, 0, 10),
    ("CMPmean", 25.0, -1.0, 10**9 - 25, 10**9),
    ("NegativeBinomial", 20.0, 20.0, 0, 7),
    ("NegativeBinomial", 900.0, 0.4, 1, 25),
    ("NegativeBinomial", -25.0, -27.0, 2, 30),
    ("NegativeBinomial", -5.0, 30.0, 5000, 5004),
]


def log_steps(name, eta, phi, counts):
    """Return log p(y + 1) - log p(y). The mean of CMPmean is so large that it is CMPmu's mu."""
    if name == "NegativeBinomial":
        alpha, log_q = mpmath.exp(phi), -mpmath.log1p(mpmath.exp(phi - eta))
        return [mpmath.log((y + alpha) / (y + 1)) + log_q for y in counts]
    nu = mpmath.exp(phi)
    log_lam = eta if name == "CMP" else nu * mpmath.log(mpmath.exp(eta) + (nu - 1) / (2 * nu))
    return [log_lam - nu * mpmath.log(y + 1) for y in counts]


def precise_jet(name, start, stop, lower, upper, eta, phi):
    def log_share(eta, phi):
        log_terms = np.cumsum([mpmath.mpf(0), *log_steps(name, eta, phi, range(lower, upper))])
        terms = [mpmath.exp(x) for x in log_terms]
        return mpmath.log(mpmath.fsum(terms[start - lower : stop - lower + 1]) / mpmath.fsum(terms))

    with mpmath.workdps(40):
        return np.array([float(mpmath.diff(log_share, (eta, phi), n)) for n in ORDERS])


def assert_jet(actual, expected, name, phi, upper):
    """The scale of the tolerance is that of the allowed counts."""
    log_nu = 0 if name == "NegativeBinomial" else phi
    assert_within(actual[0], expected[0], upper, 0, log_nu)
    assert_within(actual[1:], expected[1:], upper, 0, log_nu, gradient=True)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "eta", "phi", "lower", "upper"), CASES)
def test_probabilities_and_their_derivatives(name, eta, phi, lower, upper):
    for event in [(lower + 1, lower + 1), (upper - 1, upper)]:
        expected = precise_jet(name, *event, lower, upper, eta, phi)
        for rows in (1, 200):  # Many rows share their work.
            point = eta + np.linspace(0, 1, rows), phi
            jets = kernel.log_mass_within(Parametrisation[name], *event, lower, upper, *point, 2)
            assert_jet(jets[:, 0], expected, name, phi, upper)


@pytest.mark.parametrize("upper", [10**6, 10**9])
def test_a_wide_range_of_a_geometric_series(upper):
    """With nu = 0 the terms are lam^y, and here they rise all the way to the bound."""
    log_lam = 3 / upper
    y = np.array([0, upper // 3, upper])
    bounded = stats.truncated(stats.cmp(np.exp(log_lam), 0), upper=upper)
    log_lam = np.log(np.exp(log_lam))
    total = np.expm1((upper + 1) * log_lam)
    log_p = y * log_lam + np.log(np.expm1(log_lam) / total)
    np.testing.assert_allclose(bounded.logpmf(y), log_p, rtol=1e-11)
    np.testing.assert_allclose(bounded.cdf(y), np.expm1((y + 1) * log_lam) / total, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-12, 0.3, 1.0, 7.0, 3e4])
@pytest.mark.parametrize(("lower", "upper"), [(1, 5000), (2, 10**6), (40_000, 10**6)])
def test_a_wide_range_of_a_negative_binomial(size, lower, upper):
    """The kernel integrates these terms. Here they are added one by one, in extended precision."""
    p = np.longdouble(size / (size + 1e5) if size > 1 else 1e-5)
    y = np.arange(lower, upper + 1)
    steps = np.log((y[:-1] + np.longdouble(size)) / (y[:-1] + 1)) + np.log1p(-p)
    log_terms = np.append(0, np.cumsum(steps))
    terms = np.exp(log_terms - log_terms.max())
    shares = terms / terms.sum()
    mean = shares @ y
    bounded = stats.truncated(scipy.stats.nbinom(size, float(p)), lower, upper)
    assert bounded.pmf(y[shares.argmax()]) == pytest.approx(float(shares.max()), rel=1e-10)
    assert bounded.cdf(int(mean)) == pytest.approx(float(shares[y <= mean].sum()), rel=1e-10)
    expected = np.array([mean, shares @ (y - mean) ** 2], float)
    np.testing.assert_allclose(bounded.stats(), expected, rtol=1e-9)


@pytest.mark.slow
@every_backend
@pytest.mark.parametrize(("name", "eta", "phi", "lower", "upper"), [CASES[0], CASES[8]])
def test_every_backend(backend, name, eta, phi, lower, upper):
    point = pt.dvector()
    if name == "CMP":
        count = CMP.dist(log_lam=point[0], phi=point[1])
    else:
        count = NegativeBinomialCounts.dist(pt.exp(point[0]), point[1])
    bounded = pm.Truncated.dist(count, lower, upper)
    logp = pm.logp(bounded, 5)
    gradient = pt.grad(logp, point)
    outputs = [logp, gradient, *(pt.grad(gradient[k], point) for k in range(2))]
    value, slopes, by_eta, by_phi = function([point], outputs, backend)([eta, phi])
    expected = precise_jet(name, 5, 5, lower, upper, eta, phi)
    assert_jet(np.array([value, *slopes, *by_eta, by_phi[1]]), expected, name, phi, upper)

    many = pm.Truncated.dist(count, lower, upper, size=2000)
    draws = function([point], many, backend)([eta, phi])
    share = np.exp(precise_jet(name, upper, upper, lower, upper, eta, phi)[0])
    assert np.mean(draws == upper) == pytest.approx(share, abs=0.06)
