"""Every method of every family, against its brute-force probabilities."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_cmp.regression.families import FAMILIES, Poisson
from tests.backends import PYTHON
from tests.regression.families.brute_force import COUNTS, PMFS

EVERY = {**FAMILIES, "Poisson": Poisson()}
POINTS = [{"mu": 1.5, "phi": -0.4}, {"mu": 0.3, "phi": 0.7}]


@pytest.fixture(params=itertools.product(EVERY, POINTS), ids=str)
def case(request):
    name, point = request.param
    family = EVERY[name]
    point = {key: point[key] for key in family.labels}
    return family, {k: np.array([v]) for k, v in point.items()}, point, PMFS[name]


def slope(function, point, *names, step=1e-3):
    """A derivative by each of the names in turn, from five-point differences."""
    if not names:
        return function(**point)
    name, *rest = names
    at = [slope(function, point | {name: point[name] + k * step}, *rest) for k in (-2, -1, 1, 2)]
    return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * step)


def assert_derivatives(found, function, point):
    np.testing.assert_allclose(found.value, function(**point), rtol=1e-10, atol=1e-12)
    for name in point:
        np.testing.assert_allclose(found.first[name], slope(function, point, name), atol=1e-7)
    for pair in itertools.combinations_with_replacement(sorted(point), 2):
        expected = slope(function, point, *pair)
        np.testing.assert_allclose(found.second.get(pair, 0) - expected, 0, atol=1e-6)


def test_log_pmf(case):
    family, at, point, pmf = case
    y = np.flatnonzero(pmf(**point)[:9])
    found = family.log_pmf(y, at, True, np.log([float(np.prod(range(1, k + 1))) for k in y]))
    assert_derivatives(found, lambda **p: np.log(pmf(**p)[y]), point)
    np.testing.assert_allclose(np.exp(family.log_pmf(COUNTS, at).value), pmf(**point), atol=1e-12)


def test_log_mass(case):
    family, at, point, pmf = case
    lower, upper = np.array([[0, 2], [1, np.inf], [3, 5], [6, np.inf], [0, np.inf]]).T
    inside = (lower[:, None] <= COUNTS) & (upper[:, None] >= COUNTS)
    found = family.log_mass(lower, upper, at, True)
    assert_derivatives(found, lambda **p: np.log(inside @ pmf(**p)), point)
    assert family.log_mass(0, -1, at).value == -np.inf


def test_moments(case):
    family, at, point, pmf = case
    found, p = family.moments(at), pmf(**point)
    mean = p @ COUNTS
    second, third, fourth = (p @ (COUNTS - mean) ** k for k in (2, 3, 4))
    expected = [mean, second, third, fourth - 3 * second**2]
    np.testing.assert_allclose(np.ravel(found[:4]), expected, rtol=1e-9, atol=1e-10)
    for name in point:
        expected = slope(lambda **q: pmf(**q) @ COUNTS, point, name)
        np.testing.assert_allclose(found.slopes.get(name, 0), expected, rtol=1e-7, atol=1e-8)


def test_quantiles(case):
    family, at, point, pmf = case
    cdf = pmf(**point).cumsum()
    for p in (0.025, 0.4, 0.9):
        assert family.quantile(p, at) == np.searchsorted(cdf, p)
        assert family.quantile(p, at, upper_tail=True) == np.searchsorted(cdf, 1 - p)


def test_draws(case):
    family, at, point, pmf = case
    many = at | {"mu": np.repeat(at["mu"], 20_000)}
    found = np.bincount(family.draw(np.random.default_rng(1), many), minlength=len(COUNTS))
    expected = 20_000 * pmf(**point)
    common = expected > 10
    assert not found[expected == 0].any()
    statistic = ((found - expected)[common] ** 2 / expected[common]).sum()
    assert stats.chi2.sf(statistic, common.sum()) > 1e-3


@pytest.mark.parametrize("name", EVERY)
def test_the_pymc_variable(name):
    family = EVERY[name]
    point = {key: POINTS[0][key] for key in family.labels}
    kind, arguments = family.variable(
        {key: pt.constant(v, dtype="float64") for key, v in point.items()}
    )
    expected = PMFS[name](**point)[:9]
    found = pm.logp(kind.dist(**arguments), COUNTS[:9]).eval(mode=PYTHON)
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-10)
