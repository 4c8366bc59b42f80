"""The zero-inflated, hurdle and truncated forms, against a table of every count's probability."""

import pickle

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytest
import scipy.stats

from pymc_cmp import CMPmean, ZeroInflated, stats
from tests.backends import PYTHON

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
Y = np.arange(4000)


def table(log_ratio):
    """Log-probabilities from each term's ratio to the one before, in extended precision."""
    return normalised(np.cumsum(np.append(0, log_ratio(Y[1:].astype(np.longdouble)))))


def normalised(log_w):
    log_w = log_w - log_w.max()
    return log_w - np.log(np.exp(log_w).sum())


def com_poisson(lam, nu):
    return table(lambda y: np.log(lam) - nu * np.log(y))


def nbinom(n, p):
    return scipy.stats.nbinom(n, p), table(lambda y: np.log((1 - p) * (y - 1 + n) / y))


PARENTS = {
    "cmpmu": (stats.cmpmu(6, np.log(2)), com_poisson(6.25**2, 2)),
    "cmpmean": (stats.cmpmean(mu=1e-7, phi=0), com_poisson(1e-7, 1)),
    "cmp": (stats.cmp(1.5, nu=0.2), com_poisson(1.5, 0.2)),
    "poisson": (scipy.stats.poisson(900), com_poisson(900, 1)),
    "nbinom": nbinom(0.6, 0.3),
    "narrow nbinom": nbinom(3000, 0.75),
    "tiny nbinom": nbinom(2, 1 - 2**-25),
}


class Brute:
    """The same three functions, on a table."""

    @staticmethod
    def truncated(log_p, lower=0, upper=np.inf):
        return normalised(np.where((lower <= Y) & (upper >= Y), log_p, -np.inf))

    @staticmethod
    def zero_inflated(psi, log_p):
        return np.logaddexp(np.where(Y == 0, np.log1p(-psi), -np.inf), np.log(psi) + log_p)

    @staticmethod
    def hurdle(psi, log_p):
        return Brute.zero_inflated(psi, Brute.truncated(log_p, 1))


FORMS = {
    "zero-inflated": lambda s, d: s.zero_inflated(0.3, d),
    "hurdle": lambda s, d: s.hurdle(0.8, d),
    "both sides": lambda s, d: s.truncated(d, 1.5, 9),
    "far tail": lambda s, d: s.truncated(d, lower=2500),
    "truncated zeros": lambda s, d: s.truncated(s.zero_inflated(0.6, d), upper=4),
    "zeros cut off": lambda s, d: s.truncated(s.hurdle(0.6, d), 3),
    "zeros twice": lambda s, d: s.zero_inflated(0.9, s.hurdle(0.5, s.truncated(d, 0, 1000))),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("parent", PARENTS)
def test_against_brute_force(parent, form):
    dist, log_p = FORMS[form](stats, PARENTS[parent][0]), FORMS[form](Brute, PARENTS[parent][1])
    p, y = np.exp(log_p), np.r_[0:12, 850, 1000, 1001, 2499:2503, 3000]
    log_cdf = np.logaddexp.accumulate(log_p)[y]
    log_sf = np.logaddexp.accumulate(log_p[::-1])[::-1][y + 1]
    for method, expected in [("logpmf", log_p[y]), ("logcdf", log_cdf), ("logsf", log_sf)]:
        expected = expected.astype(float)
        np.testing.assert_allclose(getattr(dist, method)(y), expected, rtol=1e-10, atol=1e-10)
    tiny = log_sf < -30  # The log of a CDF near 1 keeps its relative accuracy.
    np.testing.assert_allclose(-dist.logcdf(y)[tiny], np.exp(log_sf[tiny].astype(float)), 1e-8)

    q = np.array([1e-200, 1e-9, 0.13, 0.57, 0.999])
    np.testing.assert_array_equal(dist.ppf(q), (np.cumsum(p) < q[:, None]).sum(axis=1))
    np.testing.assert_array_equal(dist.isf(q), (np.cumsum(p[::-1]) > q[:, None]).sum(axis=1) - 1)

    mode = p.argmax()
    shift = p @ (Y - mode)
    variance, third, fourth = (p @ (Y - mode - shift) ** k for k in (2, 3, 4))
    np.testing.assert_allclose(dist.stats(), np.array([mode + shift, variance], float), 1e-9)
    if variance > 1e-100:
        shape = np.array([third / variance**1.5, fourth / variance**2 - 3], float)
        np.testing.assert_allclose(dist.stats("sk"), shape, rtol=1e-7, atol=1e-9)
    assert dist.entropy() == pytest.approx(float(-p[p > 0] @ log_p[p > 0]), rel=1e-8)
    assert dist.expect(np.sqrt) == pytest.approx(float(p @ np.sqrt(Y)), rel=1e-9)
    assert dist.support()[0] == Y[log_p > -np.inf][0]

    draws = dist.rvs(2000, random_state=1)
    gap = np.cumsum(np.bincount(draws, minlength=len(Y))) / 2000 - np.cumsum(p)
    assert np.abs(gap).max() < 0.044  # Kolmogorov's bound at 0.001
    assert (p[draws] > 0).all()


@pytest.mark.parametrize("parent", [stats.cmpmean, scipy.stats.nbinom])
def test_each_row_is_its_own_distribution(parent):
    psi, first = np.array([[0.0], [0.4], [1.0]]), np.array([2, 30, 5, np.nan])
    lower, upper = np.array([0, 0, 40, 0]), np.array([np.inf, 3, 45, 9])

    def build(psi, first, lower, upper):
        return stats.truncated(stats.zero_inflated(psi, parent(first, 0.5)), lower, upper)

    def summaries(d):
        q, y = (0, 0.2, 0.9, 1), (0, 2, 41)
        tails = [f(x) for f, xs in [(d.pmf, y), (d.sf, y), (d.ppf, q), (d.isf, q)] for x in xs]
        return [*tails, *d.stats("mvsk"), *d.support(), d.entropy(), d.expect(), d.moment(5)]

    together = np.array(summaries(build(psi, first, lower, upper)))
    for i, j in [(0, 0), (0, 2), (1, 0), (1, 1), (2, 1), (2, 2)]:
        alone = summaries(build(psi[i, 0], first[j], lower[j], upper[j]))
        np.testing.assert_allclose(together[:, i, j], alone, rtol=1e-10)
    assert np.isnan(together[..., 3]).all()
    assert not np.isnan(together[-3:, :, :3]).any()
    dist = build(psi, first[:3], lower[:3], upper[:3])
    draws = dist.rvs((2000, 3, 3), random_state=1)
    assert (np.abs(draws.mean(axis=0) - dist.mean()) <= 4 * dist.std() / 2000**0.5).all()
    with pytest.raises(ValueError, match="parameters of dist must be valid"):
        build(psi, first, lower, upper).rvs()


def test_it_is_the_distribution_that_pymc_uses():
    lower, upper, y = [0, 2], [4, 9], np.arange(11)[:, None]
    variable = pm.Truncated.dist(ZeroInflated.dist(0.6, CMPmean.dist(5, -1)), lower, upper)
    expected = pytensor.function([], pm.logp(variable, y), mode=PYTHON)()
    dist = stats.truncated(stats.zero_inflated(0.6, stats.cmpmean(5, -1)), lower, upper)
    np.testing.assert_allclose(dist.logpmf(y), expected)


def test_quantiles_invert_the_tails_exactly():
    dist, y = stats.hurdle(0.7, stats.cmpmean(40, -2)), np.arange(150)
    np.testing.assert_array_equal([dist.ppf(dist.cdf(y)), dist.isf(dist.sf(y))], [y, y])
    assert dist.ppf(0.3) == 0


@pytest.mark.parametrize(
    "zero", [stats.cmpmean(0, 1), scipy.stats.poisson(0), scipy.stats.nbinom(2, 1)]
)
def test_a_mean_of_zero_gives_the_least_count_allowed(zero):
    for dist, pmf in [
        (stats.zero_inflated(0.4, zero), [1, 0, 0]),
        (stats.hurdle(0.4, zero), [0.6, 0.4, 0]),
        (stats.truncated(zero, 2), [0, 0, 1]),
    ]:
        np.testing.assert_allclose([dist.pmf(Y[:3]), dist.cdf(Y[:3])], [pmf, np.cumsum(pmf)])
        expected = [pmf @ Y[:3], pmf[0] * pmf[1], scipy.stats.entropy(pmf)]
        np.testing.assert_allclose([*dist.stats(), dist.entropy()], expected)
        assert set(dist.rvs(50, random_state=1)) == set(np.flatnonzero(pmf))


def test_a_negative_binomial_too_wide_to_sum():
    n, p = mpmath.mpf(0.5), mpmath.mpf(1e-9)
    positive = 1 - p**n
    mean, square = n * (1 - p) / p, n * (1 - p) * (1 + n * (1 - p)) / p**2
    expected = [float(mean / positive), float(square / positive - (mean / positive) ** 2)]
    dist = stats.truncated(scipy.stats.nbinom(0.5, 1e-9), 1)
    np.testing.assert_allclose(dist.stats(), expected, rtol=1e-9)


def test_a_pickle_names_no_class_of_ours_and_keeps_the_seed():
    parent = scipy.stats.nbinom([2, 3], 0.4)
    parent.random_state = np.random.default_rng(1)
    dist = stats.hurdle(0.7, parent)
    stored = pickle.dumps(dist)
    assert b"pymc_cmp.stats" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).rvs((20, 2)), dist.rvs((20, 2)))


def test_only_the_extra_zeros_may_be_left():
    dist = stats.truncated(stats.hurdle(0.7, stats.cmpmean(3, 0)), upper=0)
    assert (dist.pmf(0), dist.mean(), dist.support(), dist.entropy()) == (1, 0, (0, 0), 0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: stats.hurdle([0.5, 1.2], d), ValueError, r"is 1\.2 in row 1"),
        (lambda d: stats.zero_inflated(-1, d), ValueError, r"between 0 and 1, but is -1\."),
        (lambda d: stats.truncated(d, [1, 5], 4), ValueError, "from 5 to 4 in row 1"),
        (lambda d: stats.truncated(d, upper=-1), ValueError, "no possible count"),
        (lambda d: stats.truncated(stats.truncated(d, 5), 0, 3), ValueError, "from 0 to 3"),
        (lambda d: stats.hurdle(d, 0.5), TypeError, "dist must be"),
        (lambda d: stats.hurdle(0.5, stats.cmpmean), TypeError, "frozen"),
        (lambda d: stats.hurdle(0.5, scipy.stats.binom(4, 0.5)), TypeError, "but is binom"),
        (lambda d: stats.hurdle(0.5, stats.cmpmean(3, 0, 1)), ValueError, "loc"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(stats.cmpmean(3, 0))


def test_a_negative_binomial_that_is_all_but_poisson():
    dist, log_p = nbinom(5 * 2**40, 1 - 2**-40)
    expected = Brute.hurdle(0.5, log_p)[:500].astype(float)
    np.testing.assert_allclose(stats.hurdle(0.5, dist).logpmf(Y[:500]), expected, rtol=1e-10)
