import doctest
import pickle
import pydoc

import numpy as np
import pytest
import scipy.stats

from pymc_cmp import stats
from tests.data import VALUES
from tests.oracle import Oracle, assert_within


@pytest.mark.parametrize("family", ["CMPmu", "CMPmean", "CMP"])
def test_reference_values(family):
    rows = VALUES[VALUES["family"] == family]
    y, loc, phi, mean = (rows[column].to_numpy() for column in ("y", "loc", "phi", "mean"))
    dist = getattr(stats, family.lower())(loc, np.exp(phi) if family == "CMP" else phi)
    for method, column in [("pmf", "logp"), ("cdf", "logcdf"), ("sf", "logsf")]:
        assert_within(getattr(dist, f"log{method}")(y), rows[column], y, mean, phi)
        np.testing.assert_allclose(getattr(dist, method)(y), np.exp(rows[column]), rtol=1e-5)
    np.testing.assert_allclose(dist.stats(), [mean, rows["var"]], rtol=1e-9)
    # A probability between the tail at y and the tail at y - 1 has the quantile y.
    pmf, cdf, sf = (np.exp(rows[column].to_numpy()) for column in ("logp", "logcdf", "logsf"))
    lower, upper = (pmf > 1e-12 * cdf) & (pmf > 1e-300), (pmf > 1e-12 * sf) & (pmf > 1e-300)
    np.testing.assert_array_equal(dist.ppf(cdf - pmf / 2)[lower], y[lower])
    np.testing.assert_array_equal(dist.isf(sf + pmf / 2)[upper], y[upper])


@pytest.mark.parametrize("dist", [stats.cmpmu(7, 0), stats.cmpmean(7, 0), stats.cmp(7, 1)])
def test_the_poisson_case(dist):
    poisson, q, y = scipy.stats.poisson(7), [0, 1e-9, 0.3, 0.999, 1, 2], [-1, 0, 2.5, 9, np.inf]
    for method, points in [("ppf", q), ("isf", q), ("pmf", y[:4]), ("cdf", y), ("logsf", y)]:
        np.testing.assert_allclose(getattr(dist, method)(points), getattr(poisson, method)(points))
    np.testing.assert_allclose(dist.stats("mvsk"), poisson.stats("mvsk"))
    assert dist.entropy() == pytest.approx(poisson.entropy())
    assert pickle.loads(pickle.dumps(dist)).interval(0.9) == poisson.interval(0.9)


@pytest.mark.parametrize(("mu", "phi"), [(4, -2), (500, -1), (3000, -6)])
def test_skewness_and_kurtosis(mu, phi):
    o = Oracle("CMPmean", mu, phi)
    skew, kurtosis = (float((o.p * (o.y - o.mean) ** k).sum() / o.var ** (k / 2)) for k in (3, 4))
    np.testing.assert_allclose(stats.cmpmean.stats(mu, phi, moments="sk"), [skew, kurtosis - 3])


def test_quantiles_invert_the_tails_exactly():
    dist, y = stats.cmpmean(40, -2), np.arange(150)
    np.testing.assert_array_equal(dist.ppf(dist.cdf(y)), y)
    np.testing.assert_array_equal(dist.isf(dist.sf(y)), y)


def test_cases_that_broke_other_software():
    dist = stats.cmpmu(6, np.log(6))
    assert dist.stats() == pytest.approx((5.993534, 1.070545), abs=1e-6)
    y = np.arange(40)
    assert dist.pmf(y) @ y == pytest.approx(5.993534, abs=1e-6)
    assert stats.cmpmu.var(10, np.log(2)) == pytest.approx(5.126693, abs=1e-6)
    expected = [0.367879, 0.406006, 0.423190, 0.628837]
    assert stats.cmpmu.cdf([0, 1, 2, 4], [1, 2, 3, 4], 0) == pytest.approx(expected, abs=1e-6)
    mixed = stats.cmpmu.cdf([0, 1, 2, 4], [1, 2, 3, 4], [0, 2, 0, -1])
    assert mixed[[0, 2]] == pytest.approx(expected[::2], abs=1e-6)
    mu, nu = np.array([1.2, 5]), np.array([10, 0.1])
    log_z = stats.log_z((mu + (nu - 1) / (2 * nu)) ** nu, nu)
    assert log_z == pytest.approx([5.150223, 1.751201], abs=1e-6)


def test_log_z_at_its_limits():
    actual = stats.log_z([0.5, 1, 1e6, -1, 2], [0, 0, 1, 1, -1])
    np.testing.assert_allclose(actual, [np.log(2), np.inf, 1e6, np.nan, np.nan])


@pytest.mark.parametrize(("mu", "phi"), [(-1, 0), (0, 0), (np.inf, 0), (3, np.nan), (1, -3)])
def test_bad_parameters(mu, phi):
    dist = stats.cmpmu(mu, phi)
    assert np.isnan([dist.pmf(1), dist.cdf(1), dist.ppf(0.5), dist.mean()]).all()
    with pytest.raises(ValueError, match=r"must be positive.*CMPmean"):
        dist.rvs()


@pytest.mark.parametrize("seed", [lambda: 3, lambda: np.random.default_rng(3)])
def test_draws_are_seeded_and_broadcast(seed):
    draws = stats.cmpmean.rvs([2, 50], [[-1], [1]], size=(9000, 2, 2), random_state=seed())
    np.testing.assert_allclose(draws.mean(axis=0), [[2, 50]] * 2, rtol=0.03)
    again = stats.cmpmean([2, 50], [[-1], [1]]).rvs((9000, 2, 2), random_state=seed())
    np.testing.assert_array_equal(draws, again)


def test_scipys_generic_tools():
    o = Oracle("CMPmean", 500, -5)
    assert stats.cmpmean(500, -5).expect() == pytest.approx(500)
    assert stats.cmpmean.moment(5, 500, -5) == pytest.approx(float(o.p @ o.y.astype(float) ** 5))
    y = [3, 4, 4, 5, 5, 6, 8]
    fit = scipy.stats.fit(stats.cmpmean, y, {"mu": (1, 9), "phi": (-2, 2)})
    assert fit.params.mu == pytest.approx(np.mean(y), rel=1e-3)


def test_indexes():
    geometric = stats.cmp(0.75, 0)  # mean 3, variance 12
    assert stats.dispersion_index(geometric) == pytest.approx(4)
    assert stats.zero_inflation_index(geometric) == pytest.approx(1 + np.log(0.25) / 3)
    assert stats.heavy_tail_index(geometric, 5000) == pytest.approx(0.75)
    assert stats.heavy_tail_index(stats.cmp(8, 2), [1, 3]) == pytest.approx([2, 0.5])


@pytest.mark.parametrize("name", stats.__all__)
def test_help_shows_an_example_that_runs(name):
    text, names = getattr(stats, name).__doc__, {"np": np, "stats": stats}
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert examples.examples[-1].source.strip() in pydoc.render_doc(getattr(stats, name))
    assert doctest.DocTestRunner().run(examples).failed == 0


@pytest.mark.parametrize("name", ["cmpmu", "cmpmean", "cmp"])
def test_a_pickle_names_no_class_of_ours_and_keeps_the_seed(name):
    dist = getattr(stats, name)([4, 9], 0.5, loc=2)
    dist.random_state = np.random.default_rng(1)
    stored = pickle.dumps(dist)
    assert b"pymc_cmp.stats" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).rvs((20, 2)), dist.rvs((20, 2)))


@pytest.mark.parametrize(
    ("form", "parameters"),
    [
        ("CMPmean", {"mu": 3, "phi": 0.2}),
        ("CMPmu", {"mu": 900, "phi": -2}),
        ("CMP", {"lam": 0.8, "nu": 0}),
    ],
)
def test_scipys_newer_interface(form, parameters):
    x = scipy.stats.make_distribution(getattr(stats, form.lower()))(**parameters)
    loc, phi = parameters.values()
    o = Oracle(form, loc, -30 if form == "CMP" else phi)
    y, p = o.y[o.p > 1e-6], o.p.astype(float)
    below = np.cumsum(p)[o.p > 1e-6]
    np.testing.assert_allclose([x.logpmf(y), np.log(x.pmf(y))], [o.logp(y)] * 2)
    np.testing.assert_allclose([x.cdf(y + 0.5), 1 - x.ccdf(y)], [below] * 2)
    np.testing.assert_array_equal([x.icdf(below - 1e-8), x.iccdf(1 - below + 1e-8)], [y, y])
    expected = [o.mean, o.var, p @ o.y**3, p @ (o.y - o.mean) ** 4 / o.var**2, -p @ o.log_p]
    actual = [x.mean(), x.variance(), x.moment(3), x.kurtosis(), x.entropy()]
    np.testing.assert_allclose(actual, np.array(expected, float))
    assert x.sample(4000, rng=1).mean() == pytest.approx(float(o.mean), rel=0.06)


def test_scipys_newer_interface_gives_nan_past_the_edge():
    x = scipy.stats.make_distribution(stats.cmpmu)(mu=[1, 50, -1], phi=-3)
    for values in (x.pmf(2), x.logcdf(2), x.ccdf(2), x.mean(), x.icdf(0.5)):
        assert np.isnan(values).tolist() == [True, False, True]


@pytest.mark.parametrize("dist", [stats.cmpmean([0, 2], [-1, 0]), stats.cmp([0, 2], [0.5, 1])])
def test_a_mean_of_zero_is_a_certain_zero(dist):
    poisson, y, q = scipy.stats.poisson([0, 2]), [[0], [1], [3]], [[0.01], [0.99]]
    for method, points in [("logpmf", y), ("cdf", y), ("sf", y), ("ppf", q), ("isf", q)]:
        np.testing.assert_allclose(getattr(dist, method)(points), getattr(poisson, method)(points))
    np.testing.assert_allclose([*dist.stats(), dist.entropy()], [[0, 2], [0, 2], poisson.entropy()])
    np.testing.assert_allclose(dist.moment(5), [0, 454])  # Touchard's polynomial at 2
    assert dist.rvs((50, 2), random_state=1).any(axis=0).tolist() == [False, True]
    assert stats.log_z(0, 2) == 0
    assert scipy.stats.make_distribution(stats.cmpmean)(mu=0, phi=1).pmf(0) == 1


def test_expected_values_row_by_row():
    dist, poisson = stats.cmpmean([3, 400, -1], 0, loc=2), scipy.stats.poisson(3, loc=2)
    np.testing.assert_allclose(dist.expect(lambda y: (y - [5, 402, 0]) ** 2), [3, 400, np.nan])
    for options in [{"lb": 4}, {"lb": 3, "ub": 6, "conditional": True}, {"ub": 2}, {"ub": 1}]:
        assert dist.expect(**options)[0] == pytest.approx(poisson.expect(**options))
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert np.isnan(stats.cmpmean(1e4, -8).expect(maxcount=100))
