"""Every method of every family, against its brute-force probabilities."""

import functools
import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

from pymc_cmp import CMPRegression
from tests.regression.families.brute_force import COUNTS, PMFS, modified

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
POINTS = [{"mu": 1.5, "phi": -0.4, "psi": 0.8}, {"mu": 0.3, "phi": 0.7, "psi": -0.5}]
OPTIONS = [
    {},
    {"zero_inflation": "~ 1"},
    {"hurdle": "~ 1"},
    {"truncated": (2, 7)},
    {"censored": (1, 5)},
    {"hurdle": "~ 1", "truncated": (None, 7), "censored": (None, 5)},
    {"zero_inflation": "~ 1", "censored": (2, None)},
    {"truncated": (1, None), "censored": (None, 4)},
]
# Plain families at both points, and each wrapping at one or the other.
CASES = [(name, {}, POINTS[1]) for name in PMFS] + [
    (name, options, POINTS[j % 2]) for name in PMFS for j, options in enumerate(OPTIONS)
]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0]}-{'-'.join(case[1])}-{case[2]['mu']}")
def case(request):
    name, options, point = request.param
    spec = CMPRegression("y ~ 1", {"y": [2, 3, 4]}, family=name, **options).__specification__()
    point = {key: point[key] for key in spec.family.labels}
    bounds = {key: options[key] for key in ("truncated", "censored") if key in options}

    @functools.cache
    def pmf(psi=None, **point):
        return modified(PMFS[name](**point), psi, "hurdle" in options, **bounds)

    at = spec.design.table.bounds | {key: np.array([value]) for key, value in point.items()}
    return spec.family, at, point, pmf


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
    is_possible = inside @ pmf(**point) > 0
    assert (family.log_mass(lower, upper, at).value[~is_possible] == -np.inf).all()
    lower, upper, inside = lower[is_possible], upper[is_possible], inside[is_possible]
    found = family.log_mass(lower, upper, at, True)
    np.testing.assert_allclose(family.log_mass(lower, upper, at).value, found.value, atol=1e-12)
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


@pytest.mark.slow
def test_the_pymc_variable(case):
    family, at, point, pmf = case
    tensors = {key: pt.dscalar(key) for key in point}
    kind, arguments = family.variable(at | tensors)
    y = np.flatnonzero(pmf(**point)[:9])
    logp = pm.logp(kind.dist(**arguments), y)
    function = pytensor.function([*tensors.values()], logp, mode=Mode("py", None))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(np.exp(function(**point)), pmf(**point)[y], rtol=1e-10)
